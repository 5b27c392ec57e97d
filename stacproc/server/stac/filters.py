"""CQL2 filters and the choice of fields, for the STAC API. The cql2 package evaluates filters."""

import json
import re
from collections.abc import Collection, Iterator
from itertools import accumulate
from typing import Any

import cql2
from shapely.geometry import mapping
from stac_fastapi.extensions.filter.client import BaseFiltersClient

from stacproc.errors import InputError
from stacproc.products import stac
from stacproc.products.entry import Entry
from stacproc.products.stac import Json
from stacproc.server.limits import FILTER_CHARACTERS, FILTER_DEPTH

_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}
_MOMENT = {"type": "string", "format": "date-time"}
INDEXED = {
    "id": _TEXT,
    "collection": _TEXT,
    "geometry": {"format": "geometry-any"},
    "datetime": _MOMENT,
    "start_datetime": _MOMENT,
    "end_datetime": _MOMENT,
    "stacproc:method": _TEXT,
    "stacproc:mean_agb": _NUMBER,
    "stacproc:mapped_ha": _NUMBER,
    "stacproc:images_used": _NUMBER,
    "stacproc:retrieval_version": _NUMBER,
    "stacproc:systematic_error": _NUMBER,
}
"""The properties that are known without reading an item, with their JSON schemas."""

_IDENTITY = ("type", "stac_version", "id", "collection")
_DEFAULT_FIELDS = ("geometry", "bbox", "links", "assets", "properties.datetime")


class Filter:
    """A CQL2 expression, given as text or as JSON."""

    def __init__(self, given: str | Json) -> None:
        text = given if isinstance(given, str) else json.dumps(given)
        is_json = text.lstrip().startswith("{")
        brackets = re.findall(r"[(){}]", re.sub(r"'[^']*'|\"[^\"]*\"", "", text))
        depth = max(accumulate(1 if one in "({" else -1 for one in brackets), default=0)
        if len(text) > FILTER_CHARACTERS or depth > FILTER_DEPTH:
            raise InputError(
                f"A filter may have {FILTER_CHARACTERS:,} characters, nested {FILTER_DEPTH} deep."
            )
        try:
            self._expression = cql2.parse_json(text) if is_json else cql2.parse_text(text)
            parsed = self._expression.to_json()
        except Exception as error:  # the package has no class for most of its errors
            raise InputError(f"The filter is not CQL2: {' '.join(str(error).split())}") from None
        if not isinstance(parsed, bool) and not (isinstance(parsed, dict) and "op" in parsed):
            raise InputError("The filter must be a condition, such as stacproc:mean_agb > 100.")
        self.properties = {name.removeprefix("properties.") for name in _properties(parsed)}

    def matches(self, item: Json) -> bool:
        """Whether an item passes. One that lacks a compared property does not."""
        try:
            return self._expression.matches(item)
        except Exception as error:
            if "reduce" in str(error):
                return False
            raise InputError(f"The filter cannot be applied: {error}") from None


def _properties(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and isinstance(node.get("property"), str):
        yield node["property"]
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _properties(child)


def indexed_item(entry: Entry) -> Json:
    """An item with only the INDEXED properties."""
    start, end = stac.interval(entry.years)
    times = {"datetime": stac.midyear(entry.years), "start_datetime": start, "end_datetime": end}
    facts = {f"stacproc:{name}": value for name, value in entry.facts.items()}
    properties = times | {name: value for name, value in facts.items() if name in INDEXED}
    geometry = entry.geometry or mapping(entry.outline)
    names = {"id": entry.id, "collection": entry.collection}
    return {**names, "geometry": geometry, "properties": properties}


class Queryables(BaseFiltersClient):
    """Tells clients what to filter by."""

    def get_queryables(self, collection_id: str | None = None, **given: Any) -> Json:
        return {
            "$schema": "https://json-schema.org/draft/2020-12/schema",
            "$id": str(given["request"].url.replace(query="")),
            "type": "object",
            "title": "Properties to filter by. Any other of an item's works too.",
            "properties": INDEXED,
            "additionalProperties": True,
        }


def with_fields(item: Json, include: Collection[str], exclude: Collection[str]) -> Json:
    """An item cut to some dotted fields. The most specific name wins, and of equals `include`."""
    if not include and not exclude:
        include = _DEFAULT_FIELDS
    rules = dict.fromkeys(_IDENTITY, True) | dict.fromkeys(exclude, False)
    rules |= dict.fromkeys(include, True)

    def cut(node: Json, path: str, is_kept: bool) -> Json:
        kept = {}
        for key, value in node.items():
            name = path + key
            wanted = rules.get(name, is_kept)
            if isinstance(value, dict) and any(rule.startswith(f"{name}.") for rule in rules):
                value = cut(value, f"{name}.", wanted)
                wanted = wanted or bool(value)
            if wanted:
                kept[key] = value
        return kept

    return cut(item, "", not include)
