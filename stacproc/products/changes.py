"""Change items, and keeping them true to the maps that they are computed from."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from stacproc.products import index, layout, stac
from stacproc.products.entry import Entry
from stacproc.products.layers import LAYERS
from stacproc.products.origins import inherited, origins, shared_level_errors
from stacproc.products.product import read_asset
from stacproc.products.publish import Draft
from stacproc.products.store import Store
from stacproc.science.arrays import Floats
from stacproc.science.statistics.change import change_layers, random_sd
from stacproc.science.statistics.clearings import latest_clearing

Pair = tuple[int, ...]

_OF_A_YEAR = ("agb", "agb_sd")
_FIRST_SERIES = 3  # the first retrieval version in which `joint` follows each stand


def publish_change(
    store: Store, earlier: Entry, later: Entry, properties: Mapping[str, Any] | None = None
) -> Entry:
    """Publish the change between two maps of one place in `store`, from their published numbers."""
    item = later.item
    # The map may have been replaced since it was listed: take every file from this one reading.
    later = index.to_entry(store, index.to_row(layout.item_path(layout.AGB, later.id), item))
    years = (*earlier.years, *later.years)
    a1, s1, a2, s2 = (read_asset(store, e, name) for e in (earlier, later) for name in _OF_A_YEAR)
    errors = shared_level_errors(earlier, later)
    change, sd, flag = change_layers(a1, s1, a2, s2, years[1] - years[0], errors)

    rounded = item["assets"]["agb"]["bands"][0]["data_type"] == LAYERS["agb"].dtype
    amounts = {LAYERS["change"]: change, LAYERS["change_sd"]: sd}
    layers = {key if rounded else key.as_float(): array for key, array in amounts.items()}
    id = layout.item_id(layout.place_of(later.id), years)
    draft = Draft(store, layout.CHANGE, id, later.grid, years)
    layers[LAYERS["change_qf"]] = flag
    if series := _series(store, earlier, later):
        layers[LAYERS["loss_year"]] = latest_clearing(_stock(store, entry) for entry in series)
    assets = draft.write_layers(layers)
    made = {key: value for key, value in item["properties"].items() if key == "grid:code"}
    made |= {"stacproc:sources": index.sources(earlier, later), **inherited([earlier, later])}
    return draft.publish(
        assets | {name: item["assets"][name] for name in _OF_A_YEAR},
        {**made, **(properties or {})},
        [_derived_from(earlier), _derived_from(later)],
    )


def _series(store: Store, first: Entry, last: Entry) -> list[Entry]:
    """The maps that `joint` made together, if these are the first and the last of them."""
    settings = last.item["properties"].get("stacproc:settings", {})
    if settings.get("method") != "joint" or not settings.get("harmonize"):
        return []
    maps = index.entries_of(store, layout.AGB, layout.place_of(last.id))
    series = [maps[key] for key in sorted(maps) if origins([maps[key]]) == origins([last])]
    is_whole = series and (series[0].years, series[-1].years) == (first.years, last.years)
    return series if is_whole and last.facts["retrieval_version"] >= _FIRST_SERIES else []


def _stock(store: Store, entry: Entry) -> tuple[int, Floats, Floats]:
    agb, sd = (read_asset(store, entry, name) for name in _OF_A_YEAR)
    return entry.years[0], agb, random_sd(agb, sd, entry.facts.get("systematic_error", 0))


def pairs(years: Iterable[int]) -> set[Pair]:
    """Each consecutive pair of years, and the first with the last."""
    ordered = sorted(set(years))
    return {*pairwise(ordered), (ordered[0], ordered[-1])} if len(ordered) > 1 else set()


def outdated(
    maps: Mapping[Pair, Entry], changes: Mapping[Pair, Entry], years: Iterable[int] = ()
) -> list[Pair]:
    """The changes that one place lacks or holds stale. Both mappings are by years.

    A place should have the `pairs` of all its years, and those of a run's own `years`.
    """
    mapped = {year for (year,) in maps}
    by_id = {entry.id: entry for entry in maps.values()}
    missing = (pairs(mapped) | pairs(mapped.intersection(years))) - set(changes)
    return sorted(missing | {pair for pair, e in changes.items() if index.is_stale(e, by_id)})


def update_changes(
    store: Store, place: str, years: Iterable[int] = (), properties: Mapping[str, Any] | None = None
) -> None:
    """Publish whatever is `outdated`, and withdraw a change whose map is gone.

    It looks again after writing. Of several jobs that work on one tile at once, the last to write
    therefore sees the others' maps, and leaves every change true.
    """
    years = tuple(years)
    while True:
        maps = index.entries_of(store, layout.AGB, place)
        to_do = outdated(maps, index.entries_of(store, layout.CHANGE, place), years)
        if not to_do:
            return
        for first, last in to_do:
            if (first,) in maps and (last,) in maps:
                publish_change(store, maps[first,], maps[last,], properties)
            else:
                store.delete(layout.item_path(layout.CHANGE, layout.item_id(place, (first, last))))


def _derived_from(entry: Entry) -> stac.Json:
    return stac.link(
        "derived_from", f"../../{layout.item_path(layout.AGB, entry.id)}", stac.GEOJSON
    )
