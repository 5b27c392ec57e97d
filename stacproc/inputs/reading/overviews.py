"""Decides whether an overview may stand in for the full image.

A file does not reliably say how its overviews were made, so one block is compared with the same
ground in the overview. The block depends on the file alone, and not on the window that is read.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.inputs.reading.raster import Patch, Raster, zero_outside
from stacproc.inputs.reading.warp.averaging import Averager, averager_between
from stacproc.science.arrays import Mask
from stacproc.threads import A_CORE

# The fewest rows of an overview to a row of the grid. For radar that is OPERA's 120 m at 1/720°.
# A share needs more samples than a majority does.
ROWS_FOR_RADAR, ROWS_FOR_MEAN, ROWS_FOR_MAJORITY, ROWS_FOR_SHARE = 1.25, 2.5, 2.5, 5

_MAX_BIAS_DB = 0.05
# An overview pixel's distance from its cell's mean, in SDs within the cell. The median is about
# 0.7 for "nearest", and under 0.25 for kernels that average, such as "average" and "cubic".
_MAX_SCATTER = 0.35
_MAX_SHARE_ERROR = 0.02
_MIN_CELLS = 16
_PROBE = 512  # pixels a side, at most
_PLACES = [(y, x) for y in (1 / 2, 1 / 5, 4 / 5) for x in (1 / 2, 1 / 5, 4 / 5)]

Judge = Callable[[NDArray[Any], Mask, Averager, NDArray[Any]], bool | None]
"""Takes full values, their validity, the overview's cells and values. None: cannot tell here."""


def level_for(raster: Raster, pixel_m: float) -> int | None:
    """The index of the coarsest overview whose pixels are no larger than `pixel_m`."""
    factors = raster.dataset.overviews(raster.band)
    fitting = [k for k, factor in enumerate(factors) if factor * raster.lattice.pixel_m <= pixel_m]
    return max(fitting, key=factors.__getitem__, default=None)


def agrees(full: Raster, overview: Raster, judge: Judge) -> bool:
    """The verdict of the first place at which `judge` can tell. No verdict means no."""
    if math.prod(full.block) > 16 * _PROBE**2:
        return False
    for patch, small, averager in _probes(full, overview):
        values = full.read(patch)
        valid = full.valid(values, above=0)
        if not valid.any():
            continue
        coarse = overview.read(small)
        with A_CORE:
            if (verdict := judge(values, valid, averager, coarse)) is not None:
                return verdict
    return False


def keeps_mean(
    values: NDArray[Any], valid: Mask, averager: Averager, small: NDArray[Any]
) -> bool | None:
    """Whether the overview has the mean of the full image, and its looks."""
    values = zero_outside(values, valid).astype(np.float32, copy=False)
    mean, share = averager.total(values), averager.share(valid)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean /= share
        spread = np.sqrt(averager.total(values * values) / share - mean**2)
        telling = (spread > 0.02 * mean) & (share > 0.5)
    if telling.sum() < _MIN_CELLS:
        return None
    mean, spread, small = mean[telling], spread[telling], small[telling]
    close = np.mean(abs(small - mean) < _MAX_SCATTER * spread) > 0.5
    return bool(close and abs(small.sum() / mean.sum() - 1) < 10 ** (_MAX_BIAS_DB / 10) - 1)


def keeps_classes(
    values: NDArray[Any], valid: Mask, averager: Averager, small: NDArray[Any]
) -> bool | None:
    """Whether each overview pixel holds one of its cell's classes, in the right shares overall."""
    codes = set(np.unique_values(small).tolist())
    if len(codes) > 64:
        return False
    own = np.zeros(small.shape, np.float32)
    for code in codes:
        share, here = averager.total(values == code), small == code
        if abs(share.mean() - here.mean()) > _MAX_SHARE_ERROR:
            return False
        own[here] = share[here]
    mixed = own < 0.99
    return bool(np.mean(own[mixed] > 0) > 0.98) if mixed.sum() >= _MIN_CELLS else None


def hides_fill(full: Raster, coarsest: Callable[[], Raster]) -> bool:
    """Whether overviews may have been averaged over a fill that the file does not declare."""
    if full.coding.alpha is None and (full.masked or full.dataset.nodata is not None):
        return False
    small = coarsest()
    height, width = small.lattice.height, small.lattice.width
    if height * width > 16 * _PROBE**2:
        return True
    values = small.read(Patch(slice(0, height), slice(0, width), height))
    return not (small.valid(values, above=0) | np.isnan(values)).all()


def _probes(full: Raster, overview: Raster) -> Iterator[tuple[Patch, Patch, Averager]]:
    """Patches of the full image, the overview pixels wholly inside each, and their cells."""
    sizes = full.lattice.height, full.lattice.width
    factors = sizes[0] / overview.lattice.height, sizes[1] / overview.lattice.width
    for place in _PLACES:
        (rows, small_rows, row_edges), (columns, small_columns, column_edges) = (
            _probe_span(*axis) for axis in zip(place, sizes, full.block, factors, strict=True)
        )
        if min(row_edges.size, column_edges.size) > 1:
            patch = Patch(rows, columns, rows.stop)
            small = Patch(small_rows, small_columns, small_rows.stop)
            yield patch, small, averager_between(row_edges, column_edges, patch.shape)


def probed_blocks(raster: Raster) -> int:
    """How many of a file's blocks one test reads."""
    return math.prod(math.ceil(_probe_length(block) / block) for block in raster.block)


def _probe_length(block: int) -> int:
    return min(max(block, _PROBE // 2), _PROBE)


def _probe_span(
    place: float, size: int, block: int, factor: float
) -> tuple[slice, slice, NDArray[np.float64]]:
    length = _probe_length(block)
    start = int(place * size) // length * length
    stop = min(start + length, size)
    first, last = math.ceil(start / factor), math.floor(stop / factor)
    return slice(start, stop), slice(first, last), np.arange(first, last + 1) * factor - start
