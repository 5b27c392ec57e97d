"""The row that `stats` gives for a polygon, and how a total with its errors fills its fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple, Self

from stacproc.errors import InputError
from stacproc.science.statistics.intervals import interval
from stacproc.science.units import CO2_PER_CARBON

_KINDS = ("", "_se", "_systematic", "_low", "_high")


@dataclass(frozen=True)
class AreaStats:
    """One polygon's biomass. Means are in Mg/ha, and None means unknown, never zero.

    Means and totals are over the mapped area, and with a mask over its forest alone. `_low` and
    `_high` bound the interval at `confidence`, from all errors together. `_se` is the standard
    error, and `_systematic` the SD of the level. With two years the stocks are of the later one,
    and change is over the area mapped in both. docs/totals.md describes each field.
    """

    name: str
    year: int
    area_ha: float
    forest_area_ha: float | None
    mapped_area_ha: float
    mapped_share: float | None
    mean_agb: float | None = None
    mean_agb_se: float | None = None
    mean_agb_systematic: float | None = None
    total_agb_mg: float | None = None
    total_agb_se_mg: float | None = None
    total_agb_systematic_mg: float | None = None
    carbon_mg: float | None = None
    carbon_se_mg: float | None = None
    carbon_systematic_mg: float | None = None
    co2e_mg: float | None = None
    co2e_se_mg: float | None = None
    co2e_systematic_mg: float | None = None
    earlier_year: int | None = None
    earlier_mapped_area_ha: float | None = None
    earlier_mean_agb: float | None = None
    earlier_mean_agb_se: float | None = None
    earlier_total_agb_mg: float | None = None
    earlier_total_agb_se_mg: float | None = None
    change_area_ha: float | None = None
    mean_change: float | None = None
    mean_change_se: float | None = None
    total_change_mg: float | None = None
    total_change_se_mg: float | None = None
    total_change_systematic_mg: float | None = None
    co2e_change_mg: float | None = None
    co2e_change_se_mg: float | None = None
    change_class: str | None = None
    notes: tuple[str, ...] = ()

    mean_agb_low: float | None = None
    mean_agb_high: float | None = None
    total_agb_low_mg: float | None = None
    total_agb_high_mg: float | None = None
    carbon_low_mg: float | None = None
    carbon_high_mg: float | None = None
    co2e_low_mg: float | None = None
    co2e_high_mg: float | None = None

    earlier_total_agb_low_mg: float | None = None
    earlier_total_agb_high_mg: float | None = None
    mean_change_low: float | None = None
    mean_change_high: float | None = None
    total_change_low_mg: float | None = None
    total_change_high_mg: float | None = None
    carbon_change_mg: float | None = None
    carbon_change_se_mg: float | None = None
    carbon_change_low_mg: float | None = None
    carbon_change_high_mg: float | None = None
    co2e_change_low_mg: float | None = None
    co2e_change_high_mg: float | None = None
    mean_change_per_year: float | None = None
    total_change_per_year_mg: float | None = None
    co2e_change_per_year_mg: float | None = None
    co2e_change_per_year_low_mg: float | None = None
    co2e_change_per_year_high_mg: float | None = None
    gross_loss_mg: float | None = None
    gross_loss_se_mg: float | None = None
    gross_loss_low_mg: float | None = None
    gross_loss_high_mg: float | None = None
    gross_loss_per_year_mg: float | None = None
    loss_area_ha: float | None = None
    loss_area_se_ha: float | None = None
    loss_area_low_ha: float | None = None
    loss_area_high_ha: float | None = None
    gross_gain_mg: float | None = None
    gross_gain_se_mg: float | None = None
    gross_gain_low_mg: float | None = None
    gross_gain_high_mg: float | None = None
    gross_gain_per_year_mg: float | None = None
    gain_area_ha: float | None = None
    gain_area_se_ha: float | None = None
    gain_area_low_ha: float | None = None
    gain_area_high_ha: float | None = None

    # With a root-to-shoot ratio. Carbon and CO₂e then hold the roots too.
    total_bgb_mg: float | None = None
    total_bgb_low_mg: float | None = None
    total_bgb_high_mg: float | None = None
    bgb_change_mg: float | None = None
    bgb_change_low_mg: float | None = None
    bgb_change_high_mg: float | None = None

    # With plots. Where `estimator` is "model-assisted", the stocks above are that estimate.
    estimator: str | None = None
    plots_used: int | None = None
    map_total_agb_mg: float | None = None
    plots_total_agb_mg: float | None = None
    plots_total_agb_se_mg: float | None = None
    relative_efficiency: float | None = None

    # What the row was made from, and how.
    product: str | None = None
    method: str | None = None
    retrieval_version: str | None = None
    level: str | None = None
    forest_mask: str | None = None
    plots_file: str | None = None
    confidence: float | None = None
    carbon_fraction: float | None = None
    root_shoot: float | None = None
    correlation_decay: float | None = None
    software: str | None = None
    product_title: str | None = None

    def record(self) -> dict[str, Any]:
        """The fields that apply: none of change with one year, nor of options not given."""
        left_out = set() if self.earlier_year else set(_OF_CHANGE)
        left_out |= set() if self.root_shoot is not None else _OF_ROOTS
        left_out |= set() if self.estimator else _OF_PLOTS
        return {name: value for name, value in vars(self).items() if name not in left_out}


def _named(*words: str) -> set[str]:
    return {f.name for f in fields(AreaStats) if any(word in f.name for word in words)}


_FIELDS = {field.name for field in fields(AreaStats)}
_OF_CHANGE = _named("change", "earlier", "loss", "gain")
_OF_ROOTS = _named("bgb")
_OF_PLOTS = _named("estimator", "plots_", "map_total", "efficiency")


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
        return in_units((self.value, self.se, self.systematic, *self.ends(confidence)), factors)


def in_units(numbers: Sequence[float], factors: Mapping[str, float | None]) -> dict[str, float]:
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
    names = enumerate(template.format(kind) for kind in _KINDS)
    return [(index, name) for index, name in names if name in _FIELDS]
