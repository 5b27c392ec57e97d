"""Writing simulated rasters as a static STAC catalog."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pystac
import rasterio
import shapely
from affine import Affine
from numpy.typing import NDArray

from stacproc.grid import Grid, Tile

AssetPixels = Mapping[str, tuple[NDArray[Any], float | None]]
"""Pixels and their nodata value, by asset name."""


def write_raster(
    path: Path, pixels: NDArray[Any], transform: Affine, nodata: float | None, epsg: int = 4326
) -> None:
    """Write one band, or several, as a tiled GeoTIFF."""
    bands = pixels.reshape(-1, *pixels.shape[-2:])
    count, height, width = bands.shape
    layout = {"tiled": True, "compress": "zstd", "zstd_level": 1}
    layout["predictor"] = 3 if pixels.dtype.kind == "f" else 2
    path.parent.mkdir(parents=True, exist_ok=True)
    crs = rasterio.CRS.from_epsg(epsg)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, pixels.dtype, nodata, **layout
    ) as file:
        file.write(bands)


class CatalogWriter:
    """Collects items, and writes the catalog once all their files exist."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._items: dict[str, list[pystac.Item]] = {}

    def add(
        self, collection: str, item: pystac.Item, layers: AssetPixels, transform: Affine, epsg: int
    ) -> None:
        """Write an item's rasters."""
        for name, (pixels, nodata) in layers.items():
            path = self.folder / collection / item.id / f"{name}.tif"
            write_raster(path, pixels, transform, nodata, epsg)
            asset = pystac.Asset(f"./{path.name}", media_type=pystac.MediaType.GEOTIFF)
            asset.roles = ["data"]
            item.add_asset(name, asset)
        item.ext.add("proj")
        item.ext.proj.apply(epsg=epsg, shape=list(pixels.shape), transform=list(transform)[:6])
        self._items.setdefault(collection, []).append(item)

    def add_tiles(self, collection: str, year: int, grid: Grid, layers: AssetPixels) -> None:
        """Write a year's geographic layers, as an item for each 1° tile that they touch."""
        start = datetime(year, 1, 1, tzinfo=UTC)
        end = datetime(year, 12, 31, 23, 59, 59, tzinfo=UTC)
        for tile, part in _tile_parts(grid):
            cut = {name: (a[grid.slices(part)], nodata) for name, (a, nodata) in layers.items()}
            placed = replace(part, column=part.column % round(360 * grid.per_degree))
            item = new_item(f"{tile.id}_{year}", shapely.box(*placed.bounds), start)
            item.common_metadata.start_datetime, item.common_metadata.end_datetime = start, end
            self.add(collection, item, cut, placed.transform, 4326)

    def save(self) -> None:
        """Write the items, their collections and catalog.json, with relative links."""
        catalog = pystac.Catalog("simulated-inputs", "Simulated inputs. Nothing here was observed.")
        for name, items in sorted(self._items.items()):
            extent = pystac.Extent.from_items(items)
            collection = pystac.Collection(name, f"Simulated {name}.", extent, license="CC0-1.0")
            collection.add_items(sorted(items, key=lambda item: item.id))
            catalog.add_child(collection)
        catalog.normalize_and_save(str(self.folder), pystac.CatalogType.SELF_CONTAINED)


def new_item(name: str, footprint: shapely.Geometry, time: datetime) -> pystac.Item:
    """An item with no assets yet."""
    return pystac.Item(name, footprint.__geo_interface__, list(footprint.bounds), time, {})


def _tile_parts(grid: Grid) -> Iterator[tuple[Tile, Grid]]:
    west, south, east, north = grid.bounds
    for left, bottom in np.ndindex(math.ceil(east - west) + 1, math.ceil(north - south) + 1):
        x, y = math.floor(west) + left, math.floor(south) + bottom
        if part := grid.overlap(Grid.covering((x, y, x + 1, y + 1), grid.per_degree)):
            yield Tile.at(x + 0.5, y + 0.5), part
