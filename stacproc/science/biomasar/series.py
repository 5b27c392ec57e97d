"""`joint` through many years at once, forwards and backwards.

Most of a pixel's error lasts from year to year, since it lies in the soil, the slope or the stand's
structure. A series would take it for ever better evidence. So each year is first weighed alone,
which gives that error. It is taken out, and the years then differ by their passing errors alone.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar import scatter
from stacproc.science.biomasar.chain import Chain, RadarYear, Stratum, likelihood
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.biomasar.joint import ITERATIONS, Posterior, as_estimate, moments
from stacproc.science.biomasar.layout import Layout, Surface
from stacproc.science.biomasar.likelihood import (
    FEWEST_TO_FIT,
    MOST_PIXELS,
    BandCurve,
    without_offsets,
)
from stacproc.science.biomasar.stand import CLEARED, NODES
from stacproc.science.units import SD_PER_MAD

_NOMINAL_PASSING = 0.5  # of the variance: it only weights the years in a lasting error
_MOST_ALONE = 8  # years of a sensor, evenly spread, are enough to show a lasting error
_LEAST_LASTING = 0.1  # of the variance

Source = tuple[str, str]
"""A band and a sensor. Its years share their lasting errors."""


class Series:
    """Takes each year's own posterior in order, and keeps its mean images and curves."""

    def __init__(self, first: Posterior) -> None:
        self._first = first
        self._years: list[RadarYear] = []
        self._layout = first.layout

    def add(self, posterior: Posterior) -> None:
        radar, first = posterior.radar, self._first
        if self._years:
            self._layout = self._layout.followed_by(posterior.layout, self._years[-1].year)
        # The curves are tabulated anew, since a later year's layers may give other nodes.
        for band, curves in radar.curves.items():
            attenuation = radar.images[band].attenuation
            opacity = first.level.forest.opacity(first.model.nodes, band, attenuation)
            tables = {"opacity": opacity, "debris_left": first.model.debris_left}
            curves |= {surface: replace(curve, **tables) for surface, curve in curves.items()}
        self._years.append(radar)

    def estimates(self) -> Iterator[Estimate]:
        """Each year's, given all the years."""
        first, nodes = self._first, self._first.model.nodes
        chain = _LinkedYears(first, self._years, self._layout)
        for _ in range(ITERATIONS):
            chain.improve()
        found, standing = moments(chain), nodes[CLEARED + 1 :]
        # What the lasting errors leave unknown of a stand is added back to its variance.
        prior = first.model.settings.visible * scatter.variance(standing) + 1e-6
        unknown = 1 / (1 / prior + chain.lasting_information())
        del chain
        while self._years:
            mean, sd = found.pop(0).astype(np.float32)
            variance = sd * sd + np.interp(mean, standing, unknown).astype(np.float32)
            yield as_estimate(first, self._years.pop(0), mean, variance)


class _YearAlone(NamedTuple):
    position: int  # in the series
    prior: Floats  # at (node, row)
    curves: list[BandCurve]  # by band, with the whole scatter
    table: Floats  # at each node: 1, then each curve's mean, its square, variance and canopy share


class _LinkedYears(Chain):
    """A chain whose curves have the passing scatter, and whose pixels lose their lasting errors."""

    def __init__(self, first: Posterior, years: Sequence[RadarYear], layout: Layout) -> None:
        super().__init__(first.model, years, layout, first.chain.settings)
        self._sources: dict[Source, list[RadarYear]] = defaultdict(list)
        for year in years:
            for band, image in year.images.items():
                self._sources[band, image.sensor].append(year)
        self._lasting: dict[Source, Floats] = {  # variances, as (surface, ground or canopy)
            source: np.array(
                [_split_scatter(first, its, source[0], s) for s in Surface], np.float32
            )
            for source, its in self._sources.items()
            if len(its) > 1 and self.settings.lasting_errors
        }
        self._chosen = {
            its[round(index)].year
            for its in self._sources.values()
            for index in np.linspace(0, len(its) - 1, _MOST_ALONE)
        }
        self._alone = {stratum: list(self._years_alone(stratum)) for stratum in self.strata}

    def improve(self) -> None:
        """It fits how the years differ, and each source's first year keeps its curves.

        A free fit would stretch the map, which the lasting errors leave narrower than its prior.
        """
        held = {source: dict(its[0].curves[source[0]]) for source, its in self._sources.items()}
        super().improve()
        for ((band, sensor), years), surface in product(self._sources.items(), Surface):
            old, new = held[band, sensor][surface], years[0].curves[band][surface]
            for curves in (year.curves[band] for year in years):
                ground = curves[surface].ground * old.ground / new.ground
                canopy = curves[surface].canopy * old.canopy / new.canopy
                curves[surface] = curves[surface].between(ground, canopy)
        self._alone = {stratum: list(self._years_alone(stratum)) for stratum in self.strata}

    def _years_alone(self, stratum: Stratum) -> Iterator[_YearAlone]:
        """The chosen years, which show the lasting errors."""
        states = stratum.start.T
        for index, (year, step) in enumerate(zip(self.years, stratum.steps, strict=True)):
            states, curves = step.matrix().T @ states, []
            if year.year not in self._chosen:
                continue
            for band, image in year.images.items():
                curve = year.curve(band, stratum)
                ends = np.square([curve.ground_scatter, curve.canopy_scatter])
                if (lasting := self._lasting.get((band, image.sensor))) is not None:
                    ends += lasting[stratum.surface]
                curves.append(curve.with_scatter(*np.sqrt(ends)))
            terms = [(c.mean, c.mean**2, c.variance, c.canopy_share) for c in curves]
            table = np.vstack([np.ones(NODES), *terms], dtype=np.float32)
            yield _YearAlone(index, states[:NODES] + states[NODES:], curves, table)

    def features(self, stratum: Stratum, pixels: Integers) -> list[dict[str, Floats]]:
        features = super().features(stratum, pixels)
        rows, lost = self.model.rows.take(pixels), self._loss_year.take(pixels)
        # On ground and under canopy: Σ weight · residual, and Σ weight.
        sums = {source: np.zeros((2, 2, len(pixels)), np.float32) for source in self._lasting}
        for index, prior, curves, table in self._alone[stratum]:
            year, by_band = self.years[index], features[index]
            chances = prior.take(rows, axis=1)
            chances[:, (lost > 0) & (lost <= year.year)] = 1  # the layers no longer know these
            chances *= likelihood(curves, by_band.values(), self.settings.outlier)
            expected = table @ chances
            terms = (expected[1:] / expected[0]).reshape(len(curves), 4, -1)
            for (band, own), (mean, square, variance, share) in zip(
                by_band.items(), terms, strict=True
            ):
                if (source := (band, year.images[band].sensor)) in sums:
                    # A year in which the AGB is certain shows the error best.
                    doubt = np.maximum(square - mean * mean, 0) + _NOMINAL_PASSING * variance
                    ends = np.array([1 - share, share]) / doubt
                    sums[source] += np.array([own[2] - own[1] * mean, own[1]])[:, None] * ends
        offsets = {
            source: total / (weight + 1 / self._lasting[source][stratum.surface, :, None])
            for source, (total, weight) in sums.items()
        }
        for year, by_band in zip(self.years, features, strict=True):
            for band, own in by_band.items():
                if (source := (band, year.images[band].sensor)) in offsets:
                    by_band[band] = without_offsets(own, offsets[source])
        return features

    def lasting_information(self) -> Floats | float:
        """Fisher's information on AGB that the lasting errors allow, at each standing node."""
        found = {}
        for (band, sensor), variances in self._lasting.items():
            curve = self._sources[band, sensor][0].curves[band][Surface.NATURAL]
            found[band] = curve.with_scatter(*np.sqrt(variances[Surface.NATURAL]))
        return sum(curve.information(self.model.nodes) for curve in found.values())


def _split_scatter(first: Posterior, years: list[RadarYear], band: str, surface: Surface) -> Floats:
    """Leave the passing scatter in each year's curve. Returns the lasting variance at both ends."""
    curves = [year.curves[band][surface] for year in years]
    whole = np.square([(one.ground_scatter, one.canopy_scatter) for one in curves])
    passing = _passing_variances(first, years, band, surface)
    # Dark pixels are clipped, which can hide the ground's noise. It is no less than the canopy's.
    passing[:, 0] = np.maximum(passing[:, 0], np.nan_to_num(passing[:, 1]))
    passing = np.fmin(passing, whole)
    for year, one, ends in zip(years, curves, np.sqrt(passing), strict=True):
        year.curves[band][surface] = one.with_scatter(*ends)
    return np.maximum(whole - passing, _LEAST_LASTING * whole).mean(axis=0)


def _passing_variances(
    first: Posterior, years: list[RadarYear], band: str, surface: Surface
) -> Floats:
    """As (year, end): half the variance of the steps to the years beside it. NaN if unknown."""
    fullest = first.level.expected >= np.nanmean(np.append(first.level.expected, 0))
    steps, layout = np.full((len(years) + 1, 2), np.nan), first.layout
    for end, where in enumerate((layout.treeless, fullest & ~layout.treeless)):
        pixels = np.flatnonzero(where & layout.wanted & (layout.surfaces == surface))
        pixels = pixels[:: 1 + len(pixels) // MOST_PIXELS]
        for index in range(1, len(years)):
            a, b = (year.images[band] for year in years[index - 1 : index + 1])
            both = pixels[(a.precision.take(pixels) > 0) & (b.precision.take(pixels) > 0)]
            if len(both) >= FEWEST_TO_FIT:
                step = b.log_power.take(both).astype(float) - a.log_power.take(both)
                steps[index, end] = (SD_PER_MAD * np.median(np.abs(step - np.median(step)))) ** 2
    return (np.fmax(steps[:-1], steps[1:]) + np.fmin(steps[:-1], steps[1:])) / 4
