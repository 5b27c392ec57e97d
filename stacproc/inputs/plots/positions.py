"""Where each row of a table lies, in degrees."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Transformer

from stacproc.errors import InputError
from stacproc.grid import wrapped
from stacproc.inputs.plots.coordinates import read_coordinate
from stacproc.inputs.plots.systems import Given, like_degrees, row_systems
from stacproc.inputs.plots.table import Table
from stacproc.inputs.vectors import shape_of
from stacproc.science.arrays import Floats, Mask

_NO_SHAPE = np.array(None)
_FEWEST_ROUNDED = 3  # so many plots do not all lie on whole degrees by chance
_BEYOND_CRS_DEGREES = 10  # countries stretch one UTM zone over their whole width


@dataclass(frozen=True)
class Positions:
    """Per row. `polygons` holds None for a row that is a point."""

    longitude: Floats
    latitude: Floats
    polygons: NDArray[np.object_]


def read_positions(table: Table, crs: str | None, flag: str) -> Positions:
    """Place each row, and leave out those with no place. `flag` is the option that gave `crs`."""
    stated = Given.parse(crs, flag)
    given = stated.crs
    roles = _position_roles(table, given)
    polygons = np.full(len(table.rows), None, dtype=object)
    if roles == ("geometry",):
        x, y, polygons = _shapes(table)
    else:
        if not table.marks and not (given and given.is_projected):
            # Degrees never reach a thousand, so 10,412 shows the file's decimal mark.
            columns = [table.at(index) for role in roles for index in table.candidates(role)]
            texts = [cell for column in columns for cell in column if isinstance(cell, str)]
            table.marks = {mark for mark in ".," if any(text.count(mark) == 1 for text in texts)}
        x, y = read_coordinate(table, roles[0], "ew"), read_coordinate(table, roles[1], "ns")
    table.leave_out(np.isnan(x + y), "with no readable position")
    table.leave_out((x == 0) & (y == 0), "at position 0, 0")
    for system, rows in row_systems(table, stated, x, y):
        source = flag if given else "the file's CRS"
        _to_degrees(table, system, rows, Positions(x, y, polygons), source)
    _check_order(table, x, y)
    table.leave_out(
        ~((x >= -180) & (x <= 360) & (np.abs(y) <= 90)), "with a position off the globe"
    )
    west, _, east, _ = shapely.bounds(polygons).T
    table.leave_out((east - west > 180) | (east > 180), "with an outline that passes 180°")
    x = np.where(table.kept, x, np.nan)
    if table.kept.sum() >= _FEWEST_ROUNDED and not (x % 1 + y % 1)[table.kept].any():
        table.notes.append("Every position is in whole degrees. Minutes may be missing.")
    return Positions(wrapped(x), y, polygons)


def _position_roles(table: Table, given: CRS | None) -> tuple[str, ...]:
    choices = [("geometry",), ("longitude", "latitude"), ("x", "y")]
    if given is not None and given.is_projected:
        choices[1:] = choices[:0:-1]
    choices.sort(key=lambda roles: not any(table.named.get(role) for role in roles))
    held = [roles for roles in choices if table.has(*roles)]
    if (
        held[0] == ("geometry",)
        and held[1:]
        and not (table.named.get("geometry") or _is_usable(table, given))
    ):
        del table.used["geometry"]
        return held[1]
    return held[0]


def _is_usable(table: Table, given: CRS | None) -> bool:
    """Whether most rows have a shape that can be placed. Earth Engine leaves `.geo` empty."""
    shapes = np.array([_shape(cell) for cell in table.cells("geometry")], dtype=object)
    west, south, _, _ = shapely.bounds(shapes).T
    has_crs = given or table.sheet.crs or table.has("zone")
    placed = np.isfinite(west) if has_crs else like_degrees(west, south)
    return bool(placed.mean() > 0.5)


def _shapes(table: Table) -> tuple[Floats, Floats, NDArray[np.object_]]:
    shapes = np.array([_shape(cell) for cell in table.cells("geometry")], dtype=object)
    shapes[shapely.is_empty(shapes)] = None
    dimensions = shapely.get_dimensions(shapes)
    table.leave_out(dimensions == 1, "with a line in place of a point or polygon")
    polygons = np.where(dimensions == 2, shapes, _NO_SHAPE)
    polygons = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    polygons[shapely.is_empty(polygons)] = None
    centres = shapely.centroid(np.where(shapely.is_missing(polygons), shapes, polygons))
    return shapely.get_x(centres), shapely.get_y(centres), polygons


def _shape(cell: Any) -> shapely.Geometry | None:
    try:
        return shape_of(cell)
    except InputError:
        return None


def _check_order(table: Table, x: Floats, y: Floats) -> None:
    swapped = ((np.abs(y) > 90) & (np.abs(y) <= 180) & (np.abs(x) <= 90))[table.kept]
    if swapped.size and swapped.mean() > 0.2:
        raise InputError(
            f"{table.file} has latitudes beyond 90°. Longitude and latitude seem to be swapped."
        )


def _to_degrees(table: Table, system: CRS, rows: Mask, where: Positions, flag: str) -> None:
    """Move these rows of `where`."""
    transform = Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
    moved = np.array(transform(where.longitude[rows].tolist(), where.latitude[rows].tolist()))
    where.longitude[rows], where.latitude[rows] = np.where(np.isfinite(moved), moved, np.nan)
    outside = rows & ~_within_use(system, where.longitude, where.latitude)
    if outside.sum() > table.kept.sum() / 2:
        raise InputError(
            f"The coordinates in {table.file} lie far outside the area of {system.name}. "
            f"Check {flag}, and that x is the easting."
        )
    table.leave_out(outside, f"far outside the area of {system.name}")
    shaped = rows & table.kept & ~shapely.is_missing(where.polygons)
    if shaped.any():
        where.polygons[shaped] = shapely.transform(
            where.polygons[shaped], transform, interleaved=False
        )


def _within_use(system: CRS, longitude: Floats, latitude: Floats) -> Mask:
    west, south, east, north = (
        system.area_of_use.bounds if system.area_of_use else (-180, -90, 180, 90)
    )
    margin = _BEYOND_CRS_DEGREES
    width = (east - west) % 360 or 360
    across = (longitude - west + margin) % 360 <= width + 2 * margin
    return across & (latitude >= south - margin) & (latitude <= north + margin)
