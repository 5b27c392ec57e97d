"""Where a file lies and what its bands are, from its header."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.warp import transform, transform_bounds

from stacproc.errors import InputError, StacprocError
from stacproc.grid import Bounds, eastward, wrapped
from stacproc.inputs import gcov
from stacproc.inputs.access import Access, with_retries
from stacproc.inputs.access.hrefs import shown, split_archive, version_of
from stacproc.inputs.discover.listing import File
from stacproc.inputs.metadata.bands import coding_of, crs_of, descriptions, open_asset
from stacproc.inputs.scenes import Asset, Scene
from stacproc.science.arrays import Floats, Mask
from stacproc.science.resample import dilated

_SKETCH_SIDE = 96


class Header(NamedTuple):
    """A raster's box in degrees, with east beyond 180° where it crosses there, and its bands."""

    bounds: Bounds
    bands: dict[int, str]

    @property
    def rounded_box(self) -> tuple[float, ...]:
        """To 100 m, and so the same for files of the same ground."""
        return tuple(round(edge, 3) for edge in self.bounds)


Headers = Callable[[File, str], Header | None]
"""Gives the header of a file that is named as some asset. None if it cannot be read."""


def read_header(asset: Asset, access: Access) -> Header:
    """A process's next tile job does not open a local file again, unless it has changed."""
    version = version_of((split_archive(asset.href) or (asset.href,))[0])
    return _remembered(asset, access, version) if version else _read(asset, access)


@lru_cache(maxsize=200_000)
def _remembered(asset: Asset, access: Access, version: object) -> Header:
    return _read(asset, access)


def _read(asset: Asset, access: Access) -> Header:
    def attempt() -> Header:
        if gcov.is_gcov(asset.href):
            with gcov.Granule(asset.href, access) as granule:
                return Header(granule.bounds(), {})
        with open_asset(asset, access) as dataset:
            return Header(box_of(dataset, shown(asset.href)), descriptions(dataset))

    (west, south, east, north), bands = with_retries(attempt, asset.href, access)
    if not (max(abs(west), abs(east)) <= 540 and max(abs(south), abs(north)) <= 91):
        raise InputError(
            f"{shown(asset.href)} does not lie on Earth. Check its CRS and pixel size."
        )
    return Header(eastward((west, south, east, north)), bands)


def has_values(scene: Scene, longitudes: Floats, latitudes: Floats) -> Mask:
    """Which points have data in a plain file, by a coarse look at a local one, or else its box."""
    west, south, east, north = scene.bounds
    inside = (longitudes > west) & (longitudes < east) & (latitudes > south) & (latitudes < north)
    asset = next(iter(scene.assets.values()))
    if asset.variable or not (version := version_of(asset.href)):
        return inside
    with suppress(RasterioError, StacprocError):  # which reading it will report
        valid, _, crs, to_pixel = _sketch(asset, version)
        x, y = longitudes[inside], latitudes[inside]
        if crs.is_geographic:
            x = wrapped(x, (~to_pixel @ (_SKETCH_SIDE / 2, _SKETCH_SIDE / 2))[0])
        else:
            x, y = np.array(transform("EPSG:4326", crs, x, y))
        a, b, c, d, e, f = to_pixel[:6]
        columns, rows = np.floor([a * x + b * y + c, d * x + e * y + f]).astype(int)
        on_it = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < _SKETCH_SIDE)
        inside[inside] = on_it & valid[rows % _SKETCH_SIDE, columns % _SKETCH_SIDE]
    return inside


def typical_value(asset: Asset) -> float:
    """The median of a coarse look at a local file. NaN for any other."""
    with suppress(RasterioError, StacprocError):
        if version := version_of(asset.href):
            return _sketch(asset, version)[1]
    return np.nan


@lru_cache(maxsize=4096)
def _sketch(asset: Asset, version: object) -> tuple[Mask, float, CRS, Affine]:
    """Where a file has data (layover filled in), its median, and the way there from its CRS."""
    with open_asset(asset, Access()) as dataset:
        coding = coding_of(dataset, asset, shown(asset.href))
        values = dataset.read(coding.band, out_shape=(_SKETCH_SIDE, _SKETCH_SIDE))
        scale = Affine.scale(dataset.width / _SKETCH_SIDE, dataset.height / _SKETCH_SIDE)
        valid = (values > -9000) & ~np.isin(values, [0, *coding.fills, *asset.nodata])
        median = float(np.median(values[valid])) * coding.scale if valid.any() else np.nan
        return ~dilated(~dilated(valid)), median, crs_of(dataset, ""), ~(dataset.transform @ scale)


def box_of(dataset: DatasetReader, label: str) -> Bounds:
    """The box around a raster, in degrees."""
    crs, (a, b, c, d, e, f) = crs_of(dataset, label), dataset.transform[:6]
    corners = [(x, y) for x in (0, dataset.width) for y in (0, dataset.height)]
    xs, ys = [a * x + b * y + c for x, y in corners], [d * x + e * y + f for x, y in corners]
    box = min(xs), min(ys), max(xs), max(ys)
    return box if crs.is_geographic else transform_bounds(crs, "EPSG:4326", *box)
