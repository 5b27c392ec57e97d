import http.client
import shutil
import signal
import subprocess
from urllib.parse import quote, urlsplit

import numpy as np
import psutil
import pytest
import requests
from fastapi import HTTPException

import stacproc
from stacproc.grid import Grid
from stacproc.products.entry import Entry
from stacproc.products.product import Product
from stacproc.products.store import Store
from stacproc.server import limits
from stacproc.server.contents import Contents
from stacproc.server.serve import listen, url_of
from stacproc.server.viewer import areas
from tests.server.forked import served
from tests.server.landscape import box
from tests.support.file_server import FileServer
from tests.support.serving import serve_command

POSTS = ("stac/search", "viewer/total/2021")


def get_as_typed(site, path):
    """Without the tidying of `..` that requests and browsers do."""
    connection = http.client.HTTPConnection(urlsplit(site).netloc)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def post_geometry(site, path, geometry):
    body = {"intersects": geometry} if "search" in path else geometry
    return requests.post(site + path, json=body)


def test_the_command_binds_to_loopback_says_where_and_stops_quietly(landscape):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(serve_command(landscape), text=True, **pipes) as process:
        try:
            url = process.stdout.readline().split()[-1]
            assert process.stdout.readline() == f"STAC API: {url}stac\n"
            assert "Forest biomass" in requests.get(url).text
            assert requests.get(f"{url}stac/collections/none").status_code == 404
            listening = psutil.Process(process.pid).net_connections()
            process.send_signal(signal.SIGINT)
            rest, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    assert (process.returncode, rest, errors) == (
        0,
        "",
        "Press Ctrl-C to stop.\n",
    )


def test_a_port_in_use_is_explained(landscape):
    with listen("127.0.0.1", 0) as taken:
        port = urlsplit(url_of(taken)).port
        with pytest.raises(stacproc.InputError, match=f"port {port}: Address already in use"):
            stacproc.serve(landscape, port=port)


@pytest.mark.parametrize(("host", "port"), [("", 0), ("127.0.0.1", 70000), ("127.0.0.1", -1)])
def test_an_impossible_address_is_refused(host, port):
    with pytest.raises(stacproc.InputError, match=r"--host is empty|--port must be"):
        listen(host, port)


def test_only_the_items_assets_are_served(site, landscape):
    beside, inside = landscape.parent / "beside.json", landscape / "notes.json"
    for file in (beside, inside):
        file.write_text("private")
    names = ("notes.json", "../beside.json", "data/../../beside.json", str(beside))
    for folder in ("/files/", "/static/", "/viewer/calibration/", "/stac/collections/agb/items/"):
        for name in (*names, *(quote(name, safe="").replace(".", "%2e") for name in names)):
            status, content = get_as_typed(site, folder + name)
            assert status == 404, folder + name
            assert b"private" not in content


def test_an_asset_that_links_out_of_the_product_is_not_served(landscape, tmp_path):
    copy = shutil.copytree(landscape, tmp_path / "maps")
    path = Product.open(copy).entries()[0].assets["thumbnail"]
    (tmp_path / "private").write_text("private")
    (copy / path).unlink()
    (copy / path).symlink_to(tmp_path / "private")
    with served(copy) as site:
        response = requests.get(f"{site}files/{path}")
    assert response.status_code == 403
    assert "out of the product" in response.json()["description"]


def test_no_url_from_a_client_is_opened(site, tmp_path):
    with FileServer(tmp_path) as other:
        url = f"{other.url}/x.tif"
        linked = box(11.1, 51.1, 11.2, 51.2) | {
            "crs": {"type": "link", "properties": {"href": url}}
        }
        for path in POSTS:
            assert post_geometry(site, path, linked).status_code == 200
            assert post_geometry(site, path, url).status_code == 400
        assert requests.get(f"{site}stac/search", {"intersects": url}).status_code == 400
        for name in (url, f"/vsicurl/{url}"):
            assert requests.get(f"{site}files/{name}").status_code == 404
        tile = f"{site}tiles/agb/2021/9/270/170.png"
        assert requests.get(tile, {"url": url}).content == requests.get(tile).content
        assert other.log == []


@pytest.mark.parametrize("path", POSTS)
@pytest.mark.parametrize("chunked", [False, True])
def test_a_large_body_is_refused(site, path, chunked):
    body = b" " * limits.BODY_BYTES + b"{}"
    headers = {"Content-Type": "application/json"}
    response = requests.post(site + path, iter([body]) if chunked else body, headers=headers)
    assert response.status_code == 413
    assert "over 4 MB" in response.json()["description"]


@pytest.mark.parametrize("path", POSTS)
@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"[]",
        b"{",
        b"\xff\xfe\xfd",
        b"[" * 10**4 + b"]" * 10**4,
        b'{"type": "Point", "coordinates": [NaN, 0], "limit": NaN}',
        b'{"type": "\\ud800", "sortby": [{"field": "\\ud800", "direction": "asc"}]}',
    ],
    ids=lambda body: repr(body[:12]),
)
def test_a_broken_body_is_a_400_with_words(site, path, body):
    response = requests.post(site + path, body, headers={"Content-Type": "application/json"})
    assert response.status_code == 400
    assert response.json()["description"]


def polygon(points):
    return {"type": "Polygon", "coordinates": [[*points.tolist(), points[0].tolist()]]}


@pytest.mark.parametrize("path", POSTS)
def test_too_many_vertices_are_refused(site, path):
    angles = np.linspace(0, 6, 50_000)
    response = post_geometry(site, path, polygon(np.c_[np.cos(angles), np.sin(angles)]))
    assert response.status_code == 413
    assert "50,001 vertices" in response.json()["description"]


def test_outlines_that_would_take_long_to_mend_are_refused(site):
    scribble = polygon(np.random.default_rng(0).random((5000, 2)))
    parcels = {"type": "MultiPolygon", "coordinates": [box(0, 0, 1, 1)["coordinates"]] * 1001}
    for geometry in (scribble, parcels):
        response = post_geometry(site, "viewer/total/2021", geometry)
        assert response.status_code == 413
        assert "stacproc stats" in response.json()["description"]


def test_a_total_is_limited_by_the_mapped_pixels_under_it(site, tmp_path):
    assert post_geometry(site, "viewer/total/2021", box(11, 0, 90, 60)).status_code == 200
    grid = Grid.covering((0, 0, 10, 10))
    large = Entry("N10E000_2021", "agb", (2021,), grid, {"agb": "unread"}, {"properties": {}}.copy)
    with pytest.raises(HTTPException, match="413: This area spans over 50 million pixels"):
        areas.total(Contents(Product(Store(tmp_path), [large])), "2021", box(1, 1, 8, 7))
