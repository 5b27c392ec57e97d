"""Coarse maps of mean biomass with standard errors, and their change (PUG section 5)."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from stacproc.analysis.destination import Destination, item_areas
from stacproc.analysis.options import mask_of
from stacproc.analysis.selection import cells_per_degree, chosen_years, missing_sd
from stacproc.analysis.zonal.aggregator import Aggregator, Totals, cell_sums, year_pairs_of
from stacproc.errors import InputError
from stacproc.grid import Grid
from stacproc.products import layout
from stacproc.products.catalog import rebuild
from stacproc.products.changes import pairs
from stacproc.products.entry import Entry
from stacproc.products.origins import warnings_of
from stacproc.products.product import Product, own_entries
from stacproc.science.arrays import Floats


@dataclass(frozen=True)
class AggregateResult:
    """What `aggregate` published."""

    catalog: str
    """The path or URL of catalog.json."""
    resolution: float
    items: tuple[str, ...]
    mapped_area_ha: dict[int, float]
    """By year."""
    total_agb_mg: dict[int, float]
    notes: tuple[str, ...]


def aggregate(
    product: str | os.PathLike[str],
    *,
    resolution: float,
    out: str | os.PathLike[str],
    year: int | Sequence[int] | None = None,
    forest_mask: str | os.PathLike[str] | None = None,
    forest_class: int | Sequence[int] = (),
    min_cover: float | None = None,
    correlation_decay: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> AggregateResult:
    """Publish a product again in coarse cells, with each cell's mean and standard error.

    Args:
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        resolution: The cells' side, in degrees.
        out: A folder or a URL, which is new or holds the same aggregate.
        year: One year, or several. By default, all.
        forest_mask: A raster that says where forest is, from 0 to 1. Only forest is counted.
        forest_class: The values that are forest, where `forest_mask` is a class map.
        min_cover: The least percent cover of forest, where `forest_mask` is tree cover.
        correlation_decay: Errors of pixels d apart correlate by exp(−correlation_decay · d).
        progress: Is called with the number of steps done, and their total.

    Returns:
        The items that were published, and each year's mapped area and total.

    Raises:
        InputError: An argument is wrong, `out` holds other maps, or nothing is mapped.
        SourceError: The product could not be read, or `out` not written.

    Examples:
        >>> result = stacproc.aggregate("stacproc-demo", resolution=0.1, year=2021, out="coarse")
        >>> stacproc.open("coarse").agb.shape
        (1, 10, 10)
    """
    mask = mask_of(locals())
    aggregator = Aggregator.of(Product.open(product), mask, correlation_decay)
    years = chosen_years(aggregator.product, year)
    places = item_areas(aggregator.product, _per_degree(aggregator.product, resolution))
    destination = _destination(out, aggregator, resolution)
    renewed = [one for one in destination.outdated_years() if one not in years]
    years = sorted([*years, *renewed])

    published: list[Entry] = []
    for done, (place, cells) in enumerate(places.items()):
        if progress:
            progress(done, len(places))
        published += _publish(destination, aggregator, place, cells, years)
    if not published:
        raise InputError("Nothing is mapped" + (" where the mask has forest." if mask else "."))
    ids = tuple(entry.id for entry in published)
    _withdraw_others(destination, years, set(ids))
    areas, totals = _totals(published)
    notes = _notes(aggregator, years)
    notes += tuple(
        f"{one} was aggregated again too, since its maps have changed." for one in renewed
    )
    return AggregateResult(
        rebuild(destination.store).catalog, resolution, ids, areas, totals, notes
    )


def _per_degree(product: Product, resolution: float) -> float:
    finest = 1 / product.per_degree
    if not finest * (1 - 2e-4) <= resolution <= 90:
        raise InputError(
            f"--resolution is in degrees, from this product's {finest:.6g} to 90, not "
            f"{resolution:g}. For about 1 km give 0.01, and for 10 km 0.1."
        )
    return cells_per_degree(resolution)


def _destination(
    out: str | os.PathLike[str], aggregator: Aggregator, resolution: float
) -> Destination:
    mask = aggregator.mask
    made = {"resolution": resolution, "correlation_decay": aggregator.correlation.decay}
    destination = Destination.open(out, aggregator.product, made | {"forest_mask": repr(mask)})
    before = destination.properties.get("stacproc:aggregation", {})
    described = {"forest_mask": mask.described() if mask else before.get("forest_mask")}
    properties = {**destination.properties, "stacproc:aggregation": made | described}
    return replace(destination, properties=properties)


def _publish(
    destination: Destination, aggregator: Aggregator, place: str, cells: Grid, years: list[int]
) -> Iterator[Entry]:
    changes = sorted(pairs(years))
    sums = cell_sums(aggregator, year_pairs_of(years, changes), cells)
    maps = {}
    for year in years:
        if (own := sums[year, year]).area.any():
            maps[year] = destination.publish_map(place, year, cells, _layers(own), _summary(own))
            yield maps[year]
    for first, last in changes:
        if first in maps and last in maps:
            before, after = _layers(sums[first, last]), _layers(sums[last, first])
            if change := destination.publish_change((maps[first], maps[last]), before, after):
                yield change


def _layers(sums: Totals) -> dict[str, Floats]:
    area = np.where(sums.area > 0, sums.area, np.nan)
    return {
        "agb": sums.total / area,
        "agb_sd": np.sqrt(np.abs(sums.variance)) / area,
        "agb_total": np.where(sums.area > 0, sums.total, np.nan),
        "mapped_area": area,
    }


def _summary(sums: Totals) -> dict[str, Any]:
    area, total, _, systematic = (float(values.sum(dtype=np.float64)) for values in sums[:4])
    summary = {"stacproc:mapped_ha": area, "stacproc:mean_agb": total / area}
    if total and not math.isnan(systematic):
        summary["stacproc:systematic_error"] = systematic / total
    return summary


def _withdraw_others(destination: Destination, years: list[int], ids: set[str]) -> None:
    """An earlier aggregate of a product that has since grown may have other places."""
    for entry in own_entries(destination.store):
        if entry.id not in ids and set(entry.years) <= set(years):
            destination.store.delete(layout.item_path(entry.collection, entry.id))


def _totals(entries: Sequence[Entry]) -> tuple[dict[int, float], dict[int, float]]:
    areas: dict[int, float] = {}
    totals: dict[int, float] = {}
    for entry in entries:
        if entry.collection == layout.AGB:
            (year,), area = entry.years, entry.facts["mapped_ha"]
            areas[year] = areas.get(year, 0) + area
            totals[year] = totals.get(year, 0) + area * entry.facts["mean_agb"]
    return areas, totals


def _notes(aggregator: Aggregator, years: list[int]) -> tuple[str, ...]:
    entries = [entry for year in years for entry in aggregator.product.entries(years=year)]
    notes = missing_sd(entries) + warnings_of(entries)
    if aggregator.mask:
        footprint = aggregator.mask.footprint().buffer(1e-3)
        if not all(footprint.contains(shapely.box(*entry.grid.bounds)) for entry in entries):
            notes += (
                "Part of the product lies outside the forest mask, and counts as not forest.",
            )
    return notes
