"""`joint` through many years at once, forwards and backwards.

Most of a pixel's error lasts from year to year, since it lies in the soil, the slope or the stand's
structure. A series would take it for ever better evidence. So each year is first fitted alone,
which gives that error. It is taken out, and the years then differ by their passing errors alone.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from stacproc.science.arrays import Floats, Mask
from stacproc.science.biomasar import scatter
from stacproc.science.biomasar.chain import RadarYear, Surface
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.biomasar.joint import ITERATIONS, Posterior, as_estimate, moments
from stacproc.science.biomasar.likelihood import FEWEST_TO_FIT, MOST_PIXELS, BandCurve
from stacproc.science.biomasar.stand import CLEARED
from stacproc.science.resample import divide

_SD_PER_MAD = 1.4826
_NOMINAL_PASSING = 0.5  # of the variance: it only weights the years in a lasting error
_LEAST_LASTING = 0.1  # of the variance
# Ground that brightens may have been planted, and its growth must not pass for its lasting error.
# That is then taken from the first years alone, as the later ones exceed them by so many SDs.
_FIRST_YEARS, _RISING_SDS = 2, (1.5, 3.0)


class Series:
    """Takes each year's own posterior in order, and keeps little more than its mean images."""

    def __init__(self, first: Posterior) -> None:
        self._first = first
        self._years: list[RadarYear] = []
        self._bright, self._wanted = first.bright.copy(), first.wanted.copy()
        self._loss_year = first.level.loss_year.copy()
        # By band and sensor, on ground and under canopy: Σ weight · residual, and Σ weight.
        self._residuals: dict[tuple[str, str], Floats] = {}
        self._early: dict[tuple[str, str], Floats] = {}  # the same on ground, in the first years

    def add(self, posterior: Posterior) -> None:
        radar, loss_year = posterior.radar, posterior.level.loss_year
        if self._years:
            np.copyto(self._loss_year, loss_year, where=loss_year > self._years[-1].year)
        self._bright |= posterior.bright
        self._wanted |= posterior.wanted
        for stratum, pixels in posterior.chain.chunks():
            (chances,) = posterior.chain.posteriors(stratum, pixels)
            for band, image in radar.images.items():
                curve = radar.curves[band][stratum.surface]
                terms = curve.mean, curve.mean**2, curve.variance, curve.canopy_share
                mean, square, variance, share = np.array(terms, np.float32) @ chances
                # A year in which the AGB is certain shows the error best.
                doubt = np.maximum(square - mean * mean, 0) + _NOMINAL_PASSING * variance
                weights = np.stack([1 - share, share]) * (image.precision.take(pixels) / doubt)
                if (key := (band, image.sensor)) not in self._residuals:
                    self._residuals[key] = np.zeros((2, 2, image.flags.size), np.float32)
                total, weight = self._residuals[key]
                total[:, pixels] += weights * (image.log_power.take(pixels) - mean)
                weight[:, pixels] += weights
        # The curves are tabulated anew, since a later year's layers may give other nodes.
        first = self._first
        for band, curves in radar.curves.items():
            attenuation = radar.images[band].attenuation
            opacity = first.level.forest.opacity(first.model.nodes, band, attenuation)
            curves |= {surface: curve.at(opacity) for surface, curve in curves.items()}
        self._years.append(radar)
        for key, sums in self._residuals.items():
            if len(self._years_of(*key)) <= _FIRST_YEARS:
                self._early[key] = sums[:, 0].copy()

    def _years_of(self, band: str, sensor: str) -> list[RadarYear]:
        return [y for y in self._years if band in y.images and y.images[band].sensor == sensor]

    def estimates(self) -> Iterator[Estimate]:
        """Each year's, given all the years."""
        first, nodes = self._first, self._first.model.nodes
        lasting = self._take_out_lasting_errors()
        chain = first.chained(self._years, self._bright, self._wanted, self._loss_year)
        for _ in range(ITERATIONS):
            chain.improve()
        found, standing = moments(chain), nodes[CLEARED + 1 :]
        del chain
        # What the lasting errors leave unknown of a stand is added back to its variance.
        prior = first.model.settings.visible * scatter.variance(standing) + 1e-6
        unknown = 1 / (1 / prior + sum(curve.information(nodes) for curve in lasting.values()))
        while self._years:
            mean, sd = found.pop(0).astype(np.float32)
            variance = sd * sd + np.interp(mean, standing, unknown).astype(np.float32)
            yield as_estimate(first, self._years.pop(0), mean, variance)

    def _take_out_lasting_errors(self) -> dict[str, BandCurve]:
        """Give each year its offsets and passing scatter. Returns curves of the lasting scatter."""
        lasting = {}
        for (band, sensor), (total, weight) in self._residuals.items():
            years = self._years_of(band, sensor)
            curve = years[0].curves[band][Surface.NATURAL]
            if len(years) == 1 or not curve.settings.lasting_errors:
                continue
            variances = np.zeros((2, len(Surface)), np.float32)
            for surface in Surface:
                curves = [year.curves[band][surface] for year in years]
                whole = np.square([(one.ground_scatter, one.canopy_scatter) for one in curves])
                passing = np.fmin(self._passing_variances(years, band, surface), whole)
                variances[:, surface] = np.maximum(whole - passing, _LEAST_LASTING * whole).mean(0)
                for year, one, ends in zip(years, curves, np.sqrt(passing), strict=True):
                    year.curves[band][surface] = one.with_scatter(*ends)
            early, early_weight = self._early.pop((band, sensor))
            late, late_weight = total[0] - early, weight[0] - early_weight
            spread = np.sqrt(np.maximum(early_weight * late_weight, 0) * weight[0])
            rise = divide(late * early_weight - early * late_weight, spread, 0)
            forgotten = np.interp(rise, _RISING_SDS, (0, 1)).astype(np.float32)
            total[0] -= forgotten * late
            weight[0] -= forgotten * late_weight
            offsets = total / (weight + 1 / variances.take(self._first.surfaces.ravel(), axis=1))
            for year in years:
                year.offsets = {**year.offsets, band: offsets}
            lasting[band] = curve.with_scatter(*np.sqrt(variances[:, Surface.NATURAL]))
        self._residuals.clear()
        return lasting

    def _passing_variances(self, years: list[RadarYear], band: str, surface: Surface) -> Floats:
        """As (year, end): half the variance of the steps to the years beside it. NaN if unknown."""
        first = self._first
        fullest = first.level.expected >= np.nanmean(np.append(first.level.expected, 0))
        ends: tuple[Mask, Mask] = first.treeless, fullest & ~first.treeless
        steps = np.full((len(years) + 1, 2), np.nan)
        for end, index in product(range(2), range(1, len(years))):
            if index == 1:
                pixels = np.flatnonzero(ends[end] & first.wanted & (first.surfaces == surface))
                pixels = pixels[:: 1 + len(pixels) // MOST_PIXELS]
            a, b = (year.images[band] for year in years[index - 1 : index + 1])
            both = pixels[(a.precision.take(pixels) > 0) & (b.precision.take(pixels) > 0)]
            if len(both) >= FEWEST_TO_FIT:
                step = b.log_power.take(both).astype(float) - a.log_power.take(both)
                steps[index, end] = (_SD_PER_MAD * np.median(np.abs(step - np.median(step)))) ** 2
        return (np.fmax(steps[:-1], steps[1:]) + np.fmin(steps[:-1], steps[1:])) / 4
