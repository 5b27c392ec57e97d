"""The Water Cloud Model with gaps: γ = γ_ground + (γ_veg − γ_ground) · opacity, in linear power.

Equation numbers are the ATBD's. AGB is in Mg/ha, height in m and two-way attenuation in dB/m.
The model is linear in opacity, so an inversion is one look-up in a table.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stacproc.science.arrays import Floats
from stacproc.science.units import NEPERS_PER_DB

ATTENUATION_DB_M = {"c": 2.0, "l": 0.5}
_DENSEST = 0.995  # a density of 1 would mean an infinite height
_NODES = np.linspace(0, 1, 513) ** 2  # as shares of the ceiling: closest where the curve is steep
_STEPS = 4095  # of opacity, in the inverse table


def height_from_agb(agb: Floats, p1: Floats | float, p2: Floats | float) -> Floats:
    """Eq. 3-6, AGB = p1 · h^p2, solved for height."""
    return (agb / p1) ** (1 / p2)


def density_from_height(height: Floats, q: Floats | float) -> Floats:
    """Eq. 3-5: canopy density, from 0 to 1."""
    return -np.expm1(-q * height)


def height_from_density(density: Floats, q: Floats | float) -> Floats:
    """Eq. 4-16."""
    return -np.log1p(-np.minimum(density, _DENSEST)) / q


def opacity(density: Floats, height: Floats, attenuation: Floats | float) -> Floats:
    """The share of the signal that the canopy stops: 1 minus the transmissivity of Eq. 4-12."""
    return density * -np.expm1(-NEPERS_PER_DB * attenuation * height)


@dataclass(frozen=True)
class ForestModel:
    """An area's opacity as a function of AGB.

    CCI Biomass goes from AGB to height to canopy density (Eq. 4-14). GlobBiomass has a
    transmissivity of exp(−βV) (Santoro et al. 2021, Eq. 1), and is meant where `beta` is given.
    """

    q: float
    p1: float
    p2: float
    beta: tuple[float, float] | None = None  # of C- and L-band, per Mg/ha

    def opacity(self, agb: Floats, band: str, attenuation: Floats | float) -> Floats:
        if self.beta is not None:
            return -np.expm1(-self.beta["cl".index(band)] * agb) + 0 * attenuation
        height = height_from_agb(agb, self.p1, self.p2)
        return opacity(density_from_height(height, self.q), height, attenuation)

    def invert(self, opacity: Floats, band: str, attenuation: float, ceiling: float) -> Floats:
        """The AGB at a finite opacity, held between 0 and `ceiling`."""
        position = opacity * np.float32(_STEPS)
        position += np.float32(0.5)
        index = np.clip(position, 0, _STEPS, out=position).astype(np.intp)
        return _inverse(self, band, attenuation, ceiling).take(index, mode="clip")


@lru_cache(maxsize=64)
def _inverse(forest: ForestModel, band: str, attenuation: float, ceiling: float) -> Floats:
    # The slight tilt keeps a saturated curve rising, and so invertible.
    curve = forest.opacity(ceiling * _NODES, band, attenuation) * (1 - 1e-7 * (1 - _NODES))
    return np.interp(np.linspace(0, 1, _STEPS + 1), curve, ceiling * _NODES).astype(np.float32)
