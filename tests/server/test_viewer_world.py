"""The viewer on a map of the whole Earth, as ESA's coarse files are."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from playwright.sync_api import expect
from pyproj import Geod, Transformer

from tests.server.forked import served
from tests.server.landscape import box
from tests.server.test_answers import hectares
from tests.server.test_viewer import drop, look


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """100 Mg/ha everywhere, with an SD of 20."""
    folder = tmp_path_factory.mktemp("world")
    transform = rasterio.Affine(0.5, 0, -180, 0, -0.5, 90)
    for layer, value in (("AGB", 100), ("AGB_SD", 20)):
        name = f"ESACCI-BIOMASS-L4-{layer}-MERGED-50000m-2020-fv6.0.tif"
        with rasterio.open(
            folder / name, "w", "GTiff", 720, 360, 1, 4326, transform, "uint16"
        ) as file:
            file.write(np.full((1, 360, 720), value, "uint16"))
    with served(folder) as url:
        yield url


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 368 + 900, "height": 600}) as context:
        yield context.new_page()


def summed(page, world, corners):
    look(page, world, "map=2/0/0&area=" + ";".join(f"{y},{x}" for x, y in corners))
    with page.expect_download() as saving:
        page.get_by_role("button", name="Download the totals").click()
    return pd.read_csv(saving.value.path()).iloc[0]


@pytest.mark.parametrize(("west", "east"), [(-170, 170), (170, 190), (360, 700)])
def test_a_wide_area_is_summed_as_it_is_drawn(page, world, west, east):
    row = summed(page, world, [(west, 0), (west, 9), (east, 9), (east, 0)])
    assert row.total_agb_mg == pytest.approx(100 * hectares(0, 0, 1, 9) * (east - west), rel=1e-3)
    expect(page.locator("#result")).not_to_contain_text(re.compile("hold (all|the) error"))


def test_a_slanting_edge_is_summed_where_the_screen_has_it(page, world):
    corners = [(0, 0), (60, 0), (60, 70)]
    mercator = Transformer.from_crs(4326, 3857, always_xy=True)
    on_screen = shapely.Polygon(mercator.itransform(corners)).segmentize(20_000)
    outline = mercator.transform(*on_screen.exterior.xy, direction="INVERSE")
    square_metres, _ = Geod(ellps="WGS84").polygon_area_perimeter(*outline)
    assert summed(page, world, corners).area_ha == pytest.approx(square_metres / 1e4, rel=1e-3)


@pytest.mark.parametrize(("zoom", "middle"), [(2, 0), (2, 100), (4, 180), (4, -400), (1, 30)])
def test_a_wide_view_is_saved_as_it_is_seen(page, world, zoom, middle):
    look(page, world, f"map={zoom}/0/{middle}")
    with page.expect_download() as saving:
        page.get_by_role("button", name="Download the map").click()
    with zipfile.ZipFile(saving.value.path()) as bundle:
        content = bundle.read("agb_2020.tif")
    with rasterio.MemoryFile(content) as file, file.open() as raster:
        west, _, east, _ = raster.bounds
        assert not raster.read(1, masked=True)[1:-1, 1:-1].mask.any()
    seen = min(900 / 256 / 2**zoom * 360, 360)
    assert east - west == pytest.approx(seen, abs=1)
    assert seen == 360 or (west + east) / 2 % 360 == pytest.approx(middle % 360, abs=0.5)


def test_a_file_across_180_is_shown_in_one_piece(page, world):
    look(page, world, "")
    drop(page, "fiji.json", json.dumps(box(177, -19, -179, -16)).encode())
    zoom, _, longitude = map(float, re.search("map=([^&]+)", page.url)[1].split("/"))
    assert zoom > 6 and longitude % 360 == pytest.approx(179, abs=0.1)
