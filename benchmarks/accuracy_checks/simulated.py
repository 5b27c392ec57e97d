"""Errors on simulated tiles, where the truth is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.accuracy_checks.ladder import cached, centre, rung
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.grid import Grid
from stacproc.products.product import Product
from stacproc.simulate.biomes import LADDER, Biome
from stacproc.simulate.samples import write_plots
from stacproc.simulate.score import MapScore, score_change, score_map
from stacproc.simulate.simulation import Scenario, Simulation

MISPLACED_M = (130.0, -90.0)  # ATBD 3.2 finds mosaics out by 25 to 250 m
PLOTS = 30
MANY_DATES = 90


@dataclass(frozen=True)
class Scores:
    """The fields of `MapScore` averaged over years, and of `ChangeScore` over their pairs."""

    mapped: float
    mean_truth: float
    rel_bias: float
    rel_rmsd: float
    r: float
    top_quarter_bias: float
    within_1_sd: float
    clear_cuts_found: float  # NaN where nothing is felled
    false_flags: float
    scatter: float


def measure(shop: Workshop, biome: Biome, method: str, harmonize: bool = False) -> Scores:
    """Map a biome with the defaults of its climate zone, and score that."""
    simulation = _simulation(shop, biome)
    product, grid = _run(shop, simulation, shop.years, method=method, harmonize=harmonize)
    maps = [score_map(simulation, product, year, grid) for year in shop.years]
    changes = [score_change(simulation, product, pair, grid) for pair in pairwise(shop.years)]
    means = {}
    for name in Scores.__annotations__:
        parts = maps if hasattr(maps[0], name) else changes
        means[name] = float(np.array([getattr(part, name) for part in parts], float).mean())
    return Scores(**means)


def with_poor_cover(biome: Biome) -> Biome:
    """The same forest and radar, with a tree cover that is noisy and saturates at 70 % density."""
    return replace(biome, imaging=replace(biome.imaging, cover_gain=1.4, cover_noise=20))


def joint_over_cci(shop: Workshop, name: str) -> float:
    """The mean size of a score over the ladder with `joint`, as a share of that with `cci`."""
    joint, cci = (
        sum(abs(getattr(measure(shop, biome, method), name)) for biome in LADDER.values())
        for method in ("joint", "cci")
    )
    return joint / cci


def measure_plots(shop: Workshop, biome: Biome, method: str) -> tuple[MapScore, MapScore]:
    """The eastern half's error without and with plots from the western half."""
    simulation, year = _simulation(shop, biome), shop.years[1]
    before, grid = _run(shop, simulation, shop.years, method=method, harmonize=False)
    west = replace(grid, width=grid.width // 2)
    east = replace(west, column=west.column + west.width)
    plots = shop.scratch / f"{biome.name}-plots.csv"
    write_plots(plots, simulation, year, west, PLOTS)
    after, _ = _run(shop, simulation, [year], method=method, plots=plots)
    return score_map(simulation, before, year, east), score_map(simulation, after, year, east)


@dataclass(frozen=True)
class Registration:
    """A misplaced L-band mosaic, mapped alone."""

    as_placed: MapScore
    coregistered: MapScore
    left_m: float  # the misplacement that remains, in the strip where it is largest


def measure_coregistration(shop: Workshop, biome: Biome) -> Registration:
    """Misplace a mosaic by `MISPLACED_M`, and map it without and with co-registration."""
    year, bounds = shop.years[0], centre(biome.tile, shop.size)
    scenario = Scenario(
        biome, bounds, (year,), "l", with_prior=True, seed=shop.seed, l_shift_m=MISPLACED_M
    )
    simulation = cached(scenario, shop.inputs)
    profile = simulation.write_profile("coregistered", l_band={"coregister": True})
    before, grid = _run(shop, simulation, [year])
    after, _ = _run(shop, simulation, [year], profile)
    calibration = after.store.read_json(after.entries(years=year)[0].assets["calibration"])
    moves = [image["shift_m"] or (0, 0) for image in calibration["images"]]
    left_m = max(math.hypot(*np.add(MISPLACED_M, move)) for move in moves)
    scores = [score_map(simulation, product, year, grid) for product in (before, after)]
    return Registration(*scores, left_m)


def measure_dates(shop: Workshop, biome: Biome, method: str, most: int, bands: str) -> MapScore:
    """A year of `MANY_DATES` Sentinel-1 passes, mapped with `max_dates`."""
    year, bounds = shop.years[0], centre(biome.tile, shop.size / 3)
    simulation = cached(
        Scenario(biome, bounds, (year,), dates=MANY_DATES, with_prior=True, seed=shop.seed),
        shop.inputs,
    )
    sections = {"c_band": {"max_dates": most}, "l_band": {} if "l" in bands else None}
    profile = simulation.write_profile(f"dates-{most}-{bands}", **sections)
    product, grid = _run(shop, simulation, [year], profile, method=method)
    return score_map(simulation, product, year, grid)


def _simulation(shop: Workshop, biome: Biome) -> Simulation:
    return rung(biome, shop.inputs, shop.seed, shop.size, shop.years)


def _run(
    shop: Workshop,
    simulation: Simulation,
    years: Sequence[int],
    profile: Path | None = None,
    **options: object,
) -> tuple[Product, Grid]:
    """Map a simulation's own tile. Gives the product, and the part of the tile that has a truth."""
    tile = simulation.scenario.biome.tile
    product = shop.run(profile or simulation.profile, years, tile=tile.id, **options)
    return product, Grid.covering(centre(tile, shop.size)).overlap(tile.grid()) or tile.grid()
