import csv
import json

import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from PIL import Image
from pyproj import Transformer
from typer.testing import CliRunner

import stacproc
from stacproc.cli import app
from stacproc.errors import InputError
from stacproc.grid import Grid, Tile
from stacproc.science.statistics.agreement import agreement, check_sd
from tests.support.products import make_product

TILE = Tile.parse("N01E010").grid()
CELL_SE = 0.38  # of a 112.5-pixel mean over the pixel SD: between the 0.41 of 100 and 0.2 of 250


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    """AGB is the pixel's column, with a hole in the south-east. The tile to the east is 100."""
    agb = np.tile(np.arange(1125, dtype=np.float32), (1125, 1))
    agb[1000:, 1000:] = np.nan
    maps = {
        ("N01E010", 2020): (agb, 20, {"gsv": 2 * agb, "gsv_sd": agb * 0 + 50}),
        ("N01E011", 2020): (100, 20),
    }
    return make_product(tmp_path_factory.mktemp("product"), maps)


def at(*columns, row=50):
    return {"lon": TILE.longitudes[list(columns)], "lat": [TILE.latitudes[row]] * len(columns)}


def test_measures_worked_by_hand():
    found = agreement(np.array([110.0, 190, 330]), np.array([100.0, 200, 300]))
    assert (found.bias, found.mae) == pytest.approx((10, 50 / 3))
    assert found.rmsd == pytest.approx((1100 / 3) ** 0.5)
    assert found.rel_rmsd == pytest.approx(100 * found.rmsd / 200)
    assert found.r2 == pytest.approx(22000**2 / (20000 * 24800))
    assert found.efficiency == pytest.approx(1 - 1100 / 20000)
    assert found.bias_se == pytest.approx(20 / 3**0.5)


def test_sd_check_recovers_normal_errors_and_ignores_water():
    errors = np.random.default_rng(0).normal(0, 50, 20_000)
    difference, map_sd = np.r_[errors, np.zeros(9000)], np.r_[np.full(20_000, 40), np.zeros(9000)]
    check = check_sd(difference, map_sd, np.where(map_sd > 0, 30, np.nan))
    assert (check.within_1_sd, check.within_2_sd) == pytest.approx((68.3, 95.4), abs=1)
    assert check.ratio == pytest.approx(1, abs=0.02)
    assert check_sd(difference, map_sd, map_sd * np.nan).ratio == pytest.approx(1.25, abs=0.02)


def test_plot_by_plot(product, table):
    places = at(10, 120, 130, 500)
    path = table(
        lon=[*places["lon"], 11.5, 10.95, 20],
        lat=[*places["lat"], 0.5, 0.05, 0.5],
        agb=[0, 110, 140, 450, 100, 1, 1],
    )
    result = stacproc.validate(product, plots=path, year=2020)
    assert result.pairs.map.tolist() == [10, 120, 130, 500, 100]
    assert (result.n, result.bias, result.rmsd) == pytest.approx((5, 12, 560**0.5))
    assert [(c.label, c.n, c.bias) for c in result.classes] == [
        ("0–50", 1, 10),
        ("100–150", 3, 0),
        ("400+", 1, 50),
    ]
    assert result.sd_check.within_1_sd == 80
    assert result.left_out == ((7, "where the map has no data"), (8, "outside the map"))


def test_a_polygon_meets_the_mean_of_its_pixels_across_a_tile_edge(product, table):
    pixel = 1 / 1125
    plot = shapely.box(11 - pixel, 0.5, 11 + 3 * pixel, 0.5 + pixel)
    result = stacproc.validate(product, plots=table(wkt=[plot.wkt], agb=[300]), year=2020)
    assert result.mean_map == pytest.approx((1124 + 3 * 100) / 4, rel=1e-4)


def test_stem_volume(product, table):
    path = table(**at(100, 200), agb=[1, 1], volume_m3_ha=[190, 390])
    result = stacproc.validate(product, plots=path, year=2020, layer="gsv")
    assert (result.bias, result.unit, result.pairs.map_sd[0]) == (10, "m³/ha", 50)


def test_cells_and_their_forest_fraction(product, table, raster):
    path = table(**at(1, 2, 3, 4, 5, 200, 201), agb=[80, 90, 100, 110, 120, 5, 5])
    options = {"plots": path, "year": 2020, "cell": 0.1}
    result = stacproc.validate(product, **options)
    assert (result.n, result.plots_used, len(result.left_out)) == (1, 5, 2)
    assert result.mean_map == pytest.approx((sum(range(112)) + 112 / 2) / 112.5, rel=1e-5)
    assert result.pairs.reference_sd[0] == pytest.approx(50**0.5)
    assert result.pairs.map_sd[0] == pytest.approx(20 * CELL_SE, rel=0.02)
    assert stacproc.validate(product, **options, at_plots=True).mean_map == 3
    assert stacproc.validate(product, **options, min_plots=2).n == 2

    forest = np.zeros((100, 100), np.uint8)
    forest[:, :4] = 1
    mask = raster("forest.tif", forest, Affine(0.01, 0, 10, 0, -0.01, 1))
    masked = stacproc.validate(product, **options, forest_mask=mask)
    assert (masked.mean_reference, masked.mean_map) == pytest.approx(
        (40, result.mean_map), rel=1e-2
    )


def test_plots_are_brought_to_the_maps_year(product, table, raster):
    loss = np.zeros((1, 1125), np.uint8)
    loss[0, [100, 101, 102]] = 5, 15, 23  # before the plot, in between, and after the map
    path = table(**at(*range(100, 106)), agb=[80] * 6, year=[2010, 2010, 2010, 2022, 2001, ""])
    result = stacproc.validate(
        product,
        plots=path,
        year=2020,
        growth=2,
        max_years=10,
        loss_year=raster("loss.tif", loss, Affine(1 / 1125, 0, 10, 0, -1, 1)),
    )
    assert result.pairs.reference.tolist() == [100, 100, 76]
    assert [reason.split()[0] for _, reason in result.left_out] == ["cleared", "more", "with"]


def test_reference_raster_on_the_maps_own_pixels(product, raster):
    grid = Grid(TILE.column, TILE.row, 225, 225)
    values = np.tile(np.arange(225, dtype=np.float32), (225, 1)) + 7
    values[:, 113:200] = 0
    options = {
        "reference": raster("ref.tif", np.stack([values * 0, values]), grid.transform),
        "reference_sd": raster("sd.tif", values * 0 + 15, grid.transform),
        "year": 2020,
    }
    with pytest.raises(InputError, match="2 bands"):
        stacproc.validate(product, **options)
    assert (
        "--reference-nodata 0" in stacproc.validate(product, **options, reference_band=2).notes[0]
    )
    options |= {"reference_band": 2, "reference_nodata": 0}
    pixels = stacproc.validate(product, **options)
    assert (pixels.n, pixels.bias, pixels.rmsd) == pytest.approx((225 * 138, -7, 7), rel=1e-4)
    assert pixels.sd_check.ratio == pytest.approx(7 / 25, rel=1e-4)
    cells = stacproc.validate(product, **options, cell=0.1)
    assert (cells.n, cells.bias, cells.rmsd) == pytest.approx((4, -7, 7), rel=1e-4)
    assert cells.pairs.map_sd[0] == pytest.approx(20 * CELL_SE, rel=0.02)


def test_fine_reference_raster_in_utm(product, raster):
    transform = Affine(20, 0, 620_000, 0, -20, 60_000)
    x, y = np.meshgrid(620_010 + 20 * np.arange(300), 59_990 - 20 * np.arange(300))
    longitude, _ = Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)
    path = raster("ref.tif", (longitude - 10) * 1125 - 0.5, transform, "EPSG:32632")
    result = stacproc.validate(product, plots=path, year=2020)
    assert result.n == pytest.approx(6000**2 / (98.95 * 98.29), rel=0.03)
    assert abs(result.bias) < 0.02
    assert result.rmsd < 0.1


def test_wrong_input_is_refused(product, table, raster):
    plots = table(**at(1), agb=[1])
    coarse = raster("coarse.tif", np.ones((4, 4), np.uint8), Affine(0.25, 0, 10, 0, -0.25, 1))
    filled = raster("fill.tif", np.full((9, 9), 65535, np.uint16), TILE.transform)
    for options, message in [
        ({}, "either --plots"),
        ({"plots": plots, "year": 2019}, "has 2020"),
        ({"plots": table("swapped.csv", lon=[0.5], lat=[10.5], agb=[1])}, "swapped"),
        ({"plots": plots, "cell": 0.1}, "1 in cells with fewer than 5 plots"),
        ({"plots": plots, "cell": 100}, "in degrees"),
        ({"plots": plots, "growth": 2}, "year of each plot"),
        (
            {"plots": table("old.csv", **at(1), agb=[1], year=[1990]), "max_years": 2, "cell": 0.1},
            "No plot is left",
        ),
        ({"plots": plots, "forest_mask": coarse}, "needs --cell"),
        ({"plots": plots, "layer": "gsv"}, "clearly the stem volume"),
        ({"reference": coarse}, "coarser than the map"),
        ({"reference": filled}, "no pixel with data in common"),
        ({"reference": filled, "growth": 2}, "--growth applies only with --plots"),
        ({"reference": "nowhere.tif"}, "missing"),
    ]:
        with pytest.raises(InputError, match=message):
            stacproc.validate(product, **{"year": 2020} | options)


def test_command_line_and_files(product, table, tmp_path):
    path = table(plot=["=1+1", "[red]$x$", "c"], **at(10, 20, 30), agb=[5, 15, "?"])
    command = ["validate", str(product), "--plots", str(path), "--year", "2020"]
    result = CliRunner().invoke(app, [*command, "--json", "--out", str(tmp_path / "report")])
    document = json.loads(result.stdout)
    assert [document[key] for key in ("n", "bias", "rmsd", "rel_rmsd", "r2")] == [2, 5, 5, 50, None]
    assert document["left_out"] == [{"row": 4, "reason": "with no AGB"}]
    assert "Left out: 1 with no AGB (row 4)" in result.stderr
    assert json.loads((tmp_path / "report/validation.json").read_text()) == document
    rows = csv.DictReader((tmp_path / "report/pairs.csv").read_text("utf-8-sig").splitlines())
    assert [(row["name"], row["map"]) for row in rows] == [("'=1+1", "10.0"), ("[red]$x$", "20.0")]
    with Image.open(tmp_path / "report/scatter.png") as picture:
        assert picture.width > picture.height > 400
    table_text = CliRunner().invoke(app, command).stdout
    assert "All 2 10.0 15.0 +5.0 5.0 50.0" in " ".join(table_text.split())


def test_a_second_year_on_the_command_line_does_not_replace_the_first(product, table):
    command = ["validate", str(product), "--plots", str(table(**at(10), agb=[5]))]
    result = CliRunner().invoke(app, [*command, "--year", "1999", "--year", "2020"])
    assert isinstance(result.exception, InputError)


def test_a_plot_with_several_visits_counts_by_the_nearest(tmp_path):
    maps = make_product(tmp_path, {("N52E010", 2020): (100, 10)})
    visits = {"plot": ["a", "a", "b", "b"], "year": [2010, 2019, 2021, 2030]}
    plots = pd.DataFrame(
        visits | {"lon": [10.1, 10.1, 10.2, 10.2], "lat": 51.5, "agb": [9, 90, 96, 9]}
    )
    result = stacproc.validate(maps, year=2020, plots=plots)
    assert (result.n, result.bias, len(result.left_out)) == (2, 7, 2)
