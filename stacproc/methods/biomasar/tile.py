"""The tile job of `cci`, `joint` and `globbiomass`: read, retrieve and meet the neighbours."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from functools import cache
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from stacproc.errors import InputError
from stacproc.grid import Bounds, Grid, Tile, wrapped
from stacproc.inputs.ancillary import read_ancillary, start_zones
from stacproc.inputs.passes import Passes
from stacproc.inputs.radar import Radar, needs_hh
from stacproc.inputs.reading import Reader
from stacproc.inputs.scenes import FIRST_RADAR_YEAR, Band
from stacproc.methods import base, windows
from stacproc.methods.base import Keep, Progress, RegionalFit, Settings, YearMap
from stacproc.methods.biomasar import plots
from stacproc.methods.biomasar.record import unused_predictors
from stacproc.methods.biomasar.retrieval import AreaMap, Retrieval, YearInputs
from stacproc.methods.streaming import stream_passes
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import seams
from stacproc.science.biomasar.ancillary import cropped
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.science.biomasar.site import varies
from stacproc.science.codes import Flag
from stacproc.science.resample import divide
from stacproc.threads import ONE_BLAS_THREAD, stream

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
        maps |= {one.year: one.finished(settings) for one in job.maps(years, progress)}
    for year in (year for year in years if maps[year] is None):
        job.reader.fail_if_lost(year)
    return maps


def fit_region(
    settings: Settings,
    tiles: Sequence[Tile],
    years: Sequence[int],
    table: "Plots | None",
    keep: Keep,
) -> RegionalFit | None:
    """Fit the adjustment to a user's plots, if there are any."""
    if table is None:
        return None
    with ONE_BLAS_THREAD:
        return plots.fit(_PlotTiles(settings, tiles, years, keep), years, table)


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

    def maps(
        self, years: Sequence[int], progress: Progress | None = None
    ) -> Iterator["_Retrieved"]:
        grid = self._tile.grid()
        found = {y: sum(len(self.reader.acquisitions(b, y, grid)) for b in BANDS) for y in years}
        steps, total = count(1), sum(found.values())

        def done() -> None:
            if progress is not None:
                progress(min(next(steps), total), total)

        for together in base.years_together(self._settings, sorted(y for y in years if found[y])):
            yield from map(self._with_inputs, self._maps_together(together, done))

    def _maps_together(self, years: Sequence[int], done: Callable[[], None]) -> Iterator[AreaMap]:
        tile, with_predictors = self._tile, self._settings.method == "globbiomass"
        around = Grid.covering(windows.padded(tile, windows.MARGIN * self._layers_beyond))
        bounds, borders = tile.bounds, windows.borders(tile) if self._layers_beyond else {}
        start_zones(around)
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
            b: stream_passes(radar, bounds, borders)
            for b, radar in self._radars(year, around).items()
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

    def _with_inputs(self, mapped: AreaMap) -> "_Retrieved":
        reader, year = self.reader, mapped.year
        radars = self._radars(year, self._tile.bounds).values()
        used = {image["acquisition"] for image in mapped.record.images}
        sensors = {r.sensor_of(one) for r in radars for one in r.acquisitions if one.id in used}
        warnings = [*reader.warnings(year), *(one for r in radars for one in r.warnings())]
        read = warnings, [*map(asdict, reader.left_out(year))], reader.provenance(year)
        return _Retrieved(self._tile.id, year, mapped, sorted(sensors), *read)


@dataclass(frozen=True)
class _Retrieved:
    """A map, and what came to light in reading its inputs. It is `Unfitted`."""

    tile: str
    year: int
    mapped: AreaMap
    sensors: list[str]
    warnings: list[str]
    left_out: list[dict[str, str]]
    provenance: dict[str, Any]

    def finished(self, settings: Settings) -> YearMap:
        """Adjusted to the plots, with its calibration record and all its warnings."""
        mapped = plots.apply_fit(self.mapped, settings.regional, self.tile)
        record = mapped.finished_record()
        unused = unused_predictors(settings.method, settings.profile.predictors)
        warnings = [*dict.fromkeys([*record.warnings(settings.method), *self.warnings, *unused])]
        calibration = {
            "format": base.CALIBRATION_FORMAT,
            "tile": self.tile,
            "year": self.year,
            "method": settings.method,
            "forest": record.forest,
            "warnings": warnings,
            "left_out": [*self.left_out, *record.left_out],
            "images": record.images,
        }
        properties: dict[str, Any] = {
            "stacproc:forest": record.forest,
            "stacproc:sensors": self.sensors,
            "stacproc:level": record.level | plots.dating(settings.regional),
            "stacproc:systematic_error": round(record.systematic_error, 4),
        }
        if shifts := {image["id"]: image["shift_m"] for image in record.images if image["shift_m"]}:
            properties["stacproc:coregistration"] = shifts
        images = len({image["id"] for image in record.images})
        return YearMap(mapped.layers(), calibration, self.provenance, images, properties, warnings)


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


def _for_plots(settings: Settings, tile: Tile, years: Sequence[int]) -> Iterator[_Retrieved]:
    return _TileJob(settings, tile, None, for_plots=True).maps(years)


class _PlotTiles:
    """The tiles as `plots.PlotAreas`."""

    def __init__(
        self, settings: Settings, region: Sequence[Tile], years: Sequence[int], keep: Keep
    ) -> None:
        # A series sees more of young forest than its years do alone, so plots must meet the series.
        self._series = sorted(years) if settings.harmonize and settings.method == "joint" else []
        self._settings, self._region = replace(settings, harmonize=bool(self._series)), region
        self._keep = keep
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
            found = self._keep(self._settings, Tile.parse(area), self._series or years, _for_plots)
            return [(area, one.mapped) for one in found if one.year in years]

        for found in stream(of_tile, sorted({area for area, _ in wanted}), _TILES_AT_ONCE):
            yield from found

    def shares(self, area: str, table: "Plots") -> "sparse.csr_array":
        from stacproc.inputs.plots.pixels import plot_shares

        return plot_shares(table, Tile.parse(area).grid())
