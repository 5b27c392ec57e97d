"""Where exported files go. Each is made in a scratch folder, read back, and then put in place."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np
from rasterio._err import CPLE_BaseError

from stacproc.analysis.export.style import qml
from stacproc.errors import InputError, SourceError
from stacproc.products.layers import Layer
from stacproc.products.product import Product
from stacproc.products.store import Store

_FILE_SUFFIXES = (".tif", ".tiff", ".nc", ".nc4", ".json", ".ndjson", ".jsonl")


@dataclass(frozen=True)
class Target:
    """One file to write."""

    store: Store
    name: str

    @classmethod
    def at(cls, out: str, default: str, suffixes: tuple[str, ...] = ()) -> Self:
        """`out` is the file if it ends in one of `suffixes`, and else the folder for `default`."""
        path = PurePosixPath(out)
        if path.suffix.lower() in suffixes:
            return cls(Store(out.rstrip("/").removesuffix(path.name) or "."), path.name)
        if path.suffix.lower() in _FILE_SUFFIXES:
            wanted = f"a folder, or a name that ends in {suffixes[0]}" if suffixes else "a folder"
            raise InputError(f"{path.name} does not suit this format. Give --out {wanted}.")
        return cls(Store(out), default)

    @property
    def href(self) -> str:
        return self.store.href(self.name)

    @contextmanager
    def scratch(self, source: Product | None = None) -> Iterator[Path]:
        """A local path to write to. If the block leaves a file there, it becomes the target."""
        path = self.href.removeprefix(f"{source.store.url}/") if source else self.href
        if (
            source
            and path != self.href
            and (
                path.startswith(("agb/", "agb-change/", "catalog.json"))
                or any(path in entry.assets.values() for entry in source.entries())
            )
        ):
            raise InputError(f"{self.href} belongs to the product. Give --out another place.")
        if not self.store.can_list:
            raise InputError(f"{self.store.url} can only be read. Give a folder or a bucket's URL.")
        try:
            with TemporaryDirectory(prefix="stacproc-") as folder:
                file = Path(folder, "export")
                yield file
                if file.exists():
                    self.store.write(self.name, file)
        except (OSError, RuntimeError, CPLE_BaseError) as error:  # netCDF4 raises the second
            cause = getattr(error, "strerror", None) or error.__cause__ or error
            raise SourceError(
                f"Could not write {self.name} whole in the temporary folder ({cause}), so "
                f"{self.href} was left as it was. Free some space, or set TMPDIR to another disk."
            ) from error

    def write_style(self, layer: Layer, band: int = 1, infix: str = "") -> list[str]:
        """Write a QGIS style beside the file, if the layer has colours."""
        name = f"{PurePosixPath(self.name).stem}{infix}.qml"
        if (style := qml(layer, band)) is None:
            self.store.delete(name)  # an earlier export's would colour the wrong values
            return []
        self.store.write(name, style)
        return [self.store.href(name)]


class Checksums:
    """Of the parts of a file as they are written, to be compared with what can be read back.

    When the disk fills, GDAL may only log that, and close a file that is cut short.
    """

    def __init__(self) -> None:
        self._parts: list[tuple[Any, int]] = []

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, where: Any, values: np.ndarray) -> None:
        self._parts.append((where, zlib.crc32(np.ascontiguousarray(values).data)))

    def verify(self, read: Callable[[Any], np.ndarray]) -> None:
        """Raise OSError unless `read` gives back each part."""
        for where, checksum in self._parts:
            if zlib.crc32(np.ascontiguousarray(read(where)).data) != checksum:
                raise OSError("it does not read back as it was written")
