"""Change between two AGB maps, with its SD and quality flag."""

import numpy as np
from numpy.typing import ArrayLike

from stacproc.science.arrays import Floats
from stacproc.science.codes import Change

MAX_GROWTH = 10.0
"""Mg/ha a year: a faster gain is improbable (CCI Biomass Product User Guide, section 4)."""


def change_layers(
    a1: ArrayLike, s1: ArrayLike, a2: ArrayLike, s2: ArrayLike, years_between: int
) -> tuple[Floats, Floats, Floats]:
    """Change, its SD and its `Change` class, from the earlier (1) and later (2) AGB and SD.

    All are in Mg/ha and of one shape. NaN in any input gives NaN in all three outputs.
    The errors of the two years are taken as independent (Product User Guide, section 4).
    """
    a1, s1, a2, s2 = (_as_floats(values) for values in (a1, s1, a2, s2))
    change, sd = a2 - a1, np.sqrt(s1 * s1 + s2 * s2)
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
