"""Forest parameters from simulated footprints of known forest, and from real granules."""

import json
import tomllib
import zipfile

import h5py
import numpy as np
import pytest
import rasterio
from scipy.optimize import curve_fit
from typer.testing import CliRunner

import stacproc
from stacproc.cli import app
from stacproc.errors import InputError
from stacproc.grid import Grid
from stacproc.inputs.ancillary import read_ancillary
from stacproc.inputs.lidar import Filters, read_footprints
from stacproc.inputs.plots import TableOptions
from stacproc.inputs.profile.loading import load_profile
from stacproc.inputs.reading import Reader
from stacproc.science.biomasar.parameters import Parameters
from stacproc.science.statistics.allometry import fit_closure, fit_power_law, top_height


def forest(count=1500, west=10, north=52, q=0.08, p1=3.0, p2=1.3):
    rng = np.random.default_rng(0)
    height = rng.uniform(6, 36, count)
    return {
        "lon": west + rng.random(count),
        "lat": north - rng.random(count),
        "rh100": height,
        "cover": np.clip(1 - np.exp(-q * height) + rng.normal(0, 0.03, count), 0, 1),
        "agbd": p1 * height**p2 * rng.gamma(25, 1 / 25, count),
    }


def medians(result):
    return {name: each.median for name, each in result.parameters.items()}


def read(*paths, keep=(), sensitivity=0.95):
    return read_footprints(paths, Filters(sensitivity, keep), TableOptions())


def granule(path, beam, attributes=None, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[f"{beam}/{name.replace('__', '/')}"] = values
        file[beam].attrs.update(attributes or {})
    return path


def test_fits_match_a_general_optimiser():
    f = forest()
    height, agb = f["rh100"], f["agbd"]
    inner = np.argsort(height)[:1425]
    expected, _ = curve_fit(lambda h, p1, p2: p1 * h**p2, height[inner], agb[inner])
    assert fit_power_law(height, agb) == pytest.approx(expected, rel=1e-4)
    assert fit_closure(height, 1 - np.exp(-0.064 * height)) == pytest.approx(0.064, rel=1e-5)


def test_false_heights_do_not_bend_the_power_law():
    f = forest()
    f["rh100"][:40] = 90
    assert fit_power_law(f["rh100"], f["agbd"]) == pytest.approx((3, 1.3), rel=0.1)


def test_footprints_that_do_not_follow_the_model_give_no_value():
    f = forest()
    assert np.isnan(fit_power_law(f["rh100"], f["agbd"][::-1])).all()
    assert np.isnan(fit_power_law(20 + f["rh100"] / 30, f["agbd"])).all()
    assert np.isnan(fit_closure(f["rh100"], np.zeros(1500)))


def test_sensors_count_by_the_area_that_they_saw():
    height, area = np.repeat([30.0, 20.0], [500, 100]), np.repeat([500.0, 2500.0], [500, 100])
    assert top_height(height, area) == 25


def test_run_takes_the_section_and_finds_each_forest_its_own_values(table, tmp_path):
    files = [
        table("west.csv", **forest()),
        table("east.csv", **forest(west=11, q=0.04, p1=12, p2=0.9)),
    ]
    out = tmp_path / 'lidar "ö"'
    result = CliRunner().invoke(
        app, ["allometry", "--footprints", *map(str, files), "--out", str(out)]
    )
    section = (out / "forest.toml").read_text(encoding="utf-8")
    assert section in result.stdout
    path = tmp_path / "profile.toml"
    section += f"\n[tree_cover]\nfiles = '{out.as_posix()}/q.tif'\nscale = 1\n"
    path.write_text(f'[l_band]\nfiles = {{hv = "x.tif"}}\nunits = "power"\n{section}', "utf-8")
    profile, grid = load_profile(path), Grid.covering((10, 51.48, 15, 51.52))
    parameters = Parameters(read_ancillary(Reader(profile, grid.bounds), 2020, grid, False), False)
    q, p1, p2, top = *(parameters[name][20] for name in ("q", "p1", "p2")), parameters.maximum[20]
    west, east, far = 562, 1687, 5000
    assert q[[west, east, far]] == pytest.approx([0.08, 0.04, 0.045], rel=0.03)
    at_20_m = p1 * 20**p2
    assert at_20_m[[west, east]] == pytest.approx([3 * 20**1.3, 12 * 20**0.9], rel=0.03)
    assert top[[west, east]] == pytest.approx([3 * 34.5**1.3, 12 * 34.5**0.9], rel=0.05)
    assert np.abs(np.diff(at_20_m[west:east])).max() < 0.1  # no step at the edge between tiles


def test_only_what_the_footprints_support_is_given(table, tmp_path):
    f = forest()  # in central Germany, where the zone is temperate wet
    path = table(lon=f["lon"], lat=f["lat"], canopy_height=f["rh100"])
    result = stacproc.allometry(footprints=path, out=tmp_path / "out")
    assert list(tomllib.loads(result.forest)["forest"]) == ["max_agb"]
    assert medians(result)["max_agb"] == pytest.approx(3.4957 * 34.5**1.1963, rel=0.02)
    assert [note.split(":")[0] for note in result.notes[:2]] == ["No q", "No p1 and p2"]


def test_across_180_degrees(table, tmp_path):
    result = stacproc.allometry(
        footprints=table(**forest(150, west=179.5, north=-16)), out=tmp_path
    )
    with rasterio.open(result.parameters["q"].raster) as q:
        west, east, far = (
            value[0] for value in q.sample([(179.9, -16.5), (-179.9, -16.5), (0, -16.5)])
        )
    assert (west, east) == pytest.approx((0.08, 0.08), rel=0.03)
    assert np.isnan(far)


def test_tables_with_other_units_and_with_flags(table):
    f = forest(10)
    path = table(
        lon_lowestmode=f["lon"],
        lat_lowestmode=f["lat"],
        rh100_cm=f["rh100"] * 100,
        cover=f["cover"] * 100,
        l2_quality_flag=[1] * 10,
        l4_quality_flag=["FALSE"] + ["TRUE"] * 9,
        degrade_flag=[0, 74] + [0] * 8,
        sensitivity=[0.98, 0.98, 0.9] + [0.95] * 7,
    )
    kept, (account,) = read(path)
    np.testing.assert_allclose([kept.height, kept.cover], [f["rh100"][3:], f["cover"][3:]])
    assert list(account.left_out.values()) == [1, 1, 1]
    assert len(read(path, keep=("degraded",), sensitivity=0.9)[0]) == 9
    with pytest.raises(InputError, match="height_cm"):
        read(table(**f | {"rh100": f["rh100"] * 100}))


def test_gedi_products_join_by_shot_and_count_once(tmp_path):
    shots = 2**60 + np.arange(4, dtype=np.uint64)  # beyond what a float tells apart
    common = {
        "lon_lowestmode": np.ones(4),
        "lat_lowestmode": np.ones(4),
        "degrade_flag": np.zeros(4),
    }
    common["sensitivity"] = np.full(4, 0.98)
    l2b = granule(
        tmp_path / "b.h5", "BEAM0101", **common, shot_number=shots, rh100=[1000, 2000, 3000, 300],
        cover=[0.5, 0.6, -9999, 0], l2b_quality_flag=np.ones(4),
    )  # fmt: skip
    l4a = granule(
        tmp_path / "a.h5", "BEAM0101", **common, shot_number=shots[::-1], agbd=[1, 300, 200, 100],
        l4_quality_flag=[1, 1, 1, 0],
    )  # fmt: skip
    with zipfile.ZipFile(tmp_path / "again.zip", "w") as archive:
        archive.write(l2b, "folder/b.h5")
    kept, _ = read(l4a, l2b, tmp_path / "again.zip")
    np.testing.assert_equal(
        [kept.height, kept.cover, kept.agb], [[10, 20, 30], [0.5, 0.6, np.nan], [np.nan, 200, 300]]
    )


def test_gedi_version_3(tmp_path):
    ones = np.ones(4)
    common = {"lon_lowestmode": ones, "lat_lowestmode": ones, "sensitivity": 0.98 * ones}
    common |= {"shot_number": np.arange(1, 5, dtype=np.uint64), "degrade_flag": 0 * ones}
    l2b = {**common, "cover": [0.5, 0.6, 0.7, 0.8], "l2b_quality_flag_rel3": ones}
    ends = {"geolocation__elev_highestreturn": [110, 120, 130, 140], "elev_lowestmode": 100 * ones}
    rh = np.outer([11, 21, 31, 41], np.linspace(0, 1, 101))
    paths = [
        granule(tmp_path / "b.h5", "BEAM0101", **l2b, **ends),
        granule(tmp_path / "subset.h5", "BEAM0101", **l2b),
        granule(tmp_path / "a.h5", "BEAM0101", **common, rh=rh, l2a_quality_flag_rel3=ones),
        granule(
            tmp_path / "4.h5", "BEAM0101", **common, agbd=[100, 200, 300, 400],
            l4a_quality_flag_rel3=ones, elev_highestreturn_outlier_flag=[0, 1, 0, 0],
            degrade_include_flag=[1, 1, 0, 1],
        ),
    ]  # fmt: skip
    assert read(paths[0])[0].height.tolist() == [10, 20, 30, 40]
    kept, accounts = read(*paths[1:])
    np.testing.assert_equal(
        [kept.height, kept.cover, kept.agb],
        [[11, 21, 31, 41], l2b["cover"], [100, np.nan, np.nan, 400]],
    )
    assert accounts[2].left_out["flagged as an outlier"] == 1


def test_an_empty_subset_among_good_files_is_passed_over(table, tmp_path):
    with h5py.File(tmp_path / "subset.h5", "w") as file:
        file.create_group("BEAM0000")
    (tmp_path / "none.csv").write_text("lon,lat,rh98\n")
    kept, accounts = read(table(**forest(200)), tmp_path / "subset.h5", tmp_path / "none.csv")
    assert len(kept) > 150 and [one.kind for one in accounts] == ["table", "empty", "empty"]
    with pytest.raises(InputError, match="no footprints in subset"):
        read(tmp_path / "subset.h5")


def test_atl08_filters(tmp_path):
    flags = {"layer_flag": 1, "segment_snowcover": 2, "segment_watermask": 1, "urban_flag": 1}
    datasets = {name: value * (np.arange(6) == i) for i, (name, value) in enumerate(flags.items())}
    datasets |= {
        "longitude": np.ones(6),
        "latitude": np.ones(6),
        "canopy__h_canopy": [9] * 4 + [3.4e38, 21],
    }
    datasets = {f"land_segments/{name}": values for name, values in datasets.items()}
    kept, (account,) = read(
        granule(tmp_path / "atl.h5", "gt1l", {"atlas_beam_type": "strong"}, **datasets)
    )
    assert (kept.height.tolist(), list(account.left_out.values())) == ([21], [1] * 5)


def test_bad_input_gets_a_clear_message_and_writes_nothing(table, tmp_path):
    for name in ("cut.h5", "cut.zip"):
        (tmp_path / name).write_bytes(b"<html>Log in</html>")
    apart = forest(150) | {"lon": np.linspace(-170, 170, 150)}
    for path, message in [
        (table(**forest(99)), "99 are usable, and a fit needs 100"),
        (table("apart.csv", **apart), "too far apart"),
        (tmp_path / "cut.h5", "not HDF5"),
        (tmp_path / "cut.zip", "cut.zip: the archive is damaged"),
        (tmp_path / "none.h5", "no file"),
        (granule(tmp_path / "l1b.h5", "BEAM0000", rxwaveform=[1]), "no beams of GEDI L2A"),
        (granule(tmp_path / "part.h5", "BEAM0000", rh=np.ones((1, 101))), "no lon_lowestmode"),
    ]:
        with pytest.raises(InputError, match=message):
            stacproc.allometry(footprints=path, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_real_l2a_and_l2b_agree_on_each_shot(shared):
    l2a, l2b = (read(*(shared / "data/lidar").glob(f"GEDI02_{level}*"))[0] for level in "AB")
    shots, in_a, in_b = np.intersect1d(l2a.shot, l2b.shot, return_indices=True)
    assert len(shots) > 100
    np.testing.assert_allclose(l2a.height[in_a], l2b.height[in_b], atol=0.02)


def test_real_l4a_heights_give_back_its_own_biomass(shared, tmp_path):
    """The model of this granule's stratum has RH98 as its one predictor."""
    (path,) = (shared / "data/lidar").glob("GEDI04_A_2020*")
    with (
        zipfile.ZipFile(path) as archive,
        h5py.File(archive.extract(archive.namelist()[0], tmp_path)) as file,
    ):
        (model,) = (
            m for m in file["ANCILLARY/model_data"][:] if m["predict_stratum"] == b"GSW_NAs"
        )
    kept, _ = read(path)
    root = model["par"][0] + model["par"][1] * np.sqrt(kept.height + 100)
    assert len(kept) > 100
    np.testing.assert_allclose(model["bias_correction_value"] * root**2, kept.agb, rtol=1e-3)


def test_real_files_on_the_command_line(shared, tmp_path):
    lidar = shared / "data/lidar"
    with pytest.raises(InputError, match=r"Too few footprints: 0 .* 9 from a weak beam"):
        stacproc.allometry(footprints=lidar / "atl08_clip.h5", out=tmp_path)
    command = [
        "allometry",
        "--footprints",
        str(lidar),
        "--keep",
        "degraded",
        "--out",
        str(tmp_path),
        "--json",
    ]
    document = json.loads(CliRunner().invoke(app, command).stdout)
    assert [each["read"] for each in document["inputs"]] == [301, 301, 461, 966, 9]
    assert "little of the land" in document["notes"][-1]
    assert set(document["parameters"]) == {"q", "p1", "p2", "max_agb", "max_height"}
