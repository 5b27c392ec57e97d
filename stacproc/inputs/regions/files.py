"""Reading polygons from the files and objects that people have."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import shapely

from stacproc.errors import InputError
from stacproc.inputs.regions.layers import (
    AreaLayer,
    Feature,
    counted_once,
    listed,
)
from stacproc.inputs.regions.lines import enclosed, lines_of
from stacproc.inputs.regions.naming import check_field, field_texts, names_of
from stacproc.inputs.regions.shapes import clean, polygons_of
from stacproc.inputs.vectors import (
    VectorLayer,
    labels_of,
    named_layers,
    object_layers,
    read_layers,
    shape_of,
)
from stacproc.text import code_page_note

MAX_REGION_BYTES = 500_000_000
_CLOCKWISE_SUFFIXES = (".shp", ".gdb")  # Esri's outer rings run against GeoJSON's

AreaLike: TypeAlias = str | os.PathLike[str] | shapely.Geometry | Mapping[str, Any]
"""A vector file's path, a shapely geometry, a GeoJSON dict, or a GeoDataFrame or GeoSeries."""

_Shapes = list[shapely.Geometry | None]


class Region(NamedTuple):
    """A file's polygons, and what its user should know of how it was read."""

    features: list[Feature]
    notes: tuple[str, ...]


def read_region(
    aoi: AreaLike,
    name_field: str | None = None,
    check: Callable[[_Shapes], None] | None = None,
    *,
    layer: str | None = None,
    group_field: str | None = None,
    keep_repeats: bool = False,
) -> Region:
    """The polygons of a vector file or an object. A note names whatever else was in it.

    A feature that no field names is named by its place in the file, from 1. `check` is given the
    shapes as they were read, and may refuse them before they are mended. Of layers that cover the
    same ground one is read, unless `keep_repeats` says that only their union matters.
    """
    path = Path(aoi).expanduser() if isinstance(aoi, str | os.PathLike) else None
    label = path or f"the {type(aoi).__name__} given as aoi"
    try:
        layers = read_layers(path, MAX_REGION_BYTES, by_folder=True) if path else object_layers(aoi)
        layers = [one for one in layers if one.shapes]
        layers = layers if layer is None else _chosen(layers, layer)
        notes = [code_page_note(one.file, one.code_page) for one in layers if one.code_page]
        layers = _with_areas([_parsed(one) for one in layers], notes)
        if check:
            check([shape for one in layers for shape in one.shapes or ()])
        for field, flag in ((name_field, "--name-field"), (group_field, "--group-by")):
            check_field(layers, field, flag)
        areas = list(_areas(layers, name_field, group_field, notes))
    except InputError as error:
        raise InputError(f"Cannot use {label}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {label}: {error.strerror}.") from None
    if not areas:
        raise InputError(f"There are no polygons in {label}.{_mend_for(layers)}")
    features = [feature for one in areas for feature in one.features]
    if not keep_repeats and path:
        features, on_layers = counted_once(areas, by_field=bool(name_field))
        notes += on_layers
    return Region(features, tuple(dict.fromkeys(notes)))


def _chosen(layers: list[VectorLayer], wanted: str) -> list[VectorLayer]:
    if found := named_layers(layers, wanted):
        return found
    known = listed([label for label in dict.fromkeys(labels_of(layers)) if label])
    mend = f"Its layers are {known}." if known else "Leave out --aoi-layer."
    raise InputError(f"it has no layer {wanted!r}. {mend}")


def _parsed(layer: VectorLayer) -> VectorLayer:
    return replace(layer, shapes=[shape_of(stored) for stored in layer.shapes or ()])


def _with_areas(layers: list[VectorLayer], notes: list[str]) -> list[VectorLayer]:
    """Where there is no polygon, closed lines are boundaries. Beside polygons they may be roads."""
    if any(polygons_of(shape) for layer in layers for shape in layer.shapes or ()):
        return layers
    closed = []
    for layer in layers:
        shapes = layer.shapes or []
        lines = [lines_of(shape) for shape in shapes]
        areas = [enclosed(each) for each in lines]
        if any(areas):
            closed.append(
                replace(layer, shapes=[a or s for a, s in zip(areas, shapes, strict=True)])
            )
        elif whole := enclosed([line for each in lines for line in each]):  # drawn in stretches
            closed.append(replace(layer, shapes=[whole], fields={"name": [layer.name]}))
        else:
            closed.append(layer)
    if any(new is not old for new, old in zip(closed, layers, strict=True)):
        notes.append("There are no polygons, so closed lines were taken for their outlines.")
    return closed


def _areas(
    layers: Sequence[VectorLayer], name_field: str | None, group_field: str | None, notes: list[str]
) -> Iterator[AreaLayer]:
    numbers, passed = count(1), []
    for layer, label in zip(layers, labels_of(layers), strict=True):
        shapes, features = layer.shapes or [], []
        asked = [field_texts(layer, field) for field in (name_field, group_field)]
        names, groups = asked[0] if name_field else names_of(layer), asked[1]
        crs = None if layer.crs == "EPSG:4326" else layer.crs
        is_clockwise = layer.file.lower().endswith(_CLOCKWISE_SUFFIXES)
        for shape, given, group, number in zip(shapes, names, groups, numbers, strict=False):
            name, doubts = given or str(number), list[str]()
            if area := shape and clean(shape, crs, doubts, is_clockwise):
                features.append(Feature(name, area, group or ""))
            else:
                passed.append(f"{name} ({_kind(shape)})")
            notes += [f"The outline of {listed([name])} {doubt}" for doubt in doubts]
        if features:
            wanted = zip((name_field, group_field), asked, strict=True)
            has_fields = all(any(texts) for field, texts in wanted if field)
            yield AreaLayer(label, features, has_fields, any(names))
    if passed:
        notes.append(f"Features that are no polygons were passed over: {listed(passed)}.")


def _kind(shape: shapely.Geometry | None) -> str:
    if shape and not polygons_of(shape) and enclosed(lines_of(shape)):
        return "a closed line: make it a polygon to count it"
    kinds = ("no shape", "a point", "a line", "no area")
    return kinds[shapely.get_dimensions(shape) + 1 if shape else 0]


def _mend_for(layers: Sequence[VectorLayer]) -> str:
    found = {shapely.get_dimensions(shape) for one in layers for shape in one.shapes or () if shape}
    if 1 in found:
        return " Its lines do not close. If they are a boundary, join their ends."
    return (
        " Join its points into a polygon, or buffer them if they are plots." if 0 in found else ""
    )
