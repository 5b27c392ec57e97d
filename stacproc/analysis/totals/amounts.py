"""A total with its errors, and how it fills the fields of a row."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

from stacproc.analysis.totals.rows import FIELDS
from stacproc.errors import InputError
from stacproc.science.codes import Change
from stacproc.science.statistics.change import fastest_growth
from stacproc.science.statistics.intervals import interval, quantile
from stacproc.science.units import CARBON_FRACTION, CO2_PER_CARBON

CONFIDENCE = 0.9
_LIKELY, _CLEAR = 0.9, 0.99  # the intervals that must leave out 0, for each verdict
_KINDS = ("", "_se", "_systematic", "_low", "_high")


@dataclass(frozen=True)
class Reporting:
    """The user's choices of how totals are reported."""

    confidence: float = CONFIDENCE
    carbon_fraction: float = CARBON_FRACTION
    root_shoot: float | None = None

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


class Amount(NamedTuple):
    """Mg of AGB. An error that is unknown is NaN.

    `se` and `systematic` are reported as they are. The interval comes from `sd` and `log_sd`.
    """

    value: float
    se: float
    systematic: float
    sd: float  # of all the errors that add to it
    log_sd: float = 0.0  # of the logarithm of the level, which multiplies it
    least: float = 0.0  # the lowest value that is possible
    degrees_of_freedom: float | None = None  # where `sd` comes from a small sample

    @classmethod
    def mapped(
        cls, value: float, se: float, random: float, log_sd: float, least: float = 0.0
    ) -> Self:
        """With a `random` SD and the level's error. If that is unknown, the interval lacks it."""
        known = 0.0 if math.isnan(log_sd) else log_sd
        return cls(value, se, abs(value) * log_sd, random, known, least)

    def ends(self, confidence: float) -> tuple[float, float]:
        low, high = interval(self.value, self.sd, self.log_sd, confidence, self.degrees_of_freedom)
        return max(low, self.least), high

    def fields(self, factors: Mapping[str, float | None], confidence: float) -> dict[str, float]:
        """The known fields of `AreaStats` that the templates name, each in its own unit."""
        return _in_units(_added([self], confidence), factors)


def stock_fields(amounts: Sequence[Amount], area: float, reporting: Reporting) -> dict[str, float]:
    """The fields of a stock, which is the sum of independent `amounts`."""
    factors = {
        "mean_agb{}": 1 / area,
        "total_agb{}_mg": 1,
        "total_bgb{}_mg": reporting.root_shoot,
        "carbon{}_mg": reporting.carbon,
        "co2e{}_mg": reporting.co2e,
        "co2e_per_ha{}": reporting.co2e / area,
    }
    return _in_units(_added(amounts, reporting.confidence), factors)


def earlier_fields(
    amounts: Sequence[Amount], area: float, reporting: Reporting
) -> dict[str, float]:
    """As `stock_fields`, for the earlier of two years."""
    factors = {
        "earlier_mean_agb{}": 1 / area,
        "earlier_total_agb{}_mg": 1,
        "earlier_co2e_per_ha{}": reporting.co2e / area,
    }
    return _in_units(_added(amounts, reporting.confidence), factors)


def net_change_fields(
    net: Amount, area: float, years: int, has_biomass: bool, reporting: Reporting, before: float
) -> dict[str, Any]:
    """The fields of a net change in so many `years` from a stock `before`, with the verdict."""
    factors = {
        "mean_change{}": 1 / area,
        "total_change{}_mg": 1,
        "carbon_change{}_mg": reporting.carbon,
        "co2e_change{}_mg": reporting.co2e,
        "co2e_change_per_ha{}": reporting.co2e / area,
        "bgb_change{}_mg": reporting.root_shoot,
        "mean_change_per_year{}": 1 / area / years,
        "total_change_per_year{}_mg": 1 / years,
        "co2e_change_per_year{}_mg": reporting.co2e / years,
    }
    verdict = _verdict(net, float(fastest_growth(before / area)) * years * area, has_biomass)
    fields = net.fields(factors, reporting.confidence)
    return {**fields, "change_area_ha": area, "change_class": verdict}


def gross_factors(kind: str, years: int) -> dict[str, float]:
    """The templates of a gross "loss" or "gain"."""
    return {f"gross_{kind}{{}}_mg": 1, f"gross_{kind}_per_year{{}}_mg": 1 / years}


def _verdict(net: Amount, most_growth: float, has_biomass: bool) -> str | None:
    if math.isnan(net.sd):
        return None
    size, freedom = abs(net.value), net.degrees_of_freedom
    if not has_biomass:
        code = Change.NO_BIOMASS
    elif size <= quantile(_LIKELY, freedom) * net.sd or net.value > most_growth:
        code = Change.IMPROBABLE
    elif size <= quantile(_CLEAR, freedom) * net.sd:
        code = Change.POTENTIAL_GAIN if net.value > 0 else Change.POTENTIAL_LOSS
    else:
        code = Change.GAIN if net.value > 0 else Change.LOSS
    return code.name.lower()


def _added(amounts: Sequence[Amount], confidence: float) -> Sequence[float]:
    """A sum's value, errors and ends. Each side's reach is the parts' in quadrature."""
    if len(amounts) == 1:
        return *amounts[0][:3], *amounts[0].ends(confidence)
    value, ends = sum(one.value for one in amounts), [one.ends(confidence) for one in amounts]
    se = math.hypot(*(one.se for one in amounts))
    systematic = math.hypot(*(one.systematic for one in amounts))
    down, up = (
        math.hypot(*(end[side] - one.value for end, one in zip(ends, amounts, strict=True)))
        for side in (0, 1)
    )
    return value, se, systematic, value - down, value + up


def _in_units(numbers: Sequence[float], factors: Mapping[str, float | None]) -> dict[str, float]:
    """A value, its two errors and its two ends, under each template that has a factor."""
    return {
        name: numbers[index] * factor
        for template, factor in factors.items()
        if factor is not None
        for index, name in _names(template)
        if not math.isnan(numbers[index])
    }


def root(variance: float) -> float:
    """The SD. Rounding can leave a variance of 0 just below it."""
    return math.sqrt(abs(variance))


@cache
def _names(template: str) -> list[tuple[int, str]]:
    """Interned, which makes a row from its keywords several times as fast."""
    names = enumerate(sys.intern(template.format(kind)) for kind in _KINDS)
    return [(index, name) for index, name in names if name in FIELDS]
