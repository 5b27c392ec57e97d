"""Harmonising years."""

import numpy as np
import pytest

from stacproc.science.biomasar.harmonize import harmonize
from stacproc.science.biomasar.inversion import Estimate


def years_of(stocks, l_minus_c=None):
    def estimate(stock):
        stock, flags = stock.astype(np.float32), np.zeros(stock.shape, np.uint16)
        return Estimate(stock, 0.4 * stock + 10, flags, flags, 0 * stock + 0.5, l_minus_c)

    return {2019 + index: estimate(stock) for index, stock in enumerate(stocks)}


def test_harmonising_ties_mature_forest_and_keeps_loss_and_young_growth():
    random = np.random.default_rng(0)
    stocks = [level + random.normal(0, 15, (150, 150)) for level in (200, 218, 206)]
    for stock, young in zip(stocks, (50, 55 * 1.09, 60 * 1.03), strict=True):
        stock[:, 100::2] = young
    stocks[2][:20, :20], stocks[2][:20, 20:40] = 5, 100  # cleared, and thinned by half
    calm = [estimate.stock for estimate in harmonize(years_of(stocks), 100, True).values()]
    stable = np.s_[50:, :100]
    assert np.std((calm[1] - calm[0])[stable]) < 0.6 * np.std((stocks[1] - stocks[0])[stable])
    assert np.diff([stock[stable].mean() for stock in calm]) == pytest.approx([0, 0], abs=0.6)
    assert (calm[2] - calm[0])[:, 100::2].mean() > 3  # of 10: the years are pooled in part
    assert calm[2][:20, :20].max() < 6
    assert np.median(calm[2][:20, 20:40]) == pytest.approx(100, abs=8)


def test_harmonising_turns_to_the_band_that_closes_the_gap():
    level = np.full((100, 100), 200.0)
    first, second = harmonize(
        years_of([level, level + 20], np.float32(level / 4)), 100, True
    ).values()
    # Each year is 10 off their mean, and L-band lies 50 above C-band.
    assert (first.l_weight.mean(), second.l_weight.mean()) == pytest.approx((0.7, 0.3), abs=0.02)
    assert (second.stock - first.stock).mean() == pytest.approx(0, abs=0.5)


def test_a_year_is_scaled_by_a_tenth_at_most():
    level = np.full((100, 100), 200.0)
    first, second = harmonize(years_of([level, 1.4 * level]), 100, True).values()
    assert (first.stock.mean(), second.stock.mean()) == pytest.approx((220, 252), abs=0.5)
