"""Whether a run continues a product that was begun with the same command.

A release may edit a built-in profile or fit the same plots otherwise, an optional layer may be out
of reach one day, and a project may be moved. The settings then differ, but the user means the same.
The run keeps the product's `settings_id`, so its maps are left alone, and each item's
`settings_revision` tells whether its pixels would be made alike.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from stacproc.grid import Tile
from stacproc.jobs.freshness import Fingerprints
from stacproc.jobs.job import settings_id
from stacproc.methods.base import Settings
from stacproc.methods.registry import METHODS
from stacproc.products import layout
from stacproc.products.entry import Entry
from stacproc.products.origins import FIRST_VERSION

# The first release's items do not name their built-in profile, so it is known by its hash.
_FIRST_BUILTINS = {
    "bbf1230473c5": "digital-earth-africa",
    "b3a61d6e2853": "esa-biomass",
    "85d7dad7ebc1": "opera",
    "94d41d695a86": "planetary-computer",
}
_NOT_OF_THE_PROFILE = ("method", "harmonize", "plots")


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
