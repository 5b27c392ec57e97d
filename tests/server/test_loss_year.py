"""The year of a clearing: in tiles, clicks, exports and styles."""

import io
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
import rasterio
from morecantile import Tile
from PIL import Image
from playwright.sync_api import expect

import stacproc
from stacproc.products import layout
from stacproc.products.catalog import rebuild
from stacproc.products.product import Product
from stacproc.products.publish import Draft
from stacproc.server.contents import Contents
from stacproc.server.tiles.routes import Tiles
from stacproc.server.viewer import answers
from tests.server.forked import served
from tests.server.landscape import box
from tests.support.products import make_product

GREY, ORANGE, DARK_RED = (224, 224, 224), (254, 217, 118), (128, 0, 38)


@pytest.fixture(scope="module")
def cleared(tmp_path_factory):
    """From west to east, a third each: not cleared, cleared in 2020, and in 2021."""
    path = tmp_path_factory.mktemp("cleared")
    product = Product.open(make_product(path, {("N52E010", y): (99, 9) for y in (2019, 2021)}))
    (change,) = product.entries(layout.CHANGE)
    draft = Draft(product.store, layout.CHANGE, change.id, change.grid, change.years)
    years = np.tile(np.repeat(np.float32([0, 2020, 2021]), 375), (1125, 1))
    item = change.item
    draft.publish(item["assets"] | draft.write_layers({"loss_year": years}), item["properties"])
    rebuild(path)
    return path


@pytest.mark.filterwarnings("ignore:Use `@` matmul")  # rasterio's own
@pytest.mark.parametrize("tile", [Tile(33, 21, 6), Tile(67, 42, 7)])
def test_each_year_has_its_colour_from_near_and_far(cleared, tile):
    png, _ = Tiles(Contents(Product.open(cleared))).png("loss_year", "2019-2021", tile, None, None)
    colours = [rgba for _, rgba in Image.open(io.BytesIO(png)).convert("RGBA").getcolors()]
    drawn = sorted(rgba[:3] for rgba in colours if rgba[3])
    np.testing.assert_allclose(drawn, [DARK_RED, GREY, ORANGE], atol=1)


def test_the_viewer_has_its_legend_and_its_value(cleared):
    product = Product.open(cleared)
    layer = answers.description(Contents(product))["layers"][-1]
    titles = [code["title"] for code in layer["classes_in"]["2019-2021"]]
    assert titles == ["Not cleared", "2020", "2021"]
    years = [answers.pixel(product, x, 51.5)["changes"][0]["loss_year"] for x in (10.1, 10.5)]
    assert years == [0, 2020]


def test_it_is_exported_with_its_period(cleared, tmp_path):
    aoi = box(10.2, 51.4, 10.8, 51.6)
    tiff = stacproc.export(cleared, format="geotiff", layer="loss_year", aoi=aoi, out=tmp_path)
    with rasterio.open(tiff.files[0]) as file:
        assert file.descriptions == ("loss_year_2019_2021",)
        assert np.unique(file.read(1)).tolist() == [0, 2020, 2021]
    entries = ElementTree.parse(tiff.styles[0]).iter("paletteEntry")
    assert [entry.get("value") for entry in entries] == ["0", "2020", "2021"]
    cube = stacproc.export(cleared, format="netcdf", aoi=aoi, out=tmp_path)
    with netCDF4.Dataset(cube.files[0]) as file:
        assert file["loss_year"][5, [0, 225, -1]].tolist() == [0, 2020, 2021]
    with pytest.raises(stacproc.InputError, match="give --year 2019 --year 2021"):
        stacproc.export(cleared, format="geotiff", layer="loss_year", year=2021, out=tmp_path)


def test_a_click_names_the_year(browser, cleared):
    with served(cleared) as site, browser.new_context() as context:
        page = context.new_page()
        page.goto(f"{site}#layer=loss_year&pixel=51.5,10.5")
        expect(page.locator("#legend li")).to_have_text(["Not cleared", "2020", "2021"])
        expect(page.locator(".figure")).to_have_text("2020 is the year of the latest clearing")
