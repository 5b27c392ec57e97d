"""The tile job of the BIOMASAR methods: read, calibrate, retrieve, merge and remove seams."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.inputs.reading import Reader
from stacproc.inputs.scenes import Band
from stacproc.methods import windows
from stacproc.methods.base import Progress, RegionalFit, Settings, YearMap
from stacproc.methods.biomasar import plots
from stacproc.methods.biomasar.ancillary import read_ancillary
from stacproc.methods.biomasar.area import Area, AreaMap, BandFacts, Variant
from stacproc.methods.biomasar.images import TILE, sum_images
from stacproc.methods.biomasar.record import describe_map
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import seams
from stacproc.science.biomasar.cover import FOREST_PERCENT
from stacproc.science.biomasar.harmonize import harmonize
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.biomasar.joint import check_inversion
from stacproc.science.biomasar.merge import no_biomass
from stacproc.science.codes import Flag
from stacproc.science.resample import nearest
from stacproc.threads import stream

if TYPE_CHECKING:
    from stacproc.inputs.plots import Plots

BANDS: tuple[Band, ...] = ("c", "l")
_NEAR_MAXIMUM = 0.98  # of the maximum: a mean of clipped images lies a little below it


@dataclass(frozen=True)
class _Retrieved:
    """A year's `AreaMap` without its area, whose sums are freed before the next year is read."""

    estimate: Estimate
    to_biomass: Callable[[Estimate], Estimate] | None
    level_error: Floats | float  # relative, in each pixel
    record: YearMap


def check(settings: Settings) -> None:
    """Refuse a profile with no C- or L-band, or with no tree cover."""
    profile = settings.profile
    if profile.c_band is None and profile.l_band is None:
        raise InputError(
            f"The method {settings.method} needs [c_band] or [l_band] in the profile. "
            "For P-band, use --method casino."
        )
    if profile.tree_cover is None:
        raise InputError(
            f"The method {settings.method} calibrates against tree cover. "
            "Add a [tree_cover] section to the profile."
        )


def map_tile(
    variant: Variant,
    settings: Settings,
    tile: Tile,
    years: Sequence[int],
    threads: int | None = None,
    progress: Progress | None = None,
) -> dict[int, YearMap | None]:
    """Map a tile in each year. None for a year with nothing to map."""
    reader = Reader(settings.profile, windows.search_bounds(tile), threads)
    found = {
        year: sum(
            len(reader.acquisitions(b, year, tile.grid(windows.PER_DEGREE[b]))) for b in BANDS
        )
        for year in years
    }
    steps = count(1)

    def done() -> None:
        if progress is not None:
            progress(min(next(steps), sum(found.values())), sum(found.values()))

    retrieved = {}
    for year in sorted(year for year in years if found[year]):
        if (mapped := _map_year(variant, reader, tile, year, done)) is not None:
            mapped = plots.apply_fit(mapped, settings.regional, tile)
            record = describe_map(mapped, settings, tile)
            retrieved[year] = _Retrieved(
                mapped.estimate, mapped.to_biomass, mapped.level_error, record
            )
            del mapped
    if settings.harmonize:
        estimates = harmonize({year: result.estimate for year, result in retrieved.items()})
        retrieved = {year: replace(retrieved[year], estimate=estimates[year]) for year in estimates}
    return {y: _year_map(retrieved[y]) if y in retrieved else None for y in years}


def fit_region(
    variant: Variant,
    settings: Settings,
    tiles: Sequence[Tile],
    years: Sequence[int],
    table: "Plots | None",
) -> RegionalFit | None:
    """Fit the adjustment to a user's plots, if there are any."""

    def retrieve(tile: Tile, year: int) -> AreaMap | None:
        reader = Reader(settings.profile, windows.search_bounds(tile))
        return _map_year(variant, reader, tile, year, lambda: None)

    return None if table is None else plots.fit(retrieve, settings.profile, tiles, years, table)


def _map_year(
    variant: Variant, reader: Reader, tile: Tile, year: int, done: Callable[[], None]
) -> AreaMap | None:
    ancillary = read_ancillary(reader, tile, year, variant.forest)
    facts: dict[str, BandFacts] = {band: BandFacts() for band in BANDS}
    boxes = windows.borders(tile) if ancillary.profile.retrieval.blend_edges else {}
    areas = {
        name: Area(box, ancillary, facts) for name, box in {TILE: tile.bounds, **boxes}.items()
    }
    sum_images(areas, variant, done)
    area = areas.pop(TILE)
    if not area.bands:
        _refuse_unless_empty(area, tile)
        return None
    borders = {side: border for side, border in areas.items() if border.bands}
    own, *shared = stream(partial(_map_area, variant), [area, *borders.values()], 2)
    targets = {side: border.estimate.stock for side, border in zip(borders, shared, strict=True)}
    return replace(own, estimate=_without_seams(own.estimate, area, targets))


def _map_area(variant: Variant, area: Area) -> AreaMap:
    """Combine the bands' sums, set barren land to 0, and take out the bias of inversion."""
    estimate, maximum = variant.combine(area), area.ancillary.maximum(area.bounds)
    l_band = area.accumulators.get("l")
    has_l_band = l_band.sums.seen > 0 if l_band else np.array(False)
    estimate = estimate.zeroed(no_biomass(area.land, has_l_band) & np.isfinite(estimate.stock))
    forest = (area.crop(area.ancillary.cover) >= FOREST_PERCENT) & (estimate.stock > 0)
    full = np.count_nonzero(forest & (estimate.stock >= _NEAR_MAXIMUM * maximum))
    at_maximum = full / max(int(np.count_nonzero(forest)), 1)

    to_biomass, factor = variant.to_biomass(area) if variant.to_biomass else None, 1.0
    if variant.inverts:
        agb = (to_biomass(estimate) if to_biomass else estimate).stock
        standing, factor = check_inversion(area.map_site, area.level, area.mean_images, agb)
        estimate = replace(estimate, stock=estimate.stock * standing)
    stock = np.minimum(estimate.stock * factor, maximum)
    estimate = replace(estimate, stock=stock, sd=estimate.sd * max(factor, 1))
    level = area.level
    return AreaMap(
        area, estimate, to_biomass, level.shares, level.error, level.error, at_maximum, factor
    )


def _without_seams(estimate: Estimate, tile: Area, borders: Mapping[str, Floats]) -> Estimate:
    """The tile's estimate, without steps along the edges of its swaths or along its own."""
    stock, movable = estimate.stock, estimate.flags & np.uint16(Flag.MASKED) == 0
    if tile.ancillary.profile.retrieval.level_strips:
        for facts in tile.facts.values():
            for seen in facts.footprints.values():
                stock = seams.level_footprint(stock, nearest(seen, stock.shape), movable)
    if borders:
        stock = seams.meet_neighbours(stock, borders, movable)
    return estimate.moved_to(np.minimum(stock, tile.ancillary.maximum(tile.bounds)), Flag.LEVELLED)


def _refuse_unless_empty(area: Area, tile: Tile) -> None:
    """A tile with no usable image counts as empty only if it is open sea."""
    area.ancillary.reader.fail_if_lost(area.ancillary.year)
    saw_land = any(facts.saw_land for facts in area.facts.values())
    if saw_land and (area.ancillary.shows_land or not area.ancillary.land.any()):
        raise InputError(
            f"The radar shows land in {tile.id}, but [tree_cover] has next to no values there to "
            "calibrate against. Check that it covers the tile and that its nodata value is right."
        )


def _year_map(retrieved: _Retrieved) -> YearMap:
    """The layers to publish. Their SDs take in the level's error."""

    def whole_sd(estimate: Estimate) -> Floats:
        return np.hypot(estimate.sd, estimate.stock * retrieved.level_error)

    biomass, layers = retrieved.estimate, {}
    if retrieved.to_biomass is not None:
        layers = {"gsv": biomass.stock, "gsv_sd": whole_sd(biomass)}
        biomass = retrieved.to_biomass(biomass)
    main = {
        "agb": biomass.stock,
        "agb_sd": whole_sd(biomass),
        "retrieval_flags": biomass.flags,
        "l_weight": 100 * biomass.l_weight,
        "observations": biomass.observations,
    }
    return replace(retrieved.record, layers=main | layers)
