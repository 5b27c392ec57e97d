"""The model-assisted estimate of a mean, from a probability sample of plots and a map.

It is the regression estimator, with the variance of its weighted residuals between the sample's
units. That error comes from the design, and holds however wrong the map is. A poor map only makes
it no better than the plots alone.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask

FEWEST_PLOTS = 10  # with fewer, the fitted slope costs more than the map gains
FEWEST_UNITS = 6  # clusters: with fewer, their variance is hardly known
_MOST_LEVERAGE = 0.9  # so that one far plot cannot make the variance infinite
_CONSTANT = 1e-6  # the variance below which a covariate is the same at every plot


@dataclass(frozen=True)
class Linearised:
    """An estimate, and what each sample unit adds to its error. Sums of them are again such."""

    value: float
    influence: Floats
    used: Mask  # the units that it rests on
    slopes: int = 0  # that were fitted
    assumed: float = 0.0  # what one SD of a slope that was not fitted would add

    def __add__(self, other: "Linearised") -> "Linearised":
        slopes = max(self.slopes, other.slopes)
        influence, used = self.influence + other.influence, self.used | other.used
        return Linearised(
            self.value + other.value, influence, used, slopes, self.assumed + other.assumed
        )

    def __mul__(self, factor: float) -> "Linearised":
        value, assumed = self.value * factor, self.assumed * factor
        return Linearised(value, self.influence * factor, self.used, self.slopes, assumed)

    def __sub__(self, other: "Linearised") -> "Linearised":
        return self + other * -1

    def shifted(self, by: float) -> Self:
        return replace(self, value=self.value + by)


@dataclass(frozen=True)
class SampleDesign:
    """The units that were drawn in an area: plots, or clusters of them."""

    strata: Integers  # of each unit, from 0
    drawn: Integers  # units in each stratum, with those that fell outside the area

    @classmethod
    def simple(cls, units: int) -> Self:
        return cls(np.zeros(units, np.intp), np.array([units]))

    def mean(
        self, values: Floats, weights: Floats, units: Integers, covariates: Floats | None = None
    ) -> Linearised:
        """The area's mean from plots. `covariates` are (plot, k), less the area's means."""
        count, shares = len(self.strata), weights / weights.sum()
        calibrated, residuals, leverage, slopes = shares, values - shares @ values, shares, 0
        if covariates is not None:
            offsets = shares @ covariates
            centred = covariates - offsets
            centred *= shares @ centred**2 > _CONSTANT
            moments = centred.T * shares @ centred
            solved = centred @ np.linalg.pinv(moments, 1e-9, hermitian=True)
            calibrated = shares * (1 - solved @ offsets)  # the g-weights
            residuals = residuals - solved @ (centred.T @ (shares * residuals))
            leverage = shares * (1 + np.sum(solved * centred, axis=1))
            slopes = round(leverage.sum() - 1)
        # A fit draws itself to its units, whose residuals are then too small. `error` allows for
        # that of the mean, and this for the slopes.
        plain, fitted = (
            1 - np.minimum(np.bincount(units, one, count), _MOST_LEVERAGE)
            for one in (shares, leverage)
        )
        influence = np.bincount(units, calibrated * residuals, count) * np.sqrt(plain / fitted)
        used = np.bincount(units, minlength=count) > 0
        return Linearised(float(calibrated @ values), influence, used, slopes)

    def error(self, estimate: Linearised) -> tuple[float, int]:
        """Its standard error, and Satterthwaite's degrees of freedom.

        Units count as drawn with replacement. One that is alone in its stratum is set against the
        mean of all.
        """
        counts, sums, squares = (
            np.bincount(self.strata, one, len(self.drawn))
            for one in (estimate.used, estimate.influence, estimate.influence**2)
        )
        free = np.maximum(counts - 1, 1)
        centred = np.where(counts > 1, counts / free * (squares - sums**2 / self.drawn), squares)
        variance = max(float(centred.sum()), 0)
        freedom = variance**2 / np.sum(centred**2 / free) if variance else counts.sum() - 1
        se = math.hypot(variance**0.5, estimate.assumed)
        return se, max(round(min(freedom, counts.sum() - 1)) - estimate.slopes, 1)

    def error_of_change(self, estimate: Linearised) -> tuple[float, int]:
        """As `error`. A few cleared plots may make most of the variance, and then count as few."""
        (se, freedom), squares = self.error(estimate), estimate.influence[estimate.used] ** 2
        spread = float(np.sum((squares - squares.mean()) ** 2))
        by_kurtosis = 2 * float(squares.sum()) ** 2 / spread if spread else freedom
        return se, round(min(freedom, max(by_kurtosis, 2)))


def between_group_variance(values: Floats, groups: Integers) -> float:
    """The variance of the groups' true means, by one-way analysis of variance.

    It is raised by its own standard error, since a few groups would often give 0 by chance.
    """
    _, group, counts = np.unique(groups, return_inverse=True, return_counts=True)
    if len(counts) in (1, len(values)):
        return float(values.var(ddof=1))
    means = np.bincount(group, values) / counts
    within = np.sum((values - means[group]) ** 2) / (len(values) - len(counts))
    between = counts @ (means - values.mean()) ** 2 / (len(counts) - 1)
    size = (len(values) - counts @ counts / len(values)) / (len(counts) - 1)
    return max(float(between * (1 + (2 / (len(counts) - 1)) ** 0.5) - within) / size, 0)


@dataclass(frozen=True)
class SampleEstimate:
    """A mean in the unit of the plots, with and without the map's help."""

    mean: float
    se: float
    degrees_of_freedom: int
    plots_mean: float
    plots_se: float


def regression_estimate(plots: Floats, mapped: Floats, map_mean: float) -> SampleEstimate:
    """For a simple random sample, from the map at the plots and its mean over the whole area."""
    design = SampleDesign.simple(len(plots))
    weights = np.ones(len(plots))
    units = np.arange(len(plots))
    alone = design.mean(plots, weights, units)
    assisted = design.mean(plots, weights, units, (mapped - map_mean)[:, None])
    return SampleEstimate(
        assisted.value, *design.error(assisted), alone.value, design.error(alone)[0]
    )
