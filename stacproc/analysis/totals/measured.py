"""What the map holds in each part of some polygons, in each year and period."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from shapely import Geometry

from stacproc.analysis.totals.change import ChangeAggregator, MeasuredChange
from stacproc.analysis.zonal.aggregator import Aggregator, Stock
from stacproc.analysis.zonal.polygons import CLASS_BITS, Progress, Square, polygon_keys
from stacproc.inputs.regions import coverage

Period = tuple[int, int]

_MAPPED = Stock._fields.index("area")
_ROUNDING = 1e-5  # of a polygon's area


class Measured:
    """Parts are numbered in the order of `keys`. Without strata they are the polygons."""

    def __init__(
        self,
        aggregator: Aggregator,
        polygons: Sequence[Geometry],
        years: Sequence[int],
        changes: dict[Period, ChangeAggregator],
        progress: Callable[[], Progress | None],
    ) -> None:
        self.aggregator, self.polygons, self._aggregators = aggregator, polygons, changes
        stocks = {year: aggregator.stocks(polygons, year, progress()) for year in years}
        unplaced = {}
        if (aggregator.mask or aggregator.strata) and not aggregator.product.frame.is_global:
            unplaced = {year: aggregator.unplaced(polygons, year) for year in years}
        self.keys = np.unique(
            np.concatenate([s.keys for s in (*stocks.values(), *unplaced.values())])
        )
        self.owners = self.keys >> CLASS_BITS
        self.classes = self.keys % (1 << CLASS_BITS)
        self.stocks = {year: sums.over(self.keys) for year, sums in stocks.items()}
        self._unplaced = {year: sums.over(self.keys) for year, sums in unplaced.items()}
        self.changes = {
            period: one.sums(polygons, progress()).over(self.keys)
            for period, one in changes.items()
        }

    @cached_property
    def areas(self) -> np.ndarray:
        """In ha. Whatever no class was found for has none, so that the parts sum to the whole."""
        whole = np.array(coverage.areas_ha(self.polygons))
        found = (next(iter(sums.values())).areas for sums in (self.stocks, self._unplaced) if sums)
        areas = np.sum(list(found), axis=0)
        rest = whole - np.bincount(self.owners, areas * (self.classes > 0))
        bare = np.searchsorted(self.keys, polygon_keys(len(whole)))
        areas[bare] = np.where((areas[bare] > 0) | (rest > _ROUNDING * whole), np.abs(rest), 0)
        return areas

    def parts(self) -> Iterator[int]:
        """Those with an area, by polygon and then by the codes of their classes."""
        order = np.arange(len(self.keys))
        if strata := self.aggregator.strata:
            codes = strata.codes()
            ranks = np.argsort(sorted(range(len(codes)), key=codes.__getitem__))
            order = np.lexsort((ranks[self.classes], self.owners))
            order = order[self.areas[order] > 0]
        return map(int, order)

    def stock(self, part: int, year: int) -> Stock:
        row = self.stocks[year].row(part)
        if self._unplaced:
            row[0] += self._unplaced[year].row(part)[0]
        return Stock(*row)

    def mapped_areas(self, part: int, year: int) -> list[tuple[Square, float]]:
        """In each square where it has any."""
        squares = self.stocks[year].by_square(part)
        return [(square, sums[_MAPPED]) for square, sums in squares if sums[_MAPPED]]

    def change(self, part: int, period: Period) -> MeasuredChange:
        polygon = self.polygons[self.owners[part]]
        return self._aggregators[period].measured(self.changes[period], part, polygon)
