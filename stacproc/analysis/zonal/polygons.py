"""Summing per-pixel layers over polygons, and the variance of sums of correlated errors.

What is summed is a part: a polygon, or with strata one class within it.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from shapely import Geometry

from stacproc.analysis.zonal.tasks import ZonalTask, zonal_tasks
from stacproc.grid import PIXELS_PER_DEGREE, Grid, blocks
from stacproc.inputs.regions import coverage
from stacproc.products.frames import Frame
from stacproc.science.arrays import Floats, Integers
from stacproc.science.statistics.aggregation import Correlation, grouped_variance
from stacproc.threads import stream

THREADS = min(os.cpu_count() or 1, 4)
CLASS_BITS = 32  # a part's key is its polygon's index shifted by these, plus its class's number
_READ_SIDE = 1900  # pixels: a block with its usual margin is read at once

Progress = Callable[[int, int], None]
Square = tuple[int, int]
"""The row and column of a square of 1125 pixels. At full resolution it is a tile."""


@dataclass(frozen=True)
class Summands:
    """What each pixel of a window adds if it lies wholly in a polygon. NaN makes a sum unknown."""

    amounts: Sequence[Floats]
    errors: Sequence[Floats] = ()  # SDs


class ClassShares(NamedTuple):
    """The classes in each pixel of a window, pixel after pixel."""

    counts: Integers  # of classes in each pixel. The others have an entry for each class.
    numbers: Integers
    of_area: Floats
    of_forest: Floats  # the share of the pixel's summands


@dataclass(frozen=True)
class PartSums:
    """Each part's sums, also square by square."""

    keys: Integers  # in order
    areas: Floats  # in ha
    _variances: Floats
    _starts: Integers  # each part's rows of the next two, up to the next part's
    _squares: Integers
    _amounts: Floats

    def row(self, part: int) -> list[float]:
        """Its sum of each amount, and then the variance of each error's sum."""
        start, stop = self._starts[part : part + 2].tolist()
        amounts = self._amounts[start] if stop == start + 1 else self._amounts[start:stop].sum(0)
        return amounts.tolist() + self._variances[part].tolist()

    def table(self) -> Floats:
        """Every part's `row`."""
        amounts = np.zeros((len(self.keys), self._amounts.shape[1]))
        np.add.at(amounts, np.repeat(np.arange(len(amounts)), np.diff(self._starts)), self._amounts)
        return np.hstack([amounts, self._variances])

    def by_square(self, part: int) -> list[tuple[Square, list[float]]]:
        """Its amounts in each square that it reaches."""
        own = slice(*self._starts[part : part + 2].tolist())
        squares, amounts = self._squares[own].tolist(), self._amounts[own].tolist()
        return [((row, column), sums) for (row, column), sums in zip(squares, amounts, strict=True)]

    def over(self, keys: Integers) -> "PartSums":
        """The same with more parts, whose sums are 0. `keys` holds them all, in order."""
        at, counts = np.searchsorted(keys, self.keys), np.zeros(len(keys) + 1, np.intp)
        areas, variances = np.zeros(len(keys)), np.zeros((len(keys), self._variances.shape[1]))
        areas[at] = self.areas
        variances[at] = self._variances
        counts[at + 1] = np.diff(self._starts)
        return PartSums(keys, areas, variances, counts.cumsum(), self._squares, self._amounts)


def square_grid(square: Square, per_degree: float) -> Grid:
    side = PIXELS_PER_DEGREE
    return Grid(square[1] * side, square[0] * side, side, side, per_degree)


def squares_under(grid: Grid) -> Iterator[Square]:
    rows, columns = (
        range(first // PIXELS_PER_DEGREE, (first + size - 1) // PIXELS_PER_DEGREE + 1)
        for first, size in ((grid.row, grid.height), (grid.column, grid.width))
    )
    return ((row, column) for row in rows for column in columns)


def polygon_keys(count: int) -> Integers:
    """The keys of whole polygons, which are also those of their land that has no class."""
    return np.arange(count, dtype=np.int64) << CLASS_BITS


class _TaskSums(NamedTuple):
    """Of one task. A piece is what a part has in one square."""

    pieces: Integers  # (piece, 3): the key, and the square's row and column
    amounts: Floats  # (piece, amount), the area first
    keys: Integers
    variances: Floats  # (key, error)


class _PartPixels(NamedTuple):
    """The pixels of a window that each part covers, part after part."""

    keys: Integers
    counts: Integers
    pixels: Integers
    of_area: Floats
    of_forest: Floats

    @classmethod
    def of(cls, task: ZonalTask, grid: Grid) -> Self:
        if task.core is None:
            covered = coverage.covered_pixels(task.geometries, grid)
            counts = np.array([len(pixels) for pixels, _ in covered])
            pixels, shares = map(np.concatenate, zip(*covered, strict=True))
        else:
            part = task.geometries[0]
            part = part if grid == task.grid else coverage.clipped(part, grid)
            share = coverage.covered_share(part, grid).ravel() if part else np.zeros(0, np.float32)
            pixels = np.flatnonzero(share)
            counts, shares = np.array([len(pixels)]), share[pixels]
        keys = np.array(task.members, np.int64) << CLASS_BITS
        return cls(keys[counts > 0], counts[counts > 0], pixels.astype(np.int32), shares, shares)

    def by_class(self, classes: ClassShares) -> "_PartPixels":
        held = classes.counts[self.pixels]
        own = np.repeat(np.arange(len(held), dtype=np.int32), held)
        entry = (classes.counts.cumsum()[self.pixels] - held.cumsum())[own] + np.arange(len(own))
        keys = np.repeat(self.keys, self.counts)[own] + classes.numbers[entry]
        order = np.argsort(keys, kind="stable")
        own, entry = own[order], entry[order]
        shares = (self.of_area[own] * of[entry] for of in (classes.of_area, classes.of_forest))
        keys, counts = np.unique(keys, return_counts=True)
        return _PartPixels(keys, counts, self.pixels[own], *shares)


@dataclass(frozen=True)
class Summation:
    """How to sum the layers that `read` gives on a window of a frame.

    A window that is not `wanted` adds 0, and is not read. Errors are first added up in cells of
    `binned` pixels a side, which `correlation` is about.
    """

    frame: Frame
    correlation: Correlation
    binned: int
    read: Callable[[Grid], Summands]
    wanted: Callable[[Grid], bool]
    classes: Callable[[Grid], ClassShares] | None = None

    def over(self, placed: Sequence[Geometry], progress: Progress | None = None) -> PartSums:
        """The sums of polygons in the frame's coordinates. Each has at least its part 0."""
        per_degree = self.frame.per_degree
        blank = self.read(Grid(0, 0, 1, 1, per_degree))
        margin = self.correlation.reach if blank.errors else 0
        tasks = list(zonal_tasks(placed, per_degree, self.binned, margin, self.wanted))
        whole = polygon_keys(len(placed))
        nothing = np.zeros((0, 3), np.int64), np.zeros((0, 1 + len(blank.amounts)))
        found = [_TaskSums(*nothing, whole, np.zeros((len(whole), len(blank.errors))))]
        for done, one in enumerate(stream(self._sum, tasks, THREADS), start=1):
            found += one
            if progress:
                progress(done, len(tasks))
        pieces, amounts, keys, variances = map(np.concatenate, zip(*found, strict=True))
        del found
        keys, variances = _added(keys[:, None], variances)
        pieces, amounts = _added(pieces, amounts)
        part = np.searchsorted(keys[:, 0], pieces[:, 0])
        starts = np.searchsorted(part, np.arange(len(keys) + 1))
        areas = np.bincount(part, amounts[:, 0], len(keys)).astype(float)
        return PartSums(keys[:, 0], areas, variances, starts, pieces[:, 1:], amounts[:, 1:])

    def _sum(self, task: ZonalTask) -> list[_TaskSums]:
        side = max(_READ_SIDE // self.binned, 1) * self.binned
        windows = [w for w in blocks(task.grid, side) if self.wanted(w)] if task.core else []
        pieces, amounts, cells = [], [], []
        for grid in windows if task.core else [task.grid]:
            cover = _PartPixels.of(task, grid)
            if not len(cover.pixels):
                continue
            cover = cover.by_class(self.classes(grid)) if self.classes else cover
            layers = self.read(grid)
            own = _amounts(cover, grid, task.core or grid, self.frame.areas(grid), layers.amounts)
            pieces.append(own[0])
            amounts.append(own[1])
            cells.append(_error_cells(cover, grid, layers.errors, self.binned))
        if not cells:
            return []
        keys, counts, rows, columns, errors = _joined(cells)
        ends, binned = None, self.binned
        if core := task.core:
            ends = (core.row + core.height) // binned, (core.column + core.width) // binned
        variances = grouped_variance(errors, rows, columns, counts, self.correlation, ends)
        return [_TaskSums(np.concatenate(pieces), np.concatenate(amounts), keys, variances)]


def _amounts(
    cover: _PartPixels, grid: Grid, core: Grid, areas: Floats, layers: Sequence[Floats]
) -> tuple[Integers, Floats]:
    """The pieces in a window's part of `core`, and their areas and sums."""
    squares = np.array(list(squares_under(grid)))
    square_of = np.full(grid.shape, len(squares), np.int32)  # the last is for the margin
    for index, square in enumerate(squares.tolist()):
        if (inner := square_grid(square, grid.per_degree).overlap(core)) and (
            inner := inner.overlap(grid)
        ):
            square_of[grid.slices(inner)] = index
    slots = len(squares) + 1
    piece = np.repeat(np.arange(len(cover.keys), dtype=np.int32) * slots, cover.counts)
    piece += square_of.take(cover.pixels)

    def summing(shares: Floats) -> Callable[[Floats], NDArray[Any]]:
        """By runs of pixels in one piece, which are a sparse matrix's rows as they stand."""
        at = np.s_[:] if shares.all() else shares > 0  # or a NaN that has no share would count
        starts = np.flatnonzero(np.diff(piece[at], prepend=-1, append=-1)).astype(np.int32)
        starts = starts if len(starts) else np.zeros(1, np.int32)
        entries = (shares[at].astype(float), cover.pixels[at], starts)
        owners = piece[at][starts[:-1]]
        runs = sparse.csr_array(entries, (len(owners), square_of.size))
        return lambda layer: np.bincount(owners, runs @ layer.ravel(), len(cover.keys) * slots)

    summed = summing(cover.of_area)
    sums = [summed(np.broadcast_to(areas, grid.shape))]
    summed = summed if cover.of_forest is cover.of_area else summing(cover.of_forest)
    sums += map(summed, layers)
    held = np.flatnonzero(sums[0])
    held = held[held % slots < len(squares)]
    pieces = np.column_stack([cover.keys[held // slots], squares[held % slots]])
    return pieces, np.column_stack([one[held] for one in sums])


class _ErrorCells(NamedTuple):
    """The cells that each part covers, part after part, with their weighted SDs."""

    keys: Integers
    counts: Integers
    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    errors: Floats  # (error, cell)


def _error_cells(
    cover: _PartPixels, grid: Grid, layers: Sequence[Floats], binned: int
) -> _ErrorCells:
    errors = np.zeros((len(layers), len(cover.pixels)), np.float32)
    for weighted, layer in zip(errors, layers, strict=True):
        np.multiply(layer.take(cover.pixels), cover.of_forest, weighted, where=cover.of_forest > 0)
    rows, columns = np.divmod(cover.pixels, np.int32(grid.width))
    rows += grid.row
    columns += grid.column
    if binned == 1:
        return _ErrorCells(cover.keys, cover.counts, rows, columns, errors)
    cells = Grid(grid.column // binned, grid.row // binned, grid.width // binned + 2, 1)
    size = cells.width * (grid.height // binned + 2)
    place = (rows // binned - cells.row) * cells.width + columns // binned - cells.column
    part = np.repeat(np.arange(len(cover.keys)), cover.counts)
    held, cell_of = np.unique(part * size + place, return_inverse=True)
    added = [np.bincount(cell_of, weighted) for weighted in errors]
    rows, columns = np.divmod((held % size).astype(np.int32), np.int32(cells.width))
    errors = np.array(added, np.float32).reshape(len(layers), len(held))
    counts = np.bincount(held // size)
    return _ErrorCells(cover.keys, counts, rows + cells.row, columns + cells.column, errors)


def _joined(windows: Sequence[_ErrorCells]) -> _ErrorCells:
    if len(windows) == 1:
        return windows[0]
    keys, counts, *cells = (np.concatenate(one, axis=-1) for one in zip(*windows, strict=True))
    keys = np.repeat(keys, counts)
    order = np.argsort(keys, kind="stable")
    keys, counts = np.unique(keys, return_counts=True)
    return _ErrorCells(keys, counts, *(one[..., order] for one in cells))


def _added(labels: Integers, values: Floats) -> tuple[Integers, Floats]:
    """The distinct rows of `labels` in order, and for each the sum of its rows of `values`."""
    if not len(labels):
        return labels, values
    order = np.lexsort(labels.T[::-1])
    labels, values = labels[order], values[order]
    starts = np.flatnonzero(np.r_[True, np.diff(labels, axis=0).any(axis=1)])
    if len(starts) == len(labels):
        return labels, values
    return labels[starts], np.add.reduceat(values, starts)
