"""`report`: maps, totals, validation and their provenance, as one HTML file."""

import base64
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePath
from typing import Any

from stacproc._version import __version__
from stacproc.analysis.export.extract import Extract, OutputBand
from stacproc.analysis.provenance import retrieval
from stacproc.analysis.selection import first_property
from stacproc.analysis.totals import AreaStats, stats, tables
from stacproc.analysis.totals.amounts import CONFIDENCE
from stacproc.analysis.validate import Validation, validate
from stacproc.analysis.validate.figure import plot_validation
from stacproc.errors import InputError, require
from stacproc.inputs.plots import PlotsLike
from stacproc.inputs.regions import AreaLike, Feature, read_region
from stacproc.products.layers import LAYERS
from stacproc.products.origins import warnings_of
from stacproc.products.product import Product
from stacproc.products.store import Store
from stacproc.science.units import CARBON_FRACTION
from stacproc.sharing.report.inputs import command, inputs_of, run_command
from stacproc.text import printable, without_folders

_TEMPLATE = Path(__file__).with_name("report.html")
_MOST_AREAS = 2000  # about 200 printed pages


@dataclass(frozen=True)
class ReportResult:
    """What `report` wrote, and the figures in it."""

    file: str
    """A path or a URL."""
    rows: tuple[AreaStats, ...]
    validation: Validation | None


def report(
    product: str | os.PathLike[str],
    *,
    aoi: AreaLike,
    year: int | Sequence[int],
    out: str | os.PathLike[str],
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
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        aoi: Polygons: a vector file, a shapely geometry, a GeoJSON dict or a GeoDataFrame.
        year: One year, or several for the change between them.
        out: A path or a URL that ends in .html.
        forest_mask: A raster that says where forest is, from 0 to 1. Only forest is counted.
        forest_class: The values that are forest, where `forest_mask` is a class map.
        min_cover: The least percent cover of forest, where `forest_mask` is tree cover.
        correlation_decay: Errors of pixels d apart correlate by exp(−correlation_decay · d).
        name_field: The field of `aoi` that names each row. By default, the most telling one.
        total: Add a row named "Total" for all the polygons together.
        confidence: The chance that an interval holds the true value.
        carbon_fraction: Carbon's share of dry biomass.
        root_shoot: Below-ground over above-ground biomass. Carbon and CO₂e then include roots.
        plots: As in `stats`. The last year's map is also validated against them.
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
    jinja2 = require("jinja2", "analysis")
    require("matplotlib", "analysis")
    name = PurePath(out).name
    if not name.lower().endswith((".html", ".htm")):
        raise InputError("--out takes a name that ends in .html. A browser prints it as a PDF.")
    opened, features = Product.open(product), read_region(aoi, name_field).features
    if len(features) > _MOST_AREAS:
        raise InputError(f"A report takes up to {_MOST_AREAS:,} polygons. For more, use `stats`.")
    extract = Extract.of(opened, year, aoi)
    of_plots: dict[str, Any] = {"plots": plots, "plots_crs": plots_crs}
    of_plots |= {"column": column, "sheet": sheet}
    options: dict[str, Any] = {
        "aoi": aoi,
        "year": extract.years,
        "forest_mask": forest_mask,
        "forest_class": forest_class,
        "min_cover": min_cover,
        "correlation_decay": correlation_decay,
        "name_field": name_field,
        "total": total,
        "confidence": confidence,
        "carbon_fraction": carbon_fraction,
        "root_shoot": root_shoot,
        **of_plots,
    }
    rows = stats(product, **options, progress=progress)
    validation, unchecked = None, None
    try:
        if plots is not None:
            validation = validate(product, year=extract.years[-1], **of_plots)
    except InputError as error:
        unchecked = str(error)

    files = {k: options[k] for k in ("aoi", "forest_mask", "plots") if options[k] is not None}
    named = options | {key: _file_name(given) or key.upper() for key, given in files.items()}
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"png": _data_url, "public": _public}
    page = environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        **_of_the_maps(extract),
        **_of_the_areas(extract, features, rows),
        region=_file_name(aoi),
        validation=validation,
        validation_plot=validation and plot_validation(validation),
        unchecked=unchecked,
        report_command=command(["report", opened.name], named | {"out": name}),
    )
    store = Store(os.fspath(out).removesuffix(name) or ".")
    store.write(name, page.encode(errors="replace"))
    return ReportResult(store.href(name), tuple(rows), validation)


def _of_the_maps(extract: Extract) -> dict[str, Any]:
    product, maps = extract.product, extract.entries
    items = list(product.store.each(lambda entry: entry.item["properties"], maps))
    return {
        "about": product.about,
        "product": product.name,
        "years": extract.years,
        "made": f"{datetime.now(UTC):%Y-%m-%d}",
        "version": __version__,
        "retrieval": retrieval(maps),
        "warnings": warnings_of(maps),
        "inputs": inputs_of(product, items),
        "credit": first_property(product, "stacproc:credit"),
        "derived_from": items[-1].get("stacproc:source"),
        "run_command": run_command(product, maps, items[-1]),
    }


def _of_the_areas(
    extract: Extract, features: Sequence[Feature], rows: Sequence[AreaStats]
) -> dict[str, Any]:
    from stacproc.sharing.report.maps import MOST_NUMBERED, draw_maps

    first, last = extract.years[0], extract.years[-1]
    bands = [OutputBand(LAYERS[name], (last,)) for name in ("agb", "agb_sd") if extract.holds(name)]
    if first != last:
        bands = [
            OutputBand(LAYERS["agb"], (first,)),
            bands[0],
            OutputBand(LAYERS["change"], (first, last)),
            *bands[1:],
        ]
    titles = [f"{layer.title}, {' to '.join(map(str, years))}" for layer, years in bands]
    warnings = warnings_of(extract.entries)
    return {
        "maps": list(zip(titles, draw_maps(extract, bands, features), strict=True)),
        "numbered": [one.name for one in features] if len(features) <= MOST_NUMBERED else [],
        "tables": tables.tables(rows),
        "notes": [note for note in tables.notes(rows) if not note.endswith(warnings)],
        "row": rows[0],
    }


def _file_name(given: object) -> str | None:
    """A file's name without its folder or URL query. None if `given` is not a path or URL."""
    is_file = isinstance(given, str | os.PathLike)
    return PurePath(str(given).partition("?")[0]).name if is_file else None


def _data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _public(text: object) -> str:
    return without_folders(printable(str(text)))
