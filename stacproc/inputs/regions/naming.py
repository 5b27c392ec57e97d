"""Choosing the field that names a region's features."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from stacproc.errors import InputError
from stacproc.text import printable

_Attributes = Mapping[str, Any]

_NULLS = ("nan", "NaT", "<NA>")  # as numbers, dates and pandas print them
_NAME = re.compile(
    r"name.*|.*name(_?\d|_?en)?|nom(e|bre)?(_.*)?|nm_.*|title|label|adm\d_[a-z]{2}|gen"
    r"|district|province|county|municipality|region|stand|compartment|site"
)
_OTHER_NAME = re.compile(r"(var|nl_|alt|orig_|file|layer|user).*|.*(alt|type)\d?(_?[a-z]{2})?")
_ID = re.compile(r"id|.*_id|gid_\d|.*code|fid|objectid")
_LISTED = 20


def names_of(records: Sequence[_Attributes], wanted: str | None = None) -> list[str | None]:
    """Each feature's name, from the field that is `wanted` or else the most telling one."""
    columns: dict[str, list[str | None]] = {}
    for key in dict.fromkeys(key for record in records for key in record):
        if any(texts := [_text(record.get(key)) for record in records]):
            columns[key] = texts
    if wanted is not None:
        return columns[_given(wanted, list(columns))]
    ranks = {key: _rank(key, texts, records) for key, texts in columns.items()}
    ranked = [key for key in sorted(ranks, key=ranks.__getitem__, reverse=True) if ranks[key][1]]
    # Where that field is blank, a province's name would be the wrong one, but an id is right.
    used = [key for key in ranked if key == ranked[0] or not re.search(r"\d", key)]
    return [
        next(filter(None, (columns[key][k] for key in used)), None) for k in range(len(records))
    ]


def _rank(key: str, texts: list[str | None], records: Sequence[_Attributes]) -> tuple[int, ...]:
    """Larger is better: it tells features apart, it is a name, and it is of the deepest level."""
    key_, distinct = key.strip().lower(), len(set(texts) - {None})
    if _NAME.fullmatch(key_) and not _OTHER_NAME.fullmatch(key_):
        kind = 3
    elif _ID.fullmatch(key_):
        kind = 1
    else:
        is_words = all(isinstance(record.get(key), str) for record in records)
        is_words = is_words and all(re.fullmatch(r"[^\W\d].{0,60}", text or "") for text in texts)
        kind = 2 if is_words and distinct == len(texts) > 1 else 0
    level = int(max(re.findall(r"\d", key_), default=0))
    return kind and distinct > min(len(texts) - 1, 1), kind, distinct, key_ == "name", level


def _given(wanted: str, keys: list[str]) -> str:
    matches = [key for key in keys if key == wanted] or [
        k for k in keys if k.lower() == wanted.lower()
    ]
    if not matches:
        known = printable(", ".join(keys[:_LISTED])) or "none"
        raise InputError(f"no feature has the --name-field {wanted!r}. Its fields are: {known}.")
    return matches[0]


def _text(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = "" if value is None else str(value).strip()
    return text if text and (isinstance(value, str) or text not in _NULLS) else None
