"""Numbers, angles and years, in the spellings that people and spreadsheets use."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n.d.", "nodata", "-", ".", "?"}
_LONGEST = 100
_DASHES = str.maketrans("−–—‐‑", "-----")
_USUAL = re.compile(r"-?\d{1,20}(\.\d*)?")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([nsew+-]?) ?{_PART}(?:(?: ?[°o:d] ?| ){_PART}(?:(?: ?['′’:] ?| ){_PART})?)?"
    r"[ °'′’\"″”]*([nsew]?)"
)
_YEAR = re.compile(r"(?<!\d)(19\d\d|20\d\d)(?:[01]\d[0-3]\d)?(?!\d)")


class AmbiguousNumberError(ValueError):
    """A number such as 1,234, where nothing tells whether the mark is the decimal one."""


def clean(cell: Any) -> str:
    """A cell as lower-case text, without padding or a spreadsheet's text guard. "" if blank."""
    text = "" if cell is None else str(cell).strip()
    if len(text) > _LONGEST:
        return "too long for a number"
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
        text = text.replace("\u200b", "").replace("\ufeff", "")
    text = text.strip().lower()
    if text.endswith((")", "-")) and (negative := _ACCOUNTING.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    if text.startswith(("'", '="')):
        text = text.strip("='\"")
    return "" if text in _BLANKS else text


def is_number(cell: Any) -> bool:
    """Whether a cell holds a plain number, with either decimal mark."""
    return bool(_PLAIN.fullmatch(clean(cell)))


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    marks: set[str] = set()
    present = set(".,") & set(unicodedata.normalize("NFKC", "".join(texts)))
    for text in map(clean, texts):
        if marks == present:
            break
        if _PLAIN.fullmatch(text):
            if not _EITHER.fullmatch(text):
                marks.update(mark for mark in ".," if mark in text)
        elif (grouped := _GROUPED.fullmatch(text)) and grouped[3]:
            marks.add(grouped[3])
    return marks


def number(cell: Any, marks: set[str]) -> float:
    """A cell's value, or NaN. `marks` are the decimal marks in use around it."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell) if abs(cell) < 1e300 else math.nan
    if marks == {"."} and isinstance(cell, str) and _USUAL.fullmatch(cell):
        return float(cell)
    text = clean(cell)
    if _EITHER.fullmatch(text):
        mark = text[-4]
        if len(marks) > 1 or (not marks and mark == ","):
            raise AmbiguousNumberError(text)
        return float(text.replace(mark, "." if mark in marks or not marks else ""))
    if _PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
        return value if math.isfinite(value) else math.nan
    if grouped := _GROUPED.fullmatch(text):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
    return math.nan


def angle(cell: Any, hemispheres: str) -> float:
    """Degrees from 51°04'45"N, 51 4.75 N or 10.5W, or NaN. `hemispheres` is "ns" or "ew"."""
    match = _ANGLE.fullmatch(clean(cell))
    if not match or (match[1] and match[5]):
        return math.nan
    side = match[1] or match[5] or "+"
    degrees, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in match.groups()[1:4]
    )
    if side not in f"{hemispheres}+-" or max(minutes, seconds) >= 60:
        return math.nan
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in "sw-" else 1)


def year(cell: Any) -> float:
    """The year of 2011.5, of a date in any order, or the middle of 2010-2012. Otherwise NaN."""
    if isinstance(cell, datetime.date):
        return cell.year
    text = clean(cell)
    if re.fullmatch(r"[12][.,' ]\d{3}([.,]\d+)?", text):  # a year formatted as an amount
        text = text[0] + text[2:]
    if re.fullmatch(r"(19|20)\d\d[.,]\d*", text):
        return float(text.replace(",", "."))
    if re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", text):  # a spreadsheet's count of days
        return (datetime.date(1899, 12, 30) + datetime.timedelta(days=int(text[:5]))).year
    years = [int(found) for found in _YEAR.findall(text)]
    return sum(years) / len(years) if years else math.nan
