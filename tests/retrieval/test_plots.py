"""Calibration to a user's plots."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely

import stacproc
from stacproc.inputs.profile.loading import load_profile
from stacproc.methods.base import Settings
from stacproc.methods.registry import map_tile
from stacproc.products.product import Product
from stacproc.science.statistics.adjust import cross_validate, fit_adjustment, relative_input
from tests.retrieval.scene import TILE, Scene, density, opacity, patches


def adjusted(fit, *values):
    return fit(np.array(values, float), {})


def test_many_plots_recover_a_power_law():
    random = np.random.default_rng(0)
    mapped = random.uniform(0, 300, 2000)
    fit = fit_adjustment(mapped, np.abs(0.3 * mapped**1.3 + random.normal(0, 10, 2000)), 0.35)
    assert adjusted(fit, 60, 150, 250) == pytest.approx(
        0.3 * np.array([60, 150, 250]) ** 1.3, rel=0.03
    )


def test_noisy_plots_move_the_map_less_than_sure_ones():
    mapped = np.full(6, 100.0)
    sure, noisy = (fit_adjustment(mapped, 150 + np.array([-1, 1] * 3) * s, 0.25) for s in (2, 120))
    assert adjusted(sure, 100) == pytest.approx(150, abs=1)
    assert 100 < adjusted(noisy, 100) < 125
    # The plots' own allometry is left, or most of the prior's error: (1/.25² + 1/.358²)^-½ ⊕ .07.
    assert (sure.error, noisy.error) == pytest.approx((0.07, 0.217), abs=0.002)


@pytest.mark.parametrize("seed", range(5))
def test_plots_chosen_for_their_stock_do_not_inflate_a_noisy_map_that_is_right(seed):
    random = np.random.default_rng(seed)
    mapped = random.uniform(0, 300, 20_000)
    truth = np.maximum(mapped + random.normal(0, 4 * np.sqrt(mapped + 10)), 0)
    plots = np.flatnonzero(truth > 120)[:400]
    assert (
        truth[plots].mean() > 1.05 * mapped[plots].mean()
    )  # which a plain fit would take for bias
    fit = fit_adjustment(mapped[plots], truth[plots], 0.35)
    assert fit(mapped, {}).mean() == pytest.approx(truth.mean(), rel=0.04)
    assert adjusted(fit, 0, 20) == pytest.approx([0, 20])


@pytest.mark.parametrize("seed", range(30))
def test_an_adjusted_map_keeps_its_order_and_its_error_never_grows(seed):
    random = np.random.default_rng(seed)
    count, low = random.integers(5, 90), random.uniform(0, 150)
    mapped = random.uniform(low, low + 200, count)
    reference = mapped * np.exp(random.uniform(-1.2, 1.2)) * random.gamma(20, 1 / 20, count)
    fit = fit_adjustment(mapped, reference, 0.4)
    assert np.diff(fit(np.arange(2000.0), {})).min() > -1e-6
    assert fit.error <= 0.4


@pytest.mark.parametrize(("count", "learns"), [(99, False), (400, True)])
def test_hundreds_of_plots_learn_which_input_to_trust(count, learns):
    random = np.random.default_rng(0)
    truth = random.uniform(30, 300, 5000)
    mapped, good, bad = (truth * random.lognormal(0, sd, 5000) for sd in (0.4, 0.1, 1.0))
    inputs = {"good": relative_input(mapped, good), "bad": relative_input(mapped, bad)}
    fit = fit_adjustment(
        mapped[:count], truth[:count], 0.35, {n: v[:count] for n, v in inputs.items()}
    )
    rmsd = np.sqrt(np.mean((fit(mapped, inputs) - truth) ** 2))
    assert (rmsd < 30) == learns
    if learns:
        assert (fit.terms["good"].weight, fit.terms["bad"].weight) == pytest.approx(
            (1, 0), abs=0.15
        )
        cleared = np.array([2.0])
        assert fit(cleared, {"good": relative_input(cleared, np.array([250.0]))}) < 5


def test_cross_validation_never_sees_the_plot_it_predicts():
    mapped = np.linspace(20, 200, 10)
    reference = 1.5 * mapped
    reference[4] = 5000
    assert cross_validate(mapped, reference, 0.35, {})[4] == pytest.approx(
        1.5 * mapped[4], rel=0.01
    )


@pytest.fixture
def heavy_wood(tmp_path):
    """A scene whose trees weigh 1.4 times what the profile says, and 30 plots in its west."""
    scene = Scene(tmp_path)
    agb = patches(scene.grid, size=15)
    scene.cover(100 * density(agb))
    scene.radar("l", "20200701", opacity(agb, 0.5), looks=2000)
    at = zip(scene.random.integers(225, size=30), scene.random.integers(110, size=30), strict=True)
    rows = [
        f"{scene.grid.longitudes[c]},{scene.grid.latitudes[r]},{1.4 * agb[r, c]}" for r, c in at
    ]
    (tmp_path / "plots.csv").write_text("\n".join(["lon,lat,agb", *rows]))
    return scene, 1.4 * agb


def run(scene, **options):
    plots, out = scene.folder / "plots.csv", scene.folder / "out"
    return stacproc.run(scene.profile(), year=2020, out=out, plots=plots, workers=1, **options)


def test_plots_in_the_west_mend_the_east(heavy_wood):
    scene, truth = heavy_wood
    result = run(scene, tile="N52E010")
    mapped = Product.open(scene.folder / "out").read("agb", 2020, scene.grid)
    assert mapped[:, 115:].mean() == pytest.approx(truth[:, 115:].mean(), rel=0.04)
    assert "cross-validated" in " ".join(result.regional_fit)


def test_outlines_count_by_their_mean_and_columns_may_be_named(heavy_wood):
    scene, truth = heavy_wood
    features = []
    for row in range(5, 200, 20):
        part = replace(scene.grid, row=scene.grid.row + row, width=40, height=12)
        outline = shapely.geometry.mapping(shapely.box(*part.bounds))
        wood = {"wood": truth[scene.grid.slices(part)].mean()}
        features.append({"type": "Feature", "geometry": outline, "properties": wood})
    plots = scene.folder / "plots.geojson"
    plots.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    out = scene.folder / "out"
    stacproc.run(
        scene.profile(), year=2020, tile="N52E010", out=out, plots=plots, column="agb=wood"
    )
    mapped = Product.open(out).read("agb", 2020, scene.grid)
    assert mapped.mean() == pytest.approx(truth.mean(), rel=0.03)
    assert np.std(mapped - truth) < 0.12 * truth.mean()


def test_plots_from_another_part_of_the_world_are_refused(heavy_wood):
    with pytest.raises(stacproc.InputError, match="N52E010 lie more than 10° from the region"):
        run(heavy_wood[0], tile="S04W068")


def test_plots_outside_the_data_are_refused(heavy_wood):
    scene, _ = heavy_wood
    (scene.folder / "plots.csv").write_text(
        "lon,lat,agb\n" + "".join(f"10.{i}1,51.9,100\n" for i in range(8))
    )
    with pytest.raises(stacproc.InputError, match="Only 0 of 8 plots"):
        run(scene, tile="N52E010")


def two_years(scene, loss=0.0):
    """Radar for 2019 and 2020, between which the west loses a share of its stands."""
    before = patches(scene.grid, size=15)
    felled = patches(scene.grid, size=15, low=1e-9, high=1, seed=5) < loss
    after = np.where(felled, 0, before)
    scene.cover(100 * density(before))
    for date, agb in (("20190701", before), ("20200701", after)):
        scene.radar("l", date, opacity(agb, 0.5), looks=2000)
    return before, after


def write_plots(scene, agb, year, count=60):
    rows, columns = np.random.default_rng(2).integers(225, size=(2, count))
    table = {"lon": scene.grid.longitudes[columns], "lat": scene.grid.latitudes[rows]}
    table |= {"agb": agb[rows, columns]} | ({"year": year} if year else {})
    pd.DataFrame(table).to_csv(scene.folder / "plots.csv", index=False)


def run_years(scene, name, years):
    options = {"plots": scene.folder / "plots.csv", "tile": "N52E010", "workers": 1}
    result = stacproc.run(scene.profile(), year=years, out=scene.folder / name, **options)
    return result, Product.open(scene.folder / name).read("agb", 2020, scene.grid)


@pytest.mark.parametrize("plot_year", [2019, 2012, None])
def test_a_years_map_does_not_depend_on_the_other_years_asked_for(tmp_path, plot_year):
    scene = Scene(tmp_path)
    before, after = two_years(scene, loss=0.2)
    write_plots(scene, 1.4 * before, plot_year)
    (alone, one), (together, both) = (
        run_years(scene, str(len(y)), y) for y in ([2020], [2019, 2020])
    )
    np.testing.assert_array_equal(one, both)
    # Had the plots of 2019 raised the felled map to their mean, it would read a quarter higher.
    assert one.mean() == pytest.approx(1.4 * after.mean(), rel=0.08)
    said = " ".join(alone.regional_fit)
    assert ("up to 7 years away" in said) == (plot_year == 2012)
    assert ("shows them cleared" in said) == (plot_year is None)
    assert any("have no year" in text for text in together.warnings) == (plot_year is None)
    assert not any("have no year" in text for text in alone.warnings)


@pytest.mark.parametrize("method", ["cci", "joint", "globbiomass"])
def test_plots_set_the_level_and_its_error_only_within_their_range(tmp_path, method):
    scene = Scene(tmp_path)
    agb, _ = two_years(scene)
    rows, columns = np.random.default_rng(0).choice(np.argwhere(agb > 150), 40).T
    table = {"lon": scene.grid.longitudes[columns], "lat": scene.grid.latitudes[rows]}
    pd.DataFrame(table | {"agb": 1.4 * agb[rows, columns]}).to_csv(tmp_path / "plots.csv")
    plain = scene.map(method)[1]
    result = run(scene, tile="N52E010", method=method)
    product = Product.open(tmp_path / "out")
    mapped, sd = (product.read(layer, 2020, scene.grid) for layer in ("agb", "agb_sd"))
    low = plain["agb"] < 40
    assert mapped[agb > 160].mean() == pytest.approx(1.4 * agb[agb > 160].mean(), rel=0.06)
    assert mapped[low] == pytest.approx(plain["agb"][low], abs=0.51)
    assert sd[low] == pytest.approx(plain["agb_sd"][low], abs=0.51)
    facts = product.entries()[0].facts
    assert facts["level"]["basis"] == "plots"
    assert 0.07 < facts["systematic_error"] < 0.2
    assert result.level.startswith("Set by your plots")


def test_a_queued_fit_to_the_first_retrieval_is_not_applied_to_this_one(heavy_wood):
    scene, _ = heavy_wood
    first = {"adjustment": {"scale": 0.5, "exponent": 1.0, "relative_error": 0.1}, "tiles": []}
    settings = Settings(load_profile(scene.profile()), regional=first)
    result = map_tile(settings, TILE, [2020])[2020]
    np.testing.assert_array_equal(result.layers["agb"], scene.map()[0].layers["agb"])
    assert "--plots and --overwrite" in result.warnings[0]


def test_validate_says_when_its_plots_calibrated_the_map(tmp_path):
    scene = Scene(tmp_path)
    agb, _ = two_years(scene)
    write_plots(scene, agb, 2020, count=1200)
    plots = pd.read_csv(tmp_path / "plots.csv")
    plots[:600].to_csv(tmp_path / "plots.csv")
    run_years(scene, "out", 2020)
    stacproc.aggregate(tmp_path / "out", resolution=0.01, out=tmp_path / "coarse")

    def said(some, product="out"):
        notes = stacproc.validate(tmp_path / product, year=2020, plots=some).notes
        return "".join(note for note in notes if "calibrated" in note)

    assert said(plots[:600]).startswith("These plots calibrated this map")
    assert said(plots[100:300], "coarse").startswith("These plots")
    assert 40 < int(said(plots).split()[1].rstrip("%")) < 60
    assert (
        said(
            plots[600:]
            .drop_duplicates()
            .merge(plots[:600], how="left", indicator=True)
            .query("_merge == 'left_only'")
        )
        == ""
    )


def test_the_sd_becomes_the_scatter_that_the_plots_have_measured(tmp_path):
    scene, random = Scene(tmp_path), np.random.default_rng(0)
    agb, _ = two_years(scene)
    rows, columns = random.choice(np.argwhere(agb > 100), 400).T
    table = {"lon": scene.grid.longitudes[columns], "lat": scene.grid.latitudes[rows]}
    noisy = agb[rows, columns] * random.gamma(1 / 0.45**2, 0.45**2, 400)
    pd.DataFrame(table | {"agb": noisy}).to_csv(tmp_path / "plots.csv")
    run(scene, tile="N52E010", method="joint")
    product = Product.open(tmp_path / "out")
    mapped, sd = (product.read(name, 2020, scene.grid)[rows, columns] for name in ("agb", "agb_sd"))
    assert np.sqrt(np.mean(sd**2)) == pytest.approx(np.std(noisy - mapped), rel=0.12)
