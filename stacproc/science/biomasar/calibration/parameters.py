"""What calibration takes and gives: one channel of an image, and its fitted parameters."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.calibration.binning import Binned
from stacproc.science.incidence import MID_SWATH_DEGREES
from stacproc.science.resample import bilinear
from stacproc.science.units import NEPERS_PER_DB, from_db

ANGLE_STEPS_PER_DEGREE = 2
ANGLE_CODES = 90 * ANGLE_STEPS_PER_DEGREE + 1
FEWEST_IN_BIN = 5  # pixels, for a median
# The range of γ_veg / γ_ground. Below it an image says nothing of biomass. Above it, the line
# through the cover classes has run to a ground that is darker than any soil.
LEAST_CONTRAST_DB = {"c": 0.3, "l": 1.0}
MOST_CONTRAST_DB = {"c": 10.0, "l": 14.0}
# At no angle or place may an image have less than this share of its usual contrast in dB, since
# the inversion divides by the contrast.
LEAST_CONTRAST_SHARE = 1 / 3

ContrastSource = Literal["fit", "window", "dates", "stated"]
"""Where a contrast is from: the image's own fit, its fit over a wider window, the median of the
other dates, or the band's usual value."""


def angle_codes(degrees: Floats) -> Integers:
    """Local incidence angles as indices into tables by angle. An unknown angle takes the mean."""
    known = np.isfinite(degrees)
    if not known.all():
        usual = degrees[known].mean() if known.any() else MID_SWATH_DEGREES
        degrees = np.where(known, degrees, usual)
    return (np.clip(degrees, 0, 90) * ANGLE_STEPS_PER_DEGREE + 0.5).astype(np.uint8)


@dataclass(frozen=True)
class Channel:
    """One polarisation of one image. Its arrays share one shape."""

    polarisation: str
    power: Floats  # linear γ⁰, NaN in gaps
    looks: float  # the equivalent number of looks
    angle: Integers | None = None  # see `angle_codes`
    water: Mask | None = None
    feather: Floats | None = None  # a factor on each pixel's weight, which falls at a swath's edge

    def crop(self, window: tuple[slice, slice]) -> "Channel":
        def part(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[window]

        layers = part(self.angle), part(self.water), part(self.feather)
        return Channel(self.polarisation, self.power[window], self.looks, *layers)

    @property
    def speckle_db(self) -> float:
        """The SD that speckle alone gives."""
        return float(self.looks**-0.5 / NEPERS_PER_DB)


@dataclass(frozen=True)
class Curves:
    """Backscatter binned by tree cover. Two-dimensional arrays are (angle class, cover bin)."""

    angles: Floats  # each class's mean; NaN if it is empty or angles are unknown
    cover: Floats
    counts: Integers
    decibels: Floats


@dataclass(frozen=True)
class Calibration:
    """One channel's parameters of the Water Cloud Model.

    `ground`, `vegetation` and `typical_power` are in linear power. Each is one value, a table by
    angle code, or a coarse 2-D map.
    """

    ground: Floats
    vegetation: Floats
    contrast_db: float  # their ratio, where most pixels are
    attenuation: float  # two-way, in dB/m
    noise_db: float
    source: ContrastSource
    curves: Curves  # what it was fitted to
    # Dense forest, or the commonest vegetation. The model passes through it at any contrast.
    typical_power: Floats
    typical_opacity: float
    flat: bool = False  # both open and wooded land were seen, and they look alike
    borrowed_angles: Mask | None = None  # by angle code: classes that had no fit of their own

    @classmethod
    def stated(
        cls,
        contrast_db: float,
        typical: tuple[Floats, float],
        attenuation: float,
        noise_db: float,
        curves: Curves,
    ) -> Self:
        """With a usual contrast, through the `typical` vegetation's power and opacity."""
        levels = _levels_through(*typical, contrast_db)
        return cls(*levels, contrast_db, attenuation, noise_db, "stated", curves, *typical)

    def with_contrast(self, contrast_db: float, source: ContrastSource) -> Self:
        """With a borrowed contrast. The typical vegetation keeps its backscatter."""
        ground, vegetation = _levels_through(self.typical_power, self.typical_opacity, contrast_db)
        return replace(
            self, ground=ground, vegetation=vegetation, contrast_db=contrast_db, source=source
        )

    def with_fit(self, ground: Floats, vegetation: Floats, contrast_db: float) -> Self:
        """With the levels that were fitted to the image itself."""
        return replace(
            self, ground=ground, vegetation=vegetation, contrast_db=contrast_db, source="fit"
        )

    def at(self, channel: Channel) -> list[Floats]:
        """γ_ground and 1 / (γ_veg − γ_ground) at each pixel; scalars if they are uniform."""
        tables = np.array([self.ground, 1 / (self.vegetation - self.ground)], np.float32)
        if self.ground.size == 1:
            return list(tables.ravel())
        if self.ground.ndim == 2 or channel.angle is None:
            return [bilinear(table, channel.power.shape) for table in tables]
        codes = channel.angle.astype(np.intp)
        return [table.take(codes, mode="clip") for table in tables]


def _levels_through(power: Floats, opacity: float, contrast_db: float) -> tuple[Floats, Floats]:
    """γ_ground and γ_veg of the model that has this contrast, and `power` at `opacity`."""
    ratio = from_db(contrast_db)
    ground = power / (1 + (ratio - 1) * opacity)
    return ground, ground * ratio


def binned_by_cover(
    band: str, classes: Integers, percent: Integers, decibels: Floats, angles: Floats | None = None
) -> Curves:
    """Medians by whole percent at C-band, and trimmed means by 2 % at L-band, without clearings."""
    angles = np.full(1, np.nan) if angles is None else angles
    width = 1 if band == "c" else 2
    cover = np.minimum(np.arange(0, 101, width) + (width - 1) / 2, 100)
    shape = len(angles), len(cover)
    bins = Binned(classes * len(cover) + percent // width, decibels, shape[0] * shape[1])
    standing = bins.without_clearings()
    centres = standing.quantile(0.5) if band == "c" else standing.trimmed_mean()
    return Curves(angles, cover, bins.counts.reshape(shape), centres.reshape(shape))
