"""`joint` through the years, where stands grow on a curve that the model does not know."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stacproc
from tests.cubes.forest import FOREST, layer, radar, stands, utm
from tests.retrieval.scene import density

GRID, YEARS = utm(side=150), range(2015, 2023)
FOREST_LAND = np.broadcast_to(np.arange(150) < 75, GRID.shape)
PLANTED, FELLED = np.zeros((2, *GRID.shape), bool)
PLANTED[30:60, 90:140], FELLED[90:110, 10:50] = True, True
OPEN, STABLE = ~FOREST_LAND & ~PLANTED, FOREST_LAND & ~FELLED
START = FOREST_LAND * (60 + stands(GRID, 5, 200, bare=0))


def truth(year):
    """Planted in 2015, and felled in 2018."""
    young = 110 * (1 - np.exp(-(year - 2015) / 4)) ** 3
    return np.where(PLANTED, young, START * ~(FELLED & (year >= 2018)))


@pytest.fixture(scope="module")
def inputs():
    """Each field has a roughness of its own, and a crop that changes by year."""
    classes = np.where(FOREST_LAND, 10, np.choose(np.arange(150) // 5 % 3, [30, 40, 60]))

    def fields(seed):
        return np.kron(np.random.default_rng(seed).normal(size=(30, 30)), np.ones((5, 5)))

    def ground_db(date):
        return fields(0) + 0.8 * fields(int(date[:4])) * (classes == 40)

    return {
        "l_band": radar("l", {f"{year}-07-01": truth(year) for year in YEARS}, GRID, 50, ground_db),
        "tree_cover": layer(100 * density(START), GRID, 2010),
        "land_cover": layer(classes, GRID, 2014),
        "forest": FOREST,
        "method": "joint",
    }


@pytest.fixture(scope="module")
def series(inputs):
    return stacproc.retrieve(**inputs, harmonize=True)


def gain(maps, where):
    return float((maps.agb[-1] - maps.agb[0]).values[where].mean())


def outline(rows, columns):
    return GRID[rows, columns].extent.buffer(-1).to_crs(4326, 500).geom


def test_planting_is_followed_and_other_land_stays_as_it_is(series):
    assert gain(series, PLANTED) == pytest.approx(truth(2022)[PLANTED].mean(), rel=0.25)
    assert abs(gain(series, OPEN)) < 3
    assert np.sqrt(np.mean(np.diff(series.agb.values, axis=0)[:, STABLE] ** 2)) < 5


def test_a_project_that_plants_all_the_grassland_is_still_seen():
    classes = np.where(FOREST_LAND, 10, np.where(PLANTED, 30, 40))
    maps = stacproc.retrieve(
        l_band=radar("l", {"2022-07-01": truth(2022)}, GRID, 50),
        tree_cover=layer(100 * density(START), GRID, 2010),
        land_cover=layer(classes, GRID, 2014),
        forest=FOREST,
        method="joint",
    )
    assert maps.agb.values[0][PLANTED].mean() > 0.75 * truth(2022)[PLANTED].mean()
    assert maps.agb.values[0][OPEN].mean() < 8


def test_regrowth_on_most_forest_land_is_not_taken_for_a_brighter_ground():
    """The cover is older than the felling. One block of it became pasture, and stays bare."""
    regrowing, pasture = FOREST_LAND & (np.arange(150)[:, None] < 80), FELLED

    def agb(year):
        return np.where(regrowing, 15 + 5 * (year - 2015), START * ~pasture)

    def ground_db(date):
        return np.random.default_rng(int(date[:4])).normal() + np.zeros(GRID.shape)

    maps = stacproc.retrieve(
        l_band=radar("l", {f"{year}-07-01": agb(year) for year in YEARS}, GRID, 50, ground_db),
        tree_cover=layer(100 * density(START), GRID, 2005),
        land_cover=layer(np.where(FOREST_LAND, 10, 30), GRID, 2014),
        forest=FOREST,
        method="joint",
        harmonize=True,
    )
    assert gain(maps, regrowing) == pytest.approx(35, rel=0.25)
    assert abs(gain(maps, ~FOREST_LAND)) < 3
    assert abs(gain(maps, pasture)) < 5


def test_a_crop_that_is_bright_for_one_year_is_no_forest(inputs):
    crop = OPEN & (inputs["land_cover"].values == 40) & (np.arange(150)[:, None] > 140)
    cube = inputs["l_band"].copy(deep=True)
    cube["hv"].values[4] *= np.where(crop, 10**0.5, 1)
    maps = stacproc.retrieve(**inputs | {"l_band": cube}, harmonize=True)
    assert maps.agb.values[4][crop].mean() < 10
    assert not maps.loss_year.values[crop].any()


def test_uniform_forest_under_a_noisy_cover_is_not_cleared():
    """The cover differs by little more than its errors, which would flatten the fit."""
    agb = 90 + stands(GRID, 5, 60, bare=0)
    cover = 100 * density(agb) + np.random.default_rng(0).normal(0, 8, GRID.shape)
    maps = stacproc.retrieve(
        l_band=radar("l", {f"{year}-07-01": agb for year in YEARS}, GRID, 50),
        tree_cover=layer(cover.clip(0, 100), GRID, 2010),
        forest=FOREST,
        method="joint",
        harmonize=True,
    )
    assert (maps.loss_year.values > 0).mean() < 0.002
    assert np.std(maps.agb.values[-1] - agb) < 1.2 * np.std(agb)


@pytest.mark.parametrize("wet_class", [95, 10])
def test_mangroves_under_l_band_alone_warn_that_felling_may_be_missed(inputs, wet_class):
    land = layer(np.where(FOREST_LAND, wet_class, 30), GRID, 2014)
    maps = stacproc.retrieve(**inputs | {"land_cover": land}, year=2015)
    assert any("Felled mangrove" in text for text in maps.attrs["warnings"]) == (wet_class == 95)


def test_a_series_keeps_the_spread_of_its_years(inputs, series):
    alone = stacproc.retrieve(**inputs, year=2015).agb.values[0][STABLE]
    linked = series.agb.values[0][STABLE]
    assert linked.mean() == pytest.approx(alone.mean(), rel=0.05)
    assert np.std(linked - START[STABLE]) < np.std(alone - START[STABLE])


def test_a_clearing_has_its_year_and_nothing_else_has_one(series):
    assert (series.loss_year.values[FELLED] == 2018).mean() > 0.98
    assert (series.loss_year.values[~FELLED] > 0).mean() < 0.002


def test_totals_hold_the_gain_and_the_area_cleared(series):
    aoi = [outline(slice(30, 60), slice(90, 140)), outline(slice(70, 130), slice(0, 70))]
    planted, felled = stacproc.stats(series, aoi=aoi, year=[2015, 2022])
    assert planted.mean_change_low < truth(2022)[PLANTED].mean() < planted.mean_change_high
    assert (planted.change_class, felled.change_class) == ("gain", "loss")
    assert felled.loss_area_low_ha < FELLED.sum() < felled.loss_area_high_ha < 1.25 * FELLED.sum()


def test_a_year_alone_sees_most_of_it_and_does_not_depend_on_the_others(inputs):
    both, last = (stacproc.retrieve(**inputs, year=years) for years in ([2015, 2022], 2022))
    xr.testing.assert_equal(both.sel(year=[2022]), last)
    assert gain(both, PLANTED) > 0.6 * truth(2022)[PLANTED].mean()
    bare = PLANTED & (inputs["land_cover"].values == 60)
    assert gain(both, bare) > 0.6 * truth(2022)[bare].mean()


def test_a_gap_of_years_and_another_sensor_leave_stable_forest_alone(inputs):
    cube = inputs["l_band"].isel(time=[0, 1, 6, 7])
    other = 10 ** (0.1 + 0.04 * np.random.default_rng(1).normal(size=GRID.shape))
    cube = (cube * xr.where(cube.time.dt.year > 2020, layer(other, GRID), 1)).astype(np.float32)
    cube = cube.assign_coords(sensor=("time", ["first", "first", "second", "second"]))
    lost = layer(18 * FELLED, GRID)
    maps = stacproc.retrieve(**inputs | {"l_band": cube}, loss_year=lost, harmonize=True)
    assert abs(gain(maps, STABLE)) < 6
    assert (maps.loss_year.values[FELLED] == 2021).mean() > 0.98
    assert (maps.loss_year.values[STABLE] > 0).mean() < 0.002


@pytest.mark.parametrize("harmonize", [False, True])
def test_plots_in_a_plantation_raise_no_other_open_land(inputs, harmonize):
    rows, columns = np.random.default_rng(0).choice(np.argwhere(PLANTED), 40, replace=False).T
    x, y = np.transpose(
        [
            GRID[r : r + 1, c : c + 1].extent.to_crs(4326).centroid.coords[0]
            for r, c in zip(rows, columns, strict=True)
        ]
    )
    measured = 1.5 * truth(2022)[PLANTED].mean()
    plots = pd.DataFrame(
        {"lon": x, "lat": y, "year": 2022, "agb": measured * np.linspace(0.8, 1.2, 40)}
    )
    years = {"year": [2015, 2018, 2022], "harmonize": harmonize}
    before, after = (
        stacproc.retrieve(**inputs, **years, plots=one).agb.values for one in (None, plots)
    )
    assert after[-1][PLANTED].mean() == pytest.approx(measured, rel=0.12)
    assert after[-1][OPEN].mean() - before[-1][OPEN].mean() < 3
    assert after[0][PLANTED].mean() - before[0][PLANTED].mean() < 3


def test_a_cover_that_misses_half_the_forest_withholds_the_verdict(inputs, series):
    agb = np.maximum(START, 200 * (np.arange(150) < 135))
    cube = radar("l", dict.fromkeys(("2015-07-01", "2016-07-01"), agb), GRID)
    maps = stacproc.retrieve(l_band=cube, tree_cover=inputs["tree_cover"], method="joint")
    assert any("contradicts the tree cover" in text for text in maps.attrs["warnings"])
    (row,) = stacproc.stats(maps, aoi=outline(slice(0, 150), slice(0, 150)), year=[2015, 2016])
    assert row.change_class is None
    assert "contradicted" not in json.dumps(series.attrs)
