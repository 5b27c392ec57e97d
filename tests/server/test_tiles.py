import io
import math

import numpy as np
import pytest
import rasterio
import requests
from affine import Affine
from morecantile import Tile
from PIL import Image

from stacproc.grid import Tile as Degree
from stacproc.products.entry import Entry
from stacproc.products.layers import LAYERS
from stacproc.products.product import Product
from stacproc.products.store import Store
from stacproc.server.contents import Contents
from stacproc.server.tiles import mosaic
from stacproc.server.tiles.routes import Tiles
from tests.server.forked import served
from tests.server.landscape import PATTERN

# The ends and the middle of ColorBrewer's YlGn.
PALEST, MIDDLE, DARKEST = (255, 255, 229, 255), (120, 198, 121, 255), (0, 69, 41, 255)


def locate(longitude, latitude, zoom):
    """A point's tile and pixel, by the formula of the OpenStreetMap wiki."""
    x = (longitude + 180) / 360 * 2**zoom
    y = (1 - math.asinh(math.tan(math.radians(latitude))) / math.pi) / 2 * 2**zoom
    return Tile(int(x), int(y), zoom), int(y % 1 * 256), int(x % 1 * 256)


def rgba(content):
    return np.asarray(Image.open(io.BytesIO(content)).convert("RGBA"))


def colour_at(url, longitude, latitude, zoom, query=""):
    tile, row, column = locate(longitude, latitude, zoom)
    response = requests.get(f"{url}/{zoom}/{tile.x}/{tile.y}.png{query}")
    assert response.headers["Content-Type"] == "image/png", response.text
    return pytest.approx(rgba(response.content)[row, column].tolist(), abs=2)


@pytest.mark.parametrize("zoom", [3, 6, 7, 10, 16])
def test_each_zoom_has_each_item_in_its_place_and_colour(site, zoom):
    url = f"{site}tiles/agb/2021"
    assert colour_at(url, 11.5, 51.5, zoom) == MIDDLE
    assert colour_at(url, 10.1, 51.1, zoom) == PALEST  # 0 is drawn
    assert colour_at(url, 10.1, 51.9, zoom) == (0, 0, 0, 0)  # and no data is not
    assert colour_at(url, 12.5, 51.5, zoom) == (0, 0, 0, 0)
    assert colour_at(url, 179.9, -16.5, zoom, "?max=100") == MIDDLE
    assert colour_at(url, -179.9, -16.5, zoom, "?max=100") == DARKEST


@pytest.mark.parametrize("zoom", [5, 9])
def test_change_and_its_flag_have_their_own_colours(site, zoom):
    assert colour_at(f"{site}tiles/change/2019-2021", 10.1, 51.1, zoom) == (0x54, 0x30, 5, 255)
    assert colour_at(f"{site}tiles/change_qf/2019-2021", 10.1, 51.1, zoom) == (0x8C, 0x51, 10, 255)


@pytest.mark.filterwarnings("ignore:Use `@` matmul")  # rasterio's own
def test_close_up_each_pixel_has_the_value_beneath_its_centre(landscape):
    product = Product.open(landscape)
    tile, _, _ = locate(11, 51.5, 13)  # across the edge of two items
    values = mosaic.near(product.store, product.entries(years=2021), LAYERS["agb"], tile)

    steps = (np.arange(256) + 0.5) / 256
    columns = ((tile.x + steps) / 2**13 * 360 - 180 - 10) * 1125
    latitudes = np.degrees(2 * np.arctan(np.exp(np.pi - 2 * np.pi * (tile.y + steps) / 2**13))) - 90
    rows = (52 - latitudes) * 1125
    both = np.hstack([PATTERN, np.full_like(PATTERN, 200)])
    clear = np.ix_(*(abs(index % 1 - 0.5) < 0.48 for index in (rows, columns)))  # of an edge
    assert columns[0] < 1125 < columns[-1]
    np.testing.assert_array_equal(
        values[clear], both[np.ix_(rows.astype(int), columns.astype(int))][clear]
    )


@pytest.mark.parametrize("zoom", range(4, 12))
def test_there_is_no_seam_between_items(site, zoom):
    tile, row, column = locate(11, 51.5, zoom)
    picture = rgba(requests.get(f"{site}tiles/agb/2021/{zoom}/{tile.x}/{tile.y}.png").content)
    assert (picture[row, max(column - 3, 0) : column + 4, 3] == 255).all()


def test_far_out_a_tile_shows_means_and_not_single_pixels(landscape):
    product = Product.open(landscape)
    tile, row, column = locate(10.6, 51.5, 6)
    miniatures = mosaic.Miniatures(product.store)
    values, _ = miniatures.far(product.entries(years=2021), LAYERS["agb"], tile)
    around = values[row - 9 : row + 9, column - 9 : column + 9]
    assert around == pytest.approx(100 + 20 * 3 + 3 * 2, abs=4)


def test_the_whole_world_is_drawn_without_opening_a_file(landscape, tmp_path):
    entries = Product.open(landscape).entries(years=2021)
    tile, row, column = locate(11.5, 51.5, 2)
    values, missing = mosaic.Miniatures(Store(tmp_path)).far(entries, LAYERS["agb"], tile)
    assert (values[row, column], missing) == (200, 0)


def test_a_tile_that_cannot_wait_shows_what_is_missing_and_fills_in(landscape, tmp_path):
    (model,) = Product.open(landscape).entries(years=2019)
    entries = []
    for tile in (Degree(north, west) for north in range(2, 10) for west in range(1, 11)):
        (tmp_path / tile.id).hardlink_to(landscape / model.assets["agb"])
        item = {"properties": {}}
        assets = {"agb": tile.id}
        entries.append(Entry(tile.id, "agb", (2019,), tile.grid(), assets, item.copy))
    tiles = Tiles(Contents(Product(Store(tmp_path), entries)))

    answers = [tiles.png("agb", "2019", Tile(8, 7, 4), None, wait=0) for _ in range(3)]
    assert [missing for _, missing in answers] == [48, 16, 0]
    alphas = [set(rgba(content)[..., 3].ravel().tolist()) for content, _ in answers]
    assert alphas == [{0, 90, 255}, {0, 90, 255}, {0, 255}]


def test_tilejson_leads_to_the_tiles(site):
    document = requests.get(f"{site}tiles/agb/2019/tilejson.json?max=780").json()
    assert document["bounds"] == [10, 51, 11, 52]
    tile, row, column = locate(10.5, 51.5, document["maxzoom"])
    picture = rgba(requests.get(document["tiles"][0].format(**tile._asdict())).content)
    assert picture[row, column].tolist() == pytest.approx(MIDDLE, abs=2)


def test_an_unchanged_tile_is_not_sent_again(site):
    url = f"{site}tiles/agb/{{}}/5/16/10.png"
    tag = {"If-None-Match": requests.get(url.format(2021)).headers["ETag"]}
    assert requests.get(url.format(2021), headers=tag).status_code == 304
    assert requests.get(url.format(2019), headers=tag).status_code == 200


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("height/2021/0/0/0.png", 404, "agb, agb_sd"),
        ("agb/2020/tilejson.json", 404, "2019, 2021"),
        ("change/2021/0/0/0.png", 404, "2019-2021"),
        ("agb/2021/1/2/0.png", 404, "0 to 1"),
        ("agb/2021/99/0/0.png", 400, "24"),
        ("agb/2021/0/0/0.png?max=nan", 400, "max"),
    ],
)
def test_a_wrong_tile_is_told_what_there_is(site, path, status, words):
    response = requests.get(f"{site}tiles/{path}")
    assert response.status_code == status
    assert words in response.json()["description"]


def test_a_folder_of_esas_files_is_served_with_its_zeros_and_its_credit(tmp_path):
    name = "N10E010_ESACCI-BIOMASS-L4-AGB-MERGED-100m-2020-fv5.0.tif"
    values = np.repeat(np.uint16([[0, 200]]), 600, 1).repeat(600, 0)
    size = 0.00088888888888
    where = {"crs": "EPSG:4326", "transform": Affine(size, 0, 10, 0, -size, 10)}
    with rasterio.open(
        tmp_path / name, "w", "GTiff", 1200, 600, 1, dtype="uint16", nodata=0, **where
    ) as file:
        file.write(values, 1)

    with served(tmp_path) as site:
        for zoom in (5, 10):
            assert colour_at(f"{site}tiles/agb/2020", 10.2, 9.8, zoom) == PALEST
            assert colour_at(f"{site}tiles/agb/2020", 10.8, 9.8, zoom) == MIDDLE
        assert "ESA" in requests.get(f"{site}tiles/agb/2020/tilejson.json").json()["attribution"]
        (item,) = requests.get(f"{site}stac/search").json()["features"]
        assert requests.get(item["assets"]["agb"]["href"]).content == (tmp_path / name).read_bytes()
        assert requests.get(f"{site}viewer/pixel?lon=10.2&lat=9.8").json()["years"][0]["agb"] == 0
