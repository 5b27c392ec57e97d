"""`catch_warnings` swaps the whole process's filters, so two threads must never be inside it."""

import warnings

import numpy as np
import pytest
import rasterio.shutil
import shapely
from affine import Affine

from stacproc.analysis.forest_mask import ForestMask
from stacproc.analysis.user_raster import UserRaster
from stacproc.grid import Grid
from stacproc.inputs import climate
from stacproc.inputs.access import Access
from stacproc.inputs.pband.window import SlcWindow
from stacproc.inputs.reading.raster import Lattice, Patch
from stacproc.inputs.reading.warp import resampled
from stacproc.inputs.reading.warp.gdal import centres_within, in_memory
from stacproc.inputs.scenes import Asset

GRID = Grid.covering((10, 50, 10.008, 50.008))
HALVES = np.tile(np.float32([0, 1]), (18, 9))  # in pixels of half the size


@pytest.fixture
def stripes(tmp_path):
    with in_memory(HALVES, GRID.transform @ Affine.scale(0.5), "EPSG:4326") as dataset:
        rasterio.shutil.copy(dataset, tmp_path / "stripes.tif", driver="GTiff")
    return str(tmp_path / "stripes.tif")


@pytest.fixture
def swaps(monkeypatch):
    entered, enter = [], warnings.catch_warnings.__enter__
    monkeypatch.setattr(
        warnings.catch_warnings, "__enter__", lambda self: entered.append(self) or enter(self)
    )
    return entered


def test_a_layer_is_warped_onto_an_slc_image(stripes, swaps):
    crs = rasterio.CRS.from_epsg(4326)
    lattice = Lattice(crs.to_wkt(), crs, GRID.transform, 9, 9)
    values = SlcWindow(lattice, Patch(slice(2, 7), slice(2, 7), 7)).warp(Asset(stripes), Access())
    assert not swaps
    assert values == pytest.approx(np.full((5, 5), 0.5))


def test_a_forest_mask_is_averaged(stripes, swaps):
    shares = ForestMask(stripes).share(GRID)
    assert not swaps
    assert shares == pytest.approx(np.full((9, 9), 0.5))


def test_a_polygon_is_rasterised(swaps):
    inside = centres_within(shapely.box(10, 50, 10.0036, 50.008), GRID)
    assert not swaps
    assert inside.sum(axis=0).tolist() == [9] * 4 + [0] * 5


def test_the_climate_map_is_read(swaps):
    climate._rows.cache_clear()
    shares = climate.zone_shares(Grid.covering((-68, -4, -67.99, -3.99)))
    assert not swaps
    assert shares[0] == pytest.approx(1)  # the Amazon is tropical wet


def test_rotated_rasters_are_loaded_one_at_a_time(tmp_path, monkeypatch):
    """odc-stac does enter it."""
    turned = Affine.translation(9.98, 50.004) @ Affine.rotation(45) @ Affine.scale(0.002, -0.002)
    with in_memory(np.full((20, 20), 7, np.float32), turned, "EPSG:4326") as dataset:
        rasterio.shutil.copy(dataset, tmp_path / "turned.tif", driver="GTiff")
    raster = UserRaster(tmp_path / "turned.tif", "--reference", "agb")
    assert raster.mean(GRID) == pytest.approx(np.full((9, 9), 7))
    guarded, enter = [], warnings.catch_warnings.__enter__
    monkeypatch.setattr(
        warnings.catch_warnings,
        "__enter__",
        lambda self: guarded.append(resampled._ONE_LOAD.locked()) or enter(self),
    )
    raster.mean(GRID)
    assert all(guarded)
