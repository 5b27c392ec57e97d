"""Cutting the sums over polygons into tasks, each of which one thread can hold.

A large polygon is cut into blocks, each read by itself. Small ones are grouped by place, so that
many thousands share one read.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import shapely
from shapely import Geometry

from stacproc.grid import Grid, blocks, enclosing
from stacproc.inputs.regions.coverage import clipped

BLOCK = 1500  # cells along each side of a large polygon's block
_SMALL = 250  # a polygon of up to so many pixels a side shares its read with its neighbours
_GROUP_SIDE = 1125
_MOST_IN_GROUP, _MOST_PIXELS_IN_GROUP = 5000, 1_500_000
_BLOCKS_IN_PART = 12  # along a side: the world is then a few hundred parts


@dataclass(frozen=True)
class ZonalTask:
    """Some polygons, or one block of a polygon with its margin to the south and east."""

    grid: Grid
    members: list[int]  # the polygons' indices
    geometries: list[Geometry]
    core: Grid | None = None  # the block without its margin


def zonal_tasks(
    polygons: Sequence[Geometry],
    per_degree: float,
    binned: int,
    margin: int,
    wanted: Callable[[Grid], bool],
) -> Iterator[ZonalTask]:
    """Blocks and their `margin` are counted in cells of `binned` pixels a side."""
    groups = defaultdict(list)
    for index, bounds in enumerate(shapely.bounds(polygons).tolist()):
        if polygons[index].is_empty:
            continue
        grid = Grid.covering(bounds, per_degree)
        if max(grid.shape) <= min(_SMALL, BLOCK):
            groups[grid.row // _GROUP_SIDE, grid.column // _GROUP_SIDE].append((index, grid))
        else:
            yield from _blocks(index, polygons[index], per_degree, binned, margin, wanted)
    for _, group in sorted(groups.items()):
        for batch in _batches(sorted(group, key=lambda member: member[1].row)):
            members, grids = zip(*batch, strict=True)
            if wanted(grid := enclosing(grids)):
                yield ZonalTask(grid, list(members), [polygons[i] for i in members])


def _batches(group: list[tuple[int, Grid]]) -> Iterator[list[tuple[int, Grid]]]:
    start = pixels = 0
    for stop, (_, grid) in enumerate(group, start=1):
        pixels += grid.width * grid.height
        if stop in (len(group), start + _MOST_IN_GROUP) or pixels > _MOST_PIXELS_IN_GROUP:
            yield group[start:stop]
            start, pixels = stop, 0


def _blocks(
    index: int,
    polygon: Geometry,
    per_degree: float,
    binned: int,
    margin: int,
    wanted: Callable[[Grid], bool],
) -> Iterator[ZonalTask]:
    """Margins reach across 180°. A polygon far beyond a map costs little."""

    def pixels(cells: Grid) -> Grid:
        sizes = cells.column, cells.row, cells.width, cells.height
        column, row, width, height = (binned * size for size in sizes)
        return Grid(column, row, width, height, per_degree)

    shapely.prepare(polygon)
    parts = blocks(Grid.covering(polygon.bounds, per_degree / binned), _BLOCKS_IN_PART * BLOCK)
    for block in (b for one in parts if wanted(one.padded(margin)) for b in blocks(one, BLOCK)):
        window = replace(block, width=block.width + margin, height=block.height + margin)
        if not wanted(window) or (part := clipped(polygon, window)).is_empty:
            continue
        cells = Grid.covering(part.bounds, window.per_degree).overlap(window)
        if cells and (core := cells.overlap(block)):
            yield ZonalTask(pixels(cells), [index], [part], pixels(core))
