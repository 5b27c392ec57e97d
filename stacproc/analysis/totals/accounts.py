"""The rows of one request: what the map holds in each part, corrected by the plots."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely import Geometry

from stacproc.analysis.provenance import provenance
from stacproc.analysis.totals import amounts
from stacproc.analysis.totals.amounts import Amount, root
from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.change import ChangeAggregator, change_fields
from stacproc.analysis.totals.measured import Measured, Period
from stacproc.analysis.totals.notes import CONTRADICTED, OVERLAP, Notes
from stacproc.analysis.totals.request import StatsRequest
from stacproc.analysis.totals.rows import AreaStats
from stacproc.analysis.totals.sample import PlotSample
from stacproc.analysis.totals.sheets import Sheets
from stacproc.analysis.totals.survey import ASSISTED, MAP, MIXED, SampledChange, Survey
from stacproc.analysis.zonal.aggregator import Aggregator, Stock
from stacproc.analysis.zonal.polygons import Progress

TOTAL = "Total"
_OVERLAPPING = 1.0005  # the polygons' areas over that of their union
_SET_BY_PLOTS = "Set by the sample of plots."
_CARRIED = Caveat(
    "No plot was measured again in this period, so the change is the map's, at the plots' level.",
    Gravity.LIMIT,
)


class _YearStock(NamedTuple):
    """One part's stock in one year."""

    sums: Stock
    amounts: list[Amount]
    fields: dict[str, Any]  # of the plots
    notes: list[Caveat]


class _Part(NamedTuple):
    """What a row is about."""

    measured: Measured
    number: int
    polygon: Geometry
    survey: Survey | None
    surveyed: list[int]  # the survey's parts that make it up


class Accounts:
    """Measures when rows are first asked for. Rows of any kind agree with each other."""

    def __init__(self, request: StatsRequest, progress: Progress | None = None) -> None:
        self.request, aggregator, years = request, request.aggregator, request.years
        self.periods = [*pairwise(years), *([(years[0], years[-1])] if years[2:] else [])]
        self._sheets = Sheets(aggregator.product)
        self._notes = Notes(aggregator, self._sheets)
        self._polygons = [feature.geometry for feature in request.features]
        self._steps = _Steps(progress, len(years) + len(self.periods))
        self._measurements: dict[tuple[bool, bool], Measured] = {}
        self._changes = {
            by_class: {
                period: ChangeAggregator(self._aggregator(by_class), self._sheets, period)
                for period in self.periods
            }
            for by_class in (False, True)
        }
        self._sample = PlotSample.of(aggregator, request.plots, years) if request.plots else None
        self._on_every_row = [Caveat.of(note, Gravity.RECORD) for note in request.notes]
        self._made = vars(request.reporting) | provenance(aggregator.product, aggregator.mask)
        self._made |= {"correlation_decay": aggregator.correlation.decay}
        self._made |= {"plots_file": request.plots_file}
        self._made |= {"strata_file": aggregator.strata and aggregator.strata.in_words()}

    def rows(self, *, total: bool) -> Iterator[AreaStats]:
        """The rows of `stats`."""
        self.expect(1 + total)
        yield from self.of_areas(by_class=True)
        if total:
            yield from self.of_whole(by_class=True)

    def expect(self, kinds: int) -> None:
        """Say how many kinds of rows will be asked for, so that progress runs evenly."""
        self._steps.expect(kinds)

    def of_areas(self, *, by_class: bool) -> Iterator[AreaStats]:
        """For each polygon, or each class in it, a row for each period."""
        measured, survey = self._measured(False, by_class), self._survey
        finest = self._measured(False, True) if survey else measured
        for index in measured.parts():
            owner = int(measured.owners[index])
            own = [index] if measured is finest else np.flatnonzero(finest.owners == owner).tolist()
            part = _Part(measured, index, self._polygons[owner], survey, own)
            yield from self._rows(self.request.features[owner].name, part, ())

    def of_whole(self, *, by_class: bool) -> Iterator[AreaStats]:
        """The same for all the polygons together."""
        measured, survey = self._measured(True, by_class), self._survey_of_whole
        for index in measured.parts():
            own = []
            if survey:
                alike = survey.measured.classes == measured.classes[index]
                own = np.flatnonzero(alike | (not by_class)).tolist()
            part = _Part(measured, index, self._whole, survey, own)
            yield from self._rows(TOTAL, part, () if self._are_apart else (OVERLAP,))

    def _aggregator(self, by_class: bool) -> Aggregator:
        return (
            self.request.aggregator if by_class else replace(self.request.aggregator, strata=None)
        )

    def _measured(self, whole: bool, by_class: bool) -> Measured:
        key = whole and len(self._polygons) > 1, by_class and bool(self.request.aggregator.strata)
        if key not in self._measurements:
            polygons = [self._whole] if key[0] else self._polygons
            self._measurements[key] = self._measure(polygons, key[1])
        return self._measurements[key]

    def _measure(self, polygons: Sequence[Geometry], by_class: bool) -> Measured:
        aggregator, years = self._aggregator(by_class), self.request.years
        return Measured(aggregator, polygons, years, self._changes[by_class], self._steps.next)

    @cached_property
    def _whole(self) -> Geometry:
        return shapely.disjoint_subset_union_all(self._polygons)

    @cached_property
    def _are_apart(self) -> bool:
        return bool(shapely.area(self._polygons).sum() <= _OVERLAPPING * self._whole.area)

    @cached_property
    def _survey(self) -> Survey | None:
        if not self._sample:
            return None
        return Survey(self._sample, self._measured(False, True), self._are_apart)

    @cached_property
    def _survey_of_whole(self) -> Survey | None:
        """Where polygons overlap, the larger keeps what they share."""
        if not self._sample or self._are_apart:
            return self._survey
        polygons = np.array(sorted(self._polygons, key=lambda one: -one.area))
        tree, pieces = shapely.STRtree(polygons), []
        for index, polygon in enumerate(polygons):
            larger = [other for other in tree.query(polygon, "intersects") if other < index]
            pieces.append(polygon - shapely.union_all(polygons[larger]) if larger else polygon)
        return Survey(self._sample, self._measure([one for one in pieces if one.area], True), True)

    def _rows(self, name: str, part: _Part, closing: Sequence[Caveat]) -> Iterator[AreaStats]:
        measured = part.measured
        years = {year: self._year(part, year) for year in self.request.years}
        named = dict(self._made)
        if strata := measured.aggregator.strata:
            labels = strata.labels(int(measured.classes[part.number]))
            named |= dict(zip(("stratum", "later_stratum"), labels, strict=False))
        periods: Sequence[Sequence[int]] = self.periods or [self.request.years]
        for period in periods:
            fields, notes = self._row(part, period, [years[year] for year in period])
            said = _shared(tuple(dict.fromkeys([*notes, *self._on_every_row, *closing])))
            yield AreaStats(name, period[-1], **named, **fields, notes=said)

    def _year(self, part: _Part, year: int) -> _YearStock:
        sums = part.measured.stock(part.number, year)
        se = random = root(sums.variance)
        if sums.sd and not math.isnan(sums.random_sd):  # the level's error must not count twice
            random = se * sums.random_sd / sums.sd
        mapped = Amount.mapped(sums.total, se, random, sums.systematic / (sums.total or 1))
        if not part.survey:
            return _YearStock(sums, [mapped], {}, [])
        if not sums.area:
            return _YearStock(sums, [mapped], {"estimator": MAP, "plots_used": 0}, [])
        found = part.survey.stock(part.surveyed, year, mapped)
        fields = found.fields | {"map_total_agb_mg": sums.total}
        return _YearStock(sums, found.amounts, fields, [*found.notes, *part.survey.sample.notes])

    def _row(
        self, part: _Part, years: Sequence[int], stocks: Sequence[_YearStock]
    ) -> tuple[dict[str, Any], list[Caveat]]:
        latest, reporting, sums = stocks[-1], self.request.reporting, [one.sums for one in stocks]
        squares = part.measured.mapped_areas(part.number, years[-1])
        squares = squares or part.measured.mapped_areas(part.number, years[0])
        facts = self._sheets.facts(self._sheets.resting_on(squares, part.polygon, years))
        fields = facts.fields | self._areas(part, latest.sums) | latest.fields
        if latest.sums.area:
            fields |= amounts.stock_fields(latest.amounts, latest.sums.area, reporting)
        notes = list(self._notes.on_cover(part.polygon, latest.sums, fields["mapped_share"], years))
        if years[1:]:
            fields |= {"earlier_year": years[0], "earlier_mapped_area_ha": sums[0].area}
            if sums[0].area:
                fields |= amounts.earlier_fields(stocks[0].amounts, sums[0].area, reporting)
            is_doubted = self._sheets.is_contradicted(squares, part.polygon, years)
            notes += self._change(part, (years[0], years[1]), sums, is_doubted, fields)
        is_sampled = fields.get("estimator", MAP) not in (MAP, MIXED)
        if is_sampled:
            fields["level"] = _SET_BY_PLOTS
        notes += [one for one in facts.warnings if not (is_sampled and one.is_of_the_level)]
        notes += self._notes.on_errors(part.polygon, sums, is_sampled)
        return fields, [*notes, *(note for stock in stocks[::-1] for note in stock.notes)]

    def _areas(self, part: _Part, stock: Stock) -> dict[str, Any]:
        area, masked = float(part.measured.areas[part.number]), bool(self.request.aggregator.mask)
        counted = stock.forest_area if masked else area
        return {
            "area_ha": area,
            "forest_area_ha": min(stock.forest_area, area) if masked else None,
            "mapped_area_ha": min(stock.area, area),
            "mapped_share": min(round(stock.area / counted, 6), 1.0) if counted else None,
        }

    def _change(
        self,
        part: _Part,
        period: Period,
        stocks: Sequence[Stock],
        is_doubted: bool,
        fields: dict[str, Any],
    ) -> list[Caveat]:
        """Add the change to `fields`, and give its notes."""
        found, years = part.measured.change(part.number, period), period[1] - period[0]
        fields |= change_fields(found, years, self.request.reporting)
        sampled = None
        if part.survey and found.sums.area:
            sampled = part.survey.change(part.surveyed, period, _mapped_change(fields))
            fields["change_estimator"] = ASSISTED if sampled and sampled.is_remeasured else MAP
        if sampled:
            self._by_the_plots(sampled, years, fields)
        is_seen = bool(sampled and sampled.is_seen)
        notes = list(self._notes.on_change(stocks, found, is_seen))
        if sampled and not sampled.is_remeasured:
            notes.append(_CARRIED)
        if is_doubted and found.sums.area and not is_seen:
            fields["change_class"] = None
            notes.insert(0, CONTRADICTED)
        return notes

    def _by_the_plots(self, sampled: SampledChange, years: int, fields: dict[str, Any]) -> None:
        """Replace the map's net change, and bring its gross loss and gain to the plots' level."""
        reporting, area = self.request.reporting, fields["change_area_ha"]
        has_biomass = bool(sampled.net.value) or fields["change_class"] != "no_biomass"
        for name in [name for name in fields if "change" in name and name != "change_estimator"]:
            del fields[name]
        before = fields.get("earlier_total_agb_mg") or 0
        fields |= amounts.net_change_fields(
            sampled.net, area, years, has_biomass, reporting, before
        )
        for kind, (factor, log_sd) in sampled.levels.items():
            if (mass := fields.get(f"gross_{kind}_mg")) is not None:
                se = factor * fields.get(f"gross_{kind}_se_mg", math.nan)
                gross = Amount.mapped(factor * mass, se, se, log_sd)
                fields |= gross.fields(amounts.gross_factors(kind, years), reporting.confidence)


def _mapped_change(fields: dict[str, Any]) -> Amount:
    net, se = fields["total_change_mg"], fields.get("total_change_se_mg", math.nan)
    systematic = fields.get("total_change_systematic_mg", math.nan)
    return Amount.mapped(net, se, se, systematic / abs(net) if net else 0)


@lru_cache(maxsize=1000)
def _shared(notes: tuple[Caveat, ...]) -> tuple[Caveat, ...]:
    """One object for the many rows that have the same notes."""
    return notes


class _Steps:
    """Reports several passes over the polygons as one run of progress."""

    _UNITS = 100  # to a pass

    def __init__(self, progress: Progress | None, passes: int) -> None:
        self._progress, self._each, self._passes, self._begun = progress, passes, passes, 0

    def expect(self, measurements: int) -> None:
        self._passes = self._each * measurements

    def next(self) -> Progress | None:
        """The callback for the next pass."""
        progress, start, units = self._progress, self._begun * self._UNITS, self._UNITS
        self._begun += 1
        if progress is None:
            return None
        whole = max(self._passes, self._begun) * units
        return lambda done, total: progress(start + done * units // total, whole)
