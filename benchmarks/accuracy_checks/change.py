"""Errors of totals and of their change on simulated tiles, as `stacproc stats` reports them."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.special import stdtrit

import stacproc
from benchmarks.accuracy_checks.ladder import cached, centre, rung
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.analysis.totals import AreaStats
from stacproc.grid import Grid, blocks
from stacproc.products.product import Product
from stacproc.science.arrays import Floats
from stacproc.science.statistics.model_assisted import regression_estimate
from stacproc.simulate.biomes import Biome, Disturbance
from stacproc.simulate.simulation import Scenario, Simulation

FELLED_SHARE = 0.2
SMALL_HA, DISTRICT_HA = 400, 32_000
SAMPLE_PLOTS, DRAWS = 50, 1000
_MOST_SQUARES = 600
_LARGEST_FELLED = 0.5  # degrees


@dataclass(frozen=True)
class Felling:
    """Errors in percent of the truth, and readings in Mg/ha."""

    level: float  # of the earlier year's total
    net: float
    gross_loss: float
    drift: float  # the mapped change of untouched forest
    felled: float  # what wholly felled pixels read


def measure_felling(shop: Workshop, biome: Biome, method: str, harmonize: bool = False) -> Felling:
    """A fifth of the stands is felled between two years, and no input shows it."""
    years, bounds = shop.years[:2], centre(biome.tile, min(shop.size, _LARGEST_FELLED))
    scenario = Scenario(
        biome,
        bounds,
        years,
        seed=shop.seed,
        with_prior=True,
        disturbances=(Disturbance(years[1], FELLED_SHARE),),
    )
    simulation, grid = cached(scenario, shop.inputs), scenario.grid
    product = shop.run(
        simulation.profile, years, tile=biome.tile.id, method=method, harmonize=harmonize
    )
    (row,) = _stats(product, [grid], years)
    before, after = (_totals(simulation, year, grid) for year in years)
    mapped = [product.read("agb", year, grid) for year in years]
    return Felling(
        100 * (row.earlier_total_agb_mg / before.sum() - 1),
        100 * (row.total_change_mg / (after - before).sum() - 1),
        100 * (row.gross_loss_mg / np.maximum(before - after, 0).sum() - 1),
        float(np.nanmean((mapped[1] - mapped[0])[simulation.stable_forest(*years, grid)])),
        float(np.nanmean(mapped[1][simulation.clear_cut(*years, grid)])),
    )


@dataclass(frozen=True)
class Squares:
    """Over squares of one size and over all periods. Errors are root mean squares in Mg/ha."""

    bias: float
    real_error: float
    stated_error: float
    stock_held: float  # the percent of 90 % intervals that hold the truth
    change_held: float

    @property
    def ratio(self) -> float:
        return self.stated_error / self.real_error


def measure_squares(
    shop: Workshop, biome: Biome, method: str, hectares: float, harmonize: bool = False
) -> Squares:
    """Cut a tile into squares, and compare each one's rows with the truth."""
    simulation, tile = rung(biome, shop.inputs, shop.seed, shop.size, shop.years), biome.tile
    product = shop.run(
        simulation.profile, shop.years, tile=tile.id, method=method, harmonize=harmonize
    )
    whole = simulation.scenario.grid.overlap(tile.grid())
    side = round((hectares / whole.row_areas_ha.mean()) ** 0.5)
    squares = [square for square in blocks(whole, side) if square.shape == (side, side)]
    squares = squares[:: 1 + len(squares) // _MOST_SQUARES]
    truth = {year: _totals(simulation, year, whole) for year in shop.years}
    rows, found = _stats(product, squares, shop.years), []
    for index, row in enumerate(rows):
        window = whole.slices(squares[index * len(squares) // len(rows)])
        before, after = (truth[year][window].sum() for year in (row.earlier_year, row.year))
        if row.mapped_share > 0.99 and row.total_agb_mg:
            found.append(
                (
                    (row.total_change_mg - (after - before)) / row.area_ha,
                    row.mean_change_se,
                    row.total_agb_low_mg <= after <= row.total_agb_high_mg,
                    row.total_change_low_mg <= after - before <= row.total_change_high_mg,
                )
            )
    errors, stated, *held = np.array(found, float).T
    rms = (float(np.sqrt(np.mean(each**2))) for each in (errors, stated))
    return Squares(float(errors.mean()), *rms, *(float(100 * each.mean()) for each in held))


@dataclass(frozen=True)
class Sampling:
    """Over many random samples of one district."""

    held: float  # the percent of 90 % intervals that hold the truth
    bias: float  # percent
    efficiency: float  # the plots' variance alone over the estimate's, both as they came out


def measure_sampling(shop: Workshop, biome: Biome, method: str) -> Sampling:
    """The model-assisted estimate, from plots with 10 % error anywhere in the district."""
    simulation, year = rung(biome, shop.inputs, shop.seed, shop.size, shop.years), shop.years[-1]
    product = shop.run(
        simulation.profile, shop.years, tile=biome.tile.id, method=method, harmonize=False
    )
    grid = Grid.covering(centre(biome.tile, 0.2))
    truth, mapped = simulation.truth(year, grid).ravel(), product.read("agb", year, grid).ravel()
    random, found = np.random.default_rng(shop.seed), []
    for _ in range(DRAWS):
        at = random.integers(len(truth), size=SAMPLE_PLOTS)
        plots = truth[at] * random.normal(1, 0.1, SAMPLE_PLOTS)
        fit = regression_estimate(plots, mapped[at].astype(float), float(mapped.mean()))
        half = stdtrit(fit.degrees_of_freedom, 0.95) * fit.se
        found.append((abs(fit.mean - truth.mean()) <= half, fit.mean, fit.plots_mean))
    held, assisted, alone = np.array(found, float).T
    bias = 100 * (assisted.mean() / truth.mean() - 1)
    return Sampling(float(100 * held.mean()), float(bias), float(alone.var() / assisted.var()))


def _stats(product: Product, grids: list[Grid], years: tuple[int, ...]) -> list[AreaStats]:
    boxes = [shapely.box(*grid.bounds) for grid in grids]
    return stacproc.stats(product.store.url, aoi=boxes, year=years)


def _totals(simulation: Simulation, year: int, grid: Grid) -> Floats:
    """Each pixel's true biomass in Mg."""
    return simulation.truth(year, grid) * grid.row_areas_ha[:, None]
