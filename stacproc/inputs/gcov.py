"""NISAR's geocoded covariance product (GCOV), an HDF5 file whose diagonal terms are γ⁰ in power.

GDAL cannot place it before version 3.13, and it has no overviews. So the chunks under a grid are
read with h5py, masked, averaged to 40 m or more, and handed on as a GeoTIFF in memory.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.io import DatasetReader, MemoryFile
from rasterio.warp import transform_bounds, transform_geom

from stacproc.errors import InputError, SourceError, require
from stacproc.grid import Bounds
from stacproc.inputs.access import Access
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.science.arrays import Floats

_GRIDS = "science/LSAR/GCOV/grids"
_LEAST_PIXEL_M = 40  # under half a map pixel, so the later area average stays close to exact
_INVALID, _OUTSIDE = 0, 255  # in the mask, whose other values number the sub-swaths
_USUAL_CHUNK = 512
_MOST_CHUNKS = 16  # at a time: 16 MB of power

_Slices = tuple[slice, slice]


def is_gcov(href: str) -> bool:
    """Whether backscatter at this href can only be NISAR's."""
    return href.partition("?")[0].lower().endswith(".h5")


def term_of(polarisation: str, frequency: str) -> str:
    """The path of a polarisation's backscatter among the grids."""
    return f"frequency{frequency}/{polarisation.upper() * 2}"


class Granule(ExitStack):
    """An open product, local or remote."""

    def __init__(self, href: str, access: Access) -> None:
        super().__init__()
        self._href, self._access = href, access
        self._remote: Any = None

    def __enter__(self) -> Self:
        h5py = require("h5py", "nisar")
        if is_remote(self._href):
            from stacproc.inputs.access.ranges import RangedFile

            self._remote = RangedFile(self._href, self._access)
        with self._explained():
            self._file = self.enter_context(h5py.File(self._remote or self._href, "r"))
        return self

    def bounds(self) -> Bounds:
        """Its box in degrees."""
        with self._explained():
            grids = self._file[_GRIDS]
            group = grids["frequencyB" if "frequencyB/xCoordinates" in grids else "frequencyA"]
            crs, transform = _placing(group)
            right, bottom = transform @ (len(group["xCoordinates"]), len(group["yCoordinates"]))
        south, north = sorted((bottom, transform.f))
        return transform_bounds(crs, "EPSG:4326", transform.c, south, right, north)

    def term(self, variable: str) -> Any:
        """A term's dataset, from the other frequency if need be. None if neither has it."""
        with self._explained():
            grids, name = self._file[_GRIDS], variable.partition("/")[2]
            paths = (variable, f"frequencyA/{name}", f"frequencyB/{name}")
            return next((grids[path] for path in paths if path in grids), None)

    def storage(self, variable: str) -> tuple[int, float]:
        """The bytes that a term and its mask take in the file, and a chunk's side in metres."""
        if (power := self.term(variable)) is None:
            return 0, 0
        with self._explained():
            side = (power.chunks or (_USUAL_CHUNK,))[0] * _placing(power.parent)[1].a
            return sum(layer.id.get_storage_size() for layer in _layers(power)), side

    def read(self, variable: str, bounds: Bounds) -> DatasetReader | None:
        """A term under a box in degrees, NaN where it is masked. None if there is none."""
        if (power := self.term(variable)) is None:
            return None
        with self._explained():
            if not (windows := list(_windows(power, bounds))):
                return None
            crs, transform = _placing(power.parent)
            looks = _looks(power, transform)
            top, left = (min(window[axis].start for window in windows) for axis in (0, 1))
            bottom, right = (max(window[axis].stop for window in windows) for axis in (0, 1))
            shape = math.ceil((bottom - top) / looks), math.ceil((right - left) / looks)
            whole = np.full(shape, np.nan, np.float32)
            for window in windows:
                part = _multilooked(self._masked(power, window), looks)
                row, column = (window[0].start - top) // looks, (window[1].start - left) // looks
                whole[row : row + part.shape[0], column : column + part.shape[1]] = part
        transform = transform @ Affine.translation(left, top) @ Affine.scale(looks)
        memory = self.enter_context(MemoryFile())
        with memory.open("GTiff", *shape[::-1], 1, crs, transform, "float32", np.nan) as file:
            file.write(whole, 1)
        return self.enter_context(memory.open())

    def _masked(self, power: Any, window: _Slices) -> Floats:
        layers = _layers(power)
        if self._remote:  # h5py would fetch chunk by chunk, and keep all other threads waiting
            self._remote.prefetch(_ranges(layers, window))
        values = power[window].astype(np.float32, copy=False)
        for mask in (layer[window] for layer in layers[1:]):
            values[(mask == _INVALID) | (mask == _OUTSIDE)] = np.nan
        return values

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except KeyError:
            self.close()
            raise InputError(
                f"{shown(self._href)} is not a whole NISAR GCOV product, the only HDF5 that is "
                f"read. It needs {_GRIDS}, with its coordinates and projection."
            ) from None
        except OSError as error:
            self.close()
            cause = "it is not there" if isinstance(error, FileNotFoundError) else "it is not whole"
            raise SourceError(f"Could not read {shown(self._href)} as HDF5: {cause}.") from None


def _placing(group: Any) -> tuple[CRS, Affine]:
    """From a frequency's coordinates, which are those of the pixels' centres."""
    (x, next_x), (y, next_y) = group["xCoordinates"][:2], group["yCoordinates"][:2]
    projection = group["projection"]
    code = int(np.ravel(projection.attrs.get("epsg_code", projection[()]))[0])
    corner = Affine(next_x - x, 0, x, 0, next_y - y, y) @ Affine.translation(-0.5, -0.5)
    return CRS.from_epsg(code), corner


def _layers(power: Any) -> list[Any]:
    """A term, and its mask if the product has one."""
    return [power, power.parent["mask"]] if "mask" in power.parent else [power]


def _looks(power: Any, transform: Affine) -> int:
    """How many pixels are averaged along each side: a power of two, which divides a chunk."""
    return 2 ** max(math.ceil(math.log2(_LEAST_PIXEL_M / transform.a) - 0.01), 0)


def _windows(power: Any, bounds: Bounds) -> Iterator[_Slices]:
    """Runs of whole chunks that cover a box in degrees, however it is turned in the product."""
    crs, transform = _placing(power.parent)
    outline = shapely.box(*bounds).segmentize(0.05).__geo_interface__
    placed = shapely.geometry.shape(transform_geom("EPSG:4326", crs, outline))
    looks = _looks(power, transform)
    area = shapely.affinity.affine_transform(placed, (~transform).to_shapely()).buffer(2 * looks)
    height, width = power.shape
    down, across = (math.lcm(size, looks) for size in power.chunks or (_USUAL_CHUNK,) * 2)
    for top in range(0, height, down):
        if (part := area & shapely.box(0, top, width, min(top + down, height))).area:
            first, last = int(part.bounds[0]) // across, math.ceil(part.bounds[2] / across)
            for chunk in range(first, last, _MOST_CHUNKS):
                stop = min(min(chunk + _MOST_CHUNKS, last) * across, width)
                yield slice(top, min(top + down, height)), slice(chunk * across, stop)


def _ranges(layers: list[Any], window: _Slices) -> Iterator[tuple[int, int]]:
    """The offset and size in the file of each stored chunk of a window."""
    for layer in (layer for layer in layers if layer.chunks):
        rows, columns = (
            range(part.start // size * size, part.stop, size)
            for part, size in zip(window, layer.chunks, strict=True)
        )
        chunks = (layer.id.get_chunk_info_by_coord((y, x)) for y in rows for x in columns)
        yield from ((chunk.byte_offset, chunk.size) for chunk in chunks if chunk.size)


def _multilooked(power: Floats, looks: int) -> Floats:
    """Means of squares of `looks` pixels a side. NaN where under half of one is valid."""
    if looks == 1:
        return power
    power = np.pad(power, [(0, -size % looks) for size in power.shape], constant_values=np.nan)
    valid = power > 0
    total, count = (
        v.reshape(-1, looks, v.shape[1]).sum(axis=1, dtype=np.float32)
        .reshape(len(v) // looks, -1, looks).sum(axis=2)
        for v in (np.where(valid, power, np.float32(0)), valid)
    )  # fmt: skip
    return np.where(2 * count >= looks**2, total / np.maximum(count, 1), np.float32(np.nan))
