"""Errors in simulated forests that are unlike the defaults, by the evidence that sets the level."""

from dataclasses import dataclass

import numpy as np

from benchmarks.accuracy_checks.ladder import cached, centre
from benchmarks.accuracy_checks.workshop import Workshop, systematic_error
from stacproc.grid import Grid
from stacproc.simulate.biomes import HILLS, Biome
from stacproc.simulate.samples import plot_table
from stacproc.simulate.score import MapScore, score_map
from stacproc.simulate.simulation import Scenario, Simulation

COVER, HEIGHT, PRIOR = "tree_cover", "canopy_height", "biomass_prior"
YEAR = 2020
STOCKED_PLOTS, STOCKED_AGB, YOUNG_AGB = 200, 120, (10, 30)
_LARGEST_SIZE = 0.5  # degrees: the level needs no whole tile


def _simulation(shop: Workshop, biome: Biome) -> Simulation:
    bounds = centre(biome.tile, min(shop.size, _LARGEST_SIZE))
    return cached(Scenario(biome, bounds, (YEAR,), seed=shop.seed, level_layers=True), shop.inputs)


def measure_level(
    shop: Workshop, biome: Biome, method: str, basis: str, **keys: float
) -> tuple[MapScore, float]:
    """The score with one of COVER, HEIGHT and PRIOR, with these keys, and the stated error."""
    simulation = _simulation(shop, biome)
    profile = simulation.write_profile("-".join([basis, *keys]), **{basis: keys})
    product = shop.run(profile, [YEAR], tile=biome.tile.id, method=method)
    return score_map(simulation, product, YEAR, simulation.scenario.grid), systematic_error(product)


@dataclass(frozen=True)
class StockedPlots:
    """A map's errors in forest, and what it reads in young stands of about 20 Mg/ha."""

    rel_bias: float
    rel_rmsd: float
    young: float
    systematic_error: float


def measure_stocked_plots(shop: Workshop, method: str, with_plots: bool) -> StockedPlots:
    """With or without plots that were laid out in stocked forest alone."""
    simulation = _simulation(shop, HILLS)
    grid: Grid = simulation.scenario.grid
    truth, random = simulation.truth(YEAR, grid), np.random.default_rng(shop.seed)
    rows, columns = random.choice(np.argwhere(truth > STOCKED_AGB), STOCKED_PLOTS, replace=False).T
    measured = truth[rows, columns] * random.normal(1, 0.1, STOCKED_PLOTS)
    path = shop.scratch / "stocked-plots.csv"
    path.write_text(plot_table(grid.longitudes[columns], grid.latitudes[rows], measured, YEAR))
    options = {"plots": path} if with_plots else {}
    product = shop.run(simulation.profile, [YEAR], tile=HILLS.tile.id, method=method, **options)
    young = simulation.forest(grid) & (truth > YOUNG_AGB[0]) & (truth < YOUNG_AGB[1])
    score, read = score_map(simulation, product, YEAR, grid), product.read("agb", YEAR, grid)
    return StockedPlots(
        score.rel_bias, score.rel_rmsd, float(read[young].mean()), systematic_error(product)
    )
