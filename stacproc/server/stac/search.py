"""Searching a product's items in memory. Only those on the page asked for are read."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.products import layout, stac
from stacproc.products.entry import Entry
from stacproc.products.product import Product
from stacproc.server.limits import READ_ITEMS
from stacproc.server.stac.filters import INDEXED, Filter, indexed_item

ItemNumbers = NDArray[np.intp]


@dataclass(frozen=True)
class Query:
    """What an item must match. An empty part matches every item."""

    collections: Sequence[str] = ()
    ids: Sequence[str] = ()
    shapes: Sequence[shapely.Geometry] = ()  # any one of them
    start: datetime | None = None
    end: datetime | None = None
    order: Sequence[tuple[str, bool]] = ()  # a field, and whether it descends
    filter: Filter | None = None


class ItemIndex:
    """An R-tree of the items' footprints, and an array for each field that is searched."""

    def __init__(self, product: Product) -> None:
        self._store = product.store
        self.entries = sorted(
            product.all_entries(), key=lambda e: (e.collection, -e.years[-1], e.id)
        )
        self._positions = {entry.id: position for position, entry in enumerate(self.entries)}
        self._tree = shapely.STRtree([entry.outline for entry in self.entries])
        self._collections = np.array([entry.collection for entry in self.entries], str)
        spans = {years: _seconds(years) for years in {entry.years for entry in self.entries}}
        self._starts, self._ends = np.reshape([spans[e.years] for e in self.entries], (-1, 2)).T
        self._sort_keys = {
            "id": _ranks([entry.id for entry in self.entries]),
            "collection": _ranks(self._collections.tolist()),
            "start_datetime": self._starts,
            "end_datetime": self._ends,
            "datetime": self._ends,  # the middle of the last year, so in the same order
        }
        for name in ("mean_agb", "mapped_ha", "images_used"):
            values = [entry.facts.get(name) for entry in self.entries]
            self._sort_keys[f"stacproc:{name}"] = np.array(values, float)

    def find(self, query: Query) -> ItemNumbers:
        """Where the matches are in `entries`: as sorted, then by collection, newest year and id."""
        keep = np.ones(len(self.entries), bool)
        if query.collections:
            known = set(query.collections).intersection(layout.COLLECTIONS)
            keep &= np.isin(self._collections, list(known))
        if query.ids:
            keep &= self._among([self._positions[id] for id in query.ids if id in self._positions])
        if query.shapes:
            keep &= self._among(self._tree.query(query.shapes, predicate="intersects")[1])
        if query.start:
            keep &= self._ends >= query.start.timestamp()
        if query.end:
            keep &= self._starts <= query.end.timestamp()
        found = np.flatnonzero(keep)
        if query.filter:
            found = self._filtered(query.filter, found)
        if not query.order or not found.size:
            return found
        keys = [self._key(field, found) * (-1 if down else 1) for field, down in query.order]
        return found[np.lexsort(keys[::-1])]  # stable, and NaN comes last either way

    def _filtered(self, wanted: Filter, found: ItemNumbers) -> ItemNumbers:
        entries = [self.entries[position] for position in found]
        items = map(indexed_item, entries) if wanted.properties <= set(INDEXED) else None
        if items is None and len(found) > READ_ITEMS:
            raise InputError(
                f"At most {READ_ITEMS:,} items can be filtered by that. Narrow the search, or "
                f"filter by {', '.join(INDEXED)}."
            )
        read = items or self._store.each(lambda entry: entry.item, entries)
        return found[np.array([wanted.matches(item) for item in read], bool)]

    def _among(self, positions: Sequence[int] | ItemNumbers) -> NDArray[np.bool_]:
        mask = np.zeros(len(self.entries), bool)
        mask[positions] = True
        return mask

    def _key(self, field: str, found: ItemNumbers) -> NDArray[np.float64]:
        name = field.removeprefix("properties.")
        if name in self._sort_keys:
            return self._sort_keys[name][found]
        if len(found) > READ_ITEMS:
            raise InputError(
                f"At most {READ_ITEMS:,} items can be sorted by {name!r}. Narrow the "
                f"search, or sort by one of {', '.join(self._sort_keys)}."
            )

        def read(entry: Entry) -> Any:
            return entry.item["properties"].get(name)

        values = list(self._store.each(read, (self.entries[position] for position in found)))
        if not any(isinstance(value, str | int | float) for value in values):
            raise InputError(f"Cannot sort by {name!r}: no item found has it as a number or text.")
        return _ranks(values)


def boxes(bbox: Sequence[float]) -> list[shapely.Geometry]:
    """A STAC bbox, with or without heights, as one shape, or as two if it crosses 180°."""
    west, south, *_ = bbox[: len(bbox) // 2]
    east, north, *_ = bbox[len(bbox) // 2 :]
    if not np.isfinite(bbox).all():
        raise InputError("The bbox must be made of finite numbers.")
    spans = [(west, east)] if west <= east else [(west, 180), (-180, east)]
    # A hull, because a box with no width or height is a line or a point.
    return [shapely.box(left, south, right, north).convex_hull for left, right in spans]


def _seconds(years: Sequence[int]) -> list[float]:
    return [datetime.fromisoformat(moment).timestamp() for moment in stac.interval(years)]


def _ranks(values: Sequence[Any]) -> NDArray[np.float64]:
    """Each number's or text's place in ascending order, and NaN for anything else."""
    sortable = [value if isinstance(value, str | int | float) else None for value in values]
    ordered = sorted(set(sortable) - {None}, key=lambda value: (isinstance(value, str), value))
    places = {value: place for place, value in enumerate(ordered)}
    return np.array([places.get(value) for value in sortable], float)
