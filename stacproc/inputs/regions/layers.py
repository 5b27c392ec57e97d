"""Which of a download's layers to count, where several hold the same ground.

Boundaries come in several formats, in full and simplified, and at each administrative level.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from stacproc.text import printable

_ALIKE = 0.03  # the share of its area or extent by which simplifying may change a layer
_LISTED = 10


@dataclass(frozen=True)
class Feature:
    """A named area: valid polygons in EPSG:4326, split at 180°."""

    name: str
    geometry: shapely.Geometry
    group: str = ""  # its value of the field that was asked for


@dataclass(frozen=True, eq=False)
class AreaLayer:
    """A layer's polygons."""

    label: str
    features: list[Feature]
    has_fields: bool  # those that the user asked for
    is_named: bool  # by a field

    @cached_property
    def shapes(self) -> np.ndarray:
        return np.array([feature.geometry for feature in self.features], dtype=object)

    @cached_property
    def names(self) -> list[str]:
        return sorted(feature.name for feature in self.features)

    @cached_property
    def bounds(self) -> np.ndarray:
        return shapely.total_bounds(self.shapes)


def listed(names: Sequence[str]) -> str:
    """The first few names, and a count of the rest."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return printable(", ".join(names[:_LISTED])) + more


def counted_once(layers: Sequence[AreaLayer], by_field: bool) -> tuple[list[Feature], list[str]]:
    """The features, with one layer for each ground and no repeats, and notes on the rest.

    That layer is the finest, or `by_field` the coarsest that has the field: GADM's districts
    carry their province's name too.
    """

    def preference(layer: AreaLayer) -> tuple[int, ...]:
        count, detail = len(layer.features), shapely.get_num_coordinates(layer.shapes).sum()
        return not layer.has_fields, count if by_field else -count, -detail

    ranked = sorted(layers, key=preference)
    boxes = shapely.STRtree([shapely.box(*layer.bounds) for layer in ranked])
    notes, passed = [], set[AreaLayer]()
    for k, layer in enumerate(ranked):
        near = (ranked[j] for j in sorted(boxes.query(boxes.geometries[k])) if j > k)
        if layer not in passed and (same := [one for one in near if _same_ground(layer, one)]):
            passed.update(same)
            others = [one.label for one in same if one.label != layer.label]
            notes.append(
                printable(f"Read the layer {layer.label}, and not {listed(others)}, which ")
                + "cover the same ground. Choose a layer with --aoi-layer."
                if others
                else "The same polygons are there several times, and were read once."
            )
    kept = [layer for layer in layers if layer not in passed]
    features, repeated = _without_repeats(kept)
    if repeated:
        notes.append(f"Polygons that repeat an earlier one were passed over: {listed(repeated)}.")
    return features, [*dict.fromkeys(notes), *_overlaps(kept, features)]


def _same_ground(one: AreaLayer, other: AreaLayer) -> bool:
    """Judged by a point in each polygon, since the union of a country's districts is slow."""
    are_copies = one.is_named and len(one.names) > 1 and one.names == other.names
    slack = 10 * _ALIKE if are_copies else _ALIKE  # simplifying drops small islands
    areas = [shapely.area(layer.shapes).sum() for layer in (one, other)]
    extent = np.tile(one.bounds[2:] - one.bounds[:2], 2)
    if (
        min(areas) < (1 - slack) * max(areas)
        or (abs(one.bounds - other.bounds) > slack * extent).any()
    ):
        return False
    return min(_share_within(one, other), _share_within(other, one)) >= 1 - slack


def _share_within(inner: AreaLayer, outer: AreaLayer) -> float:
    found, _ = shapely.STRtree(shapely.point_on_surface(inner.shapes)).query(
        outer.shapes, "intersects"
    )[::-1]
    areas = shapely.area(inner.shapes)
    return float(areas[np.unique(found)].sum() / areas.sum())


def _without_repeats(layers: Sequence[AreaLayer]) -> tuple[list[Feature], list[str]]:
    seen, kept, repeated = set(), [], []
    for layer in layers:
        for feature, stored in zip(
            layer.features, shapely.to_wkb(shapely.normalize(layer.shapes)), strict=True
        ):
            key = feature.name, feature.group, stored
            if key in seen:
                repeated.append(feature.name)
            else:
                kept.append(feature)
            seen.add(key)
    return kept, repeated


def _overlaps(layers: Sequence[AreaLayer], features: Sequence[Feature]) -> list[str]:
    shapes = np.array([feature.geometry for feature in features], dtype=object)
    outer, inner = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "contains")
    if not (apart := outer != inner).any():
        return []
    pair = [features[k] for k in (outer[apart][0], inner[apart][0])]
    homes = {one.label for one in layers for feature in pair if feature in one.features}
    mend = " Choose a layer with --aoi-layer." if len(homes) > 1 else ""
    names = " and ".join(printable(feature.name) for feature in pair)
    return [f"Some polygons overlap, such as {names}, so their rows do not add up.{mend}"]
