"""Deciding what a run has left to do, given what its product already holds.

A release may edit a built-in profile or fit the same plots otherwise, an optional layer may be out
of reach one day, and a project may be moved. The settings then differ, but the user means the same.
Such a run keeps the product's `settings_id`, so its maps are left alone, and each item's
`settings_revision` tells whether its pixels would be made alike.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from pathlib import Path
from typing import Any

from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Tile
from stacproc.jobs import ledger
from stacproc.jobs.freshness import Fingerprints
from stacproc.jobs.job import Job, describe, settings_id
from stacproc.jobs.ledger import Key, Request, Wanted
from stacproc.jobs.status import ProductState
from stacproc.methods.base import Settings
from stacproc.methods.registry import METHODS
from stacproc.products import index, layout
from stacproc.products.catalog import write_catalog
from stacproc.products.entry import Entry
from stacproc.products.origins import FIRST_VERSION, Origin
from stacproc.products.product import own_entries
from stacproc.products.store import Store

_NAMED_DIFFERENCES = 3

# The first release's items do not name their built-in profile, so it is known by its hash.
_FIRST_BUILTINS = {
    "bbf1230473c5": "digital-earth-africa",
    "b3a61d6e2853": "esa-biomass",
    "85d7dad7ebc1": "opera",
    "94d41d695a86": "planetary-computer",
}
_NOT_OF_THE_PROFILE = ("method", "harmonize", "plots")


@dataclass(frozen=True)
class Work:
    """A run's request, and the jobs that it takes."""

    request: Request
    wanted: Mapping[Key, Wanted]  # by this run and the earlier ones
    jobs: list[Job]
    skipped: int  # tile-years that were done or empty already
    origin: Origin  # of the maps that it makes
    changed: list[str]  # the maps that it skips, though their local inputs have changed


def begin(
    store: Store, settings: Settings, tiles: Sequence[Tile], years: Sequence[int], overwrite: bool
) -> Work:
    """Record a run in its product and give its jobs, or refuse to mix settings."""
    entries, earlier = own_entries(store), ledger.read_requests(store)
    if any(entry.grid.per_degree != PIXELS_PER_DEGREE for entry in entries):
        raise InputError(f"{store.url} holds an aggregated product. Give another --out.")
    run = ledger.new_run_id([*(r.run for r in earlier), *(e.facts.get("run", "") for e in entries)])
    described = describe(settings, years)
    continued, revision = continued_ids(entries, described, settings)
    request = Request(run, continued, overwrite, [t.id for t in tiles], list(years))
    wanted, notes = ledger.wanted([*earlier, request]), ledger.read_notes(store, request)
    if conflict := _conflict(request, ProductState(entries, wanted, notes)):
        raise InputError(_refusal(store, conflict, described))

    prints = Fingerprints(settings.profile)
    for key in () if overwrite else prints.no_longer_empty(notes):
        ledger.delete_note(store, key)
        del notes[key]
    held = ProductState(_without_broken(store, request, entries, prints), wanted, notes)
    kept = {key: entry for key in request if held.has_result(key) and (entry := held.map(key))}
    jobs = []
    for tile in tiles:
        to_do = [year for year in years if not held.has_result((tile.id, year))]
        if to_do or held.lacking_changes(tile.id, years):
            replace = tuple(year for year in to_do if wanted[tile.id, year].since)
            jobs.append(
                Job(run, store.url, tile, tuple(years), settings, continued, replace, revision)
            )
    if not entries:
        write_catalog(store)  # so that `status` and `serve` can open the product from the start
    is_news = not earlier or earlier[-1].settings_id != request.settings_id
    if jobs or is_news or any(note.kept for note in notes.values()):
        ledger.write_request(store, request)
    origin = Origin(settings.method, METHODS[settings.method], revision)
    return Work(
        request, wanted, jobs, sum(map(held.has_result, request)), origin, prints.changed(kept)
    )


def _without_broken(
    store: Store, request: Request, entries: list[Entry], prints: Fingerprints
) -> list[Entry]:
    """Withdraw the items of a run's tiles and years whose files someone has deleted."""
    tiles, years = set(request.tiles), set(request.years)
    asked = [e for e in entries if layout.place_of(e.id) in tiles and years.issuperset(e.years)]
    folders = {f"{layout.DATA}/{layout.place_of(entry.id)}" for entry in asked}
    present = {path for listing in store.each(store.list, folders) for path in listing}
    broken = set()
    for entry in asked:
        if present.issuperset(entry.assets.values()):
            continue
        is_map = entry.collection == layout.AGB and entry.assets.get("agb") in present
        if is_map and not prints.has_radar(Tile.parse(layout.place_of(entry.id)), entry.years[0]):
            continue  # what is left of it could not be made again
        # Unless another run has replaced the item, and pruned its files, since it was listed.
        now = index.entries_of(store, entry.collection, layout.place_of(entry.id))
        if now.get(entry.years) == entry:
            store.delete(layout.item_path(entry.collection, entry.id))
            broken.add(entry.id)
    return [entry for entry in entries if entry.id not in broken]


def _conflict(request: Request, held: ProductState) -> Entry | None:
    """A map of other settings that this run would replace or mix with, without --overwrite.

    Once an --overwrite has brought new settings in, runs with them may resume it or add tiles.
    """
    if request.overwrite:
        return None
    maps = held.published()
    others = {k: e for k, e in maps.items() if e.facts.get("settings_id") != request.settings_id}
    for key in request:
        if key in others and not held.wanted[key].since:
            return others[key]
    accepted = len(others) < len(maps) or any(held.wanted[key].since for key in request)
    return None if accepted else next(iter(others.values()), None)


def _refusal(store: Store, conflict: Entry, ours: Mapping[str, Any]) -> str:
    theirs = conflict.item["properties"].get("stacproc:settings")
    names = [*dict.fromkeys(starmap(_in_words, differences(theirs or ours, ours)))][
        :_NAMED_DIFFERENCES
    ]
    detail = f" ({'; '.join(names)})" if names else ""
    return (
        f"{store.url} holds {conflict.id}, made with other settings{detail}. "
        "Give another --out, or --overwrite to map these tiles anew."
    )


def _in_words(name: str, before: Any, now: Any) -> str:
    was, becomes = ("unset" if value is None else str(value) for value in (before, now))
    return f"{name} was {was}, now {becomes}" if len(was + becomes) < 60 else f"{name} differs"


def continued_ids(
    entries: Iterable[Entry], described: dict[str, Any], settings: Settings
) -> tuple[str, str]:
    """The `settings_id` of the maps that these settings continue, and their revision."""
    own = settings_id(described)
    maps = (e for e in entries if e.collection == layout.AGB and "run" in e.facts)
    newest = {e.facts.get("settings_id"): e for e in sorted(maps, key=lambda e: e.facts["run"])}
    for entry in sorted(newest.values(), key=lambda e: e.facts["run"], reverse=True):
        earlier, product_id = entry.item["properties"], entry.facts["settings_id"]
        theirs = earlier.get("stacproc:settings", {})
        if settings_id(theirs) == own or _was_moved(entry, theirs, described, settings):
            return product_id, entry.facts.get("settings_revision", product_id)
        if _continues(earlier, described, settings):
            return product_id, own
    return own, own


def _was_moved(entry: Entry, theirs: Any, ours: Any, settings: Settings) -> bool:
    """Whether one folder has replaced another, which is gone or had the same files."""
    moves = set()
    for _, was, now in differences(theirs, ours):
        if not all(isinstance(path, str) and Path(path).is_absolute() for path in (was, now)):
            return False
        old, new = Path(was), Path(now)
        while old.name == new.name != "":
            old, new = old.parent, new.parent
        moves.add((old, new) if old != Path(was) else None)
    if len(moves) != 1 or not (move := moves.pop()):
        return False
    tile, then = Tile.parse(layout.place_of(entry.id)), entry.facts.get("local_inputs")
    return not move[0].exists() or then == (
        Fingerprints(settings.profile).of_local_files(tile, entry.years[0]) or ""
    )


def differences(before: Any, now: Any, name: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each setting that differs: its dotted name, what it was and what it is."""
    if isinstance(before, dict) and isinstance(now, dict):
        for key in {**before, **now}:
            yield from differences(before.get(key), now.get(key), f"{name}.{key}".lstrip("."))
    elif _are_alike_lists(before, now):
        for pair in zip(before, now, strict=True):
            yield from differences(*pair, name)
    elif before != now:
        yield name, before, now


def _are_alike_lists(before: Any, now: Any) -> bool:
    """Of as many paths or sources. Numbers, such as years, are compared as a whole."""
    are_lists = isinstance(before, list) and isinstance(now, list) and len(before) == len(now)
    return are_lists and all(isinstance(part, str | dict) for part in before)


def _continues(earlier: Mapping[str, Any], ours: Mapping[str, Any], settings: Settings) -> bool:
    theirs = earlier.get("stacproc:settings", {})
    if any(theirs.get(key) != ours.get(key) for key in ("method", "harmonize")):
        return False
    their_builtin = earlier.get("stacproc:profile") or _FIRST_BUILTINS.get(_profile_id(theirs))
    unreached = {*earlier.get("stacproc:unreached", ()), *settings.unreached}
    is_edited = _profile_id(theirs, unreached) != _profile_id(ours, unreached)
    if is_edited and (settings.builtin is None or settings.builtin != their_builtin):
        return False
    if "plots" not in theirs or "plots" not in ours:
        return ("plots" in theirs) == ("plots" in ours)
    # The first version recorded no digest of its plots, so any are taken for the same.
    version = earlier.get("stacproc:retrieval_version", FIRST_VERSION)
    if version == FIRST_VERSION < METHODS[ours["method"]]:
        return True
    return theirs["plots"].get("plots") == ours["plots"].get("plots")


def _profile_id(described: Mapping[str, Any], without: Iterable[str] = ()) -> str:
    ignored = {*_NOT_OF_THE_PROFILE, *(section.partition(".")[0] for section in without)}
    return settings_id({k: v for k, v in described.items() if k not in ignored})
