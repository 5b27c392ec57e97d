"""Area-weighted means of source pixels in two passes: down the columns, then along the rows.

Two passes (Catmull and Smith 1980) are exact for lattices that are parallel, and close to exact for
the few degrees by which a UTM zone is turned. They need no look-up table, so a new origin is free.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.science.arrays import Floats, Mask


class _Lookup:
    """Takes the pixel at each of some positions along an axis, or one a few taps further on.

    Positions are 1-D where all lines share them, and otherwise have the shape of the result.
    """

    def __init__(self, first: Floats, size: int, axis: int) -> None:
        self._axis, self._step = axis, 1
        if first.ndim == 2:  # index the raveled array, so that one index serves every tap
            height, width = first.shape
            # The sums are quickest in float32, which counts exactly up to 2²⁴.
            exact: Any = np.float32 if (size + 1) * max(height, width) < 2**24 else np.float64
            if axis == 0:
                self._step = width
                first = np.multiply(first, width, dtype=exact)
                first += np.arange(width, dtype=exact)
            else:
                first = first + np.arange(0, height * size, size, dtype=exact)[:, None]
        self._index = first.astype(np.intp)

    def take(self, values: NDArray[Any], tap: int) -> Floats:
        # An index past the end has no weight, and "wrap" is the quickest way not to check it.
        if self._index.ndim == 2:
            taken = values.ravel()[tap * self._step :].take(self._index, mode="wrap")
        else:
            taken = values.take(self._index + tap, axis=self._axis, mode="wrap")
        return taken.astype(np.float32, copy=False)

    def weight(self, weight: Floats) -> Floats:
        """Shaped to multiply what `take` gives."""
        if weight.ndim == 2:
            return weight
        return weight.astype(np.float32).reshape((-1, 1) if self._axis == 0 else (1, -1))


class Bins:
    """Means of a 2-D array along one axis, between edges that fall anywhere within pixels.

    A bin is its whole pixels, less the part of the first that lies before it, plus the part of the
    next that lies in it. What is beyond the array's `size` pixels counts as zero.
    """

    def __init__(self, edges: Floats, size: int, axis: int) -> None:
        along = axis if edges.ndim == 2 else 0
        self.inside = bool(edges.take(0, along).min() >= 0 and edges.take(-1, along).max() <= size)
        widths = np.diff(edges, axis=along)
        edges = edges if self.inside else edges.clip(0, size)
        first = np.floor(edges)
        counts = np.diff(first, axis=along)
        self._lookup = lookup = _Lookup(first, size, axis)
        self._widths, self._parts = lookup.weight(widths), lookup.weight(edges - first)
        fewest = counts.min()
        self._weights = [
            None if tap < fewest else lookup.weight((counts > tap).astype(np.float32))
            for tap in range(max(int(counts.max()), 1))
        ]
        self._starts, self._stops = (
            (slice(None),) * axis + (ends,) for ends in (slice(None, -1), slice(1, None))
        )

    def mean(self, values: NDArray[Any]) -> Floats:
        """The float32 means of `values`, which must be finite: a weight of 0 does not hide NaN."""
        at_edges = self._lookup.take(values, 0)
        parts = at_edges * self._parts
        total = self._whole(at_edges, 0) - parts[self._starts]
        total += parts[self._stops]
        for tap in range(1, len(self._weights)):
            total += self._whole(self._lookup.take(values, tap), tap)
        total /= self._widths
        return total

    def _whole(self, taken: Floats, tap: int) -> Floats:
        taken = taken[self._starts]
        if (weight := self._weights[tap]) is not None:
            taken *= weight
        return taken


class Overlaps:
    """As Bins, for spans that overlap. Spans one pixel wide interpolate linearly."""

    def __init__(self, start: Floats, stop: Floats, size: int, axis: int) -> None:
        self.inside = bool(start.min() >= 0 and stop.max() <= size)
        widths = stop - start
        start, stop = start.clip(0, size), stop.clip(0, size)
        first = np.floor(start)
        reach = stop - first
        weights = [(reach - tap).clip(0, 1) for tap in range(max(int(np.ceil(reach.max())), 1))]
        weights[0] -= start - first
        self._lookup = _Lookup(first, size, axis)
        self._weights = [self._lookup.weight(weight / widths) for weight in weights]

    def mean(self, values: NDArray[Any]) -> Floats:
        total = self._lookup.take(values, 0) * self._weights[0]
        for tap in range(1, len(self._weights)):
            total += self._lookup.take(values, tap) * self._weights[tap]
        return total


class Runs:
    """As Bins, but several times quicker, for bins that are runs of equally many whole pixels."""

    inside = True

    def __init__(self, first: int, length: int, count: int, axis: int) -> None:
        taps = (slice(k, k + length * count, length) for k in range(first, first + length))
        self._taps = [(tap,) if axis == 0 else (slice(None), tap) for tap in taps]

    def mean(self, values: NDArray[Any]) -> Floats:
        flags = values.dtype == bool and len(self._taps) < 256
        values = values.view(np.uint8) if flags else values
        total: NDArray[Any] = values[self._taps[0]].astype(np.uint8 if flags else np.float32)
        for tap in self._taps[1:]:
            total += values[tap]
        return np.multiply(total, 1 / len(self._taps), dtype=np.float32)


AxisMean = Bins | Overlaps | Runs


def between(edges: Floats, size: int, axis: int, least: float = 0) -> AxisMean:
    """The quickest way to average between edges, over `least` pixels at least."""
    along = axis if edges.ndim == 2 else 0
    # Widths change slowly, so the first and the last tell whether any is too narrow.
    if (edges.take([1, -1], along) - edges.take([0, -2], along)).min() < 1.01 * least:
        start, stop = np.delete(edges, -1, along), np.delete(edges, 0, along)
        more = np.maximum(least - (stop - start), 0) / 2
        if more.any():
            return Overlaps(start - more, stop + more, size, axis)
    if edges.ndim == 1 and edges[0] >= 0 and edges[-1] <= size:
        first, length = int(edges[0]), int(edges[1] - edges[0])
        if (edges == first + length * np.arange(edges.size)).all():
            return Runs(first, length, edges.size - 1, axis)
    return Bins(edges, size, axis)


@dataclass(frozen=True)
class Averager:
    """Averages a patch of source pixels into target pixels, which are called cells here."""

    down: AxisMean
    across: AxisMean
    shape: tuple[int, int]  # of the patch

    def total(self, values: NDArray[Any]) -> Floats:
        """The integral of `values` over each cell, per unit of the cell's area."""
        return self.across.mean(self.down.mean(np.ascontiguousarray(values)))

    @cached_property
    def enclosed(self) -> Mask | bool:
        """Which cells lie wholly within the patch."""
        if self.down.inside and self.across.inside:
            return True
        return self.total(np.ones(self.shape, np.uint8)) > 0.999

    def share(self, valid: Mask) -> Floats | float:
        """The share of each cell that `valid` covers."""
        if self.down.inside and self.across.inside and valid.all():
            return 1.0
        return self.total(valid)


def averager_between(
    rows: Floats, columns: Floats, shape: tuple[int, int], least: float = 0
) -> Averager:
    """The cells between row and column edges, in a patch of `shape`.

    Edges are 1-D for parallel lattices. Otherwise `rows` has them for each column of the patch, and
    `columns` for each row of cells.
    """
    return Averager(between(rows, shape[0], 0, least), between(columns, shape[1], 1, least), shape)
