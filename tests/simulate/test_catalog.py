from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pystac
import pytest
import rasterio
import shapely
from rasterio.warp import Resampling, reproject, transform

from stacproc.grid import Grid, Tile
from tests.support.inputs import small_catalog


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    return small_catalog(tmp_path_factory.mktemp("inputs"), years=(2020, 2021), dates=3, seed=2)


def items(simulation, collection):
    catalog = pystac.Catalog.from_file(simulation.folder / "catalog.json")
    return list(catalog.get_child(collection).get_items())


def opened(item, asset):
    return rasterio.open(item.assets[asset].get_absolute_href())


def on_grid(item, asset, grid):
    pixels = np.full(grid.shape, np.nan, np.float32)
    with opened(item, asset) as file:
        onto = {"dst_transform": grid.transform, "dst_crs": "EPSG:4326", "dst_nodata": np.nan}
        reproject(rasterio.band(file, 1), pixels, resampling=Resampling.average, **onto)
    return pixels


def best_shift(image, truth):
    """The rows and columns by which `image` lies south and east of `truth`."""

    def match(shift):
        moved = np.roll(truth, shift, (0, 1))[4:-4, 4:-4].ravel()
        return np.corrcoef(np.sqrt(moved), image[4:-4, 4:-4].ravel())[0, 1]

    return max(((row, column) for row in range(-3, 4) for column in range(-3, 4)), key=match)


def test_scenes_are_utm_with_orbits_and_swath_edges(simulation):
    scenes = items(simulation, "sentinel-1-rtc")[:3]
    states = [scene.properties["sat:orbit_state"] for scene in scenes]
    assert states == ["ascending", "descending", "descending"]
    assert all(set(scene.assets) == {"vv", "vh"} for scene in scenes)
    assert {scene.properties["proj:code"] for scene in scenes} == {"EPSG:32632"}
    grid = simulation.scenario.grid
    covered = [np.isfinite(on_grid(scene, "vh", grid)).mean() for scene in scenes]
    np.testing.assert_allclose(covered, [1, 0.78, 0.36], atol=0.05)


def test_a_footprint_holds_its_scene_and_little_else(simulation):
    for scene in items(simulation, "sentinel-1-rtc")[:3]:
        with opened(scene, "vv") as file:
            valid = file.read_masks(1).ravel() > 0
            x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
            points = transform(file.crs, "EPSG:4326", x, y)
        inside = shapely.contains_xy(shapely.geometry.shape(scene.geometry), *points)
        assert inside[valid].all()
        assert inside.sum() < 1.12 * valid.sum()


@pytest.mark.parametrize(
    ("collection", "asset"),
    [("sentinel-1-rtc", "vh"), ("alos-palsar-mosaic", "HV"), ("tree-cover", "cover")],
)
def test_images_lie_on_the_truth(simulation, collection, asset):
    grid = simulation.scenario.grid
    image = on_grid(items(simulation, collection)[0], asset, grid)
    assert best_shift(image, simulation.truth(2020, grid)) == (0, 0)


def test_a_misplaced_mosaic_lies_where_it_was_asked_to(tmp_path):
    misplaced = small_catalog(tmp_path, bands="l", l_shift_m=(123, -99))  # pixels: 62 m by 99 m
    grid = misplaced.scenario.grid
    image = on_grid(items(misplaced, "alos-palsar-mosaic")[0], "HV", grid)
    assert best_shift(image, misplaced.truth(2020, grid)) == (1, 2)


def test_the_mosaic_is_coded_as_jaxa_codes_it(simulation):
    mosaic, layers = items(simulation, "alos-palsar-mosaic")[0], {}
    for name in ("HV", "date", "linci", "mask"):
        with opened(mosaic, name) as file:
            layers[name] = file.read(1)
    days = [date(2014, 5, 24) + timedelta(int(day)) for day in np.unique(layers["date"])]
    assert [day.year for day in days] == [2020, 2020]
    assert set(np.unique(layers["mask"])) <= {50, 100, 150, 255}
    assert 30 < np.median(layers["linci"]) < 42
    assert -16 < 20 * np.log10(np.quantile(layers["HV"], 0.9)) - 83 < -10  # dense forest


def test_clear_cuts_lose_everything_and_stable_forest_nothing(simulation):
    grid = simulation.scenario.grid
    before, after = simulation.truth(2020, grid), simulation.truth(2021, grid)
    cut, stable = simulation.clear_cut(2020, 2021, grid), simulation.stable_forest(2020, 2021, grid)
    assert cut.sum() > 20
    assert before[cut].min() >= 50
    assert not after[cut].any()
    assert stable.sum() > 0.95 * simulation.forest(grid).sum()
    assert (after > before)[stable].all()


def test_there_is_no_truth_outside_the_box(simulation):
    known = np.isfinite(simulation.truth(2020, Tile.parse("N52E010").grid()))
    assert known.sum() == simulation.scenario.grid.width * simulation.scenario.grid.height


def test_a_box_across_180_degrees_is_filed_on_both_sides(tmp_path):
    across = small_catalog(tmp_path, bounds=(179.96, -17.04, 180.04, -16.96), dates=1)
    mosaics = {item.id: item.bbox[0] for item in items(across, "alos-palsar-mosaic")}
    assert mosaics["S17W180_2020"] == -180
    assert mosaics["S16E179_2020"] == pytest.approx(179.96)
    beyond = Grid.covering((180, -17.04, 180.04, -17))
    truth = across.truth(2020, replace(beyond, column=0))
    assert np.isfinite(truth).all()
    np.testing.assert_array_equal(truth, across.truth(2020, beyond))


def test_the_same_recipe_gives_the_same_files(simulation, tmp_path):
    again = small_catalog(tmp_path, years=(2020, 2021), dates=3, seed=2)
    files = [path for path in again.folder.rglob("*") if path.is_file()]
    assert len(files) > 40
    for path in files:
        assert (
            path.read_bytes() == (simulation.folder / path.relative_to(again.folder)).read_bytes()
        )
