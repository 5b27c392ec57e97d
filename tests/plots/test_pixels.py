"""A plot meets the same value in calibration as in validation."""

import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from pyproj import Transformer

import stacproc
from stacproc.grid import Tile
from stacproc.inputs.plots import read_plots
from stacproc.inputs.plots.pixels import plot_means, plot_shares
from tests.support.products import make_product

GRID = Tile.parse("N01E010").grid()


def table(*shapes):
    """Of shapes whose coordinates are pixels from the tile's north-west corner."""
    placed = shapely.transform(shapes, lambda xy: xy * (1, -1) / 1125 + (10, 1))
    return pd.DataFrame({"geometry": shapely.to_wkt(placed, -1), "agb": 100})


def test_a_plot_s_shares_are_those_of_its_area():
    triangle, half_outside = shapely.Polygon([(0, 0), (2, 0), (0, 2)]), shapely.box(-1, 0, 1, 0.5)
    plots = read_plots(table(triangle, half_outside, shapely.Point(1.9, 1.1), shapely.Point(-1, 1)))
    shares = plot_shares(plots, GRID)[:, [0, 1, 1125, 1126]].toarray()
    expected = [[0.5, 0.25, 0.25, 0], [0.5, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
    assert shares == pytest.approx(np.array(expected), abs=1e-4)


def test_calibration_and_validation_agree_on_every_plot(tmp_path):
    random = np.random.default_rng(0)
    agb = random.integers(1, 400, GRID.shape).astype(np.float32)
    agb[random.random(GRID.shape) < 0.3] = np.nan
    points = shapely.points(random.uniform(5, 100, (60, 2)))
    given = table(*points[:20], *shapely.buffer(points[20:], random.uniform(0.2, 3, 40)))
    means = plot_means(plot_shares(read_plots(given), GRID), agb)
    product = make_product(tmp_path, {("N01E010", 2020): (agb, 20)})
    validated = stacproc.validate(product, year=2020, plots=given).pairs.map
    assert 30 < len(validated) < 60
    assert validated == pytest.approx(means[np.isfinite(means)], rel=1e-4)


@pytest.mark.parametrize(
    "grid",
    [
        GeoBox((3, 4), Affine(30, 0, 500_000, 0, -30, 5_700_000), 32632),
        GeoBox((3, 4), Affine(0.001, 0, 190, 0, -0.001, -10), 4326),  # longitudes from 0 to 360
    ],
)
def test_the_shares_are_the_same_on_a_cube_s_grid(grid):
    to_degrees = Transformer.from_crs(str(grid.crs), 4326, always_xy=True)

    def in_degrees(x, y):
        longitude, latitude = to_degrees.transform(*(grid.transform @ (x, y)))
        return (longitude + 180) % 360 - 180, latitude

    triangle, half_outside = shapely.Polygon([(0, 0), (2, 0), (0, 2)]), shapely.box(-1, 0, 1, 0.5)
    shapes = triangle, half_outside, shapely.Point(1.9, 1.1), shapely.Point(-1, 1)
    placed = shapely.transform([*shapes, shapely.box(9, 9, 11, 11)], in_degrees, interleaved=False)
    plots = read_plots(pd.DataFrame({"geometry": shapely.to_wkt(placed, -1), "agb": 100}))
    expected = np.zeros((5, 3, 4))
    expected[0, :2, :2], expected[1, 0, 0], expected[2, 1, 1] = [[0.5, 0.25], [0.25, 0]], 0.5, 1
    assert plot_shares(plots, grid).toarray() == pytest.approx(expected.reshape(5, -1), abs=1e-4)
