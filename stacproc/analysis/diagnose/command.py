"""Telling whether an odd map is right, from how its tile was calibrated."""

from os import PathLike
from pathlib import Path

from stacproc.analysis.diagnose.figure import FORMATS, plot_calibration
from stacproc.analysis.diagnose.record import Diagnosis, read_calibration
from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.products.entry import Entry
from stacproc.products.product import Product
from stacproc.products.store import Store


def diagnose(
    product: str | PathLike[str],
    *,
    tile: str | None = None,
    year: int | None = None,
    out: str | PathLike[str] | None = None,
    image: str | None = None,
) -> Diagnosis:
    """Show how one tile was calibrated in one year, and from which images.

    Args:
        product: An `out` of `run`.
        tile: Such as "N52E010". Needed if the product has several.
        year: Needed if the tile has several.
        out: A PNG, PDF or SVG file for the plot of backscatter against tree cover.
        image: An image's id, to plot that image alone by incidence angle.

    Returns:
        The images that were used, with their fitted curves, and those that were left out.

    Raises:
        InputError: The tile and year do not name one map, or it has no calibration record.
        SourceError: The product could not be read, or `out` not written.
        MissingExtraError: `out` is given, and Matplotlib is not installed.

    Examples:
        >>> found = stacproc.diagnose("stacproc-demo", year=2021)
        >>> sorted({image.channel for image in found.images})
        ['C-band VH', 'C-band VV', 'L-band HV']
    """
    if image is not None and out is None:
        raise InputError("--image chooses what is plotted, so it needs --out.")
    opened = Product.open(product)
    diagnosis = read_calibration(opened, _choose(opened, tile, year))
    if out is not None:
        _save(diagnosis, out, image)
    return diagnosis


def _choose(product: Product, tile: str | None, year: int | None) -> Entry:
    everything = product.entries("agb")
    prefix = "" if tile is None else f"{Tile.parse(tile).id}_"
    matches = [
        entry
        for entry in everything
        if entry.id.startswith(prefix) and year in (None, entry.years[-1])
    ]
    if len(matches) == 1:
        return matches[0]
    choices = [entry.id for entry in matches or everything]
    problem = "more than one tile or year" if matches else "no such tile and year"
    raise InputError(
        f"The product has {problem}. Choose with --tile and --year from "
        f"{', '.join(choices[:6])}{', …' if len(choices) > 6 else ''}."
    )


def _save(diagnosis: Diagnosis, out: str | PathLike[str], image: str | None) -> None:
    path = Path(out).expanduser()
    file_format = path.suffix.lower().lstrip(".")
    if file_format not in FORMATS or "://" in str(out):
        raise InputError(f"--out must be a local .png, .pdf or .svg file, not {str(out)!r}.")
    Store(path.parent).write(path.name, plot_calibration(diagnosis, file_format, image))
