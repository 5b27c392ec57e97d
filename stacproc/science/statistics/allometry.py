"""Forest parameters from lidar footprints (CCI Biomass ATBD v3, sections 3.17.2 and 3.19).

Each estimator gives NaN where its footprints do not support a value.
"""

from collections.abc import Callable, Sequence
from typing import SupportsFloat

import numpy as np
from scipy.optimize import minimize_scalar

from stacproc.science.arrays import Floats, Integers

MIN_FOOTPRINTS = 100  # ATBD 3.19
_Q_RANGE = (0.005, 0.5)
_P2_RANGE = (0.3, 3.0)
_MIN_HEIGHT_RATIO = 1.3  # of the 90th to the 10th percentile: less cannot tell p1 from p2
_MIN_CORRELATION = 0.3  # of AGB with height
_MAX_PER_FIT = 50_000  # footprints: more would only cost time
_TRIMMED_PERCENT = 5  # of heights at each end: cloud and steep slopes put false ones there


def fit_closure(height: Floats, cover: Floats) -> float:
    """q (1/m) of cover = 1 − exp(−q·height), ATBD Eq. 3-5, for heights in m and cover in 0–1.

    Least squares, without the lowest and highest 5 % of heights.
    """
    low, high = np.percentile(height, [_TRIMMED_PERCENT, 100 - _TRIMMED_PERCENT])
    inner = (height >= low) & (height <= high)
    height, cover = height[inner], cover[inner]
    return _minimise(lambda q: np.sum((cover + np.expm1(-q * height)) ** 2), _Q_RANGE)


def fit_power_law(height: Floats, agb: Floats) -> tuple[float, float]:
    """p1 and p2 of AGB = p1·height^p2, ATBD Eq. 3-6, for heights in m and AGB in Mg/ha.

    Least squares on AGB itself: a line through logarithms would put the mean too low. The
    tallest are left out, since a few false heights would lever the curve.
    """
    inner = height <= np.percentile(height, 100 - _TRIMMED_PERCENT)
    height, agb = height[inner], agb[inner]
    low, high = np.percentile(height, [10, 90])
    narrow = high < _MIN_HEIGHT_RATIO * low or np.ptp(agb) == 0
    if narrow or np.corrcoef(height, agb)[0, 1] < _MIN_CORRELATION:
        return np.nan, np.nan

    def best_p1(p2: float) -> float:
        powers = height**p2
        return float(powers @ agb / (powers @ powers))

    p2 = _minimise(lambda p2: np.sum((agb - best_p1(p2) * height**p2) ** 2), _P2_RANGE)
    return best_p1(p2), p2


def top_height(height: Floats, footprint_m2: Floats) -> float:
    """The maximum canopy height of ATBD 3.17.2.

    That is each sensor's 95th percentile, averaged by the area that the sensor saw. Sensors are
    told apart by the size of their footprints.
    """
    sizes, counts = np.unique(footprint_m2, return_counts=True)
    tops = [np.percentile(height[footprint_m2 == size], 95) for size in sizes]
    return float(np.average(tops, weights=sizes * counts))


def _minimise(cost: Callable[[float], SupportsFloat], bounds: tuple[float, float]) -> float:
    """The minimum, or NaN if it lies on a bound, where the data contradict the model."""
    best = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-7}).x
    return float(best) if bounds[0] * 1.001 < best < bounds[1] * 0.999 else np.nan


class FootprintIndex:
    """Footprints sorted into the cells of a global lattice, whose rows start at 90° N."""

    def __init__(self, longitude: Floats, latitude: Floats, per_degree: int) -> None:
        self.shape = (180 * per_degree, 360 * per_degree)
        rows = np.clip(((90 - latitude) * per_degree).astype(int), 0, self.shape[0] - 1)
        keys = rows * self.shape[1] + ((longitude + 180) * per_degree).astype(int) % self.shape[1]
        self._order = np.argsort(keys, kind="stable")
        counts = np.bincount(keys, minlength=self.shape[0] * self.shape[1])
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        self.counts = counts.reshape(self.shape)

    def around(self, row: int, column: int, reach: int) -> Integers:
        """The footprints within `reach` cells of a cell, evenly thinned if there are very many."""
        rows = np.arange(max(row - reach, 0), min(row + reach + 1, self.shape[0]))
        columns = np.arange(column - reach, column + reach + 1) % self.shape[1]
        keys = (rows[:, None] * self.shape[1] + columns).ravel()
        keys = keys[self.counts.flat[keys] > 0]
        step = self.counts.flat[keys].sum() // _MAX_PER_FIT + 1
        parts = [self._order[self._starts[key] : self._starts[key + 1] : step] for key in keys]
        return np.concatenate([self._order[:0], *parts])

    def estimate(
        self,
        estimator: Callable[[Integers], Sequence[float]],
        cell: tuple[int, int],
        reaches: Sequence[int],
    ) -> Sequence[float] | None:
        """A cell's values from the narrowest of the windows whose footprints support them."""
        for reach in reaches:
            chosen = self.around(*cell, reach)
            if len(chosen) >= MIN_FOOTPRINTS and np.isfinite(values := estimator(chosen)).all():
                return values
        return None


def interpolate(cells: Floats, longitudes: Floats, latitudes: Floats) -> Floats:
    """A global lattice's values, bilinear between cell centres, so that a map shows no cell edges.

    The result has a row per latitude. It is NaN inside a cell that is NaN.
    """
    height, width = cells.shape
    rows = np.clip((90 - latitudes) * height / 180 - 0.5, 0, height - 1)[:, None]
    columns = ((longitudes + 180) * width / 360 - 0.5)[None, :]
    total, weight = np.zeros((2, rows.size, columns.size), dtype=np.float32)
    for row in (np.floor(rows), np.floor(rows) + 1):
        for column in (np.floor(columns), np.floor(columns) + 1):
            corner = cells[np.minimum(row, height - 1).astype(int), column.astype(int) % width]
            share = (1 - np.abs(rows - row)) * (1 - np.abs(columns - column)) * np.isfinite(corner)
            total += share * np.nan_to_num(corner)
            weight += share
    own = cells[np.rint(rows).astype(int), np.rint(columns).astype(int) % width]
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=np.isfinite(own))
