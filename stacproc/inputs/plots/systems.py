"""The CRS of each row of a table: its own, the file's, or the one that the user gave."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from pyproj import CRS
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import UTMConversion
from pyproj.exceptions import ProjError

from stacproc.errors import InputError
from stacproc.inputs.plots import parsing
from stacproc.inputs.plots.columns import squash
from stacproc.inputs.plots.table import Table
from stacproc.science.arrays import Floats, Mask

_ZONE = re.compile(
    r"(?:utm)?[ _]*(?:zon[ea]|fuso|huso)?[ _]*0?(\d\d?)(?:\.0)? ?([c-x]|north|south)?"
)
_PLAINLY_A_CRS = re.compile(
    r"\s*(epsg\W*\d{4,5}|.{0,20}utm[\W_]*(zone)?[\W_]*\d\d?\s?[a-z]?)\s*$", re.IGNORECASE
)
_SAMPLED_ROWS = 20
_BAND_S_NORTHINGS = 3.5e6, 4.5e6  # 32–40° N, where a GPS writes S and does not mean south
_NEAR_ZONES = 3  # numbers that stray further, in a column called only "zone", are no UTM zones
_MOST_SYSTEMS = 130  # twice the UTM zones, and a few more


@dataclass(frozen=True)
class Given:
    """The CRS that the user gave, if any, and the option for it."""

    crs: CRS | None
    flag: str

    @classmethod
    def parse(cls, text: str | None, flag: str) -> "Given":
        return cls(None if text is None else _required(text, flag), flag)


def like_degrees(x: Floats, y: Floats) -> Mask:
    """Where coordinates are too small to be metres."""
    return (np.abs(x) <= 360) & (np.abs(y) <= 360)


def row_systems(table: Table, given: Given, x: Floats, y: Floats) -> list[tuple[CRS, Mask]]:
    """Each CRS in use, and its rows. Those of none are in degrees of WGS 84, or are left out."""
    in_degrees, rest = like_degrees(x, y), table.kept
    stated = (
        [] if table.sheet.crs and "geometry" in table.used else _stated(table, given, y, in_degrees)
    )
    for _, rows in stated:
        rest &= ~rows
    if (
        stated
        and given.crs
        and not rest.any()
        and not any(_same(given.crs, crs) for crs, _ in stated)
    ):
        raise InputError(
            f"The rows of {table.file} say that they are in {stated[0][0].name}, which is not "
            f"{given.crs.name}. " + _mend_conflict(table, given, stated[0][0])
        )
    if len(stated) > 1:
        names = ", ".join(crs.name for crs, _ in stated[:4]) + ", …" * (len(stated) > 4)
        table.notes.append(f"Each row was placed in the CRS that it states: {names}.")
    if stated and (given.crs is None or len(stated) > 1):
        table.leave_out(rest & ~in_degrees, "with no CRS that is known")
    elif rest.any() and (crs := _of_the_file(table, given, in_degrees[rest].mean() >= 0.5)):
        stated.append((crs, rest))
    return [(crs, rows) for crs, rows in stated if not _same(crs, CRS(4326))]


def _mend_conflict(table: Table, given: Given, theirs: CRS) -> str:
    if any(_ZONE.fullmatch(text) for text in _statements(table)):  # a zone alone has no datum
        return f"Give {given.flag} {theirs.to_string()}."
    return f"Leave out {given.flag}."


def _statements(table: Table) -> list[str]:
    """What each row says of its CRS, in a column or before its WKT."""
    if "geometry" in table.used:
        cells = table.cells("geometry")
        found = [isinstance(cell, str) and re.match(r"\s*SRID=(\d+);", cell) for cell in cells]
        if any(found):
            return [one[1] if one else "" for one in found]
    if not table.has("zone") and "zone" not in table.named:  # whatever its column is called
        for index in range(len(table.header)):
            firsts = (row[index] for row in table.rows[:_SAMPLED_ROWS] if index < len(row))
            if any(isinstance(cell, str) and _PLAINLY_A_CRS.match(cell) for cell in firsts):
                table.chosen.setdefault("zone", index)
    if not table.has("zone"):
        return []
    return [
        " ".join(str(cell).lower().split()) if parsing.clean(cell) else ""
        for cell in table.cells("zone")
    ]


def _stated(table: Table, given: Given, y: Floats, in_degrees: Mask) -> list[tuple[CRS, Mask]]:
    """A statement counts where it fits the numbers: beside degrees, a zone is of other columns."""
    try:
        texts = _statements(table)
    except InputError:
        if in_degrees[table.kept].all():
            return []
        raise
    south = _in_the_south(table, texts)
    spelled: dict[tuple[str, bool | None], list[int]] = defaultdict(list)
    for row in np.flatnonzero(table.kept).tolist() if texts else ():
        spelled[texts[row], south[row]].append(row)
    if len(spelled) > _MOST_SYSTEMS or not _are_zones(table, given, {text for text, _ in spelled}):
        table.used.pop("zone", None)
        return []
    found: dict[CRS, Mask] = {}
    for (text, is_south), rows in spelled.items():
        if zone := _ZONE.fullmatch(text):
            crs = _zone_crs(given.crs, zone, is_south, float(np.median(y[rows])))
            if crs is None and not in_degrees[rows].all():
                raise _no_datum(table, given, zone)
        else:
            crs = _parsed(text)
        if crs and (fitting := [row for row in rows if in_degrees[row] == crs.is_geographic]):
            found.setdefault(crs, np.zeros(len(y), bool))[fitting] = True
        elif text and not crs and given.crs and not in_degrees[rows].any() and len(spelled) > 1:
            table.leave_out(np.isin(np.arange(len(y)), rows), "with no CRS that is known")
    if not found:
        table.used.pop("zone", None)
    return list(found.items())


def _in_the_south(table: Table, texts: list[str]) -> list[bool | None]:
    if not any(map(_ZONE.fullmatch, set(texts))) or not table.has("north_south"):
        return [None] * len(texts)
    return [{"n": False, "s": True}.get(parsing.clean(c)[:1]) for c in table.cells("north_south")]


def _are_zones(table: Table, given: Given, texts: set[str]) -> bool:
    """A column called only "zone" may as well be of a reserve, or of the climate."""
    if table.named.get("zone") or squash(table.used.get("zone")) not in ("zone", "zona"):
        return True
    zones = [zone for text in texts if (zone := _ZONE.fullmatch(text))]
    own = int(given.crs.utm_zone[:-1]) if given.crs and given.crs.utm_zone else None
    numbers = {int(zone[1]) for zone in zones}
    is_lettered = zones and all(
        zone[2] in ("n", "s") or (zone[2] and own in numbers) for zone in zones
    )
    if is_lettered or any(map(_PLAINLY_A_CRS.match, texts)):
        return True
    if own not in numbers:
        return False
    if any(_NEAR_ZONES < abs(number - own) < 60 - _NEAR_ZONES for number in numbers):
        name = table.used["zone"]
        raise InputError(
            f"{name!r} in {table.file} holds {min(numbers)} to {max(numbers)}. If those are UTM "
            f"zones, give --column zone={name}, and if not, --column zone=."
        )
    return True


def _zone_crs(
    like: CRS | None, zone: re.Match[str], south: bool | None, northing: float
) -> CRS | None:
    """A UTM zone on the datum of `like`."""
    if like is None or not like.utm_zone or not 1 <= int(zone[1]) <= 60:
        return None
    letter, is_given_south = zone[2] or "", like.utm_zone.endswith("S")
    if letter == "s":
        south = is_given_south or not _BAND_S_NORTHINGS[0] < northing < _BAND_S_NORTHINGS[1]
    elif letter:
        south = letter == "south" or (letter != "north" and letter < "n")
    name = f"{int(zone[1])}{'S' if (is_given_south if south is None else south) else 'N'}"
    if name == like.utm_zone:
        return like
    datum = like.geodetic_crs
    wanted = f"{datum.name} / UTM zone {name}" if datum else ""
    known = _parsed(wanted)
    return (
        known
        if known and known.utm_zone == name
        else ProjectedCRS(UTMConversion(name[:-1], name[-1]), wanted, geodetic_crs=datum)
    )


def _no_datum(table: Table, given: Given, zone: re.Match[str]) -> InputError:
    said = f"{table.used['zone']!r} in {table.file} holds UTM zones, such as {zone[0].upper()}"
    if given.crs and given.crs.is_projected:
        return InputError(
            f"{said}, unlike {given.crs.name}. If they are of other columns, give --column zone=."
        )
    north, south = (f"EPSG:{base + int(zone[1])}" for base in (32600, 32700))
    return InputError(
        f"{said}, but no datum. Give one zone's CRS with {given.flag}: on WGS 84 that is {north} "
        f"in the north and {south} in the south."
    )


def _of_the_file(table: Table, given: Given, in_degrees: bool) -> CRS | None:
    stated = _required(table.sheet.crs, f"{table.file}'s CRS") if table.sheet.crs else None
    if stated and stated.is_geographic and not in_degrees:
        stated = None  # GeoJSON is taken for degrees whatever it holds
    if stated and in_degrees and "geometry" not in table.used and stated.is_projected:
        stated = None  # that of its shapes, and not of these columns
    if stated and given.crs and not _same(stated, given.crs):
        raise InputError(f"{table.file} says that it is in {stated.name}. Leave out {given.flag}.")
    system = stated or given.crs
    if not in_degrees and (system is None or system.is_geographic):
        mend = f"as {system.name} is. Give their projected" if system else "so give their"
        raise InputError(
            f"The coordinates in {table.file} are not degrees, {mend} CRS, such as "
            f"{given.flag} EPSG:32632."
        )
    if in_degrees and system is not None and system.is_projected:
        raise InputError(
            f"The coordinates in {table.file} look like degrees, not {system.name}. "
            + ("Mend the file's CRS." if stated else f"Leave out {given.flag}.")
        )
    return system


def _same(one: CRS, other: CRS) -> bool:
    return one.equals(other, ignore_axis_order=True)


def _parsed(text: str) -> CRS | None:
    """A code, however it is written, or a full name. PROJ would take a part of a name for any."""
    if code := re.fullmatch(r"(?:epsg|srid)?\W*(\d{4,5})(?:\.0)?|.*\(epsg\W*(\d+)\)", text):
        text = f"EPSG:{code[1] or code[2]}"
    elif utm := re.fullmatch(
        r"wgs[\W_]*(?:19)?84[\W_]*utm[\W_]*(?:zone)?[\W_]*(\d\d?) ?([ns])", text
    ):
        text = f"EPSG:{(32600 if utm[2] == 'n' else 32700) + int(utm[1])}"
    crs = _map_crs(text.upper() if ":" in text else text)
    return crs if crs and (re.search(r"[:=\[]", text) or squash(crs.name) == squash(text)) else None


def _map_crs(text: str) -> CRS | None:
    try:
        crs = CRS.from_user_input(text)
    except ProjError:
        return None
    return crs if crs.is_projected or crs.is_geographic else None


def _required(text: str, source: str) -> CRS:
    if crs := _map_crs(text):
        return crs
    raise InputError(f"{source} {text!r} is not a map's CRS. Give one such as EPSG:32632.")
