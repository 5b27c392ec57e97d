"""The ladder of simulated tiles, kept in a folder so that it is made only once."""

import hashlib
import shutil
from pathlib import Path

import stacproc.simulate
from stacproc.grid import Bounds, Tile
from stacproc.simulate.biomes import HILLS, LADDER, Biome
from stacproc.simulate.simulation import Scenario, Simulation, simulate

YEARS = (2019, 2020, 2021)
BIOMES = {HILLS.name: HILLS, **LADDER}
_MARGIN = 0.05  # degrees; a job reads a little beyond its tile
_NO_PART = ("demo", "pband", "samples", "score")  # modules that do not shape these inputs


def rung(
    biome: Biome | str,
    folder: Path,
    seed: int = 0,
    size: float = 1.0,
    years: tuple[int, ...] = YEARS,
) -> Simulation:
    """One biome's tile, or the square of `size` degrees at its centre, with a noisy prior."""
    biome = BIOMES[biome] if isinstance(biome, str) else biome
    return cached(
        Scenario(biome, centre(biome.tile, size), years, seed=seed, with_prior=True), folder
    )


def centre(tile: Tile, size: float) -> Bounds:
    """The square of `size` degrees at a tile's centre; at size 1, the tile and its margin."""
    half = size / 2 + (_MARGIN if size >= 1 else 0)
    x, y = tile.west + 0.5, tile.north - 0.5
    return x - half, y - half, x + half, y + half


def cached(scenario: Scenario, folder: Path) -> Simulation:
    """Simulate a recipe, unless the same simulator has already done so in `folder`."""
    digest = hashlib.sha256(repr(scenario).encode())
    for source in sorted(Path(stacproc.simulate.__file__).parent.glob("*.py")):
        if not source.name.startswith(_NO_PART):
            digest.update(source.read_bytes())
    name = f"{scenario.biome.name}-{digest.hexdigest()[:12]}"
    simulation = Simulation(Path(folder).resolve() / name, scenario)
    if simulation.profile.exists():
        return simulation
    shutil.rmtree(simulation.folder, ignore_errors=True)
    return simulate(scenario, simulation.folder)
