import json
import shlex
import shutil

import numpy as np
import pytest
import rasterio

import stacproc
from stacproc.products.product import Product
from tests.support.runs import core_command


@pytest.fixture
def first_run(first_demo, tmp_path):
    folder, printed = first_demo
    return shutil.copytree(folder, tmp_path / folder.name), printed


def test_the_printed_error_is_that_of_the_published_map(first_run):
    folder, printed = first_run
    (entry,) = Product.open(folder).entries(years=2021)
    truth = folder / "simulated" / "truth"
    layers = []
    for path in (folder / entry.assets["agb"], truth / "agb_2021.tif", truth / "age_2021.tif"):
        with rasterio.open(path) as file:
            layers.append(file.read(1).astype(float))
    error = (layers[0] - layers[1])[np.isfinite(layers[2])]
    assert f"2021  bias {error.mean():+.0f} Mg/ha" in printed
    assert f"RMSD {np.sqrt(np.mean(error**2)):.0f} Mg/ha" in printed


def test_the_printed_commands_work_and_end_with_serve(first_run):
    folder, printed = first_run
    stats, validate, serve = (shlex.split(line) for line in printed.splitlines()[-3:])
    assert serve == ["stacproc", "serve", "my demo"]
    rows = json.loads(core_command(*stats[1:], "--json", cwd=folder.parent))
    assert {row["name"] for row in rows} == {"North district", "South reserve"}
    assert json.loads(core_command(*validate[1:], "--json", cwd=folder.parent))["n"] == 600


def test_a_second_run_keeps_every_file_and_gives_the_same_figures(first_run):
    folder, printed = first_run
    (folder / "notes.txt").write_text("mine")
    with (folder / "plots.csv").open("a") as plots:
        plots.write("\n")
    kept = [path for path in folder.rglob("*") if path.suffix in (".tif", ".txt", ".csv", ".toml")]
    times = [path.stat().st_mtime_ns for path in kept]
    again = stacproc.demo(folder)
    assert [path.stat().st_mtime_ns for path in kept] == times
    assert again.run.skipped == 2
    assert f"RMSD {again.maps[0].rmsd:.0f} Mg/ha" in printed
    assert again.preview.read_bytes().startswith(b"\x89PNG")


def test_an_edited_profile_is_kept_and_the_way_out_is_named(first_run):
    folder, _ = first_run
    profile = folder / "simulated" / "profile.toml"
    edited = profile.read_text() + "\n[forest]\nq = 0.07\n"
    profile.write_text(edited)
    with pytest.raises(stacproc.InputError, match="give the demo a new --out"):
        stacproc.demo(folder)
    assert profile.read_text() == edited


@pytest.mark.parametrize(
    ("existing", "out", "cause"),
    [
        ("folder/plots.csv", "folder", "not the demo's"),
        ("folder/simulated/profile.toml", "folder", "not the demo's"),
        ("folder/simulated/stacproc-demo.txt", "folder", "another version"),
        ("file", "file", "is a file"),
        ("file", "file/below", "Cannot write"),
    ],
)
def test_a_place_that_holds_other_files_is_refused_untouched(tmp_path, existing, out, cause):
    (tmp_path / existing).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / existing).write_text("mine")
    with pytest.raises(stacproc.InputError, match=cause):
        stacproc.demo(tmp_path / out)
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]


def test_a_url_is_refused():
    with pytest.raises(stacproc.InputError, match="not a URL"):
        stacproc.demo("memory://demo")
