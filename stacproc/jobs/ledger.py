"""What runs have asked for, and what came of the tile-years that have no item.

Each run writes one request of its own, and a job writes only its own tile's notes, so nothing is
shared and nothing needs a lock.
"""

import uuid
from collections.abc import Container, Iterable, Iterator
from dataclasses import MISSING, asdict, dataclass, fields
from datetime import UTC, datetime
from typing import Literal, TypeVar

from stacproc.errors import InputError
from stacproc.products import layout
from stacproc.products.store import Store

Key = tuple[str, int]
"""A tile's id and a year."""


@dataclass(frozen=True)
class Request:
    """The tile-years that one run asked for."""

    run: str
    settings_id: str
    overwrite: bool
    tiles: list[str]
    years: list[int]

    def __iter__(self) -> Iterator[Key]:
        return ((tile, year) for tile in self.tiles for year in self.years)


@dataclass(frozen=True)
class Wanted:
    """What the requests so far want of one tile-year."""

    run: str  # the latest that asked
    settings_id: str
    since: str = ""  # the results of runs before this one are to be overwritten


@dataclass(frozen=True)
class Note:
    """Why a tile-year has no item, or no new one."""

    state: Literal["empty", "failed"]
    run: str
    settings_id: str
    cause: str | None = None
    traceback: str | None = None
    # A failure that is written in advance, in case its job is killed, holds from this Unix time.
    holds_from: float = 0
    radar: str | None = None  # of an empty tile-year, a hash of the radar that there was
    kept: bool = False  # it failed to overwrite a map for want of radar, and so left that map


Record = TypeVar("Record", Request, Note)


def new_run_id(earlier: Iterable[str]) -> str:
    """An id that sorts after `earlier` ones, even those from a machine whose clock is ahead."""
    now = datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")
    return f"{max([now, *earlier])}-{uuid.uuid4().hex[:6]}"


def write_request(store: Store, request: Request) -> None:
    """Record a run before its jobs start, so that `status` knows what is pending."""
    _write(store, _request_path(request.run), request)


def request_time(store: Store, run: str) -> float:
    """When a run began, by the store's clock."""
    info = store.list(layout.RUNS).get(_request_path(run))
    return info.modified if info else 0


def read_requests(store: Store) -> list[Request]:
    """Every run's request, oldest first."""
    paths = [path for path in store.list(layout.RUNS) if path.endswith(".json")]
    requests = store.each(lambda path: _read(store, path, Request), paths)
    return sorted(filter(None, requests), key=lambda request: request.run)


def wanted(requests: Iterable[Request]) -> dict[Key, Wanted]:
    """Fold requests, oldest first. An overwrite holds until other settings are asked for."""
    folded: dict[Key, Wanted] = {}
    for request in requests:
        for key in request:
            before = folded.get(key)
            since = before.since if before and before.settings_id == request.settings_id else ""
            since = request.run if request.overwrite else since
            folded[key] = Wanted(request.run, request.settings_id, since)
    return folded


def write_note(store: Store, key: Key, note: Note) -> None:
    """Record that a tile-year was empty or failed, unless a later run has written its own note."""
    before = read_note(store, key)
    if not before or before.run <= note.run:
        _write(store, _note_path(key), note)


def read_note(store: Store, key: Key) -> Note | None:
    """A tile-year's note, if it has one."""
    return _read(store, _note_path(key), Note)


def read_notes(store: Store, keys: Iterable[Key]) -> dict[Key, Note]:
    """The notes that there are for `keys`."""
    present: Container[str] = store.list(layout.NOTES)
    noted = [key for key in keys if _note_path(key) in present]
    notes = store.each(lambda key: read_note(store, key), noted)
    return {key: note for key, note in zip(noted, notes, strict=True) if note}


def delete_note(store: Store, key: Key) -> None:
    """Forget a note that an item has overtaken."""
    store.delete(_note_path(key))


def _request_path(run: str) -> str:
    return f"{layout.RUNS}/{run}.json"


def _note_path(key: Key) -> str:
    return f"{layout.NOTES}/{layout.item_id(key[0], [key[1]])}.json"


def _write(store: Store, path: str, record: Request | Note) -> None:
    store.write_json(path, {"format": layout.FORMAT, **asdict(record)})


def _read(store: Store, path: str, kind: type[Record]) -> Record | None:
    try:
        document = store.read_json(path)
    except FileNotFoundError:
        return None
    layout.check_format(document.get("format"), store.href(path))
    try:
        wanted = (f.name for f in fields(kind) if f.name in document or f.default is MISSING)
        return kind(**{name: document[name] for name in wanted})
    except KeyError as error:
        raise InputError(f"{store.href(path)} lacks {error}. Delete the file.") from error
