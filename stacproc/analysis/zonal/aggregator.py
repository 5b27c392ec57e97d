"""Summing a product's biomass and its errors over polygons and cells."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from shapely import Geometry

from stacproc.analysis.forest_mask import ForestMask
from stacproc.analysis.selection import first_property
from stacproc.analysis.zonal import polygons as zonal
from stacproc.analysis.zonal.polygons import THREADS
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Grid, blocks
from stacproc.products.entry import Entry
from stacproc.products.product import Product
from stacproc.science.arrays import Floats
from stacproc.science.statistics.aggregation import (
    DECAY_PER_PIXEL,
    Correlation,
    Spans,
    by_cell,
    variance,
)
from stacproc.threads import stream

SLOWEST_DECAY = 0.01  # its reach is 1400 pixels, which a block must also hold
_ALIKE = 0.99
_LEAST_RANDOM_SHARE = 0.3  # of a pixel's SD, since a tile states only its mean systematic error

YearPair = tuple[int, int]
"""(a, b): year a's biomass, over the area that is mapped in both a and b."""

_SIDE = PIXELS_PER_DEGREE  # pixels read at once: one tile, where the cells fit into tiles


class YearLayers(NamedTuple):
    """One year's map on a window."""

    area: Floats  # mapped, in ha
    agb: Floats
    sd: Floats
    systematic: Floats  # relative, and NaN where the map states none

    @property
    def random_sd(self) -> Floats:
        """The SD without the level's error. ESA's is taken whole."""
        level = np.nan_to_num(self.systematic * self.agb)
        return np.sqrt(np.maximum(self.sd**2 - level**2, (_LEAST_RANDOM_SHARE * self.sd) ** 2))


class Totals(NamedTuple):
    """In ha and Mg: over one area as numbers, or over many cells as arrays. NaN is unknown.

    A single pixel's `variance` is instead its SD, from which `aggregation.variance` makes a sum's.
    """

    area: Any = 0.0
    total: Any = 0.0
    variance: Any = 0.0
    systematic: Any = 0.0
    sd: Any = 0.0  # the pixels' SDs added up
    random_sd: Any = 0.0  # and the same without the level's error


class Measurement(NamedTuple):
    """Of one polygon."""

    forest_ha: float
    sums: dict[YearPair, Totals]


@dataclass(frozen=True)
class Aggregator:
    """A product, the correlation of its errors, and perhaps a mask of where to count."""

    product: Product
    correlation: Correlation
    mask: ForestMask | None = None

    @classmethod
    def of(
        cls, product: Product, mask: ForestMask | None = None, decay: float | None = None
    ) -> Self:
        """Without `decay`, an aggregate keeps the one that it was made with."""
        cell = PIXELS_PER_DEGREE / product.per_degree
        if mask and cell > 1:
            raise InputError(
                "A forest mask needs the full-resolution product, because a coarse cell's mean "
                "already mixes forest with other land. Give the mask to `aggregate` instead."
            )
        if decay is None:
            made = first_property(product, "stacproc:aggregation") if cell > 1 else None
            decay = made["correlation_decay"] if made else DECAY_PER_PIXEL
        if not SLOWEST_DECAY <= decay <= 100:
            raise InputError(
                f"--correlation-decay is per pixel and lies between {SLOWEST_DECAY} and 100, not "
                f"{decay:g}. The default is {DECAY_PER_PIXEL}."
            )
        return cls(product, Correlation(decay, cell), mask)

    def forest(self, grid: Grid) -> Floats:
        """The share of each pixel that counts."""
        return self.mask.share(grid) if self.mask else np.ones(grid.shape, np.float32)

    def pixels(
        self, year_pairs: Sequence[YearPair], grid: Grid, share: Floats
    ) -> dict[YearPair, Totals]:
        """What `share` of each pixel of a window adds to each pair. Equal totals are one object."""
        years = {year: self.read(year, grid) for year in {y for pair in year_pairs for y in pair}}
        found: dict[YearPair, Totals] = {}
        for year, other in year_pairs:
            own = years[year]
            common = own.area if other == year else common_area(own.area, years[other].area)
            if (year, year) in found and np.array_equal(common, own.area):
                found[year, other] = found[year, year]
                continue
            common = common * share
            total, sd, random_sd = (
                np.where(common > 0, common * layer, 0)
                for layer in (own.agb, own.sd, own.random_sd)
            )
            systematic = np.where(total > 0, total * own.systematic, 0)
            found[year, other] = Totals(common, total, sd, systematic, sd, random_sd)
        return found

    def measure(
        self,
        polygons: Sequence[Geometry],
        year_pairs: Sequence[YearPair],
        progress: zonal.Progress | None = None,
    ) -> list[Measurement]:
        """Sum each pair of years over each polygon."""
        amounts = [name for name in Totals._fields if name != "variance"]

        def layers(grid: Grid) -> zonal.Summands:
            forest = self.forest(grid)
            pixels = self.pixels(year_pairs, grid, forest).values()
            summed = [getattr(pair, name) for pair in pixels for name in amounts]
            return zonal.Summands(
                [forest * _pixel_areas(grid), *summed], [v.variance for v in pixels]
            )

        rows = self.sum_over(polygons, layers, progress)
        summed = rows[:, 1 : -len(year_pairs)].reshape(len(rows), len(year_pairs), -1)
        whole = np.insert(
            summed, Totals._fields.index("variance"), rows[:, -len(year_pairs) :], axis=2
        )
        return [
            Measurement(forest_ha, dict(zip(year_pairs, map(Totals._make, by_pair), strict=True)))
            for forest_ha, by_pair in zip(rows[:, 0].tolist(), whole.tolist(), strict=True)
        ]

    def sum_over(
        self,
        polygons: Sequence[Geometry],
        layers: Callable[[Grid], zonal.Summands],
        progress: zonal.Progress | None,
    ) -> Floats:
        """`zonal.sum_over` on this product's lattice."""

        def wanted(grid: Grid) -> bool:
            return bool(self.mask or self.product.entries(bounds=grid.bounds))

        per_degree = self.product.per_degree
        return zonal.sum_over(polygons, per_degree, self.correlation, layers, wanted, progress)

    def read(self, year: int, grid: Grid) -> YearLayers:
        """A year's layers on a window."""
        agb, sd, area = (
            self.product.read(layer, year, grid) for layer in ("agb", "agb_sd", "mapped_area")
        )
        np.copyto(area, _pixel_areas(grid), where=np.isnan(area))  # only aggregates have the layer
        area[np.isnan(agb)] = 0
        systematic = np.full(grid.shape, np.nan, np.float32)
        for entry in self.product.entries(years=year, bounds=grid.bounds):
            for turn in (0, 360, -360):
                turned = replace(grid, column=grid.column + round(turn * grid.per_degree))
                if part := turned.overlap(entry.grid):
                    systematic[turned.slices(part)] = _systematic_error(entry)
        return YearLayers(area, agb, sd, systematic)


def _systematic_error(entry: Entry) -> float:
    """The first release's index did not hold it, and is all that a web server can list."""
    stated = entry.facts.get("systematic_error")
    if stated is None and "method" not in entry.facts:
        stated = entry.item["properties"].get("stacproc:systematic_error")
    return np.nan if stated is None else stated


def common_area(one: Floats, other: Floats) -> Floats:
    """The area mapped in both years.

    A coarse cell counts only if it is mapped alike in both: its means over different parts would
    differ even where nothing has changed.
    """
    least = np.minimum(one, other)
    return np.where(least >= _ALIKE * np.maximum(one, other), least, 0)


def year_pairs_of(years: Iterable[int], pairs: Iterable[Sequence[int]] = ()) -> list[YearPair]:
    """Each year by itself, then both years of each pair over the area that they share."""
    shared = [pair for first, last in pairs for pair in ((first, last), (last, first))]
    return [(year, year) for year in years] + shared


def _pixel_areas(grid: Grid) -> Floats:
    return grid.row_areas_ha.astype(np.float32)[:, None]


def cell_sums(
    aggregator: Aggregator, year_pairs: Sequence[YearPair], cells: Grid
) -> dict[YearPair, Totals]:
    """Each pair's totals as arrays on `cells`, with an area of 0 where nothing is mapped."""
    pixels_per_cell = aggregator.product.per_degree / cells.per_degree
    at_once = math.floor(_SIDE / pixels_per_cell + 1e-9)
    parts = [
        part
        for part in blocks(cells, max(at_once, 1))
        if aggregator.product.entries(bounds=part.bounds)
    ]
    if at_once:
        found = stream(lambda part: _small_cells(aggregator, year_pairs, part), parts, THREADS)
    else:  # a cell too large to hold is a polygon like any other
        boxes = [shapely.box(*part.bounds) for part in parts]
        found = (measurement.sums for measurement in aggregator.measure(boxes, year_pairs))
    sums = {
        pair: Totals(*np.zeros((len(Totals._fields), *cells.shape), np.float32))
        for pair in year_pairs
    }
    for part, by_pair in zip(parts, found, strict=True):
        for pair in year_pairs:
            for whole, values in zip(sums[pair], by_pair[pair], strict=True):
                whole[cells.slices(part)] = values
    return sums


def _small_cells(
    aggregator: Aggregator, year_pairs: Sequence[YearPair], cells: Grid
) -> dict[YearPair, Totals]:
    per_degree = aggregator.product.per_degree
    row_edges, column_edges = (
        np.round((first + np.arange(count + 1)) * per_degree / cells.per_degree, 6)
        for first, count in ((cells.row, cells.height), (cells.column, cells.width))
    )
    row, column = math.floor(row_edges[0]), math.floor(column_edges[0])
    height, width = math.ceil(row_edges[-1]) - row, math.ceil(column_edges[-1]) - column
    grid = Grid(column, row, width, height, per_degree)
    rows, columns = Spans.between(row_edges - row), Spans.between(column_edges - column)

    def inside(values: Floats) -> Floats:
        return by_cell(values, rows, columns).sum(axis=(2, 3), dtype=np.float64)

    def add(pixels: Totals) -> Totals:
        variances = variance(by_cell(pixels.variance, rows, columns), aggregator.correlation)
        sums = inside(pixels.area), inside(pixels.total), variances, inside(pixels.systematic)
        return Totals(*sums)

    added: dict[int, Totals] = {}
    by_pair = aggregator.pixels(year_pairs, grid, aggregator.forest(grid))
    for pixels in by_pair.values():
        if id(pixels) not in added:
            added[id(pixels)] = add(pixels)
    return {pair: added[id(pixels)] for pair, pixels in by_pair.items()}
