import json
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import stacproc
from stacproc import InputError
from stacproc.inputs.profile.loading import load_profile
from stacproc.inputs.profile.sections import Profile

RADAR = '[c_band]\nfiles = { vv = "données/vv.tif" }\ndate = 2021-07-01\nunits = "db"\n'
LAND = RADAR + "[land_cover]\nfiles = 'land.tif'\nlegend = "
STAC = '[c_band]\nstac = "items.json"\nunits = "power"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "profile.toml").write_bytes(text.encode(encoding))
        return load_profile(tmp_path / "profile.toml")

    return load


def test_paths_start_from_the_profiles_folder(load, tmp_path):
    profile = load(RADAR + "[dem]\nfiles = '..\\dem\\*.tif'\n[forest]\nq = 'q.tif'\np1 = '6,5'")
    assert profile.c_band.files == {"vv": (str(tmp_path / "données" / "vv.tif"),)}
    assert profile.dem.files == {"data": (str(tmp_path.parent / "dem" / "*.tif"),)}
    assert (profile.forest.q, profile.forest.p1) == (str(tmp_path / "q.tif"), 6.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_profile_saved_on_windows_is_the_same(load, encoding):
    assert load(RADAR.replace("\n", "\r\n"), encoding) == load(RADAR)


def test_no_break_spaces_count_as_spaces_outside_quotes_only(load):
    profile = load(RADAR.replace(" = ", "\xa0=\xa0").replace("données", "a\xa0b"))
    assert profile.c_band.files["vv"][0].endswith("a\xa0b/vv.tif")


@pytest.mark.parametrize(
    ("name", "encoding"), [("данные", "cp1251"), ("数据", "gbk"), ("ü", "gbk")]
)
def test_another_code_page_is_refused_rather_than_garbled(load, name, encoding):
    text = RADAR.replace("données", name)
    assert name in load(text).c_band.files["vv"][0]
    with pytest.raises(InputError, match="line 2 is unclear"):
        load(text, encoding)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RADAR.replace("units", "unit"), "unknown key `unit` in [c_band]. Did you mean `units`?"),
        (LAND + "{ forrest = [1] }", "unknown class 'forrest'. Did you mean `forest`?"),
        (LAND + "{ forest = [1], water = [1] }", "the code 1 to two classes"),
        (LAND + "{ forest = [1.5] }", "needs whole numbers"),
        (LAND + "'corine'", "dynamic_world, or a table"),
        (RADAR + "[treecover]", "Did you mean `tree_cover`?"),
        (RADAR + "[dem]\nstac = 'a'\naset = 'b'", "Did you mean `asset`?"),
        (RADAR + "[predictors.red]\nfile = 'a'", "in [predictors.red]. Did you mean `files`?"),
        (RADAR + "access.regoin = 'a'", "in [c_band.access]. Did you mean `region`?"),
        (RADAR + "anonymous = true", "Write `access.anonymous`"),
        (RADAR.replace('units = "db"', ""), "needs `units`: one of power, amplitude, db"),
        (RADAR.replace('"db"', '"linear"'), "'power', 'amplitude', 'db'"),
        (RADAR.replace('"db"', '"slc"'), "only [p_band]"),
        (RADAR.replace("vv =", "xx ="), "'xx' is not the name of an asset"),
        (RADAR.replace("2021-07-01", "2021"), "such as 2021-07-01"),
        (RADAR + "stac = 'a.json'", "either `stac` or `files`"),
        (STAC, "name a polarisation"),
        (STAC + "assets = { vv = 'a', mask = 'b' }", "`mask_valid = [0]`"),
        (RADAR + "[dem]\nfiles = '{lat}{lon}.tif'", "`tile_degrees`"),
        (RADAR + "[dem]\nfiles = 'https://host.invalid/{tile}.tif'", "a template may hold"),
        (RADAR + "[dem]\nfiles = 'ftp://host.invalid/a.tif'", "http, https or s3"),
        (RADAR + "[land_cover]\nfiles = 'a.tif'", "needs `legend`"),
        (RADAR + "[forest]\nq = 64", "`forest.q`, give a number from 0.001 to 1"),
        (RADAR + "[forest]\nmax_agb = nan", "`forest.max_agb`, give a number"),
        (RADAR + "access = { anonymous = true, requester_pays = true }", "needs credentials"),
        ("[dem]\nfiles = 'a.tif'", "names no radar"),
        ("format = 2\nnew_key = 1\n" + RADAR, "upgrade stacproc"),
        (RADAR.replace('"db"', "“db”"), "straight quotes"),
        (RADAR.replace("données/", "C:\\Users\\"), "single quotes"),
        ('{"type": "Catalog"}', "name it in a profile"),
        pytest.param("a = " + "[" * 10_000, "nested too deeply", id="deep"),
        pytest.param("#" * 1_000_001, "over 1 MB", id="large"),
    ],
)
def test_a_wrong_profile_is_refused_with_the_mend(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


@pytest.mark.parametrize(
    "text",
    [
        RADAR + "[dem]\nfiles = 'https://me:hunter2@host.invalid/a.tif'",
        RADAR + "access.token_env = 'ey.hunter2'",
        RADAR + "access.endpoint = 'https://me:hunter2@host.invalid'",
        RADAR + "access.token = 'hunter2'",
    ],
)
def test_a_secret_in_a_profile_is_refused_and_not_repeated(load, text):
    with pytest.raises(InputError) as error:
        load(text)
    assert "hunter2" not in str(error.value)


def test_pixel_settings_hold_what_decides_pixels_and_no_access(load):
    layer = "[predictors.red]\nfiles = 'https://host.invalid/red.tif"
    plain = load(f"{RADAR}{layer}'").pixel_settings()
    signed = load(f"{RADAR}skip_unreadable = true\n{layer}?sig=abc'\naccess.token_env = 'TOKEN'")
    assert signed.pixel_settings() == plain
    assert load(f"{RADAR}exclude = 'x'\n{layer}'").pixel_settings() != plain


@pytest.mark.parametrize("name", [profile.name for profile in stacproc.catalogs()])
def test_a_built_in_profile_can_be_saved_loaded_and_sent(load, name):
    profile = load_profile(name)
    assert load(stacproc.catalogs(name)[0].text) == profile
    assert Profile.model_validate(json.loads(profile.model_dump_json())) == profile
    assert pickle.loads(pickle.dumps(profile)) == profile


@pytest.mark.parametrize("site", ["hainich", "juupajoki", "mondah"])
def test_the_real_sites_profiles_load(shared, site):
    profile = load_profile(shared / "data" / site / "profile.toml")
    sources = [*profile.radar("c"), *profile.radar("l"), *profile.layers().values()]
    paths = [Path(path) for source in sources for (path,) in source.files.values()]
    assert len(paths) >= 3 and all(path.is_file() for path in paths)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean planetary-computer"):
        load_profile("planetary_computr")


def test_catalogs_command_finds_a_wheels_profiles(tmp_path):
    package = Path(stacproc.__file__).parent
    shutil.copytree(package, tmp_path / "stacproc", ignore=shutil.ignore_patterns("static"))
    (tmp_path / "stacproc" / "_catalogs").mkdir(exist_ok=True)
    (tmp_path / "stacproc" / "_catalogs" / "aaa.toml").write_text(
        "# 1–2 [b]\nformat = 1\n", "utf-8"
    )

    def catalogs(*arguments):
        command = [sys.executable, "-m", "stacproc", "catalogs", *arguments]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, check=True
        ).stdout.decode()

    assert catalogs().startswith("aaa  1–2 [b]\n")
    assert catalogs("aaa") == "# 1–2 [b]\nformat = 1\n"


def test_a_dict_is_read_as_the_same_file_in_the_working_directory(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    radar = {"files": {"vv": Path("données/vv.tif")}, "date": "2021-07-01", "units": "db"}
    assert load_profile({"c_band": radar, "dem": None}) == load(RADAR)
    with pytest.raises(InputError, match=r"The profile: unknown key `unit` in \[c_band\]"):
        load_profile({"c_band": {**radar, "unit": "db"}})


def test_a_profile_is_taken_under_one_of_its_names():
    with pytest.raises(InputError, match="only one"):
        stacproc.plan("opera", profile="opera", tile="N52E010", year=2020)
    with pytest.raises(InputError, match="Give a `profile`"):
        stacproc.plan(tile="N52E010", year=2020)


def test_several_priors_keep_their_order_and_are_left_out_one_by_one(load):
    tables = "".join(f"[[biomass_prior]]\nfiles = '{name}.tif'\n" for name in "abc")
    profile = load(RADAR + tables)
    assert [prior.in_words() for prior in profile.priors] == ["a.tif", "b.tif", "c.tif"]
    assert Profile.model_validate(profile.model_dump(mode="json")) == profile
    one = profile.without(["biomass_prior", "biomass_prior.3"])
    assert one == load(RADAR + "[biomass_prior]\nfiles = 'b.tif'")
    assert one.without(["biomass_prior"]).priors == []


def test_a_key_at_its_default_leaves_the_settings_of_finished_maps_as_they_were(load):
    def stored(height="", retrieval=""):
        text = f"{RADAR}[canopy_height]\nfiles = 'h.tif'\n{height}\n[retrieval]\n{retrieval}"
        return load(text).pixel_settings()

    plain = stored("", "check_inversion = true")
    assert plain["retrieval"] == {"blend_edges": True, "level_strips": True}
    assert "measure" not in plain["canopy_height"]
    assert stored("measure = 'Top'")["canopy_height"]["measure"] == "top"
    assert stored(retrieval="check_inversion = false")["retrieval"]["check_inversion"] is False
