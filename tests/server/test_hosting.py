"""The server behind a proxy, in a notebook, and while its product is being replaced."""

import asyncio
import base64
import json

import numpy as np
import pytest
import requests

import stacproc
from stacproc.products.product import Product
from tests.server.forked import served
from tests.server.landscape import box
from tests.support import serving
from tests.support.products import make_product


def links(site, headers=None, prefix=""):
    def get(path):
        return requests.get(f"{site}{prefix}{path}", headers=headers).json()

    page = get("stac/search?limit=1")
    return [
        *(link["href"] for link in get("stac")["links"] + page["links"]),
        *(link["href"] for link in page["features"][0]["links"]),
        page["features"][0]["assets"]["agb"]["href"],
        *get("tiles/agb/2021/tilejson.json")["tiles"],
    ]


@pytest.mark.parametrize("prefix", ["", "maps/"])
@pytest.mark.parametrize(
    "headers",
    [
        {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "example.org, inner"},
        {"Forwarded": 'for=192.0.2.1;proto=https;host="example.org"'},
    ],
)
def test_links_follow_the_forwarded_headers(site, headers, prefix):
    found = links(site, headers | {"X-Forwarded-Prefix": "/maps"}, prefix)
    assert all(link.startswith("https://example.org/maps/") for link in found)
    assert not any("maps/maps" in link for link in found)
    assert all(link.startswith(site) for link in links(site))


def test_a_public_url_outranks_them(landscape):
    with serving.served(landscape, "--public-url", "https://example.org/a/b/") as site:
        found = links(site, {"X-Forwarded-Host": "other.example"})
    assert all(link.startswith("https://example.org/a/b/") for link in found)
    with pytest.raises(stacproc.InputError, match="--public-url should be like"):
        stacproc.serve(landscape, public_url="example.org")


@pytest.mark.parametrize("path", ["", "stac", "stac/search", "tiles/agb/2021/8/135/85.png"])
def test_head_gives_the_headers_of_get(site, path):
    head, get = requests.head(site + path), requests.get(site + path)
    assert (head.status_code, head.content) == (200, b"")
    assert int(head.headers["Content-Length"]) == len(get.content)


def test_in_a_notebook_it_serves_in_the_background(landscape):
    async def cell():
        return stacproc.serve(landscape, port=0)

    with asyncio.run(cell()) as server:
        assert requests.get(f"{server.url}stac").json()["id"] == "stacproc"
        assert server.url in server._repr_html_()
    with pytest.raises(requests.ConnectionError):
        requests.get(server.url)
    with pytest.raises(stacproc.InputError, match="There is no product"):
        stacproc.serve(landscape / "none", background=True)


def test_a_replaced_file_is_answered_from_the_new_map(tmp_path):
    def mean(site):
        return requests.post(f"{site}viewer/total/2021", json=box(10.1, 51.1, 10.2, 51.2))

    def agb_file():
        return tmp_path / Product.open(tmp_path).entries()[0].assets["agb"]

    make_product(tmp_path, {("N52E010", 2021): (100, 10)})
    with served(tmp_path) as site:
        for value in (200, 300, 400):
            old = agb_file()
            make_product(tmp_path, {("N52E010", 2021): (value, 10)})
            old.unlink()
            assert mean(site).json()["mean_agb"] == pytest.approx(value)
        agb_file().unlink()
        assert mean(site).status_code == 502 and str(tmp_path.parent) not in mean(site).text


def test_a_dropped_file_cannot_name_another(site, tmp_path):
    (tmp_path / "own.geojson").write_text(str(box(11.1, 51.1, 11.2, 51.2)).replace("'", '"'))
    source = f"<SrcDataSource>{tmp_path / 'own.geojson'}</SrcDataSource>"
    vrt = f'<OGRVRTDataSource><OGRVRTLayer name="own">{source}</OGRVRTLayer></OGRVRTDataSource>'
    for name, cause in (("a.gpkg", "the viewer takes"), ("../a.json", "no polygons in ../a.json")):
        files = [{"name": name, "content": base64.b64encode(vrt.encode()).decode()}]
        answer = requests.post(f"{site}viewer/totals/2021", json={"files": files})
        assert answer.status_code == 400 and cause in answer.text


def test_a_dropped_file_too_tangled_to_mend_is_refused_as_a_drawing_is(site):
    ring = np.random.default_rng(0).uniform((11.1, 51.1), (11.2, 51.2), (2000, 2)).tolist()
    geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
    file = {
        "name": "a.geojson",
        "content": base64.b64encode(json.dumps(geometry).encode()).decode(),
    }
    for body in ({"geometry": geometry}, {"files": [file]}):
        answer = requests.post(f"{site}viewer/totals/2021", json=body)
        assert answer.status_code == 413 and "too long to mend" in answer.text


def test_the_api_shows_no_local_folder(tmp_path):
    settings = {"stacproc:settings": {"c_band": {"files": ["/home/ann/secret/s1_*.tif"]}}}
    with served(make_product(tmp_path, {("N52E010", 2021): (9, 1)}, properties=settings)) as site:
        (item,) = requests.get(f"{site}stac/search").json()["features"]
    assert item["properties"]["stacproc:settings"] == {"c_band": {"files": ["s1_*.tif"]}}
