"""A domain is land that one set of plots estimates. This fits each, and checks its sample."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.measured import Measured
from stacproc.analysis.totals.pooling import Membership, membership, pools, weighted_by_class
from stacproc.analysis.totals.sample import PlotSample
from stacproc.analysis.zonal.aggregator import Stock, over_area
from stacproc.analysis.zonal.polygons import Summands
from stacproc.grid import Grid
from stacproc.science.arrays import Floats, Integers
from stacproc.science.statistics.intervals import quantile
from stacproc.science.statistics.model_assisted import between_group_variance
from stacproc.science.statistics.remeasured import PlotSeries, YearMean, abrupt_change

_BEYOND_CHANCE = 0.999  # a sample is doubted if it lies outside this interval
_SLIGHT = 0.02  # of the map's mean
_ROUGH_BELOW = 30  # sample units

_ROUGH = Caveat(f"With fewer than {_ROUGH_BELOW} plots or clusters, the interval is rough.")
_UNWEIGHTED = Caveat(
    "Its plots come from several strata of unknown area, and each counts alike. That is right only "
    "if all were sampled equally densely.",
    Gravity.GRAVE,
    "Give the table a column `weight`: the area that each plot stands for.",
)
_ONE_SIDED = Caveat(
    "Its plots lie to one side of it, so they may not stand for the rest.",
    Gravity.GRAVE,
    "Make the land that was sampled a polygon of its own.",
)


class Domain:
    """Its parts share its total as the map shares its own."""

    def __init__(
        self, parts: Integers, members: Membership, series: PlotSeries, stocks: Mapping[int, Stock]
    ) -> None:
        self.parts, self._members, self.series = parts, members, series
        self.notes: list[Caveat] = [_ROUGH] if len(series.design.strata) < _ROUGH_BELOW else []
        self.areas = {year: float(stock.area[parts].sum()) for year, stock in stocks.items()}
        self._totals = {year: float(stock.total[parts].sum()) for year, stock in stocks.items()}
        self.means: dict[int, YearMean] = {}
        for year in (year for year, area in self.areas.items() if area):
            found = series.mean(year, self._totals[year] / self.areas[year])
            above_zero = found.assisted.shifted(-min(found.assisted.value, 0))
            self.means[year] = found._replace(assisted=above_zero)
        self.errors = {y: series.design.error(mean.assisted) for y, mean in self.means.items()}
        self.ratio, self.ratio_se = series.ratio.value, series.design.error(series.ratio)[0]

    def hectares(self, year: int, area: float, total: float) -> float:
        """What the domain's mean is multiplied by, for land with this area and mapped total."""
        return self.areas[year] * total / self._totals[year] if self._totals[year] > 0 else area

    @cached_property
    def local_variance(self) -> float:
        """Of a part's true mean about its share, from how the plots' residuals differ by part."""
        visits, residuals = self.series.residuals()
        return between_group_variance(residuals, self._members.parts[visits])


class _MapMeans(NamedTuple):
    """Over an area, in a year that plots are paired with. The place is from the plots' middle."""

    area: Any
    agb: Any
    abrupt: Any
    x: Any
    y: Any


class _Balance(NamedTuple):
    """The map at a domain's plots less the map over all of it, its SE, and the latter, in Mg."""

    excess: float
    se: float
    total: float

    def is_off(self, degrees_of_freedom: int | None) -> bool:
        chance = quantile(_BEYOND_CHANCE, degrees_of_freedom) * self.se
        return abs(self.excess) > max(chance, _SLIGHT * self.total)


class DomainFitter:
    """Finds the domains of a sample among the parts of some polygons."""

    def __init__(self, sample: PlotSample, measured: Measured, are_apart: bool) -> None:
        self._sample, self._measured, self._are_apart = sample, measured, are_apart
        aggregator, keys, visits = measured.aggregator, measured.keys, sample.visits
        self._places = np.array(aggregator.product.frame.points(sample.longitude, sample.latitude))
        self._middle = self._places.mean(axis=1) if len(visits.plot) else np.zeros(2)
        self._maps = {int(year): self._map_sums(int(year)) for year in set(visits.map_year)}
        self._areas = np.max([np.zeros(len(keys)), *(one[0] for one in self._maps.values())], 0)
        self._members = membership(sample, measured.polygons, aggregator.strata, keys, are_apart)
        self._visits, self._is_weighted = visits, sample.has_weights
        may_be_classes = aggregator.strata and visits.stratum.any() and not sample.has_weights
        if may_be_classes and (
            found := weighted_by_class(visits, self._members, keys, self._areas)
        ):
            self._visits, self._is_weighted = found, True

    def plots(self) -> Floats:
        """How many lie in each part."""
        visits, members = self._visits, self._members
        counts = visits.count * (np.diff(visits.plot, prepend=-1) != 0)
        return np.bincount(members.parts, counts[members.visits], len(self._areas)).astype(float)

    def domains(self, stocks: Mapping[int, Stock]) -> list[Domain]:
        """A bias that is too small to show in any one domain can show in all together."""
        measured = self._measured
        where = measured.polygons, measured.keys, self._areas, self._are_apart
        fitted = [self._fit(*pool, stocks) for pool in pools(self._sample, self._members, *where)]
        excess, ses, total = np.reshape([balance for _, balance in fitted], (-1, 3)).T
        all_off = fitted[1:] and _Balance(excess.sum(), math.hypot(*ses), total.sum()).is_off(None)
        for domain, balance in fitted:
            if all_off or balance.is_off(domain.series.degrees_of_freedom):
                domain.notes.insert(0, self._not_random)
        return [domain for domain, _ in fitted]

    def _fit(
        self, parts: Integers, members: Membership, stocks: Mapping[int, Stock]
    ) -> tuple[Domain, _Balance]:
        visits = self._visits.only(members.visits)
        by_year = {year: sums[:, parts].sum(axis=1) for year, sums in self._maps.items()}
        area, *sums = np.array([by_year[int(year)] for year in visits.map_year]).T
        maps = _MapMeans(area, *(one / np.maximum(area, 1e-12) for one in sums))
        series = PlotSeries(visits, self._sample.drawn, maps.agb, maps.abrupt)
        domain = Domain(parts, members, series, stocks)
        domain.notes[:0] = self._on_the_design(series, members, maps)
        excess, se = series.sample_mean(visits.mapped - maps.agb)
        return domain, _Balance(*area.mean() * np.array([excess, se, maps.agb.mean()]))

    def _on_the_design(
        self, series: PlotSeries, members: Membership, maps: _MapMeans
    ) -> Iterator[Caveat]:
        if not self._is_weighted and np.ptp(self._visits.stratum[members.visits]):
            yield _UNWEIGHTED
        offsets = self._places[:, members.visits] - self._middle[:, None] - [maps.x, maps.y]
        chance = quantile((1 + _BEYOND_CHANCE) / 2, series.degrees_of_freedom)  # for two axes
        pixel = 1 / self._measured.aggregator.product.per_degree
        if any(abs(off) > chance * se + pixel for off, se in map(series.sample_mean, offsets)):
            yield _ONE_SIDED

    @cached_property
    def _not_random(self) -> Caveat:
        mends = {
            "If they lie in forest alone, give --forest-mask.": self._measured.aggregator.mask,
            "If some stand for more land than others, give them a `weight`.": self._is_weighted,
        }
        return Caveat(
            "Its plots do not look like a random sample: the map reads otherwise at them than "
            "over the whole area. Its figures may be off by more than their intervals.",
            Gravity.GRAVE,
            " ".join(mend for mend, is_done in mends.items() if not is_done),
        )

    def _map_sums(self, year: int) -> Floats:
        """Each part's area, and the other fields of `_MapMeans` summed over that."""
        aggregator, base = self._measured.aggregator, self._sample.base_year

        def layers(grid: Grid) -> Summands:
            own = aggregator.read(year, grid)
            area = own.area * aggregator.forest(grid, year)
            then = own.agb if year == base else aggregator.product.read("agb", base, grid)
            places = grid.longitudes - self._middle[0], grid.latitudes[:, None] - self._middle[1]
            values = own.agb, abrupt_change(then, own.agb), *(at.astype("f4") for at in places)
            return Summands([area, *(over_area(one, area) for one in values)])

        sums = aggregator.sum_over(self._measured.polygons, layers, [year])
        return sums.over(self._measured.keys).table().T
