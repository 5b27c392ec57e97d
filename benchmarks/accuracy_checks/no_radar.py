"""The map that cover, height and the prior give without any radar: what the radar must beat."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stacproc.grid import Tile
from stacproc.inputs.ancillary import read_ancillary
from stacproc.inputs.profile.loading import load_profile
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader
from stacproc.methods import windows
from stacproc.methods.base import YearMap
from stacproc.methods.biomasar.retrieval import Retrieval
from stacproc.products.catalog import rebuild
from stacproc.products.changes import update_changes
from stacproc.products.publish import publish_year
from stacproc.products.store import Store
from stacproc.science.biomasar import scatter

NO_RADAR = "no radar"


def without_radar(profile: Profile, tile: Tile, year: int) -> YearMap:
    """Each pixel's expected AGB, with its scatter and the level's error as the SD."""
    reader = Reader(profile, windows.search_bounds(tile))
    level = Retrieval("joint").level(read_ancillary(reader, year, tile.grid(), False))
    agb = level.without_radar
    random = level.unexplained * scatter.variance(level.expected) * level.scale**2
    layers = {"agb": agb, "agb_sd": np.sqrt(random + (level.error * agb) ** 2)}
    return YearMap(layers, {}, {}, 0, {"stacproc:systematic_error": level.error})


def publish_without_radar(profile: Path, tile: Tile, years: Sequence[int], out: Path) -> None:
    store = Store(out)
    for year in years:
        mapped = without_radar(load_profile(profile), tile, year)
        publish_year(store, tile, year, mapped.layers, None, mapped.properties)
    update_changes(store, tile.id)
    rebuild(store)
