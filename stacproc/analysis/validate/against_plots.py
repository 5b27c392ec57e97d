"""The map at field plots: plot by plot, or in cells (Santoro et al. 2021, section 2.4)."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from stacproc.analysis.validate.pairs import Pairs, windows
from stacproc.analysis.zonal.aggregator import Aggregator, Stock, cell_sums
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Grid, locate
from stacproc.inputs.plots import Plots
from stacproc.inputs.plots.pixels import LEAST_MAPPED_SHARE
from stacproc.inputs.regions.coverage import areas_ha
from stacproc.products.product import Product
from stacproc.science.arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class CellOptions:
    """The cells to average over, and the fewest plots that make a cell's reference."""

    per_degree: float
    min_plots: int

    def __post_init__(self) -> None:
        if self.min_plots < 1:
            raise InputError("--min-plots is at least 1.")


def on_the_map(product: Product, year: int, plots: Plots) -> Plots:
    """The plots that lie in one of the year's tiles."""
    inside = _in_tiles(product, year, plots.longitude, plots.latitude)
    return plots.without(~inside, "outside the map")


def require_overlap(product: Product, year: int, plots: Plots) -> None:
    """Refuse plots of which none is on the map, and say where they are."""
    if len(on_the_map(product, year, plots)):
        return
    swapped = _in_tiles(product, year, plots.latitude, plots.longitude).mean() > 0.5
    raise InputError(
        f"None of the {len(plots)} plots lies on the map of {year}: they are around longitude "
        f"{np.median(plots.longitude):.2f}, latitude {np.median(plots.latitude):.2f}. "
        + ("Longitude and latitude seem to be swapped." if swapped else "Check their coordinates.")
    )


def _in_tiles(product: Product, year: int, longitude: Floats, latitude: Floats) -> Mask:
    boxes = shapely.STRtree([shapely.box(*e.grid.bounds) for e in product.entries(years=year)])
    hits = boxes.query(shapely.points(*product.frame.points(longitude, latitude)))[0]
    return np.isin(np.arange(len(longitude)), hits)


def plot_by_plot(aggregator: Aggregator, year: int, plots: Plots) -> tuple[Pairs, Plots]:
    """Each plot against the map."""
    values, sds = map_at(aggregator, year, plots)
    mapped = np.isfinite(values)
    plots = plots.without(~mapped, "where the map has no data")
    place, ones = (plots.longitude, plots.latitude), np.ones(len(plots))
    return Pairs(*place, plots.value, plots.agb_sd, values[mapped], sds[mapped], ones), plots


def map_at(aggregator: Aggregator, year: int, plots: Plots) -> tuple[Floats, Floats]:
    """The map and its SD at each plot, by the rule of `inputs.plots.pixels`.

    Polygons are summed as in `stats`, which weights pixels alike and gives a mean's error too.
    """
    values, sds = _at_points(aggregator.product, year, plots)
    polygons = ~shapely.is_missing(plots.geometries)
    if polygons.any():
        whole = replace(aggregator, mask=None, strata=None)
        values[polygons], sds[polygons] = _in_polygons(whole, year, plots.geometries[polygons])
    return values, sds


def _at_points(product: Product, year: int, plots: Plots) -> tuple[Floats, Floats]:
    values, sds = np.full((2, len(plots)), np.nan)
    rows, columns = locate(
        *product.frame.points(plots.longitude, plots.latitude), product.per_degree
    )
    for members, grid, inside in windows(rows, columns, product.per_degree, PIXELS_PER_DEGREE):
        values[members] = product.read("agb", year, grid)[inside]
        sds[members] = product.read("agb_sd", year, grid)[inside]
    return values, sds


def _in_polygons(aggregator: Aggregator, year: int, polygons: np.ndarray) -> tuple[Floats, Floats]:
    sums = Stock(*aggregator.stocks(polygons.tolist(), year).table().T)
    enough = sums.area >= LEAST_MAPPED_SHARE * np.array(areas_ha(polygons.tolist()))
    area = np.where(enough & (sums.area > 0), sums.area, np.nan)
    return sums.total / area, np.sqrt(np.abs(sums.variance)) / area


def in_cells(
    aggregator: Aggregator, year: int, plots: Plots, cells: CellOptions, at_plots: bool = False
) -> tuple[Pairs, Plots]:
    """The mean of each cell's plots, against the map's mean over the cell, or else `at_plots`.

    With the aggregator's forest mask, the plots' mean is multiplied by the cell's forest fraction.
    """
    single, plots = plot_by_plot(replace(aggregator, mask=None), year, plots)
    places = np.column_stack(locate(plots.longitude, plots.latitude, cells.per_degree))
    _, cell_of, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    enough = counts[cell_of] >= cells.min_plots
    plots = plots.without(~enough, f"in cells with fewer than {cells.min_plots} plots")
    places, cell_of = np.unique(places[enough], axis=0, return_inverse=True)
    rows, columns = places.T
    if at_plots:
        mapped, _ = _mean_and_se(single.map[enough], cell_of)
        reference, _ = _mean_and_se(plots.value, cell_of)
        reference_sd, map_sd = np.full((2, len(places)), np.nan)
    else:
        mapped, map_sd, forest = _over_cells(aggregator, year, rows, columns, cells.per_degree)
        reference, reference_sd = (forest * each for each in _mean_and_se(plots.value, cell_of))
    centres = (columns + 0.5) / cells.per_degree - 180, 90 - (rows + 0.5) / cells.per_degree
    pairs = Pairs(*centres, reference, reference_sd, mapped, map_sd, np.bincount(cell_of) * 1.0)
    return pairs, plots


def _mean_and_se(values: Floats, cell_of: Integers) -> tuple[Floats, Floats]:
    """The standard error is that of a random sample, which holds the plots' own errors too."""
    counts = np.bincount(cell_of)
    means = np.bincount(cell_of, values) / counts
    squares = np.bincount(cell_of, (values - means[cell_of]) ** 2)
    return means, np.sqrt(squares / np.where(counts > 1, counts * (counts - 1), np.nan))


def _over_cells(
    aggregator: Aggregator, year: int, rows: Integers, columns: Integers, per_degree: float
) -> Floats:
    """Each cell's mean, its standard error, and the forest fraction of its mapped area."""
    if not aggregator.product.frame.is_global:
        boxes = [Grid(*at, 1, 1, per_degree).bounds for at in zip(columns, rows, strict=True)]
        return _over_boxes(aggregator, year, shapely.box(*np.reshape(boxes, (-1, 4)).T).tolist())
    found = np.empty((3, len(rows)))
    side = max(int(PIXELS_PER_DEGREE * per_degree / aggregator.product.per_degree), 1)
    for members, grid, inside in windows(rows, columns, per_degree, side):
        mean, se, area = cell_means(replace(aggregator, mask=None), year, grid)
        forest = np.nan_to_num(cell_means(aggregator, year, grid)[2]) if aggregator.mask else area
        found[:, members] = [values[inside] for values in (mean, se, forest / area)]
    return found


def _over_boxes(aggregator: Aggregator, year: int, boxes: list[shapely.Geometry]) -> Floats:
    """As `_over_cells`, where the cells do not follow the map's rows and columns."""
    land = forest = Stock(*replace(aggregator, mask=None).stocks(boxes, year).table().T)
    if aggregator.mask:
        forest = Stock(*aggregator.stocks(boxes, year).table().T)
    return np.array([land.total, np.sqrt(np.abs(land.variance)), forest.area]) / land.area


def cell_means(aggregator: Aggregator, year: int, cells: Grid) -> tuple[Floats, Floats, Floats]:
    """On `cells`: the map's mean, its standard error, and the area; NaN where that is none."""
    sums = cell_sums(aggregator, [(year, year)], cells)[year, year]
    area = np.where(sums.area > 0, sums.area, np.nan)
    return sums.total / area, np.sqrt(np.abs(sums.variance)) / area, area
