"""Where the pixels of a grid lie in a raster.

Only a coarse mesh is projected, once for each CRS and grid. Its nodes are fixed to the globe, so a
pixel's footprint does not depend on the window that it is read in.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from rasterio import warp
from rasterio.crs import CRS

from stacproc.grid import Grid, turns_onto
from stacproc.inputs.reading.raster import Lattice, Patch
from stacproc.inputs.reading.warp.averaging import Averager, averager_between
from stacproc.inputs.reading.warp.mosaic import Piece
from stacproc.science.arrays import Floats, Integers, Mask

_NODE_DEGREES = 0.045  # straight lines between nodes this close are right to a metre
_MAX_SKEW = 0.2  # the tangent of the largest turn that two passes are trusted with
_SLAB_PIXELS = 400_000
_NARROWEST = 1 / 64  # of a source pixel: keeps a footprint from vanishing in a very coarse source


@dataclass(frozen=True)
class Slab:
    """The unit of work: a few rows of the grid, small enough to stay in a processor's cache.

    `patch` is the source pixels beneath them. `down` and `across` are the edges of the grid's
    pixels, counted in the patch's pixels.
    """

    grid: Grid
    patch: Patch
    down: Floats
    across: Floats
    least: float  # the narrowest footprint, in source pixels

    @cached_property
    def averager(self) -> Averager:
        return averager_between(self.down, self.across, self.patch.shape, self.least)

    def piece(self, share: Floats | float, totals: Mapping[str, Floats]) -> Piece:
        return Piece(self.grid, self.averager.enclosed, share, totals)

    def narrowed(self, wanted: Mask) -> tuple["Slab", slice]:
        """The slab cropped to the columns that hold `wanted`, and the patch's columns for that."""
        width, found = wanted.shape[1], np.flatnonzero(wanted.any(axis=0))
        ends = np.atleast_2d(self.across)[[0, -1]]
        west, east = ends.min(axis=0) - 1, ends.max(axis=0) + 1
        first = int(np.searchsorted(east[1:], found[0]))
        last = int(np.searchsorted(west[:-1], found[-1] + 1))
        if not 0 < last - first < 0.9 * self.grid.width:
            return self, slice(None)
        start, stop = max(math.floor(west[first]), 0), min(math.ceil(east[last]), width)
        offset = self.patch.columns.start
        narrow = Slab(
            replace(self.grid, column=self.grid.column + first, width=last - first),
            replace(self.patch, columns=slice(offset + start, offset + stop)),
            self.down if self.down.ndim == 1 else self.down[:, start:stop],
            self.across[..., first : last + 1] - start,
            self.least,
        )
        return narrow, slice(start, stop)


@dataclass(frozen=True)
class Placement:
    """A mesh over a grid, with each node's column `x` and row `y` in a raster."""

    grid: Grid
    lattice: Lattice
    node_rows: Floats  # in pixels of the global lattice, like Grid.row
    node_columns: Floats
    x: Floats
    y: Floats

    @property
    def upright(self) -> bool:
        """Whether the raster's rows run east, near enough for two passes."""
        if not (np.isfinite(self.x).all() and np.isfinite(self.y).all()):
            return False
        east_x, east_y = np.diff(self.x, axis=1), np.diff(self.y, axis=1)
        south_x, south_y = np.diff(self.x, axis=0), np.diff(self.y, axis=0)
        return bool(
            (abs(east_y) < _MAX_SKEW * east_x).all() and (abs(south_x) < _MAX_SKEW * south_y).all()
        )

    def cropped(self) -> "Placement | None":
        """Only the rows and columns of the grid that meet the raster."""
        x, y, width, height = self.x, self.y, self.lattice.width, self.lattice.height
        across = self.grid.column + np.arange(self.grid.width + 1)
        down = self.grid.row + np.arange(self.grid.height + 1)
        columns = _meeting(across, self.node_columns, x.min(0), x.max(0), width)
        rows = _meeting(down, self.node_rows, y.min(1), y.max(1), height)
        if not (rows.size and columns.size):
            return None
        grid = Grid(int(columns[0]), int(rows[0]), columns.size, rows.size, self.grid.per_degree)
        return replace(self, grid=grid)

    def extent(self, margin: int = 0) -> Patch:
        """All the source pixels that the grid needs, and `margin` more."""
        ends = np.array([0, self.grid.height])
        sides = self._between_rows(self._column_edges[:, [0, -1]], np.arange(self.grid.height + 1))
        columns = _reach(sides, margin, self.lattice.width)
        y = self._between_rows(self._row_edges(columns, every=64), ends)
        rows = _reach(y, margin + (not self._parallel), self.lattice.height)
        return Patch(rows, columns, rows.stop)

    def slabs(self, whole: Patch, margin: int, smooth: bool) -> Iterator[Slab]:
        """The grid from north to south, within the extent that has the same `margin`.

        `smooth` widens a footprint to one source pixel, which interpolates coarse rasters linearly.
        """
        least = 1.0 if smooth else _NARROWEST
        x, y = self._column_edges - whole.columns.start, self._row_edges(whole.columns)
        count = max(int(_SLAB_PIXELS * self.grid.height / max(whole.size, 1)), 32)
        for top in range(0, self.grid.height, count):
            edges = np.arange(top, min(top + count, self.grid.height) + 1)
            rows = _reach(self._between_rows(y, edges[[0, -1]]), margin, self.lattice.height)
            if rows.stop == rows.start or not whole.size:
                continue
            if self._parallel:
                down = _snap(self._between_rows(y, edges)[:, 0] - rows.start, 4096)
                across = _snap(x[0], 4096)
            else:
                down = self._between_rows(y, edges, origin=rows.start)
                across = self._between_rows(x, edges[:-1] + 0.5, origin=0)
            grid = replace(self.grid, row=self.grid.row + top, height=edges.size - 1)
            patch = Patch(rows, whole.columns, max(whole.until, rows.stop))
            yield Slab(grid, patch, down, across, least)

    @cached_property
    def _parallel(self) -> bool:
        return bool(max(np.ptp(self.x, axis=0).max(), np.ptp(self.y, axis=1).max()) < 1e-4)

    @cached_property
    def _column_edges(self) -> Floats:
        """The source column of each of the grid's column edges, on each row of nodes."""
        edges = self.grid.column + np.arange(self.grid.width + 1)
        return np.array([np.interp(edges, self.node_columns, x) for x in self.x])

    def _row_edges(self, columns: slice, every: int = 1) -> Floats:
        """The source row at which each row of nodes crosses the middle of each source column."""
        if self._parallel:
            return self.y[:, :1]
        middles = np.r_[columns.start : columns.stop - 1 : every, columns.stop - 1] + 0.5
        return np.array([np.interp(middles, x, y) for x, y in zip(self.x, self.y, strict=True)])

    def _between_rows(self, nodes: Floats, rows: np.ndarray, origin: int | None = None) -> Floats:
        """Interpolate from the rows of nodes to `rows` of the grid.

        With an `origin`, the result is relative to it and float32. The nodes are rounded first, so
        that float32 holds the result exactly, whatever the origin.
        """
        at = np.interp(self.grid.row + rows, self.node_rows, np.arange(self.node_rows.size))
        above = np.minimum(at.astype(int), self.node_rows.size - 2)
        nodes = nodes[above[0] : above[-1] + 2]
        if origin is not None:
            nodes = (_snap(nodes, 128) - origin).astype(np.float32)
        result = np.diff(nodes, axis=0)[above - above[0]]
        result *= (at - above).astype(nodes.dtype)[:, None]
        result += nodes[above - above[0]]
        return result


def placements(lattice: Lattice, grid: Grid) -> Iterator[Placement]:
    """The grid in the raster: once on each side of 180°, and for each turn of the globe."""
    for part in _either_side_of_180(grid):
        rows, columns, east, north = _mesh(lattice.wkt, part)
        turns = [0]
        if lattice.crs.is_geographic:
            a, b, c = lattice.transform[:3]
            edges = [c + a * x + b * y for x in (0, lattice.width) for y in (0, lattice.height)]
            reach = float(east.min()), 0, float(east.max()), 0
            turns += filter(None, turns_onto(reach, (min(edges), 0, max(edges), 0)))
        for turn in turns:
            with np.errstate(invalid="ignore"):  # a node that the CRS cannot hold is infinite
                x, y = lattice.pixels(east + turn, north)
            yield Placement(part, lattice, rows, columns, x, y)


def _either_side_of_180(grid: Grid) -> Iterator[Grid]:
    globe = round(360 * grid.per_degree)
    for first in range(grid.column // globe * globe, grid.column + grid.width, globe):
        if part := grid.overlap(replace(grid, column=first, width=globe)):
            yield part


@lru_cache(maxsize=64)
def _mesh(wkt: str, grid: Grid) -> tuple[Floats, Floats, Floats, Floats]:
    """The nodes' rows and columns on the global lattice, and their coordinates in a CRS."""
    n = grid.per_degree
    globe, step = round(360 * n), 2 ** max(int(math.log2(_NODE_DEGREES * n)), 0)
    west = grid.column // globe * globe
    rows = _nodes(grid.row, grid.height, step, round(180 * n))
    columns = _nodes(grid.column - west, grid.width, step, globe)
    longitude, latitude = np.meshgrid(columns / n - 180, 90 - rows / n)
    east, north = warp.transform(
        "EPSG:4326", CRS.from_wkt(wkt), longitude.ravel(), latitude.ravel()
    )
    return rows, columns + west, np.reshape(east, latitude.shape), np.reshape(north, latitude.shape)


def _nodes(first: int, count: int, step: int, limit: int) -> Floats:
    multiples = np.arange(first // step - 1, (first + count) // step + 3) * step
    return np.array(sorted(set(multiples.clip(0, limit).tolist())), dtype=float)


def _meeting(edges: Integers, nodes: Floats, least: Floats, most: Floats, size: int) -> Integers:
    """The grid's lines that reach between 0 and `size`, given how far each line of nodes does."""
    reach = np.interp(edges[1:], nodes, most) > 1e-3
    return edges[:-1][reach & (np.interp(edges[:-1], nodes, least) < size - 1e-3)]


def _reach(positions: Floats, margin: int, size: int) -> slice:
    start = min(max(math.floor(positions.min() + 1e-5) - margin, 0), size)
    return slice(start, max(min(math.ceil(positions.max() - 1e-5) + margin, size), start))


def _snap(positions: Floats, steps: int) -> Floats:
    return np.round(positions * steps) / steps
