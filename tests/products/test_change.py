import itertools
import math

import numpy as np
import pytest

from stacproc.products.changes import pairs
from stacproc.science.statistics.change import change_layers


def plain_flag(a1, s1, a2, s2, years):
    """One pixel at a time, by whether the two years' ranges of one SD overlap."""
    flag = 3
    if a2 < a1 - s1:
        flag = 1 if a2 + s2 < a1 - s1 else 2
    if a2 > a1 + s1:
        flag = 5 if a2 - s2 > a1 + s1 else 4
    if a2 - a1 > 10 * years:
        flag = 3
    return 0 if a1 == a2 == 0 else flag


@pytest.mark.parametrize(
    ("a1", "s1", "a2", "s2", "years", "flag"),
    [
        (0, 5, 0, 5, 1, 0),
        (200, 60, 10, 10, 1, 1),
        (200, 60, 120, 40, 1, 2),
        (200, 60, 140, 40, 1, 3),  # exactly one SD lower is no loss
        (20, 5, 30, 8, 1, 4),
        (20, 5, 40, 8, 2, 5),  # exactly the fastest growth is still a gain
        (20, 5, 41, 8, 2, 3),
    ],
)
def test_each_class(a1, s1, a2, s2, years, flag):
    assert change_layers(a1, s1, a2, s2, years) == (
        a2 - a1,
        pytest.approx(math.hypot(s1, s2)),
        flag,
    )


@pytest.mark.parametrize("years", [1, 2, 10])
def test_every_tie_falls_as_in_the_plain_twin(years):
    cases = list(itertools.product(range(0, 45, 5), (0, 5, 10), repeat=2))
    a1, s1, a2, s2 = np.array(cases, np.uint16).T
    change, _, flag = change_layers(a1, s1, a2, s2, years)
    assert flag.tolist() == [plain_flag(*case, years) for case in cases]
    assert change.min() == -40  # unsigned input does not wrap round


def test_no_data_in_any_input_is_no_data_in_every_output():
    inputs = np.zeros((4, 5))
    np.fill_diagonal(inputs, np.nan)
    for layer in change_layers(*inputs, 1):
        assert np.isnan(layer).tolist() == [True, True, True, True, False]


def test_pairs_are_consecutive_and_first_to_last():
    assert pairs([2020]) == set()
    assert pairs([2021, 2010, 2020, 2015]) == {
        (2010, 2015),
        (2015, 2020),
        (2020, 2021),
        (2010, 2021),
    }
