import html
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import stacproc
from stacproc.analysis.totals.caveats import Caveat
from stacproc.grid import Grid
from stacproc.products.product import Product
from stacproc.sharing.report.inputs import Making
from stacproc.sharing.report.maps import MapDrawer
from tests.report.conftest import TITLE
from tests.server.landscape import MARKUP
from tests.support.areas import geodesic_ha, pixel_box, write_aoi, write_esa
from tests.support.products import make_product

NORTH, SOUTH = pixel_box(450, 450, 550, 550), pixel_box(450, 600, 550, 700)


class Page:
    def __init__(self, product, folder, **options):
        self.result = stacproc.report(product, out=folder / "report.html", **options)
        self.source = re.sub('base64,[^"]*', "", (folder / "report.html").read_text())
        self.text = self.within("body")
        self.answer = self.within("dl")

    def within(self, tag):
        return plain(re.search(rf"(?s)<{tag}\b.*?</{tag}>", self.source)[0])

    def table(self, title):
        """By each line's name, the figures before the brackets."""
        lines = self.source.partition(f"<h3>{title}")[2].partition("</table>")[0].split("<tr")[1:]
        cells = [
            [plain(c).partition(" (")[0] for c in re.findall(r"<t[hd].*?</t[hd]>", line)]
            for line in lines
        ]
        return {name: dict(zip(cells[0][1:], rest, strict=True)) for name, *rest in cells[1:]}


def plain(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def number(text):
    return float(text.replace(",", "").replace("−", "-"))


@pytest.fixture(scope="module")
def page(product, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    aoi = write_aoi(folder, **{"Abt. 12 /13/14": NORTH, MARKUP: SOUTH})
    return Page(product, folder, aoi=aoi, year=[2019, 2021])


def test_it_opens_with_the_answer_in_a_readers_words(page):
    cleared = geodesic_ha(pixel_box(450, 450, 550, 484))
    carbon = 0.47 * 390 * (geodesic_ha(NORTH | SOUTH) - cleared) / 1e6
    assert f"held about {carbon:.2f} million tonnes of carbon" in page.answer
    low, high = map(float, re.search(r"lies between (\S+) and (\S+) million", page.answer).groups())
    assert (low, high) == pytest.approx(carbon * np.exp([-0.658, 0.658]), rel=0.02)
    assert f"a fall of about {390 * cleared * 1.72333 / 1e6:.2f} million tonnes" in page.answer
    assert "That is a clear loss." in page.answer
    assert "The loss is in Abt. 12 /13/14." in page.answer
    assert page.answer.endswith("The overall amount of biomass rests on the default.")
    assert not re.search(r"(?i)give --plots|set by \[", page.text)
    assert "Map it again with --plots" in page.text


def test_lost_gained_and_elsewhere_add_up_to_the_net_change(page):
    lines = page.table("Change from 2019 to 2021")
    assert len(lines) == 3 and number(lines["Total"]["Lost"]) > 0
    for line in lines.values():
        lost, gained, other, net = (
            number(line[k]) for k in ("Lost", "Gained", "Elsewhere", "Net change")
        )
        assert gained - lost + other == pytest.approx(net)


def test_it_holds_the_profile_and_credits_but_no_local_folder(page, product):
    assert not re.search(f"Ann|secret|{product.parent}", page.source)
    profile = html.unescape(re.search(r'(?s)class="profile">(.*?)</pre>', page.source)[1])
    assert tomllib.loads(profile)["c_band"] == {"files": {"vv": ["*.tif"]}, "units": "db"}
    assert (
        "run --profile PROFILE.toml --tile N52E010 --year 2019 --year 2021 --method cci"
        in page.text
    )
    assert "© JAXA" in page.text  # whatever the title says


def test_simulated_inputs_are_credited_to_nobody(tmp_path):
    local = {"stac": "/data/catalog.json"}
    inputs = {"l_band": {"collection": "alos-palsar-mosaic", "items": ["N50E009_2021"]}}
    credits = []
    for radar in ("S1A_IW_20210116T173000_117_simulated", "scene"):
        made = {"stacproc:settings": {"c_band": local, "l_band": local}}
        made["stacproc:inputs"] = inputs | {"c_band": {"items": [radar]}}
        maps = Product.open(
            make_product(tmp_path / radar, {("N52E010", 2020): (1, 1)}, properties=made)
        )
        credits.append({line.credit for line in Making(maps, maps.entries(), {}).inputs})
    assert credits == [{"Simulated"}, {"Not recorded"}]


def test_with_plots_it_gives_one_error_and_a_change_that_fits_its_stocks(product, tmp_path):
    rows, columns = np.random.default_rng(0).integers((600, 450), (700, 550), (40, 2)).T
    places = {"lon": 10 + (columns + 0.5) / 1125, "lat": 52 - (rows + 0.5) / 1125}
    plots = pd.DataFrame(places | {"Biomass_x": 300 + np.resize([-30, 30], 40), "year": 2021})
    page = Page(
        product, tmp_path, aoi=SOUTH, year=[2019, 2021], plots=plots, column="agb=Biomass_x"
    )
    assert "It rests on 40 field plots together with the map." in page.answer
    assert "at 23% below what the map alone gives" in page.text
    assert not re.search("systematic error|rests on the default|--plots,", page.text)
    assert "+90.0 Mg/ha (+30 %)" in page.text and "--column agb=Biomass_x" in page.text
    assert page.result.rows[0].earlier_mean_agb == pytest.approx(300)


def test_a_calibrated_map_is_not_said_to_lack_plots(tmp_path):
    made = {"stacproc:settings": {"method": "joint", "plots": {"plots": "a1"}}}
    made["stacproc:plots_options"] = {
        "plots": "p.csv",
        "plots_crs": "EPSG:32632",
        "column": ["agb=B"],
    }
    maps = make_product(tmp_path / "maps", {("N52E010", 2020): (100, 10)}, properties=made)
    page = Page(maps, tmp_path, aoi=NORTH, year=2020)
    assert "calibrated on field plots" in page.answer and "No field plots" not in page.text
    assert "--plots p.csv --plots-crs EPSG:32632 --column agb=B" in page.text


def test_an_aggregate_has_its_levels_error_and_esas_maps_have_none(product, tmp_path):
    stacproc.aggregate(product, resolution=0.02, year=2019, out=tmp_path / "coarse")
    assert (
        "48% below the map or 93% above it"
        in Page(tmp_path / "coarse", tmp_path, aoi=NORTH, year=2019).text
    )
    esa = write_esa(tmp_path / "esa", 2019, np.full((20, 20), 100), 30)
    page = Page(esa, tmp_path, aoi=pixel_box(0, 0, 40, 20), year=2019)
    assert "The map covers 50% of the land" in page.answer
    assert "The true range is wider" in page.answer and "all errors" not in page.text


def test_more_years_add_no_tables(tmp_path):
    grid, years = Grid(190 * 1125, 40 * 1125, 40, 40), list(range(2017, 2025))
    agb = np.linspace(200, 130, 8)[:, None, None] * np.ones(grid.shape)
    agb = xr.DataArray(agb, {"year": years, "lat": grid.latitudes, "lon": grid.longitudes})
    aoi = [pixel_box(0, 0, 20, 40, north=50), pixel_box(20, 0, 40, 40, north=50)]
    page = Page(xr.Dataset({"agb": agb, "agb_sd": agb / 10}), tmp_path, aoi=aoi, year="2017-2024")
    assert page.source.count("<table") == 5 and 'alt="Chart' in page.source
    means = page.table("Each area, year by year")["1"].values()
    assert [number(one.lstrip("▼ ")) for one in means] == list(range(200, 120, -10))
    assert list(page.table("Year by year")) == list(map(str, years))


def test_maps_show_a_tiny_area_all_of_a_large_one_and_both_sides_of_180_degrees(product, tmp_path):
    opened = Product.open(product)
    tiny = MapDrawer(opened, [pixel_box(600.1, 600.1, 600.3, 600.3)]).values("agb", [2019])
    assert (tiny == 390).all()
    half_off = MapDrawer(opened, [shapely.box(10.6, 51.4, 10.8, 51.5)]).values("agb", [2019])
    assert np.isfinite(half_off[400]).mean() == pytest.approx(0.5 / 1.08, abs=0.02)  # the margin
    tiles = {("S16E179", 2020): (100, 40), ("S16W180", 2020): (200, 40)}
    fiji = shapely.box(179.9, -16.6, 180, -16.5) | shapely.box(-180, -16.6, -179.9, -16.5)
    across = MapDrawer(Product.open(make_product(tmp_path, tiles)), [fiji]).values("agb", [2020])
    assert (across[400, 100], across[400, 700]) == (100, 200)


@pytest.mark.parametrize(
    ("warning", "finding", "advice"),
    [
        (
            "[biomass_prior] is odd. Check its unit. It counts less.",
            "The prior map of biomass is odd. It counts less.",
            "Check its unit.",
        ),
        (
            "Snow hid it. `stacproc diagnose` lists them.",
            "Snow hid it.",
            "`stacproc diagnose` lists them.",
        ),
        (
            "It is noisy. Use means, or --method joint.",
            "It is noisy.",
            "Use means, or --method joint.",
        ),
    ],
)
def test_a_runs_warning_is_parted_from_its_advice(warning, finding, advice):
    note = Caveat.of(warning)
    assert (note, note.finding, note.advice) == (warning, finding, advice)


def test_the_page_needs_no_other_file_and_fits_a_phone(browser, page):
    with browser.new_context(viewport={"width": 360, "height": 640}) as context:
        shown, requests = context.new_page(), []
        shown.on("request", lambda request: requests.append(request.url))
        shown.goto(url := f"file://{page.result.file}")
        assert shown.title() == f"{TITLE}: forest biomass, 2019–2021"
        assert all(part in shown.inner_text("body") for part in (MARKUP[:40], "CC-BY-4.0"))
        widths = shown.evaluate("() => [...document.images].map((image) => image.naturalWidth)")
        assert len(widths) == 5 and all(widths)
        assert shown.evaluate("() => document.documentElement.scrollWidth") == 360
    assert requests == [url]
