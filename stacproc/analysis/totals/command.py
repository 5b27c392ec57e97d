"""`stats`: measure each polygon in each year and period, and make its rows."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import shapely
from shapely import Geometry

from stacproc.analysis.forest_mask import ForestMask
from stacproc.analysis.provenance import input_name, provenance
from stacproc.analysis.selection import chosen_years
from stacproc.analysis.totals.change import ChangeAggregator, change_fields
from stacproc.analysis.totals.notes import Notes
from stacproc.analysis.totals.rows import Amount, AreaStats, Reporting, root
from stacproc.analysis.totals.sample import PlotSample, samples
from stacproc.analysis.zonal.aggregator import Aggregator, Measurement, Totals, year_pairs_of
from stacproc.analysis.zonal.polygons import Progress
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE
from stacproc.inputs.plots import Plots, PlotsLike, read_plots
from stacproc.inputs.regions import AreaLike, Feature, coverage, read_region
from stacproc.products.changes import pairs
from stacproc.products.product import Product
from stacproc.science.statistics.model_assisted import FEWEST_PLOTS, regression_estimate
from stacproc.science.units import CARBON_FRACTION

CONFIDENCE = 0.9
TOTAL = "Total"


def stats(
    product: str | os.PathLike[str],
    *,
    aoi: AreaLike,
    year: int | Sequence[int],
    forest_mask: str | os.PathLike[str] | None = None,
    forest_class: int | Sequence[int] = (),
    min_cover: float | None = None,
    correlation_decay: float | None = None,
    name_field: str | None = None,
    total: bool = False,
    confidence: float = CONFIDENCE,
    carbon_fraction: float = CARBON_FRACTION,
    root_shoot: float | None = None,
    plots: PlotsLike | None = None,
    plots_crs: str | None = None,
    column: str | Sequence[str] = (),
    sheet: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[AreaStats]:
    """Give the biomass, carbon and CO₂e of each polygon, and their change, with intervals.

    Args:
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        aoi: Polygons: a vector file, a shapely geometry, a GeoJSON dict or a GeoDataFrame.
        year: One year, or several for the change between them.
        forest_mask: A raster that says where forest is, from 0 to 1. Only forest is counted.
        forest_class: The values that are forest, where `forest_mask` is a class map.
        min_cover: The least percent cover of forest, where `forest_mask` is tree cover.
        correlation_decay: Errors of pixels d apart correlate by exp(−correlation_decay · d).
        name_field: The field of `aoi` that names each row. By default, the most telling one.
        total: Add a row named "Total" for all the polygons together.
        confidence: The chance that an interval holds the true value.
        carbon_fraction: Carbon's share of dry biomass.
        root_shoot: Below-ground over above-ground biomass. Carbon and CO₂e then include roots.
        plots: A probability sample of plots, as a file or a DataFrame, for a model-assisted stock.
        plots_crs: The CRS of plots that are not in degrees, such as "EPSG:32632".
        column: "role=name" pairs for columns that are not recognised, such as "agb=Biomass".
        sheet: The worksheet or layer to read.
        progress: Is called with the number of steps done, and their total.

    Returns:
        A row for each polygon. With three years or more, each polygon has a row for each
        consecutive pair of years, and then one for the first and the last.

    Raises:
        InputError: An argument or a file is wrong, or the product lacks a year.
        SourceError: The product or the mask could not be read.

    Examples:
        >>> import shapely
        >>> (row,) = stacproc.stats("stacproc-demo", aoi=shapely.box(9, 49, 9.1, 49.1), year=2021)
        >>> round(row.area_ha), row.mapped_share
        (8129, 1.0)
        >>> row.total_agb_low_mg < row.total_agb_mg < row.total_agb_high_mg
        True
    """
    reporting = Reporting(confidence, carbon_fraction, root_shoot)
    mask = ForestMask.from_options(forest_mask, forest_class, min_cover)
    aggregator = Aggregator.of(Product.open(product), mask, correlation_decay)
    years, (features, on_region) = (
        chosen_years(aggregator.product, year),
        read_region(aoi, name_field),
    )
    if plots is None and (plots_crs or column or sheet):
        raise InputError("--plots-crs, --column and --sheet describe the file given as --plots.")
    table = None if plots is None else read_plots(plots, plots_crs, column=column, sheet=sheet)
    made = {"plots_file": input_name(plots)} if plots is not None else {}
    maker = _RowMaker(aggregator, years, reporting, table, made, on_region)
    return maker.rows_with_total(features, progress) if total else maker.rows(features, progress)


def feature_stats(
    product: Product,
    features: Sequence[Feature],
    years: int | Sequence[int],
    notes: Sequence[str] = (),
) -> list[AreaStats]:
    """The rows of some areas with the default options, and of several also their total."""
    reporting = Reporting(CONFIDENCE, CARBON_FRACTION, None)
    table = _RowMaker(
        Aggregator.of(product), chosen_years(product, years), reporting, None, {}, notes
    )
    return table.rows_with_total(features, None) if features[1:] else table.rows(features, None)


def polygon_stats(product: Product, geometry: Geometry, years: int | Sequence[int]) -> AreaStats:
    """The row of one valid polygon in EPSG:4326 that is split at 180°, for one year or two."""
    return feature_stats(product, [Feature("", geometry)], years)[0]


class _RowMaker:
    """Makes the rows of one call."""

    def __init__(
        self,
        aggregator: Aggregator,
        years: list[int],
        reporting: Reporting,
        plots: Plots | None,
        made: dict[str, Any],
        on_every_row: Sequence[str] = (),
    ) -> None:
        self._on_every_row = on_every_row
        self._aggregator, self._years, self._reporting, self._plots = (
            aggregator,
            years,
            reporting,
            plots,
        )
        consecutive_first = sorted(
            pairs(years), key=lambda p: (years.index(p[1]) - years.index(p[0]), p)
        )
        self._periods = consecutive_first or [(years[0],)]
        self._made = made | vars(reporting) | provenance(aggregator.product, aggregator.mask)
        self._made["correlation_decay"] = aggregator.correlation.decay

    def rows(self, features: Sequence[Feature], progress: Progress | None) -> list[AreaStats]:
        polygons = [feature.geometry for feature in features]
        steps = _Steps(progress, len(self._periods) * len(self._periods[0]))
        areas = coverage.areas_ha(polygons)
        by_period = [self._period(features, areas, period, steps) for period in self._periods]
        return [row for rows in zip(*by_period, strict=True) for row in rows]

    def rows_with_total(
        self, features: Sequence[Feature], progress: Progress | None
    ) -> list[AreaStats]:
        polygons = [feature.geometry for feature in features]
        whole = Feature(TOTAL, shapely.disjoint_subset_union_all(polygons))
        rows = self.rows([*features, whole], progress)
        if shapely.area(polygons).sum() > 1.0005 * whole.geometry.area:
            note = "Some polygons overlap, and their shared area counts once."
            first = -len(self._periods)
            rows[first:] = [replace(row, notes=(*row.notes, note)) for row in rows[first:]]
        return rows

    def _period(
        self,
        features: Sequence[Feature],
        areas: Sequence[float],
        years: Sequence[int],
        steps: "_Steps",
    ) -> list[AreaStats]:
        aggregator, year, polygons = (
            self._aggregator,
            years[-1],
            [feature.geometry for feature in features],
        )
        notes = Notes(aggregator, years, self._plots)
        stocks = aggregator.measure(
            polygons, year_pairs_of(years, [years] if years[1:] else []), steps.next()
        )
        changes = None
        if years[1:]:
            changes = ChangeAggregator(aggregator, (years[0], year)).measure(polygons, steps.next())
        sampled = self._plots and samples(aggregator, polygons, self._plots, year, self._years)
        rows = []
        for index, (feature, area, found) in enumerate(zip(features, areas, stocks, strict=True)):
            maps = notes.maps_under(feature.geometry)
            fields = self._made | maps.fields | self._areas(found, area, year)
            fields |= self._stock(found.sums[year, year], sampled[index] if sampled else None)
            said = list(notes.on_cover(feature.geometry, found, fields["mapped_share"]))
            if changes:
                first = years[0]
                independent = root(
                    found.sums[first, year].variance + found.sums[year, first].variance
                )
                fields |= self._earlier(found.sums[first, first], first)
                fields |= change_fields(
                    changes[index], year - first, independent, maps.levels, self._reporting
                )
                said += notes.on_change(found, changes[index], fields.get("estimator"))
            said += [*maps.warnings, *notes.on_errors(feature.geometry, found)]
            if sampled and (sums := found.sums[year, year]).area:
                sample = sampled[index]
                said += [*sample.doubts(sums.total / sums.area), *sample.notes, *notes.on_plots]
            rows.append(AreaStats(feature.name, year, **fields, notes=(*said, *self._on_every_row)))
        return rows

    def _areas(self, found: Measurement, area: float, year: int) -> dict[str, Any]:
        mapped, masked = found.sums[year, year].area, bool(self._aggregator.mask)
        counted = found.forest_ha if masked else area
        return {
            "area_ha": area,
            "forest_area_ha": min(found.forest_ha, area) if masked else None,
            "mapped_area_ha": min(mapped, area),
            "mapped_share": min(round(mapped / counted, 6), 1.0) if counted else None,
        }

    def _stock(self, sums: Totals, sample: PlotSample | None) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if sample is not None:
            fields = {"estimator": "map", "plots_used": 0}
        if not sums.area:
            return fields
        amount, reporting = self._amount(sums), self._reporting
        if sample is not None:
            fields["map_total_agb_mg"] = sums.total
        if sample is not None and len(sample.agb) >= FEWEST_PLOTS:
            found = regression_estimate(sample.agb, sample.mapped, sums.total / sums.area)
            se = found.se * sums.area
            amount = Amount(
                max(found.mean, 0) * sums.area, se, 0, se, 0, 0, found.degrees_of_freedom
            )
            fields |= {
                "estimator": "model-assisted",
                "plots_used": len(sample.agb),
                "plots_total_agb_mg": found.plots_mean * sums.area,
                "plots_total_agb_se_mg": found.plots_se * sums.area,
                "relative_efficiency": found.efficiency,
            }
        factors = {
            "mean_agb{}": 1 / sums.area,
            "total_agb{}_mg": 1,
            "total_bgb{}_mg": reporting.root_shoot,
            "carbon{}_mg": reporting.carbon,
            "co2e{}_mg": reporting.co2e,
        }
        return fields | amount.fields(factors, reporting.confidence)

    def _earlier(self, sums: Totals, year: int) -> dict[str, Any]:
        fields = {"earlier_year": year, "earlier_mapped_area_ha": sums.area}
        if not sums.area:
            return fields
        factors = {"earlier_mean_agb{}": 1 / sums.area, "earlier_total_agb{}_mg": 1}
        return fields | self._amount(sums).fields(factors, self._reporting.confidence)

    def _amount(self, sums: Totals) -> Amount:
        """A pixel's SD holds the level's error too, which must not count twice."""
        se = random = root(sums.variance)
        is_fine = self._aggregator.product.per_degree == PIXELS_PER_DEGREE
        if is_fine and sums.sd and not math.isnan(sums.random_sd):
            random = se * sums.random_sd / sums.sd
        return Amount.mapped(sums.total, se, random, sums.systematic / (sums.total or 1))


class _Steps:
    """Reports several passes over the polygons as one run of progress."""

    _UNITS = 100  # to a pass

    def __init__(self, progress: Progress | None, passes: int) -> None:
        self._progress, self._passes, self._begun = progress, passes, 0

    def next(self) -> Progress | None:
        """The callback for the next pass."""
        progress, start, units = self._progress, self._begun * self._UNITS, self._UNITS
        self._begun += 1
        if progress is None:
            return None
        return lambda done, total: progress(start + done * units // total, self._passes * units)
