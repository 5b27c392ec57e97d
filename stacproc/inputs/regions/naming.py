"""Choosing the field that names a region's features."""

import re
from collections.abc import Sequence
from typing import Any

from stacproc.errors import InputError
from stacproc.inputs.vectors import VectorLayer
from stacproc.text import printable

_NULLS = ("nan", "NaT", "<NA>")  # as numbers, dates and pandas print them
_NAME = re.compile(
    r"name.*|.*name(_?\d|_?en)?|nom(e|bre)?(_.*)?|nm_.*|title|label|adm\d_[a-z]{2}|gen"
    r"|district|province|county|municipality|region|stand|compartment|site"
)
_OTHER_NAME = re.compile(r"(var|nl_|alt|orig_|file|layer|user).*|.*(alt|type)\d?(_?[a-z]{2})?")
_ID = re.compile(r"id|.*_id|gid_\d|.*code|fid|objectid")
_LISTED = 20


def names_of(layer: VectorLayer) -> list[str | None]:
    """Each feature's name, from the most telling field."""
    columns = {key: texts for key in layer.fields if any(texts := field_texts(layer, key))}
    ranks = {key: _rank(key, texts, layer.fields[key]) for key, texts in columns.items()}
    ranked = [key for key in sorted(ranks, key=ranks.__getitem__, reverse=True) if ranks[key][1]]
    # Where that field is blank, a province's name would be the wrong one, but an id is right.
    used = [key for key in ranked if key == ranked[0] or not re.search(r"\d", key)]
    return [
        next(filter(None, (columns[key][k] for key in used)), None)
        for k in range(len(layer.shapes or ()))
    ]


def _rank(key: str, texts: list[str | None], values: list[Any]) -> tuple[int, ...]:
    """Larger is better: it tells features apart, it is a name, and it is of the deepest level."""
    key_, distinct = key.strip().lower(), len(set(texts) - {None})
    if _NAME.fullmatch(key_) and not _OTHER_NAME.fullmatch(key_):
        kind = 3
    elif _ID.fullmatch(key_):
        kind = 1
    else:
        is_words = all(isinstance(value, str) for value in values)
        is_words = is_words and all(re.fullmatch(r"[^\W\d].{0,60}", text or "") for text in texts)
        kind = 2 if is_words and distinct == len(texts) > 1 else 0
    level = int(max(re.findall(r"\d", key_), default=0))
    return kind and distinct > min(len(texts) - 1, 1), kind, distinct, key_ == "name", level


def field_texts(layer: VectorLayer, field: str | None) -> list[str | None]:
    """A field's values, whatever its case. None where it is blank or absent."""
    alike = (key for key in layer.fields if field and key.lower() == field.lower())
    key = field if field in layer.fields else next(alike, None)
    return [None] * len(layer.shapes or ()) if key is None else list(map(_text, layer.fields[key]))


def check_field(layers: Sequence[VectorLayer], field: str | None, flag: str) -> None:
    """Refuse a field that no feature has."""
    if field is not None and not any(any(field_texts(layer, field)) for layer in layers):
        keys = [key for layer in layers for key in layer.fields if any(field_texts(layer, key))]
        known = printable(", ".join(list(dict.fromkeys(keys))[:_LISTED])) or "none"
        raise InputError(f"no feature has the {flag} {field!r}. Its fields are: {known}.")


def _text(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = "" if value is None else str(value).strip()
    return text if text and (isinstance(value, str) or text not in _NULLS) else None
