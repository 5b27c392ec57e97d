"""The years and the area of a product that an export holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import shapely

from stacproc._version import __version__
from stacproc.analysis.destination import change_between, level_errors, read_year, stored_as
from stacproc.analysis.provenance import input_name
from stacproc.analysis.selection import chosen_years, first_property
from stacproc.errors import InputError
from stacproc.grid import Grid, enclosing
from stacproc.inputs.reading.warp.gdal import centres_within
from stacproc.inputs.regions import AreaLike, coverage, read_region
from stacproc.products import layout
from stacproc.products.entry import Entry
from stacproc.products.layers import CHANGE_ITEM_LAYERS, LOSS_YEAR, Layer
from stacproc.products.origins import attributes
from stacproc.products.product import Product
from stacproc.science.arrays import Floats

CHANGE_LAYERS = ("change", "change_sd", "change_qf")
_MOST_PIXELS = 10**10


class OutputBand(NamedTuple):
    """A layer of one year, or of the change between two."""

    layer: Layer
    years: tuple[int, ...]


@dataclass(frozen=True)
class Extract:
    """Some years of a product, within an area."""

    product: Product
    years: list[int]
    area: shapely.Geometry | None
    entries: list[Entry]  # the maps of those years that reach into the area
    windows: list[Grid]  # the parts of those that do
    notes: tuple[str, ...] = ()  # on how the area was read

    @classmethod
    def of(
        cls,
        product: Product,
        year: int | Sequence[int] | None,
        aoi: AreaLike | None,
        aoi_layer: str | None = None,
    ) -> Self:
        """Refuses an area with no map in it."""
        years = chosen_years(product, year)
        entries = [entry for one in years for entry in product.entries(years=one)]
        if aoi is None:
            if aoi_layer is not None:
                raise InputError("--aoi-layer names a layer of --aoi, which is not given.")
            return cls(product, years, None, entries, [entry.grid for entry in entries])
        features, notes = read_region(aoi, layer=aoi_layer, keep_repeats=True)
        area = shapely.union_all([feature.geometry for feature in features])
        shapely.prepare(area)
        inside = [(entry, part) for entry in entries if (part := _within(area, entry.grid))]
        if not inside:
            raise InputError(
                f"{input_name(aoi)} lies outside the product's maps. Check its place and CRS."
            )
        windows = [window for _, part in inside for window in part]
        return cls(product, years, area, [entry for entry, _ in inside], windows, notes)

    def grid(self) -> Grid:
        """One window that holds it all. It may pass 180° E."""
        grid = enclosing(self.windows)
        check_size(grid.shape)
        return grid

    def holds(self, layer: str) -> bool:
        """Whether any of the maps has this layer."""
        entries = self.entries
        if layer == LOSS_YEAR:  # which cannot be worked out from two years' maps
            entries = self.product.entries(layout.CHANGE, (self.years[0], self.years[-1]))
        return any(layer in entry.assets for entry in entries)

    def bands(self, layers: Sequence[str]) -> list[OutputBand]:
        """Each year's layers in turn, and then those of the change from the first to the last."""
        stored = [stored_as(name, self.product.per_degree) for name in layers]
        yearly = [layer for layer in stored if layer.name not in CHANGE_ITEM_LAYERS]
        return [OutputBand(layer, (year,)) for year in self.years for layer in yearly] + [
            OutputBand(layer, (self.years[0], self.years[-1]))
            for layer in stored
            if layer not in yearly
        ]

    def read(self, bands: Sequence[OutputBand], grid: Grid) -> Floats | None:
        """(band, row, column), NaN where a pixel's centre is outside the area. None if all is."""
        if not self.product.entries(bounds=grid.bounds):
            return None
        pairs = {band.years for band in bands if band.layer.name in CHANGE_LAYERS}
        change = {pair: self._change(pair, grid) for pair in pairs}
        values = np.stack(
            [
                change[years][layer.name]
                if layer.name in CHANGE_LAYERS
                else self.product.read(layer.name, years, grid)
                for layer, years in bands
            ]
        )
        if self.area is not None:
            part = coverage.clipped(self.area, grid)
            if part.is_empty:
                return None
            values[:, ~centres_within(part, grid)] = np.nan
        return None if np.isnan(values).all() else values

    def maker(self) -> dict[str, str]:
        """Who made the file and how, whose data is in it, and what its reader is warned of."""
        credit = first_property(self.product, "stacproc:credit")
        made = {"creator_name": "stacproc", "product_version": __version__}
        made |= {"source_product": self.product.name, **self.product.about.stated()}
        return made | attributes(self.entries) | ({"acknowledgement": credit} if credit else {})

    def _change(self, pair: tuple[int, ...], grid: Grid) -> dict[str, Floats]:
        if self.holds("mapped_area") and self.product.entries(layout.CHANGE, pair):
            # `aggregate` compared the pixels mapped in both years, which the cells cannot tell.
            return {name: self.product.read(name, pair, grid) for name in CHANGE_LAYERS}
        before, after = (read_year(self.product, year, grid) for year in pair)
        return change_between(
            before, after, pair[1] - pair[0], level_errors(self.product, pair, grid)
        )


def check_size(shape: Sequence[int]) -> None:
    """Refuse a raster that would take hours to write."""
    if shape[0] * shape[1] > _MOST_PIXELS:
        raise InputError(
            f"That would be {shape[1]:,} × {shape[0]:,} pixels, and one file takes up to "
            f"{_MOST_PIXELS:,}. Export a smaller area or a coarser `aggregate`, or use cci-geotiff."
        )


def nothing_mapped() -> InputError:
    """The error for an export that would hold only nodata."""
    return InputError("No mapped pixel has its centre in the area, so nothing was written.")


def _within(area: shapely.Geometry, grid: Grid) -> list[Grid]:
    """A window on each side of the area's widest gap, lest Fiji span a whole map of the world."""
    parts = shapely.bounds(shapely.get_parts(coverage.clipped(area, grid)))
    parts = parts[parts[:, 0].argsort()]
    gaps = parts[1:, 0] - np.maximum.accumulate(parts[:-1, 2])
    sides = np.split(parts, [gaps.argmax() + 1] if len(gaps) else [])
    boxes = ((*side[:, :2].min(axis=0), *side[:, 2:].max(axis=0)) for side in sides if len(side))
    return [part for box in boxes if (part := Grid.covering(box, grid.per_degree).overlap(grid))]
