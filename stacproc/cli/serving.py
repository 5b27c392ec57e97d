"""Commands that show a product: serve and diagnose."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import stacproc
from stacproc.cli.app import JsonOption, ProductArgument, command
from stacproc.text import printable

if TYPE_CHECKING:
    from stacproc.analysis.diagnose.record import Diagnosis


@command("serve stacproc-demo --port 8000")
def serve(
    product: ProductArgument,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="0.0.0.0 lets other machines in, with no login.")
    ] = "127.0.0.1",
    port: Annotated[
        int | None,
        typer.Option(metavar="N", help="By default the first free one from 8000."),
    ] = None,
    public_url: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Where clients find it, if that is behind a proxy."),
    ] = None,
) -> None:
    """Serve a product as a map viewer, STAC API and map tiles."""

    def announce(url: str) -> None:
        typer.echo(f"Viewer:   {url}\nSTAC API: {url}stac")
        typer.echo("Press Ctrl-C to stop.", err=True)

    stacproc.serve(product, host=host, port=port, ready=announce, public_url=public_url)


@command("diagnose stacproc-demo --year 2021 --out calibration.png")
def diagnose(
    product: ProductArgument,
    tile: Annotated[
        str | None, typer.Option(metavar="ID", help="Needed if the product has several tiles.")
    ] = None,
    year: Annotated[
        int | None, typer.Option("--year", metavar="YEAR", help="Needed if the tile has several.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Plot backscatter against tree cover: PNG, PDF or SVG."),
    ] = None,
    image: Annotated[
        str | None, typer.Option(metavar="ID", help="Plot only this image, by incidence angle.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show how a tile was calibrated, and from which images."""
    diagnosis = stacproc.diagnose(product, tile=tile, year=year, out=out, image=image)
    if as_json:
        print(json.dumps(asdict(diagnosis), indent=2))
    else:
        print("\n".join(map(printable, _report(diagnosis))))
    if out:
        typer.echo(f"Wrote {out}", err=True)


def _report(diagnosis: "Diagnosis") -> list[str]:
    def decibels(value: float | None) -> str:
        return "" if value is None else f"{value:.1f} dB"

    row = "{:<11}{:<12}{:<21}{:>8}{:>9}  {}".format
    lines = [f"{diagnosis.item}, method {diagnosis.method}", "", f"Used: {len(diagnosis.images)}"]
    if diagnosis.images:
        lines.append(row("Band", "Date", "Calibration", "Contrast", "Noise", "Image"))
    for image in diagnosis.images:
        levels = decibels(image.contrast_db), decibels(image.noise_db)
        lines.append(row(image.channel, image.date, image.calibration, *levels, image.id))
    lines += ["", f"Level: {diagnosis.level}"] if diagnosis.level else []
    lines += [f"  {name}: {words}" for name, words in diagnosis.sources.items()]
    lines += ["", *(f"{name}: {words}" for name, words in diagnosis.forest.items())]
    lines += ["", f"Left out: {len(diagnosis.left_out)}"]
    lines += [f"{each.id}: {each.reason}" for each in diagnosis.left_out]
    return lines + [f"Warning: {warning}" for warning in diagnosis.warnings]
