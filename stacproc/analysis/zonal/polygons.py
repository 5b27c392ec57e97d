"""Summing per-pixel layers over polygons, and the variance of sums of correlated errors.

A large polygon is cut into parts, each read by itself. Small ones are grouped by place, so that
many thousands share one read.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from shapely import Geometry

from stacproc.grid import Grid, blocks, enclosing
from stacproc.inputs.regions import coverage
from stacproc.inputs.regions.coverage import clipped
from stacproc.science.arrays import Floats
from stacproc.science.statistics.aggregation import Correlation, scattered_variance, variance_share
from stacproc.threads import stream

BLOCK = 1500  # pixels along each side of what one thread holds
THREADS = min(os.cpu_count() or 1, 4)
_SMALL = 250  # a polygon of up to so many pixels a side shares its read with its neighbours
_GROUP_SIDE, _MOST_IN_GROUP = 1125, 5000
_FEW_PIXELS = 150  # up to which the double sum is quicker than its FFT

Progress = Callable[[int, int], None]
_BLOCKS_IN_PART = 12  # along a side: the world is then a few hundred parts


@dataclass(frozen=True)
class Summands:
    """What each pixel of a window adds if it lies wholly in a polygon. NaN makes a sum unknown."""

    amounts: Sequence[Floats]
    errors: Sequence[Floats]  # SDs


@dataclass(frozen=True)
class _Task:
    grid: Grid
    members: list[int]  # the polygons' indices
    geometries: list[Geometry]
    core: tuple[int, int] | None = None  # of a large polygon's part


def sum_over(
    polygons: Sequence[Geometry],
    per_degree: float,
    correlation: Correlation,
    read: Callable[[Grid], Summands],
    wanted: Callable[[Grid], bool],
    progress: Progress | None = None,
) -> Floats:
    """A row for each polygon: its sum of each amount, and then the variance of each error's sum.

    `wanted` tells whether a window holds anything. One that does not adds 0, and is not read.
    """
    tasks = [t for t in _tasks(polygons, per_degree, correlation.reach, wanted) if wanted(t.grid)]
    blank = read(Grid(0, 0, 1, 1, per_degree))
    sums = np.zeros((len(polygons), len(blank.amounts) + len(blank.errors)))
    results = stream(lambda task: _sums(task, read(task.grid), correlation), tasks, THREADS)
    for done, (task, rows) in enumerate(zip(tasks, results, strict=True), start=1):
        sums[task.members] += rows
        if progress:
            progress(done, len(tasks))
    return sums


def _tasks(
    polygons: Sequence[Geometry], per_degree: float, margin: int, wanted: Callable[[Grid], bool]
) -> Iterator[_Task]:
    groups = defaultdict(list)
    for index, (polygon, bounds) in enumerate(
        zip(polygons, shapely.bounds(polygons).tolist(), strict=True)
    ):
        if polygon.is_empty:
            continue
        grid = Grid.covering(bounds, per_degree)
        if 0 < min(grid.shape) <= max(grid.shape) <= min(_SMALL, BLOCK):
            groups[grid.row // _GROUP_SIDE, grid.column // _GROUP_SIDE].append((index, grid))
        else:
            for piece in _parts(polygon, per_degree, BLOCK, margin, wanted):
                yield _Task(piece.grid, [index], [piece.geometry], piece.core)
    for _, group in sorted(groups.items()):
        group.sort(key=lambda member: member[1].row)
        for start in range(0, len(group), _MOST_IN_GROUP):
            members, grids = zip(*group[start : start + _MOST_IN_GROUP], strict=True)
            yield _Task(enclosing(grids), list(members), [polygons[i] for i in members])


def _sums(task: _Task, layers: Summands, correlation: Correlation) -> Floats:
    if task.core is not None:
        share = coverage.covered_share(task.geometries[0], task.grid)
        return np.array([_part_sums(share, task.core, layers, correlation)])
    rows = np.zeros((len(task.members), len(layers.amounts) + len(layers.errors)))
    covered = coverage.covered_pixels(task.geometries, task.grid)
    counts = np.array([len(pixels) for pixels, _ in covered])
    few = np.flatnonzero((counts > 0) & (counts <= _FEW_PIXELS))
    if len(few):
        pixels = np.concatenate([covered[index][0] for index in few])
        shares = np.concatenate([covered[index][1] for index in few])
        weighted = np.stack(
            [one.take(pixels) * shares for one in (*layers.amounts, *layers.errors)]
        )
        starts, split = counts[few].cumsum() - counts[few], len(layers.amounts)
        rows[few, :split] = np.add.reduceat(weighted[:split], starts, axis=1, dtype=np.float64).T
        places = np.divmod(pixels, task.grid.width)
        for index, start, count in zip(few, starts, counts[few], strict=True):
            own = np.s_[start : start + count]
            at = places[0][own], places[1][own]
            rows[index, split:] = scattered_variance(weighted[split:, own], *at, correlation)
    for index in np.flatnonzero(counts > _FEW_PIXELS):
        down, across = np.divmod(covered[index][0], task.grid.width)
        window = np.s_[down.min() : down.max() + 1, across.min() : across.max() + 1]
        share = np.zeros((np.ptp(down) + 1, np.ptp(across) + 1), np.float32)
        share[down - down.min(), across - across.min()] = covered[index][1]
        part = Summands(
            *([one[window] for one in kind] for kind in (layers.amounts, layers.errors))
        )
        rows[index] = _part_sums(share, share.shape, part, correlation)
    return rows


def _part_sums(
    share: Floats, core: tuple[int, ...], layers: Summands, correlation: Correlation
) -> list[float]:
    inside, own = share > 0, np.s_[: core[0], : core[1]]
    amounts = [
        np.sum(one[own] * share[own], where=inside[own], dtype=np.float64) for one in layers.amounts
    ]
    variances: dict[int, float] = {}  # two years over the same area may share a layer
    for one in layers.errors:
        if id(one) not in variances:
            errors = np.where(inside, one * share, np.float32(0))
            variances[id(one)] = variance_share(errors, (core[0], core[1]), correlation)
    return [*map(float, amounts), *(variances[id(one)] for one in layers.errors)]


@dataclass(frozen=True)
class _PolygonPart:
    """The part of a polygon in one block, and in that block's margin to the south and east."""

    geometry: Geometry
    grid: Grid
    core: tuple[int, int]  # how many of the grid's rows and columns are the block's own


def _parts(
    geometry: Geometry, per_degree: float, side: int, margin: int, wanted: Callable[[Grid], bool]
) -> Iterator[_PolygonPart]:
    """Cut a polygon that is split at 180° into blocks. Their margins reach across 180°.

    Large parts that are not `wanted` are passed over, so a polygon far beyond a map costs little.
    """
    if geometry.is_empty:
        return
    shapely.prepare(geometry)
    parts = blocks(Grid.covering(geometry.bounds, per_degree), _BLOCKS_IN_PART * side)
    for block in (b for one in parts if wanted(one.padded(margin)) for b in blocks(one, side)):
        window = replace(block, width=block.width + margin, height=block.height + margin)
        part = clipped(geometry, window)
        if part.is_empty or not (grid := Grid.covering(part.bounds, per_degree).overlap(window)):
            continue
        if core := grid.overlap(block):
            yield _PolygonPart(part, grid, core.shape)
