"""Change between any two years of a product (PUG section 4)."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stacproc.analysis.destination import INHERITED, Destination, item_areas, read_year
from stacproc.analysis.selection import chosen_years, first_property, missing_sd
from stacproc.analysis.zonal.polygons import THREADS
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Grid, tiles_under
from stacproc.products import layout
from stacproc.products.catalog import check_writable, rebuild
from stacproc.products.changes import publish_change
from stacproc.products.entry import Entry
from stacproc.products.origins import warnings_of
from stacproc.products.product import Product
from stacproc.products.store import Store
from stacproc.threads import stream

_Task = Callable[[], Entry | None]


@dataclass(frozen=True)
class ChangeResult:
    """What `change` published."""

    catalog: str
    """The path or URL of catalog.json."""
    years: tuple[int, int]
    items: tuple[str, ...]
    notes: tuple[str, ...]


def change(
    product: str | os.PathLike[str],
    *,
    year: Sequence[int],
    out: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> ChangeResult:
    """Publish later minus earlier biomass, with its SD and flag, wherever both years are mapped.

    Args:
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        year: The two years.
        out: A folder or a URL, which also gets a copy of both years' maps. By default the change
            goes into the product itself.
        progress: Is called with the number of steps done, and their total.

    Returns:
        The items that were published.

    Raises:
        InputError: There are not two years with a mapped area in common, or `out` holds other maps.
        SourceError: The product could not be read, or `out` not written.

    Examples:
        >>> stacproc.change("stacproc-demo", year=[2020, 2021]).items
        ('N50E009_2020_2021',)
    """
    source = Product.open(product)
    years = chosen_years(source, year)
    if len(years) != 2:
        raise InputError("Change needs two different years: give --year twice.")
    if out is None or Store(out).url == source.store.url:
        store, tasks = source.store, _in_place(source, years)
    else:
        destination = Destination.open(out, source, {"command": "change"})
        if outdated := [one for one in destination.outdated_years() if one not in years]:
            raise InputError(
                f"{destination.store.url} holds a copy of {outdated[0]} from before its maps were "
                "made anew. Run `change` with that year first, or give another --out."
            )
        store, tasks = destination.store, _elsewhere(source, years, destination)

    published = []
    for done, entry in enumerate(stream(lambda task: task(), tasks, THREADS), start=1):
        published += [entry.id] if entry else []
        if progress:
            progress(done, len(tasks))
    if not published:
        raise InputError(f"No area is mapped in both {years[0]} and {years[1]}.")
    maps = [entry for one in years for entry in source.entries(years=one)]
    notes = missing_sd(maps) + warnings_of(maps)
    return ChangeResult(rebuild(store).catalog, (years[0], years[1]), tuple(published), notes)


def _in_place(source: Product, years: list[int]) -> list[_Task]:
    if first_property(source, "processing:software") is None:
        raise InputError(
            "This folder of GeoTIFFs has no catalog to add to. Give --out a new folder."
        )
    check_writable(source.store)
    earlier, later = ({layout.place_of(e.id): e for e in source.entries(years=y)} for y in years)
    existing = {layout.place_of(e.id): e for e in source.entries(layout.CHANGE, years)}

    def add(place: str) -> Entry | None:
        if place in existing:  # a product lists only the changes that are true to its maps
            return existing[place]
        maps = earlier[place], later[place]
        if all("agb_sd" in entry.assets and "mapped_area" not in entry.assets for entry in maps):
            return publish_change(source.store, *maps)
        properties = later[place].item["properties"]
        kept = {name: properties[name] for name in INHERITED if name in properties}
        before, after = (read_year(source, one, later[place].grid) for one in years)
        return Destination(source.store, kept, source).publish_change(maps, before, after)

    return [partial(add, place) for place in later if place in earlier]


def _elsewhere(source: Product, years: list[int], destination: Destination) -> list[_Task]:
    def copy(place: str, grid: Grid) -> Entry | None:
        before, after = (read_year(source, one, grid) for one in years)
        if np.isnan(before["agb"] + after["agb"]).all():
            return None
        earlier, later = (
            destination.publish_map(place, one, grid, layers, _systematic(source, one, grid))
            for one, layers in zip(years, (before, after), strict=True)
        )
        return destination.publish_change((earlier, later), before, after)

    if source.per_degree == PIXELS_PER_DEGREE:  # ESA's large tiles are cut into stacproc's
        tiles = tiles_under(entry.grid for entry in source.entries(years=years[1]))
        areas = {tile.id: tile.grid() for tile in tiles}
    else:
        areas = item_areas(source, source.per_degree)
    return [partial(copy, place, grid) for place, grid in areas.items()]


def _systematic(source: Product, year: int, grid: Grid) -> dict[str, float]:
    name = "stacproc:systematic_error"
    entry, *others = source.entries(years=year, bounds=grid.bounds)
    value = None if others else entry.item["properties"].get(name)
    return {} if value is None else {name: value}
