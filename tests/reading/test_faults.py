"""Wrong products, lost images, failing servers and huge files."""

import threading
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.control import GroundControlPoint

from stacproc.errors import InputError, SourceError
from stacproc.grid import Tile
from stacproc.threads import stream
from tests.support.file_server import FileServer
from tests.support.inputs import UNPLACED_FILE
from tests.support.reading import C_GRID, L_GRID, YEAR, Frame, decibels

FINE = Frame.within(L_GRID, 4)
FOREST, WATER, CITY = FINE.speckle(0.06), FINE.speckle(0.0004), FINE.speckle(1.2, looks=1)
NUMBERS = np.sqrt(FOREST * 10**8.3).astype("uint16")
QUICKLY = {"backoff": 0.002, "retries": 8}


@pytest.mark.parametrize(
    ("pixels", "declared", "advice"),
    [
        (decibels(FOREST), "power", '"db"'),
        (decibels(WATER), "amplitude", '"db"'),
        (decibels(FOREST), "jaxa_dn", '"db"'),
        (np.round(100 * decibels(FOREST)).astype("int16"), "db", "its `scale`, which may be 0.01"),
        (FOREST, "db", '"power"'),
        (WATER, "db", '"power"'),
        (FOREST, "jaxa_dn", '"power"'),
        (NUMBERS, "power", '"jaxa_dn"'),
        (NUMBERS, "amplitude", '"jaxa_dn"'),
        (NUMBERS, "db", '"jaxa_dn"'),
    ],
)
def test_wrong_units_are_refused_even_when_lost_images_are_skipped(
    inputs, pixels, declared, advice
):
    pixels = pixels.copy()
    pixels[:150] = 0
    inputs.add("c_band", FINE, {"vh": pixels}, id="S1")
    with pytest.raises(InputError, match=f'S1, asset vh.*"{declared}". Set (units = )?{advice}'):
        inputs.images(L_GRID, units=declared, skip_unreadable=True)


@pytest.mark.parametrize("power", [WATER, CITY])
@pytest.mark.parametrize("units", ["power", "db"])
def test_water_and_cities_are_not_refused(inputs, power, units):
    inputs.add("c_band", FINE, {"vv": power if units == "power" else decibels(power)})
    assert inputs.power(L_GRID, units=units).mean() == pytest.approx(power.mean(), rel=1e-3)


def test_water_with_its_noise_taken_off_is_not_taken_for_decibels(inputs):
    inputs.add("c_band", FINE, {"vh": WATER - np.float32(0.0004)})
    assert np.nanmax(inputs.power(L_GRID)) < 0.001


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (
            {"gcps": [GroundControlPoint(0, 0, 10.4, 51.4)] * 3, "crs": "EPSG:4326"},
            "Sentinel-1 GRD",
        ),
        ({}, "not georeferenced"),
        ({"crs": FINE.crs, "transform": FINE.transform, "dtype": "complex64"}, "complex values"),
    ],
)
def test_other_products_are_refused(inputs, header, cause):
    path = inputs.folder / "other.tif"
    with warnings.catch_warnings(action="ignore"):
        rasterio.open(path, "w", "GTiff", 9, 9, 1, **{"dtype": "uint16", **header}).close()
        inputs.add("c_band", FINE, {"vv": path})
        with pytest.raises(InputError, match=cause):
            inputs.images(L_GRID)


def test_a_band_that_is_not_there(inputs):
    inputs.add("c_band", FINE, {"vv": FOREST})
    with pytest.raises(InputError, match="no band 3, only 1"):
        inputs.images(L_GRID, bands={"vv": 3})


def five_dates(inputs, **layout):
    frame = Frame.around(C_GRID)
    layers = [{"vv": frame.speckle(seed=n), "vh": frame.speckle(seed=9 + n)} for n in range(5)]
    return [
        inputs.add(
            "c_band", frame, layers[n], id=f"S{n}", time=f"{YEAR}-0{n + 1}-01T05:30:00Z", **layout
        )
        for n in range(5)
    ]


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("kept", "layout"),
    [(None, {}), (0, {}), (0.001, {}), (0.6, {}), (0.6, {"compress": "deflate", "tiled": True})],
)
@UNPLACED_FILE
def test_a_lost_image_fails_by_name_or_is_skipped_and_recorded(inputs, kept, layout, remote):
    path = five_dates(inputs, **layout)[3]["vh"]
    if kept is None:
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    keys = {"access": {"backoff": 0.002, "retries": 1}}
    with FileServer(inputs.folder) as server:
        url = server.url if remote else None
        with pytest.raises(
            SourceError, match=r"Item S3: Could not read \S*S3_vh.tif.*skip_unreadable"
        ):
            inputs.images(C_GRID, url=url, **keys)
        reader = inputs.reader(C_GRID, url, c_band=keys | {"skip_unreadable": True})
        counts = [len(reader.read("c", a, C_GRID)) for a in reader.acquisitions("c", YEAR, C_GRID)]
    assert counts == [1, 1, 1, 0, 1]
    assert [left.id for left in reader.left_out(YEAR)] == ["S3"]
    assert reader.provenance(YEAR)["c_band"]["items"] == ["S0", "S1", "S2", "S4"]


def test_a_cut_file_fails_even_where_its_overviews_survive(inputs):
    frame = Frame.around(C_GRID, pixel=10)
    whole, path = inputs.write("whole", frame.speckle(), frame), inputs.folder / "cut.tif"
    rasterio.shutil.copy(whole, path, driver="COG", blocksize=128, resampling="average")
    path.write_bytes(path.read_bytes()[:-1000])
    inputs.add("c_band", frame, {"vv": path})
    with pytest.raises(SourceError, match="cut short"):
        inputs.images(C_GRID)


def test_the_general_loader_reads_signed_urls_and_logs_no_token(inputs, caplog):
    frame = Frame.around(C_GRID, "EPSG:3413", 40)
    path = inputs.add("c_band", frame, {"vv": frame.speckle()})["vv"]
    local = inputs.power(C_GRID)
    inputs.items[0]["assets"]["vv"]["href"] += "?sig=SECRET"
    with FileServer(inputs.folder) as server:
        np.testing.assert_array_equal(inputs.power(C_GRID, url=server.url), local)
    path.write_bytes(path.read_bytes()[:40000])
    with FileServer(inputs.folder) as server, pytest.raises(SourceError) as caught:
        inputs.power(C_GRID, url=server.url, access={"retries": 0})
    assert "SECRET" not in caplog.text + str(caught.value)


@pytest.mark.parametrize("seed", range(3))
def test_passing_faults_change_no_pixel(inputs, seed):
    five_dates(inputs, overviews="average", tiled=True, blockxsize=32, blockysize=32)
    clean = inputs.images(C_GRID)
    with FileServer(inputs.folder, fault_rate=0.15, seed=seed) as server:
        reader = inputs.reader(C_GRID, server.url, threads=1, c_band={"access": QUICKLY})
        found = reader.acquisitions("c", YEAR, C_GRID)
        images = list(stream(lambda a: reader.read("c", a, C_GRID)[0], found, reader.threads("c")))
    assert server.faults_made > 0
    assert reader.threads("c") > 1
    np.testing.assert_equal([image.power for image in images], [image.power for image in clean])


def sparse(inputs, frame, dtype, **layout):
    """A large file that takes no room, and reads as zeros."""
    path, (height, width) = inputs.folder / "large.tif", frame.shape
    header = {"crs": frame.crs, "transform": frame.transform, "dtype": dtype, "bigtiff": "yes"}
    with rasterio.open(path, "w", "GTiff", width, height, 1, sparse_ok=True, **header, **layout):
        return path


@pytest.mark.parametrize(
    ("pixel", "layout"),
    [(1e-6, {"tiled": True, "blockxsize": 4096, "blockysize": 4096}), (1e-4, {"blockysize": 64})],
)
def test_a_header_of_a_million_pixels_a_side_is_refused_unread(inputs, pixel, layout):
    frame = Frame("EPSG:4326", Affine(pixel, 0, 10, 0, -pixel, 52), (10**6, 10**6))
    path = sparse(inputs, frame, "float32", **layout)
    inputs.add("c_band", replace(frame, shape=(round(1 / pixel),) * 2), {"vv": path})
    with pytest.raises(InputError, match="limits are 1,000,000,000"):
        inputs.images(Tile(52, 10).grid(720))


def peak_mb(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_a_striped_10_m_scene_is_never_held_whole(inputs):
    grid = Tile(52, 10).grid(720)
    frame = Frame.around(grid, pixel=10)
    inputs.add("c_band", frame, {"vv": sparse(inputs, frame, "float32")})
    images, peak = peak_mb(lambda: inputs.images(grid))
    assert images == []
    assert peak < 4 * np.prod(frame.shape) / 1e6 / 2.5


def test_a_whole_hansen_file_gives_a_tile_in_little_memory(inputs):
    frame = Frame("EPSG:4326", Affine(0.00025, 0, 10, 0, -0.00025, 60), (40000, 40000))
    inputs.add("tree_cover", frame, {"data": sparse(inputs, frame, "uint8", blockysize=1)})
    grid = Tile(52, 12).grid()
    cover, peak = peak_mb(lambda: inputs.reader(grid).tree_cover(YEAR, grid))
    assert (cover == 0).all()
    assert peak < 60


def test_stream_keeps_order_and_runs_only_a_little_ahead():
    started, second_done = [], threading.Event()

    def square(number):
        started.append(number)
        assert number != 0 or second_done.wait(10)
        second_done.set()
        return number**2

    for number, result in enumerate(stream(square, range(50), threads=3)):
        assert result == number**2
        assert max(started) < number + 5


def test_stream_stops_at_the_first_error():
    started = []

    def invert(number):
        started.append(number)
        return 1 / number

    with pytest.raises(ZeroDivisionError):
        list(stream(invert, range(1000), threads=2))
    assert len(started) <= 4
