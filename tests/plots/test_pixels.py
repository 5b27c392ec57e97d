"""A plot meets the same value in calibration as in validation."""

import numpy as np
import pandas as pd
import pytest
import shapely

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
