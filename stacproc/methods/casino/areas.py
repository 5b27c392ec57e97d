"""CASINO's calibration and estimation areas: a year's backscatter at the plots and around them.

Only the plots decide where samples are taken, so a fit is the same whatever region is mapped.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import sparse

from stacproc.grid import Grid, Tile
from stacproc.inputs.pband import CanopyReader
from stacproc.inputs.plots import Plots, outlines
from stacproc.inputs.plots.pixels import plot_means, plot_shares
from stacproc.inputs.plots.places import SAME_PLACE_DECIMALS
from stacproc.inputs.profile.sections import CasinoSettings, Profile
from stacproc.inputs.scenes import LeftOut
from stacproc.methods.casino.tile import treeless
from stacproc.methods.windows import read_grid
from stacproc.science.arrays import Integers
from stacproc.science.casino.fit import Areas
from stacproc.science.casino.observations import Observations

MAX_CALIBRATION_AREAS = 5000

_ESTIMATION_AREAS = 600  # the paper asks for 150 of 2.25 ha, and ours are single pixels
_LEAST_COVER = (
    0.8  # of a plot, by one stack: more than usual, since two plots may set the whole map
)
_ESTIMATION_TILES = 8  # read whole; of any further tile, only the part with its plots


def eligible(plots: Plots, year: int, settings: CasinoSettings) -> Plots:
    """The plots that may calibrate `year`, one to a place. The rest move to `left_out`."""
    age = settings.max_plot_age
    plots = plots.without(abs(plots.year - year) > age, f"over {age} years from the map")
    plots = _one_to_a_place(plots, year)
    least, most = settings.min_plot_agb, settings.agb[1]
    plots = plots.without(plots.agb < least, f"below min_plot_agb, {least:g} Mg/ha")
    return plots.without(plots.agb > most, f"above the upper limit of {most:g} Mg/ha")


def _one_to_a_place(plots: Plots, year: int) -> Plots:
    """Keep each place's census nearest to `year`, and average the rows that it has."""
    if not len(plots):
        return plots
    positions = np.column_stack([plots.latitude, plots.longitude]).round(SAME_PLACE_DECIMALS)
    place = np.unique(positions, axis=0, return_inverse=True)[1].ravel()
    age = np.nan_to_num(abs(plots.year - year), nan=1e9)
    order = np.lexsort((plots.area_ha, age, place))
    first = order[np.unique(place[order], return_index=True)[1]]
    nearest = age == age[first][place]
    agb = np.bincount(place, plots.agb * nearest) / np.bincount(place, nearest)
    plots = replace(plots, agb=agb[place])
    repeats = ~np.isin(np.arange(len(plots)), first)
    plots = plots.without(~nearest, "another census of the place is nearer in time")
    return plots.without(repeats[nearest], "averaged with another row for the same place")


@dataclass(frozen=True)
class SampledAreas:
    """The areas for a fit, and the account of what could not be used."""

    areas: Areas
    plots: Plots  # those that some stack covers
    tiles: list[str]  # that hold them
    left_out: list[LeftOut]


def sample(profile: Profile, plots: Plots, year: int) -> SampledAreas:
    """Read what the plots' tiles have in `year`."""
    # Speckle needs averaging over a whole calibration area, so a point is given a square outline.
    outlined, by_tile = replace(plots, geometries=outlines(plots)), _by_tile(plots)
    unknown: list[Observations] = []
    known, tiles, left_out = [], [], []
    for tile, members in by_tile.items():
        whole = len(unknown) < _ESTIMATION_TILES
        grid = read_grid(tile, "p") if whole else _around(outlined.geometries[members], tile)
        canopies = CanopyReader(profile, grid.bounds, year)
        at_plots, everywhere = _observe(canopies, grid, plot_shares(outlined.only(members), grid))
        known.append(at_plots)
        left_out += canopies.left_out()
        if at_plots.seen.any():
            tiles.append(tile.id)
            wooded = everywhere.seen & ~treeless(canopies.reader.land_cover(year, grid)).ravel()
            if whole and wooded.any():
                unknown.append(everywhere[_spread(np.flatnonzero(wooded), _ESTIMATION_AREAS)])
    order = np.concatenate([np.empty(0, int), *by_tile.values()])
    calibration, estimation = Observations.joined(known), Observations.joined(unknown)
    covered = np.isin(np.arange(len(plots)), order[calibration.seen])
    chosen = _spread(np.flatnonzero(calibration.seen), MAX_CALIBRATION_AREAS)
    calibration = calibration[chosen]
    # A polarisation that no plot was seen in cannot be levelled.
    estimation = estimation.only(calibration.polarisations)
    estimation = estimation[_spread(np.flatnonzero(estimation.seen), _ESTIMATION_AREAS)]
    areas = Areas(calibration, plots.agb[order[chosen]], estimation)
    return SampledAreas(
        areas, plots.without(~covered, "outside the P-band images"), sorted(tiles), left_out
    )


def _by_tile(plots: Plots) -> dict[Tile, Integers]:
    """Each tile's plots from south to north, and the tiles with the most plots first."""
    members = defaultdict(list)
    for index in np.lexsort((plots.longitude, plots.latitude)):
        members[Tile.at(plots.longitude[index], plots.latitude[index])].append(index)
    ranked = sorted(members, key=lambda tile: (-len(members[tile]), tile))
    return {tile: np.array(members[tile]) for tile in ranked}


def _around(polygons: np.ndarray, tile: Tile) -> Grid:
    limit = read_grid(tile, "p")
    return Grid.covering(tuple(shapely.total_bounds(polygons))).overlap(limit) or limit


def _observe(
    canopies: CanopyReader, grid: Grid, shares: sparse.csr_array
) -> tuple[Observations, Observations]:
    """At each plot, and at each pixel."""
    at_plots = Observations.empty(shares.shape[0])
    everywhere = Observations.empty(shares.shape[1], np.float32)
    for canopy in filter(None, canopies.read(canopies.stacks(grid), grid)):
        covered = everywhere.add(canopy.power, canopy.angle)
        images = {**canopy.power, "angle": canopy.angle}
        means = {
            name: plot_means(shares, np.where(covered, image, np.nan), _LEAST_COVER)
            for name, image in images.items()
        }
        angle = means.pop("angle")
        at_plots.add(means, angle)
    return at_plots, everywhere


def _spread(indices: Integers, most: int) -> Integers:
    """At most so many of the indices, one from each equal run of them.

    The place in each run moves by the golden ratio, so that rows of pixels cannot line them up.
    """
    if len(indices) <= most:
        return indices
    run, edges = np.arange(most), np.linspace(0, len(indices), most + 1).astype(int)
    return indices[edges[:-1] + (run * 0.6180339887 % 1 * np.diff(edges)).astype(int)]
