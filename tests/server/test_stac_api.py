import json
import random
import re
from datetime import UTC, datetime

import numpy as np
import odc.stac
import pystac_client
import pytest
import requests
import stackstac

from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.products.entry import Entry
from stacproc.products.product import Product
from stacproc.products.store import Store
from stacproc.server.stac.parameters import Search
from stacproc.server.stac.search import ItemIndex, Query, boxes
from tests.server.landscape import CHANGE, MAPS, PATTERN, box
from tests.support.stac_schemas import schema_errors

HAINICH = {"N52E010_2019", "N52E010_2021", CHANGE}
FIJI = {"S16E179_2021", "S16W180_2021"}


@pytest.fixture(scope="module")
def client(site):
    return pystac_client.Client.open(f"{site}stac")


def ids(search):
    return [item["id"] for item in search.items_as_dicts()]


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({}, {*MAPS, CHANGE}),
        ({"collections": ["agb"]}, MAPS),
        ({"collections": ["other"]}, set()),
        ({"ids": [CHANGE, "N52E011_2021", "none"]}, {CHANGE, "N52E011_2021"}),
        ({"ids": [CHANGE], "collections": ["agb"]}, set()),
        ({"bbox": [10.2, 51.2, 10.4, 51.4]}, HAINICH),
        ({"bbox": [10.2, 51.2, 10.2, 51.2]}, HAINICH),
        ({"bbox": [10.2, 51.2, 0, 10.4, 51.4, 900]}, HAINICH),
        ({"bbox": [179.5, -17, -179.5, -16]}, FIJI),
        ({"intersects": {"type": "Point", "coordinates": [11.5, 51.5]}}, {"N52E011_2021"}),
        # Its bounding box holds both tiles, but it passes north of the western one.
        (
            {"intersects": {"type": "LineString", "coordinates": [[10, 55], [11.9, 51.5]]}},
            {"N52E011_2021"},
        ),
        ({"datetime": "2019"}, {"N52E010_2019", CHANGE}),
        ({"datetime": "2020-06-01T00:00:00Z"}, {CHANGE}),
        ({"datetime": "../2018-12-31T23:59:59Z"}, set()),
        ({"datetime": "2021-12-31T23:59:59Z/..", "bbox": [-180, -90, 180, 0]}, FIJI),
    ],
)
def test_pystac_client_finds_each_match_once_across_pages(client, method, query, expected):
    found = ids(client.search(method=method, limit=2, **query))
    assert sorted(found) == sorted(expected)


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(
    ("sortby", "expected"),
    [
        (["-id"], sorted(MAPS, reverse=True)),
        (["properties.datetime", "-id"], ["N52E010_2019", "S16W180_2021", "S16E179_2021"]),
        (["-properties.stacproc:mean_agb"], ["N52E010_2019", "S16W180_2021", "N52E011_2021"]),
        (["-grid:code", "datetime"], ["S16W180_2021", "S16E179_2021", "N52E011_2021"]),
    ],
)
def test_sorting_holds_across_pages(client, method, sortby, expected):
    found = ids(client.search(method=method, collections=["agb"], sortby=sortby, limit=2))
    assert found[: len(expected)] == expected


def test_a_collections_items_are_filtered_counted_and_paged_both_ways(site):
    query = {"bbox": "10,50,13,53", "limit": 2, "sortby": "id"}
    first = requests.get(f"{site}stac/collections/agb/items", query).json()
    second = requests.get(link(first, "next")).json()
    assert (first["numberMatched"], first["numberReturned"]) == (3, 2)
    assert [item["id"] for item in second["features"]] == ["N52E011_2021"]
    assert link(second, "next") is None
    assert requests.get(link(second, "prev")).json()["features"] == first["features"]


def link(document, rel):
    return next((each["href"] for each in document["links"] if each["rel"] == rel), None)


def test_every_document_is_valid_and_every_link_leads_somewhere(site):
    waiting, seen, kinds = [f"{site}stac"], set(), set()
    while waiting:
        if (url := waiting.pop()) in seen:
            continue
        seen.add(url)
        assert url.startswith(site)
        response = requests.get(url, allow_redirects=False)
        assert response.status_code == 200, url
        body = response.json() if "json" in response.headers["Content-Type"] else {}
        for document in (body, *body.get("features", ())):
            waiting += [each["href"] for each in document.get("links", ())]
        if body.get("type") in ("Catalog", "Collection", "Feature"):
            assert schema_errors(body) == []
            kinds.add(body["id"])
    assert kinds == {"stacproc", "agb", "agb-change", CHANGE, *MAPS}


def test_odc_stac_loads_what_a_search_returns(client):
    items = client.search(collections=["agb"], bbox=[10.2, 51.2, 11.2, 51.4], datetime="2021")
    agb = odc.stac.load(items.item_collection(), bands=["agb"]).agb[0]
    assert agb.nodata == 65535
    np.testing.assert_array_equal(agb[:, :1125], np.nan_to_num(PATTERN, nan=65535))
    assert (agb[:, 1125:] == 200).all()


def test_stackstac_loads_what_a_search_returns(client):
    items = client.search(ids=["N52E010_2021"]).item_collection()
    plain = stackstac.rio_env.LayeredEnv({})  # its own GDAL settings would outlast this test
    cube = stackstac.stack(items, ["agb"], epsg=4326, snap_bounds=False, gdal_env=plain)
    np.testing.assert_array_equal(cube[0, 0].compute(scheduler="sync"), PATTERN)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"bbox": [1, 2, 3]}, "4 or 6"),
        ({"bbox": [0, 5, 1, 4]}, "latitude"),
        ({"bbox": ["nan", 0, 1, 1]}, "finite"),
        ({"bbox": [0, 0, 1, 1], "intersects": box(0, 0, 1, 1)}, "not both"),
        ({"intersects": {"type": "Polygon", "coordinates": [[[0, 0]]]}}, "not a GeoJSON"),
        ({"intersects": box(5e5, 5e6, 6e5, 6e6)}, "longitude and latitude"),
        ({"datetime": "yesterday"}, "(?i)date|RFC"),
        ({"datetime": "2021-01-01T00:00:00Z/2020-01-01T00:00:00Z"}, "(?i)after|before"),
        ({"limit": 0}, "limit"),
        ({"offset": -1}, "offset"),
        ({"query": "x"}, "query is not offered"),
        ({"filter": "id = "}, "not CQL2"),
        ({"filter": "(" * 500 + "a = 1" + ")" * 500}, "nested 16 deep"),
        ({"query": {"id": {"eq": "x"}}}, "query is not offered"),
    ],
)
def test_a_wrong_search_is_told_why(site, query, words):
    def in_url(value):
        if isinstance(value, list):
            return ",".join(map(str, value))
        return json.dumps(value) if isinstance(value, dict) else value

    parameters = {name: in_url(value) for name, value in query.items()}
    url = f"{site}stac/search"
    for response in (requests.get(url, parameters), requests.post(url, json=query)):
        assert response.status_code == 400
        assert re.search(words, response.json()["description"])


def test_an_unknown_sort_field_is_refused_rather_than_passed_over(site):
    response = requests.get(f"{site}stac/search?sortby=colour")
    assert response.status_code == 400
    assert "Cannot sort by 'colour'" in response.json()["description"]


@pytest.mark.parametrize("path", ["x", "x/items", "agb/items/x", f"agb/items/{CHANGE}"])
def test_what_does_not_exist_is_404(site, path):
    response = requests.get(f"{site}stac/collections/{path}")
    assert (response.status_code, response.json()["code"]) == (404, "NotFound")


def test_a_page_is_cut_to_a_thousand_items():
    assert Search(limit=10**6, offset=5).page() == slice(5, 1005)


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    tiles = [Tile(north, west) for north in range(-80, 80, 3) for west in range(-180, 180, 7)]
    entries = [
        Entry(f"{tile.id}_{year}", "agb", (year,), tile.grid(), {}, dict)
        for tile in tiles
        for year in (2018, 2020)
    ]
    return ItemIndex(Product(Store(tmp_path_factory.mktemp("many")), entries))


def test_the_index_agrees_with_looking_at_every_item(many):
    chance = random.Random(0)
    for _ in range(20):
        west, east = chance.uniform(-180, 180), chance.uniform(-180, 180)
        south, north = sorted(chance.uniform(-90, 90) for _ in range(2))
        first = chance.randint(2017, 2021)
        expected = set()
        for entry in many.entries:
            left, bottom, right, top = entry.grid.bounds
            sides = right >= west, left <= east
            beside = all(sides) if west <= east else any(sides)
            if beside and top >= south and bottom <= north and entry.years[0] >= first:
                expected.add(entry.id)
        start = datetime(first, 6, 1, tzinfo=UTC)
        found = many.find(Query(shapes=boxes([west, south, east, north]), start=start))
        assert {many.entries[position].id for position in found} == expected


def test_too_many_items_are_not_read_to_sort_them(many):
    with pytest.raises(InputError, match="At most 2,000 items can be sorted by 'created'"):
        many.find(Query(order=[("created", False)]))


@pytest.mark.parametrize(
    ("wanted", "ids"),
    [
        ("stacproc:mean_agb > 250", {"N52E010_2019", "S16W180_2021"}),
        ("grid:code = 'DEG1-N52E011' OR nothing > 1", {"N52E011_2021"}),
        ("datetime < TIMESTAMP('2020-01-01T00:00:00Z')", {"N52E010_2019"}),
        ({"op": "<", "args": [{"property": "stacproc:mean_agb"}, 60]}, {"S16E179_2021"}),
    ],
)
@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_filter_finds_just_its_items_page_by_page(site, wanted, ids, method):
    search = pystac_client.Client.open(f"{site}stac").search(filter=wanted, method=method, limit=1)
    assert {item["id"] for item in search.items_as_dicts()} == ids


def test_fields_cut_an_item_down(site):
    def first(fields):
        return requests.get(f"{site}stac/search", {"fields": fields}).json()["features"][0]

    item = first("properties.stacproc:years,bbox")
    assert set(item) == {"type", "stac_version", "id", "collection", "bbox", "properties"}
    assert item["properties"] == {"stacproc:years": [2021]}
    item = first("-assets,-properties.renders")
    assert "assets" not in item and "renders" not in item["properties"] and item["geometry"]
    body = {"fields": {"include": ["assets.agb"], "exclude": ["assets.agb.bands"]}, "limit": 1}
    (item,) = requests.post(f"{site}stac/search", json=body).json()["features"]
    assert list(item["assets"]) == ["agb"] and "bands" not in item["assets"]["agb"]


def test_an_item_is_not_found_where_it_has_mapped_nothing(site):
    found = requests.get(f"{site}stac/search?bbox=10.05,51.85,10.15,51.95").json()["features"]
    assert [item["id"] for item in found] == ["N52E010_2019"]
