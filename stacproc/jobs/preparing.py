"""What a run settles before its jobs start: its years, and which inputs can be reached."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from stacproc.errors import InputError, SourceError, StacprocError
from stacproc.grid import Tile
from stacproc.inputs.discover import Finder
from stacproc.inputs.discover.scansar import ScansarArchive, is_archive
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.profile.sources import LayerSource
from stacproc.inputs.reading.files import SceneFiles, read_scene
from stacproc.inputs.scenes import FIRST_RADAR_YEAR
from stacproc.jobs.job import Job
from stacproc.methods.windows import search_bounds
from stacproc.years import YearsLike, listed_years

_TRIED_TILES = 5  # the first of a region may be open sea, where a layer has no file
_MOST_LOST = 2  # files, before the whole layer is given up
_MOST_RETRIES, _LONGEST_SILENCE_S = 2, 15  # so that a server that is down costs little time


def select_years(year: YearsLike) -> list[int]:
    """The years to map, in order."""
    years, last = listed_years(year), datetime.now(UTC).year
    if not years:
        raise InputError("Give at least one --year.")
    for one in years:
        if not FIRST_RADAR_YEAR <= one <= last:
            raise InputError(
                f"--year must be a number from {FIRST_RADAR_YEAR} to {last}, not {one}."
            )
    return years


def without_unreachable(
    profile: Profile, tiles: Sequence[Tile], year: int
) -> tuple[Profile, dict[str, str]]:
    """The profile less the optional layers that cannot be read now, and a warning for each."""
    warnings = {}
    for name, source in profile.layers().items():
        try:
            if source.optional:
                _try_to_open(source, Finder(profile), tiles, year)
        except StacprocError as error:
            warnings[name] = f"The optional [{name}] could not be reached, and is left out. {error}"
    return profile.without(warnings), warnings


def _try_to_open(source: LayerSource, finder: Finder, tiles: Sequence[Tile], year: int) -> None:
    retries = min(source.access.retries, _MOST_RETRIES)
    timeout = min(source.access.timeout, _LONGEST_SILENCE_S)
    access = source.access.model_copy(update={"retries": retries, "timeout": timeout})
    impatient = source.model_copy(update={"access": access})
    header = partial(SceneFiles.header, name="data")
    lost: list[str] = []
    for tile in tiles[:: len(tiles) // _TRIED_TILES + 1]:
        for scene in finder.layer(impatient, tile.bounds, year, lost)[:_MOST_LOST]:
            try:
                read_scene(scene, access, tile.grid(), header)
                return  # a job leaves out any other file that fails
            except SourceError as error:
                lost.append(str(error))
        if len(set(lost)) >= _MOST_LOST:
            break
    if lost:
        raise SourceError(lost[0])


def with_indexes(jobs: Sequence[Job]) -> list[Job]:
    """Each job with its own scenes of the buckets that cannot be searched. They share a profile."""
    sources = jobs[0].settings.profile.radar("l") if jobs else ()
    archives = {place: ScansarArchive(s) for place, s in enumerate(sources) if is_archive(s)}

    def indexed(job: Job) -> Job:
        own = list(sources)
        for place, archive in archives.items():
            own[place] = archive.narrowed(search_bounds(job.tile), job.years)
        update = {"l_band": tuple(own) if own[1:] else own[0]}
        profile = job.settings.profile.model_copy(update=update)
        return replace(job, settings=replace(job.settings, profile=profile))

    return [indexed(job) if archives else job for job in jobs]
