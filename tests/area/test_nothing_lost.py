"""A writer that runs out of space fails, and leaves what was there. What is written reads back."""

import resource
import signal
import subprocess
import sys

import numpy as np
import pytest
import shapely

import stacproc
from stacproc import InputError
from stacproc.analysis.export.target import Checksums
from tests.support.inputs import UNPLACED_FILE
from tests.support.stac_items import tif

BOX = (10, 51.6, 10.4, 52)


@pytest.fixture
def product(tmp_path):
    for year in (2019, 2020):
        for layer in ("AGB", "AGB_SD"):
            values = np.random.default_rng(year).integers(1, 400, (450, 450), np.uint16)
            name = f"N60E010_ESACCI-BIOMASS-L4-{layer}-MERGED-100m-{year}-fv5.0.tif"
            tif(tmp_path / "esa" / name, BOX, values)
    return tmp_path / "esa"


def full_disk():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))


@pytest.mark.parametrize("format", ["geotiff", "cci-geotiff", "netcdf"])
def test_a_full_disk_leaves_the_earlier_export(product, tmp_path, format):
    out = tmp_path / "out"
    stacproc.export(product, format=format, year=2020, out=out)
    before = {path: path.read_bytes() for path in out.iterdir()}
    words = ["-B", "-m", "stacproc", "export", product, "--format", format, "--year", "2020"]
    done = subprocess.run(
        [sys.executable, *words, "--out", out], capture_output=True, text=True, preexec_fn=full_disk
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "set TMPDIR" in done.stderr.splitlines()[-1]
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_a_part_that_reads_back_otherwise_is_found():
    written = Checksums()
    written.add(0, np.arange(4))
    with pytest.raises(OSError, match="does not read back"):
        written.verify(lambda _: np.zeros(4, int))


@pytest.mark.parametrize("format", ["geotiff", "netcdf"])
@UNPLACED_FILE
def test_an_export_of_two_years_serves_as_a_reference_for_each(product, tmp_path, format):
    (file,) = stacproc.export(product, format=format, out=tmp_path / "out").files
    for year in (2019, 2020):
        result = stacproc.validate(product, year=year, reference=file)
        assert (result.n, result.rmsd) == (450**2, pytest.approx(0, abs=0.01))
        assert str(year) in result.reading


def test_a_class_map_is_refused_as_a_masks_percent(product, tmp_path):
    mask = tif(tmp_path / "classes.tif", BOX, np.tile(np.uint8([10, 30, 40, 80]), (20, 5)))
    with pytest.raises(InputError, match=r"classes.tif holds only 10, 30, 40, 80.*--forest-class"):
        stacproc.stats(product, aoi=shapely.box(*BOX), year=2020, forest_mask=mask, min_cover=30)
