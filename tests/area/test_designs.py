"""`stats --plots` with strata, clusters, weights and repeated visits."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import stacproc
from benchmarks.designs import held
from stacproc.grid import Grid
from tests.support.areas import pixel_box, write_raster

GRID = Grid(190 * 1125, 90 * 1125, 120, 60)  # at the equator, where all pixels are as large
ROWS, COLUMNS = np.mgrid[:60, :120]
MAPPED = 120 + 60 * np.sin(ROWS * 0.4) * np.cos(COLUMNS * 0.3) + COLUMNS / 2
TRUTH = 1.4 * MAPPED + 40 * np.sin(ROWS * 0.2 + COLUMNS * 0.25) + 25 * np.sin(ROWS * COLUMNS)
LATER = TRUTH + 8 + 5 * np.cos(ROWS * COLUMNS * 1.7)


def box(left, right):
    return pixel_box(left, 0, right, 60, north=0)


def maps(**years):
    agb = np.array(list(years.values()) or [MAPPED], np.float32)
    listed = [int(name[1:]) for name in years] or [2020]
    coords = {"year": listed, "latitude": GRID.latitudes, "longitude": GRID.longitudes}
    agb = xr.DataArray(agb, coords)
    return xr.Dataset({"agb": agb, "agb_sd": 0.2 * agb})


def table(rows, columns, truth=TRUTH, year=2020, **more):
    places = {"lon": GRID.longitudes[columns], "lat": GRID.latitudes[rows]}
    return pd.DataFrame(places | {"agb": truth[rows, columns], "year": year} | more)


def scattered(count, left=0, right=120, seed=0):
    drawn = np.random.default_rng(seed).choice(60 * (right - left), count, replace=False)
    return drawn % 60, left + drawn // 60


def inventory(truth=TRUTH, year=2020):
    """20 clusters of three in the western quarter, and 20 in the rest."""
    cluster = np.repeat(np.arange(40), 3)
    columns = np.where(cluster < 20, cluster * 11 % 30, 30 + cluster * 37 % 90)
    design = {"cluster": cluster, "stratum": cluster // 20, "weight": 1 + 2 * (cluster // 20)}
    rows = cluster * 23 % 57 + np.arange(120) % 3
    return table(rows, columns, truth, year, plot=np.arange(120), **design)


# R's survey 4.1, with d the inventory, x the map at its plots and mean_x the map's mean:
#   s <- svydesign(~cluster, strata=~stratum, weights=~weight, data=d)
#   svymean(~agb, s); svymean(~agb, calibrate(s, ~x, c(240, 240 * mean_x)))
@pytest.mark.parametrize(
    ("columns", "alone", "assisted"),
    [
        ("", (194.6207, 5.3486), (204.5552, 2.7921)),
        ("weight", (207.1695, 5.7495), (204.0865, 3.0213)),
        ("stratum weight", (207.1695, 5.5077), (204.0865, 3.0340)),
        ("cluster", (194.6207, 8.9125), (204.5552, 4.3196)),
        ("cluster stratum weight", (207.1695, 9.0606), (204.0865, 4.6892)),
    ],
)
def test_estimates_are_those_of_r_survey(columns, alone, assisted):
    plots = inventory()[["lon", "lat", "agb", *columns.split()]]
    (row,) = stacproc.stats(maps(), aoi=box(0, 120), year=2020, plots=plots)
    found = row.plots_total_agb_mg / row.area_ha, row.plots_total_agb_se_mg / row.area_ha
    assert found == pytest.approx(alone, rel=1e-4)
    assert row.mean_agb == pytest.approx(assisted[0], rel=1e-5)
    assert 1 < row.mean_agb_se / assisted[1] < 1.04  # ours allows for the slope's leverage


def test_remeasured_plots_give_the_change_that_the_map_cannot_see():
    plots = pd.concat([inventory(), inventory(LATER, 2025)])
    product = maps(y2020=MAPPED, y2025=MAPPED)
    (row,) = stacproc.stats(product, aoi=box(0, 120), year=[2020, 2025], plots=plots)
    assert (row.mean_change, row.mean_change_se) == pytest.approx(
        (8.5160, 0.38674), rel=1e-4
    )  # R's svymean
    assert (row.change_estimator, row.change_class, row.plots_used) == (
        "model-assisted",
        "gain",
        120,
    )
    assert row.total_change_mg == pytest.approx(row.total_agb_mg - row.earlier_total_agb_mg)
    assert not any("cannot be seen" in note for note in row.notes)


def test_years_between_visits_get_their_share_of_growth_and_their_own_clearings():
    felled = np.where(ROWS < 6, 0, 1)
    plots = pd.concat([inventory(), inventory(LATER * felled, 2024)])
    product = maps(y2020=MAPPED, y2021=MAPPED, y2022=MAPPED * felled, y2024=MAPPED * felled)
    rows = stacproc.stats(product, aoi=box(0, 120), year=[2020, 2021, 2022, 2024], plots=plots)
    growth, lost = 2 * felled.mean(), (TRUTH * (1 - felled)).mean()
    expected = [growth, growth - lost, 2 * growth, 4 * growth - lost]
    assert [row.mean_change for row in rows] == pytest.approx(expected, abs=2)
    assert sum(row.mean_change for row in rows[:3]) == pytest.approx(rows[3].mean_change)
    assert rows[1].gross_loss_mg / rows[1].area_ha == pytest.approx(lost, rel=0.05)


@pytest.mark.parametrize("has_ids", [True, False])
def test_three_visits_to_forty_plots_are_forty_plots(has_ids):
    at, ids = scattered(40), {"plot": np.arange(40)} if has_ids else {}
    visits = [table(*at, TRUTH * (1 + 0.02 * (y - 2020)), y, **ids) for y in (2020, 2019, 2018)]
    once, thrice = (
        stacproc.stats(maps(), aoi=box(0, 120), year=2020, plots=plots)[0]
        for plots in (visits[0], pd.concat(visits))
    )
    assert (thrice.plots_used, thrice.mean_agb, thrice.mean_agb_low) == pytest.approx(
        (40, once.mean_agb, once.mean_agb_low)
    )


@pytest.mark.parametrize(
    "design", ["stratified, remeasured", "clustered, remeasured", "simple, drawn anew"]
)
def test_about_nine_intervals_in_ten_hold(design):
    """With 200 draws, chance alone moves a share by 2 points."""
    assert held(design, plots=72, draws=200) == pytest.approx([90] * 3, abs=5.1)


@pytest.mark.parametrize("count", [60, 150, 600])
def test_the_total_is_the_sum_of_districts_however_few_plots_each_has(count):
    at = scattered(count)
    plots = pd.concat([table(*at), table(*at, LATER, 2025)])
    districts = [box(left, left + 8) for left in range(0, 120, 8)]
    product = maps(y2020=MAPPED, y2025=MAPPED)
    *rows, total = stacproc.stats(
        product, aoi=districts, year=[2020, 2025], plots=plots, total=True
    )
    for name in ("total_agb_mg", "earlier_total_agb_mg", "total_change_mg", "plots_used"):
        assert sum(getattr(row, name) for row in rows) == pytest.approx(getattr(total, name), 1e-6)
    assert total.mean_agb == pytest.approx(LATER.mean(), abs=3 * total.mean_agb_se)
    assert total.mean_agb_se < 0.025 * total.mean_agb
    assert (total.estimator, "synthetic" in {r.estimator for r in rows}) == (
        "model-assisted",
        count < 600,
    )
    truths = LATER.reshape(60, 15, 8).mean(axis=(0, 2))
    assert (
        sum(r.mean_agb_low < t < r.mean_agb_high for r, t in zip(rows, truths, strict=True)) >= 12
    )


def test_each_districts_loss_is_at_its_own_plots_level_and_they_sum_to_the_total():
    felled = np.where((ROWS < 12) & (COLUMNS < 40) | (ROWS < 3), 0, 1)
    plots = table(*scattered(200), MAPPED * np.where(COLUMNS < 60, 2, 1))
    options = {"aoi": [box(0, 60), box(60, 120)], "year": [2020, 2021], "total": True}
    product = maps(y2020=MAPPED, y2021=MAPPED * felled)
    mapped, rows = (stacproc.stats(product, **options, plots=one) for one in (None, plots))
    west, east = 2 * mapped[0].gross_loss_mg, mapped[1].gross_loss_mg
    assert [row.gross_loss_mg for row in rows] == pytest.approx([west, east, west + east], 1e-4)
    assert [row.change_class for row in rows[:2]] == [row.change_class for row in mapped[:2]]
    assert rows[2].change_estimator == "map"


def test_land_without_plots_stays_the_maps_and_the_total_says_so():
    plots = table(*scattered(60, 0, 60), 0.2 * TRUTH)
    aoi = [box(0, 30), box(30, 60), *(box(left, left + 2) for left in range(80, 120, 2))]
    *rows, total = stacproc.stats(maps(), aoi=aoi, year=2020, plots=plots, total=True)
    assert [row.estimator for row in rows] == ["model-assisted"] * 2 + ["map"] * 20
    assert total.total_agb_mg == pytest.approx(sum(row.total_agb_mg for row in rows), 1e-6)
    assert total.estimator == "mixed"
    assert any("in 40% of its mapped land" in note for note in total.notes)


def test_a_polygon_within_another_adds_nothing_to_the_total():
    aoi, plots = [box(10, 40), box(0, 120)], table(*scattered(100))
    _, outer, total = stacproc.stats(maps(), aoi=aoi, year=2020, plots=plots, total=True)
    assert (total.mean_agb, total.mean_agb_se) == pytest.approx((outer.mean_agb, outer.mean_agb_se))


def test_plots_on_one_side_of_a_polygon_are_pointed_out():
    plots = table(*scattered(60, 0, 60))
    (row,) = stacproc.stats(maps(), aoi=box(0, 120), year=2020, plots=plots)
    assert any("to one side" in note for note in row.notes)


def test_strata_without_weights_take_their_areas_from_a_class_map_or_are_warned_of(tmp_path):
    zones = write_raster(tmp_path / "zones.tif", (COLUMNS >= 30).astype("uint8"), GRID.transform)
    options = {"aoi": box(0, 120), "year": 2020, "plots": inventory().drop(columns="weight")}
    (row,) = stacproc.stats(maps(), **options)
    assert any("strata of unknown area" in note for note in row.notes)
    west, east = stacproc.stats(maps(), **options, strata=zones)
    assert [west.mean_agb, east.mean_agb] == pytest.approx(
        [TRUTH[:, :30].mean(), TRUTH[:, 30:].mean()], rel=0.05
    )
    assert (west.plots_used, any("unknown area" in note for note in west.notes)) == (60, False)


def test_a_plot_without_a_weight_among_others_is_refused():
    plots = inventory().astype({"weight": float})
    plots.loc[7, "weight"] = np.nan
    with pytest.raises(stacproc.InputError, match="1 plots have no weight"):
        stacproc.stats(maps(), aoi=box(0, 120), year=2020, plots=plots)


def test_plots_in_a_cleared_area_do_not_multiply_the_forest_that_stood():
    plots = table(*scattered(40), np.full(MAPPED.shape, 6.0), 2021)
    product = maps(y2020=MAPPED, y2021=np.ones_like(MAPPED))
    (row,) = stacproc.stats(product, aoi=box(0, 120), year=[2020, 2021], plots=plots)
    assert (row.mean_agb, row.earlier_mean_agb) == pytest.approx((6, MAPPED.mean() + 5), 1e-4)


def test_british_columbias_permanent_plots_count_once_and_give_their_growth(shared):
    rows = pd.read_csv(shared / "data/plots/derived_bc_permanent_plots.csv").dropna(
        subset="Longitude"
    )
    years, area = [1967, 1987], shapely.box(-140, 48, -114, 60)
    rows = rows[rows.groupby("Longitude").SITE_IDENTIFIER.transform("nunique") == 1]
    by_site = rows.pivot_table("agb_mg_ha", "SITE_IDENTIFIER", "MEAS_YR")[years].dropna()
    plots = rows[rows.SITE_IDENTIFIER.isin(by_site.index) & rows.MEAS_YR.isin(years)]
    cells = Grid.covering(area.bounds, 1)
    coords = {"year": years, "lat": cells.latitudes, "lon": cells.longitudes}
    flat = xr.DataArray(np.full((2, *cells.shape), 100.0), coords)
    (row,) = stacproc.stats(flat, aoi=area, year=years, plots=plots)
    growth = by_site[1987] - by_site[1967]
    assert row.plots_used == len(growth) > 10
    assert (row.mean_change, row.mean_change_se) == pytest.approx(
        (growth.mean(), growth.sem()), 0.03
    )
