"""Reading polygons from the files that people have."""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape

from stacproc.errors import InputError
from stacproc.inputs.regions import kml
from stacproc.inputs.regions.naming import names_of
from stacproc.inputs.regions.shapes import clean
from stacproc.inputs.vectors import TEXT_SUFFIXES, read_layers, vector_files
from stacproc.text import code_page_note, decode_guessing, printable

MAX_REGION_BYTES = 500_000_000
_NAMED = 10

AreaLike: TypeAlias = str | os.PathLike[str] | shapely.Geometry | Mapping[str, Any]
"""A vector file's path, a shapely geometry, a GeoJSON dict, or a GeoDataFrame or GeoSeries."""

_Row = tuple[shapely.Geometry | None, Mapping[str, Any], str | None]  # geometry, fields, CRS


@dataclass(frozen=True)
class Feature:
    """A named area: valid polygons in EPSG:4326, split at 180°."""

    name: str
    geometry: shapely.Geometry


class Region(NamedTuple):
    """A file's polygons, and what its user should know of how it was read."""

    features: list[Feature]
    notes: tuple[str, ...]


def read_region(
    aoi: AreaLike,
    name_field: str | None = None,
    check: Callable[[list[shapely.Geometry | None]], None] | None = None,
    *,
    layer: str | None = None,
) -> Region:
    """The polygons in every layer of a vector file, or in an object. A note names any other shape.

    A feature that no field names is named by its place in the file, from 1. `check` is given the
    shapes as they were read, and may refuse them before they are mended.
    """
    path = Path(aoi).expanduser() if isinstance(aoi, str | os.PathLike) else None
    label, notes = path or f"the {type(aoi).__name__} given as aoi", list[str]()
    try:
        layers = _chosen(list(_layers(path, notes)) if path else [("", list(_held(aoi)))], layer)
        rows = [row for part in layers for row in part]
        if check:
            check([one for one, _, _ in rows])
        outlines = [None if one is None else clean(one, crs) for one, _, crs in rows]
        # A field that is asked for may be in some layers only.
        named = (
            names_of([row[1] for row in part], name_field)
            for part in ([rows] if name_field else layers)
        )
        names = [name or str(k) for k, name in enumerate((n for part in named for n in part), 1)]
    except InputError as error:
        raise InputError(f"Cannot use {label}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {label}: {error.strerror}.") from None
    features = [Feature(name, area) for name, area in zip(names, outlines, strict=True) if area]
    if not features:
        raise InputError(
            f"There are no polygons in {label}. Buffer points and lines into areas first."
        )
    passed = [(n, row[0]) for n, row, area in zip(names, rows, outlines, strict=True) if not area]
    return Region(features, (*notes, *_passed_over(passed)))


def _chosen(layers: list[tuple[str, list[_Row]]], wanted: str | None) -> list[list[_Row]]:
    found = [rows for name, rows in layers if wanted is None or name.lower() == wanted.lower()]
    if wanted is not None and not found:
        known = printable(", ".join(repr(name) for name, _ in layers if name)) or "none"
        raise InputError(f"it has no layer {wanted!r}. Its layers are: {known}.")
    return found


def _passed_over(features: Sequence[tuple[str, shapely.Geometry | None]]) -> Iterator[str]:
    if features:
        kinds = ("no shape", "a point", "a line", "no area")
        listed = [
            f"{name} ({kinds[shapely.get_dimensions(one) + 1 if one else 0]})"
            for name, one in features[:_NAMED]
        ]
        more = f" and {len(features) - _NAMED:,} more" if len(features) > _NAMED else ""
        yield printable(
            f"Features that are no polygons were passed over: {', '.join(listed)}{more}."
        )


def _held(aoi: Any) -> Iterator[_Row]:
    """The rows of a Python object. GeoPandas is known by its attributes, so it need not be here."""
    if isinstance(aoi, shapely.Geometry):
        yield aoi, {}, None
    elif hasattr(aoi, "geometry") and hasattr(aoi, "crs") and hasattr(aoi, "index"):
        crs = None if aoi.crs is None or aoi.crs == "EPSG:4326" else aoi.crs.to_wkt()
        table = aoi.to_frame() if aoi.ndim == 1 else aoi
        records = table.reset_index(drop=not all(table.index.names)).to_dict("records")
        for geometry, record in zip(aoi.geometry, records, strict=True):
            yield geometry, {str(key): value for key, value in record.items()}, crs
    elif isinstance(aoi, list | tuple):
        for member in aoi:
            yield from _held(member)
    elif isinstance(aoi, Mapping) or hasattr(aoi, "__geo_interface__"):
        yield from _geojson_rows(dict(getattr(aoi, "__geo_interface__", aoi)), None)
    else:
        raise InputError(
            "give a file's path, a shapely geometry, a GeoJSON dict or a GeoDataFrame."
        )


def _layers(path: Path, notes: list[str]) -> Iterator[tuple[str, list[_Row]]]:
    with vector_files(path, MAX_REGION_BYTES) as files:
        for file in files:
            if file.suffix.lower() in TEXT_SUFFIXES:
                text, code_page = _decoded(file.read_bytes())
                notes += [code_page_note(file.name, code_page)] if code_page else []
                yield file.stem, list(_text_rows(text))
                continue
            for layer in (layer for layer in read_layers(file) if layer.shapes is not None):
                notes += [code_page_note(file.name, layer.code_page)] if layer.code_page else []
                crs = None if layer.crs == "EPSG:4326" else layer.crs
                yield (
                    layer.name,
                    [
                        (geometry, {key: column[row] for key, column in layer.fields.items()}, crs)
                        for row, geometry in enumerate(
                            shapely.from_wkb(layer.shapes, on_invalid="fix")
                        )
                    ],
                )


def _decoded(data: bytes) -> tuple[str, str | None]:
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    try:
        return (data.decode(declared[1].decode()), None) if declared else decode_guessing(data)
    except (LookupError, UnicodeError):
        return decode_guessing(data)


def _text_rows(text: str) -> Iterator[_Row]:
    if text.lstrip().startswith("<"):
        yield from ((geometry, fields, None) for geometry, fields in kml.placemarks(text))
        return
    try:
        for document in _json_documents(text):
            yield from _geojson_rows(document, None)
    except json.JSONDecodeError as error:
        raise InputError(f"it is not valid JSON ({error}).") from None
    except RecursionError:
        raise InputError("it is nested too deeply to be GeoJSON.") from None


def _json_documents(text: str) -> Iterator[Any]:
    """One document, or one to a line."""
    decoder, gap, position = json.JSONDecoder(), re.compile(r"[^\s\x1e]"), 0
    while start := gap.search(text, position):
        document, position = decoder.raw_decode(text, start.start())
        yield document


def _geojson_rows(document: Any, crs: str | None) -> Iterator[_Row]:
    """GeoJSON is read here and not by OGR, whose Python binding takes a second to import."""
    try:
        if isinstance(document, dict) and document.get("crs"):
            crs = str(document["crs"]["properties"]["name"])
        if isinstance(document, list) or "features" in document:
            for feature in document if isinstance(document, list) else document["features"]:
                yield from _geojson_rows(feature, crs)
        elif "geometry" in document:
            fields = {"id": document.get("id"), **(document.get("properties") or {})}
            yield _shape(document["geometry"]) if document["geometry"] else None, fields, crs
        else:
            yield _shape(document), {}, crs
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError, ShapelyError):
        raise InputError(
            "it is not GeoJSON: a geometry needs a known type, and a ring three pairs of numbers."
        ) from None


def _shape(geometry: Any) -> shapely.Geometry:
    try:
        return shape(geometry)
    except (ValueError, TypeError, ShapelyError):  # some points have a height or a measure
        if "geometries" in geometry:
            return shapely.GeometryCollection([_shape(part) for part in geometry["geometries"]])
        return shape({**geometry, "coordinates": _flat(geometry["coordinates"])})


def _flat(coordinates: Any) -> Any:
    if isinstance(coordinates[0], list | tuple):
        return [_flat(part) for part in coordinates if part]
    return [float(value) for value in coordinates[:2]]
