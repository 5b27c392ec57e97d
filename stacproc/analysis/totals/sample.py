"""`stats --plots`: a table of plots as a sample, with each visit beside the map of its year."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stacproc.analysis.provenance import calibration_notes
from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.validate.against_plots import map_at, require_overlap
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import InputError
from stacproc.inputs.plots import Plots, summarise
from stacproc.science.arrays import Floats, Integers
from stacproc.science.statistics.remeasured import Visits, abrupt_change, campaigns_of


@dataclass(frozen=True)
class PlotSample:
    """The visits that lie on the map, and in its forest where there is a mask."""

    visits: Visits
    longitude: Floats  # of each visit's plot
    latitude: Floats
    drawn: Integers  # the units of each `Visits.draw`
    base_year: int  # of `Visits.abrupt`
    design: str  # in words
    has_weights: bool
    notes: tuple[Caveat, ...]

    @classmethod
    def of(cls, aggregator: Aggregator, plots: Plots, years: list[int]) -> Self:
        """Plots with no year at all are taken to be of the last of `years`."""
        require_overlap(aggregator.product, years[-1], plots)
        notes = [*_on_years(plots, years), *_on_calibration(aggregator, plots, years)]
        dated = plots.year[np.isfinite(plots.year)]
        usual = float(np.median(dated)) if dated.size else years[-1]
        plots = _weighted(replace(plots, year=np.floor(np.nan_to_num(plots.year, nan=usual))))
        map_year, mapped = _paired(aggregator, plots)
        kept = np.isfinite(mapped)
        plots = plots.without(~kept, "outside the map, or where it has no data")
        forest = _in_forest(aggregator, plots, map_year[kept])
        plots = plots.without(~forest, "outside the forest mask")
        map_year, mapped = map_year[kept][forest], mapped[kept][forest]
        base_year = int(map_year.max()) if len(plots) else years[-1]
        base = mapped if np.all(map_year == base_year) else map_at(aggregator, base_year, plots)[0]
        visits, rows = _visits(plots, map_year, mapped, abrupt_change(base, mapped))
        latest = rows[np.searchsorted(visits.plot, visits.plot, "right") - 1]
        left_out = (f"Plots left out: {line}." for line in summarise(plots.left_out))
        notes += [Caveat.of(text, Gravity.RECORD) for text in (plots.reading, *plots.notes)]
        return cls(
            visits,
            plots.longitude[latest],
            plots.latitude[latest],
            np.bincount(visits.draw[np.unique(visits.unit, return_index=True)[1]]),
            base_year,
            _in_words(plots),
            bool(np.isfinite(plots.weight).any()),
            (*notes, *(Caveat(text, Gravity.RECORD) for text in left_out)),
        )


def _on_years(plots: Plots, years: list[int]) -> Iterator[Caveat]:
    undated = np.isnan(plots.year)
    if undated.all() and years[1:]:
        finding = f"The plots have no year, and were taken to be of {years[-1]}."
        yield Caveat(finding, Gravity.WARNING, "Give the table a column `year`.")
    elif undated.any() and not undated.all():
        yield Caveat(f"{undated.sum():,} plots have no year, and were given the others' median.")


def _on_calibration(aggregator: Aggregator, plots: Plots, years: list[int]) -> list[Caveat]:
    notes = calibration_notes(aggregator.product, years[-1], plots)
    return [Caveat(text, Gravity.WARNING) for text in notes]


def _weighted(plots: Plots) -> Plots:
    """A plot's weight may be stated at only one of its visits."""
    if np.isnan(plots.weight).all():
        return plots
    stated = np.isfinite(plots.weight) & (plots.plot != "")
    of_plot = dict(zip(plots.plot[stated], plots.weight[stated], strict=True))
    weights = np.array([of_plot.get(plot, np.nan) for plot in plots.plot])
    weights = np.where(np.isnan(plots.weight), weights, plots.weight)
    if (lacking := np.isnan(weights)).any():
        raise InputError(
            f"{lacking.sum():,} plots have no weight, the first in row {plots.rows[lacking][0]}, "
            "and the others have one. Give each the area that it stands for, or 0 to leave it out."
        )
    return replace(plots, weight=weights).without(weights == 0, "with a weight of 0")


def _paired(aggregator: Aggregator, plots: Plots) -> tuple[Floats, Floats]:
    """The nearest year in which each visit's place is mapped, and the map's value then."""
    years = np.array(aggregator.product.years)
    nearest = years[np.argsort(np.abs(plots.year[:, None] - years), axis=1, kind="stable")]
    map_year, mapped = np.full((2, len(plots)), np.nan)
    for candidates in nearest.T:
        for year in np.unique(candidates[np.isnan(mapped)]).tolist():
            trying = np.isnan(mapped) & (candidates == year)
            map_year[trying], mapped[trying] = year, map_at(aggregator, year, plots.only(trying))[0]
    return map_year, mapped


def _in_forest(aggregator: Aggregator, plots: Plots, map_year: Floats) -> Any:
    forest = np.ones(len(plots), bool)
    if mask := aggregator.mask:
        for year in np.unique(map_year).tolist():
            own = map_year == year
            values = mask.raster(int(year)).at(plots.longitude[own], plots.latitude[own])
            forest[own] = mask.forest(values) >= 0.5
    return forest


def _visits(
    plots: Plots, map_year: Floats, mapped: Floats, abrupt: Floats
) -> tuple[Visits, Integers]:
    """The visits, and a row of each. Rows of one id or one position are of one plot."""
    place = _numbered(plots.longitude.round(6), plots.latitude.round(6))
    name = _labelled(plots.plot)
    plot = _linked(place, name)
    unit = _linked(plot, _labelled(plots.cluster))
    visit = _numbered(plot, plots.year)
    rows, repeats = np.unique(visit, return_index=True, return_counts=True)[1:]
    count = np.bincount(visit[np.unique(_numbered(visit, name), return_index=True)[1]]) * 1.0
    weight, agb, mapped, abrupt = (
        np.bincount(visit, values) / repeats
        for values in (np.nan_to_num(plots.weight, nan=1), plots.agb, mapped, abrupt)
    )
    # A unit stays in the stratum, and the campaign, in which it was first drawn.
    order = np.lexsort((plots.stratum.astype(str), plots.year, unit))
    first = order[np.unique(unit[order], return_index=True)[1]][unit]
    stratum = _numbered(plots.stratum.astype(str)[first])
    draw = _numbered(stratum, campaigns_of(plots.year)[first])
    labels = plot[rows], unit[rows], stratum[rows], draw[rows], plots.year[rows]
    return Visits(*labels, weight * count, count, agb, map_year[rows], mapped, abrupt), rows


def _numbered(*columns: np.ndarray) -> Integers:
    """A number for each distinct row, in the order of the values."""
    numbers = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        index = np.unique(column, return_inverse=True)[1]
        numbers = np.unique(numbers * len(column) + index, return_inverse=True)[1]
    return numbers


def _labelled(labels: np.ndarray) -> Integers:
    """A row with no label is alone."""
    return _numbered(labels.astype(str), np.where(labels == "", np.arange(len(labels)), 0))


def _linked(one: Integers, other: Integers) -> Integers:
    """Groups of the rows that share a number in either."""
    count = len(one)
    links = sparse.coo_array((np.ones(count), (one, other + count)), (2 * count, 2 * count))
    return _numbered(connected_components(links, directed=False)[1][one])


def _in_words(plots: Plots) -> str:
    kinds = {
        "stratified": len(set(plots.stratum)) > 1,
        "weighted": len(np.unique(plots.weight)) > 1,
        "clustered": any(plots.cluster),
    }
    return (
        ", ".join(kind for kind, holds in kinds.items() if holds) or "simple random or systematic"
    )
