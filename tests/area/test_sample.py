"""`stats --plots`: the model-assisted estimate."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stacproc
from stacproc.grid import Tile
from stacproc.science.statistics.model_assisted import regression_estimate
from tests.support.areas import pixel_box

GRID, AOI = Tile.parse("N52E010").grid(), pixel_box(0, 0, 200, 200)


def plots_of(agb, rows, columns, **more):
    places = {"lon": GRID.longitudes[columns], "lat": GRID.latitudes[rows]}
    return pd.DataFrame(places | {"agb": agb[rows, columns]} | more)


def test_the_estimate_is_the_regression_line_at_the_maps_mean():
    random = np.random.default_rng(0)
    mapped = random.uniform(0, 200, 40)
    plots = 30 + 1.5 * mapped + random.normal(0, 20, 40)
    found, line = regression_estimate(plots, mapped, 120), stats.linregress(mapped - 120, plots)
    assert found.mean == pytest.approx(line.intercept)
    assert found.se == pytest.approx(line.intercept_stderr, rel=0.15)
    assert (found.plots_mean, found.plots_se) == pytest.approx((plots.mean(), stats.sem(plots)))


@pytest.mark.parametrize("count", [15, 100])
def test_nine_intervals_in_ten_hold_the_truth_under_a_biased_map(count):
    random = np.random.default_rng(0)
    mapped = random.gamma(4, 20, 20_000)
    truth = 1.6 * mapped * random.gamma(10, 0.1, mapped.size)
    held = []
    for at in random.integers(mapped.size, size=(2000, count)):
        found = regression_estimate(truth[at], mapped[at], mapped.mean())
        held.append(abs(found.mean - truth.mean()) < stats.t.ppf(0.95, count - 2) * found.se)
    assert 0.87 < np.mean(held) < 0.93


def test_plots_replace_the_stock_and_say_what_they_gained(product, maps):
    random = np.random.default_rng(0)
    truth = 1.5 * maps[2019][0] * random.normal(1, 0.1, maps[2019][0].shape)
    plots = plots_of(truth, *random.integers(200, size=(2, 60)))
    aoi = [AOI, pixel_box(300, 0, 400, 100)]
    (alone, _), (row, bare) = (
        stacproc.stats(product, aoi=aoi, year=2019, plots=p) for p in (None, plots)
    )
    assert row.mean_agb_low < truth[:200, :200].mean() < row.mean_agb_high < 1.1 * row.mean_agb_low
    assert row.mean_agb_high - row.mean_agb == pytest.approx(
        stats.t.ppf(0.95, 58) * row.mean_agb_se
    )
    assert (row.estimator, row.plots_used, row.map_total_agb_mg) == (
        "model-assisted",
        60,
        alone.total_agb_mg,
    )
    assert row.plots_total_agb_mg == pytest.approx(plots.agb.mean() * row.area_ha, rel=1e-5)
    assert row.relative_efficiency == pytest.approx(
        (row.plots_total_agb_se_mg / row.total_agb_se_mg) ** 2
    )
    assert row.notes[0].startswith("Its stock is model-assisted. That assumes")
    assert (bare.estimator, bare.total_agb_mg) == ("map", bare.map_total_agb_mg)
    assert "estimator" not in alone.record()


def test_plots_that_are_no_random_sample_are_pointed_out(product, maps):
    agb = maps[2019][0]
    plots = plots_of(agb, *np.argwhere(agb[:200, :200] > 200)[::300].T)
    (row,) = stacproc.stats(product, aoi=AOI, year=2019, plots=plots)
    assert "do not look like a random sample" in row.notes[0]


def test_a_years_stock_is_the_same_whichever_years_are_asked_for(product, maps):
    rows, columns = np.random.default_rng(0).integers(200, size=(2, 50))
    plots = plots_of(1.3 * maps[2019][0], rows, columns, year=[2020] * 20 + [2021] * 30)
    found = stacproc.stats(product, aoi=AOI, year=[2019, 2020, 2021], plots=plots)
    alone = [stacproc.stats(product, aoi=AOI, year=y, plots=plots)[0] for y in (2019, 2020)]
    assert [row.plots_used for row in found] == [50] * 3
    assert (found[0].earlier_total_agb_low_mg, found[0].total_agb_low_mg) == pytest.approx(
        [row.total_agb_low_mg for row in alone], rel=1e-9
    )
    for row in found:
        assert row.total_change_mg == pytest.approx(row.total_agb_mg - row.earlier_total_agb_mg)
    assert found[-1].mean_change == pytest.approx(1.3 * 2, rel=0.02)  # the map's, at their level


def test_a_data_frame_reads_as_its_file_does(product, maps, tmp_path):
    plots = plots_of(1.2 * maps[2019][0], *np.random.default_rng(0).integers(200, size=(2, 30)))
    plots["agb"] = plots.agb.astype("Float64").mask(plots.index == 4)
    plots.to_csv(tmp_path / "plots.csv", index=False)
    points = geopandas.points_from_xy(plots.lon, plots.lat, crs=4326)
    projected = geopandas.GeoDataFrame(plots[["agb"]], geometry=points).to_crs(32632)
    results = [
        stacproc.validate(product, year=2019, plots=p)
        for p in (tmp_path / "plots.csv", plots, projected)
    ]
    assert [(one.n, one.bias) for one in results] == [(29, pytest.approx(results[0].bias))] * 3
