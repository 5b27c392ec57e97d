"""From a STAC item, as providers really write them, to a scene."""

import json
import math
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import mapping, shape

from stacproc.errors import InputError
from stacproc.grid import eastward
from stacproc.inputs.access import Access, read_bytes
from stacproc.inputs.access.hrefs import is_remote, resolve, shown
from stacproc.inputs.discover.assets import band_of, completed, role_of
from stacproc.inputs.metadata import roles
from stacproc.inputs.profile.sources import POLARISATIONS, Source
from stacproc.inputs.scenes import Asset, Scene
from stacproc.text import decode, printable

MAX_DOCUMENT_BYTES = 200_000_000
MAX_ITEMS = 200_000
OFFERED = "stacproc:offered"  # the asset keys of an item that has none of those wanted

_SCENE_DEGREES = 20  # no scene is larger; a wider footprint that spans ±180° is a global layer's
_TIMES = ("datetime", "start_datetime", "end_datetime")
MALFORMED = (AttributeError, LookupError, TypeError, ValueError, OverflowError, ShapelyError)

Item = Mapping[str, Any]


def read_document(href: str, access: Access) -> Any:
    """A JSON document, local or remote."""
    # A signer and a login are for the assets. Their catalog is open.
    for_catalog = access.model_copy(update={"signer": None, "netrc": False})
    return parse_document(read_bytes(href, for_catalog, MAX_DOCUMENT_BYTES), href)


def parse_document(data: bytes, href: str) -> Any:
    """JSON, or a list of the documents where there is one to a line."""
    text = decode(data)
    try:
        if href.endswith((".ndjson", ".jsonl")):
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        return json.loads(text)
    except RecursionError:
        raise InputError(f"{shown(href)} is nested too deeply to be STAC.") from None
    except ValueError as error:
        raise InputError(
            f"{shown(href)} is not JSON ({error}). `stac` must name a STAC API or document."
        ) from None


def links(document: Mapping[str, Any], relation: str) -> list[dict[str, Any]]:
    """A document's well-formed links of one kind."""
    found = document.get("links")
    return [
        link
        for link in (found if isinstance(found, list) else ())
        if isinstance(link, dict) and link.get("rel") == relation
        if isinstance(link.get("href"), str)
    ]


def to_scenes(
    items: Iterable[tuple[Item, str]], source: Source, known: Mapping[str, Scene] | None = None
) -> Iterator[Scene]:
    """The scenes of those items that match the source's query. Each comes with its document.

    Those that are `known` by their ids are not worked out again.
    """
    for count, (item, document) in enumerate(items):
        if count >= MAX_ITEMS:
            raise InputError(
                f"{shown(document)} gives more than {MAX_ITEMS:,} items, which is the limit. "
                "Narrow it with `collection` or `query`."
            )
        try:
            if all(item["properties"].get(key) == value for key, value in source.query.items()):
                yield (known and known.get(item["id"])) or _scene(item, document, source)
        except InputError:
            raise
        except MALFORMED:
            name = str(item.get("id")) if isinstance(item, dict) else "?"
            if name not in source.exclude:
                raise InputError(
                    f"The item {printable(name)} in {shown(document)} lacks a readable date, "
                    "footprint or asset href. Mend it, or name it in `exclude`."
                ) from None


def _scene(item: Item, document: str, source: Source) -> Scene:
    keys = {name: _key_of(wanted, item["assets"]) for name, wanted in source.assets.items()}
    found = {n: _asset(item["assets"][k], n, document, source) for n, k in keys.items() if k}
    assets = completed(found, source)
    # Lists and tables, such as class legends, are most of an item's size, and nothing reads them.
    properties = {k: v for k, v in item["properties"].items() if not isinstance(v, list | dict)}
    if not assets.keys() & {*POLARISATIONS, "data"}:
        properties[OFFERED] = ", ".join(item["assets"])
    outline = outline_of(item)
    # A DEM or a cover map needs no date, as a file or as an item.
    is_radar = bool(assets.keys() & set(POLARISATIONS))
    timeless = not is_radar and not any(map(properties.get, _TIMES))
    return Scene(
        id=str(item["id"]),
        time=None if timeless else item_time(item["properties"]),
        bounds=outline.bounds,
        assets=assets,
        collection=item.get("collection") or source.collection,
        properties=properties,
        geometry=_as_geojson(outline),
        outline=outline,
    )


def _shape(geometry: Item) -> shapely.Geometry:
    """As shapely's `shape`, but several times quicker for the usual single ring."""
    is_ring = geometry["type"] == "Polygon" and len(geometry["coordinates"]) == 1
    return (
        shapely.polygons(np.array(geometry["coordinates"][0], float))
        if is_ring
        else shape(geometry)
    )


def _as_geojson(outline: shapely.Geometry) -> Mapping[str, Any]:
    """As shapely's `mapping`, likewise."""
    if isinstance(outline, shapely.Polygon) and not shapely.get_num_interior_rings(outline):
        return {"type": "Polygon", "coordinates": [shapely.get_coordinates(outline).tolist()]}
    return mapping(outline)


def _key_of(wanted: str, assets: Item) -> str | None:
    """The asset with a key, or whose key or file matches a pattern.

    CMR-STAC's keys begin with the last digits of the product's version, so 0_VV finds 1_VV too.
    """
    if wanted in assets:
        return wanted
    if "*" not in wanted:
        return next((key for key in assets if _unversioned(key) == _unversioned(wanted)), None)
    hrefs = {key: str(asset.get("href")).partition("?")[0] for key, asset in assets.items()}
    matches = (k for k, h in hrefs.items() if fnmatchcase(k, wanted) or fnmatchcase(h, wanted))
    # Its s3:// copy of a file can be read only within one region.
    return min(matches, key=lambda key: hrefs[key].startswith("s3://"), default=None)


def _unversioned(key: str) -> str:
    return re.sub(r"^\d+_", "0_", key)


def _asset(entry: Item, name: str, document: str, source: Source) -> Asset:
    href = resolve(entry["href"], document, is_asset=True)
    if source.access.signer and is_remote(href):
        from stacproc.inputs.access.signing import unsigned

        href = unsigned(href, source.access)
    band, listed = band_of(source, name), entry.get("bands") or entry.get("raster:bands") or []
    if band is None:  # the item may name the bands that the file does not
        named = [str(one.get("name") or "") for one in entry.get("eo:bands") or listed]
        found = roles.named_for(role_of(source, name) or "", named) if named[1:] else []
        band = found[0] + 1 if len(found) == 1 else None
    index = band - 1 if isinstance(band, int) else 0
    stated = ChainMap(*listed[index : index + 1], dict(entry))
    scale, offset = (stated.get(key, stated.get(f"raster:{key}")) for key in ("scale", "offset"))
    return Asset(
        href,
        band,
        () if stated.get("nodata") is None else (float(stated["nodata"]),),
        item_scaling=(float(scale or 1), float(offset or 0)),
        item_unit=str(stated.get("unit") or ""),
    )


def item_time(properties: Mapping[str, Any]) -> datetime:
    """When an item was taken, in UTC.

    An item with a span belongs to the year of the span's middle, so that an annual one which ends
    on the next 1 January stays in its own year.
    """
    moment, start, end = (
        parse_time(properties[key]) if properties.get(key) else None for key in _TIMES
    )
    candidates = [time for time in (moment, start, end) if time]
    if start and end:
        middle = start + (end - start) / 2
        candidates = [time for time in (moment, start, middle) if time and time.year == middle.year]
    return candidates[0]


def parse_time(text: str) -> datetime:
    """ISO 8601 at any precision, with a T or a space. UTC where it names no zone."""
    time = datetime.fromisoformat(text.strip().upper().removesuffix(" UTC"))
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def outline_of(item: Item) -> shapely.Geometry:
    """The footprint in one piece: its longitudes run on past 180° where it crosses there."""
    box = item.get("bbox") or ()
    west, south, east, north = (*box[:2], *box[3:5]) if len(box) == 6 else box or (math.nan,) * 4
    if not item.get("geometry") or item["geometry"]["type"] == "Point":
        outline = shapely.box(*eastward((west, south, east, north)))
    else:
        outline = _shape(item["geometry"])
    left, bottom, right, top = edges = outline.bounds
    if not all(abs(edge) <= 540 for edge in edges):
        raise ValueError("the footprint is not in degrees")
    if right - left > 180 and item.get("geometry") and item["geometry"]["type"] != "Point":
        points = shapely.get_coordinates(outline)
        points[:, 0] %= 360
        width = np.ptp(points[:, 0])
        if west > east or (width > 0.01 and max(width, top - bottom) < _SCENE_DEGREES):
            outline = shapely.set_coordinates(shapely.force_2d(outline), points)
    if isinstance(outline, shapely.MultiPolygon) or not outline.is_valid:
        # One outline, from which the track's heading can be read.
        outline = shapely.union_all(shapely.make_valid(shapely.get_parts(outline)))
    return outline
