"""Weighing the sources of the level against each other, place by place and in the logarithm.

Each source says how much more or less a place holds than its tree cover implies. Its error has a
part that all sources share, and a part of its own, by whose inverse variance it is weighted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from stacproc.science.arrays import Floats
from stacproc.science.biomasar.settings import LevelSettings
from stacproc.science.resample import Shape, box_mean, cell_counts, cell_means, cell_sums, divide

RATIO_LIMITS = (0.1, 8.0)  # a map that differs more from what the cover implies has a wrong unit
_BLOCK_M = 500  # layers are compared in blocks, since finer pixels share their errors
# Radii in the layer's own pixels: of the surroundings whose AGB weights a block, and of the blur
# that its pixels and their interpolation give.
_WEIGHT_RADIUS, _BLUR_RADIUS = 1.5, 0.6
_HALF_PRESENT_KM2 = 0.5  # a layer with values on so much land nearby has half its weight
_BLANK = 0.02  # a cell with less than this share of the expected AGB holds an untagged fill
_MOST_SHARED = 0.7  # of the surest source's error


@dataclass(frozen=True)
class Statement:
    """What one source says in each cell."""

    log_ratio: Floats  # to the AGB that the cover implies
    presence: Floats  # from 0, deep in a gap, to 1
    error: Floats | float


def cells_of(shape: Shape, pixel_m: float, s: LevelSettings) -> Shape:
    return cell_counts(shape, s.cell_m / pixel_m)


def compared(
    theirs: Floats, ours: Floats, pixel_m: float, source_m: float, s: LevelSettings
) -> tuple[Floats, Floats]:
    """The logarithm of a layer's AGB over the cover's in the same pixels, and its presence.

    Both are smoothed over the neighbouring cells, so that noise averages out and gaps are bridged.
    """
    block_m = max(_BLOCK_M, pixel_m)
    blocks, cells = cell_counts(ours.shape, block_m / pixel_m), cells_of(ours.shape, pixel_m, s)
    gaps = 0 * (theirs + ours)
    area = cell_sums(np.isfinite(gaps), blocks) * np.float32((pixel_m / 1000) ** 2)
    around, theirs = cell_means(ours, blocks), cell_means(theirs + gaps, blocks)
    blur = round(_BLUR_RADIUS * source_m / block_m)  # to compare like with like
    ours = box_mean(around, blur) if blur else cell_means(ours + gaps, blocks)
    # Wooded surroundings count most, since lidar maps give open land some biomass too.
    weight = area * (box_mean(around, max(1, round(_WEIGHT_RADIUS * source_m / block_m))) + 1)
    theirs, ours, weight, area = (
        cell_sums(np.nan_to_num(values), cells).astype(float)
        for values in (weight * theirs, weight * ours, weight, area)
    )
    filled = theirs >= _BLANK * ours
    theirs, ours, weight, area = (
        scipy.ndimage.gaussian_filter(sums * filled, 1, mode="constant", radius=2)
        for sums in (theirs, ours, weight, area)
    )
    least = s.open_agb * weight  # so that treeless land has a ratio too
    ratio = divide(np.maximum(theirs, least), np.maximum(ours, least), 1)
    area /= scipy.ndimage.gaussian_filter(np.ones((1, 1)), 1, mode="constant", radius=2).item()
    return np.log(np.clip(ratio, *RATIO_LIMITS)), area / (area + _HALF_PRESENT_KM2)


def weighed(statements: Sequence[Statement], s: LevelSettings) -> tuple[Floats, Floats, Floats]:
    """The logarithm of the level, its SD, and each source's weight. The first is everywhere.

    The SD widens where the sources differ by more than their errors explain.
    """
    ratios, presences, errors = (
        np.stack(np.broadcast_arrays(statements[0].presence, *part)[1:])
        for part in zip(*(vars(one).values() for one in statements), strict=True)
    )
    errors = np.maximum(errors, 1e-3)
    shared = np.minimum(s.shared_error, _MOST_SHARED * errors.min(axis=0))
    precision = presences / (errors**2 - shared**2)
    weights = precision / precision.sum(axis=0)
    mean = (weights * ratios).sum(axis=0)
    chi_square = (precision * (ratios - mean) ** 2).sum(axis=0)
    widening = (s.agreement + chi_square) / (s.agreement + presences.sum(axis=0) - 1)
    return mean, np.sqrt(shared**2 + np.maximum(widening, 1) / precision.sum(axis=0)), weights
