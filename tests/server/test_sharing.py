"""The static site and the report, in a browser, from a plain file server under a sub-path."""

import os
import re
import shutil
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pystac
import pytest
import rasterio
import shapely
from playwright.sync_api import expect

import stacproc
from stacproc.products.about import About
from stacproc.products.store import Store
from stacproc.text import without_folders
from tests.server.landscape import MARKUP, PATTERN, box
from tests.server.test_viewer import colour_on_screen, look
from tests.support.products import make_product

PRIVATE = "/home/Ann Lee/secret project"
TITLE = "<i>Hainich</i> & around"


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    """Mapped in 10.4 to 10.7° E, 51.3 to 51.6° N alone."""
    path = tmp_path_factory.mktemp("shared") / "maps"
    inside = np.full(PATTERN.shape, np.nan, np.float32)
    inside[450:788, 450:788] = 1
    made = {
        "settings_id": "a",
        "settings": {"method": "cci", "c_band": {"files": {"vv": [f"{PRIVATE}/s1/*.tif"]}}},
        "inputs": {"l_band": {"collection": "alos-palsar-mosaic", "items": ["a"], "year": 2021}},
        "warnings": [
            MARKUP,
            f"Could not read {PRIVATE}/height.tif: it is cut short. Give --plots.",
        ],
        "systematic_error": 0.1,
    }
    About(TITLE, "Forest office", "CC-BY-4.0").save(Store(path))
    maps = {("N52E010", 2019): (390 * inside, 20), ("N52E010", 2021): (PATTERN * inside, 30)}
    return make_product(path, maps, properties={f"stacproc:{k}": v for k, v in made.items()})


@contextmanager
def visit(browser, folder):
    """A page, and the URL of a folder. No request may fail or leave the folder."""

    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    handler, faults = partial(Quiet, directory=folder.parent), []
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, browser.new_context() as context:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, page = f"http://127.0.0.1:{server.server_port}/{folder.name}/", context.new_page()
        page.set_viewport_size({"width": 968, "height": 600})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("response", lambda r: (r.ok and r.url.startswith(url)) or faults.append(r.url))
        try:
            yield page, url
        finally:
            server.shutdown()
    assert faults == []


@pytest.mark.filterwarnings("ignore:Use `@` matmul")  # rasterio's own
def test_the_site_shows_the_map_and_its_values(browser, product, tmp_path):
    stacproc.export(product, format="site", out=tmp_path / "site")
    with visit(browser, tmp_path / "site") as (page, url):
        look(page, url, "year=2019")
        expect(page.get_by_role("heading", level=1)).to_have_text(TITLE)
        expect(page.locator("#warnings")).to_contain_text("Could not read height.tif")
        expect(page.locator("#warnings")).not_to_contain_text("--plots")
        expect(page.get_by_role("button", name="Draw an area")).to_be_hidden()
        assert colour_on_screen(page, 300, 80) == (3, 75, 44)  # it opens on the mapped part
        for row, column in ((451, 451), (700, 676), (787, 787)):
            look(page, url, f"pixel={52 - (row + 0.5) / 1125},{10 + (column + 0.5) / 1125}")
            agb = int(PATTERN[row, column])
            expect(page.locator(".figure")).to_have_text(f"{agb} ± 30 Mg/ha in 2021")
            expect(page.locator("#result")).to_contain_text(f"−{390 - agb} ± 36Loss")
        with page.expect_download() as saving:
            page.get_by_role("link", name="QGIS style").click()
        assert saving.value.suggested_filename == "N52E010_2021_agb.qml"

    for file in filter(lambda file: file.is_file(), (tmp_path / "site").rglob("*")):
        assert not re.search(f"Ann Lee|secret project|{product.parent}".encode(), file.read_bytes())
    catalog = pystac.Catalog.from_file(tmp_path / "site" / "catalog.json")
    assert (catalog.title, catalog.get_child("agb").license) == (TITLE, "CC-BY-4.0")
    area = shapely.box(10.5, 51.4, 10.6, 51.5)
    ours, theirs = (stacproc.stats(p, aoi=area, year=2021)[0] for p in (product, tmp_path / "site"))
    assert ours.total_agb_mg == theirs.total_agb_mg

    stacproc.export(product, format="site", out=tmp_path / "site", year=2021)
    assert not [f for f in (tmp_path / "site").rglob("*") if f.is_file() and "_2019" in str(f)]
    assert not list((tmp_path / "site/tiles/agb/2019").rglob("*.png"))


@pytest.fixture(scope="module")
def coarse(product):
    """A product whose site is quick to write."""
    stacproc.aggregate(product, resolution=0.1, out=product.parent / "coarse")
    return product.parent / "coarse"


def esa_folder(path, value):
    path.mkdir(exist_ok=True)
    name = path / "ESACCI-BIOMASS-L4-AGB-MERGED-10000m-2019-fv6.0.tif"
    transform = rasterio.Affine(0.1, 0, 10, 0, -0.1, 52)
    with rasterio.open(name, "w", "GTiff", 10, 10, 1, 4326, transform, "uint16") as file:
        file.write(np.full((1, 10, 10), value, "uint16"))
    return path


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*")}


@pytest.mark.parametrize("has_list", [True, False])
def test_an_export_deletes_the_last_ones_files_and_no_others(coarse, tmp_path, has_list):
    site, fresh = tmp_path / "site", tmp_path / "fresh"
    stacproc.export(esa_folder(tmp_path / "esa", 70), format="site", out=site)
    if not has_list:  # as earlier releases left a site
        (site / "viewer/files.json").unlink()
        shutil.rmtree(site / "static")
        (site / "viewer/styles/agb_2019.qml").rename(site / "viewer/styles/agb.qml")
    own = {"CNAME", "data/districts.geojson", "tiles/logo.png", "agb/notes.json", "viewer/a.txt"}
    for name in own:
        (site / name).parent.mkdir(exist_ok=True)
        (site / name).write_text("mine")
    for out in (site, fresh):
        stacproc.export(coarse, format="site", out=out, year=2021)
    assert files_in(site) == files_in(fresh) | own


def test_a_returning_visitor_sees_the_new_export(browser, coarse, tmp_path):
    site = tmp_path / "site"

    def export(source):
        """A browser keeps a file that has no Cache-Control for a tenth of its age."""
        stacproc.export(source, format="site", out=site)
        for file in site.rglob("*"):
            os.utime(file, (file.stat().st_mtime - 1e7,) * 2)

    export(esa_folder(tmp_path / "esa", 70))
    with visit(browser, site) as (page, url):
        look(page, url, "year=2019&map=9/51.45/10.55&pixel=51.45,10.55")
        expect(page.locator(".figure")).to_contain_text("70")
        export(esa_folder(tmp_path / "esa", 0))  # at the same addresses
        page.reload()
        expect(page.locator(".figure strong")).to_have_text("0")
        assert colour_on_screen(page, 250, 250) == (255, 255, 229)
        export(coarse)
        page.goto("about:blank")
        look(page, url, "year=2019&pixel=51.45,10.55")
        expect(page.get_by_role("heading", level=1)).to_have_text(TITLE)
        expect(page.get_by_role("radio", name="2021")).to_be_visible()
        expect(page.locator(".figure")).to_contain_text("390")
        with page.expect_download() as saving:
            page.get_by_role("link", name="GeoTIFF").click()
        assert saving.value.failure() is None


def test_a_site_opened_as_a_file_says_what_it_needs(browser, coarse, tmp_path):
    stacproc.export(coarse, format="site", out=tmp_path / "site", year=2021)
    with browser.new_context() as context:
        page = context.new_page()
        page.goto((tmp_path / "site/index.html").as_uri())
        expect(page.get_by_text("python -m http.server")).to_be_visible()


def test_a_site_replaces_nothing_else(product, tmp_path):
    (tmp_path / "index.html").write_text("mine")
    for out in (tmp_path, product, product.parent, product / "data"):
        with pytest.raises(stacproc.InputError, match="a folder of its own"):
            stacproc.export(product, format="site", out=out)
    assert (tmp_path / "index.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "public"),
    [
        ("Item a (/home/Ann Lee/s1/a.tif) and /data/b.tif", "Item a (a.tif) and b.tif"),
        (r"C:\Users\Ann Lee\cover.tif", "cover.tif"),
        ("file:///data/a.tif", "a.tif"),
        ("/projects/Ann/s1/*_VH and /home/Ann/maps", "*_VH and maps"),
        ("Abt. 12 /13/14 and Nord /Ost/West", None),
        ("/data/Forest (2021)/a.tif", "a.tif"),
        ("12 Mg/ha / 3 m³/ha at https://example.org/a/b.tif or s3://maps/a/b", None),
    ],
)
def test_only_local_folders_are_taken_out(text, public):
    assert without_folders(text) == (public or text)


def test_a_coarse_product_gets_few_tiles_and_its_own_values(browser, coarse, tmp_path):
    stacproc.export(coarse, format="site", out=tmp_path / "site")
    assert max(int(zoom.name) for zoom in (tmp_path / "site/tiles/agb/2019").iterdir()) == 6
    with visit(browser, tmp_path / "site") as (page, url):
        look(page, url, "year=2019&pixel=51.45,10.55")
        expect(page.locator(".figure")).to_contain_text("390")
        (row,) = stacproc.stats(url, aoi=box(10.5, 51.4, 10.6, 51.5), year=2019)
        assert row.mean_agb == pytest.approx(390)
