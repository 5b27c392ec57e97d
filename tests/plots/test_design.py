"""A table's plots, clusters, strata and weights, and the columns that only look like them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stacproc.inputs.plots import digest, read_plots

PERMANENT = Path(__file__).parents[3] / "shared/data/plots/derived_bc_permanent_plots.csv"


def read(column=None, **columns):
    count = len(next(iter(columns.values())))
    usual = {"lon": 10 + np.arange(count) / 10, "lat": 51.0, "agb": 50.0 * np.arange(count)}
    return read_plots(pd.DataFrame(usual | columns), column=column)


def groups(labels):
    return pd.factorize(labels)[0].tolist()


def test_the_design_is_read_and_changes_no_digest():
    plots = read(Plot_ID=["a", "b"], Cluster=[7, None], STRATUM=["wet", "NA"], weight=[2.5, -9])
    assert [*plots.plot, *plots.cluster, *plots.stratum] == ["a", "b", "7", "", "wet", ""]
    np.testing.assert_equal(plots.weight, [2.5, np.nan])
    bare = read(note=["", ""])
    assert {*bare.plot, *bare.cluster, *bare.stratum} == {""} and np.isnan(bare.weight).all()
    assert digest(plots) == digest(bare)


def test_columns_can_be_named_or_ignored():
    plots = read(["stratum=type", "weight=w", "plot="], type=["x"], w=[3], plot=["p"])
    assert (plots.stratum[0], plots.weight[0], plots.plot[0]) == ("x", 3, "")


def test_spellings_of_one_id_are_one_plot():
    ids = ["01", "1", "1.0", "1.1", "1.10", "p2 ", "P2"]
    plots = read(plot=ids, lon=10.0, year=range(2010, 2017))
    assert groups(plots.plot) == [0, 0, 0, 1, 2, 3, 3]


def test_numbers_that_start_again_name_other_plots_and_clusters():
    near = [10, 10.002, 10.004, 10.006] * 2
    plots = read(plot=[1, 2] * 4, cluster=list("aabb") * 2, lon=near, year=[2010] * 4 + [2020] * 4)
    assert groups(plots.plot) == [0, 1, 2, 3] * 2
    plots = read(cluster=[1] * 4, stratum=list("aabb"), lon=[10, 10.002, 11, 11.002])
    assert groups(plots.cluster) == [0, 0, 1, 1]
    straddling = read(cluster=[1, 1], stratum=list("ab"), lon=[10, 10.002])
    assert groups(straddling.cluster) == [0, 0]
    campaigns = read(plot=[1, 2, 1, 2], year=[2010, 2010, 2020, 2020])
    assert groups(campaigns.plot) == [0, 1, 2, 3] and "different plots" in campaigns.notes[0]
    assert set(read(site_id=list("aabb"), lon=near[:4]).plot) == {""}


def test_a_mass_is_no_weight():
    masses = [0.1, 5, 10, 15, 20.2]
    for plots in (read(weight=masses), read(weight=masses[::-1], dbh=30)):
        assert np.isnan(plots.weight).all() and "looks like a mass" in plots.notes[0]
    assert np.isnan(read(weight_kg=masses, dry_weight=masses).weight).all()
    assert read("weight=weight", weight=masses).weight.tolist() == masses
    assert read(weight=[1, 1, 2, 2, 3]).weight.tolist() == [1, 1, 2, 2, 3]


@pytest.mark.skipif(not PERMANENT.exists(), reason="needs the real plots in ../shared")
def test_british_columbias_permanent_plots_are_visits_to_sites():
    plots, table = read_plots(PERMANENT), pd.read_csv(PERMANENT)
    rows = table.iloc[plots.rows - 2]
    assert plots.plot.tolist() == rows.SITE_IDENTIFIER.astype(str).tolist()
    assert plots.year.tolist() == rows.MEAS_YR.tolist()
    assert set(plots.cluster) == {""}
