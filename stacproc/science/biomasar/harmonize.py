"""Harmonising inverted maps: less scatter in stable forest, with real change kept."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stacproc.science.arrays import Floats, Mask
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.codes import Flag
from stacproc.science.resample import Shape, bilinear, cell_counts, cell_means, divide, inpaint

_WINDOW_M = 5000  # ATBD 6.1.5
_MOST_OFFSET = 0.1  # of a window's mean: a larger difference between years may be real
_MOST_REWEIGHTING = 0.5  # of L-band's weight (ATBD 6.1.5)
_RIDGE = 5.0  # Mg/ha: where the bands differ by less, reweighting them would only add noise
_NOISE_FLOOR = 10  # Mg/ha: allowed for in the test that a stock has not halved
_POOLING_WEIGHT = 0.5  # of another year that agrees exactly, against 1 for the year itself


def harmonize(years: Mapping[int, Estimate], pixel_m: float, pool: bool) -> dict[int, Estimate]:
    """Three steps, of which only the first is the ATBD's (6.1.5). The others need `pool`.

    1. Reweight the bands, so that each year's mean in a window nears that of all years.
    2. Scale away what is left of that difference.
    3. Average each stable pixel over the years that agree with it.
    """
    if len(years) < 2:
        return dict(years)
    stocks = np.stack([estimate.stock for estimate in years.values()])
    sds = np.stack([estimate.sd for estimate in years.values()])
    stable, most = _stable(stocks, sds), np.nanmax(stocks)
    cells = cell_counts(stable.shape, max(_WINDOW_M / pixel_m, 1))

    # Young stands grow visibly. Mature ones do not, so the years are compared on the fuller half.
    mean = stocks.mean(axis=0)
    wooded = mean[stable & (mean > 0)]
    mature = stable & (mean >= (np.median(wooded) if wooded.size else 0))

    result = {}
    offsets = _window_offsets(stocks, mature, cells)
    for stock, offset, (year, estimate) in zip(stocks, offsets, years.items(), strict=True):
        step = _weight_step(estimate, offset, mature, cells)
        if estimate.l_minus_c is not None:
            stock += step * estimate.l_minus_c * stable
        result[year] = replace(estimate, l_weight=estimate.l_weight + step * stable)

    if pool:
        for stock, offset in zip(stocks, _window_offsets(stocks, mature, cells), strict=True):
            share = np.nan_to_num(inpaint(divide(offset, _window_mean(stock, mature, cells))))
            stock *= 1 + bilinear(np.clip(share, -_MOST_OFFSET, _MOST_OFFSET), stock.shape)
        stocks += _pooling(stocks, sds, stable, cells)
    np.clip(stocks, 0, most, out=stocks)
    return {
        year: estimate.moved_to(np.where(estimate.sd > 0, stock, estimate.stock), Flag.HARMONIZED)
        for stock, (year, estimate) in zip(stocks, result.items(), strict=True)
    }


def _stable(stocks: Floats, sds: Floats) -> Mask:
    """Mapped in every year, and never far enough below another year to be flagged as a loss."""
    lowest = stocks.min(axis=0)
    return (lowest > np.max(stocks - sds, axis=0)) & (
        lowest + _NOISE_FLOOR > stocks.max(axis=0) / 2
    )


def _window_mean(values: Floats, where: Mask, cells: Shape) -> Floats:
    return np.nan_to_num(cell_means(np.where(where, values, np.float32(np.nan)), cells))


def _window_offsets(stocks: Floats, where: Mask, cells: Shape) -> Floats:
    """In each window, the mean of all years less each year's own."""
    means = np.stack([_window_mean(stock, where, cells) for stock in stocks])
    return means.mean(axis=0) - means


def _weight_step(estimate: Estimate, offset: Floats, stable: Mask, cells: Shape) -> Floats:
    """The change of L-band's weight that best removes each window's offset (ridge regression)."""
    if estimate.l_minus_c is None:
        return np.zeros_like(estimate.stock)
    weight = np.nan_to_num(estimate.l_weight) * (estimate.l_minus_c != 0)
    lever = _window_mean(weight * estimate.l_minus_c, stable, cells)
    factor = np.clip(offset * lever / (lever**2 + _RIDGE**2), -_MOST_REWEIGHTING, _MOST_REWEIGHTING)
    return np.minimum(weight * bilinear(factor, weight.shape), 1 - weight)


def _pooling(stocks: Floats, sds: Floats, stable: Mask, cells: Shape) -> Floats:
    """Pull each stable pixel towards the years that agree with it. Window means do not move."""
    pulls = np.zeros_like(stocks)
    for pull, stock, sd in zip(pulls, stocks, sds, strict=True):
        gaps = stocks - stock
        agreement = _POOLING_WEIGHT * np.exp(-divide(gaps**2, sds**2 + sd**2, 0))
        weights = agreement.sum(axis=0) + 1 - _POOLING_WEIGHT
        np.divide((agreement * gaps).sum(axis=0), weights, pull, where=stable)
        share = divide(_window_mean(pull, stable, cells), _window_mean(stock, stable, cells), 0)
        pull -= bilinear(share, stock.shape) * np.where(stable, stock, 0)
    return pulls
