import json
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

import stacproc
from stacproc.analysis.diagnose.figure import draw
from stacproc.cli import app
from tests.server.landscape import MARKUP, image
from tests.support.products import make_product

WHICH = {"tile": "n52e010", "year": 2021}


@pytest.fixture(scope="module")
def diagnosis(landscape):
    return stacproc.diagnose(landscape, **WHICH)


def test_it_tells_what_was_used_and_left_out(diagnosis):
    assert [(i.id, i.channel, i.calibration) for i in diagnosis.images] == [
        ("pass-a", "C-band VH", "fitted"),
        ("pass-b", "C-band VH", "from other dates"),
    ]
    assert diagnosis.left_out[0].reason == "it is cut short"
    assert diagnosis.forest == {"max_agb": "250 to 400 (profile)"}


def plotted(figure):
    return [line.get_ydata().tolist() for line in figure.axes[0].lines]


def test_the_plot_has_each_images_commonest_angle_or_all_angles_of_one(diagnosis):
    at_40_degrees = [[-18.8, np.nan, -12.3], [-19, -14, -12.1]]
    later = [[-17.8, np.nan, -12.3], [-18, -14, -12.1]]
    np.testing.assert_allclose(plotted(draw(diagnosis)), at_40_degrees + later)
    at_30_degrees = [[-17.8, np.nan, -12.3], [-18, -14, -12.1]]
    np.testing.assert_allclose(plotted(draw(diagnosis, "pass-a")), at_30_degrees + at_40_degrees)


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("new/a.pdf", b"%PDF")])
def test_the_files_name_chooses_its_format(landscape, tmp_path, name, start):
    stacproc.diagnose(landscape, **WHICH, out=tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_an_id_stays_text_in_the_terminal_and_in_an_svg(landscape, tmp_path):
    arguments = ["diagnose", str(landscape), "--tile", "N52E011"]
    printed = CliRunner().invoke(app, [*arguments, "--out", str(tmp_path / "a.svg")]).stdout
    assert MARKUP.replace("\x1b", "\\x1b") + ": it is cut short" in printed
    words = "".join(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())
    assert "<img src=x" in words
    as_json = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    assert as_json["left_out"][0]["id"] == MARKUP


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"tile": "N52E010"}, "more than one .* from N52E010_2019, N52E010_2021."),
        ({"tile": "N01E001"}, "no such tile"),
        (WHICH | {"out": "plot.gif"}, "local .png, .pdf or .svg"),
        (WHICH | {"out": "s3://bucket/plot.png"}, "local .png, .pdf or .svg"),
        (WHICH | {"image": "pass-a"}, "needs --out"),
        (WHICH | {"image": "pass-c", "out": "plot.png"}, "used no image 'pass-c'"),
    ],
)
def test_a_wrong_request_is_explained(landscape, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(stacproc.InputError, match=words):
        stacproc.diagnose(landscape, **arguments)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("record", "words"), [({"format": 2}, "Upgrade stacproc"), ({"images": [{}]}, "damaged")]
)
def test_a_record_that_cannot_be_understood_is_refused(tmp_path, record, words):
    make_product(tmp_path, {("N01E000", 2020): (1, 1)}, calibration=record)
    with pytest.raises(stacproc.InputError, match=words):
        stacproc.diagnose(tmp_path)


def test_a_tile_that_was_fitted_to_plots_lists_its_images_without_curves(tmp_path):
    stack = image("stack", "2020-01-01", "hv", 0, "plots") | {"band": "p", "classes": []}
    make_product(tmp_path, {("N01E000", 2020): (1, 1)}, calibration={"images": [stack]})
    stacproc.diagnose(tmp_path, out=tmp_path / "plot.svg")
    assert "Used, P-band HV: 1 from plots" in (tmp_path / "plot.svg").read_text()
