"""A user's forest mask, in any CRS and at any resolution, as the forest share of each pixel."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any, Self
from urllib.parse import urlsplit

import numpy as np
import pyproj
import rasterio
import shapely
from affine import Affine
from rasterio.warp import Resampling, transform_bounds
from rasterio.windows import Window

from stacproc.analysis.user_raster import UserRaster
from stacproc.errors import InputError
from stacproc.grid import Grid, blocks
from stacproc.inputs.reading.legends import check_percent
from stacproc.inputs.reading.raster import Raster
from stacproc.inputs.reading.warp.gdal import in_memory, warped
from stacproc.science.arrays import Floats

_LONLAT = "EPSG:4326"
_SOURCE_SIDE = 3000  # mask pixels along each side of one read
_SAMPLE_SIDE = 300


@dataclass(frozen=True)
class ForestMask:
    """A raster of 0 to 1, or a class map with `classes`, or tree cover with `min_cover`.

    Its nodata, and all that lies outside it, is not forest.
    """

    href: str
    classes: tuple[int, ...] = ()
    min_cover: float | None = None

    @classmethod
    def from_options(
        cls,
        raster: str | os.PathLike[str] | None,
        classes: int | Sequence[int] = (),
        min_cover: float | None = None,
    ) -> Self | None:
        """The mask that a command's options describe, if any."""
        codes = tuple(np.atleast_1d(classes).tolist())
        if raster is None:
            if codes or min_cover is not None:
                raise InputError("--forest-class and --min-cover need a --forest-mask to apply to.")
            return None
        if codes and min_cover is not None:
            raise InputError(
                "Give --forest-class for a class map or --min-cover for cover, not both."
            )
        if min_cover is not None and not 0 < min_cover <= 100:
            raise InputError(f"--min-cover is a percentage above 0, such as 30, not {min_cover:g}.")
        mask = cls(os.fspath(raster), codes, min_cover)
        mask._raster.use(mask._check)
        return mask

    def described(self) -> dict[str, Any]:
        """Fit to publish: the file's name alone, since its place may be private or hold a token."""
        name = PurePosixPath(urlsplit(self.href).path).name
        return {"name": name, "classes": list(self.classes), "min_cover": self.min_cover}

    def in_words(self) -> str:
        """The file's name, and what counts as forest in it."""
        name = self.described()["name"]
        if self.classes:
            return f"{name}, classes {' '.join(map(str, self.classes))}"
        return name if self.min_cover is None else f"{name}, cover of {self.min_cover:g} % or more"

    def share(self, grid: Grid) -> Floats:
        """The part of each pixel that is forest."""
        return self._raster.use(lambda raster: self._read(raster, grid))

    def footprint(self) -> shapely.Geometry:
        """The box around the raster in EPSG:4326, split at 180°."""
        west, south, east, north = self._raster.use(_lonlat_bounds)
        turns = [shapely.box(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]
        return shapely.union_all(turns) & shapely.box(-180, -90, 180, 90)

    @property
    def _raster(self) -> UserRaster:
        role = "land_cover" if self.classes else "tree_cover" if self.min_cover else "forest_mask"
        return UserRaster(self.href, "The forest mask", role)

    def _check(self, raster: Raster) -> None:
        """Refuse a class map or a fraction that is given as percent."""
        if self.min_cover is not None:
            shape = tuple(min(size, _SAMPLE_SIDE) for size in raster.dataset.shape)
            values = _decoded(raster, out_shape=shape).compressed()
            codes = np.ceil(values[(values >= 0) & (values < 255)]).astype(np.intp)
            mend = "For a class map, give --forest-class. For a share of 0 to 1, give neither flag."
            check_percent(np.bincount(codes, minlength=256), raster.label, mend)

    def _read(self, raster: Raster, grid: Grid) -> Floats:
        shares = np.zeros(grid.shape, np.float32)
        extent = Grid.covering(_lonlat_bounds(raster), grid.per_degree)
        fineness = math.sqrt(math.prod(raster.dataset.shape) / (extent.width * extent.height))
        side = max(round(_SOURCE_SIDE / max(fineness, 1)), 1)
        for turn in (-360, 0, 360):
            turned = replace(grid, column=grid.column + round(turn * grid.per_degree))
            if shared := turned.overlap(extent):
                for block in blocks(shared, side):
                    part = shares[turned.slices(block)]
                    np.maximum(part, self._average(raster, block), out=part)
        return shares

    def _average(self, raster: Raster, grid: Grid) -> Floats:
        window = _window(raster, grid.padded(2))
        if window is None:
            return np.zeros(grid.shape, np.float32)
        # A border of non-forest, so that a pixel which the raster's edge cuts counts in part.
        border = math.ceil(max(window.width, window.height) / min(grid.padded(2).shape)) + 1
        border = min(border, _SOURCE_SIDE // 4)
        values = _decoded(raster, scaled=not self.classes, window=window)
        forest = np.pad(self._forest(values), border)
        corner = Affine.translation(window.col_off - border, window.row_off - border)
        with in_memory(forest, raster.dataset.transform @ corner, raster.lattice.crs) as source:
            band = rasterio.band(source, 1)
            shares = warped(band, grid.shape, grid.transform, _LONLAT, Resampling.average)
        return np.nan_to_num(shares)

    def _forest(self, values: np.ma.MaskedArray[Any, Any]) -> Floats:
        valid = ~np.ma.getmaskarray(values) & ~np.isnan(values.data)
        data = np.where(valid, values.data, 0)
        if self.classes:
            return (np.isin(data, self.classes) & valid).astype(np.float32)
        if self.min_cover is not None:
            # Codes above 100 mark water or no data in the usual tree cover maps.
            return ((data >= self.min_cover) & (data <= 100)).astype(np.float32)
        if data.min() < 0 or data.max() > 1:
            value = data.max() if data.max() > 1 else data.min()
            raise InputError(
                f"The forest mask holds the value {value:g}, but a mask is 1 in forest and 0 "
                "elsewhere. Say which values are forest: --forest-class N for a class map or any "
                "other coding, or --min-cover PERCENT for tree cover."
            )
        return data.astype(np.float32)


def _decoded(raster: Raster, scaled: bool = True, **where: Any) -> np.ma.MaskedArray[Any, Any]:
    values = raster.dataset.read(raster.band, masked=True, **where)
    if alpha := raster.coding.alpha:
        values[raster.dataset.read(alpha, **where) == 0] = np.ma.masked
    if scaled and (raster.scale, raster.offset) != (1, 0):  # rounded, as tags may be float32
        values = (values.astype(np.float64) * raster.scale + raster.offset).round(4)
    return values


def _lonlat_bounds(raster: Raster) -> tuple[float, float, float, float]:
    """West is less than east, which lies beyond 180° for a raster across that meridian."""
    xs, ys = raster.dataset.transform @ (
        np.array([0, 0, raster.lattice.width, raster.lattice.width]),
        np.array([0, raster.lattice.height, 0, raster.lattice.height]),
    )
    to_degrees = pyproj.Transformer.from_crs(raster.lattice.crs, _LONLAT, always_xy=True)
    if not np.isfinite(to_degrees.transform(xs, ys)).all():
        return -180, -90, 180, 90  # its corners lie off the globe, as in a Mollweide world map
    box = xs.min(), ys.min(), xs.max(), ys.max()
    west, south, east, north = transform_bounds(raster.lattice.crs, _LONLAT, *box, densify_pts=201)
    return west, max(south, -90), east + 360 * (east <= west), min(north, 90)


def _window(raster: Raster, grid: Grid) -> Window | None:
    """The raster's pixels under `grid`, and one more on each side."""
    left, bottom, right, top = transform_bounds(_LONLAT, raster.lattice.crs, *grid.bounds)
    columns, rows = ~raster.dataset.transform @ (
        np.array([left, left, right, right]),
        np.array([bottom, top, bottom, top]),
    )
    if not np.isfinite([columns, rows]).all():
        return None
    first_row, stop_row = (
        max(int(rows.min()) - 1, 0),
        min(int(rows.max()) + 2, raster.lattice.height),
    )
    first, stop = max(int(columns.min()) - 1, 0), min(int(columns.max()) + 2, raster.lattice.width)
    if first >= stop or first_row >= stop_row:
        return None
    return Window(first, first_row, stop - first, stop_row - first_row)
