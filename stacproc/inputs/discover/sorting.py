"""Telling the wanted files from the rest of a download, and a file's bands from each other."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import PurePosixPath

import shapely

from stacproc.errors import InputError
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.discover.assets import role_of
from stacproc.inputs.discover.forms import one_form_of_each
from stacproc.inputs.discover.headers import Header, Headers
from stacproc.inputs.discover.listing import File
from stacproc.inputs.metadata import dates, names, roles
from stacproc.inputs.metadata.bands import candidates
from stacproc.inputs.profile.sources import BY_NAME, POLARISATIONS, LayerSource, RadarSource
from stacproc.inputs.scenes import Asset, LeftOut

FilesByRole = Mapping[str, list[File]]

_NAMED = 6
_NETCDF_ROLES = (*POLARISATIONS, "angle", "mask")
_COMPASS = re.compile(r"\b(ne|nw|sw)\b")
_QUALITY_WORD = re.compile(r"(?<![a-z])(qa|quality)(?![a-z])(?!.*/)", re.IGNORECASE)


def sort_radar(
    found: FilesByRole,
    source: RadarSource,
    header: Headers,
    year: int | None,
    left_out: list[LeftOut],
) -> FilesByRole:
    """Without by-products such as VV_stddev, and with a file for each band of a multi-band file."""
    sorted_: dict[str, list[File]] = {}
    for key, files in found.items():
        kept = _without_asides(files, lambda file: header(file, "vv"), is_radar=True)
        if key == BY_NAME and source.bands:
            sorted_ |= {name: kept for name in source.bands if name not in found}
        elif key in (BY_NAME, *POLARISATIONS) and key not in source.bands:
            sorted_[key] = [one for f in kept for one in _radar_bands(f, key, header, year)]
            sorted_[key] = one_form_of_each(sorted_[key], key, header, year, left_out)
        else:
            sorted_[key] = files
    has_mask = "mask" in found or any(
        names.role_in(f.name) == "mask" for f in sorted_.get(BY_NAME, ())
    )
    if BY_NAME in sorted_ and source.knows_mask_codes and not has_mask:
        sorted_[BY_NAME] += [
            replace(file, name=_QUALITY_WORD.sub("mask", file.name))
            for file in found[BY_NAME]
            if _QUALITY_WORD.search(file.name) and not names.role_in(file.name)
        ]
    return sorted_


def _without_asides(
    files: list[File], header: Callable[[File], Header | None], is_radar: bool = False
) -> list[File]:
    """A by-product goes only if there is something for it to be the by-product of.

    Two letters may name a place instead, as SE does among NW and NE or for Sweden, so such a file
    goes only if another has its ground.
    """
    words = {file: roles.aside_words(_own_name(file), is_radar) for file in files}
    for file in files if is_radar else ():
        words[file] |= {"noise"} & set(roles.words_of(file.name).split())  # as a folder's name too
    if any(_COMPASS.search(roles.words_of(_own_name(file))) for file in files):
        words = {file: own - {"se"} for file, own in words.items()}
    plain = [f for f in files if not words[f] and not (is_radar and _is_companion(f))]
    if not plain:  # the words that they all have, such as the sigma of sigma0, say nothing
        shared = set.intersection(*([one for one in words.values() if one] or [set()]))
        kept = [file for file in files if words[file] <= shared]
        return kept if any(words[file] for file in kept) else files
    by_date = defaultdict(list)
    for file in plain:
        by_date[_day(file) if is_radar else None].append(file)

    def has_own_ground(file: File) -> bool:
        if any(len(word) > 2 or word in ("qa", "qc", "qf") for word in words[file]):
            return False
        others = by_date[_day(file) if is_radar else None]
        if is_radar and not others:
            return _day(file) is not None
        own, theirs = header(file), (header(other) for other in others)
        return own is not None and not any(_shares_ground(own, other) for other in theirs)

    return [file for file in files if not words[file] or has_own_ground(file)]


def _is_companion(file: File) -> bool:
    return names.role_in(file.name) not in (None, *POLARISATIONS)


def _day(file: File) -> date | None:
    return time.date() if (time := dates.time_in(file.name)) else None


def _shares_ground(one: Header, other: Header | None) -> bool:
    box = shapely.box(*one.bounds)
    return other is None or (box & shapely.box(*other.bounds)).area > box.area / 2


def _radar_bands(file: File, key: str, header: Headers, year: int | None) -> Iterator[File]:
    """A file's bands, under names that give their date first and their polarisation last."""
    own_role = names.role_in(file.name) if key == BY_NAME else key
    taken = dates.time_in(file.name)
    is_other_year = taken and year and taken.year != year and dates.names_a_moment(file.name)
    found: list[tuple[int, str, str]] = []
    if own_role in (None, *POLARISATIONS) and not (is_other_year or dates.jaxa_year(file.name)):
        # Each variable of a NetCDF file has its own bands.
        tried = _NETCDF_ROLES if Asset(file.href).is_netcdf and not own_role else [own_role or "vv"]
        headers = (header(file, role) for role in tried)
        found = sorted({b for one in headers if one for b in _described(one.bands, own_role)})
    wanted = [(band, text, role) for band, text, role in found if key in (role, BY_NAME)]
    is_plain = len(found) == 1 and own_role and (taken or not dates.time_in(found[0][1]))
    if is_plain or not any(role in POLARISATIONS for *_, role in wanted):
        yield file  # reading it will say what is wrong, if anything is
        return
    path = PurePosixPath(file.name)
    for band, text, role in wanted:
        scene = f"{names.scene_name(text)}_".removeprefix("image_").replace("/", "-")
        name = path.with_name(f"{scene}{names.scene_name(path.name)}_{role}")
        yield replace(file, name=str(name), band=band)


def _described(bands: dict[int, str], own_role: str | None) -> Iterator[tuple[int, str, str]]:
    """The number, description and role of each band that has one."""
    by_band = {band: names.role_in(description) for band, description in bands.items()}
    if own_role and not any(by_band.values()) and all(map(dates.time_in, bands.values())):
        by_band = dict.fromkeys(bands, own_role)
    for band, role in by_band.items():
        if role and (role not in POLARISATIONS or not _is_lesser(bands[band], bands.values())):
            yield band, bands[band], role


def _is_lesser(text: str, texts: Iterable[str]) -> bool:
    """Whether a band is a by-product, such as VV_noise beside VV."""
    words = roles.aside_words(text, is_radar=True)
    others = (other for other in texts if names.role_in(other) == names.role_in(text))
    return bool(words) and any(roles.aside_words(other, is_radar=True) < words for other in others)


def sort_layer(found: FilesByRole, source: LayerSource, header: Headers) -> FilesByRole:
    """A layer's own files, with one for each yearly band, and its companions among the rest."""
    role, files = role_of(source, "data") or "", found.get("data", [])
    own = _without_asides(files, lambda file: header(file, "data"))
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
        places[found.rounded_box if found else file, dates.year_in(file.name)].append(file)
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
