"""`stacproc bias`: fit the model, and publish the corrected maps and change (ATBD Eq. 5.1)."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from stacproc.analysis.bias.covariates import Covariates
from stacproc.analysis.bias.training import Fitted, ModelReport, fit_models, training_cells
from stacproc.analysis.destination import Destination, item_areas
from stacproc.analysis.options import mask_of
from stacproc.analysis.provenance import input_name
from stacproc.analysis.selection import chosen_years
from stacproc.analysis.validate.against_plots import CellOptions, require_overlap
from stacproc.analysis.validate.pairs import lattice
from stacproc.analysis.validate.timing import Timing
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import require
from stacproc.grid import PIXELS_PER_DEGREE, Grid
from stacproc.inputs.plots import LeftOutRow, PlotsLike, read_plots
from stacproc.inputs.profile.loading import ProfileLike, given_profile
from stacproc.products.catalog import rebuild
from stacproc.products.changes import pairs
from stacproc.products.entry import Entry
from stacproc.products.origins import warnings_of
from stacproc.products.product import Product
from stacproc.science.arrays import Floats

PathLike = str | os.PathLike[str]

_MOSTLY_INSIDE = 0.8


@dataclass(frozen=True)
class BiasResult:
    """What `bias` fitted and published."""

    catalog: str
    """The path or URL of catalog.json."""
    items: tuple[str, ...]
    models: tuple[ModelReport, ...]
    left_out: tuple[LeftOutRow, ...]
    columns: dict[str, str]
    """Of the plot table, by the role that each was taken for."""
    notes: tuple[str, ...]


def bias(
    product: PathLike,
    *,
    plots: PlotsLike,
    out: PathLike,
    year: int | Sequence[int] | None = None,
    profile: ProfileLike | None = None,
    catalog: ProfileLike | None = None,
    cell: float = 0.1,
    min_plots: int = 5,
    plots_crs: str | None = None,
    column: str | Sequence[str] = (),
    sheet: str | None = None,
    growth: float | None = None,
    max_years: float | None = None,
    loss_year: PathLike | None = None,
    forest_mask: PathLike | None = None,
    forest_class: int | Sequence[int] = (),
    min_cover: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> BiasResult:
    """Model a product's bias from plots, and publish corrected coarse maps and their change.

    Args:
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        plots: Field plots, as a file or a DataFrame. They must fill 20 cells.
        out: A folder or a URL for the corrected product.
        year: One year, or several. By default, all.
        profile: A profile whose tree cover and DEM the model also uses: a name, file or dict.
        catalog: Another name for `profile`.
        cell: The side of the model's cells, in degrees.
        min_plots: The fewest plots that make a cell's reference.
        plots_crs: The CRS of plots that are not in degrees, such as "EPSG:32632".
        column: "role=name" pairs for columns that are not recognised, such as "agb=Biomass".
        sheet: The worksheet or layer to read.
        growth: Mg/ha a year, by which plots are moved to the map's year.
        max_years: Leave out plots that lie further from the map's year.
        loss_year: Hansen's lossyear raster, to leave out plots cleared between the two years.
        forest_mask: A raster that says where forest is, from 0 to 1. A cell's plots are scaled by
            its share of forest.
        forest_class: The values that are forest, where `forest_mask` is a class map.
        min_cover: The least percent cover of forest, where `forest_mask` is tree cover.
        progress: Is called with the number of steps done, and their total.

    Returns:
        Each model's cross-validated error, and the items that were published. Use the maps only if
        `rmsd_corrected` is below `rmsd_uncorrected`.

    Raises:
        InputError: An argument or a file is wrong, or too few cells hold plots.
        SourceError: The product could not be read, or `out` not written.
        MissingExtraError: The `analysis` extra is not installed.

    Examples:
        >>> plots = "stacproc-demo/plots.csv"
        >>> result = stacproc.bias("stacproc-demo", plots=plots, year=2021, out="corrected")
        >>> result.items, result.models[0].years
        (('N50E009_2021',), (2021,))
    """
    require("sklearn", "analysis")
    timing = Timing(growth, max_years, loss_year)
    aggregator = Aggregator.of(Product.open(product), mask_of(locals()))
    years = chosen_years(aggregator.product, year)
    cells = CellOptions(lattice(aggregator.product, cell), min_plots)
    given = profile if catalog is None else given_profile(profile, catalog)
    covariates = Covariates(aggregator.product, cells.per_degree, given)
    table = read_plots(plots, plots_crs, column=column, sheet=sheet)
    require_overlap(aggregator.product, years[-1], table)
    training = training_cells(aggregator, years, table, cells, timing)
    models = fit_models(training, years, covariates)

    reports = tuple(fitted.report for fitted in models)
    doubts = [doubt for report in reports for doubt in _doubts(report)]
    if aggregator.product.per_degree < PIXELS_PER_DEGREE:
        doubts.append(
            "The bias model took the plots to stand for all land in the product's coarse cells. "
            "If they lie in forest alone, it has inflated the rest: fit it at full resolution."
        )
    destination = Destination.open(
        out, aggregator.product, {"cell": cell, "bias": [*map(_rounded, reports)]}
    )
    options = {"plots": input_name(plots), "cell": cell, "min_plots": min_plots}
    options |= {"growth": growth, "max_years": max_years}
    options |= {"forest_mask": aggregator.mask and aggregator.mask.described()}
    stated = {"stacproc:warnings": doubts, "stacproc:bias_options": options}
    warned = replace(destination, properties={**destination.properties, **stated})
    publisher = _Publisher(warned, covariates, models)
    places, published = list(item_areas(aggregator.product, cells.per_degree).items()), []
    for done, (place, grid) in enumerate(places):
        if progress:
            progress(done, len(places))
        published += [entry.id for entry in publisher.publish(place, grid)]
    maps = [entry for one in years for entry in aggregator.product.entries(years=one)]
    notes = [*training.notes, *doubts, *warnings_of(maps)]
    if publisher.inside < _MOSTLY_INSIDE * publisher.mapped:
        notes.append(
            f"{1 - publisher.inside / publisher.mapped:.0%} of the cells have an AGB outside the "
            "range of those with plots. They take the bias of the nearest AGB within it."
        )
    listed = rebuild(destination.store).catalog
    return BiasResult(
        listed, tuple(published), reports, training.left_out, table.columns, (table.reading, *notes)
    )


@dataclass
class _Publisher:
    """Corrects and publishes, and counts the cells with biomass and those that the plots span."""

    destination: Destination
    covariates: Covariates
    models: Sequence[Fitted]
    mapped: int = 0
    inside: int = 0

    def publish(self, place: str, cells: Grid) -> Iterator[Entry]:
        maps, layers = {}, {}
        for fitted in self.models:
            for year in fitted.report.years:
                if corrected := self._corrected(fitted, year, cells):
                    layers[year] = corrected
                    properties = _properties(fitted.report, corrected)
                    maps[year] = self.destination.publish_map(
                        place, year, cells, corrected, properties
                    )
                    yield maps[year]
        for first, last in sorted(pairs(maps)):
            both = maps[first], maps[last]
            if change := self.destination.publish_change(both, layers[first], layers[last]):
                yield change

    def _corrected(self, fitted: Fitted, year: int, cells: Grid) -> dict[str, Floats] | None:
        known, area = self.covariates.on_cells(year, cells)
        agb, report = known["agb"], fitted.report
        mapped = np.isfinite(agb)
        if not mapped.any():
            return None
        modelled = np.full(cells.shape, np.nan)
        modelled[mapped] = fitted.model(
            np.column_stack([known[n][mapped] for n in report.importance])
        )
        self.mapped += int(np.sum(agb > 0))
        low, high = report.agb_range
        self.inside += int(np.sum((agb > 0) & (agb >= low - 1) & (agb <= high + 1)))
        # The held-out error already holds the map's own random error, so they are not added.
        sd = np.where(agb > 0, np.fmax(known["agb_sd"], report.rmsd_corrected), known["agb_sd"])
        layers = {"agb": agb - modelled, "agb_sd": sd, "agb_bias": modelled}
        return layers | {"agb_total": layers["agb"] * area, "mapped_area": area}


def _properties(report: ModelReport, layers: dict[str, Floats]) -> dict[str, object]:
    area = float(np.nansum(layers["mapped_area"], dtype=float))
    mean = float(np.nansum(layers["agb_total"], dtype=float)) / area
    return {
        "stacproc:mapped_ha": area,
        "stacproc:mean_agb": mean,
        "stacproc:systematic_error": report.mean_se / mean if mean else 0,
        "stacproc:bias_model": asdict(report),
    }


def _rounded(report: ModelReport) -> list[float]:
    """Enough to tell one fit from another, so that the two never mix in one product."""
    return [
        *report.years,
        report.plots,
        round(report.mean_bias, 3),
        round(report.rmsd_corrected, 3),
    ]


def _doubts(report: ModelReport) -> list[str]:
    years, doubts = ", ".join(map(str, report.years)), []
    if report.rmsd_corrected >= report.rmsd_uncorrected:
        doubts.append(
            f"The bias model of {years} does not lower the error of cells that it has not seen. "
            "Do not use the corrected maps."
        )
    elif report.rmsd_corrected >= report.rmsd_offset_only:
        doubts.append(f"The bias model of {years} does no better than one offset for all cells.")
    if len(report.years) > 1:
        doubts.append(
            f"One model serves {years}, because not each year has enough plots of its own. It "
            "cannot remove a bias that differs between the years, as from a change of sensor."
        )
    return doubts
