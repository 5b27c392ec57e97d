"""Errors on national inventory plots with their real backscatter, laid out as small rasters."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import rasterio
from scipy.optimize import brentq

from benchmarks.accuracy_checks.workshop import Workshop, systematic_error
from stacproc.grid import Tile
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import cover, zones
from stacproc.science.statistics.agreement import Agreement, agreement

MEXICO = ("dry", "semi-evergreen", "oak", "pine-oak")
CERRADO = "cerrado"
STANDS = (*MEXICO, CERRADO)
TRAINING_PLOTS = 150
YEAR = 2007

# The stands that informed each zone's default, which is its `q` and the woodland's height.
_ZONE_OF = {"dry": 1, "semi-evergreen": 1, "oak": 3, "pine-oak": 3}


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
        return cls(root / name, pd.read_csv(root / name / "plots.csv"))

    def input(self, name: str) -> Floats:
        """One of its rasters at the plots."""
        with rasterio.open(self.folder / f"{name}.tif") as file:
            rows, columns = rasterio.transform.rowcol(
                file.transform, self.plots.lon, self.plots.lat
            )
            return file.read(1)[rows, columns].astype(float)

    def score(self, shop: Workshop, method: str, **options: object) -> "StandScore":
        """Map it with the options of `stacproc.run`, and compare with its plots."""
        tile = Tile.parse((self.folder / "tile.txt").read_text())
        product = shop.run(
            self.folder / "profile.toml", [YEAR], tile=tile.id, method=method, **options
        )
        grid, truth = tile.grid(), self.plots.agb.to_numpy()
        rows, columns = rasterio.transform.rowcol(grid.transform, self.plots.lon, self.plots.lat)
        agb, sd = (product.read(layer, YEAR, grid)[rows, columns] for layer in ("agb", "agb_sd"))
        within = float(100 * np.mean(np.abs(agb - truth) <= sd))
        return StandScore(agreement(agb, truth), within, systematic_error(product))


@dataclass(frozen=True)
class StandScore:
    """A map against a stand's plots. Shares are in percent."""

    plots: Agreement
    within_1_sd: float
    systematic_error: float

    @property
    def bias_in_errors(self) -> float:
        """The bias over the systematic error that the map states."""
        return 100 * self.plots.bias / self.plots.mean_map / self.systematic_error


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
    design, truth, training = (
        np.column_stack(columns),
        stand.plots.agb.to_numpy(),
        _training(shop, stand),
    )
    fitted = design @ np.linalg.lstsq(design[training], truth[training])[0]
    return agreement(fitted[~training], truth[~training])


def _training(shop: Workshop, stand: Stand) -> np.ndarray:
    return np.random.default_rng(shop.seed).permutation(len(stand.plots)) < TRAINING_PLOTS


@contextmanager
def left_out(shop: Workshop, data: Path, name: str) -> Iterator[Workshop]:
    """A workshop in which a stand's zone has the level of that zone's other stand alone.

    `q` and the woodland's height move together, so that the AGB under any cover changes by one
    factor, until the mean that cover implies on the other stand is that of its plots.
    """
    zone = _ZONE_OF[name]
    (other,) = (Stand.named(shop, data, n) for n in MEXICO if n != name and _ZONE_OF[n] == zone)
    usual = {key: np.array(values[zone : zone + 1]) for key, values in zones.DEFAULTS.items()}
    percent = cover.percent_index(other.input("cover"))

    def excess(stature: float) -> float:
        woodland = usual["p1"] * (stature * cover.WOODLAND_HEIGHT_M) ** usual["p2"]
        values = usual | {"q": usual["q"] / stature, "woodland_agb": woodland}
        return (
            cover.cover_table(values, False, False).agb[0, percent].mean() - other.plots.agb.mean()
        )

    stature = brentq(excess, 0.2, 5)
    q = [
        value / stature if index == zone else value
        for index, value in enumerate(zones.DEFAULTS["q"])
    ]
    with (
        mock.patch.dict(zones.DEFAULTS, q=q),
        mock.patch(
            "stacproc.science.biomasar.level.WOODLAND_HEIGHT_M", stature * cover.WOODLAND_HEIGHT_M
        ),
    ):
        # In this process, where the defaults are changed, and with no map made under others.
        yield Workshop(shop.inputs, shop.scratch / f"without-{name}", workers=1)
