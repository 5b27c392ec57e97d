"""The options that several commands share, opened from a command's own arguments by name."""

from collections.abc import Mapping
from typing import Any

from stacproc.analysis.forest_mask import ForestMask
from stacproc.inputs.plot_options import given_plots
from stacproc.inputs.plots import Plots
from stacproc.products.product import Product
from stacproc.products.raster_files import Reading
from stacproc.products.rasters import open_maps
from stacproc.years import listed_years

Options = Mapping[str, Any]


def maps_of(options: Options) -> Product:
    """`product`, which may be rasters, with `sd`, `band`, `scale`, `nodata` and `year`."""
    reading = Reading(band_of(options["band"]), options["scale"], options["nodata"])
    years = [] if options["year"] is None else listed_years(options["year"])
    return open_maps(options["product"], options["sd"], years, reading)


def band_of(given: int | str | None) -> int | str | None:
    """A band's number, also as a command line gives it, or else its description."""
    is_number = isinstance(given, str) and given.isdecimal() and len(given) < len("2020")
    return int(str(given)) if is_number else given


def mask_of(options: Options) -> ForestMask | None:
    """`forest_mask`, with `forest_class` and `min_cover`."""
    return ForestMask.from_options(
        *(options[n] for n in ("forest_mask", "forest_class", "min_cover"))
    )


def plots_of(options: Options, quantity: str = "agb") -> Plots | None:
    """`plots`, with `plots_crs`, `column` and `sheet`."""
    plots, crs, column, sheet = (options[n] for n in ("plots", "plots_crs", "column", "sheet"))
    return given_plots(plots, crs, column, sheet, quantity)
