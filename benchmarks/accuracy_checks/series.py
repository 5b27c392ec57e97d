"""Eight simulated years of planting, regrowth, thinning and felling under one old tree cover."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely
from rasterio import features

import stacproc
from benchmarks.accuracy_checks.ladder import cached, centre
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.analysis.totals import AreaStats
from stacproc.science.arrays import Floats, Mask
from stacproc.simulate.biomes import Biome, Disturbance, Planting
from stacproc.simulate.simulation import Scenario, Simulation

YEARS = tuple(range(2015, 2023))
LONG_YEARS = (2007, 2026)
_LARGEST_SIZE = 0.25  # degrees
_EVENTS = (
    Disturbance(2008, 0.05),
    Disturbance(2016, 0.04),
    Disturbance(2017, 0.02, for_good=True),
    Disturbance(2018, 0.05, removed=0.3),
    Disturbance(2019, 0.02),
)
_REGROWTH_AGES = (4, 14)  # in the first year. Younger stands are hidden by their debris.
_AGELESS_YEARS = 100_000  # a rotation so long that no stand grows
_UNTOUCHED_YEARS = 10  # before the series, for forest to count as stable


@dataclass(frozen=True)
class History:
    """A simulated series in which a project plants a block, and others plant scattered parcels."""

    simulation: Simulation

    @classmethod
    def of(cls, shop: Workshop, biome: Biome) -> "History":
        west, south, east, north = bounds = centre(biome.tile, min(shop.size, _LARGEST_SIZE))
        block = west, south, west + (east - west) / 3, south + (north - south) / 3
        plantings = Planting(2014, 1, block), Planting(2015, 0.05)
        options = {"dates": 6, "seed": shop.seed, "with_prior": True}
        scenario = Scenario(
            biome, bounds, YEARS, disturbances=_EVENTS, plantings=plantings, **options
        )
        return cls(cached(scenario, shop.inputs))

    def profile(self, own_allometry: bool) -> Path:
        """Perhaps with the forest's true q, p1 and p2, as lidar would give them."""
        trees = self.simulation.scenario.biome.forest
        forest = {"q": trees.q, "p1": trees.p1, "p2": trees.p2} if own_allometry else None
        return self.simulation.write_profile(f"allometry-{own_allometry}", forest=forest)

    @cached_property
    def truth(self) -> Floats:
        return np.array(
            [self.simulation.truth(year, self.simulation.scenario.grid) for year in YEARS]
        )

    @cached_property
    def land(self) -> dict[str, Mask]:
        simulation, grid, (first, *_, last) = self.simulation, self.simulation.scenario.grid, YEARS
        young = [simulation.stable_forest(first - age, last, grid) for age in _REGROWTH_AGES]
        return {
            "planting": simulation.planted(last, grid),
            "regrowth": young[0] & ~young[1] & (self.truth[-1] > self.truth[0]),
            "pasture": simulation.forest(grid) & (self.truth[0] > 0) & ~self.truth[-3:].any(axis=0),
            "open": self.truth.max(axis=0) == 0,
            "stable": simulation.stable_forest(first - _UNTOUCHED_YEARS, last, grid),
            "forest": simulation.forest(grid),
            "felled": simulation.clear_cut(last - 4, last, grid),
        }

    def scores(self, maps: Floats) -> "SeriesScores":
        """Of AGB over (year, row, column), which needs the first two years and the last."""
        land, truth = self.land, self.truth
        gain, true_gain = maps[-1] - maps[0], truth[-1] - truth[0]
        step_error = maps[1] - maps[0] - truth[1] + truth[0]
        return SeriesScores(
            *(
                100 * np.nanmean(gain[land[k]]) / true_gain[land[k]].mean()
                for k in ("planting", "regrowth")
            ),
            float(np.nanmean(gain[land["open"]])),
            float(np.sqrt(np.nanmean(step_error[land["stable"]] ** 2))),
            100
            * np.nanmean((maps[-1] - truth[-1])[land["forest"]])
            / truth[-1][land["forest"]].mean(),
            100
            * np.sqrt(np.nanmean((maps[-1] - truth[-1])[land["forest"]] ** 2))
            / truth[-1][land["forest"]].mean(),
            *(float(np.nanmean(maps[-1][land[k]])) for k in ("felled", "pasture")),
        )

    def outline(self, name: str) -> shapely.Geometry:
        mask, transform = self.land[name], self.simulation.scenario.grid.transform
        parts = features.shapes(mask.astype(np.uint8), mask, transform=transform)
        return shapely.MultiPolygon([shapely.geometry.shape(part) for part, _ in parts])


@dataclass(frozen=True)
class SeriesScores:
    """Shares and errors are in percent, and the rest in Mg/ha."""

    planting: float  # the share of the true gain that is mapped
    regrowth: float
    drift: float  # of open land and cropland
    flicker: float  # the RMS error of a year's change in stable forest
    rel_bias: float  # of the last year's forest
    rel_rmsd: float
    felled: float  # what recent clear-cuts read
    pasture: float  # what land reads that was cleared for good, five years before


def score_arrays(shop: Workshop, biome: Biome, method: str, harmonize: bool) -> SeriesScores:
    """Without publishing, and so under the workshop's own settings."""
    history = History.of(shop, biome)
    years = YEARS if harmonize else (*YEARS[:2], YEARS[-1])
    window = biome.tile.grid().slices(history.simulation.scenario.grid)
    maps = shop.map(history.profile(False), biome.tile, years, method, harmonize)
    return history.scores(np.array([maps[year].layers["agb"][window] for year in years]))


@dataclass(frozen=True)
class SeriesTotals:
    """What `stats` says of a series."""

    scores: SeriesScores
    loss_area: float  # the yearly areas' sum, in percent of the area felled
    loss_area_held: float  # the percent of the years whose 90 % interval holds it
    planting_held: bool  # the interval of the change holds the truth
    regrowth_held: bool


def measure_series(
    shop: Workshop, biome: Biome, method: str, harmonize: bool, own_allometry: bool = False
) -> SeriesTotals:
    history = History.of(shop, biome)
    simulation, grid = history.simulation, history.simulation.scenario.grid
    options = {"tile": biome.tile.id, "method": method, "harmonize": harmonize}
    product = shop.run(history.profile(own_allometry), YEARS, **options)
    maps = np.array([product.read("agb", y, grid) for y in YEARS])
    areas = grid.row_areas_ha[:, None]
    rows = stacproc.stats(product.store.url, aoi=shapely.box(*grid.bounds), year=YEARS)
    rows = [row for row in rows if row.earlier_year and row.year - row.earlier_year == 1]
    felled = [float((simulation.felled_share(row.year, grid) * areas).sum()) for row in rows]
    held = [
        r.loss_area_low_ha <= ha <= r.loss_area_high_ha for r, ha in zip(rows, felled, strict=True)
    ]
    gains = []
    for name in ("planting", "regrowth"):
        (row,) = stacproc.stats(
            product.store.url, aoi=history.outline(name), year=[YEARS[0], YEARS[-1]]
        )
        truth = ((history.truth[-1] - history.truth[0]) * areas)[history.land[name]].sum()
        gains.append(bool(row.total_change_low_mg <= truth <= row.total_change_high_mg))
    total = 100 * sum(row.loss_area_ha for row in rows) / sum(felled)
    return SeriesTotals(history.scores(maps), total, 100 * float(np.mean(held)), *gains)


def long_felling(shop: Workshop, biome: Biome, harmonize: bool) -> tuple[float, AreaStats]:
    """The true change in Mg/ha and `stats`' row, where a fifth is felled late in nineteen years."""
    events = (Disturbance(LONG_YEARS[1] - 2, 0.2),)
    bounds = centre(biome.tile, min(shop.size, _LARGEST_SIZE))
    scenario = Scenario(
        biome, bounds, LONG_YEARS, seed=shop.seed, with_prior=True, disturbances=events
    )
    simulation, grid = cached(scenario, shop.inputs), scenario.grid
    product = shop.run(
        simulation.profile, LONG_YEARS, tile=biome.tile.id, method="joint", harmonize=harmonize
    )
    (row,) = stacproc.stats(product.store.url, aoi=shapely.box(*grid.bounds), year=LONG_YEARS)
    before, after = (float(simulation.truth(year, grid).mean()) for year in LONG_YEARS)
    return after - before, row


def old_growth(shop: Workshop, biome: Biome) -> AreaStats:
    """`stats`' row for a harmonised `joint`, where nothing grows or is felled in eight years."""
    forest = replace(biome.forest, managed=0, rotation_years=_AGELESS_YEARS)
    bounds = centre(biome.tile, min(shop.size, _LARGEST_SIZE))
    options = {"dates": 6, "seed": shop.seed, "with_prior": True}
    simulation = cached(
        Scenario(replace(biome, forest=forest), bounds, YEARS, **options), shop.inputs
    )
    product = shop.run(
        simulation.profile, YEARS, tile=biome.tile.id, method="joint", harmonize=True
    )
    (row,) = stacproc.stats(product.store.url, aoi=shapely.box(*bounds), year=[YEARS[0], YEARS[-1]])
    return row
