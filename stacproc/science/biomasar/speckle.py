"""The multi-temporal speckle filter that ATBD 3.2 applies to L-band mosaics.

Quegan and Yu, "Filtering of multichannel SAR images": each image becomes its own local mean times
the mean, over all images, of the pixel's ratio to its local mean.
"""

import numpy as np

from stacproc.science.arrays import Floats
from stacproc.science.resample import Shape, box_mean, divide

_RADIUS = 2  # of the local mean, in pixels
_WINDOW = (2 * _RADIUS + 1) ** 2


class SpeckleFilter:
    """Call `learn` with every image, and then `apply` to each."""

    def __init__(self, shape: Shape) -> None:
        self._ratios, self._count = np.zeros(shape, np.float32), np.zeros(shape, np.uint16)

    def learn(self, power: Floats) -> None:
        ratio = divide(power, box_mean(power, _RADIUS))
        valid = np.isfinite(ratio)
        np.add(self._ratios, ratio, out=self._ratios, where=valid)
        self._count += valid

    def apply(self, power: Floats) -> tuple[Floats, float]:
        """The filtered image, and the factor by which its looks have grown."""
        valid = np.isfinite(power)
        filtered = box_mean(power, _RADIUS) * divide(self._ratios, self._count)
        images = max(float(self._count[valid].mean()), 1) if valid.any() else 1
        return np.where(valid, filtered, power), images * _WINDOW / (images + _WINDOW - 1)

    @property
    def correlation(self) -> float:
        """Of the noise of two filtered images, which share the mean of the ratios."""
        images = float(self._count.sum()) / max(int(np.count_nonzero(self._count)), 1)
        return (_WINDOW - 1) / (images + _WINDOW - 1)
