"""Telling the wanted files from the rest of a download, and a file's bands from each other."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from stacproc.errors import InputError
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.discover.assets import role_of
from stacproc.inputs.discover.headers import Header
from stacproc.inputs.discover.listing import File
from stacproc.inputs.metadata import dates, names, roles
from stacproc.inputs.metadata.bands import candidates
from stacproc.inputs.profile.sources import BY_NAME, POLARISATIONS, LayerSource, RadarSource

FilesByRole = Mapping[str, list[File]]
Headers = Callable[[File, str], Header | None]
"""Gives the header of a file that is named as some asset. None if it cannot be read."""

_SAME_BOX_DIGITS = 3  # 100 m
_NAMED = 6


def sort_radar(
    found: FilesByRole, source: RadarSource, header: Headers, year: int | None
) -> FilesByRole:
    """Without by-products such as VV_stddev, and with a file for each band of a multi-band file."""
    sorted_: dict[str, list[File]] = {}
    for key, files in found.items():
        if key == BY_NAME and source.bands:
            sorted_ |= {name: _without_asides(files) for name in source.bands if name not in found}
        elif key in (BY_NAME, *POLARISATIONS) and key not in source.bands:
            kept = _without_asides(files)
            sorted_[key] = [one for f in kept for one in _radar_bands(f, key, header, year)]
        else:
            sorted_[key] = files
    return sorted_


def _without_asides(files: list[File]) -> list[File]:
    return [file for file in files if not roles.is_aside(_own_name(file))] or files


def _radar_bands(file: File, key: str, header: Headers, year: int | None) -> Iterator[File]:
    """A file's bands, under names that give their date first and their polarisation last."""
    own_role = names.role_in(file.name) if key == BY_NAME else key
    taken = dates.time_in(file.name)
    is_other_year = taken and year and taken.year != year and dates.names_a_moment(file.name)
    found = None
    if own_role in (None, *POLARISATIONS) and not (is_other_year or dates.jaxa_year(file.name)):
        found = header(file, own_role or "vv")
    bands = found.bands if found else {}
    by_band = {band: names.role_in(description) for band, description in bands.items()}
    are_dated = bool(bands) and all(map(dates.time_in, bands.values()))
    if not any(role in POLARISATIONS for role in by_band.values()):
        by_band = dict.fromkeys(bands, own_role) if are_dated and len(bands) > 1 else {}
    wanted = {band: role for band, role in by_band.items() if role and key in (role, BY_NAME)}
    if not wanted or (len(bands) == 1 and own_role):
        yield file  # reading it will say what is wrong, if anything is
        return
    path = PurePosixPath(file.name)
    for band, role in wanted.items():
        scene = f"{names.scene_name(bands[band])}_".removeprefix("image_").replace("/", "-")
        name = path.with_name(f"{scene}{names.scene_name(path.name)}_{role}")
        yield replace(file, name=str(name), band=band)


def sort_layer(found: FilesByRole, source: LayerSource, header: Headers) -> FilesByRole:
    """A layer's own files, with one for each yearly band, and its companions among the rest."""
    role, files = role_of(source, "data") or "", found.get("data", [])
    own = _without_asides(files)
    sorted_ = {**found, "data": own}
    for name in (name for name in source.COMPANIONS if name not in found):
        if beside := [f for f in files if f not in own and roles.says(_own_name(f), name)]:
            sorted_[name] = beside
    if len(own) > 1:
        own = _one_of_each_place(own, role, source, header)
    if source.band is None:
        own = [one for file in own for one in _yearly_bands(file, role, header)]
    return sorted_ | {"data": own}


def _one_of_each_place(
    files: Sequence[File], role: str, source: LayerSource, header: Headers
) -> list[File]:
    """Files of one box and date are layers of one product, and only one of them is wanted."""
    listed, places = set(source.files["data"]), defaultdict(list)
    for file in files:
        found = None if file.href in listed else header(file, "data")  # a list is taken as it is
        box = tuple(round(edge, _SAME_BOX_DIGITS) for edge in found.bounds) if found else file
        places[box, dates.year_in(file.name)].append(file)
    kept = []
    for alike in places.values():
        named = roles.named_for(role, [_own_name(file) for file in alike]) if alike[1:] else [0]
        if len(named) != 1:
            raise InputError(
                f"{', '.join(shown(file.name) for file in alike[:_NAMED])} in "
                f"{shown(alike[0].href.rpartition('/')[0])} cover the same ground at the same "
                "date, and none is clearly the layer that is wanted. Narrow `files` to it."
            )
        kept.append(alike[named[0]])
    return sorted(kept)


def _yearly_bands(file: File, role: str, header: Headers) -> list[File]:
    found = header(file, "data")
    if not found or len(found.bands) < 2:
        return [file]
    years = {band: dates.year_in(found.bands[band]) for band in candidates(found.bands, role)}
    if not (years and all(years.values()) and len(set(years.values())) == len(years)):
        return [file]
    path = PurePosixPath(file.name)
    return [
        replace(file, name=str(path.with_name(f"{time:%Y%m%d}_{path.name}")), band=band)
        for band, time in years.items()
    ]


def _own_name(file: File) -> str:
    return file.name.rpartition("/")[2]
