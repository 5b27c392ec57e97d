"""Robust statistics of backscatter in many classes at once, from one sort."""

from copy import copy
from typing import Self

import numpy as np

from stacproc.science.arrays import Floats, Integers

_LOWEST_DB, _STEPS_PER_DB = -64.0, 512
_DARK_SDS = 2.0  # a value this far below its class's median is taken for a change of the land
_PASSES = 3  # of trimming, after which the median has settled
_FEWEST_TO_TRIM = 20  # values, to know their SD
_ONE_SD_ABOVE = 0.841  # of the normal distribution


class Binned:
    """Values in dB, sorted within their classes. Results are NaN for an empty class."""

    def __init__(self, classes: Integers, decibels: Floats, count: int) -> None:
        # The class and the value share one integer, which sorts far faster than two keys.
        steps = np.clip((decibels - _LOWEST_DB) * _STEPS_PER_DB + 0.5, 0, 0xFFFF).astype(np.uint32)
        keys = np.sort(classes.astype(np.uint32) << 16 | steps)
        edges = np.searchsorted(keys, np.arange(count + 1, dtype=np.uint32) << 16)
        self._keys, self._steps = keys, np.append(keys & 0xFFFF, np.uint32(0))
        self._starts, self.counts = edges[:-1], np.diff(edges)

    def without_low_outliers(self) -> Self:
        """Without each class's low outliers, such as forest felled since the cover was mapped.

        The SD comes from the upper half, which felling leaves alone. Each pass raises the median.
        """
        kept, ends = copy(self), self._starts + self.counts
        classes = np.arange(len(ends), dtype=np.uint32) << 16
        for _ in range(_PASSES):
            median = kept.quantile(0.5)
            limit = np.nan_to_num(median - _DARK_SDS * (kept.quantile(_ONE_SD_ABOVE) - median))
            steps = np.clip((limit - _LOWEST_DB) * _STEPS_PER_DB - 1, 0, 0xFFFF).astype(np.uint32)
            starts = np.clip(np.searchsorted(self._keys, classes | steps), self._starts, ends)
            kept._starts = np.where(self.counts >= _FEWEST_TO_TRIM, starts, self._starts)
            kept.counts = ends - kept._starts
        return kept

    def quantile(self, share: float) -> Floats:
        position = self._starts + share * np.maximum(self.counts - 1, 0)
        below = position.astype(np.intp)
        low, high = self._steps[below], self._steps[np.ceil(position).astype(np.intp)]
        return self._decibels(low + (high - low) * (position - below))

    def _decibels(self, steps: Floats) -> Floats:
        return np.where(self.counts > 0, steps / _STEPS_PER_DB + _LOWEST_DB, np.nan)
