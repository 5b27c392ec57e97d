"""The viewer in headless Chromium, used as a person would."""

import io
import json
import math
import re
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from PIL import Image
from playwright.sync_api import expect

import stacproc
from stacproc.products.product import Product
from tests.server.forked import served
from tests.server.landscape import MARKUP, PATTERN, box
from tests.support.products import make_product

ZOOM, LATITUDE, LONGITUDE = 13, 52 - 300.5 / 1125, 10 + 700.5 / 1125
SQUARE = box(11.4, 51.4, 11.5, 51.5)


@pytest.fixture
def page(browser, site):
    """A page that may neither raise an error nor ask anything of another host."""
    with browser.new_context(viewport={"width": 968, "height": 600}) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda asked: asked.url.startswith(site) or faults.append(asked.url))
        yield page
    assert faults == []


def look(page, site, view):
    page.goto(f"{site}#{view}")
    expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()


def colour_on_screen(page, x, y, layers=1):
    expect(page.locator(".biomass")).to_have_count(layers)  # the last layer has gone
    page.wait_for_function(
        "() => [...document.querySelectorAll('.leaflet-tile')].every(t => t.style.opacity === '1')"
    )
    picture = Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB")
    return pytest.approx(picture.getpixel((x, y)), abs=3)


def in_cog(landscape, layer, years, longitude, latitude):
    collection = "agb" if len(years) == 1 else "agb-change"
    entry = Product.open(landscape).entries(collection, years)[0]
    with rasterio.open(landscape / entry.assets[layer]) as dataset:
        return next(dataset.sample([(longitude, latitude)])).item()


def test_a_click_gives_the_value_in_the_cog_for_each_layer_and_year(page, site, landscape):
    look(page, site, f"map={ZOOM}/{LATITUDE}/{LONGITUDE}")
    page.locator("#map").click(position={"x": 300 + 52, "y": 300 - 33})
    degree = 256 * 2**ZOOM / 360
    point = LONGITUDE + 52 / degree, LATITUDE + 33 / degree * math.cos(math.radians(LATITUDE))
    agb, sd = (in_cog(landscape, layer, [2021], *point) for layer in ("agb", "agb_sd"))
    figure, result = page.locator(".figure"), page.locator("#result")
    expect(figure).to_have_text(f"{agb} ± {sd} Mg/ha in 2021")
    expect(result).to_contain_text("Backscatter was above that of the maximum biomass")
    expect(page.get_by_role("img", name=f"2019: 390 ± 20 Mg/ha; 2021: {agb} ± 30")).to_be_visible()

    page.get_by_role("radio", name="2019").check()
    expect(figure).to_have_text("390 ± 20 Mg/ha in 2019")

    page.get_by_role("radio", name="Change", exact=True).check()
    change, sd = (in_cog(landscape, name, [2019, 2021], *point) for name in ("change", "change_sd"))
    assert change == agb - 390
    expect(figure).to_have_text(f"−{-change} ± {sd} Mg/ha in 2019–2021")
    expect(result).to_contain_text("Loss")

    page.get_by_role("radio", name="Flag").check()
    expect(page.locator("#legend")).to_contain_text("Potential gain")
    assert colour_on_screen(page, 100, 200) == (0x8C, 0x51, 0x0A)

    page.reload()  # the whole view is in the URL
    expect(page.get_by_role("radio", name="Flag")).to_be_checked()
    expect(figure).to_have_text(f"−{-change} ± {sd} Mg/ha in 2019–2021")


def test_an_area_can_be_drawn_by_keyboard_and_has_the_total_of_stats(
    page, site, landscape, tmp_path
):
    look(page, site, "map=11/51.5/11.5")
    page.get_by_role("button", name="Draw an area").press("Enter")
    for key in ("ArrowRight", "ArrowDown"):
        page.keyboard.press("Enter")
        before = page.url
        page.keyboard.press(key)
        expect(page).not_to_have_url(before)
    page.keyboard.press("Enter")
    page.keyboard.press("Enter")
    expect(page.locator("#result")).to_contain_text("200.0 Mg/ha")

    corners = [pair.split(",") for pair in re.search("area=([^&]+)", page.url)[1].split(";")]
    assert len(corners) == 3
    ring = np.array([*corners, corners[0]], float)[:, ::-1].tolist()
    (tmp_path / "area.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    (row,) = stacproc.stats(landscape, aoi=tmp_path / "area.json", year=2021)
    total, _, _, low, high = re.findall(r"[\d.]+", page.locator("#result").inner_text())[:5]
    expected = np.array([row.total_agb_mg, row.total_agb_low_mg, row.total_agb_high_mg]) / 1e3
    assert [float(total), float(low), float(high)] == pytest.approx(expected, abs=0.5)


def drop(page, name, content):
    page.evaluate(
        """([name, bytes]) => {
            const dataTransfer = new DataTransfer();
            dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
            document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
        }""",
        [name, list(content)],
    )
    expect(page.locator("#result h2")).to_have_text(name)
    expect(page.locator("#result")).to_have_attribute("aria-busy", "false")
    return page.locator("#result").inner_text()


def test_a_dropped_file_gives_one_total_however_it_was_saved(page, site):
    look(page, site, "")
    feature = {"type": "Feature", "properties": {"name": "Wörth"}, "geometry": SQUARE}
    twice = json.dumps({"type": "FeatureCollection", "features": [feature] * 2}, ensure_ascii=False)
    points = "\r\n ".join(f"{x}, {y},0" for x, y in SQUARE["coordinates"][0])
    ring = f"<LinearRing><coordinates>{points}</coordinates></LinearRing>"
    polygon = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
    kml = f'<kml xmlns="urn:kml"><Placemark>{polygon}</Placemark></kml>'
    files = {
        "<b>bare.json": json.dumps(SQUARE).encode(),
        "earth.kml": kml.encode(),
        **{f"{name}.json": twice.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    }
    for name, content in files.items():
        # 11.126 km by 6.951 km, at 200 Mg/ha
        assert re.search(r"1\.55 Mt.*7,734 ha", drop(page, name, content), re.S), name

    projected = json.dumps(box(6e5, 57e5, 7e5, 58e5)).encode()
    assert "utm.json: its coordinates are not degrees" in drop(page, "utm.json", projected)
    assert "not valid JSON" in drop(page, "cut.json", projected[:30])
    assert "archive is damaged" in drop(page, "area.zip", b"PK\x03\x04")


def test_a_shapefile_gives_a_row_for_each_polygon_and_a_table_to_save(page, site, tmp_path):
    shapes = [shapely.box(11.4, 51.4, 11.5, 51.5), shapely.box(11.5, 51.4, 11.7, 51.5)]
    frame = geopandas.GeoDataFrame({"name": ["<b>Wörth", "=Ost"]}, geometry=shapes, crs=4326)
    frame.to_crs(32632).to_file(tmp_path / "stands.shp")
    look(page, site, "")
    page.locator("#file").set_input_files(sorted(tmp_path.iterdir()))
    expect(page.locator(".areas")).to_contain_text(re.compile(r"<b>Wörth7,7\d\d1\.55.*=Ost15,4"))
    expect(page.locator(".figure")).to_contain_text("4.6")
    with page.expect_download() as saving:
        page.get_by_role("button", name="Download the totals").click()
    table = pd.read_csv(saving.value.path())
    assert table.name.tolist() == ["<b>Wörth", "'=Ost", "Total"]
    assert table.mean_agb.tolist() == pytest.approx([200] * 3)


def test_the_map_in_sight_is_saved_with_its_style(page, site):
    look(page, site, "map=12/51.5/11.5")
    with page.expect_download() as saving:
        page.get_by_role("button", name="Download the map").click()
    with zipfile.ZipFile(saving.value.path()) as bundle:
        assert bundle.namelist() == ["agb_2021.tif", "agb_2021.qml"]
        with rasterio.MemoryFile(bundle.read("agb_2021.tif")) as file, file.open() as raster:
            assert raster.width == pytest.approx(600 / 256 / 2**12 * 360 * 1125, abs=3)
            assert np.ma.median(raster.read(1, masked=True)) == 200


def test_a_swipe_shows_each_year_on_its_side_and_opacity_fades_both(page, site):
    look(page, site, "map=13/51.1/10.1")  # 390 Mg/ha in 2019, and 0 in 2021
    page.get_by_label("Swipe against").select_option("2019")
    dark, pale, ground = (3, 75, 44), (255, 255, 229), (0xCF, 0xDA, 0xDF)
    assert colour_on_screen(page, 250, 200, layers=2) == dark
    assert colour_on_screen(page, 350, 200, layers=2) == pale
    page.get_by_label("Where the two years meet").fill("75")
    assert colour_on_screen(page, 350, 200, layers=2) == dark
    page.get_by_label("Opacity").fill("50")
    page.reload()
    assert colour_on_screen(page, 350, 200, layers=2) == tuple(np.add(dark, ground) / 2)


def test_the_calibration_opens_on_a_phone_and_its_ids_stay_text(page, site):
    page.set_viewport_size({"width": 360, "height": 640})
    look(page, site, "layer=none&year=1&map=x&area=1;2&pixel=51.5,11.5")
    page.get_by_role("button", name="Check this tile's calibration").click()
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text(MARKUP.partition(" $")[0])
    expect(dialog.locator("img")).to_have_count(1)
    expect(dialog.locator("img")).to_have_js_property("naturalWidth", 1500)
    with page.expect_response(re.compile("image=pass-b")) as plot:
        dialog.get_by_role("button", name="pass-b").click()
    assert plot.value.ok
    assert page.evaluate("() => document.documentElement.scrollWidth") == 360
    page.keyboard.press("Escape")
    expect(dialog).to_be_hidden()


def test_a_layers_warnings_are_shown_as_text(browser, tmp_path):
    for year, version in ((2019, 1), (2020, 2)):
        made = {
            "settings_id": "a",
            "retrieval_version": version,
            "warnings": [MARKUP] * (version - 1),
        }
        properties = {f"stacproc:{name}": value for name, value in made.items()}
        make_product(tmp_path, {("N52E010", year): (100, 10)}, properties=properties)
    with served(tmp_path) as site, browser.new_context() as context:
        page = context.new_page()
        look(page, site, "layer=change")
        expect(page.locator("#warnings")).to_contain_text("--overwrite")
        expect(page.locator("#warnings")).to_contain_text(MARKUP)
        page.get_by_label("AGB", exact=True).check()
        page.get_by_label("2019", exact=True).check()
        expect(page.locator("#warnings")).to_be_hidden()


def districts():
    """The second has a quarter of its area on the map, which ends at 12° E."""
    shapes = {"<b>Whole": box(11.2, 51.2, 11.6, 51.5), "Edge": box(11.9, 51.2, 12.3, 51.5)}
    features = [{"properties": {"name": name}, "geometry": one} for name, one in shapes.items()]
    return json.dumps({"features": features}).encode()


def test_a_district_that_is_mapped_in_part_is_marked(page, site):
    look(page, site, "")
    drop(page, "districts.json", districts())
    rows = page.locator(".areas tr")
    expect(rows.nth(2)).to_contain_text("Only 25 % is mapped")
    expect(rows.nth(1)).not_to_contain_text("mapped")
    expect(page.locator(".figure + .alert")).to_contain_text(re.compile("Only 6[23] % is mapped"))


def test_a_files_polygons_have_names_and_outlast_a_click(page, site):
    look(page, site, "")
    drop(page, ".survey 12:30.json", districts())
    expect(page.locator("#map .name")).to_have_text(["<b>Whole", "Edge"])
    page.get_by_role("button", name="<b>Whole").click()
    expect(page).to_have_url(re.compile(r"map=[\d.]+/51\.3\d*/11\.4"))
    page.locator("#map").click(position={"x": 300, "y": 250})
    expect(page.locator(".figure").first).to_have_text("200 ± 40 Mg/ha in 2021")
    expect(page.locator(".areas")).to_contain_text("Edge")
    page.get_by_role("button", name="Close").first.click()
    expect(page.locator("#result h2")).to_have_text(".survey 12:30.json")


def test_a_click_leads_with_the_year_on_its_side_of_the_swipe(page, site):
    look(page, site, "map=13/51.1/10.1&compare=2019")
    page.locator("#map").click(position={"x": 200, "y": 200})
    expect(page.locator(".figure")).to_have_text("390 ± 20 Mg/ha in 2019")
    page.get_by_label("Where the two years meet").fill("10")
    expect(page.locator(".figure")).to_have_text("0 ± 30 Mg/ha in 2021")


def test_a_link_names_the_pixel_that_was_clicked(page, site):
    latitude = 52 - 301 / 1125 + 1e-6  # which five decimals would put in the next row
    look(page, site, f"map=13/{LATITUDE}/{LONGITUDE}&pixel={latitude},{LONGITUDE}")
    for _ in range(2):
        expect(page.locator(".figure")).to_contain_text(f"{PATTERN[300, 700]:.0f} ± 30")
        page.reload()


def test_an_error_goes_with_the_next_step(page, site):
    look(page, site, "map=9/40/0")
    page.get_by_role("button", name="Download the map").click()
    expect(page.get_by_role("status")).to_contain_text("No map is in sight")
    drop(page, "cut.json", b"{")
    page.locator("#map").click()
    expect(page.locator("#result")).to_contain_text("Nothing is mapped here")
    expect(page.locator("#result")).not_to_contain_text("JSON")
    expect(page.get_by_role("status")).to_be_empty()


def test_a_phone_shows_the_title_the_years_and_the_download_at_once(page, site):
    page.set_viewport_size({"width": 360, "height": 640})
    look(page, site, "map=13/51.1/10.1")
    page.locator("#map").click()
    expect(page.locator(".years")).to_have_text("2019390 ± 2020210 ± 30")
    for part in ("h1", ".figure", ".years", "#downloads button"):
        expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
