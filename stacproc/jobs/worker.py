"""Doing one tile job. It runs unchanged in a local process, on Dask and in Lambda."""

import traceback
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from stacproc.errors import InputError, MissingExtraError, StacprocError
from stacproc.inputs.access.hrefs import redact
from stacproc.inputs.access.statuses import LastingError
from stacproc.jobs import ledger
from stacproc.jobs.freshness import Fingerprints
from stacproc.jobs.job import Finished, Job, describe, settings_id
from stacproc.jobs.ledger import Note
from stacproc.methods import registry
from stacproc.methods.base import Progress, YearMap
from stacproc.products import index, layout
from stacproc.products.changes import update_changes
from stacproc.products.publish import publish_year
from stacproc.products.store import Store


def execute(
    job: Job,
    threads: int | None = None,
    progress: Progress | None = None,
    if_killed: Note | None = None,
) -> Finished:
    """Publish what a job's tile lacks. Each failure is recorded, and one returned.

    Years are published one by one, unless they are harmonised, so a retry keeps what was done.
    `if_killed` is a note that stands for each year while it is at work.
    """
    failures = []
    for years in [job.years] if job.settings.harmonize else [(year,) for year in job.years]:
        try:
            _map_years(job, years, threads, progress, if_killed)
        except Exception as error:
            failures.append(record_failure(job, error, years))
    try:
        update_changes(Store(job.out), job.tile.id, job.years, {"stacproc:run": job.run})
    except Exception as error:
        failures.append(record_failure(job, error, job.years))
    # One that may pass comes first, so that the job is tried again for its sake.
    return min(failures, key=lambda failure: failure.lasting, default=Finished(job.tile.id))


def execute_message(message: str, threads: int | None = None) -> Finished:
    """`execute`, for a job that comes as its message."""
    return execute(Job.from_message(message), threads)


def record_failure(job: Job, error: Exception, years: Iterable[int] = ()) -> Finished:
    """Leave the cause for `status`. Where the store itself is at fault, only the caller has it."""
    cause, trace = str(error), None
    if not isinstance(error, StacprocError):  # ours never quote a signed URL, but others' may
        cause = redact(f"Unexpected {type(error).__name__}: {error}")
        trace = redact("".join(traceback.format_exception(error)))
    with suppress(StacprocError):
        store = Store(job.out)
        for year in years or job.years:
            if not _is_known_empty(store, job, year):
                note = Note("failed", job.run, job.settings_id, cause, trace)
                ledger.write_note(store, (job.tile.id, year), note)
    lasting = isinstance(error, InputError | MissingExtraError | LastingError)
    return Finished(job.tile.id, cause, isinstance(error, InputError), lasting)


def _map_years(
    job: Job,
    years: tuple[int, ...],
    threads: int | None,
    progress: Progress | None,
    if_killed: Note | None,
) -> None:
    store = Store(job.out)
    if to_do := _to_do(store, job, years):
        for year in to_do:
            if if_killed:
                ledger.write_note(store, (job.tile.id, year), if_killed)
        prints = Fingerprints(job.settings.profile)  # before the files are read, lest they change
        hashes = {year: prints.of_local_files(job.tile, year) for year in to_do}
        maps = registry.map_tile(job.settings, job.tile, years, threads=threads, progress=progress)
        # Asked again, because a later run may have overtaken this job while it was reading.
        for year in _to_do(store, job, years):
            if (mapped := maps[year]) is None:
                _publish_empty(store, job, year, prints.radar(job.tile, year))
            else:
                _publish(store, job, year, mapped, hashes.get(year))


def _to_do(store: Store, job: Job, years: Iterable[int]) -> list[int]:
    """The years that have no result, or one that this job is to replace."""
    maps = index.entries_of(store, layout.AGB, job.tile.id)
    to_do = []
    for year in years:
        entry = maps.get((year,))
        if _stands(job, year, entry.facts) if entry else _is_known_empty(store, job, year):
            continue
        if entry and year not in job.replace:
            raise InputError(
                f"Another run has published {entry.id} with other settings. "
                "Give another --out, or replace it with --overwrite."
            )
        to_do.append(year)
    return to_do


def _is_known_empty(store: Store, job: Job, year: int) -> bool:
    note = ledger.read_note(store, (job.tile.id, year))
    return note is not None and note.state == "empty" and _stands(job, year, vars(note))


def _stands(job: Job, year: int, made: Mapping[str, Any]) -> bool:
    """Whether an existing result is kept. It is for a message that comes twice, or late."""
    if made.get("run", "") >= job.run:
        return True
    return year not in job.replace and made.get("settings_id") == job.settings_id


def _publish_empty(store: Store, job: Job, year: int, radar: str | None) -> None:
    store.delete(layout.item_path(layout.AGB, layout.item_id(job.tile.id, [year])))
    note = Note("empty", job.run, job.settings_id, radar=radar)
    ledger.write_note(store, (job.tile.id, year), note)


def _publish(store: Store, job: Job, year: int, mapped: YearMap, local_inputs: str | None) -> None:
    described = describe(job.settings, job.years)
    properties = {
        "processing:lineage": f"Retrieved from radar by stacproc's {job.settings.method} method.",
        "stacproc:method": job.settings.method,
        "stacproc:retrieval_version": registry.METHODS[job.settings.method],
        **({"stacproc:profile": job.settings.builtin} if job.settings.builtin else {}),
        "stacproc:settings": described,
        "stacproc:settings_id": job.settings_id,
        "stacproc:settings_revision": job.revision or settings_id(described),
        **({"stacproc:local_inputs": local_inputs} if local_inputs else {}),
        "stacproc:run": job.run,
        "stacproc:inputs": mapped.inputs,
        "stacproc:images_used": mapped.images_used,
        "stacproc:warnings": [*job.settings.unreached.values(), *mapped.warnings],
        **({"stacproc:unreached": list(job.settings.unreached)} if job.settings.unreached else {}),
        **mapped.properties,
    }
    publish_year(store, job.tile, year, mapped.layers, mapped.calibration, properties)
    ledger.delete_note(store, (job.tile.id, year))
