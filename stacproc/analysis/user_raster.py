"""A raster that the user names in an option, in any CRS, pixel size and orientation."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import rasterio
from affine import Affine
from pyproj import Transformer
from rasterio.transform import rowcol
from rasterio.warp import Resampling

from stacproc.errors import InputError, SourceError
from stacproc.grid import PIXEL_M, Bounds, Grid, eastward, wrapped
from stacproc.inputs.access import Access, with_retries
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.inputs.discover.headers import box_of
from stacproc.inputs.metadata.bands import coding_of, open_asset
from stacproc.inputs.plots.plots import MAX_VALUE
from stacproc.inputs.reading.files import SceneFiles, read_scene
from stacproc.inputs.reading.layers import Quantity, read_mean
from stacproc.inputs.reading.raster import Raster
from stacproc.inputs.reading.warp.gdal import warped
from stacproc.inputs.reading.warp.mosaic import HALF, Mosaic, Piece
from stacproc.inputs.reading.warp.placement import placements
from stacproc.inputs.scenes import Asset, Scene
from stacproc.products.frames import GLOBE, Frame
from stacproc.science.arrays import Floats

T = TypeVar("T")

# A model's estimates go a little below 0 on open land.
_STOCK = Quantity("AGB in Mg/ha or volume in m³/ha", -50, MAX_VALUE)
_UNITS = {"agb": "Mg/ha", "gsv": "m³/ha"}
_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 64  # along a pixel's side, where the grids do not fit
_COARSER = 4
_SAMPLES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class UserRaster:
    """One band of a file. `flag` names it in errors, and `nodata` an untagged fill."""

    href: str | os.PathLike[str]
    flag: str
    role: str  # with `year`, it chooses among several bands unless `band` does
    year: int | None = None
    band: int | str | None = None
    nodata: float | None = None
    has_codes: bool = False  # to which a stated scale does not apply

    @property
    def name(self) -> str:
        """The file's name alone, since its place may be private or hold a token."""
        return shown(os.fspath(self.href)).replace("\\", "/").rpartition("/")[2]

    def bands_of(self, years: Iterable[int]) -> dict[int, int]:
        """The band that each year takes."""
        assets = {year: replace(self._asset, year=year) for year in years}
        return self.use(
            lambda r: {y: coding_of(r.dataset, asset, r.label).band for y, asset in assets.items()}
        )

    def extent(self) -> tuple[Bounds, float]:
        """Its box in degrees, whose east may lie beyond 180°, and its pixels' height in degrees."""
        return self.use(_extent)

    def reading(self) -> str:
        """A sentence on the band and the unit that are taken."""

        def said(raster: Raster) -> str:
            name, unit = raster.coding.description, raster.coding.unit
            band = f"band {raster.band}{f' ({name!r})' if name else ''}"
            stated = f"in {unit!r}" if unit else "which states no unit"
            scaled = f", times {raster.scale:g}" if raster.scale != 1 else ""
            read = f"Read {band} of {self.flag}, {stated}{scaled}, as {_UNITS[self.role]}."
            return " ".join([read, *raster.coding.warnings])

        return self.use(said)

    def mean(self, grid: Grid, frame: Frame | None = None) -> Floats:
        """Its mean in each pixel of `grid`, without fills; NaN where it covers less than half."""
        if not frame or frame.is_global:
            mosaic = self._mosaic(grid, lambda files: read_mean(files, quantity=_STOCK).pieces)
            return mosaic.mean("mean")

        def means(samples: Floats) -> Floats:
            valid = (samples > _STOCK.least) & (samples <= _STOCK.most)
            counts = np.where(valid.mean(axis=1) >= HALF, valid.sum(axis=1), np.nan)
            return (samples.sum(axis=1, where=valid) / counts).astype(np.float32)

        return np.concatenate(sampled([self], frame, grid, means)).reshape(grid.shape)

    def share(self, grid: Grid, frame: Frame | None, counted: Callable[[Floats], Floats]) -> Floats:
        """The mean of `counted` of its values in each pixel. Its gaps are NaN to that function."""
        frame = frame or Frame(grid.per_degree)
        if not self.use(lambda raster: _can_be_averaged(raster, frame, grid)):
            strips = sampled([self], frame, grid, lambda samples: counted(samples).mean(axis=1))
            return np.concatenate(strips).reshape(grid.shape)

        def pieces(files: SceneFiles) -> list[Piece]:
            raster, found = files.open("data"), []
            for slab in files.slabs(raster):
                values = raster.read(slab.patch)
                weights = counted(np.where(raster.valid(values), values, np.float32(np.nan)))
                covered = slab.averager.share(np.ones(values.shape, bool))
                found.append(slab.piece(covered, {"share": slab.averager.total(weights)}))
            return found

        shares = self._mosaic(grid, pieces).totals.get("share", np.zeros(grid.shape, np.float32))
        return shares.clip(0, 1)

    def _mosaic(self, grid: Grid, pieces: Callable[[SceneFiles], Iterable[Piece]]) -> Mosaic:
        scene, mosaic = Scene(self.flag, None, grid.bounds, {"data": self._asset}), Mosaic(grid)
        for piece in read_scene(scene, Access(), grid, pieces):
            mosaic.add(piece)
        return mosaic

    def at(self, longitude: Floats, latitude: Floats) -> Floats:
        """Its values at points; NaN in its gaps and outside it."""

        def sample(raster: Raster) -> Floats:
            dataset, ((west, _, east, _), _) = raster.dataset, _extent(raster)
            to_raster = Transformer.from_crs("EPSG:4326", raster.lattice.wkt, always_xy=True)
            near = wrapped(longitude, (west + east) / 2)
            x, y = to_raster.transform(near.tolist(), latitude.tolist())
            with np.errstate(invalid="ignore"):  # a point that the CRS cannot hold is infinite
                rows, columns = rowcol(dataset.transform, x, y, op=np.floor)
            values = np.full(len(x), np.nan)
            for index in np.lexsort((columns, rows)):  # in the order of the file's blocks
                row, column = rows[index], columns[index]
                if 0 <= row < dataset.height and 0 <= column < dataset.width:
                    window = (int(row), int(row) + 1), (int(column), int(column) + 1)
                    values[index] = dataset.read(raster.band, window=window).item()
            return decoded(raster, values)

        return self.use(sample) if len(longitude) else np.zeros(0)

    @property
    def _asset(self) -> Asset:
        fills = () if self.nodata is None else (self.nodata,)
        asset = Asset(os.fspath(self.href), self.band, fills, self.role, self.year)
        if self.flag == "--reference":
            asset = replace(asset, band_option="--reference-band")
        return replace(asset, scaling=(1, 0)) if self.has_codes else asset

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
        west, south, east, north = GLOBE
    bounds = eastward((west, max(south, -90), east, min(north, 90)))
    return bounds, (north - south) / dataset.height


def decoded(raster: Raster, stored: Floats) -> Floats:
    """Stored values in our unit, with NaN for the fills."""
    for fill in raster.nodata:
        stored[stored == np.array(fill).astype(stored.dtype)] = np.nan
    is_plain = (raster.scale, raster.offset) == (1, 0)
    return stored if is_plain else stored * np.float32(raster.scale) + np.float32(raster.offset)


def sampled(
    files: Sequence[UserRaster],
    frame: Frame,
    grid: Grid,
    action: Callable[..., T],
    most: int = _MOST_SAMPLES,
) -> list[T]:
    """`action` of the files' values at the same points, as (pixel, point), strip after strip.

    The points are spread evenly over each pixel, as closely as the finest file's own pixels.
    """

    def with_open(rasters: Sequence[Raster]) -> list[T]:
        if len(rasters) < len(files):
            return files[len(rasters)].use(lambda raster: with_open([*rasters, raster]))
        side = min(max(_samples_needed(raster, frame, grid) for raster in rasters), most)
        return [
            action(*(_samples(raster, frame, strip, side) for raster in rasters))
            for strip in _strips(grid, side)
        ]

    return with_open([])


def _can_be_averaged(raster: Raster, frame: Frame, grid: Grid) -> bool:
    """The readers' average is exact for an upright raster that is about as fine as the grid."""
    is_fine = raster.lattice.pixel_m < _COARSER * max(frame.spacing) * PIXEL_M
    return frame.is_global and is_fine and all(p.upright for p in placements(raster.lattice, grid))


def _samples_needed(raster: Raster, frame: Frame, grid: Grid) -> int:
    a, b, c, d, e, f = (~raster.lattice.transform @ frame.transform(grid))[:6]
    if raster.lattice.crs == frame.crs and not (b or d) and math.isclose(a, e, rel_tol=1e-3):
        side = max(round(a), 1)
        on_edges = side * np.array([1, c, f]) / a  # its pixel's size and its corner, in samples
        if np.allclose(on_edges, on_edges.round(), rtol=0, atol=1e-3):
            return side
    finer = max(frame.spacing) * PIXEL_M / raster.lattice.pixel_m
    return max(math.ceil(finer), _FEWEST_SAMPLES)


def _strips(grid: Grid, side: int) -> Iterator[Grid]:
    rows = max(_SAMPLES_AT_ONCE // (grid.width * side**2), 1)
    for top in range(0, grid.height, rows):
        yield replace(grid, row=grid.row + top, height=min(rows, grid.height - top))


def _samples(raster: Raster, frame: Frame, grid: Grid, side: int) -> Floats:
    fine = frame.transform(grid) @ Affine.scale(1 / side)
    shape = grid.height * side, grid.width * side
    options: dict[str, Any] = {"SRC_SRS": raster.lattice.wkt, "src_alpha": raster.coding.alpha or 0}
    band = rasterio.band(raster.dataset, raster.band)
    values = decoded(raster, warped(band, shape, fine, frame.crs, Resampling.nearest, **options))
    return values.reshape(grid.height, side, grid.width, side).swapaxes(1, 2).reshape(-1, side**2)
