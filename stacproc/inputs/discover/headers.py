"""Where a file lies and what its bands are, from its header."""

from functools import lru_cache
from typing import NamedTuple

from rasterio.io import DatasetReader
from rasterio.warp import transform_bounds

from stacproc.errors import InputError
from stacproc.grid import Bounds
from stacproc.inputs import gcov
from stacproc.inputs.access import Access, with_retries
from stacproc.inputs.access.hrefs import shown, split_archive, version_of
from stacproc.inputs.metadata.bands import crs_of, descriptions, open_asset
from stacproc.inputs.scenes import Asset


class Header(NamedTuple):
    """A raster's box in degrees, with east beyond 180° where it crosses there, and its bands."""

    bounds: Bounds
    bands: dict[int, str]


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
    return Header((west, south, east + 360 * (west > east), north), bands)


def box_of(dataset: DatasetReader, label: str) -> Bounds:
    """The box around a raster, in degrees."""
    crs, (a, b, c, d, e, f) = crs_of(dataset, label), dataset.transform[:6]
    corners = [(x, y) for x in (0, dataset.width) for y in (0, dataset.height)]
    xs, ys = [a * x + b * y + c for x, y in corners], [d * x + e * y + f for x, y in corners]
    box = min(xs), min(ys), max(xs), max(ys)
    return box if crs.is_geographic else transform_bounds(crs, "EPSG:4326", *box)
