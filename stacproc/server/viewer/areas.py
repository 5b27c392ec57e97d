"""What the viewer asks about areas: totals of a drawing or of dropped files, and downloads."""

import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import shapely
from pydantic import Base64Bytes, BaseModel, Field
from shapely.affinity import translate
from shapely.geometry import mapping

from stacproc.analysis.export.extract import Extract
from stacproc.analysis.export.geotiff import write_geotiff
from stacproc.analysis.totals import AreaStats, feature_stats, polygon_stats, tables
from stacproc.analysis.totals.caveats import Caveat
from stacproc.errors import InputError
from stacproc.grid import Grid, enclosing, split_at_180, wrapped
from stacproc.inputs.regions import Feature, read_region
from stacproc.inputs.regions.shapes import clean
from stacproc.inputs.vectors import TEXT_SUFFIXES, vector_files
from stacproc.products.entry import Entry
from stacproc.products.stac import Json
from stacproc.products.store import Store
from stacproc.server import limits
from stacproc.server.contents import Contents
from stacproc.text import without_folders

# GDAL goes by content, and some formats name other files or URLs. GeoPackage,
# Shapefile and FlatGeobuf cannot.
_SIGNATURES = (b"SQLite format 3\0", b"\0\0\x27\x0a", b"fgb\x03fgb")
_LONGEST_STEM = 25  # characters, of a name that is too long to store
_PLAIN_DEGREES = 90  # no reader takes an edge this short to go the other way round the Earth
_DRAWN_TOLERANCE = 1e-4  # degrees: a tenth of a pixel


class Upload(BaseModel):
    """A dropped file."""

    name: str = Field(min_length=1, max_length=1000)
    content: Base64Bytes

    @property
    def stored_name(self) -> str:
        """One that every file system takes, and that cannot leave its folder."""
        safe = re.sub(r'[/\\:*?"<>|\x00-\x1f\ud800-\udfff]|^\.', "_", self.name)
        stem, dot, suffix = safe.rpartition(".")
        return (
            f"{stem[:_LONGEST_STEM]}{dot}{suffix[:_LONGEST_STEM]}"
            if len(safe.encode()) > 200
            else safe
        )


class AreaRequest(BaseModel):
    """A drawn polygon, or the files of one vector layer."""

    geometry: dict[str, Any] | None = None
    files: list[Upload] = Field([], max_length=20)


def total(contents: Contents, period: str, geojson: Any) -> AreaStats:
    """The row that `stats` gives for a polygon, if it is small enough to wait for."""
    area, entries = _drawn(geojson), _entries(contents, period)
    _check_size(contents, entries, [area])
    return _public(contents, polygon_stats(contents.product, area, entries[0].years))


def totals(contents: Contents, period: str, areas: AreaRequest) -> Json:
    """A row for each polygon, then one for all if there are several, and the rows as CSV."""
    entries = _entries(contents, period)
    if areas.files:
        features, notes = _read(areas.files)
    else:
        features, notes = [Feature("Drawn area", _drawn(areas.geometry))], ()
    _check_size(contents, entries, [feature.geometry for feature in features])
    rows = feature_stats(contents.product, features, entries[0].years, notes)
    rows = [_public(contents, row) for row in rows]
    boxes = shapely.bounds(shapely.get_parts([feature.geometry for feature in features]))
    west, _, east, _ = enclosing([Grid.covering(box, 1) for box in boxes]).bounds
    middle = wrapped((west + east) / 2, contents.middle)
    return {
        "rows": tables.records(rows),
        "csv": tables.csv_bytes(rows).decode(),
        "outlines": [_outline(feature, middle) for feature in features],
    }


def download(contents: Contents, layer: str, period: str, bounds: Sequence[float]) -> bytes:
    """A zip of a layer within a box, as a GeoTIFF with its QGIS style."""
    entries, area = contents.entries(layer, period), _box(*bounds)
    _check_size(contents, entries, [area])
    if not any(area.intersects(entry.outline) for entry in entries):
        raise InputError("No map is in sight. Move to one, and try again.")
    extract, archive = Extract.of(contents.product, entries[0].years, area), io.BytesIO()
    with TemporaryDirectory(prefix="stacproc-") as folder, zipfile.ZipFile(archive, "w") as bundle:
        out = Path(folder, f"{layer}_{period}.tif")
        for file in write_geotiff(extract, str(out), None, [layer]):
            bundle.write(file, Path(file).name)
    return archive.getvalue()


def _box(west: float, south: float, east: float, north: float) -> shapely.Geometry:
    """A web map's view, wrapped into ±180° and cut at the poles."""
    if west >= east or max(south, -90) >= min(north, 90):
        raise InputError("No part of the Earth is in sight.")
    halves = split_at_180((west, max(south, -90), east, min(north, 90)))
    return shapely.union_all([shapely.box(*half) for half in halves]).segmentize(_PLAIN_DEGREES)


def _outline(feature: Feature, around: float) -> Json:
    """For the map: in one piece across 180°, on the copy of the world that shows the product."""
    parts = shapely.get_parts(feature.geometry.simplify(_DRAWN_TOLERANCE))
    x = shapely.get_x(shapely.centroid(parts))
    parts = [
        translate(part, turn) for part, turn in zip(parts, wrapped(x, around) - x, strict=True)
    ]
    label = max(parts, key=lambda part: part.area).point_on_surface()
    shape = mapping(shapely.MultiPolygon(parts))
    return {"name": feature.name, "geometry": shape, "label": [label.y, label.x]}


def _entries(contents: Contents, period: str) -> list[Entry]:
    return contents.entries("change" if "-" in period else "agb", period)


def _public(contents: Contents, row: AreaStats) -> AreaStats:
    """With no local paths, and no advice on options, of which the page has none."""
    notes = tuple(without_folders(Caveat.of(note).finding) for note in row.notes)
    return replace(row, product=contents.product.name, notes=notes)


def _check_size(
    contents: Contents, entries: Sequence[Entry], areas: Sequence[shapely.Geometry]
) -> None:
    if len(areas) > limits.TOTAL_POLYGONS:
        raise _too_many()
    # By bounding boxes, since that is what is read. Areas that overlap are each read.
    tiles, degrees = shapely.STRtree([shapely.box(*e.grid.bounds) for e in entries]), 0.0
    for area in areas:
        windows = shapely.union_all(shapely.envelope(shapely.get_parts(area)))
        degrees += shapely.area(tiles.geometries[tiles.query(windows)] & windows).sum()
        if degrees * contents.product.per_degree**2 > limits.TOTAL_PIXELS:
            raise limits.too_large(
                f"This area spans over {limits.TOTAL_PIXELS // 10**6} million pixels of the map. "
                "Choose a smaller one, or use stacproc stats or export, which have no such limit."
            )


def _too_many() -> Exception:
    return limits.too_large(
        f"There are over {limits.TOTAL_POLYGONS:,} polygons. Use stacproc stats for so many."
    )


def _read(uploads: Sequence[Upload]) -> tuple[list[Feature], tuple[str, ...]]:
    with TemporaryDirectory(prefix="stacproc-") as scratch:
        for upload in uploads:
            Store(scratch).write(upload.stored_name, upload.content)
        path = Path(scratch) if uploads[1:] else Path(scratch, uploads[0].stored_name)
        try:
            with vector_files(path, limits.UNPACKED_BYTES) as files:
                for file in files:
                    _check_format(file)
        except InputError as error:
            raise InputError(f"Cannot use {uploads[0].name}: {error}") from None
        try:
            return read_region(path, check=_check_shapes)
        except InputError as error:
            raise InputError(str(error).replace(str(path), uploads[0].name)) from None


def _check_format(file: Path) -> None:
    if file.is_dir() or file.suffix.lower() in TEXT_SUFFIXES:  # a geodatabase, or parsed by us
        return
    with file.open("rb") as opened:
        if not opened.read(16).startswith(_SIGNATURES):
            raise InputError(
                "the viewer takes GeoJSON, KML, GeoPackage, FlatGeobuf, a Shapefile with its other "
                "files, and archives of those or of a geodatabase. For others, use stacproc stats."
            )


def _check_shapes(shapes: Sequence[shapely.Geometry | None]) -> None:
    """Refuse outlines that would take long to mend or to sum, before either is tried."""
    if shapely.get_num_coordinates(shapes).sum() > limits.FILE_VERTICES:
        raise limits.too_large(
            f"The outlines have over {limits.FILE_VERTICES:,} vertices. Use stacproc stats."
        )
    parts = shapely.get_parts(shapely.get_parts(shapes))
    tangled = parts[~shapely.is_valid(parts)]
    if (shapely.get_num_coordinates(tangled) ** 2.0).sum() > limits.TANGLED_VERTICES**2:
        raise limits.too_large(
            f"The outline is invalid ({shapely.is_valid_reason(tangled[0])}) and too long to mend "
            "here. Use stacproc stats."
        )


def _drawn(geojson: Any) -> shapely.Geometry:
    geometry = limits.read_geometry(geojson)
    if geometry.geom_type not in ("Polygon", "MultiPolygon"):
        raise InputError("A total needs a Polygon or a MultiPolygon.")
    if shapely.get_num_geometries(geometry) > limits.TOTAL_POLYGONS:
        raise _too_many()
    _check_shapes([geometry])
    try:
        area = clean(geometry)
    except InputError as error:
        raise InputError(f"Cannot use the outline: {error}") from None
    if area.is_empty:
        raise InputError("The outline encloses no area.")
    return area
