"""Errors on national inventory plots with their real backscatter, laid out as small rasters."""

import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.grid import Tile
from stacproc.science.arrays import Floats
from stacproc.science.statistics.agreement import Agreement, agreement

MEXICO = ("dry", "semi-evergreen", "oak", "pine-oak")
CERRADO = "cerrado"
STANDS = (*MEXICO, CERRADO)
TRAINING_PLOTS = 150
YEAR = 2007


@dataclass(frozen=True)
class Stand:
    """A folder with a profile, and the plots that its rasters were made from."""

    folder: Path
    plots: pd.DataFrame

    @classmethod
    def named(cls, shop: Workshop, data: Path, name: str) -> "Stand":
        root = shop.scratch / "stands"
        if not root.exists():
            subprocess.run(
                [sys.executable, "-B", data / "inventory" / "lay_out.py", root], check=True
            )
        return cls.at(root / name)

    @classmethod
    def at(cls, folder: Path) -> "Stand":
        return cls(folder, pd.read_csv(folder / "plots.csv"))

    def input(self, name: str) -> Floats:
        """One of its rasters at the plots."""
        with rasterio.open(self.folder / f"{name}.tif") as file:
            rows, columns = rasterio.transform.rowcol(
                file.transform, self.plots.lon, self.plots.lat
            )
            return file.read(1)[rows, columns].astype(float)

    def score(self, shop: Workshop, method: str, plots: Path | None = None) -> "StandScore":
        """Map it, perhaps with a fit to some plots, and compare the map with its own."""
        tile = Tile.parse((self.folder / "tile.txt").read_text())
        mapped = shop.map(self.folder / "profile.toml", tile, [YEAR], method, plots=plots)[YEAR]
        at = rasterio.transform.rowcol(tile.grid().transform, self.plots.lon, self.plots.lat)
        agb, sd, truth = mapped.layers["agb"][at], mapped.layers["agb_sd"][at], self.plots.agb
        within = float(100 * np.mean(np.abs(agb - truth) <= sd))
        error = 100 * mapped.properties["stacproc:systematic_error"]
        return StandScore(agreement(agb.astype(float), truth.to_numpy()), within, error)


@dataclass(frozen=True)
class StandScore:
    """A map against a stand's plots. Shares are in percent."""

    plots: Agreement
    within_1_sd: float
    systematic_error: float

    @property
    def interval(self) -> tuple[float, float]:
        """The 90 % interval of the mean, from the level's error alone."""
        factor = np.exp(1.645 * self.systematic_error / 100)
        return self.plots.mean_map / factor, self.plots.mean_map * factor

    @property
    def holds(self) -> bool:
        return bool(self.interval[0] <= self.plots.mean_reference <= self.interval[1])


def cover_correlation(stand: Stand) -> float:
    """Between the plots' AGB and their tree cover as it is."""
    return float(np.corrcoef(stand.input("cover"), stand.plots.agb)[0, 1])


def with_plots(shop: Workshop, stand: Stand, method: str) -> StandScore:
    """Calibrated on TRAINING_PLOTS of the plots, and scored on the others."""
    training, path = _training(shop, stand), stand.folder / f"training-{shop.seed}.csv"
    stand.plots[training].to_csv(path, index=False)
    return replace(stand, plots=stand.plots[~training]).score(shop, method, plots=path)


def regression(shop: Workshop, stand: Stand, radar: bool) -> Agreement:
    """Least squares on the same plots, of AGB on cover, any height, and backscatter in dB."""
    names = {path.stem for path in stand.folder.glob("*.tif")}
    percent = stand.input("cover")
    # The Cerrado's cover is a class map, in which 3 is forest.
    columns = [np.ones(len(percent)), percent == 3 if stand.folder.name == CERRADO else percent]
    columns += [stand.input(name) for name in names & {"height"}]
    if radar:
        columns += [np.log10(stand.input(name)) for name in sorted(names - {"cover", "height"})]
    design = np.column_stack(columns)
    truth = stand.plots.agb.to_numpy()
    training = _training(shop, stand)
    fitted = design @ np.linalg.lstsq(design[training], truth[training])[0]
    return agreement(fitted[~training], truth[~training])


def _training(shop: Workshop, stand: Stand) -> np.ndarray:
    return np.random.default_rng(shop.seed).permutation(len(stand.plots)) < TRAINING_PLOTS
