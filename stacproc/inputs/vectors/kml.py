"""The placemarks of a KML file.

It is read here because OGR keeps only the first of the holes that share an <innerBoundaryIs>, and
gives the outlines of image overlays as polygons.
"""

import re
from itertools import groupby
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import shapely

from stacproc.errors import InputError
from stacproc.inputs.vectors.layer import VectorLayer

_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?\]\]>)|&(?!(?:amp|lt|gt|quot|apos|#\w+);)", re.DOTALL)


def kml_layers(name: str, text: str, by_folder: bool) -> list[VectorLayer]:
    """The placemarks in the file's order, as one layer or one for each folder."""
    root = _parse(text)
    folders = {
        mark: one for one in root.iter("Folder") for mark in one.iterfind("Placemark") if by_folder
    }
    return [
        VectorLayer.of(
            (folder is not None and folder.findtext("name", "").strip()) or name,
            None,
            map(_feature, marks),
        )
        for folder, marks in groupby(root.iter("Placemark"), folders.get)
    ]


def _feature(mark: Element) -> tuple[shapely.Geometry | None, dict[str, str]]:
    fields = {"name": mark.findtext("name") or "", "id": mark.get("id", "")}
    fields |= {data.get("name", ""): data.findtext("value") or "" for data in mark.iter("Data")}
    fields |= {data.get("name", ""): data.text or "" for data in mark.iter("SimpleData")}
    bare_rings = (*mark.iterfind("LinearRing"), *mark.iterfind("MultiGeometry/LinearRing"))
    try:
        shapes = [_polygon(polygon) for polygon in mark.iter("Polygon")]
        lines = [
            *map(_points, (*mark.iter("LineString"), *bare_rings)),
            *map(_track, mark.iter("Track")),
        ]
        shapes += [shapely.LineString(points) for points in lines if len(points) > 1]
        shapes += [shapely.MultiPoint(_points(point)) for point in mark.iter("Point")]
    except (ValueError, IndexError):
        raise InputError(f"the placemark {fields['name']!r} has broken coordinates.") from None
    return shapely.GeometryCollection(shapes) if shapes else None, fields


def _track(track: Element) -> list[tuple[float, float]]:
    points = ((point.text or "").split() for point in track.iter("coord"))
    return [(float(parts[0]), float(parts[1])) for parts in points if parts]


def _parse(text: str) -> Element:
    """Without regard to namespaces, which some programs use and do not declare."""

    def refuse(*_: object) -> None:
        raise InputError("it defines XML entities, which KML has no use for.")

    tree, parser = TreeBuilder(), expat.ParserCreate("utf-8")
    parser.StartElementHandler = lambda name, keys: tree.start(name.rpartition(":")[2], keys)
    parser.EndElementHandler = lambda name: tree.end(name.rpartition(":")[2])
    parser.CharacterDataHandler, parser.EntityDeclHandler = tree.data, refuse
    text = _BARE_AMPERSAND.sub(lambda found: found[1] or "&amp;", text.lstrip())
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise InputError(f"it is not valid KML ({error}).") from None
    return tree.close()


def _polygon(polygon: Element) -> shapely.Polygon:
    outer, inner = (
        [
            points
            for ring in polygon.iterfind(f"{side}BoundaryIs/LinearRing")
            if (points := _points(ring))
        ]
        for side in ("outer", "inner")
    )
    return shapely.Polygon(outer[0], inner) if outer else shapely.Polygon()


def _points(shape: Element) -> list[tuple[float, float]]:
    tuples = re.sub(r"\s*,\s*", ",", shape.findtext("coordinates") or "").split()
    return [(float(parts[0]), float(parts[1])) for parts in (one.split(",") for one in tuples)]
