"""A raster that the user names in an option, in any CRS, pixel size and orientation."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from pyproj import Transformer
from rasterio.transform import rowcol

from stacproc.errors import InputError, SourceError
from stacproc.grid import Bounds, Grid
from stacproc.inputs.access import Access, with_retries
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.inputs.discover.headers import box_of
from stacproc.inputs.metadata.bands import descriptions, open_asset
from stacproc.inputs.plots.plots import MAX_VALUE
from stacproc.inputs.reading.files import read_scene
from stacproc.inputs.reading.layers import Quantity, read_mean
from stacproc.inputs.reading.raster import Raster
from stacproc.inputs.reading.warp.mosaic import Mosaic
from stacproc.inputs.scenes import Asset, Scene
from stacproc.science.arrays import Floats

T = TypeVar("T")

# A model's estimates go a little below 0 on open land.
_STOCK = Quantity("AGB in Mg/ha or volume in m³/ha", -50, MAX_VALUE)
_UNITS = {"agb": "Mg/ha", "gsv": "m³/ha"}


@dataclass(frozen=True)
class UserRaster:
    """One band of a file. `flag` names it in errors, and `nodata` an untagged fill."""

    href: str | os.PathLike[str]
    flag: str
    role: str  # with `year`, it chooses among several bands unless `band` does
    year: int | None = None
    band: int | str | None = None
    nodata: float | None = None

    def extent(self) -> tuple[Bounds, float]:
        """Its box in degrees, whose east may lie beyond 180°, and its pixels' height in degrees."""
        return self.use(_extent)

    def reading(self) -> str:
        """A sentence on the band and the unit that are taken."""

        def said(raster: Raster) -> str:
            dataset = raster.dataset
            name, unit = descriptions(dataset).get(raster.band), dataset.units[raster.band - 1]
            band = f"band {raster.band}{f' ({name!r})' if name else ''}"
            stated = f"in {unit!r}" if unit else "which states no unit"
            scaled = f", times {raster.scale:g}" if raster.scale != 1 else ""
            return f"Read {band} of {self.flag}, {stated}{scaled}, as {_UNITS[self.role]}."

        return self.use(said)

    def mean(self, grid: Grid) -> Floats:
        """Its mean in each pixel of `grid`, without fills; NaN where it covers less than half."""
        scene, mosaic = Scene(self.flag, None, grid.bounds, {"data": self._asset}), Mosaic(grid)
        for piece in read_scene(scene, Access(), grid, partial(read_mean, quantity=_STOCK)).pieces:
            mosaic.add(piece)
        return mosaic.mean("mean")

    def at(self, longitude: Floats, latitude: Floats) -> Floats:
        """Its stored values at points; NaN outside it."""

        def sample(raster: Raster) -> Floats:
            dataset = raster.dataset
            to_raster = Transformer.from_crs("EPSG:4326", raster.lattice.wkt, always_xy=True)
            x, y = to_raster.transform(longitude.tolist(), latitude.tolist())
            with np.errstate(invalid="ignore"):  # a point that the CRS cannot hold is infinite
                rows, columns = rowcol(dataset.transform, x, y, op=np.floor)
            values = np.full(len(x), np.nan)
            for index in np.lexsort((columns, rows)):  # in the order of the file's blocks
                row, column = rows[index], columns[index]
                if 0 <= row < dataset.height and 0 <= column < dataset.width:
                    window = (int(row), int(row) + 1), (int(column), int(column) + 1)
                    values[index] = dataset.read(raster.band, window=window).item()
            return values

        return self.use(sample)

    @property
    def _asset(self) -> Asset:
        fills = () if self.nodata is None else (self.nodata,)
        return Asset(os.fspath(self.href), self.band, fills, self.role, self.year)

    def use(self, action: Callable[[Raster], T]) -> T:
        """Open it for `action`, again after a passing fault. A missing local file is bad input."""
        href = os.fspath(self.href)

        def attempt() -> T:
            with open_asset(self._asset, Access()) as dataset:
                return action(Raster(dataset, self._asset, f"{self.flag} {shown(href)}"))

        try:
            return with_retries(attempt, href, Access())
        except SourceError as error:
            if is_remote(href):
                raise
            raise InputError(
                f"{self.flag} {href} is missing or is not a raster. Give a GeoTIFF."
            ) from error


def _extent(raster: Raster) -> tuple[Bounds, float]:
    dataset = raster.dataset
    west, south, east, north = box_of(dataset, raster.label)
    if not math.isfinite(west + south + east + north):
        west, south, east, north = -180, -90, 180, 90
    bounds = west, max(south, -90), east + 360 * (east <= west), min(north, 90)
    return bounds, (north - south) / dataset.height
