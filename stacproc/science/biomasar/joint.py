"""The joint estimator: one posterior of AGB per pixel, from both bands at once.

Inverting each image and clipping it pulls high biomass down. Here a band's images are averaged as
opacity, where the model is linear, and only the average meets the curve. The curve's two ends, the
scatter about it and the share of the forest that has been cleared are fitted to the area itself by
expectation-maximisation (EM), so that the radar gets the weight that it earns there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar import scatter
from stacproc.science.biomasar.calibration.site import Site
from stacproc.science.biomasar.inversion import Estimate, Sums
from stacproc.science.biomasar.level import Level
from stacproc.science.codes import NO_BIOMASS, among
from stacproc.science.resample import Shape, bilinear, divide, nearest
from stacproc.science.units import NEPERS_PER_DB, from_db

# The prior. AGB is tabulated at nodes.
CLEARED = 0  # the node of forest that has been felled since the cover was mapped; it holds no AGB
_SHARES = np.concatenate([[0, 0], np.linspace(0.05, 1, 38) ** 1.7])  # closest where AGB is low
_MOST_OVER_MAXIMUM = 1.5  # the nodes reach past the area's maximum by up to this factor
_UNEXPLAINED = np.linspace(0.4, scatter.CLASS_MAP_VARIANCE, 8)  # to which each pixel's is rounded
# The share of a stand's departure from its expected AGB that shows in backscatter. The rest lies
# in wood density and girth: it stays out of the prior, and is added to the SD.
_VISIBLE = 0.55
_MISMAPPED = 0.04  # the chance that cover and height say nothing of a stand, as after thinning
_REGROWTH_SHARE = 0.75  # of the area's usual AGB: the mean of a stand that is partly grown or cut
_OPEN_LAND_AGB = 5.0  # in the shrubs and lone trees that maps of cover and height miss
_FIRST_CLEARED = 0.05  # the share of clearings from which EM starts
_CLEARED_LIMITS = (0.01, 0.6)  # the least lets a single clearing be found
_UNKNOWN_CLEARED = 0.3  # where the cover is unknown, which is mostly where it was lost

# The likelihood. Scatter is the SD of the logarithm of power.
_DARKEST = 0.05  # of the ground's power: a floor that keeps the logarithm finite
_SPECKLE_SHARE = 0.5  # of the variance in a usual pixel; only this part falls with more images
_DEBRIS = 1.0 * NEPERS_PER_DB  # how much brighter than bare ground a clearing is, and its SD
_DEBRIS_PIXELS = 30  # that prior brightness counts as this many cleared pixels
_BRIGHTEST_CLEARING = 0.5  # as a share of the contrast in dB
_LEAST_SCATTER = 0.15 * NEPERS_PER_DB  # no set of images is calibrated better
# As multiples of the speckle that the images show. EM starts above it, since stands add their own
# scatter. It may end below it, since the measure of speckle takes in some real texture.
_FIRST_SCATTER, _LEAST_SPECKLE = 2, 0.5
_CONTRAST_WEIGHT = 0.01  # the images' own contrast counts as this share of the sample

_SAMPLE = 6000  # pixels that EM sees
_FEWEST_TO_FIT = 50
_ITERATIONS = 12
_CHUNK = 4096  # pixels at a time, to stay in the processor's cache

# The check of an inverted map. It is left as it is from this far above the posterior's mean to this
# far below it. Noise only inflates it, and where there is next to none the posterior reads high.
_TOLERATED_BIAS = (0.02, 0.06)
_WOODED_AGB = 8.0  # Mg/ha: the two are compared where more than this is expected
_SUSPECT_SHARE = 0.4  # an inverted pixel below this share of its expected AGB may be a clearing


@dataclass(frozen=True)
class MeanImage:
    """The weighted mean of a band's images, in units of γ_veg − γ_ground.

    In those units the model is power = ground + opacity.
    """

    band: str
    power: Floats  # NaN where no image is used
    noise: Floats  # its SD at each pixel, over that of the usual pixel
    speckle: float  # the relative SD that is left if all the images' noise averages out
    ground: float
    attenuation: float
    flags: Integers
    observations: Integers

    def without(self, where: Mask) -> Self:
        return replace(
            self,
            power=np.where(where, np.float32(np.nan), self.power),
            flags=self.flags * ~where,
            observations=self.observations * ~where,
        )


def mean_image(site: Site, sums: Sums, shape: Shape) -> MeanImage:
    """A band's mean image from its sums, on a grid of `shape`."""
    ground = float(1 / (from_db(sums.typical("contrast_db", 1)) - 1))
    attenuation = sums.attenuation(site.band)
    power = np.maximum(sums.mean_opacity() + np.float32(ground), np.float32(_DARKEST * ground))
    images = max(float(sums.seen.sum()) / max(int(np.count_nonzero(sums.seen)), 1), 1)
    speckle = NEPERS_PER_DB * sums.typical("noise_db", 1) / images**0.5
    # Speckle is larger where fewer images, or those of less contrast, see a pixel.
    weight = sums.mean_weight() * np.maximum(sums.seen - sums.feathered, sums.seen > 0)
    usual_weight = weight.sum() / max(int(np.count_nonzero(weight)), 1)
    noise = np.sqrt(1 - _SPECKLE_SHARE + _SPECKLE_SHARE * divide(usual_weight, weight, 1))
    return MeanImage(
        site.band,
        bilinear(power, shape),
        nearest(noise, shape),
        speckle,
        ground,
        attenuation,
        nearest(sums.flags(site.band, site.top_opacity(attenuation)), shape),
        nearest(sums.seen, shape),
    )


class Prior:
    """Each pixel's prior of AGB, as far as cover and height tell it.

    It is a mixture of three parts: a gamma distribution about the expected AGB, a broad one for
    stands that the cover map has wrong, and a point mass for a clearing.
    """

    def __init__(self, level: Level, barren: Mask) -> None:
        index, expected = scatter.classes(level.expected)
        steps = np.interp(level.unexplained, _UNEXPLAINED, np.arange(len(_UNEXPLAINED)))
        self._rows = (index + np.rint(steps).astype(np.intp) * (scatter.ROWS + 1)).ravel()
        counts = np.bincount(index.ravel(), minlength=scatter.ROWS + 1)[: scatter.ROWS]
        counts[0] = max(counts[0] - np.count_nonzero(barren), 0)
        mass = counts * expected
        usual = (
            float(mass @ expected / mass.sum()) if mass.any() else float(level.maximum.mean()) / 2
        )
        self._stocked = np.tile(np.append(expected > usual / 2, False), len(_UNEXPLAINED))

        most = float(level.maximum.max())
        self.nodes = _SHARES * max(
            most, min(scatter.reach(expected[-1]), _MOST_OVER_MAXIMUM * most)
        )
        standing = self.nodes[CLEARED + 1 :]
        edges = np.concatenate([[0], (standing[1:] + standing[:-1]) / 2, standing[-1:]])
        expected = np.hypot(expected, _OPEN_LAND_AGB)[:, None]
        visible = _VISIBLE * _UNEXPLAINED[:, None, None]
        about = _normalised(np.diff(scatter.below(edges, expected, visible)))
        # Half like the area's other stands, and half of any stock, as if partly grown or cut.
        others = _normalised((counts + 1e-9) @ about[-1])
        vague = (others + _normalised(np.diff(-np.exp(-edges / (_REGROWTH_SHARE * usual))))) / 2
        informed = (1 - _MISMAPPED) * about + _MISMAPPED * vague
        unknown = np.broadcast_to(vague, (len(_UNEXPLAINED), 1, len(vague)))
        self._standing = np.concatenate([informed, unknown], axis=1).reshape(-1, len(vague))
        self._unexplained = level.unexplained
        self._use(_FIRST_CLEARED)

    def unseen_variance(self, agb: Floats) -> Floats:
        """The part of each pixel's variance that does not show in backscatter."""
        return (1 - _VISIBLE) * self._unexplained * scatter.variance(agb)

    def log(self, pixels: Integers) -> Floats:
        """The logarithm of the prior at (node, pixel), for indices of the flattened area."""
        return self._log.take(self._rows[pixels], axis=1)

    def refit(self, pixels: Integers, cleared: Floats) -> None:
        """EM's update of the cleared share: the mean chance among well-stocked pixels."""
        if (stocked := self._stocked[self._rows[pixels]]).any():
            self._use(float(np.clip(cleared[stocked].mean(), *_CLEARED_LIMITS)))

    def _use(self, cleared_share: float) -> None:
        self.cleared_share = cleared_share
        cleared = np.full((len(self._standing), 1), cleared_share)
        cleared[scatter.ROWS :: scatter.ROWS + 1] = _UNKNOWN_CLEARED
        table = np.hstack([cleared, (1 - cleared) * self._standing])
        self._log = np.log(np.maximum(table.T, 1e-20), dtype=np.float32)


def _normalised(mass: Floats) -> Floats:
    return mass / np.maximum(mass.sum(axis=-1, keepdims=True), 1e-300)


@dataclass(frozen=True)
class BandModel:
    """A band's mean image is ground + gain · opacity, with a scatter that multiplies it."""

    ground: float
    gain: float
    ground_scatter: float  # the SD of the logarithm on bare ground
    canopy_scatter: float  # and under an opaque canopy
    debris: float = _DEBRIS  # what a clearing adds to the ground's logarithm

    def canopy_share(self, opacity: Floats) -> Floats:
        """The share of the power that comes from the canopy."""
        canopy = (self.ground + self.gain) * opacity
        return canopy / (canopy + self.ground * (1 - opacity))

    def log_power(self, opacity: Floats) -> Floats:
        """The mean logarithm at opacities of (node, any)."""
        mean = np.log(self.ground + self.gain * opacity)
        mean[CLEARED] += self.debris
        return mean

    def scatter(self, opacity: Floats) -> Floats:
        """The SD of the logarithm at the opacity of each node."""
        share = self.canopy_share(opacity)
        variance = self.ground_scatter**2 * (1 - share) + self.canopy_scatter**2 * share
        variance[CLEARED] += _DEBRIS**2
        return np.sqrt(variance)


class Likelihood:
    """The log-normal likelihood of a band's mean image, evaluated on chunks of (node, pixel)."""

    def __init__(self, site: Site, band: MeanImage, nodes: Floats) -> None:
        self.band, self.known = band, np.isfinite(band.power).ravel()
        self.measured = np.where(self.known, np.log(band.power.ravel()), 0).astype(np.float32)
        self.precision = np.where(self.known, band.noise.ravel() ** -2, 0).astype(np.float32)
        stock = site.forest.stock_per_agb[:, None] * nodes
        by_kind = site.forest.opacity(stock, band.band, band.attenuation)
        self._opacities, self.opacity = by_kind.T, site.mean_over_kinds(by_kind)
        scatter = _FIRST_SCATTER * max(band.speckle, _LEAST_SCATTER)
        self.use(BandModel(band.ground, 1.0, scatter, scatter))

    def use(self, curve: BandModel) -> None:
        """Tabulate a curve, for use from now on."""
        self.curve, scatter = curve, curve.scatter(self.opacity)[:, None]
        self._model = curve.log_power(self._opacities).astype(np.float32)
        self._gain = (-0.5 / scatter**2).astype(np.float32)
        self._norm = -np.log(scatter, dtype=np.float32)

    def residuals(self, pixels: Integers, kinds: Integers) -> Floats:
        """Measured minus modelled logarithm."""
        model = self._model if self._model.shape[1] == 1 else self._model.take(kinds, axis=1)
        return self.measured[pixels] - model

    def log(self, pixels: Integers, kinds: Integers) -> Floats:
        """The log-likelihood, but for a constant in each pixel."""
        terms = self.residuals(pixels, kinds)
        terms *= terms
        terms *= self._gain
        terms *= self.precision[pixels]
        terms += self._norm if (known := self.known[pixels]).all() else self._norm * known
        return terms

    def refit(self, pixels: Integers, kinds: Integers, posterior: Floats) -> None:
        """EM's maximisation: a Gauss–Newton step of the curve, and then its scatter."""
        curve, residuals = self.curve, self.residuals(pixels, kinds)
        weighted = posterior * self.precision[pixels]
        weights, first = weighted.sum(axis=1), (weighted * residuals).sum(axis=1)
        counts = posterior @ self.known[pixels].astype(np.float32)
        if counts.sum() < _FEWEST_TO_FIT:
            return
        second, variance = (weighted * residuals**2).sum(axis=1), curve.scatter(self.opacity) ** 2

        # The steps are in the logarithms of the ground and the gain.
        of_gain = curve.gain * self.opacity / (curve.ground + curve.gain * self.opacity)
        slopes, contrast = np.stack([1 - of_gain, of_gain]), np.array([1.0, -1.0])
        pull = _CONTRAST_WEIGHT * float(np.sum(weights / variance))
        departure = np.log(curve.ground / curve.gain / self.band.ground)
        normal = slopes * (weights / variance) @ slopes.T + pull * np.outer(contrast, contrast)
        step = np.linalg.solve(normal, slopes @ (first / variance) - pull * departure * contrast)
        moved = step @ slopes

        squares = second - 2 * moved * first + moved**2 * weights
        share = curve.canopy_share(self.opacity)
        parts = np.stack([1 - share, share]) / variance**2
        # Each end's variance moves by the ratio of the observed to the modelled one near that end.
        usual = (
            _CONTRAST_WEIGHT
            * counts.sum()
            * np.array([curve.canopy_scatter, curve.ground_scatter]) ** -2
        )
        ratios = (parts @ squares + usual) / (parts @ (counts * variance) + usual)
        scatters = np.sqrt(ratios) * (curve.ground_scatter, curve.canopy_scatter)
        ground, gain = np.exp(step) * (curve.ground, curve.gain)
        scatters = np.maximum(scatters, max(_LEAST_SPECKLE * self.band.speckle, _LEAST_SCATTER))
        excess = first[CLEARED] + (curve.debris - moved[CLEARED]) * weights[CLEARED]
        debris = (excess + _DEBRIS_PIXELS * _DEBRIS) / (weights[CLEARED] + _DEBRIS_PIXELS)
        brightest = _BRIGHTEST_CLEARING * np.log1p(gain / ground)
        self.use(BandModel(ground, gain, scatters[0], scatters[1], np.clip(debris, 0, brightest)))


def _fitted(
    site: Site, level: Level, bands: Mapping[str, MeanImage]
) -> tuple[Prior, list[Likelihood], Integers]:
    """The prior and the bands' curves after EM, and the sample of pixels that it saw."""
    prior = Prior(level, among(site.land, NO_BIOMASS))
    likelihoods = [Likelihood(site, band, prior.nodes) for band in bands.values()]
    seen = np.logical_or.reduce([likelihood.known for likelihood in likelihoods])
    usable, kinds = np.flatnonzero(seen & site.usable.ravel()), site.kinds.ravel()
    pixels = usable[np.linspace(0, len(usable) - 1, min(len(usable), _SAMPLE)).astype(np.intp)]
    for _ in range(_ITERATIONS if len(pixels) >= _FEWEST_TO_FIT else 0):
        chances = posterior(prior, likelihoods, kinds, pixels)
        chances /= chances.sum(axis=0)
        prior.refit(pixels, chances[CLEARED])
        for likelihood in likelihoods:
            likelihood.refit(pixels, kinds[pixels], chances)
    return prior, likelihoods, pixels


def check_inversion(
    site: Site, level: Level, bands: Mapping[str, MeanImage], agb: Floats
) -> tuple[Floats, float]:
    """Two corrections of an inverted map, from the posterior of a few of its pixels.

    The first is each pixel's chance that it is not a clearing, whose debris reads as young forest.
    The second is a factor that brings the mean in wooded land to within a few percent of the
    posterior's. AGB is convex in backscatter, so noise inflates an inverted map: by half, and
    more, with one L-band image of open woodland.
    """
    prior, likelihoods, sample = _fitted(site, level, bands)
    kinds, wooded = site.kinds.ravel(), level.expected > _WOODED_AGB
    standing = np.ones(agb.size, np.float32)
    suspects = np.flatnonzero(wooded & (agb > 0) & (agb < _SUSPECT_SHARE * level.expected))
    for start in range(0, len(suspects), _CHUNK):
        part = suspects[start : start + _CHUNK]
        chances = posterior(prior, likelihoods, kinds, part)
        standing[part] = 1 - chances[CLEARED] / chances.sum(axis=0)

    sample = sample[np.isfinite(agb.take(sample)) & wooded.take(sample)]
    inverted, factor = agb.take(sample) @ standing[sample], 1.0
    if len(sample) >= _FEWEST_TO_FIT and inverted > 0:
        chances = posterior(prior, likelihoods, kinds, sample)
        needed = np.log(np.sum(prior.nodes @ chances / chances.sum(axis=0)) / inverted)
        factor = float(np.exp(needed - np.clip(needed, -_TOLERATED_BIAS[0], _TOLERATED_BIAS[1])))
    return standing.reshape(agb.shape), factor


def estimate(site: Site, level: Level, bands: Mapping[str, MeanImage]) -> Estimate:
    """The posterior's mean and SD on the site's grid."""
    prior, likelihoods, _ = _fitted(site, level, bands)
    seen = np.logical_or.reduce([likelihood.known for likelihood in likelihoods])
    kinds = site.kinds.ravel()
    powers = np.vander(prior.nodes, 3, increasing=True).T.astype(np.float32)
    sums = np.full((3, seen.size), np.nan, np.float32)
    pixels = np.flatnonzero(seen)
    for start in range(0, len(pixels), _CHUNK):
        part = pixels[start : start + _CHUNK]
        sums[:, part] = np.einsum("ms,sp->mp", powers, posterior(prior, likelihoods, kinds, part))
    mean, square = (sums[1:] / sums[0]).reshape(2, *site.kinds.shape)

    information = {one.band.band: _information(one, prior.nodes, mean) for one in likelihoods}
    gap = 0 * mean
    return Estimate(
        mean,
        np.sqrt(np.maximum(square - mean**2, 0) + prior.unseen_variance(mean)),
        np.bitwise_or.reduce([band.flags for band in bands.values()]),
        np.add.reduce([band.observations for band in bands.values()], dtype=np.uint16),
        divide(information.get("l", gap), np.add.reduce(list(information.values()))) + gap,
    )


def posterior(
    prior: Prior, likelihoods: Sequence[Likelihood], kinds: Integers, pixels: Integers
) -> Floats:
    """The posterior at (node, pixel), with a peak of 1 in each pixel."""
    density = prior.log(pixels)
    for likelihood in likelihoods:
        density += likelihood.log(pixels, kinds[pixels])
    density -= density.max(axis=0)
    return np.exp(np.maximum(density, -50, out=density), out=density)


def _information(likelihood: Likelihood, nodes: Floats, agb: Floats) -> Floats:
    """The band's Fisher information on AGB at each pixel, which gives the `l_weight` layer."""
    curve, opacity, standing = likelihood.curve, likelihood.opacity, np.s_[CLEARED + 1 :]
    slope = np.gradient(curve.log_power(opacity)[standing], nodes[standing])
    by_node = np.maximum(slope / curve.scatter(opacity)[standing], 1e-9) ** 2
    table = np.interp(np.arange(nodes[-1] + 1), nodes[standing], by_node).astype(np.float32)
    at_agb = table.take(np.nan_to_num(agb).astype(np.intp), mode="clip")
    return at_agb * likelihood.precision.reshape(agb.shape)
