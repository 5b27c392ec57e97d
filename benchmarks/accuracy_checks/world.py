"""The level on real stands of five continents, with each stand's own source left out of the fit."""

import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.accuracy_checks.stands import Stand, StandScore
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.grid import Grid
from stacproc.inputs.climate import zone_shares
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import zones
from stacproc.science.biomasar.cover import agb_under
from stacproc.science.biomasar.settings import LevelSettings

KINDS = ("cover", "height", "prior")
OREGON = "FIA"
# The means of the IPCC's figures for the forests of each zone (2019 Refinement, Table 4.7).
IPCC_MEANS = np.array([280, 134, 171, 84, 63])
_ZONE_SD, _SOURCE_SD = 0.3, 0.5  # of the logarithm: of a zone about those, and of a source


@dataclass(frozen=True)
class Region:
    """The plots of one source in one ecological zone."""

    source: str
    zone_shares: Floats
    log_closed_agb: float  # that gives the plots' mean under their cover


@cache
def regions(data: Path) -> list[Region]:
    cells = pd.read_csv(data / "world" / "derived_cells.csv")
    oregon = pd.read_csv(data / "world" / "derived_oregon.csv").assign(source=OREGON)
    names = {"ecoprovince": "ecozone", "agb_mg_ha": "agb", "tcc2016": "cover"}
    found = []
    for (source, _), plots in pd.concat([cells, oregon.rename(columns=names)]).groupby(
        ["source", "ecozone"]
    ):
        x, y = plots.lon.median(), plots.lat.median()
        shares = zone_shares(Grid.covering((x, y, x + 0.01, y + 0.01), 45)).mean(axis=(1, 2))
        unit = {"closed_agb": 1, "measured": False}
        implied = agb_under(plots.cover.to_numpy(), unit, False, LevelSettings()).mean()
        found.append(Region(source, shares, float(np.log(plots.agb.mean() / implied))))
    return found


def fitted_closed_agb(data: Path, without: str | None = None) -> Floats:
    """By zone: the IPCC's means times one factor, and shrunk towards that. Sources count alike."""
    used = [region for region in regions(data) if region.source != without]
    sources, shares = [one.source for one in used], np.array([one.zone_shares for one in used])
    weights = np.array([1 / sources.count(source) for source in sources]) / _SOURCE_SD**2
    excess = np.array([one.log_closed_agb for one in used]) - shares @ np.log(IPCC_MEANS)
    design = np.column_stack([np.ones(len(used)), shares])
    penalty = np.diag([0, *[_ZONE_SD**-2] * len(IPCC_MEANS)])
    terms = np.linalg.solve(design.T * weights @ design + penalty, design.T * weights @ excess)
    return IPCC_MEANS * np.exp(terms[0] + terms[1:])


def stands(shop: Workshop, data: Path, kind: str) -> list[Stand]:
    root = shop.scratch / "world"
    if not root.exists():
        subprocess.run(
            [sys.executable, "-B", data / "world" / "lay_out_world.py", root], check=True
        )
    return [Stand.at(folder) for folder in sorted((root / kind).iterdir())]


def source_of(stand: Stand) -> str:
    """Nepal's and Sweden's plots with heights are in no fit."""
    name = stand.folder.name
    return OREGON if name.startswith(("cascades", "blue")) else name.split("-")[0]


def has_radar(stand: Stand) -> bool:
    """In the others, backscatter is made from the cover."""
    return (stand.folder / "vh.tif").exists()


def blind_score(shop: Workshop, data: Path, stand: Stand, method: str) -> StandScore:
    with mock.patch.dict(zones.DEFAULTS, closed_agb=fitted_closed_agb(data, source_of(stand))):
        return stand.score(shop, method)


@dataclass(frozen=True)
class Summary:
    """Of some stands. Biases are in percent."""

    median_size: float
    lowest: float
    highest: float
    held: int
    widest: float  # the upper end of a 90 % interval over the lower

    @classmethod
    def of(cls, scores: Sequence[StandScore]) -> "Summary":
        biases = np.array([score.plots.rel_bias for score in scores])
        widest = max(score.interval[1] / score.interval[0] for score in scores)
        held = sum(score.holds for score in scores)
        return cls(float(np.median(np.abs(biases))), biases.min(), biases.max(), held, widest)
