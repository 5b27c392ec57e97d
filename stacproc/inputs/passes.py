"""Radar as the retrieval takes it, whether it comes from a profile or from a user's cube."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.resample import Shape

Label = dict[str, Any]
"""An image's `id` and `date`, and whatever else the calibration record should say of it."""


@dataclass(frozen=True)
class BandImage:
    """One pass, or one date's strip of a mosaic, over the whole area."""

    label: Label
    power: Mapping[str, Floats]  # by polarisation: linear γ⁰, NaN in gaps
    looks: float
    angle: Integers | None = None  # see `incidence.angle_codes`
    water: Mask | None = None


@dataclass(frozen=True)
class Passes:
    """A band's acquisitions in one year. Their grid spans the area's, and may be coarser."""

    count: int
    read: Callable[[int], Sequence[BandImage]]  # it may be asked twice, and from any thread
    shape: Shape
    pixel_m: float  # of their source
    threads: int = 1
    sensor: str = ""
