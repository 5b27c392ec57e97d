"""The AGB that tree cover implies.

Cover gives height (ATBD Eq. 3-5), and height gives AGB (Eq. 3-6). That fails at both ends: sparse
cover means few trees rather than tiny ones, and optical cover saturates long before biomass does.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar import model

DENSE_PERCENT = 80  # dense forest (ATBD 4.3.2.1), and where MODIS's and Landsat's VCF stop rising
FOREST_PERCENT = 10  # the least cover of forest, by the FAO's definition
UNKNOWN_PERCENT = 101
WOODLAND_HEIGHT_M = 12.0  # of the trees in open woodland, however far apart they stand
_CLOSED_PERCENT = 95  # above this, cover says only that the canopy is closed


@dataclass(frozen=True)
class CoverTable:
    """Arrays of (kind, percent). The last column, UNKNOWN_PERCENT, is NaN in `agb`."""

    agb: Floats
    saturated: Floats  # the share of `agb` that comes from closed or typical forest's value
    woodland: Floats  # 1 where `agb` comes from WOODLAND_HEIGHT_M


def percent_index(cover: Floats) -> Integers:
    """Each pixel's column in a `CoverTable`."""
    return np.nan_to_num(np.rint(cover), nan=UNKNOWN_PERCENT).astype(np.intp)


def cover_table(values: Mapping[str, Floats], is_share: bool, q_is_measured: bool) -> CoverTable:
    """The mean AGB at each percent of cover, for parameters that have one entry per kind.

    `is_share` means cover from a class map, where 100 % is typical forest. A `q` that was measured
    in this forest is followed from no cover up to closed forest's AGB.
    """
    q, p1, p2, closed = (values[name][:, None] for name in ("q", "p1", "p2", "closed_agb"))
    percent = np.arange(UNKNOWN_PERCENT + 1)
    density = np.minimum(percent / 100, 1)
    if is_share:
        agb = values["typical_agb"][:, None] * density
        saturated, woodland = np.ones_like(agb), np.zeros_like(agb)
    else:
        allometric = p1 * model.height_from_density(density, q) ** p2
        sparse = values["woodland_agb"][:, None] * density * (not q_is_measured)
        agb = np.minimum(np.maximum(allometric, sparse), closed)
        closing = np.clip((percent - DENSE_PERCENT) / (_CLOSED_PERCENT - DENSE_PERCENT), 0, 1)
        closing = closing**2 * (3 - 2 * closing) * (not q_is_measured)  # a smoothstep
        saturated, woodland = np.where(agb == closed, 1, closing), 1.0 * (sparse > allometric)
        agb = agb + closing * (closed - agb)
    agb[:, UNKNOWN_PERCENT] = np.nan
    return CoverTable(agb, saturated, woodland * (1 - saturated))
