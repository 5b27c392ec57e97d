"""A total with its errors, and the fields that it gives in each unit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache

from scipy.special import ndtri, stdtrit

from stacproc.analysis.totals.rows import AreaStats
from stacproc.errors import InputError
from stacproc.science.units import CO2_PER_CARBON

_FIELDS = {field.name for field in fields(AreaStats)}
_KINDS = ("", "_se", "_systematic", "_low", "_high")


@dataclass(frozen=True)
class Reporting:
    """The user's choices of how totals are reported."""

    confidence: float
    carbon_fraction: float
    root_shoot: float | None

    def __post_init__(self) -> None:
        if not 0.5 <= self.confidence < 1:
            raise InputError(
                f"--confidence is from 0.5 to below 1, such as 0.95, not {self.confidence:g}."
            )
        if not 0.2 <= self.carbon_fraction <= 0.7:
            raise InputError(
                "--carbon-fraction is carbon's share of dry biomass, such as 0.47, not "
                f"{self.carbon_fraction:g}."
            )
        if self.root_shoot is not None and not 0 <= self.root_shoot <= 5:
            raise InputError(
                "--root-shoot is below-ground over above-ground biomass, such as 0.24, not "
                f"{self.root_shoot:g}."
            )

    @property
    def carbon(self) -> float:
        """Mg of carbon for each Mg of AGB, the roots included if their ratio is given."""
        return self.carbon_fraction * (1 + (self.root_shoot or 0))

    @property
    def co2e(self) -> float:
        return self.carbon * CO2_PER_CARBON


@dataclass(frozen=True)
class Amount:
    """Mg of AGB. An error that is unknown is NaN."""

    value: float
    se: float
    systematic: float
    error: float  # the SD from all that is known of both
    least: float = 0.0  # the lowest value that is possible
    degrees_of_freedom: int | None = None  # where the error comes from a small sample

    def fields(self, factors: Mapping[str, float | None], confidence: float) -> dict[str, float]:
        """The known fields of `AreaStats` that the templates name, each in its own unit."""
        half = _quantile(confidence, self.degrees_of_freedom) * self.error
        low = math.nan if math.isnan(half) else max(self.value - half, self.least)
        numbers = self.value, self.se, self.systematic, low, self.value + half
        return {
            name: numbers[index] * factor
            for template, factor in factors.items()
            if factor is not None
            for index, name in _names(template)
            if not math.isnan(numbers[index])
        }


def combined(random: float, systematic: float) -> float:
    """The SD from both, or from the first alone if the second is unknown."""
    return random if math.isnan(systematic) else math.hypot(random, systematic)


def root(variance: float) -> float:
    """The SD. Rounding can leave a variance of 0 just below it."""
    return math.sqrt(abs(variance))


@cache
def _quantile(confidence: float, degrees_of_freedom: int | None) -> float:
    share = (1 + confidence) / 2
    return float(ndtri(share) if degrees_of_freedom is None else stdtrit(degrees_of_freedom, share))


@cache
def _names(template: str) -> list[tuple[int, str]]:
    names = enumerate(template.format(kind) for kind in _KINDS)
    return [(index, name) for index, name in names if name in _FIELDS]
