"""A static STAC Catalog, Collection, ItemCollection or Item, read once and indexed."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from stacproc.errors import InputError
from stacproc.grid import Bounds
from stacproc.inputs.access.hrefs import is_remote, resolve, shown, version_of
from stacproc.inputs.discover.index import Index, of_year
from stacproc.inputs.discover.items import MAX_ITEMS, OFFERED, Item, links, read_document, to_scenes
from stacproc.inputs.profile.sources import Source
from stacproc.inputs.scenes import LeftOut, Scene
from stacproc.text import printable

_MAX_DEPTH = 32
_BATCH = 256  # documents held at once
_MOST_REMEMBERED = 16

_recent: dict[str, "StaticCatalog"] = {}


class StaticCatalog:
    """The items of one collection beneath a root document."""

    def __init__(self, source: Source, href: str, root: Any) -> None:
        self._source = source
        self._visited = {href: version_of(href)}
        self._collections: set[str] = set()
        self._has_items = False
        scenes = list(to_scenes(self._items(root, href, None, 0), source))
        self._index = Index(scenes)
        if source.collection and self._collections and source.collection not in self._collections:
            raise InputError(
                f"{shown(href)} has no collection {source.collection!r}. "
                f"It has {printable(', '.join(sorted(self._collections)[:20]))}."
            )
        if not self._has_items:
            raise InputError(
                f"{shown(href)} links to no items. "
                "For a STAC API, give its root as `stac` and the collection's id as `collection`."
            )
        _check_any_usable(scenes, source)
        if not is_remote(href):
            _remember(source, self)

    def is_current(self) -> bool:
        """Whether all its documents are local, and as they were when they were read."""
        return all(was and version_of(href) == was for href, was in self._visited.items())

    def search(self, bounds: Bounds, year: int | None) -> tuple[list[Scene], list[LeftOut]]:
        """The scenes in an area, of one year or of any."""
        return of_year(self._index.touching(bounds), year), []

    def _items(
        self, document: Any, href: str, collection: str | None, depth: int
    ) -> Iterator[tuple[Item, str]]:
        """Walk a document, which lies in `collection`, for the items that are wanted."""
        if depth > _MAX_DEPTH or len(self._visited) > 2 * MAX_ITEMS:
            raise InputError(
                f"{shown(str(self._source.stac))} is over {_MAX_DEPTH} levels deep or has over "
                f"{2 * MAX_ITEMS:,} documents, which are the limits. Name a part of it in `stac`."
            )
        kind = _kind(document, href)
        if kind == "items":
            for item in document if isinstance(document, list) else document["features"]:
                yield from self._items(item, href, collection, depth + 1)
            for page, page_href in self._linked(document, href, "next"):
                yield from self._items(page, page_href, collection, depth + 1)
        elif kind == "item":
            self._has_items = True
            if self._wants(document.get("collection") or collection):
                yield document, href
        else:
            collection = document.get("id") if kind == "collection" else collection
            relations = ("child", "item") if self._wants(collection) else ("child",)
            for child, child_href in self._linked(document, href, *relations):
                yield from self._items(child, child_href, collection, depth + 1)

    def _wants(self, collection: object) -> bool:
        """An item in no collection cannot be told apart, so it counts for every one."""
        if collection:
            self._collections.add(str(collection))
        return not collection or self._source.collection in (None, collection)

    def _linked(self, document: Any, href: str, *relations: str) -> Iterator[tuple[Any, str]]:
        if not isinstance(document, dict):
            return
        found = (link["href"] for relation in relations for link in links(document, relation))
        targets = dict.fromkeys(resolve(link, href) for link in found)
        hrefs = [target for target in targets if target not in self._visited]
        self._visited.update((target, version_of(target)) for target in hrefs)
        for first in range(0, len(hrefs), _BATCH):
            batch = hrefs[first : first + _BATCH]
            yield from zip(self._read(batch), batch, strict=True)

    def _read(self, hrefs: list[str]) -> list[Any]:
        access = self._source.access
        if not is_remote(hrefs[0]):
            return [read_document(href, access) for href in hrefs]
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(lambda href: read_document(href, access), hrefs))


def _check_any_usable(scenes: list[Scene], source: Source) -> None:
    """Refuse a source that no item can serve, since every tile would then pass for open sea."""
    where = shown(str(source.stac))
    if source.query and not scenes:
        raise InputError(f"No item in {where} matches `query`. Check its keys and values.")
    # A named collection is checked area by area, in the search.
    if not source.collection and scenes and all(OFFERED in scene.properties for scene in scenes):
        offered = {key for scene in scenes for key in scene.properties[OFFERED].split(", ")}
        raise InputError(
            f"No item in {where} has the assets that the profile names "
            f"({', '.join(source.assets.values())}). Those found have "
            f"{printable(', '.join(sorted(offered)[:20]))}: correct `assets`."
        )


def remembered(source: Source) -> StaticCatalog | None:
    """The catalog that this process last read for a source, if it has not changed since.

    A worker does many tile jobs, and would otherwise read the whole catalog for each.
    """
    catalog = _recent.get(source.model_dump_json())
    return catalog if catalog and catalog.is_current() else None


def _remember(source: Source, catalog: StaticCatalog) -> None:
    if len(_recent) >= _MOST_REMEMBERED:
        _recent.clear()
    _recent[source.model_dump_json()] = catalog


def _kind(document: Any, href: str) -> str:
    if isinstance(document, list):
        return "items"
    if isinstance(document, dict):
        if isinstance(document.get("features"), list):
            return "items"
        if "assets" in document and "properties" in document and "extent" not in document:
            return "item"
        if "links" in document and document.get("type") != "Feature":
            is_collection = document.get("type") == "Collection" or "extent" in document
            return "collection" if is_collection else "catalog"
    raise InputError(f"{shown(href)} is not a STAC Catalog, Collection, ItemCollection or Item.")
