"""`stats` and `validate` on anyone's raster, and on a Dataset."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine

import stacproc
from tests.support.areas import geodesic_ha, pixel_box, write_esa, write_raster
from tests.support.file_server import FileServer, Reply
from tests.support.products import make_product

UTM, X, Y = "EPSG:32632", 600_000, 5_700_000
MADE = {
    "method": "joint",
    "retrieval_version": 3,
    "years": {
        year: {
            "systematic_error": 0.45,
            "level": {"shares": {"tree_cover": 1}},
            "warnings": ["Wet."],
        }
        for year in ("2020", "2024")
    },
}


def utm(pixel):
    return Affine(pixel, 0, X, 0, -pixel, Y)


def in_degrees(polygon, crs=UTM):
    back = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return shapely.transform(shapely.segmentize(polygon, 100), back.transform, interleaved=False)


def metres(left, top, right, bottom):
    return in_degrees(shapely.box(X + left, Y - bottom, X + right, Y - top))


def raster(path, bands, transform=None, crs=UTM, tags=None, **options):
    """`bands` is an array, or several by their descriptions."""
    values = np.array(list(bands.values())) if isinstance(bands, dict) else bands
    write_raster(path, values, transform or utm(30), crs, **options)
    with rasterio.open(path, "r+") as file:
        file.descriptions = list(bands) if isinstance(bands, dict) else file.descriptions
        file.update_tags(**tags or {})
    return path


def flat(value, side=100, dtype="float32"):
    return np.full((side, side), value, dtype)


@pytest.mark.parametrize("pixel", [2, 30, 100, 150])
def test_errors_correlate_by_distance_whatever_the_pixel(tmp_path, pixel):
    side = 4200 // pixel
    bands = {"agb": flat(100, side), "agb_sd": flat(40, side)}
    path = raster(tmp_path / "map.tif", bands, utm(pixel))
    (row,) = stacproc.stats(path, aoi=(area := metres(0, 0, 4200, 3000)), year=2020)
    ends = np.random.default_rng(0).uniform(0, (4200, 3000), (2, 200_000, 2))
    correlation = np.exp(-0.0445 * np.linalg.norm(ends[0] - ends[1], axis=1) / 98.84).mean()
    assert row.mean_agb_se == pytest.approx(40 * correlation**0.5, rel=0.005)
    assert (row.total_agb_mg, row.mapped_share) == pytest.approx((100 * geodesic_ha(area), 1), 1e-4)
    assert row.total_agb_systematic_mg is None


@pytest.mark.parametrize(
    ("crs", "centre", "pixel"),
    [
        ("EPSG:3857", (25, 65), 100),
        ("EPSG:3035", (-8, 40), 1000),
        ("EPSG:2263", (-74, 40.7), 300),  # in feet
        ("EPSG:3413", (100, 68), 250),  # turned by 145°
        ("EPSG:32760", (180, -16.5), 90),
        ("EPSG:4326", (180, -16.5), 0.0007),
    ],
)
def test_areas_are_true_in_any_crs(tmp_path, crs, centre, pixel):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*centre)
    values = flat(0, 60)
    values[:, :30] = 200
    transform = Affine(pixel, 0, x - 30 * pixel, 0, -pixel, y + 30 * pixel)
    path = raster(tmp_path / "map.tif", values, transform, crs)
    lon, lat = centre
    (row,) = stacproc.stats(path, aoi=shapely.box(lon - 1, lat - 1, lon + 1, lat + 1), year=2020)
    half = shapely.box(x - 30 * pixel, y - 30 * pixel, x, y + 30 * pixel)
    half = shapely.transform(in_degrees(half, crs), lambda xy: np.c_[xy[:, 0] % 360, xy[:, 1]])
    assert row.total_agb_mg == pytest.approx(200 * geodesic_ha(half), rel=1e-4)
    assert (row.mean_agb, row.mean_agb_low) == (pytest.approx(100, rel=1e-3), None)
    assert any("give it as --sd" in note for note in row.notes)


def project():
    """At 30 m, with 9 ha cleared by 2024."""
    random = np.random.default_rng(0)
    agb = (200 + random.normal(0, 4, (2, 100, 100))).astype("float32")
    agb[1, 10:20, 10:20], agb[:, 90:] = 0, np.nan
    return agb, np.hypot(20, 0.45 * agb)


def as_file(tmp_path, made=MADE):
    agb, sd = project()
    layers = {"agb": agb, "agb_sd": sd, "retrieval_flags": 0 * agb + 1}
    bands = {f"{n}_{y}": v[k] for k, y in enumerate((2020, 2024)) for n, v in layers.items()}
    bands["loss_year"] = np.where(agb[1] == 0, 2024, 0 * agb[1])
    tags = {"stacproc": json.dumps(made)}
    return raster(tmp_path / "project.tif", bands, tags=tags, nodata=np.nan)


def as_dataset(_):
    centres = 15 + 30 * np.arange(100)
    coords = {"year": [2020, 2024], "y": Y - centres, "x": X + centres}
    coords["spatial_ref"] = xr.DataArray(0, attrs={"crs_wkt": pyproj.CRS(UTM).to_wkt()})
    layers = zip(("agb", "agb_sd"), project(), strict=True)
    variables = {name: (("year", "y", "x"), values) for name, values in layers}
    return xr.Dataset(variables, coords, {"stacproc": json.dumps(MADE)})


def turned(_):
    return as_dataset(_).isel(y=slice(None, None, -1)).transpose("x", "year", "y").chunk(40)


@pytest.mark.parametrize("make", [as_file, as_dataset, turned])
def test_our_own_maps_bring_their_years_level_and_warnings(tmp_path, make):
    (row,) = stacproc.stats(make(tmp_path), aoi=metres(0, 0, 1500, 3000), year=[2020, 2024])
    assert (row.mapped_share, row.earlier_mean_agb) == pytest.approx((0.9, 200), rel=1e-3)
    assert (row.gross_loss_mg, row.loss_area_ha) == pytest.approx((1800, 9), rel=0.06)
    assert row.total_agb_systematic_mg == pytest.approx(0.45 * row.total_agb_mg, rel=1e-5)
    assert row.mean_agb_high / row.mean_agb == pytest.approx(np.exp(1.645 * 0.46), rel=0.02)
    assert (row.method, row.retrieval_version, "Wet." in row.notes) == ("joint", "3", True)


def test_the_levels_error_scales_a_change_and_leaves_its_verdict(tmp_path):
    rows = []
    for level in (0.05, 0.7):
        maps = as_dataset(None)
        maps["agb_sd"] = np.hypot(50, level * maps.agb)
        maps.attrs["stacproc"] = json.dumps(MADE).replace("0.45", str(level))
        rows += stacproc.stats(maps, aoi=metres(200, 200, 700, 700), year=[2020, 2024])
    sure, unsure = rows
    assert (sure.change_class, unsure.change_class) == ("loss", "loss")
    assert unsure.total_change_se_mg == pytest.approx(sure.total_change_se_mg, rel=0.01)
    assert unsure.loss_area_ha == pytest.approx(sure.loss_area_ha, rel=0.02)
    assert unsure.total_change_low_mg < 3 * unsure.total_change_mg < unsure.total_change_high_mg < 0


def test_no_verdict_is_given_on_a_map_whose_inputs_contradict_each_other(tmp_path):
    for tile, level in (("N52E010", {}), ("N52E011", {"contradicted": True})):
        maps = {(tile, 2020): (200, 20), (tile, 2021): (20, 20)}
        made = {"stacproc:level": {"shares": {"tree_cover": 1}, **level}}
        make_product(tmp_path, maps, properties=made)
    aoi = [pixel_box(1025, 0, 1126, 20), pixel_box(1025, 0, 1150, 20)]
    touching, resting = stacproc.stats(tmp_path, aoi=aoi, year=[2020, 2021])
    assert (touching.change_class, resting.change_class) == ("loss", None)
    assert resting.mean_change == pytest.approx(-180)
    assert resting.notes[0].startswith("No verdict is given on its change.")


def test_esas_tiles_by_url_give_what_their_folder_does_from_a_few_blocks(tmp_path):
    agb = np.random.default_rng(0).integers(400, size=(2250, 1125))
    write_esa(tmp_path, 2020, agb, 30, tiled=True)
    write_esa(tmp_path, 2020, agb[:100], 50, tile="N60E000", corner=(9, 52), tiled=True)
    options = {"aoi": pixel_box(-20, 10, 30, 40), "year": 2020}
    (expected,) = stacproc.stats(tmp_path, **options)
    with FileServer(tmp_path) as server:
        urls = [f"{server.url}/{path.name}?key=secret" for path in tmp_path.glob("*.tif")]
        (row,) = stacproc.stats(urls, **options)
    assert (row.total_agb_mg, row.total_agb_se_mg) == (
        expected.total_agb_mg,
        expected.total_agb_se_mg,
    )
    assert server.bytes_sent < 0.2 * sum(path.stat().st_size for path in tmp_path.glob("*.tif"))
    assert "secret" not in str(row)


def test_a_product_on_a_server_without_ranges_is_read_whole(fiji, capfd):
    def whole(request):
        path = fiji / request.path.lstrip("/")
        return Reply(200, path.read_bytes()) if path.is_file() else Reply(404)

    with FileServer(fiji, guard=whole) as server:
        (row,) = stacproc.stats(server.url, aoi=shapely.box(179.8, -17, 179.9, -16.9), year=2020)
    assert (row.mean_agb, capfd.readouterr().err) == (pytest.approx(100), "")


def test_years_come_from_names_and_an_undated_map_is_of_the_year_asked_for(tmp_path):
    for name, value in {"agb_2018": 100, "agb_2022": 80, "sd_2018": 10, "sd_2022": 8}.items():
        raster(tmp_path / f"national_v2_{name}.tif", flat(value))
    aoi, years = metres(0, 0, 30, 30), [2018, 2022]
    apart = {"product": tmp_path / "national_v2_agb_{year}.tif", "sd": tmp_path / "*_sd_*.tif"}
    for files in (apart, {"product": tmp_path / "*.tif"}):
        (row,) = stacproc.stats(**files, aoi=aoi, year=years)
        assert (row.mean_change, row.mean_agb_se) == pytest.approx((-20, 8), rel=1e-3)
    undated = raster(tmp_path / "lidar_SE.tif", flat(70))
    assert stacproc.stats(undated, aoi=aoi, year=1999)[0].mean_agb == pytest.approx(70)
    with pytest.raises(stacproc.InputError, match="does not say which year"):
        stacproc.stats(undated, aoi=aoi, year=years)
    with pytest.raises(stacproc.InputError, match=r"no map of 2020\. It has 2018"):
        stacproc.stats(tmp_path / "national_v2_agb_2018.tif", aoi=aoi, year=2020)


CTREES = "global_agb_100m_landsat0024_all_2020_densenet_l1_agb_mosaic_100m_base_cd_ts"
TENTHS = (np.arange(10_000).reshape(100, 100) % 50 * 40 + 520).astype("int16")  # 1500 on average


@pytest.mark.parametrize(
    ("name", "tags", "options"),
    [(CTREES, {}, {}), ("map", {}, {"scale": 0.1}), ("map", {"scale_factor": 0.1}, {})],
)
def test_a_scale_applies_to_the_map_and_its_sd(tmp_path, name, tags, options):
    values = TENTHS.copy()
    values[:10], values[10:20] = -9999, 32767
    path = raster(tmp_path / f"{name}.tif", values, tags=tags)
    sd = raster(tmp_path / f"{name}_uncertainty_sem.tif", flat(300, dtype="int16"))
    aoi = [metres(0, 0, 3000, 3000), metres(0, 900, 30, 930)]
    whole, pixel = stacproc.stats(path, sd=sd, aoi=aoi, year=2020, **options)
    assert (whole.mean_agb, whole.mapped_share, pixel.mean_agb_se) == pytest.approx(
        (150, 0.8, 30), 1e-3
    )


@pytest.mark.parametrize(
    ("name", "bands", "options", "message"),
    [
        ("map", TENTHS, {}, "another unit. Give --scale"),
        ("carbon_2020", flat(50), {}, r"carbon.*--scale of 2\.128"),
        ("map", np.array([flat(50), flat(5)]), {}, "no band that is clearly its AGB.*--band"),
        ("map", {"agb_sd_2020": flat(5)}, {}, "no band that is clearly its AGB"),
        ("map", flat(50), {"band": 2}, "no band that is clearly its AGB"),
        ("map", flat(50), {"scale": 0}, "--scale is above 0"),
    ],
)
def test_a_raster_that_is_in_doubt_is_refused(tmp_path, name, bands, options, message):
    path = raster(tmp_path / f"{name}.tif", bands)
    with pytest.raises(stacproc.InputError, match=message):
        stacproc.stats(path, aoi=metres(0, 0, 3000, 3000), year=2020, **options)


def test_rasters_that_do_not_fit_together_are_refused(tmp_path):
    one, twin = (raster(tmp_path / name, flat(50)) for name in ("a.tif", "b.tif"))
    coarser = raster(tmp_path / "c.tif", flat(5), utm(60))
    for files, message in (
        ({"product": [one, twin]}, "both maps of this place"),
        ({"product": one, "sd": coarser}, "on one grid"),
    ):
        with pytest.raises(stacproc.InputError, match=message):
            stacproc.stats(**files, aoi=metres(0, 0, 90, 90), year=2020)


@pytest.mark.parametrize(
    ("clipped", "mean", "said"), [(True, 100, "not mapped"), (False, 50, "no biomass")]
)
def test_esas_zeros_are_gaps_only_in_a_file_that_was_clipped_with_them(
    tmp_path, clipped, mean, said
):
    values = flat(100, 20, "uint16")
    values[:, :10] = 0
    values[[0, -1]] = 0 if clipped else 100
    (path,) = write_esa(tmp_path, 2020, values, nodata=0).glob("*.tif")
    for product in (tmp_path, path):
        (row,) = stacproc.stats(product, aoi=pixel_box(5, 5, 15, 15), year=2020)
        assert row.mean_agb == pytest.approx(mean)
        assert any("tags 0 as nodata" in note and said in note for note in row.notes)


def test_forest_beyond_the_raster_counts_as_not_mapped(tmp_path):
    path, area = raster(tmp_path / "map.tif", flat(100)), metres(0, 0, 12_000, 3000)
    mask = write_raster(
        tmp_path / "mask.tif", flat(1, 200, "uint8"), Affine(0.005, 0, 10, 0, -0.005, 52)
    )
    (row,) = stacproc.stats(path, aoi=area, year=2020, forest_mask=mask)
    assert (row.forest_area_ha, row.mapped_share) == pytest.approx((geodesic_ha(area), 0.25), 1e-3)


def test_a_raster_is_validated_on_its_own_grid(tmp_path):
    values = np.add.outer(np.arange(100), np.arange(100) % 7 * 10).astype("float32") + 50
    path = raster(tmp_path / "map.tif", values)
    rows, columns = np.random.default_rng(0).integers(100, size=(2, 80))
    back = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
    lon, lat = back.transform(*(utm(30) @ (columns + 0.5, rows + 0.5)))
    plots = pd.DataFrame({"lon": lon, "lat": lat, "agb": values[rows, columns] + 5})
    result = stacproc.validate(path, year=2020, plots=plots)
    assert (result.n, result.bias, result.rmsd) == pytest.approx((80, -5, 5))
    cells = stacproc.validate(path, year=2020, plots=plots, cell=0.02)
    assert cells.bias == pytest.approx(-5, abs=5)

    finer = np.kron(values, np.ones((3, 3), "float32")) + np.tile([0, 3, 6], 100).astype("float32")
    lidar = raster(tmp_path / "lidar.tif", finer, utm(10))
    for cell, least in ((None, 10_000), (0.01, 12)):
        result = stacproc.validate(path, year=2020, reference=lidar, cell=cell)
        assert (result.bias, result.rmsd) == pytest.approx((-3, 3), rel=1e-4)
        assert result.n >= least and np.ptp(result.pairs.latitude) < 0.04 > abs(
            result.pairs.latitude[0] - lat[0]
        )


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")  # of the container
def test_a_products_cube_and_netcdf_give_its_own_figures(product, tmp_path):
    options = {"aoi": pixel_box(10, 10, 40, 30), "year": 2019}
    stacproc.export(product, format="netcdf", out=tmp_path / "maps.nc", **options)
    own, cube, file = (
        stacproc.stats(maps, **options)[0]
        for maps in (
            product,
            stacproc.open(product, bbox=(10, 51.9, 10.1, 52)),
            tmp_path / "maps.nc",
        )
    )
    assert (cube.mean_agb_low, cube.mean_agb_high) == pytest.approx(
        (own.mean_agb_low, own.mean_agb_high)
    )
    assert (file.mean_agb, file.mean_agb_se) == pytest.approx((own.mean_agb, own.mean_agb_se))
