"""`stats --plots`: each polygon's plots beside the map, for the model-assisted estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from shapely import Geometry

from stacproc.analysis.validate.against_plots import on_the_map, plot_by_plot, require_overlap
from stacproc.analysis.validate.pairs import windows
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.grid import PIXELS_PER_DEGREE, locate
from stacproc.inputs.plots import Plots, summarise
from stacproc.science.arrays import Floats, Mask
from stacproc.science.statistics.model_assisted import FEWEST_PLOTS

_FAR_YEARS = 2
_UNLIKELY_SES = 3
_ROUGH_BELOW = 30  # plots


@dataclass(frozen=True)
class PlotSample:
    """The plots in one polygon."""

    agb: Floats
    mapped: Floats
    notes: tuple[str, ...]

    def doubts(self, map_mean: float) -> Iterator[str]:
        """A probability sample meets the map's mean, within its sampling error."""
        if len(self.mapped) >= FEWEST_PLOTS:
            se = self.mapped.std(ddof=1) / len(self.mapped) ** 0.5
            if abs(self.mapped.mean() - map_mean) > _UNLIKELY_SES * se + 0.02 * map_mean:
                yield (
                    "Its plots do not look like a random sample: the map reads otherwise at them "
                    "than over the whole area. If they lie in forest alone, give --forest-mask."
                )


def samples(
    aggregator: Aggregator,
    polygons: Sequence[Geometry],
    plots: Plots,
    year: int,
    years: Sequence[int],
) -> list[PlotSample]:
    """The plots that stand for `year`: those nearest to it among `years`, or with none."""
    require_overlap(aggregator.product, year, plots)
    nearest = np.array(years)[
        np.abs(np.nan_to_num(plots.year, nan=year)[:, None] - years).argmin(axis=1)
    ]
    plots = on_the_map(aggregator.product, year, plots.only(nearest == year))
    if aggregator.mask:
        plots = plots.without(~_in_forest(aggregator, plots), "outside the forest mask")
    pairs, plots = plot_by_plot(replace(aggregator, mask=None), year, plots)
    shared = (
        plots.reading,
        *plots.notes,
        *(f"Plots left out: {line}." for line in summarise(plots.left_out)),
    )
    tree = shapely.STRtree(shapely.points(plots.longitude, plots.latitude))
    owners, inside = tree.query(np.array(polygons, object), "intersects")
    starts = np.searchsorted(owners, np.arange(len(polygons) + 1))
    return [
        PlotSample(plots.agb[own], pairs.map[own], (*_notes(plots.year[own], year), *shared))
        for own in np.split(inside, starts[1:-1])
    ]


def _in_forest(aggregator: Aggregator, plots: Plots) -> Mask:
    shares, per_degree = np.zeros(len(plots)), aggregator.product.per_degree
    rows, columns = locate(plots.longitude, plots.latitude, per_degree)
    for members, grid, inside in windows(rows, columns, per_degree, PIXELS_PER_DEGREE):
        shares[members] = aggregator.forest(grid)[inside]
    return shares >= 0.5


def _notes(plot_years: Floats, year: int) -> Iterator[str]:
    if len(plot_years) < FEWEST_PLOTS:
        yield f"It has under {FEWEST_PLOTS} plots of {year}, so its figures are the map's alone."
        return
    yield (
        "Its stock is model-assisted. That assumes that the plots are a simple random or "
        "systematic sample of all its mapped area, or of its forest with a mask, and that their "
        "AGB is right."
    )
    if len(plot_years) < _ROUGH_BELOW:
        yield f"With fewer than {_ROUGH_BELOW} plots, the interval is rough."
    if (np.abs(plot_years - year) > _FAR_YEARS).any():
        yield f"Some plots are over {_FAR_YEARS} years from {year}, and are taken as they are."
