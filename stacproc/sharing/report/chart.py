"""A report's chart: the stock and its change through the years, or in one year each area's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stacproc.analysis.output_folder import png_bytes
from stacproc.analysis.totals import AreaStats, tables
from stacproc.sharing.report.details import Figures
from stacproc.sharing.report.summary import co2e_factor, unit_of

_GREEN, _INK, _GREY = "#1d5c46", "#1c2622", "#b4bab5"
_COLOURS = {"loss": "#8c510a", "potential_loss": "#d8b365"}
_COLOURS |= {"gain": "#01665e", "potential_gain": "#5ab4ac"}
_MOST_AREAS = 80  # whose numbers fit along the axis
_MOST_LABELS = 10
_ALIKE = 0.99  # of the largest mapped area


def draw_chart(figures: Figures) -> tuple[str, bytes] | None:
    """A caption and a PNG. One area in one year has no chart."""
    steps = figures.steps
    if steps[0].earlier_year is None:
        return _of_areas(figures.areas) if 1 < figures.count <= _MOST_AREAS else None
    figure, (stock, change) = _figure(2)
    years = [steps[0].earlier_year, *(row.year for row in steps)]
    first = _numbers(steps[:1], "earlier_total_agb{}_mg") * co2e_factor(steps[0])
    stocks = _in_unit(stock, np.hstack([first, _numbers(steps, "co2e{}_mg")]), "Stock")
    areas = np.array([steps[0].earlier_mapped_area_ha, *(row.mapped_area_ha for row in steps)])
    partial = areas < _ALIKE * areas.max()
    _whiskers(stock, years, stocks)
    stock.plot(years, np.where(partial, np.nan, stocks[0]), color=_GREEN)
    stock.scatter(years, stocks[0], 26, np.where(partial, "white", _GREEN), ec=_GREEN, zorder=3)
    stock.set_xlim(years[0] - 0.5, years[-1] + 0.5)
    stock.set_ylim(bottom=0)
    stock.set_xticks(years[:: -(-len(years) // _MOST_LABELS)])

    changes = _in_unit(change, _numbers(steps, "co2e_change{}_mg"), "Net change")
    places = np.arange(len(steps))
    colours = [_COLOURS.get(row.change_class or "", _GREY) for row in steps]
    change.bar(places, np.nan_to_num(changes[0]), 0.6, color=colours)
    _whiskers(change, places, changes)
    change.axhline(0, color=_INK, linewidth=0.8)
    change.use_sticky_edges = False
    change.set_xlim(-1, len(steps))
    labels = [f"{row.earlier_year}\n–{row.year % 100:02}" for row in steps]
    every = -(-len(steps) // _MOST_LABELS)
    change.set_xticks(places[::every], labels[::every])
    caption = "Brown is a loss, teal a gain, and grey neither for sure."
    caption += " Hollow points are years in which less land was mapped." * bool(partial.any())
    return f"{_on_whiskers(steps)}{caption}", png_bytes(figure)


def _of_areas(rows: Sequence[AreaStats]) -> tuple[str, bytes]:
    figure, (axes,) = _figure(1)
    values = _numbers(rows, "co2e_per_ha{}")
    order, places = np.argsort(-values[0]), np.arange(len(rows))
    axes.bar(places, np.nan_to_num(values[0, order]), 0.7, color="#78c679")
    _whiskers(axes, places, values[:, order])
    axes.set_xticks(places, order + 1, fontsize=min(9, 330 / len(rows)))
    axes.set_xlim(-1, max(len(rows), 5))
    axes.set_title("Tonnes of CO₂ per hectare, by the area's number", loc="left", fontsize=10)
    return _on_whiskers(rows), png_bytes(figure)


def _figure(panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(8, 2.0), dpi=170, layout="constrained")
    for axes in figure.subplots(1, panels, squeeze=False)[0]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", color="#e8e8e8")
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=8)
        axes.yaxis.set_major_locator(MaxNLocator(5))
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:z,.6g}".replace("-", "−"))
    return figure, figure.axes


def _numbers(rows: Sequence[AreaStats], template: str) -> np.ndarray:
    """The values, their low ends and their high ends. NaN is unknown."""
    return np.array([tables.ends(row, template) for row in rows], float).T


def _in_unit(axes: Any, numbers: np.ndarray, name: str) -> np.ndarray:
    size, word = unit_of(np.nanmax(np.abs(numbers), initial=0))
    axes.set_title(f"{name}, in{word} tonnes of CO₂", loc="left", fontsize=10)
    return numbers / size


def _whiskers(axes: Any, places: Any, numbers: np.ndarray) -> None:
    reach = np.nan_to_num(np.abs(numbers[1:] - numbers[0]))
    caps = 3 if len(places) < 30 and reach.any() else 0
    axes.errorbar(
        places, np.nan_to_num(numbers[0]), reach, fmt="none", ecolor=_INK, lw=0.9, capsize=caps
    )


def _on_whiskers(rows: Sequence[AreaStats]) -> str:
    if all(row.total_agb_low_mg is None for row in rows):
        return ""
    return f"The thin lines are {100 * (rows[0].confidence or 0):g}% intervals. "
