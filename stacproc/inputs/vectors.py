"""Opening vector files as they are downloaded: in archives, in folders, and in any encoding."""

import gzip
import shutil
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, mkdtemp
from typing import IO, Any

from stacproc.errors import InputError
from stacproc.text import guess_code_page

TEXT_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".kml")
_OGR_SUFFIXES = (".shp", ".gpkg", ".fgb", ".gml", ".gdb", ".tab")
_ARCHIVES = (".zip", ".kmz", ".tar", ".tgz", ".gz")
_DEEPEST = 4  # archives within archives


@dataclass(frozen=True)
class VectorLayer:
    """One layer of a file that OGR reads."""

    name: str
    crs: str | None
    shapes: list[bytes | None] | None  # WKB; None for a table
    fields: dict[str, list[Any]]
    code_page: str | None = None  # where its text is not UTF-8, and nothing says what it is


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
        elif suffix in _ARCHIVES or (named and path.is_file() and zipfile.is_zipfile(path)):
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
        try:
            for name, member in _members(archive):
                parts = [p for p in PurePosixPath(name.replace("\\", "/")).parts if p.strip("./")]
                target = folder.joinpath(*(part.replace(":", "_") for part in parts))
                target.parent.mkdir(parents=True, exist_ok=True)
                with member, target.open("wb") as file:
                    while chunk := member.read(1 << 20):
                        self._spend(len(chunk))
                        file.write(chunk)
        except (
            zipfile.BadZipFile,
            tarfile.TarError,
            gzip.BadGzipFile,
            zlib.error,
            RuntimeError,
            EOFError,
        ):
            raise InputError("the archive is damaged or has a password. Unpack it first.") from None
        return folder


def _members(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if archive.suffix.lower() not in (".tar", ".tgz", ".gz"):
        with zipfile.ZipFile(archive) as bundle:
            yield from ((m.filename, bundle.open(m)) for m in bundle.infolist() if not m.is_dir())
    elif tarfile.is_tarfile(archive):
        with tarfile.open(archive) as tar:
            yield from ((m.name, file) for m in tar if m.isfile() and (file := tar.extractfile(m)))
    else:
        yield archive.stem, gzip.open(archive)  # type: ignore[misc]  # noqa: SIM115


def _is_vector_text(path: Path) -> bool:
    """A .json file in a download is as often metadata as GeoJSON."""
    if path.suffix.lower() == ".json":
        with path.open("rb") as file:
            return b"Feature" in file.read(4096)
    return path.suffix.lower() in TEXT_SUFFIXES


def read_layers(path: Path) -> list[VectorLayer]:
    """Every layer of a file or a geodatabase. Dates stay text, so a wrong one harms nothing."""
    import pyogrio

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of open rings, winding and Z, which are all mended
            return [_layer(path, str(name)) for name, _ in pyogrio.list_layers(str(path))]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError):
        raise InputError(
            f"{path.name} could not be read as a vector file. Give GeoJSON, GeoPackage, KML, a "
            "geodatabase or a Shapefile, which needs its .shx and .dbf beside it."
        ) from None


def _layer(path: Path, name: str) -> VectorLayer:
    found = None
    if path.suffix.lower() != ".shp" or _names_its_code_page(path):
        with suppress(UnicodeError, LookupError):
            found = _read(path, name)
    # Latin-1 gives back the bytes as they are stored.
    crs, shapes, fields = found or _read(path, name, encoding="ISO-8859-1")
    code_page = None
    if found is None:
        fields, code_page = _decoded(fields)
    crs = None if "Undefined" in (crs or "") else crs  # as a GeoPackage has none
    return VectorLayer(name, crs, None if shapes is None else shapes.tolist(), fields, code_page)


def _read(path: Path, layer: str, **options: Any) -> tuple[str | None, Any, dict[str, list[Any]]]:
    """A layer's CRS, shapes and fields."""
    from pyogrio import read_info
    from pyogrio.raw import read

    def part(**choice: Any) -> tuple[str | None, Any, dict[str, list[Any]]]:
        meta, _, shapes, columns = read(
            str(path), force_2d=True, datetime_as_string=True, **choice, **options
        )
        names = map(str, meta["fields"])
        return meta["crs"], shapes, {k: v.tolist() for k, v in zip(names, columns, strict=True)}

    try:
        return part(layer=layer)
    except UnicodeError:
        raise
    except ValueError:  # a day that Python cannot hold, such as 0000-00-00: OGR gives it as text
        info = read_info(str(path), layer=layer, **options)
    days = [k for k, kind in zip(info["fields"], info["dtypes"], strict=True) if "date" in kind]
    crs, shapes, fields = part(layer=layer, columns=[k for k in info["fields"] if k not in days])
    casts = ", ".join(f"CAST({_quoted(k)} AS character(32)) AS {_quoted(k)}" for k in days)
    sql = f"SELECT {casts} FROM {_quoted(layer)}"
    return crs, shapes, fields | part(sql=sql, sql_dialect="OGRSQL", read_geometry=False)[2]


def _quoted(name: str) -> str:
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _names_its_code_page(shapefile: Path) -> bool:
    """By a .cpg file, or by the language byte of its table. 0 and 87 there say nothing."""
    beside = {p.suffix.lower(): p for p in shapefile.parent.iterdir() if p.stem == shapefile.stem}
    if ".cpg" in beside or ".dbf" not in beside:
        return True
    with beside[".dbf"].open("rb") as table:
        return table.read(30)[29:] not in (b"\0", b"W")


def _decoded(fields: dict[str, list[Any]]) -> tuple[dict[str, list[Any]], str | None]:
    texts = [*fields, *(v for column in fields.values() for v in column if isinstance(v, str))]
    stored, code_page = "\n".join(texts).encode("latin-1", "replace"), None
    try:
        stored.decode()
    except UnicodeDecodeError:
        code_page = guess_code_page(stored)

    def text(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return value.encode("latin-1", "replace").decode(code_page or "utf-8", "replace")

    return {text(key): list(map(text, column)) for key, column in fields.items()}, code_page
