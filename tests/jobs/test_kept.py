"""A run with plots retrieves each tile-year once, and publishes what its jobs would have."""

import tempfile
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import stacproc
from stacproc.inputs.reading import Reader
from stacproc.jobs import kept
from stacproc.products.product import Product
from tests.support.file_server import FileServer
from tests.support.stac_schemas import checksums


def plots(years, east=10.99):
    longitudes = np.linspace(10.93, east, 24)
    table = {"lon": longitudes, "lat": 51.96, "agb": np.linspace(60, 240, 24)}
    return pd.DataFrame(table | ({"year": np.resize(years, 24)} if years else {}))


def published(out):
    """Each item's files and properties, less those that name the run."""
    items = {entry.id: entry.item["properties"] for entry in Product.open(out).entries()}
    for properties in items.values():
        del properties["created"], properties["stacproc:run"]
    return checksums(out), items


def test_jobs_in_other_processes_fetch_no_radar_that_the_fit_has(inputs, quick, tmp_path):
    with FileServer(inputs.folder) as server:
        profile = quick("counted", l_band={"stac": f"{server.url}/catalog.json"})
        region = {"tile": ["N52E010", "N52E011"], "year": [2019, 2020], "workers": 2}
        result = stacproc.run(profile, **region, out=tmp_path, plots=plots([2019], east=11.07))
    opened = Counter(r.path for r in server.log if r.method == "HEAD" and "HV" in r.path)
    assert (len(result.done), len(result.changes), result.skipped) == (4, 2, 0)
    assert list(opened.values()) == [1] * 4  # the fit's two mosaics of 2019, and the jobs' of 2020


@pytest.mark.parametrize(
    ("options", "plot_years", "reads_without_room"),
    [
        ({"method": "globbiomass", "year": 2019}, [2019], 2),
        # The fit asks for the series in each of the three years, of which 2018 has no radar.
        ({"method": "joint", "year": "2018-2020", "harmonize": True}, None, 3),
    ],
)
def test_kept_maps_are_those_of_the_jobs(
    profile, tmp_path, monkeypatch, options, plot_years, reads_without_room
):
    reads, read = Counter(), Reader.read

    def counted(self, band, acquisition, *more):
        reads[acquisition.id] += 1
        return read(self, band, acquisition, *more)

    def run(name):
        reads.clear()
        out = tmp_path / name
        result = stacproc.run(profile, tile="N52E010", out=out, plots=plots(plot_years), **options)
        return set(reads.values()), (published(out), result.empty, result.warnings)

    monkeypatch.setattr(Reader, "read", counted)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    once, from_kept = run("kept")
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]
    monkeypatch.setattr(kept, "_MOST_BYTES", 0)
    again, from_jobs = run("again")
    assert (once, again) == ({1}, {reads_without_room})
    assert from_kept == from_jobs
