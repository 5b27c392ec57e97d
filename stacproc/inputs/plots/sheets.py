"""Open a CSV, a workbook or a vector file as sheets of cells, with no meaning given to them yet."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from stacproc.errors import InputError, require
from stacproc.inputs.archives import archive_members
from stacproc.inputs.vectors import TEXT_SUFFIXES, VectorLayer, frame_layer, labels_of, read_layers
from stacproc.text import decode_guessing

MAX_BYTES = 100_000_000
GEOMETRY = "geometry"

NumberedRow = tuple[int, Sequence[Any]]
"""The number that the user's editor shows for a row, and its cells."""

_SEPARATORS = ("\t", ";", ",", "|", " ")
_WORKBOOKS = {".xlsx", ".xlsm"}
_VECTORS = {".gpkg", ".shp", ".zip", ".fgb", ".kmz", ".gml", *TEXT_SUFFIXES}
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
    return _layer_sheet(frame_layer(frame))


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
        if sum(member.size for member in archive_members(path)) <= MAX_BYTES:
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


def _layers(path: Path) -> list[Sheet]:
    try:
        layers = read_layers(path, MAX_BYTES)
    except InputError as error:
        raise InputError(f"Cannot use {path.name}: {error}") from None
    named = zip(layers, labels_of(layers), strict=True)
    return [_layer_sheet(replace(layer, name=label)) for layer, label in named]


def _layer_sheet(layer: VectorLayer) -> Sheet:
    header, columns = list(layer.fields), list(layer.fields.values())
    if layer.shapes and any(layer.shapes):
        others = [k for k, name in enumerate(header) if name != GEOMETRY]
        header = [GEOMETRY, *(header[k] for k in others)]
        columns = [layer.shapes, *(columns[k] for k in others)]
    rows = enumerate([header, *zip(*columns, strict=True)])
    return Sheet(rows, layer.name, crs=layer.crs, code_page=layer.code_page)
