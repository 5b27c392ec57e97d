"""Fitting the bias models: which plots serve which year, and how well each model does."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stacproc.analysis.bias.covariates import Covariates
from stacproc.analysis.validate.against_plots import CellOptions, in_cells, on_the_map
from stacproc.analysis.validate.pairs import Pairs
from stacproc.analysis.validate.timing import Timing, at_year, require_years
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import InputError
from stacproc.inputs.plots import LeftOutRow, Plots
from stacproc.science.resample import divide
from stacproc.science.statistics import bias as science

_FULL_WEIGHT_PLOTS = 30  # beyond this, more plots hardly make a cell's mean surer


@dataclass(frozen=True)
class ModelReport:
    """One bias model. The RMSDs are in Mg/ha, from spatial cross-validation."""

    years: tuple[int, ...]
    cells: int
    plots: int
    mean_bias: float
    rmsd_uncorrected: float
    rmsd_offset_only: float
    rmsd_corrected: float
    mean_se: float
    """Of the bias that is left in a large total, per hectare."""
    importance: dict[str, float]
    """By covariate: the rise in RMSD when its values are shuffled."""
    agb_range: tuple[float, float]
    """Of the map in the training cells."""


@dataclass(frozen=True)
class Fitted:
    """A model and its report. It takes its covariates in the order of the report's."""

    model: science.BiasModel
    report: ModelReport


@dataclass(frozen=True)
class Training:
    """Each year's cells with plots, and the account of the plots."""

    pairs: dict[int, Pairs]
    left_out: tuple[LeftOutRow, ...]
    notes: tuple[str, ...]


def training_cells(
    aggregator: Aggregator, years: Sequence[int], plots: Plots, cells: CellOptions, timing: Timing
) -> Training:
    """Set each plot against the map that is nearest to its own year.

    Were the same plots to correct two years, both maps would be drawn to the same values, and
    real change would be taken for bias.
    """
    if len(years) > 1:
        require_years(plots, "Correcting several years needs")
        plots = plots.without(np.isnan(plots.year), "with no year")
    nearest = np.abs(np.nan_to_num(plots.year)[:, None] - years).argmin(axis=1)
    pairs, left_out, notes = {}, set(plots.left_out), dict.fromkeys(plots.notes)
    for index in np.unique(nearest):
        year, own = years[index], plots.only(nearest == index)
        own = at_year(on_the_map(aggregator.product, year, own), year, timing)
        pairs[year], own = in_cells(aggregator, year, own, cells)
        if not aggregator.mask:
            pairs[year] = _as_at_plots(pairs[year], in_cells(aggregator, year, own, cells, True)[0])
        left_out.update(own.left_out)
        notes |= dict.fromkeys(own.notes)
    if (count := sum(map(len, pairs.values()))) < science.MIN_CELLS:
        raise InputError(
            f"Only {count} cells of {1 / cells.per_degree:g}° hold {cells.min_plots} plots, "
            f"and the bias model needs {science.MIN_CELLS}. Lower --cell or --min-plots, or "
            "calibrate with `run --plots`, which needs far fewer."
        )
    return Training(pairs, tuple(sorted(left_out)), tuple(notes))


def _as_at_plots(over_cells: Pairs, at_plots: Pairs) -> Pairs:
    """Each cell's reference, from how the map errs at the plots' own pixels.

    Plots mostly lie in forest, so their mean is no reference for a cell that has open land too.
    Where the cell holds less than the map does at its plots, the error shrinks in proportion.
    """
    share = np.minimum(divide(over_cells.map, at_plots.map, 1), 1)
    reference = over_cells.map + share * (at_plots.reference - at_plots.map)
    return replace(over_cells, reference=np.maximum(reference, 0))


def fit_models(training: Training, years: Sequence[int], covariates: Covariates) -> list[Fitted]:
    """A model for each year, as in the ATBD, if each has the cells for one. Else one for all."""
    apart = all(len(training.pairs.get(year, ())) >= science.MIN_CELLS for year in years)
    groups = [(year,) for year in years] if apart else [tuple(years)]
    return [_fit(group, training, covariates) for group in groups]


def _fit(years: tuple[int, ...], training: Training, covariates: Covariates) -> Fitted:
    by_year = {
        year: pairs for year, pairs in training.pairs.items() if year in years and len(pairs)
    }
    tables = [covariates.of_pairs(year, pairs) for year, pairs in by_year.items()]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    columns = {name: values for name, values in columns.items() if np.isfinite(values).any()}
    pairs = Pairs.joined(list(by_year.values()))
    sample = science.TrainingCells(
        np.column_stack(list(columns.values())),
        pairs.map - pairs.reference,
        np.minimum(pairs.count, _FULL_WEIGHT_PLOTS),
    )
    folds = science.spatial_folds(pairs.longitude, pairs.latitude)
    skill, importance = science.cross_validate(sample, folds)
    report = ModelReport(
        years=years,
        cells=len(pairs),
        plots=int(pairs.count.sum()),
        mean_bias=float(sample.bias.mean()),
        rmsd_uncorrected=skill.uncorrected,
        rmsd_offset_only=skill.offset_only,
        rmsd_corrected=skill.corrected,
        mean_se=skill.mean_se,
        importance=dict(zip(columns, importance.tolist(), strict=True)),
        agb_range=(float(pairs.map.min()), float(pairs.map.max())),
    )
    return Fitted(science.BiasModel(sample), report)
