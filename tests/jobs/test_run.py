import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import stacproc
from stacproc import InputError
from stacproc.grid import Tile
from stacproc.products.product import Product
from tests.support.runs import command, finished
from tests.support.stac_schemas import checksums, linked_documents, schema_errors

TILES, YEARS, SEA = ["N52E010", "N52E011"], [2019, 2020], "N55E003"


def test_a_run_publishes_a_valid_catalog_with_its_provenance(clean):
    documents = linked_documents(clean)
    assert [error for d in documents.values() for error in schema_errors(d)] == []
    assert set(checksums(clean)) == {f"{t}_{y}" for t in TILES for y in (*YEARS, "2019_2020")}
    properties = documents[clean / "agb/N52E010/N52E010_2020.json"]["properties"]
    assert properties["processing:software"] == {"stacproc": stacproc.__version__}
    assert properties["stacproc:settings"]["l_band"]["units"] == "jaxa_dn"
    assert "N52E010_2020" in json.dumps(properties["stacproc:inputs"]["l_band"])


def test_the_result_sums_up_the_published_pixels(profile, out, capfd):
    result = stacproc.run(profile, tile=TILES, year=YEARS, out=out)
    grid = replace(Tile.parse(TILES[0]).grid(), width=2250)
    agb = np.ma.masked_invalid(Product.open(out).read("agb", 2020, grid))
    areas = np.broadcast_to(grid.row_areas_ha[:, None], grid.shape)
    assert result.mean_agb[2020] == pytest.approx(np.ma.average(agb, weights=areas), abs=1e-3)
    assert result.changes == ("N52E010_2019_2020", "N52E011_2019_2020")
    assert result.images_used == sum(row.images_used for row in result.done) >= 4
    assert capfd.readouterr() == ("", "")


def test_open_sea_is_empty_and_not_tried_again(profile, tmp_path):
    result = stacproc.run(profile, tile=SEA, year=2020, out=tmp_path)
    assert [(row.tile, row.year) for row in result.empty] == [(SEA, 2020)]
    assert not (result.done or result.failed or result.pending)
    assert stacproc.status(tmp_path).empty == result.empty
    assert stacproc.run(profile, tile=SEA, year=2020, out=tmp_path).skipped == 1
    assert not any(schema_errors(d) for d in linked_documents(tmp_path).values())


def test_a_failed_tile_stops_no_other_and_is_retried(inputs, quick, clean, tmp_path):
    copy = replace(inputs, folder=shutil.copytree(inputs.folder, tmp_path / "inputs"))
    image = copy.folder / "alos-palsar-mosaic/N53E011_2020/HV.tif"
    whole = image.read_bytes()
    image.write_bytes(whole[: len(whole) // 2])
    profile = quick("copy", copy, l_band={"access": {"retries": 0}})
    arguments = command(profile, tmp_path / "out", ["N53E011", SEA], YEARS, "--workers", "1")

    code, stdout, stderr = finished(arguments)
    assert (code, stdout.splitlines()[0]) == (1, "Tile-years   1 done, 2 empty, 1 failed")
    assert "N53E011_2020/HV.tif" in stderr and "Traceback" not in stderr
    assert set(checksums(tmp_path / "out")) == {"N53E011_2019"}
    listed = json.loads(finished(["status", str(tmp_path / "out"), "--json"])[1])
    assert [len(listed[state]) for state in ("done", "empty", "failed", "pending")] == [1, 2, 1, 0]
    assert "HV.tif" in listed["failed"][0]["cause"]

    image.write_bytes(whole)
    result = stacproc.run(profile, tile=["N53E011", SEA], year=YEARS, out=tmp_path / "out")
    assert (result.skipped, len(result.done), result.changes) == (3, 2, ("N53E011_2019_2020",))
    assert not stacproc.status(tmp_path / "out").failed


def test_wrong_input_met_in_worker_processes_shows_its_cause(inputs, tmp_path):
    wrong = inputs.write_profile("wrong", l_band=None, c_band={"units": "db"})
    code, stdout, stderr = finished(command(wrong, tmp_path, TILES, [2020], "--workers", "2"))
    assert (code, stdout) == (2, "")
    assert "units" in stderr.splitlines()[-1] and "Traceback" not in stderr
    assert ["units" in row.cause for row in stacproc.status(tmp_path).failed] == [True, True]


def test_a_script_needs_no_main_guard(profile, clean, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import stacproc\nprint('began')\n"
        f"r = stacproc.run({str(profile)!r}, tile={[TILES[0], SEA]},\n"
        "                 year=2020, out='o', workers=2)\n"
        "print(len(r.done), len(r.empty))\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("began\n1 1\n", "")
    assert checksums(tmp_path / "o")["N52E010_2020"] == checksums(clean)["N52E010_2020"]


def test_progress_counts_images_and_tiles(profile, tmp_path):
    seen = []
    stacproc.run(profile, tile=TILES[0], year=2020, out=tmp_path, progress=seen.append)
    assert [(now.tiles_done, now.tiles_total) for now in (seen[0], seen[-1])] == [(0, 1), (1, 1)]
    read, to_read = seen[-2].images[TILES[0]]
    assert read == to_read > 0


def test_a_terminal_gets_bars_and_stdout_only_the_summary(profile, tmp_path):
    ours, terminal = pty.openpty()
    arguments = command(profile, tmp_path / "[red]x", [SEA], [2020])
    with subprocess.Popen(
        [sys.executable, "-m", "stacproc", *arguments],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as screen:
            while chunk := screen.read(4096):
                shown += chunk
        stdout = process.stdout.read().decode()
    assert "━" in shown.decode() and "1/1" in shown.decode()
    assert stdout == f"Tile-years   0 done, 1 empty\nCatalog      {tmp_path}/[red]x/catalog.json\n"


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"year": []}, "at least one --year"),
        ({"year": 21}, "--year must be"),
        ({"year": "last"}, "--year must be"),
        ({"tile": None}, "Give the region"),
        ({"method": "magic"}, "no method"),
        ({"workers": 0}, "1 or more"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "only one of"),
        ({"scheduler": "http://127.0.0.1:8787/status"}, "Check --scheduler"),
        ({"scheduler": "127.0.0.1"}, "Check --scheduler"),
        ({"queue": "http://127.0.0.1:1/1/jobs"}, "--out must be a URL"),
        ({"out": "http://127.0.0.1:1/maps"}, "can only be read"),
    ],
)
def test_wrong_arguments_are_refused_before_anything_is_written(profile, tmp_path, wrong, cause):
    with pytest.raises(InputError, match=cause):
        stacproc.run(profile, **{"tile": SEA, "year": 2020, "out": tmp_path / "out"} | wrong)
    assert not list(tmp_path.iterdir())


def test_another_catalog_is_never_replaced(inputs, profile):
    before = (inputs.folder / "catalog.json").read_bytes()
    with pytest.raises(InputError, match="not written by stacproc"):
        stacproc.run(profile, tile=SEA, year=2020, out=inputs.folder, overwrite=True)
    assert (inputs.folder / "catalog.json").read_bytes() == before


def test_out_cannot_be_a_file(profile):
    with pytest.raises(InputError, match="Not a directory"):
        stacproc.run(profile, tile=SEA, year=2020, out=profile)
