"""Which plots estimate which parts, so that every total is the sum of its parts' estimates.

A part with enough plots is a domain by itself. The others are pooled: first each class over all
polygons, and then all that is left. What no pool can estimate stays the map's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely import Geometry

from stacproc.analysis.strata import Strata
from stacproc.analysis.totals.sample import PlotSample
from stacproc.analysis.zonal.polygons import CLASS_BITS
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.statistics.remeasured import Visits

_MISSED_UNITS = 5  # a part that should hold so many, and has none, was not sampled: P < 1 %
_FAR_SPACINGS = 2  # of the wider gaps between units. Sampled land is nearer, but for 1 in 10,000.
_AGREEING = 0.8  # of a stratum's plots, which lie in the class that it is taken for


class Membership(NamedTuple):
    """Pairs of a part and a visit that lies in it, in the order of the visits."""

    parts: Integers
    visits: Integers


def membership(
    sample: PlotSample,
    polygons: Sequence[Geometry],
    strata: Strata | None,
    keys: Integers,
    once: bool,
) -> Membership:
    """With `once`, a plot on a border belongs to the first of its polygons."""
    points = shapely.points(sample.longitude, sample.latitude)
    owners, visits = shapely.STRtree(points).query(np.array(polygons, object), "intersects")
    order = np.unique(visits, return_index=True)[1] if once else np.argsort(visits, kind="stable")
    owners, visits = owners[order].astype(np.int64) << CLASS_BITS, visits[order]
    if strata and len(visits):
        owners += strata.at(sample.longitude[visits], sample.latitude[visits])
    parts = np.searchsorted(keys, owners).clip(max=len(keys) - 1)
    held = keys[parts] == owners
    return Membership(parts[held], visits[held])


def weighted_by_class(
    visits: Visits, members: Membership, keys: Integers, areas: Floats
) -> Visits | None:
    """Where each stratum of the design is one class of the strata, its plots share that's area."""
    classes = keys % (1 << CLASS_BITS)
    strata, weights, taken = visits.stratum[members.visits], visits.weight.copy(), set()
    for stratum in np.unique(strata):
        own = strata == stratum
        met = np.bincount(classes[members.parts[own]])
        if met.max() < _AGREEING * own.sum() or not met.argmax() or met.argmax() in taken:
            return None
        taken.add(met.argmax())
        for draw in np.unique(visits.draw[members.visits[own]]):
            drawn = members.visits[own & (visits.draw[members.visits] == draw)]
            plots = visits.count[drawn[np.unique(visits.plot[drawn], return_index=True)[1]]].sum()
            weights[drawn] = visits.count[drawn] * areas[classes == met.argmax()].sum() / plots
    return replace(visits, weight=weights)


def pools(
    sample: PlotSample,
    members: Membership,
    polygons: Sequence[Geometry],
    keys: Integers,
    areas: Floats,
    are_apart: bool,
) -> Iterator[tuple[Integers, Membership]]:
    """Each domain's parts and members. Polygons that overlap are not pooled with each other."""
    owners, classes = keys >> CLASS_BITS, keys % (1 << CLASS_BITS)
    has_plots = np.bincount(members.parts, minlength=len(keys)) > 0
    free = (areas > 0) & _near_plots(sample, polygons, owners[has_plots])[owners]
    wider = [classes, np.zeros_like(keys)] if are_apart else [owners]
    for labels in (np.arange(len(keys)), *wider):
        waiting = np.flatnonzero(free[members.parts])
        waiting = waiting[np.argsort(labels[members.parts[waiting]], kind="stable")]
        found, starts = np.unique(labels[members.parts[waiting]], return_index=True)
        for label, own in zip(found, np.split(waiting, starts[1:]), strict=False):
            if len(own) > 1 and (visits := sample.visits.only(members.visits[own])).is_enough:
                parts = np.flatnonzero(free & (labels == label))
                free[parts] = False
                expected = areas[parts] / areas[parts].sum() * len(np.unique(visits.unit))
                sampled = has_plots[parts] | (expected < _MISSED_UNITS)
                yield parts[sampled], Membership(members.parts[own], members.visits[own])


def _near_plots(sample: PlotSample, polygons: Sequence[Geometry], holding: Integers) -> Mask:
    """The polygons that hold a plot, or lie among them."""
    near = np.isin(np.arange(len(polygons)), holding)
    first = np.unique(sample.visits.unit, return_index=True)[1]
    others = np.flatnonzero(~near & ~shapely.is_empty(polygons))
    if len(first) > 1 and len(others):
        units = KDTree(_on_a_sphere(sample.longitude[first], sample.latitude[first]))
        spacing = np.quantile(units.query(units.data, 2)[0][:, 1], 0.9)
        middles = shapely.get_coordinates(shapely.point_on_surface(np.array(polygons)[others]))
        near[others] = units.query(_on_a_sphere(*middles.T))[0] < _FAR_SPACINGS * spacing
    return near


def _on_a_sphere(longitude: Floats, latitude: Floats) -> Floats:
    east, north = np.radians(longitude), np.radians(latitude)
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
