"""Commands that turn a product into numbers and files."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import stacproc
from stacproc.cli.app import (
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
        metavar="K", help="Errors d pixels apart correlate by exp(-K d). Default: 0.0445."
    ),
]
_Polygons = Annotated[Path, typer.Option(metavar="FILE", help=_AOI_HELP)]
_NameField = Annotated[
    str | None, typer.Option(metavar="FIELD", help="The field of --aoi that names each row.")
]
_Total = Annotated[bool, typer.Option("--total", help="Add a row for all the polygons.")]
_Confidence = Annotated[float, typer.Option(metavar="SHARE", help="Of the intervals.")]
_CarbonFraction = Annotated[
    float, typer.Option(metavar="SHARE", help="Carbon's share of dry biomass.")
]
_RootShoot = Annotated[
    float | None,
    typer.Option(metavar="RATIO", help="Add roots to carbon and CO2e, at this ratio to AGB."),
]
_Sample = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A probability sample, for a model-assisted stock."),
]


@command("stats stacproc-demo --aoi stacproc-demo/regions.geojson", "--year 2020 --year 2021")
def stats(
    product: ProductArgument,
    aoi: _Polygons,
    year: YearsOption,
    forest_mask: _ForestMask = None,
    forest_class: ForestClass = None,
    min_cover: MinCover = None,
    correlation_decay: _Decay = None,
    name_field: _NameField = None,
    total: _Total = False,
    confidence: _Confidence = 0.9,
    carbon_fraction: _CarbonFraction = 0.47,
    root_shoot: _RootShoot = None,
    plots: _Sample = None,
    plots_crs: PlotsCrsOption = None,
    column: ColumnOption = None,
    sheet: SheetOption = None,
    as_json: JsonOption = False,
    out: Annotated[str | None, typer.Option(metavar="FILE.csv", help="Write a table.")] = None,
) -> None:
    """Biomass, carbon and CO2e of each polygon, with intervals. More years give the change."""
    from stacproc.analysis.totals.tables import records
    from stacproc.cli import totals

    if out is not None and not out.lower().endswith(".csv"):
        raise InputError("--out takes a name that ends in .csv. For JSON, use --json.")
    with progress_bar() as progress:
        rows = stacproc.stats(
            product,
            aoi=aoi,
            year=year,
            forest_mask=forest_mask,
            forest_class=forest_class or (),
            min_cover=min_cover,
            correlation_decay=correlation_decay,
            name_field=name_field,
            total=total,
            confidence=confidence,
            carbon_fraction=carbon_fraction,
            root_shoot=root_shoot,
            plots=plots,
            plots_crs=plots_crs,
            column=column or (),
            sheet=sheet,
            progress=progress,
        )
    if out is not None:
        note([f"Wrote {totals.write_csv(rows, out)}"], "")
    if as_json:
        print(json.dumps(records(rows), indent=2))
    if as_json or out is not None:
        note([totals.CAVEAT])
    else:
        print(totals.report(rows))


@command(
    "report stacproc-demo --aoi stacproc-demo/regions.geojson", "--year 2021 --out report.html"
)
def report(
    product: ProductArgument,
    aoi: _Polygons,
    year: YearsOption,
    out: Annotated[str, typer.Option(metavar="FILE.html", help="A path or a URL.")],
    forest_mask: _ForestMask = None,
    forest_class: ForestClass = None,
    min_cover: MinCover = None,
    correlation_decay: _Decay = None,
    name_field: _NameField = None,
    total: _Total = False,
    confidence: _Confidence = 0.9,
    carbon_fraction: _CarbonFraction = 0.47,
    root_shoot: _RootShoot = None,
    plots: _Sample = None,
    plots_crs: PlotsCrsOption = None,
    column: ColumnOption = None,
    sheet: SheetOption = None,
) -> None:
    """Write one HTML file with maps, totals, validation, warnings and credits."""
    with progress_bar() as progress:
        result = stacproc.report(
            product,
            aoi=aoi,
            year=year,
            out=out,
            forest_mask=forest_mask,
            forest_class=forest_class or (),
            min_cover=min_cover,
            correlation_decay=correlation_decay,
            name_field=name_field,
            total=total,
            confidence=confidence,
            carbon_fraction=carbon_fraction,
            root_shoot=root_shoot,
            plots=plots,
            plots_crs=plots_crs,
            column=column or (),
            sheet=sheet,
            progress=progress,
        )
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
    from stacproc.cli.totals import CAVEAT

    with progress_bar() as progress:
        result = stacproc.aggregate(
            product,
            resolution=resolution,
            out=out,
            year=year,
            forest_mask=forest_mask,
            forest_class=forest_class or (),
            min_cover=min_cover,
            correlation_decay=correlation_decay,
            progress=progress,
        )
    for one, total in sorted(result.total_agb_mg.items()):
        area = result.mapped_area_ha[one]
        print(f"{one}: {total:,.0f} Mg on {area:,.0f} ha, a mean of {total / area:.1f} Mg/ha")
    print(f"Catalog: {result.catalog}")
    note([*result.notes, CAVEAT])


@command("change stacproc-demo --year 2020 --year 2021")
def change(
    product: ProductArgument,
    year: Annotated[list[int], year_option("Give it twice.")],
    out: Annotated[
        str | None, typer.Option(metavar="URL", help="By default, into the product itself.")
    ] = None,
) -> None:
    """Publish the change between any two years, with SD and flag."""
    with progress_bar() as progress:
        result = stacproc.change(product, year=year, out=out, progress=progress)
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
    result = stacproc.export(
        product, format=format, out=out, year=year, aoi=aoi, crs=crs, layer=layer or ()
    )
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
