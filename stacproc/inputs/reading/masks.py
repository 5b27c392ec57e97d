"""The layers that say which radar pixels count: providers' masks, swath edges and mosaic dates."""

from collections.abc import Callable, Collection
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.inputs.reading.raster import Patch, Raster, zero_outside
from stacproc.science.arrays import Integers, Mask
from stacproc.science.resample import dilated

# Ordered so that where several mask pixels meet one radar pixel, the largest counts.
LAND, WATER, UNUSABLE = 0, 1, 2

# JAXA's codes; 1 and 4 are where ScanSAR fills a gap. All others are layover, shadow or fill.
_JAXA_LAND, _JAXA_WATER = (255, 1), (50, 4)
# Day 0 of a date layer: the launches of JERS-1, ALOS, ALOS-2 and ALOS-4, and the Unix epoch.
_EPOCHS = [
    datetime(*day, tzinfo=UTC)
    for day in ((1992, 2, 11), (2006, 1, 24), (2014, 5, 24), (2024, 7, 1), (1970, 1, 1))
]
SWATH_MARGIN = 2
_DARK_EDGE = 0.7  # of its neighbours' power: an edge pixel below this has zeros averaged in


def mask_states(codes: NDArray[Any], usable: Collection[int] | None) -> Integers:
    """LAND, WATER or UNUSABLE for each pixel of a mask. Without `usable` codes, it is JAXA's."""
    land, water = (set(usable), ()) if usable else (_JAXA_LAND, _JAXA_WATER)
    states = np.full(codes.shape, UNUSABLE, np.uint8)
    for code in (*land, *land, *water):  # each match is one step down from UNUSABLE
        states -= (codes == code).view(np.uint8)
    return states


def day_numbers(raster: Raster, values: NDArray[Any]) -> Integers:
    """A date layer's days, and 0 for its fill."""
    return zero_outside(values, raster.valid(values, 1, 65535)).astype(np.uint16, copy=False)


def date_of(day: int, near: datetime) -> datetime:
    """The date of a mosaic's day number, counted from the epoch that brings it nearest to `near`.

    Catalogs do not say reliably which satellite flew, but the epochs are eight years apart or more.
    """
    near = near if near.tzinfo else near.replace(tzinfo=UTC)
    return min((epoch + timedelta(day) for epoch in _EPOCHS), key=lambda date: abs(date - near))


def swath_edge(values: NDArray[Any]) -> Mask:
    """Zeros, and the pixels within SWATH_MARGIN of one, which a processor has mixed with them."""
    edge = values == 0
    return dilated(edge, SWATH_MARGIN) if edge.any() else edge


def without_dark_rim(values: NDArray[Any], valid: Mask) -> Mask:
    """`valid` less the pixels of an overview that have been averaged with undeclared zeros.

    Early Sentinel-1 scenes have such a border. Where it is narrower than an overview's pixel, no
    zero is left to show it, and the pixel is only darker than those inside it.
    """
    if valid.all():
        return valid
    outer = dilated(~valid)
    rim = np.flatnonzero(valid & outer)
    height, width = values.shape
    steps = np.arange(-1, 2)[:, None]
    rows, columns = (
        (rim // width + steps).clip(0, height - 1),
        (rim % width + steps).clip(0, width - 1),
    )
    around = (rows[:, None] * width + columns).reshape(9, -1)
    near, inside = values.take(around), ~outer.take(around)
    dark = near[4] * inside.sum(axis=0) < _DARK_EDGE * np.where(inside, near, 0).sum(axis=0)
    kept = valid.copy()
    np.put(kept, rim[dark | (near == 0).any(axis=0)], False)
    return kept


class Companion:
    """A layer of codes, read on the lattice of another raster in the same CRS.

    `recode` turns its values into integers. Where it is the finer, the largest of those counts.
    """

    def __init__(
        self, raster: Raster, lead: Raster, recode: Callable[[NDArray[Any]], Integers]
    ) -> None:
        self.raster, self.recode = raster, recode
        own, other = raster.lattice, lead.lattice
        self._same = own == other
        rows, columns = np.array([0.0, other.height]), np.array([0.0, other.width])
        a, b, c, d, e, f = tuple(other.transform)[:6]
        x, y = own.pixels(a * columns + b * rows + c, d * columns + e * rows + f)
        self._down = y[0], (y[1] - y[0]) / other.height, own.height
        self._across = x[0], (x[1] - x[0]) / other.width, own.width
        covers = min(x[0], y[0]) > -2 and x[1] < own.width + 2 and y[1] < own.height + 2
        if not self._same and not (own.crs == other.crs and covers):
            raise InputError(
                f"{raster.label} has another CRS or a smaller extent than its radar image. "
                "Warp it onto that image's grid, or leave it out of the profile."
            )

    def read(self, patch: Patch) -> Integers:
        """The codes for a patch of the other raster."""
        if self._same:
            return self.recode(self.raster.read(patch))
        rows, columns = _under(patch.rows, *self._down), _under(patch.columns, *self._across)
        until = _under(slice(patch.until - 1, patch.until), *self._down)[1][0] + 1
        down, across = (slice(first[0], last[-1] + 1) for first, last in (rows, columns))
        own = Patch(down, across, until)
        self.raster.check_size(own)
        codes = self.recode(self.raster.read(own))
        for axis, (first, last) in enumerate((rows, columns)):
            pooled = codes.take(first - first[0], axis)
            for k in range(1, (last - first).max() + 1):
                pooled = np.maximum(
                    pooled, codes.take(np.minimum(first + k, last) - first[0], axis)
                )
            codes = pooled
        return codes


def _under(span: slice, origin: float, step: float, size: int) -> tuple[Integers, Integers]:
    """The first and last pixel of one lattice under each pixel of a span of another."""
    edges = origin + step * np.arange(span.start, span.stop + 1)
    # An overview's kernel reaches beyond its pixel, so there half a pixel more is looked at.
    slack = -step / 2 if step > 1.5 else 0.01 * step
    first, last = np.floor(edges[:-1] + slack), np.floor(edges[1:] - slack)
    return first.clip(0, size - 1).astype(int), last.clip(0, size - 1).astype(int)
