"""The bias model, on a simulated product whose true biomass and bias are known."""

import json

import numpy as np
import pytest
import shapely
from affine import Affine
from typer.testing import CliRunner

import stacproc
from stacproc.cli import app
from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.products.product import Product
from stacproc.science.statistics import bias as science
from tests.support.products import make_product

CELL = 1 / 15  # 75 pixels
CELLS = Tile.parse("N01E010").grid(15)
TRUTH = {2015: np.random.default_rng(0).uniform(20, 400, CELLS.shape).round()}
TRUTH[2015][0, 0] = 0  # a lake
TRUTH[2020] = TRUTH[2015] * np.where(np.arange(15) < 5, 0.5, 1)  # loss in the west
MAPS = {2015: 0.6 * TRUTH[2015], 2020: 0.9 * TRUTH[2020]}  # as from two sensors


def pixels(cells):
    return np.kron(cells, np.ones((75, 75))).astype(np.float32)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    maps = {("N01E010", year): (pixels(agb), pixels(0.2 * agb)) for year, agb in MAPS.items()}
    return make_product(tmp_path_factory.mktemp("product"), maps)


@pytest.fixture(autouse=True)
def small_forest(monkeypatch):
    monkeypatch.setattr(science, "_TREES", 25)


@pytest.fixture
def aoi(tmp_path):
    (tmp_path / "tile.geojson").write_text(shapely.to_geojson(shapely.box(*CELLS.bounds)))
    return tmp_path / "tile.geojson"


@pytest.fixture
def plots(table):
    """Five plots in the cells of every other row, for each year's truth."""

    def plots(truths):
        rng = np.random.default_rng(1)
        rows, columns = np.repeat(np.argwhere(np.ones((8, 15)))[1:] * (2, 1), 5, axis=0).T
        return table(
            lon=np.tile(
                CELLS.longitudes[columns] + rng.uniform(-0.03, 0.03, len(rows)), len(truths)
            ),
            lat=np.tile(CELLS.latitudes[rows], len(truths)),
            agb=np.concatenate(
                [t[rows, columns] * rng.normal(1, 0.1, len(rows)) for t in truths.values()]
            ),
            year=np.repeat(list(truths), len(rows)),
        )

    return plots


def test_corrected_change_is_the_true_change_where_there_are_no_plots(
    product, plots, aoi, tmp_path
):
    result = stacproc.bias(product, plots=plots(TRUTH), out=tmp_path / "out", cell=CELL)
    assert [model.years for model in result.models] == [(2015,), (2020,)]
    assert result.models[0].rmsd_corrected < 0.5 * result.models[0].rmsd_offset_only

    out = Product.open(tmp_path / "out")
    change, true_change = out.read("change", (2015, 2020), CELLS), TRUTH[2020] - TRUTH[2015]
    assert rms((MAPS[2020] - MAPS[2015] - true_change)[1::2]) > 60
    assert rms((change - true_change)[1::2]) < 12
    agb, bias = (out.read(layer, 2015, CELLS) for layer in ("agb", "agb_bias"))
    np.testing.assert_allclose(agb + bias, MAPS[2015].round(), atol=0.01)
    assert agb[0, 0] == 0
    assert out.entries()[0].item["properties"]["stacproc:bias_model"]["cells"] == 119

    (row,) = stacproc.stats(tmp_path / "out", aoi=aoi, year=2015)
    assert row.mean_agb == pytest.approx(TRUTH[2015].mean(), rel=0.02)

    # The two models rest on different plots, so their errors do not cancel in a change.
    stacproc.aggregate(tmp_path / "out", resolution=0.2, out=tmp_path / "coarser")
    independent = np.hypot(*(model.mean_se for model in result.models))
    for corrected in ("out", "coarser"):
        (row,) = stacproc.stats(tmp_path / corrected, aoi=aoi, year=[2015, 2020])
        assert row.total_change_systematic_mg / row.area_ha == pytest.approx(independent, rel=1e-4)
        assert not any("bias model" in note for note in row.notes)


def test_one_years_plots_do_not_erase_change(product, plots, aoi, tmp_path):
    path = plots({2020: TRUTH[2020]})
    command = [
        "bias",
        str(product),
        "--plots",
        str(path),
        "--cell",
        str(CELL),
        "--out",
        str(tmp_path / "out"),
    ]
    result = CliRunner().invoke(app, command)
    assert "2015, 2020: 595 plots in 119 cells" in result.stdout
    assert "One model serves 2015, 2020" in result.stderr
    out = Product.open(tmp_path / "out")
    assert (
        np.sign(out.read("change", (2015, 2020), CELLS)) == np.sign(MAPS[2020] - MAPS[2015])
    ).all()
    again = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)
    assert again["left_out"] == []
    assert len(again["items"]) == 3
    (row,) = stacproc.stats(tmp_path / "out", aoi=aoi, year=[2015, 2020])
    assert row.total_change_systematic_mg < 1e-4 * row.total_agb_systematic_mg


def test_terrain_from_a_profile_explains_a_bias(product, plots, raster, tmp_path):
    steep = np.random.default_rng(2).random(CELLS.shape) < 0.5
    dem = pixels(steep) * np.tile(np.arange(75, dtype=np.float32) * 20, 15)
    raster("dem.tif", dem, Tile.parse("N01E010").grid().transform)
    raster(
        "cover.tif", np.arange(100, dtype=np.uint8).reshape(10, 10), Affine(0.1, 0, 10, 0, -0.1, 1)
    )
    profile = tmp_path / "profile.toml"
    profile.write_text(
        '[l_band]\nfiles = {hv = "dem.tif"}\nunits = "power"\ndate = 2020-07-01\n'
        '[dem]\nfiles = "dem.tif"\n[tree_cover]\nfiles = "cover.tif"\n'
    )
    path = plots({2020: MAPS[2020] + 80 * steep})
    (model,) = stacproc.bias(
        product, plots=path, out=tmp_path / "out", year=2020, cell=CELL, catalog=profile
    ).models
    assert list(model.importance) == ["agb", "agb_sd", "tree_cover", "slope", "aspect"]
    assert max(model.importance, key=model.importance.get) in ("slope", "aspect")
    assert model.rmsd_corrected < 0.5 * model.rmsd_offset_only


def test_a_model_that_does_not_help_says_so(product, plots, aoi, tmp_path):
    result = stacproc.bias(
        product, plots=plots({2020: MAPS[2020]}), out=tmp_path / "out", year=2020, cell=CELL
    )
    assert any("Do not use" in note for note in result.notes)
    (row,) = stacproc.stats(tmp_path / "out", aoi=aoi, year=2020)
    assert "failed its cross-validation" in row.notes[0]


def test_refusals_write_nothing(product, plots, table, tmp_path):
    with pytest.raises(InputError, match="holds other maps"):
        stacproc.bias(product, plots=plots({2020: TRUTH[2020]}), out=product, year=2020, cell=CELL)
    few = table(lon=[10.5] * 5, lat=[0.55] * 5, agb=[1] * 5)
    with pytest.raises(InputError, match=r"Only 1 cells .* needs 20"):
        stacproc.bias(product, plots=few, out=tmp_path / "out", year=2020)
    with pytest.raises(InputError, match="year of each plot"):
        stacproc.bias(product, plots=few, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_spatial_folds_do_not_credit_a_model_that_only_knows_its_neighbours():
    rng = np.random.default_rng(3)
    region = np.repeat(np.arange(5), 40)
    longitude = (176 + 2 * region + rng.random(200) + 180) % 360 - 180  # across 180°
    folds = science.spatial_folds(longitude, rng.random(200))
    assert len(set(zip(region, folds, strict=True))) == len(set(folds)) == 5

    agb = 200.0 + 30 * region + rng.random(200)  # tells the region, whose bias is its own
    sample = science.TrainingCells(
        agb[:, None], np.array([40.0, -40, 40, -40, 40])[region], np.ones(200)
    )
    assert science.cross_validate(sample, rng.permutation(folds))[0].corrected < 10
    assert science.cross_validate(sample, folds)[0].corrected > 40


def test_plots_in_forest_do_not_inflate_the_open_land_of_their_cells(table, aoi, tmp_path):
    forest = pixels(np.random.default_rng(0).uniform(100, 300, CELLS.shape).round())
    truth = forest * (np.arange(1125) % 75 < 25)  # a third of each cell
    product = make_product(tmp_path / "maps", {("N01E010", 2020): (0.8 * truth, 0.2 * truth)})
    grid = Tile.parse("N01E010").grid()
    rows, columns = np.random.default_rng(1).choice(np.argwhere(truth > 0), 2000).T
    path = table(lon=grid.longitudes[columns], lat=grid.latitudes[rows], agb=truth[rows, columns])
    stacproc.bias(product, plots=path, out=tmp_path / "out", cell=CELL)
    (row,) = stacproc.stats(tmp_path / "out", aoi=aoi, year=2020)
    assert row.mean_agb == pytest.approx(truth.mean(), rel=0.02)
