"""The map that cover, height and the prior give without any radar: what the radar must beat."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stacproc.grid import Tile
from stacproc.inputs.profile.loading import load_profile
from stacproc.inputs.reading import Reader
from stacproc.methods import windows
from stacproc.methods.biomasar.ancillary import Ancillary
from stacproc.products.catalog import rebuild
from stacproc.products.changes import update_changes
from stacproc.products.publish import publish_year
from stacproc.products.store import Store
from stacproc.science.biomasar import scatter
from stacproc.science.biomasar.model import BiomassModel

NO_RADAR = "no radar"


def publish_without_radar(profile: Path, tile: Tile, years: Sequence[int], out: Path) -> None:
    """Publish each pixel's expected AGB, with its scatter and the level's error as the SD."""
    loaded, store = load_profile(profile), Store(out)
    for year in years:
        reader = Reader(loaded, windows.search_bounds(tile))
        level = Ancillary(reader, tile.bounds, year, BiomassModel).level(tile.bounds)
        agb = level.expected
        sd = np.sqrt(level.unexplained * scatter.variance(agb) + (level.error * agb) ** 2)
        properties = {"stacproc:systematic_error": level.error}
        publish_year(store, tile, year, {"agb": agb, "agb_sd": sd}, properties=properties)
    update_changes(store, tile.id)
    rebuild(store)
