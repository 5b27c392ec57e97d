"""Listing a collection's items without reading each one.

The items are the truth. The index that `rebuild` writes only saves reading those whose files a
listing shows to be unchanged, so a missing or old index costs time and never gives a wrong answer.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from stacproc.errors import InputError
from stacproc.grid import Grid
from stacproc.products import layout, stac
from stacproc.products.entry import Entry
from stacproc.products.origins import origins
from stacproc.products.store import Store, inside

Row = dict[str, Any]

FACTS = (
    "method",
    "retrieval_version",
    "settings_id",
    "settings_revision",
    "origins",
    "systematic_error",
    "level",
    "sensors",
    "local_inputs",
    "level_files",
    "replaced",
    "made_from",
    "run",
    "sources",
    "mean_agb",
    "mapped_ha",
    "images_used",
    "warnings",
)
"""The `stacproc:` properties that an `Entry` carries, without their prefix."""


def scan(store: Store, collection: str) -> list[Row]:
    """A row for each item that is in the collection now, in order of id."""
    known = _read_index(store, collection)
    if not store.can_list:
        return list(known.values())
    stamps = _stamps(store, collection)
    rows = {path: row for path, row in known.items() if row["stamp"] == stamps.get(path)}
    rows |= _read_rows(store, {path: stamps[path] for path in stamps if path not in rows})
    return [rows[path] for path in stamps if path in rows]


def write_index(store: Store, collection: str, rows: list[Row]) -> None:
    """Keep `rows` for the next scan."""
    document = {"format": layout.FORMAT, "facts": FACTS, "items": rows}
    store.write_json(layout.index_path(collection), document)


def entries_of(store: Store, collection: str, place: str) -> dict[tuple[int, ...], Entry]:
    """One place's entries by their years, read from the items themselves."""
    rows = _read_rows(store, _stamps(store, f"{collection}/{place}"))
    entries = (to_entry(store, row) for row in rows.values())
    return {e.years: e for e in entries if e.id == layout.item_id(place, e.years)}


def to_row(path: str, item: Mapping[str, Any], stamp: str = "") -> Row:
    """The index's digest of the item at `path`."""
    properties = item["properties"]
    size, _, west, _, _, north = properties["proj:transform"][:6]
    height, width = properties["proj:shape"]
    per_degree = round(1 / size) if abs(1 / size - round(1 / size)) < 1e-6 else 1 / size
    column, row = round((west + 180) * per_degree), round((90 - north) * per_degree)
    grid = Grid(column, row, width, height, per_degree)
    corners = item["geometry"]["coordinates"][0]
    is_whole = (
        item["geometry"]["type"] == "Polygon"
        and len(corners) == 5
        and item["bbox"] == stac.bbox(grid.bounds)
    )
    return {
        **({} if is_whole else {"geometry": item["geometry"]}),
        "path": path,
        "stamp": stamp,
        "years": properties["stacproc:years"],
        "grid": [column, row, width, height, per_degree],
        "assets": {
            name: inside(layout.asset_path(path, asset["href"]))
            for name, asset in item["assets"].items()
        },
        "facts": {
            key: properties[name] for key in FACTS if (name := f"stacproc:{key}") in properties
        },
    }


def to_entry(store: Store, row: Row) -> Entry:
    """The entry that a row stands for."""
    collection, _, name = row["path"].split("/")
    return Entry(
        id=name.removesuffix(".json"),
        collection=collection,
        years=tuple(row["years"]),
        grid=Grid(*row["grid"]),
        assets=row["assets"],
        load=partial(store.read_json, row["path"]),
        facts=row["facts"],
        geometry=row.get("geometry"),
    )


def sources(earlier: Entry, later: Entry) -> list[str]:
    """The files that a change is computed from. Their names stand for their content."""
    return [year.assets[name] for year in (earlier, later) for name in ("agb", "agb_sd")]


def is_stale(change: Entry, maps: Mapping[str, Entry]) -> bool:
    """Whether a change was computed from maps that `maps`, by id, no longer holds."""
    if "sources" not in change.facts:  # it has files of its own, and stands alone
        return False
    place = layout.place_of(change.id)
    earlier, later = (maps.get(layout.item_id(place, [year])) for year in change.years)
    if not earlier or not later or sources(earlier, later) != change.facts["sources"]:
        return True
    # A map may be made anew with the same pixels, and its old origin would still be warned of.
    return "origins" in change.facts and origins([change]) != origins([earlier, later])


def current(changes: Iterable[Entry], maps: Iterable[Entry]) -> list[Entry]:
    """The changes that agree with `maps`. A job that dies between two items leaves others."""
    by_id = {entry.id: entry for entry in maps}
    return [change for change in changes if not is_stale(change, by_id)]


def _stamps(store: Store, folder: str) -> dict[str, str]:
    listing = store.list(folder)
    return {path: info.stamp for path, info in listing.items() if layout.is_item_path(path)}


def _read_rows(store: Store, stamps: Mapping[str, str]) -> dict[str, Row]:
    def read(path: str) -> Row | None:
        try:
            item = store.read_json(path)
            layout.check_format(item["properties"].get("stacproc:format"), store.href(path))
            return to_row(path, item, stamps[path])
        except FileNotFoundError:  # withdrawn since the listing
            return None
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{store.href(path)} is not a whole stacproc item. Restore or delete the file."
            ) from error

    return {row["path"]: row for row in store.each(read, stamps) if row}


def _read_index(store: Store, collection: str) -> dict[str, Row]:
    try:
        document = store.read_json(layout.index_path(collection))
        # An earlier release's index holds fewer facts. It serves where items cannot be listed.
        lacks_facts = not set(FACTS) <= set(document.get("facts", ()))
        if document["format"] != layout.FORMAT or (lacks_facts and store.can_list):
            return {}
        return {row["path"]: row for row in document["items"] if layout.is_item_path(row["path"])}
    except (AttributeError, FileNotFoundError, LookupError, TypeError):
        return {}
    except InputError:
        if store.can_list:  # a damaged index is only slower
            return {}
        raise
