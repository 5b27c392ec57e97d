"""A table's columns by what they mean, and the account of the rows that were left out."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from stacproc.errors import InputError
from stacproc.inputs.metadata.units import Unit, density_unit, metres_in
from stacproc.inputs.plots import parsing
from stacproc.inputs.plots.columns import ROLES, candidates, split_unit, squash
from stacproc.inputs.plots.sheets import Sheet
from stacproc.science.arrays import Floats, Mask
from stacproc.science.units import CARBON_FRACTION

POSITION_ROLES = ("longitude", "latitude", "x", "y", "geometry", "zone")
STOCKS = ("agb", "agb_sd", "gsv")
_OUR_UNITS = {"agb": "Mg/ha", "gsv": "m³/ha", "height": "metres"}
_FRESH = re.compile(r"(?<![a-z])(green|fresh|wet)[\W_]*(ton|weight|wt|mass|biomass)", re.IGNORECASE)
_UNIT_ROWS = 3  # below the header: some tables describe each column before they give its unit


class LeftOutRow(NamedTuple):
    """A row that was not used. `row` is as an editor shows it, or a feature's number from 1."""

    row: int
    reason: str


def summarise(left_out: Iterable[LeftOutRow]) -> list[str]:
    """A line per reason, such as "2 with no AGB (rows 7, 12)"."""
    by_reason = defaultdict(list)
    for row, reason in left_out:
        by_reason[reason].append(str(row))
    return [
        f"{len(rows)} {reason} (row{'s' * (len(rows) > 1)} {', '.join(rows[:5])}"
        f"{', …' * (len(rows) > 5)})"
        for reason, rows in by_reason.items()
    ]


def mend_for(role: str, name: str, unit: Unit) -> str:
    """What to do about a column whose unit is in doubt."""
    if unit.factor:
        return f"To take {CARBON_FRACTION} of dry mass as carbon, give --column {role}={name!r}."
    example = "gsv_m3_ha" if role == "gsv" else "agb_mg_ha"
    return f"Convert its values, and give it a name such as {example}."


@dataclass(frozen=True)
class TableOptions:
    """What the user says of a file: its CRS, "role=name" pairs, and the sheet or layer to read."""

    crs: str | None = None
    column: str | Sequence[str] | None = None
    sheet: str | None = None


@dataclass
class Table:
    """The rows below a header, and the account of those that have been left out so far."""

    file: str
    sheet: Sheet
    header: list[str]
    named: Mapping[str, str]
    rows: list[Sequence[Any]] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    reasons: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    used: dict[str, str] = field(default_factory=dict)
    chosen: dict[str, int] = field(default_factory=dict)  # by role, of several that fit it
    units: dict[str, str] = field(default_factory=dict)  # by role, the text that stated one
    marks: set[str] = field(default_factory=set)  # decimal, for a column that does not show its own

    def has(self, *roles: str) -> bool:
        return all(map(self.candidates, roles))

    def candidates(self, role: str) -> list[int]:
        """The columns that fit a role best."""
        return (
            [self.chosen[role]]
            if role in self.chosen
            else candidates(self.header, role, self.named)
        )

    def column(self, role: str) -> int:
        """The index of the one column with this role."""
        found = self.candidates(role)
        if len(found) > 1 and any(self.at(i) != self.at(found[0]) for i in found[1:]):
            names = " and ".join(repr(self.header[i]) for i in found)
            differ = len({self.header[i] for i in found}) > 1
            mend = f"choose with --column {role}=NAME" if differ else "rename the other"
            raise InputError(
                f"In {self.file}, each of {names} could be the {ROLES[role].title}. "
                f"Keep one, or {mend}."
            )
        self.used[role] = self.header[found[0]]
        return found[0]

    def cells(self, role: str) -> list[Any]:
        return self.at(self.column(role))

    def unit(self, role: str) -> float | None:
        """The factor to our unit, if the header or a row or column of units states one."""
        for text in self.unit_texts(role):
            if role in STOCKS and (stated := density_unit(text, is_volume=role == "gsv")):
                self.units[role] = text
                return self._converted(role, text, stated)
            rest, factor = split_unit(text, role)
            if role == "height":
                factor = metres_in(text) or factor
            elif factor and (size := re.search(r"(?:^|[(\[])\s*(\d+(?:\.\d+)?)\s*[a-z]", text)):
                rest, factor = rest.strip("0123456789"), factor * float(size[1])  # as in (100 m²)
            if role not in STOCKS and factor and (not rest or text == self.used[role]):
                self.units[role] = text
                return factor
        return None

    def unit_texts(self, role: str) -> list[str]:
        """A row below the header, a column of units, and the column's own name."""
        index = self.column(role)
        below = self.below_header(index)
        stem = split_unit(self.header[index], role)[0]
        plain = ("unit", "units") if role in STOCKS else ()
        for other, name in enumerate(self.header):
            if squash(name) in (*plain, f"{stem}unit", f"{stem}units", f"unit{stem}"):
                stated = {str(cell).strip() for cell in self.at(other) if parsing.clean(cell)}
                if len({density_unit(text) or text for text in stated}) > 1:
                    listed = " and ".join(map(repr, sorted(stated)[:3]))
                    raise InputError(f"{name!r} in {self.file} holds {listed}. Use one unit.")
                below += stated
        return [*(text for text in below if re.search(r"[^\W\d_]", text)), self.header[index]]

    def below_header(self, index: int) -> list[str]:
        """A column's texts in the rows that describe the columns, which hold no numbers."""
        rows = takewhile(lambda row: sum(map(parsing.is_number, row)) < 2, self.rows[:_UNIT_ROWS])
        texts = (str(row[index] or "").strip() for row in rows if index < len(row))
        return [
            text
            for text in texts
            if text and not parsing.is_number(text) and not re.match(r"\d+[°º ]+\d", text)
        ]

    def mend_unit(self, role: str, example: str) -> str:
        """What to do about values that are too high for their unit."""
        if role in self.units:
            return f"Check the unit that {self.units[role]!r} states."
        return f"Convert them, or put their unit in the column's name, as in {example}."

    def _converted(self, role: str, text: str, unit: Unit) -> float:
        """Carbon is converted only in a column that the user has named, or beside such a one."""
        name = self.used[role]
        where = repr(name) + (f", in {text!r}," if text != name else "")
        is_named = bool(self.named.get(role) or (role == "agb_sd" and self.named.get("agb")))
        if _FRESH.search(text) or _FRESH.search(name):
            raise InputError(f"{where} in {self.file} is a fresh weight. Convert it to dry mass.")
        if unit.factor is None and unit.likely:
            note = f"{where} is in {unit.doubt}. They were taken for short tons."
            self.notes += [note] * (note not in self.notes)
            return unit.likely
        if unit.factor is None or (unit.doubt and not is_named):
            raise InputError(
                f"{where} in {self.file} is {unit.doubt}. {mend_for(role, name, unit)}"
            )
        note = f"{where} is {unit.doubt}, and was converted with {CARBON_FRACTION} as carbon."
        if unit.doubt and note not in self.notes:
            self.notes.append(note)
        return unit.factor

    def reading(self, role: str) -> str:
        """A sentence on the column and the unit that were taken for a role."""
        factor, ours = self.unit(role), _OUR_UNITS[role]
        name, text = self.used[role], self.units.get(role)
        stated = f", in {text!r}," if text not in (None, name) else ""
        if factor is None:
            return f"Read {name!r} of {self.file} as {ours}. It states no unit."
        scaled = f", times {factor:.4g}" if factor != 1 else ""
        return f"Read {name!r} of {self.file}{stated} as {ours}{scaled}."

    def values(self, role: str) -> Floats:
        """A column's numbers in our unit; NaN where a cell holds none."""
        column = self.cells(role)
        marks = parsing.decimal_marks(column) or self.marks
        try:
            values = np.array([parsing.number(cell, marks) for cell in column], dtype=float)
        except parsing.AmbiguousNumberError as error:
            row = self.numbers[[parsing.clean(cell) for cell in column].index(str(error))]
            raise InputError(
                f"{self.file}, row {row}: {error} in {self.used[role]!r} may have a decimal mark "
                "or a thousands mark. Save the file with decimal points and no thousands marks."
            ) from None
        return values * (self.unit(role) or 1)

    def optional(self, role: str, read: Callable[["Table"], Floats]) -> Floats:
        """Read a column that may be absent. If that fails, it is all NaN and a note says why."""
        try:
            if self.has(role):
                return read(self)
        except InputError as error:
            self.used.pop(role, None)
            self.notes.append(f"The {ROLES[role].title} was not read. {error}")
        return np.full(len(self.rows), np.nan)

    def leave_out(self, which: Mask, reason: str) -> None:
        """Mark rows as left out. A row keeps the first reason given."""
        for index in np.flatnonzero(which):
            self.reasons.setdefault(int(index), reason)

    @property
    def kept(self) -> Mask:
        kept = np.ones(len(self.rows), dtype=bool)
        kept[list(self.reasons)] = False
        return kept

    @property
    def left_out(self) -> tuple[LeftOutRow, ...]:
        return tuple(LeftOutRow(self.numbers[i], why) for i, why in sorted(self.reasons.items()))

    def at(self, index: int) -> list[Any]:
        """The cells of a column."""
        return [row[index] if index < len(row) else None for row in self.rows]
