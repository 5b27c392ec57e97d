"""What `run` reports, while it works and when it ends."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from stacproc.jobs import ledger
from stacproc.jobs.job import Finished
from stacproc.jobs.ledger import Key, Request
from stacproc.jobs.resume import Work
from stacproc.jobs.status import ProductState, Status, TileYear
from stacproc.products import layout, origins
from stacproc.products.entry import Entry
from stacproc.products.origins import describe_level
from stacproc.products.store import Store

_NAMED = 3
_NEARLY_ALL = 0.99


@dataclass(frozen=True)
class RunProgress:
    """How far a run has come."""

    tiles_done: int
    """The failed ones too."""
    tiles_failed: int
    tiles_total: int
    """Those that had something left to do."""
    images: Mapping[str, tuple[int, int]]
    """By tile at work on this machine: read, and to read."""


@dataclass(frozen=True)
class RunResult(Status):
    """The state of the tile-years that a run asked for. Queued ones are pending."""

    out: str
    """The product, as an absolute path or a URL."""
    skipped: int
    """Tile-years that an earlier run had finished."""
    changes: tuple[str, ...]
    """The ids of these tiles' change items."""
    images_used: int
    """Summed over tile-years."""
    mean_agb: Mapping[int, float]
    """By year: Mg/ha over the mapped area."""
    warnings: tuple[str, ...]
    regional_fit: tuple[str, ...]
    """What `plots` gave, in sentences."""
    level: str | None = None
    """What set the level of biomass, and its error, in a sentence."""


def summarise(
    store: Store,
    work: Work,
    entries: Sequence[Entry],
    finished: Iterable[Finished],
    regional_fit: Sequence[str],
) -> RunResult:
    """Sum up a run from what its product holds now."""
    request = work.request
    tiles, ended = set(request.tiles), {end.tile: end.failure for end in finished}
    # Another run may be half-way through a change of one of our tiles. That is not our failure.
    unsettled = {job.tile.id for job in work.jobs if ended.get(job.tile.id, "queued")}
    unlike = [key for key, w in work.wanted.items() if w.settings_id != request.settings_id]
    held = ProductState(entries, work.wanted, ledger.read_notes(store, [*request, *unlike]))
    status = _with_unrecorded(held.status(sorted(request), tiles - unsettled), ended)
    changes = [
        entry
        for entry in entries
        if entry.collection == layout.CHANGE
        and layout.place_of(entry.id) in tiles
        and set(entry.years) & set(request.years)
    ]
    warned = [(f"{row.tile} {row.year}", row.warnings) for row in status.done]
    for entry in changes:
        maps = (held.map((layout.place_of(entry.id), year)) for year in entry.years)
        warned.append((entry.id, origins.unlike(filter(None, maps))))
    return RunResult(
        **vars(status),
        out=store.url,
        skipped=work.skipped,
        changes=tuple(entry.id for entry in changes),
        images_used=sum(row.images_used or 0 for row in status.done),
        mean_agb=_means(status.done),
        warnings=(
            *_nothing_found(status),
            *_changed(work.changed),
            *_poorer(filter(None, map(held.map, request)), request.run),
            *_mixing(held, unlike, request),
            *_outdated(held, work, {(row.tile, row.year) for row in status.pending}),
            *_grouped(warned),
        ),
        regional_fit=tuple(regional_fit),
        level=describe_level(filter(None, (held.map((r.tile, r.year)) for r in status.done))),
    )


def _name_some(names: Sequence[str]) -> str:
    """The first few of a list, and how many more there are."""
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _with_unrecorded(status: Status, ended: Mapping[str, str | None]) -> Status:
    """A tile-year whose job has ended is not pending, though the store may hold no cause."""
    other = "Another run with other settings has published it meanwhile."
    lost = [replace(r, cause=ended[r.tile] or other) for r in status.pending if r.tile in ended]
    return replace(
        status,
        failed=tuple(sorted([*status.failed, *lost], key=lambda row: (row.tile, row.year))),
        pending=tuple(row for row in status.pending if row.tile not in ended),
    )


def _means(done: Iterable[TileYear]) -> dict[int, float]:
    totals: dict[int, float] = defaultdict(float)
    areas: dict[int, float] = defaultdict(float)
    for row in done:
        if row.mean_agb is not None and row.mapped_ha:
            totals[row.year] += row.mean_agb * row.mapped_ha
            areas[row.year] += row.mapped_ha
    return {year: totals[year] / areas[year] for year in sorted(totals)}


def _grouped(warned: Iterable[tuple[str, Sequence[str]]]) -> list[str]:
    """Each warning once, the commonest first."""
    places = defaultdict(list)
    for place, warnings in warned:
        for warning in warnings:
            places[warning].append(place)
    ordered = sorted(places, key=lambda warning: -len(places[warning]))
    return [f"{_name_some(places[warning])}: {warning}" for warning in ordered]


def _nothing_found(status: Status) -> Iterator[str]:
    if status.empty and not (status.done or status.failed or status.pending):
        yield "There was nothing to map. `stacproc plan` shows what each tile has."


def _changed(ids: Sequence[str]) -> Iterator[str]:
    if ids:
        yield (
            f"{_name_some(ids)}: Local input files have changed since these were mapped. They are "
            "left alone: run their tiles and years with --overwrite to renew them."
        )


def _poorer(maps: Iterable[Entry], run: str) -> Iterator[str]:
    """The maps of this run that rest on less radar than those that they have replaced."""

    def has_less(facts: Mapping[str, Any]) -> bool:
        before = facts.get("replaced", {}) if facts.get("run") == run else {}
        return any(facts.get(name, 0) < _NEARLY_ALL * (was or 0) for name, was in before.items())

    if ids := [entry.id for entry in maps if has_less(entry.facts)]:
        yield (
            f"{_name_some(ids)}: These maps have fewer images or less area than those that they "
            "replaced. If that was not meant, see `stacproc plan` for radar that has gone missing."
        )


def _mixing(held: ProductState, unlike: Iterable[Key], request: Request) -> Iterator[str]:
    """`unlike` are the tile-years that were last asked for with other settings."""
    asked = set(request)
    if others := [
        entry.id
        for key, entry in held.published().items()
        if key not in asked and entry.facts.get("settings_id") != request.settings_id
    ]:
        yield (
            f"The product also holds maps of other settings ({_name_some(others)}). "
            "Run their tiles and years with --overwrite to make it uniform."
        )
    if waiting := [f"{row.tile}_{row.year}" for row in held.status(unlike).pending]:
        yield (
            f"A run with other settings has not finished {_name_some(waiting)}. "
            "If it is still at work, the product will mix the two."
        )


def _outdated(held: ProductState, work: Work, pending: Container[Key]) -> Iterator[str]:
    """Maps that this run continues, and would now make otherwise."""
    causes = defaultdict(list)
    for key, entry in held.published().items():
        if entry.facts.get("settings_id") == work.request.settings_id and key not in pending:
            (origin,) = origins.origins([entry])
            if origin.retrieval_version != work.origin.retrieval_version:
                cause = "version {} of the retrieval, and this is version {}".format(
                    *(one.retrieval_version for one in (origin, work.origin))
                )
                causes[cause].append(entry.id)
            elif origin.settings != work.origin.settings:
                causes[
                    "other optional layers, or an earlier built-in profile or fit to plots"
                ].append(entry.id)
    for cause, ids in causes.items():
        yield (
            f"{_name_some(ids)}: Made with {cause}. These maps are left alone: run their tiles "
            "and years with --overwrite to renew them."
        )
