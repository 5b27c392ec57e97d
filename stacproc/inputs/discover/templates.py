"""Templates of paths and URLs over a tile grid, such as cover_{lat}{ns}_{lon}{ew}.tif."""

import math

from stacproc.grid import Bounds
from stacproc.inputs.access import Access
from stacproc.inputs.access.hrefs import is_remote
from stacproc.inputs.access.statuses import MissingError
from stacproc.inputs.discover.listing import File
from stacproc.inputs.profile.sources import PLACEHOLDER, Source

_SNAP = 1e-9


def tiles(bounds: Bounds, size: int) -> list[Bounds]:
    """The tiles of `size` degrees that reach into `bounds`, each within ±180°."""
    west, south, east, north = (edge / size for edge in bounds)
    rows = range(math.floor(south + _SNAP), math.ceil(north - _SNAP))
    columns = range(math.floor(west + _SNAP), math.ceil(east - _SNAP))
    corners = (((x * size + 180) % 360 - 180, y * size) for y in rows for x in columns)
    return [(x, y, x + size, y + size) for x, y in corners]


def fill(template: str, tile: Bounds | None, corner: str, year: int | None) -> str:
    """A template's pattern for one tile and year. With no year, that part becomes a wildcard."""
    west, south, _, north = tile or (0, 0, 0, 0)
    latitude = north if corner == "nw" else south
    fields = {
        "lat": f"{abs(latitude):02.0f}",
        "lon": f"{abs(west):03.0f}",
        "ns": "S" if latitude < 0 else "N",
        "ew": "W" if west < 0 else "E",
        "year": "*" if year is None else str(year),
        "yy": "*" if year is None else f"{year % 100:02d}",
    }
    return PLACEHOLDER.sub(lambda found: fields[found[1]], template)


def has_year(source: Source) -> bool:
    """Whether the source's files are named by a template with the year in it."""
    patterns = (pattern for patterns in source.files.values() for pattern in patterns)
    return any({"year", "yy"} & set(PLACEHOLDER.findall(pattern)) for pattern in patterns)


def exists(file: File, access: Access) -> bool:
    """Whether a template's file is there. Only "not found" says no; any other fault is raised."""
    if not is_remote(file.href):
        return True  # it has been listed
    from stacproc.inputs.access import http, signing

    try:
        http.probe(signing.sign(file.href, access), access)
    except MissingError:
        return False
    return True
