"""The AGB that a pixel's tree cover or canopy height implies, before any level is known."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stacproc.science.arrays import Floats
from stacproc.science.biomasar import model
from stacproc.science.biomasar.ancillary import Ancillary, LevelLayer
from stacproc.science.biomasar.settings import LevelSettings
from stacproc.science.codes import Land
from stacproc.science.resample import cell_counts, cell_means

DENSE_PERCENT = 80  # dense forest (ATBD 4.3.2.1)
FOREST_PERCENT = 10  # the least cover of forest, by the FAO's definition
MAXIMUM_OVER_DENSE = 1.2  # ATBD 3.17.1

# Height maps made from GEDI and optical images level off near 30 m. One whose tallest stands reach
# the upper pair of heights evidently does not.
_SATURATING_M, _UNSATURATED_M, _TALLEST_QUANTILE = (24, 30), (36, 42), 0.99
_STAND_M = 900  # over which heights are averaged for that test, so that noise does not count


def agb_under(cover: Floats, forest: Mapping[str, Any], is_share: bool, s: LevelSettings) -> Floats:
    """The mean AGB under a percent cover. `forest` holds numbers, or arrays of the cover's shape.

    In a class map, 100 % is typical forest. Where `q` was measured, cover gives height and height
    gives AGB (ATBD Eq. 3-5 and 3-6). Elsewhere AGB is a share of closed forest's.
    """
    if is_share:
        return forest["typical_agb"] * cover / np.float32(100)
    closure = np.minimum(cover / np.float32(s.closed_cover), 1)
    share = closure * (s.linear_share + (1 - s.linear_share) * closure * closure * closure)
    agb = forest["closed_agb"] * share
    if not np.any(forest["measured"]):
        return agb
    height = model.height_from_density(cover / np.float32(100), forest["q"])
    allometric = np.minimum(forest["p1"] * height ** forest["p2"], forest["closed_agb"])
    return np.where(forest["measured"], allometric, agb)


def agb_at(
    height: LevelLayer, ancillary: Ancillary, forest: Mapping[str, Any], s: LevelSettings
) -> tuple[Floats, Floats]:
    """The AGB under a height map, and from 0 to 1 how likely each height is to be saturated.

    A top height counts the ground's own echo, and a lone tree as if it were a stand.
    """
    metres, top = height.values, np.float32(_top_share(height, s))
    saturation = _saturation(metres, ancillary.pixel_m)
    metres = np.maximum(metres - top * np.float32(s.bare_top_height), 0)
    # A low mean height is one of scattered trees, as a low cover is.
    agb = forest["p1"] * metres * np.maximum(metres, s.woodland_height) ** (forest["p2"] - 1)
    if top:
        in_the_open = np.fmax(1 - height.cover / np.float32(DENSE_PERCENT), 0)
        agb *= 1 - top * np.float32(1 - s.open_top_share) * in_the_open
    agb[ancillary.land == Land.MANGROVE] *= s.mangrove_gain
    return agb * (1 + np.float32(s.saturated_gain) * saturation), saturation


def _top_share(height: LevelLayer, s: LevelSettings) -> float:
    """1 for a top height and 0 for a mean. If neither is stated, treeless land tells."""
    if height.measure is not None:
        return float(height.measure == "top")
    treeless = height.values[::3, ::3][height.cover[::3, ::3] < 1]
    known = treeless[np.isfinite(treeless)]
    return min(float(np.median(known)) / max(s.bare_top_height, 1e-6), 1) if known.size else 0


def _saturation(height: Floats, pixel_m: float) -> Floats:
    stands = cell_means(height, cell_counts(height.shape, max(_STAND_M / pixel_m, 1)))
    known = stands[np.isfinite(stands)]
    tallest = np.quantile(known, _TALLEST_QUANTILE) if known.size else 0
    low, high = _SATURATING_M
    ramp = np.clip((height - low) / np.float32(high - low), 0, 1)
    return ramp * np.float32(np.interp(tallest, _UNSATURATED_M, (1, 0)))
