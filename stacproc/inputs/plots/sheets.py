"""Open a CSV, a workbook or a vector file as sheets of cells, with no meaning given to them yet."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from stacproc.errors import InputError, require
from stacproc.inputs.vectors import VectorLayer, read_layers, vector_files
from stacproc.text import decode_guessing

MAX_BYTES = 100_000_000
GEOMETRY = "geometry"

NumberedRow = tuple[int, Sequence[Any]]
"""The number that the user's editor shows for a row, and its cells."""

_SEPARATORS = ("\t", ";", ",", "|", " ")
_WORKBOOKS = {".xlsx", ".xlsm"}
_VECTORS = {".gpkg", ".shp", ".zip", ".fgb", ".kml", ".kmz", ".gml"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    """A worksheet, a vector layer, or a text file split at one of the possible separators."""

    rows: Iterator[NumberedRow]
    name: str = ""
    separator: str | None = None
    crs: str | None = None
    code_page: str | None = None  # that was guessed for its text
    quotes_text: bool = False  # its first cell is in quotes, as all text is that R writes


def open_sheets(path: Path) -> list[Sheet]:
    """Every way to see `path` as a table. Rows are read on demand."""
    if path.suffix.lower() == ".gdb" and path.is_dir():
        return _layers(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path.name} is over {MAX_BYTES // 10**6} MB. Cut it to your region.")
    suffix = path.suffix.lower()
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if suffix == ".ods" or data.startswith(_OLD_EXCEL):
        raise InputError(
            f"{path.name} is an .xls, .ods or password-protected workbook. Save it as .xlsx or CSV."
        )
    if suffix in (".geojson", ".json"):
        return [_geojson(path, data)]
    if suffix in _VECTORS:
        return _layers(path)
    if suffix in _WORKBOOKS or data.startswith(b"PK\x03\x04"):
        return _worksheets(path, data)
    text, code_page = decode_guessing(data)
    if "\0" in (text := text.rstrip("\0")):
        raise InputError(
            f"{path.name} holds NUL bytes, so it is damaged or is not a table. Give a CSV, xlsx, "
            "GeoPackage, GeoJSON or Shapefile."
        )
    sheet = partial(Sheet, code_page=code_page, quotes_text=text.startswith('"'))
    return [sheet(_text_rows(path, text, mark), separator=mark) for mark in _SEPARATORS]


def frame_sheet(frame: Any) -> Sheet:
    """A pandas or GeoPandas table, with its rows numbered from 1 and a named index as a column."""
    if not hasattr(frame, "itertuples"):
        raise InputError(
            f"Give plots as a file's path or a DataFrame, not a {type(frame).__name__}."
        )
    crs = getattr(frame, "crs", None) if hasattr(frame, "to_crs") else None
    frame = frame.reset_index(drop=not all(frame.index.names))
    rows = [
        [None if absent else getattr(cell, "wkb", cell) for cell, absent in zip(*pair, strict=True)]
        for pair in zip(frame.itertuples(index=False), frame.isna().to_numpy(), strict=True)
    ]
    shapes = frame.geometry.name if hasattr(frame, "to_crs") else None
    header = [GEOMETRY if name == shapes else str(name) for name in frame.columns]
    return Sheet(enumerate([header, *rows]), crs=crs and crs.to_string())


def _text_rows(path: Path, text: str, separator: str) -> Iterator[NumberedRow]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path.name}, row {number}: a cell is too long. Is a closing quote missing?"
        ) from error


def _worksheets(path: Path, data: bytes) -> list[Sheet]:
    openpyxl = require("openpyxl", "analysis")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= MAX_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                return [Sheet(_worksheet_rows(sheet), sheet.title) for sheet in visible]
    except Exception as error:  # openpyxl lets zip, XML and lookup errors through as they come
        raise InputError(f"{path.name} is not a readable .xlsx. Save it again.") from error
    raise InputError(f"{path.name} unpacks to over {MAX_BYTES // 10**6} MB. Cut it to your region.")


def _worksheet_rows(sheet: Any) -> Iterator[NumberedRow]:
    sheet.reset_dimensions()  # some programs record too small a size, which would drop rows
    return enumerate(list(sheet.iter_rows(values_only=True)), start=1)


def _geojson(path: Path, data: bytes) -> Sheet:
    """Read here, because GDAL passes over a feature that it does not understand without a word."""
    try:
        text, code_page = decode_guessing(data)
        document = json.loads(text)
        features = document.get("features", [document])
        records = [
            {**(each.get("properties") or {}), GEOMETRY: each.get("geometry")} for each in features
        ]
        crs = str(document["crs"]["properties"]["name"]) if document.get("crs") else None
    except json.JSONDecodeError as error:
        raise InputError(f"{path.name} is not valid JSON ({error}).") from error
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is not a GeoJSON FeatureCollection.") from error
    header = list(dict.fromkeys(name for record in records for name in record))
    if not any(record[GEOMETRY] for record in records):
        header = [name for name in header if name != GEOMETRY]
    rows = ([record.get(name) for name in header] for record in records)
    return Sheet(enumerate(chain([header], rows)), crs=crs, code_page=code_page)


def _layers(path: Path) -> list[Sheet]:
    try:
        with vector_files(path, MAX_BYTES) as files:
            return [_layer_sheet(layer) for file in files for layer in read_layers(file)]
    except InputError as error:
        raise InputError(f"Cannot use {path.name}: {error}") from None


def _layer_sheet(layer: VectorLayer) -> Sheet:
    header, columns = list(layer.fields), list(layer.fields.values())
    if layer.shapes and any(layer.shapes):
        header, columns = [GEOMETRY, *header], [layer.shapes, *columns]
    rows = enumerate([header, *zip(*columns, strict=True)])
    return Sheet(rows, layer.name, crs=layer.crs, code_page=layer.code_page)
