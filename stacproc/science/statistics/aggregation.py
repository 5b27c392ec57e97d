"""Sums over areas, and their variance when errors are correlated in space (PUG section 5).

The variance of `Σ wᵢ aᵢ` is `Σᵢ Σⱼ eᵢ eⱼ ρ(dᵢⱼ)`, where `eᵢ = wᵢ sᵢ` is pixel i's weighted SD.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from stacproc.science.arrays import Floats, Integers

DECAY_PER_PIXEL = 0.0445

# Pairs further apart than this many correlation lengths hold about 1e-5 of the variance.
_LENGTHS = 14
_FEW_CELLS = 150  # up to which the double sum is quicker than its FFT
_PAIRS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Correlation:
    """`ρ = exp(−decay · d)` between the errors of two 1/1125° pixels that are d pixels apart.

    `cell` is the height, in such pixels, of the cells being summed, and `aspect` their width over
    that. In a coarse map ρ is that of the cells' means.
    """

    decay: float = DECAY_PER_PIXEL
    cell: float = 1.0
    aspect: float = 1.0

    @property
    def reach(self) -> int:
        """The lag, in cells, beyond which errors count as independent."""
        return math.ceil(_LENGTHS / self.decay / self.cell / min(self.aspect, 1))

    def table(self) -> Floats:
        """ρ at lags of 0 to `reach` cells down and across."""
        (down, rows), (across, columns) = map(self._pairs, (self.cell, self.cell * self.aspect))
        covariance = rows @ np.exp(-self.decay * np.hypot(down[:, None], across)) @ columns.T
        return covariance / covariance[0, 0]

    def _pairs(self, cell: float) -> tuple[Floats, Floats]:
        """Lags along one axis, and for each lag in cells the share of pixel pairs at them."""
        step = cell if cell < 2 else 1
        count = math.ceil(_LENGTHS / self.decay / step)
        lags = step * np.arange(-count, count + 1.0)
        # Between two cells, the number of pixel pairs at a lag falls off as a triangle.
        offsets = cell * np.arange(self.reach + 1)[:, None]
        return lags, np.maximum(1 - np.abs(lags - offsets) / cell, 0)


def variance(errors: Floats, correlation: Correlation) -> Floats:
    """The double sum over the last two axes of `errors`, the weighted SDs.

    By Parseval's theorem it is the errors' power spectrum weighted by the spectrum of ρ.
    """
    if not errors.any():
        return np.zeros(errors.shape[:-2])
    # Padded so that no lag within reach wraps around.
    rows, columns = (
        fft.next_fast_len(size + min(size - 1, correlation.reach), real=True)
        for size in errors.shape[-2:]
    )
    spectrum = fft.rfft(errors.astype(np.float32, copy=False), columns)
    power = np.abs(fft.fft(spectrum, rows, axis=-2, overwrite_x=True))
    power *= power
    power *= _spectrum(correlation, rows, columns)
    return power.sum(axis=(-2, -1), dtype=np.float64)


def grouped_variance(
    errors: Floats,
    rows: Integers,
    columns: Integers,
    counts: Integers,
    correlation: Correlation,
    core_ends: tuple[int, int] | None = None,
) -> Floats:
    """The double sums of groups of cells, as (group, layer), from `errors` as (layer, cell).

    The groups follow each other, and have `counts` cells. With `core_ends`, the row and column at
    which a block's margin begins, each sum is the block's `variance_share`.
    """
    found, starts = np.zeros((len(counts), len(errors))), counts.cumsum() - counts
    if not len(errors):
        return found
    few = counts <= (0 if core_ends else _FEW_CELLS)
    for count in np.unique(counts[few]).tolist():
        alike = np.flatnonzero(counts == count)
        for groups in np.array_split(alike, math.ceil(len(alike) * count**2 / _PAIRS_AT_ONCE)):
            at = starts[groups, None] + np.arange(count)
            found[groups] = _double_sums(errors[:, at], rows[at], columns[at], correlation)
    for group in np.flatnonzero(~few):
        own = slice(starts[group], starts[group] + counts[group])
        top, left = int(rows[own].min()), int(columns[own].min())
        down, across = rows[own] - top, columns[own] - left
        image = np.zeros((down.max() + 1, across.max() + 1), np.float32)
        pixels = down.astype(np.intp) * image.shape[1] + across
        bottom, right = core_ends or (top + image.shape[0], left + image.shape[1])
        for layer, values in enumerate(errors[:, own]):
            image.ravel()[pixels] = values
            core = max(bottom - top, 0), max(right - left, 0)
            found[group, layer] = variance_share(image, core, correlation)
    return found


def _double_sums(
    errors: Floats, rows: Integers, columns: Integers, correlation: Correlation
) -> Floats:
    """From `errors` as (layer, group, cell), at places that are (group, cell)."""
    table = _table(correlation)
    down, across = (
        np.minimum(np.abs(at[:, :, None] - at[:, None]), len(table) - 1) for at in (rows, columns)
    )
    errors = errors.swapaxes(0, 1)
    return np.sum(errors @ table.take(down * len(table) + across) * errors, axis=-1)


def variance_share(errors: Floats, core: tuple[int, int], correlation: Correlation) -> float:
    """One block's share of the variance of an area that is too large to hold at once.

    `errors` covers the block, of shape `core`, and `correlation.reach` more cells to the south and
    east. A pair belongs to the block that holds its northmost row and westmost column, so the pairs
    wholly within a margin are taken out, and the shares of all blocks add up to the double sum.
    """
    rows, columns = core
    whole, south, east, corner = (
        float(variance(part, correlation))
        for part in (errors, errors[rows:], errors[:, columns:], errors[rows:, columns:])
    )
    return whole - south - east + corner


@dataclass(frozen=True)
class Spans:
    """Along one axis, the pixels of each cell and how much of each. Both are (cells, span)."""

    pixels: Integers
    shares: Floats

    @classmethod
    def between(cls, edges: Floats) -> "Spans":
        """For cells with these edges, counted in pixels from the start of the array."""
        edges = np.round(edges, 6)
        first, stop = np.floor(edges[:-1]), np.ceil(edges[1:])
        pixels = first[:, None] + np.arange((stop - first).max())
        shares = np.minimum(pixels + 1, edges[1:, None]) - np.maximum(pixels, edges[:-1, None])
        # Short spans repeat their own last pixel, so that a NaN next door does not leak in.
        inside = np.minimum(pixels, stop[:, None] - 1).astype(np.intp)
        return cls(inside, np.maximum(shares, 0).astype(np.float32))


def by_cell(values: Floats, rows: Spans, columns: Spans) -> Floats:
    """Each cell's pixels times their share in it: (cell rows, cell columns, span, span)."""
    by_row = values[rows.pixels] * rows.shares[:, :, None]
    cells = np.take(by_row, columns.pixels, axis=2)
    cells *= columns.shares
    return cells.swapaxes(1, 2)


@lru_cache(maxsize=4)
def _table(correlation: Correlation) -> Floats:
    return np.pad(correlation.table(), (0, 1)).astype(np.float32)


@lru_cache(maxsize=8)
def _spectrum(correlation: Correlation, rows: int, columns: int) -> Floats:
    """The spectrum of ρ, scaled so that it weights the half spectrum of a real FFT."""
    row_lags, column_lags = (
        np.minimum(np.minimum(np.arange(size), size - np.arange(size)), correlation.reach + 1)
        for size in (rows, columns)
    )
    spectrum = fft.rfft2(_table(correlation)[np.ix_(row_lags, column_lags)]).real / (rows * columns)
    spectrum[:, 1 : (columns + 1) // 2] *= 2
    return spectrum
