"""Plain files, globs, archives and templates."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

from stacproc import InputError, SourceError
from stacproc.grid import Grid
from stacproc.inputs.access.files import open_raster
from stacproc.inputs.access.settings import Access
from stacproc.inputs.metadata.dates import time_in
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader
from tests.support.aws import moto_server
from tests.support.file_server import FileServer, Reply
from tests.support.stac_items import BOX, find, find_ids, find_layer, radar_profile, tif


def file_names(acquisitions):
    scenes = (scene for found in acquisitions for scene in found.scenes)
    return [{role: Path(a.href).name for role, a in scene.assets.items()} for scene in scenes]


@pytest.mark.parametrize(
    ("name", "time"),
    [
        (
            "OPERA_L2_RTC-S1_T009-201912-IW2_20240123T084748Z_20250101T162136Z_VH.tif",
            "2024-01-23 08:47:48",
        ),
        ("S1A_IW_20200105T053012_DVP_RTC30_G_gpuned_1A2B_VV.tif", "2020-01-05 05:30:12"),
        ("s1_rtc_020191_N05E006_2021_08_06_VV.tif", "2021-08-06 00:00:00"),
        ("vv 2021-07-01.tif", "2021-07-01 00:00:00"),
        ("Gamma0_VV_mst_13Jul2021.img", "2021-07-13 00:00:00"),
        ("2021/07/01/vv.tif", "2021-07-01 00:00:00"),
        ("Sentinel-1_IW_mosaic_2020_M03_01KAS/VV.tif", "2020-03-01 00:00:00"),
        ("N05E100_07_sl_HV.tif", "2007-01-01 00:00:00"),
        ("N05E100_07_HV.tif", "2007-01-01 00:00:00"),
        ("S01W060_2022_sl_HH_F02DAR.tif", "2022-01-01 00:00:00"),
        ("N00E010_96_sl_HH", "1996-01-01 00:00:00"),
        ("Hansen_GFC-2023-v1.11_treecover2000_20N_080W.tif", "2000-01-01 00:00:00"),
        ("ESA_WorldCover_10m_2021_v200_N00E006_Map.tif", "2021-01-01 00:00:00"),
        ("cover_2010_10N_000E.tif", "2010-01-01 00:00:00"),
        ("Copernicus_DSM_COG_10_N53_00_W115_00_DEM.tif", None),
        ("cover_2000m.tif", None),
    ],
)
def test_dates_in_names(name, time):
    assert str(time_in(name)).removesuffix("+00:00") == str(time)


def test_files_pair_by_name_though_one_is_missing(tmp_path):
    folder = tmp_path / "data [old]"
    names = ["20200101_VV", "20200101_VH", "20200201_VV", "20200301_VH", "20190101_VV", "angle"]
    for name in names:
        tif(folder / f"s1_{name}.tif")
    (folder / "s1_20200101_VV.tif.aux.xml").write_text("<PAMDataset/>")
    expected = [
        {"vh": "s1_20200101_VH.tif", "vv": "s1_20200101_VV.tif", "angle": "s1_angle.tif"},
        {"vv": "s1_20200201_VV.tif", "angle": "s1_angle.tif"},
        {"vh": "s1_20200301_VH.tif", "angle": "s1_angle.tif"},
    ]
    named = {"vv": f"{folder}/*VV*", "vh": f"{folder}/*VH*", "angle": f"{folder}/s1_angle.tif"}
    for files in (named, f"{folder}/*", str(folder)):
        assert file_names(find(files=files)[0]) == expected


def test_polarisations_in_folders_of_their_own_pair_too(tmp_path):
    for day in ("20200101", "20200201"):
        for folder in ("VV", "VH"):
            tif(tmp_path / folder / f"{day}.tif")
    found, _ = find(files={"vv": f"{tmp_path}/VV/*.tif", "vh": f"{tmp_path}/VH/*.tif"})
    assert file_names(found) == [
        dict.fromkeys(("vh", "vv"), f"2020{m}01.tif") for m in ("01", "02")
    ]


def test_opera_bursts_join_and_take_their_own_masks_and_static_angles(tmp_path):
    for burst in ("T117-000001-IW1", "T117-000002-IW1"):
        tif(tmp_path / f"OPERA_L2_RTC-S1-STATIC_{burst}_20140403_S1A_local_incidence_angle.tif")
        tif(tmp_path / f"OPERA_L2_RTC-S1-STATIC_{burst}_20140403_S1A_incidence_angle.tif")
        for day in ("20200601", "20200613"):
            for layer in ("VV", "mask"):
                tif(tmp_path / f"OPERA_L2_RTC-S1_{burst}_{day}T05300{burst[10]}Z_S1A_{layer}.tif")
    found, _ = find(files=f"{tmp_path}/*.tif", mask_valid=[0])
    assert [len(one.scenes) for one in found] == [2, 2]
    for names in file_names(found):
        assert names["mask"] == names["vv"].replace("VV", "mask")
        assert names["vv"].split("_")[3] in names["angle"] and "local" in names["angle"]
    with pytest.raises(InputError, match="mask_valid"):
        find(files=f"{tmp_path}/*.tif")


@pytest.mark.parametrize(
    ("names", "source", "message"),
    [
        (["vv"], {"files": {"vv": "*.tiff"}}, "No file matches"),
        (["vv"], {"files": {"vv": "vv.tif"}}, "no date in the name"),
        (["20200101"], {"files": {"any": "*.tif"}}, "does not say its polarisation"),
        (["20200101", "20200201"], {"files": {"vv": "*"}, "date": "2020-01-01"}, "Remove `date`"),
        (
            ["20200101_vv", "20200201_vv", "20200101_angle"],
            {"files": {"vv": "*vv.tif", "angle": "*angle.tif"}},
            "No `angle` file goes with .*20200201_vv",
        ),
    ],
)
def test_what_cannot_be_worked_out_is_refused(tmp_path, monkeypatch, names, source, message):
    monkeypatch.chdir(tmp_path)
    for name in names:
        tif(tmp_path / f"{name}.tif")
    with pytest.raises(InputError, match=message):
        find(**source)


@pytest.mark.parametrize("broken", ["s1_20200201_vv.tif", "N52E010_20_MOS.tar.gz"])
def test_a_broken_file_fails_by_name_or_is_skipped_or_excluded(tmp_path, broken):
    tif(tmp_path / "s1_20200101_vv.tif")
    (tmp_path / broken).write_text("cut short")
    name = broken.removesuffix("_vv.tif")
    with pytest.raises(SourceError, match=f"exclude = .'{name}'"):
        find(files=f"{tmp_path}/*")
    for option in ({"skip_unreadable": True}, {"exclude": [name]}):
        found, left_out = find(files=f"{tmp_path}/*", **option)
        assert ([one.id for one in found], [left.id for left in left_out]) == (
            ["s1_20200101"],
            [name],
        )


def test_a_utm_file_across_180_is_found_on_both_sides(tmp_path):
    tif(tmp_path / "20200101_vv.tif", (780e3, 8.1e6, 860e3, 8.2e6), crs="EPSG:32760")
    found = [find_ids((x, -17, x + 1, -16), files=f"{tmp_path}/*") for x in (179, -180, 0)]
    assert found == [[["20200101"]], [["20200101"]], []]


def test_a_layers_glob_gives_the_nearest_year(tmp_path):
    for year in (2015, 2019):
        tif(tmp_path / f"cover_{year}.tif")
    assert [scene.id for scene in find_layer(files=f"{tmp_path}/*.tif")] == ["cover_2019"]
    assert [s.id for s in find_layer(year=2016, files=f"{tmp_path}/cover_{{year}}.tif")] == [
        "cover_2015"
    ]


@pytest.mark.parametrize(
    ("template", "grid", "bounds", "names"),
    [
        (
            "{lat}{ns}_{lon}{ew}",
            (10, "nw"),
            (-0.2, -0.2, 0.2, 0.2),
            "00N_000E 00N_010W 10N_000E 10N_010W",
        ),
        ("{lat}{ns}_{lon}{ew}", (10, "nw"), (179, -17, 180.2, -16), "10S_170E 10S_180W"),
        ("{ns}{lat}{ew}{lon}", (3, "sw"), (-60, -4, -59, -3), "S06W060"),
    ],
)
def test_a_template_names_its_tiles(tmp_path, template, grid, bounds, names):
    for name in names.split():
        (tmp_path / f"{name}.tif").write_text("never opened")
    with FileServer(tmp_path) as server:
        for root in (server.url, tmp_path):
            source = {"files": f"{root}/{template}.tif", "tile_degrees": grid[0]}
            scenes = find_layer(bounds, tile_corner=grid[1], **source)
            assert sorted(scene.id for scene in scenes) == names.split()
        assert server.requests == len(names.split())


def test_a_templates_missing_tile_is_sea_but_a_refused_one_is_an_error(tmp_path):
    with FileServer(tmp_path) as server:
        source = {"files": f"{server.url}/{{lat}}_{{lon}}.tif", "tile_degrees": 10}
        assert find_layer(**source) == []
        server.fail_next(403)
        with pytest.raises(SourceError, match="denied"):
            find_layer(**source)


def test_a_glob_in_a_bucket_is_listed_and_read_with_the_sources_own_keys(tmp_path, monkeypatch):
    with moto_server() as aws:
        bucket = aws.new_bucket()
        for key in ("a/20200101_vv.tif", "a/20200201_vv.tif", "b/20200301_vv.tif"):
            aws.client("s3").put_object(
                Bucket=bucket, Key=key, Body=tif(tmp_path / key).read_bytes()
            )
        for name, value in {**aws.environment("writer"), "READ_KEY": "reader"}.items():
            monkeypatch.setenv(name, value)
        aws.calls.clear()
        access = {"endpoint": aws.endpoint, "key_env": "READ_KEY", "secret_env": "READ_KEY"}
        found = find_ids(files=f"s3://{bucket}/a/*.tif", access=access)
    assert found == [["20200101"], ["20200201"]]
    assert {call.key for call in aws.calls} == {"reader"}


def test_a_side_car_is_read_under_settings_for_the_cloud(tmp_path):
    tif(tmp_path / "a.tif")
    band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    with (
        rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"),
        open_raster(str(tmp_path / "a.tif"), Access()) as dataset,
    ):
        assert dataset.nodata == 7


@pytest.mark.parametrize("kind", ["gztar", "zip"])
def test_an_alos_1_download_in_envi_format(tmp_path, kind):
    layers = {"sl_HV": np.uint16(1000), "date": np.uint16(500), "mask": np.uint8(255)}
    for layer, value in layers.items():
        tif(
            tmp_path / "raw" / f"N52E010_07_{layer}", pixels=np.full((45, 45), value), driver="ENVI"
        )
    for sidecar in (tmp_path / "raw").glob("*.xml"):
        sidecar.unlink()
    shutil.make_archive(str(tmp_path / "N52E010_07_MOS"), kind, tmp_path / "raw")
    for elsewhere in ("N52E010_08_MOS.tar.gz", "N10E010_07_MOS.tar.gz"):
        (tmp_path / elsewhere).write_text("never opened")
    reader = Reader(radar_profile(files=f"{tmp_path}/*_MOS.*", units="jaxa_dn"), BOX)
    grid = Grid.covering((10.4, 51.4, 10.5, 51.5))
    (image,) = reader.read("c", reader.acquisitions("c", 2007, grid)[0], grid)
    assert str(image.time.date()) == "2007-06-08"  # 500 days after 24 January 2006
    assert image.power["hv"] == pytest.approx(10**-2.3, rel=1e-4)


@pytest.mark.parametrize(
    "files",
    [
        "*.tar.gz",
        {"hv": "*.tar.gz", "mask": "*.tar.gz"},
        {"hv": "*.tar.gz/*HV*", "mask": "*.tar.gz/*mask*"},
    ],
)
def test_a_real_jaxa_download(shared, monkeypatch, files):
    monkeypatch.chdir(shared / "data" / "jaxa-tile")
    found, _ = find((-161, 22, -160, 23), files=files, units="jaxa_dn")
    (names,) = file_names(found)
    assert names["hv"] == "N23W161_20_sl_HV_F02DAR.tif"
    assert names["mask"] == "N23W161_20_mask_F02DAR.tif"
    assert len(names) == (5 if isinstance(files, str) else 2)


def test_real_files_give_their_dates(shared):
    matang = {"files": {"hv": f"{shared}/data/matang/*_HV.tif"}}
    years = [year for year in range(2006, 2020) if find_ids((100, 4, 101, 5), year, **matang)]
    assert years == [2007, 2008, 2009, 2010, 2015, 2016, 2017, 2018]
    found, _ = find((143, -6, 144, -5), 2024, files=f"{shared}/data/opera-rtc")
    assert (len(found), str(found[0].time), found[0].orbit) == (
        10,
        "2024-01-23 08:47:48+00:00",
        "9",
    )


def test_files_with_no_day_are_one_image_only_where_they_lie_side_by_side(tmp_path):
    for season in ("autumn", "spring"):
        tif(tmp_path / f"2020_{season}_1.tif", (10, 51, 10.55, 52))
        tif(tmp_path / f"2020_{season}_2.tif", (10.45, 51, 11, 52))
    assert find_ids(files={"vv": f"{tmp_path}/*.tif"}) == [
        ["2020_autumn_1", "2020_autumn_2"],
        ["2020_spring_1", "2020_spring_2"],
    ]


def test_two_passes_of_one_day_stay_apart(tmp_path):
    for name in ("20200701_asc", "20200701_DESCENDING", "20200801_mascot"):
        tif(tmp_path / f"{name}.tif")
    found, _ = find(files={"vv": f"{tmp_path}/*.tif"})
    assert {one.id: one.ascending for one in found} == {
        "20200701_asc": True,
        "20200701_DESCENDING": False,
        "20200801_mascot": None,
    }


def test_polarisations_in_one_file_need_their_bands(tmp_path):
    path = tif(tmp_path / "20200701.tif", pixels=np.full((4, 4), 0.1, np.float32), count=2)
    with rasterio.open(path, "r+") as file:
        file.write(np.full((4, 4), 0.02, np.float32), 2)
    grid = Grid.covering((10.4, 51.4, 10.5, 51.5))

    def read(**source):
        reader = Reader(radar_profile(files={"vv": str(path), "vh": str(path)}, **source), BOX)
        (image,) = reader.read("c", reader.acquisitions("c", 2020, grid)[0], grid)
        return {name: power.mean() for name, power in image.power.items()}

    assert read(bands={"vv": 1, "vh": 2}) == pytest.approx({"vv": 0.1, "vh": 0.02}, rel=1e-4)
    with pytest.raises(InputError, match=r"bands = \{ vv = 1, vh = 2 \}"):
        read()


def test_a_tile_may_lack_its_loss_file_and_esas_tiles_bring_their_sd(tmp_path):
    names = ("cover_60N_000E", "cover_60N_010E", "loss_60N_010E", "AGB_N60E010", "AGB_SD_N60E010")
    for name in names:
        tif(tmp_path / f"{name}.tif", (0, 50, 10, 60) if "000E" in name else (10, 50, 20, 60))
    with FileServer(tmp_path) as server:
        for root, place, keys in (
            (tmp_path, "*", {}),
            (server.url, "{lat}{ns}_{lon}{ew}", {"tile_degrees": 10}),
        ):
            files = {"data": f"{root}/cover_{place}.tif", "loss_year": f"{root}/loss_{place}.tif"}
            west, east = find_layer((9.9, 51, 11, 52), files=files, **keys)
            assert (set(west.assets), set(east.assets)) == ({"data"}, {"data", "loss_year"})
        files = {
            k: f"{server.url}/{v}_{{ns}}{{lat}}{{ew}}{{lon}}.tif"
            for k, v in (("data", "AGB"), ("sd", "AGB_SD"))
        }
        (esa,) = find_layer(section="biomass_prior", files=files, tile_degrees=10)
        assert esa.assets["sd"].href.endswith("AGB_SD_N60E010.tif")


def test_a_download_that_has_moved_to_another_host_is_followed(tmp_path):
    tif(tmp_path / "2020_60N_010E.tif", (10, 50, 20, 60), np.full((40, 40), 17, np.uint8))
    with FileServer(tmp_path) as new, FileServer(tmp_path / "gone") as old:
        old.guard = lambda request: Reply(301, headers={"Location": new.url + request.path})
        height = {"files": old.url + "/2020_{lat}{ns}_{lon}{ew}.tif", "tile_degrees": 10}
        profile = Profile(c_band={"files": "unused", "units": "db"}, canopy_height=height)
        grid = Grid.covering((11, 51, 11.01, 51.01))
        metres = Reader(profile, grid.bounds).layer(profile.canopy_height, 2020, grid)
    np.testing.assert_allclose(metres, 17, rtol=1e-5)


@pytest.mark.parametrize("status", [403, 503])
def test_skipping_is_not_advised_where_every_image_would_be_lost(tmp_path, status):
    with FileServer(tmp_path, fault_rate=1, faults=[status]) as server:
        with pytest.raises(SourceError, match=f"HTTP {status}") as caught:
            find(files=f"{server.url}/20200601_vv.tif", access={"retries": 0})
        assert "skip_unreadable" not in str(caught.value)
