"""A report's tables. More years add lines and columns to them, and not more tables."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from stacproc.analysis.totals import AreaStats, tables
from stacproc.analysis.totals.accounts import TOTAL
from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.survey import MAP, MIXED, SYNTHETIC
from stacproc.analysis.totals.tables import Cells, amount, with_interval
from stacproc.sharing.report.summary import co2e_factor, for_readers
from stacproc.text import printable

_YEARS_ACROSS = 10  # as many columns fit a printed page
_MOST_CLASS_LINES = 300
_YEAR = re.compile(r"(?<=in |of )(?:19|20)\d\d\b")
_UNITS = ((1e6, "million "), (1e3, "thousand "), (1, ""))


@dataclass(frozen=True)
class Figures:
    """The rows behind a report. Each area has one for each period, and first to last comes last."""

    areas: Sequence[AreaStats]
    whole: Sequence[AreaStats]
    area_classes: Sequence[AreaStats] = ()
    classes: Sequence[AreaStats] = ()

    def overall(self, rows: Sequence[AreaStats]) -> Sequence[AreaStats]:
        """The rows of the last year, with the change since the first."""
        return rows[len(self.whole) - 1 :: len(self.whole)]

    @property
    def steps(self) -> Sequence[AreaStats]:
        """The whole from each year to the next."""
        return self.whole[:-1] or self.whole

    @property
    def count(self) -> int:
        return len(self.areas) // len(self.whole)


class ReportTable(NamedTuple):
    """Each line's first cell heads it."""

    title: str
    remark: str
    lines: list[Cells]
    has_total: bool = False


class _TotalsUnit(NamedTuple):
    """Of a table's totals."""

    per_tonne: float
    prefix: str

    @classmethod
    def of(cls, rows: Sequence[AreaStats]) -> "_TotalsUnit":
        """The largest in which a usual row's change still has a few digits."""
        usual = median([row.total_agb_mg for row in rows if row.total_agb_mg] or [0])
        size, prefix = next(one for one in _UNITS if usual >= 100 * one[0] or one[0] == 1)
        return cls(1 / size, prefix)

    @property
    def words(self) -> str:
        return f"{self.prefix}tonnes"

    def shown(self, row: AreaStats, template: str, as_co2: bool = False) -> str:
        return with_interval(row, template, self.per_tonne * (co2e_factor(row) if as_co2 else 1))


class Caution(NamedTuple):
    """A note, as the report lists it."""

    finding: str
    areas: str
    advice: str


def of_the_whole(figures: Figures) -> Iterator[ReportTable]:
    """Through the years, and by class."""
    last = figures.whole[-1]
    if figures.whole[1:]:
        unit = _TotalsUnit.of(figures.whole)
        remark = (
            f"In {unit.words} of CO₂. A change can be clear over all the years, and not in one."
        )
        yield ReportTable("Year by year", remark, [*_years(figures.steps, unit)])
    if figures.classes:
        rows, unit = figures.overall(figures.classes), _TotalsUnit.of(figures.classes)
        lines = [{"Class": printable(tables.class_label(row)), **_class(row, unit)} for row in rows]
        remark = "The CO₂ on a hectare is the stock that an emission factor is made from."
        yield ReportTable(
            _by_class(rows), remark, [*lines, {"Class": "Total", **_class(last, unit)}], True
        )


def of_each_area(figures: Figures) -> Iterator[ReportTable]:
    """The last year's stock, the change since the first, and what went into them."""
    last, several, unit = figures.whole[-1], figures.count > 1, _TotalsUnit.of(figures.areas)

    def table(
        title: str, remark: str, cells: Callable[[AreaStats, _TotalsUnit], Cells]
    ) -> ReportTable:
        rows = enumerate(figures.overall(figures.areas), start=1)
        lines = [{"Name": _numbered(k, row, several), **cells(row, unit)} for k, row in rows]
        return ReportTable(
            title, remark, lines + [{"Name": "Total", **cells(last, unit)}] * several, several
        )

    yield table(f"Biomass in {last.year}", "", _stock)
    if last.earlier_year:
        title = f"Change from {last.earlier_year} to {last.year}"
        remark = f"In {unit.words} of CO₂."
        if last.gross_loss_mg is None:
            yield table(title, f"{remark} A fall is an emission.", _net)
        else:
            yield table(
                title,
                f"{remark} Net is gained, less lost, plus elsewhere. A fall is an emission.",
                _change,
            )
    if figures.whole[1:] and several:
        yield from _area_years(figures)
    if several and 0 < len(rows := figures.overall(figures.area_classes)) <= _MOST_CLASS_LINES:
        lines = [{"Name": tables.label(row), **_class(row, unit)} for row in rows]
        yield ReportTable(f"{_by_class(rows)}, in each area", "", lines)
    if any(row.estimator not in (None, MAP) for row in figures.areas):
        yield table(f"What the plots added in {last.year}", f"In {unit.words} of biomass.", _plots)


def _by_class(rows: Sequence[AreaStats]) -> str:
    return "By transition" if rows[0].later_stratum else "By class"


def cautions(figures: Figures) -> list[Caution]:
    """Each note once, the gravest first."""
    listed = tables.caveats(figures.classes) | tables.caveats(figures.whole)
    listed = _years_together(listed | tables.caveats(figures.areas))
    on_all = (tables.EACH, *([tables.label(figures.areas[0]), TOTAL] if figures.count == 1 else ()))
    has_plots = figures.whole[-1].estimator is not None
    return [
        Caution(for_readers(note), "" if areas in on_all else areas, _advice(note, has_plots))
        for note, areas in sorted(listed.items(), key=lambda pair: -pair[0].gravity)
        if note.gravity > Gravity.RECORD
    ]


def _years_together(listed: dict[Caveat, str]) -> dict[Caveat, str]:
    """Notes on the same areas that differ only in a year become one."""
    alike: dict[tuple[str, str], list[Caveat]] = defaultdict(list)
    for note, areas in listed.items():
        alike[_YEAR.sub("", note) if len(_YEAR.findall(note)) == 1 else note, areas].append(note)
    joined = {}
    for (_, areas), (first, *others) in alike.items():
        years = ", ".join(year for note in (first, *others) for year in _YEAR.findall(note))
        finding = _YEAR.sub(years, first.finding) if others else first.finding
        joined[Caveat(finding, first.gravity, first.advice)] = areas
    return joined


def readings(figures: Figures) -> list[str]:
    """How the inputs were read."""
    return [note for note in tables.caveats(figures.areas) if note.gravity == Gravity.RECORD]


def _advice(note: Caveat, has_plots: bool) -> str:
    """A run's advice names the options of `run`, which could be taken for the report's own."""
    if "--plots" not in note.advice:
        return note.advice
    return "" if has_plots else re.sub(r"\bGive (?=--plots)", "Map it again with ", note.advice)


def _numbered(number: int, row: AreaStats, several: bool) -> str:
    name = tables.label(row)
    return f"{number}. {name}" if several and name != str(number) else name


def _stock(row: AreaStats, unit: _TotalsUnit) -> Cells:
    return tables.area_cells(row) | {
        "Biomass, t/ha": with_interval(row, "mean_agb{}"),
        f"Biomass, {unit.prefix}t": unit.shown(row, "total_agb{}_mg"),
        f"Carbon, {unit.prefix}t": unit.shown(row, "carbon{}_mg"),
        f"CO₂, {unit.prefix}t": unit.shown(row, "co2e{}_mg"),
    }


def _net(row: AreaStats, unit: _TotalsUnit) -> Cells:
    return {
        f"Stock in {row.earlier_year}": unit.shown(row, "earlier_total_agb{}_mg", as_co2=True),
        "Net change": unit.shown(row, "co2e_change{}_mg"),
        "Verdict": tables.change_in_words(row),
    }


def _change(row: AreaStats, unit: _TotalsUnit) -> Cells:
    net, lost, gained, other = tables.balance(row, co2e_factor(row) * unit.per_tonne)
    earlier, *_ = _net(row, unit).items()
    return dict([earlier]) | {
        "Lost": lost,
        "on ha": tables.area_of(row, "loss"),
        "Gained": gained,
        "on ha ": tables.area_of(row, "gain"),
        "Elsewhere": other,
        "Net change": net,
        "Verdict": tables.change_in_words(row),
    }


def _years(steps: Sequence[AreaStats], unit: _TotalsUnit) -> Iterator[Cells]:
    first = steps[0]
    yield {
        "Year": str(first.earlier_year),
        "Mapped, ha": amount(first.earlier_mapped_area_ha),
        "Stock": unit.shown(first, "earlier_total_agb{}_mg", as_co2=True),
    } | dict.fromkeys(["Net change", "Lost", "on ha", "Verdict"], "")
    for row in steps:
        yield {
            "Year": str(row.year),
            "Mapped, ha": amount(row.mapped_area_ha),
            "Stock": unit.shown(row, "co2e{}_mg"),
            "Net change": unit.shown(row, "co2e_change{}_mg"),
            "Lost": unit.shown(row, "gross_loss{}_mg", as_co2=True),
            "on ha": tables.area_of(row, "loss"),
            "Verdict": tables.change_in_words(row),
        }


def _area_years(figures: Figures) -> Iterator[ReportTable]:
    periods, lines = len(figures.whole), []
    for number, start in enumerate(range(0, len(figures.areas), periods), start=1):
        steps = figures.areas[start : start + periods - 1]
        means = {str(steps[0].earlier_year): tables.fixed(steps[0].earlier_mean_agb, 0)}
        for row in steps:
            mark = {"loss": "▼ ", "gain": "▲ "}.get(row.change_class or "", "")
            means[str(row.year)] = mark + tables.fixed(row.mean_agb, 0)
        lines.append((_numbered(number, steps[0], True), list(means.items())))
    remark = "Biomass in t/ha. ▼ marks a clear loss since the year before, and ▲ a clear gain."
    for first in range(0, periods, _YEARS_ACROSS):
        shown = [
            {"Name": name, **dict(means[first : first + _YEARS_ACROSS])} for name, means in lines
        ]
        yield ReportTable("Each area, year by year", remark, shown)


def _class(row: AreaStats, unit: _TotalsUnit) -> Cells:
    cells = tables.area_cells(row)
    if row.earlier_year:
        cells[f"CO₂ in {row.earlier_year}, t/ha"] = with_interval(row, "earlier_co2e_per_ha{}")
    cells[f"CO₂ in {row.year}, t/ha"] = with_interval(row, "co2e_per_ha{}")
    if row.earlier_year:
        cells["Change, t/ha"] = with_interval(row, "co2e_change_per_ha{}")
        return cells | {f"Change, {unit.prefix}t": unit.shown(row, "co2e_change{}_mg")}
    return cells | {f"CO₂, {unit.prefix}t": unit.shown(row, "co2e{}_mg")}


def _plots(row: AreaStats, unit: _TotalsUnit) -> Cells:
    worth = row.relative_efficiency
    basis = {MAP: "map alone", SYNTHETIC: "pooled plots", MIXED: "partly map alone"}
    value, low, high = (v and v * unit.per_tonne for v in tables.ends(row, "total_agb{}_mg"))
    totals = {"Map alone": row.map_total_agb_mg, "Plots alone": row.plots_total_agb_mg}
    digits = tables.digits_for(value, low, high)
    return {
        "Plots": f"{row.plots_used:,}",
        "Basis": basis.get(row.estimator or MAP, "own plots"),
        **{
            name: tables.fixed(one and one * unit.per_tonne, digits) for name, one in totals.items()
        },
        "Estimate": unit.shown(row, "total_agb{}_mg"),
        "Efficiency": tables.UNKNOWN if worth is None else f"{worth:.1f} ×",
    }
