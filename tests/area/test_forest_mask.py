import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from affine import Affine

import stacproc
from stacproc.analysis.forest_mask import ForestMask
from stacproc.grid import Grid
from tests.support.areas import geodesic_ha, pixel_areas, pixel_box, write_aoi, write_raster

QUARTER_PIXELS = Affine(1 / 4500, 0, 10, 0, -1 / 4500, 52)


def stripes(forest, other, dtype="uint8"):
    """Over 20 × 20 pixels: the first 10 columns are forest, and a quarter of the next."""
    values = np.full((80, 80), other, dtype)
    values[:, :41] = forest
    return values


@pytest.mark.parametrize(
    ("values", "tiff", "options"),
    [
        (stripes(1, 0), {}, {}),
        (stripes(1, 0), {"nodata": 0}, {}),
        (stripes(1, 255), {"nodata": 255}, {}),
        (stripes(1, np.nan, "float32"), {}, {}),
        (stripes(10, 40), {}, {"forest_class": [10, 95]}),
        (stripes(255, 0), {}, {"forest_class": 255}),
        (stripes(30, 29), {}, {"min_cover": 30}),
        (stripes(80, 200), {}, {"min_cover": 30}),
    ],
)
def test_only_forest_is_counted(product, maps, tmp_path, values, tiff, options):
    mask = write_raster(tmp_path / "mask.tif", values, QUARTER_PIXELS, **tiff)
    aoi = write_aoi(tmp_path, pixel_box(0, 0, 20, 20))
    (row,) = stacproc.stats(product, aoi=aoi, year=2019, forest_mask=mask, **options)

    weights = pixel_areas(range(20)) * np.array([1] * 10 + [0.25])
    assert row.forest_area_ha == pytest.approx(weights.sum(), rel=1e-5)
    assert row.total_agb_mg == pytest.approx((weights * maps[2019][0][:20, :11]).sum(), rel=1e-5)
    assert row.mean_agb == pytest.approx(row.total_agb_mg / weights.sum(), rel=1e-5)
    assert (row.mapped_share, row.notes) == (1, ())


@pytest.mark.parametrize(
    ("crs", "centre", "pixel_m"),
    [
        ("EPSG:32632", (11, 51.5), 20),
        ("EPSG:3035", (11, 51.5), 1000),
        ("EPSG:3857", (11, 51.5), 100),
        ("ESRI:54009", (11, 51.5), 250),
        ("EPSG:32760", (180, -16.5), 50),
    ],
)
def test_a_mask_in_any_crs_keeps_its_area_and_place(tmp_path, crs, centre, pixel_m):
    there = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    x, y = there.transform(*centre)
    transform = Affine(pixel_m, 0, x - 4000, 0, -pixel_m, y + 4000)
    forest = np.ones((8000 // pixel_m,) * 2, "uint8")
    mask = ForestMask(str(write_raster(tmp_path / "mask.tif", forest, transform, crs)))
    grid = Grid.covering(shapely.Point(centre).buffer(0.12).bounds)

    share = mask.share(grid)

    outline = shapely.transform(
        shapely.box(x - 4000, y - 4000, x + 4000, y + 4000),
        lambda x, y: there.transform(x, y, direction="INVERSE"),
        interleaved=False,
    )
    outline = shapely.transform(outline, lambda x, y: (x % 360, y), interleaved=False)
    assert share.sum(axis=1) @ grid.row_areas_ha == pytest.approx(geodesic_ha(outline), rel=2e-3)
    found = [np.average(grid.longitudes, weights=share.sum(0))]
    found += [np.average(grid.latitudes, weights=share.sum(1))]
    assert found == pytest.approx(centre, abs=1e-4)


@pytest.mark.parametrize(
    "transform",
    [Affine(1, 0, 0, 0, -1, 90), Affine(1, 0, -180, 0, -1, 90), Affine(1, 0, -180, 0, 1, -90)],
    ids=["0 to 360", "plain", "south up"],
)
def test_a_global_mask_is_read_on_both_sides_of_180_degrees(tmp_path, transform):
    values = np.zeros((180, 360), "uint8")
    column, row = ~transform @ (-179.5, -16.5)
    values[int(row), int(column % 360)] = 1
    mask = ForestMask(str(write_raster(tmp_path / "mask.tif", values, transform)))
    for west in (179.96, -180.04):
        share = mask.share(Grid.covering((west, -16.6, west + 0.08, -16.56)))
        np.testing.assert_allclose(share, np.tile(np.repeat([0, 1], 45), (45, 1)), atol=1e-5)


def test_a_world_map_whose_corners_lie_off_the_globe_reaches_180_degrees(tmp_path):
    transform = Affine(18041, 0, -18041000, 0, -18000, 9000000)
    path = write_raster(tmp_path / "m.tif", np.ones((1000, 2000), "uint8"), transform, "ESRI:54009")
    share = ForestMask(str(path)).share(Grid.covering((179.8, -16.1, 179.9, -16)))
    assert share.min() == pytest.approx(1)


def test_an_area_beyond_the_mask_is_said_to_be(product, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", stripes(1, 0), QUARTER_PIXELS)
    aoi = write_aoi(tmp_path, pixel_box(100, 100, 120, 120))
    (row,) = stacproc.stats(product, aoi=aoi, year=2019, forest_mask=mask)
    assert (row.forest_area_ha, row.mean_agb) == (0, None)
    assert "outside the forest mask" in row.notes[0]


@pytest.mark.parametrize(
    ("values", "crs", "message"),
    [(stripes(10, 40), "EPSG:4326", "value 40.*--forest-class"), (stripes(1, 0), None, "no CRS")],
)
def test_an_ambiguous_mask_is_refused(product, tmp_path, values, crs, message):
    mask = write_raster(tmp_path / "mask.tif", values, QUARTER_PIXELS, crs)
    aoi = write_aoi(tmp_path, pixel_box(0, 0, 20, 20))
    with pytest.raises(stacproc.InputError, match=message):
        stacproc.stats(product, aoi=aoi, year=2019, forest_mask=mask)


@pytest.mark.parametrize(
    ("values", "scale", "options"),
    [
        (stripes(3000, 50, "uint16"), 0.01, {"min_cover": 30}),
        (stripes(100, 0), 0.01, {}),
        (stripes(10, 40), 0.5, {"forest_class": 10}),
    ],
)
def test_a_scale_applies_to_cover_and_shares_but_not_to_classes(
    product, tmp_path, values, scale, options
):
    mask = write_raster(tmp_path / "mask.tif", values, QUARTER_PIXELS)
    with rasterio.open(mask, "r+") as raster:
        raster.scales = (float(np.float32(scale)),)
    aoi = write_aoi(tmp_path, pixel_box(0, 0, 20, 20))
    (row,) = stacproc.stats(product, aoi=aoi, year=2019, forest_mask=mask, **options)
    assert row.forest_area_ha == pytest.approx(row.area_ha * 41 / 80, rel=1e-4)
