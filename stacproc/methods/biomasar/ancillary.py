"""The ancillary layers of a tile: tree cover, land cover, DEM, canopy height and prior."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property

import numpy as np

from stacproc.grid import PIXEL_M, Bounds, Grid, Tile
from stacproc.inputs.profile.sources import LayerSource
from stacproc.inputs.reading import Reader, layers
from stacproc.methods import windows
from stacproc.methods.biomasar.parameters import Parameters
from stacproc.science import incidence
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar import coregister
from stacproc.science.biomasar.calibration.parameters import FEWEST_IN_BIN
from stacproc.science.biomasar.calibration.regression import spans
from stacproc.science.biomasar.calibration.site import Site
from stacproc.science.biomasar.cover import FOREST_PERCENT
from stacproc.science.biomasar.level import Cover, Level, LevelLayer, find_level
from stacproc.science.biomasar.model import ForestModel, of_kind
from stacproc.science.codes import NO_BIOMASS, Land, among
from stacproc.science.resample import bilinear, box_mean, nearest

COARSE_PIXEL_M = 300  # radar pixels larger than this are compared with smoothed cover

# For a layer that states no year. GEDI L4B and the global height maps all show about this one.
_USUAL_YEAR = 2020
_USUAL_AGE = 5  # years

CoverIn = Callable[[int], tuple[Floats, Mask]]
"""The tree cover that is taken for a year, and where it had been cleared by then."""

_MANY_UNMAPPED = 0.001  # of the pixels: fewer without land cover are not worth a test for water


class Ancillary:
    """A window's tree cover, land cover, slopes and level in one year, on the map's lattice."""

    def __init__(self, reader: Reader, bounds: Bounds, year: int, model: type[ForestModel]) -> None:
        self.profile, self.reader, self.year, self._model = reader.profile, reader, year, model
        self.grid = grid = Grid.covering(bounds)
        with ThreadPoolExecutor(4) as pool:
            cover, lost, land, dem = (
                pool.submit(reader.tree_cover, year, grid),
                pool.submit(self._cleared_by, year),
                pool.submit(reader.land_cover, year, grid),
                pool.submit(reader.dem, grid),
            )
            self.parameters = Parameters(self.profile, reader, grid)
        self.land: Integers = land.result()
        self.dem: Floats | None = dem.result()
        self._mapped_cover, self._cleared = cover.result(), lost.result()
        self.has_cover = bool(np.isfinite(self._mapped_cover).any())
        self.cover = np.where(self._cleared, np.float32(np.nan), self._mapped_cover)
        self._layers: dict[str, Floats] = {}
        self._levels: dict[Bounds, tuple[Level, ForestModel]] = {}
        self._lock = threading.Lock()

    @cached_property
    def height(self) -> LevelLayer | None:
        return read_height(self.reader, self.year, self.grid, self._cover_in)

    @cached_property
    def prior(self) -> LevelLayer | None:
        return read_prior(self.reader, self.year, self.grid, self._cover_in)

    def level(self, bounds: Bounds) -> Level:
        """The level of a part of the window. It rests on that part alone."""
        return self._level_and_forest(bounds)[0]

    def forest(self, bounds: Bounds) -> ForestModel:
        """The forest model at that level."""
        return self._level_and_forest(bounds)[1]

    def maximum(self, bounds: Bounds) -> Floats:
        """Each pixel's largest stock, in the model's unit."""
        level, forest = self._level_and_forest(bounds)
        return level.maximum * of_kind(forest.stock_per_agb, level.kinds)

    def _level_and_forest(self, bounds: Bounds) -> tuple[Level, ForestModel]:
        with self._lock:
            if bounds not in self._levels:
                part = self.grid.slices(Grid.covering(bounds))
                barren = among(self.land[part], NO_BIOMASS)
                level = find_level(
                    self.parameters.starting_point(self._model, bounds),
                    Cover(self.cover[part], self._cover_is_share, barren),
                    *(cropped(layer, part) for layer in (self.height, self.prior)),
                )
                self._levels[bounds] = level, self._model(level.values, float(level.maximum.max()))
            return self._levels[bounds]

    @property
    def _cover_is_share(self) -> bool:
        return bool(self.profile.tree_cover and self.profile.tree_cover.tree_classes)

    def _cleared_by(self, year: int) -> Mask:
        cleared = self.reader.cover_loss(year, self.grid)
        return np.zeros(self.grid.shape, bool) if cleared is None else cleared

    def _cover_in(self, year: int) -> tuple[Floats, Mask]:
        if year == self.year:
            return self._mapped_cover, self._cleared
        source = self.profile.tree_cover
        assert source is not None
        same = self.reader.layer_year(source, year) == self.reader.layer_year(source, self.year)
        cover = self._mapped_cover if same else self.reader.tree_cover(year, self.grid)
        return cover, self._cleared_by(year)

    def crop(self, values: np.ndarray, bounds: Bounds) -> np.ndarray:
        """The part within `bounds` of an array on this grid."""
        return values[self.grid.slices(Grid.covering(bounds))]

    def band_grid(self, band: str) -> Grid:
        return Grid.covering(self.grid.bounds, windows.PER_DEGREE[band])

    def site(self, band: str, bounds: Bounds, pixel_m: float = 0) -> Site:
        """A part of the window on a band's own grid, for radar pixels of `pixel_m`."""
        shape = Grid.covering(bounds, windows.PER_DEGREE[band]).shape
        cover = self.cover
        if pixel_m > COARSE_PIXEL_M:
            radius = round(pixel_m / PIXEL_M / 2)
            cover = self._once(f"cover within {radius}", lambda: box_mean(self.cover, radius))
        level, forest = self._level_and_forest(bounds)
        return Site(
            band,
            bilinear(self.crop(cover, bounds), shape),
            nearest(self.crop(self.land, bounds), shape),
            nearest(level.kinds, shape),
            forest,
            nearest(self.maximum(bounds), shape),
            level.agb_by_cover * forest.stock_per_agb[:, None],
            cover_is_share=self._cover_is_share,
            wet_tropics=bool(
                self.crop(self.parameters.wet_tropics, bounds)[::25, ::25].mean() > 0.5
            ),
        )

    def layer(self, name: str, source: LayerSource) -> Floats:
        """A further layer of the profile, read on first use."""
        return self._once(name, lambda: self.reader.layer(source, self.year, self.grid))

    def _once(self, name: str, make: Callable[[], Floats]) -> Floats:
        if name not in self._layers:
            self._layers[name] = make()
        return self._layers[name]

    def slopes(self, band: str) -> tuple[Floats, Floats]:
        grid = self.band_grid(band)
        if self.dem is None:
            return np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.float32)
        return incidence.slopes(bilinear(self.dem, grid.shape), grid)

    def unmapped_open(self, band: str) -> Mask | None:
        """The treeless pixels that have no land cover class, if there are more than a few."""
        where = (self.land == Land.UNKNOWN) & ~(self.cover >= FOREST_PERCENT)
        return nearest(where, self.band_grid(band).shape) if where.mean() > _MANY_UNMAPPED else None

    def cover_edges(self, band: str) -> Floats:
        shape = self.band_grid(band).shape
        return self._once(f"{band} edges", lambda: coregister.edges_of(bilinear(self.cover, shape)))

    @cached_property
    def shows_land(self) -> bool:
        return bool(((self.land != Land.UNKNOWN) & (self.land != Land.WATER)).any())


def read_ancillary(reader: Reader, tile: Tile, year: int, model: type[ForestModel]) -> Ancillary:
    """The layers of a tile and its margin. The margin is widened if only that shows open land."""
    margin = windows.MARGIN if reader.profile.retrieval.blend_edges else 0
    ancillary = Ancillary(reader, windows.padded(tile, margin), year, model)
    if not ancillary.has_cover or _varies(ancillary.cover):
        return ancillary
    wide = Ancillary(reader, windows.search_bounds(tile), year, model)
    return wide if _varies(wide.cover) else ancillary


def _varies(cover: Floats) -> bool:
    """Whether there is both open and wooded land to fit against."""
    percent = np.rint(cover[np.isfinite(cover)][::3]).astype(np.uint8)
    return bool(spans(np.arange(101.0), np.bincount(percent, minlength=101) >= FEWEST_IN_BIN))


def read_height(reader: Reader, year: int, grid: Grid, cover_in: CoverIn) -> LevelLayer | None:
    """The profile's canopy height, if it has one."""
    if (source := reader.profile.canopy_height) is None:
        return None
    height = reader.quantity(source, year, grid, layers.HEIGHT)
    own_year, age = _dated(reader, source, year)
    cover, cleared = cover_in(own_year)
    cover, outdated = np.where(cleared, np.float32(np.nan), cover), cleared ^ cover_in(year)[1]
    return LevelLayer(height, cover, reader.layer_pixel_m(source, year), age, outdated)


def read_prior(reader: Reader, year: int, grid: Grid, cover_in: CoverIn) -> LevelLayer | None:
    """The profile's prior map of AGB, if it has one."""
    if (source := next(iter(reader.profile.priors), None)) is None:
        return None
    agb = reader.quantity(source, year, grid, layers.AGB)
    sd = None
    if reader.has(source, "sd", year):
        sd = reader.quantity(source, year, grid, layers.AGB, "sd")
    own_year, age = _dated(reader, source, year)
    cover, cleared = cover_in(own_year)
    # A coarse pixel's mean includes its clearings, so they must count as open land here too.
    return LevelLayer(agb, cover * ~cleared, reader.layer_pixel_m(source, year), age, sd=sd)


def cropped(layer: LevelLayer | None, window: tuple[slice, slice]) -> LevelLayer | None:
    """A part of a layer."""
    if layer is None:
        return None
    arrays = {name: v[window] for name, v in vars(layer).items() if isinstance(v, np.ndarray)}
    return replace(layer, **arrays)  # type: ignore[arg-type]


def _dated(reader: Reader, source: LayerSource, year: int) -> tuple[int, int]:
    """The layer's own year, and its age in `year`."""
    own = reader.layer_year(source, year)
    return (_USUAL_YEAR, _USUAL_AGE) if own is None else (own, abs(year - own))
