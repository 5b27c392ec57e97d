import json
import shutil

import numpy as np
import odc.stac
import pystac
import pytest
import rasterio

from stacproc.grid import Grid, Tile
from stacproc.products.catalog import rebuild
from stacproc.products.changes import publish_change
from stacproc.products.layers import LAYERS
from stacproc.products.product import Product
from stacproc.products.publish import publish_item
from stacproc.products.store import Store
from tests.support.products import make_product
from tests.support.stac_schemas import checksums, linked_documents, schema_errors

GRID = Tile.parse("N52E010").grid()


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    """Made in one folder and then moved, as the relative links allow."""
    later = np.full(GRID.shape, 100.4)
    later[0], later[1] = np.nan, 10.2
    maps = {("N52E010", 2019): (99.6, 30.4), ("N52E010", 2021): (later, 40.4)}
    fitted = {"images": [{"contrast_db": np.float32("nan"), "pixels": np.int64(3)}]}
    made = make_product(tmp_path_factory.mktemp("made") / "out", maps, calibration=fitted)
    return made.rename(tmp_path_factory.mktemp("moved") / "a b ü")


def item_of(product, id):
    return (
        pystac.Catalog.from_file(product / "catalog.json").get_items(id, recursive=True).__next__()
    )


def pixels(item, name):
    with rasterio.open(item.assets[name].get_absolute_href()) as file:
        return file.read(1)


def test_every_document_meets_its_schemas(product):
    documents = linked_documents(product).values()
    assert len(documents) == 6
    assert [error for document in documents for error in schema_errors(document)] == []


def test_the_core_schema_can_fail(product):
    item = json.loads((product / "agb/N52E010/N52E010_2021.json").read_text())
    item["properties"]["gsd"] = -100
    assert "item.json" in schema_errors(item)[0]


def test_the_extensions_schemas_can_fail(product, shared):
    item = json.loads((product / "agb/N52E010/N52E010_2021.json").read_text())
    item["properties"]["proj:epsg"] = 4326
    assert schema_errors(item)


def test_items_have_their_assets_and_a_change_shares_the_later_years(product):
    found = checksums(product)
    assert set(found["N52E010_2021"]) == {
        *("agb", "agb_sd", "retrieval_flags", "l_weight", "observations"),
        *("calibration", "thumbnail"),
    }
    change = found["N52E010_2019_2021"]
    assert set(change) == {"change", "change_sd", "change_qf", "agb", "agb_sd", "thumbnail"}
    assert change["agb"] == found["N52E010_2021"]["agb"] != found["N52E010_2019"]["agb"]


def test_change_comes_from_the_published_integers(product):
    item = item_of(product, "N52E010_2019_2021")
    assert pixels(item, "change")[:3, 0].tolist() == [-32768, -90, 0]  # 100.4 − 99.6 would give 1
    assert pixels(item, "change_sd")[:3, 0].tolist() == [65535, 50, 50]
    assert pixels(item, "change_qf")[:3, 0].tolist() == [255, 1, 3]


def test_the_item_states_its_mean_and_area(product):
    properties = item_of(product, "N52E010_2019").properties
    assert properties["stacproc:mean_agb"] == 100
    assert properties["stacproc:mapped_ha"] == pytest.approx(111.258 * 69.44 * 100, rel=1e-3)


def test_calibration_is_json_that_a_browser_can_parse(product):
    (path,) = product.glob("data/N52E010/2021/*calibration*")
    assert json.loads(path.read_text())["images"] == [{"contrast_db": None, "pixels": 3}]


@pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")
def test_odc_stac_loads_an_item_on_its_own_grid(product):
    item = item_of(product, "N52E010_2021")
    item.make_asset_hrefs_absolute()
    agb = odc.stac.load([item], bands=["agb"]).agb
    assert (agb.shape, agb.dtype, agb.nodata) == ((1, 1125, 1125), "uint16", 65535)
    assert agb.values[0, :3, 0].tolist() == [65535, 10, 100]


def test_unrounded_layers_on_any_grid(tmp_path):
    store, grid = Store(tmp_path), Grid(633, 126, 3, 2, 1 / 0.3)
    agb, sd = LAYERS["agb"].as_float(), LAYERS["agb_sd"].as_float()
    entries = [
        publish_item(store, "agb", f"area_{year}", grid, [year], dict.fromkeys((agb, sd), values))
        for year, values in ((2019, np.full((2, 3), 0.25)), (2020, np.full((2, 3), 0.75)))
    ]
    publish_change(store, *entries)
    rebuild(tmp_path)
    opened = Product.open(tmp_path)
    assert opened.entries()[0].grid.bounds == pytest.approx((9.9, 51.6, 10.8, 52.2))
    assert (opened.read("change", (2019, 2020), grid) == 0.5).all()
    assert not any(schema_errors(d) for d in linked_documents(tmp_path).values())


def test_a_copy_that_keeps_no_times_lists_the_same(product, tmp_path):
    copy = shutil.copytree(product, tmp_path / "copy", copy_function=shutil.copyfile)
    assert Product.open(copy).entries() == Product.open(product).entries()
