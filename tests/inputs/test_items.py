"""Static catalogs, and items as providers write them."""

import json
import random
from datetime import UTC, datetime

import pytest

from stacproc import InputError
from stacproc.inputs.scenes import Asset, LeftOut
from tests.support.file_server import FileServer
from tests.support.stac_items import find, find_ids, find_layer, item, write_items

WORLD = (-180, -90, 180, 90)


@pytest.fixture
def catalog(tmp_path):
    return lambda *items: write_items(tmp_path / "items.json", items)


def span(start, end):
    return {"start_datetime": f"{start}T00:00:00Z", "end_datetime": f"{end}T00:00:00Z"}


@pytest.mark.parametrize(
    ("time", "properties"),
    [
        ("2020-12-31T23:59:59.999999999Z", {}),
        ("2020-03-01 05:30:00.25+00:00", {}),
        ("2020-03-01t05:30:00z", {}),
        ("2020-03-01", {}),
        ("2021-01-01T01:00:00+02:00", {}),
        (None, span("2020-01-01", "2021-01-01")),
        (None, span("2019-12-31", "2020-12-31")),
        ("2021-01-01T00:00:00Z", span("2020-01-01", "2021-01-01")),
    ],
)
def test_each_item_falls_in_its_own_year_only(catalog, time, properties):
    stac = catalog(item("a", time, **properties))
    assert [find_ids(year=year, stac=stac) for year in (2019, 2020, 2021)] == [[], [["a"]], []]


def test_slices_make_one_pass_and_copies_count_once_in_any_order(catalog):
    def scene(name, time, box, orbit=117, **more):
        return item(name, f"2020-06-01T{time}Z", box, sat__relative_orbit=orbit, **more)

    north, south = (9, 51.4, 12, 53), (9, 50, 12, 51.6)
    items = [
        scene("north-redone", "05:30:00.4", north, created="2022-01-01T00:00:00Z"),
        scene("north-z", "05:30:00", north, created="2020-06-02T00:00:00Z"),
        scene("south", "05:30:25", south),
        scene("south", "05:30:25", south),
        scene("other-track", "05:31:00", north, orbit=44),
        scene("evening", "17:00:00", north),
    ]
    for seed in range(4):
        random.Random(seed).shuffle(items)
        stac = catalog(*items)
        assert find_ids(stac=stac) == [["north-redone", "south"], ["other-track"], ["evening"]]
        assert find(stac=stac)[1] == [LeftOut("north-z", "a copy of north-redone")]


def test_bursts_join_into_passes_and_take_their_static_angles(catalog, tmp_path):
    def burst(number, time, processed="20200602T000000Z"):
        name = f"OPERA_L2_RTC-S1_T117-00000{number}-IW1_20200601T05300{time}Z_{processed}_S1A_30"
        return item(name, f"2020-06-01T05:30:0{time}Z")

    def static(number):
        name = f"OPERA_L2_RTC-S1-STATIC_T117-00000{number}-IW1_20140403_S1A_30"
        return item(name, "2014-04-03T00:00:00Z", assets=["lia"], collection="static")

    old, new, second = burst(1, 0), burst(1, 0, "20230101T000000Z"), burst(2, 1)
    stac = catalog(static(2), new, old, second, static(1))
    (found,), left_out = find(
        stac=stac, static={"collection": "static", "assets": {"angle": "lia"}}
    )
    assert (found.orbit, [left.id for left in left_out]) == ("117", [old["id"]])
    assert {scene.id: scene.assets["angle"].href for scene in found.scenes} == {
        new["id"]: str(tmp_path / static(1)["id"] / "lia.tif"),
        second["id"]: str(tmp_path / static(2)["id"] / "lia.tif"),
    }


def ring(west, east):
    return [[[west, 0], [east, 0], [east, 1], [west, 1], [west, 0]]]


@pytest.mark.parametrize(
    ("geometry", "bbox"),
    [
        ({"type": "Polygon", "coordinates": ring(179.5, -179.5)}, [-179.5, 0, 179.5, 1]),
        ({"type": "Polygon", "coordinates": ring(-180.5, -179.5)}, [-180.5, 0, -179.5, 1]),
        ({"type": "MultiPolygon", "coordinates": [ring(179.5, 180), ring(-180, -179.5)]}, None),
        (None, [179.5, 0, 0, -179.5, 1, 100]),
    ],
)
def test_a_footprint_across_180_is_found_on_both_sides_and_nowhere_else(catalog, geometry, bbox):
    stac = catalog({**item("a"), "geometry": geometry, "bbox": bbox})
    assert find((179, 0, 180, 1), stac=stac)[0][0].scenes[0].bounds == (179.5, 0, 180.5, 1)
    assert find((-180, 0, -179, 1), stac=stac)[0][0].scenes[0].bounds == (-180.5, 0, -179.5, 1)
    assert find_ids((0, 0, 1, 1), stac=stac) == []


@pytest.mark.parametrize("box", [WORLD, (-179.9, -60, 179.9, 80), (-180, 45, 180, 55)])
def test_a_global_footprint_is_not_taken_to_cross_180(catalog, box):
    assert find_ids(stac=catalog(item("a", box=box))) == [["a"]]


def test_each_piece_of_ground_takes_its_nearest_year(catalog):
    def cover(year, box=(9, 50, 12, 53)):
        return item(f"y{year}", None, box, ["data"], **span(f"{year}-01-01", f"{year + 1}-01-01"))

    stac = catalog(cover(2015), cover(2019), cover(2021), cover(2016, (10.9, 51, 12, 52)))
    taken = {year: [s.id for s in find_layer(year=year, stac=stac)] for year in (2016, 2020, 2030)}
    assert taken == {2016: ["y2016", "y2015"], 2020: ["y2019"], 2030: ["y2021"]}
    assert len(find_layer(year=None, stac=stac)) == 4


def test_items_are_chosen_by_query_and_exclusion_and_may_lack_assets(catalog):
    stac = catalog(
        item("dual", "2020-01-01", assets=["vv", "vh", "preview"], mode="IW"),
        item("single", "2020-02-01", mode="IW"),
        item("polar", "2020-03-01", assets=["hh"], mode="IW"),
        item("bad", "2020-04-01", mode="IW"),
        item("wide", "2020-05-01", mode="EW"),
    )
    assets = {"vv": "vv", "vh": "vh"}
    found, left_out = find(stac=stac, assets=assets, query={"mode": "IW"}, exclude=["bad"])
    assert {one.id: set(one.scenes[0].assets) for one in found} == {
        "dual": {"vv", "vh"},
        "single": {"vv"},
    }
    assert [left.id for left in left_out] == ["bad", "polar"]


def test_wrong_names_are_refused_with_the_right_ones(catalog):
    stac = catalog(item("a", assets=["VV", "VH"]))
    with pytest.raises(InputError, match="a has VV, VH"):
        find(stac=stac)
    with pytest.raises(InputError, match=r"no collection 'S1'\. It has s1"):
        find(stac=stac, collection="S1")


@pytest.mark.parametrize(
    "damage",
    [{"properties": {"datetime": "soon"}}, {"geometry": None, "bbox": None}, {"assets": {"vv": 1}}],
)
def test_a_malformed_item_is_named_and_can_be_excluded(catalog, damage):
    stac = catalog(item("good"), {**item("bad"), **damage})
    with pytest.raises(InputError, match="The item bad"):
        find(stac=stac)
    assert find_ids(stac=stac, exclude=["bad"]) == [["good"]]


def write_tree(folder):
    """A catalog with a loop in its links, and a collection whose items are lost."""

    def document(path, kind, **links):
        listed = [{"rel": rel, "href": href} for rel, hrefs in links.items() for href in hrefs]
        (folder / path).parent.mkdir(exist_ok=True)
        name = (folder / path).parent.name
        (folder / path).write_text(json.dumps({"type": kind, "id": name, "links": listed}))

    document("catalog.json", "Catalog", child=["s1/collection.json", "./s2/collection.json"])
    document("s1/collection.json", "Collection", item=["a.json"], child=["../catalog.json"])
    document("s2/collection.json", "Collection", item=["lost.json"])
    (folder / "s1" / "a.json").write_text(json.dumps({**item("a"), "collection": None}))


def test_a_catalog_is_walked_on_disk_and_over_http(tmp_path):
    write_tree(tmp_path)
    with FileServer(tmp_path) as server:
        for root in (str(tmp_path), server.url):
            (found,), _ = find(stac=f"{root}/catalog.json")
            assert found.scenes[0].assets == {
                "vv": Asset(f"{root}/s1/a/vv.tif", role="vv", in_profile=True)
            }
        (found,), _ = find(
            stac="s3://s1/a.json", access={"anonymous": True, "endpoint": server.url}
        )
        assert found.scenes[0].assets["vv"].href == "s3://s1/a/vv.tif"


def test_an_edited_item_is_seen_by_the_next_search(tmp_path):
    write_tree(tmp_path)
    assert find_ids(stac=str(tmp_path / "catalog.json")) == [["a"]]
    (tmp_path / "s1" / "a.json").write_text(json.dumps(item("renamed")))
    assert find_ids(stac=str(tmp_path / "catalog.json")) == [["renamed"]]


@pytest.mark.parametrize(
    "href",
    [
        "file:///data/a.tif",
        "/data/a.tif",
        "/vsizip/a.zip/a.tif",
        "C:\\a.tif",
        "NETCDF:a.nc:x",
        "vrt://a",
    ],
)
def test_a_remote_catalog_may_not_point_to_local_files(catalog, tmp_path, href):
    catalog({**item("a"), "assets": {"vv": {"href": href}}})
    with FileServer(tmp_path) as server, pytest.raises(InputError, match="never local files"):
        find(stac=f"{server.url}/items.json")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param("[" * 10_000 + "]" * 10_000, "nested too deeply", id="deep"),
        pytest.param("[" * 100 + "]" * 100, "levels deep", id="lists"),
        ("<html>", "is not JSON"),
        ('{"a": 1}', "is not a STAC"),
    ],
)
def test_what_is_not_stac_is_refused(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=message):
        find(stac=str(tmp_path / "a.json"))


def test_a_document_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "a.json").open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(InputError, match="limit of 200 MB"):
        find(stac=str(tmp_path / "a.json"))


def test_real_radar_items(shared):
    def real(pattern, year, key):
        stac = str(next((shared / "stac" / "items").glob(pattern)))
        return find(WORLD, year, stac=stac, collection=None, assets={"vv": key})[0]

    passes = real("planetary-computer/sentinel-1-rtc/items-array.json", 2024, "vv")
    assert {(one.orbit, one.ascending) for one in passes} == {("51", False)}
    assert len(passes) == 1 < len(passes[0].scenes)
    assert passes[0].scenes[0].assets["vv"].nodata == (-32768,)
    (burst,) = real("cmr-asf/*/*.json", 2024, "0_VV")
    assert (burst.orbit, burst.time) == ("13", datetime(2024, 7, 9, 14, 22, 18, tzinfo=UTC))
    assert real("deafrica/s1_rtc/N05*.json", 2026, "vv")[0].scenes[0].bounds == (6, 5, 7, 6)
    (mosaic,) = real("cdse/sentinel-1-global-mosaics/*01KAS*.json", 2020, "VV")
    assert sorted(round(scene.bounds[0], 1) for scene in mosaic.scenes) == [-180.9, 179.1]
    assert mosaic.scenes[0].assets["vv"].nodata == (-32768,)


@pytest.mark.parametrize(
    ("pattern", "asset", "year"),
    [
        ("esa-worldcover/ESA*.json", "map", 2021),
        ("esa-cci-lc/C3S*.json", "lccs_class", 2018),
        ("io-lulc-9-class/29V*.json", "data", 2021),
        ("cop-dem-glo-30/items-array.json", "data", 2021),
    ],
)
def test_real_layer_items(shared, pattern, asset, year):
    stac = str(next((shared / "stac" / "items" / "planetary-computer").glob(pattern)))
    assert {scene.time.year for scene in find_layer(WORLD, stac=stac, asset=asset)} == {year}


def test_a_source_that_no_item_can_serve_is_refused_and_not_taken_for_sea(catalog):
    stac = catalog(item("a", assets=["VV"], collection=None, mode="IW"))
    with pytest.raises(InputError, match=r"names \(vv\). Those found have VV: correct `assets`"):
        find(stac=stac, collection=None)
    with pytest.raises(InputError, match="matches `query`"):
        find(stac=stac, assets={"vv": "VV"}, query={"mode": "iw"})


def test_a_layer_needs_no_date(catalog):
    stac = catalog(item("radar"), item("cover", None, assets=["data"]))
    assert [(scene.id, scene.time) for scene in find_layer(stac=stac)] == [("cover", None)]
    assert find_ids(stac=stac) == [["radar"]]
