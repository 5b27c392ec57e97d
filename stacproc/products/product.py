"""An opened product: one of ours, or a folder of ESA's CCI Biomass GeoTIFFs."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import Self

import numpy as np
from numpy.typing import NDArray
from rasterio.windows import Window

from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Bounds, Grid, turns_onto
from stacproc.inputs.access.hrefs import shown
from stacproc.products import index, layout
from stacproc.products.about import About
from stacproc.products.entry import Entry
from stacproc.products.frames import Frame
from stacproc.products.layers import LAYERS, MOST_AGB
from stacproc.products.store import Store

Years = int | Sequence[int]
"""One year for a map, or two for a change."""

_TOUCH = 1e-9  # degrees: boxes that only share an edge do not overlap


class Product:
    """The entries that a product held when it was opened, and their pixels."""

    is_raster = False
    notes: Sequence[str] = ()  # on how its files were read

    def __init__(self, store: Store, entries: Iterable[Entry]) -> None:
        self.store = store
        groups = defaultdict(list)
        for entry in entries:
            groups[entry.collection, entry.years].append(entry)
        self._groups = dict(sorted(groups.items()))
        self._bounds = {
            key: np.array([entry.grid.bounds for entry in group]) for key, group in groups.items()
        }
        self.years: list[int] = [years[0] for name, years in self._groups if name == layout.AGB]
        lattices = {entry.grid.per_degree for group in groups.values() for entry in group}
        if len(lattices) > 1:
            raise InputError(f"{store.url} mixes pixel sizes. Keep each in a folder of its own.")
        self.per_degree: float = lattices.pop() if lattices else PIXELS_PER_DEGREE
        self.frame = Frame(self.per_degree)
        self.is_coarse = self.per_degree < PIXELS_PER_DEGREE  # its pixels are means of finer ones

    @classmethod
    def open(cls, url: "str | os.PathLike[str] | Store") -> Self:
        """Open a product, or say why `url` is none."""
        store = Store(url)
        if store.is_local and Path(store.url).is_file():
            raise InputError(f"{store.url} is a file. Give the folder that holds the maps.")
        entries = own_entries(store)
        if not entries and not has_own_catalog(store):
            from stacproc.products.esa import esa_entries

            entries = esa_entries(store) if store.can_list else []
            if not entries:
                raise InputError(
                    f"There is no product at {store.url}. Give an --out of `stacproc run`, or a "
                    "folder of ESA's CCI Biomass GeoTIFFs under their own names."
                )
        return cls(store, entries)

    @property
    def location(self) -> str:
        """Its path or URL."""
        return shown(self.store.url)

    @property
    def name(self) -> str:
        """Its folder's name, which unlike its whole path is fit to publish."""
        return PurePath(self.store.url).name

    @cached_property
    def about(self) -> About:
        """Its title, provider and licence."""
        return About.read(self.store)

    def entries(
        self, collection: str = layout.AGB, years: Years | None = None, bounds: Bounds | None = None
    ) -> list[Entry]:
        """The entries of exactly these years that overlap `bounds`, by years and then id."""
        found: list[Entry] = []
        for key, group in self._groups.items():
            if key[0] != collection or (years is not None and key[1] != _as_tuple(years)):
                continue
            found += (
                group if bounds is None else (group[i] for i in _hits(self._bounds[key], bounds))
            )
        return found

    def reaches(self, bounds: Bounds) -> bool:
        """Whether any map lies in a box in degrees."""
        return bool(self.entries(bounds=bounds))

    def all_entries(self) -> list[Entry]:
        """The maps, and then the changes."""
        return [entry for name in layout.COLLECTIONS for entry in self.entries(name)]

    def read(self, layer: str, years: Years, grid: Grid) -> NDArray[np.float32]:
        """A layer on a window of the product's own lattice, with NaN for no data."""
        if not np.isclose(grid.per_degree, self.per_degree, rtol=1e-12, atol=0):
            raise ValueError(f"the product has {self.per_degree} pixels a degree, unlike {grid}")
        mosaic = np.full(grid.shape, np.nan, np.float32)
        for entry, part, where in self.parts(years, grid):
            if layer in entry.assets:
                values = read_asset(self.store, entry, layer, part)
                np.copyto(mosaic[where], values, where=~np.isnan(values))
        return mosaic

    def parts(self, years: Years, grid: Grid) -> Iterator[tuple[Entry, Grid, tuple[slice, slice]]]:
        """Each entry under a window, the part of it that is, and where in the window that lies."""
        collection = layout.AGB if len(_as_tuple(years)) == 1 else layout.CHANGE
        for entry in self.entries(collection, years, grid.bounds):
            for part, where in self.overlaps(grid, entry.grid):
                yield entry, part, where

    def overlaps(self, grid: Grid, whole: Grid) -> Iterator[tuple[Grid, tuple[slice, slice]]]:
        """The parts of `whole` under a window, on either side of 180°, and their places in it."""
        for turn in turns_onto(grid.bounds, whole.bounds):
            turned = replace(grid, column=grid.column + round(turn * self.per_degree))
            if part := turned.overlap(whole):
                yield part, turned.slices(part)


def read_asset(
    store: Store, entry: Entry, layer: str, part: Grid | None = None
) -> NDArray[np.float32]:
    """One entry's layer, or the `part` of it, with NaN for no data."""
    with store.open_raster(entry.assets[layer]) as dataset:
        if dataset.shape != entry.grid.shape:
            raise InputError(
                f"{store.href(entry.assets[layer])} is not of the size that {entry.id} should be. "
                "Restore the file, or make it again."
            )
        window = Window.from_slices(*entry.grid.slices(part or entry.grid))
        stored = dataset.read(entry.band, window=window)
        tagged = dataset.nodata
    values = LAYERS[layer].decode(stored) if layer in LAYERS else stored.astype(np.float32)
    # Unless a file was clipped with zeros, they are no biomass whatever its tag says.
    if tagged or (layer == "agb" and entry.facts.get("zeros_are_gaps")):
        values[stored == (tagged or 0)] = np.nan
    if layer in ("agb", "agb_sd"):  # a fill that a GIS left untagged when it clipped the file
        values[(values <= -1) | (values > MOST_AGB)] = np.nan
    return values


def own_entries(store: Store) -> list[Entry]:
    """Every item that stacproc has published in a store, listed or not by its catalog yet."""
    has_own_catalog(store)
    maps, changes = (
        [index.to_entry(store, row) for row in index.scan(store, name)]
        for name in layout.COLLECTIONS
    )
    return maps + index.current(changes, maps)


def has_own_catalog(store: Store) -> bool:
    """Whether the root catalog is stacproc's. One of a newer format is refused."""
    try:
        catalog = store.read_json(layout.CATALOG)
    except FileNotFoundError:
        return False
    if "stacproc:format" not in catalog:
        return False
    layout.check_format(catalog["stacproc:format"], store.href(layout.CATALOG))
    return True


def _as_tuple(years: Years) -> tuple[int, ...]:
    return tuple(np.atleast_1d(years).tolist())


def _hits(boxes: NDArray[np.float64], bounds: Bounds) -> NDArray[np.intp]:
    west, south, east, north = bounds
    beside = [
        (boxes[:, 0] < east + turn - _TOUCH) & (boxes[:, 2] > west + turn + _TOUCH)
        for turn in turns_onto(bounds, (-360, -90, 360, 90))  # a crop may be stored beyond 180°
    ]
    level = (boxes[:, 1] < north - _TOUCH) & (boxes[:, 3] > south + _TOUCH)
    return np.flatnonzero(np.any(beside, axis=0) & level)
