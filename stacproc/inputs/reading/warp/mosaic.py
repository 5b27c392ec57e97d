"""Joins the pieces that scenes give into one image."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stacproc.grid import Grid
from stacproc.science.arrays import Floats, Mask

# Shares closer than this are equal, so that rounding never decides a tie.
TIE = 1e-3
HALF = 0.5 - TIE


@dataclass(frozen=True)
class Piece:
    """What one scene gives to a part of the grid, per unit of each pixel's area."""

    grid: Grid
    enclosed: Mask | bool  # wholly within the scene's raster
    share: Floats | float  # covered by valid source pixels
    totals: Mapping[str, Floats]  # integrals over that share

    def within(self, grid: Grid) -> "Piece | None":
        """The part of it that lies on a grid."""
        if (part := self.grid.overlap(grid)) is None:
            return None
        where = self.grid.slices(part)
        enclosed = self.enclosed[where] if isinstance(self.enclosed, np.ndarray) else self.enclosed
        share = self.share[where] if isinstance(self.share, np.ndarray) else self.share
        return Piece(part, enclosed, share, {name: v[where] for name, v in self.totals.items()})


class Mosaic:
    """Pieces joined so that no ground counts twice.

    Scenes that abut within a pixel are added. Where they overlap, the one that covers more of the
    pixel counts, and of equals the first.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.share = np.zeros(grid.shape, np.float32)
        self.totals: dict[str, Floats] = {}
        self._enclosed = np.zeros(grid.shape, bool)
        self._filled: list[Grid] = []

    def add(self, piece: Piece) -> None:
        where = self.grid.slices(piece.grid)
        for name in sorted(piece.totals.keys() - self.totals.keys()):
            self.totals[name] = np.zeros(self.grid.shape, np.float32)
        if any(piece.grid.overlap(other) for other in self._filled):
            self._merge(piece, where)
        else:
            self.share[where] = piece.share
            for name, total in piece.totals.items():
                self.totals[name][where] = total
        self._enclosed[where] |= piece.enclosed
        self._filled.append(piece.grid)

    def _merge(self, piece: Piece, where: tuple[slice, slice]) -> None:
        held = self.share[where]
        excess = held + piece.share - 1
        # Slices whose nodata edges meet have rasters that overlap, but shares that add up to one.
        apart = ~(self._enclosed[where] | piece.enclosed) & (excess < 0)
        abut = apart | ((abs(excess) < TIE) & (held < 1 - TIE))
        larger = ~abut & (piece.share > held + TIE)
        kept, taken = (~larger).astype(np.float32), (abut | larger).astype(np.float32)
        held *= kept
        held += taken * piece.share
        for name, total in self.totals.items():
            total[where] *= kept
            total[where] += taken * piece.totals.get(name, 0)

    def mean(self, name: str, keep: Mask | None = None) -> Floats:
        """The mean of valid source pixels. NaN outside `keep`, or where they cover under half."""
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = self.totals.get(name, np.float32(0)) / self.share
        mean[self.share < HALF if keep is None else ~keep] = np.nan
        return mean


def largest(shares: Mapping[int, Floats], shape: tuple[int, int], none: int) -> np.ndarray:
    """For each pixel, the key whose share is largest. The lowest key wins a tie."""
    winner, best = np.full(shape, none, np.int32), np.zeros(shape, np.float32)
    for key in sorted(shares):
        ahead = shares[key] > best + TIE
        winner[ahead] = key
        np.copyto(best, shares[key], where=ahead)
    return winner
