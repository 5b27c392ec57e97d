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


@dataclass(frozen=True)
class Correlation:
    """`ρ = exp(−decay · d)` between the errors of two 1/1125° pixels that are d pixels apart.

    `cell` is the side, in such pixels, of the cells being summed: 1, or more in a coarse map.
    """

    decay: float = DECAY_PER_PIXEL
    cell: float = 1.0

    @property
    def reach(self) -> int:
        """The lag, in cells, beyond which errors count as independent."""
        return math.ceil(_LENGTHS / self.decay / self.cell)

    def table(self) -> Floats:
        """ρ at lags of 0 to `reach` cells along each axis."""
        pixels = math.ceil(_LENGTHS / self.decay)
        lags = np.arange(-pixels, pixels + 1)
        covariance = np.exp(-self.decay * np.hypot(lags[:, None], lags))
        # Between two cells, the number of pixel pairs at a lag falls off as a triangle.
        offsets = self.cell * np.arange(self.reach + 1)[:, None]
        pairs = np.maximum(1 - np.abs(lags - offsets) / self.cell, 0)
        covariance = pairs @ covariance @ pairs.T
        return covariance / covariance[0, 0]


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


def scattered_variance(
    errors: Floats, rows: Integers, columns: Integers, correlation: Correlation
) -> Floats:
    """The double sum itself, along the last axis of `errors`, for a few pixels at these places."""
    table = _table(correlation)
    lags = (np.minimum(np.abs(at[:, None] - at), len(table) - 1) for at in (rows, columns))
    return np.sum(errors @ table[*lags] * errors, axis=-1)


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
