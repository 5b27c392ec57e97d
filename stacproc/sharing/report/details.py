"""A report's tables. More years add lines and columns to them, and not more tables."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from stacproc.analysis.totals import AreaStats, tables
from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.survey import MAP
from stacproc.analysis.totals.tables import Cells, amount, with_interval
from stacproc.sharing.report.summary import co2e_factor, for_readers
from stacproc.text import printable

_YEARS_ACROSS = 10  # as many columns fit a printed page
_MOST_CLASS_LINES = 300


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


class Caution(NamedTuple):
    """A note, as the report lists it."""

    finding: str
    areas: str
    advice: str


def report_tables(figures: Figures) -> Iterator[ReportTable]:
    last, several = figures.whole[-1], figures.count > 1

    def by_area(title: str, remark: str, cells: Callable[[AreaStats], Cells]) -> ReportTable:
        rows = enumerate(figures.overall(figures.areas), start=1)
        lines = [{"Name": _numbered(number, row, several), **cells(row)} for number, row in rows]
        return ReportTable(
            title, remark, lines + [{"Name": "Total", **cells(last)}] * several, several
        )

    yield by_area(f"Biomass in {last.year}", "", _stock)
    if last.earlier_year:
        yield by_area(
            f"Change from {last.earlier_year} to {last.year}",
            "In tonnes of CO₂. The net change is what was gained, less what was lost, plus the "
            "small changes elsewhere. A fall is an emission."
            if last.gross_loss_mg is not None
            else "In tonnes of CO₂. A fall is an emission.",
            _change if last.gross_loss_mg is not None else _net,
        )
    if figures.whole[1:]:
        yield ReportTable(
            "Year by year", "In tonnes of CO₂, for the whole.", [*_years(figures.steps)]
        )
        yield from _area_years(figures) if several else ()
    if figures.classes:
        title = "By transition" if figures.classes[0].later_stratum else "By class"
        rows = figures.overall(figures.classes)
        lines = [{"Class": printable(tables.class_label(row)), **_class(row)} for row in rows]
        rows = figures.overall(figures.area_classes)
        remark = "The CO₂ per hectare is the stock that an emission factor is made from."
        yield ReportTable(title, remark, [*lines, {"Class": "Total", **_class(last)}], True)
        if several and len(rows) <= _MOST_CLASS_LINES:
            lines = [{"Name": tables.label(row), **_class(row)} for row in rows]
            yield ReportTable(f"{title}, in each area", "", lines)
    if any(row.estimator not in (None, MAP) for row in figures.areas):
        remark = "Biomass in tonnes. Areas marked as pooled have too few plots of their own."
        yield by_area(f"What the plots added in {last.year}", remark, _plots)


def cautions(figures: Figures) -> list[Caution]:
    """Each note once, the gravest first."""
    listed = tables.caveats(figures.classes) | tables.caveats(figures.whole)
    listed |= tables.caveats(figures.areas)
    on_all = ("Each area", tables.label(figures.areas[0])) if figures.count == 1 else ("Each area",)
    has_plots = figures.whole[-1].estimator is not None
    return [
        Caution(for_readers(note), "" if areas in on_all else areas, _advice(note, has_plots))
        for note, areas in sorted(listed.items(), key=lambda pair: -pair[0].gravity)
        if note.gravity > Gravity.RECORD
    ]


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


def _stock(row: AreaStats) -> Cells:
    return tables.area_cells(row) | {
        "Biomass, t/ha": with_interval(row, "mean_agb{}"),
        "Biomass, t": with_interval(row, "total_agb{}_mg"),
        "Carbon, t": with_interval(row, "carbon{}_mg"),
        "CO₂, t": with_interval(row, "co2e{}_mg"),
    }


def _net(row: AreaStats) -> Cells:
    return {
        f"Stock in {row.earlier_year}": with_interval(
            row, "earlier_total_agb{}_mg", co2e_factor(row)
        ),
        "Net change": with_interval(row, "co2e_change{}_mg"),
        "Verdict": tables.change_in_words(row),
    }


def _change(row: AreaStats) -> Cells:
    net, lost, gained, other = tables.balance(row, co2e_factor(row))
    earlier, *_ = _net(row).items()
    return dict([earlier]) | {
        "Lost": lost,
        "on ha": tables.area_of(row, "loss"),
        "Gained": gained,
        "on ha ": tables.area_of(row, "gain"),
        "Elsewhere": other,
        "Net change": net,
        "Verdict": tables.change_in_words(row),
    }


def _years(steps: Sequence[AreaStats]) -> Iterator[Cells]:
    first, factor = steps[0], co2e_factor(steps[0])
    yield {
        "Year": str(first.earlier_year),
        "Mapped, ha": amount(first.earlier_mapped_area_ha),
        "Stock": with_interval(first, "earlier_total_agb{}_mg", factor),
    } | dict.fromkeys(["Net change since the line above", "Lost", "on ha", "Verdict"], "")
    for row in steps:
        yield {
            "Year": str(row.year),
            "Mapped, ha": amount(row.mapped_area_ha),
            "Stock": with_interval(row, "co2e{}_mg"),
            "Net change since the line above": with_interval(row, "co2e_change{}_mg"),
            "Lost": with_interval(row, "gross_loss{}_mg", factor),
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


def _class(row: AreaStats) -> Cells:
    cells = tables.area_cells(row)
    if row.earlier_year:
        cells[f"CO₂ in {row.earlier_year}, t/ha"] = with_interval(row, "earlier_co2e_per_ha{}")
    cells[f"CO₂ in {row.year}, t/ha"] = with_interval(row, "co2e_per_ha{}")
    if row.earlier_year:
        cells["Change, t/ha"] = with_interval(row, "co2e_change_per_ha{}")
        return cells | {"Change, t": with_interval(row, "co2e_change{}_mg")}
    return cells | {"CO₂, t": with_interval(row, "co2e{}_mg")}


def _plots(row: AreaStats) -> Cells:
    worth = row.relative_efficiency
    basis = {MAP: "map alone", "synthetic": "pooled", "mixed": "partly map alone"}
    total, mapped = row.total_agb_mg, row.map_total_agb_mg
    digits = tables.digits_for(*tables.ends(row, "total_agb{}_mg"))
    return {
        "Plots": f"{row.plots_used:,}",
        "Basis": basis.get(row.estimator or MAP, "own plots"),
        "Map alone": tables.fixed(mapped, digits),
        "Plots alone": tables.fixed(row.plots_total_agb_mg, digits),
        "Estimate": tables.fixed(total, digits),
        "Efficiency": tables.UNKNOWN if worth is None else f"{worth:.1f} ×",
    }
