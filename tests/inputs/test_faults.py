"""Faults of catalogs and files, from end to end through `run`."""

import copy
import random
import shutil
import threading
import tracemalloc
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.vrt import WarpedVRT

import stacproc
from stacproc.grid import Grid, Tile
from stacproc.products.product import Product
from stacproc.science.codes import Flag
from tests.support.file_server import FileServer
from tests.support.inputs import small_catalog
from tests.support.simulated_items import Image, simulated_items
from tests.support.stac_items import write_items
from tests.support.stac_server import StacServer

SECTIONS = ("c_band", "l_band", "tree_cover", "land_cover", "dem")


@pytest.fixture
def scenes(simulation):
    return simulated_items(simulation, "sentinel-1-rtc")


@pytest.fixture
def profile_of(simulation, tmp_path):
    """The simulation's profile, with these Sentinel-1 items or this catalog, and more settings."""

    def write(scenes, **settings):
        stac = scenes if isinstance(scenes, str) else write_items(tmp_path / "items.json", scenes)
        return simulation.write_profile(tmp_path.name, c_band={"stac": stac, **settings})

    return write


def served(scenes, simulation, url):
    for asset in (asset for scene in scenes for asset in scene["assets"].values()):
        asset["href"] = f"{url}/{Path(asset['href']).relative_to(simulation.folder)}"
    return scenes


def test_wrong_metadata_odd_dates_copies_and_order_change_no_pixel(
    scenes, profile_of, mapped, clean
):
    first, second, third, fourth, fifth = (scene["properties"] for scene in scenes)
    a, b, c, d, e, f = first["proj:transform"]
    first.update(
        {"proj:transform": [c, a, b, f, d, e], "datetime": first["datetime"].replace("T", " ")}
    )
    second.update(
        {"proj:shape": second["proj:shape"][::-1], "proj:transform": [a, b, c + 5000, d, e, f]}
    )
    third.update(
        {"proj:epsg": 32601, "proj:code": None, "datetime": third["datetime"][:-1] + ".000000001Z"}
    )
    fourth.update(
        dict.fromkeys(("start_datetime", "end_datetime"), fourth["datetime"]), datetime=None
    )
    for key in [key for key in fifth if key.startswith("proj:")]:
        del fifth[key]
    older = copy.deepcopy(scenes[4])
    older.update(id="withdrawn", assets={"vv": {"href": "gone.tif"}})
    fifth["created"], older["properties"]["created"] = (
        "2023-01-01T00:00:00Z",
        "2021-01-01T00:00:00Z",
    )
    items = [*scenes, older, scenes[0]]
    random.Random(1).shuffle(items)

    run = mapped(profile_of(items))
    assert run.equals(clean)
    assert [left["id"] for left in run.calibration["left_out"]] == ["withdrawn"]


def test_overlapping_slices_are_one_observation(scenes, profile_of, mapped, clean, tmp_path):
    slices = []
    for scene in scenes:
        for k in range(2):
            slices.append(copy.deepcopy(scene) | {"id": f"{scene['id']}_{k}"})
            slices[-1]["properties"]["datetime"] = (
                f"{scene['properties']['datetime'][:-3]}{25 * k:02}Z"
            )
            for key, asset in slices[-1]["assets"].items():
                part = list(Image.of(asset).parts(2))[k]
                asset["href"] = str(part.write(tmp_path / slices[-1]["id"] / f"{key}.tif", -32768))
    run = mapped(profile_of(slices))
    assert np.array_equal(run.layer("observations"), clean.layer("observations"), equal_nan=True)
    assert np.nanmax(abs(run.layer() - clean.layer())) <= 1  # sums in another order, then rounding


@pytest.mark.parametrize("loss", ["404", "cut short"])
def test_a_lost_image_fails_the_job_by_name(simulation, scenes, profile_of, mapped, tmp_path, loss):
    shutil.copytree(simulation.folder / "sentinel-1-rtc", tmp_path / "sentinel-1-rtc")
    lost = tmp_path / "sentinel-1-rtc" / scenes[2]["id"] / "vh.tif"
    lost.unlink() if loss == "404" else lost.write_bytes(
        lost.read_bytes()[: lost.stat().st_size // 2]
    )
    with FileServer(tmp_path) as server:
        write_items(tmp_path / "remote.json", served(scenes, simulation, server.url))
        run = mapped(profile_of(f"{server.url}/remote.json", access={"backoff": 0}))
    (failure,) = run.result.failed
    assert scenes[2]["id"] in failure.cause and "skip_unreadable" in failure.cause
    assert not list(run.out.rglob("*.tif")) and not (run.out / "agb").exists()


def test_a_lost_image_can_be_skipped_or_excluded_and_is_recorded(scenes, profile_of, mapped, clean):
    scenes[2]["assets"]["vh"]["href"] = "gone.tif"
    skipped = mapped(profile_of(scenes, skip_unreadable=True))
    excluded = mapped(profile_of(scenes, exclude=[scenes[2]["id"]]))
    assert skipped.equals(excluded)
    assert skipped.result.images_used == clean.result.images_used - 1
    for run, reason in ((skipped, "unreadable"), (excluded, "excluded")):
        (left,) = run.calibration["left_out"]
        assert left["id"] == scenes[2]["id"] and left["reason"].startswith(reason)


def test_a_short_search_fails_the_job_and_a_slow_one_does_not(
    simulation, scenes, profile_of, mapped, clean
):
    with (
        FileServer(simulation.folder) as files,
        StacServer(served(scenes, simulation, files.url), "earth-search") as api,
    ):
        profile = profile_of(api.url, access={"backoff": 0})
        api.fail_next(504, 504, where="/search")
        assert mapped(profile).equals(clean)
        api.edit_page = lambda page, offset: page.update(links=[])
        (failure,) = mapped(profile).result.failed
    assert "matched 5 items but gave 3" in failure.cause


def test_single_polarised_scenes_and_no_mosaic_give_a_flagged_map(
    simulation, scenes, mapped, tmp_path
):
    for scene in scenes[:3]:
        del scene["assets"]["vh"]
    (mosaic,) = simulated_items(simulation, "alos-palsar-mosaic")
    mosaic["properties"] = {"datetime": "2019-01-01T00:00:00Z"}
    source = {"stac": write_items(tmp_path / "items.json", [*scenes, mosaic])}
    run = mapped(simulation.write_profile(tmp_path.name, c_band=source, l_band=source))
    polarisations = [image["polarisation"] for image in run.calibration["images"]]
    assert (polarisations.count("vv"), polarisations.count("vh")) == (5, 2)
    flags = run.layer("retrieval_flags")[run.layer() > 0].astype(int)
    assert flags.size and set(flags & (Flag.C_BAND | Flag.L_BAND)) == {Flag.C_BAND}
    assert any("L-band" in warning for warning in run.result.warnings)


def test_open_sea_is_empty_and_not_failed(simulation, scenes, mapped, tmp_path):
    """Radar covers the sea too, where tree cover, land cover and the DEM have no tiles."""
    noise = np.random.default_rng(0)
    for scene in scenes:
        for (key, asset), power in zip(scene["assets"].items(), (0.008, 0.001), strict=True):
            image = Image.of(asset)
            water = noise.gamma(50, power / 50, image.pixels.shape).astype(np.float32)
            asset["href"] = str(image.like(water).write(tmp_path / scene["id"] / f"{key}.tif"))
    inland = [one for one in simulated_items(simulation) if one["collection"] != "sentinel-1-rtc"]
    moved = [{**one, "geometry": None, "bbox": [20, 51, 21, 52]} for one in inland]
    source = {"stac": write_items(tmp_path / "items.json", scenes + moved)}
    result = mapped(
        simulation.write_profile(tmp_path.name, **dict.fromkeys(SECTIONS, source))
    ).result
    assert (len(result.empty), result.done, result.failed) == (1, (), ())


@pytest.mark.parametrize(("band", "least_images"), [("c", 4), ("l", 1)])
def test_both_sides_of_180_are_mapped(tmp_path, band, least_images):
    bounds = (179.92, -16.6, 180.08, -16.5)
    simulation = small_catalog(tmp_path / "in", bounds, bands=band, dates=6)
    for number, scene in enumerate(simulated_items(simulation, "sentinel-1-rtc")):
        for asset in scene["assets"].values():
            zone = ("EPSG:32701", "EPSG:32760")[number % 2]
            with rasterio.open(asset["href"]) as file, WarpedVRT(file, crs=zone) as warped:
                image = Image(warped.read(1), warped.bounds, zone)
            image.write(Path(asset["href"]), -32768)
    box = (179.95, -16.6, -179.95, -16.5)
    result = stacproc.run(simulation.profile, bbox=box, year=2020, out=tmp_path / "out", workers=1)
    assert {row.tile for row in result.done} == {"S16E179", "S16W180"}
    assert min(row.images_used for row in result.done) >= least_images
    for west in (179.93, -180):
        grid = Grid.covering((west, -16.59, west + 0.07, -16.51))
        agb = Product.open(tmp_path / "out").read("agb", 2020, grid)
        assert np.isfinite(agb).all()
        assert np.corrcoef(agb.ravel(), simulation.truth(2020, grid).ravel())[0, 1] > 0.6


def test_a_remote_catalog_that_points_to_local_files_is_refused(
    scenes, profile_of, mapped, tmp_path
):
    write_items(tmp_path / "remote.json", scenes)
    with FileServer(tmp_path) as server, pytest.raises(stacproc.InputError, match="local files"):
        mapped(profile_of(f"{server.url}/remote.json"))


def test_odd_ids_stay_text_and_inside_the_product(scenes, profile_of, mapped, clean):
    names = ["../../../escaped", "<script>alert(1)</script>", "=cmd|' /C calc'!A0", "[red]\x1b[2J"]
    for scene, name in zip(scenes, names, strict=False):
        scene["id"] = name
    run = mapped(profile_of(scenes))
    assert run.equals(clean)
    assert set(names) <= {image["id"] for image in run.calibration["images"]}
    assert list(run.out.parent.iterdir()) == [run.out]
    assert not list(run.out.parent.parent.rglob("*escaped*"))


def test_a_real_jaxa_download_is_mapped_as_it_comes(shared, tmp_path):
    """It is nearly all sea. The cover is made up."""
    cover = Image(
        np.tile(np.arange(100, dtype=np.uint8), (100, 10)), (-161, 22, -160, 23), "EPSG:4326"
    )
    cover.write(tmp_path / "cover.tif")
    (tmp_path / "profile.toml").write_text(
        f"[l_band]\nfiles = '{shared}/data/jaxa-tile/*.tar.gz'\nunits = 'jaxa_dn'\n"
        "[tree_cover]\nfiles = 'cover.tif'\n"
    )
    out = tmp_path / "out"
    result = stacproc.run(tmp_path / "profile.toml", tile="N23W161", year=2020, out=out, workers=1)
    assert (len(result.done), result.images_used) == (1, 1)
    agb = Product.open(out).read("agb", 2020, Tile.parse("N23W161").grid())
    assert np.nanmedian(agb) == 0 < np.nanmax(agb)  # JAXA's mask marks the sea
    assert b"2020-09-09" in next(out.rglob("*calibration*")).read_bytes()


def test_radar_is_read_while_a_layer_is_still_awaited(simulation, mapped, clean):
    radar_asked, in_time = threading.Event(), []

    def hold_land_cover(request):
        if request.path.endswith("vh.tif"):
            radar_asked.set()
        elif request.path.endswith("map.tif") and not in_time:
            in_time.append(radar_asked.wait(60))

    with FileServer(simulation.folder, hold_land_cover) as server:
        remote = {"stac": f"{server.url}/catalog.json"}
        run = mapped(simulation.write_profile("held", c_band=remote, land_cover=remote))
    assert in_time == [True] and run.equals(clean)


def test_memory_is_flat_from_30_scenes_on_a_tile_to_300(scenes, profile_of, mapped):
    def peak(count):
        days = (datetime(2020, 1, 1) + timedelta(days=k) for k in range(count))
        many = [
            {
                **scenes[0],
                "id": str(day),
                "properties": {**scenes[0]["properties"], "datetime": str(day)},
            }
            for day in days
        ]
        tracemalloc.start()
        try:
            run = mapped(profile_of(many, assets={"vh": "vh"}))
            assert run.result.images_used >= count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Keeping the 270 further images, of 784 × 784 pixels each, would take 660 MB.
    assert peak(300) - peak(30) < 60e6
