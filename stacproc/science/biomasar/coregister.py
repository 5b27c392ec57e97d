"""Shifting a radar image onto the tree cover (after ATBD 3.2, which uses Landsat NDVI)."""

import numpy as np
import scipy

from stacproc.science.arrays import Floats
from stacproc.science.resample import box_mean, divide

REACH = 5  # pixels: the largest shift that is looked for
_LEAST_CORRELATION = 0.1  # of the two images' edges: a lower peak may be chance
_DETAIL_RADIUS = 4  # pixels: the high-pass filter keeps stand edges and drops broader patterns
_LEAST_SHIFT = 0.15  # pixels: any less is not worth the blur of resampling


def edges_of(values: Floats, fineness: int = 1) -> Floats:
    """High-pass filter an image, since broad patterns would blunt the correlation's peak."""
    return np.nan_to_num(values - box_mean(values, _DETAIL_RADIUS * fineness))


def find_shift(power: Floats, cover_edges: Floats, fineness: int = 1) -> tuple[float, float] | None:
    """By cross-correlation: the rows down and columns right to move by. None if it is unclear.

    `fineness` is the number of these pixels across one of a tile's.
    """
    reach = REACH * fineness
    image = edges_of(np.log(np.where(power > 0, power, np.float32(np.nan))), fineness)
    reference = cover_edges * (image != 0)
    scale = np.sqrt(np.sum(image**2, dtype=float) * np.sum(reference**2, dtype=float))
    if scale == 0:
        return None
    size = [scipy.fft.next_fast_len(n + reach, real=True) for n in image.shape]
    spectra = [np.fft.rfft2(a, size, axes=(0, 1)) for a in (reference, image)]
    lags = np.arange(-reach, reach + 1)
    surface = np.fft.irfft2(spectra[0] * spectra[1].conj(), size, axes=(0, 1))[np.ix_(lags, lags)]
    row, column = np.unravel_index(np.argmax(surface), surface.shape)
    inside = 0 < row < 2 * reach and 0 < column < 2 * reach
    if not inside or surface[row, column] / scale < _LEAST_CORRELATION:
        return None
    down = lags[row] + _peak(surface[row - 1 : row + 2, column])
    right = lags[column] + _peak(surface[row, column - 1 : column + 2])
    return (0.0, 0.0) if np.hypot(down, right) < _LEAST_SHIFT else (float(down), float(right))


def _peak(three: Floats) -> float:
    """Where the parabola through three values peaks, from the middle one."""
    return float((three[0] - three[2]) / (2 * (three[0] - 2 * three[1] + three[2])))


def shifted(power: Floats, shift: tuple[float, float]) -> Floats:
    """The image moved by bilinear interpolation in power. Its footprint stays where it was."""
    total, weight = (
        scipy.ndimage.shift(layer, shift, order=1, mode="grid-constant")
        for layer in (np.nan_to_num(power), np.isfinite(power).astype(power.dtype))
    )
    return np.where(np.isfinite(power) & (weight > 0), divide(total, weight), power)
