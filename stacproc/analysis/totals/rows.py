"""The row that `stats` gives for a polygon."""

from dataclasses import dataclass, fields
from functools import cache
from operator import attrgetter
from typing import Any


class _WithVars:
    """Slots make a row a fifth of the size, and this keeps `vars(row)` working."""

    __slots__ = ()

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return {name: getattr(self, name) for name in FIELDS}


@dataclass(frozen=True, slots=True)
class AreaStats(_WithVars):
    """One polygon's biomass. Means are in Mg/ha, and None means unknown, never zero.

    Means and totals are over the mapped area, and with a mask over its forest alone. `_low` and
    `_high` bound the interval at `confidence`, from all errors together. `_se` is the standard
    error, and `_systematic` the level's share. With two years the stocks are of the later one,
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

    # With strata, and the stock per hectare that an emission factor is made of.
    stratum: str | None = None
    later_stratum: str | None = None
    strata_file: str | None = None
    co2e_per_ha: float | None = None
    co2e_per_ha_low: float | None = None
    co2e_per_ha_high: float | None = None
    earlier_co2e_per_ha: float | None = None
    earlier_co2e_per_ha_low: float | None = None
    earlier_co2e_per_ha_high: float | None = None
    co2e_change_per_ha: float | None = None
    co2e_change_per_ha_low: float | None = None
    co2e_change_per_ha_high: float | None = None
    change_estimator: str | None = None

    def record(self) -> dict[str, Any]:
        """The fields that apply: none of change with one year, nor of options not given."""
        options = (
            self.earlier_year,
            self.root_shoot,
            self.estimator,
            self.stratum,
            self.later_stratum,
        )
        names, values = _applying(*(option is not None for option in options))
        return dict(zip(names, values(self), strict=True))


FIELDS = dict.fromkeys(field.name for field in fields(AreaStats))
# For each of a record's options, the words in the names of the fields that need it.
_OPTIONAL = (
    ("change", "earlier", "loss", "gain"),
    ("bgb",),
    ("estimator", "plots_", "map_total", "efficiency"),
    ("strat",),
    ("later_stratum",),
)


@cache
def _applying(*given: bool) -> tuple[list[str], Any]:
    absent = [
        word for words, has in zip(_OPTIONAL, given, strict=True) if not has for word in words
    ]
    ordered = dict.fromkeys(["name", "stratum", "later_stratum"]) | FIELDS
    names = [name for name in ordered if not any(word in name for word in absent)]
    return names, attrgetter(*names)
