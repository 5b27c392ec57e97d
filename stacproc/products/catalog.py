"""Rebuilding the collections and the root catalog from the items."""

import os
import uuid
from dataclasses import dataclass

from stacproc.errors import InputError
from stacproc.products import index, layout, stac
from stacproc.products.about import About
from stacproc.products.entry import Entry
from stacproc.products.product import has_own_catalog
from stacproc.products.prune import prune_all
from stacproc.products.store import Store

TURN = ".rebuild"  # changes whenever a rebuild begins


@dataclass(frozen=True)
class RebuildResult:
    """What the catalog now lists."""

    catalog: str
    """The path or URL of catalog.json."""
    maps: int
    changes: int
    files_pruned: int


def rebuild(product: "str | os.PathLike[str] | Store", *, prune: bool = False) -> RebuildResult:
    """Write a product's collections and root catalog afresh from its items.

    It is safe to repeat, and while jobs or other rebuilds run.

    Args:
        product: An `out` of `run`.
        prune: Also delete the files, over an hour old, that no item refers to: those of replaced
            items and of killed jobs.

    Returns:
        Where the catalog is, and how many items it lists.

    Raises:
        InputError: The place holds no items, or somebody else's catalog.
        SourceError: The product could not be read or written.

    Examples:
        >>> result = stacproc.rebuild("stacproc-demo")
        >>> result.maps, result.changes
        (2, 1)
    """
    store = Store(product)
    if not has_own_catalog(store) and not any(map(store.list, layout.COLLECTIONS)):
        raise InputError(f"There is nothing to rebuild at {store.url}. Give an --out of `run`.")
    maps, changes = write_catalog(store)
    pruned = prune_all(store) if prune else 0
    return RebuildResult(store.href(layout.CATALOG), len(maps), len(changes), pruned)


def check_writable(store: Store) -> None:
    """Refuse a place whose catalog is somebody else's, such as that of the inputs."""
    if not store.can_list:
        raise InputError(f"{store.url} can only be read. Give a folder or a bucket's URL.")
    if not has_own_catalog(store) and store.exists(layout.CATALOG):
        raise InputError(
            f"{store.href(layout.CATALOG)} was not written by stacproc and would be replaced. "
            "Give --out a folder of its own."
        )


def write_catalog(store: Store) -> tuple[list[Entry], list[Entry]]:
    """List the items in their collections, and give the maps and the changes.

    There is no lock, which a killed process would leave behind. A rebuild that began later may
    have seen more items and yet written first, so this one goes again if another began meanwhile.
    """
    check_writable(store)
    store.write(TURN, uuid.uuid4().hex.encode())
    while True:
        turn = store.read(TURN)
        listed = _write_once(store)
        if store.read(TURN) == turn:
            return listed


def _write_once(store: Store) -> tuple[list[Entry], list[Entry]]:
    rows = {name: index.scan(store, name) for name in layout.COLLECTIONS}
    maps, changes = ([index.to_entry(store, row) for row in rows[name]] for name in rows)
    changes = index.current(changes, maps)
    filled = {name: found for name, found in zip(rows, (maps, changes), strict=True) if found}
    for name in rows:
        if rows[name] or store.exists(layout.index_path(name)):
            index.write_index(store, name, rows[name])
    about = About.read(store)
    for name, entries in filled.items():
        store.write_json(layout.collection_path(name), describe_collection(entries, about))
    store.write_json(layout.CATALOG, stac.catalog(filled, about))
    return maps, changes


def describe_collection(entries: list[Entry], about: About) -> stac.Json:
    """The STAC collection of entries that all belong to one."""
    west, south, east, north = zip(*(entry.bounds for entry in entries), strict=True)
    collection = stac.collection(
        entries[0].collection,
        (min(west), min(south), max(east), max(north)),
        sorted({year for entry in entries for year in entry.years}),
        _item_assets(entries),
        about,
    )
    collection["links"] += [
        stac.link("item", f"./{layout.place_of(entry.id)}/{entry.id}.json", stac.GEOJSON)
        for entry in entries
    ]
    return collection


def _item_assets(entries: list[Entry]) -> stac.Json:
    """What the items' assets have in common, from one item for each set of assets."""
    described = {}
    for entry in {tuple(entry.assets): entry for entry in entries}.values():
        for name, asset in entry.item["assets"].items():
            described[name] = {key: asset[key] for key in ("type", "title", "roles")}
            if "bands" in asset:
                described[name]["bands"] = [
                    {k: v for k, v in band.items() if k != "statistics"} for band in asset["bands"]
                ]
    return described
