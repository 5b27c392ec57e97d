"""The sample's design, as a table states it: plots, clusters, strata and weights."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.grid import METRES_PER_DEGREE, wrapped
from stacproc.inputs.metadata.units import density_unit
from stacproc.inputs.plots.columns import ROLES, squash
from stacproc.inputs.plots.positions import Positions
from stacproc.inputs.plots.table import Table
from stacproc.science.arrays import Floats

DESIGN_ROLES = ("plot", "cluster", "stratum", "weight")

Labels = NDArray[np.object_]

_PLOT_REACH_M = 1000  # an old visit's position, read off a map, can be some hundred metres off
_CLUSTER_REACH_M = 5000  # inventories lay a cluster out to be walked in a day
_LIKE_A_MASS = 0.95  # the correlation with the stock, above which a weight is what was weighed
_FEWEST_WEIGHED = 5  # distinct weights; fewer are those of strata, which may follow the stock
_NO_LABEL = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "-"}
_OF_A_TREE = re.compile(r"(tree|stem)(id|no|nr|number|tag)?|(dbh|dap|bhd)(cm|mm|in)?")


@dataclass(frozen=True)
class Design:
    """Per row: labels that are "" and weights that are NaN where the table gives none."""

    plot: Labels
    cluster: Labels
    stratum: Labels
    weight: Floats


def read_design(table: Table, where: Positions, years: Floats, stock: Floats) -> Design:
    """The design's columns, with labels that each name one plot or cluster in the whole table."""
    plot, cluster, stratum = (_labels(table, role) for role in DESIGN_ROLES[:3])
    if _apart(table, cluster, where, _CLUSTER_REACH_M).any():
        nested = _within(stratum, cluster)
        if not _apart(table, nested, where, _CLUSTER_REACH_M).any():
            cluster = nested  # numbered anew in each stratum
    for outer in (cluster, stratum):
        if _repeats(table, plot, years) > _repeats(table, nested := _within(outer, plot), years):
            plot = nested  # numbered anew in each cluster or stratum
    is_of_sites = not table.named.get("plot") and "site" in squash(table.used.get("plot"))
    if is_of_sites and _repeats(table, plot, years) > table.kept.sum() / 4:
        del table.used["plot"]  # each site has several plots
        plot = np.full(len(plot), "", dtype=object)
    weight = table.optional("weight", lambda table: _weights(table, stock))
    return Design(_split_by_place(table, plot, where), cluster, stratum, weight)


def _labels(table: Table, role: str) -> Labels:
    """One spelling for each label, since spreadsheets turn 01 into 1, and pandas 1 into 1.0."""
    cells: list[Any] = [None] * len(table.rows)
    try:
        cells = table.cells(role) if table.has(role) else cells
    except InputError as error:
        table.notes.append(f"The {ROLES[role].title} was not read. {error}")
    typed = ["" if cell is None else unicodedata.normalize("NFC", str(cell)) for cell in cells]
    texts = {one: re.sub(r"^(-?\d+)[.,]0$", r"\1", " ".join(one.split())) for one in set(typed)}
    keys = {one: re.sub(r"^0+(?=\d+$)", "", text.casefold()) for one, text in texts.items()}
    spellings = dict(sorted(((keys[one], text) for one, text in texts.items()), reverse=True))
    spellings |= dict.fromkeys(_NO_LABEL, "")
    return np.array([spellings[keys[one]] for one in typed], dtype=object)


def _within(outer: Labels, inner: Labels) -> Labels:
    return np.where((outer != "") & (inner != ""), outer + "/" + inner, inner)


def _repeats(table: Table, labels: Labels, years: Floats) -> int:
    """How many rows have the label and the year of an earlier one."""
    rows = table.kept & (labels != "")
    return int(rows.sum()) - len(set(zip(labels[rows], np.nan_to_num(years[rows]), strict=True)))


def _apart(table: Table, labels: Labels, where: Positions, reach_m: float) -> NDArray[np.intp]:
    """Which of its label's places each row lies at. All are 0 if each label has one place."""
    found = np.zeros(len(labels), np.intp)
    places: dict[str, list[int]] = defaultdict(list)
    rows = np.flatnonzero(table.kept & (labels != ""))
    _, first, label = np.unique(labels[rows], return_index=True, return_inverse=True)
    strays = _metres(where, rows, rows[first[label]]) > reach_m / 2
    rows = rows[np.isin(label, label[strays])]
    for row in rows[np.lexsort((where.latitude[rows], where.longitude[rows]))]:
        if known := places[labels[row]]:
            near = _metres(where, known, row) <= reach_m
            found[row] = near.argmax() if near.any() else len(known)
        if found[row] == len(known):
            known.append(row)
    return found


def _metres(where: Positions, rows: Any, others: Any) -> Floats:
    x, y = where.longitude, where.latitude
    east = wrapped(x[rows] - x[others]) * np.cos(np.radians(y[rows]))
    return np.hypot(east, y[rows] - y[others]) * METRES_PER_DEGREE


def _split_by_place(table: Table, plot: Labels, where: Positions) -> Labels:
    """Each campaign may number its plots from 1, and those are no visits to one plot."""
    place = _apart(table, plot, where, _PLOT_REACH_M)
    if place.any():
        table.notes.append(
            f"Rows with one {table.used['plot']!r}, such as {plot[place.argmax()]!r}, lie over "
            f"{_PLOT_REACH_M / 1000:g} km apart. They were taken for different plots."
        )
    return np.where(place > 0, plot + " #" + (place + 1).astype(str).astype(object), plot)


def _weights(table: Table, stock: Floats) -> Floats:
    weights, name = table.values("weight"), table.used["weight"]
    weights[weights < 0] = np.nan
    if not table.named.get("weight") and _is_a_mass(table, weights, stock):
        raise InputError(
            f"{name!r} looks like a mass. If it is the area that a plot stands for, give "
            f"--column weight={name!r}."
        )
    return weights


def _is_a_mass(table: Table, weights: Floats, stock: Floats) -> bool:
    if not re.fullmatch("(plot)?(weight|wt)", squash(table.used["weight"])):
        return False
    if any(density_unit(text) for text in table.unit_texts("weight")):
        return True
    if any(_OF_A_TREE.fullmatch(squash(name)) for name in table.header):
        return len(np.unique(weights[table.kept])) >= _FEWEST_WEIGHED
    rows = table.kept & np.isfinite(weights)
    if min(len(np.unique(each[rows])) for each in (weights, stock)) < _FEWEST_WEIGHED:
        return False
    return bool(np.corrcoef(weights[rows], stock[rows])[0, 1] > _LIKE_A_MASS)
