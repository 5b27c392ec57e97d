"""Steps in a map's error across tile, strip and swath edges.

A step is the size of the signed mean difference in error between the bands on a line's two sides.
Noise averages out of it and a seam does not. Lines beside the edge, parallel to it and as long,
show how large a step is where there is no seam.
"""

import math
from dataclasses import dataclass

import numpy as np

from benchmarks.accuracy_checks.ladder import cached
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.grid import PIXELS_PER_DEGREE, Grid
from stacproc.science.arrays import Floats
from stacproc.simulate.biomes import Biome
from stacproc.simulate.noise import KM_PER_DEGREE
from stacproc.simulate.orbits import Swath, alos_swaths, sentinel1_swaths
from stacproc.simulate.simulation import Scenario

KINDS = ("tile", "strip", "swath")
_BAND = 4  # pixels on each side of a line: wider than the blur from resampling C-band
_BANDS = 24  # on each side of an edge


@dataclass(frozen=True)
class Steps:
    """Mean steps in Mg/ha."""

    edge: float
    inside: float

    @property
    def ratio(self) -> float:
        return self.edge / self.inside


def measure_seams(
    shop: Workshop, biome: Biome, method: str, blending: bool = True
) -> dict[str, Steps]:
    """The steps at each kind of edge, in a square around a corner where four tiles meet."""
    x, y, half = biome.tile.west, biome.tile.north, shop.size / 2
    years = shop.years
    scenario = Scenario(
        biome, (x - half, y - half, x + half, y + half), years, seed=shop.seed, with_prior=True
    )
    simulation, grid = cached(scenario, shop.inputs), scenario.grid
    profile = simulation.profile
    if not blending:
        profile = simulation.write_profile("unblended", retrieval={"blend_edges": False})
    product = shop.run(profile, years, bbox=scenario.bounds, method=method)
    errors = [product.read("agb", year, grid) - simulation.truth(year, grid) for year in years]
    forest, edges = simulation.forest(grid), _edges(scenario, x, y)
    measured = {}
    for kind in KINDS:
        others = [edge for other in KINDS if other != kind for edge in edges[other]]
        clear = forest & ~np.any([np.abs(edge) < 2 * _BAND for edge in others], axis=0)
        lines = [
            line_steps(np.where(clear, error, np.nan), edge)
            for error in errors
            for edge in edges[kind]
        ]
        at_edge, inside = zip(*lines, strict=True)
        measured[kind] = Steps(float(np.mean(at_edge)), float(np.mean(inside)))
    return measured


def line_steps(error: Floats, distance: Floats) -> tuple[float, float]:
    """The step where a signed distance in pixels is 0, and the mean step on parallel lines."""
    band = np.floor(distance / _BAND) + _BANDS
    used = np.isfinite(error) & (band >= 0) & (band < 2 * _BANDS)
    band = band[used].astype(int)
    counts = np.bincount(band, minlength=2 * _BANDS)
    means = np.bincount(band, error[used], 2 * _BANDS) / np.maximum(counts, 1)
    # A line much shorter than the edge would be noisier, and so flatter it.
    means[counts < 0.7 * counts[_BANDS - 1 : _BANDS + 1].mean()] = np.nan
    steps = np.abs(np.diff(means))
    beside = np.delete(steps, np.arange(_BANDS - 3, _BANDS + 2))
    return float(steps[_BANDS - 1]), float(np.nanmean(beside))


def _edges(scenario: Scenario, x: int, y: int) -> dict[str, list[Floats]]:
    """Each edge as the signed distance from it in pixels, NaN beyond its ends."""
    grid = scenario.grid
    east, north = np.meshgrid(grid.longitudes - x, grid.latitudes - y)
    tile_edges = [
        np.where(side * along > 0, across * PIXELS_PER_DEGREE, np.nan)
        for across, along in ((east, north), (north, east))
        for side in (-1, 1)
    ]
    return {
        "tile": tile_edges,
        "strip": [_from_edge(alos_swaths(scenario.bounds)[0], grid)],
        "swath": [_from_edge(swath, grid) for swath in sentinel1_swaths(scenario.bounds)[1:]],
    }


def _from_edge(swath: Swath, grid: Grid) -> Floats:
    """For a swath whose defining point lies on one of its edges."""
    range_km = swath.ground_range_km(grid.longitudes, grid.latitudes[:, None]) - swath.range_km
    pixel_km = KM_PER_DEGREE * math.cos(math.radians(swath.latitude)) / PIXELS_PER_DEGREE
    return range_km / pixel_km
