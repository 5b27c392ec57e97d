import numpy as np
import pytest

from stacproc.products.about import About
from stacproc.products.store import Store
from tests.server.conftest import browser  # noqa: F401
from tests.server.landscape import MARKUP
from tests.support.products import make_product

PRIVATE = "/home/Ann Lee/secret project"
TITLE = "<i>Simulated</i> harvests & more"


@pytest.fixture(scope="session")
def product(tmp_path_factory):
    """390 Mg/ha in 10.4 to 10.7° E, 51.3 to 51.6° N. By 2021, a northern tenth is cleared."""
    path = tmp_path_factory.mktemp("reported") / "maps"
    before = np.full((1125, 1125), np.nan, np.float32)
    before[450:788, 450:788] = 390
    after = np.where(np.arange(1125)[:, None] < 484, 0 * before, before)
    made = {
        "settings_id": "a",
        "settings": {
            "method": "cci",
            "c_band": {"files": {"vv": [f"{PRIVATE}/s1/*.tif"]}, "units": "db"},
            "l_band": {"stac": "https://example.org/stac", "collection": "alos-palsar-mosaic"},
        },
        "inputs": {"l_band": {"collection": "alos-palsar-mosaic", "items": ["a"], "year": 2021}},
        "warnings": [
            "The level rests on the default. Give --plots, [biomass_prior] or [canopy_height].",
            MARKUP,
            f"Could not read {PRIVATE}/height.tif: it is cut short",
        ],
        "systematic_error": 0.4,
        "level": {"shares": {"biomass_prior": 1}},
    }
    About(TITLE, "Forest office", "CC-BY-4.0").save(Store(path))
    maps = {
        ("N52E010", y): (agb, np.hypot(30, 0.4 * agb)) for y, agb in ((2019, before), (2021, after))
    }
    return make_product(path, maps, properties={f"stacproc:{k}": v for k, v in made.items()})
