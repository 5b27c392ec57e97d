"""Files that hold one radar image in several forms: reprocessed, filtered, or in other units."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence

from stacproc.errors import InputError
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.discover.headers import Headers, typical_value
from stacproc.inputs.discover.listing import File
from stacproc.inputs.metadata import dates, names
from stacproc.inputs.profile.sources import BY_NAME, POLARISATIONS
from stacproc.inputs.scenes import ANOTHER_FORM, Asset, LeftOut

_WORD = re.compile(r"[a-z\d]+")
_VERSION = re.compile(r"(v|ver|rev)\d\w*")
_IDENTIFIER = re.compile(r".*[1-9].*|[a-f\d]{4}")  # a processing time, a version, a product's id
_MOST_RATIO = 2  # between the medians of two forms of one quantity


def one_form_of_each(
    files: Sequence[File], key: str, header: Headers, year: int | None, left_out: list[LeftOut]
) -> list[File]:
    """Of files with one polarisation, time and box, the plainest or the latest version.

    Raises:
        InputError: Two hold different quantities, and neither's name is the plainer.
    """
    by_time: dict[tuple[str, Hashable], list[File]] = defaultdict(list)
    for file in files:
        role, time = names.role_in(file.name) if key == BY_NAME else key, dates.time_in(file.name)
        if role in POLARISATIONS and time and year in (None, time.year) and not file.band:
            place = time, names.direction_in(file.name), names.place_in(file.name)
            by_time[role, place].append(file)
    dropped = set()
    for (role, _), alike in by_time.items():
        by_box = defaultdict(list)
        for file in alike if alike[1:] else ():
            found = header(file, role)
            by_box[found.rounded_box if found else file].append(file)
        for same_ground in by_box.values():
            best, *others = sorted(same_ground, key=lambda f: (-len(_words(f)), f), reverse=True)
            for other in others:
                if reason := _why_not(other, best, role):
                    dropped.add(other)
                    left_out.append(LeftOut(other.name, reason))
    return [file for file in files if file not in dropped]


def _words(file: File) -> set[str]:
    return set(_WORD.findall(file.name.rpartition("/")[2].lower()))


def _why_not(other: File, best: File, role: str) -> str | None:
    """Why a file gives way to another. None if it is an image of its own, or a part of one."""
    differing = _words(other) ^ _words(best)
    is_moment = dates.names_a_moment(best.name)  # two images can share a day, but not a second
    if any(map(_IDENTIFIER.fullmatch, differing)):
        # Those of one moment become one image as they are.
        is_version = not is_moment and all(map(_VERSION.fullmatch, differing))
        return f"a copy of {best.name}" if is_version else None
    if _words(best) < _words(other):
        return f"{ANOTHER_FORM} {best.name}"
    if not is_moment:
        return None
    one, two = (typical_value(Asset(file.href, role=role)) for file in (best, other))
    if one and two and (one / two < 1 / _MOST_RATIO or one / two > _MOST_RATIO):
        first, second = sorted(shown(file.name) for file in (best, other))
        raise InputError(
            f"{first} and {second} are both {role} of the same ground and time, but hold unlike "
            "values. Narrow `files` to the backscatter that is wanted."
        )
    return f"{ANOTHER_FORM} {best.name}" if differing else f"a copy of {best.name}"
