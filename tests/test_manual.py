"""The manual's examples work, and what it says of the code is so."""

import ast
import doctest
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pystac
import pytest
import rasterio
import shapely
import typer.main
from typer.testing import CliRunner

import stacproc
from stacproc.cli import app
from tests.support.stac_server import StacServer

ROOT = Path(__file__).resolve().parents[1]
FUNCTIONS = [name for name in stacproc.__all__ if name.islower() and name != "__version__"]
COMMANDS = typer.main.get_command(app).commands


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def demo_folder(first_demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    shutil.copytree(first_demo[0], folder / "stacproc-demo")
    return folder


@pytest.mark.filterwarnings("ignore:Use `@` matmul")  # rasterio's own
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_s_example_gives_what_it_shows(name, demo_folder, monkeypatch):
    monkeypatch.chdir(demo_folder)
    text = getattr(stacproc, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"stacproc": stacproc}, name, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_each_argument_its_result_and_its_errors(name):
    function = getattr(stacproc, name)
    arguments, rest = inspect.getdoc(function).split("\nReturns:\n")
    assert re.findall(r"(?m)^    (\w+): ", arguments) == list(
        inspect.signature(function).parameters
    )
    assert "\nRaises:\n    InputError: " in rest
    assert f"::: stacproc.{name}\n" in page("reference.md")


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_s_example_works(name, demo_folder, monkeypatch, tmp_path):
    shown = CliRunner().invoke(app, [name, "--help"]).output.partition("Example:")[2]
    program, command, *arguments = shlex.split(shown.replace("\\\n", ""))
    assert (program, command) == ("stacproc", name)
    (tmp_path / "stacproc-demo").symlink_to(demo_folder / "stacproc-demo")
    monkeypatch.chdir(tmp_path)
    # `serve` never ends, `allometry` needs lidar, and the other two change the whole process.
    if name in ("serve", "allometry", "run", "demo"):
        COMMANDS[name].make_context(name, arguments)
    else:
        result = CliRunner().invoke(app, [name, *arguments], catch_exceptions=False)
        assert result.exit_code == 0, result.output


def test_flags_are_keywords_but_for_those_that_the_reference_lists():
    lacking = {
        option.opts[0] if option.name == "as_json" else f"{name} {option.opts[0]}"
        for name, command in COMMANDS.items()
        for option in command.params
        if not option.hidden
        and option.name not in inspect.signature(getattr(stacproc, name)).parameters
    }
    assert lacking == {"--json", "stats --out"}


def test_the_tutorial_goes_from_files_to_a_report(first_demo, tmp_path):
    def without_figures(line):
        return re.sub(r"[+-]?\d[\d,.]*", "0", line).split()

    shutil.copytree(first_demo[0], tmp_path / "stacproc-demo")  # which its `demo` then resumes
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = []
    for kind, text in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page("tutorial.md")):
        if kind == "toml":
            (tmp_path / "profile.toml").write_text(text)
        elif kind == "sh":
            options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "text": True}
            done = subprocess.run(["sh", "-ec", text], capture_output=True, **options)
            assert done.returncode == 0, done.stderr
            printed = list(map(without_figures, done.stdout.splitlines()))
        else:
            for line in filter(None, text.replace("…\n", "").splitlines()):
                assert without_figures(line) in printed
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    rows = stacproc.stats(tmp_path / "maps", aoi=tmp_path / "districts.geojson", year=2021)
    assert "Simulated districts" in report
    assert all(row.name in report and f"{row.area_ha:,.0f}" in report for row in rows)


def test_the_notebook_goes_from_a_stac_api_to_a_plotted_map(demo_folder, tmp_path):
    simulated = demo_folder / "stacproc-demo" / "simulated"
    found = pystac.Catalog.from_file(simulated / "catalog.json").get_items(recursive=True)
    items = [item.make_asset_hrefs_absolute().to_dict() | {"links": []} for item in found]
    (code,) = re.findall(r"(?ms)^```python\n(.*?)^```", page("cubes.md"))
    with StacServer(items) as api:
        code = code.replace("https://example.org/stac", api.url) + "print(float(maps.agb.mean()))"
        options = {"cwd": tmp_path, "text": True, "capture_output": True}
        done = subprocess.run([sys.executable, "-c", code], **options)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("Set by tree cover") and (tmp_path / "agb.png").exists()
    with rasterio.open(next((simulated / "truth").glob("*agb*2021*.tif"))) as file:
        truth = file.read(1, window=file.window(9.4, 49.4, 9.6, 49.55), masked=True)
    assert float(done.stdout.split()[-1]) == pytest.approx(np.mean(truth), rel=0.25)


def test_the_project_pages_commands_map_the_plantation(demo_folder, tmp_path, monkeypatch):
    (tmp_path / "stacproc-demo").symlink_to(demo_folder / "stacproc-demo")
    monkeypatch.chdir(tmp_path)
    (text,) = re.findall(r"(?ms)^```sh\n(.*?)^```", page("projects.md"))
    for line in text.replace("\\\n", "").splitlines():
        result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    (row,) = stacproc.stats("plantation.tif", aoi="stacproc-demo/plantation.geojson", year=2021)
    with rasterio.open(next(Path("stacproc-demo/simulated/truth").glob("*agb*2021*.tif"))) as file:
        outline = shapely.from_geojson(Path("stacproc-demo/plantation.geojson").read_text())
        truth = file.read(1, window=file.window(*outline.bounds), masked=True)
    assert row.mean_agb == pytest.approx(np.mean(truth), rel=0.3)


def test_the_files_that_the_manual_names_exist():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    named = re.findall(r"\]\(([\w/.]+)[)#]", readme)
    for file in (ROOT / "docs").glob("*.md"):
        named += re.findall(r"[` ]((?:[\w.]+/)+\w+\.py)\b", page(file.name))
    assert len(named) > 30
    assert [n for n in named if not ((ROOT / n).exists() or (ROOT / "stacproc" / n).exists())] == []


def test_the_path_from_an_item_to_a_pixel_names_real_functions():
    steps = re.findall(r"(?m)^\| \d+ \| `(.+?)` \| `(.+?)` \|", page("architecture.md"))
    assert len(steps) == 10
    for file, start in steps:
        assert f"def {start.rpartition('.')[2]}(" in (ROOT / "stacproc" / file).read_text("utf-8")


def test_no_two_classes_share_a_name():
    trees = (ast.parse(file.read_bytes()) for file in (ROOT / "stacproc").rglob("*.py"))
    names = Counter(
        node.name.lstrip("_") for t in trees for node in t.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
