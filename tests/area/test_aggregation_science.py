import numpy as np
import pytest

from stacproc.science.statistics.aggregation import (
    Correlation,
    Spans,
    by_cell,
    variance,
    variance_share,
)
from tests.support.double_sum import double_sum


@pytest.mark.parametrize(
    ("side", "ratio"), [(2, 0.9813), (10, 0.8937), (100, 0.4101), (250, 0.1998), (500, 0.1062)]
)
def test_the_error_of_a_square_mean_has_the_known_ratio_to_the_pixel_sd(side, ratio):
    errors = np.full((side, side), 1 / side**2)
    assert np.sqrt(variance(errors, Correlation())) == pytest.approx(ratio, abs=5e-5)


@pytest.mark.parametrize("seed", range(12))
def test_variance_equals_the_double_sum(seed):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0, 90, rng.integers(1, 45, 2))
    decay = rng.choice([0.0445, 0.3, 2.0])
    assert variance(errors, Correlation(decay)) == pytest.approx(
        double_sum(errors, decay), rel=2e-5
    )


@pytest.mark.parametrize("core", [(7, 11), (20, 20), (33, 5)])
def test_the_shares_of_blocks_add_up_to_the_double_sum(core):
    errors = np.random.default_rng(1).uniform(0, 90, (50, 43))
    correlation = Correlation(decay=0.8)
    height, width = (side + correlation.reach for side in core)
    shares = [
        variance_share(errors[row : row + height, column : column + width], core, correlation)
        for row in range(0, 50, core[0])
        for column in range(0, 43, core[1])
    ]
    assert sum(shares) == pytest.approx(double_sum(errors, 0.8), rel=2e-5)


def test_coarse_cells_give_the_variance_of_the_pixels_in_them():
    cell_error = np.sqrt(double_sum(np.ones((10, 10))))
    coarse = variance(np.full((4, 5), cell_error), Correlation(cell=10))
    assert coarse == pytest.approx(double_sum(np.ones((40, 50))), rel=1e-5)


def test_a_pixel_on_a_cell_edge_counts_in_part():
    values = np.zeros((23, 23))
    values[11, 11] = 16
    spans = Spans.between(np.array([0, 11.25, 22.5]))
    assert by_cell(values, spans, spans).sum(axis=(2, 3)).tolist() == [[1, 3], [3, 9]]


def test_an_unknown_value_stays_in_its_own_cell():
    values = np.array([[1, 1, 1, np.nan]])
    cells = by_cell(values, Spans.between(np.array([0, 1])), Spans.between(np.array([0, 2, 3, 4])))
    np.testing.assert_array_equal(cells.sum(axis=(2, 3)), [[2, 1, np.nan]])
