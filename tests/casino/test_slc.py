"""Ground cancellation from a profile, on simulated SLC stacks."""

import json
import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.warp import transform as transform_points

from stacproc.errors import InputError, SourceError
from stacproc.grid import Grid, Tile
from stacproc.inputs.pband import CanopyReader
from stacproc.inputs.pband.slc import group_stacks
from stacproc.inputs.scenes import Acquisition, Asset, Scene
from stacproc.methods import casino
from tests.support.pband import (
    Landscape,
    errors,
    settings_of,
    write_plots,
    write_profile,
    write_raster,
)

LAND = Landscape.grow((80, 80), west=10.4)
GRID = Grid.covering((10.4, -0.2 - 80 / 2250, 10.4 + 80 / 2250, -0.2))
TILE = Tile.parse("N00E010")
DATES = ["20250601", "20250604", "20250607"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slc")
    return folder, LAND.save_slc(folder / "up", DATES, [0, 0.7, 1.5], 350)


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved[0], tmp_path / "copy")


def read(profile, grid=GRID):
    reader = CanopyReader(settings_of(profile).profile, grid.bounds, 2025)
    return list(reader.read(reader.stacks(grid), grid)), reader


def rewrite(path, change, **options):
    with rasterio.open(path) as file:
        values, transform = file.read(1), file.transform
    write_raster(path, change(values), options.pop("transform", transform), **options)


def test_what_is_left_is_the_canopy_across_the_swath(saved, folder):
    (canopy,), _ = read(write_profile(folder, slc=True))
    expected = saved[1].reshape(40, 4, 40, 4).mean(axis=(1, 3))
    for columns in (slice(0, 13), slice(13, 27), slice(27, 40)):
        found = canopy.power["hv"][:, columns].mean() / expected[:, columns].mean()
        assert found == pytest.approx(1, abs=0.08)
    bare = expected < 0.002  # where the ground is 40 times brighter than the canopy in HH
    assert canopy.power["hh"][bare].mean() / canopy.power["hv"][bare].mean() == pytest.approx(
        2.5, 0.2
    )


def test_two_headings_of_slc_give_a_map(folder):
    LAND.save_slc(folder / "down", ["20250602", "20250605"], [0, -1.1], 190)
    plots = write_plots(folder / "plots.csv", LAND.plots(10, columns=70))
    mapped = casino.map_tile(settings_of(write_profile(folder, slc=True), plots), TILE, [2025])[
        2025
    ]
    bias, rmsd = errors(mapped.layers["agb"], LAND.truth(TILE.grid()))
    assert abs(bias) < 0.08
    assert rmsd < 0.2
    assert [len(image["items"]) for image in mapped.calibration["images"]] == [3] * 3 + [2] * 3
    assert (len(mapped.inputs["p_band"]["items"]), len(mapped.inputs["dem"]["items"])) == (5, 1)


def test_a_stack_in_utm_is_read_in_strips_like_one_in_degrees(folder):
    (expected,), _ = read(write_profile(folder, slc=True))
    (east,), (north,) = transform_points("EPSG:4326", "EPSG:32732", [LAND.west], [LAND.north])
    utm = {"transform": Affine(24.7, 0, east, 0, -24.7, north), "crs": "EPSG:32732"}
    for path in folder.rglob("*.tif"):
        rewrite(path, lambda values: np.tile(values, (6, 3)), **utm)
    (found,), _ = read(write_profile(folder, slc=True), GRID.padded(220))
    assert np.isfinite(found.power["hv"]).sum() == pytest.approx(18 * 1600, rel=0.02)
    assert np.nanmean(found.power["hv"]) == pytest.approx(expected.power["hv"].mean(), rel=0.01)
    corner = found.power["hv"][GRID.padded(220).slices(GRID)]
    assert np.corrcoef(corner.ravel(), expected.power["hv"].ravel())[0, 1] > 0.95


def test_integers_radians_and_a_coarse_kz_give_the_same_backscatter(folder):
    (clean,), _ = read(write_profile(folder, slc=True))
    for path in folder.glob("up/slc_*_[hv][hv].tif"):
        rewrite(path, lambda values: (values * 1000).round(), dtype="complex_int16")
    for path in folder.glob("up/*kz.tif"):  # constant along the track
        rewrite(path, lambda kz: kz[::16], transform=LAND.transform @ Affine.scale(0.5, 8))
    rewrite(folder / "up/angle.tif", np.radians)
    (found,), _ = read(write_profile(folder, "[casino]\ncalibration_db = -60", slc=True))
    assert found.power["hv"] == pytest.approx(clean.power["hv"], rel=0.02)


def test_a_stac_stack_needs_no_kz_for_its_reference_and_may_give_its_look_direction(folder):
    (plain,), _ = read(write_profile(folder, slc=True))
    items = []
    for date in DATES:
        files = {"hv": f"up/slc_{date}_hv.tif", "angle": "up/angle.tif"}
        files |= {"kz": f"up/slc_{date}_kz.tif"} if items else {}
        time = datetime.fromisoformat(date).isoformat() + "Z"
        item = {"type": "Feature", "id": date, "bbox": GRID.bounds, "geometry": None}
        item["properties"] = {"datetime": time, "view:azimuth": 90}
        items.append({**item, "assets": {name: {"href": href} for name, href in files.items()}})
    (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    (folder / "stac.toml").write_text(
        '[p_band]\nstac = "items.json"\nassets = { hv = "hv", kz = "kz", angle = "angle" }\n'
        'units = "slc"\n[dem]\nfiles = "dtm.tif"'
    )
    (exact,), _ = read(folder / "stac.toml")
    # Looking east, the flight is along the columns, and slopes that way shrink cos ψ.
    slope = np.gradient(np.kron(LAND.forest.terrain, np.ones((2, 2))), 24.7, axis=0)
    along = (slope**2).reshape(40, 4, 40, 4).mean(axis=(1, 3))
    expected = np.sqrt(1 - np.median(along / np.sin(np.radians(plain.angle)) ** 2))
    assert expected < 0.995
    assert np.median(exact.power["hv"] / plain.power["hv"]) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(
    ("pattern", "change", "reason"),
    [
        ("up/*kz.tif", np.negative, "sign of kz"),
        ("dtm.tif", lambda ground: ground + 30, r"phase centre -\d\d m"),  # a surface model
        ("up/*kz.tif", np.degrees, "rad/m"),
    ],
)
def test_a_notch_in_the_wrong_place_is_found_out(folder, pattern, change, reason):
    for path in folder.glob(pattern):
        rewrite(path, change)
    plots = write_plots(folder / "plots.csv", LAND.plots(3, columns=70))
    with pytest.raises(InputError, match=reason):
        settings_of(write_profile(folder, slc=True), plots)


def test_a_tile_whose_stacks_are_all_refused_is_not_called_empty(folder, ready, plots):
    fitted = settings_of(ready, plots)
    lonely = settings_of(write_profile(folder, "[casino]\nstack_gap_days = 1", slc=True))
    with pytest.raises(InputError, match="no other image"):
        casino.map_tile(
            type(fitted)(lonely.profile, "casino", regional=fitted.regional), TILE, [2025]
        )


@pytest.mark.parametrize(
    ("change", "cause"), [(np.abs, "no complex values"), (lambda image: image[1:], "Co-register")]
)
def test_images_that_are_not_a_stack_are_refused(folder, change, cause):
    rewrite(folder / "up/slc_20250604_hv.tif", change)
    with pytest.raises(InputError, match=cause):
        read(write_profile(folder, slc=True))


def test_a_lost_image_fails_the_read_or_is_recorded(folder):
    lost = folder / "up/slc_20250604_hv.tif"
    lost.write_bytes(lost.read_bytes()[:50_000])
    profile = write_profile(folder, slc=True)
    with pytest.raises(SourceError, match="slc_20250604_hv"):
        read(profile)
    profile.write_text(profile.read_text().replace("units", "skip_unreadable = true\nunits"))
    canopies, reader = read(profile)
    assert (canopies, len(reader.left_out())) == ([None], 1)


def test_stacks_part_by_track_and_by_long_gaps():
    def image(day, orbit):
        time = datetime(2025, 1, 1, tzinfo=UTC) + timedelta(day)
        scene = Scene(f"{orbit}{day}", time, (0, 0, 1, 1), {"angle": Asset(f"{orbit}{day}.tif")})
        return Acquisition(scene.id, time, (scene,), orbit)

    images = [image(day, orbit) for orbit in "ab" for day in (6, 0, 3, 230, 233)]
    stacks = [[scene.id for scene in stack.scenes] for stack in group_stacks(images, 7)]
    assert stacks == [["a0", "a3", "a6"], ["b0", "b3", "b6"], ["a230", "a233"], ["b230", "b233"]]
