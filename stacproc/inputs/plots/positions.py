"""Where each row of a table lies, in degrees."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from stacproc.errors import InputError
from stacproc.inputs.plots import parsing
from stacproc.inputs.plots.table import Table
from stacproc.inputs.vectors import shape_of
from stacproc.science.arrays import Floats, Mask

_NO_SHAPE = np.array(None)
_BEYOND_CRS_DEGREES = 10  # countries stretch one UTM zone over their whole width


@dataclass(frozen=True)
class Positions:
    """Per row. `polygons` holds None for a row that is a point."""

    longitude: Floats
    latitude: Floats
    polygons: NDArray[np.object_]


def read_positions(table: Table, crs: str | None, flag: str) -> Positions:
    """Place each row, and leave out those with no place. `flag` is the option that gave `crs`."""
    given = _parse_crs(crs, flag) if crs is not None else None
    roles = _position_roles(table, given)
    polygons = np.full(len(table.rows), None, dtype=object)
    if roles == ("geometry",):
        x, y, polygons = _shapes(table)
    else:
        if not table.marks and not (given and given.is_projected):
            # Degrees never reach a thousand, so 10,412 shows the file's decimal mark.
            texts = [cell for role in roles for cell in table.cells(role) if isinstance(cell, str)]
            table.marks = {mark for mark in ".," if any(text.count(mark) == 1 for text in texts)}
        x, y = _coordinate(table, roles[0], "ew"), _coordinate(table, roles[1], "ns")
    table.leave_out(np.isnan(x + y), "with no readable position")
    table.leave_out((x == 0) & (y == 0), "at position 0, 0")
    system = _choose_crs(table, given, _like_degrees(x, y)[table.kept], flag)
    if system is None:
        _check_order(table, x, y)
    else:
        if roles != ("geometry",):
            _check_zones(table, system)
        x, y, polygons = _to_degrees(table, system, Positions(x, y, polygons), flag)
    table.leave_out(
        ~((x >= -180) & (x <= 360) & (np.abs(y) <= 90)), "with a position off the globe"
    )
    west, _, east, _ = shapely.bounds(polygons).T
    table.leave_out((east - west > 180) | (east > 180), "with an outline that passes 180°")
    x = np.where(table.kept, x, np.nan)
    return Positions(np.where(x >= 180, x - 360, x), y, polygons)


def _parse_crs(crs: str, flag: str) -> CRS:
    try:
        system = CRS.from_user_input(crs)
    except ProjError:
        system = None
    if system is None or not (system.is_projected or system.is_geographic):
        raise InputError(f"{flag} {crs!r} is not a map's CRS. Give one such as EPSG:32632.")
    return system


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
    placed = np.isfinite(west) if given or table.sheet.crs else _like_degrees(west, south)
    return bool(placed.mean() > 0.5)


def _coordinate(table: Table, role: str, hemispheres: str) -> Floats:
    values, column = table.values(role), table.cells(role)
    for index in np.flatnonzero(np.isnan(values)):
        values[index] = parsing.angle(column[index], hemispheres)
    # "Longitude (°W)" counts westward, but people also put signed values under such a name.
    if re.search(r"[\W_](w|west|s|south)\W*$", table.used[role], re.IGNORECASE):
        return -np.abs(values)
    side = {"longitude": "east_west", "latitude": "north_south"}.get(role)
    if side and table.has(side):
        negative = [
            parsing.clean(cell) in ("w", "west", "s", "south") for cell in table.cells(side)
        ]
        return np.where(negative, -np.abs(values), values)
    return values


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


def _like_degrees(x: Floats, y: Floats) -> Mask:
    return (np.abs(x) <= 360) & (np.abs(y) <= 360)


def _choose_crs(table: Table, given: CRS | None, like_degrees: Mask, flag: str) -> CRS | None:
    """The CRS to transform from, or None for WGS 84 degrees."""
    if not like_degrees.size:
        return None
    in_degrees = like_degrees.mean() >= 0.5
    stated = _parse_crs(table.sheet.crs, f"{table.file}'s CRS") if table.sheet.crs else None
    if stated and stated.is_geographic and not in_degrees:
        stated = None  # GeoJSON is taken for degrees whatever it holds
    if stated and given and not stated.equals(given, ignore_axis_order=True):
        raise InputError(f"{table.file} says that it is in {stated.name}. Leave out {flag}.")
    system = stated or given
    if not in_degrees and (system is None or system.is_geographic):
        raise InputError(
            f"The coordinates in {table.file} are not degrees. Give their CRS, such as "
            f"{flag} EPSG:32632."
        )
    if in_degrees and system is not None and system.is_projected:
        raise InputError(
            f"The coordinates in {table.file} look like degrees, not {system.name}. "
            + ("Mend the file's CRS." if stated else f"Leave out {flag}.")
        )
    return None if system is None or system.equals("EPSG:4326", ignore_axis_order=True) else system


def _check_order(table: Table, x: Floats, y: Floats) -> None:
    swapped = ((np.abs(y) > 90) & (np.abs(y) <= 180) & (np.abs(x) <= 90))[table.kept]
    if swapped.size and swapped.mean() > 0.2:
        raise InputError(
            f"{table.file} has latitudes beyond 90°. Longitude and latitude seem to be swapped."
        )


def _check_zones(table: Table, system: CRS) -> None:
    """Refuse rows of another UTM zone, whose coordinates would look valid and lie far off."""
    if not (system.utm_zone and table.has("zone")):
        return
    own = {system.utm_zone[:-1], str(system.to_epsg())}
    numbers = (
        re.findall(r"\d+", parsing.clean(cell).removesuffix(".0")) for cell in table.cells("zone")
    )
    found = {each[-1].lstrip("0") for each in numbers if each}
    # A column called only "zone" that never names ours is about something else.
    if found - own and (found & own or table.used["zone"].lower() not in ("zone", "zona")):
        raise InputError(
            f"{table.used['zone']!r} in {table.file} holds {min(found - own)}, which is not "
            f"{system.name}. Give one zone at a time, or longitude and latitude."
        )


def _to_degrees(
    table: Table, system: CRS, native: Positions, flag: str
) -> tuple[Floats, Floats, NDArray[np.object_]]:
    transform = Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
    x, y = (
        np.array(each) for each in transform(native.longitude.tolist(), native.latitude.tolist())
    )
    x, y = (np.where(np.isfinite(each), each, np.nan) for each in (x, y))
    placed = table.kept
    outside = ~_within_use(system, x, y)
    if outside[placed].mean() > 0.5:
        raise InputError(
            f"The coordinates in {table.file} lie far outside the area of {system.name}. "
            f"Check {flag}, and that x is the easting."
        )
    table.leave_out(outside, f"far outside the area of {system.name}")
    polygons = np.where(table.kept, native.polygons, _NO_SHAPE)
    if not shapely.is_missing(polygons).all():
        polygons = shapely.transform(polygons, transform, interleaved=False)
    return x, y, polygons


def _within_use(system: CRS, longitude: Floats, latitude: Floats) -> Mask:
    west, south, east, north = (
        system.area_of_use.bounds if system.area_of_use else (-180, -90, 180, 90)
    )
    margin = _BEYOND_CRS_DEGREES
    width = (east - west) % 360 or 360
    across = (longitude - west + margin) % 360 <= width + 2 * margin
    return across & (latitude >= south - margin) & (latitude <= north + margin)
