"""What the first release stored must go on working. Never make the archive again: add another.

It holds the product of a run of N52E010 in 2019 and 2020 on simulated inputs, with a tile of sea
and a tile that was never done, and that last tile's job message.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import stacproc
from stacproc.grid import Tile
from stacproc.jobs.job import Job, describe, settings_id
from stacproc.jobs.run import _plots_options
from stacproc.products.product import Product
from tests.support.stac_schemas import checksums


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    return tmp_path


def test_the_product_opens_and_rebuilds(stored):
    before = checksums(stored / "product")
    product, grid = Product.open(stored / "product"), Tile.parse("N52E010").grid()
    earlier, later = (product.read("agb", year, grid) for year in product.years)
    assert (np.isfinite(later).sum(), np.nansum(later)) == (8100, 1130872)
    np.testing.assert_array_equal(product.read("change", (2019, 2020), grid), later - earlier)
    stacproc.rebuild(stored / "product")
    assert checksums(stored / "product") == before


def test_its_records_of_jobs_are_understood(stored):
    status = stacproc.status(stored / "product")
    states = (status.done, status.empty, status.pending)
    assert [[row.tile for row in rows] for rows in states] == [
        [tile] * 2 for tile in ("N52E010", "N55E003", "N52E011")
    ]


def test_the_message_is_read_and_its_settings_still_resume_the_product(stored):
    job = Job.from_message((stored / "message.json").read_text())
    assert (job.tile.id, job.years, job.out) == ("N52E011", (2019, 2020), "s3://maps/biomass")
    published = Product.open(stored / "product").entries()[0].facts["settings_id"]
    assert settings_id(describe(job.settings, job.years)) == job.settings_id == published


def test_how_plots_were_given_travels_with_a_job_and_is_no_setting(stored):
    job = Job.from_message((stored / "message.json").read_text())
    options = _plots_options(Path("/home/me/plots.csv"), None, "agb=Biomass", None)
    sent = Job.from_message(replace(job, plots_options=options).to_message())
    assert sent.plots_options == {"plots": "plots.csv", "column": ["agb=Biomass"]}
    assert (job.plots_options, sent.settings) == (None, job.settings)
