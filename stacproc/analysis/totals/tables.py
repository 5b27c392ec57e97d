"""The rows of `stats` as records, as CSV, and as tables and notes for people to read."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from stacproc.analysis.totals.rows import AreaStats
from stacproc.science.statistics.change import MAX_GROWTH
from stacproc.text import printable, spreadsheet_text

_CLASSES = {"improbable": "no clear change", "no_biomass": "no biomass"}
_CLASSES |= {"potential_loss": "likely loss", "potential_gain": "likely gain"}
_AUDIT = ("product", "product_title", "method", "retrieval_version", "forest_mask", "plots_file")
_AUDIT_OPTIONS = ("carbon_fraction", "root_shoot", "correlation_decay", "software")
_NAMES_IN_A_NOTE = 5


def records(rows: Sequence[AreaStats]) -> list[dict[str, Any]]:
    """Each row's fields, to ten digits."""
    return [
        {
            name: float(f"{value:.10g}") if isinstance(value, float) else value
            for name, value in row.record().items()
        }
        for row in rows
    ]


def csv_bytes(rows: Sequence[AreaStats]) -> bytes:
    """A table in which an unknown value is empty."""
    table, text = records(rows), io.StringIO()
    writer = csv.DictWriter(text, table[0])
    writer.writeheader()
    for record in table:
        record["notes"] = " ".join(record["notes"])
        texts = {name: value for name, value in record.items() if isinstance(value, str)}
        writer.writerow(record | {name: _cell(text) for name, text in texts.items()})
    # Excel needs the mark to see UTF-8, and some programs trip on it: only where it matters.
    content = text.getvalue()
    return content.encode("ascii" if content.isascii() else "utf-8-sig", "replace")


@lru_cache(maxsize=1000)  # most texts are the same in every row
def _cell(text: str) -> str:
    return spreadsheet_text(printable(text))


def tables(rows: Sequence[AreaStats]) -> dict[str, list[dict[str, str]]]:
    """By title, each table's lines of cells. The first column has the title for its heading."""
    first, tables = rows[0], {}
    periods = list(dict.fromkeys((row.earlier_year, row.year) for row in rows))
    by_period = {period: rows[index :: len(periods)] for index, period in enumerate(periods)}
    if first.earlier_year:
        tables[f"Biomass in {first.earlier_year}"] = _earlier, by_period[periods[0]]
    for (_, year), own in by_period.items():
        tables.setdefault(f"Biomass in {year}", (_biomass, own))
    latest = by_period[periods[-1]]
    tables[f"Carbon in {latest[0].year}"] = _carbon, latest
    if first.estimator:
        tables[f"Plots in {latest[0].year}"] = _plots, latest
    for (earlier, year), own in by_period.items() if first.earlier_year else ():
        tables[f"Change from {earlier} to {year}"] = _change, own
        tables[f"Loss and gain, {earlier} to {year}"] = _gross, own
    return {
        title: [{title: printable(row.name), **cells(row)} for row in own]
        for title, (cells, own) in tables.items()
    }


def notes(rows: Sequence[AreaStats]) -> list[str]:
    """How to read the tables, and then each note once, with the areas that it is about."""
    first, periods = rows[0], {(row.earlier_year, row.year) for row in rows}
    pools = "above- and below-ground" if first.root_shoot is not None else "above-ground"
    return [
        f"In brackets is the {100 * (first.confidence or 0):g} % interval from all errors "
        f"together. Carbon and CO2e are of {pools} biomass, and a negative change is an "
        "emission.",
        *_notes(rows, len(periods)),
    ]


def audit(rows: Sequence[AreaStats]) -> dict[str, str | None]:
    """What the rows were made from, and with which options."""
    return {name: _distinct(rows, name) for name in (*_AUDIT, *_AUDIT_OPTIONS)}


def _distinct(rows: Sequence[AreaStats], name: str) -> str | None:
    values = dict.fromkeys(getattr(row, name) for row in rows)
    return ", ".join(str(value) for value in values if value is not None) or None


def _earlier(row: AreaStats) -> dict[str, str]:
    return {
        "Mapped, ha": _amount(row.earlier_mapped_area_ha),
        "Mean, Mg/ha": _amount(row.earlier_mean_agb),
        "Total, Mg": _with_interval(row, "earlier_total_agb{}_mg"),
    }


def _biomass(row: AreaStats) -> dict[str, str]:
    forest = {} if row.forest_area_ha is None else {"Forest, ha": _amount(row.forest_area_ha)}
    return {
        "Area, ha": _amount(row.area_ha),
        **forest,
        "Mapped": "–" if row.mapped_share is None else f"{row.mapped_share:.1%}",
        "Mean, Mg/ha": _with_interval(row, "mean_agb{}"),
        "Total, Mg": _with_interval(row, "total_agb{}_mg"),
    }


def _carbon(row: AreaStats) -> dict[str, str]:
    roots = (
        {} if row.root_shoot is None else {"Roots' biomass, Mg": _rounded(row, "total_bgb{}_mg")[0]}
    )
    return roots | {
        "Carbon, Mg": _with_interval(row, "carbon{}_mg"),
        "CO2e, Mg": _with_interval(row, "co2e{}_mg"),
    }


def _plots(row: AreaStats) -> dict[str, str]:
    return {
        "Plots": f"{row.plots_used:,}",
        "Map alone, Mg": _amount(row.map_total_agb_mg),
        "Plots alone, Mg ± SE": _with_error(row.plots_total_agb_mg, row.plots_total_agb_se_mg),
        "Both, Mg ± SE": _with_error(
            row.total_agb_mg if row.plots_used else None, row.total_agb_se_mg
        ),
        "Gain": "–" if row.relative_efficiency is None else f"{row.relative_efficiency:.1f} ×",
    }


def _change(row: AreaStats) -> dict[str, str]:
    return {
        "Mg/ha": _with_interval(row, "mean_change{}"),
        "CO2e, Mg": _with_interval(row, "co2e_change{}_mg"),
        "CO2e a year": _rounded(row, "co2e_change_per_year{}_mg")[0],
        "Verdict": change_in_words(row),
    }


def _gross(row: AreaStats) -> dict[str, str]:
    return {
        "Net, Mg": _with_interval(row, "total_change{}_mg"),
        "Lost, Mg": _with_interval(row, "gross_loss{}_mg"),
        "on ha": _amount(row.loss_area_ha),
        "Gained, Mg": _with_interval(row, "gross_gain{}_mg"),
        "on ha ": _amount(row.gain_area_ha),
    }


def change_in_words(row: AreaStats) -> str:
    """The class of change, as a reader would say it."""
    if row.change_class == "improbable" and (row.mean_change_per_year or 0) > MAX_GROWTH:
        return "too fast for growth"
    return _CLASSES.get(row.change_class or "", row.change_class or "–")


def _notes(rows: Sequence[AreaStats], periods: int) -> list[str]:
    areas: dict[str, dict[int, str]] = defaultdict(dict)
    for index, row in enumerate(rows):
        for note in (*([f"Level: {row.level}"] if row.level else []), *row.notes):
            areas[note][index // periods] = printable(row.name)
    count = len(rows) // periods
    return [f"{_listed([*names.values()], count)}: {note}" for note, names in areas.items()]


def _listed(names: list[str], of: int) -> str:
    if len(names) == of > 1:
        return "Each area"
    more = len(names) - _NAMES_IN_A_NOTE
    return ", ".join(names[:_NAMES_IN_A_NOTE]) + (f" and {more:,} more" if more > 0 else "")


def _with_error(value: float | None, error: float | None) -> str:
    if value is None:
        return "–"
    return f"{_amount(value)} ± {'?' if error is None else _amount(error)}"


def _with_interval(row: AreaStats, template: str) -> str:
    value, *interval = _rounded(row, template)
    return value if value == "–" else f"{value} ({' to '.join(interval) or 'unknown'})"


def _rounded(row: AreaStats, template: str) -> list[str]:
    """A field and its interval, to the third digit of its width. More would feign precision."""
    value, low, high = (getattr(row, template.format(kind)) for kind in ("", "_low", "_high"))
    if low is None or high is None:
        return [_amount(value)]
    digits = min(2 - math.floor(math.log10(high - low)), 1) if high > low else 0
    return [f"{round(one, digits):z,.{max(digits, 0)}f}" for one in (value, low, high)]


def _amount(value: float | None) -> str:
    if value is None:
        return "–"
    decimals = 0 if abs(value) >= 1000 or not value else 1 if abs(value) >= 1 else 2
    return f"{value:z,.{decimals}f}"
