"""The check of an inverted map against the posterior of the same images.

AGB is convex in backscatter, so noise inflates both the mean and the spread of an inverted map, and
a clearing's debris inverts to some AGB. The check mends these, and keeps the pixels' order.
"""

from dataclasses import dataclass

import numpy as np

from stacproc.science.arrays import Floats
from stacproc.science.biomasar.joint import Posterior
from stacproc.science.biomasar.likelihood import FEWEST_TO_FIT, MOST_PIXELS
from stacproc.science.biomasar.settings import InversionSettings
from stacproc.science.biomasar.stand import CLEARED

_SUSPECT_SHARE = 0.4  # an inverted pixel below this share of its expected AGB may be a clearing


@dataclass(frozen=True)
class Correction:
    """Above the `knee`, only a share of each further Mg/ha counts. Then all is multiplied."""

    standing: Floats | float = 1.0  # each dark pixel's chance of not being a clearing
    knee: float = 0.0
    slope: float = 1.0
    gain: float = 1.0
    factor: float = 1.0  # what all this does to the forest's mean

    def __call__(self, agb: Floats) -> Floats:
        return (agb - np.maximum(agb - self.knee, 0) * (1 - self.slope)) * self.gain


def correction(posterior: Posterior, agb: Floats, s: InversionSettings) -> Correction:
    """For an inverted map in the posterior's reference AGB."""
    expected = posterior.level.expected
    wooded = (expected > posterior.model.open_agb) & np.isfinite(agb) & posterior.layout.wanted
    suspect = wooded & (agb > 0) & (agb < _SUSPECT_SHARE * expected)
    sample = np.flatnonzero(wooded)[:: 1 + np.count_nonzero(wooded) // MOST_PIXELS]
    asked, standing, means = suspect.flatten(), *np.ones((2, agb.size), np.float32)
    asked[sample] = True
    for stratum, pixels in posterior.chain.chunks(asked):
        (chances,) = posterior.chain.posteriors(stratum, pixels)
        cleared = suspect.take(pixels) * chances[: CLEARED + 2].sum(axis=0)
        standing[pixels] = np.maximum(1 - cleared, 0)
        means[pixels] = posterior.model.nodes @ chances
    inverted, wanted = agb.take(sample) * standing[sample], means[sample]
    found = Correction(standing.reshape(agb.shape))
    if len(sample) < FEWEST_TO_FIT or not inverted.any():
        return found

    # Noise has its way in the upper half, where the curve is flat. So the slope is that of the
    # posterior's mean on the inverted value there.
    knee, slope = float(inverted.mean()), 1.0
    above = inverted > knee
    if np.count_nonzero(above) >= FEWEST_TO_FIT and np.ptp(inverted[above]) > 0:
        fitted = np.polyfit(inverted[above], wanted[above] * knee / wanted.mean(), 1)[0]
        slope = float(np.clip(fitted + s.tolerated_flattening, s.least_slope, 1))
    needed = np.log(wanted.mean() / knee)
    factor = float(np.exp(needed - np.clip(needed, -s.tolerated_excess, s.tolerated_lack)))
    gain = factor * knee / float(Correction(1, knee, slope)(inverted).mean())
    return Correction(found.standing, knee, slope, gain, factor)
