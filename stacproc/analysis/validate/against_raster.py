"""The map against a reference raster, over the pixels that both have."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from stacproc.analysis.user_raster import UserRaster
from stacproc.analysis.validate.against_plots import CellOptions
from stacproc.analysis.validate.pairs import Pairs, cell_spans
from stacproc.analysis.zonal.aggregator import Aggregator, over_area
from stacproc.analysis.zonal.polygons import Summands
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Bounds, Grid, blocks, split_at_180, wrapped
from stacproc.science.arrays import Floats, Mask
from stacproc.science.statistics.aggregation import by_cell, variance

MAX_PAIRS = 10_000_000
_MOST_BOXES = 500_000


@dataclass(frozen=True)
class Reference:
    """The user's --reference and --reference-sd."""

    values: UserRaster
    sd: UserRaster | None


def against_raster(
    aggregator: Aggregator, year: int, reference: Reference, cells: CellOptions | None
) -> Pairs:
    """Pixel by pixel, or as the means of `cells`. With a forest mask, forest pixels only."""
    product = aggregator.product
    frame = product.frame
    bounds, pixel_degrees = reference.values.extent()
    own_degrees = max(frame.spacing) / PIXELS_PER_DEGREE
    if pixel_degrees > max(1.5 * own_degrees, 0.34 / cells.per_degree if cells else 0):
        other = "" if product.is_raster else ", or `stacproc aggregate` the map to them"
        raise InputError(
            f"The reference's pixels are {pixel_degrees:.3g}° high, coarser than the map's. Give "
            f"--cell {3 * pixel_degrees:.3g} or more{other}."
        )
    if reference.sd:
        reference.sd.extent()
    parts, count = [], 0
    for part in _compared(aggregator, year, reference, bounds, cells):
        parts.append(part)
        if (count := count + len(part)) > MAX_PAIRS:
            mend = "a larger --cell" if cells else "--cell, such as 0.01"
            raise InputError(f"There are over {MAX_PAIRS:,} pairs. Give {mend}.")
    if not count:
        raise InputError(
            f"The reference and the map of {year} have no {'cell' if cells else 'pixel'} with data "
            "in common. Check the reference's CRS and nodata."
        )
    return Pairs.joined(parts)


def _compared(
    aggregator: Aggregator,
    year: int,
    reference: Reference,
    bounds: Bounds,
    cells: CellOptions | None,
) -> Iterator[Pairs]:
    product = aggregator.product
    lattice = cells or CellOptions(product.per_degree, 1)
    if product.frame.is_global:
        side = int(PIXELS_PER_DEGREE * lattice.per_degree / product.per_degree + 1e-6)
        windows = _blocks(Grid.covering(bounds, lattice.per_degree), side)
    else:
        shared = shapely.union_all(
            product.frame.place([shapely.box(*b) for b in split_at_180(bounds)])
        )
        if shared.is_empty:
            return
        if cells:
            yield _in_boxes(aggregator, year, reference, shared, cells)
            return
        windows = blocks(Grid.covering(shared.bounds, product.per_degree), PIXELS_PER_DEGREE)
    for block in windows:
        if product.entries(years=year, bounds=block.bounds):
            yield _compare(aggregator, year, reference, block, lattice.min_plots)


def _layers(
    aggregator: Aggregator, year: int, reference: Reference, grid: Grid
) -> tuple[list[Floats], Mask]:
    """The reference, its SD, the map and its SD, and where they are compared."""
    product = aggregator.product
    mapped, mapped_sd = (product.read(name, year, grid) for name in ("agb", "agb_sd"))
    values, sd = (
        one.mean(grid, product.frame) if one else np.full_like(mapped, np.nan)
        for one in (reference.values, reference.sd)
    )
    both = np.isfinite(values + mapped) & (aggregator.forest(grid, year) >= 0.5)
    return [values, sd, mapped, mapped_sd], both


def _in_boxes(
    aggregator: Aggregator,
    year: int,
    reference: Reference,
    shared: shapely.Geometry,
    cells: CellOptions,
) -> Pairs:
    """Cells that do not follow the map's rows and columns are summed as polygons."""
    frame = aggregator.product.frame
    extent = Grid.covering(
        frame.bounds(Grid.covering(shared.bounds, frame.per_degree)), cells.per_degree
    )
    if math.prod(extent.shape) > _MOST_BOXES:
        raise InputError(f"There are over {_MOST_BOXES:,} cells. Give a larger --cell.")
    longitude, latitude = (
        v.ravel() for v in np.meshgrid(wrapped(extent.longitudes), extent.latitudes)
    )
    half = 0.5 / cells.per_degree
    boxes = shapely.box(longitude - half, latitude - half, longitude + half, latitude + half)

    def summands(grid: Grid) -> Summands:
        layers, both = _layers(aggregator, year, reference, grid)
        area = both * frame.areas(grid)
        weighted = [over_area(one, area) for one in layers]
        return Summands([both.astype(np.float32), area, *weighted[::2]], weighted[1::2])

    sums = aggregator.sum_over(boxes.tolist(), summands, [year]).table()
    fewest = min(
        cells.min_plots, (PIXELS_PER_DEGREE / cells.per_degree) ** 2 / math.prod(frame.spacing) / 2
    )
    kept = sums[:, 0] >= fewest - 1e-3
    count, area, values, mapped = sums[kept, :4].T
    sd, mapped_sd = np.sqrt(np.abs(sums[kept, 4:])).T
    place = longitude[kept], latitude[kept]
    return Pairs(*place, values / area, sd / area, mapped / area, mapped_sd / area, count)


def _blocks(extent: Grid, side: int) -> Iterator[Grid]:
    """A raster a hair wider than the globe must not meet the map twice."""
    once_round = Grid(extent.column, extent.row, round(360 * extent.per_degree), extent.height, 1)
    return blocks(extent.overlap(once_round) or extent, side)


def _compare(
    aggregator: Aggregator, year: int, reference: Reference, cells: Grid, fewest: int
) -> Pairs:
    grid = Grid.covering(cells.bounds, aggregator.product.per_degree)
    layers, both = _layers(aggregator, year, reference, grid)
    count: Floats = both.astype(np.float32)
    if cells.per_degree != grid.per_degree:
        layers, count = _averaged(
            aggregator, [np.where(both, each, 0) for each in layers], count, grid, cells
        )
    fewest = min(fewest, math.floor((grid.per_degree / cells.per_degree) ** 2 + 1e-6))
    rows, columns = np.nonzero(count >= fewest - 1e-3)
    place = aggregator.product.frame.degrees(cells.longitudes[columns], cells.latitudes[rows])
    return Pairs(*place, *(each[rows, columns] for each in (*layers, count)))


def _averaged(
    aggregator: Aggregator, layers: list[Floats], counted: Floats, grid: Grid, cells: Grid
) -> tuple[list[Floats], Floats]:
    """Means and standard errors per cell. The reference's errors correlate as the map's do."""
    rows, columns = cell_spans(grid, cells)
    areas = grid.row_areas_ha[:, None].astype(np.float32)
    area = by_cell(counted * areas, rows, columns).sum(axis=(2, 3))
    area[area == 0] = np.nan
    averaged = []
    for values, sd in (layers[:2], layers[2:]):
        total = by_cell(values * areas, rows, columns).sum(axis=(2, 3), dtype=float)
        spread = variance(by_cell(sd * areas, rows, columns), aggregator.correlation)
        averaged += [total / area, np.sqrt(np.abs(spread)) / area]
    return averaged, by_cell(counted, rows, columns).sum(axis=(2, 3))
