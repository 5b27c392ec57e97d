"""Which year of a layer is taken for each piece of ground."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import shapely

from stacproc.grid import Bounds
from stacproc.inputs.discover.index import footprint
from stacproc.inputs.scenes import Scene

_SLIVER_DEGREES = 0.001  # the extents of two years' files differ by a pixel or so


def nearest_scenes(scenes: Iterable[Scene], year: int, bounds: Bounds) -> list[Scene]:
    """The scenes of the nearest year first, and then those of other years that add ground.

    Of two years that are equally near, the earlier comes first. Undated scenes come last.
    """
    by_year: dict[int | None, list[Scene]] = defaultdict(list)
    for scene in scenes:
        by_year[scene.time.year if scene.time else None].append(scene)
    undated = by_year.pop(None, [])
    years = sorted(filter(None, by_year), key=lambda one: (abs(one - year), one))
    if len(years) < 2:
        return [*next(iter(by_year.values()), []), *undated]
    ordered = [scene for one in years for scene in by_year[one]]
    new = (ground.buffer(-_SLIVER_DEGREES) for ground in _new_ground(ordered, bounds))
    return [
        scene
        for scene, ground in zip(ordered, new, strict=True)
        if scene in by_year[years[0]] or not ground.is_empty
    ] + undated


def year_shares(scenes: Sequence[Scene], bounds: Bounds) -> dict[int, float]:
    """The share of the ground that each year of these scenes gives, the largest first."""
    dated = [(scene, scene.time.year) for scene in scenes if scene.time]
    if len({year for _, year in dated}) < 2:
        return {year: 1.0 for _, year in dated}
    areas: dict[int, float] = defaultdict(float)
    for (_, year), ground in zip(dated, _new_ground([s for s, _ in dated], bounds), strict=True):
        areas[year] += ground.area + 1e-12
    ordered = sorted(areas, key=lambda year: -areas[year])
    return {year: areas[year] / sum(areas.values()) for year in ordered}


def _new_ground(scenes: Iterable[Scene], bounds: Bounds) -> Iterator[shapely.Geometry]:
    """What each scene covers of an area that those before it have left."""
    left = shapely.box(*bounds)
    for scene in scenes:
        outline = footprint(scene)
        yield left & outline
        left -= outline
