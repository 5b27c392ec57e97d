"""Tiles, the pixel lattices that they lie on, and pixel areas. All in EPSG:4326."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from stacproc.errors import InputError

PIXELS_PER_DEGREE = 1125
METRES_PER_DEGREE = 111_195.0  # of latitude, on the mean sphere
PIXEL_M = METRES_PER_DEGREE / PIXELS_PER_DEGREE  # from north to south

Bounds = tuple[float, float, float, float]
"""West, south, east, north. West is less than east; either may lie beyond ±180°."""

_Degrees = TypeVar("_Degrees", int, float, NDArray[Any])

_SEMI_MAJOR_M = 6378137.0
_ECCENTRICITY = 0.0818191908426215
_SNAP = 1e-4  # of a pixel: closer than this to a pixel edge counts as on it


@dataclass(frozen=True)
class Grid:
    """A north-up window of the global lattice whose first pixel's corner is 180° W, 90° N."""

    column: int
    row: int
    width: int
    height: int
    per_degree: float = PIXELS_PER_DEGREE

    @classmethod
    def covering(cls, bounds: Bounds, per_degree: float = PIXELS_PER_DEGREE) -> Self:
        """The smallest window that holds `bounds`."""
        west, south, east, north = bounds
        column = math.floor((west + 180) * per_degree + _SNAP)
        row = math.floor((90 - north) * per_degree + _SNAP)
        width = math.ceil((east + 180) * per_degree - _SNAP) - column
        height = math.ceil((90 - south) * per_degree - _SNAP) - row
        return cls(column, row, max(width, 1), max(height, 1), per_degree)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def bounds(self) -> Bounds:
        n = self.per_degree
        return (
            self.column / n - 180,
            90 - (self.row + self.height) / n,
            (self.column + self.width) / n - 180,
            90 - self.row / n,
        )

    @property
    def transform(self) -> Affine:
        west, _, _, north = self.bounds
        return Affine(1 / self.per_degree, 0, west, 0, -1 / self.per_degree, north)

    @property
    def longitudes(self) -> NDArray[np.float64]:
        """Of each column's centre."""
        return (self.column + 0.5 + np.arange(self.width)) / self.per_degree - 180

    @property
    def latitudes(self) -> NDArray[np.float64]:
        """Of each row's centre."""
        return 90 - (self.row + 0.5 + np.arange(self.height)) / self.per_degree

    @property
    def row_areas_ha(self) -> NDArray[np.float64]:
        """The area of one pixel in each row, exact on the WGS 84 ellipsoid."""
        edges = 90 - (self.row + np.arange(self.height + 1)) / self.per_degree
        return -np.diff(area_from_equator_ha(edges)) / self.per_degree

    def padded(self, pixels: int) -> Self:
        """This window with `pixels` more on every side."""
        return replace(
            self,
            column=self.column - pixels,
            row=self.row - pixels,
            width=self.width + 2 * pixels,
            height=self.height + 2 * pixels,
        )

    def overlap(self, other: "Grid") -> "Grid | None":
        """The pixels that two windows of one lattice share."""
        column, row = max(self.column, other.column), max(self.row, other.row)
        width = min(self.column + self.width, other.column + other.width) - column
        height = min(self.row + self.height, other.row + other.height) - row
        return Grid(column, row, width, height, self.per_degree) if min(width, height) > 0 else None

    def slices(self, inner: "Grid") -> tuple[slice, slice]:
        """Where `inner`, a part of this window, lies in this window's arrays."""
        row, column = inner.row - self.row, inner.column - self.column
        return slice(row, row + inner.height), slice(column, column + inner.width)


@dataclass(frozen=True, order=True)
class Tile:
    """One square degree, named by its north-west corner: N52E010 is 51–52° N, 10–11° E."""

    north: int
    west: int

    @classmethod
    def parse(cls, name: str) -> Self:
        match = re.fullmatch(r"([NS])([0-9]{2})([EW])([0-9]{3})", name.strip().upper())
        if match:
            north = int(match[2]) * (1 if match[1] == "N" else -1)
            west = int(match[4]) * (1 if match[3] == "E" else -1)
            if -90 < north <= 90 and -180 <= west < 180:
                return cls(north, west)
        raise InputError(
            f"{name!r} is not a tile. Name one by its north-west corner, like N52E010 or S03W060."
        )

    @classmethod
    def at(cls, longitude: float, latitude: float) -> Self:
        """The tile that holds a point."""
        return cls(max(math.ceil(latitude), -89), wrapped(math.floor(longitude)))

    @property
    def id(self) -> str:
        north_south = "N" if self.north >= 0 else "S"
        east_west = "E" if self.west >= 0 else "W"
        return f"{north_south}{abs(self.north):02d}{east_west}{abs(self.west):03d}"

    @property
    def bounds(self) -> Bounds:
        return self.west, self.north - 1, self.west + 1, self.north

    def grid(self, per_degree: float = PIXELS_PER_DEGREE) -> Grid:
        return Grid.covering(self.bounds, per_degree)


def wrapped(longitude: _Degrees, around: float = 0) -> _Degrees:
    """The same meridians, from 180° west of `around` to just short of 180° east of it."""
    turns = (longitude - around + 180) // 360
    return longitude - 360 * turns  # type: ignore[return-value]


def eastward(box: Sequence[float]) -> Bounds:
    """A box whose west exceeds its east, as STAC gives one across 180°, with east beyond 180°."""
    west, south, east, north = box
    return west, south, east + 360 * (east < west), north


def turns_onto(bounds: Sequence[float], target: Sequence[float]) -> list[int]:
    """The multiples of 360° that, added to `bounds`, make its longitudes overlap `target`'s.

    The smallest comes first. Boxes that only touch do not overlap, and latitudes are not compared.
    """
    first = math.floor((target[0] - bounds[2]) / 360) + 1
    stop = math.ceil((target[2] - bounds[0]) / 360)
    return sorted((360 * turn for turn in range(first, stop)), key=abs)


def shifted(bounds: Sequence[float], degrees: float) -> Bounds:
    """A box moved east."""
    west, south, east, north = bounds
    return west + degrees, south, east + degrees, north


def split_at_180(bounds: Sequence[float]) -> list[Bounds]:
    """The one or two boxes between 180° W and 180° E that cover the same ground, from its west."""
    west, south, east, north = shifted(bounds, wrapped(bounds[0]) - bounds[0])
    if east - west >= 360:
        return [(-180, south, 180, north)]
    beyond: list[Bounds] = [(-180, south, east - 360, north)] if east > 180 else []
    return [(west, south, min(east, 180), north), *beyond]


def area_from_equator_ha(latitude: NDArray[np.float64]) -> NDArray[np.float64]:
    """The signed area between the equator and `latitude`, per degree of longitude."""
    e, sine = _ECCENTRICITY, np.sin(np.radians(np.clip(latitude, -90, 90)))
    authalic = sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e
    return _SEMI_MAJOR_M**2 * (1 - e**2) / 2 * authalic * math.radians(1) / 1e4


def blocks(grid: Grid, side: int) -> Iterator[Grid]:
    """`grid` cut into windows of at most `side` pixels a side, from its north-west corner."""
    for row in range(0, grid.height, side):
        for column in range(0, grid.width, side):
            width, height = min(side, grid.width - column), min(side, grid.height - row)
            yield Grid(grid.column + column, grid.row + row, width, height, grid.per_degree)


def tiles_under(grids: Iterable[Grid], degrees: int = 1) -> list[Tile]:
    """The north-west corners of the squares of this size that the windows reach into."""
    covers = (Grid.covering(grid.bounds, 1 / degrees) for grid in grids)
    squares = {square for cover in covers for square in blocks(cover, 1)}
    return sorted(Tile(90 - degrees * one.row, degrees * one.column - 180) for one in squares)


def enclosing(grids: Sequence[Grid]) -> Grid:
    """The narrowest window around windows of one lattice. It may pass 180° E."""
    row, per_degree = min(grid.row for grid in grids), grids[0].per_degree
    height = max(grid.row + grid.height for grid in grids) - row
    spans = sorted((grid.column, grid.column + grid.width) for grid in grids)
    first, stop = spans[0][0], max(end for _, end in spans)
    options, reached = [(stop - first, first)], spans[0][1]
    for start, end in spans:
        if start > reached:  # a gap: the window could instead begin here and go round the globe
            options.append((reached + round(360 * per_degree) - start, start))
        reached = max(reached, end)
    width, column = min(options)
    return Grid(column, row, width, height, per_degree)


def locate(
    longitude: NDArray[Any], latitude: NDArray[Any], per_degree: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row and column of each point. One on an edge goes to the south and east, as in GDAL."""
    # Rounded, because 10.3° lies a hair to the west of the edge that it is typed to be on.
    rows, columns = (
        np.floor(np.round(degrees * per_degree, 6)).astype(int)
        for degrees in (90 - latitude, longitude + 180)
    )
    return rows, columns
