"""A layer's values on a Web Mercator tile, gathered from every item that the tile touches."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache
from morecantile import Tile
from numpy.typing import NDArray
from rio_tiler import reader
from rio_tiler.constants import WEB_MERCATOR_CRS, WEB_MERCATOR_TMS

from stacproc.products.entry import Entry
from stacproc.products.layers import Layer
from stacproc.products.store import Store
from stacproc.science.arrays import Floats

SIZE = 256

# Out to this zoom a tile may touch thousands of items, too many to open for each request. It is
# drawn from their miniatures, which are read once and are as fine as this zoom needs.
FAR_ZOOM = 6
_MEANS_ZOOM = 2  # where a degree is under three pixels wide
_MINIATURE_PER_DEGREE = 47
_MINIATURE_SAMPLES = 3  # each way; 3 × 47 is the size of a 1° tile's smallest overview
_MINIATURE_BYTES = 400_000_000  # a layer of 15,000 items takes 66 MB
_BATCH = 32


def bounds_of(tile: Tile) -> tuple[float, float, float, float]:
    """A tile's bounds in degrees."""
    (west, east), (north, south) = _degrees(tile, np.array([0, SIZE]))
    return west, south, east, north


class _Place(NamedTuple):
    """The pixels of a tile whose centres lie in an item."""

    entry: Entry
    rows: slice
    columns: slice


def near(store: Store, entries: Sequence[Entry], layer: Layer, tile: Tile) -> Floats:
    """The tile from the items' files, with NaN for no data."""
    left, bottom, right, top = WEB_MERCATOR_TMS.xy_bounds(tile)
    x, y = np.linspace(left, right, SIZE + 1), np.linspace(top, bottom, SIZE + 1)

    def warp(place: _Place) -> Floats:
        entry, rows, columns = place
        with store.open_raster(entry.assets[layer.name]) as dataset:
            nodata = _nodata(dataset)
            image = reader.part(
                dataset,
                (x[columns.start], y[rows.stop], x[columns.stop], y[rows.start]),
                height=rows.stop - rows.start,
                width=columns.stop - columns.start,
                dst_crs=WEB_MERCATOR_CRS,
                indexes=entry.band,
                nodata=nodata,
            )
        return _decoded(image.array.filled(nodata)[0], layer, nodata)

    values = np.full((SIZE, SIZE), np.nan, np.float32)
    places = _places(entries, tile)
    for place, part in zip(places, store.each(warp, places), strict=True):
        values[place.rows, place.columns] = part
    return values


class Miniatures:
    """Each file at about 2 km a pixel, kept in memory."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._kept: LRUCache = LRUCache(_MINIATURE_BYTES, lambda array: array.nbytes)
        self._lock = threading.Lock()

    def far(
        self, entries: Sequence[Entry], layer: Layer, tile: Tile, seconds: float = math.inf
    ) -> tuple[Floats, int]:
        """The tile, and how many items are missing from it because reading took over `seconds`.

        No data is NaN, and a missing item is infinite.
        """
        values = np.full((SIZE, SIZE), np.nan, np.float32)
        longitudes, latitudes = _degrees(tile, np.arange(SIZE) + 0.5)
        places, missing = _paint_means(values, _places(entries, tile), layer, tile), 0
        miniatures = self._gather([p.entry for p in places], layer, time.monotonic() + seconds)
        for (entry, rows, columns), miniature in zip(places, miniatures, strict=True):
            if miniature is None:
                values[rows, columns] = np.inf
                missing += 1
                continue
            (west, south, east, north), (height, width) = entry.grid.bounds, miniature.shape
            y = (north - latitudes[rows]) * (height / (north - south))
            x = (longitudes[columns] - west) * (width / (east - west))
            sampled = miniature.take(y.astype(int), 0, mode="clip")
            values[rows, columns] = sampled.take(x.astype(int), 1, mode="clip")
        return values, missing

    def _gather(self, entries: list[Entry], layer: Layer, deadline: float) -> Iterator[Any]:
        def key(entry: Entry) -> tuple[str, int]:
            return entry.assets[layer.name], entry.band

        def read(entry: Entry) -> NDArray[np.float16]:
            return _miniature(self._store, entry, layer)

        reads = 0
        for start in range(0, len(entries), _BATCH):
            batch = entries[start : start + _BATCH]
            with self._lock:
                found = {key(entry): self._kept.get(key(entry)) for entry in batch}
            absent = [entry for entry in batch if found[key(entry)] is None]
            if absent and (not reads or time.monotonic() < deadline):  # so it always gets on
                fresh = dict(zip(map(key, absent), self._store.each(read, absent), strict=True))
                with self._lock:
                    self._kept.update(fresh)
                found |= fresh
                reads += 1
            yield from (found[key(entry)] for entry in batch)


def _places(entries: Sequence[Entry], tile: Tile) -> list[_Place]:
    """Each item's rows and columns in a tile. Items that hold no pixel's centre are left out."""
    longitudes, latitudes = _degrees(tile, np.arange(SIZE) + 0.5)
    west, south, east, north = np.reshape([entry.grid.bounds for entry in entries], (-1, 4)).T
    across = np.searchsorted(longitudes, [west, east]).T.tolist()
    down = np.searchsorted(-latitudes, [-north, -south]).T.tolist()
    return [
        _Place(entry, slice(top, bottom), slice(left, right))
        for entry, (top, bottom), (left, right) in zip(entries, down, across, strict=True)
        if top < bottom and left < right
    ]


def _paint_means(values: Floats, places: list[_Place], layer: Layer, tile: Tile) -> list[_Place]:
    """At world scale, fill 1° items with their recorded mean AGB. Returns those still to read."""
    if tile.z > _MEANS_ZOOM or layer.name != "agb":
        return places
    rest = []
    for place in places:
        entry, rows, columns = place
        if entry.grid.width <= entry.grid.per_degree and "mean_agb" in entry.facts:
            values[rows, columns] = entry.facts["mean_agb"]
        else:
            rest.append(place)
    return rest


def _miniature(store: Store, entry: Entry, layer: Layer) -> NDArray[np.float16]:
    scale = min(_MINIATURE_PER_DEGREE / entry.grid.per_degree, 1)
    height, width = (max(round(side * scale), 1) for side in entry.grid.shape)
    n = 1 if layer.classes or scale == 1 else _MINIATURE_SAMPLES
    with store.open_raster(entry.assets[layer.name]) as dataset:
        stored = dataset.read(entry.band, out_shape=(height * n, width * n))
        values = _decoded(stored, layer, _nodata(dataset))
    samples = np.array([values[row::n, column::n] for row in range(n) for column in range(n)])
    with np.errstate(invalid="ignore", over="ignore"):  # 0 / 0 is no data
        mean = np.nansum(samples, axis=0) / np.count_nonzero(~np.isnan(samples), axis=0)
        return np.clip(mean, -6e4, 6e4).astype(np.float16)


def _nodata(dataset: Any) -> float:
    """The file's nodata value. Where it has none, or 0 (a real biomass), one that never occurs."""
    dtype = np.dtype(dataset.dtypes[0])
    return dataset.nodata or (math.nan if dtype.kind == "f" else np.iinfo(dtype).max)


def _decoded(stored: NDArray[Any], layer: Layer, nodata: float) -> Floats:
    return np.where(stored == nodata, np.float32(np.nan), layer.decode(stored))


def _degrees(tile: Tile, pixels: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The longitudes and the latitudes that lie so many pixels from a tile's top left corner."""
    x, y = ((index + pixels / SIZE) / 2**tile.z for index in (tile.x, tile.y))
    return 360 * x - 180, np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * y))))
