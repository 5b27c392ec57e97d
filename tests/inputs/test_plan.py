import json
import shutil

import numpy as np
import pytest
from typer.testing import CliRunner

import stacproc
from stacproc.cli import app
from stacproc.grid import Tile
from stacproc.inputs.profile.loading import load_profile
from stacproc.inputs.reading import Reader
from stacproc.methods.windows import read_grid, search_bounds
from tests.support.file_server import FileServer
from tests.support.stac_items import item, tif, write_items
from tests.support.stac_server import StacServer

SMALL = (10.4, 51.4, 10.48, 51.48)


def radar_toml(folder, source):
    (folder / "profile.toml").write_text(f"[c_band]\nunits = 'power'\n{source}")
    return folder / "profile.toml"


def stac_toml(folder, stac, more=""):
    return radar_toml(folder, f"stac = '{stac}'\ncollection = 's1'\nassets.vv = 'vv'\n{more}")


def command(profile, *more):
    arguments = ["plan", "--catalog", str(profile), "--tile", "N52E010", "--year", "2020", *more]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0
    return result


def test_the_table_and_the_json_say_what_is_found_and_missing(simulation):
    lines = command(simulation.profile, "--year", "2019").stdout.splitlines()
    assert lines[0].split()[:4] == ["tile", "year", "c_band", "l_band"]
    assert lines[1].split()[:4] == ["N52E010", "2019", "missing", "missing"]
    assert " ".join(lines[2].split()).startswith("N52E010 2020 5 images 1 image of 2012 of 2020")
    assert "1 tile-year with no radar would be skipped as empty." in lines
    plan = json.loads(command(simulation.profile, "--json").stdout)
    (row,) = plan["tiles"]
    assert (row["tile"], row["found"]["c_band"]["images"], row["missing"]) == ("N52E010", 5, [])
    assert plan["bytes"] == sum(found["bytes"] for found in row["found"].values()) > 0


@pytest.mark.parametrize(
    ("bounds", "layout"),
    [
        ((10.2, 51.2, 10.6, 51.6), {"driver": "COG", "blocksize": 128, "resampling": "average"}),
        ((10.2, 51.2, 10.6, 51.6), {"driver": "COG", "blocksize": 128, "resampling": "nearest"}),
        ((10.5, 51.5, 11.9, 52.9), {"driver": "COG", "blocksize": 128, "overviews": "none"}),
        ((10.5, 51.5, 11.9, 52.9), {}),
    ],
    ids=["overviews", "unsound overviews", "partly outside", "striped"],
)
def test_the_bytes_are_near_those_that_reading_fetches(tmp_path, bounds, layout):
    speckle = np.random.default_rng(0).gamma(4, 0.025, (2048, 2048)).astype(np.float32)
    tif(tmp_path / "20200601_vv.tif", bounds, speckle, compress="none", **layout)
    tile = Tile.parse("N52E010")
    with FileServer(tmp_path) as server:
        profile = radar_toml(tmp_path, f"files = '{server.url}/20200601_vv.tif'")
        plan = stacproc.plan(profile, tile=tile.id, year=2020)
        assert server.bytes_sent < 600_000
        assert len(plan.warnings) == (layout.get("resampling") == "nearest")
    with FileServer(tmp_path) as server:  # at another address, which GDAL has nothing cached of
        profile = radar_toml(tmp_path, f"files = '{server.url}/20200601_vv.tif'")
        reader, grid = Reader(load_profile(profile), search_bounds(tile)), read_grid(tile, "c")
        reader.read("c", reader.acquisitions("c", 2020, grid)[0], grid)
        assert plan.bytes == pytest.approx(server.bytes_sent, rel=0.3)


def test_a_method_that_reads_no_margin_fetches_less(tmp_path):
    noise = np.random.default_rng(0).random((1536, 1536), np.float32)
    tif(
        tmp_path / "20200601_vv.tif",
        (9.9, 50.9, 11.1, 52.1),
        noise,
        tiled=True,
        blockxsize=16,
        blockysize=16,
    )
    profile = radar_toml(tmp_path, "files = '20200601_vv.tif'")
    cci, joint = (
        stacproc.plan(profile, tile="N52E010", year=2020, method=m) for m in ("cci", "joint")
    )
    assert cci.bytes / joint.bytes == pytest.approx((1 + 4 / 45) ** 2, rel=0.02)


def test_a_region_is_searched_in_blocks_and_each_tile_gets_its_own(tmp_path):
    corners = [(x, y) for x in range(8) for y in range(8) if (x + y) % 3]
    items = [item(f"{x}_{y}", box=(x, y, x + 1, y + 1)) for x, y in corners]
    with StacServer(items, page_size=100) as api:
        plan = stacproc.plan(stac_toml(tmp_path, api.url), bbox=(0, 0, 8, 8), year=2020)
        assert len(api.searches) == 4
    found = {row.tile: row.found["c_band"].items for row in plan.tiles if not row.empty}
    assert found == {Tile(y + 1, x).id: 1 for x, y in corners}
    assert len(plan.warnings) == 1 and "not found" in plan.warnings[0]  # the assets are not there


def test_a_catalogs_text_cannot_steer_the_terminal(tmp_path):
    items = [item("good"), item("[red]\x1b[2J", "2020-01-01T00:00:00Z", assets=["hh"])]
    output = command(stac_toml(tmp_path, write_items(tmp_path / "items.json", items))).stdout
    assert "Left out [red]\\x1b[2J: has none of vv" in output


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A profile's keys, for stands of 0 to 80 % cover that have 0.3 m for each percent."""
    monkeypatch.chdir(tmp_path)
    cover = np.tile(np.arange(90, dtype=np.uint8).clip(0, 80), (90, 1))
    tif(tmp_path / "vh_20200701.tif", SMALL, np.full((90, 90), -13, np.float32), nodata=-99)
    tif(tmp_path / "cover_2015.tif", SMALL, cover, nodata=255)
    tif(tmp_path / "chm_ft.tif", SMALL, np.float32(0.3 * cover / 0.3048))
    shutil.copy("chm_ft.tif", "tall.tif")
    tif(tmp_path / "agb.tif", SMALL, np.int16(cover) * 20 * (np.arange(90) < 45)[:, None])
    tif(tmp_path / "land.tif", SMALL, np.uint8(np.where(cover < 18, 4, 1)))
    return {
        "c_band": {"files": "vh_*.tif", "units": "db"},
        "tree_cover": {"files": "cover_2015.tif"},
        "land_cover": {"files": "land.tif", "legend": "dynamic_world"},
        "canopy_height": {"files": "chm_ft.tif"},
        "biomass_prior": {"files": "agb.tif", "scale": 0.1, "year": 2019},
    }


def test_plan_says_how_each_input_is_understood_and_where_they_disagree(files):
    plan = stacproc.plan(profile=files, tile="N52E010", year=2020)
    rows = {one.section: one for one in plan.inputs}
    assert {name: (one.unit, one.year, one.fills, one.values) for name, one in rows.items()} == {
        "c_band": ("db", 2020, (-99,), (-13, -13)),
        "tree_cover": ("%", 2015, (255,), (0, 80)),
        "land_cover": ("dynamic_world", None, (), None),
        "canopy_height": ("m", None, (), (0, 24)),
        "biomass_prior": ("Mg/ha", 2019, (), (0, 160)),
    }
    assert rows["land_cover"].classes == {"forest": 0.8, "crop": 0.2}
    assert (rows["canopy_height"].scale, plan.sampled) == (0.3048, "N52E010 2020")
    assert [said[:22] for said in plan.warnings] == [
        "[biomass_prior] is 0 i",
        "By its name, chm_ft.ti",
    ]


@pytest.mark.parametrize(
    ("section", "keys", "cause"),
    [
        ("land_cover", {"legend": "io"}, "has the class 'water'"),
        ("c_band", {"units": "power"}, 'Set units = "db"'),
        ("canopy_height", {"files": "tall.tif"}, "above 60 m"),
    ],
)
def test_plan_foretells_a_refusal(files, section, keys, cause):
    plan = stacproc.plan(files | {section: files[section] | keys}, tile="N52E010", year=2020)
    assert [said for said in plan.warnings if said.startswith("A run would fail") and cause in said]


def test_the_command_prints_how_inputs_are_understood(simulation):
    lines = [line.split() for line in command(simulation.profile).stdout.splitlines()]
    assert ["input", "file", "band", "read", "as", "year", "fill", "values"] in lines
    assert ["tree_cover", "cover.tif", "1", "%", "2012", "-"] in [line[:6] for line in lines]
