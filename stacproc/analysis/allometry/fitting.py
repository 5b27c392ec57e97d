"""Maps of the forest parameters, as far as the footprints support them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from stacproc.grid import Grid, blocks
from stacproc.inputs.climate import zone_shares
from stacproc.inputs.lidar import Footprints
from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar import zones
from stacproc.science.statistics import allometry as science
from stacproc.science.statistics.allometry import MIN_FOOTPRINTS, FootprintIndex

_PER_DEGREE = 20  # of the rasters: fine enough that `run` sees no steps between fitted cells
_FIT_REACHES = (0, 1, 4)  # in cells of 1°: windows of 1°, 3° and 9°
_TOP_PER_DEGREE, _TOP_REACHES = 4, (0, 1, 3, 8)
_ATBD_Q = (0.019, 0.153)


@dataclass(frozen=True)
class ParameterMaps:
    """Arrays on `grid` by parameter, NaN away from the footprints, and what to tell the user."""

    grid: Grid
    maps: dict[str, Floats]
    notes: list[str]


def fit_parameters(footprints: Footprints) -> ParameterMaps:
    """Fit each parameter in the tiles that hold footprints, and in the tiles next to those."""
    f = footprints
    with_cover, with_agb = f[np.isfinite(f.cover)], f[np.isfinite(f.agb)]

    def closure(i: Integers) -> Sequence[float]:
        return [science.fit_closure(with_cover.height[i], with_cover.cover[i])]

    def power_law(i: Integers) -> Sequence[float]:
        p1, p2 = science.fit_power_law(with_agb.height[i], with_agb.agb[i])
        return np.log(p1), p2  # so that an interpolated curve lies between its neighbours' curves

    def top(i: Integers) -> Sequence[float]:
        return [science.top_height(f.height[i], f.area_m2[i])]

    rows, columns = np.nonzero(_near(FootprintIndex(f.longitude, f.latitude, 1), 1))
    tiles = Grid(
        int(columns.min()), int(rows.min()), int(np.ptp(columns)) + 1, int(np.ptp(rows)) + 1, 1
    )
    grid = Grid.covering(tiles.bounds, _PER_DEGREE)
    maps = {}
    if q := _mapped(with_cover, closure, grid):
        (maps["q"],) = q
    if law := _mapped(with_agb, power_law, grid):
        maps["p1"], maps["p2"] = np.exp(law[0]), law[1]
    if height := _mapped(f, top, grid, _TOP_PER_DEGREE, _TOP_REACHES):
        maps["max_agb"], maps["max_height"] = _agb_at(height[0], maps, grid), height[0]
    return ParameterMaps(grid, maps, _notes(maps, with_cover, with_agb) + _if_sparse(f))


def _near(cells: FootprintIndex, per_degree: int) -> Integers:
    """1 in the tiles that hold footprints and in their eight neighbours."""
    tiles = cells.counts.reshape(180, per_degree, 360, per_degree).any(axis=(1, 3))
    near = maximum_filter(tiles.astype(np.uint8), size=3, mode=("constant", "wrap"))
    return near.repeat(per_degree, axis=0).repeat(per_degree, axis=1)


def _mapped(
    footprints: Footprints,
    estimator: Callable[[Integers], Sequence[float]],
    grid: Grid,
    per_degree: int = 1,
    reaches: Sequence[int] = _FIT_REACHES,
) -> list[Floats]:
    """A raster for each of the estimator's values, or none if no cell supports them."""
    cells = FootprintIndex(footprints.longitude, footprints.latitude, per_degree)
    found = {
        (row, column): values
        for row, column in np.argwhere(_near(cells, per_degree)).tolist()
        if (values := cells.estimate(estimator, (row, column), reaches)) is not None
    }
    rasters = []
    for values in zip(*found.values(), strict=True):
        lattice = np.full(cells.shape, np.nan, np.float32)
        lattice[tuple(np.transpose(list(found)))] = values
        rasters.append(science.interpolate(lattice, grid.longitudes, grid.latitudes))
    return rasters


def _agb_at(height: Floats, fitted: dict[str, Floats], grid: Grid) -> Floats:
    """By the allometry that `run` will use: the fitted one, or else the climate zone's."""
    p1, p2 = (fitted.get(name, np.full_like(height, np.nan)).copy() for name in ("p1", "p2"))
    lacking = np.isfinite(height) & np.isnan(p1)
    for block in blocks(grid, 10 * _PER_DEGREE):
        at = grid.slices(block)
        if lacking[at].any():
            shares = zone_shares(block)
            for name, values in (("p1", p1), ("p2", p2)):
                np.copyto(values[at], zones.blended(name, shares), where=lacking[at])
    return p1 * height**p2


def _notes(maps: dict[str, Floats], with_cover: Footprints, with_agb: Footprints) -> list[str]:
    notes = []
    if "q" not in maps:
        notes.append(_why_not("q", "canopy cover (GEDI L2B has it)", len(with_cover)))
    elif not _ATBD_Q[0] <= np.nanmedian(maps["q"]) <= _ATBD_Q[1]:
        notes.append(
            f"q lies outside the {_ATBD_Q[0]} to {_ATBD_Q[1]} that CCI Biomass found worldwide. "
            "Check that the footprints are of forest in leaf."
        )
    if "p1" not in maps:
        notes.append(_why_not("p1 and p2", "AGB (GEDI L4A has it)", len(with_agb)))
    elif with_agb.is_rh98.mean() > 0.5:
        notes.append("p1 and p2 are for RH98, a little below the model's RH100. Add L2A or L2B.")
    if "max_agb" in maps and ("p1" not in maps or np.isnan(maps["p1"][maps["max_agb"] > 0]).any()):
        notes.append("Where p1 and p2 are not fitted, max_agb rests on the climate zone's.")
    return notes


def _if_sparse(footprints: Footprints) -> list[str]:
    tiles, cells = (
        np.count_nonzero(
            FootprintIndex(footprints.longitude, footprints.latitude, per_degree).counts
        )
        for per_degree in (1, _TOP_PER_DEGREE)
    )
    if 2 * cells >= tiles * _TOP_PER_DEGREE**2:
        return []
    return [
        f"The footprints sample little of the land: {cells} of the {tiles * _TOP_PER_DEGREE**2} "
        "cells of 0.25° in their tiles. If they miss the tallest forest, max_agb will cap the map."
    ]


def _why_not(names: str, needed: str, count: int) -> str:
    if count < MIN_FOOTPRINTS:
        return f"No {names}: {count} footprints have {needed}, and a fit needs {MIN_FOOTPRINTS}."
    return (
        f"No {names}: the footprints lie too far apart, span too few heights, or do not follow "
        "the model. See allometry.png."
    )
