"""`Reader`: a profile's radar and layers as arrays on a grid, with an account of what was read."""

import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError, SourceError
from stacproc.grid import Bounds, Grid
from stacproc.inputs.access.hrefs import is_remote, shown, split_archive, version_of
from stacproc.inputs.access.statuses import with_skipping_advice
from stacproc.inputs.discover.layer_years import year_shares
from stacproc.inputs.metadata.bands import Coding
from stacproc.inputs.metadata.legends import classes_of
from stacproc.inputs.metadata.names import last_loss_year
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.profile.sources import (
    POLARISATIONS,
    LayerSource,
    RadarSource,
)
from stacproc.inputs.reading import layers, legends, loss
from stacproc.inputs.reading.backscatter import (
    Assembly,
    Part,
    ReadOptions,
    SceneParts,
    looks_in_pixel,
    read_angle,
    read_backscatter,
)
from stacproc.inputs.reading.files import SceneFiles, limit_block_cache, read_scene
from stacproc.inputs.reading.library import LayerRead, Library, Recipe
from stacproc.inputs.reading.log import Once, ReadLog
from stacproc.inputs.reading.warp.mosaic import TIE
from stacproc.inputs.scenes import (
    ANOTHER_FORM,
    BAND_OF_SECTION,
    UNREADABLE,
    Acquisition,
    Asset,
    Band,
    LeftOut,
    RadarImage,
    Scene,
)
from stacproc.science.arrays import Floats, Mask
from stacproc.science.codes import Land
from stacproc.threads import stream

Result = TypeVar("Result")

_REMOTE_PASSES = {"c": 12, "l": 5, "p": 5}  # an image on the finer grid takes 2.4 times the memory
_THREADS_IN_PASS = 4  # for its bursts or tiles, while other passes are read too
_MAX_THREADS = 16  # each holds an image
_MOST_OF_A_STAND = 1 / 3  # of a pixel: a loss that its backscatter shows
_NOTABLE_SHARE = 0.01  # of the ground


class Reader:
    """Reads a profile's inputs onto grids within `bounds`, as float32. It is thread-safe.

    A pixel's value does not depend on the grid that it is read in, beyond rounding.
    """

    def __init__(self, profile: Profile, bounds: Bounds, threads: int | None = None) -> None:
        self.profile, self.bounds = profile, bounds
        self._cores = min(threads or os.cpu_count() or 1, _MAX_THREADS)
        self._library, self._log, self._once = Library.of(profile), ReadLog(), Once()
        self._codings: dict[str, Mapping[str, Coding]] = {}
        self._years: dict[tuple[Band, str], int] = {}
        self._remote: set[Band] = set()
        self._static_angles: set[Asset] = set()  # those that serve several dates
        limit_block_cache()

    def threads(self, band: Band) -> int:
        """How many acquisitions to read at once. Ask after `acquisitions`."""
        return max(self._cores, _REMOTE_PASSES[band]) if band in self._remote else self._cores

    def acquisitions(self, band: Band, year: int, grid: Grid) -> list[Acquisition]:
        """The year's acquisitions that touch the grid, in time order."""
        found = self._once.get((band, year), partial(self._search, band, year))
        return [acquisition for acquisition in found if _touching(acquisition.scenes, grid)]

    def read(
        self,
        band: Band,
        acquisition: Acquisition,
        grid: Grid,
        polarisations: Sequence[str] | None = None,
    ) -> list[RadarImage]:
        """The acquisition as one image, or one for each date of a mosaic, or none if empty."""
        source, section = self._radar(band, acquisition), f"{band}_band"
        year = self._years.get((band, acquisition.id), acquisition.time.year)
        options = read_options(source, band, polarisations)
        scenes = _touching(acquisition.scenes, grid)
        assembly = Assembly(acquisition, grid)
        looks = []
        read = partial(self._backscatter, source=source, options=options, grid=grid, year=year)
        # The first scene's test of its overviews serves the others of the pass.
        first = [read(scene) for scene in scenes[:1]]
        sound = first[0].sound_layouts if first and first[0] else frozenset()
        rest = self._each(partial(read, sound_layouts=sound), scenes[1:], _THREADS_IN_PASS)
        for scene, found in zip(scenes, chain(first, rest), strict=True):
            if found and found.parts:
                assembly.add(found.parts)
                self._log.note_read(section, year, [scene])
                looks.append(found.lattice.pixel_m)
                for warning in found.warnings:
                    self._log.warn(year, f"[{section}] {warning}")
                if found.refused_overviews:
                    self._log.warn(year, overviews_refused(section))
        if not looks:
            return []
        images = assembly.images(
            looks_in_pixel(band, source.looks, looks[0], grid.per_degree, self._latitude)
        )
        return [image for image in images if not source.months or image.time.month in source.months]

    def pixel_size_m(self, band: Band, acquisition: Acquisition) -> float:
        """The pixel spacing of the acquisition's files."""
        source, grid = self._radar(band, acquisition), Grid.covering(self.bounds)
        for scene in acquisition.scenes:
            for name in (name for name in POLARISATIONS if name in scene.assets):
                try:
                    header = partial(SceneFiles.header, name=name)
                    return read_scene(scene, source.access, grid, header).lattice.pixel_m
                except SourceError:
                    if not source.skip_unreadable:
                        raise
        return float("nan")

    def tree_cover(self, year: int, grid: Grid) -> Floats:
        """Tree cover in percent, or the percentage of `tree_classes`. NaN where missing."""
        return self._cover(year, grid)[0].copy()

    def loss_years(
        self, year: int, grid: Grid, least: float = _MOST_OF_A_STAND
    ) -> NDArray[np.uint16] | None:
        """The year of the loss where forest was lost after the tree cover's year, up to `year`.

        That is where over a share `least` of a pixel went, and 0 elsewhere. None if not known.
        """
        source = self.profile.tree_cover
        if source is None or not self.has(source, "loss_year", year):
            return None
        named = (
            s.assets["loss_year"] for s in self.scenes(source, year) if "loss_year" in s.assets
        )
        last = (last_loss_year(asset.href) for asset in named)
        if (known := min(filter(None, last), default=year)) < year:
            self._log.warn(
                year,
                f"[tree_cover] knows of no loss after {known}. Later clearings are found by the "
                "radar alone, which misses more of the small ones.",
            )
        after, until = self.layer_year(source, year) or loss.YEAR_ZERO, year
        if after > until:
            # The cover is younger than the map, or the item bears the date of its last loss year.
            # All loss up to that date holds the pixels that are wrong in either case.
            after, until = loss.YEAR_ZERO, after
        recipe = Recipe("loss", loss.read_loss, loss.Losses.joined)
        return self._layer(source, year, grid, recipe).result.year_of(after, until, least)

    def land_cover(self, year: int, grid: Grid) -> NDArray[np.uint8]:
        """The commonest class of `Land`. Where there is none, water by the tree cover's mask."""
        land = np.full(grid.shape, Land.UNKNOWN, np.uint8)
        if source := self.profile.land_cover:
            action = partial(layers.read_classes, legend=classes_of(source.legend))
            read = self._layer(source, year, grid, Recipe("classes", action, layers.commonest))
            label = f"[land_cover] ({source.in_words()})"
            for warning in legends.check_legend(read.counts, source.legend, label):
                self._log.warn(year, warning)
            land = read.result.copy()
        cover = self.profile.tree_cover
        if cover and self.has(cover, "datamask", year) and not land.all():
            land[self._cover(year, grid)[1] & (land == Land.UNKNOWN)] = Land.WATER
        return land

    def dem(self, grid: Grid) -> Floats | None:
        """Elevation in metres. None if the profile has no DEM."""
        if self.profile.dem is None:
            return None
        return self._layer(self.profile.dem, None, grid, _mean(layers.ELEVATION)).result.copy()

    def scenes(self, source: LayerSource, year: int | None) -> list[Scene]:
        """A layer's scenes within the bounds, those nearest to `year` first."""
        scenes, lost = self._library.scenes(source, self.bounds, year)
        self._warn_of_lost(source, year, lost)
        return scenes

    def has(self, source: LayerSource, name: str, year: int) -> bool:
        """Whether a layer has this asset beside its data, here."""
        return any(name in scene.assets for scene in self.scenes(source, year))

    def layer(self, source: LayerSource, year: int | None, grid: Grid) -> Floats:
        """The mean of a continuous layer, from the year nearest to `year`."""
        return self._layer(source, year, grid, _mean()).result.copy()

    def quantity(
        self, source: LayerSource, year: int, grid: Grid, kind: layers.Quantity, name: str = "data"
    ) -> Floats:
        """As `layer`, for a height or an AGB. `name` is the asset."""
        return np.maximum(self._layer(source, year, grid, _mean(kind, name)).result, 0)

    def layer_year(self, source: LayerSource, year: int) -> int | None:
        """The year of the layer that is taken for `year` on most of the ground, if it has one."""
        return next(iter(year_shares(self.scenes(source, year), self.bounds)), None)

    def layer_pixel_m(self, source: LayerSource, year: int) -> float:
        """The pixel spacing of a layer's files, or 0 if it has none here."""
        return self._library.pixel_m(source, self.scenes(source, year), self.bounds)

    def raster(self, href: str, grid: Grid, role: str | None = None) -> Floats:
        """The mean of a file, such as a forest parameter's. `role` chooses among its bands."""
        if not is_remote(href) and not version_of((split_archive(href) or (href,))[0]):
            raise InputError(
                f"There is no file {shown(href)}. A relative path starts from the profile's folder."
            )
        scene = Scene(shown(href), None, self.bounds, {"data": Asset(href, role=role)})
        read = self._library.read(LayerSource.model_construct(), [scene], grid, _mean(), 1)
        for warning in read.warnings:
            self._log.warn(None, warning)
        return read.result.copy()

    def codings(self, section: str) -> Mapping[str, Coding]:
        """By asset, how the first file of a layer that has been read was understood."""
        return self._codings.get(section, {})

    def provenance(self, year: int) -> dict[str, Any]:
        """By section of the profile: the collection, the items read so far, and the year taken."""
        sections = {}
        for name, scenes in self._log.read(year).items():
            layer = self.profile.layers().get(name)
            sources = [layer] if layer else self.profile.radar(BAND_OF_SECTION[name])
            used = {scene.collection for scene in scenes}
            named = dict.fromkeys(s.collection for s in sources if s.collection in used - {None})
            years = year_shares(scenes, self.bounds) if layer else [year]
            sections[name] = {
                "collection": ", ".join(map(str, named)) or None,
                "items": [scene.id for scene in scenes],
                "year": next(iter(years), None),
            }
        return sections

    def warnings(self, year: int) -> list[str]:
        """What a user should know of the year's reads so far."""
        return self._log.warnings(year)

    def left_out(self, year: int) -> list[LeftOut]:
        """The radar items that were found and not used, each with its reason."""
        return self._log.left_out(year)

    def fail_if_lost(self, year: int) -> None:
        """For a year with nothing to map: if images were skipped as lost, it is not empty."""
        if lost := [one for one in self.left_out(year) if one.reason.startswith(UNREADABLE)]:
            raise SourceError(
                f"Nothing is left to map without {len(lost)} skipped items. "
                f"The first is {lost[0].reason}"
            )

    @property
    def _latitude(self) -> float:
        return (self.bounds[1] + self.bounds[3]) / 2

    def _radar(self, band: Band, acquisition: Acquisition) -> RadarSource:
        source = self.profile.radar(band)[acquisition.source]
        if source.units == "slc":
            raise InputError(f"The profile has no backscatter in [{band}_band].")
        return source

    def _search(self, band: Band, year: int) -> list[Acquisition]:
        found, left_out = self._library.finder.radar(band, self.bounds, year)
        self._log.note_left_out(year, left_out)
        for one in [one for one in left_out if one.reason.startswith(ANOTHER_FORM)][:1]:
            self._log.warn(
                year,
                f"[{band}_band] has images in several forms, and reads one of each: {one.id} is "
                f"left out as {one.reason}. Narrow `files` if that is the wrong one.",
            )
        self._years |= {(band, acquisition.id): year for acquisition in found}
        if any(_remote(acquisition.scenes) for acquisition in found):
            self._remote.add(band)
        self._static_angles |= static_angles(found)
        return found

    def _backscatter(
        self,
        scene: Scene,
        source: RadarSource,
        options: ReadOptions,
        grid: Grid,
        year: int,
        sound_layouts: Set[Hashable] = frozenset(),
    ) -> SceneParts | None:
        action = partial(read_backscatter, options=options, sound_layouts=sound_layouts)
        try:
            if scene.assets.get("angle") not in self._static_angles:
                return read_scene(scene, source.access, grid, action)
            dated = {name: asset for name, asset in scene.assets.items() if name != "angle"}
            found = read_scene(replace(scene, assets=dated), source.access, grid, action)
            if found and found.parts:
                found.parts.extend(self._static_angle(scene, source, options, grid))
            return found
        except SourceError as error:
            if not source.skip_unreadable:
                raise with_skipping_advice(error, scene.id, source.exclude) from None
            self._log.note_left_out(year, [LeftOut(scene.id, f"{UNREADABLE}. {error}")])
            return None

    def _static_angle(
        self, scene: Scene, source: RadarSource, options: ReadOptions, grid: Grid
    ) -> Iterator[Part]:
        """An angle layer that is read once for all its dates and windows."""
        angle, whole = scene.assets["angle"], Grid.covering(self.bounds, grid.per_degree)
        whole = whole if whole.overlap(grid) == grid else grid
        alone = replace(scene, assets={"angle": angle})
        action = partial(read_angle, options=options)
        read = partial(read_scene, alone, source.access, whole, action)
        for day, name, piece in self._once.get((angle, whole), read):
            if part := piece.within(grid):
                yield day, name, part

    def _cover(self, year: int, grid: Grid) -> tuple[Floats, Mask]:
        """The tree cover, and where its mask has water."""
        source = self.profile.tree_cover
        if source is None:
            raise InputError("The profile has no [tree_cover]. Add one, in percent or as classes.")
        action = partial(layers.read_tree_cover, tree_classes=source.tree_classes)
        read = self._layer(source, year, grid, Recipe("cover", action, layers.cover_and_water))
        if read.scenes:
            described = [read.codings["data"].description, source.in_words()]
            for warning in legends.check_cover(read.counts, source, described):
                self._log.warn(year, warning)
        return read.result

    def _section(self, source: LayerSource) -> str:
        return next((n for n, known in self.profile.layers().items() if known == source), "layer")

    def _warn_of_lost(self, source: LayerSource, year: int | None, causes: Sequence[str]) -> None:
        if causes:
            self._log.warn(
                year,
                f"The optional [{self._section(source)}] could not all be read, and is left out "
                f"where it failed. {causes[0]} Once it is back, map this again with --overwrite.",
            )

    def _layer(
        self, source: LayerSource, year: int | None, grid: Grid, recipe: Recipe
    ) -> LayerRead:
        scenes, section = _touching(self.scenes(source, year), grid), self._section(source)
        read = self._library.read(source, scenes, grid, recipe, self._cores)
        self._warn_of_lost(source, year, read.lost)
        warnings = [*read.warnings, *_lacking_companions(section, source, scenes)]
        if year and len(years := _main_years(scenes, self.bounds)) > 1:
            listed = ", ".join(map(str, sorted(years)[:-1])) + f" and {max(years)}"
            warnings.append(f"[{section}] is pieced together from files of {listed}.")
        for warning in warnings:
            self._log.warn(year, warning)
        if read.scenes and section != "layer":
            self._log.note_read(section, year, read.scenes)
            self._library.note_used(section, year, read.scenes)
            self._codings[section] = {**read.codings, **self._codings.get(section, {})}
        return read

    def _each(
        self, read: Callable[[Scene], Result], scenes: list[Scene], remote_threads: int
    ) -> Iterator[Result]:
        """Read scenes side by side. One or two are read in this thread."""
        threads = remote_threads if _remote(scenes) else self._cores
        return stream(read, scenes, threads if len(scenes) > 2 else 1)


def read_options(
    source: RadarSource, band: Band, polarisations: Sequence[str] | None
) -> ReadOptions:
    """How to read a source's scenes: these polarisations, or else all."""
    return ReadOptions(polarisations or POLARISATIONS, source.units, source.mask_valid, band == "p")


def static_angles(acquisitions: Iterable[Acquisition]) -> set[Asset]:
    """The angle layers that several scenes share, as the dates of an OPERA burst do."""
    scenes = (scene for one in acquisitions for scene in one.scenes)
    counts = Counter(scene.assets["angle"] for scene in scenes if "angle" in scene.assets)
    return {asset for asset, count in counts.items() if count > 1}


def overviews_refused(section: str) -> str:
    """The warning for radar whose overviews have failed their test."""
    return (
        f"The overviews of [{section}] are not means of power, so images are read at full "
        "resolution, which takes up to 64 times the bytes."
    )


def _touching(scenes: Iterable[Scene], grid: Grid) -> list[Scene]:
    """The scenes that overlap the grid. A global file, found on both sides of 180°, comes once."""
    bounds, slack = grid.bounds, TIE / grid.per_degree
    touching = {(s.id, *s.assets.values()): s for s in scenes if s.overlaps(bounds, slack)}
    return list(touching.values())


def _remote(scenes: Iterable[Scene]) -> bool:
    return any(is_remote(asset.href) for scene in scenes for asset in scene.assets.values())


def _mean(quantity: layers.Quantity | None = None, name: str = "data") -> Recipe:
    action = partial(layers.read_mean, quantity=quantity, name=name)
    return Recipe((quantity, name), action, layers.interpolated)


def _main_years(scenes: Sequence[Scene], bounds: Bounds) -> list[int]:
    return [year for year, share in year_shares(scenes, bounds).items() if share > _NOTABLE_SHARE]


def _lacking_companions(
    section: str, source: LayerSource, scenes: Sequence[Scene]
) -> Iterator[str]:
    """Hansen has no `lossyear` where nothing was lost, so one tile's lack of it is no news."""
    for name in source.files.keys() - {"data"}:
        lacking = [name not in scene.assets for scene in scenes]
        if any(lacking) and (all(lacking) or name != "loss_year"):
            meaning = "no forest is known to be lost" if name == "loss_year" else "it goes without"
            yield f"[{section}] has files with no `{name}` file beside them, so {meaning} there."
