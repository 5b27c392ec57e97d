"""Commands that bring in field plots and lidar."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import stacproc
from stacproc.cli import scores
from stacproc.cli.app import (
    ColumnOption,
    JsonOption,
    PlotsCrsOption,
    ProductArgument,
    SheetOption,
    command,
    year_option,
)
from stacproc.cli.reporting import (
    AnyYears,
    BandOption,
    ForestClass,
    MapsArgument,
    MinCover,
    NodataOption,
    Out,
    ScaleOption,
    SdOption,
    keywords,
    note,
    progress_bar,
)

_PLOTS_HELP = "Field plots: CSV, xlsx, GeoPackage, GeoJSON or Shapefile."
_MinPlots = Annotated[int, typer.Option(metavar="N", help="The fewest plots that make a cell.")]
_Growth = Annotated[
    float | None,
    typer.Option(metavar="RATE", help="Move plots to the map's year by this much per ha and year."),
]
_MaxYears = Annotated[
    float | None, typer.Option(metavar="N", help="Leave out plots further from the map's year.")
]
_LossYear = Annotated[
    str | None,
    typer.Option(
        metavar="RASTER", help="Leave out plots cleared in between, by Hansen's lossyear."
    ),
]
_ForestFraction = Annotated[
    str | None,
    typer.Option(metavar="RASTER", help="Scale a cell's plots by its share of forest: 1 in this."),
]


@command("validate stacproc-demo --year 2021 --plots stacproc-demo/plots.csv")
def validate(
    product: MapsArgument,
    # A list, or a second --year would silently replace the first.
    year: Annotated[list[int], year_option("The map's year.")],
    plots: Annotated[Path | None, typer.Option(metavar="FILE", help=_PLOTS_HELP)] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="RASTER", help="A reference map, in place of plots.")
    ] = None,
    layer: Annotated[str, typer.Option(metavar="agb|gsv", help="What to compare.")] = "agb",
    cell: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="Compare the means of cells, as at 0.1.")
    ] = None,
    min_plots: _MinPlots = 5,
    at_plots: Annotated[
        bool, typer.Option("--at-plots", help="In a cell, average the map at the plots only.")
    ] = False,
    plots_crs: PlotsCrsOption = None,
    column: ColumnOption = None,
    sheet: SheetOption = None,
    growth: _Growth = None,
    max_years: _MaxYears = None,
    loss_year: _LossYear = None,
    forest_mask: _ForestFraction = None,
    forest_class: ForestClass = None,
    min_cover: MinCover = None,
    reference_sd: Annotated[
        str | None, typer.Option(metavar="RASTER", help="The SD of the reference map.")
    ] = None,
    reference_band: Annotated[
        str | None, typer.Option(metavar="N|NAME", help="The reference's band or variable.")
    ] = None,
    reference_nodata: Annotated[
        float | None, typer.Option(metavar="VALUE", help="A fill that the reference does not tag.")
    ] = None,
    sd: SdOption = None,
    band: BandOption = None,
    scale: ScaleOption = None,
    nodata: NodataOption = None,
    as_json: JsonOption = False,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Write a scatter plot, the pairs and the JSON."),
    ] = None,
) -> None:
    """Compare a map with field plots or a reference raster. Bias is map minus reference."""
    result = stacproc.validate(**keywords(stacproc.validate, locals()))
    print(result.to_json() if as_json else scores.validation(result))
    note(scores.left_out(result.left_out), "Left out: ")
    note(result.notes)
    note(result.files, "Wrote ")


@command("bias stacproc-demo --plots stacproc-demo/plots.csv", "--year 2021 --out corrected")
def bias(
    product: ProductArgument,
    plots: Annotated[Path, typer.Option(metavar="FILE", help=_PLOTS_HELP)],
    out: Out,
    year: AnyYears = None,
    catalog: Annotated[
        str | None,
        typer.Option(
            "--profile",
            "--catalog",
            metavar="NAME|FILE",
            help="A profile whose tree cover and DEM the model uses.",
        ),
    ] = None,
    cell: Annotated[float, typer.Option(metavar="DEGREES", help="The model's cells.")] = 0.1,
    min_plots: _MinPlots = 5,
    plots_crs: PlotsCrsOption = None,
    column: ColumnOption = None,
    sheet: SheetOption = None,
    growth: _Growth = None,
    max_years: _MaxYears = None,
    loss_year: _LossYear = None,
    forest_mask: _ForestFraction = None,
    forest_class: ForestClass = None,
    min_cover: MinCover = None,
    as_json: JsonOption = False,
) -> None:
    """Model a product's bias from field plots. Publishes corrected coarse maps and change."""
    with progress_bar() as progress:
        result = stacproc.bias(**keywords(stacproc.bias, locals()))
    document = asdict(result) | {"left_out": [row._asdict() for row in result.left_out]}
    print(json.dumps(document, indent=2) if as_json else scores.bias(result))
    note(scores.left_out(result.left_out), "Left out: ")
    note(result.notes)


@command("allometry --footprints gedi/ --out lidar")
def allometry(
    footprints: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE ...",
            help="GEDI L2A, L2B or L4A, ICESat-2 ATL08, zips or folders of those, or tables.",
        ),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="For the rasters and forest.toml.")],
    # A shell turns `--footprints *.h5` into one option and many arguments.
    more: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="FILE")] = None,
    min_sensitivity: Annotated[
        float, typer.Option(metavar="SHARE", help="The least beam sensitivity of a GEDI shot.")
    ] = 0.95,
    keep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Skip a filter: degraded, leaf-off, weak-beam, cloud or snow."
        ),
    ] = None,
    footprints_crs: PlotsCrsOption = None,
    column: ColumnOption = None,
    sheet: SheetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit forest parameters to lidar. Writes rasters and a [forest] section for run."""
    result = stacproc.allometry(
        footprints=[*footprints, *(more or ())],
        out=out,
        min_sensitivity=min_sensitivity,
        keep=keep or (),
        footprints_crs=footprints_crs,
        column=column or (),
        sheet=sheet,
    )
    print(json.dumps(asdict(result), indent=2) if as_json else scores.allometry(result))
    note(result.notes)
