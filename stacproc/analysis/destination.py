"""Publishing what is derived from a product, without ever replacing somebody's maps."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from stacproc.analysis.selection import bias_models
from stacproc.analysis.zonal.aggregator import common_area
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Grid, Tile, blocks
from stacproc.products import index, layout
from stacproc.products.catalog import check_writable
from stacproc.products.entry import Entry
from stacproc.products.layers import LAYERS, Layer
from stacproc.products.origins import inherited, plots_fit, shared_level_errors
from stacproc.products.product import Product, own_entries
from stacproc.products.publish import Draft, publish_item
from stacproc.products.store import Store
from stacproc.science.arrays import Floats
from stacproc.science.statistics.change import change_layers

Arrays = Mapping[str, Floats]

INHERITED = ("stacproc:credit", "stacproc:aggregation", "stacproc:plots")
_ITEM_SIDE = 1500  # cells: one file holds the globe at 0.25°, or a 10° tile at 0.01°


@dataclass(frozen=True)
class Destination:
    """A store, and the properties of every item that is written to it."""

    store: Store
    properties: Mapping[str, Any]
    source: Product
    bias_models: Mapping[int, Any] = field(default_factory=dict)  # of the source, by year
    _marks: dict[int, str] = field(default_factory=dict)

    @classmethod
    def open(cls, out: str | os.PathLike[str], source: Product, options: Mapping[str, Any]) -> Self:
        """`out` may hold only maps that were made from the same source with the same options."""
        store = Store(out)
        check_writable(store)
        places = [source.store.url]
        if store.is_local and source.store.is_local:  # so that the two may be moved together
            places.insert(0, os.path.relpath(source.store.url, store.url))
        ids = [_digest([place, options]) for place in places]
        held = {
            e.facts.get("settings_id") for e in own_entries(store) if e.collection == layout.AGB
        }
        if store.url == source.store.url or not held <= set(ids):
            raise InputError(f"{store.url} holds other maps. Give --out a folder of its own.")
        settings_id = next(iter(held), ids[0])
        first: dict[str, Any] = next((entry.item["properties"] for entry in source.entries()), {})
        kept = {name: value for name in INHERITED if (value := first.get(name))}
        properties = {**kept, "stacproc:settings_id": settings_id, "stacproc:source": source.name}
        if fitted := plots_fit(first):
            properties["stacproc:plots"] = {
                k: fitted[k] for k in ("plots", "fingerprints") if k in fitted
            }
        source.about.save(store)
        return cls(store, properties, source, bias_models(source))

    def publish_map(
        self, place: str, year: int, grid: Grid, layers: Arrays, properties: Mapping[str, Any]
    ) -> Entry:
        """Publish one year. Layers without a value, as SD is without its file, are left out."""
        id, known = layout.item_id(place, [year]), _known(layers, grid)
        if year in self.bias_models:
            properties = {"stacproc:bias_model": self.bias_models[year], **properties}
        made = self._made_from(self.source.entries(years=year, bounds=grid.bounds))
        made["stacproc:made_from"] = self._mark(year)
        return publish_item(self.store, layout.AGB, id, grid, [year], known, {**made, **properties})

    def publish_change(
        self, maps: tuple[Entry, Entry], before: Arrays, after: Arrays
    ) -> Entry | None:
        """Publish the change between two of this store's maps, if they share any area."""
        earlier, later = maps
        years = (*earlier.years, *later.years)
        layers = change_between(before, after, years[1] - years[0], shared_level_errors(*maps))
        if np.isnan(layers["change"]).all():
            return None
        id = layout.item_id(layout.place_of(later.id), years)
        draft = Draft(self.store, layout.CHANGE, id, later.grid, years)
        shared = {k: v for k, v in later.item["assets"].items() if k in ("agb", "agb_sd")}
        properties = self._made_from(maps)
        if all("agb_sd" in entry.assets for entry in maps):
            properties["stacproc:sources"] = index.sources(earlier, later)
        return draft.publish(draft.write_layers(_known(layers, later.grid)) | shared, properties)

    def outdated_years(self) -> list[int]:
        """The years held here whose maps in the source have been made anew, or withdrawn."""
        held = (entry for entry in own_entries(self.store) if entry.collection == layout.AGB)
        marks = {(entry.years[0], entry.facts.get("made_from")) for entry in held}
        return sorted({year for year, mark in marks if mark != self._mark(year)})

    def _mark(self, year: int) -> str:
        """Of the source's files of a year, whose names stand for their content."""
        if year not in self._marks:
            entries = self.source.entries(years=year)
            self._marks[year] = _digest(
                [[e.assets.get(n) for n in ("agb", "agb_sd")] for e in entries]
            )
        return self._marks[year]

    def _made_from(self, sources: Sequence[Entry]) -> dict[str, Any]:
        """The properties of every item, with the origins and warnings of its `sources`."""
        handed_on, name = inherited(sources), "stacproc:warnings"
        warnings = dict.fromkeys([*handed_on.get(name, ()), *self.properties.get(name, ())])
        return {**self.properties, **handed_on, name: list(warnings)}


def _digest(document: Any) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:12]


def item_areas(product: Product, per_degree: float) -> dict[str, Grid]:
    """Windows of a coarse lattice that hold the product, each named after a north-west tile."""
    whole = _around(product.entries(), per_degree)
    _, south, east, _ = whole.bounds
    if east > 180 + 1e-6 or south < -90 - 1e-6:
        fitting = 180 / round(180 * per_degree)
        raise InputError(
            f"Cells of {1 / per_degree:g}° do not fit the globe, whose edge this product reaches. "
            f"Give a resolution that divides 180°, such as {fitting:.12g}."
        )
    areas = {}
    for block in blocks(whole, _ITEM_SIDE):
        entries = product.entries(bounds=block.bounds)
        if entries and (cells := _around(entries, per_degree).overlap(block)):
            west, _, _, north = block.bounds
            areas[Tile.at(west + 1e-9, north - 1e-9).id] = cells
    return areas


def _around(entries: Sequence[Entry], per_degree: float) -> Grid:
    west, south, east, north = zip(*(entry.grid.bounds for entry in entries), strict=True)
    return Grid.covering((min(west), min(south), max(east), max(north)), per_degree)


def read_year(source: Product, year: int, grid: Grid) -> Arrays:
    """The layers that change is computed from, and those that go with them in an aggregate."""
    coarse = any("mapped_area" in entry.assets for entry in source.entries(years=year))
    names = ("agb", "agb_sd", "agb_total", "mapped_area") if coarse else ("agb", "agb_sd")
    return {name: source.read(name, year, grid) for name in names}


def level_errors(source: Product, years: Sequence[int], grid: Grid) -> tuple[Floats, Floats]:
    """`shared_level_errors` for each pixel of a window."""
    errors = np.zeros((2, *grid.shape), np.float32)
    earlier = {entry.grid: entry for entry, _, _ in source.parts(years[0], grid)}
    for later, _, where in source.parts(years[1], grid):
        if later.grid in earlier:
            errors[0][where], errors[1][where] = shared_level_errors(earlier[later.grid], later)
    return errors[0], errors[1]


def change_between(
    before: Arrays, after: Arrays, years_between: int, errors: tuple[Any, Any]
) -> dict[str, Floats]:
    """The change layers of two years' `agb` and `agb_sd`. The difference needs no SD."""
    _, sd, flag = change_layers(
        before["agb"], before["agb_sd"], after["agb"], after["agb_sd"], years_between, errors
    )
    change = after["agb"] - before["agb"]
    if "mapped_area" in after:
        unlike = common_area(before["mapped_area"], after["mapped_area"]) == 0
        change[unlike] = sd[unlike] = flag[unlike] = np.nan
    return {"change": change, "change_sd": sd, "change_qf": flag}


def stored_as(name: str, per_degree: float) -> Layer:
    """A layer at this resolution. Coarse amounts are not rounded: their errors can be below 1."""
    layer = LAYERS[name]
    return layer.as_float() if per_degree < PIXELS_PER_DEGREE and layer.ramp else layer


def _known(layers: Arrays, grid: Grid) -> dict[Layer, Floats]:
    return {
        stored_as(name, grid.per_degree): values
        for name, values in layers.items()
        if not np.isnan(values).all()
    }
