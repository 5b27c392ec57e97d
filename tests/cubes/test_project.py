"""`load` and `map`, and the cubes of odc-stac and stackstac, against the tile job."""

import json
import pickle

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.warp import Resampling, reproject
from rio_cogeo.cogeo import cog_validate
from typer.testing import CliRunner

import stacproc
from benchmarks.accuracy_checks import cubes
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.cli import app
from stacproc.grid import Grid
from stacproc.products.product import Product
from tests.retrieval.scene import FOREST, Scene, density, opacity, patches

PROJECT = shapely.box(10.48, 51.485, 10.52, 51.515)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """Two years, between which the project's north-west corner is felled."""
    scene = Scene(tmp_path_factory.mktemp("scene"))
    agb = patches(scene.grid, size=6)
    agb[99:111, 93:105] = 200
    scene.cover(100 * density(agb))
    scene.land(np.where(agb > 0, 10, 30))
    for year in (2020, 2021):
        scene.radar("c", f"{year}0601", opacity(agb, 2))
        scene.radar("l", f"{year}0701", opacity(agb, 0.5))
        scene.truth = agb.copy()
        agb[99:111, 93:105] = 0
    scene.aoi = scene.folder / "project.geojson"
    scene.aoi.write_text(shapely.to_geojson(PROJECT))
    return scene


@pytest.mark.parametrize("method", ["cci", "joint", "globbiomass"])
def test_a_project_has_the_tiles_mean_and_lies_where_it_should(scene, method, tmp_path):
    made = stacproc.map(
        scene.profile(),
        aoi=PROJECT,
        year=2021,
        method=method,
        resolution=50,
        out=tmp_path / "p.tif",
    )
    inside = scene.grid.slices(Grid.covering(PROJECT.bounds))
    settings = stacproc.run(
        scene.profile(FOREST + "[retrieval]\nblend_edges = false"),
        year=2021,
        tile="N52E010",
        method=method,
        out=tmp_path / "tile",
        workers=1,
    )
    (tile,), (project,) = (
        stacproc.stats(one, aoi=PROJECT, year=2021) for one in (settings.out, made.files[0])
    )
    assert (project.mapped_share, made.crs) == (pytest.approx(1, abs=1e-3), "EPSG:32632")
    assert project.mean_agb == pytest.approx(tile.mean_agb, rel=0.05)
    back = np.full(scene.grid.shape, np.nan, np.float32)
    with rasterio.open(made.files[0]) as file:
        onto = {"dst_transform": scene.grid.transform, "dst_crs": "EPSG:4326", "dst_nodata": np.nan}
        reproject(rasterio.band(file, 1), back, resampling=Resampling.average, **onto)
    assert np.corrcoef(back[inside].ravel(), scene.truth[inside].ravel())[0, 1] > 0.93


def test_the_command_writes_one_styled_cog_and_keeps_what_exists(scene, tmp_path):
    out = tmp_path / "project.tif"
    options = [
        "--year",
        "2020-2021",
        "--resolution",
        "100",
        "--crs",
        "EPSG:3035",
        "--method",
        "joint",
        "--harmonize",
    ]
    line = [
        "map",
        "--profile",
        str(scene.profile()),
        "--aoi",
        str(scene.aoi),
        "--out",
        str(out),
        *options,
    ]
    assert "2021  mean AGB" in CliRunner().invoke(app, line).stdout
    assert cog_validate(out, quiet=True)[0] and out.with_suffix(".qml").exists()
    with rasterio.open(out) as file:
        assert (file.crs.to_epsg(), file.res, file.bounds.left % 100) == (3035, (100, 100), 0)
        assert file.descriptions[:4] == ("agb_2020", "agb_2021", "agb_sd_2020", "agb_sd_2021")
        felled_ha = np.count_nonzero(file.read(file.count) == 2021)
        assert json.loads(file.tags()["stacproc"])["harmonize"] is True
    assert felled_ha == pytest.approx(144 * scene.grid.row_areas_ha.mean(), rel=0.1)
    assert "--overwrite" in str(CliRunner().invoke(app, line).exception)


def test_a_tile_publishes_the_clearing_however_unsure_its_level_is(scene, tmp_path):
    options = {"tile": "N52E010", "method": "joint", "harmonize": True, "workers": 1}
    stacproc.run(scene.profile(""), year="2020-2021", out=tmp_path, **options)
    product, felled = Product.open(tmp_path), np.zeros(scene.grid.shape, bool)
    felled[99:111, 93:105] = True
    assert product.entries(years=2021)[0].facts["systematic_error"] == pytest.approx(0.68)
    years, flags = (product.read(n, (2020, 2021), scene.grid) for n in ("loss_year", "change_qf"))
    assert (years[felled] == 2021).all() and (years[~felled] > 0).mean() < 0.002
    assert (flags[felled] == 1).all() and (flags[~felled] == 1).mean() < 0.002


def test_load_reads_no_radar_until_it_is_used_and_can_be_sent_to_a_worker(scene):
    inputs = stacproc.load(scene.profile(), aoi=PROJECT, year=2020, resolution=100)
    cube = pickle.loads(pickle.dumps(inputs["l_band"]))
    assert cube.hv.chunks[0] == (1,) and 120 <= cube.sizes["x"] <= 122
    with rasterio.open(scene.folder / "l_20200701_hv.tif") as file:
        twin, grid = np.zeros(cube.hv.shape[1:], np.float32), cube.hv.odc.geobox
        onto = {"dst_transform": grid.transform, "dst_crs": str(grid.crs)}
        reproject(rasterio.band(file, 1), twin, resampling=Resampling.average, **onto)
    assert float(cube.hv.mean()) == pytest.approx(twin.mean(), rel=0.002)
    assert np.corrcoef(cube.hv.values.ravel(), twin.ravel())[0, 1] > 0.99


def test_closed_forest_is_loaded_with_wider_surroundings(tmp_path):
    scene = Scene(tmp_path, (10.25, 51.35, 10.75, 51.65))
    agb = np.where(np.abs(scene.grid.longitudes - 10.5) < 0.15, 200, patches(scene.grid))
    scene.cover(100 * density(agb))
    scene.radar("l", "20200701", opacity(agb, 0.5))
    inputs = stacproc.load(scene.profile(), aoi=PROJECT, year=2020, resolution=200)
    assert 150 <= inputs["tree_cover"].sizes["x"] <= 152


def test_the_sd_allows_for_the_fewer_looks_of_a_fine_pixel(tmp_path):
    scene = Scene(tmp_path, (10.47, 51.48, 10.53, 51.52))
    agb = patches(scene.grid, size=9, high=120)
    scene.cover(100 * density(agb))
    fine = Grid.covering(scene.grid.bounds, 4500)
    scene.radar("l", "20200701", np.kron(opacity(agb, 0.5), np.ones((4, 4))), looks=5, grid=fine)
    sds = []
    for resolution in (25, 100):
        inputs = stacproc.load(
            scene.profile(FOREST + "q_sd = 0\np1_sd = 0\np2_sd = 0"),
            aoi=PROJECT,
            year=2020,
            resolution=resolution,
        )
        sds.append(float(stacproc.retrieve(**inputs).agb_sd.mean()))
    assert sds[0] > 1.6 * sds[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": 10}, "from 20 to 1000"),
        ({"crs": "EPSG:4326"}, "must be projected"),
        ({"crs": "Gauss"}, "not a CRS"),
        ({"year": 2015}, "no radar over this area in 2015"),
        ({"aoi": shapely.box(5, 47, 15, 55)}, "the limit is 16,000,000"),
        ({"method": "casino"}, "tiles only"),
    ],
)
def test_what_cannot_be_mapped_is_refused_and_nothing_is_written(scene, tmp_path, options, words):
    with pytest.raises(stacproc.InputError, match=words):
        stacproc.map(
            scene.profile(), **{"aoi": PROJECT, "year": 2020, "out": tmp_path / "p.tif", **options}
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["cci", "joint"])
def test_odc_stac_and_stackstac_cubes_score_as_the_tile_job_does(tmp_path_factory, method):
    folder = tmp_path_factory.getbasetemp()
    scores = cubes.against_the_tile(Workshop(folder, folder, size=0.25), method)
    for loader in ("odc-stac", "stackstac"):
        assert scores[loader].rel_bias == pytest.approx(scores["tile job"].rel_bias, abs=3)
        assert scores[loader].rel_rmsd == pytest.approx(scores["tile job"].rel_rmsd, rel=0.05)
