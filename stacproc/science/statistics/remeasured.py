"""An area's mean in any year, from plots that were visited once or several times, and yearly maps.

Each visit is paired with the map nearest to its year. The largest campaign gives the stock.
Remeasured plots give the change from there to the other campaigns, and the map's own change carries
it to years with no visit. No year's estimate depends on the others that are wanted, and a change is
the difference of two of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.statistics.model_assisted import (
    FEWEST_PLOTS,
    FEWEST_UNITS,
    Linearised,
    SampleDesign,
)

_LEAST_ABRUPT = 20.0  # Mg/ha
_FEWEST_ABRUPT = 25  # plots, to fit a slope to the map's clearings: with 10, intervals were narrow
_ABRUPT_ERROR = 0.15  # of that slope with no cleared plot. Each one shows more of it as a residual.
_LEAST_FOR_A_RATIO = 20.0  # Mg/ha on the map, below which plots over map says nothing of its scale
_MOST_RATIO = 4.0  # either way: no level has been found to be further off
_NEARLY_AS_LARGE = 0.8


def abrupt_change(base: Floats, other: Floats) -> Floats:
    """The change where over half of a stand went or came, and 0 elsewhere.

    The rest of a map's change is mostly noise, so the two need slopes of their own.
    """
    change = other - base
    return np.where(
        np.abs(change) > np.maximum(np.maximum(base, other) / 2, _LEAST_ABRUPT), change, 0
    )


def campaigns_of(years: Floats) -> Integers:
    """A number for each year's campaign. A year without field work ends one."""
    distinct, index = np.unique(years, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[:1]) > 1, dtype=np.intp)[index]


@dataclass(frozen=True)
class Visits:
    """One entry for each plot and year, by plot and then by year."""

    plot: Integers
    unit: Integers
    stratum: Integers
    draw: Integers  # the same for units that were drawn together: of one stratum and campaign
    year: Floats
    weight: Floats
    count: Floats  # of plots that share the position, and were averaged
    agb: Floats
    map_year: Floats
    mapped: Floats
    abrupt: Floats  # the map's `abrupt_change` since one year that is the same for all

    def only(self, which: Mask | Integers) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    @property
    def is_enough(self) -> bool:
        plots, units = len(np.unique(self.plot)), len(np.unique(self.unit))
        return plots >= FEWEST_PLOTS and units >= FEWEST_UNITS


class YearMean(NamedTuple):
    """An area's mean in one year."""

    assisted: Linearised
    alone: Linearised  # of the plots without the map
    plots: int
    distance: float  # the mean of the years to each plot's nearest visit
    offset: float  # the same with their signs, which cancel for a panel around the year
    measured: Floats  # each plot's value, which tells whether two years rest on the same visits


class _AtYear(NamedTuple):
    """Each plot's values, on the line between its visits and level beyond them."""

    weight: Floats
    plots: Floats
    agb: Floats
    area_mean: Floats
    anomaly: Floats  # the map at the plot, less its mean over the area
    abrupt: Floats  # likewise
    offset: Floats


class PlotSeries:
    """One area's visits. `area_means` and `area_abrupt` are the map's, in each visit's map year."""

    def __init__(
        self, visits: Visits, drawn: Integers, area_means: Floats, area_abrupt: Floats
    ) -> None:
        self._visits = visits
        _, self._first, self._plot = np.unique(visits.plot, return_index=True, return_inverse=True)
        _, first, units = np.unique(visits.unit, return_index=True, return_inverse=True)
        self._units, self.design = units[self._first], SampleDesign(visits.draw[first], drawn)
        anomalies = visits.mapped - area_means, visits.abrupt - area_abrupt
        self._columns = np.array([visits.weight, visits.count, visits.agb, area_means, *anomalies])
        self._campaigns = _whole_campaigns(visits)

        self._anchored, year = self._anchor()
        self._base = base = self._at(year)
        self._stock = self.mean_of(base.agb, self._anchored, base.anomaly)
        self._map_mean = float(np.average(base.area_mean, weights=base.weight * self._anchored))
        self.degrees_of_freedom = self.design.error(self._stock)[1]
        self.ratio = self._ratio()
        """Mg on the ground for each Mg of change on the map."""

    def mean_of(
        self, values: Floats, among: Mask, *covariates: Floats, weights: Floats | None = None
    ) -> Linearised:
        """The area's mean of some plots' values."""
        weights = self._base.weight if weights is None else weights
        helping = np.column_stack(covariates)[among] if covariates else None
        return self.design.mean(values[among], weights[among], self._units[among], helping)

    def sample_mean(self, by_visit: Floats) -> tuple[float, float]:
        """The mean of something at the main campaign's plots, and its standard error."""
        found = self.mean_of(by_visit[self._first], self._anchored)
        return found.value, self.design.error(found)[0]

    def residuals(self) -> tuple[Integers, Floats]:
        """A visit to each of the main campaign's plots, and the plot less the scaled map."""
        scale = self._stock.value / self._map_mean if self._map_mean else 0
        residuals = self._base.agb - scale * (self._base.anomaly + self._base.area_mean)
        return self._first[self._anchored], residuals[self._anchored]

    def mean(self, year: int, map_mean: float) -> YearMean:
        """From the map's mean in that year. Between two campaigns, each has its share."""
        now, spans = self._at(year), [self._visits.year[one] for one in self._campaigns]
        knots = [end for years in spans for end in (years.min() - 1e-6, years.max() + 1e-6)]
        shares = [np.interp(year, knots, np.repeat(one, 2)) for one in np.eye(len(spans))]
        sides = [
            (float(share), self._visited(campaign))
            for share, campaign in zip(shares, self._campaigns, strict=True)
            if share > 1e-4
        ]
        whole = sum(share for share, _ in sides)
        assisted, alone, weights = [], [], np.zeros(len(self._first))
        for share, among in sides:
            assisted.append(self._from(among, now, map_mean) * (share / whole))
            alone.append(self.mean_of(now.agb, among, weights=now.weight) * (share / whole))
            weights += share / whole * now.weight * among / now.weight[among].sum()
        return YearMean(
            sum(assisted[1:], assisted[0]),
            sum(alone[1:], alone[0]),
            round(now.plots[weights > 0].sum()),
            float(weights @ np.abs(now.offset)),
            float(weights @ now.offset),
            np.where(weights > 0, now.agb * sum(s * among for s, among in sides) / whole, 0),
        )

    def _from(self, among: Mask, now: _AtYear, map_mean: float) -> Linearised:
        """By the change of the plots that the main campaign has too, or else by themselves."""
        both, base = among & self._anchored, self._base
        strata = self._visits.stratum[self._first]
        if 2 * both.sum() < min(among.sum(), self._anchored.sum()) or not _is_whole(
            self._visits.only(self._first[both]), strata[self._anchored]
        ):
            own = self.mean_of(now.agb, among, now.anomaly, weights=now.weight)
            reached = np.average(now.area_mean, weights=now.weight * among)
            return own + self.ratio * float(map_mean - reached)
        # Those that were measured again stand for the rest of their stratum.
        wanted, held = (np.bincount(strata, base.weight * one) for one in (self._anchored, both))
        weights = base.weight * (wanted / np.where(held > 0, held, 1))[strata]
        moved = np.average(now.area_mean - base.area_mean, weights=weights * both)
        change = self._change(now, both, weights)
        return self._stock + change + self.ratio * float(map_mean - self._map_mean - moved)

    def _change(self, now: _AtYear, among: Mask, weights: Floats) -> Linearised:
        """Where few plots were cleared, the map's clearings count at the stock's ratio."""
        change, abrupt = now.agb - self._base.agb, now.abrupt - self._base.abrupt
        gradual = now.anomaly - self._base.anomaly - abrupt
        met = np.abs(abrupt - np.median(abrupt[among])) > _LEAST_ABRUPT
        if (cleared := int(np.sum(met & among))) >= _FEWEST_ABRUPT:
            return self.mean_of(change, among, gradual, abrupt, weights=weights)
        found = self.mean_of(change - self.ratio.value * abrupt, among, gradual, weights=weights)
        missed = self.ratio.value * float(np.average(abrupt, weights=weights * among))
        return replace(found, assumed=_ABRUPT_ERROR * missed / (1 + cleared))

    def _ratio(self) -> Linearised:
        if self._map_mean < _LEAST_FOR_A_RATIO:
            return (self._stock * 0).shifted(1)
        ratio = self._stock * (1 / self._map_mean)
        return ratio.shifted(min(max(ratio.value, 1 / _MOST_RATIO), _MOST_RATIO) - ratio.value)

    def _anchor(self) -> tuple[Mask, float]:
        """Where few plots were cleared, clearings count at the stock's ratio."""
        visits, sizes = self._visits, [self._visited(one).sum() for one in self._campaigns]
        options = []
        for campaign, size in zip(self._campaigns, sizes, strict=True):
            if size >= _NEARLY_AS_LARGE * max(sizes):
                gaps = np.abs(visits.year - visits.map_year)[campaign]
                year = visits.year[campaign][gaps == gaps.min()].max()
                options.append(((-gaps.min(), size, year), campaign))
        (_, _, year), campaign = max(options, key=lambda option: option[0])
        return self._visited(campaign), float(year)

    def _visited(self, campaign: Mask) -> Mask:
        return np.bincount(self._plot, campaign) > 0

    def _at(self, year: float) -> _AtYear:
        years, plot = self._visits.year, self._plot
        until, before, visits = (
            np.bincount(plot, one).astype(np.intp) for one in (years <= year, years < year, None)
        )
        earlier = self._first + np.maximum(until - 1, 0)
        later = self._first + np.minimum(before, visits - 1)
        part = ((year - years[earlier]) / np.maximum(years[later] - years[earlier], 1)).clip(0, 1)
        start = self._columns[:, earlier]
        nearest = np.where(part > 0.5, later, earlier)
        return _AtYear._make(
            [*start + part * (self._columns[:, later] - start), year - years[nearest]]
        )


def _whole_campaigns(visits: Visits) -> Sequence[Mask]:
    """Each campaign's visits. One that is no sample of the area by itself joins the nearest."""
    numbers = campaigns_of(visits.year)
    found = [numbers == number for number in np.unique(numbers)]
    while found[1:]:
        lacking = [
            k for k, one in enumerate(found) if not _is_whole(visits.only(one), visits.stratum)
        ]
        if not lacking:
            break
        at = min(lacking, key=lambda k: found[k].sum())
        middles = np.array([visits.year[one].mean() for one in found])
        gaps = np.where(np.arange(len(found)) == at, np.inf, np.abs(middles - middles[at]))
        found[gaps.argmin()] = found[gaps.argmin()] | found[at]
        del found[at]
    return found


def _is_whole(visits: Visits, strata: Integers) -> bool:
    return visits.is_enough and bool(np.isin(strata, visits.stratum).all())
