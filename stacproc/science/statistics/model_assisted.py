"""The model-assisted estimate of a mean from a simple random sample of plots and a map.

It is the regression estimator (Särndal, Swensson and Wretman, "Model Assisted Survey Sampling"),
which GFOI's Methods and Guidance recommends for biomass maps. Its error comes from the sample's
design, and holds however wrong the map is. A poor map only makes it no better than the plots alone.
"""

from dataclasses import dataclass

import numpy as np

from stacproc.science.arrays import Floats

FEWEST_PLOTS = 10  # with fewer, the fitted slope costs more than the map gains
_MOST_LEVERAGE = 0.9  # so that one far plot cannot make the variance infinite


@dataclass(frozen=True)
class SampleEstimate:
    """A mean in the unit of the plots, with and without the map's help."""

    mean: float
    se: float
    degrees_of_freedom: int
    plots_mean: float
    plots_se: float

    @property
    def efficiency(self) -> float | None:
        """How many times as many plots it would take to be as sure without the map."""
        return (self.plots_se / self.se) ** 2 if self.se > 0 else None


def regression_estimate(plots: Floats, mapped: Floats, map_mean: float) -> SampleEstimate:
    """From the plots' values, the map's at the plots, and the map's mean over the whole area."""
    count, deviations = len(plots), mapped - mapped.mean()
    alone = float(plots.mean()), float(plots.std(ddof=1) / count**0.5)
    spread = float(deviations @ deviations)
    if spread < 1e-9 * count:  # the map is the same at every plot
        return SampleEstimate(*alone, count - 1, *alone)
    # The estimate is a weighted sum of the plots, with the g-weights.
    weights = 1 / count + (map_mean - mapped.mean()) * deviations / spread
    residuals = plots - plots.mean() - deviations * (deviations @ plots) / spread
    leverage = 1 / count + deviations**2 / spread
    variance = np.sum((weights * residuals) ** 2 / (1 - np.minimum(leverage, _MOST_LEVERAGE)))
    return SampleEstimate(float(weights @ plots), float(variance**0.5), count - 2, *alone)
