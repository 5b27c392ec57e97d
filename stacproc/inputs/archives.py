"""The files inside a local zip, tar or gzip archive."""

import gzip
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from stacproc.errors import InputError

ARCHIVE_SUFFIXES = (".zip", ".kmz", ".tar", ".tgz", ".gz")

_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError)


class DamagedArchiveError(InputError):
    """An archive cannot be unpacked. The message does not name it."""


@dataclass(frozen=True)
class Member:
    """One file. It can be read until the archive's next member is asked for."""

    name: str
    size: int  # as the archive states it, or 0
    _open: Callable[[], Any]

    def chunks(self) -> Iterator[bytes]:
        """Its content. Count what comes, since the size that an archive states may be false."""
        with _explained(), self._open() as file:
            while chunk := file.read(1 << 20):
                yield chunk


def archive_members(archive: Path) -> Iterator[Member]:
    """Every file in an archive, in its stored order. Anything not named as a tar is a zip."""
    with _explained():
        if archive.suffix.lower() not in (".tar", ".tgz", ".gz"):
            with zipfile.ZipFile(archive) as bundle:
                for file in (file for file in bundle.infolist() if not file.is_dir()):
                    yield Member(file.filename, file.file_size, partial(bundle.open, file))
        elif archive.suffix.lower() != ".gz" or tarfile.is_tarfile(archive):
            with tarfile.open(archive) as tar:
                for entry in (entry for entry in tar if entry.isfile()):
                    name = entry.name.removeprefix("./")
                    yield Member(name, entry.size, partial(tar.extractfile, entry))
        else:
            yield Member(archive.stem, 0, partial(gzip.open, archive))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, RuntimeError):  # the last is for a password, or an unknown compression
        raise DamagedArchiveError(
            "the archive is damaged or has a password. Fetch it again, or unpack it first."
        ) from None
