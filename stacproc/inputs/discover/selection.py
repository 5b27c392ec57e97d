"""Choosing which of a year's passes to read: `months` and `max_dates`."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from datetime import date
from functools import cache, lru_cache
from itertools import zip_longest

import numpy as np
import shapely

from stacproc.grid import Bounds
from stacproc.inputs.discover.headers import has_values
from stacproc.inputs.discover.index import footprint
from stacproc.inputs.profile.sources import RadarSource
from stacproc.inputs.scenes import Acquisition, LeftOut, Scene
from stacproc.science.arrays import Floats, Mask

_CELLS = 32  # along each side of the area, in which passes are counted
_POINTS = 48  # along each side, at which it is seen whether any is left
_SLIVER_DEGREES = 0.001
_YEAR_DAYS = 365.25
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread the tracks' first dates evenly over the year


def chosen(
    acquisitions: Sequence[Acquisition], source: RadarSource, bounds: Bounds
) -> tuple[list[Acquisition], list[LeftOut]]:
    """The passes that a source's settings leave, and a count of the others."""
    kept, left_out = list(acquisitions), []
    if source.months:
        # A mosaic's strips have their own dates, which only its pixels tell.
        kept = [a for a in kept if a.time.month in source.months or "date" in a.scenes[0].assets]
        left_out += _counted(len(acquisitions) - len(kept), "not in `months`")
    if source.max_dates and (count := len(kept)) > source.max_dates:
        ordered = spread(kept)
        kept = _with_unseen_ground(_at_most(source.max_dates, ordered, bounds), ordered, bounds)
        left_out += _counted(count - len(kept), f"beyond max_dates = {source.max_dates}")
    return kept, left_out


def spread(acquisitions: Iterable[Acquisition]) -> list[Acquisition]:
    """Order the passes so that the first N are spread over tracks and seasons, for any N.

    Tracks take turns. Each gives the pass that lies furthest in the year from those it has given,
    whatever the other tracks hold, so neighbouring tiles choose the same dates. Passes with no
    cross-polarisation tell least of biomass, and come last.
    """
    tracks: dict[tuple[bool, Hashable], list[Acquisition]] = defaultdict(list)
    for one in acquisitions:
        tracks[_is_co_polar(one), _track(one)].append(one)
    keys = sorted(tracks, key=lambda key: str(key[1]))
    ordered: list[Acquisition] = []
    for group in (False, True):
        queues = (_furthest_first(tracks[key]) for key in keys if key[0] == group)
        ordered += [one for turn in zip_longest(*queues) for one in turn if one]
    return ordered


def _is_co_polar(one: Acquisition) -> bool:
    return not any("vh" in scene.assets or "hv" in scene.assets for scene in one.scenes)


def _track(one: Acquisition) -> Hashable:
    """Where no orbit is named, passes over about the same ground are taken for one track."""
    return one.orbit or (one.ascending, *map(round, one.scenes[0].bounds))


def _furthest_first(track: list[Acquisition]) -> list[Acquisition]:
    """Farthest-point sampling on the circle of the year."""
    track = sorted(track, key=lambda one: (one.time, one.id))
    eve = date(track[0].time.year, 1, 1).toordinal() - 1
    days = tuple([one.time.toordinal() - eve for one in track])
    return [track[index] for index in _order_of(days, track[0].orbit or "")]


@lru_cache(maxsize=1024)  # a track has the same days in all its tiles
def _order_of(days: tuple[int, ...], orbit: str) -> list[int]:
    phases = np.array(days) / _YEAR_DAYS
    start = (0.5 + _GOLDEN * int(orbit)) % 1 if orbit.isdecimal() else 0.5
    order, nearest = [int(np.abs(phases - start).argmin())], np.ones(len(days))
    while len(order) < len(days):
        nearest = np.minimum(nearest, np.abs((phases - phases[order[-1]] + 0.5) % 1 - 0.5))
        nearest[order[-1]] = -1
        order.append(int(nearest.round(6).argmax()))
    return order


def _at_most(most: int, ordered: Sequence[Acquisition], bounds: Bounds) -> list[Acquisition]:
    """Take the passes in order, skipping one that would give any place more than `most`."""
    west, south, east, north = bounds
    counts, kept = np.zeros(_CELLS**2, int), []
    size = np.array([east - west, north - south]) / _CELLS
    for one in ordered:
        outlines = np.array([footprint(scene) for scene in one.scenes])
        in_cells = shapely.transform(outlines, lambda points: (points - (west, south)) / size)
        under = _cells().query(in_cells, "intersects")[1]
        if counts[under].max(initial=0) < most:
            counts[under] += 1  # once, however often a cell is listed
            kept.append(one)
    return kept


@cache
def _cells() -> shapely.STRtree:
    x, y = np.mgrid[:_CELLS, :_CELLS].reshape(2, -1)
    return shapely.STRtree(shapely.box(x, y, x + 1, y + 1))


def _with_unseen_ground(
    kept: list[Acquisition], ordered: Sequence[Acquisition], bounds: Bounds
) -> list[Acquisition]:
    """Add passes until all ground that has any has one. Where they overlap, it then has more."""
    boxes = np.array([scene.bounds for one in ordered for scene in one.scenes])
    west, south = np.maximum(bounds[:2], boxes[:, :2].min(axis=0))
    east, north = np.minimum(bounds[2:], boxes[:, 2:].max(axis=0))
    steps = (np.arange(_POINTS) + 0.5) / _POINTS
    x, y = (
        v.ravel()
        for v in np.meshgrid(west + (east - west) * steps, south + (north - south) * steps)
    )
    taken, kept = {id(one) for one in kept}, list(kept)
    for one in [*kept, *(one for one in ordered if id(one) not in taken)]:
        if x.size and (seen := np.logical_or.reduce([_sees(s, x, y) for s in one.scenes])).any():
            kept += [] if id(one) in taken else [one]
            x, y = x[~seen], y[~seen]
    return _with_bare_tracks(kept, ordered, bounds)


def _sees(scene: Scene, x: Floats, y: Floats) -> Mask:
    """A plain file's box is not its footprint: exports pad every date to one box."""
    return (
        shapely.contains_xy(footprint(scene), x, y) if scene.geometry else has_values(scene, x, y)
    )


def _with_bare_tracks(
    kept: list[Acquisition], ordered: Sequence[Acquisition], bounds: Bounds
) -> list[Acquisition]:
    """Add a pass of any track that alone has a strip too narrow to hold one of the points."""
    firsts = {_track(one): one for one in reversed(ordered)}
    for track in sorted(firsts.keys() - set(map(_track, kept)), key=str):
        own, covered = (
            shapely.union_all([footprint(scene) for one in passes for scene in one.scenes])
            for passes in ([firsts[track]], kept)
        )
        if not ((own & shapely.box(*bounds)) - covered).buffer(-_SLIVER_DEGREES).is_empty:
            kept.append(firsts[track])
    return kept


def _counted(count: int, reason: str) -> list[LeftOut]:
    return [LeftOut(f"{count} pass{'es' * (count > 1)}", reason)] if count else []
