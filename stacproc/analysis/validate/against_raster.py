"""The map against a reference raster, over the pixels that both have."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stacproc.analysis.user_raster import UserRaster
from stacproc.analysis.validate.against_plots import CellOptions
from stacproc.analysis.validate.pairs import Pairs, cell_spans
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Grid, blocks
from stacproc.science.arrays import Floats
from stacproc.science.statistics.aggregation import by_cell, variance

MAX_PAIRS = 10_000_000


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
    lattice = cells or CellOptions(product.per_degree, 1)
    bounds, pixel_degrees = reference.values.extent()
    if pixel_degrees > max(1.5 / product.per_degree, 0.34 / lattice.per_degree):
        raise InputError(
            f"The reference's pixels are {pixel_degrees:.3g}° high, coarser than the map's. Give "
            f"--cell {3 * pixel_degrees:.3g} or more, or `stacproc aggregate` the map to them."
        )
    if reference.sd:
        reference.sd.extent()
    parts, count = [], 0
    side = int(PIXELS_PER_DEGREE * lattice.per_degree / product.per_degree + 1e-6)
    for block in _blocks(Grid.covering(bounds, lattice.per_degree), side):
        if product.entries(years=year, bounds=block.bounds):
            parts.append(_compare(aggregator, year, reference, block, lattice.min_plots))
            if (count := count + len(parts[-1])) > MAX_PAIRS:
                raise InputError(f"There are over {MAX_PAIRS:,} pairs. Give --cell, such as 0.01.")
    if not count:
        raise InputError(
            f"The reference and the map of {year} have no {'cell' if cells else 'pixel'} with data "
            "in common. Check the reference's CRS and nodata."
        )
    return Pairs.joined(parts)


def _blocks(extent: Grid, side: int) -> Iterator[Grid]:
    """A raster a hair wider than the globe must not meet the map twice."""
    once_round = Grid(extent.column, extent.row, round(360 * extent.per_degree), extent.height, 1)
    return blocks(extent.overlap(once_round) or extent, side)


def _compare(
    aggregator: Aggregator, year: int, reference: Reference, cells: Grid, fewest: int
) -> Pairs:
    grid = Grid.covering(cells.bounds, aggregator.product.per_degree)
    values = reference.values.mean(grid)
    sd = reference.sd.mean(grid) if reference.sd else np.full_like(values, np.nan)
    mapped, mapped_sd = (aggregator.product.read(name, year, grid) for name in ("agb", "agb_sd"))
    both = np.isfinite(values + mapped) & (aggregator.forest(grid) >= 0.5)
    layers, count = [values, sd, mapped, mapped_sd], both.astype(np.float32)
    if cells.per_degree != grid.per_degree:
        layers, count = _averaged(
            aggregator, [np.where(both, each, 0) for each in layers], count, grid, cells
        )
    fewest = min(fewest, math.floor((grid.per_degree / cells.per_degree) ** 2 + 1e-6))
    rows, columns = np.nonzero(count >= fewest - 1e-3)
    place = (cells.longitudes[columns] + 180) % 360 - 180, cells.latitudes[rows]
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
