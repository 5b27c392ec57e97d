"""From calibrated images to one band's map (ATBD 4.3.2.2 and Eq. 4-6, 4-7).

Each channel becomes an `Observation`, which is added to running `Sums` and then dropped. When all
are in, `band_estimate` turns the sums into an `Estimate`.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.calibration.parameters import Calibration, Channel
from stacproc.science.biomasar.calibration.site import Site
from stacproc.science.biomasar.errors import gauss_points, opacity_noise, opacity_sd
from stacproc.science.biomasar.model import ATTENUATION_DB_M
from stacproc.science.codes import Flag
from stacproc.science.resample import Shape, bilinear, divide, nearest
from stacproc.science.units import from_db

_BUFFER_SDS = 3  # of the noise: backscatter further outside the model is an outlier (ATBD 4.3.2.2)
_TYPICAL_OPACITY = 0.7  # of forest: an image's weight is its inverse variance there


@dataclass(frozen=True)
class Observation:
    """One calibrated channel, ready to be summed. Arrays are 0 where they do not count."""

    calibration: Calibration
    weight: float
    feather: Floats | None
    seen: Mask
    opacity: Floats
    borrowed: Mask | None  # where the calibration is not the image's own fit
    kept: Mask | None = None  # seen, and no outlier
    stock: Floats | None = None  # where the image has been inverted


def invert(site: Site, channel: Channel, calibration: Calibration) -> Observation:
    """Invert a channel to stock, as CCI does. Its weight is its contrast, and outliers drop out."""
    opacity, seen = _opacity(channel, calibration)
    response = site.forest.response(site.band, calibration.attenuation)
    low, high = _limits(calibration, site.top_opacity(calibration.attenuation))
    kept = seen & (opacity >= low) & (opacity <= high)
    stock = response.invert(opacity, site.kinds)
    np.minimum(stock, site.maximum, out=stock)
    stock *= kept
    np.clip(opacity, low, high, out=opacity)
    borrowed = _borrowed(channel, calibration, seen)
    return Observation(
        calibration, calibration.contrast_db, channel.feather, seen, opacity, borrowed, kept, stock
    )


def normalise(site: Site, channel: Channel, calibration: Calibration) -> Observation:
    """A channel's opacity alone, for `joint`. Its weight is 1 / variance. Outliers are clipped."""
    opacity, seen = _opacity(channel, calibration)
    low, high = _limits(calibration, np.ones(1))
    np.clip(opacity, low, float(high[0]), out=opacity)
    noise = opacity_noise(calibration.noise_db, calibration.contrast_db, np.array(_TYPICAL_OPACITY))
    borrowed = _borrowed(channel, calibration, seen)
    return Observation(calibration, float(noise**-2), channel.feather, seen, opacity, borrowed)


def _opacity(channel: Channel, calibration: Calibration) -> tuple[Floats, Mask]:
    ground, gain = calibration.at(channel)
    opacity = channel.power - ground
    opacity *= gain
    seen = opacity == opacity
    bits = opacity.view(np.int32)
    bits *= seen  # NaN becomes 0, three times faster than a masked copy
    return opacity, seen


def _limits(calibration: Calibration, top: Floats) -> tuple[float, Floats]:
    """The opacities 3 SD below the ground and 3 SD above `top`."""
    ground = float(1 / (from_db(calibration.contrast_db) - 1))
    buffer = float(from_db(_BUFFER_SDS * calibration.noise_db))
    return ground / buffer - ground, top * buffer + ground * (buffer - 1)


def _borrowed(channel: Channel, calibration: Calibration, seen: Mask) -> Mask | None:
    if calibration.source != "fit":
        return seen
    if calibration.borrowed_angles is None or channel.angle is None:
        return None
    if not calibration.borrowed_angles[channel.angle.min() : channel.angle.max() + 1].any():
        return None
    return seen & calibration.borrowed_angles.take(channel.angle)


@dataclass
class Sums:
    """One band's running sums over an area. Their size does not grow with the images."""

    shape: Shape
    calibrations: list[tuple[Calibration, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.weight, self.opacity, self.kept_weight, self.stock, self.feathered = (
            np.zeros(self.shape, np.float32) for _ in range(5)
        )
        self.seen, self.kept, self.borrowed, self.stated = (
            np.zeros(self.shape, np.uint16) for _ in range(4)
        )

    def add(self, observation: Observation) -> None:
        weight: Floats = np.array(observation.weight, np.float32)
        self.seen += observation.seen
        if observation.feather is not None:
            self.feathered += observation.seen * (1 - observation.feather)
            weight = weight * observation.feather
        self.weight += observation.seen * weight
        self.opacity += observation.opacity * weight
        if observation.kept is not None and observation.stock is not None:
            self.kept += observation.kept
            self.kept_weight += observation.kept * weight
            self.stock += observation.stock * weight
        if observation.borrowed is not None:
            self.borrowed += observation.borrowed
        if observation.calibration.source == "stated":
            self.stated += observation.seen
        share = observation.weight * np.count_nonzero(observation.seen)
        self.calibrations.append((observation.calibration, share))

    def typical(self, name: str, default: float) -> float:
        """The mean of a field of the images' calibrations, weighted as in the sums."""
        total = sum(share for _, share in self.calibrations)
        if total == 0:
            return default
        return sum(getattr(c, name) * share for c, share in self.calibrations) / total

    def attenuation(self, band: str) -> float:
        return round(self.typical("attenuation", ATTENUATION_DB_M[band]), 1)

    def mean_weight(self) -> Floats:
        """The mean weight of each pixel's images, before feathering; 1 if there are none."""
        return divide(self.weight, self.seen - self.feathered, 1)

    def mean_opacity(self) -> Floats:
        return divide(self.opacity, self.weight)

    def flags(self, band: str, top: Floats) -> Integers:
        """Which band, whether it lay outside the model, and where most calibration came from."""
        opacity = self.mean_opacity()
        flags = np.zeros(self.shape, np.uint16)
        for flag, where in (
            (Flag.C_BAND if band == "c" else Flag.L_BAND, self.seen > 0),
            (Flag.CLIPPED_LOW, opacity < 0),
            (Flag.CLIPPED_HIGH, opacity > top),
            (Flag.BORROWED_CALIBRATION, 2 * self.borrowed > self.seen),
            (Flag.STATED_CONTRAST, 2 * self.stated > self.seen),
        ):
            flags |= where * np.uint16(flag)
        return flags


@dataclass(frozen=True)
class Estimate:
    """AGB in Mg/ha, or stem volume in m³/ha. Float arrays are NaN where nothing was seen."""

    stock: Floats
    sd: Floats  # given the level, whose own error is added last
    flags: Integers
    observations: Integers
    l_weight: Floats  # from 0 to 1
    l_minus_c: Floats | None = None  # of two merged maps; 0 where only one band is used

    def resampled(self, shape: Shape) -> Self:
        stock, sd = (bilinear(a, shape) for a in (self.stock, self.sd))
        flags, count, weight = (
            nearest(a, shape) for a in (self.flags, self.observations, self.l_weight)
        )
        return type(self)(stock, sd, flags, count, weight)

    def moved_to(self, stock: Floats, flag: Flag) -> Self:
        """With another stock, and `flag` set where that differs by 1 or more."""
        moved = np.abs(stock - self.stock) >= 1
        return replace(self, stock=stock, flags=self.flags | moved * np.uint16(flag))

    def zeroed(self, where: Mask) -> Self:
        """With no stock where land cover says that there is none."""
        stock, sd = (np.where(where, np.float32(0), a) for a in (self.stock, self.sd))
        flags = np.where(where, np.uint16(Flag.MASKED), self.flags)
        return replace(self, stock=stock, sd=sd, flags=flags)


def band_estimate(site: Site, sums: Sums) -> Estimate:
    """The weighted mean of a band's inverted images, and its SD (Santoro et al. 2021, Eq. 7–9).

    A pixel whose observations were all dropped takes 0 or the maximum, so the map has no holes.
    Derivatives blow up near saturation, so errors are stepped through the inversion instead.
    """
    attenuation = sums.attenuation(site.band)
    response = site.forest.response(site.band, attenuation)
    dropped = sums.kept == 0
    limit = (sums.opacity > 0) * site.maximum
    stock = np.where(dropped, limit, divide(sums.stock, sums.kept_weight, 0))

    (opacity,) = response.read(stock, site.kinds, response.opacity)
    top = site.top_opacity(attenuation)
    images = np.maximum(sums.kept, 1).astype(np.float32)
    contrast_db = sums.mean_weight()  # since `invert` weights by it
    borrowed = 2 * sums.borrowed > sums.seen
    error = opacity_sd(opacity, contrast_db, sums.typical("noise_db", 0), images, borrowed)
    steps = gauss_points(opacity, error, top)
    down, up = (response.invert(step, site.kinds) - stock for step in steps)
    sd = np.sqrt((down**2 + up**2) / 2)

    flags = sums.flags(site.band, top)
    flags |= (dropped & (sums.seen > 0)) * np.uint16(Flag.OUT_OF_RANGE)
    gap = np.where(sums.seen > 0, np.float32(0), np.float32(np.nan))
    l_weight = gap + (site.band == "l")
    return Estimate(stock + gap, sd + gap, flags, sums.kept, l_weight)
