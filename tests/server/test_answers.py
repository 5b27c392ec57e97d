import io
import json
import zipfile

import numpy as np
import pyproj
import pytest
import rasterio
import requests

import stacproc
from stacproc.products.catalog import write_catalog
from stacproc.products.store import Store
from tests.server.forked import served
from tests.server.landscape import PATTERN, box
from tests.support.products import make_product


def test_the_description_frames_the_product_the_short_way_round(site):
    product = requests.get(f"{site}viewer/product").json()
    assert product["bounds"] == [10, -17, -179, 52]
    assert product["summary"] == "4 tiles at 100 m"
    assert {layer["name"]: layer["periods"] for layer in product["layers"]} == {
        **{name: ["2019", "2021"] for name in ("agb", "agb_sd")},
        **{name: ["2019-2021"] for name in ("change", "change_sd", "change_qf")},
    }


@pytest.mark.parametrize(
    ("longitude", "latitude", "expected"),
    [
        (10 + 700.5 / 1125, 52 - 300.5 / 1125, [390, PATTERN[300, 700]]),
        (10.1, 51.1, [390, 0]),
        (10.1, 51.9, [390, None]),
        (11, 52, [200]),  # a corner belongs to the tile that it names
        (180.5, -16.5, [300]),
        (-180.5, -16.5, [50]),
        (0, -90, []),
    ],
)
def test_a_pixel_has_the_values_in_the_files(site, longitude, latitude, expected):
    answer = requests.get(f"{site}viewer/pixel", {"lon": longitude, "lat": latitude}).json()
    assert [year.get("agb") for year in answer["years"]] == expected


def test_a_pixel_has_its_flags_and_its_change_in_words(tmp_path):
    flags = {"retrieval_flags": np.full(PATTERN.shape, 2 + 64, np.uint16)}
    maps = {("N52E010", 2019): (300, 20, flags), ("N52E010", 2021): (0, 0, flags)}
    with served(make_product(tmp_path, maps)) as site:
        answer = requests.get(f"{site}viewer/pixel", {"lon": 10.5, "lat": 51.5}).json()
    assert answer["years"][1]["flags"] == ["L-band was used", "Set to 0 by land cover or water"]
    assert answer["changes"][0]["quality"] == "Loss"


def hectares(west, south, east, north):
    equal_area = pyproj.Proj(proj="cea", ellps="WGS84", over=True)
    (left, right), (bottom, top) = equal_area([west, east], [south, north])
    return (right - left) * (top - bottom) / 1e4


@pytest.mark.parametrize("east", [180.1, -179.9])
def test_a_total_across_180_degrees_counts_both_sides(site, east):
    row = requests.post(f"{site}viewer/total/2021", json=box(179.9, -16.6, east, -16.5)).json()
    assert row["total_agb_mg"] == pytest.approx(175 * hectares(0, -16.6, 0.2, -16.5), rel=1e-4)


def test_a_total_of_change_is_later_minus_earlier(site):
    bounds = 10.05, 51.05, 10.1, 51.1
    row = requests.post(f"{site}viewer/total/2019-2021", json=box(*bounds)).json()
    assert row["total_change_mg"] == pytest.approx(-390 * hectares(*bounds), rel=1e-4)


def test_an_outline_that_crosses_itself_counts_both_its_halves(site):
    ring = [[11.1, 51.1], [11.2, 51.2], [11.2, 51.1], [11.1, 51.2], [11.1, 51.1]]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    row = requests.post(f"{site}viewer/total/2021", json=geometry).json()
    assert row["total_agb_mg"] == pytest.approx(100 * hectares(11.1, 51.1, 11.2, 51.2), rel=1e-3)


@pytest.mark.parametrize(
    "geometry", [{"type": "Point", "coordinates": [11.5, 51.5]}, box(11.1, 51.1, 11.1, 51.2)]
)
def test_a_total_needs_an_area(site, geometry):
    assert requests.post(f"{site}viewer/total/2021", json=geometry).status_code == 400


def test_a_product_with_no_map_yet_is_served_and_says_so(tmp_path):
    write_catalog(Store(tmp_path))
    with served(tmp_path) as site:
        assert requests.get(f"{site}stac/search?bbox=0,0,1,1&sortby=id").json()["features"] == []
        assert "Nothing is mapped" in requests.get(f"{site}viewer/product").json()["description"]


def test_the_whole_world_holds_every_tile(site):
    row = requests.post(f"{site}viewer/total/2019", json=box(-180, -90, 180, 90)).json()
    assert row["total_agb_mg"] == pytest.approx(390 * hectares(10, 51, 11, 52), rel=1e-6)


def test_a_downloaded_map_states_its_systematic_error(site, tmp_path):
    view = {"west": 11.2, "south": 51.2, "east": 11.4, "north": 51.4}
    answer = requests.get(f"{site}viewer/download/agb/2021", view)
    zipfile.ZipFile(io.BytesIO(answer.content)).extractall(tmp_path)
    (row,) = stacproc.stats(tmp_path / "agb_2021.tif", aoi=box(*view.values()), year=2021)
    assert row.mean_agb == pytest.approx(200)
    with rasterio.open(tmp_path / "agb_2021.tif") as file:
        assert json.loads(file.tags()["stacproc"])["years"]["2021"]["systematic_error"] == 0.1
