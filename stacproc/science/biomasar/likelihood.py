"""How a year's images of one band speak for each AGB.

The images are averaged as opacity, in which the model is linear, and only their mean meets the
curve. Its scatter multiplies the power. The curve's two ends and the scatter at each are fitted to
the area itself, so that a band gets the weight that it earns there.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.inversion import Sums
from stacproc.science.biomasar.settings import LikelihoodSettings
from stacproc.science.biomasar.site import Site
from stacproc.science.biomasar.stand import CLEARED
from stacproc.science.resample import Shape, bilinear, divide, nearest
from stacproc.science.units import NEPERS_PER_DB, from_db

_DARKEST = 0.5  # of the ground's power. Darker pixels show only that they are open.
_LEAST_GAIN = 1e-3  # a curve must rise, since its gain is fitted in the logarithm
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
        """On a grid of `shape`. Small types let a long series fit: half floats resolve 0.004 dB."""
        ground = float(1 / (from_db(sums.typical("contrast_db", 1)) - 1))
        power = np.maximum(sums.mean_opacity() + np.float32(ground), np.float32(_DARKEST * ground))
        pixels = max(int(np.count_nonzero(sums.weight)), 1)
        speckle = sums.typical("noise_db", 1) / max(sums.channels.sum() / pixels, 1) ** 0.5
        # Speckle is larger where fewer images, or those of less contrast, see a pixel.
        share = np.float32(site.settings.likelihood.speckle_share)
        usual = np.float32(sums.weight.sum() / pixels)
        precision = sums.weight / ((1 - share) * sums.weight + share * usual + np.float32(1e-20))
        counted = sums.flags(site), sums.seen.max(axis=0)
        flags, observations = (one.astype(np.min_scalar_type(one.max())) for one in counted)
        return cls(
            site.band,
            np.nan_to_num(np.log(bilinear(power, shape)), copy=False).astype(np.float16),
            nearest(precision.astype(np.float16), shape),
            NEPERS_PER_DB * speckle,
            ground,
            sums.attenuation(site.band),
            nearest(flags, shape),
            nearest(observations, shape),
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

    def features(self, pixels: Integers) -> Floats:
        """Rows in which the log-likelihood is linear, so that one matrix product gives it."""
        weight = self.precision.take(pixels).astype(np.float32)
        value = self.log_power.take(pixels).astype(np.float32)
        return np.stack([np.sign(weight), weight, weight * value, weight * value * value])


def without_offsets(features: Floats, offsets: Floats) -> Floats:
    """`MeanImage.features` less the pixels' errors on bare ground and under an opaque canopy."""
    seen, weight, first, second = features
    gap, rest = offsets[1] - offsets[0], first - weight * offsets[0]
    second = second - offsets[0] * (first + rest)
    return np.stack([seen, weight, rest, second, weight * gap, rest * gap, weight * gap * gap])


@dataclass(frozen=True)
class BandCurve:
    """A mean image is ground + gain · opacity. Scatter is the SD of its logarithm."""

    opacity: Floats  # at each node
    ground: float
    gain: float
    ground_scatter: float
    canopy_scatter: float
    debris: float  # what a clearing adds to the ground's logarithm
    debris_scatter: float
    debris_left: Floats  # the share of it at each node
    settings: LikelihoodSettings

    @classmethod
    def first(
        cls, image: MeanImage, opacity: Floats, debris_left: Floats, s: LikelihoodSettings
    ) -> Self:
        """As the images were calibrated."""
        scatter = _FIRST_SCATTER * max(image.speckle, s.least_scatter_db * NEPERS_PER_DB)
        debris = s.debris_db * NEPERS_PER_DB
        return cls(opacity, image.ground, 1.0, scatter, scatter, debris, debris, debris_left, s)

    @property
    def canopy(self) -> float:
        return self.ground + self.gain

    def between(self, ground: float, canopy: float) -> Self:
        """With other ends. It keeps rising, however bright the ground."""
        return replace(self, ground=ground, gain=max(canopy - ground, _LEAST_GAIN))

    @cached_property
    def on_open_land(self) -> Self:
        """Where no forest stood, so that only a fresh clearing has debris."""
        return replace(self, debris_left=np.eye(len(self.opacity))[CLEARED])

    @cached_property
    def canopy_share(self) -> Floats:
        """The share of the power that comes from the canopy."""
        canopy = self.canopy * self.opacity
        return canopy / (canopy + self.ground * (1 - self.opacity))

    @cached_property
    def mean(self) -> Floats:
        debris = self.ground * np.expm1(self.debris * self.debris_left) * (1 - self.opacity)
        return np.log(self.ground + debris + self.gain * self.opacity)

    @cached_property
    def variance(self) -> Floats:
        share = self.canopy_share
        variance = self.ground_scatter**2 * (1 - share) + self.canopy_scatter**2 * share
        variance[CLEARED] += self.debris_scatter**2
        return variance

    def _squares(self) -> Floats:
        """Times `MeanImage.features`, each node's weighted squared residual."""
        mean, share, one = self.mean, self.canopy_share, np.ones(len(self.opacity))
        terms = 0 * one, mean**2, -2 * mean, one, 2 * mean * share, -2 * share, share**2
        return np.stack(terms, 1)

    @cached_property
    def coefficients(self) -> Floats:
        """Times `MeanImage.features`, the log-likelihood at (node, pixel)."""
        terms = self._squares() / (-2 * self.variance[:, None])
        terms[:, 0] = -np.log(self.variance) / 2
        return terms.astype(np.float32)

    def sums(self, moments: Floats) -> Floats:
        """At each node: the pixels, their weight, and their weighted residuals and squares.

        `moments` are the features' sums under the posterior, as (node, feature).
        """
        moments = np.pad(moments.astype(float), ((0, 0), (0, 7 - moments.shape[1])))
        first = moments[:, 2] - self.mean * moments[:, 1] - self.canopy_share * moments[:, 4]
        return np.stack([*moments.T[:2], first, (self._squares() * moments).sum(axis=1)])

    def refitted(self, image: MeanImage, sums: Floats, anchors: Floats, with_scatter: bool) -> Self:
        """EM's maximisation: a Gauss–Newton step of the curve, and then its scatter.

        `anchors` are further `sums`, which count for the curve's ends alone.
        """
        (counts, weights, first, second), s, variance = sums, self.settings, self.variance
        if counts.sum() < FEWEST_TO_FIT:
            return self
        share = self.canopy_share
        _, say, residual, _ = (sums + anchors) / variance

        # The steps are in the logarithms of the ground and the gain.
        of_gain = self.gain * self.opacity / (self.ground + self.gain * self.opacity)
        slopes, contrast = np.stack([1 - of_gain, of_gain]), np.array([1.0, -1.0])
        pull = max(s.contrast_weight, 1e-6) * float(np.sum(weights / variance))
        departure = np.log(self.ground / self.gain / image.ground)
        normal = slopes * say @ slopes.T + pull * np.outer(contrast, contrast)
        step = np.linalg.solve(normal, slopes @ residual - pull * departure * contrast)
        moved = step @ slopes
        ground, gain = np.exp(step) * (self.ground, self.gain)
        fitted = replace(self, ground=ground, gain=gain)._with_debris(
            sums[:, CLEARED], moved[CLEARED]
        )
        if not with_scatter:
            return fitted

        # Each end's variance moves by the ratio of the observed to the modelled one near that end.
        squares = np.maximum(second - 2 * moved * first + moved**2 * weights, 0)
        parts = np.stack([1 - share, share]) / variance**2
        ends = np.array([self.ground_scatter, self.canopy_scatter])
        usual = max(s.contrast_weight, 1e-6) * counts.sum() * ends[::-1] ** -2
        ends *= np.sqrt((parts @ squares + usual) / (parts @ (counts * variance) + usual))
        return fitted.with_scatter(*np.maximum(ends, _LEAST_SPECKLE * image.speckle))

    def _with_debris(self, sums: Floats, moved: float) -> Self:
        """From the fresh clearings' `sums`, after the ground has `moved`."""
        (count, weight, first, second), usual = sums, self.settings.debris_db * NEPERS_PER_DB
        debris = first + (self.debris - moved) * weight + _DEBRIS_PIXELS * usual
        most = _BRIGHTEST_CLEARING * np.log1p(self.gain / self.ground)
        extra = max(second - first**2 / max(weight, 1e-9) - count * self.ground_scatter**2, 0)
        return replace(
            self,
            debris=np.clip(debris / (weight + _DEBRIS_PIXELS), 0, most),
            debris_scatter=np.sqrt((extra + _DEBRIS_PIXELS * usual**2) / (count + _DEBRIS_PIXELS)),
        )

    def with_scatter(self, ground: float, canopy: float) -> Self:
        least = self.settings.least_scatter_db * NEPERS_PER_DB
        return replace(self, ground_scatter=max(ground, least), canopy_scatter=max(canopy, least))

    def over_ground(self, median: float, scatter: float) -> Self:
        """For land whose treeless pixels have this logarithm. A canopy on it looks as any other."""
        brightest = self.ground * (self.canopy / self.ground) ** _BRIGHTEST_FIELD
        ground = min(float(np.exp(median)), brightest)
        scatter = float(np.hypot(max(scatter, self.ground_scatter), median - np.log(ground)))
        return replace(self, ground_scatter=scatter).between(ground, self.canopy)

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
