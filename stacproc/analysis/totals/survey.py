"""A sample's estimates of stock and change, for any selection of the parts that were measured."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stacproc.analysis.totals.amounts import Amount
from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.change import ChangeTotals
from stacproc.analysis.totals.domains import Domain, DomainFitter
from stacproc.analysis.totals.measured import Measured, Period
from stacproc.analysis.totals.sample import PlotSample
from stacproc.analysis.zonal.aggregator import Stock
from stacproc.science.arrays import Floats
from stacproc.science.statistics.model_assisted import FEWEST_PLOTS

ASSISTED, SYNTHETIC, MIXED, MAP = "model-assisted", "synthetic", "mixed", "map"
_UNSEEN_DRIFT = 0.01  # of the stock a year: the growth or thinning that a map cannot carry along
_FAR_YEARS = 2
_NEGLIGIBLE = 0.005  # of an area, for its estimator
_NOTEWORTHY = 0.1  # of an area, for a note on its domains to be one on the whole

_TOO_FEW = Caveat(
    f"It has under {FEWEST_PLOTS} plots, or too few clusters, so its figures are the map's alone.",
    Gravity.LIMIT,
)
_POOLED = Caveat(
    "It has too few plots of its own. It was pooled with other such areas, and has the share of "
    "their total that the map gives it.",
    Gravity.LIMIT,
)
_FAR = Caveat(
    f"In some years, its plots' nearest visits lie over {_FAR_YEARS} years off. The map's own "
    "change bridges that time, and the interval allows for slow growth or loss.",
    Gravity.LIMIT,
)

Errors = list[tuple[float, float]]  # independent SEs, each with its degrees of freedom


class SampledStock(NamedTuple):
    """One year's stock, as the independent amounts that the plots and the map alone give."""

    amounts: list[Amount]
    fields: dict[str, Any]
    notes: list[Caveat]


class SampledChange(NamedTuple):
    """A net change, and what it makes of the map's gross ones."""

    net: Amount
    is_remeasured: bool
    is_seen: bool  # the plots' visits span most of the period, so it does not rest on the map
    levels: dict[str, tuple[float, float]]  # of "loss" and "gain": a factor and its relative error


class _DomainChange(NamedTuple):
    """Of the selected parts of one domain, in Mg."""

    value: float
    se: float
    degrees_of_freedom: int
    is_remeasured: bool
    on_the_map: float  # the share of it that the plots do not show
    drift: float  # what that share may hide, for a map that states no error


class Survey:
    """Adds up the domains' estimates, and the map's own where there is no domain."""

    def __init__(self, sample: PlotSample, measured: Measured, are_apart: bool) -> None:
        self.sample, self.measured = sample, measured
        self._stocks = {year: Stock(*sums.table().T) for year, sums in measured.stocks.items()}
        self._common, self._gross = {}, {}
        for period, sums in measured.changes.items():
            change = ChangeTotals(*sums.table().T)
            self._common[period] = np.column_stack([change.area, change.before, change.after])
            self._gross[period] = {"loss": change.loss.copy(), "gain": change.gain.copy()}
        fitter = DomainFitter(sample, measured, are_apart)
        self._plots = fitter.plots()
        self._domain_of = {
            part: domain
            for domain in fitter.domains(self._stocks)
            for part in domain.parts.tolist()
        }

    def stock(self, parts: list[int], year: int, mapped: Amount) -> SampledStock:
        """Of some parts together, whose stock on the map is `mapped`."""
        stock = self._stocks[year]
        groups, rest = self._grouped([part for part in parts if stock.area[part]])
        if not groups:
            return SampledStock([mapped], {"estimator": MAP, "plots_used": 0}, [_TOO_FEW])
        areas = {domain: float(stock.area[own].sum()) for domain, own in groups.items()}
        amounts, whole = [self._sampled(groups, areas, year)], float(stock.area[parts].sum())
        if rest:
            amounts.append(_of_the_map(stock, rest, parts, mapped))
        entire = [one for one in groups if not _others(one, year, areas[one])]
        plots = sum(
            one.means[year].plots if one in entire else round(self._plots[own].sum())
            for one, own in groups.items()
        )
        fields: dict[str, Any] = {"estimator": ASSISTED, "plots_used": plots}
        notes = [*_noted(areas, year, _NOTEWORTHY * whole), self._assumed]
        if (unsampled := 1 - sum(areas.values()) / whole) > _NEGLIGIBLE:
            fields["estimator"], notes = MIXED, [_partly_sampled(round(unsampled, 2)), *notes]
        elif sum(areas[one] for one in entire) < whole / 2:
            fields["estimator"], notes = SYNTHETIC, [_POOLED, *notes]
        elif len(entire) == len(groups):
            fields |= _without_the_map(areas, year, amounts[0].se)
        return SampledStock(amounts, fields, notes)

    def _grouped(self, parts: Sequence[int]) -> tuple[dict[Domain, list[int]], list[int]]:
        """The parts in each domain, and those in none."""
        groups: dict[Domain, list[int]] = defaultdict(list)
        rest: list[int] = []
        for part in parts:
            (groups[domain] if (domain := self._domain_of.get(part)) else rest).append(part)
        return groups, rest

    def _sampled(
        self, groups: dict[Domain, list[int]], areas: dict[Domain, float], year: int
    ) -> Amount:
        stock, errors, value, drift = self._stocks[year], Errors(), 0.0, 0.0
        for domain, own in groups.items():
            found, (se, freedom) = domain.means[year], domain.errors[year]
            hectares = domain.hectares(year, areas[domain], float(stock.total[own].sum()))
            value += hectares * found.assisted.value
            drift += hectares * found.assisted.value * _UNSEEN_DRIFT * abs(found.offset)
            errors.append((hectares * se, freedom))
            if others := _others(domain, year, areas[domain]):
                # A part of a pool errs by itself too, at least as much as the map's noise.
                random = stock.random_sd[own] / np.maximum(stock.sd[own], 1e-12)
                of_the_map = (domain.ratio * random) ** 2 * stock.variance[own]
                local = np.fmax(domain.local_variance * stock.area[own] ** 2, of_the_map)
                errors.append((math.sqrt(others * local.sum()), math.inf))
        joint, degrees = _in_quadrature(errors)
        return Amount(value, joint, drift, math.hypot(joint, drift), degrees_of_freedom=degrees)

    def change(self, parts: list[int], period: Period, mapped: Amount) -> SampledChange | None:
        """The later stock less the earlier, on the area mapped in both. None without plots.

        What the plots do not show has its share of the error of the change on the map, `mapped`.
        """
        common = self._common[period]
        groups, rest = self._grouped([part for part in parts if common[part, 0]])
        if not groups or any(year not in domain.means for domain in groups for year in period):
            return None
        whole = common[parts].sum()  # the biomass, and the area in case there is none
        shares = {domain: float(common[own].sum() / whole) for domain, own in groups.items()}
        changes = {
            one: _change(one, period, *common[own].sum(0).tolist()) for one, own in groups.items()
        }
        unsampled = float(common[rest].sum() / whole)
        (_, before, after) = common[rest].sum(0).tolist()
        value = after - before + sum(one.value for one in changes.values())

        on_the_map = unsampled + sum(shares[d] * d.ratio * changes[d].on_the_map for d in groups)
        errors = [
            (one.se, float(one.degrees_of_freedom)) for one in changes.values() if one.is_remeasured
        ]
        is_remeasured, unseen = bool(errors), on_the_map * mapped.sd
        if math.isnan(unseen) and is_remeasured and not rest:
            unseen = sum(one.drift for one in changes.values())
        se, degrees = _in_quadrature([*errors, (unseen, math.inf)])
        # Where the plots only scale the map's change, their error is one of the level.
        scaled = [one.se for one in changes.values() if not one.is_remeasured]
        level = math.hypot((after - before) * mapped.log_sd, *scaled)
        net = Amount(value, se, level, math.hypot(se, level), 0, -math.inf, degrees)
        if len(groups) == len(scaled) == 1 and not rest and value:
            net = Amount.mapped(value, se, se, min(level / abs(value), 1), -math.inf)
        seen = sum(shares[domain] * (1 - changes[domain].on_the_map) for domain in groups)
        levels = {
            kind: _level(
                masses if masses[parts].any() else common[:, 0], groups, rest, mapped.log_sd
            )
            for kind, masses in self._gross[period].items()
        }
        return SampledChange(net, is_remeasured, seen > 0.5, levels)

    @cached_property
    def _assumed(self) -> Caveat:
        land = "its forest" if self.measured.aggregator.mask else "all its mapped area"
        return Caveat(
            f"Its stock is model-assisted. That assumes that the plots are a {self.sample.design} "
            f"sample of {land}, and that their biomass is right: the error of the tree equations "
            "is not counted.",
            Gravity.LIMIT,
        )


def _change(
    domain: Domain, period: Period, area: float, before: float, after: float
) -> _DomainChange:
    means, years = [domain.means[year] for year in period], period[1] - period[0]
    earlier = means[0].assisted * domain.hectares(period[0], area, before)
    later = means[1].assisted * domain.hectares(period[1], area, after)
    unvisited = min(round((means[0].distance + means[1].distance) / years, 6), 1)
    is_remeasured = unvisited < 1 or not np.allclose(means[0].measured, means[1].measured)
    others = min(_others(domain, year, area) for year in period)
    on_the_map = max(unvisited, math.sqrt(others))
    se, freedom = domain.series.design.error_of_change(later - earlier)
    drift = on_the_map * years * _UNSEEN_DRIFT * max(earlier.value, later.value)
    return _DomainChange(later.value - earlier.value, se, freedom, is_remeasured, on_the_map, drift)


def _level(
    masses: Floats, groups: dict[Domain, list[int]], rest: list[int], log_sd: float
) -> tuple[float, float]:
    """The factor on a sum of the parts' mapped `masses`, each by its domain's, and its error."""
    held = {one: float(masses[own].sum()) for one, own in groups.items()}
    unsampled = float(masses[rest].sum())
    scaled = unsampled + sum(mass * domain.ratio for domain, mass in held.items())
    error = math.hypot(
        unsampled * log_sd, *(mass * domain.ratio_se for domain, mass in held.items())
    )
    return scaled / (unsampled + sum(held.values())), error / scaled


def _others(domain: Domain, year: int, area: float) -> float:
    """The share of a domain that lies outside some of its parts."""
    return max(round(1 - area / domain.areas[year], 5), 0)


def _of_the_map(stock: Stock, rest: list[int], parts: list[int], mapped: Amount) -> Amount:
    """The map's own stock in `rest`, which has its share of the error of all `parts`."""
    total = float(stock.total[rest].sum())
    if not total:
        return Amount(0, 0, 0, 0)
    share = math.sqrt(abs(stock.variance[rest].sum() / (stock.variance[parts].sum() or 1)))
    log_sd = float(stock.systematic[rest].sum()) / total
    return Amount.mapped(total, share * mapped.se, share * mapped.sd, log_sd)


def _without_the_map(areas: dict[Domain, float], year: int, se: float) -> dict[str, float | None]:
    alone = {domain: domain.means[year].alone * area for domain, area in areas.items()}
    error = math.hypot(*(domain.series.design.error(one)[0] for domain, one in alone.items()))
    return {
        "plots_total_agb_mg": sum(one.value for one in alone.values()),
        "plots_total_agb_se_mg": error,
        "relative_efficiency": (error / se) ** 2 if se else None,
    }


def _noted(areas: dict[Domain, float], year: int, least: float) -> list[Caveat]:
    """The domains' notes that are about enough of the area. Many rough parts make a good whole."""
    covered: dict[Caveat, float] = defaultdict(float)
    for domain, area in areas.items():
        far = [_FAR] if domain.means[year].distance > _FAR_YEARS else []
        for note in (*domain.notes, *far):
            is_own = note.gravity > Gravity.DETAIL or len(areas) == 1
            covered[note] += area * is_own
    return [note for note, area in covered.items() if area >= least]


def _in_quadrature(errors: Errors) -> tuple[float, int | None]:
    """The SEs joined, with Satterthwaite's degrees of freedom. None is unlimited."""
    variance = sum(se**2 for se, _ in errors)
    spread = sum(se**4 / freedom for se, freedom in errors)
    return math.sqrt(variance), round(min(variance**2 / spread, 10_000)) if spread > 0 else None


def _partly_sampled(share: float) -> Caveat:
    return Caveat(
        f"It has too few plots, or none, in {max(share, 0.01):.0%} of its mapped land. There its "
        "figures are the map's alone.",
        Gravity.WARNING,
    )
