"""The rows of `stats` as tables and notes for people to read."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.notes import CONTRADICTED
from stacproc.analysis.totals.records import csv_bytes as csv_bytes
from stacproc.analysis.totals.records import record
from stacproc.analysis.totals.rows import AreaStats
from stacproc.science.statistics.change import fastest_growth
from stacproc.text import printable

Cells = dict[str, str]

UNKNOWN, EACH = "–", "Each area"
_CLASSES = {"improbable": "no clear change", "no_biomass": "no biomass"}
_CLASSES |= {"potential_loss": "likely loss", "potential_gain": "likely gain"}
_AUDIT = ("product", "product_title", "method", "retrieval_version", "forest_mask", "strata_file")
_AUDIT_OPTIONS = ("plots_file", "carbon_fraction", "root_shoot", "correlation_decay", "software")
_NAMES_IN_A_NOTE = 5


def records(rows: Sequence[AreaStats]) -> list[dict[str, Any]]:
    """Each row's fields, to ten digits."""
    return [record(row) for row in rows]


def tables(rows: Sequence[AreaStats]) -> dict[str, list[Cells]]:
    """By title, each table's lines of cells. The first column has the title for its heading.

    Many years add lines, and not tables.
    """
    first, last, periods = rows[0], rows[-1], periods_of(rows)
    overall = rows[periods - 1 :: periods]
    found: dict[str, tuple[Callable[[AreaStats], Cells], Sequence[AreaStats]]] = {}
    if first.earlier_year:
        found[f"Biomass in {first.earlier_year}"] = _earlier, overall
    found[f"Biomass in {last.year}"] = _biomass, overall
    found[f"Carbon in {last.year}"] = _carbon, overall
    if first.estimator:
        found[f"Plots in {last.year}"] = plots_cells, overall
    if first.earlier_year:
        found[f"Change from {last.earlier_year} to {last.year}"] = _change, overall
        found[f"Loss and gain, {last.earlier_year} to {last.year}"] = _gross, overall
    if periods > 1:
        steps = [row for index, row in enumerate(rows, 1) if index % periods]
        found["Year by year"] = _step, steps
    return {
        title: [{title: label(row), **cells(row)} for row in own]
        for title, (cells, own) in found.items()
    }


def periods_of(rows: Sequence[AreaStats]) -> int:
    """How many rows each area has."""
    return len({(row.earlier_year, row.year) for row in rows})


def label(row: AreaStats) -> str:
    """A row's name, with its class."""
    return printable(f"{row.name}: {class_label(row)}" if row.stratum else row.name)


def class_label(row: AreaStats) -> str:
    return " → ".join(filter(None, [row.stratum, row.later_stratum]))


def notes(rows: Sequence[AreaStats]) -> list[str]:
    """How to read the tables, and then each note once, with the areas that it is about."""
    pools = "above- and below-ground" if rows[0].root_shoot is not None else "above-ground"
    return [
        f"In brackets is the {100 * (rows[0].confidence or 0):g} % interval from "
        f"{errors_in_words(rows)}. Carbon and CO2e are of {pools} biomass, and a negative change "
        "is an emission.",
        *(f"{areas}: {note}" for note, areas in caveats(rows, with_level=True).items()),
    ]


def errors_in_words(rows: Sequence[AreaStats]) -> str:
    """What the intervals hold."""
    if any(r.total_agb_mg is not None and r.total_agb_systematic_mg is None for r in rows):
        return "the known errors alone, without that of the map's level"
    return "all errors together"


def caveats(rows: Sequence[AreaStats], with_level: bool = False) -> dict[Caveat, str]:
    """Each note once, with the areas that it is about in words."""
    areas: dict[Caveat, dict[int, str]] = defaultdict(dict)
    periods = periods_of(rows)
    for index, row in enumerate(rows):
        level = [Caveat(f"Level: {row.level}", Gravity.RECORD)] if with_level and row.level else []
        for note in (*level, *row.notes):
            areas[Caveat.of(note)][index // periods] = label(row)
    return {note: _listed([*names.values()], len(rows) // periods) for note, names in areas.items()}


def audit(rows: Sequence[AreaStats]) -> dict[str, str | None]:
    """What the rows were made from, and with which options."""
    return {name: _distinct(rows, name) for name in (*_AUDIT, *_AUDIT_OPTIONS)}


def _distinct(rows: Sequence[AreaStats], name: str) -> str | None:
    values = dict.fromkeys(getattr(row, name) for row in rows)
    return ", ".join(str(value) for value in values if value is not None) or None


def _earlier(row: AreaStats) -> Cells:
    return {
        "Mapped, ha": amount(row.earlier_mapped_area_ha),
        "Mean, Mg/ha": amount(row.earlier_mean_agb),
        "Total, Mg": with_interval(row, "earlier_total_agb{}_mg"),
    }


def _biomass(row: AreaStats) -> Cells:
    return area_cells(row) | {
        "Mean, Mg/ha": with_interval(row, "mean_agb{}"),
        "Total, Mg": with_interval(row, "total_agb{}_mg"),
    }


def area_cells(row: AreaStats) -> Cells:
    forest = {} if row.forest_area_ha is None else {"Forest, ha": amount(row.forest_area_ha)}
    mapped = UNKNOWN if row.mapped_share is None else f"{row.mapped_share:.1%}"
    return {"Area, ha": amount(row.area_ha), **forest, "Mapped": mapped}


def _carbon(row: AreaStats) -> Cells:
    cells = {}
    if row.root_shoot is not None:
        cells["Roots' biomass, Mg"] = rounded(row, "total_bgb{}_mg")[0]
    cells["Carbon, Mg"] = with_interval(row, "carbon{}_mg")
    cells["CO2e, Mg"] = with_interval(row, "co2e{}_mg")
    return cells | ({"CO2e, Mg/ha": with_interval(row, "co2e_per_ha{}")} if row.stratum else {})


def plots_cells(row: AreaStats) -> Cells:
    used = row.total_agb_mg if row.estimator != "map" else None
    gain = row.relative_efficiency
    return {
        "Plots": f"{row.plots_used:,}",
        "Map alone, Mg": amount(row.map_total_agb_mg),
        "Plots alone, Mg ± SE": _with_error(row.plots_total_agb_mg, row.plots_total_agb_se_mg),
        "Both, Mg ± SE": _with_error(used, row.total_agb_se_mg),
        "Gain": UNKNOWN if gain is None else f"{gain:.1f} ×",
    }


def _change(row: AreaStats) -> Cells:
    return {
        "Mg/ha": with_interval(row, "mean_change{}"),
        "CO2e, Mg": with_interval(row, "co2e_change{}_mg"),
        "CO2e a year": rounded(row, "co2e_change_per_year{}_mg")[0],
        "Verdict": change_in_words(row),
    }


def _gross(row: AreaStats) -> Cells:
    net, lost, gained, other = balance(row)
    return {
        "Net, Mg": net,
        "Lost, Mg": lost,
        "on ha": area_of(row, "loss"),
        "Gained, Mg": gained,
        "on ha ": area_of(row, "gain"),
        "Elsewhere, Mg": other,
    }


def _step(row: AreaStats) -> Cells:
    return {
        "Year": str(row.year),
        "Mean, Mg/ha": with_interval(row, "mean_agb{}"),
        "Change, Mg/ha": with_interval(row, "mean_change{}"),
        "Lost, ha": area_of(row, "loss"),
        "Verdict": change_in_words(row),
    }


def balance(row: AreaStats, factor: float = 1) -> tuple[str, str, str, str]:
    """Net change, loss, gain and the rest, rounded alike so that the printed figures add up."""
    templates = "total_change{}_mg", "gross_loss{}_mg", "gross_gain{}_mg"
    numbers = [[None if v is None else v * factor for v in ends(row, one)] for one in templates]
    digits = max(digits_for(*numbers[0]), min(digits_for(*numbers[1]), digits_for(*numbers[0]) + 1))
    net, lost, gained = (bracketed([fixed(v, digits) for v in one]) for one in numbers)
    values = [round(one[0], digits) for one in numbers if one[0] is not None]
    other = values[0] + values[1] - values[2] if len(values) == len(numbers) else None
    return net, lost, gained, fixed(other, digits)


def area_of(row: AreaStats, kind: str) -> str:
    """The area of "loss" or "gain", with its interval where it has one."""
    areas = ends(row, f"{kind}_area{{}}_ha")
    value, low, high = (fixed(one, 1 if 0 < (areas[0] or 0) < 100 else 0) for one in areas)
    return value if UNKNOWN in (low, high) else bracketed([value, low, high])


def change_in_words(row: AreaStats) -> str:
    """The class of change, as a reader would say it."""
    fastest = fastest_growth(row.earlier_mean_agb or 0)
    if row.change_class == "improbable" and (row.mean_change_per_year or 0) > fastest:
        return "too fast for growth"
    if row.change_class is None:
        return "withheld" if CONTRADICTED in row.notes else UNKNOWN
    return _CLASSES.get(row.change_class, row.change_class)


def _listed(names: list[str], of: int) -> str:
    if len(names) == of > 1:
        return EACH
    more = len(names) - _NAMES_IN_A_NOTE
    return ", ".join(names[:_NAMES_IN_A_NOTE]) + (f" and {more:,} more" if more > 0 else "")


def _with_error(value: float | None, error: float | None) -> str:
    if value is None:
        return UNKNOWN
    return f"{amount(value)} ± {'?' if error is None else amount(error)}"


def ends(row: AreaStats, template: str) -> list[float | None]:
    """A field, and the two ends of its interval."""
    return [getattr(row, template.format(kind)) for kind in ("", "_low", "_high")]


def with_interval(row: AreaStats, template: str, factor: float = 1) -> str:
    return bracketed(rounded(row, template, factor))


def bracketed(texts: Sequence[str]) -> str:
    value, low, high = texts
    if value == UNKNOWN:
        return value
    if value == low == high == "0":
        return value
    return f"{value} ({'unknown' if low == UNKNOWN else f'{low} to {high}'})"


def rounded(row: AreaStats, template: str, factor: float = 1) -> list[str]:
    """A field and the ends of its interval, each to the same digit."""
    numbers = [None if one is None else one * factor for one in ends(row, template)]
    return [fixed(one, digits_for(*numbers)) for one in numbers]


def digits_for(value: float | None, low: float | None, high: float | None) -> int:
    """The decimals of the third digit of an interval's width. More would feign precision."""
    width = abs(value or 0) / 10 if low is None or high is None else abs(high - low)
    if not width:
        return 0
    return min(2 - math.floor(math.log10(width)), max(1, -math.floor(math.log10(width))), 3)


def fixed(value: float | None, digits: int) -> str:
    return UNKNOWN if value is None else f"{round(value, digits):z,.{max(digits, 0)}f}"


def amount(value: float | None) -> str:
    """An area, or another figure that has no interval."""
    size = abs(value or 0)
    return fixed(value, 0 if size >= 1000 or not size else 1 if size >= 1 else 2)
