"""GDAL's warper and rasteriser for arrays, in a form that is safe in threads.

Given an array, rasterio opens it with no georeference and hides the NotGeoreferencedWarning with
`warnings.catch_warnings`. That swaps the filters of the whole process, so threads undo each other's
changes: the warning gets out, or all warnings stay off. A dataset that is georeferenced from the
start needs no such hiding.
"""

from typing import Any

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from rasterio import features, warp
from rasterio.enums import Resampling
from rasterio.io import DatasetWriter
from shapely import Geometry

from stacproc.grid import Grid
from stacproc.science.arrays import Floats, Mask


def in_memory(values: NDArray[Any], transform: Affine, crs: Any) -> DatasetWriter:
    """An open dataset that holds a copy of a 2-D array."""
    height, width = values.shape
    dataset = rasterio.open("", "w+", "MEM", width, height, 1, crs, transform, values.dtype)
    dataset.write(values, 1)
    return dataset


def warped(
    source: rasterio.Band,
    shape: tuple[int, int],
    transform: Affine,
    crs: Any,
    resampling: Resampling,
    **options: Any,
) -> Floats:
    """A band on another lattice, with NaN where it has no data. `options` go to `reproject`."""
    with in_memory(np.full(shape, np.nan, np.float32), transform, crs) as target:
        band = rasterio.band(target, 1)
        warp.reproject(source, band, dst_nodata=np.nan, resampling=resampling, **options)
        return target.read(1)


def touched_by(geometry: Geometry, shape: tuple[int, int], transform: Affine, crs: Any) -> Mask:
    """The pixels that a polygon in their CRS reaches into."""
    with in_memory(np.zeros(shape, np.uint8), transform, crs) as target:
        features.rasterize([geometry], dst_path=target, all_touched=True)
        return target.read(1) > 0


def centres_within(geometry: Geometry, grid: Grid) -> Mask:
    """The pixels whose centres lie in a polygon."""
    with in_memory(np.zeros(grid.shape, np.uint8), grid.transform, "EPSG:4326") as target:
        features.rasterize([geometry], dst_path=target)
        return target.read(1) > 0
