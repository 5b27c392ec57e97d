"""Gross loss and gain, and the error of change, on maps whose change and noise are known."""

import numpy as np
import pytest
import shapely
from scipy.ndimage import gaussian_filter

import stacproc
from stacproc.analysis.totals.notes import UNSEEN
from tests.support.areas import pixel_areas, pixel_box
from tests.support.double_sum import double_sum
from tests.support.products import make_product

SHAPE, TILE = (1125, 1125), shapely.box(10, 51, 11, 52)
AREAS = pixel_areas(range(1125)) * np.ones(1125)
LEVEL = {"stacproc:systematic_error": 0.2}


def product_of(path, before, after, years=(2015, 2020), sd=60):
    maps = {("N52E010", year): (agb, sd) for year, agb in zip(years, (before, after), strict=True)}
    return make_product(path, maps, properties=LEVEL)


def noisy(random, sd=6):
    return 200 + random.normal(0, sd, SHAPE)


def test_gross_loss_and_gain_are_found_in_noise_with_their_edges(tmp_path):
    random, change = np.random.default_rng(0), np.zeros(SHAPE)
    for corner in range(50, 1000, 100):
        change[corner - 1 : corner + 11, 99:111] = -50  # pixels at the edge, a quarter felled
        change[corner : corner + 10, 100:110] = -200
        change[corner : corner + 10, 300:310] = 30
    product = product_of(tmp_path, noisy(random, 4), (noisy(random, 4) + change).clip(0))
    (row,) = stacproc.stats(product, aoi=TILE, year=[2015, 2020])
    lost, gained = (-change * AREAS)[change < 0].sum(), (change * AREAS)[change > 0].sum()
    felled_ha = (AREAS * change / -200)[change < 0].sum()
    assert (row.gross_loss_mg, row.loss_area_ha) == pytest.approx((lost, felled_ha), 0.04)
    assert row.loss_area_low_ha < felled_ha < row.loss_area_high_ha
    assert (row.gross_gain_mg, row.gain_area_ha) == pytest.approx(
        (gained, AREAS[change > 0].sum()), 0.08
    )
    assert row.gross_loss_per_year_mg == pytest.approx(row.gross_loss_mg / 5)
    log_sd = np.hypot(row.gross_loss_se_mg / row.gross_loss_mg, 0.2)
    assert row.gross_loss_high_mg == pytest.approx(lost * np.exp(1.64485 * log_sd), rel=0.05)
    assert UNSEEN in row.notes


def test_the_area_cleared_may_be_higher_by_small_stands_felled_at_the_same_rate(tmp_path):
    before = np.broadcast_to(np.repeat([200.0, 20, 20, 3, 3], 225), SHAPE)
    after = before.copy()
    after[:20, :20] = 0
    (row,) = stacproc.stats(product_of(tmp_path, before, after), aoi=TILE, year=[2015, 2020])
    felled_ha = AREAS[:20, :20].sum()
    half = 1.64485 * 0.05 * felled_ha
    assert row.loss_area_low_ha == pytest.approx(felled_ha - half, rel=1e-3)
    assert row.loss_area_high_ha == pytest.approx(3 * felled_ha + half, rel=1e-3)


def test_a_gain_faster_than_growth_is_no_gain_and_casts_doubt_on_the_loss(tmp_path):
    after = np.full(SHAPE, 200.0)
    after[:20, :20], after[100:110, :20] = 0, 400
    (row,) = stacproc.stats(product_of(tmp_path, 200, after, sd=41), aoi=TILE, year=[2015, 2020])
    assert (row.gross_gain_mg, row.gain_area_ha) == (0, 0)
    assert row.gross_loss_mg == pytest.approx(200 * AREAS[:20, :20].sum(), rel=1e-5)
    of_pixels = double_sum(AREAS[:20, :20] * np.hypot(0.3 * 41, 41))  # without the level's 40
    of_false_loss = 200 * AREAS[100:110, :20].sum()
    assert row.gross_loss_se_mg == pytest.approx(np.hypot(of_pixels**0.5, of_false_loss), rel=1e-4)


@pytest.mark.parametrize("side", [3, 20, 150])
def test_the_error_of_change_is_that_of_stable_forest_at_the_polygons_size(tmp_path, side):
    random = np.random.default_rng(1)
    weather = gaussian_filter(random.normal(size=SHAPE), 40, mode="wrap")
    after = noisy(random, 12) + 5 * weather / weather.std()
    product = product_of(tmp_path, noisy(random, 12), after, (2019, 2020))
    corners = random.integers(1125 - side, size=(400, 2))
    rows = stacproc.stats(
        product, aoi=[pixel_box(*c, *(c + side)) for c in corners], year=[2019, 2020]
    )
    real = np.sqrt(np.mean([row.mean_change**2 for row in rows]))  # nothing has changed
    assert np.mean([row.mean_change_se for row in rows]) == pytest.approx(real, rel=0.12)
    assert 0.84 < np.mean([row.change_class == "improbable" for row in rows]) < 0.97


def test_maps_that_agree_exactly_still_allow_for_growth(tmp_path):
    stock = np.where(np.arange(1125) < 500, 100, 200)
    product = product_of(tmp_path, stock, stock)
    half_grown, full = stacproc.stats(
        product, aoi=[pixel_box(0, 0, 50, 50), pixel_box(600, 0, 650, 50)], year=[2015, 2020]
    )
    assert half_grown.mean_change_se == pytest.approx(5 * 0.0147 * 100 * (1 - 100 / 200), rel=1e-4)
    assert full.mean_change_se == pytest.approx(5 * 0.002 * 200, rel=1e-4)
    assert (full.gross_loss_mg, full.change_class) == (0, "improbable")


def test_without_stable_forest_the_years_count_as_independent(tmp_path):
    stock = np.full(SHAPE, np.nan)
    stock[:10, :10] = 100
    product = product_of(tmp_path, stock, stock + 1, sd=40)
    (row,) = stacproc.stats(product, aoi=pixel_box(0, 0, 10, 10), year=[2015, 2020])
    assert row.mean_change_se == pytest.approx(2**0.5 * 0.8937 * (40**2 - 20**2) ** 0.5, rel=3e-3)
    assert any("too little stable forest" in note for note in row.notes)


def test_an_aggregate_has_net_change_but_no_gross(product, tmp_path):
    stacproc.aggregate(product, resolution=0.1, out=tmp_path, year=[2019, 2021])
    aoi = shapely.box(10.8, 51.6, 11.2, 51.9)
    fine, coarse = (stacproc.stats(p, aoi=aoi, year=[2019, 2021])[0] for p in (product, tmp_path))
    assert coarse.total_change_mg == pytest.approx(fine.total_change_mg, rel=1e-4)
    assert (coarse.gross_loss_mg, fine.gross_loss_mg > 0) == (None, True)
    assert any("full-resolution" in note for note in coarse.notes)
