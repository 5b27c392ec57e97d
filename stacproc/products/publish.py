"""Publishing a map: its files first and its item last, so no item points at a partial file."""

import hashlib
import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from stacproc._version import __version__
from stacproc.grid import Grid, Tile
from stacproc.products import index, layout, stac
from stacproc.products.cog import cog_bytes, thumbnail_bytes
from stacproc.products.entry import Entry
from stacproc.products.layers import LAYERS, Layer
from stacproc.products.stac import Json
from stacproc.products.store import Store, json_bytes
from stacproc.science.arrays import Mask

Layers = Mapping[Any, NDArray[Any]]
"""Arrays with NaN for no data, each under a name in LAYERS or under a `Layer` of its own."""

_PREVIEWED = {layout.AGB: "agb", layout.CHANGE: "change"}

_CELLS = 25  # along a side: enough to follow a coast, in under a few hundred vertices


@dataclass
class Draft:
    """An item whose files are being written. Nothing refers to them until `publish`."""

    store: Store
    collection: str
    id: str
    grid: Grid
    years: tuple[int, ...]
    outline: shapely.Geometry | None = None  # of the main layer, once that is written

    def write_file(self, name: str, suffix: str, data: bytes) -> Json:
        """Store a file under a name made from its content, and give its asset's fields."""
        digest = hashlib.sha256(data).hexdigest()
        path = f"{layout.data_folder(self.id, self.years)}/{self.id}_{name}.{digest[:12]}{suffix}"
        self.store.write(path, data)
        multihash = f"1220{digest}"
        return {"href": layout.asset_href(path), "file:size": len(data), "file:checksum": multihash}

    def write_layers(self, layers: Layers) -> dict[str, Json]:
        """Store each layer as a COG, and a preview of the main one. Gives their assets."""
        arrays = {LAYERS.get(key, key): array for key, array in layers.items()}
        with ThreadPoolExecutor(min(len(arrays), os.cpu_count() or 1)) as pool:
            written = pool.map(self._write_layer, arrays, arrays.values())
            return {name: asset for assets in written for name, asset in assets.items()}

    def publish(
        self, assets: Mapping[str, Json], properties: Mapping[str, Any], links: Sequence[Json] = ()
    ) -> Entry:
        """Write the item, which replaces any earlier one of its id in a single step."""
        made = {
            "created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            "processing:software": {"stacproc": __version__},
        }
        item = stac.item(
            self.collection,
            self.id,
            self.grid,
            self.years,
            assets,
            made | {**properties},
            self.outline,
        )
        item["links"] += links
        path = layout.item_path(self.collection, self.id)
        self.store.write_json(path, item)
        return index.to_entry(self.store, index.to_row(path, item))

    def _write_layer(self, layer: Layer, array: NDArray[Any]) -> dict[str, Json]:
        stored = layer.encode(array)
        file = self.write_file(layer.name, ".tif", cog_bytes(stored, self.grid, layer))
        assets = {layer.name: file | stac.raster_asset(layer, _statistics(stored, layer))}
        if layer.name == _PREVIEWED[self.collection]:
            self.outline = outline_of(np.isfinite(layer.decode(stored)), self.grid)
            file = self.write_file("thumbnail", ".png", thumbnail_bytes(stored, layer))
            assets["thumbnail"] = file | {
                "type": "image/png",
                "title": "Preview",
                "roles": ["thumbnail"],
            }
        return assets


def publish_item(
    store: Store,
    collection: str,
    id: str,
    grid: Grid,
    years: Sequence[int],
    layers: Layers,
    properties: Mapping[str, Any] | None = None,
) -> Entry:
    """Publish layers on any grid. The id should be `layout.item_id(place, years)`."""
    draft = Draft(store, collection, id, grid, tuple(years))
    return draft.publish(draft.write_layers(layers), properties or {})


def publish_year(
    store: Store,
    tile: Tile,
    year: int,
    layers: Mapping[str, NDArray[Any]],
    calibration: Mapping[str, Any] | None = None,
    properties: Mapping[str, Any] | None = None,
) -> Entry:
    """Publish one tile's map of one year."""
    draft = Draft(store, layout.AGB, layout.item_id(tile.id, [year]), tile.grid(), (year,))
    assets = draft.write_layers(layers)
    if calibration is not None:
        assets["calibration"] = draft.write_file(
            "calibration", ".json", json_bytes(calibration)
        ) | {
            "type": "application/json",
            "title": "Fitted parameters of each image, and the images left out",
            "roles": ["metadata"],
        }
    summary = {"grid:code": f"DEG1-{tile.id}", **_mean_and_area(layers["agb"], draft.grid)}
    return draft.publish(assets, summary | {**(properties or {})})


def _mean_and_area(agb: NDArray[Any], grid: Grid) -> Json:
    """Of the published integers, with each pixel weighted by its area."""
    layer = LAYERS["agb"]
    stored = layer.encode(agb)
    valid = stored != layer.nodata
    area = float(np.count_nonzero(valid, axis=1) @ grid.row_areas_ha)
    total = float(stored.sum(axis=1, where=valid, dtype=np.int64) @ grid.row_areas_ha)
    mean = {"stacproc:mean_agb": round(total / area, 3)} if area else {}
    return {"stacproc:mapped_ha": round(area, 1), **mean}


def _statistics(stored: NDArray[Any], layer: Layer) -> Json | None:
    if layer.resampling != "average":  # classes, flags and years have no mean
        return None
    values = stored[np.isfinite(stored) if stored.dtype.kind == "f" else stored != _nodata(layer)]
    if not values.size:
        return {"valid_percent": 0}
    return {
        "minimum": values.min().item(),
        "maximum": values.max().item(),
        "mean": round(float(values.mean(dtype=np.float64)), 3),
        "valid_percent": round(100 * values.size / stored.size, 3),
    }


def _nodata(layer: Layer) -> float:
    return -1 if layer.nodata is None else layer.nodata


def outline_of(mapped: Mask, grid: Grid) -> shapely.Geometry | None:
    """Polygons without holes around every mapped pixel. None if that is the whole grid, or none."""
    rows, columns = (np.flatnonzero(mapped.any(axis=axis)) for axis in (1, 0))
    if not rows.size:
        return None
    y, x = (_edges(int(used[0]), int(used[-1]) + 1) for used in (rows, columns))
    part = mapped[: y[-1], : x[-1]]
    held = np.logical_or.reduceat(np.logical_or.reduceat(part, y[:-1], axis=0), x[:-1], axis=1)
    if held.all():  # one cell, which spares the union of hundreds
        held, y, x = held[:1, :1], y[[0, -1]], x[[0, -1]]
    i, j = np.nonzero(held)
    cells = shapely.union_all(shapely.box(x[j], y[i], x[j + 1], y[i + 1]))
    filled = shapely.union_all(
        shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(cells)))
    )
    if filled.area == mapped.size:
        return None

    def degrees(pixels: np.ndarray) -> np.ndarray:
        points = np.column_stack(grid.transform @ tuple(pixels.T))
        return points.clip((-180, -90), (180, 90)).round(9)

    return shapely.orient_polygons(shapely.transform(filled.simplify(0), degrees))


def _edges(start: int, stop: int) -> np.ndarray:
    return np.append(np.arange(start, stop, math.ceil((stop - start) / _CELLS)), stop)
