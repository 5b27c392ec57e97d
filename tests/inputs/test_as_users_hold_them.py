"""Rasters as they are downloaded and exported read as a clean file does, or are refused by name."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp

from stacproc import InputError
from stacproc.grid import Grid
from stacproc.inputs.discover import Finder
from stacproc.inputs.metadata.dates import has_short_days, time_in, year_in
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader, layers
from tests.support.inputs import UNPLACED_FILE
from tests.support.stac_items import item

BOX = (10, 51, 10.08, 51.08)
GRID = Grid.covering(BOX)
RANDOM = np.random.default_rng(0)
COVER = RANDOM.integers(0, 101, GRID.shape).astype(np.uint8)
HEIGHT = (COVER * 0.3).astype(np.float32)
VV = (0.1 * RANDOM.gamma(50, 1 / 50, GRID.shape)).astype(np.float32)
VH = VV / 5


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, *bands, names=(), unit=None, tags=None, alpha=False, grid=GRID, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    stack = np.stack(bands)
    header = {"crs": "EPSG:4326", "transform": grid.transform, "dtype": stack.dtype, **options}
    with rasterio.open(name, "w", "GTiff", grid.width, grid.height, len(stack), **header) as file:
        if alpha:
            file.colorinterp = [ColorInterp.gray, ColorInterp.alpha]
        file.write(stack)
        file.descriptions = names or [""] * len(stack)
        file.units = [unit or ""] * len(stack)
        file.update_tags(1, **(tags or {}))


def reader(**sections):
    return Reader(Profile(**{"c_band": {"files": "unused", "units": "db"}, **sections}), BOX)


def cover(year=2020, **keys):
    return reader(tree_cover=keys).tree_cover(year, GRID)


def quantity(section, **keys):
    one = reader(**{section: keys})
    kind = layers.HEIGHT if section == "canopy_height" else layers.AGB
    return one.quantity(getattr(one.profile, section), 2020, GRID, kind)


def images(year=2020, **keys):
    one = reader(c_band={"units": "power", **keys})
    return [i for found in one.acquisitions("c", year, GRID) for i in one.read("c", found, GRID)]


def same(read, expected):
    np.testing.assert_allclose(read, expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(
    "names",
    [
        ("height", "cover"),
        ("lossyear", "treecover2000"),
        ("Percent_NonTree_Vegetation", "Percent_Tree_Cover"),
        ("tree_cover_sd", "tree_cover"),
        ("landcover", "TreeCover"),
    ],
)
def test_a_layers_band_is_chosen_by_its_description(names):
    write("stack.tif", HEIGHT, COVER, names=names)
    same(cover(files="stack.tif"), COVER)


def test_bands_in_doubt_are_listed_and_band_chooses():
    write("stack.tif", HEIGHT, COVER, names=("b1", "other"))
    with pytest.raises(InputError, match=r"stack.tif has 2 bands \(1 'b1', 2 'other'\).*band = "):
        cover(files="stack.tif")
    for band in (2, "2", "Other"):
        same(cover(files="stack.tif", band=band), COVER)
    with pytest.raises(InputError, match="none is called 'third'"):
        cover(files="stack.tif", band="third")


@pytest.mark.parametrize("names", [("2010", "2019"), ("cover_2010", "cover_2019")])
def test_a_stack_of_years_gives_the_nearest_and_says_which(names):
    write("cover_2000_2020.tif", 100 - COVER, COVER, names=names)
    one = reader(tree_cover={"files": "cover_2000_2020.tif"})
    same(one.tree_cover(2020, GRID), COVER)
    same(one.tree_cover(2012, GRID), 100 - COVER)
    assert one.provenance(2020)["tree_cover"]["year"] == 2019
    same(cover(files="cover_2000_2020.tif", band=2010), 100 - COVER)


def test_one_stack_serves_as_radar_and_as_dem():
    write("s1_20200701.tif", VV, VH, 900 + HEIGHT, names=("VV", "VH", "elevation"))
    for files in ("s1_20200701.tif", {"vh": "s1_20200701.tif"}):
        (image,) = images(files=files)
        same(image.power["vh"], VH)
    same(reader(dem={"files": "s1_20200701.tif"}).dem(GRID), 900 + HEIGHT)


def test_a_polarisation_is_not_taken_for_another_or_for_the_dem():
    write("a_20200701.tif", VV, names=["VV"])
    write("b.tif", VV, VH, names=["VV", "VH"])
    with pytest.raises(InputError, match="describes itself as 'VV', but is named as vh"):
        images(files={"vh": "a_20200701.tif"})
    with pytest.raises(InputError, match="1 'VV', 2 'VH'"):
        reader(dem={"files": "b.tif"}).dem(GRID)


def test_bands_with_no_description_are_given_by_bands():
    write("s1_20200701.tif", VH, VV)
    (image,) = images(files="s1_20200701.tif", bands={"vh": 1, "vv": 2})
    same([image.power["vv"], image.power["vh"]], [VV, VH])


def test_earth_engines_time_series_is_an_image_for_each_date():
    moments = ("20191230T053012", "20200105T053012", "20200117T053012")
    names = [f"S1A_IW_GRDH_1SDV_{t}_{t}_030001_036D_{p}" for t in moments for p in ("VV", "VH")]
    write("S1_VV_VH_20190101_20201231.tif", VV, VH, 2 * VV, 2 * VH, 3 * VV, 3 * VH, names=names)
    found = images(files="*.tif")
    assert [str(image.time.date()) for image in found] == ["2020-01-05", "2020-01-17"]
    same([found[0].power["vv"], found[1].power["vh"]], [2 * VV, 3 * VH])


def test_a_real_earth_engine_export(shared):
    (path,) = (shared / "data/gee-s1").glob("*.tif")
    grid = Grid.covering((-0.775, 38.09, -0.745, 38.12))
    one = Reader(
        Profile(c_band={"files": str(path), "units": "db", "date": "2019-09-17"}), grid.bounds
    )
    (image,) = one.read("c", one.acquisitions("c", 2019, grid)[0], grid)
    assert image.power["vv"].mean() > 3 * image.power["vh"].mean()


@pytest.mark.parametrize(
    "names",
    [
        ("MOD44B_Percent_Tree_Cover", "MOD44B_Percent_NonTree_Vegetation", "MOD44B_Quality"),
        (
            "LC100_Tree-CoverFraction-layer",
            "LC100_Bare-CoverFraction-layer",
            "LC100_Tree-CoverFraction-StdDev",
        ),
        ("TCD_2018_E44N31", "TCDCL_2018_E44N31", "TCD_2018_E44N31_QA"),
    ],
)
def test_a_products_other_layers_are_not_the_cover(names):
    for k, name in enumerate(names):
        write(f"download/{name}.tif", 100 - COVER if k else COVER)
    same(cover(files="download"), COVER)


def test_layers_that_cannot_be_told_apart_are_named():
    write("download/one.tif", COVER)
    write("download/two.tif", COVER)
    with pytest.raises(InputError, match=r"one.tif, two.tif in .* the same ground"):
        cover(files="download")


def test_hansens_folder_brings_its_loss_and_a_priors_its_sd():
    for layer, values in {
        "treecover2000": COVER,
        "lossyear": 15 * (COVER > 90),
        "gain": 0 * COVER,
    }.items():
        write(f"gfc/Hansen_GFC-2023-v1.11_{layer}_60N_010E.tif", values.astype(np.uint8))
    write("l4b/GEDI04_B_R01000M_MU.tif", 5 * HEIGHT)
    write("l4b/GEDI04_B_R01000M_SE.tif", HEIGHT)
    one = reader(tree_cover={"files": "gfc"}, biomass_prior={"files": "l4b"})
    same(one.tree_cover(2020, GRID), COVER)
    assert np.array_equal(one.loss_years(2020, GRID), 2015 * (COVER > 90))
    same(one.quantity(one.profile.biomass_prior, 2020, GRID, layers.AGB, "sd"), HEIGHT)


def test_a_radar_products_by_products_are_not_images():
    for name, values in {"VV": VV, "VV_stddev": VV / 9, "VV_count": 30 + VV, "dem": HEIGHT}.items():
        write(f"s1/S1_20200701_{name}.tif", values)
    (image,) = images(files="s1")
    same(image.power["vv"], VV)


@pytest.mark.parametrize(
    "other", ["annotation/{}-np-vv", "{}-vv-noise", "{}_NESZ_VV", "noise/{}-vv", "{}_beta0_vv"]
)
def test_noise_beside_backscatter_is_no_image(other):
    scene = "s1a-iw-nrb-20200701t170705-033264"
    write(f"s1/measurement/{scene}-vv-g-lin.tif", VV)
    write(f"s1/{other.format(scene)}.tif", VV / 50)
    (image,) = images(files="s1/**/*.tif")
    same(image.power["vv"], VV)


@pytest.mark.parametrize(
    "names",
    [
        ("20200701T170705-vv-lin", "20200701T170705-vv-log"),
        ("a/20200701T170705_vv", "b/20200701T170705_vv"),
    ],
)
def test_unlike_values_for_one_image_are_refused_by_name(names):
    write(f"s1/{names[0]}.tif", VV)
    write(f"s1/{names[1]}.tif", 10 * np.log10(VV))
    with pytest.raises(InputError, match=f"{names[0]}.tif and {names[1]}.tif are both vv"):
        images(files="s1/**/*.tif")


@pytest.mark.parametrize(
    ("wanted", "other", "warned"),
    [
        ("20200701_vv", "20200701_vv_filtered", True),
        ("20200701_vv_v2", "20200701_vv_v1", False),
        ("b/20200701T170705_vv", "a/20200701T170705_vv", False),
        ("20200701T170705_VV_V1M0R1", "20200701T170705_VV_V1M1R1_TUWIEN", False),
    ],
)
def test_two_forms_of_an_image_are_one_observation(wanted, other, warned):
    write(f"s1/{wanted}.tif", VV)
    write(f"s1/{other}.tif", 1.1 * VV)
    one = reader(c_band={"files": "s1/**/*.tif", "units": "power"})
    (found,) = one.acquisitions("c", 2020, GRID)
    same(one.read("c", found, GRID)[0].power["vv"], VV)
    assert [other in said for said in one.warnings(2020)] == [True] * warned


def test_a_real_pass_in_two_processing_versions_is_one_image(shared):
    files = sorted((shared / "data/poland-s1").glob("SIG0_*.tif"))
    moments = {time_in(file.name) for file in files}
    source = {"files": {"vh": f"{shared}/data/poland-s1/SIG0_*.tif"}, "units": "db", "scale": 0.1}
    finder = Finder(Profile(c_band=source))
    found = [finder.radar("c", (14, 49, 25, 55), year)[0] for year in {m.year for m in moments}]
    assert len(files) > len(moments) and sum(map(len, found)) == len({m.date() for m in moments})


def test_words_that_all_the_backscatter_has_drop_none_of_it():
    for name, values in {"sigma0_VV": VV, "sigma0_VV_stddev": VV / 9, "angle": 30 + VV}.items():
        write(f"s1/NP_20200701_{name}.tif" if "VV" in name else f"s1/{name}.tif", values)
    (image,) = images(files="s1")
    same([image.power["vv"], image.angle], [VV, 30 + VV])


@pytest.mark.parametrize(
    "keys",
    [
        {"files": "stack/mosaic_2020.tif"},
        {"files": {"hv": "stack/mosaic_2020.tif"}, "bands": {"hv": 1}},
        {"files": "apart"},
    ],
)
def test_a_mosaics_qa_is_its_mask(keys):
    numbers, codes = np.sqrt(VH * 10**8.3).astype(np.uint16), np.full(GRID.shape, 255, np.uint16)
    codes[:20] = 150
    write("stack/mosaic_2020.tif", numbers, codes, names=("HV", "qa"))
    write("apart/mosaic_2020.HV.tif", numbers)
    write("apart/mosaic_2020.qa.tif", codes)
    one = reader(l_band={"units": "jaxa_dn", **keys})
    (image,) = one.read("l", one.acquisitions("l", 2020, GRID)[0], GRID)
    same(image.power["hv"], np.where(codes == 255, VH, np.nan))


def test_a_quality_band_of_unknown_codes_is_named_until_they_are_given():
    write("s1_20200701.tif", VV, np.float32(COVER > 50), names=("VV", "quality"))
    one = reader(c_band={"files": "s1_20200701.tif", "units": "power"})
    one.read("c", one.acquisitions("c", 2020, GRID)[0], GRID)
    assert "[c_band] has the band quality, which was not used" in one.warnings(2020)[0]
    (image,) = images(files="s1_20200701.tif", mask_valid=[1])
    same(image.power["vv"], np.where(COVER > 50, VV, np.nan))


@UNPLACED_FILE
@pytest.mark.parametrize(
    ("axis", "units", "steps", "variables"),
    [
        ("t", "days since 1990-01-01", [10956, 11139, 11151], ("VV", "VH")),
        ("time", "seconds since 2020-07-01 05:30:00", [-16e6, 0, 12 * 86400], ("gamma0_vv",)),
        ("date", "hours since 2020-7-1T05:00:00Z", [-9000, 0, 288], ("vv", "vh", "vv_noise")),
    ],
)
def test_a_netcdf_cube_is_an_image_for_each_step_of_its_time_axis(axis, units, steps, variables):
    with netCDF4.Dataset("cube.nc", "w") as file:
        axes = {axis: (steps, units), "lat": (GRID.latitudes, "degrees_north")}
        axes["lon"] = GRID.longitudes, "degrees_east"
        for name, (values, unit) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].units = unit
        for name, values in zip(variables, (VV, VH, VV / 50), strict=False):
            file.createVariable(name, "f4", tuple(axes))[:] = [values, 2 * values, 3 * values]
    found = images(files="cube.nc")
    assert [str(image.time.date()) for image in found] == ["2020-07-01", "2020-07-13"]
    same([image.power["vv"] for image in found], [2 * VV, 3 * VV])
    assert all(len(image.power) == min(len(variables), 2) for image in found)


def test_two_scenes_of_one_ground_under_one_date_are_two_images():
    write("s1/a_vv.tif", VV)
    write("s1/b_vv.tif", 2 * VV)
    same([i.power["vv"] for i in images(files="s1", date="2020-07-01")], [VV, 2 * VV])


@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("S1_2020183_vv.tif", "2020-07-01"),
        ("vv_210701.tif", "2021-07-01"),
        ("vv_21-07-01.tif", "2021-07-01"),
        ("vv_01Jul21.tif", "2021-07-01"),
        ("vv_v2023_20200701.tif", "2020-07-01"),
        ("vv_202007.tif", "2020-07-01"),
    ],
)
def test_radar_dates(name, day):
    assert str(time_in(name).date()) == day


@pytest.mark.parametrize(
    ("names", "year", "are_days"),
    [
        (["200701", "200713"], 2007, True),
        (["200701", "201906"], 2020, False),
        (["200701"], 2020, True),
        (["200701"], 2007, False),
    ],
)
def test_six_digits_are_a_day_or_a_month_by_their_company(names, year, are_days):
    assert has_short_days([f"vv_{name}.tif" for name in names], year) == are_days


@pytest.mark.parametrize(
    ("name", "year"),
    [
        ("MOD44B.A2015065.h18v03.061.2021123123456.tif", 2015),
        ("MOD44B.061_Percent_Tree_Cover_doy2001065_aid0001.tif", 2001),
        ("nlcd_tcc_conus_2019_v2021-4.tif", 2019),
        ("nlcd_2016_land_cover_l48_20210604.img", 2016),
        ("Hansen_GFC2015_treecover2000_10N_000E.tif", 2000),
        ("release2024/cover_v2024_2018.tif", 2018),
    ],
)
def test_a_release_year_is_not_the_datas(name, year):
    assert year_in(name).year == year


@pytest.mark.parametrize(
    ("section", "stored", "options"),
    [
        ("canopy_height", HEIGHT * 100, {"unit": "cm"}),
        ("canopy_height", HEIGHT / 0.3048, {"unit": "US survey foot"}),
        ("canopy_height", COVER.astype("int16") * 3, {"tags": {"scale_factor": 0.1}}),
        ("canopy_height", HEIGHT / 0.3048, {"names": ["Canopy height (ft)"]}),
        ("canopy_height", HEIGHT * 10, {"tags": {"long_name": "top height in decimetres"}}),
        ("biomass_prior", HEIGHT * 100, {"unit": "10 kg/ha"}),
        ("biomass_prior", HEIGHT * 10, {"names": ["AGB (Mg/ha × 10)"]}),
        ("biomass_prior", HEIGHT / 10, {"unit": "kg m-2"}),
        ("biomass_prior", HEIGHT * 1000, {"names": ["AGB (kg/ha)"]}),
    ],
)
def test_a_bands_unit_is_converted(section, stored, options):
    write("layer.tif", stored, **options)
    same(quantity(section, files="layer.tif"), HEIGHT)


@pytest.mark.parametrize(
    ("section", "name", "factor", "warning"),
    [
        ("canopy_height", "chm_2020_ft", 0.3048, "0.3048 m"),
        ("canopy_height", "CanopyHeightFeet", 0.3048, "0.3048 m"),
        ("canopy_height", "chm_feet/block7", 0.3048, "0.3048 m"),
        ("canopy_height", "chm_50cm", 1, None),
        ("canopy_height", "chm_CM_x10_y20", 1, None),
        ("biomass_prior", "agb_tons_per_acre", 2.2417, "short tons"),
        ("biomass_prior", "agb_x10", 0.1, "0.1 Mg/ha"),
        ("biomass_prior", "agb_Mg_ha_GHA", 1, None),
        ("biomass_prior", "carbon_project_agb", 1, "dry mass"),
    ],
)
def test_a_unit_in_a_files_name_is_converted_and_said(section, name, factor, warning):
    write(f"{name}.tif", HEIGHT / np.float32(factor))
    one = reader(**{section: {"files": f"{name}.tif"}})
    same(one.layer(one.profile.layers()[section], 2020, GRID), HEIGHT)
    assert [warning in said for said in one.warnings(2020)] == [True] * bool(warning)


def test_a_scale_and_a_unit_that_say_the_same_count_once():
    write("chm.tif", HEIGHT * 100, unit="cm", tags={"long_name": "height"})
    with rasterio.open("chm.tif", "r+") as file:
        file.scales = [0.01]
    same(quantity("canopy_height", files="chm.tif"), HEIGHT)


@pytest.mark.parametrize(
    ("name", "options", "scale"),
    [
        ("aboveground_biomass_carbon_2020", {}, 2.128),
        ("AGC_2020", {"unit": "Mg/ha"}, 2.128),
        ("map", {"unit": "kg m-2", "names": ["carbon density"]}, 21.28),
        ("stock_tCO2e_ha", {}, 0.5803),
    ],
)
def test_carbon_is_refused_wherever_it_is_named(name, options, scale):
    write(f"{name}.tif", HEIGHT / np.float32(scale), **options)
    with pytest.raises(InputError, match=f"not dry mass.*`scale` of {scale},"):
        quantity("biomass_prior", files=f"{name}.tif")
    same(quantity("biomass_prior", files=f"{name}.tif", scale=scale), HEIGHT)


@pytest.mark.parametrize(
    ("name", "description", "held"),
    [
        ("prior", "Growing stock (m3/ha)", "volume"),
        ("GSV_2020", "", "volume"),
        ("belowground_biomass", "", "below the ground"),
        ("prior_sd", "uncertainty (%)", "relative error"),
    ],
)
def test_another_stock_is_not_taken_for_agb(name, description, held):
    write("agb_from_gsv.tif", HEIGHT)
    write(f"{name}.tif", HEIGHT, names=[description])
    asset = "sd" if "sd" in name else "data"
    one = reader(biomass_prior={"files": {"data": "agb_from_gsv.tif", asset: f"{name}.tif"}})
    with pytest.raises(InputError, match=held):
        one.quantity(one.profile.biomass_prior, 2020, GRID, layers.AGB, asset)
    same(quantity("biomass_prior", files="agb_from_gsv.tif"), HEIGHT)


def test_a_band_of_biomass_in_a_file_of_carbon_is_biomass():
    write("forest_carbon.tif", HEIGHT / 2, HEIGHT, names=("carbon", "agb"))
    same(quantity("biomass_prior", files="forest_carbon.tif"), HEIGHT)


def test_a_scale_that_is_set_and_wrong_is_not_advised_again():
    write("chm.tif", HEIGHT * 100)
    with pytest.raises(InputError, match=r"Correct its `scale`, which is 0\.1,"):
        quantity("canopy_height", files="chm.tif", scale=0.1)


def test_blocks_of_several_years_and_compass_points_make_one_layer():
    for name, (row, column) in {"NW_2019": (0, 0), "NE_2020": (0, 45), "SW_2016": (45, 0)}.items():
        part = Grid(GRID.column + column, GRID.row + row, 45, 45)
        write(f"chm/{name}.tif", HEIGHT[GRID.slices(part)], grid=part)
    write("chm/SE_2020.tif", HEIGHT[45:, 45:], grid=Grid(GRID.column + 45, GRID.row + 45, 45, 45))
    write("chm/all_2010.tif", 0 * HEIGHT)
    one = reader(canopy_height={"files": "chm"})
    same(one.layer(one.profile.canopy_height, 2020, GRID), HEIGHT)
    assert one.layer_year(one.profile.canopy_height, 2020) == 2020
    assert one.warnings(2020) == [
        "[canopy_height] is pieced together from files of 2016, 2019 and 2020."
    ]


def test_a_map_of_carbon_is_refused_until_it_has_a_scale():
    write("agc.tif", 0.47 * HEIGHT, unit="Mg C ha-1")
    with pytest.raises(InputError, match=r"agc.tif is in 'Mg C ha-1': carbon.*`scale` of 2.128"):
        quantity("biomass_prior", files="agc.tif")
    same(quantity("biomass_prior", files="agc.tif", scale=2.128), HEIGHT)


@pytest.mark.parametrize("factor", [10, 100])
def test_scaled_decibels_are_refused_with_their_scale(factor):
    write("vv_20200701.tif", np.rint(factor * 10 * np.log10(VV)).astype(np.int16))
    with pytest.raises(
        InputError, match=f"vv_20200701.tif.* Set its `scale`, which may be {1 / factor:g}"
    ):
        images(files="*.tif", units="db")
    (image,) = images(files="*.tif", units="db", scale=1 / factor)
    np.testing.assert_allclose(image.power["vv"], VV, rtol=0.012)


@pytest.mark.parametrize("stated", [{"raster:bands": [{"scale": 1e-5}]}, {"raster:scale": 1e-5}])
def test_an_items_scale_counts_where_the_file_has_none(tmp_path, stated):
    write("a/vv.tif", np.rint(VV * 1e5).astype(np.uint16))
    one = item("a", box=BOX)
    one["assets"]["vv"] |= stated
    (tmp_path / "item.json").write_text(json.dumps(one))
    same(images(stac="item.json", assets={"vv": "vv"})[0].power["vv"], VV)


def test_an_alpha_band_is_the_mask_whatever_its_type():
    inside = np.arange(GRID.width) < 40
    write("clip.tif", np.float32(COVER * inside), np.float32(255 * inside + 0 * COVER), alpha=True)
    same(cover(files="clip.tif"), np.where(inside, COVER, np.nan))


@pytest.mark.parametrize("fill", [-999, -99, 32767])
def test_sparse_untagged_fills_are_dropped_before_the_mean(fill):
    fine = Grid.covering(BOX, 4500)
    values = np.full(fine.shape, 30, np.int16)
    values[::7, ::5] = fill
    write("layer.tif", values, grid=fine)
    same(quantity("canopy_height", files="layer.tif"), 30)
    same(quantity("biomass_prior", files="layer.tif"), 30)


def test_zeros_tagged_as_nodata_are_treeless_unless_the_profile_says_otherwise():
    write("tagged.tif", COVER, nodata=0)
    one = reader(tree_cover={"files": "tagged.tif"})
    same(one.tree_cover(2020, GRID), COVER)
    assert "[tree_cover] tags 0 as nodata" in one.warnings(2020)[0]
    same(cover(files="tagged.tif", nodata=0), np.where(COVER, COVER, np.nan))


@pytest.mark.parametrize("nodata", [0, None])
def test_zeros_around_a_clip_are_gaps_and_those_within_it_treeless(nodata):
    rows, columns = np.indices(GRID.shape)
    inside, values = np.hypot(rows - 45, columns - 45) < 40, np.maximum(COVER, 1)
    values[35:55, 35:55] = 0
    write("clipped.tif", values * inside, nodata=nodata)
    one = reader(tree_cover={"files": "clipped.tif"})
    same(one.tree_cover(2020, GRID), np.where(inside, values, np.nan))
    assert "clipped" in one.warnings(2020)[0]
    if nodata is None:  # as the warning says
        same(cover(files="clipped.tif", nodata=255), values * inside)


def test_a_wood_in_open_land_keeps_its_zeros():
    write("wood.tif", np.pad(np.maximum(COVER, 1)[20:-20, 20:-20], 20))
    one = reader(tree_cover={"files": "wood.tif"})
    assert (one.tree_cover(2020, GRID)[:20] == 0).all()
    assert "taken for treeless" in one.warnings(2020)[0]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"crs": 'LOCAL_CS["site",UNIT["metre",1]]'}, "not tied to the Earth"),
        ({"transform": rasterio.Affine(30, 0, 6e5, 0, -30, 5.6e6)}, "its CRS is in degrees"),
    ],
)
def test_a_crs_that_cannot_be_used(header, cause):
    write("cover.tif", COVER, **header)
    with pytest.raises(InputError, match=f"cover.tif.*{cause}"):
        cover(files="cover.tif")


@UNPLACED_FILE
def test_cf_netcdf_with_variables_years_and_no_grid_mapping():
    with netCDF4.Dataset("maps.nc", "w") as file:
        axes = {"time": ([0, 3653], "days since 2010-01-01")}
        axes |= {
            "lat": (GRID.latitudes[::-1], "degrees_north"),
            "lon": (GRID.longitudes, "degrees_east"),
        }
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].units = units
        for name, values in {"agb_se": HEIGHT / 3, "agb": HEIGHT / 10}.items():
            file.createVariable(name, "f4", tuple(axes))[:] = [2 * values[::-1], values[::-1]]
            file[name].units = "kg m-2"
    same(quantity("biomass_prior", files="maps.nc"), HEIGHT)
    same(quantity("biomass_prior", files="maps.nc", band="agb 2010"), 2 * HEIGHT)
    shutil.copy("maps.nc", "again.nc")
    same(quantity("biomass_prior", files="again.nc", band="agb_se"), HEIGHT * 10 / 3)
