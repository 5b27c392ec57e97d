"""GeoJSON. OGR passes over a feature that it does not understand, and takes a second to import."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from stacproc.errors import InputError
from stacproc.inputs.vectors.layer import MALFORMED, NOT_GEOJSON, VectorLayer


def geojson_layers(name: str, documents: Iterable[Any]) -> list[VectorLayer]:
    """Collections, features and bare geometries as one layer, or one for each CRS."""
    try:
        rows = [row for document in documents for row in _rows(document, None)]
    except json.JSONDecodeError as error:
        raise InputError(f"it is not valid JSON ({error}).") from None
    except RecursionError:
        raise InputError("it is nested too deeply to be GeoJSON.") from None
    except MALFORMED:
        raise InputError(NOT_GEOJSON) from None
    return [
        VectorLayer.of(name, crs, (row[1:] for row in part))
        for crs, part in groupby(rows, lambda row: row[0])
    ]


def json_documents(text: str) -> Iterator[Any]:
    """One document, or one to a line."""
    decoder, gap, position = json.JSONDecoder(), re.compile(r"[^\s\x1e]"), 0
    while start := gap.search(text, position):
        document, position = decoder.raw_decode(text, start.start())
        yield document


def _rows(document: Any, crs: str | None) -> Iterator[tuple[str | None, Any, dict[str, Any]]]:
    if isinstance(document, dict) and document.get("crs"):
        crs = str(document["crs"]["properties"]["name"])
    if isinstance(document, list) or "features" in document:
        for feature in document if isinstance(document, list) else document["features"]:
            yield from _rows(feature, crs)
    elif "geometry" in document or "properties" in document:
        own = {} if document.get("id") is None else {"id": document["id"]}
        yield crs, document.get("geometry"), own | (document.get("properties") or {})
    elif document["type"]:
        yield crs, document, {}
