"""Clearings between maps: how much of each pixel they take, and in which year."""

from collections.abc import Iterable

import numpy as np
import scipy

from stacproc.science.arrays import Floats, Mask
from stacproc.science.resample import dilated, divide

# A pixel that has lost half its area reads about this share of its AGB, since AGB is convex in
# backscatter. A pixel below it is cleared.
LEFT_AT_HALF = 0.4
_LEFT_AT_WHOLE = 0.15  # debris and noise leave a wholly cleared pixel up to this much
_LEAST_LOSS, _LEAST_SDS = 15.0, 1.5  # Mg/ha, and random SDs of the earlier map


def is_cleared(before: Floats, sd: Floats, after: Floats) -> Mask:
    """`sd` is the random error of `before`."""
    return (after < LEFT_AT_HALF * before) & (
        before - after > np.maximum(_LEAST_SDS * sd, _LEAST_LOSS)
    )


def cleared_share(before: Floats, sd: Floats, after: Floats, lost: Mask) -> Floats:
    """How much of each `lost` pixel was cleared: those at a clearing's edge count in part.

    Thinned forest does not count. `sd` is the random error of `before`.
    """
    shares = np.interp(divide(after, before, 1), (_LEFT_AT_WHOLE, LEFT_AT_HALF, 1), (1, 0.5, 0))
    return shares.astype(np.float32) * (lost & dilated(lost & is_cleared(before, sd, after)))


def gained_share(change: Floats, gained: Mask) -> Floats:
    """The same for gain: the pixel's over the largest of the 3 × 3 means around it."""
    usual = scipy.ndimage.maximum_filter(
        scipy.ndimage.uniform_filter(change * gained, 3, mode="nearest"), 3
    )
    return np.clip(divide(change, (1 - _LEFT_AT_WHOLE) * usual, 0), 0, 1) * gained


def latest_clearing(maps: Iterable[tuple[int, Floats, Floats]]) -> Floats:
    """From each year's AGB and random SD in order: that year, 0 if none, and NaN if never mapped.

    It is the first year that shows the clearing. A felling can spread over two years' images, so
    the year after one does not count as another.
    """
    maps = iter(maps)
    _, peak, peak_sd = next(maps)
    found, fresh = 0 * peak, np.zeros(peak.shape, bool)
    for year, agb, sd in maps:
        cleared = is_cleared(peak, peak_sd, agb)
        found = np.where(cleared & ~fresh, np.float32(year), np.fmax(found, 0 * agb))
        restart, fresh = cleared | (agb > peak) | np.isnan(peak), cleared
        peak, peak_sd = np.where(restart, agb, peak), np.where(restart, sd, peak_sd)
    return found
