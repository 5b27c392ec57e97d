"""Opening vector files as they are downloaded: in archives, in folders, and in any encoding."""

import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, mkdtemp

from stacproc.errors import InputError
from stacproc.inputs.archives import ARCHIVE_SUFFIXES, archive_members
from stacproc.inputs.vectors.geojson import geojson_layers, json_documents
from stacproc.inputs.vectors.kml import kml_layers
from stacproc.inputs.vectors.layer import VectorLayer
from stacproc.inputs.vectors.ogr import ogr_layers
from stacproc.text import decode_guessing

TEXT_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".kml")
_OGR_SUFFIXES = (".shp", ".gpkg", ".fgb", ".gml", ".gdb", ".tab")
_DEEPEST = 4  # archives within archives


def read_layers(path: Path, most_bytes: int, by_folder: bool = False) -> list[VectorLayer]:
    """Every layer of a vector file, or of those in a folder or an archive.

    A KML file is one layer, or `by_folder` one for each of its folders.
    """
    with vector_files(path, most_bytes) as files:
        return [
            replace(layer, file=file.name)
            for file in files
            for layer in _file_layers(file, by_folder)
        ]


@contextmanager
def vector_files(path: Path, most_bytes: int) -> Iterator[list[Path]]:
    """A file itself, or the vector files in a folder or an archive at any depth."""
    with TemporaryDirectory(prefix="stacproc-") as scratch:
        yield list(_Unpacker(Path(scratch), most_bytes).walk(path.absolute(), 0, named=True))


class _Unpacker:
    def __init__(self, scratch: Path, most_bytes: int) -> None:
        self._scratch, self._most, self._left = scratch, most_bytes, most_bytes

    def walk(self, path: Path, depth: int, named: bool = False) -> Iterator[Path]:
        suffix = path.suffix.lower()
        if path.is_dir() and suffix != ".gdb":
            for child in sorted(path.iterdir()):
                if not child.name.startswith((".", "__MACOSX")) and not child.is_symlink():
                    yield from self.walk(child, depth)
        elif suffix in ARCHIVE_SUFFIXES or (named and path.is_file() and zipfile.is_zipfile(path)):
            if depth == _DEEPEST:
                raise InputError(f"it has archives over {_DEEPEST} deep. Unpack it first.")
            yield from self.walk(self._unpacked(path), depth + 1)
        elif named or suffix in _OGR_SUFFIXES or _is_vector_text(path):
            if not depth:
                self._spend(path.stat().st_size)
            yield path if "!" not in str(path) or suffix in TEXT_SUFFIXES else self._copied(path)

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise InputError(f"it is over {self._most // 10**6} MB. Cut it to your region.")

    def _copied(self, path: Path) -> Path:
        """pyogrio takes a ! for the end of an archive's name, so such a file is read elsewhere."""
        folder = Path(mkdtemp(dir=self._scratch))
        for part in (part for part in path.parent.iterdir() if part.stem == path.stem):
            copy = shutil.copytree if part.is_dir() else shutil.copyfile
            copy(part, folder / part.name.replace("!", "_"))
        return folder / path.name.replace("!", "_")

    def _unpacked(self, archive: Path) -> Path:
        folder = Path(mkdtemp(dir=self._scratch))
        for member in archive_members(archive):
            name = PurePosixPath(member.name.replace("\\", "/"))
            target = folder.joinpath(*(p.replace(":", "_") for p in name.parts if p.strip("./")))
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("wb") as file:
                for chunk in member.chunks():
                    self._spend(len(chunk))
                    file.write(chunk)
        return folder


def _is_vector_text(path: Path) -> bool:
    """A .json file in a download is as often metadata as GeoJSON."""
    if path.suffix.lower() == ".json":
        with path.open("rb") as file:
            return b"Feature" in file.read(4096)
    return path.suffix.lower() in TEXT_SUFFIXES


def _file_layers(file: Path, by_folder: bool) -> list[VectorLayer]:
    if file.suffix.lower() not in TEXT_SUFFIXES:
        return ogr_layers(file)
    text, code_page = _decoded(file.read_bytes())
    if text.lstrip().startswith("<"):
        layers = kml_layers(file.stem, text, by_folder)
    else:
        layers = geojson_layers(file.stem, json_documents(text))
    return [replace(layer, code_page=code_page) for layer in layers]


def _decoded(data: bytes) -> tuple[str, str | None]:
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    try:
        return (data.decode(declared[1].decode()), None) if declared else decode_guessing(data)
    except (LookupError, UnicodeError):
        return decode_guessing(data)
