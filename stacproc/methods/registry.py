"""The retrieval methods by name. A method is a module with the three functions below."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.methods.base import (
    BIOMASAR_VERSION,
    Keep,
    Progress,
    RegionalFit,
    Settings,
    YearMap,
    keep_nothing,
)

if TYPE_CHECKING:
    from stacproc.inputs.plots import Plots

METHODS = {**dict.fromkeys(("cci", "joint", "globbiomass"), BIOMASAR_VERSION), "casino": 1}
"""Each method's retrieval version. Raise it in a release that gives other pixels from the same
inputs and settings, so that a change across the two releases is warned of."""


def check(settings: Settings) -> None:
    """Refuse a profile that lacks what the method needs."""
    _method(settings).check(settings)


def fit_region(
    settings: Settings,
    tiles: Sequence[Tile],
    years: Sequence[int],
    plots: "Plots | None",
    keep: Keep = keep_nothing,
) -> RegionalFit | None:
    """Fit the method to plots, once, before any tile job. None where there is nothing to fit."""
    return _method(settings).fit_region(settings, tiles, years, plots, keep)


def map_tile(
    settings: Settings,
    tile: Tile,
    years: Sequence[int],
    threads: int | None = None,
    progress: Progress | None = None,
) -> dict[int, YearMap | None]:
    """Map a tile in each year. None stands for a year with nothing to map."""
    return _method(settings).map_tile(settings, tile, years, threads, progress)


def _method(settings: Settings) -> ModuleType:
    if settings.method not in METHODS:
        raise InputError(f"There is no method {settings.method!r}. Use {', '.join(METHODS)}.")
    module = "casino" if settings.method == "casino" else "biomasar.tile"
    return import_module(f"stacproc.methods.{module}")
