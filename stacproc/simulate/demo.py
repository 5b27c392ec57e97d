"""`demo`: simulate a tile, map it as `run` would, and compare the map with the truth."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from stacproc._version import __version__
from stacproc.errors import InputError, SourceError
from stacproc.jobs.results import RunProgress, RunResult
from stacproc.jobs.run import run
from stacproc.products.product import Product
from stacproc.simulate.biomes import HILLS, Planting
from stacproc.simulate.samples import write_box, write_plots, write_regions
from stacproc.simulate.score import ChangeScore, MapScore, score_change, score_map
from stacproc.simulate.simulation import Scenario, Simulation, simulate

YEARS = (2020, 2021)
_PLANTATION = Planting(2013, share=1, within=(9.40, 49.36, 9.50, 49.42))
SCENARIO = Scenario(HILLS, HILLS.tile.bounds, YEARS, with_prior=True, plantings=(_PLANTATION,))
_INPUTS = "simulated"
_MARK = "stacproc-demo.txt"
_PLOTS = 600  # so that most 0.1° cells hold the five that `validate --cell` needs


@dataclass(frozen=True)
class DemoResult:
    """What the demo made, and how far its maps are from the truth."""

    run: RunResult
    maps: tuple[MapScore, ...]
    change: ChangeScore
    preview: Path
    """A picture of the last year's map."""
    profile: Path
    """The profile of the simulated inputs, for `run`."""
    regions: Path
    """Two polygons, for `stats`."""
    plots: Path
    """Simulated plots of the last year, for `validate`."""
    plantation: Path | None = None
    """A box whose fields were planted in 2013, for `map`."""


def demo(
    out: str | os.PathLike[str] = "stacproc-demo",
    *,
    progress: Callable[[RunProgress], None] | None = None,
) -> DemoResult:
    """Map a simulated tile in two years, offline, and score it against the known truth.

    Args:
        out: The folder for the product and its simulated inputs. It must be new, empty or an
            earlier demo's, whose files are then used again.
        progress: As for `run`.

    Returns:
        The run's result, the scores, and the paths of the sample files.

    Raises:
        InputError: `out` holds other files, or cannot be written.
        SourceError: The tile could not be mapped.

    Examples:
        >>> result = stacproc.demo()
        >>> [score.year for score in result.maps], result.plots.name
        ([2020, 2021], 'plots.csv')
    """
    folder = _local_folder(out)
    simulation = Simulation(folder / _INPUTS, SCENARIO)
    regions, plots = folder / "regions.geojson", folder / "plots.csv"
    plantation = folder / "plantation.geojson"
    tile, grid = SCENARIO.biome.tile, SCENARIO.grid
    try:
        _claim(folder)
        if not simulation.profile.exists():
            simulate(SCENARIO, simulation.folder)
        if not regions.exists():
            write_regions(regions, SCENARIO.bounds)
        if not plantation.exists() and _PLANTATION.within:
            write_box(plantation, "Plantation", _PLANTATION.within)
        if not plots.exists():
            write_plots(plots, simulation, YEARS[-1], grid, _PLOTS)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"Cannot write to {folder}: {cause}. Give another --out.") from error

    result = _map(simulation, folder, progress)
    product = Product.open(folder)
    (latest,) = product.entries(years=YEARS[-1], bounds=tile.bounds)
    return DemoResult(
        run=result,
        maps=tuple(score_map(simulation, product, year, grid) for year in YEARS),
        change=score_change(simulation, product, YEARS, grid),
        preview=folder / latest.assets["thumbnail"],
        profile=simulation.profile,
        regions=regions,
        plots=plots,
        plantation=plantation,
    )


def _map(
    simulation: Simulation, folder: Path, progress: Callable[[RunProgress], None] | None
) -> RunResult:
    """Map the demo's tile. If an earlier demo's files were edited, those edits are used."""
    afresh, tile = "To start afresh, give the demo a new --out.", SCENARIO.biome.tile.id
    try:
        result = run(simulation.profile, year=YEARS, out=folder, tile=tile, progress=progress)
    except InputError as error:
        raise InputError(f"`stacproc run` says: {error} {afresh}") from error
    if len(result.done) < len(YEARS):
        cause = next((row.cause for row in result.failed), "There was nothing to map.")
        raise SourceError(f"{cause} {afresh}")
    return result


def _local_folder(out: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(out):
        raise InputError("The demo works offline, so --out must be a folder and not a URL.")
    return Path(out).expanduser().resolve()


def _claim(folder: Path) -> None:
    """Mark a folder as the demo's, unless it holds files that the demo did not put there."""
    mark = folder / _INPUTS / _MARK
    text = f"Simulated by the demo of stacproc {__version__}. Nothing here was observed.\n"
    if mark.exists():
        if mark.read_bytes() != text.encode():
            raise InputError(
                f"{folder} holds the demo of another version of stacproc. Give a new --out."
            )
    elif folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a new or empty folder as --out.")
    elif any(not path.name.startswith(".") for path in folder.glob("*")):
        raise InputError(
            f"{folder} holds files that are not the demo's. Give a new or empty folder as --out."
        )
    else:
        mark.parent.mkdir(parents=True)
        mark.write_bytes(text.encode())
