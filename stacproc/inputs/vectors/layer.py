"""A layer of features, and the forms in which a feature's shape may be stored."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, Self

import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape

from stacproc.errors import InputError

NOT_GEOJSON = "it is not GeoJSON: a geometry needs a known type, and a ring three pairs of numbers."
MALFORMED = (AttributeError, LookupError, TypeError, ValueError, OverflowError, ShapelyError)


@dataclass(frozen=True)
class VectorLayer:
    """Features by column. `shape_of` reads a shape, so a broken one need not spoil the rest."""

    name: str
    crs: str | None
    shapes: list[Any] | None  # None for a table
    fields: dict[str, list[Any]]
    code_page: str | None = None  # where its text is not UTF-8, and nothing says what it is
    file: str = ""

    @classmethod
    def of(cls, name: str, crs: str | None, rows: Iterable[tuple[Any, Mapping[str, Any]]]) -> Self:
        """A layer from each feature's shape and fields."""
        features = list(rows)
        keys = dict.fromkeys(key for _, fields in features for key in fields)
        columns = {str(key): [fields.get(key) for _, fields in features] for key in keys}
        return cls(name, crs, [one for one, _ in features], columns)


def labels_of(layers: Sequence[VectorLayer]) -> list[str]:
    """What the user calls each layer: its name, or with its file where that is not enough."""
    files: dict[str, set[str]] = {}
    for layer in layers:
        files.setdefault(layer.name, set()).add(layer.file)
    return [layer.name if len(files[layer.name]) == 1 else _in_full(layer) for layer in layers]


def named_layers(layers: Sequence[VectorLayer], wanted: str) -> list[VectorLayer]:
    """The layers of this name, or in the file of this name."""
    for fold in (str, str.casefold):
        for spell in (_in_full, lambda one: one.name, lambda one: one.file):
            if found := [layer for layer in layers if fold(spell(layer)) == fold(wanted.strip())]:
                return found
    return []


def _in_full(layer: VectorLayer) -> str:
    return layer.file if PurePath(layer.file).stem == layer.name else f"{layer.file}/{layer.name}"


def shape_of(stored: Any) -> shapely.Geometry | None:
    """The geometry in GeoJSON, WKB or WKT. Broken GeoJSON is an InputError, and the rest None."""
    if isinstance(stored, shapely.Geometry):
        return stored
    if isinstance(stored, bytes):
        return shapely.from_wkb(stored, on_invalid="fix")
    if not stored or isinstance(stored, int | float):
        return None
    if isinstance(stored, str) and not stored.lstrip().startswith("{"):
        if re.fullmatch(r"(0[01])([0-9A-Fa-f]{2}){20,}", stored.strip()):  # as PostGIS prints it
            return shapely.from_wkb(stored.strip(), on_invalid="ignore")
        return shapely.from_wkt(re.sub(r"^\s*SRID=\d+;", "", stored), on_invalid="ignore")
    try:
        return _from_geojson(json.loads(stored) if isinstance(stored, str) else stored)
    except (*MALFORMED, RecursionError):
        raise InputError(NOT_GEOJSON) from None


def _from_geojson(geometry: Any) -> shapely.Geometry:
    try:
        return shape(geometry)
    except (ValueError, TypeError, ShapelyError):  # some points have a height or a measure
        if "geometries" in geometry:
            return shapely.GeometryCollection(list(map(_from_geojson, geometry["geometries"])))
        return shape({**geometry, "coordinates": _flat(geometry["coordinates"])})


def _flat(coordinates: Any) -> Any:
    if isinstance(coordinates[0], list | tuple):
        return [_flat(part) for part in coordinates if part]
    return [float(value) for value in coordinates[:2]]
