"""Read footprints from whatever files the user has: HDF5, zipped HDF5 or tables."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stacproc.errors import InputError, require
from stacproc.inputs.archives import ARCHIVE_SUFFIXES, DamagedArchiveError, Member, archive_members
from stacproc.inputs.lidar.footprints import FileAccount, Filters, Footprints, join, screen
from stacproc.inputs.lidar.missions import BeamFootprints, is_empty, read_beams
from stacproc.inputs.lidar.tables import read_footprint_table
from stacproc.inputs.plots import TableOptions
from stacproc.inputs.plots.finding import EmptyTableError

_HDF5 = (".h5", ".hdf5", ".he5")
_MAX_UNPACKED_GB = 10  # a whole orbit of L2A is smaller

_Screened = tuple[Footprints, FileAccount]


def read_footprints(
    paths: Sequence[Path], filters: Filters, options: TableOptions
) -> tuple[Footprints, tuple[FileAccount, ...]]:
    """The footprints that pass the filters, and an account of each file. Folders are searched."""
    files = dict.fromkeys(file.resolve() for path in paths for file in _files(path))
    if not files:
        raise InputError("Give lidar files with --footprints.")
    results = [result for file in files for result in _read(file, filters, options)]
    if not any(account.read for _, account in results):
        raise InputError(f"There are no footprints in {', '.join(f.name for f in [*files][:5])}.")
    joined = join([kept for kept, _ in results])
    return joined[np.isfinite(joined.height)], tuple(account for _, account in results)


def _files(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"There is no file {path}.")
    found = sorted(file for file in path.rglob("*") if _has_suffix(file.name, (*_HDF5, ".zip")))
    if not found:
        raise InputError(f"The folder {path} holds no .h5 or .zip file. Name a table by its path.")
    return found


def _has_suffix(name: str, suffixes: tuple[str, ...]) -> bool:
    return name.lower().endswith(suffixes) and not Path(name).name.startswith(".")


def _read(path: Path, filters: Filters, options: TableOptions) -> Iterator[_Screened]:
    if _has_suffix(path.name, _HDF5):
        yield _granule(path, path.name, filters)
    elif _has_suffix(path.name, ARCHIVE_SUFFIXES) and (granules := list(_archived(path, filters))):
        yield from granules
    else:
        try:
            reading, columns, notes = read_footprint_table(path, options, filters)
        except EmptyTableError:
            yield _nothing(path.name)
        else:
            kept, account = _screened(path.name, [("table", reading)])
            yield kept, replace(account, columns=columns, notes=notes)


def _nothing(name: str) -> _Screened:
    """A subset that holds no shot, as where an orbit only grazes the area asked for."""
    return Footprints.of(*np.empty((3, 0))), FileAccount(name, "empty", 0, 0, {})


def _archived(path: Path, filters: Filters) -> Iterator[_Screened]:
    """HDF5 is read by seeking, which is very slow in an archive, so unpack one file at a time."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "granule.h5")
        try:
            for member in archive_members(path):
                if _has_suffix(member.name, _HDF5):
                    _unpack(member, copy)
                    yield _granule(copy, Path(member.name).name, filters)
        except (DamagedArchiveError, OSError) as error:
            raise InputError(f"Cannot use {path.name}: {error}") from error


def _unpack(member: Member, copy: Path) -> None:
    with copy.open("wb") as file:
        for chunk in member.chunks():
            file.write(chunk)
            if max(member.size, file.tell()) > _MAX_UNPACKED_GB * 10**9:
                raise InputError(f"{member.name} is over {_MAX_UNPACKED_GB} GB. Unpack it first.")


def _granule(path: Path, name: str, filters: Filters) -> _Screened:
    h5py = require("h5py", "analysis")
    try:
        with h5py.File(path, "r") as granule:
            return (
                _nothing(name)
                if is_empty(granule)
                else _screened(name, read_beams(granule, filters))
            )
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{name} is cut short or is not HDF5. Download it again.") from error
    except (KeyError, IndexError, ValueError) as error:
        raise InputError(
            f"{name} cannot be read: {error.args[0]}. Download it with all of its layers."
        ) from error


def _screened(name: str, beams: Iterable[tuple[str, BeamFootprints]]) -> _Screened:
    tally: Counter[str] = Counter()
    parts = [(kind, screen(*reading, tally)) for kind, reading in beams]
    if not parts:
        raise InputError(f"{name} has no beams of GEDI L2A, L2B or L4A, or of ICESat-2 ATL08.")
    count = sum(len(part) for _, part in parts)
    account = FileAccount(name, parts[0][0], count + tally.total(), count, dict(tally))
    return join([part for _, part in parts]), account
