"""A small simulated input catalog, for tests that go from end to end."""

from pathlib import Path

import pytest

from stacproc.inputs.regions.files import read_region
from stacproc.inputs.regions.tiles import select_region
from stacproc.simulate.biomes import HILLS
from stacproc.simulate.simulation import Scenario, simulate

BOUNDS = (10.4, 51.4, 10.55, 51.55)  # in N52E010


def small_catalog(path, bounds=BOUNDS, years=(2020,), bands="cl", dates=4, biome=HILLS, **scenario):
    """Simulate `bounds`, which may cross tile edges or run past 180°, in the folder `path`.

    `bands` holds "c", "l" or both, and `dates` counts the Sentinel-1 passes of a year. The result
    has `.profile`, `.truth(year, grid)`, and `.write_profile(name, section={...})` for variants.
    """
    wanted = Scenario(biome, tuple(bounds), tuple(years), "".join(bands), dates, **scenario)
    return simulate(wanted, Path(path))


def read_features(aoi):
    return read_region(aoi).features


def select_tiles(*args, **options):
    return select_region(*args, **options)[0]


# For tests that open a file which has no georeference. pytest drops the product's own filter.
UNPLACED_FILE = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
