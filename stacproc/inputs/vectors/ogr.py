"""The formats that OGR reads, in any encoding."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from stacproc.errors import InputError
from stacproc.inputs.vectors.layer import VectorLayer
from stacproc.text import guess_code_page


def ogr_layers(path: Path) -> list[VectorLayer]:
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
