import json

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
