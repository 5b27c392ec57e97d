"""How the AGB of single pixels scatters about the value that cover or height implies.

A pixel's AGB is a sum over its trees, so its variance grows with its mean. It is taken to follow a
gamma distribution.
"""

import numpy as np
import scipy

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.resample import bilinear, cell_counts

_DISPERSION = 24.0  # Mg/ha: variance over mean in tall forest, among pixels of like tree cover
_LARGEST_CV = 0.6  # SD over mean in sparse forest
CLASS_MAP_VARIANCE = 1.8  # times as much, since "forest" takes in every stage of growth
ROWS = 96  # classes of expected AGB
_DENSE_QUANTILE = 0.9  # dense forest (ATBD 3.17.1)
_CELL_M = 27_800  # the 0.25° of ATBD 3.17.2
_SMOOTHING = 0.5  # cells: enough that no cell edge shows in the maximum
_MOST_PIXELS = 100_000  # a sample of this size gives each cell its distribution
_REACH_SDS = 4
_FEWEST_IN_CELL = 100  # pixels: a cell with fewer leans on the whole area


def classes(expected: Floats) -> tuple[Integers, Floats]:
    """Each pixel's class of expected AGB, or ROWS if it is unknown, and the classes' values."""
    top = float(np.nanmax(expected, initial=1.0))
    position = np.sqrt(expected * np.float32((ROWS - 1) ** 2 / top)) + np.float32(0.5)
    return np.nan_to_num(position, nan=ROWS).astype(np.intp), top * np.linspace(0, 1, ROWS) ** 2


def variance(expected: Floats) -> Floats:
    """Among pixels of like tree cover: an SD of 19 Mg/ha about 40, and of 74 about 280."""
    return expected**2 / (_LARGEST_CV**-2 + expected / _DISPERSION)


def reach(expected: float) -> float:
    """An AGB that next to no pixel of this expected value exceeds."""
    return expected + _REACH_SDS * float(variance(np.array(expected))) ** 0.5


def below(agb: Floats, expected: Floats, unexplained: Floats | float = 1.0) -> Floats:
    """The chance that a pixel holds less than `agb`, with `unexplained` times the variance."""
    expected = np.maximum(expected, 1e-3)
    scale = unexplained * variance(expected) / expected
    return scipy.special.gammainc(expected / scale, agb / scale)


def dense_forest(expected: Floats, forest: Mask, unexplained: float, pixel_m: float) -> Floats:
    """The 90th percentile of the AGB in the forest around each pixel. Some pixel must be forest."""
    step = max(1, round((np.count_nonzero(forest) / _MOST_PIXELS) ** 0.5))
    step = step if forest[::step, ::step].any() else 1
    cells, forest = cell_counts(expected.shape, _CELL_M / pixel_m), forest[::step, ::step]
    rows, columns = np.nonzero(forest)
    index, values = classes(expected[::step, ::step][forest])
    cell = rows * cells[0] // forest.shape[0] * cells[1] + columns * cells[1] // forest.shape[1]
    counts = np.bincount(cell * ROWS + index, minlength=cells[0] * cells[1] * ROWS)
    counts = counts.reshape(*cells, ROWS).astype(float)
    everywhere = counts.sum(axis=(0, 1)) / counts.sum()
    nearby = (
        scipy.ndimage.gaussian_filter(counts, (_SMOOTHING, _SMOOTHING, 0))
        + _FEWEST_IN_CELL * everywhere
    )
    agb = np.linspace(0, reach(values[-1]), 256)
    shares = nearby @ below(agb, values[:, None], unexplained) / nearby.sum(axis=2, keepdims=True)
    dense = [np.interp(_DENSE_QUANTILE, one, agb) for one in shares.reshape(-1, len(agb))]
    return bilinear(np.reshape(dense, cells).astype(np.float32), expected.shape)
