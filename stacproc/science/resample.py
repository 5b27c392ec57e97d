"""Resampling between grids that cover the same area, and filters that allow for gaps."""

import numpy as np
import scipy
from numpy.typing import NDArray

from stacproc.science.arrays import Floats

Shape = tuple[int, ...]


def nearest(values: NDArray, shape: Shape) -> NDArray:
    """Nearest-neighbour resampling, for classes, counts and flags."""
    for axis, size in enumerate(shape):
        if values.shape[axis] != size:
            index = ((np.arange(size) + 0.5) * (values.shape[axis] / size)).astype(np.intp)
            values = values.take(index, axis)
    return values


def bilinear(values: Floats, shape: Shape) -> Floats:
    """Bilinear resampling. A pixel is NaN where its nearest source pixel is."""
    if values.shape == shape:
        return values
    values = values.astype(np.float32, copy=False)
    gaps = np.isnan(values)
    if not gaps.any():
        return _interpolate(values, shape)
    weight = _interpolate((~gaps).astype(np.float32), shape)
    weight[nearest(gaps, shape)] = np.nan
    return _interpolate(np.where(gaps, np.float32(0), values), shape) / weight


def _interpolate(values: Floats, shape: Shape) -> Floats:
    """As `ndimage.zoom` of order 1, in under half its time, by taking one axis at a time."""
    for axis in (1, 0):
        old, new = values.shape[axis], shape[axis]
        position = np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
        first = position.astype(np.intp)
        share = np.expand_dims((position - first).astype(np.float32), 1 - axis)
        low, high = values.take(first, axis), values.take(np.minimum(first + 1, old - 1), axis)
        high -= low
        high *= share
        high += low
        values = high
    return values


def cell_means(values: Floats, cells: Shape) -> Floats:
    """The mean of the finite values in each of `cells` (rows, columns) near-equal cells."""
    valid = np.isfinite(values)
    total = cell_sums(np.where(valid, values, np.float32(0)), cells)
    return divide(total, cell_sums(valid, cells))


def cell_sums(values: NDArray, cells: Shape) -> Floats:
    """The sum in each of `cells` (rows, columns) near-equal cells."""
    for axis in (1, 0):
        starts = np.arange(cells[axis]) * values.shape[axis] // cells[axis]
        values = np.add.reduceat(values, starts, axis, dtype=np.float32)
    return values


def cell_counts(shape: Shape, pixels: float) -> Shape:
    """How many cells of about `pixels` on a side fit along each axis."""
    return tuple(min(max(1, round(size / pixels)), size) for size in shape)


def divide(top: NDArray, bottom: NDArray, otherwise: float = np.nan) -> Floats:
    """top / bottom where bottom is positive."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    out = np.full(shape, otherwise, np.result_type(top, bottom, np.float32))
    return np.divide(top, bottom, out=out, where=bottom > 0)


def inpaint(values: Floats) -> Floats:
    """Fill a small array's gaps from its other cells, by inverse distance cubed."""
    known = np.isfinite(values)
    if known.all() or not known.any():
        return values
    offsets = np.argwhere(~known)[:, None] - np.argwhere(known)[None]
    weights = np.linalg.norm(offsets, axis=2) ** -3.0
    filled = values.copy()
    filled[~known] = weights @ values[known] / weights.sum(axis=1)
    return filled


def box_mean(values: Floats, radius: int) -> Floats:
    """The mean of the finite values in the square around each pixel."""
    valid, side = np.isfinite(values), 2 * radius + 1
    total, share = (
        scipy.ndimage.uniform_filter(layer, side, np.float32, mode="constant")
        for layer in (np.where(valid, values, np.float32(0)), valid.astype(np.float32))
    )
    share[share < 0.5 / side**2] = 0  # a running sum leaves a trace of rounding in a gap
    return divide(total, share)


def dilated(mask: NDArray[np.bool_], pixels: int = 1) -> NDArray[np.bool_]:
    """A mask grown by so many pixels on each side, and diagonally."""
    grown = mask.copy()
    for lines in (grown, grown.T):
        for _ in range(pixels):
            lines[1:] |= lines[:-1]
            lines[:-1] |= lines[1:]
    return grown
