"""Commands that turn a product into numbers and files."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from inspect import Signature, signature
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

import stacproc
from stacproc.cli.app import (
    AoiLayerOption,
    AoiOption,
    ColumnOption,
    JsonOption,
    PlotsCrsOption,
    ProductArgument,
    SheetOption,
    YearsOption,
    command,
    year_option,
)
from stacproc.errors import InputError

_AOI_HELP = "Polygons, a row for each: GeoJSON, GeoPackage, Shapefile (or zip) or KML."
_CELLS_LACK_THE_LEVEL = (
    "The cells' standard errors allow for correlation between nearby pixels but not for regional "
    "bias, so they understate the error of large totals. For those, use `stacproc stats`."
)
Out = Annotated[str, typer.Option(metavar="URL", help="A folder, or a URL such as s3://…")]
AnyYears = Annotated[
    list[int] | None, year_option("A year, or a range: 2017-2024. Repeatable. By default, all.")
]
_ForestMask = Annotated[
    str | None, typer.Option(metavar="RASTER", help="Count only forest: 1 in this raster.")
]
ForestClass = Annotated[
    list[int] | None,
    typer.Option(metavar="N", help="The mask is a class map, and this is forest. Repeatable."),
]
MinCover = Annotated[
    float | None,
    typer.Option(metavar="PERCENT", help="The mask is tree cover, and forest has this or more."),
]
_Decay = Annotated[
    float | None,
    typer.Option(
        metavar="K", help="Errors d x 99 m apart correlate by exp(-K d). Default: 0.0445."
    ),
]
_Polygons = Annotated[Path, typer.Option(metavar="FILE", help=_AOI_HELP)]
MapsArgument = Annotated[
    list[str],
    typer.Argument(
        metavar="PRODUCT|RASTER...",
        help="An --out of `run`, a folder of ESA's files, or any rasters of AGB.",
    ),
]
SdOption = Annotated[
    list[str] | None, typer.Option(metavar="RASTER", help="The SD of a RASTER. Repeatable.")
]
BandOption = Annotated[
    str | None, typer.Option(metavar="N|NAME", help="A RASTER's band, where that is in doubt.")
]
ScaleOption = Annotated[
    float | None, typer.Option(metavar="FACTOR", help="Mg/ha for each unit that a RASTER stores.")
]
NodataOption = Annotated[
    float | None, typer.Option(metavar="VALUE", help="A RASTER's fill, in place of its own tag.")
]


def _of_totals(
    product: MapsArgument,
    aoi: _Polygons,
    year: YearsOption,
    aoi_layer: AoiLayerOption = None,
    name_field: Annotated[
        str | None, typer.Option(metavar="FIELD", help="The field of --aoi that names each row.")
    ] = None,
    group_by: Annotated[
        str | None,
        typer.Option(metavar="FIELD", help="Join polygons that share this field's value."),
    ] = None,
    total: Annotated[bool, typer.Option("--total", help="Add a row for all the polygons.")] = False,
    strata: Annotated[
        list[str] | None,
        typer.Option(metavar="RASTER", help="A row for each class. Twice, for each transition."),
    ] = None,
    forest_mask: _ForestMask = None,
    forest_class: ForestClass = None,
    min_cover: MinCover = None,
    plots: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A probability sample, for model-assisted totals."),
    ] = None,
    plots_crs: PlotsCrsOption = None,
    column: ColumnOption = None,
    sheet: SheetOption = None,
    confidence: Annotated[float, typer.Option(metavar="SHARE", help="Of the intervals.")] = 0.9,
    carbon_fraction: Annotated[
        float, typer.Option(metavar="SHARE", help="Carbon's share of dry biomass.")
    ] = 0.47,
    root_shoot: Annotated[
        float | None,
        typer.Option(metavar="RATIO", help="Add roots to carbon and CO2e, at this ratio to AGB."),
    ] = None,
    correlation_decay: _Decay = None,
    sd: SdOption = None,
    band: BandOption = None,
    scale: ScaleOption = None,
    nodata: NodataOption = None,
) -> None:
    """The options that `stats` and `report` share."""


def _with_totals_options(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command those options too. It gets them in its `**options`."""
    both = [*signature(_of_totals).parameters.values(), *signature(function).parameters.values()]
    named = [one.replace(kind=one.KEYWORD_ONLY) for one in both if one.kind is not one.VAR_KEYWORD]
    function.__signature__ = Signature(named)  # type: ignore[attr-defined]
    function.__annotations__ = {one.name: one.annotation for one in named}
    return function


def keywords(function: Callable[..., object], given: Mapping[str, Any]) -> dict[str, Any]:
    """A command's options that `function` takes, since each flag is a keyword of that name."""
    taken = signature(function).parameters
    return {n: taken[n].default if given[n] is None else given[n] for n in taken if n in given}


@command("stats stacproc-demo --aoi stacproc-demo/regions.geojson", "--year 2020 --year 2021")
@_with_totals_options
def stats(
    as_json: JsonOption = False,
    out: Annotated[str | None, typer.Option(metavar="FILE.csv", help="Write a table.")] = None,
    **options: Any,
) -> None:
    """Biomass, carbon and CO2e of each polygon, with intervals. More years give the change."""
    from stacproc.analysis.totals.command import each_row
    from stacproc.cli import totals

    if out is not None and not out.lower().endswith(".csv"):
        raise InputError("--out takes a name that ends in .csv. For JSON, use --json.")
    with progress_bar() as progress:
        rows = each_row(keywords(stacproc.stats, options) | {"progress": progress})
        first = next(rows)  # the measuring is done by then, and the rest need not all be held
    rows = chain([first], rows)
    if as_json or out is not None:
        written = totals.write(rows, out, sys.stdout if as_json else None)
        note([f"Wrote {written}"] if written else [], "")
        note([totals.on_standard_errors(first)])
    else:
        print(totals.report(list(rows)))


@command(
    "report stacproc-demo --aoi stacproc-demo/regions.geojson", "--year 2021 --out report.html"
)
@_with_totals_options
def report(
    out: Annotated[str, typer.Option(metavar="FILE.html", help="A path or a URL.")],
    **options: Any,
) -> None:
    """Write one HTML file: the answer in plain words, a map, a chart, and the details."""
    with progress_bar() as progress:
        result = stacproc.report(**keywords(stacproc.report, options), out=out, progress=progress)
    print(result.file)


@command("aggregate stacproc-demo --resolution 0.25 --out quarter-degree")
def aggregate(
    product: ProductArgument,
    resolution: Annotated[float, typer.Option(metavar="DEGREES", help="Such as 0.01 or 0.1.")],
    out: Out,
    year: AnyYears = None,
    forest_mask: _ForestMask = None,
    forest_class: ForestClass = None,
    min_cover: MinCover = None,
    correlation_decay: _Decay = None,
) -> None:
    """Publish coarse maps of biomass and change, with errors."""
    with progress_bar() as progress:
        result = stacproc.aggregate(**keywords(stacproc.aggregate, locals()))
    for one, total in sorted(result.total_agb_mg.items()):
        area = result.mapped_area_ha[one]
        print(f"{one}: {total:,.0f} Mg on {area:,.0f} ha, a mean of {total / area:.1f} Mg/ha")
    print(f"Catalog: {result.catalog}")
    note([*result.notes, _CELLS_LACK_THE_LEVEL])


@command("change stacproc-demo --year 2020 --year 2021")
def change(
    product: ProductArgument,
    year: Annotated[list[int], year_option("Give it twice, or a range for its two ends.")],
    out: Annotated[
        str | None, typer.Option(metavar="URL", help="By default, into the product itself.")
    ] = None,
) -> None:
    """Publish the change between any two years, with SD and flag."""
    with progress_bar() as progress:
        is_range = year[2:] and year == list(range(year[0], year[-1] + 1))
        result = stacproc.change(
            product, year=[year[0], year[-1]] if is_range else year, out=out, progress=progress
        )
    print("Change maps from {} to {}: {:,}".format(*result.years, len(result.items)))
    print(f"Catalog: {result.catalog}")
    note(result.notes)


@command("export stacproc-demo --format geotiff --year 2021 --out agb.tif")
def export(
    product: ProductArgument,
    format: Annotated[str, typer.Option(metavar="geotiff|cci-geotiff|netcdf|items|site")],
    out: Annotated[str, typer.Option(metavar="URL", help="A file or a folder, here or at a URL.")],
    year: AnyYears = None,
    aoi: AoiOption = None,
    aoi_layer: AoiLayerOption = None,
    crs: Annotated[
        str | None,
        typer.Option("--crs", metavar="CRS", help="For geotiff: EPSG:3035, say, or utm."),
    ] = None,
    layer: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="For geotiff. Repeatable. By default, agb and agb_sd."),
    ] = None,
) -> None:
    """Write a GeoTIFF, CCI-style tiles, NetCDF, items for pgstac, or a static site."""
    result = stacproc.export(**keywords(stacproc.export, locals()))
    print(*result.files, sep="\n")
    if result.styles:
        note(["Keep each .qml file beside its GeoTIFF, and QGIS shows it in colour."])
    note(result.notes)


def note(notes: Iterable[str], prefix: str = "Note: ") -> None:
    """Print remarks on stderr, after the results."""
    sys.stdout.flush()
    for text in notes:
        print(f"{prefix}{text}", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A bar, shown on a terminal only."""
    from rich.console import Console
    from rich.progress import Progress

    hidden = not sys.stderr.isatty()
    with Progress(console=Console(stderr=True), transient=True, disable=hidden) as bars:
        bar = bars.add_task("Working", total=None)
        yield lambda done, total: bars.update(
            bar, completed=done, total=total if total > 1 else None
        )
