"""A product that an earlier release began goes on, and says where its years cannot be compared."""

import json
import shutil

import pytest
import rasterio
import requests
import shapely

import stacproc
from stacproc.grid import Grid
from stacproc.inputs.profile import builtin
from stacproc.jobs import resume
from stacproc.methods import registry
from stacproc.products.product import Product
from stacproc.simulate.samples import write_plots
from tests.server.forked import served
from tests.support.stac_schemas import checksums

TILE = "N52E010"
NEW_KEYS = ("retrieval_version", "settings_revision", "origins", "profile", "level")


def as_of_the_first_release(out):
    """Take from each item what the first release did not write."""
    for path in out.glob("agb*/*/*.json"):
        item = json.loads(path.read_text())
        for key in NEW_KEYS:
            item["properties"].pop(f"stacproc:{key}", None)
        if "plots" in (settings := item["properties"].get("stacproc:settings", {})):
            settings["plots"] = {"adjustment": {"scale": 2, "exponent": 1}, "plots": 9}
        path.write_text(json.dumps(item))


def run(profile, out, years, **options):
    return stacproc.run(profile, tile=TILE, year=years, out=out, workers=1, **options)


def names_the_cure(texts):
    return any("false change" in text and "--overwrite" in text for text in texts)


@pytest.fixture(scope="module")
def mixed(profile, tmp_path_factory):
    """2019 by the first version of the retrieval, and 2020 by this one."""
    out = tmp_path_factory.mktemp("mixed")
    run(profile, out, 2019)
    as_of_the_first_release(out)
    before = (out / "agb" / TILE / f"{TILE}_2019.json").read_bytes()
    result = run(profile, out, [2019, 2020])
    assert (out / "agb" / TILE / f"{TILE}_2019.json").read_bytes() == before
    return out, result


def test_every_item_states_its_retrieval_version(clean):
    product = Product.open(clean)
    entries = product.entries() + product.entries("agb-change")
    versions = {entry.item["properties"]["stacproc:retrieval_version"] for entry in entries}
    assert (len(entries), versions) == (6, {registry.METHODS["cci"]})
    assert not any(names_the_cure(entry.facts.get("warnings", ())) for entry in entries)


def test_an_old_product_takes_a_new_year_and_the_run_warns(mixed):
    out, result = mixed
    assert (len(result.done), result.skipped) == (2, 1)
    assert names_the_cure(result.warnings)
    assert any(f"{TILE}_2019: Made with version 1" in text for text in result.warnings)
    (change,) = Product.open(out).entries("agb-change")
    assert names_the_cure(change.item["properties"]["stacproc:warnings"])


def test_the_warning_goes_wherever_the_change_does(mixed, tmp_path):
    out, years, aoi = mixed[0], [2019, 2020], tmp_path / "aoi.geojson"
    aoi.write_text(shapely.to_geojson(shapely.box(10.93, 51.93, 10.99, 51.99)))
    assert names_the_cure(stacproc.stats(out, aoi=aoi, year=years)[0].notes)
    assert not names_the_cure(stacproc.stats(out, aoi=aoi, year=2020)[0].notes)
    assert names_the_cure([stacproc.open(out).attrs["warnings"]])

    exported = stacproc.export(out, format="geotiff", layer="change", out=tmp_path / "c.tif")
    with rasterio.open(tmp_path / "c.tif") as file:
        assert names_the_cure(exported.notes) and names_the_cure([file.tags()["warnings"]])

    copied = stacproc.change(out, year=years, out=tmp_path / "copy")
    coarse = stacproc.aggregate(out, resolution=0.02, out=tmp_path / "coarse")
    for result, folder in ((copied, tmp_path / "copy"), (coarse, tmp_path / "coarse")):
        assert names_the_cure(result.notes)
        assert names_the_cure(Product.open(folder).entries("agb-change")[0].facts["warnings"])
        assert names_the_cure(stacproc.stats(folder, aoi=aoi, year=years)[0].notes)


def test_the_server_warns_of_the_change_alone(mixed):
    with served(mixed[0]) as site:
        about, pixel, tilejson = (
            requests.get(site + path, timeout=60).json()
            for path in (
                "viewer/product",
                "viewer/pixel?lon=10.96&lat=51.96",
                "tiles/change/2019-2020/tilejson.json",
            )
        )
    warned = [period for period, texts in about["warnings"].items() if names_the_cure(texts)]
    assert warned == ["2019-2020"]
    assert names_the_cure(pixel["changes"][0]["unlike"])
    assert names_the_cure([tilejson["description"]])


def test_overwriting_ends_the_warning(mixed, profile, tmp_path):
    out = shutil.copytree(mixed[0], tmp_path / "out")
    result = run(profile, out, 2019, overwrite=True)
    assert not any("--overwrite" in text for text in result.warnings)
    assert not names_the_cure(Product.open(out).entries("agb-change")[0].facts.get("warnings", ()))


@pytest.fixture
def shipped(profile, tmp_path, monkeypatch):
    """A built-in profile called "shipped", whose file a test may edit as a release would."""
    path = tmp_path / "shipped.toml"
    path.write_text(
        profile.read_text().replace('"catalog.json"', f'"{profile.parent}/catalog.json"')
    )
    monkeypatch.setattr(builtin, "_paths", lambda: {"shipped": path})
    return path


@pytest.mark.parametrize("first_release", [False, True])
def test_an_edited_built_in_profile_continues_its_product(
    shipped, tmp_path, monkeypatch, first_release
):
    out = tmp_path / "out"
    run("shipped", out, 2019)
    if first_release:
        settings = Product.open(out).entries()[0].item["properties"]["stacproc:settings"]
        monkeypatch.setitem(resume._FIRST_BUILTINS, resume._profile_id(settings), "shipped")
        as_of_the_first_release(out)
    before = checksums(out)
    shipped.write_text(shipped.read_text() + "\n[forest]\nmax_agb = 300\n")
    with pytest.raises(stacproc.InputError, match="other settings"):
        run(shipped, out, 2020)  # as a file it is the user's own, and so is the edit
    result = run("shipped", out, [2019, 2020])
    assert (len(result.done), result.skipped) == (2, 1)
    assert names_the_cure(result.warnings)
    assert before.items() <= checksums(out).items()


def test_an_old_product_with_plots_resumes_but_other_plots_are_then_refused(
    inputs, profile, tmp_path
):
    out, plots = tmp_path / "out", tmp_path / "plots.csv"
    grid = Grid.covering((10.92, 51.92, 11, 52))
    write_plots(plots, inputs, 2019, grid, 20)
    run(profile, out, 2019, plots=plots)
    as_of_the_first_release(out)
    for path in out.glob("agb/*/*.json"):  # its fit was another, and so was the hash
        item = json.loads(path.read_text())
        item["properties"]["stacproc:settings_id"] = "0123456789ab"
        path.write_text(json.dumps(item))
    result = run(profile, out, [2019, 2020], plots=plots)
    assert (len(result.done), result.skipped) == (2, 1)
    write_plots(plots, inputs, 2019, grid, 21)
    with pytest.raises(stacproc.InputError, match="other settings"):
        run(profile, out, 2021, plots=plots)
