"""Summing a product's biomass and its errors over polygons and cells."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from shapely import Geometry

from stacproc.analysis.forest_mask import ForestMask
from stacproc.analysis.selection import first_property
from stacproc.analysis.strata import Strata
from stacproc.analysis.zonal.polygons import THREADS, PartSums, Progress, Summands, Summation
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Bounds, Grid, blocks, turns_onto
from stacproc.products.entry import Entry
from stacproc.products.frames import Frame
from stacproc.products.product import Product
from stacproc.science.arrays import Floats
from stacproc.science.statistics.aggregation import (
    DECAY_PER_PIXEL,
    Correlation,
    Spans,
    by_cell,
    variance,
)
from stacproc.science.statistics.change import random_sd
from stacproc.threads import stream

SLOWEST_DECAY = 0.01  # its reach is 1400 pixels, which a block must also hold
_ALIKE = 0.99

YearPair = tuple[int, int]
"""(a, b): year a's biomass, over the area that is mapped in both a and b."""

_SIDE = PIXELS_PER_DEGREE  # pixels read at once: one tile, where the cells fit into tiles


class YearLayers(NamedTuple):
    """One year's map on a window."""

    area: Floats  # mapped, in ha
    agb: Floats
    sd: Floats
    systematic: Floats  # the SD of the level's logarithm, and NaN where the map states none
    is_coarse: bool = False  # its SD is that of a mean, in which the level has averaged out

    @property
    def random_sd(self) -> Floats:
        """The SD without the level's error. ESA's is taken whole."""
        if self.is_coarse or np.isnan(self.systematic).all():
            return self.sd
        return random_sd(self.agb, self.sd, self.systematic)


class Totals(NamedTuple):
    """In ha and Mg: over one area as numbers, or over many cells as arrays. NaN is unknown.

    A single pixel's `variance` is instead its SD, from which `aggregation.variance` makes a sum's.
    """

    area: Any = 0.0
    total: Any = 0.0
    variance: Any = 0.0
    systematic: Any = 0.0


class Stock(NamedTuple):
    """One year's sums over a polygon, in ha and Mg. NaN is unknown."""

    forest_area: Any  # mapped or not, and all of it where there is no mask
    area: Any
    total: Any
    systematic: Any
    sd: Any  # the pixels' SDs added up
    random_sd: Any  # and the same without the level's error
    variance: Any


@dataclass(frozen=True)
class Aggregator:
    """A product, the correlation of its errors, and perhaps a mask and strata."""

    product: Product
    correlation: Correlation
    mask: ForestMask | None = None
    strata: Strata | None = None

    @classmethod
    def of(
        cls,
        product: Product,
        mask: ForestMask | None = None,
        decay: float | None = None,
        strata: Strata | None = None,
    ) -> Self:
        """Without `decay`, an aggregate keeps the one that it was made with."""
        made = first_property(product, "stacproc:aggregation") if product.is_coarse else None
        if product.is_coarse and (mask or strata):
            what = "A forest mask" if mask else "--strata"
            mend = " Give the mask to `aggregate` instead." if made and mask else ""
            raise InputError(
                f"{what} needs the full-resolution product, because a coarse cell's mean already "
                f"mixes forest with other land.{mend}"
            )
        if decay is None:
            decay = made["correlation_decay"] if made else DECAY_PER_PIXEL
        if not SLOWEST_DECAY <= decay <= 100:
            raise InputError(
                f"--correlation-decay is per 1/1125° or 99 m, and lies between {SLOWEST_DECAY} and "
                f"100, not {decay:g}. The default is {DECAY_PER_PIXEL}."
            )
        height, width = product.frame.spacing
        return cls(product, Correlation(decay, height, width / height), mask, strata)

    def forest(self, grid: Grid, *years: int) -> Floats:
        """The share of each pixel that counts in any of these years."""
        if not self.mask:
            return np.ones(grid.shape, np.float32)
        return self.mask.share(grid, years, self.product.frame)

    def pixels(self, year_pairs: Sequence[YearPair], grid: Grid) -> dict[YearPair, Totals]:
        """What each pixel of a window adds to each pair. Equal totals are one object."""
        years = {year: self.read(year, grid) for year in {y for pair in year_pairs for y in pair}}
        bands = self.mask.raster().bands_of(years) if self.mask else dict.fromkeys(years, 1)
        year_of = {band: year for year, band in bands.items()}
        forests = {band: self.forest(grid, year) for band, year in year_of.items()}
        found: dict[YearPair, Totals] = {}
        for year, other in year_pairs:
            own = years[year]
            common = own.area if other == year else common_area(own.area, years[other].area)
            common = common * np.maximum(forests[bands[year]], forests[bands[other]])
            if (year, year) in found and np.array_equal(common, found[year, year].area):
                found[year, other] = found[year, year]
                continue
            total, sd = (over_area(layer, common) for layer in (own.agb, own.sd))
            found[year, other] = Totals(common, total, sd, over_area(own.systematic, total))
        return found

    def stocks(
        self, polygons: Sequence[Geometry], year: int, progress: Progress | None = None
    ) -> PartSums:
        """Each part's row is a `Stock`."""

        def layers(grid: Grid) -> Summands:
            own, forest = self.read(year, grid), self.forest(grid, year)
            area = own.area * forest
            total, sd, random = (over_area(v, area) for v in (own.agb, own.sd, own.random_sd))
            systematic, land = over_area(own.systematic, total), self.product.frame.areas(grid)
            return Summands([forest * land, area, total, systematic, sd, random], [sd])

        return self.sum_over(polygons, layers, [year], progress)

    def unplaced(self, polygons: Sequence[Geometry], year: int) -> PartSums:
        """The forest area of what lies beyond a raster's own grid, by class."""
        frame, mask = Frame(), self.mask

        def layers(grid: Grid) -> Summands:
            forest = mask.share(grid, [year]) if mask else np.ones(grid.shape, np.float32)
            return Summands([forest * frame.areas(grid)])

        beyond = self.product.frame.beyond(polygons)
        return self._summation(frame, layers, self._reaches_layers, [year]).over(beyond)

    def sum_over(
        self,
        polygons: Sequence[Geometry],
        layers: Callable[[Grid], Summands],
        years: Sequence[int],
        progress: Progress | None = None,
    ) -> PartSums:
        """Sum layers on this product's pixels, which count the forest of `years`."""
        frame = self.product.frame

        def wanted(grid: Grid) -> bool:
            if not frame.is_global or self.product.entries(bounds=grid.bounds):
                return True
            return self._reaches_layers(grid)

        return self._summation(frame, layers, wanted, years).over(frame.place(polygons), progress)

    def _summation(
        self,
        frame: Frame,
        layers: Callable[[Grid], Summands],
        wanted: Callable[[Grid], bool],
        years: Sequence[int],
    ) -> Summation:
        """Fine pixels' errors are first added up to about 100 m, within which they are alike."""
        height, width = frame.spacing
        binned = max(math.ceil(1 / max(height, width) - 0.2), 1)
        correlation = Correlation(self.correlation.decay, binned * height, width / height)
        strata, counted = self.strata, tuple(years) if self.mask else ()
        classes = partial(strata.shares, frame, self.mask, counted) if strata else None
        return Summation(frame, correlation, binned, layers, wanted, classes)

    def _reaches_layers(self, grid: Grid) -> bool:
        _, south, _, north = grid.bounds
        return any(
            box[1] < north and box[3] > south and turns_onto(box, grid.bounds)
            for box in self._layer_extents
        )

    @cached_property
    def _layer_extents(self) -> list[Bounds]:
        of_mask = [self.mask.raster().extent()[0]] if self.mask else []
        return of_mask + (self.strata.extents() if self.strata else [])

    def read(self, year: int, grid: Grid) -> YearLayers:
        """A year's layers on a window."""
        product = self.product
        agb, sd, area = (
            product.read(name, year, grid) for name in ("agb", "agb_sd", "mapped_area")
        )
        np.copyto(
            area, product.frame.areas(grid), where=np.isnan(area)
        )  # aggregates have their own
        area[np.isnan(agb)] = 0
        systematic = np.full(grid.shape, np.nan, np.float32)
        for entry, _, where in product.parts(year, grid):
            systematic[where] = _systematic_error(entry)
        return YearLayers(area, agb, sd, systematic, product.is_coarse)


def over_area(values: Floats, area: Floats) -> Floats:
    """Their product, which is 0 and not NaN where there is no area."""
    product = values * area
    product[~(area > 0)] = 0
    return product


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
    else:
        found = (_large_cell(aggregator, year_pairs, part) for part in parts)
    sums = {
        pair: Totals(*np.zeros((len(Totals._fields), *cells.shape), np.float32))
        for pair in year_pairs
    }
    for part, by_pair in zip(parts, found, strict=True):
        for pair in year_pairs:
            for whole, values in zip(sums[pair], by_pair[pair], strict=True):
                whole[cells.slices(part)] = values
    return sums


def _large_cell(
    aggregator: Aggregator, year_pairs: Sequence[YearPair], cell: Grid
) -> dict[YearPair, Totals]:
    """A cell too large to hold is a polygon like any other."""
    found = {}
    for pair in year_pairs:

        def layers(grid: Grid, pair: YearPair = pair) -> Summands:
            area, total, sd, systematic = aggregator.pixels([pair], grid)[pair]
            return Summands([area, total, systematic], [sd])

        sums = aggregator.sum_over([shapely.box(*cell.bounds)], layers, pair)
        area, total, systematic, spread = sums.row(0)
        found[pair] = Totals(area, total, spread, systematic)
    return found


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
    by_pair = aggregator.pixels(year_pairs, grid)
    for pixels in by_pair.values():
        if id(pixels) not in added:
            added[id(pixels)] = add(pixels)
    return {pair: added[id(pixels)] for pair, pixels in by_pair.items()}
