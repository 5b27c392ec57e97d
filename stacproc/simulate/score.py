"""A published map against the truth that was simulated.

Only pixels that are forest throughout count: fields and water are 0 by their mask, not by skill.
"""

from dataclasses import dataclass

import numpy as np

from stacproc.grid import Grid
from stacproc.products.product import Product
from stacproc.science.arrays import Mask
from stacproc.science.codes import Change
from stacproc.science.statistics.agreement import agreement
from stacproc.simulate.simulation import Simulation


@dataclass(frozen=True)
class MapScore:
    """One year's error. Differences are map minus truth."""

    year: int
    mapped: float
    """Percent of the forest that has a value."""
    mean_truth: float
    """Mg/ha, like `bias`, `rmsd` and `top_quarter_bias`."""
    bias: float
    rmsd: float
    r: float | None
    top_quarter_bias: float
    """In the quarter of the forest with the highest true AGB."""
    within_1_sd: float
    """Percent of the true values."""

    @property
    def rel_bias(self) -> float:
        """Percent of the mean truth."""
        return 100 * self.bias / self.mean_truth

    @property
    def rel_rmsd(self) -> float:
        """Percent of the mean truth."""
        return 100 * self.rmsd / self.mean_truth


@dataclass(frozen=True)
class ChangeScore:
    """How well the change between two years was told."""

    years: tuple[int, int]
    clear_cuts_found: float | None
    """Percent of clear-cut pixels flagged as loss or potential loss. None if nothing was felled."""
    false_flags: float
    """Percent of stable forest flagged as loss or gain."""
    scatter: float
    """The RMS error of the change in stable forest, in Mg/ha."""


def score_map(simulation: Simulation, product: Product, year: int, grid: Grid) -> MapScore:
    """Score a year's AGB and SD on a window."""
    agb, sd = (product.read(layer, year, grid) for layer in ("agb", "agb_sd"))
    forest = simulation.forest(grid)
    scored = forest & np.isfinite(agb)
    agb, sd, truth = agb[scored], sd[scored], simulation.truth(year, grid)[scored]
    overall, error = agreement(agb, truth), agb - truth
    return MapScore(
        year=year,
        mapped=_percent(scored[forest]),
        mean_truth=overall.mean_reference,
        bias=overall.bias,
        rmsd=overall.rmsd,
        r=overall.r,
        top_quarter_bias=float(error[truth >= np.quantile(truth, 0.75)].mean()),
        within_1_sd=_percent(np.abs(error) <= sd),
    )


def score_change(
    simulation: Simulation, product: Product, years: tuple[int, int], grid: Grid
) -> ChangeScore:
    """Score the published change and its flag on a window."""
    change, flag = (product.read(layer, years, grid) for layer in ("change", "change_qf"))
    cut, stable = simulation.clear_cut(*years, grid), simulation.stable_forest(*years, grid)
    error = change - (simulation.truth(years[1], grid) - simulation.truth(years[0], grid))
    found = np.isin(flag[cut], (Change.LOSS, Change.POTENTIAL_LOSS))
    return ChangeScore(
        years=years,
        clear_cuts_found=_percent(found) if cut.any() else None,
        false_flags=_percent(np.isin(flag[stable], (Change.LOSS, Change.GAIN))),
        scatter=float(np.sqrt(np.nanmean(error[stable] ** 2))),
    )


def _percent(hits: Mask) -> float:
    return float(100 * hits.mean())
