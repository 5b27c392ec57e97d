"""A sample's estimates of stock and change, for any selection of the parts that were measured."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stacproc.analysis.totals.amounts import Amount
from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.change import ChangeTotals
from stacproc.analysis.totals.domains import Membership, domains, membership, weighted_by_class
from stacproc.analysis.totals.measured import Measured, Period
from stacproc.analysis.totals.sample import PlotSample
from stacproc.analysis.zonal.aggregator import Stock, over_area
from stacproc.analysis.zonal.polygons import Summands
from stacproc.grid import Grid
from stacproc.science.arrays import Floats, Integers
from stacproc.science.statistics.model_assisted import FEWEST_PLOTS, between_group_variance
from stacproc.science.statistics.remeasured import PlotSeries, Visits, YearMean, abrupt_change

ASSISTED, SYNTHETIC, MIXED, MAP = "model-assisted", "synthetic", "mixed", "map"
_UNSEEN_DRIFT = 0.01  # of the stock a year: the growth or thinning that a map cannot carry along
_FAR_YEARS = 2
_UNLIKELY_SES = 3, 4  # of the map at the plots, and of their place, which is tested along two axes
_ROUGH_BELOW = 30  # sample units
_NEGLIGIBLE = 0.005  # of the area


class SampledStock(NamedTuple):
    """One year's stock, as the independent amounts that the plots and the map alone give."""

    amounts: list[Amount]
    fields: dict[str, Any]
    notes: list[Caveat]


class SampledChange(NamedTuple):
    """A net change, and the factor on the map's gross loss and gain with its relative error."""

    net: Amount
    is_remeasured: bool
    is_seen: bool  # the plots' visits span most of the period, so it does not rest on the map
    factor: float
    log_sd: float


class _MapMeans(NamedTuple):
    """Sums over an area in a year that plots are paired with, or their means."""

    area: Any
    agb: Any
    abrupt: Any
    row: Any
    column: Any


@dataclass(eq=False)
class _Domain:
    """Parts that one set of plots estimates. They share its total as the map shares its own."""

    parts: Integers
    members: Membership
    visits: Visits
    series: PlotSeries
    notes: list[Caveat]
    totals: dict[int, tuple[float, float]]  # by year, the mapped area and the map's total

    def __post_init__(self) -> None:
        self.means: dict[int, YearMean] = {}
        for year, (area, total) in self.totals.items():
            if area:
                found = self.series.mean(year, total / area)
                above_zero = found.assisted.shifted(-min(found.assisted.value, 0))
                self.means[year] = found._replace(assisted=above_zero)
        self.errors = {y: self.series.design.error(m.assisted) for y, m in self.means.items()}

    def hectares(self, year: int, area: float, total: float) -> float:
        """What the domain's mean is multiplied by, for land with this area and mapped total."""
        whole_area, whole_total = self.totals[year]
        return whole_area * total / whole_total if whole_total > 0 else area

    @cached_property
    def local_variance(self) -> float:
        """Of a part's true mean about its share, from how the plots' residuals differ by part."""
        visits, residuals = self.series.residuals()
        return between_group_variance(residuals, self.members.parts[visits])


class Survey:
    """The domains of a sample among the parts of some polygons."""

    def __init__(self, sample: PlotSample, measured: Measured, are_apart: bool) -> None:
        self.sample, self.measured = sample, measured
        aggregator, keys = measured.aggregator, measured.keys
        self._stocks = {year: Stock(*sums.table().T) for year, sums in measured.stocks.items()}
        self._changes = {
            period: ChangeTotals(*sums.table()[:, :3].T, *[0] * 13)
            for period, sums in measured.changes.items()
        }
        x, y = aggregator.product.frame.points(sample.longitude, sample.latitude)
        self._places = np.array([-y, x])
        self._maps = {int(year): self._map_sums(int(year)) for year in set(sample.visits.map_year)}
        areas = np.max([np.zeros(len(keys)), *(sums[0] for sums in self._maps.values())], axis=0)
        members = membership(sample, measured.polygons, aggregator.strata, keys, are_apart)
        firsts = np.diff(sample.visits.plot, prepend=-1) != 0
        counts = (sample.visits.count * firsts)[members.visits]
        self._plots = np.bincount(members.parts, counts, len(keys))
        by_class = None
        if aggregator.strata and not sample.has_weights and sample.visits.stratum.any():
            by_class = weighted_by_class(sample.visits, members, keys, areas)
        self._visits, self._is_weighted = by_class or sample.visits, sample.has_weights or by_class
        self._domain_of: list[_Domain | None] = [None] * len(keys)
        for parts, own in domains(sample, members, measured.polygons, keys, areas, are_apart):
            domain = self._domain(parts, own)
            for part in parts.tolist():
                self._domain_of[part] = domain

    def _map_sums(self, year: int) -> Floats:
        """The fields of `_MapMeans`, for each part."""
        aggregator, base = self.measured.aggregator, self.sample.base_year
        origin = self._places.mean(axis=1)

        def layers(grid: Grid) -> Summands:
            own = aggregator.read(year, grid)
            area = own.area * aggregator.forest(grid, year)
            then = own.agb if year == base else aggregator.product.read("agb", base, grid)
            places = (-grid.latitudes - origin[0])[:, None], grid.longitudes - origin[1]
            values = own.agb, abrupt_change(then, own.agb), *(at.astype("f4") for at in places)
            return Summands([area, *(over_area(one, area) for one in values)])

        sums = aggregator.sum_over(self.measured.polygons, layers, [year])
        return sums.over(self.measured.keys).table().T

    def _domain(self, parts: Integers, members: Membership) -> _Domain:
        visits = self._visits.only(members.visits)
        sums = {year: one[:, parts].sum(axis=1) for year, one in self._maps.items()}
        means = np.array([sums[int(year)] for year in visits.map_year]).T
        maps = _MapMeans(*means / np.maximum(means[0], 1e-12))
        notes, drawn = [], self.sample.drawn
        if not self._is_weighted and len(set(visits.stratum)) > 1:
            notes.append(_UNWEIGHTED)
        series = PlotSeries(visits, drawn, maps.agb, maps.abrupt)
        places = self._places[:, members.visits] - self._places.mean(axis=1)[:, None]
        notes += self._doubts(
            series, visits.mapped - maps.agb, places - [maps.row, maps.column], maps
        )
        if len(series.design.strata) < _ROUGH_BELOW:
            notes.append(_ROUGH)
        totals = {
            year: (float(stock.area[parts].sum()), float(stock.total[parts].sum()))
            for year, stock in self._stocks.items()
        }
        return _Domain(parts, members, visits, series, notes, totals)

    def _doubts(
        self, series: PlotSeries, anomalies: Floats, offsets: Floats, maps: _MapMeans
    ) -> Iterator[Caveat]:
        """A probability sample meets the map's mean, and the area's middle, within its error."""
        aggregator = self.measured.aggregator
        off, se = series.sample_mean(anomalies)
        if abs(off) > _UNLIKELY_SES[0] * se + 0.02 * maps.agb.mean():
            mends = ["If they lie in forest alone, give --forest-mask."] * (not aggregator.mask)
            mends += ["If some stand for more land, give them a `weight`."] * (
                not self._is_weighted
            )
            finding = (
                "Its plots do not look like a random sample: the map reads otherwise at them than "
                "over the whole area."
            )
            yield Caveat(finding, Gravity.GRAVE, " ".join(mends))
        pixel = 1 / aggregator.product.per_degree
        if any(
            abs(d) > _UNLIKELY_SES[1] * se + pixel for d, se in map(series.sample_mean, offsets)
        ):
            yield _ONE_SIDED

    def _grouped(self, parts: Sequence[int]) -> tuple[dict[_Domain, list[int]], list[int]]:
        """The parts in each domain, and those in none."""
        groups: dict[_Domain, list[int]] = defaultdict(list)
        rest: list[int] = []
        for part in parts:
            (groups[domain] if (domain := self._domain_of[part]) else rest).append(part)
        return groups, rest

    def stock(self, parts: Sequence[int], year: int, mapped: Amount) -> SampledStock:
        """Of some parts together, whose stock on the map is `mapped`."""
        stock, (groups, rest) = self._stocks[year], self._grouped(parts)
        sampled = {one: own for one, own in groups.items() if stock.area[own].any()}
        if not sampled:
            return SampledStock([mapped], {"estimator": MAP, "plots_used": 0}, [_TOO_FEW])
        value = drift = plots = alone = alone_variance = 0.0
        errors, notes, is_whole = [], [], True
        for domain, own in sampled.items():
            area, found = float(stock.area[own].sum()), domain.means[year]
            hectares = domain.hectares(year, area, float(stock.total[own].sum()))
            se, freedom = domain.errors[year]
            value += hectares * found.assisted.value
            drift += hectares * found.assisted.value * _UNSEEN_DRIFT * abs(found.offset)
            errors.append((hectares * se, float(freedom)))
            notes += [*domain.notes, *([_far(year)] if found.distance > _FAR_YEARS else ())]
            if len(own) == len(domain.parts):
                plots, alone = plots + found.plots, alone + area * found.alone.value
                alone_variance += (area * domain.series.design.error(found.alone)[0]) ** 2
                continue
            plots, is_whole = plots + self._plots[own].sum(), False
            of_map = domain.series.ratio.value**2 * stock.variance[own] * self._random(stock, own)
            local = np.fmax(domain.local_variance * stock.area[own] ** 2, of_map).sum()
            errors.append((math.sqrt(local * max(1 - area / domain.totals[year][0], 0)), math.inf))
        se, joint = _in_quadrature(errors)
        amounts = [Amount(value, se, drift, math.hypot(se, drift), degrees_of_freedom=joint)]
        fields: dict[str, Any] = {"plots_used": round(plots)}
        fields["estimator"] = ASSISTED if is_whole else SYNTHETIC
        notes += [self._assumed] if is_whole else [_SHARED, self._assumed]
        unsampled = float(stock.area[rest].sum() / stock.area[list(parts)].sum())
        if unsampled:
            amounts.append(self._of_the_map(stock, rest, list(parts), mapped))
        if unsampled > _NEGLIGIBLE:
            fields["estimator"] = MIXED
            notes.insert(0, _partly_sampled(unsampled))
        elif is_whole:
            fields |= {"plots_total_agb_mg": alone, "plots_total_agb_se_mg": alone_variance**0.5}
            fields["relative_efficiency"] = alone_variance / se**2 if se else None
        return SampledStock(amounts, fields, notes)

    @staticmethod
    def _random(stock: Stock, parts: list[int]) -> Floats:
        """The share of each part's variance that is not the level's."""
        return (stock.random_sd[parts] / np.where(stock.sd[parts] > 0, stock.sd[parts], 1)) ** 2

    @staticmethod
    def _of_the_map(stock: Stock, rest: list[int], parts: list[int], mapped: Amount) -> Amount:
        """The map's own stock in `rest`, which has its share of the error of all `parts`."""
        total, variances = float(stock.total[rest].sum()), np.abs(stock.variance)
        share = math.sqrt(variances[rest].sum() / (variances[parts].sum() or 1))
        log_sd = float(stock.systematic[rest].sum()) / (total or 1)
        return Amount.mapped(total, share * mapped.se, share * mapped.sd if total else 0, log_sd)

    def change(self, parts: Sequence[int], period: Period, mapped: Amount) -> SampledChange | None:
        """The later stock less the earlier, on the area mapped in both. None without plots."""
        sums, span = self._changes[period], period[1] - period[0]
        groups, rest = self._grouped(parts)
        sampled = {one: own for one, own in groups.items() if sums.area[own].any()}
        if not sampled or any(year not in one.means for one in sampled for year in period):
            return None

        def share(own: Sequence[int]) -> float:
            weights = sums.before + sums.after + sums.area if len(own) < len(parts) else None
            return 1.0 if weights is None else weights[list(own)].sum() / weights[list(parts)].sum()

        value = float(sums.after[rest].sum() - sums.before[rest].sum())
        factor = on_the_map = share(rest)
        shifts, factor_errors = [value * mapped.log_sd], [factor * mapped.log_sd]
        errors, drift, is_remeasured = [], 0.0, False
        for domain, own in sampled.items():
            area, (before, after) = sums.area[own].sum(), (domain.means[year] for year in period)
            earlier = before.assisted * domain.hectares(period[0], area, sums.before[own].sum())
            later = after.assisted * domain.hectares(period[1], area, sums.after[own].sum())
            value += later.value - earlier.value
            se, freedom = domain.series.design.error(later - earlier)
            unseen = min((before.distance + after.distance) / span, 1)
            if unseen < 1 or not np.allclose(before.measured, after.measured):
                is_remeasured = True
                errors.append((se, float(freedom)))
            else:
                shifts.append(se)
            if len(own) < len(domain.parts):
                unseen = max(unseen, math.sqrt(max(1 - area / domain.totals[period[1]][0], 0)))
            ratio = domain.series.ratio
            on_the_map += unseen * ratio.value * share(own)
            drift += unseen * span * _UNSEEN_DRIFT * later.value
            factor += ratio.value * share(own)
            factor_errors.append(domain.series.design.error(ratio)[0] * share(own))
        of_map = on_the_map * mapped.sd
        of_map = drift if math.isnan(of_map) and is_remeasured and not rest else of_map
        se, joint = _in_quadrature([*errors, (of_map, math.inf)])
        shift = math.hypot(*shifts)
        net = Amount(value, se, shift, math.hypot(se, shift), 0, -math.inf, joint)
        if len(shifts) == 2 and not is_remeasured and not rest and shift < abs(value):
            net = Amount.mapped(value, se, se, shift / abs(value), -math.inf)
        is_seen = is_remeasured and on_the_map < factor / 2
        return SampledChange(
            net, is_remeasured, is_seen, factor, math.hypot(*factor_errors) / factor
        )

    @cached_property
    def _assumed(self) -> Caveat:
        land = "its forest" if self.measured.aggregator.mask else "all its mapped area"
        return Caveat(
            f"Its stock is model-assisted. That assumes that the plots are a {self.sample.design} "
            f"sample of {land}, and that their AGB is right: the error of the equations that give "
            "it is not counted.",
            Gravity.LIMIT,
        )


def _in_quadrature(errors: Sequence[tuple[float, float]]) -> tuple[float, int | None]:
    """Independent SEs joined, with Satterthwaite's degrees of freedom. None is unlimited."""
    variance = sum(se**2 for se, _ in errors)
    spread = sum(se**4 / freedom for se, freedom in errors)
    return math.sqrt(variance), round(min(variance**2 / spread, 10_000)) if spread > 0 else None


def _far(year: int) -> Caveat:
    return Caveat(
        f"Its plots were measured over {_FAR_YEARS} years from {year}, on average. The map's own "
        "change bridges that time, and its interval allows for slow growth or loss."
    )


def _partly_sampled(share: float) -> Caveat:
    return Caveat(
        f"{max(share, 0.01):.0%} of its mapped area has too few plots or none, and there its "
        "figures are the map's alone.",
        Gravity.WARNING,
    )


_TOO_FEW = Caveat(
    f"It has under {FEWEST_PLOTS} plots, or too few clusters, so its figures are the map's alone.",
    Gravity.LIMIT,
)
_SHARED = Caveat(
    "It has too few plots of its own. It was pooled with other such areas, and has the share of "
    "their total that the map gives it.",
    Gravity.LIMIT,
)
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
