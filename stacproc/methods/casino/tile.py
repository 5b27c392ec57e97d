"""One tile's map, from its stacks and the region's fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.inputs.pband import CanopyReader
from stacproc.inputs.scenes import Acquisition
from stacproc.methods.base import CALIBRATION_FORMAT, Progress, Settings, YearMap
from stacproc.methods.casino.parameters import YearFit, limits_of
from stacproc.science.arrays import Integers, Mask
from stacproc.science.casino.observations import Observations
from stacproc.science.casino.uncertainty import Prediction, predict
from stacproc.science.codes import NO_BIOMASS, Flag


def map_tile(
    settings: Settings,
    tile: Tile,
    years: Sequence[int],
    threads: int | None = None,
    progress: Progress | None = None,
) -> dict[int, YearMap | None]:
    """Map each year by its own fit. None for a year in which no stack covers the tile."""
    profile, limits = settings.profile, limits_of(settings.profile.casino)
    fits = {year: YearFit.from_json(settings.regional, year, limits) for year in years}
    readers = {year: CanopyReader(profile, tile.bounds, year, threads) for year in years}
    total, done = sum(len(reader.stacks(tile.grid())) for reader in readers.values()), count(1)

    def step() -> None:
        if progress:
            progress(next(done), total)

    return {year: _map_year(readers[year], fits[year], tile, year, step) for year in years}


def treeless(land: Integers) -> Mask:
    """Where land cover rules biomass out."""
    return np.isin(land, NO_BIOMASS)


def _map_year(
    canopies: CanopyReader, fit: YearFit, tile: Tile, year: int, step: Callable[[], None]
) -> YearMap | None:
    grid = tile.grid()
    seen = Observations.empty(grid.width * grid.height, np.float32)
    used: list[tuple[Acquisition, list[str]]] = []
    for canopy in canopies.read(canopies.stacks(grid), grid):
        if canopy:
            power = {name: canopy.power[name] for name in fit.polarisations if name in canopy.power}
            if seen.add(power, canopy.angle).any():
                used.append((canopy.stack, list(power)))
        step()
    if not used:
        _check_empty(canopies, tile, year)
        return None

    masked = treeless(canopies.reader.land_cover(year, grid)).ravel() & seen.seen
    wooded = seen.seen & ~masked
    mapped = predict(fit.calibration, seen[wooded])
    layers = _layers(seen, mapped, wooded, masked)
    if tile.id not in fit.tiles:
        layers["retrieval_flags"][seen.seen] |= np.uint16(Flag.NO_LOCAL_PLOTS)
    warnings = list(_warnings(canopies, fit, tile))
    calibration = {
        "format": CALIBRATION_FORMAT,
        "tile": tile.id,
        "year": year,
        "method": "casino",
        "forest": {},
        "warnings": warnings,
        "left_out": [asdict(item) for item in canopies.left_out()],
        "images": [_record(stack, name) for stack, names in used for name in names],
        "casino": fit.describe(),
    }
    return YearMap(
        layers={name: layer.reshape(grid.shape) for name, layer in layers.items()},
        calibration=calibration,
        inputs=canopies.provenance(),
        images_used=len(used),
        properties={"stacproc:systematic_error": round(mapped.systematic, 4)},
        warnings=warnings,
    )


def _layers(
    seen: Observations, mapped: Prediction, wooded: Mask, masked: Mask
) -> dict[str, NDArray[Any]]:
    zero = np.where(seen.seen, np.float32(0), np.float32(np.nan))
    agb, sd = zero.copy(), zero.copy()
    agb[wooded], sd[wooded] = mapped.agb, mapped.sd
    flags = masked * np.uint16(Flag.MASKED)
    flags[wooded] = Flag.P_BAND + mapped.low * Flag.CLIPPED_LOW + mapped.high * Flag.CLIPPED_HIGH
    return {
        "agb": agb,
        "agb_sd": sd,
        "retrieval_flags": flags,
        "l_weight": zero,
        "observations": seen.count.max(axis=0).astype(np.uint16),
    }


def _record(stack: Acquisition, polarisation: str) -> dict[str, Any]:
    return {
        "id": stack.id,
        "date": stack.time.date().isoformat(),
        "items": [scene.id for scene in stack.scenes],
        "band": "p",
        "polarisation": polarisation,
        "source": "calibrated on plots",
        "classes": [],
    }


def _check_empty(canopies: CanopyReader, tile: Tile, year: int) -> None:
    """Raise if the tile is unmapped because its stacks were refused, and not because it is sea."""
    canopies.reader.fail_if_lost(year)
    if refused := canopies.refused():
        raise InputError(
            f"No stack over {tile.id} in {year} is usable. {refused[0].id}: {refused[0].reason}."
        )


def _warnings(canopies: CanopyReader, fit: YearFit, tile: Tile) -> Iterator[str]:
    yield from fit.warnings
    if tile.id not in fit.tiles:
        yield (
            "No plot lies in this tile, so it is mapped by the fit to plots elsewhere. "
            "The SD does not cover how its forest may differ from theirs."
        )
    for item in canopies.refused():
        yield f"The stack of {item.id} was left out: {item.reason.rstrip('.')}."
