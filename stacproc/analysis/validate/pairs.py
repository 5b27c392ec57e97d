"""Map and reference values side by side, and the cells that they may be averaged over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from stacproc.analysis.selection import cells_per_degree
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Grid
from stacproc.products.product import Product
from stacproc.science.arrays import Floats, Integers
from stacproc.science.statistics.aggregation import Spans


@dataclass(frozen=True, eq=False)
class Pairs:
    """One entry per plot, pixel or cell in each array. An SD that is unknown is NaN."""

    longitude: Floats
    latitude: Floats
    reference: Floats
    reference_sd: Floats
    map: Floats
    map_sd: Floats
    count: Floats
    """How many plots or pixels each reference value is the mean of."""

    @classmethod
    def joined(cls, parts: Sequence["Pairs"]) -> "Pairs":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.map)


def lattice(product: Product, cell: float) -> float:
    """The lattice of `--cell`, which starts at 180° W and 90° N like the product's own."""
    finest = max(product.frame.spacing) / PIXELS_PER_DEGREE
    coarsest = min(PIXELS_PER_DEGREE * max(finest, 1 / PIXELS_PER_DEGREE), 90)
    if not finest * 0.999 <= cell <= coarsest:
        raise InputError(
            f"--cell is in degrees, from {finest:.3g} to {coarsest:g} for this product, not "
            f"{cell:g}. For about 10 km give 0.1."
        )
    return cells_per_degree(cell)


def cell_spans(grid: Grid, cells: Grid) -> tuple[Spans, Spans]:
    """The rows and the columns of `grid` that each of `cells`, which it covers, takes in."""
    ratio = grid.per_degree / cells.per_degree
    return (
        Spans.between((cells.row + np.arange(cells.height + 1)) * ratio - grid.row),
        Spans.between((cells.column + np.arange(cells.width + 1)) * ratio - grid.column),
    )


def windows(
    rows: Integers, columns: Integers, per_degree: float, side: int
) -> Iterator[tuple[Integers, Grid, tuple[Integers, Integers]]]:
    """Group scattered pixels into windows of at most `side`, so that each is read once.

    Yields the members of a group, its window, and where in that window each member lies.
    """
    groups = (rows // side) * (columns.max(initial=0) + 1) + columns // side
    order = np.argsort(groups, kind="stable")
    for members in (
        np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ()
    ):
        row, column = int(rows[members].min()), int(columns[members].min())
        inside = rows[members] - row, columns[members] - column
        height, width = (int(each.max()) + 1 for each in inside)
        yield members, Grid(column, row, width, height, per_degree), inside
