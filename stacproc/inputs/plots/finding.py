"""Find the table in a file: its sheet, separator and header, and which rows are records."""

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from stacproc.errors import InputError
from stacproc.inputs.metadata.units import density_unit
from stacproc.inputs.plots import parsing
from stacproc.inputs.plots.columns import ROLES, squash
from stacproc.inputs.plots.sheets import Sheet, open_sheets
from stacproc.inputs.plots.table import STOCKS, Table, mend_for
from stacproc.text import code_page_note

_TITLE_ROWS = 100
_OF_A_STOCK = "ag[bc]|biomass|carbon|co2|vol|gsv"
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median", "min", "max", "sd"}


class EmptyTableError(InputError):
    """A table has its header and no rows."""


def read_table(
    path: Path, needs: Sequence[str], named: Mapping[str, str], sheet: str | None = None
) -> Table:
    """The one table in `path` that has positions and a column for each role in `needs`."""
    sheets = open_sheets(path)
    if sheet is not None:
        names = ", ".join(repr(each.name) for each in sheets if each.name) or "no named sheets"
        sheets = [each for each in sheets if each.name == sheet]
        if not sheets:
            raise InputError(f"{path.name} has no sheet or layer {sheet!r}. It has {names}.")
    return find_table(path.name, sheets, needs, named)


def find_table(
    file: str, sheets: Sequence[Sheet], needs: Sequence[str], named: Mapping[str, str]
) -> Table:
    """The same among some sheets. `file` names them in errors."""
    tables = [_find_header(file, each, needs, named) for each in sheets]
    complete = [table for table in tables if not _missing(table, needs)]
    if not complete:
        raise _no_header(file, tables, needs)
    if len(complete) > 1 and complete[0].sheet.separator is None:
        names = " and ".join(repr(table.sheet.name) for table in complete)
        differ = len({table.sheet.name for table in complete}) > 1
        mend = ", or choose with --sheet" if differ else ""
        raise InputError(f"{file} has tables in {names}. Keep one{mend}.")
    return _fill(complete[0])


def _missing(table: Table, needs: Sequence[str]) -> list[str]:
    wanted = [*needs, *(role for role, name in table.named.items() if name)]
    if not (table.has("geometry") or table.has("x", "y")):
        wanted += ["longitude", "latitude"]
    return [role for role in dict.fromkeys(wanted) if not table.has(role)]


def _find_header(file: str, sheet: Sheet, needs: Sequence[str], named: Mapping[str, str]) -> Table:
    """Read down to the header. If there is none, give the row that is most like one."""
    best = Table(file, sheet, [], named)
    for _, row in islice(sheet.rows, _TITLE_ROWS):
        header = ["" if cell is None else str(cell).strip() for cell in row[:2000]]
        if not any(map(str.isalpha, "".join(header))):
            continue
        table = Table(file, sheet, header, named)
        if not _missing(table, needs) and _apart(table, needs):
            return table
        if _missing(table, needs) and _likeness(table, needs) > _likeness(best, needs):
            best = table
    return best


def _apart(table: Table, needs: Sequence[str]) -> bool:
    """Whether the roles fall in different cells, as they do not in a title."""
    return sum(map(bool, table.header)) > len(needs)


def _likeness(table: Table, needs: Sequence[str]) -> tuple[int, int]:
    return -len(_missing(table, needs)), sum(map(bool, table.header))


def _no_header(file: str, tables: list[Table], needs: Sequence[str]) -> InputError:
    best = max(tables, key=lambda table: _likeness(table, needs), default=None)
    if best is None or not any(best.header):
        return InputError(f"{file} holds no table with a header.")
    role = _missing(best, needs)[0]
    names = ", ".join(repr(name[:30]) for name in best.header[:20] if name)
    if best.named.get(role):
        return InputError(f"{file} has no column {best.named[role]!r}. It has {names}.")
    mend = f"Name it with --column {role}=NAME."
    for name in best.header if role in STOCKS else ():
        unit = density_unit(name, is_volume=role == "gsv")
        if unit and unit.doubt and not unit.likely and re.search(_OF_A_STOCK, squash(name)):
            mend = f"{name!r} is {unit.doubt}. {mend_for(role, name, unit)}"
            break
    return InputError(
        f"{file} has no column that is clearly the {ROLES[role].title}, among {names}. {mend}"
    )


def _fill(table: Table) -> Table:
    rows = list(table.sheet.rows)
    if _has_row_names(table, [row for _, row in rows if any(row)]):
        table.header.insert(0, "")
    if table.sheet.code_page:
        table.notes.append(code_page_note(table.file, table.sheet.code_page))
    for number, row in rows:
        texts = ["" if cell is None else str(cell).strip() for cell in row]
        if any(texts):
            _check_row(table, number, texts)
            if reason := _why_no_record(table, texts):
                table.reasons[len(table.rows)] = reason
            table.rows.append(row)
            table.numbers.append(number)
    if not table.rows:
        raise EmptyTableError(f"{table.file} has a header but no rows.")
    table.marks = parsing.decimal_marks(cell for row in table.rows[:1000] for cell in row)
    return table


def _has_row_names(table: Table, rows: list[Sequence[Any]]) -> bool:
    """R's write.table begins each row with a name, for which the header has no cell.

    An unquoted decimal comma gives a cell too many as well, but R would have quoted the header.
    """
    sheet, width = table.sheet, len(table.header) + 1
    if not rows or not sheet.separator or (sheet.separator == "," and not sheet.quotes_text):
        return False
    is_one_wider = all(len(row) == width for row in rows) and any(row[-1].strip() for row in rows)
    are_names = sheet.quotes_text or all(row[0].isdecimal() for row in rows)
    return is_one_wider and are_names and len({row[0] for row in rows}) == len(rows)


def _check_row(table: Table, number: int, texts: list[str]) -> None:
    """Refuse the faults that would spoil the rows below, not only this one."""
    if texts[0] in table.header and texts != table.header and sorted(texts) == sorted(table.header):
        raise InputError(
            f"{table.file}, row {number}: the columns change order. Make it one table."
        )
    if (separator := table.sheet.separator) and "\n" in (joined := "".join(texts)):
        for line in joined.split("\n")[1:]:
            if line.count(separator) >= len(table.header) - 1 and re.search(r"\d[.,]\d", line):
                raise InputError(f"{table.file}, row {number}: a quote is not closed. Remove it.")


def _why_no_record(table: Table, texts: list[str]) -> str | None:
    separator, width = table.sheet.separator, len(table.header)
    if texts[0].lower().rstrip(":") in _SUMMARIES:
        return "summing up other rows"
    if separator and texts[0].startswith("#") and not texts[0][1:2].isdigit():
        return "commented out"
    if separator and any(texts[width:]):
        return "with more cells than the header, as from an unquoted comma"
    if separator == " " and len(texts) < width:
        return "with fewer cells than the header"
    return None
