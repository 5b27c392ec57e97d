"""What the names of JAXA's, NASA's and users' own files say, beside their dates."""

import re
from functools import lru_cache
from typing import NamedTuple

from stacproc.grid import Bounds
from stacproc.inputs.metadata.dates import JAXA, YEAR

_DIRECTION = re.compile(
    r"(?<![a-z])(?:(asc)(?:ending)?|desc(?:ending)?|dsc)(?![a-z])", re.IGNORECASE
)
_BURST = re.compile(r"(?<![A-Z\d])T(\d{3})[-_](\d{6})[-_](IW[1-3])", re.IGNORECASE)
_SCANSAR = re.compile(r"ALOS2(\d{5})\d{4}-(\d{6})_[A-Z]{3}([LR])2\.2[A-Z_]{2}([AD])")
_SCANSAR_LAYER = re.compile(r"_(?:([HV]{2})_SLP|(MSK)|(LIN))(?=\.tif)")
_ALOS_2_ORBITS = 207  # in its cycle of 14 days
_NISAR = re.compile(r"NISAR_L2_[A-Z]{2}_GCOV_\d{3}_(\d{3})_([AD])_\d{3}_\d{4}_([A-Z]{4})_")
_NISAR_POLARISATIONS = {"SH": "hh", "SV": "vv", "DH": "hh hv", "DV": "vv vh", "QP": "hh hv vh vv"}
SCANSAR, NISAR = "ALOS-2 ScanSAR", "NISAR"

_ROLES = {
    "vv": "vv",
    "vh": "vh",
    "hh": "(?:sl_)?hh",
    "hv": "(?:sl_)?hv",
    "angle": "linci|local_incidence_angle|(?<!incidence_)angle|lia|inc_map",
    "mask": "mask",
    "date": "date",
    "kz": "kz",
}
_ROLE = re.compile(
    "(?:^|[-_./ ])(?:"
    + "|".join(f"(?P<{role}>{words})" for role, words in _ROLES.items())
    + ")(?=$|[-_./ ])",
    re.IGNORECASE,
)
_SUFFIX = re.compile(r"\.(tiff?|vrt|img|bin|dat|jp2|nc|h5)$", re.IGNORECASE)


class Burst(NamedTuple):
    """An OPERA burst, which is the same patch of ground on every date."""

    track: int
    id: str


class Pass(NamedTuple):
    """What the name of a ScanSAR or NISAR scene says of how it was taken."""

    sensor: str
    track: int
    ascending: bool
    looks_left: bool


@lru_cache(maxsize=4096)
def pass_in(name: str) -> Pass | None:
    """The pass that a ScanSAR or NISAR file or item is named after."""
    if match := _SCANSAR.search(name):
        return Pass(SCANSAR, int(match[1]) % _ALOS_2_ORBITS, match[4] == "A", match[3] == "L")
    match = _NISAR.search(name)
    return Pass(NISAR, int(match[1]), match[2] == "A", looks_left=True) if match else None


def scansar_scene(name: str) -> str | None:
    """The id of the ScanSAR scene that a file belongs to."""
    match = _SCANSAR.search(name.rpartition("/")[2])
    return match[0] if match else None


def nisar_frame(name: str) -> str | None:
    """The start of a GCOV product's name, which its reprocessed copies share."""
    match = _NISAR.search(name)
    return match[0].partition("GCOV")[2] if match else None


def nisar_polarisations(name: str, frequency: str) -> list[str] | None:
    """Those in a GCOV product's frequency "A" or "B". None if it is not named as one."""
    if not (match := _NISAR.search(name)):
        return None
    return _NISAR_POLARISATIONS.get(match[3][:2] if frequency == "A" else match[3][2:], "").split()


def last_loss_year(path: str) -> int | None:
    """The year up to which a release of Hansen's Global Forest Change maps loss."""
    match = re.search(rf"GFC[-_]?{YEAR}", path.rpartition("/")[2], re.IGNORECASE)
    return int(match[1]) if match else None


def jaxa_reach(name: str) -> Bounds | None:
    """A box that holds all of a JAXA download, be it one tile or a bundle of 5° × 5°."""
    if not (match := JAXA.search(name)):
        return None
    north = int(match[2]) * (1 if match[1] == "N" else -1)
    west = int(match[4]) * (1 if match[3] == "E" else -1)
    return west, north - 5, west + 5, north + 5  # north too, in case it was named by its south


@lru_cache(maxsize=4096)
def burst_in(name: str) -> Burst | None:
    """The burst that a file or item is named after."""
    match = _BURST.search(name)
    return Burst(int(match[1]), "-".join(match.groups()).upper()) if match else None


def direction_in(path: str) -> str | None:
    """The pass, "ascending" or "descending", that a file or its folder is named after."""
    matches = list(_DIRECTION.finditer(path))
    return ("ascending" if matches[-1][1] else "descending") if matches else None


def role_in(path: str) -> str | None:
    """The asset that a file's name says it is: hv, angle, mask and so on. The last word counts."""
    matches = list(_ROLE.finditer(_in_usual_words(path).rpartition("/")[2]))
    return matches[-1].lastgroup if matches else None


def scene_name(path: str) -> str:
    """What the files of one scene have in common: the path without the role and the suffix."""
    return _ROLE.sub("", _SUFFIX.sub("", _in_usual_words(path))).strip("-_./ ") or "image"


def _in_usual_words(path: str) -> str:
    """ScanSAR's names for its layers. In other names, "lin" is more often "linear"."""
    if not scansar_scene(path):
        return path
    return _SCANSAR_LAYER.sub(lambda m: f"_{m[1] or ('mask' if m[2] else 'angle')}", path)


def place_in(name: str) -> str | None:
    """The burst or tile that a file is named after, such as 20N_080W or N23W161."""
    if burst := burst_in(name):
        return burst.id
    match = re.search(r"\d\d[NS]_\d{3}[EW]|[NS]\d\d[EW]\d{3}", name.rpartition("/")[2])
    return match[0] if match else None
