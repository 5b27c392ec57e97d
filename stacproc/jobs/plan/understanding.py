"""How each input is understood, from a sample of one tile that is read as a run would read it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from stacproc.errors import StacprocError
from stacproc.grid import Grid, Tile
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.inputs.discover.index import footprint
from stacproc.inputs.metadata.bands import Coding
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.profile.sources import POLARISATIONS, BiomassPrior, LayerSource, RadarSource
from stacproc.inputs.reading import Reader, backscatter, layers
from stacproc.inputs.reading.files import SceneFiles, read_scene
from stacproc.inputs.reading.raster import Patch
from stacproc.inputs.reading.reader import read_options
from stacproc.inputs.reading.units import UnitCheck, to_power, valid_backscatter
from stacproc.inputs.scenes import BAND_OF_SECTION, Asset, Scene
from stacproc.science.arrays import Floats
from stacproc.science.codes import Land
from stacproc.science.contradictions import reconcile
from stacproc.science.units import to_db

_REMOTE_DEGREES = 0.1  # the side of the sample, where a layer has to be fetched
_RADAR_ROWS, _RADAR_COLUMNS = 16, 128  # few rows, since a file in strips is fetched in whole rows
_TAILS = (1, 99)  # percentiles: the extremes of speckle say nothing
_LEAST_CLASS = 0.01  # of the sample, for a class to be named
_UNITS = {"tree_cover": "%", "canopy_height": "m", "dem": "m", "agb": "Mg/ha"}


@dataclass(frozen=True)
class Understood:
    """How one asset of a section was read, in the first of its files on the sampled tile."""

    section: str
    asset: str
    """Such as "vh", "data" or "sd"."""
    file: str
    band: int
    description: str
    """The band's own, if it has one."""
    stated_unit: str
    """The text that its unit was taken from. Empty if the unit was assumed."""
    scale: float
    offset: float
    unit: str
    """What stored · `scale` + `offset` is taken to be."""
    year: int | None
    fills: tuple[float, ...]
    """The stored values that the file or the profile declares as gaps."""
    values: tuple[float, float] | None
    """The 1st and 99th percentile of the sample, in `unit`, and for radar in dB."""
    classes: Mapping[str, float]
    """Of land cover, each class's share of the sample."""


class Sampler:
    """Reads a little of each input of a tile. Whatever a run would refuse is a failure."""

    def __init__(self, profile: Profile, tile: Tile, year: int) -> None:
        self._profile, self._tile, self._year = profile, tile, year
        self._reader = Reader(profile, tile.bounds)
        self.inputs: list[Understood] = []
        self.warnings: list[str] = []
        self.failures: list[tuple[str | None, str]] = []  # the section, and what to say of it

    def read(self) -> None:
        radar = [scene for name in BAND_OF_SECTION for scene in self._radar(name)]
        found = {}
        for name, source in self._profile.layers().items():
            with self._warning(name):
                found[name] = self._reader.scenes(source, None if name == "dem" else self._year)
        common = self._window([radar, *found.values()])
        arrays: dict[str, Any] = {}
        for name, scenes in found.items():
            is_there = any(scene.overlaps(common.bounds) for scene in scenes)
            with self._warning(name):
                values = self._layer(name, scenes, common if is_there else self._window([scenes]))
                arrays |= {name: values} if is_there else {}
        if "tree_cover" in arrays:
            with self._warning(None):
                self.warnings += self._contradictions(arrays, common)
        self.warnings += self._reader.warnings(self._year)

    @contextmanager
    def _warning(self, section: str | None) -> Iterator[None]:
        try:
            yield
        except StacprocError as error:
            where = f" on [{section}]" if section else ""
            self.failures.append((section, f"A run would fail{where} in {self._tile.id}. {error}"))

    def _window(self, inputs: Sequence[Sequence[Scene]]) -> Grid:
        """Where as many of the inputs as possible meet. Of remote layers, only its middle."""
        area = shapely.box(*self._tile.bounds)
        for scenes in inputs:
            shared = area & shapely.union_all([footprint(scene) for scene in scenes])
            area = shared if shared.area else area
        layer_files = (s.assets["data"] for scenes in inputs for s in scenes if "data" in s.assets)
        if any(is_remote(asset.href) for asset in layer_files):
            middle = area.representative_point().buffer(_REMOTE_DEGREES / 2, cap_style="square")
            area &= middle
        return Grid.covering(area.bounds)

    def _layer(self, name: str, scenes: Sequence[Scene], grid: Grid) -> NDArray[Any] | None:
        source, reader, year = self._profile.layers()[name], self._reader, self._year
        kind = layers.AGB if isinstance(source, BiomassPrior) else layers.HEIGHT
        reads: Mapping[str, Callable[[], Any]] = {
            "tree_cover": partial(reader.tree_cover, year, grid),
            "land_cover": partial(reader.land_cover, year, grid),
            "dem": partial(reader.dem, grid),
            "canopy_height": partial(reader.quantity, source, year, grid, kind),
            "agb": partial(reader.quantity, source, year, grid, kind),
        }
        read = {"data": reads.get(str(source.ROLE), partial(reader.layer, source, year, grid))()}
        if reader.has(source, "sd", year):
            read["sd"] = reader.quantity(source, year, grid, kind, "sd")
        if (
            reader.has(source, "loss_year", year)
            and (lost := reader.loss_years(year, grid)) is not None
        ):
            read["loss_year"] = np.where(lost, lost, np.nan)
        taken = None if name == "dem" else reader.layer_year(source, year)
        for key, coding in reader.codings(name).items():
            asset = next(
                s.assets[key] for s in scenes if key in s.assets and s.overlaps(grid.bounds)
            )
            unit, values = _unit(source, key), read.get(key)
            classes = _classes(read["data"]) if name == "land_cover" else {}
            spread = None if values is None or name == "land_cover" else _spread(values)
            self.inputs.append(_understood(name, key, asset, coding, unit, taken, spread, classes))
        return read["data"]

    def _contradictions(self, arrays: Mapping[str, Any], grid: Grid) -> list[str]:
        cover, given = arrays["tree_cover"], self._profile.layers()
        if (lost := self._reader.loss_years(self._year, grid)) is not None:
            cover = np.where(lost, np.nan, cover)
        gap = np.full(grid.shape, np.nan)
        priors = [arrays.get(n, gap) for n, one in given.items() if isinstance(one, BiomassPrior)]
        stated = [name for name, source in given.items() if source.scale is not None]
        land, height = arrays.get("land_cover"), arrays.get("canopy_height")
        return reconcile(cover, land, height, priors, stated).warnings

    def _radar(self, section: str) -> list[Scene]:
        """Sample the first scene of each of a band's sources, and give all the band's scenes."""
        band, grid = BAND_OF_SECTION[section], self._tile.grid()
        found = self._reader.acquisitions(band, self._year, grid)
        for place, one in sorted({one.source: one for one in reversed(found)}.items()):
            source = self._profile.radar(band)[place]
            scene = next(scene for scene in one.scenes if scene.overlaps(grid.bounds))
            action = partial(self._backscatter, section=section, source=source)
            with self._warning(section):
                if source.units != "slc":
                    self.inputs += read_scene(scene, source.access, self._middle(scene), action)
        return [scene for one in found for scene in one.scenes]

    def _middle(self, scene: Scene) -> Grid:
        inside = footprint(scene) & shapely.box(*self._tile.bounds)
        point = (inside if inside.area else footprint(scene)).representative_point()
        return Grid.covering(point.buffer(_REMOTE_DEGREES / 10).bounds)

    def _backscatter(
        self, files: SceneFiles, section: str, source: RadarSource
    ) -> list[Understood]:
        options, rows = read_options(source, BAND_OF_SECTION[section], None), []
        self.warnings += (f"[{section}] {w}" for w in backscatter.take_own_mask(files, options))
        for name in [name for name in files.scene.assets if files.has(name)]:
            is_backscatter, spread = name in POLARISATIONS, None
            if is_backscatter or name == "angle":
                raster = files.open(name)
                for slab in list(files.slabs(raster))[:1]:
                    values = raster.read(_corner(slab.patch))
                    if is_backscatter:
                        (check := UnitCheck(raster, source.units)).see(values)
                        check.finish()
                        valid = valid_backscatter(raster, values, source.units)
                        spread = _spread(to_db(to_power(values, valid, source.units)[valid]))
                    else:
                        spread = _spread(values[raster.valid(values, 0, 180)])
            unit = source.units if is_backscatter else "°" if name == "angle" else "codes"
            asset, coding = files.scene.assets[name], files.header(name).coding
            rows.append(_understood(section, name, asset, coding, unit, self._year, spread, {}))
        return rows


def _corner(patch: Patch) -> Patch:
    rows, columns = (
        slice(span.start, min(span.stop, span.start + most))
        for span, most in ((patch.rows, _RADAR_ROWS), (patch.columns, _RADAR_COLUMNS))
    )
    return Patch(rows, columns, rows.stop)


def _unit(source: LayerSource, asset: str) -> str:
    if asset in ("loss_year", "datamask"):
        return "year" if asset == "loss_year" else "codes"
    if classes := getattr(source, "tree_classes", None):
        return f"% in class {', '.join(map(str, classes))}"
    if legend := getattr(source, "legend", None):
        return legend if isinstance(legend, str) else "own legend"
    return _UNITS.get(str(source.ROLE), "")


def _spread(values: Floats) -> tuple[float, float] | None:
    known = values[np.isfinite(values)]
    if not known.size:
        return None
    low, high = np.percentile(known, _TAILS, method="nearest").astype(float).round(2).tolist()
    return low, high


def _classes(land: NDArray[Any]) -> dict[str, float]:
    shares = np.bincount(land.ravel()) / land.size
    named = (code for code in np.argsort(-shares).tolist() if shares[code] >= _LEAST_CLASS)
    return {Land(code).name.lower(): round(float(shares[code]), 3) for code in named}


def _understood(
    section: str,
    name: str,
    asset: Asset,
    coding: Coding,
    unit: str,
    year: int | None,
    values: tuple[float, float] | None,
    classes: Mapping[str, float],
) -> Understood:
    return Understood(
        section=section,
        asset=name,
        file=shown(asset.href),
        band=coding.band,
        description=coding.description,
        stated_unit=coding.unit,
        scale=coding.scale,
        offset=coding.offset,
        unit=unit,
        year=year,
        fills=tuple(sorted(f for f in {*coding.fills, *asset.nodata} if np.isfinite(f))),
        values=values,
        classes=classes,
    )
