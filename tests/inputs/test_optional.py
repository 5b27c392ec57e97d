"""A layer with `optional = true` that cannot be reached."""

import numpy as np
import pytest

import stacproc
from stacproc import InputError, SourceError
from stacproc.grid import Grid
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader
from tests.support.file_server import FileServer
from tests.support.inputs import BOUNDS, small_catalog
from tests.support.stac_items import tif


def test_a_run_goes_on_without_it_and_the_same_command_resumes_with_it(tmp_path):
    simulation = small_catalog(tmp_path / "in", years=(2020, 2021), bands="l")
    tif(tmp_path / "height.tif", BOUNDS, np.full((50, 50), 12, np.uint8))
    run = {"tile": "N52E010", "out": tmp_path / "out"}
    with FileServer(tmp_path, fault_rate=1, faults=[503]) as server:
        profile = simulation.profile
        height = f"files = '{server.url}/height.tif'\noptional = true\naccess.backoff = 0"
        profile.write_text(f"{profile.read_text()}\n[canopy_height]\n{height}")
        without = stacproc.run(profile, year=2020, **run)
        (said,) = (one for one in without.warnings if "optional [canopy_height]" in one)
        assert "HTTP 503" in said and said.endswith(without.done[0].warnings[0])
        server.fault_rate = 0
        resumed = stacproc.run(profile, year=[2020, 2021], **run)
    assert resumed.skipped == 1 and resumed.mean_agb[2021] < 0.8 * resumed.mean_agb[2020]
    assert any("false change" in one and "--overwrite" in one for one in resumed.warnings)


def test_the_method_cannot_do_without_tree_cover(tmp_path):
    profile = tmp_path / "p.toml"
    profile.write_text(
        "[c_band]\nfiles='a'\nunits='db'\n[tree_cover]\nfiles='c.tif'\noptional=true"
    )
    with pytest.raises(InputError, match=r"needs what is missing.*No file matches"):
        stacproc.run(profile, tile="N52E010", year=2020, out=tmp_path / "out")


@pytest.mark.parametrize("fault", ["when looked for", "in its pixels"])
def test_a_file_that_fails_leaves_a_gap_in_an_optional_layer_and_fails_another(tmp_path, fault):
    metres = np.random.default_rng(0).uniform(10, 20, (300, 300)).astype(np.float32)
    for west in (10, 11):
        tif(tmp_path / f"h_51N_0{west}E.tif", (west, 51, west + 1, 52), metres)

    def east_fails(request):
        is_pixels = not request.headers.get("Range", "bytes=0-").startswith("bytes=0-")
        return 503 if "011E" in request.path and (is_pixels or "looked" in fault) else None

    def read(optional):
        keys = {"tile_degrees": 1, "tile_corner": "sw", "access": {"retries": 0}}
        files = f"{server.url}/h_{{lat}}{{ns}}_{{lon}}{{ew}}.tif"
        height = {"files": files, "optional": optional, **keys}
        profile = Profile(c_band={"files": "unused", "units": "db"}, canopy_height=height)
        reader = Reader(profile, grid.bounds)
        return reader.layer(profile.canopy_height, 2020, grid), reader.warnings(2020)

    grid = Grid.covering((10.96, 51.4, 11.04, 51.44))
    with FileServer(tmp_path) as server:
        server.sabotage = east_fails
        height, (warning,) = read(optional=True)
        assert np.isfinite(height[:, :44]).all() and np.isnan(height[:, 47:]).all()
        assert "optional [canopy_height] could not all be read" in warning and "011E" in warning
        with pytest.raises(SourceError, match="011E"):
            read(optional=False)
