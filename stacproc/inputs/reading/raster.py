"""One band of an open file, seen north-up and read from top to bottom in bounded memory."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader

from stacproc.errors import InputError
from stacproc.grid import METRES_PER_DEGREE
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.inputs.metadata.bands import Coding, coding_of, crs_of
from stacproc.inputs.scenes import Asset
from stacproc.science.arrays import Floats, Mask

MAX_PIXELS = 10**9  # decoded from one file for one grid: a tile at 5 m
MAX_BLOCK_PIXELS = 10**8
# Read at least this much at a time. More means fewer requests, and less means less memory.
_READ_BYTES, _REMOTE_READ_BYTES = 4_000_000, 12_000_000


@dataclass(frozen=True)
class Lattice:
    """Where a raster's pixels lie, as its own header says."""

    wkt: str
    crs: CRS = field(compare=False)
    transform: Affine
    width: int
    height: int

    def pixels(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        """The column and row of coordinates in this CRS."""
        a, b, c, d, e, f = tuple(~self.transform)[:6]
        return a * east + b * north + c, d * east + e * north + f

    @property
    def pixel_m(self) -> float:
        """The spacing of rows on the ground."""
        spacing = math.hypot(self.transform.b, self.transform.e)
        if self.crs.is_geographic:
            return spacing * METRES_PER_DEGREE
        spacing *= self.crs.units_factor[1]
        if "Pseudo-Mercator" in self.wkt:  # the one usual CRS whose metres are far from true
            spacing /= math.cosh((self.transform.f + self.transform.e * self.height / 2) / 6378137)
        return spacing


@dataclass(frozen=True)
class Patch:
    """Source pixels to read now, and the row up to which more of the same columns will follow."""

    rows: slice
    columns: slice
    until: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Raster:
    """One band of a dataset, in our unit. `label` names it in errors.

    An overview is given the `coding` of its file, since GDAL does not hand all of that down.
    """

    def __init__(
        self, dataset: DatasetReader, asset: Asset, label: str, coding: Coding | None = None
    ) -> None:
        crs, transform = crs_of(dataset, label), dataset.transform
        self.dataset, self.asset, self.label = dataset, asset, label
        self.coding = coding or coding_of(dataset, asset, label)
        self.band, self.is_overview = self.coding.band, False
        band = self.band - 1
        if dataset.dtypes[band].startswith("complex"):
            raise InputError(
                f'{label} holds complex values. Only [p_band] takes those, with units = "slc".'
            )
        self._south_up = transform.e > 0 and transform.b == 0
        if self._south_up:
            a, b, c, d, e, f = tuple(transform)[:6]
            transform = Affine(a, b, c, d, -e, f + e * dataset.height)
        self.lattice = Lattice(crs.to_wkt(), crs, transform, dataset.width, dataset.height)
        self.block: tuple[int, int] = dataset.block_shapes[band]
        self.scale, self.offset = self.coding.scale, self.coding.offset
        has_mask = MaskFlags.per_dataset in dataset.mask_flag_enums[band]
        self.masked = has_mask or self.coding.alpha is not None
        self.nodata = [
            value for value in {*self.coding.fills, *asset.nodata} if math.isfinite(value)
        ]
        wanted = _REMOTE_READ_BYTES if is_remote(asset.href) else _READ_BYTES
        self._read_pixels = wanted // np.dtype(dataset.dtypes[band]).itemsize
        self._held, self._top, self._columns = np.empty((0, 0)), 0, slice(0, 0)

    @property
    def _recoded(self) -> bool:
        return self.masked or (self.scale, self.offset) != (1, 0)

    def valid(self, values: NDArray[Any], above: float = -1e30, below: float = 1e30) -> Mask:
        """Which of the values read are data, and lie strictly between the limits."""
        valid = (values > above) & (values < below)
        for nodata in () if self._recoded else self.nodata:
            if above < nodata < below:
                valid &= values != (int(nodata) if nodata == int(nodata) else nodata)
        return valid

    def check_size(self, patch: Patch) -> None:
        """Refuse to decode more than the limit for one grid."""
        rows, columns = (
            (-(-part.stop // size) - part.start // size) * size
            for part, size in zip((patch.rows, patch.columns), self.block, strict=True)
        )
        if rows * columns > MAX_PIXELS or math.prod(self.block) > MAX_BLOCK_PIXELS:
            raise InputError(
                f"{self.label} would need {rows:,} × {columns:,} pixels decoded for one tile, in "
                f"blocks of {self.block[0]:,} × {self.block[1]:,}. The limits are {MAX_PIXELS:,} "
                f"and {MAX_BLOCK_PIXELS:,} pixels: save it as a COG with pixels of 5 m or more."
            )

    def bytes_held(self, extent: Patch) -> int:
        """About the most memory that reading an extent takes: compressed, decoded and copied."""
        pixels = min(extent.size, self._read_pixels + self.block[0] * extent.shape[1])
        return 3 * pixels * (4 if self._recoded else np.dtype(self.dataset.dtypes[0]).itemsize)

    def read(self, patch: Patch) -> NDArray[Any]:
        """The patch's values, not to be changed. Whole rows of blocks are kept for the next one."""
        start, stop = patch.rows.start, patch.rows.stop
        held = self._top + len(self._held)
        if patch.columns != self._columns or not self._top <= start <= held:
            self._held, self._top, self._columns, held = self._held[:0], start, patch.columns, start
        if stop > held:
            ahead = held + self._read_pixels // patch.shape[1]
            until = -(-max(stop, ahead) // self.block[0]) * self.block[0]
            fresh = self._decode(slice(held, min(until, patch.until)), patch.columns)
            kept = self._held[start - self._top :]
            self._held, self._top = np.concatenate([kept, fresh]) if len(kept) else fresh, start
        return self._held[start - self._top : stop - self._top]

    def _decode(self, rows: slice, columns: slice) -> NDArray[Any]:
        with blaming(self.asset.href):
            values = self._fetch(rows, columns)
        if not self._recoded:
            return values
        recoded = values.astype(np.float32) * np.float32(self.scale) + np.float32(self.offset)
        for nodata in self.nodata:
            recoded[values == nodata] = np.nan
        return recoded

    def _fetch(self, rows: slice, columns: slice) -> NDArray[Any]:
        if self._south_up:
            rows = slice(self.lattice.height - rows.stop, self.lattice.height - rows.start)
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        values = self.dataset.read(self.band, window=window)
        if self.masked:
            alpha = self.coding.alpha
            read = self.dataset.read if alpha else self.dataset.read_masks
            values = np.where(
                read(alpha or self.band, window=window) > 0, values, np.float32(np.nan)
            )
        return values[::-1] if self._south_up else values


@contextmanager
def blaming(href: str) -> Iterator[None]:
    """Note on an error which of a scene's files it came from."""
    try:
        yield
    except Exception as error:
        error.add_note(shown(href))
        raise


def zero_outside(values: NDArray[Any], valid: Mask) -> NDArray[Any]:
    """`values` with 0 in place of what is not valid, ready for averaging."""
    if valid.all():
        return values
    # Multiplied as integers, NaN becomes 0 too, and three times as quickly as by np.where.
    return (values.view(f"u{values.itemsize}") * valid).view(values.dtype)
