"""Change between two AGB maps, with its SD and quality flag."""

import numpy as np
from numpy.typing import ArrayLike

from stacproc.science.arrays import Floats
from stacproc.science.codes import Change

MAX_GROWTH = 10.0
"""Mg/ha a year: a faster gain is improbable (CCI Biomass Product User Guide, section 4)."""

_FASTEST_PLANTATION, _YOUNG_AGB = 30.0, 100.0  # Mg/ha a year, from a stock below the second
_LEAST_RANDOM_SHARE = 0.3  # of a pixel's SD, since a map states only its mean systematic error


def fastest_growth(before: Floats | float) -> Floats:
    """Mg/ha a year. Young plantations outgrow the guide's limit."""
    return np.where(np.less(before, _YOUNG_AGB), _FASTEST_PLANTATION, MAX_GROWTH)


def random_sd(agb: Floats, sd: Floats, level_error: Floats | float) -> Floats:
    """A published SD without the level's error, which is NaN where the map states none."""
    level = np.nan_to_num(level_error * agb)
    return np.sqrt(np.maximum(sd**2 - level**2, (_LEAST_RANDOM_SHARE * sd) ** 2))


def change_layers(
    a1: ArrayLike,
    s1: ArrayLike,
    a2: ArrayLike,
    s2: ArrayLike,
    years_between: int,
    level_errors: tuple[Floats | float, Floats | float] = (0.0, 0.0),
) -> tuple[Floats, Floats, Floats]:
    """Change, its SD and its `Change` class, from the earlier (1) and later (2) AGB and SD.

    All are in Mg/ha and of one shape. NaN in any input gives NaN in all three outputs.
    The errors of the two years are taken as independent (Product User Guide, section 4), but for
    `level_errors`: each year's relative error of a level that they share, which scales the change.
    """
    a1, s1, a2, s2 = (_as_floats(values) for values in (a1, s1, a2, s2))
    s1, s2 = random_sd(a1, s1, level_errors[0]), random_sd(a2, s2, level_errors[1])
    change = a2 - a1
    sd = np.sqrt(s1 * s1 + s2 * s2 + (change * (level_errors[0] + level_errors[1]) / 2) ** 2)
    rules = (  # the first that holds decides
        ((a1 == 0) & (a2 == 0), Change.NO_BIOMASS),
        (change > MAX_GROWTH * years_between, Change.IMPROBABLE),
        (change > s1 + s2, Change.GAIN),
        (change > s1, Change.POTENTIAL_GAIN),
        (-change > s1 + s2, Change.LOSS),
        (-change > s1, Change.POTENTIAL_LOSS),
    )
    flag = np.select(
        [holds for holds, _ in rules],
        [np.float32(code) for _, code in rules],
        np.float32(Change.IMPROBABLE),
    )
    missing = np.isnan(change) | np.isnan(sd)
    change, sd, flag = (np.where(missing, np.nan, layer) for layer in (change, sd, flag))
    return change, sd, flag


def _as_floats(values: ArrayLike) -> Floats:
    """Unsigned integers would wrap round in a loss."""
    array = np.asarray(values)
    return array.astype(np.result_type(array, np.float32), copy=False)
