"""The ground that each plot covers, and hashes that know a set of plots again."""

import hashlib
from collections.abc import Sequence

import numpy as np
import shapely

from stacproc.grid import METRES_PER_DEGREE
from stacproc.inputs.plots.plots import Plots

SAME_PLACE_DECIMALS = 5  # of a degree: about a metre
_USUAL_AREA_HA = 1.0
_FINGERPRINTS = 128
# Inventories keep their coordinates secret. A hash this short cannot be reversed to a place.
_HASH_BITS = 20


def outlines(plots: Plots) -> np.ndarray:
    """Each plot's polygon, or else a square of its area around its point."""
    half = 50 * np.sqrt(np.nan_to_num(plots.area_ha, nan=_USUAL_AREA_HA)) / METRES_PER_DEGREE
    x, y, half_x = plots.longitude, plots.latitude, half / np.cos(np.radians(plots.latitude))
    squares = shapely.box(x - half_x, y - half, x + half_x, y + half)
    return np.where(shapely.area(plots.geometries) > 0, plots.geometries, squares)


def digest(plots: Plots) -> str:
    """Tells a later run whether it has the same plots, however their file is saved or sorted."""
    places = shapely.bounds(outlines(plots)).T
    rows = np.column_stack([*places, plots.agb, plots.year]).round(SAME_PLACE_DECIMALS) + 0.0
    return hashlib.sha256(repr(sorted(map(repr, rows.tolist()))).encode()).hexdigest()[:12]


def fingerprints(plots: Plots) -> list[int]:
    """A MinHash sketch: the smallest of the plots' hashes, by which a subset can be recognised."""
    return sorted(set(_hashes(plots)))[:_FINGERPRINTS]


def shared_share(plots: Plots, sample: Sequence[int]) -> float | None:
    """About what share of `plots` were among those that gave `sample`. None if it cannot tell."""
    limit = max(sample) + 1 if len(sample) >= _FINGERPRINTS else 1 << _HASH_BITS
    known, comparable = set(sample), [one for one in _hashes(plots) if one < limit]
    if not comparable or np.isnan(plots.agb).all():
        return None
    matches, by_chance = (
        sum(one in known for one in comparable),
        len(comparable) * len(known) / limit,
    )
    if matches < by_chance + 4 * by_chance**0.5 + 0.5:
        return 0.0
    return (matches - by_chance) / (len(comparable) - by_chance)


def _hashes(plots: Plots) -> list[int]:
    rows = np.column_stack([plots.longitude.round(3), plots.latitude.round(3), plots.agb.round()])
    digests = (hashlib.sha256(repr(row).encode()).digest() for row in (rows + 0.0).tolist())
    return [int.from_bytes(one[:4]) >> 32 - _HASH_BITS for one in digests]
