"""The numbers of one axis: decimal, or degrees, minutes and seconds in one cell or in several."""

import re

import numpy as np

from stacproc.errors import InputError
from stacproc.inputs.plots import parsing
from stacproc.inputs.plots.columns import words_of
from stacproc.inputs.plots.table import Table
from stacproc.science.arrays import Floats

_DEGREES = "d|dd|deg|degs|degrees?|degres?|grad|grados?|graus?|gradi|gr?"
_PARTS = {
    "minutes": "m|mm|mi|mn|mins?|minut(es?|os?|en|i)|dec(imal)?min(utes?)?",
    "seconds": "s|ss|se|secs?|se[kg]|seconds?|secondes|secondi|segundos?|sekunden",
}
_SIDES = "[nsew]|north|south|east|west"
_NEGATIVE = ("w", "west", "s", "south", "sur", "sul", "sud", "oeste", "ouest")
_MARKS = str.maketrans({"°": " deg ", "º": " deg ", "'": " min ", "′": " min ", "’": " min "})


def read_coordinate(table: Table, role: str, hemispheres: str) -> Floats:
    """Signed values. `hemispheres` is "ew" or "ns"."""
    parts = _choose_columns(table, role)
    values, column = table.values(role), table.cells(role)
    for index in np.flatnonzero(np.isnan(values)):
        values[index] = parsing.angle(column[index], hemispheres)
    if parts:
        values = np.copysign(np.abs(values) + _fraction(table, role, parts), values)  # -0 is south
    # "Longitude (°W)" counts westward, but people also put signed values under such a name.
    if re.search(r"[\W_](w|west|s|south)\W*$", table.used[role], re.IGNORECASE):
        return -np.abs(values)
    if np.nanmax(np.abs(values), initial=0) > 360:  # metres, whose hemisphere is their zone's
        return values
    negative = [
        parsing.clean(cell) in _NEGATIVE for cell in _sides(table, role, hemispheres, parts)
    ]
    return np.where(negative, -np.abs(values), values) if negative else values


def _choose_columns(table: Table, role: str) -> dict[str, int]:
    """Settle which column has the degrees, and give those of its minutes and seconds."""
    found = {index: _parts_of(table, index) for index in table.candidates(role)}
    smaller = {index for parts in found.values() for index in parts.values()}
    wholes = [index for index in found if index not in smaller]
    decimal = [index for index in wholes if not found[index]]
    if len(chosen := decimal or wholes) == 1:
        table.chosen[role] = chosen[0]
    return found[table.column(role)]


def _parts_of(table: Table, index: int) -> dict[str, int]:
    """Columns named like this one but for the unit, or that follow it under the unit alone."""
    stem, parts = _stem(table, index, _DEGREES), dict[str, int]()
    for part, pattern in _PARTS.items():
        for other in sorted(range(len(table.header)), key=lambda k: (k < index, k)):
            words = _words(table, other)
            if other == index or not any(re.fullmatch(pattern, word) for word in words):
                continue
            rest = _stem(table, other, pattern)
            is_limit = "min" in words and any(  # lat_min and lat_max are the edges of a box
                _words(table, k) == ["max" if word == "min" else word for word in words]
                for k in range(len(table.header))
            )
            if not is_limit and (rest == stem or (not rest and other == index + 1 + len(parts))):
                parts[part] = other
                break
        if not parts:
            return {}
    is_decimal = [bool(re.search(r"[.,]\d*[1-9]", str(cell))) for cell in table.at(index)]
    return {} if np.mean(is_decimal) > 0.5 else parts


def _words(table: Table, index: int) -> list[str]:
    """Of the header, and of a row of units below it, since one header may span three columns."""
    text = " ".join([table.header[index], *table.below_header(index)])
    text = re.sub("''|[\"″”]", " sec ", text).translate(_MARKS)
    joined = r"(?i)(?<=[a-z]{3})(deg|degrees|min|minutes|sec|seconds)\b|(?<=\blat|\blon)([dms])\b"
    return words_of(re.sub(joined, r" \g<0>", text))


def _stem(table: Table, index: int, unit: str) -> list[str]:
    """By three letters of each other word, so that lat is latitude. pandas numbers its repeats."""
    others = f"{unit}|{_SIDES}|unnamed|dec|decimal|\\d+"
    words = [
        word for word in _words(table, index) if not re.fullmatch(f"{unit}|unnamed|\\d+", word)
    ]
    return [word[:3] for word in words if not re.fullmatch(others, word)] or words


def _fraction(table: Table, role: str, parts: dict[str, int]) -> Floats:
    """The minutes and seconds in degrees. NaN where they are not below 60, or are missing."""
    fraction = np.zeros(len(table.rows))
    for (part, index), per_degree in zip(parts.items(), (60, 3600), strict=False):
        table.used[f"{role} {part}"] = table.header[index] or f"column {index + 1}"
        texts = [
            parsing.clean(cell).rstrip("'′’\"″” nsew").replace(",", ".") for cell in table.at(index)
        ]
        values = np.abs([parsing.number(text, {"."}) for text in texts])
        if part == "seconds":  # there are none after 30.6', or if the crew read none at all
            is_blank = np.array([not text for text in texts])
            values[
                is_blank & (is_blank[table.kept].all() | (np.round(fraction * 60, 9) % 1 > 0))
            ] = 0
        if (values[table.kept] >= 60).sum() > table.kept.sum() / 5:
            raise InputError(
                f"{table.header[index]!r} in {table.file} should hold the {part} of "
                f"{table.used[role]!r}, but goes past 60. Mend it, or give it another name."
            )
        fraction += np.where(values < 60, values / per_degree, np.nan)
    return fraction


def _sides(table: Table, role: str, hemispheres: str, parts: dict[str, int]) -> list[object]:
    """A column of hemispheres: one that is named so, or one of such letters beside the numbers."""
    side = "east_west" if hemispheres == "ew" else "north_south"
    if table.has(side):
        return table.cells(side)
    letters = {"ew": "e|w|east|west", "ns": "n|s|north|south"}[hemispheres]
    own = [table.column(role), *parts.values()]
    endings = [parsing.clean(cell)[-1:] for cell in table.at(own[-1])]
    if parts and set(endings) & set(hemispheres):  # as in 36" S
        return list(endings)
    for index in (max(own) + 1, min(own) - 1):
        if 0 <= index < len(table.header) and (parts or not table.header[index]):
            cells = table.at(index)
            texts = [text for text in map(parsing.clean, cells) if text]
            if sum(bool(re.fullmatch(letters, text)) for text in texts) > len(cells) / 2:
                return cells
    return []
