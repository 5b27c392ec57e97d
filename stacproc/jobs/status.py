"""`status`: which tile-years of a product are done, empty, failed and pending."""

import os
import time
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from stacproc.jobs import ledger
from stacproc.jobs.ledger import Key, Note, Wanted
from stacproc.products import layout
from stacproc.products.changes import outdated
from stacproc.products.entry import Entry
from stacproc.products.product import Product
from stacproc.products.store import Store

State = Literal["done", "empty", "failed", "pending"]
STATES: tuple[State, ...] = ("done", "empty", "failed", "pending")


@dataclass(frozen=True)
class TileYear:
    """One tile in one year. The figures are there once it is done."""

    tile: str
    year: int
    cause: str | None = None
    """Of a failure."""
    mean_agb: float | None = None
    """Mg/ha, over the mapped area."""
    mapped_ha: float | None = None
    images_used: int | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Status:
    """Tile-years by their state, each in order of tile and year."""

    done: tuple[TileYear, ...]
    empty: tuple[TileYear, ...]
    """Nothing to map, as on open sea."""
    failed: tuple[TileYear, ...]
    pending: tuple[TileYear, ...]
    """Asked for, and waiting, running or interrupted."""


def status(product: str | os.PathLike[str]) -> Status:
    """List every tile-year that has been published or asked for, by its state.

    Args:
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.

    Returns:
        The tile-years that are done, empty, failed and pending.

    Raises:
        InputError: There is no product there.
        SourceError: The product could not be read.

    Examples:
        >>> [(row.tile, row.year) for row in stacproc.status("stacproc-demo").done]
        [('N50E009', 2020), ('N50E009', 2021)]
    """
    store = Store(product)
    requests = ledger.read_requests(store) if store.can_list else []
    wanted = ledger.wanted(requests)
    opened = Product.open(store)
    entries = [entry for name in layout.COLLECTIONS for entry in opened.entries(name)]
    held = ProductState(entries, wanted, ledger.read_notes(store, wanted) if wanted else {})
    return held.status(sorted({*wanted, *held.published()}))


class ProductState:
    """What a product holds, set against what runs have asked for."""

    def __init__(
        self, entries: Iterable[Entry], wanted: Mapping[Key, Wanted], notes: Mapping[Key, Note]
    ) -> None:
        self.wanted, self._notes = wanted, notes
        self._places: dict[tuple[str, str], dict[tuple[int, ...], Entry]] = defaultdict(dict)
        for entry in entries:
            self._places[entry.collection, entry.id.partition("_")[0]][entry.years] = entry

    def published(self) -> dict[Key, Entry]:
        """Every map."""
        return {
            (place, year): entry
            for (collection, place), entries in self._places.items()
            if collection == layout.AGB
            for (year,), entry in entries.items()
        }

    def map(self, key: Key) -> Entry | None:
        """A tile-year's map, whatever its settings."""
        return self._places[layout.AGB, key[0]].get(key[1:])

    def has_result(self, key: Key) -> bool:
        """Whether a tile-year has been mapped, or found empty, as it is wanted."""
        entry, note, wanted = self.map(key), self._notes.get(key), self.wanted.get(key)
        if not entry and not (note and note.state == "empty"):
            return False
        made = entry.facts if entry else vars(note)
        if not wanted:
            return True
        # An overwrite that found no radar has lapsed once a later run asks without it.
        has_lapsed = bool(note and note.kept and wanted.since <= note.run < wanted.run)
        is_recent = has_lapsed or made.get("run", "") >= wanted.since
        return made.get("settings_id") == wanted.settings_id and is_recent

    def lacking_changes(self, tile: str, years: Iterable[int] = ()) -> list[tuple[int, ...]]:
        """The pairs of years whose change a tile still needs."""
        return outdated(self._places[layout.AGB, tile], self._places[layout.CHANGE, tile], years)

    def status(self, keys: Iterable[Key], settled: Container[str] = ()) -> Status:
        """The state of each of `keys`. The tiles in `settled` are known to have their changes."""
        rows: dict[State, list[TileYear]] = {state: [] for state in STATES}
        for key in keys:
            state = self._state(key, key[0] in settled)
            rows[state].append(self._row(key, state))
        return Status(*(tuple(rows[state]) for state in STATES))

    def _state(self, key: Key, settled: bool) -> State:
        """A year is done when its map is there, and the changes that end in it."""
        if key not in self.wanted:
            return "done"
        if self.has_result(key):
            if not self.map(key):
                return "empty"
            if settled or all(last != key[1] for _, last in self.lacking_changes(key[0])):
                return "done"
        note = self._notes.get(key)
        is_latest = note and note.state == "failed" and note.run >= self.wanted[key].run
        return "failed" if note and is_latest and note.holds_from <= time.time() else "pending"

    def _row(self, key: Key, state: State) -> TileYear:
        if state == "failed":
            return TileYear(*key, cause=self._notes[key].cause)
        if state != "done" or not (entry := self.map(key)):
            return TileYear(*key)
        return TileYear(
            *key,
            mean_agb=entry.facts.get("mean_agb"),
            mapped_ha=entry.facts.get("mapped_ha"),
            images_used=entry.facts.get("images_used"),
            warnings=tuple(entry.facts.get("warnings", ())),
        )
