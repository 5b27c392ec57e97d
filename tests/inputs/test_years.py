import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stacproc import InputError
from stacproc.years import listed_years


@pytest.mark.parametrize(
    "year",
    [
        "2019-2021",
        " 2019 – 2021 ",
        range(2019, 2022),
        ["2021", "2019-2020"],
        "2019,2020-2021",
        np.arange(2019, 2022),
        (2021, 2020, 2019, 2020),
    ],
)
def test_years_are_read_however_they_are_given(year):
    assert listed_years(year) == [2019, 2020, 2021]


@settings(max_examples=20, derandomize=True)
@given(st.integers(1990, 2030), st.integers(0, 30))
def test_a_range_holds_both_of_its_ends(first, more):
    years = listed_years(f"{first}-{first + more}")
    assert (years[0], years[-1], len(years)) == (first, first + more, more + 1)


@pytest.mark.parametrize(
    "year", ["2024-2017", "2017-24", "", "20x1", 2020.5, True, None, range(10**12), "1000-9999"]
)
def test_what_is_no_year_is_refused(year):
    with pytest.raises(InputError, match="--year"):
        listed_years(year)
