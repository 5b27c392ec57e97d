"""Telling the zeros around a raster that was clipped to an outline from those of treeless land."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stacproc.inputs.access.hrefs import is_remote
from stacproc.inputs.reading.raster import Patch, Raster, blaming
from stacproc.science.arrays import Mask
from stacproc.science.resample import dilated

_CLIPPED_EDGE = 0.9  # an outline touches its box in few places, and the rest of the edge is fill
_SKETCH_SIDE = 1024
_MOST_PIXELS, _MOST_REMOTE_PIXELS = 200_000_000, 4_000_000  # larger files are not looked at whole
_LEAST_OPEN = 0.03  # of the land within the outline


@dataclass(frozen=True)
class Clip:
    """The zeros that reach a raster's edge, on a coarse sketch of it."""

    outside: Mask
    shape: tuple[int, int]  # of the raster
    has_open_land: bool  # there are zeros within the outline too

    @classmethod
    def of(cls, raster: Raster) -> Self | None:
        """None if the raster's edges are not zeros."""
        dataset, shape = raster.dataset, (raster.lattice.height, raster.lattice.width)
        most = _MOST_REMOTE_PIXELS if is_remote(raster.asset.href) else _MOST_PIXELS
        if dataset.width * dataset.height > most or shape != dataset.shape or min(shape) < 3:
            return None
        with blaming(raster.asset.href):
            if np.mean(dataset.read(raster.band, window=((0, 1), (0, shape[1]))) == 0) < 1 / 2:
                return None
            sketch = dataset.read(raster.band, out_shape=tuple(min(n, _SKETCH_SIDE) for n in shape))
        zeros = (sketch[::-1] if dataset.transform.e > 0 else sketch) == 0
        edge = np.concatenate([zeros[0], zeros[-1], zeros[:, 0], zeros[:, -1]])
        if edge.mean() < _CLIPPED_EDGE or zeros.all():
            return None
        from scipy.ndimage import binary_fill_holes

        inside = binary_fill_holes(~zeros)
        outside = ~inside if sketch.shape == shape else dilated(~inside)
        return cls(outside, shape, bool(zeros[inside].mean() > _LEAST_OPEN))

    def fill(self, patch: Patch, values: NDArray[Any]) -> Mask:
        """Which of a patch's values are zeros beyond the outline."""
        rows, columns = (
            np.arange(span.start, span.stop) * cells // size
            for span, cells, size in zip(
                (patch.rows, patch.columns), self.outside.shape, self.shape, strict=True
            )
        )
        return self.outside[rows][:, columns] & (values == 0)
