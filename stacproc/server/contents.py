"""What there is to draw in a product: which layers, in which periods, and where."""

import html
import math
from collections.abc import Sequence
from functools import cached_property

from fastapi import HTTPException

from stacproc.analysis.selection import first_property
from stacproc.grid import Bounds, Grid, eastward, enclosing
from stacproc.products import layout, stac
from stacproc.products.entry import Entry
from stacproc.products.layers import CHANGE_ITEM_LAYERS, LAYERS, Layer
from stacproc.products.origins import warnings_of
from stacproc.products.product import Product
from stacproc.text import without_folders


def period_of(entry: Entry) -> str:
    """An entry's years as URLs have them: 2021, or 2019-2021 for a change."""
    return "-".join(map(str, entry.years))


def drawn_as(name: str, period: str) -> Layer:
    """A layer with the colours that it has in a period."""
    return LAYERS[name].during([int(year) for year in period.split("-")])


class Contents:
    """The layers that have colours, each with its periods in order."""

    def __init__(self, product: Product) -> None:
        self.product = product
        credits = [*product.about.stated().values(), first_property(product, "stacproc:credit")]
        # As HTML, which is how both TileJSON and Leaflet take an attribution.
        self.credit = html.escape(" · ".join(filter(None, credits)))
        self.pixel_zoom = max(math.ceil(math.log2(product.per_degree * 360 / 256)), 0)
        # Two zooms past the pixels' own, so that their edges are drawn where they are.
        self.max_zoom = max(self.pixel_zoom + 2, 12)
        self._where: dict[tuple[str, str], tuple[str, tuple[int, ...]]] = {}
        for collection in layout.COLLECTIONS:
            kinds = {(e.years, *e.assets): e for e in product.entries(collection)}
            for entry in kinds.values():
                for name in filter(lambda name: _belongs(name, collection), entry.assets):
                    self._where[name, period_of(entry)] = collection, entry.years
        # Of periods with one end the longest comes last, since that is the one shown first.
        ordered = sorted(self._where, key=lambda key: (key[1][-4:], -int(key[1][:4])))
        every = {name: [period for layer, period in ordered if layer == name] for name in LAYERS}
        self.periods = {name: periods for name, periods in every.items() if periods}

    @cached_property
    def middle(self) -> float:
        """The longitude on which the viewer opens. It may lie beyond 180°."""
        west, _, east, _ = eastward(extent(self.product.all_entries()))
        return (west + east) / 2

    def entries(self, layer: str, period: str, bounds: Bounds | None = None) -> list[Entry]:
        """The entries that hold a layer in a period. An unknown layer or period is a 404."""
        if layer not in self.periods:
            raise HTTPException(404, f"The layers are: {', '.join(self.periods) or 'none yet'}.")
        if (layer, period) not in self._where:
            raise HTTPException(404, f"The years of {layer} are: {', '.join(self.periods[layer])}.")
        found = self.product.entries(*self._where[layer, period], bounds)
        return [entry for entry in found if layer in entry.assets]

    def warnings(self, period: str) -> tuple[str, ...]:
        """What the maps of a period's years warn of."""
        years = map(int, period.split("-"))
        maps = (entry for year in years for entry in self.product.entries(years=year))
        return tuple(map(without_folders, warnings_of(maps)))


def extent(entries: Sequence[Entry]) -> list[float]:
    """The narrowest box round what is mapped. Its west exceeds its east if it crosses 180°."""
    grids = [Grid.covering(e.bounds, e.grid.per_degree) if e.geometry else e.grid for e in entries]
    west, south, east, north = enclosing(grids).bounds
    crosses = east > 180 and west > -180
    return stac.bbox([west, south, east - 360 * crosses, north])


def _belongs(name: str, collection: str) -> bool:
    """Whether a layer is drawn from this collection.

    A change item also links the later year's biomass, but that is drawn from the year's own item.
    """
    drawable = name in LAYERS and bool(LAYERS[name].colours)
    return drawable and (name in CHANGE_ITEM_LAYERS) == (collection == layout.CHANGE)
