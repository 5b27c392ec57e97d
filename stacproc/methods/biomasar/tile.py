"""The tile job of `cci`, `joint` and `globbiomass`: read, retrieve and meet the neighbours."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import cache
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from stacproc.errors import InputError
from stacproc.grid import Bounds, Grid, Tile, wrapped
from stacproc.inputs.ancillary import read_ancillary
from stacproc.inputs.passes import BandImage, Passes
from stacproc.inputs.radar import Radar, needs_hh
from stacproc.inputs.reading import Reader
from stacproc.inputs.scenes import FIRST_RADAR_YEAR, Band
from stacproc.methods import windows
from stacproc.methods.base import CALIBRATION_FORMAT, Progress, RegionalFit, Settings, YearMap
from stacproc.methods.biomasar import plots
from stacproc.methods.biomasar.record import unused_predictors
from stacproc.methods.biomasar.retrieval import AreaMap, Retrieval, YearInputs
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import seams
from stacproc.science.biomasar.ancillary import cropped
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.science.biomasar.site import varies
from stacproc.science.codes import Flag
from stacproc.science.resample import divide
from stacproc.threads import ONE_BLAS_THREAD, started, stream

if TYPE_CHECKING:
    from scipy import sparse

    from stacproc.inputs.plots import Plots

BANDS: tuple[Band, ...] = ("c", "l")
_REACH_DEGREES = 10  # plots further from the region are taken for a mistake in their coordinates
_TILES_AT_ONCE = 2  # in a fit to plots: one reads while the other computes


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
    settings: Settings,
    tile: Tile,
    years: Sequence[int],
    threads: int | None = None,
    progress: Progress | None = None,
) -> dict[int, YearMap | None]:
    """Map a tile in each year. None for a year with nothing to map."""
    job = _TileJob(settings, tile, threads, for_plots=settings.regional is not None)
    maps: dict[int, YearMap | None] = dict.fromkeys(years)
    with ONE_BLAS_THREAD:
        for mapped in job.maps(years, progress):
            maps[mapped.year] = job.described(plots.apply_fit(mapped, settings.regional, tile.id))
    for year in (year for year in years if maps[year] is None):
        job.reader.fail_if_lost(year)
    return maps


def fit_region(
    settings: Settings, tiles: Sequence[Tile], years: Sequence[int], table: "Plots | None"
) -> RegionalFit | None:
    """Fit the adjustment to a user's plots, if there are any."""
    if table is None:
        return None
    with ONE_BLAS_THREAD:
        return plots.fit(_PlotTiles(settings, tiles, years), years, table)


class _TileJob:
    """One tile's reading and mapping, in any years."""

    def __init__(
        self, settings: Settings, tile: Tile, threads: int | None, for_plots: bool
    ) -> None:
        self._settings, self._tile, profile = settings, tile, settings.profile
        self.reader = Reader(profile, windows.search_bounds(tile), threads)
        model = settings.model or ModelSettings()
        model = model if profile.retrieval.check_inversion else model.as_published()
        self._retrieval = Retrieval(settings.method, model, settings.harmonize, for_plots)
        self._radar_beyond = windows.has_borders(settings.method, profile)
        self._layers_beyond = self._radar_beyond or windows.has_level_borders(profile)

    def maps(self, years: Sequence[int], progress: Progress | None = None) -> Iterator[AreaMap]:
        grid = self._tile.grid()
        found = {y: sum(len(self.reader.acquisitions(b, y, grid)) for b in BANDS) for y in years}
        steps, total = count(1), sum(found.values())

        def done() -> None:
            if progress is not None:
                progress(min(next(steps), total), total)

        years = sorted(year for year in years if found[year])
        for together in [years] if self._settings.harmonize and years else [[y] for y in years]:
            yield from self._maps_together(together, done)

    def _maps_together(self, years: Sequence[int], done: Callable[[], None]) -> Iterator[AreaMap]:
        tile, with_predictors = self._tile, self._settings.method == "globbiomass"
        around = Grid.covering(windows.padded(tile, windows.MARGIN * self._layers_beyond))
        bounds, borders = tile.bounds, windows.borders(tile) if self._layers_beyond else {}
        if is_wide := self._needs_surroundings(years[0], around):
            bounds, borders = windows.search_bounds(tile), {}
            around = Grid.covering(bounds)
        beside: dict[str, list[YearInputs]] = {side: [] for side in borders}

        def inputs(year: int) -> YearInputs:
            passes, strips = self._passes(year, bounds, borders if self._radar_beyond else {})
            layers = read_ancillary(self.reader, year, around, with_predictors)
            for side, box in borders.items():
                if self._radar_beyond or not beside[side]:
                    part = deepcopy(layers.cropped(around.slices(Grid.covering(box))))
                    beside[side].append(YearInputs(part, strips.get(side, {})))
            return YearInputs(layers.cropped(around.slices(Grid.covering(bounds))), passes)

        targets = None
        for mapped in self._retrieval.maps(map(inputs, years), done):
            if is_wide:
                yield _from_surroundings(cropped(mapped, around.slices(tile.grid())))
            else:
                targets = targets or {side: self._border(one) for side, one in beside.items()}
                yield self._meeting(mapped, targets) if targets else mapped

    def _needs_surroundings(self, year: int, around: Grid) -> bool:
        """Whether the tile's cover is too uniform to calibrate on, and that around it is not."""
        least = self._retrieval.settings.calibration.least_open_share
        own = self.reader.tree_cover(year, around)[around.slices(self._tile.grid())]
        if np.isnan(own).all() or varies(own, least):
            return False
        wide = Grid.covering(windows.search_bounds(self._tile))
        return varies(self.reader.tree_cover(year, wide), least)

    def _radars(self, year: int, bounds: Bounds) -> dict[str, Radar]:
        grids = {band: Grid.covering(bounds, windows.PER_DEGREE[band]) for band in BANDS}
        with_hh = needs_hh(self.reader, self._settings.method, year, grids["c"])
        given = [band for band in BANDS if self._settings.profile.radar(band)]
        return {band: Radar(self.reader, band, year, grids[band], with_hh) for band in given}

    def _passes(
        self, year: int, bounds: Bounds, borders: Mapping[str, Bounds]
    ) -> tuple[dict[str, Passes], dict[str, dict[str, Passes]]]:
        """By band: the passes over `bounds`, and by side the strips that reading those leaves."""
        around = windows.padded(self._tile, windows.MARGIN) if borders else bounds
        found = {
            b: _split(radar, bounds, borders) for b, radar in self._radars(year, around).items()
        }
        strips = {side: {band: one[side] for band, (_, one) in found.items()} for side in borders}
        return {band: own for band, (own, _) in found.items()}, strips

    def _border(self, years: Sequence[YearInputs]) -> Mapping[int | None, Floats]:
        """A border's maps by year, which the neighbour makes too. Or its level in any year."""
        if not self._radar_beyond:
            return {None: self._retrieval.level(years[0].ancillary).without_radar}
        try:
            return {one.year: one.estimate.stock for one in self._retrieval.maps(years)}
        except InputError:  # its land has no cover
            return {}

    def _meeting(self, mapped: AreaMap, borders: Mapping[str, Mapping[Any, Floats]]) -> AreaMap:
        key, estimate = mapped.year if self._radar_beyond else None, mapped.estimate
        targets = {side: maps[key] for side, maps in borders.items() if key in maps}
        own = estimate.stock if self._radar_beyond else mapped.without_radar
        met = seams.meet_neighbours(own, targets, estimate.flags != Flag.MASKED)
        if self._radar_beyond:
            met = np.minimum(met, mapped.maximum)
        else:
            met = estimate.stock * np.nan_to_num(divide(met, own, 1), nan=1)
        return replace(mapped, estimate=estimate.moved_to(met, Flag.LEVELLED))

    def described(self, mapped: AreaMap) -> YearMap:
        """With its calibration record, its provenance and all its warnings."""
        settings, year, record = self._settings, mapped.year, mapped.finished_record()
        radars = self._radars(year, self._tile.bounds)
        used = {i["acquisition"] for i in record.images}
        warnings = [*record.warnings(settings.method), *self.reader.warnings(year)]
        warnings += [warning for radar in radars.values() for warning in radar.warnings()]
        warnings += unused_predictors(settings.method, settings.profile.predictors)
        warnings = list(dict.fromkeys(warnings))
        calibration = {
            "format": CALIBRATION_FORMAT,
            "tile": self._tile.id,
            "year": year,
            "method": settings.method,
            "forest": record.forest,
            "warnings": warnings,
            "left_out": [*map(asdict, self.reader.left_out(year)), *record.left_out],
            "images": record.images,
        }
        sensors = {
            r.sensor_of(one) for r in radars.values() for one in r.acquisitions if one.id in used
        }
        properties: dict[str, Any] = {
            "stacproc:forest": record.forest,
            "stacproc:sensors": sorted(sensors),
            "stacproc:level": record.level | plots.dating(settings.regional),
            "stacproc:systematic_error": round(record.systematic_error, 4),
        }
        if shifts := {image["id"]: image["shift_m"] for image in record.images if image["shift_m"]}:
            properties["stacproc:coregistration"] = shifts
        images = len({image["id"] for image in record.images})
        provenance = self.reader.provenance(year)
        return YearMap(mapped.layers(), calibration, provenance, images, properties, warnings)


def _split(
    radar: Radar, bounds: Bounds, borders: Mapping[str, Bounds]
) -> tuple[Passes, dict[str, Passes]]:
    """The passes over `bounds` and over each border. A border's are cut as the others are read."""
    found = radar.acquisitions
    inner = Grid.covering(bounds, radar.grid.per_degree)
    grids = {side: Grid.covering(box, inner.per_degree) for side, box in borders.items()}
    dates = {side: windows.border_dates(found, box) for side, box in borders.items()}
    needed = windows.needed_scenes(found, bounds, list(borders.values()))
    strips: dict[str, dict[int, list[BandImage]]] = {side: {} for side in borders}

    def read(index: int) -> list[BandImage]:
        scenes, with_margin = needed[found[index].id]
        grid = radar.grid if with_margin else inner
        images = radar.read(replace(found[index], scenes=scenes), grid)
        for side in (side for side in borders if found[index].id in dates[side]):
            parts = (cropped(image, grid.slices(grids[side])) for image in images)
            strips[side][index] = [deepcopy(part) for part in parts if _straddles(side, part)]
        return [cropped(image, grid.slices(inner)) for image in images]

    ahead = started(read, min(len(found), radar.threads))  # while the layers and the level come
    own = Passes(len(found), ahead, inner.shape, radar.pixel_m, radar.threads, radar.sensor)

    def of_border(side: str) -> Passes:
        indices = [index for index, one in enumerate(found) if one.id in dates[side]]
        return Passes(
            len(indices), lambda k: strips[side][indices[k]], grids[side].shape, own.pixel_m
        )

    return own, {side: of_border(side) for side in borders}


def _straddles(side: str, image: BandImage) -> bool:
    """Whether it has pixels on both sides of the tile's edge. Both tiles get the same answer."""
    power = next(iter(image.power.values()))
    across = power if side in ("north", "south") else power.T
    return bool(np.isfinite(across[len(across) // 2 - 2] + across[len(across) // 2 + 1]).any())


def _from_surroundings(mapped: AreaMap) -> AreaMap:
    """Marked as calibrated on land beyond the tile."""
    estimate, record = mapped.estimate, mapped.record
    by_radar = estimate.flags & np.uint16(Flag.C_BAND | Flag.L_BAND) > 0
    flags = estimate.flags | by_radar * np.uint16(Flag.BORROWED_CALIBRATION)
    images = [
        one | {"source": "window"} if one["source"] == "fit" else one for one in record.images
    ]
    return replace(
        mapped, estimate=replace(estimate, flags=flags), record=replace(record, images=images)
    )


class _PlotTiles:
    """The tiles as `plots.PlotAreas`."""

    def __init__(self, settings: Settings, region: Sequence[Tile], years: Sequence[int]) -> None:
        # A series sees more of young forest than its years do alone, so plots must meet the series.
        self._series = sorted(years) if settings.harmonize and settings.method == "joint" else []
        self._settings, self._region = replace(settings, harmonize=bool(self._series)), region
        self._reader = cache(lambda tile: Reader(settings.profile, windows.search_bounds(tile)))

    def homes(self, table: "Plots") -> Sequence[str]:
        homes = [Tile.at(*place) for place in zip(table.longitude, table.latitude, strict=True)]
        for home in plots.busiest(homes):
            gaps = ((home.north - t.north, wrapped(home.west - t.west)) for t in self._region)
            if all(max(map(abs, gap)) > _REACH_DEGREES for gap in gaps):
                raise InputError(
                    f"Plots in {home.id} lie more than {_REACH_DEGREES}° from the region. Keep "
                    "only plots of its own forests, and check their coordinates and --plots-crs."
                )
        return [home.id for home in homes]

    def nearest_year(self, area: str, year: int) -> int | None:
        tile = Tile.parse(area)
        years = self._series or range(FIRST_RADAR_YEAR, datetime.now(UTC).year + 1)
        for other in sorted(years, key=lambda other: abs(other - year)):
            if any(self._reader(tile).acquisitions(band, other, tile.grid()) for band in BANDS):
                return other
        return None

    def maps(self, wanted: Sequence[tuple[str, int]]) -> Iterator[tuple[str, AreaMap]]:
        def of_tile(area: str) -> list[tuple[str, AreaMap]]:
            years = [year for other, year in wanted if other == area]
            job = _TileJob(self._settings, Tile.parse(area), None, for_plots=True)
            return [(area, one) for one in job.maps(self._series or years) if one.year in years]

        for found in stream(of_tile, sorted({area for area, _ in wanted}), _TILES_AT_ONCE):
            yield from found

    def shares(self, area: str, table: "Plots") -> "sparse.csr_array":
        from stacproc.inputs.plots.pixels import plot_shares

        return plot_shares(table, Tile.parse(area).grid())
