"""Commands that make a product: run, status and rebuild."""

import json
import os
import sys
from dataclasses import asdict
from typing import Annotated

import typer

import stacproc
from stacproc.cli.app import (
    AoiLayerOption,
    AoiOption,
    BboxOption,
    CalibrationPlotsOption,
    CatalogOption,
    ColumnOption,
    HarmonizeOption,
    JsonOption,
    PlotsCrsOption,
    ProductArgument,
    SheetOption,
    TilesOption,
    YearsOption,
    command,
)
from stacproc.cli.progress import print_status, print_summary, progress_bars
from stacproc.cli.startup import prepare_for_mapping

_INTERRUPTED = 130


@command(
    "run --profile stacproc-demo/simulated/profile.toml",
    "--tile N50E009 --year 2021 --method joint --out maps",
)
def run(
    catalog: CatalogOption,
    year: YearsOption,
    out: Annotated[str, typer.Option(metavar="URL", help="A folder, or a URL such as s3://…")],
    tile: TilesOption = None,
    bbox: BboxOption = None,
    aoi: AoiOption = None,
    aoi_layer: AoiLayerOption = None,
    method: Annotated[
        str, typer.Option(metavar="cci|joint|globbiomass|casino", help="The retrieval.")
    ] = "cci",
    plots: CalibrationPlotsOption = None,
    plots_crs: PlotsCrsOption = None,
    column: ColumnOption = None,
    sheet: SheetOption = None,
    harmonize: HarmonizeOption = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Cores to use here. By default, all.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster.")
    ] = None,
    queue: Annotated[
        str | None, typer.Option(metavar="URL", help="Send the tiles to an SQS queue.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Map anew what is published already.")
    ] = False,
) -> None:
    """Map a region's biomass, and publish it as COGs and STAC.

    Give the region as --tile, --bbox or --aoi. The same command again resumes.
    """
    prepare_for_mapping()
    try:
        with progress_bars() as progress:
            result = stacproc.run(
                catalog,
                year=year,
                out=out,
                tile=tile,
                bbox=bbox,
                aoi=aoi,
                aoi_layer=aoi_layer,
                method=method,
                plots=plots,
                plots_crs=plots_crs,
                column=column,
                sheet=sheet,
                harmonize=harmonize,
                workers=workers,
                scheduler=scheduler,
                queue=queue,
                overwrite=overwrite,
                progress=progress,
            )
    except KeyboardInterrupt:
        again = " without --overwrite" if overwrite else ""
        print(f"Stopped. Finished tiles are kept: run again{again} to resume.", file=sys.stderr)
        sys.stderr.flush()
        os._exit(_INTERRUPTED)  # a normal exit would wait for every read that is under way
    print_summary(result, overwrite)
    if result.failed:
        raise typer.Exit(1)


@command("status stacproc-demo")
def status(product: ProductArgument, as_json: JsonOption = False) -> None:
    """List the tiles that are done, empty, failed and pending."""
    found = stacproc.status(product)
    if as_json:
        print(json.dumps(asdict(found), indent=2))
    else:
        print_status(found)


@command("rebuild stacproc-demo --prune")
def rebuild(
    product: Annotated[str, typer.Argument(metavar="PRODUCT", help="An --out of `run`.")],
    prune: Annotated[
        bool, typer.Option("--prune", help="Also delete unused files that are over an hour old.")
    ] = False,
) -> None:
    """Write the catalog afresh from the items. Do so after a --queue run."""
    result = stacproc.rebuild(product, prune=prune)
    print(f"{result.catalog} lists {result.maps:,} maps and {result.changes:,} changes.")
    if prune:
        print(f"Unused files deleted: {result.files_pruned:,}")
