"""`plan`: what a run would find, miss and fetch, before it is started."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from stacproc.errors import InputError
from stacproc.grid import Bounds, Tile
from stacproc.inputs.discover import Finder
from stacproc.inputs.discover.layer_years import year_shares
from stacproc.inputs.discover.selection import spread
from stacproc.inputs.profile.loading import ProfileLike, given_profile, load_profile
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.profile.sources import LayerSource
from stacproc.inputs.reading.library import Library
from stacproc.inputs.regions import AreaLike, select_region
from stacproc.inputs.scenes import BAND_OF_SECTION, LeftOut
from stacproc.jobs.plan.traffic import Traffic
from stacproc.jobs.plan.understanding import Sampler, Understood
from stacproc.jobs.preparing import select_years, without_unreachable
from stacproc.methods.registry import METHODS
from stacproc.methods.windows import (
    MOST_IN_BORDER,
    PER_DEGREE,
    has_borders,
    has_level_borders,
    read_grid,
    search_bounds,
)
from stacproc.years import YearsLike

_BLOCK_DEGREES = 4  # one search serves 16 tiles, and a year of OPERA's bursts still fits in memory
_LARGE_BLOCK_DEGREES, _MOST_SCENES = 8, 2000  # where the last such block had fewer scenes
_DEM_RIM_DEGREES = 0.002  # a DEM's tile reaches half a pixel into its neighbour


@dataclass(frozen=True, slots=True)
class Found:
    """What one section of the profile has on a tile."""

    items: int
    images: int | None
    """Radar only: passes or mosaics, each of one item or more."""
    year: int | None
    """For a layer, the nearest year that exists."""
    bytes: int
    """An estimate, with the margin that is read round the tile."""


@dataclass(frozen=True, slots=True)
class PlannedTile:
    """One tile in one year."""

    tile: str
    year: int
    found: Mapping[str, Found]
    """By section of the profile."""
    missing: tuple[str, ...]
    """The sections that have nothing here."""
    left_out: tuple[LeftOut, ...]
    empty: bool
    """There is no radar, so a run would skip it."""
    bytes: int


@dataclass(frozen=True)
class Plan:
    """What `run` would work on."""

    tiles: tuple[PlannedTile, ...]
    bytes: int
    warnings: tuple[str, ...]
    inputs: tuple[Understood, ...] = ()
    """How each input was understood, from a sample of `sampled`."""
    sampled: str | None = None
    """The tile and year that has the most of the inputs, such as "N52E010 2020"."""


def plan(
    catalog: ProfileLike | None = None,
    *,
    profile: ProfileLike | None = None,
    year: YearsLike,
    tile: str | Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
    aoi: AreaLike | None = None,
    aoi_layer: str | None = None,
    method: str = "cci",
    progress: Callable[[int, int], None] | None = None,
) -> Plan:
    """Say what a run would find, miss and fetch, without mapping anything.

    Catalogs are searched, and a few files of each kind are opened to test access and overviews. A
    sample of one tile shows how each input is understood, and whether the layers agree.

    Args:
        catalog: Another name for `profile`, which may come first without its keyword.
        profile: A built-in profile's name, the path of a TOML profile, or a dict of its keys.
        year: One year, several, or a range such as "2017-2024".
        tile: A 1° tile such as "N52E010", or several. Give one of `tile`, `bbox` and `aoi`.
        bbox: West, south, east and north, in degrees. Every tile that it touches is taken.
        aoi: Polygons: a vector file, a shapely geometry, a GeoJSON dict or a GeoDataFrame.
        aoi_layer: The layer of `aoi` to read, where it has several.
        method: That of the run. Some read a margin round each tile, and so more bytes.
        progress: Is called with the number of tiles done, and their total.

    Returns:
        For each tile and year, the inputs found and missing, and about how many bytes they are.

    Raises:
        InputError: An argument or the profile is wrong.
        SourceError: A catalog could not be searched.

    Examples:
        >>> profile = "stacproc-demo/simulated/profile.toml"
        >>> found = stacproc.plan(profile, tile="N50E009", year=[2019, 2020])
        >>> [(row.year, row.missing) for row in found.tiles]
        [(2019, ('c_band', 'l_band')), (2020, ())]
    """
    years, (tiles, notes) = select_years(year), select_region(tile, bbox, aoi, aoi_layer)
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Use {', '.join(METHODS)}.")
    given = load_profile(given_profile(profile, catalog))
    reached, unreached = without_unreachable(given, tiles, years[0])
    library = Library(reached)
    planner = _Planner(reached, library.finder, method)
    rows: dict[Tile, list[PlannedTile]] = {}
    for block in _prefetched(tiles, library.finder, years):
        rows |= {one: [planner.row(one, year) for year in years] for one in block}
        if progress:
            progress(len(rows), len(tiles))
    ordered = tuple(row for one in tiles for row in rows[one])
    warnings = (*notes, *unreached.values(), *planner.traffic.warnings)
    result = Plan(ordered, sum(row.bytes for row in ordered), warnings)
    latest_first = (row for own in reversed(rows.values()) for row in own)  # it needs no new search
    fullest = max(latest_first, key=lambda row: (not row.empty, len(row.found)))
    with library.shared():
        sampler = Sampler(reached, Tile.parse(fullest.tile), fullest.year)
    sampler.read()
    # A file that cannot be opened has been named already, when its bytes were counted.
    new = [said for name, said in sampler.failures if name not in planner.traffic.failed]
    new += sampler.warnings
    return replace(
        result,
        warnings=(*warnings, *dict.fromkeys(new)),
        inputs=tuple(sampler.inputs),
        sampled=f"{fullest.tile} {fullest.year}" if sampler.inputs else None,
    )


class _Planner:
    def __init__(self, profile: Profile, finder: Finder, method: str) -> None:
        self.finder, self.traffic, self._profile = finder, Traffic(), profile
        self._has_borders = has_borders(method, profile)
        self._has_margin = self._has_borders or has_level_borders(profile)

    def row(self, tile: Tile, year: int) -> PlannedTile:
        sections, left_out = {}, []
        for name, band in BAND_OF_SECTION.items():
            if self._profile.radar(band):
                sections[name], passed_over = self._radar(name, tile, year)
                left_out += passed_over
        for name, source in self._profile.layers().items():
            sections[name] = self._layer(name, source, tile, year)
        found = {name: section for name, section in sections.items() if section.items}
        empty = not found.keys() & BAND_OF_SECTION.keys()
        return PlannedTile(
            tile=tile.id,
            year=year,
            found=found,
            missing=tuple(name for name in sections if name not in found),
            left_out=tuple(left_out),
            empty=empty,
            bytes=0 if empty else sum(section.bytes for section in found.values()),
        )

    def _radar(self, name: str, tile: Tile, year: int) -> tuple[Found, list[LeftOut]]:
        band = BAND_OF_SECTION[name]
        around, left_out = self.finder.radar(band, search_bounds(tile), year)
        bounds = tile.bounds
        on_tile = [[s for s in one.scenes if s.overlaps(bounds)] for one in around]
        # A job reads the margin of a few dates for each of its borders, mostly the same ones.
        wide = around if self._has_borders else []
        with_margin = {one.id for one in (spread(wide)[:MOST_IN_BORDER] if band == "c" else wide)}
        own_grid, margin_grid = tile.grid(PER_DEGREE[band]), read_grid(tile, band)
        reads, window = [], margin_grid.bounds
        for one, scenes in zip(around, on_tile, strict=True) if any(on_tile) else ():
            if one.id in with_margin:
                scenes = [scene for scene in one.scenes if scene.overlaps(window)]
            if scenes:
                part = one if len(scenes) == len(one.scenes) else replace(one, scenes=tuple(scenes))
                reads.append((part, margin_grid if one.id in with_margin else own_grid))
        size = sum(
            self.traffic.radar(name, source, [read for read in reads if read[0].source == place])
            for place, source in enumerate(self._profile.radar(band))
        )
        return Found(sum(map(len, on_tile)), sum(map(bool, on_tile)), year, size), left_out

    def _layer(self, name: str, source: LayerSource, tile: Tile, year: int) -> Found:
        scenes = self.finder.layer(source, search_bounds(tile), None if name == "dem" else year)
        bounds, grid = tile.bounds, read_grid(tile, "l") if self._has_margin else tile.grid()
        on_tile = [scene for scene in scenes if scene.overlaps(bounds, _DEM_RIM_DEGREES)]
        taken = None if name == "dem" else next(iter(year_shares(on_tile, tile.bounds)), None)
        window, inner = grid.bounds, set(map(id, on_tile))
        near = [*on_tile, *(s for s in scenes if id(s) not in inner and s.overlaps(window))]
        size = self.traffic.layer(name, source, near, grid) if on_tile else 0
        return Found(len(on_tile), None, taken, size)


def _prefetched(
    tiles: Sequence[Tile], finder: Finder, years: Sequence[int]
) -> Iterator[list[Tile]]:
    """The tiles in blocks, each once it has been searched. The next is searched meanwhile."""

    def searched() -> Iterator[list[Tile]]:
        per_tile = math.inf
        for large in _blocks(tiles, _LARGE_BLOCK_DEGREES):
            is_sparse, scenes = per_tile * len(large) < _MOST_SCENES, 0
            for block in [large] if is_sparse else _blocks(large, _BLOCK_DEGREES):
                scenes += finder.prefetch(_hull([search_bounds(one) for one in block]), years)
                yield block
            per_tile = scenes / len(large)

    with ThreadPoolExecutor(1) as pool:
        blocks = searched()
        ahead = pool.submit(next, blocks, None)
        while block := ahead.result():
            ahead = pool.submit(next, blocks, None)
            yield block


def _blocks(tiles: Iterable[Tile], degrees: int) -> list[list[Tile]]:
    blocks = defaultdict(list)
    for tile in tiles:
        blocks[(tile.north - 1) // degrees, tile.west // degrees].append(tile)
    return list(blocks.values())


def _hull(boxes: Sequence[Bounds]) -> Bounds:
    wests, souths, easts, norths = zip(*boxes, strict=True)
    return min(wests), min(souths), max(easts), max(norths)
