"""The two kinds of storage under a `Store`: a local folder, and any fsspec file system."""

import io
import mimetypes
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from stacproc.errors import InputError, require

OPTION_PREFIX = "STACPROC_STORE_"
_RASTER_BLOCK_BYTES = 256 * 1024
_WHOLE_FILES_KEPT = 16  # of a server without range requests. A tile's layer is a few MB.


class FileInfo(NamedTuple):
    """What a listing tells of a file."""

    stamp: str  # differs once the file has other content
    modified: float  # seconds, by the storage's own clock


class Folder:
    """A local folder. It does without fsspec, which lists several times more slowly."""

    def __init__(self, root: str) -> None:
        self.root = Path(root)

    def read(self, path: str) -> bytes:
        return (self.root / path).read_bytes()

    def write(self, path: str, data: bytes | Path) -> None:
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            source = data.open("rb") if isinstance(data, Path) else io.BytesIO(data)
            with source, partial.open("wb") as file:
                shutil.copyfileobj(source, file)
                file.flush()
                os.fsync(file.fileno())  # or a power cut could keep an item and lose its files
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def exists(self, path: str) -> bool:
        return (self.root / path).is_file()

    def delete(self, path: str) -> None:
        (self.root / path).unlink()

    def walk(self, folder: str) -> Iterator[tuple[str, FileInfo]]:
        try:
            with os.scandir(f"{self.root}/{folder}") as found:
                children = list(found)
        except (FileNotFoundError, NotADirectoryError):
            return
        for child in children:
            path = f"{folder}/{child.name}" if folder else child.name
            if child.is_dir(follow_symlinks=False):
                yield from self.walk(path)
                continue
            try:
                stat = child.stat()
            except FileNotFoundError:  # another job's partial file, renamed since
                continue
            yield path, FileInfo(f"{stat.st_size}-{stat.st_mtime_ns}", stat.st_mtime)

    def raster_arguments(self, path: str) -> dict[str, Any]:
        return {"fp": self.root / path}


class Remote:
    """An fsspec file system, opened with the store's own credentials."""

    def __init__(self, url: str) -> None:
        import fsspec

        self._scheme = url.partition("://")[0]
        self.is_s3 = self._scheme in ("s3", "s3a")
        if self.is_s3:
            require("s3fs", "aws")
        # Other jobs write here too, so a remembered listing would be wrong.
        options = {} if url.startswith("http") else {"use_listings_cache": False}
        try:
            self.fs, root = fsspec.url_to_fs(url, **options, **storage_options())
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"Cannot open {url}: {error}.") from error
        self.root = root.rstrip("/")
        self._takes_ranges = None if url.startswith("http") else self.fs.protocol != "memory"
        self._whole = lru_cache(_WHOLE_FILES_KEPT)(self.read)

    def read(self, path: str) -> bytes:
        return self.fs.cat_file(f"{self.root}/{path}")

    def write(self, path: str, data: bytes | Path) -> None:
        def put(to: str, **options: Any) -> None:
            if isinstance(data, Path):
                self.fs.put_file(str(data), to, **options)
            else:
                self.fs.pipe_file(to, data, **options)

        target = f"{self.root}/{path}"
        if options := self._content_type(path):  # an object appears whole or not at all
            put(target, **options)
            return
        folder, _, name = target.rpartition("/")
        partial = f"{folder}/.{name}.{uuid.uuid4().hex[:8]}.partial"
        self.fs.makedirs(folder, exist_ok=True)
        put(partial)
        self.fs.mv(partial, target)

    def _content_type(self, path: str) -> dict[str, Any]:
        """How each object store is told a file's type, without which browsers will not show it."""
        kind = mimetypes.guess_type(path)[0] or "application/octet-stream"
        if self._scheme in ("az", "abfs", "abfss"):
            settings = import_module("azure.storage.blob").ContentSettings  # adlfs brings it
            return {"content_settings": settings(content_type=kind)}
        if self._scheme in ("gs", "gcs"):
            return {"content_type": kind}
        return {"ContentType": kind} if self.is_s3 else {}

    def exists(self, path: str) -> bool:
        return self.fs.isfile(f"{self.root}/{path}")

    def delete(self, path: str) -> None:
        self.fs.rm_file(f"{self.root}/{path}")

    def walk(self, folder: str) -> Iterator[tuple[str, FileInfo]]:
        try:
            found = self.fs.find(f"{self.root}/{folder}".rstrip("/"), detail=True)
        except FileNotFoundError:
            return
        for name, info in found.items():
            when = _first(info, "LastModified", "last_modified", "mtime", "created") or 0
            seconds = when.timestamp() if isinstance(when, datetime) else float(when)
            stamp = _first(info, "ETag", "etag") or f"{info['size']}-{seconds}"
            yield name.removeprefix(self.root).lstrip("/"), FileInfo(stamp, seconds)

    def raster_arguments(self, path: str) -> dict[str, Any]:
        """GDAL reads through this file system, so it needs no credentials of its own."""
        name, url = path.rpartition("/")[2], f"{self.root}/{path}"
        if self._takes_ranges is None:  # a plain web server answers a range with the whole file
            with suppress(Exception):  # opening it will fail alike, and say why
                self._takes_ranges = len(self.fs.cat_file(url, start=0, end=2)) <= 2

        def opener(asked: str, mode: str = "rb") -> Any:
            if asked != name:  # GDAL looks for side-car files
                raise FileNotFoundError(asked)
            if not self._takes_ranges:  # in memory, readers would share one position in the file
                return io.BytesIO(
                    self.read(path) if self.fs.protocol == "memory" else self._whole(path)
                )
            return _Unraising(
                self.fs.open(url, block_size=_RASTER_BLOCK_BYTES, cache_type="blockcache")
            )

        return {"fp": name, "opener": opener}


class _Unraising(io.RawIOBase):
    """A file whose failed read is a short one, which GDAL reports as an error.

    An exception cannot pass through GDAL, and would be printed with its traceback.
    """

    def __init__(self, file: Any) -> None:
        self._file = file

    def read(self, size: int = -1) -> bytes:
        try:
            return self._file.read(size)
        except Exception:
            return b""

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def close(self) -> None:
        self._file.close()


def storage_options() -> dict[str, Any]:
    """fsspec's options from the environment: STACPROC_STORE_ENDPOINT_URL gives `endpoint_url`.

    Inputs are never read with these, which keeps the credentials for writing apart.
    """
    words = {"true": True, "false": False}
    return {
        name.removeprefix(OPTION_PREFIX).lower(): words.get(value.lower(), value)
        for name, value in os.environ.items()
        if name.startswith(OPTION_PREFIX) and value
    }


def _first(info: dict[str, Any], *keys: str) -> Any:
    return next((info[key] for key in keys if info.get(key)), None)
