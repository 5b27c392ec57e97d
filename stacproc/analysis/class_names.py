"""The names of a class map's classes, wherever GDAL, a GIS or a provider has put them."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import rasterio.shutil
from rasterio.io import DatasetReader, MemoryFile

_NAME_FIELD = re.compile(r"name|class|label|desc|categ|type|cover|strat", re.IGNORECASE)
_TEXT, _NAME_USAGE, _VALUE_USAGES = "2", "2", ("3", "5")  # GDAL's codes in an attribute table

Names = dict[int, str]


def class_names(dataset: DatasetReader, band: int) -> Names:
    """By code. A name that several codes share gets its code too, so that each is unique."""
    names: Names = {}
    with suppress(ElementTree.ParseError, OSError):
        for found in _stated(dataset, band):
            if names := {code: name.strip() for code, name in found.items() if name.strip()}:
                break
    uses = Counter(names.values())
    return {code: f"{name} ({code})" if uses[name] > 1 else name for code, name in names.items()}


def _stated(dataset: DatasetReader, band: int) -> Iterator[Names]:
    described = _as_vrt(dataset).findall("VRTRasterBand")[band - 1]
    yield {code: one.text or "" for code, one in enumerate(described.iter("Category"))}
    yield _attribute_table(described)
    for tags in (dataset.tags(band), dataset.tags()):
        yield from _tagged({key.lower(): text for key, text in tags.items()})
    if (file := Path(dataset.name)).is_file():
        yield _arcgis_table(file.with_name(f"{file.name}.vat.dbf"))
        if (style := file.with_suffix(".qml")).is_file():
            entries = ElementTree.parse(style).iter("paletteEntry")
            yield _paired([(one.get("value", ""), one.get("label", "")) for one in entries])


def _as_vrt(dataset: DatasetReader) -> ElementTree.Element:
    """rasterio shows neither categories nor attribute tables, but GDAL copies both to a VRT."""
    with MemoryFile(ext=".vrt") as file:
        rasterio.shutil.copy(dataset, file.name, driver="VRT")
        return ElementTree.fromstring(file.read())


def _attribute_table(band: ElementTree.Element) -> Names:
    fields = [{part.tag: part.text or "" for part in one} for one in band.iter("FieldDefn")]
    texts = [k for k, field in enumerate(fields) if field["Type"] == _TEXT]
    texts.sort(key=lambda k: (fields[k]["Usage"] != _NAME_USAGE, _unnamed(fields[k]["Name"])))
    values = [
        k
        for k, field in enumerate(fields)
        if field["Usage"] in _VALUE_USAGES or field["Name"].lower() == "value"
    ]
    rows = [[cell.text or "" for cell in row] for row in band.iter("Row")] if texts else []
    return _paired([(row[values[0]] if values else k, row[texts[0]]) for k, row in enumerate(rows)])


def _arcgis_table(path: Path) -> Names:
    if not path.is_file():
        return {}
    from pyogrio import raw

    about, _, _, columns = raw.read(path, read_geometry=False)
    table = {name.lower(): values for name, values in zip(about["fields"], columns, strict=True)}
    texts = sorted((name for name in table if table[name].dtype == object), key=_unnamed)
    if not texts or "value" not in table:
        return {}
    return _paired(list(zip(table["value"], table[texts[0]], strict=True)))


def _tagged(tags: dict[str, str]) -> Iterator[Names]:
    """CF's flags, WorldCover's legend, a JSON object, or a tag for each class."""
    for values, meanings in (("flag_values", "flag_meanings"), ("class_values", "class_names")):
        codes, text = re.findall(r"-?\d+", tags.get(values, "")), tags.get(meanings, "")
        words = [word.replace("_", " ") for word in text.split()]
        if meanings == "class_names" or len(words) != len(codes):
            words = text.split(",")
        if len(codes) == len(words):
            yield _paired(list(zip(codes, words, strict=True)))
    for text in (tags[key] for key in tags if re.search("legend|class|categor", key)):
        with suppress(ValueError, AttributeError, RecursionError):
            yield _paired(list(json.loads(text).items()))
        lines = re.findall(r"(?:^|[\n;,])\s*(\d+)[\s:=]+(\D.*?)(?=[\n;,]\s*\d+[\s:=]|\s*\Z)", text)
        yield _paired(lines) if lines[1:] else {}
    keyed = ((re.fullmatch(r"(?:class|category|value)?_?(\d+)", k), t) for k, t in tags.items())
    yield _paired([(key[1], text) for key, text in keyed if key])


def _paired(pairs: list[tuple[object, object]]) -> Names:
    names = {}
    for code, name in pairs:
        with suppress(ValueError, OverflowError):
            names[int(float(str(code)))] = name if isinstance(name, str) else ""
    return names


def _unnamed(field: str) -> bool:
    return not _NAME_FIELD.search(field)
