"""Outlines as people draw them, made into valid polygons in longitude and latitude."""

from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from stacproc.errors import InputError
from stacproc.grid import turns_onto

_JUMP_DEGREES = 270  # an edge that seems longer than this may go the short way, across 180°
_SHORT_DEGREES = 10  # nobody leaves out a gap this narrow, unless they mean the whole Earth
_STRIP = 5  # an outline so many degrees tall, and so many times as tall as wide, is such a gap
_SKETCH_CORNERS = 10  # with fewer, an outline was typed or sketched, and not surveyed
_WORLD = shapely.box(-180, -90, 180, 90)
_STEPS = 100  # per outline's extent: edges that are straight in a projection bend in degrees


def clean(
    geometry: shapely.Geometry,
    crs: str | None = None,
    doubts: list[str] | None = None,
    is_clockwise: bool = False,
) -> shapely.Geometry:
    """The valid polygons of a geometry, in EPSG:4326 and split at 180°. Empty if it has none.

    With no `crs`, it must be in degrees already. `doubts` gets a remark if the outline could go
    round the Earth either way. `is_clockwise` is how its format winds outer rings.
    """
    polygons = polygons_of(geometry)
    if not np.isfinite(shapely.get_coordinates(polygons)).all():
        raise InputError("some of its coordinates are not numbers.")
    if crs is not None:
        polygons = [_to_degrees(polygon, crs) for polygon in polygons]
    pieces = []
    for polygon in polygons:
        _check_degrees(polygon)
        meant, doubt = _as_meant(polygon, is_clockwise)
        if doubt and doubts is not None:
            doubts.append(doubt)
        pieces += split_polygons(meant)
    return pieces[0] if len(pieces) == 1 else shapely.union_all(pieces)


def polygons_of(geometry: shapely.Geometry | None) -> list[shapely.Polygon]:
    """The polygons in a geometry of any kind."""
    if isinstance(geometry, shapely.Polygon):
        return [] if geometry.is_empty else [shapely.force_2d(geometry)]
    return [polygon for part in getattr(geometry, "geoms", ()) for polygon in polygons_of(part)]


@lru_cache(maxsize=8)
def _transformer(crs: str) -> Any:
    import pyproj  # slow to import, and most outlines are in degrees

    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError("its CRS is not one that PROJ knows. Save it in EPSG:4326.") from None


def _to_degrees(polygon: shapely.Polygon, crs: str) -> shapely.Polygon:
    to_degrees = _transformer(crs)
    if to_degrees.source_crs.is_geographic:
        _check_degrees(polygon)
    elif polygon.length:
        step = polygon.envelope.length / _STEPS
        rings = [shapely.segmentize(ring, step) for ring in shapely.get_rings(polygon)]
        polygon = shapely.Polygon(rings[0], rings[1:])
    points = shapely.get_coordinates(polygon)
    moved = np.column_stack(to_degrees.transform(*points.T))
    if not np.isfinite(moved).all():
        raise InputError("its coordinates lie outside its CRS. Save it again with the right one.")
    return shapely.set_coordinates(polygon, moved)


def _check_degrees(polygon: shapely.Polygon) -> None:
    longitude, latitude = np.abs(shapely.get_coordinates(polygon)).max(axis=0)
    if longitude <= 90 < latitude - 1e-6 <= 360:
        raise InputError(
            f"it has a latitude of {latitude:g}°, so its axes seem swapped. Put longitude first."
        )
    if longitude > 360 or latitude > 90 + 1e-6:
        raise InputError(
            "its coordinates are not degrees, and it names no projected CRS. "
            "Save it with its CRS (a Shapefile's .prj), or in EPSG:4326."
        )


def _as_meant(polygon: shapely.Polygon, is_clockwise: bool) -> tuple[shapely.Polygon, str | None]:
    """RFC 7946 takes an edge from 177° to −179° the long way, but most who write it mean Fiji."""
    across = _unwrapped(polygon)
    if across.bounds == polygon.bounds:
        return across, None
    west, south, east, north = across.bounds
    is_strip = north - south > _STRIP * max(east - west, 1)
    steps = abs(np.diff(shapely.get_coordinates(polygon.exterior)[:, 0]))
    is_short = 360 - steps[steps > _JUMP_DEGREES].min() <= _SHORT_DEGREES
    is_simple = polygon.exterior.is_simple
    if is_simple != across.exterior.is_simple:
        return polygon if is_simple else across, None
    if is_short and not (is_strip and len(steps) < _SKETCH_CORNERS):
        return across, None
    if is_strip or polygon.exterior.is_ccw != is_clockwise:
        return polygon, (
            f"was taken to span {polygon.bounds[2] - polygon.bounds[0]:g}° of longitude, as it is "
            "written. To cross 180° instead, add 360 to its negative longitudes."
        )
    return across, (
        f"was taken to cross 180°, and so to span {east - west:g}° of longitude. To go the long "
        "way round, add a point in the middle of each long edge."
    )


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    """With longitudes that run on past ±180° where they jumped."""
    if polygon.bounds[2] - polygon.bounds[0] <= _JUMP_DEGREES:
        return polygon
    shell, *holes = (shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon))
    for ring in (shell, *holes):
        step = np.diff(ring[:, 0])
        # An edge from −180° to 180° is that of a band round the Earth.
        turns = np.where((abs(step) > _JUMP_DEGREES) & (abs(step) < 360 - 1e-3), -np.sign(step), 0)
        if not turns.sum():
            ring[1:, 0] += 360 * np.cumsum(turns)
    middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
    for hole in holes:
        hole[:, 0] += 360 * round((middle - hole[0, 0]) / 360)
    return shapely.Polygon(shell, holes)


def split_polygons(polygon: shapely.Geometry) -> list[shapely.Polygon]:
    """Valid parts between 180° W and 180° E, of an outline that may run on past them."""
    valid = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    if valid.is_empty or (valid.bounds[0] >= -180 and valid.bounds[2] <= 180):
        return polygons_of(valid)
    turns = turns_onto(valid.bounds, _WORLD.bounds)
    parts = (shapely.make_valid(translate(valid, turn)) & _WORLD for turn in turns)
    return [polygon for part in parts for polygon in polygons_of(part)]
