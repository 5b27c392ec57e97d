"""A part of an SLC image's own lattice, and other rasters brought onto it."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import rasterio
from affine import Affine
from rasterio.enums import Resampling
from rasterio.io import DatasetReader

from stacproc.errors import InputError
from stacproc.grid import METRES_PER_DEGREE
from stacproc.inputs.access import Access, open_raster, with_retries
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.reading.raster import Lattice, Patch, Raster
from stacproc.inputs.reading.warp.gdal import warped
from stacproc.inputs.scenes import Asset
from stacproc.science.arrays import Floats
from stacproc.science.casino.cancellation import Complexes


class Files(ExitStack):
    """Keeps images open from one window to the next, so that no block is decoded twice."""

    def __init__(self, access: Access) -> None:
        super().__init__()
        self.access = access
        self.latest: str | None = None  # the one to blame for a fault
        self._open: dict[str, DatasetReader] = {}

    def open(self, href: str) -> DatasetReader:
        """The file, which stays open until the `with` block ends."""
        self.latest = href
        if href not in self._open:
            self._open[href] = self.enter_context(open_raster(href, self.access))
            self.callback(self._open.pop, href)
        return self._open[href]


def lattice_of(dataset: DatasetReader, asset: Asset, item: str) -> Lattice:
    """Where a complex image's pixels lie."""
    if _band(asset) > dataset.count or not dataset.dtypes[_band(asset) - 1].startswith("complex"):
        raise InputError(
            f'Item {item} has no complex values in band {_band(asset)}, as units = "slc" needs. '
            'Check `bands`, or set units = "power" for ready canopy backscatter.'
        )
    if dataset.crs is None:
        raise InputError(f"Item {item} has no CRS. Geocode the stack, keeping its phase.")
    crs = dataset.crs
    return Lattice(crs.to_wkt(), crs, dataset.transform, dataset.width, dataset.height)


@dataclass(frozen=True)
class SlcWindow:
    """A patch of a north-up lattice."""

    lattice: Lattice
    patch: Patch

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.patch.rows, self.patch.columns
        return rows.stop - rows.start, columns.stop - columns.start

    @property
    def transform(self) -> Affine:
        a, b, _, d, e, _ = tuple(whole := self.lattice.transform)[:6]
        column, row = self.patch.columns.start, self.patch.rows.start
        return Affine(a, b, whole.c + a * column + b * row, d, e, whole.f + d * column + e * row)

    def read_complex(self, dataset: DatasetReader, asset: Asset) -> Complexes:
        """An image on this lattice, with NaN for its fill."""
        window = tuple((part.start, part.stop) for part in (self.patch.rows, self.patch.columns))
        values = dataset.read(_band(asset), window=window).astype(np.complex64, copy=False)
        for fill in {0, *asset.nodata, dataset.nodatavals[_band(asset) - 1] or 0}:
            values[(values == fill) | (values == fill * (1 + 1j))] = np.nan
        return values

    def warp(self, asset: Asset, access: Access) -> Floats:
        """A smooth layer of any CRS and pixel size, interpolated linearly. NaN is no data."""
        return with_retries(lambda: self._warp(asset, access), asset.href, access)

    def _warp(self, asset: Asset, access: Access) -> Floats:
        with open_raster(asset.href, access) as dataset:
            raster = Raster(dataset, asset, shown(asset.href))
            band, fill = rasterio.band(dataset, raster.band), next(iter(raster.nodata), None)
            place = self.shape, self.transform, self.lattice.crs
            values = warped(band, *place, Resampling.bilinear, src_nodata=fill)
        return values * np.float32(raster.scale) + np.float32(raster.offset)

    def normal_towards(self, terrain: Floats, bearing: float) -> Floats:
        """The component of the ground's unit normal along a compass bearing."""
        if min(self.shape) < 2:
            return np.zeros_like(terrain)
        transform, down = self.transform, self.lattice.pixel_m
        across = down * abs(transform.a / transform.e)
        if self.lattice.crs.is_geographic:
            across = transform.a * METRES_PER_DEGREE * np.cos(np.radians(transform.f))
        south, east = np.gradient(terrain, down, across)
        rise = east * np.sin(np.radians(bearing)) - south * np.cos(np.radians(bearing))
        return -rise / np.sqrt(1 + east**2 + south**2)


def _band(asset: Asset) -> int:
    """Complex images are chosen by number alone."""
    if isinstance(asset.band, str):
        raise InputError('With units = "slc", `bands` takes numbers and not descriptions.')
    return asset.band or 1
