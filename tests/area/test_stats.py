import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely.geometry import mapping

import stacproc
from stacproc.analysis.totals import polygon_stats
from stacproc.analysis.zonal import tasks
from stacproc.grid import Grid
from stacproc.inputs.regions import coverage
from stacproc.products.product import Product
from stacproc.science.statistics import aggregation
from tests.support.areas import geodesic_ha, pixel_areas, pixel_box, write_aoi
from tests.support.double_sum import double_sum
from tests.support.products import make_product


def row_of(product, geometry, years):
    return polygon_stats(Product.open(product), geometry, years)


def test_part_pixels_and_errors_across_a_tile_edge_match_the_double_sum(product, maps):
    row = row_of(product, pixel_box(1100.25, 10.5, 1150.5, 50), 2019)

    agb, sd = (layer[10:50, 1100:1151] for layer in maps[2019])
    weights = pixel_areas(range(10, 50)) * np.ones(51)
    weights[0] *= 0.5
    weights[:, 0] *= 0.75
    weights[:, -1] *= 0.5
    total, error = (weights * agb).sum(), np.sqrt(double_sum(weights * sd))
    assert row.mapped_area_ha == pytest.approx(weights.sum(), rel=1e-6)
    assert (row.mapped_share, row.notes) == (1, ())
    assert (row.total_agb_mg, row.total_agb_se_mg) == pytest.approx((total, error), rel=1e-5)
    assert (row.mean_agb, row.mean_agb_se) == pytest.approx(
        (total / weights.sum(), error / weights.sum()), rel=1e-5
    )
    assert (row.carbon_mg, row.carbon_se_mg) == pytest.approx((0.47 * total, 0.47 * error), 1e-5)
    assert row.co2e_mg == pytest.approx(1.72333 * total, rel=1e-5)
    systematic = (weights * agb * np.repeat([0.1, 0.2], [25, 26])).sum()
    assert row.total_agb_systematic_mg == pytest.approx(systematic, rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_coverage_is_each_pixels_share_of_area_on_the_ellipsoid(seed, monkeypatch):
    monkeypatch.setattr(coverage, "_SQUARE", 1 + seed % 3)  # the last is the whole grid
    rng = np.random.default_rng(seed)
    outer = shapely.MultiPoint(rng.uniform((10, 60), (16, 66), (9, 2))).convex_hull
    polygon = outer - outer.centroid.buffer(0.4)
    grid = Grid.covering((10, 60, 16, 66), per_degree=0.5)

    cells = [
        shapely.box(x - 1, y - 1, x + 1, y + 1) for y in grid.latitudes for x in grid.longitudes
    ]
    shares = [geodesic_ha(polygon & c) / geodesic_ha(c) if polygon & c else 0 for c in cells]
    np.testing.assert_allclose(coverage.covered_share(polygon, grid).ravel(), shares, atol=1e-6)
    assert coverage.areas_ha([polygon])[0] == pytest.approx(geodesic_ha(polygon), rel=1e-7)


def test_a_large_polygon_s_coverage_is_the_same_square_by_square():
    grid = Grid.covering((10, 60, 11, 61))
    polygon = shapely.Point(10.5, 60.5).buffer(0.49) - shapely.box(10.4, 60, 10.6, 60.2)
    ((pixels, covered),) = coverage.covered_pixels([polygon], grid)
    shares = coverage.covered_share(polygon, grid).ravel()
    np.testing.assert_allclose(shares[pixels], covered, atol=1e-3)
    assert shares.sum(dtype=float) == pytest.approx(covered.sum(dtype=float), rel=1e-7)
    assert not shares.reshape(grid.shape)[900:, 450:675].any()


def test_a_polygon_within_one_pixel_has_that_pixels_value_and_sd(product, maps):
    row = row_of(product, pixel_box(7.2, 3.2, 7.3, 3.4), 2019)
    assert (row.mean_agb, row.mean_agb_se) == pytest.approx([m[3, 7] for m in maps[2019]])


def test_the_size_of_the_blocks_changes_nothing(product, monkeypatch):
    ring = shapely.Point(11, 51.5).buffer(0.3) - shapely.Point(11.05, 51.5).buffer(0.2)
    whole = row_of(product, ring, 2019)
    monkeypatch.setattr(tasks, "BLOCK", 250)
    cut = row_of(product, ring, 2019)
    assert cut.total_agb_mg == pytest.approx(whole.total_agb_mg, rel=1e-6)
    assert cut.total_agb_se_mg == pytest.approx(whole.total_agb_se_mg, rel=2e-5)


def test_errors_are_correlated_across_180_degrees(fiji, tmp_path):
    aoi = write_aoi(tmp_path, pixel_box(-50, 100, 50, 200, west=180, north=-16))
    (row,) = stacproc.stats(fiji, aoi=aoi, year=2020)
    assert row.mean_agb == pytest.approx(150, rel=1e-6)
    assert row.mean_agb_se / 40 == pytest.approx(0.4101, abs=1e-4)
    assert row.mapped_share == 1


def test_what_is_not_mapped_is_left_out_and_never_zero(product, maps, tmp_path):
    aoi = write_aoi(tmp_path, half=pixel_box(-20, 0, 20, 10), none=shapely.box(20, 51, 21, 52))
    half, none = stacproc.stats(product, aoi=aoi, year=2019)
    assert (half.name, half.mapped_share) == ("half", 0.5)
    assert half.mean_agb == pytest.approx(maps[2019][0][:10, :20].mean(), rel=1e-4)
    assert "in part" in half.notes[0]
    assert none.area_ha == pytest.approx(geodesic_ha(shapely.box(20, 51, 21, 52)))
    assert (none.mapped_share, none.mean_agb, none.total_agb_mg) == (0, None, None)


def test_change_is_over_the_area_mapped_in_both_years(product, maps):
    row = row_of(product, pixel_box(0, 980, 40, 1020), [2021, 2019])

    weights = pixel_areas(range(980, 1000)) * np.ones(40)
    assert (row.earlier_year, row.year) == (2019, 2021)
    assert row.earlier_mean_agb > row.mean_agb + 50  # the gap, which must not show as loss
    assert row.mean_change == pytest.approx(2, abs=1e-4)
    assert row.change_area_ha == pytest.approx(weights.sum())
    assert row.total_change_systematic_mg == pytest.approx(0.1 * 2 * weights.sum(), rel=1e-3)
    assert row.change_class == "improbable"
    assert any("mapped in both" in note for note in row.notes)


def test_a_clear_cut_is_a_loss_of_all_that_stood(product):
    row = row_of(product, pixel_box(1000, 200, 1200, 400), [2019, 2021])
    assert (row.total_agb_mg, row.total_agb_se_mg, row.change_class) == (0, 0, "loss")
    assert row.total_change_mg == pytest.approx(-row.earlier_total_agb_mg)
    assert row.co2e_change_mg == pytest.approx(1.72333 * row.total_change_mg, rel=1e-5)


def test_swapped_axes_are_named_as_a_cause(product):
    assert "swapped" in row_of(product, shapely.box(51.2, 10.2, 51.4, 10.4), 2019).notes[1]


def test_years_mapped_with_different_settings_are_said_to_be(tmp_path):
    for year in (2019, 2021):
        made = {"stacproc:settings_id": str(year), "stacproc:systematic_error": 0.1}
        make_product(tmp_path, {("N52E010", year): (100, 10)}, properties=made)
    row = row_of(tmp_path, pixel_box(0, 0, 5, 5), [2019, 2021])
    assert any("different settings" in note for note in row.notes)
    # Two levels that were set apart do not cancel.
    assert row.total_change_systematic_mg == pytest.approx(
        0.1 * 2**0.5 * row.total_agb_mg, rel=1e-5
    )


def test_a_fast_decay_gives_independent_errors(fiji, tmp_path):
    aoi = write_aoi(tmp_path, pixel_box(0, 0, 10, 10, west=179, north=-16))
    (row,) = stacproc.stats(fiji, aoi=aoi, year=2020, correlation_decay=50)
    assert row.mean_agb_se == pytest.approx(40 / 10, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"year": 2018}, "no map of 2018. It has 2019, 2020, 2021"),
        ({"year": 2019, "confidence": 90}, "such as 0.95, not 90"),
        ({"year": 2019, "carbon_fraction": 47}, "such as 0.47, not 47"),
        ({"year": 2019, "root_shoot": -1}, "below-ground over above-ground"),
        ({"year": 2019, "sheet": "plots"}, "describe the file given as --plots"),
        ({"year": []}, "Give a year"),
        ({"year": 2019, "correlation_decay": 0}, "between 0.01 and 100"),
        ({"year": 2019, "correlation_decay": float("nan")}, "between 0.01 and 100"),
        ({"year": 2019, "min_cover": 30}, "need a --forest-mask"),
        ({"year": 2019, "forest_mask": "absent.tif"}, "absent.tif"),
    ],
)
def test_wrong_options_are_refused(product, tmp_path, options, message):
    with pytest.raises(stacproc.InputError, match=message):
        stacproc.stats(product, aoi=write_aoi(tmp_path, pixel_box(0, 0, 5, 5)), **options)


def test_the_interval_holds_both_errors_and_counts_the_level_once(tmp_path):
    made = {"stacproc:systematic_error": 0.3}
    make_product(tmp_path, {("N52E010", 2020): (100, 50)}, properties=made)
    aoi = [pixel_box(0, 0, 1, 1), pixel_box(0, 0, 100, 100)]
    pixel, square = stacproc.stats(tmp_path, aoi=aoi, year=2020, confidence=0.95)
    noise, level = np.random.default_rng(0).normal(size=(2, 400_000))
    # The pixel's 50 is 40 at random and 30 of the level.
    for row, random in ((pixel, 40), (square, 0.4101 * 40)):
        truths = (100 + random * noise) * np.exp(0.3 * level)
        assert np.mean(truths < row.mean_agb_low) == pytest.approx(0.025, abs=0.006)
        assert np.mean(truths > row.mean_agb_high) == pytest.approx(0.025, abs=0.006)
    assert square.co2e_high_mg == pytest.approx(1.72333 * square.total_agb_high_mg, rel=1e-5)
    assert stacproc.stats(tmp_path, aoi=aoi, year=2020, confidence=0.995)[0].mean_agb_low == 0


def test_roots_and_the_carbon_fraction_enter_carbon_and_not_agb(product):
    options = {"aoi": pixel_box(990, 190, 1100, 300), "year": [2019, 2021]}
    (plain,) = stacproc.stats(product, **options)
    (row,) = stacproc.stats(product, **options, carbon_fraction=0.5, root_shoot=0.2)
    assert (row.total_agb_mg, row.total_change_mg) == (plain.total_agb_mg, plain.total_change_mg)
    assert (row.total_bgb_mg, row.carbon_mg) == pytest.approx(
        row.total_agb_mg * np.array([0.2, 0.6])
    )
    assert row.co2e_change_low_mg == pytest.approx(2.2 * row.total_change_low_mg)
    assert row.co2e_change_per_year_mg == pytest.approx(1.1 * row.total_change_mg)
    assert "total_bgb_mg" in row.record() and "total_bgb_mg" not in plain.record()


def test_three_years_give_each_period_a_row(product):
    aoi, years = [pixel_box(0, 0, 5, 5), pixel_box(5, 0, 9, 5)], [2019, 2020, 2021]
    rows = stacproc.stats(product, aoi=aoi, year=years)
    periods = [(2019, 2020), (2020, 2021), (2019, 2021)]
    assert [(r.name, r.earlier_year, r.year) for r in rows] == [
        (n, *p) for n in "12" for p in periods
    ]
    assert [row.mean_change for row in rows] == pytest.approx([1, 1, 2] * 2, abs=1e-4)
    assert [row.mean_change_per_year for row in rows] == pytest.approx([1] * 6, abs=1e-4)


def test_the_total_is_of_the_polygons_union_with_its_own_error(fiji):
    halves = [pixel_box(*box, west=179, north=-16) for box in ((0, 0, 60, 100), (50, 0, 100, 100))]
    *parts, total = stacproc.stats(fiji, aoi=halves, year=2020, total=True)
    assert (total.name, len(parts)) == ("Total", 2)
    assert total.total_agb_mg == pytest.approx(sum(p.total_agb_mg for p in parts) / 1.1, rel=1e-5)
    assert total.mean_agb_se == pytest.approx(0.4101 * 40, rel=1e-3)
    assert "counts once" in total.notes[-1]


def test_many_small_polygons_get_the_rows_that_each_would_alone(product):
    random = np.random.default_rng(0)
    corners, sizes = random.uniform((900, 150), (1300, 450), (60, 2)), random.uniform(0.2, 25, 60)
    aoi = [
        pixel_box(x, y, x + size, y + size / 2) for (x, y), size in zip(corners, sizes, strict=True)
    ]
    steps = []
    rows = stacproc.stats(
        product, aoi=aoi, year=[2019, 2021], progress=lambda *at: steps.append(at)
    )
    assert steps == sorted(steps) and steps[-1][0] == steps[-1][1]
    for index in range(0, 60, 6):
        (alone,) = stacproc.stats(product, aoi=aoi[index], year=[2019, 2021])
        numbers = {name: v for name, v in alone.record().items() if isinstance(v, float)}
        assert {name: rows[index].record()[name] for name in numbers} == pytest.approx(
            numbers, 1e-4, 1e-3
        )


def test_the_three_ways_to_sum_a_polygon_agree(product, monkeypatch):
    polygon, rows = pixel_box(1110.3, 190.5, 1131.5, 206), []
    for few, small in ((10**6, 250), (0, 250), (0, 0)):
        monkeypatch.setattr(aggregation, "_FEW_CELLS", few)
        monkeypatch.setattr(tasks, "_SMALL", small)
        rows.append(
            {
                k: v
                for k, v in row_of(product, polygon, [2019, 2021]).record().items()
                if isinstance(v, float)
            }
        )
    assert rows[1] == pytest.approx(rows[0], rel=1e-4)
    assert rows[2] == pytest.approx(rows[0], rel=1e-4)


def test_aoi_may_be_an_object(fiji):
    square = pixel_box(0, 0, 10, 10, west=179, north=-16)
    frame = geopandas.GeoDataFrame(
        {"name": ["Viti"], "n": pd.array([None], "Int64")}, geometry=[square], crs=4326
    )
    feature = {"type": "Feature", "properties": {"name": "Viti"}, "geometry": mapping(square)}
    named = [frame, frame.to_crs(32760), frame.set_index("name").geometry, feature]
    rows = [
        stacproc.stats(fiji, aoi=aoi, year=2020)[0] for aoi in [*named, square, mapping(square)]
    ]
    assert [row.name for row in rows] == ["Viti"] * 4 + ["1"] * 2
    assert [row.total_agb_mg for row in rows] == pytest.approx(
        [100 * geodesic_ha(square)] * 6, 1e-5
    )
    with pytest.raises(stacproc.InputError, match="a shapely geometry"):
        stacproc.stats(fiji, aoi=5, year=2020)
