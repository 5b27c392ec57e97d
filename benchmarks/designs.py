"""How often `stats --plots` gives intervals that hold the truth, under each design of a sample.

One simulated forest is laid out many times, and each copy is a polygon with its own draw of plots.
Its map reads a third too low, saturates, errs alike over whole stands, and misses growth.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter

import stacproc
from stacproc.grid import Grid

SIDE, YEARS = 48, (2018, 2023)
FELLED_SHARE = 0.1
_CLUSTER = np.array([[0, 0, 2, 2], [0, 2, 0, 2]])  # rows and columns from its first plot

Draw = dict[str, np.ndarray]  # the table's columns, with `pixel` for the position


@dataclass(frozen=True)
class Forest:
    """Each is (year, pixel)."""

    truth: np.ndarray
    mapped: np.ndarray

    @classmethod
    def simulated(cls, seed: int) -> "Forest":
        random = np.random.default_rng(seed)

        def field(pixels: float) -> np.ndarray:
            values = gaussian_filter(random.normal(size=(SIDE, SIDE)), pixels, mode="wrap")
            return (values / values.std()).ravel()

        before = 170 * np.exp(0.4 * field(3) + 0.2 * field(0.3))
        felled = (risk := field(1.5)) > np.quantile(risk, 1 - FELLED_SHARE)
        growth = 10 + 3 * field(2) + 4 * field(0.3)
        truth = np.array([before, np.where(felled, 5, before + growth)])
        seen = np.array([before, np.where(felled, 20, before)])
        error = np.exp(0.15 * field(3) + 0.15 * field(0.3))
        noise = random.normal(1, 0.08, seen.shape)
        return cls(truth, 400 * -np.expm1(-seen / 480) * error * noise)


def simple(forest: Forest, random: np.random.Generator, plots: int) -> Draw:
    return {"pixel": random.choice(SIDE**2, plots, replace=False)}


def stratified(forest: Forest, random: np.random.Generator, plots: int) -> Draw:
    """As many plots in each of three classes of the map, whose areas are as 6, 3 and 1."""
    ranked = np.split(np.argsort(forest.mapped[0]), [int(SIDE**2 * q) for q in (0.6, 0.9)])
    each = plots // 3
    return {
        "pixel": np.concatenate([random.choice(own, each, replace=False) for own in ranked]),
        "stratum": np.repeat(np.arange(3), each),
        "weight": np.repeat([len(own) / each for own in ranked], each),
    }


def clustered(forest: Forest, random: np.random.Generator, plots: int) -> Draw:
    """Squares of four plots, drawn from a fixed frame that holds each pixel once."""
    starts = np.flatnonzero(np.arange(SIDE) % 4 < 2)
    drawn = random.choice(len(starts) ** 2, plots // 4, replace=False)
    rows, columns = starts[np.array(np.divmod(drawn, len(starts)))][:, :, None] + _CLUSTER[:, None]
    return {"pixel": (rows * SIDE + columns).ravel(), "cluster": np.repeat(drawn, 4)}


DESIGNS: dict[str, tuple[Callable[[Forest, np.random.Generator, int], Draw], float]] = {
    # With the share of the plots that are visited in both years. The rest are drawn anew.
    "simple, remeasured": (simple, 1),
    "stratified, remeasured": (stratified, 1),
    "clustered, remeasured": (clustered, 1),
    "simple, two thirds remeasured": (simple, 2 / 3),
    "simple, drawn anew": (simple, 0),
    "stratified, drawn anew": (stratified, 0),
    "clustered, drawn anew": (clustered, 0),
}


def held(design: str, plots: int, draws: int, seed: int = 0) -> list[float]:
    """The percent of 90 % intervals that hold the earlier stock, the later one and the change."""
    forest, random = Forest.simulated(seed), np.random.default_rng(seed)
    across = math.ceil(draws**0.5)
    grid = Grid(180 * 1125, 90 * 1125, across * SIDE, across * SIDE)
    maps = np.tile(forest.mapped.reshape(2, SIDE, SIDE), (across, across)).astype(np.float32)
    coords = {"year": list(YEARS), "latitude": grid.latitudes, "longitude": grid.longitudes}
    product = xr.DataArray(maps, coords).to_dataset(name="agb")
    copies, tables = [], []
    for number in range(draws):
        top, left = (SIDE * place for place in divmod(number, across))
        copies.append(shapely.box(*Grid(grid.column + left, grid.row + top, SIDE, SIDE).bounds))
        for year, draw in enumerate(_campaigns(design, forest, random, plots)):
            rows, columns = np.divmod(pixels := draw["pixel"], SIDE)
            labels = {key: [f"{number}-{one}" for one in draw[key]] for key in draw}
            tables.append(
                pd.DataFrame(
                    {key: labels[key] for key in ("stratum", "cluster") if key in draw}
                    | ({"weight": draw["weight"]} if "weight" in draw else {})
                    | {"lon": grid.longitudes[left + columns], "lat": grid.latitudes[top + rows]}
                    | {"year": YEARS[year], "agb": forest.truth[year, pixels]}
                )
            )
    found = stacproc.stats(product, aoi=copies, year=YEARS, plots=pd.concat(tables))
    before, after = forest.truth.mean(axis=1)
    truths = {"earlier_total_agb": before, "total_agb": after, "total_change": after - before}
    shares = []
    for name, truth in truths.items():
        low, high = ([getattr(row, f"{name}_{end}_mg") for row in found] for end in ("low", "high"))
        totals = truth * np.array([row.area_ha for row in found])
        shares.append(100 * float(np.mean((low <= totals) & (totals <= high))))
    return shares


def _campaigns(design: str, forest: Forest, random: np.random.Generator, plots: int) -> list[Draw]:
    draw, kept = DESIGNS[design]
    first, fresh = draw(forest, random, plots), draw(forest, random, plots)
    again = np.arange(len(first["pixel"])) < round(kept * plots)
    return [first, {key: np.where(again, first[key], fresh[key]) for key in first}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plots", type=int, default=96, help="in each campaign")
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    print("| Design | Earlier stock | Later stock | Change |\n|---|--:|--:|--:|")
    for name in DESIGNS:
        shares = held(name, given.plots, given.draws, given.seed)
        print(f"| {name} | {' | '.join(f'{share:.1f}' for share in shares)} |", flush=True)
