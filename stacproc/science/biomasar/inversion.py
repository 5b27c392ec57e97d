"""From calibrated images to one band's map (ATBD 4.3.2.2 and Eq. 4-6, 4-7).

Each channel becomes an `Observation`, which is added to running `Sums` and then dropped. When all
are in, `band_estimate` turns the sums into an `Estimate`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar import errors
from stacproc.science.biomasar.calibration import Calibration, Channel
from stacproc.science.biomasar.model import ATTENUATION_DB_M
from stacproc.science.biomasar.site import Site
from stacproc.science.codes import Flag
from stacproc.science.resample import Shape, bilinear, divide, nearest
from stacproc.science.units import from_db

_BUFFER_SDS = 3  # of the noise: backscatter further outside the model is an outlier (ATBD 4.3.2.2)
_TYPICAL_OPACITY = np.array(0.7)  # of forest: an image's weight is its inverse variance there


@dataclass(frozen=True)
class Observation:
    """One calibrated channel, ready to be summed. Arrays are 0 where they do not count."""

    calibration: Calibration
    is_crossed: bool  # its polarisation: an image has one of each kind at most
    weight: float
    seen: Mask
    opacity: Floats
    kept: Mask | None = None  # seen, and no outlier
    stock: Floats | None = None  # where the image has been inverted


def observe(site: Site, channel: Channel, calibration: Calibration, inverts: bool) -> Observation:
    """A channel's opacity with its outliers clipped, weighted by its inverse variance.

    Or inverted as CCI does: then its weight is its contrast, and outliers drop out.
    """
    ground, gain = calibration.at(channel)
    opacity = channel.power - ground
    opacity *= gain
    seen = opacity == opacity
    bits = opacity.view(np.int32)
    bits *= seen  # NaN becomes 0, three times faster than a masked copy

    contrast_db, crossed = calibration.contrast_db, len(set(channel.polarisation)) > 1
    offset = float(1 / (from_db(contrast_db) - 1))
    buffer = float(from_db(_BUFFER_SDS * calibration.noise_db))
    top = site.top_opacity(calibration.attenuation) if inverts else 1.0
    low, high = offset / buffer - offset, top * buffer + offset * (buffer - 1)
    if not inverts:
        np.clip(opacity, low, high, out=opacity)
        noise = errors.opacity_noise(calibration.noise_db, contrast_db, _TYPICAL_OPACITY)
        return Observation(calibration, crossed, float(noise**-2), seen, opacity)
    kept = seen & (opacity >= low) & (opacity <= high)
    stock = site.forest.invert(opacity, site.band, calibration.attenuation, site.ceiling)
    np.minimum(stock, site.maximum, out=stock)
    stock *= kept
    np.clip(opacity, low, high, out=opacity)
    return Observation(calibration, crossed, contrast_db, seen, opacity, kept, stock)


class Sums:
    """One band's running sums over an area. Their size does not grow with the images."""

    def __init__(self, shape: Shape) -> None:
        self.weight, self.opacity, self.kept_weight, self.stock = (
            np.zeros(shape, np.float32) for _ in range(4)
        )
        # Counts of channels. The first two have a plane for co- and for cross-polarised ones.
        self.seen, self.kept = (np.zeros((2, *shape), np.uint16) for _ in range(2))
        self.borrowed, self.stated = (np.zeros(shape, np.uint16) for _ in range(2))
        self.calibrations: list[tuple[Calibration, float]] = []

    def add(self, observation: Observation) -> None:
        weight = np.float32(observation.weight)
        seen = observation.seen
        plane = observation.is_crossed
        self.seen[int(plane)] += seen
        self.weight += seen * weight
        self.opacity += observation.opacity * weight
        if observation.kept is not None and observation.stock is not None:
            self.kept[int(plane)] += observation.kept
            self.kept_weight += observation.kept * weight
            self.stock += observation.stock * weight
        if observation.calibration.source != "fit":
            self.borrowed += seen
        if observation.calibration.source == "stated":
            self.stated += seen
        self.calibrations.append((observation.calibration, float(weight * np.count_nonzero(seen))))

    @property
    def channels(self) -> Integers:
        return self.seen[0] + self.seen[1]

    def typical(self, name: str, default: float) -> float:
        """The mean of a field of the images' calibrations, weighted as in the sums."""
        total = sum(share for _, share in self.calibrations)
        if total == 0:
            return default
        return sum(getattr(c, name) * share for c, share in self.calibrations) / total

    def attenuation(self, band: str) -> float:
        return round(self.typical("attenuation", ATTENUATION_DB_M[band]), 1)

    def mean_opacity(self) -> Floats:
        return divide(self.opacity, self.weight)

    def flags(self, site: Site) -> Integers:
        """Which band, whether it lay outside the model, and where most calibration came from."""
        opacity, channels = self.mean_opacity(), self.channels
        flags = np.zeros(channels.shape, np.uint16)
        for flag, where in (
            (Flag.C_BAND if site.band == "c" else Flag.L_BAND, channels > 0),
            (Flag.CLIPPED_LOW, opacity < 0),
            (Flag.CLIPPED_HIGH, opacity > site.top_opacity(self.attenuation(site.band))),
            (Flag.BORROWED_CALIBRATION, 2 * self.borrowed > channels),
            (Flag.STATED_CONTRAST, 2 * self.stated > channels),
        ):
            flags |= where * np.uint16(flag)
        return flags


@dataclass(frozen=True)
class Estimate:
    """AGB in Mg/ha, or stem volume in m³/ha. Float arrays are NaN where nothing was seen."""

    stock: Floats
    sd: Floats  # given the level, whose own error is added last
    flags: Integers
    observations: Integers  # images, however many polarisations each has
    l_weight: Floats  # from 0 to 1
    l_minus_c: Floats | None = None  # of two merged maps; 0 where only one band is used

    def resampled(self, shape: Shape) -> Self:
        stock, sd = (bilinear(a, shape) for a in (self.stock, self.sd))
        flags, count, weight = (
            nearest(a, shape) for a in (self.flags, self.observations, self.l_weight)
        )
        return type(self)(stock, sd, flags, count, weight)

    def times(self, factor: Floats | float) -> Self:
        gap = None if self.l_minus_c is None else self.l_minus_c * factor
        return replace(self, stock=self.stock * factor, sd=self.sd * factor, l_minus_c=gap)

    def moved_to(self, stock: Floats, flag: Flag) -> Self:
        """With another stock, and `flag` set where that differs by 1 or more."""
        moved = np.abs(stock - self.stock) >= 1
        return replace(self, stock=stock, flags=self.flags | moved * np.uint16(flag))

    def zeroed(self, where: Mask) -> Self:
        """With no stock where land cover says that there is none, if the radar saw it."""
        where = where & np.isfinite(self.stock)
        stock, sd = (np.where(where, np.float32(0), a) for a in (self.stock, self.sd))
        flags = np.where(where, np.uint16(Flag.MASKED), self.flags)
        return replace(self, stock=stock, sd=sd, flags=flags)


def band_estimate(site: Site, sums: Sums, correlation: float) -> Estimate:
    """The weighted mean of a band's inverted images, whose errors have this correlation.

    A pixel whose observations were all dropped takes 0 or the maximum, so the map has no holes.
    Derivatives blow up near saturation, so errors are stepped through the inversion instead.
    """
    attenuation = sums.attenuation(site.band)
    channels = sums.channels
    images = sums.kept.max(axis=0)
    limit = (sums.opacity > 0) * site.maximum
    stock = np.where(images == 0, limit, divide(sums.stock, sums.kept_weight, 0))

    opacity = site.forest.opacity(stock, site.band, attenuation).astype(np.float32, copy=False)
    contrast_db = divide(sums.weight, channels, 1)  # since `observe` weights by it
    noise_db, borrowed = sums.typical("noise_db", 0), 2 * sums.borrowed > channels
    error = errors.opacity_sd(opacity, contrast_db, noise_db, borrowed, site.settings.inversion)
    error /= np.sqrt(errors.independent(np.maximum(images, 1, dtype=np.float32), correlation))
    down, up = (
        site.forest.invert(step, site.band, attenuation, site.ceiling) - stock
        for step in errors.gauss_points(opacity, error, site.top_opacity(attenuation))
    )
    sd = np.sqrt((down**2 + up**2) / 2)

    flags = sums.flags(site) | ((images == 0) & (channels > 0)) * np.uint16(Flag.OUT_OF_RANGE)
    gap = np.where(channels > 0, np.float32(0), np.float32(np.nan))
    return Estimate(stock + gap, sd + gap, flags, images, gap + (site.band == "l"))
