"""Where forest changed between two maps, and how far the maps disagree where it did not.

Most of a pixel's error is the same in both years, so the years' SDs say little about the error of
a change. Forest in which nothing was detected shows that error directly, at every scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter

from stacproc.science.arrays import Floats, Mask
from stacproc.science.biomasar.settings import StandSettings
from stacproc.science.resample import dilated, divide
from stacproc.science.units import SD_PER_MAD

MARGIN = 4  # pixels around a window that detection looks at
FEWEST_PIXELS = 400  # of stable forest, to measure an error
_LEAST_SCALE = 10.0  # Mg/ha: the least change that is detected, and the floor of the scale
_NOISE_LIMITS = (0.05, 1.0)  # of a pixel's change, as a share of its scale
_ALONE, _IN_A_PATCH, _AT_AN_EDGE = 5.0, 4.5, 1.5  # SDs of the noise that show a change
# Growth is the stand model's, up to the stock of the area's fullest stands. Radar misses a share of
# it that rises with the stock. Even old forest may gain the least rate, of its own stock.
_STANDS = StandSettings()
_FASTEST_RATE = _STANDS.growth * (1 + 2 * _STANDS.spurting)
_USUAL_RATE, _LEAST_RATE = _STANDS.growing * _FASTEST_RATE, 0.002
_FULL_QUANTILE = 0.95
# Mg/ha, and Mg/ha a year. Fading debris hides a young stand's growth, which even in dry and cold
# forest is about this much. Open land reads below the first, and radar sees stands above the last.
_YOUNG_STOCK, _YOUNG_GROWTH = (5, 10, 40), (0, 1, 0)


@dataclass(frozen=True)
class Difference:
    """Two years of one window. All are 0 where either year has no data."""

    change: Floats
    scale: Floats  # the years' SDs in quadrature: what a pixel's change is measured against
    stock: Floats  # the mean of the years

    @classmethod
    def between(cls, a1: Floats, s1: Floats, a2: Floats, s2: Floats) -> Self:
        known = np.isfinite(a1 + s1 + a2 + s2) & (a1 + a2 > 0)
        scale = np.sqrt(s1 * s1 + s2 * s2 + np.float32(_LEAST_SCALE**2))
        return cls(*(np.where(known, v, np.float32(0)) for v in (a2 - a1, scale, (a1 + a2) / 2)))

    def scores(self) -> tuple[Floats, Floats]:
        """The change over its scale, in each pixel and as the mean of 3 × 3."""
        score = divide(self.change, self.scale, 0)
        return score, uniform_filter(score, 3, mode="constant")


@dataclass(frozen=True)
class Noise:
    """The SD of `Difference.scores` where nothing happened."""

    pixel: float
    patch: float

    @classmethod
    def of(cls, difference: Difference) -> Self:
        """A robust SD (MAD) of the gains, which felling leaves alone, or of all changes if less."""
        wooded, sds = difference.stock > _LEAST_SCALE, []
        for score in difference.scores():
            sample = score[wooded][::3]
            halves = [half for half in (np.abs(sample), sample[sample > 0]) if half.size]
            sds.append(SD_PER_MAD * min((float(np.median(half)) for half in halves), default=1))
        pixel = float(np.clip(sds[0], *_NOISE_LIMITS))
        return cls(pixel, float(np.clip(sds[1], pixel / 3, pixel)))

    def detect(self, difference: Difference) -> tuple[Mask, Mask]:
        """Loss and gain: pixels that stand out alone or as a patch, and those at their edges."""
        pixel, patch = difference.scores()
        pixel /= self.pixel
        patch /= self.patch

        def beyond(sign: int) -> Mask:
            moved = sign * pixel > _AT_AN_EDGE
            # A change of more than both years' SDs counts however noisy the maps are.
            alone = sign * pixel > min(_ALONE, 2**0.5 / self.pixel)
            large = sign * difference.change > _LEAST_SCALE
            return dilated(large & (alone | moved & (sign * patch > _IN_A_PATCH))) & moved

        return beyond(-1), beyond(1)


@dataclass(frozen=True)
class StableForest:
    """What one tile's unchanged forest shows of the error of a change."""

    noise: Noise
    pixels: int
    sizes: Floats  # squares of growing size, by their effective number of pixels
    errors: Floats  # in those, the root mean square of summed change over summed scale
    full_stock: float

    @classmethod
    def of(cls, difference: Difference, years: int) -> Self:
        """Gain that the usual growth of so many years explains is no error."""
        noise = Noise.of(difference)
        loss, gain = noise.detect(difference)
        stable = (difference.scale > 0) & ~loss & ~gain
        if not stable.any():
            return cls(noise, 0, np.ones(1), np.ones(1), 1.0)
        scale = difference.scale * stable
        full = max(float(np.quantile(difference.stock[stable][::3], _FULL_QUANTILE)), 1.0)
        room = np.maximum(full - difference.stock, 0) * (stable & (difference.stock > _LEAST_SCALE))
        mean = float(difference.change[stable].sum(dtype=float) / max(room.sum(dtype=float), 1e-9))
        growth = np.float32(np.clip(mean, 0, years * _USUAL_RATE)) * room
        sums = np.stack([difference.change * stable - growth, scale, scale * scale])
        sizes, errors = [], []
        while True:
            change, weight, squares = sums[:, sums[1] > 0].astype(np.float64)
            sizes.append(np.exp(np.average(np.log(weight**2 / squares), weights=weight)))
            errors.append(np.sqrt(np.average((change / weight) ** 2, weights=weight)))
            if len(weight) == 1:
                break
            sums = _halved(sums)
        return cls(noise, int(stable.sum()), np.array(sizes), np.array(errors), full)

    def error_at(self, size: float) -> float:
        """The SD of (Σ change / Σ scale) over an area of `size` effective pixels."""
        return float(np.interp(np.log(size), np.log(self.sizes), self.errors))

    def unseen_growth(self, stock: Floats) -> Floats:
        """Mg/ha a year. Radar saturates, and each year is calibrated to the same cover."""
        rate = np.float32(_USUAL_RATE) * (1 - stock / np.float32(self.full_stock))
        young = np.interp(stock, _YOUNG_STOCK, _YOUNG_GROWTH).astype(np.float32)
        return np.maximum(stock * np.maximum(rate, np.float32(_LEAST_RATE)), young)


def pooled_error(weighted: Sequence[tuple[StableForest, float]], size: float) -> float | None:
    """`error_at` over several tiles. None if most of the weight has too little stable forest."""
    known = [(tile, weight) for tile, weight in weighted if tile.pixels >= FEWEST_PIXELS]
    total = sum(weight for _, weight in known)
    if 2 * total <= sum(weight for _, weight in weighted):
        return None
    return (sum(weight * tile.error_at(size) ** 2 for tile, weight in known) / total) ** 0.5


def _halved(sums: Floats) -> Floats:
    """Sums over squares of 2 × 2, along the last two axes."""
    for axis in (1, 2):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], 2), axis)
    return sums
