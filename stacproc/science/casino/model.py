"""The power law, s = l + α·w + n·c in dB (Eq. 8), and its inverse (Eq. 15–18)."""

from dataclasses import dataclass

import numpy as np

from stacproc.science.arrays import Floats
from stacproc.science.casino.observations import Observations
from stacproc.science.units import from_db, to_db

Interval = tuple[float, float]


@dataclass(frozen=True)
class Limits:
    """The intervals that a fit stays within. The defaults are the paper's Table 1."""

    agb: Interval = (1.0, 700.0)
    level: Interval = (-60.0, 0.0)
    alpha: Interval = (0.01, 2.0)
    n: Interval = (0.0, 3.0)

    @property
    def w(self) -> Interval:
        """The interval of AGB in dB."""
        return float(to_db(self.agb[0])), float(to_db(self.agb[1]))


@dataclass(frozen=True)
class PowerLaw:
    """l (`level`, in dB), α and n by polarisation, and Snowdon's ratio ρ.

    Leading axes, where there are any, hold several laws, which are then evaluated together.
    """

    level: Floats
    alpha: Floats
    n: Floats
    ratio: Floats | float = 1.0

    def weight(self, seen: Observations) -> Floats:
        """Σα² over each place's observations: the divisor of Eq. 17, for any overlap of stacks."""
        return self.alpha**2 @ seen.count

    def w(self, seen: Observations) -> Floats:
        """The AGB in dB that best explains each place (Eq. 15–17). Every place must be seen."""
        signal = self.alpha @ (seen.count * seen.s) - (self.alpha * self.level) @ seen.count
        return (signal - (self.alpha * self.n) @ (seen.count * seen.c)) / self.weight(seen)

    def agb(self, seen: Observations, limits: Limits) -> Floats:
        """AGB in Mg/ha, corrected for logarithmic bias (Eq. 18) and held within the limits."""
        return from_db(np.clip(self.w(seen) + to_db(self.ratio)[..., None], *limits.w))

    def misfit(self, seen: Observations, w: Floats) -> Floats:
        """Modelled less mean observed backscatter in dB, (polarisation, place), given AGB in dB."""
        level, alpha, n = self.level[..., None], self.alpha[..., None], self.n[..., None]
        return level + alpha * w[..., None, :] + n * seen.c - seen.s
