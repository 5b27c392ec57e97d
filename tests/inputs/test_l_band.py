"""ALOS-2 ScanSAR and NISAR, from files and from their providers' servers."""

import shutil
from datetime import date

import h5py
import numpy as np
import pytest

import stacproc
from stacproc import InputError, SourceError
from stacproc.grid import Grid, Tile
from stacproc.inputs.discover import Finder
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.radar import Radar
from stacproc.inputs.reading import Reader
from stacproc.jobs.job import Job
from stacproc.jobs.preparing import with_indexes
from stacproc.methods.base import Settings
from stacproc.science.incidence import ANGLE_STEPS_PER_DEGREE
from tests.support.aws import moto_server
from tests.support.file_server import Buckets, FileServer
from tests.support.l_band import (
    gcov_name,
    projected,
    scansar_name,
    write_gcov,
    write_scansar,
    write_scansar_item,
)
from tests.support.simulated_items import Image
from tests.support.stac_items import tif

BOX = (10.4, 51.4, 10.6, 51.6)
DAY = date(2026, 7, 1)


def ramp(box, low=0.02, high=0.06):
    """Power that doubles and more from west to east, and rises by a tenth from north to south."""
    pixels = np.linspace(low, high, 900) * np.linspace(1, 1.1, 900)[:, None]
    return Image(pixels, box, "EPSG:4326")


def expected(grid, box):
    across = (grid.longitudes - box[0]) / (box[2] - box[0])
    return (0.02 + 0.04 * across) * (
        1 + 0.1 * (box[3] - grid.latitudes[:, None]) / (box[3] - box[1])
    )


def read(grid, year=2026, **source):
    reader = Reader(Profile(l_band={"access": {"backoff": 0}, **source}), grid.bounds)
    return [
        image
        for one in reader.acquisitions("l", year, grid)
        for image in reader.read("l", one, grid)
    ]


@pytest.mark.parametrize(
    ("box", "crs", "pixel_m"),
    [(BOX, "EPSG:32632", 10), (BOX, "EPSG:32632", 80), ((24.2, 62.4, 24.6, 62.6), "EPSG:3413", 20)],
)
def test_gcov_is_placed_by_its_pixels_centres(tmp_path, box, crs, pixel_m):
    write_gcov(tmp_path / f"{gcov_name(DAY)}.h5", A={"HVHV": projected(ramp(box), crs, pixel_m)})
    (tmp_path / f"{gcov_name(DAY)}_QA_STATS.h5").write_text("not read")
    grid = Grid.covering(box).padded(-20)
    (image,) = read(grid, files=str(tmp_path), units="power")
    assert list(image.power) == ["hv"] and image.time.date() == DAY
    np.testing.assert_allclose(image.power["hv"], expected(grid, box), rtol=0.01)
    # Half a pixel of 80 m would shift the mean by 0.3 %.
    assert image.power["hv"].mean() == pytest.approx(expected(grid, box).mean(), rel=0.001)


def test_gcovs_mask_drops_what_is_partly_focused(tmp_path):
    power = projected(ramp(BOX), "EPSG:32632", 20)
    mask = np.full(power.pixels.shape, 3, np.uint8)
    mask[:500], power.pixels[:500] = 0, 9
    write_gcov(tmp_path / f"{gcov_name(DAY)}.h5", A={"HVHV": power, "mask": power.like(mask)})
    hv = read(Grid.covering(BOX), files=f"{tmp_path}/*.h5", units="power")[0].power["hv"]
    assert (
        np.isnan(hv[:90]).all() and np.isfinite(hv[120:200, 20:200]).all() and np.nanmax(hv) < 0.07
    )


@pytest.mark.parametrize(("frequency", "level", "most"), [(None, 1, 0.2), ("B", 2, 0.12)])
def test_only_the_chunks_needed_are_fetched(tmp_path, frequency, level, most):
    fine, coarse = (projected(ramp(BOX), "EPSG:32632", size) for size in (10, 80))
    speckle = np.random.default_rng(0).gamma(4, 1 / 4, fine.pixels.shape).astype(np.float32)
    fine, coarse = fine.like(fine.pixels * speckle), coarse.like(2 * coarse.pixels)
    path = write_gcov(
        tmp_path / f"{gcov_name(DAY)}.h5", 256, A={"HHHH": fine, "HVHV": fine}, B={"HVHV": coarse}
    )
    grid = Grid.covering((10.48, 51.48, 10.52, 51.52))
    with FileServer(tmp_path, fault_rate=0.1) as server:
        source = {"files": {"hv": f"{server.url}/{path.name}"}, "frequency": frequency}
        (image,) = read(grid, units="power", **source)
    assert image.power["hv"].mean() == pytest.approx(level * expected(grid, BOX).mean(), rel=0.01)
    assert server.bytes_sent < most * path.stat().st_size


def test_a_reprocessed_granule_counts_once_and_one_without_hv_gives_hh(tmp_path):
    power = projected(ramp(BOX), "EPSG:32632", 80)
    for release in ("P05023", "P05036"):
        write_gcov(tmp_path / f"{gcov_name(DAY, release=release)}.h5", A={"HVHV": power})
    write_gcov(tmp_path / f"{gcov_name(date(2026, 8, 1), 30, 'SHNA')}.h5", A={"HHHH": power})
    images = read(Grid.covering(BOX), files=str(tmp_path), units="power")
    assert [(i.id.split("_")[-5], *i.power) for i in images] == [("P05036", "hv"), ("P05036", "hh")]
    assert set(images[1].acquisition.scenes[0].assets) == {"hh"}


def test_nisar_looks_left(tmp_path):
    """Flying north it looks west, so a slope that rises to the west faces it."""
    power = projected(ramp(BOX), "EPSG:32632", 80)
    write_gcov(tmp_path / "nisar" / f"{gcov_name(DAY)}.h5", A={"HVHV": power})
    power.write(tmp_path / "right" / "20260701_asc_hv.tif")
    metres = 0.2 * 111_320 * np.cos(np.radians(51.5))
    tif(
        tmp_path / "dem.tif",
        BOX,
        np.tile(np.linspace(metres * np.tan(np.radians(10)), 0, 225), (225, 1)),
    )
    layers = {
        "dem": {"files": f"{tmp_path}/dem.tif"},
        "tree_cover": {"files": str(tif(tmp_path / "c.tif", BOX, np.full((9, 9), 55)))},
    }
    angles = []
    for folder in ("nisar", "right"):
        profile = Profile(l_band={"files": str(tmp_path / folder), "units": "power"}, **layers)
        radar = Radar(Reader(profile, BOX), "l", 2026, Grid.covering(BOX))
        (image,) = radar.read(*radar.acquisitions, radar.grid)
        angles.append(np.median(image.angle) / ANGLE_STEPS_PER_DEGREE)
    assert angles == pytest.approx([38 - 9.7, 38 + 9.7], abs=1)


def test_other_hdf5_and_a_cut_granule_are_named(tmp_path):
    with h5py.File(tmp_path / "other_20260701.h5", "w") as file:
        file["x"] = [1]
    with pytest.raises(InputError, match="not a whole NISAR GCOV product"):
        read(Grid.covering(BOX), files=f"{tmp_path}/other*.h5", units="power")
    path = write_gcov(
        tmp_path / f"{gcov_name(DAY)}.h5", A={"HVHV": projected(ramp(BOX), "EPSG:32632", 80)}
    )
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(SourceError, match=f"{path.name} as HDF5: it is not whole"):
        read(Grid.covering(BOX), files=str(path), units="power")


def digital_numbers(box):
    return projected(ramp(box).like(np.sqrt(ramp(box).pixels / 10**-8.3)), "EPSG:32632", 25)


def test_a_folder_of_scansar_files(tmp_path):
    write_scansar(tmp_path, scansar_name(DAY, side="L"), digital_numbers(BOX), degrees=52.5)
    grid = Grid.covering(BOX).padded(-20)
    (image,) = read(grid, files=str(tmp_path), units="jaxa_dn")
    np.testing.assert_allclose(image.power["hv"], expected(grid, BOX), rtol=0.01)
    np.testing.assert_allclose(image.angle, 52.5, rtol=1e-3)
    assert image.time.date() == DAY and image.acquisition.looks_left and image.acquisition.ascending


def test_a_real_scansar_download_is_one_scene(shared):
    source = {"files": str(shared / "data/scansar"), "units": "jaxa_dn"}
    (found,), _ = Finder(Profile(l_band=source)).radar("l", (123, 26, 124, 27), 2022)
    (scene,) = found.scenes
    assert (scene.id, scene.time.date()) == ("ALOS2437590500-220630_WWDR2.2GUA", date(2022, 6, 30))
    assert set(scene.assets) == {"hh", "hv", "angle", "mask"}
    assert scene.assets["angle"].scaling == (0.01, 0)


@pytest.fixture
def archive(tmp_path):
    """Scenes at the ends of a year, beyond them and elsewhere. Only one has real pixels."""
    folder = tmp_path / "jaxa/L2.2/2025"
    write_scansar(folder, scansar_name(date(2024, 7, 1)), digital_numbers(BOX))
    days = (2023, 12, 31), (2024, 1, 1), (2024, 12, 31), (2025, 1, 1), (2019, 5, 5)
    for day, frame in [(date(*day), frame) for day in days for frame in (1000, 3000)]:
        write_scansar_item(folder, scansar_name(day, frame), BOX if frame == 1000 else (0, 0, 3, 3))
        (folder / f"{scansar_name(day, frame)}_HV_SLP.tif").touch()
    return {"files": "s3://jaxa/L2.2/2025/", "units": "jaxa_dn"}


def days_found(profile, year=2024):
    return [f"{one.time:%m-%d}" for one in Finder(profile).radar("l", BOX, year)[0]]


def test_the_bucket_is_indexed_once_for_all_jobs(tmp_path, archive):
    with Buckets(tmp_path) as server:
        server.page_size = 2
        profile = Profile(l_band={**archive, "access": {"anonymous": True, "endpoint": server.url}})
        tiles = [Tile.parse(name) for name in ("N52E010", "N02E001", "N40E040")]
        jobs = with_indexes(
            [Job("r", "o", tile, (2024,), Settings(profile), "s") for tile in tiles]
        )
        fetched = [request.path for request in server.log if request.path.endswith(".json")]
        assert len(fetched) == len(set(fetched)) == 5
        server.reset()
        sent = [Job.from_message(job.to_message()).settings.profile for job in jobs]
        assert [len(one.l_band.indexed) for one in sent] == [3, 2, 0]
        assert days_found(sent[0]) == ["01-01", "07-01", "12-31"] and days_found(sent[2]) == []
        assert server.requests == 0
    assert sent[0].pixel_settings() == profile.pixel_settings()


def test_footprints_are_kept_between_runs_and_their_reading_is_shown(
    tmp_path, archive, monkeypatch, caplog
):
    monkeypatch.setenv("STACPROC_CACHE_DIR", str(tmp_path / "cache"))
    caplog.set_level("INFO", "stacproc")

    def fetched():
        server.reset()
        assert days_found(profile)[:3] == ["01-01", "07-01", "12-31"]
        return sum(request.path.endswith(".json") for request in server.log)

    with Buckets(tmp_path) as server:
        profile = Profile(l_band={**archive, "access": {"anonymous": True, "endpoint": server.url}})
        assert (fetched(), fetched()) == (5, 0)
        assert caplog.messages.count("Footprints of 2024: 0 of 5") == 1
        new = scansar_name(date(2024, 8, 1), 3000)
        write_scansar_item(tmp_path / "jaxa/L2.2/2025", new, (0, 0, 3, 3))
        (tmp_path / f"jaxa/L2.2/2025/{new}_HV_SLP.tif").touch()
        assert fetched() == 1
        (kept,) = (tmp_path / "cache").iterdir()
        kept.write_text(kept.read_text()[:50])
        assert fetched() == 6


def test_the_bucket_is_listed_as_s3_lists(tmp_path, archive, monkeypatch):
    with moto_server() as aws:
        for name, value in aws.environment("reader").items():
            monkeypatch.setenv(name, value)
        aws.client("s3").create_bucket(Bucket="jaxa")
        for path in tmp_path.rglob("*-24070*"):
            key = path.relative_to(tmp_path / "jaxa").as_posix()
            aws.client("s3").put_object(Bucket="jaxa", Key=key, Body=path.read_bytes())
        assert days_found(Profile(l_band={**archive, "access": {"endpoint": aws.endpoint}})) == [
            "07-01"
        ]


def test_a_folder_with_no_scansar_is_refused_and_a_year_with_none_is_empty(tmp_path, archive):
    with Buckets(tmp_path) as server:
        profile = Profile(l_band={**archive, "access": {"anonymous": True, "endpoint": server.url}})
        assert days_found(profile, 2017) == []
        shutil.rmtree(tmp_path / "jaxa/L2.2")
        with pytest.raises(InputError, match="holds no ScanSAR scene"):
            days_found(profile)


def test_plan_counts_a_granules_chunks(tmp_path):
    power = projected(ramp((10.8, 51.4, 11.5, 51.7)), "EPSG:32632", 20)
    speckle = np.random.default_rng(0).gamma(4, 1 / 4, power.pixels.shape).astype(np.float32)
    path = write_gcov(
        tmp_path / f"{gcov_name(DAY)}.h5", 256, A={"HVHV": power.like(power.pixels * speckle)}
    )
    with FileServer(tmp_path) as server:
        source = {"files": f"{server.url}/{path.name}", "units": "power"}
        (tmp_path / "p.toml").write_text(
            "[l_band]\n" + "".join(f"{k} = '{v}'\n" for k, v in source.items())
        )
        estimate = stacproc.plan(tmp_path / "p.toml", tile="N52E010", year=2026).bytes
        server.reset()
        read(Tile.parse("N52E010").grid().padded(50), **source)
    assert estimate == pytest.approx(server.bytes_sent, rel=0.3)
