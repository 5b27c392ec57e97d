"""`report`: the answer in plain words, maps, a chart and the details, as one HTML file."""

import base64
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import shapely

from stacproc._version import __version__
from stacproc.analysis.provenance import input_name
from stacproc.analysis.totals import AreaStats, tables
from stacproc.analysis.totals.accounts import Accounts
from stacproc.analysis.totals.amounts import CONFIDENCE
from stacproc.analysis.totals.caveats import Caveat
from stacproc.analysis.totals.request import StatsRequest
from stacproc.analysis.validate import Validation
from stacproc.analysis.validate.command import compare_plots, scored
from stacproc.analysis.validate.figure import plot_validation
from stacproc.analysis.validate.timing import Timing, nearest_visits
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import InputError, require
from stacproc.inputs.plots import PlotsLike, digest
from stacproc.inputs.regions import AreaLike
from stacproc.products.entry import Entry
from stacproc.products.origins import plots_fit, warnings_of
from stacproc.products.rasters import Files, MapsLike
from stacproc.products.store import Store
from stacproc.science.units import CARBON_FRACTION
from stacproc.sharing.report import details, summary
from stacproc.sharing.report.details import Figures
from stacproc.sharing.report.inputs import Making, file_name, report_command
from stacproc.text import printable, without_folders
from stacproc.years import YearsLike

_TEMPLATE = Path(__file__).with_name("report.html")
_MOST_AREAS = 2000  # about 200 printed pages
_FEW_AREAS = 20  # whose numbers can be read on a map of half the page's width


@dataclass(frozen=True)
class ReportResult:
    """What `report` wrote, and the figures in it."""

    file: str
    """A path or a URL."""
    rows: tuple[AreaStats, ...]
    validation: Validation | None


def report(
    product: MapsLike,
    *,
    aoi: AreaLike,
    year: YearsLike,
    out: str | os.PathLike[str],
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
) -> ReportResult:
    """Write a report on some polygons as one HTML file, which needs no other file.

    Args:
        product: As in `stats`: a product, rasters of AGB, or a Dataset.
        aoi: Polygons: a vector file, a shapely geometry, a GeoJSON dict or a GeoDataFrame.
        year: One year, or several for the change between them.
        out: A path or a URL that ends in .html.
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
        total: Add a row named "Total" to the result. The page always has one.
        confidence: The chance that an interval holds the true value.
        carbon_fraction: Carbon's share of dry biomass.
        root_shoot: Below-ground over above-ground biomass. Carbon and CO₂e then include roots.
        plots: As in `stats`. The map nearest to their year is also validated against them.
        plots_crs: The CRS of plots that are not in degrees, such as "EPSG:32632".
        column: "role=name" pairs for columns that are not recognised, such as "agb=Biomass".
        sheet: The worksheet or layer to read.
        progress: Is called with the number of steps done, and their total.

    Returns:
        The file's location, with the rows and the validation that it shows.

    Raises:
        InputError: An argument or a file is wrong, or the polygons miss the map.
        SourceError: The product could not be read, or `out` not written.
        MissingExtraError: The `analysis` extra is not installed.

    Examples:
        >>> regions = "stacproc-demo/regions.geojson"
        >>> result = stacproc.report("stacproc-demo", aoi=regions, year=2021, out="report.html")
        >>> len(result.rows), result.file.endswith("report.html")
        (2, True)
    """
    options = dict(locals())
    jinja2 = require("jinja2", "analysis")
    require("matplotlib", "analysis")
    name = PurePath(out).name
    if not name.lower().endswith((".html", ".htm")):
        raise InputError("--out takes a name that ends in .html. A browser prints it as a PDF.")
    request = StatsRequest.of(options)
    if len(request.features) > _MOST_AREAS:
        mend = "use `stats`" if group_by else "give --group-by, or use `stats`"
        raise InputError(f"A report takes up to {_MOST_AREAS:,} polygons. For more, {mend}.")
    if not (entries := _entries_under(request)):
        raise InputError(f"{input_name(aoi)} lies outside the maps. Check its place and CRS.")

    figures = _figures(Accounts(request, progress))
    making = Making(request.aggregator.product, entries, _as_calibration(request, entries, options))
    checked = _checked(request)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"png": _data_url, "public": _public, "printable": printable}
    page = environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        **_words(figures, making),
        **_pictures(request, figures, entries),
        **checked,
        about=request.aggregator.product.about,
        product=request.aggregator.product.name,
        region=file_name(aoi),
        years=request.years,
        made=f"{datetime.now(UTC):%Y-%m-%d}",
        version=__version__,
        making=making,
        report_command=report_command(request, options),
    )
    store = Store(os.fspath(out).removesuffix(name) or ".")
    store.write(name, page.encode(errors="replace"))
    rows = [
        *(figures.area_classes or figures.areas),
        *(figures.classes or figures.whole if total else ()),
    ]
    return ReportResult(store.href(name), tuple(rows), checked["validation"])


def _entries_under(request: StatsRequest) -> list[Entry]:
    product = request.aggregator.product
    placed = shapely.STRtree(product.frame.place([one.geometry for one in request.features]))
    maps = [entry for year in request.years for entry in product.entries(years=year)]
    insides = [shapely.box(*entry.grid.bounds).buffer(-1e-9) for entry in maps]
    return [maps[index] for index in np.unique(placed.query(insides, "intersects")[0])]


def _as_calibration(
    request: StatsRequest, entries: Sequence[Entry], options: Mapping[str, Any]
) -> dict[str, Any]:
    """The options of the plots, if they are the very ones that calibrated the map."""
    fitted = request.plots and plots_fit(entries[-1].item["properties"])
    if not (request.plots and fitted and fitted.get("plots") == digest(request.plots)):
        return {}
    named = {"plots": file_name(options["plots"]) or "PLOTS"}
    return named | {name: options[name] for name in ("plots_crs", "column", "sheet")}


def _figures(accounts: Accounts) -> Figures:
    kinds = (False, True) if accounts.request.aggregator.strata else (False,)
    accounts.expect(2 * len(kinds))
    rows = (of(by_class=kind) for kind in kinds for of in (accounts.of_areas, accounts.of_whole))
    return Figures(*map(list, rows))


def _words(figures: Figures, making: Making) -> Mapping[str, Any]:
    whole, areas = figures.whole[-1], figures.overall(figures.areas)
    whole = areas[0] if figures.count == 1 else whole
    answer = {
        "Carbon": summary.stock(whole, figures.count),
        "How sure": summary.certainty(whole, making.is_calibrated),
        "Change": summary.change(whole, areas),
    }
    return {
        "answer": {topic: text for topic, text in answer.items() if text},
        "caveat": summary.main_caveat(figures.whole, figures.areas),
        "level": summary.level(whole),
        "errors": tables.errors_in_words(figures.areas),
        "whole_tables": list(details.of_the_whole(figures)),
        "area_tables": list(details.of_each_area(figures)),
        "areas_come_last": figures.count > _FEW_AREAS,
        "cautions": details.cautions(figures),
        "readings": details.readings(figures),
        "row": whole,
        "count": figures.count,
    }


def _pictures(
    request: StatsRequest, figures: Figures, entries: Sequence[Entry]
) -> Mapping[str, Any]:
    from stacproc.sharing.report.chart import draw_chart
    from stacproc.sharing.report.maps import MOST_NUMBERED, MapDrawer, colour_limit

    drawer = MapDrawer(request.aggregator.product, [one.geometry for one in request.features])
    first, last = request.years[0], request.years[-1]
    layers = {f"Biomass in {last}": ("agb", drawer.values("agb", [last]))}
    if first != last:
        layers[f"Change from {first} to {last}"] = "change", drawer.values("agb", [first, last])
        layers[f"Biomass in {first}"] = "agb", drawer.values("agb", [first])
    if any("agb_sd" in entry.assets for entry in entries):
        layers[f"A single pixel's error (SD) in {last}"] = "agb_sd", drawer.values("agb_sd", [last])
    names = [one.name for one in request.features]
    leading = 2 if first != last and figures.count <= _FEW_AREAS else 1
    maps = []
    for place, (title, (name, values)) in enumerate(layers.items()):
        limit = colour_limit(name, *(own for kind, own in layers.values() if kind == name))
        is_wide = leading == 1 and (place == 0 or name == "change")
        maps.append((title, drawer.draw(values, name, limit, is_wide), is_wide))
    return {
        "leading_maps": maps[:leading],
        "other_maps": maps[leading:],
        "chart": draw_chart(figures),
        "most_numbered": MOST_NUMBERED,
        "names": names
        if 1 < len(names) <= _FEW_AREAS and not all(map(str.isdecimal, names))
        else [],
    }


def _checked(request: StatsRequest) -> dict[str, Any]:
    """The map against each plot's nearest visit, in the year that most of them are nearest to."""
    found: dict[str, Any] = {"validation": None, "unchecked": None}
    if request.plots is None:
        return found
    aggregator = Aggregator.of(request.aggregator.product)
    visits = nearest_visits(request.plots, request.years[-1]).year
    usual = np.median(np.nan_to_num(visits, nan=request.years[-1]))
    year = min(request.years[::-1], key=lambda one: abs(one - usual))
    try:
        compared = compare_plots(aggregator, year, request.plots, Timing())
    except InputError as error:
        return found | {"unchecked": str(error)}
    result = scored(compared, aggregator, year, options={"reference": request.plots_file})
    said = {
        *warnings_of(aggregator.product.entries(years=year)),
        *request.notes,
        *request.plots.notes,
    }
    notes = [Caveat.of(note).finding for note in result.notes if note not in said]
    return found | {"validation": result, "scatter": plot_validation(result), "on_plots": notes}


def _data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _public(text: object) -> str:
    return without_folders(printable(str(text)))
