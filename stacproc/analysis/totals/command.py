"""`stats`: the biomass of polygons, and its change."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from shapely import Geometry

from stacproc.analysis.selection import chosen_years
from stacproc.analysis.totals.accounts import Accounts
from stacproc.analysis.totals.amounts import CONFIDENCE
from stacproc.analysis.totals.request import StatsRequest
from stacproc.analysis.totals.rows import AreaStats
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.inputs.plots import PlotsLike
from stacproc.inputs.regions import AreaLike, Feature
from stacproc.products.product import Product
from stacproc.products.rasters import Files, MapsLike
from stacproc.science.units import CARBON_FRACTION
from stacproc.years import YearsLike


def stats(
    product: MapsLike,
    *,
    aoi: AreaLike,
    year: YearsLike,
    sd: Files | None = None,
    band: int | str | None = None,
    scale: float | None = None,
    nodata: float | None = None,
    strata: Files | None = None,
    group_by: str | None = None,
    aoi_layer: str | None = None,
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
        product: An `out` of `run`, a folder of ESA's CCI Biomass files, one or several rasters
            of AGB, or a Dataset such as `retrieve` gives. Any but the last may be at a URL.
        aoi: Polygons: a vector file, a shapely geometry, a GeoJSON dict or a GeoDataFrame.
        year: One year, or several for the change between them.
        sd: The rasters of the SD, where `product` is rasters that do not hold it.
        band: The number or description of a raster's band, where that is in doubt.
        scale: Mg/ha of dry biomass for each stored unit, in place of what a raster states.
        nodata: A raster's fill value, in place of the one that it tags.
        strata: A class map, for a row for each class. Two give a row for each transition.
        group_by: A field of `aoi`. Polygons that share its value are joined.
        aoi_layer: The layer of `aoi` to read.
        forest_mask: A raster that says where forest is, from 0 to 1. Only forest is counted.
        forest_class: The values that are forest, where `forest_mask` is a class map.
        min_cover: The least percent cover of forest, where `forest_mask` is tree cover.
        correlation_decay: Errors d × 99 m apart correlate by exp(−correlation_decay · d).
        name_field: The field of `aoi` that names each row. By default, the most telling one.
        total: Add a row named "Total" for all the polygons together.
        confidence: The chance that an interval holds the true value.
        carbon_fraction: Carbon's share of dry biomass.
        root_shoot: Below-ground over above-ground biomass. Carbon and CO₂e then include roots.
        plots: A probability sample of plots, as a file or a DataFrame, for model-assisted totals.
        plots_crs: The CRS of plots that are not in degrees, such as "EPSG:32632".
        column: "role=name" pairs for columns that are not recognised, such as "agb=Biomass".
        sheet: The worksheet or layer to read.
        progress: Is called with the number of steps done, and their total.

    Returns:
        A row for each polygon, or for each class in it. With three years or more, each has a row
        for each consecutive pair of years, and then one for the first and the last.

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
    return list(each_row(locals()))


def each_row(options: Mapping[str, Any]) -> Iterator[AreaStats]:
    """The rows of `stats` one by one, from its arguments by name."""
    return Accounts(StatsRequest.of(options), options["progress"]).rows(total=options["total"])


def feature_stats(
    product: Product, features: Sequence[Feature], years: YearsLike, notes: Sequence[str] = ()
) -> list[AreaStats]:
    """The rows of some areas with the default options, and of several also their total."""
    request = StatsRequest(
        Aggregator.of(product), features, chosen_years(product, years), notes=notes
    )
    return list(Accounts(request).rows(total=len(features) > 1))


def polygon_stats(product: Product, geometry: Geometry, years: YearsLike) -> AreaStats:
    """The row of one valid polygon in EPSG:4326 that is split at 180°, for one year or two."""
    return feature_stats(product, [Feature("", geometry)], years)[0]
