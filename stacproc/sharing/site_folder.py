"""Which files in a site's folder are an export's own, and so may be replaced or deleted."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from stacproc.errors import InputError
from stacproc.products import layout
from stacproc.products.catalog import check_writable
from stacproc.products.layers import LAYERS
from stacproc.products.store import Store

DESCRIPTION = "viewer/product.json"

_LIST = "viewer/files.json"
_CATALOG_FILES = (
    layout.CATALOG,
    layout.ABOUT,
    *map(layout.collection_path, layout.COLLECTIONS),
    *map(layout.index_path, layout.COLLECTIONS),
)
# Too many to list, and named as nobody else would.
_DRAWN = re.compile(
    rf"tiles/({'|'.join(LAYERS)})/[\d-]+/\d+/\d+/\d+\.png|viewer/values/[^/]+/\d+_\d+"
)
_OLD_PAGE = re.compile(
    r"static/(leaflet|page|panel|main|map|view|controls|pixel|site|total|files|drawing|downloads"
    r"|graticule|calibration|icon)\.(js|css|svg)"
)


class SiteFolder:
    """A place for a site that will hold the `planned` files, beside its tiles and its catalog."""

    def __init__(self, store: Store, source: Store, planned: Collection[str]) -> None:
        check_writable(store)
        inner = f"{store.url}/".removeprefix(f"{source.url}/").partition("/")[0]
        if f"{source.url}/".startswith(f"{store.url}/") or inner in (
            *layout.COLLECTIONS,
            layout.DATA,
        ):
            raise InputError(
                f"{store.url} overlaps the product. Give the site a folder of its own."
            )
        self._store, self._planned = store, {*planned, DESCRIPTION, *_CATALOG_FILES}
        self._earlier = _earlier_files(store)
        new = sorted(self._planned - self._earlier)
        taken = [
            path for path, there in zip(new, store.each(store.exists, new), strict=True) if there
        ]
        items = (path for name in layout.COLLECTIONS for path in store.list(name))
        taken += [path for path in items if layout.is_item_path(path) and path not in self._earlier]
        taken += [] if self._earlier else self._drawn()
        if taken:
            raise InputError(
                f"{store.href(taken[0])} is in the way, and no export wrote it. Move it, or give "
                "the site a folder of its own."
            )
        self._list(self._planned | self._earlier)  # so that an export cut short can be repeated

    def clear(self, drawn: Collection[str]) -> None:
        """Delete what earlier exports wrote and this one did not, and the catalog's old files."""
        stale = {*(self._earlier - self._planned), *_CATALOG_FILES}
        stale.update(path for path in self._drawn() if path not in drawn)
        list(self._store.each(self._store.delete, stale))
        self._list(self._planned)
        folders = {folder for path in stale for folder in Path(path).parents[:-1]}
        for folder in sorted(folders, reverse=True) if self._store.is_local else ():
            with suppress(OSError):  # it is not empty
                (self._store.url / folder).rmdir()

    def _drawn(self) -> list[str]:
        listed = (
            path for folder in ("tiles", "viewer/values") for path in self._store.list(folder)
        )
        return list(filter(_DRAWN.fullmatch, listed))

    def _list(self, paths: Collection[str]) -> None:
        self._store.write_json(_LIST, {"files": sorted(paths)})


def item_assets(path: str, item: dict[str, dict[str, dict[str, str]]]) -> set[str]:
    """The files that the item at `path` refers to."""
    return {layout.asset_path(path, asset["href"]) for asset in item["assets"].values()}


def _earlier_files(store: Store) -> set[str]:
    if store.exists(_LIST):
        return set(store.read_json(_LIST).get("files", ()))
    if not store.exists(DESCRIPTION):
        return set()
    # A site of a release that kept no list: its page, and its items with their assets.
    found = {"index.html", DESCRIPTION, *_CATALOG_FILES}
    found.update(path for path in store.list("static") if _OLD_PAGE.fullmatch(path))
    found.update(f"viewer/styles/{name}.qml" for name in LAYERS)
    for listed in store.read_json(DESCRIPTION).get("site", {}).get("items", ()):
        path = layout.item_path(
            layout.CHANGE if "-" in listed["period"] else layout.AGB, listed["item"]
        )
        with suppress(FileNotFoundError):
            found |= {path, *item_assets(path, store.read_json(path))}
    return found
