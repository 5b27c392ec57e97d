"""`run`: map a region, here, on a Dask cluster or through a queue."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stacproc.errors import InputError, StacprocError
from stacproc.inputs.plot_options import given_plots
from stacproc.inputs.profile.builtin import builtin_name
from stacproc.inputs.profile.loading import ProfileLike, given_profile, load_profile
from stacproc.inputs.regions import AreaLike, select_region
from stacproc.jobs import ledger
from stacproc.jobs.job import Event, Finished, Job
from stacproc.jobs.kept import KeptMaps
from stacproc.jobs.preparing import select_years, with_indexes, without_unreachable
from stacproc.jobs.results import RunProgress, RunResult, summarise
from stacproc.jobs.resume import Work, begin
from stacproc.jobs.runners import cluster, sqs
from stacproc.jobs.runners.local import run_locally
from stacproc.methods import registry
from stacproc.methods.base import Settings
from stacproc.products import layout
from stacproc.products.about import About
from stacproc.products.catalog import check_writable, write_catalog
from stacproc.products.entry import Entry
from stacproc.products.prune import prune
from stacproc.products.store import Store
from stacproc.years import YearsLike

if TYPE_CHECKING:
    from distributed import Client

    from stacproc.inputs.plots import PlotsLike

PathLike = str | os.PathLike[str]
Runner = Callable[[Sequence[Job]], Generator[Event, None, None]]


def run(
    catalog: ProfileLike | None = None,
    *,
    profile: ProfileLike | None = None,
    year: YearsLike,
    out: PathLike,
    tile: str | Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
    aoi: AreaLike | None = None,
    aoi_layer: str | None = None,
    method: str = "cci",
    plots: "PlotsLike | None" = None,
    plots_crs: str | None = None,
    column: str | Sequence[str] | None = None,
    sheet: str | None = None,
    harmonize: bool = False,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    queue: str | None = None,
    overwrite: bool = False,
    progress: Callable[[RunProgress], None] | None = None,
) -> RunResult:
    """Map biomass for a region's tiles and years, and publish it as COGs and STAC.

    What is published already with the same settings is skipped, so the same call resumes. A tile
    that fails does not stop the others, and is not an exception.

    Args:
        catalog: Another name for `profile`, which may come first without its keyword.
        profile: A built-in profile's name, the path of a TOML profile, or a dict of its keys.
        year: One year, several, or a range such as "2017-2024". Their change is published too.
        out: A folder, or a URL such as s3://bucket/maps.
        tile: A 1° tile such as "N52E010", or several. Give one of `tile`, `bbox` and `aoi`.
        bbox: West, south, east and north, in degrees. Every tile that it touches is taken.
        aoi: Polygons: a vector file, a shapely geometry, a GeoJSON dict or a GeoDataFrame.
        aoi_layer: The layer of `aoi` to read, where it has several.
        method: "cci", "joint", "globbiomass" or "casino".
        plots: Field plots to calibrate on, as a file or a DataFrame.
        plots_crs: The CRS of plots that are not in degrees, such as "EPSG:32632".
        column: "role=name" pairs for columns that are not recognised, such as "agb=Biomass".
        sheet: The worksheet or layer to read.
        harmonize: Lessen the scatter between years in stable forest.
        workers: How many cores to use here. By default, all.
        scheduler: A Dask `Client`, or a scheduler's address, to run on in place of this machine.
        queue: The URL of an SQS queue. The call then returns once the jobs are sent.
        overwrite: Map again what is published already.
        progress: Is called with a `RunProgress`, in the calling thread.

    Returns:
        The state of each tile-year, with the mean AGB and the warnings. Look at its `failed`.

    Raises:
        InputError: An argument, the profile or the plots are wrong, `out` holds maps of other
            settings, or every tile failed through wrong input.
        SourceError: `out`, the cluster or the queue could not be reached.
        MissingExtraError: The extra for `out`, the cluster or the queue is not installed.

    Examples:
        >>> profile = "stacproc-demo/simulated/profile.toml"
        >>> result = stacproc.run(profile, tile="N50E009", year=2021, method="joint", out="maps")
        >>> [(row.tile, row.year) for row in result.done], result.failed
        ([('N50E009', 2021)], ())
    """
    years, (tiles, notes) = select_years(year), select_region(tile, bbox, aoi, aoi_layer)
    given = given_profile(profile, catalog)
    settings = Settings(load_profile(given), method, harmonize, builtin=builtin_name(given))
    registry.check(settings)
    reached, unreached = without_unreachable(settings.profile, tiles, years[0])
    settings = replace(settings, profile=reached, unreached=unreached)
    try:
        registry.check(settings)
    except InputError:
        raise InputError(
            f"The method needs what is missing. {' '.join(unreached.values())}"
        ) from None
    table = given_plots(plots, plots_crs, column, sheet)
    store = Store(out)
    check_writable(store)
    with (
        _runner(store, workers, scheduler, queue) as runner,
        KeptMaps(settings, tiles, years) as kept,
    ):
        fit = registry.fit_region(settings, tiles, years, table, kept.retrieved)
        settings = replace(settings, regional=fit.parameters if fit else None)
        work = begin(store, settings, tiles, years, overwrite)
        About(**settings.profile.product.model_dump()).save(store)
        options = _plots_options(plots, plots_crs, column, sheet)
        jobs = [replace(job, plots_options=options) for job in work.jobs]
        try:
            kept.publish(jobs)
            kept.close()
            finished = _watch(runner, with_indexes(jobs), progress or (lambda _: None))
        except BaseException:
            with suppress(StacprocError):
                write_catalog(store)  # so that what was finished is listed
            raise
    maps, changes = write_catalog(store)
    _prune_replaced(store, work, maps + changes)
    result = summarise(store, work, maps + changes, finished, fit.summary if fit else ())
    if not (result.done or result.empty) and finished and all(end.bad_input for end in finished):
        raise InputError(finished[0].failure)
    unsaid = [one for one in unreached.values() if not any(one in said for said in result.warnings)]
    return replace(result, warnings=(*notes, *unsaid, *result.warnings))


def _plots_options(
    plots: object, crs: str | None, column: str | Sequence[str] | None, sheet: str | None
) -> dict[str, Any]:
    """What it takes to name the same plots again, without the folder that they lie in."""
    name = Path(plots).name if isinstance(plots, str | os.PathLike) else None
    columns = [column] if isinstance(column, str) else list(column or ())
    options = {"plots": name, "plots_crs": crs and str(crs), "column": columns, "sheet": sheet}
    return {key: value for key, value in options.items() if value}


@contextmanager
def _runner(
    store: Store, workers: int | None, scheduler: "str | Client | None", queue: str | None
) -> Iterator[Runner]:
    """Reach the place where jobs run first, so that a wrong address leaves nothing behind."""
    if sum(option is not None for option in (workers, scheduler, queue)) > 1:
        raise InputError("Give only one of --workers, --scheduler and --queue.")
    if workers is not None and workers < 1:
        raise InputError("--workers must be 1 or more.")
    if queue is not None:
        if store.is_local:
            raise InputError(
                "With --queue, --out must be a URL that jobs can reach, such as s3://…"
            )
        with closing(sqs.Queue(queue)) as opened:
            yield partial(_send, opened)
    elif scheduler is not None:
        with cluster.connected(scheduler) as client:
            yield partial(cluster.run_on_cluster, client=client)
    else:
        yield partial(run_locally, workers=workers)


def _send(queue: sqs.Queue, jobs: Sequence[Job]) -> Generator[Event, None, None]:
    queue.send(jobs)
    yield from ()


def _watch(
    runner: Runner, jobs: Sequence[Job], progress: Callable[[RunProgress], None]
) -> list[Finished]:
    finished: list[Finished] = []
    if not jobs:
        return finished
    failed = 0
    images: dict[str, tuple[int, int]] = {}
    progress(RunProgress(0, 0, len(jobs), {}))
    with closing(runner(jobs)) as events:
        for event in events:
            if isinstance(event, Finished):
                finished.append(event)
                failed += event.failure is not None
                images.pop(event.tile, None)
            else:
                images[event.tile] = event.done, event.total
            progress(RunProgress(len(finished), failed, len(jobs), dict(images)))
    return finished


def _prune_replaced(store: Store, work: Work, entries: Sequence[Entry]) -> None:
    """Delete what earlier runs left in the folders of the items that this one published."""
    ours = [entry for entry in entries if entry.facts.get("run") == work.request.run]
    folders = {layout.data_folder(entry.id, entry.years) for entry in ours}
    folders |= {f"{entry.collection}/{layout.place_of(entry.id)}" for entry in ours}
    with suppress(StacprocError):  # credentials that cannot delete only leave unused files
        prune(store, folders, before=ledger.request_time(store, work.request.run))
