"""Hansen's year of forest loss on a grid, read once and asked about any span of years."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stacproc.grid import Grid
from stacproc.inputs.reading.files import SceneFiles
from stacproc.inputs.reading.layers import LayerParts
from stacproc.inputs.reading.warp.mosaic import Mosaic, Piece

YEAR_ZERO = 2000  # of the codes, unless they are calendar years
_STEPS = 240  # of a pixel, in which shares are kept as bytes: a tile has 25 years of them


def read_loss(files: SceneFiles) -> LayerParts:
    """The share of each pixel that was lost in each year, under that year and in `_STEPS`."""
    parts = LayerParts()
    if "loss_year" not in files.scene.assets:
        return parts
    raster = parts.opened("loss_year", files.open("loss_year"))
    for slab in files.slabs(raster):
        values = raster.read(slab.patch)
        totals: dict[str, NDArray[Any]] = {}
        lost = values[raster.valid(values, 0, 2200)]
        for code in np.flatnonzero(np.bincount(lost.astype(np.intp))).tolist():
            if 0 < code < 100 or code > 1900:
                share = _STEPS * slab.averager.total(values == code)
                totals[str(code + YEAR_ZERO * (code < 100))] = np.rint(share).astype(np.uint8)
        parts.pieces.append(slab.piece(slab.averager.share(np.ones(values.shape, bool)), totals))
    return parts


@dataclass(frozen=True)
class Losses:
    """For each year, the pixels that lost forest and the share that they lost."""

    shape: tuple[int, int]
    years: dict[int, tuple[NDArray[np.uint32], NDArray[np.uint8]]]

    @classmethod
    def joined(cls, pieces: Sequence[Piece], grid: Grid) -> Self:
        years = {}
        for name in sorted({name for piece in pieces for name in piece.totals}):
            mosaic = Mosaic(grid)
            for piece in pieces:
                own = {name: piece.totals[name]} if name in piece.totals else {}
                mosaic.add(replace(piece, totals=own))
            steps = mosaic.totals[name].ravel()
            where = np.flatnonzero(steps).astype(np.uint32)
            years[int(name)] = where, steps[where].clip(0, _STEPS).astype(np.uint8)
        return cls(grid.shape, years)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for arrays in self.years.values() for array in arrays)

    def year_of(self, after: int, until: int, least: float) -> NDArray[np.uint16]:
        """The year of most loss, where over a share `least` was lost in the span. Otherwise 0."""
        total, most, year = (np.zeros(np.prod(self.shape), np.uint16) for _ in range(3))
        for one, (where, steps) in self.years.items():
            if after < one <= until:
                total[where] += steps
                ahead = steps >= most[where]  # of equal losses, the later counts
                most[where[ahead]], year[where[ahead]] = steps[ahead], one
        return (year * (total > round(least * _STEPS))).reshape(self.shape)
