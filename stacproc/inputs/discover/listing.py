"""The files that a path, glob or template such as cover_{lat}{ns}.tif means, in archives too."""

import glob
import math
import os
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from stacproc.errors import InputError, SourceError, require
from stacproc.grid import Bounds, wrapped
from stacproc.inputs.access import Access
from stacproc.inputs.access.hrefs import is_remote, shown, split_archive
from stacproc.inputs.access.statuses import MissingError
from stacproc.inputs.archives import DamagedArchiveError, archive_members
from stacproc.inputs.gcov import is_gcov
from stacproc.inputs.metadata.names import role_in
from stacproc.inputs.profile.sources import BY_NAME, PLACEHOLDER, Source

MAX_FILES = 200_000
_SIDECAR = re.compile(
    r"\.(hdr|xml|ovr|msk|aux|tfw|prj|json|kml|kmz|png|jpg|txt|md|pdf|h5|md5|toml|properties)$",
    re.IGNORECASE,
)

_SNAP = 1e-9


@dataclass(frozen=True, order=True)
class File:
    """A raster, or an archive that has not been looked into yet."""

    href: str
    name: str  # the part of the path that tells it from the other files of its pattern
    members: str | None = None  # for an archive, the glob of the members that are wanted
    band: int = 0  # of a multi-band file, the band that is treated as a file of this name


def match(pattern: str, access: Access) -> list[File]:
    """The files of a path, glob or URL. Archives are left closed."""
    outer, members = split_archive(pattern) or (pattern, None)
    is_glob = "*" in outer.partition("?")[0] if is_remote(outer) else not Path(outer).is_file()
    if not is_glob:
        hrefs, base = [outer], outer.partition("?")[0] if is_remote(outer) else outer
    elif is_remote(outer):
        hrefs, base = _s3_glob(outer, access), outer.partition("*")[0]
    else:
        outer = str(Path(outer, "*")) if Path(outer).is_dir() else outer
        hrefs, base = _local_glob(outer), re.split(r"[*?]", outer)[0]
    if len(hrefs) > MAX_FILES:
        raise InputError(f"{shown(pattern)} matches over {MAX_FILES:,} files, which is the limit.")
    start = base.replace(os.sep, "/").rfind("/") + 1
    return [
        File(
            href,
            (shown(href) if is_remote(href) else href.replace(os.sep, "/"))[start:],
            (members or "*") if split_archive(href) else None,
        )
        for href in sorted(hrefs)
        if not (is_glob and _is_sidecar(href, outer))
    ]


def _is_sidecar(href: str, pattern: str) -> bool:
    """HDF5 holds NISAR's backscatter, but only metadata beside OPERA's."""
    if is_gcov(href) and (is_gcov(pattern) or "_GCOV_" in href.rpartition("/")[2]):
        return "_QA_" in href.rpartition("/")[2]
    return bool(_SIDECAR.search(href))


def _local_glob(pattern: str) -> list[str]:
    """Brackets are first taken as they stand, since folders have them more often than globs."""
    for spelling in (pattern.replace("[", "[[]"), pattern):
        paths = glob.glob(spelling, recursive=True)  # noqa: PTH207 (Path.glob wants it relative)
        if found := [path for path in paths if Path(path).is_file()]:
            return found
    return []


def _s3_glob(pattern: str, access: Access) -> list[str]:
    from stacproc.inputs.access.signing import s3_options

    if not pattern.startswith("s3://"):
        raise InputError(
            f"A web server cannot be searched for {shown(pattern)}. "
            "List the URLs, or write a template; with {year}, a layer needs `year` too."
        )
    errors = require("botocore.exceptions", "aws")
    try:
        bucket = require("s3fs", "aws").S3FileSystem(use_listings_cache=False, **s3_options(access))
        return [f"s3://{key}" for key in bucket.glob(pattern)]
    except (OSError, errors.BotoCoreError) as error:
        raise SourceError(
            f"Could not list {shown(pattern)} ({type(error).__name__}). Check its `access`."
        ) from None


def member_names(archive: str) -> list[str]:
    """The rasters in a local tar or zip file."""
    try:
        names = [member.name for member in archive_members(Path(archive))]
        if names == [Path(archive).stem]:  # it was taken for one gzipped file
            raise DamagedArchiveError("it is not a whole tar file. Fetch it again.")
    except DamagedArchiveError as error:
        raise SourceError(f"Could not read {shown(archive)}: {error}") from None
    except OSError as error:
        raise SourceError(f"Could not read {shown(archive)}: {error.strerror}.") from None
    visible = (name for name in names if not Path(name).name.startswith("."))
    return sorted(name for name in visible if not _SIDECAR.search(name))


def members(archive: File, names: list[str] | None, role: str) -> list[File]:
    """The wanted ones among an archive's `names`. A remote archive's member is taken on trust."""
    wanted = str(archive.members)
    if names is None:
        if re.search(r"[*?]", wanted):
            raise InputError(
                f"{shown(archive.href)} is a remote archive. Download it, "
                "or name the file inside it in full, as ARCHIVE/MEMBER."
            )
        names = [wanted]
    elif wanted == "*" and role != BY_NAME:  # a whole download is named for one of its layers
        names = [name for name in names if role_in(name) == role] or [
            name for name in names if role_in(name) is None
        ]
    path, mark, query = (
        archive.href.partition("?") if is_remote(archive.href) else (archive.href, "", "")
    )
    return [
        File(f"{path}/{name}{mark}{query}", f"{archive.name}/{name}")
        for name in names
        if fnmatchcase(name, wanted) or fnmatchcase(Path(name).name, wanted)
    ]


def tiles(bounds: Bounds, size: int) -> list[Bounds]:
    """The tiles of `size` degrees that reach into `bounds`, each within ±180°."""
    west, south, east, north = (edge / size for edge in bounds)
    rows = range(math.floor(south + _SNAP), math.ceil(north - _SNAP))
    columns = range(math.floor(west + _SNAP), math.ceil(east - _SNAP))
    corners = ((wrapped(x * size), y * size) for y in rows for x in columns)
    return [(x, y, x + size, y + size) for x, y in corners]


def fill(template: str, tile: Bounds | None, corner: str, year: int | None) -> str:
    """A template's pattern for one tile and year. With no year, that part becomes a wildcard."""
    west, south, _, north = tile or (0, 0, 0, 0)
    latitude = north if corner == "nw" else south
    fields = {
        "lat": f"{abs(latitude):02.0f}",
        "lon": f"{abs(west):03.0f}",
        "ns": "S" if latitude < 0 else "N",
        "ew": "W" if west < 0 else "E",
        "year": "*" if year is None else str(year),
        "yy": "*" if year is None else f"{year % 100:02d}",
    }
    return PLACEHOLDER.sub(lambda found: fields[found[1]], template)


def has_year(source: Source) -> bool:
    """Whether the source's files are named by a template with the year in it."""
    patterns = (pattern for patterns in source.files.values() for pattern in patterns)
    return any({"year", "yy"} & set(PLACEHOLDER.findall(pattern)) for pattern in patterns)


def exists(file: File, access: Access) -> bool:
    """Whether a template's file is there. Only "not found" says no; any other fault is raised."""
    if not is_remote(file.href):
        return True  # it has been listed
    from stacproc.inputs.access import http, signing

    try:
        http.probe(signing.sign(file.href, access), access)
    except MissingError:
        return False
    return True
