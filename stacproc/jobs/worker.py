"""Doing one tile job. It runs unchanged in a local process, on Dask and in Lambda."""

import traceback
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from stacproc.errors import InputError, MissingExtraError, StacprocError
from stacproc.inputs.access.hrefs import redact
from stacproc.inputs.access.statuses import LastingError
from stacproc.inputs.reading.library import Library
from stacproc.jobs import ledger
from stacproc.jobs.freshness import Fingerprints
from stacproc.jobs.job import Finished, Job, describe, settings_id
from stacproc.jobs.ledger import Note
from stacproc.methods import registry
from stacproc.methods.base import Progress, YearMap, years_together
from stacproc.products import index, layout
from stacproc.products.changes import update_changes
from stacproc.products.entry import Entry
from stacproc.products.publish import publish_year
from stacproc.products.store import Store


class NoRadarError(LastingError):
    """A finished map was to be overwritten, and there is nothing to make a new one from."""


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
    failures, library = [], Library(job.settings.profile)
    for years in years_together(job.settings, job.years):
        try:
            with library.shared():
                _map_years(job, years, library, threads, progress, if_killed)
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
    cause, trace, kept = str(error), None, isinstance(error, NoRadarError)
    if not isinstance(error, StacprocError):  # ours never quote a signed URL, but others' may
        cause = redact(f"Unexpected {type(error).__name__}: {error}")
        trace = redact("".join(traceback.format_exception(error)))
    with suppress(StacprocError):
        store = Store(job.out)
        for year in years or job.years:
            if not _is_known_empty(store, job, year):
                note = Note("failed", job.run, job.settings_id, cause, trace, kept=kept)
                ledger.write_note(store, (job.tile.id, year), note)
    lasting = isinstance(error, InputError | MissingExtraError | LastingError)
    return Finished(job.tile.id, cause, isinstance(error, InputError), lasting)


def _map_years(
    job: Job,
    years: tuple[int, ...],
    library: Library,
    threads: int | None,
    progress: Progress | None,
    if_killed: Note | None,
) -> None:
    if to_do := years_to_do(job, years):
        for year in to_do:
            if if_killed:
                ledger.write_note(Store(job.out), (job.tile.id, year), if_killed)
        prints = Fingerprints(job.settings.profile, library.finder)
        # Before the files are read, lest they change.
        hashes = {year: prints.of_local_files(job.tile, year) for year in to_do}
        maps = registry.map_tile(job.settings, job.tile, years, threads=threads, progress=progress)
        facts = {
            year: {"local_inputs": hashes.get(year), "level_files": library.level_files(year)}
            for year in years
            if maps[year]
        }
        publish_maps(job, maps, facts, prints)


def publish_maps(
    job: Job,
    maps: Mapping[int, YearMap | None],
    facts: Mapping[int, Mapping[str, Any]],
    prints: Fingerprints,
) -> None:
    """Publish each year with the `facts` of its inputs, or note that it is empty."""
    store = Store(job.out)
    # Asked again, because a later run may have overtaken this job while it was reading.
    to_do, earlier = years_to_do(job, maps), index.entries_of(store, layout.AGB, job.tile.id)
    for year in to_do:
        if maps[year] is None and (year,) in earlier:
            raise NoRadarError(_nothing_to_replace_with(store, earlier[year,]))
    for year in to_do:
        if (mapped := maps[year]) is None:
            note = Note("empty", job.run, job.settings_id, radar=prints.radar(job.tile, year))
            ledger.write_note(store, (job.tile.id, year), note)
        else:
            more = {"plots_options": job.plots_options, **_replaced(earlier.get((year,)))}
            _publish(store, job, year, mapped, {**facts[year], **more})


def years_to_do(job: Job, years: Iterable[int]) -> list[int]:
    """The years that have no result, or one that this job is to replace."""
    store = Store(job.out)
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


def _nothing_to_replace_with(store: Store, entry: Entry) -> str:
    return (
        f"The profile now finds no usable radar for {entry.id}, so its finished map is kept as it "
        "was. To renew it, bring the radar back and give --overwrite. To withdraw it, delete "
        f"{store.href(layout.item_path(layout.AGB, entry.id))}."
    )


def _replaced(entry: Entry | None) -> dict[str, Any]:
    """What the map that is overwritten had, so that a run can tell if the new one has less."""
    names = ("mapped_ha", "images_used")
    return {"replaced": {name: entry.facts.get(name) for name in names}} if entry else {}


def _publish(store: Store, job: Job, year: int, mapped: YearMap, facts: Mapping[str, Any]) -> None:
    described = describe(job.settings, job.years)
    properties = {
        "processing:lineage": f"Retrieved from radar by stacproc's {job.settings.method} method.",
        "stacproc:method": job.settings.method,
        "stacproc:retrieval_version": registry.METHODS[job.settings.method],
        **({"stacproc:profile": job.settings.builtin} if job.settings.builtin else {}),
        "stacproc:settings": described,
        "stacproc:settings_id": job.settings_id,
        "stacproc:settings_revision": job.revision or settings_id(described),
        **{f"stacproc:{name}": value for name, value in facts.items() if value},
        "stacproc:run": job.run,
        "stacproc:inputs": mapped.inputs,
        "stacproc:images_used": mapped.images_used,
        "stacproc:warnings": [*job.settings.unreached.values(), *mapped.warnings],
        **({"stacproc:unreached": list(job.settings.unreached)} if job.settings.unreached else {}),
        **mapped.properties,
    }
    publish_year(store, job.tile, year, mapped.layers, mapped.calibration, properties)
    ledger.delete_note(store, (job.tile.id, year))
