"""Bringing plots to the map's year, in the manner of Plot2Map (Araza et al.)."""

import os
from dataclasses import dataclass, replace

import numpy as np

from stacproc.analysis.user_raster import UserRaster
from stacproc.errors import InputError
from stacproc.inputs.plots import Plots

_MAX_GROWTH = 50
_LOSS_YEAR_ZERO = 2000  # Hansen's lossyear counts from here
_FAR_YEARS = 5


@dataclass(frozen=True)
class Timing:
    """The user's --growth, --max-years and --loss-year."""

    growth: float | None = None
    max_years: float | None = None
    loss_year: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.growth is not None and not abs(self.growth) <= _MAX_GROWTH:
            raise InputError(f"--growth is per hectare and year, such as 2.5, not {self.growth:g}.")
        if self.max_years is not None and not self.max_years >= 0:
            raise InputError("--max-years cannot be negative.")

    @property
    def given(self) -> bool:
        return self != Timing()


def at_year(plots: Plots, year: int, timing: Timing) -> Plots:
    """The plots that can stand for `year`, with the values that they would have had then."""
    if not timing.given:
        far = int(np.sum(np.abs(plots.year - year) > _FAR_YEARS))
        note = (
            f"{far} plots were measured more than {_FAR_YEARS} years from {year}. "
            "See --growth, --max-years and --loss-year."
        )
        return replace(plots, notes=(*plots.notes, note)) if far else plots
    require_years(plots, "--growth, --max-years and --loss-year need")
    plots = plots.without(np.isnan(plots.year), "with no year")
    if timing.max_years is not None:
        far_off = np.abs(plots.year - year) > timing.max_years
        plots = plots.without(far_off, f"more than {timing.max_years:g} years from the map")
    if timing.loss_year is not None:
        plots = _not_cleared(plots, year, UserRaster(timing.loss_year, "--loss-year", "loss_year"))
    gain = (timing.growth or 0) * (year - plots.year)
    return replace(plots, agb=np.maximum(plots.agb + gain, 0), gsv=np.maximum(plots.gsv + gain, 0))


def nearest_visits(plots: Plots, year: int) -> Plots:
    """Of each plot that has an id and several years, the visit nearest to `year`."""
    gaps = np.abs(np.nan_to_num(plots.year, nan=year) - year)
    _, plot = np.unique(plots.plot.astype(str), return_inverse=True)
    least = np.full(len(plots), np.inf)
    np.minimum.at(least, plot, gaps)
    return plots.without((plots.plot != "") & (gaps > least[plot]), "with a nearer visit")


def require_years(plots: Plots, who_needs: str) -> None:
    """Refuse plots of which none has a year."""
    if len(plots) and np.isnan(plots.year).all():
        raise InputError(
            f"{who_needs} the year of each plot, and the table gives none. Add a column `year`, "
            "or name it with --column year=NAME."
        )


def _not_cleared(plots: Plots, year: int, raster: UserRaster) -> Plots:
    """Loss in the year of the plot or of the map may have come before or after it, so it counts."""
    codes = raster.at(plots.longitude, plots.latitude)
    lost = np.where((codes > 0) & (codes < 100), codes + _LOSS_YEAR_ZERO, codes)
    first, last = np.minimum(plots.year, year), np.maximum(plots.year, year)
    if outside := int(np.isnan(codes).sum()):
        note = f"{outside} plots lie outside --loss-year, and were not checked for clearing."
        plots = replace(plots, notes=(*plots.notes, note))
    cleared = (lost >= np.floor(first)) & (lost <= last)
    return plots.without(cleared, "cleared between their own year and the map's")
