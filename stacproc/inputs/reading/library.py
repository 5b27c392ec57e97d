"""The layers that have been read, kept so that a job of many years fetches each of them once."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stacproc.errors import SourceError
from stacproc.grid import Bounds, Grid
from stacproc.inputs.access import Access
from stacproc.inputs.access.hrefs import is_remote
from stacproc.inputs.access.identity import identity_of
from stacproc.inputs.discover import Finder
from stacproc.inputs.metadata.bands import Coding
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.profile.sources import BiomassPrior, CanopyHeight, LayerSource, TreeCover
from stacproc.inputs.reading.files import SceneFiles, read_scene
from stacproc.inputs.reading.layers import Action, LayerParts
from stacproc.inputs.reading.log import Once
from stacproc.inputs.reading.warp.mosaic import Piece
from stacproc.inputs.scenes import Asset, Scene
from stacproc.science.arrays import Integers
from stacproc.threads import stream

_MOST_BYTES = 80_000_000  # a tile's layers take about half of it
_REMOTE_THREADS = 12  # most of them wait for the network

_of_this_job: ContextVar["Library | None"] = ContextVar("library", default=None)


@dataclass(frozen=True)
class Recipe:
    """How to read a layer: each scene by `action`, and their pieces together by `join`."""

    name: Hashable  # the same for recipes that give the same result
    action: Action
    join: Callable[[Sequence[Piece], Grid], Any]  # gives arrays, or something else with `nbytes`


@dataclass(frozen=True)
class LayerRead:
    """A layer on a grid, and what came to light in reading it."""

    result: Any
    scenes: list[Scene]  # those that could be read
    lost: list[str]  # the causes of an optional layer's others
    counts: Integers  # a histogram of a sample of its codes
    warnings: set[str]
    codings: Mapping[str, Coding]  # by asset, of the first scene
    year: int | None  # that it was read for, if that chose among a file's bands


class Library:
    """Finds and reads a profile's layers, and keeps the latest. It is thread-safe."""

    def __init__(self, profile: Profile) -> None:
        self.profile, self.finder = profile, Finder(profile)
        self._once, self._lock = Once(), threading.Lock()
        self._sizes: OrderedDict[Hashable, int] = OrderedDict()
        self._used: dict[str, dict[int | None, set[Asset]]] = {}

    @classmethod
    def of(cls, profile: Profile) -> "Library":
        """That of the job that is under way, or else a new one."""
        shared = _of_this_job.get()
        return shared if shared and shared.profile == profile else cls(profile)

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Let every reader of the profile that this thread makes meanwhile draw on this library."""
        token = _of_this_job.set(self)
        try:
            yield
        finally:
            _of_this_job.reset(token)

    def scenes(
        self, source: LayerSource, bounds: Bounds, year: int | None
    ) -> tuple[list[Scene], list[str]]:
        """A layer's scenes, and for an optional one the causes of any that could not be found."""

        def search() -> tuple[list[Scene], list[str]]:
            lost: list[str] = []
            try:
                found = self.finder.layer(source, bounds, year, lost if may_fail(source) else None)
            except SourceError as error:
                if not may_fail(source):
                    raise
                return [], [str(error)]
            return found, lost

        return self._once.get((source.key, bounds, source.year or year), search)

    def pixel_m(self, source: LayerSource, scenes: Sequence[Scene], bounds: Bounds) -> float:
        """The pixel spacing of the first of these scenes that can be read, or 0."""
        header, grid = partial(SceneFiles.header, name="data"), Grid.covering(bounds)

        def spacing(scene: Scene) -> float:
            try:
                return read_scene(scene, source.access, grid, header).lattice.pixel_m
            except SourceError:
                if not may_fail(source):
                    raise
                return 0

        keyed = ((("pixel", scene.assets["data"].href), scene) for scene in scenes)
        return next(filter(None, (self._once.get(k, partial(spacing, s)) for k, s in keyed)), 0)

    def note_used(self, section: str, year: int | None, scenes: Sequence[Scene]) -> None:
        """Record which of a layer's scenes were read for a year."""
        with self._lock:
            used = self._used.setdefault(section, {}).setdefault(year, set())
            used.update(asset for scene in scenes for asset in scene.assets.values())

    def level_files(self, year: int) -> dict[str, list[str]]:
        """By layer of the level, short hashes that tell its files from other releases of them.

        A layer that was not read for `year` itself has served it from whichever years it was.
        """
        files: dict[str, list[Asset]] = {}
        for section, by_year in self._used.items():
            if isinstance(self.profile.layers()[section], TreeCover | CanopyHeight | BiomassPrior):
                files[section] = list(by_year.get(year) or set().union(*by_year.values()))
        if rasters := [Asset(value) for _, value in self.profile.forest if isinstance(value, str)]:
            files["forest"] = rasters

        def identity(section: str, asset: Asset) -> str | None:
            access = getattr(self.profile.layers().get(section), "access", Access())
            found = self._once.get(asset.href, partial(identity_of, asset.href, access))
            return found and (f"{found}/{asset.band}" if asset.band else found)

        hashes = {s: stream(partial(identity, s), files[s], _REMOTE_THREADS) for s in sorted(files)}
        return {section: sorted(set(filter(None, found))) for section, found in hashes.items()}

    def read(
        self, source: LayerSource, scenes: list[Scene], grid: Grid, recipe: Recipe, cores: int
    ) -> LayerRead:
        """These scenes on a grid. The result is shared, and must not be changed."""
        assets = [asset for scene in scenes for asset in scene.assets.values()]
        key = recipe.name, source.key, grid, *(replace(asset, year=None) for asset in assets)
        year = assets[0].year if assets else None
        read = partial(_read, source, scenes, grid, recipe, cores, year)
        found = self._kept(key, read)
        return found if found.year in (None, year) else self._kept((key, year), read)

    def _kept(self, key: Hashable, read: Callable[[], LayerRead]) -> LayerRead:
        found = self._once.get(key, read)
        arrays = found.result if isinstance(found.result, tuple) else (found.result,)
        with self._lock:
            self._sizes[key] = sum(getattr(array, "nbytes", 0) for array in arrays)
            self._sizes.move_to_end(key)
            while sum(self._sizes.values()) > _MOST_BYTES:
                self._once.forget(self._sizes.popitem(last=False)[0])
        return found


def may_fail(source: LayerSource) -> bool:
    """No map can be made without its tree cover, whatever the profile says."""
    return source.optional and not isinstance(source, TreeCover)


def _read(
    source: LayerSource,
    scenes: list[Scene],
    grid: Grid,
    recipe: Recipe,
    cores: int,
    year: int | None,
) -> LayerRead:
    def one(scene: Scene) -> LayerParts | str:
        try:
            return read_scene(scene, source.access, grid, recipe.action)
        except SourceError as error:
            if not may_fail(source):
                raise
            return str(error)

    is_far = any(is_remote(asset.href) for scene in scenes for asset in scene.assets.values())
    threads = min(_REMOTE_THREADS if is_far else cores, len(scenes))
    outcomes = list(zip(scenes, stream(one, scenes, threads), strict=True))
    parts = [found for _, found in outcomes if isinstance(found, LayerParts)]
    codes = np.concatenate([np.zeros(0, np.uint16), *(c for part in parts for c in part.codes)])
    by_year = any(coding.by_year for part in parts for coding in part.codings.values())
    return LayerRead(
        result=recipe.join([piece for part in parts for piece in part.pieces], grid),
        scenes=[scene for scene, found in outcomes if isinstance(found, LayerParts)],
        lost=[found for _, found in outcomes if isinstance(found, str)],
        counts=np.bincount(codes, minlength=256),
        warnings={warning for part in parts for warning in part.warnings},
        codings={name: one for part in parts[::-1] for name, one in part.codings.items()},
        year=year if by_year else None,
    )
