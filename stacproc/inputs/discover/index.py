"""Scenes by place, on both sides of 180°."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import shapely
from shapely.affinity import translate
from shapely.geometry import mapping, shape

from stacproc.grid import Bounds, shifted, turns_onto
from stacproc.inputs.scenes import LeftOut, Scene

EXCLUDED = "excluded by the profile"
_TOUCH_DEGREES = 1e-7  # a scene that shares only an edge with an area has no pixel in it


class Catalog(Protocol):
    """What each kind of source can do."""

    def search(self, bounds: Bounds, year: int | None) -> tuple[list[Scene], list[LeftOut]]:
        """The scenes in an area, of one year or of any, and those that could not be placed."""


class Index:
    """An R-tree of scenes' footprints."""

    def __init__(self, scenes: Iterable[Scene]) -> None:
        self.scenes = list(scenes)
        outlines = [footprint(scene) for scene in self.scenes]
        self._tree = shapely.STRtree(outlines)
        self._hull = tuple(shapely.total_bounds(outlines)) if outlines else (0, 0, 0, 0)

    def touching(self, bounds: Bounds) -> Iterator[Scene]:
        """The scenes that reach into `bounds`, moved by 360° where that puts them there."""
        for turn in turns_onto(self._hull, bounds):
            west, south, east, north = shifted(bounds, -turn)
            gap = _TOUCH_DEGREES
            area = shapely.box(west + gap, south + gap, east - gap, north - gap)
            for number in sorted(self._tree.query(area, predicate="intersects").tolist()):
                yield _shifted(self.scenes[number], turn)


def footprint(scene: Scene) -> shapely.Geometry:
    """The scene's outline, or else its box."""
    if scene.outline is not None:
        return scene.outline
    return shape(scene.geometry) if scene.geometry else shapely.box(*scene.bounds)


def of_year(scenes: Iterable[Scene], year: int | None) -> list[Scene]:
    """The scenes of one year, or all of them."""
    return [s for s in scenes if year is None or (s.time is not None and s.time.year == year)]


def _shifted(scene: Scene, shift: int) -> Scene:
    if not shift:
        return scene
    outline = translate(footprint(scene), shift)
    return replace(
        scene, bounds=outline.bounds, geometry=scene.geometry and mapping(outline), outline=outline
    )
