"""Reruns after the files under a product have been archived, replaced or moved."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import stacproc
from tests.support.file_server import FileServer
from tests.support.stac_items import tif
from tests.support.stac_schemas import checksums

BOX = (10, 51.92, 10.08, 52)
COVER = np.kron(np.random.default_rng(0).integers(0, 81, (18, 18)), np.ones((5, 5))).astype("uint8")
PROFILE = {
    "c_band": {"files": {"vh": "s1_*.tif"}, "units": "power"},
    "tree_cover": {"files": "cover.tif"},
    "retrieval": {"blend_edges": False},
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tif(Path("cover.tif"), BOX, COVER)
    for day in (20190701, 20200701, 20200801):
        speckle = np.random.default_rng(day).gamma(200, 1 / 200, COVER.shape)
        tif(Path(f"s1_{day}.tif"), BOX, np.float32((0.012 + 0.00028 * COVER) * speckle))


def run(year, overwrite=False, **sections):
    where = {"tile": "N52E010", "out": "maps", "workers": 1}
    return stacproc.run(PROFILE | sections, year=year, overwrite=overwrite, **where)


def test_an_overwrite_keeps_a_map_whose_radar_is_gone_and_tells_of_one_that_has_less():
    run("2019-2020")
    before = checksums(Path("maps"))
    for day in (20190701, 20200801):
        Path(f"s1_{day}.tif").unlink()
    result = run("2019-2020", overwrite=True)
    assert [(row.year, "map is kept" in row.cause) for row in result.failed] == [(2019, True)]
    assert checksums(Path("maps"))["N52E010_2019"] == before["N52E010_2019"]
    assert any(said.startswith("N52E010_2020: These maps have fewer") for said in result.warnings)
    assert len(run("2019-2020").done) == len(stacproc.status("maps").done) == 2


def test_a_map_that_lost_its_preview_is_not_withdrawn_once_its_radar_is_gone():
    run(2019)
    next(Path("maps/data").rglob("*.png")).unlink()
    Path("s1_20190701.tif").unlink()
    assert run(2019).skipped == 1


def test_one_broken_file_leaves_the_rest_of_an_optional_layer():
    tif(Path("prior/good.tif"), BOX, np.float32(2.5 * COVER))
    Path("prior/broken.tif").write_text("<html>")
    result = run(2019, biomass_prior={"files": "prior", "optional": True})
    assert "[biomass_prior]" in result.level
    assert any("could not all be read" in said and "broken.tif" in said for said in result.warnings)


@pytest.mark.parametrize(("is_remote", "factor"), [(False, 1.8), (True, 1.8), (False, 2.5)])
def test_a_change_is_warned_of_if_a_layer_was_replaced_between_its_years(
    tmp_path, is_remote, factor
):
    tif(Path("first.tif"), BOX, np.float32(2.5 * COVER), compress="deflate")
    tif(Path("second.tif"), BOX, np.float32(factor * COVER), compress="deflate")
    with FileServer(tmp_path) as server:
        prior = {"files": f"{server.url}/prior.tif" if is_remote else "prior.tif"}
        for year, release in ((2019, "first.tif"), (2020, "second.tif")):
            shutil.copy(release, "prior.tif")
            result = run(year, biomass_prior=prior)
    warned = [said for said in result.warnings if "different files of [biomass_prior]" in said]
    assert len(warned) == (factor != 2.5) and not result.failed
