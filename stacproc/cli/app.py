"""The application object, and the options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from stacproc._version import __version__
from stacproc.years import listed_years

# Plain help, because Rich's takes longer to import than everything else in `--help` together.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

ProductArgument = Annotated[
    str,
    typer.Argument(
        metavar="PRODUCT", help="An --out of `run`, or a folder of ESA's CCI Biomass GeoTIFFs."
    ),
]
CatalogOption = Annotated[
    str,
    typer.Option(
        "--profile",
        "--catalog",
        metavar="NAME|FILE",
        help="A built-in profile's name, or a TOML profile.",
    ),
]


def year_option(help: str) -> Any:
    """`--year`, for a `list[int]`. It may be repeated, and each may be a range."""
    return typer.Option(
        "--year",
        metavar="YEAR",
        parser=str,
        callback=lambda texts: listed_years(texts) if texts else None,
        help=help,
    )


YearsOption = Annotated[list[int], year_option("A year, or a range: 2017-2024. Repeatable.")]
TilesOption = Annotated[
    list[str] | None,
    typer.Option("--tile", metavar="ID", help="A 1° tile such as N52E010. Repeatable."),
]
BboxOption = Annotated[
    tuple[float, float, float, float] | None,
    typer.Option(metavar="W S E N", help="A box in degrees. West may exceed east, across 180°."),
]
AoiOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Polygons: GeoJSON, GeoPackage, Shapefile (or zip) or KML."),
]
AoiLayerOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The layer of --aoi, where it has several.")
]
HarmonizeOption = Annotated[bool, typer.Option("--harmonize", help="Map the years together.")]
CalibrationPlotsOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Field plots to calibrate on.")
]
PlotsCrsOption = Annotated[
    str | None, typer.Option(metavar="CRS", help="Of a table that is not in degrees: EPSG:32632.")
]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option(metavar="ROLE=NAME", help="Name a column, as in agb=Biomass. Repeatable."),
]
SheetOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The worksheet or layer to read.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def command(*example: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a command whose help ends in an example, given line by line."""
    lines = " \\\n      ".join(example)
    return app.command(epilog=f"\b\nExample:\n  stacproc {lines}")  # \b keeps the line breaks


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"stacproc {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Map forest above-ground biomass from radar. Start with `stacproc demo`."""
