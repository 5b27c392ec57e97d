"""How a year's images of one band speak for each AGB.

The images are averaged as opacity, in which the model is linear, and only their mean meets the
curve. Its scatter multiplies the power. The curve's two ends and the scatter at each are fitted to
the area itself, so that a band gets the weight that it earns there.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.inversion import Sums
from stacproc.science.biomasar.settings import LikelihoodSettings
from stacproc.science.biomasar.site import Site
from stacproc.science.biomasar.stand import CLEARED
from stacproc.science.resample import Shape, bilinear, divide, nearest
from stacproc.science.units import NEPERS_PER_DB, from_db

_DARKEST = 0.05  # of the ground's power: a floor that keeps the logarithm finite
_DEBRIS_PIXELS = 30  # the usual brightness of debris counts as this many cleared pixels
_BRIGHTEST_CLEARING = 0.5  # as a share of the contrast in dB
_BRIGHTEST_FIELD = 0.8  # the same for fields and bare land
# As multiples of the speckle that the images show. EM starts above it, since stands add their own
# scatter. It may end below it, since the measure of speckle takes in some real texture.
_FIRST_SCATTER, _LEAST_SPECKLE = 2, 0.5
FEWEST_TO_FIT, MOST_PIXELS = 50, 20_000  # for a statistic of an area


@dataclass(frozen=True)
class MeanImage:
    """The weighted mean of a band's images, in units of γ_veg − γ_ground: ground + opacity."""

    band: str
    log_power: Floats  # 0 where no image is used
    precision: Floats  # over that of the usual pixel; 0 where no image is used
    speckle: float  # the relative SD that is left if all the images' noise averages out
    ground: float
    attenuation: float
    flags: Integers
    observations: Integers
    sensor: str = ""

    @classmethod
    def of(cls, site: Site, sums: Sums, shape: Shape, sensor: str = "") -> Self:
        """On a grid of `shape`. Half floats resolve 0.004 dB, and let a long series fit."""
        ground = float(1 / (from_db(sums.typical("contrast_db", 1)) - 1))
        power = np.maximum(sums.mean_opacity() + np.float32(ground), np.float32(_DARKEST * ground))
        pixels = max(int(np.count_nonzero(sums.weight)), 1)
        speckle = sums.typical("noise_db", 1) / max(sums.channels.sum() / pixels, 1) ** 0.5
        # Speckle is larger where fewer images, or those of less contrast, see a pixel.
        share = np.float32(site.settings.likelihood.speckle_share)
        usual = np.float32(sums.weight.sum() / pixels)
        precision = sums.weight / ((1 - share) * sums.weight + share * usual + np.float32(1e-20))
        return cls(
            site.band,
            np.nan_to_num(np.log(bilinear(power, shape)), copy=False).astype(np.float16),
            nearest(precision.astype(np.float16), shape),
            NEPERS_PER_DB * speckle,
            ground,
            sums.attenuation(site.band),
            nearest(sums.flags(site), shape),
            nearest(sums.seen.max(axis=0), shape),
            sensor,
        )

    @property
    def seen(self) -> Mask:
        return self.precision.view(np.uint16) != 0

    def opacity(self) -> Floats:
        power = np.exp(self.log_power, dtype=np.float32)
        return np.where(self.seen, power - np.float32(self.ground), np.float32(np.nan))

    def without(self, where: Mask) -> Self:
        precision = np.where(where, np.float16(0), self.precision)
        flags, observations = self.flags * ~where, self.observations * ~where
        return replace(self, precision=precision, flags=flags, observations=observations)

    def features(self, pixels: Integers, offsets: Floats | None = None) -> Floats:
        """Rows in which the log-likelihood is linear, so that one matrix product gives it.

        `offsets` are the pixels' lasting errors on bare ground and under an opaque canopy.
        """
        weight = self.precision.take(pixels).astype(np.float32)
        value = self.log_power.take(pixels).astype(np.float32)
        if offsets is None:
            return np.stack([np.sign(weight), weight, weight * value, weight * value * value])
        value, gap = value - offsets[0], offsets[1] - offsets[0]
        terms = 1, value, value * value, gap, value * gap, gap * gap
        return np.stack([np.sign(weight), *(weight * term for term in terms)])


@dataclass(frozen=True)
class BandCurve:
    """A mean image is ground + gain · opacity. Scatter is the SD of its logarithm."""

    opacity: Floats  # at each node
    ground: float
    gain: float
    ground_scatter: float
    canopy_scatter: float
    debris: float  # what a clearing adds to the ground's logarithm
    settings: LikelihoodSettings

    @classmethod
    def first(cls, image: MeanImage, opacity: Floats, s: LikelihoodSettings) -> Self:
        """As the images were calibrated."""
        scatter = _FIRST_SCATTER * max(image.speckle, s.least_scatter_db * NEPERS_PER_DB)
        return cls(opacity, image.ground, 1.0, scatter, scatter, s.debris_db * NEPERS_PER_DB, s)

    def at(self, opacity: Floats) -> Self:
        return replace(self, opacity=opacity)

    @property
    def canopy_share(self) -> Floats:
        """The share of the power that comes from the canopy."""
        canopy = (self.ground + self.gain) * self.opacity
        return canopy / (canopy + self.ground * (1 - self.opacity))

    @property
    def mean(self) -> Floats:
        mean = np.log(self.ground + self.gain * self.opacity)
        mean[CLEARED] += self.debris
        return mean

    @property
    def variance(self) -> Floats:
        share = self.canopy_share
        variance = self.ground_scatter**2 * (1 - share) + self.canopy_scatter**2 * share
        variance[CLEARED] += (self.settings.debris_db * NEPERS_PER_DB) ** 2
        return variance

    def _squares(self) -> Floats:
        """Times `MeanImage.features`, each node's weighted squared residual."""
        mean, share, one = self.mean, self.canopy_share, np.ones(len(self.opacity))
        terms = 0 * one, mean**2, -2 * mean, one, 2 * mean * share, -2 * share, share**2
        return np.stack(terms, 1)

    def coefficients(self, count: int) -> Floats:
        """Times that many `MeanImage.features`, the log-likelihood at (node, pixel)."""
        terms = self._squares()[:, :count] / (-2 * self.variance[:, None])
        terms[:, 0] = -np.log(self.variance) / 2
        return terms.astype(np.float32)

    def refitted(self, image: MeanImage, moments: Floats, with_scatter: bool) -> Self:
        """EM's maximisation: a Gauss–Newton step of the curve, and then its scatter.

        `moments` are the features' sums under the posterior, as (node, feature).
        """
        moments = np.pad(moments.astype(float), ((0, 0), (0, 7 - moments.shape[1])))
        counts, weights, s, variance = moments[:, 0], moments[:, 1], self.settings, self.variance
        if counts.sum() < FEWEST_TO_FIT:
            return self
        share = self.canopy_share
        first = moments[:, 2] - self.mean * weights - share * moments[:, 4]
        second = (self._squares() * moments).sum(axis=1)

        # The steps are in the logarithms of the ground and the gain.
        of_gain = self.gain * self.opacity / (self.ground + self.gain * self.opacity)
        slopes, contrast = np.stack([1 - of_gain, of_gain]), np.array([1.0, -1.0])
        pull = max(s.contrast_weight, 1e-6) * float(np.sum(weights / variance))
        departure = np.log(self.ground / self.gain / image.ground)
        normal = slopes * (weights / variance) @ slopes.T + pull * np.outer(contrast, contrast)
        step = np.linalg.solve(normal, slopes @ (first / variance) - pull * departure * contrast)
        moved = step @ slopes
        ground, gain = np.exp(step) * (self.ground, self.gain)
        excess = first[CLEARED] + (self.debris - moved[CLEARED]) * weights[CLEARED]
        usual_debris = _DEBRIS_PIXELS * s.debris_db * NEPERS_PER_DB
        debris = (excess + usual_debris) / (weights[CLEARED] + _DEBRIS_PIXELS)
        debris = np.clip(debris, 0, _BRIGHTEST_CLEARING * np.log1p(gain / ground))
        fitted = replace(self, ground=ground, gain=gain, debris=debris)
        if not with_scatter:
            return fitted

        # Each end's variance moves by the ratio of the observed to the modelled one near that end.
        squares = np.maximum(second - 2 * moved * first + moved**2 * weights, 0)
        parts = np.stack([1 - share, share]) / variance**2
        ends = np.array([self.ground_scatter, self.canopy_scatter])
        usual = max(s.contrast_weight, 1e-6) * counts.sum() * ends[::-1] ** -2
        ends *= np.sqrt((parts @ squares + usual) / (parts @ (counts * variance) + usual))
        return fitted.with_scatter(*np.maximum(ends, _LEAST_SPECKLE * image.speckle))

    def with_scatter(self, ground: float, canopy: float) -> Self:
        least = self.settings.least_scatter_db * NEPERS_PER_DB
        return replace(self, ground_scatter=max(ground, least), canopy_scatter=max(canopy, least))

    def over_ground(self, median: float, scatter: float) -> Self:
        """For land whose treeless pixels have this logarithm. A canopy on it looks as any other."""
        canopy = self.ground + self.gain
        brightest = self.ground * (canopy / self.ground) ** _BRIGHTEST_FIELD
        ground = min(float(np.exp(median)), brightest)
        scatter = float(np.hypot(max(scatter, self.ground_scatter), median - np.log(ground)))
        return replace(self, ground=ground, gain=canopy - ground, ground_scatter=scatter)

    def under_canopy(self, median: float, scatter: float, opacity: float) -> Self:
        """For a forest that has this logarithm at this opacity, and the same contrast."""
        factor = float(np.exp(median)) / (self.ground + self.gain * opacity)
        scaled = replace(self, ground=self.ground * factor, gain=self.gain * factor)
        return scaled.with_scatter(self.ground_scatter, max(scatter, self.canopy_scatter))

    def information(self, nodes: Floats) -> Floats:
        """Fisher's information on AGB at each node above a clearing."""
        standing = np.s_[CLEARED + 1 :]
        slope = np.gradient(self.mean[standing], nodes[standing])
        return divide(np.maximum(slope, 1e-9) ** 2, self.variance[standing])
