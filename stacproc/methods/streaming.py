"""A tile's radar as a stream of passes, and its borders' strips, cut from the same reads."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace

import numpy as np

from stacproc.grid import Bounds, Grid
from stacproc.inputs.passes import BandImage, Passes
from stacproc.inputs.radar import Radar
from stacproc.methods import windows
from stacproc.science.biomasar.ancillary import cropped
from stacproc.threads import started


def stream_passes(
    radar: Radar, bounds: Bounds, borders: Mapping[str, Bounds]
) -> tuple[Passes, dict[str, Passes]]:
    """The passes over `bounds`, of which the first are being read already, and those by border.

    A border's can be had only once the others have been read.
    """
    found = radar.acquisitions
    inner = Grid.covering(bounds, radar.grid.per_degree)
    grids = {side: Grid.covering(box, inner.per_degree) for side, box in borders.items()}
    dates = {side: windows.border_dates(found, box) for side, box in borders.items()}
    needed = windows.needed_scenes(found, bounds, list(borders.values()))
    strips: dict[str, dict[int, list[BandImage]]] = {side: {} for side in borders}

    def read(index: int) -> list[BandImage]:
        scenes, with_margin = needed[found[index].id]
        grid = radar.grid if with_margin else inner
        images = radar.read(replace(found[index], scenes=scenes), grid)
        for side in (side for side in borders if found[index].id in dates[side]):
            parts = (cropped(image, grid.slices(grids[side])) for image in images)
            strips[side][index] = [deepcopy(part) for part in parts if _straddles(side, part)]
        return [cropped(image, grid.slices(inner)) for image in images]

    radar.start_dem()
    ahead = started(read, min(len(found), radar.threads))  # while the layers and the level come
    own = Passes(len(found), ahead, inner.shape, radar.pixel_m, radar.threads, radar.sensor)

    def of_border(side: str) -> Passes:
        indices = [index for index, one in enumerate(found) if one.id in dates[side]]
        return Passes(
            len(indices), lambda k: strips[side][indices[k]], grids[side].shape, own.pixel_m
        )

    return own, {side: of_border(side) for side in borders}


def _straddles(side: str, image: BandImage) -> bool:
    """Whether it has pixels on both sides of the tile's edge. Both tiles get the same answer."""
    power = next(iter(image.power.values()))
    across = power if side in ("north", "south") else power.T
    return bool(np.isfinite(across[len(across) // 2 - 2] + across[len(across) // 2 + 1]).any())
