"""Which passes are read: `months`, `max_dates`, and several sources by `years`."""

from collections import Counter
from datetime import datetime, timedelta

import numpy as np
import pytest

import stacproc
from stacproc import InputError
from stacproc.inputs.discover import Finder
from stacproc.inputs.profile.loading import load_profile
from stacproc.inputs.profile.sections import Profile
from stacproc.methods.windows import border_dates
from tests.support.inputs import small_catalog
from tests.support.stac_items import BOX, find, item, tif, write_items


def track(orbit, box=BOX, assets=("vv", "vh"), days=6):
    times = (
        datetime(2020, 1, 1, orbit % 20) + timedelta(day) for day in range(orbit % 6, 366, days)
    )
    return [
        item(f"{orbit}_{time:%j}", f"{time.isoformat()}Z", box, assets, sat__relative_orbit=orbit)
        for time in times
    ]


def chosen(tmp_path, items, bounds=BOX, **keys):
    stac = write_items(tmp_path / "items.json", items)
    return find(bounds, stac=stac, assets={"vv": "vv", "vh": "vh"}, **keys)


def test_max_dates_are_spread_over_tracks_and_seasons(tmp_path):
    kept, left_out = chosen(tmp_path, track(15) + track(44) + track(117), max_dates=12)
    assert Counter(one.orbit for one in kept) == {"15": 4, "44": 4, "117": 4}
    assert set(Counter((one.time.month - 1) // 3 for one in kept).values()) <= {2, 3, 4}
    assert [(one.id, one.reason) for one in left_out] == [("171 passes", "beyond max_dates = 12")]


def test_tracks_side_by_side_each_get_all_their_dates(tmp_path):
    items = track(15, (9, 51, 10.4, 52)) + track(44, (10.6, 51, 12, 52))
    assert Counter(one.orbit for one in chosen(tmp_path, items, max_dates=5)[0]) == {
        "15": 5,
        "44": 5,
    }


@pytest.mark.parametrize("seed", range(5))
def test_no_place_has_more_than_max_dates_and_none_that_is_seen_has_none(tmp_path, seed):
    random = np.random.default_rng(seed)
    wests = random.uniform(9.2, 10.9, 5)
    items = [one for k, w in enumerate(wests) for one in track(3 + 7 * k, (w, 50, w + 0.9, 53))]
    kept, _ = chosen(tmp_path, items, max_dates=8)
    places = np.linspace(10.001, 10.999, 500)[:, None]
    edges = np.array([one.scenes[0].bounds[0] for one in kept])
    counts = ((places > edges) & (places < edges + 0.9)).sum(axis=1)
    assert counts.max() == 8
    assert (counts > 0).tolist() == ((places > wests) & (places < wests + 0.9)).any(axis=1).tolist()


@pytest.mark.parametrize("east", [11.5, 10.708])  # the second leaves a strip of 550 m
def test_max_dates_gives_way_where_a_track_alone_sees_the_ground(tmp_path, east):
    west = (9, 51, 10.7, 52)
    items = track(15, west) + track(16, west) + track(44, (10.6, 51, east, 52))
    kept, _ = chosen(tmp_path, items, max_dates=2)
    assert Counter(one.orbit for one in kept) == {"15": 1, "16": 1, "44": 1}


def test_max_dates_looks_into_exports_that_are_padded_to_one_box(tmp_path):
    west = np.arange(200) < 120
    for month in range(1, 8):  # only February's shows the east
        pixels = np.tile(np.where(west ^ (month == 2), 0.1, np.nan), (200, 1))
        tif(tmp_path / f"2020{month:02}01_vv.tif", BOX, pixels.astype(np.float32))
    kept, _ = find(files=str(tmp_path), max_dates=1)
    assert [one.time.month for one in kept] == [2, 7]


def test_a_second_source_adds_the_frames_and_polarisations_that_the_first_lacks(tmp_path):
    def frame(name, second, south, assets):
        time = f"2020-06-01T05:30:{second:02}Z"
        return item(name, time, (10, south, 11, south + 0.55), assets, sat__relative_orbit=9)

    def found(*held):
        whole = [frame("north", 0, 51.5, ["hv"]), frame("south", 25, 51, ["hv"])]
        lists = (write_items(tmp_path / f"{k}.json", one) for k, one in enumerate((held, whole)))
        keys = {"assets": {"hh": "hh", "hv": "hv"}, "units": "power"}
        finder = Finder(Profile(l_band=[{"stac": stac, **keys} for stac in lists]))
        return sorted(s.id for one in finder.radar("l", BOX, 2020)[0] for s in one.scenes)

    assert found(frame("own", 0, 51.5, ["hv"])) == ["own", "south"]
    assert found(frame("own", 0, 51.5, ["hh"])) == ["north", "own", "south"]


def test_neighbours_with_other_tracks_share_the_dates_of_their_strip(tmp_path):
    items = track(15, (9, 51, 13, 52)) + track(44, (9, 51, 13, 52)) + track(66, (11.5, 51, 13, 52))
    west, east = (chosen(tmp_path, items, (x, 51, x + 1, 52), max_dates=24)[0] for x in (10, 11))
    assert {one.id for one in west} != {one.id for one in east}
    strip = (10.95, 51, 11.05, 52)
    assert border_dates(west, strip) == border_dates(east, strip)


def test_passes_without_cross_polarisation_come_last(tmp_path):
    kept, _ = chosen(tmp_path, track(15, assets=["vv"]) + track(44, days=100), max_dates=5)
    assert Counter(one.orbit for one in kept) == {"44": 4, "15": 1}


def test_months(tmp_path):
    kept, left_out = chosen(tmp_path, track(6), months=[12, 1])
    assert Counter(one.time.month for one in kept) == {1: 6, 12: 5}
    assert [one.id for one in left_out] == ["50 passes"]


def test_each_source_serves_its_years_and_a_change_across_them_says_so(tmp_path):
    simulation = small_catalog(tmp_path / "in", years=(2020, 2021), dates=2)
    text = simulation.profile.read_text()
    before, _, rest = text.partition("[c_band]")
    keys, _, after = rest.partition("[l_band]")
    sources = "".join(f"[[c_band]]\nyears = {y}{keys}" for y in ("[2015, 2020]", "2021"))
    simulation.profile.write_text(f"{before}{sources}[l_band]{after}")
    finder = Finder(load_profile(simulation.profile))
    assert [[a.source for a in finder.radar("c", BOX, y)[0]] for y in (2020, 2021)] == [
        [0, 0],
        [1, 1],
    ]

    out = tmp_path / "out"
    result = stacproc.run(simulation.profile, tile="N52E010", year=[2020, 2021], out=out)
    stacproc.aggregate(out, resolution=0.1, out=(coarse := tmp_path / "coarse"))
    area = {"type": "Polygon", "coordinates": [[[10, 51], [11, 51], [11, 52], [10, 52], [10, 51]]]}
    rows = [stacproc.stats(p, aoi=area, year=[2020, 2021])[0] for p in (out, coarse)]
    for said in (result.warnings, *(row.notes for row in rows)):
        assert any("2021: ALOS-2 mosaic and C-band source 2" in one for one in said)
    assert not any("sensors" in one for one in stacproc.stats(out, aoi=area, year=2021)[0].notes)


def test_one_source_in_double_brackets_is_the_same_setting():
    source = {"files": "/a.tif", "units": "db"}
    assert Profile(l_band=[source]).pixel_settings() == Profile(l_band=source).pixel_settings()
    several = Profile(l_band=[source, {**source, "access": {"token_env": "SECRET"}}])
    assert "SECRET" not in str(several.pixel_settings())
    assert Profile.model_validate_json(several.model_dump_json()) == several


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("years = [2021, 2015]", "the first and the last year"),
        ("years = [2015, 2017, 2021]", "the first and the last year"),
        ("months = [0]", "`l_band.months`, it should be greater"),
        ("max_dates = 0", "`l_band.max_dates`, it should be greater"),
        ("max_date = 3", "Did you mean `max_dates`"),
    ],
)
def test_a_wrong_key_in_one_of_several_sources_is_named(tmp_path, line, said):
    source = "[[l_band]]\nfiles = 'a.tif'\nunits = 'db'\n"
    (tmp_path / "p.toml").write_text(f"{source}{source}{line}")
    with pytest.raises(InputError, match=said):
        load_profile(tmp_path / "p.toml")


@pytest.mark.parametrize("wanted", ["0_VV", "*_VV.tif", "*_VV"])
def test_an_asset_is_found_whatever_the_products_version(tmp_path, wanted):
    one = item("a", assets=["s3_1_VV", "1_VH", "1_VV"])
    one["assets"]["s3_1_VV"]["href"] = "s3://bucket/a/1_VV.tif"
    (found,), _ = find(stac=write_items(tmp_path / "i.json", [one]), assets={"vv": wanted})
    assert found.scenes[0].assets["vv"].href == str(tmp_path / "a/1_VV.tif")
