"""The command that maps a project on its own grid."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import stacproc
from stacproc.cli.app import (
    AoiLayerOption,
    CalibrationPlotsOption,
    CatalogOption,
    ColumnOption,
    HarmonizeOption,
    PlotsCrsOption,
    SheetOption,
    YearsOption,
    command,
)
from stacproc.cli.startup import prepare_for_mapping
from stacproc.text import printable


@command(
    "map --profile stacproc-demo/simulated/profile.toml",
    "--aoi stacproc-demo/plantation.geojson --year 2020-2021",
    "--resolution 100 --method joint --harmonize --out plantation.tif",
)
def map(
    catalog: CatalogOption,
    aoi: Annotated[Path, typer.Option(metavar="FILE", help="The project's polygons.")],
    year: YearsOption,
    out: Annotated[str, typer.Option(metavar="FILE", help="The GeoTIFF to write.")],
    resolution: Annotated[float, typer.Option(metavar="M", help="From 20 to 1,000 metres.")] = 30,
    crs: Annotated[
        str, typer.Option("--crs", metavar="CRS", help="A projected one, such as EPSG:3035.")
    ] = "utm",
    aoi_layer: AoiLayerOption = None,
    method: Annotated[
        str, typer.Option(metavar="cci|joint|globbiomass", help="The retrieval.")
    ] = "cci",
    harmonize: HarmonizeOption = False,
    plots: CalibrationPlotsOption = None,
    plots_crs: PlotsCrsOption = None,
    column: ColumnOption = None,
    sheet: SheetOption = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
) -> None:
    """Map a project at its own pixel size, as one COG with a QGIS style."""
    prepare_for_mapping()

    def progress(done: int, total: int) -> None:
        if sys.stderr.isatty():
            print(f"\rPasses read: {done} of {total}", end="\n" * (done == total), file=sys.stderr)

    made = stacproc.map(
        catalog,
        aoi=aoi,
        year=year,
        out=out,
        resolution=resolution,
        crs=crs,
        aoi_layer=aoi_layer,
        method=method,
        harmonize=harmonize,
        plots=plots,
        plots_crs=plots_crs,
        column=column,
        sheet=sheet,
        overwrite=overwrite,
        progress=progress,
    )
    print(f"Wrote {made.files[0]}, at {made.resolution:g} m in {made.crs}.")
    for one, mean in made.mean_agb.items():
        print(f"  {one}  mean AGB {mean:.1f} Mg/ha")
    print(f"Level: {made.level}", *[printable(made.plots)] if made.plots else [], sep="\n")
    for warning in made.warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)
