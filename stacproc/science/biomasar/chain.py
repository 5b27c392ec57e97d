"""The hidden Markov model of `joint`: each pixel's AGB through one year or many.

The layers give a stand's state in their own year, the stand model carries it from year to year, and
each year's radar weighs it. The bands' curves and the rates of clearing and planting are fitted to
a sample of the area by expectation-maximisation (EM).
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import pairwise

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.likelihood import BandCurve, MeanImage
from stacproc.science.biomasar.stand import NODES, StandModel, Step
from stacproc.science.codes import Land

_SAMPLE, _SAMPLE_OF_OTHERS = 4000, 1000  # pixels that EM sees of natural forest, and of the rest
_CHUNK = 2048  # pixels at a time, to stay in the processor's cache


class Surface(IntEnum):
    """Kinds of land that may differ in brightness under the same AGB."""

    NATURAL = 0
    CROP = 1
    BARE = 2
    MANGROVE = 3


class Cohort(IntEnum):
    """Pixels of one surface that share their rates."""

    WOODED = 0
    TREELESS = 1
    BRIGHT = 2  # treeless by the layers, but amid open land that is bright at L-band


SURFACES = np.full(256, Surface.NATURAL, np.uint8)
SURFACES[[Land.CROP, Land.MANGROVE]] = Surface.CROP, Surface.MANGROVE
SURFACES[[Land.BARE, Land.BUILT, Land.ICE, Land.WATER]] = Surface.BARE


@dataclass
class RadarYear:
    """A year's mean images and their curves, by band."""

    year: int
    images: Mapping[str, MeanImage]
    curves: dict[str, dict[Surface, BandCurve]]
    offsets: Mapping[str, Floats] = field(default_factory=dict)  # see `MeanImage.features`

    def features(self, pixels: Integers) -> dict[str, Floats]:
        offsets = {band: values.take(pixels, axis=1) for band, values in self.offsets.items()}
        return {b: image.features(pixels, offsets.get(b)) for b, image in self.images.items()}

    def likelihood(self, surface: Surface, features: Mapping[str, Floats]) -> Floats:
        """At (node, pixel), with a peak of 1 in each pixel."""
        curves = [self.curves[band][surface] for band in features]
        terms = [c.coefficients(len(f)) for c, f in zip(curves, features.values(), strict=True)]
        density = np.hstack(terms) @ np.vstack(list(features.values()))
        density -= density.max(axis=0)
        return np.exp(np.maximum(density, -curves[0].settings.outlier, out=density), out=density)


@dataclass
class Stratum:
    """One cohort of one surface."""

    surface: Surface
    pixels: Integers  # of the flattened area
    sample: Integers
    start: Floats  # see `StandModel.start`
    steps: list[Step]


class Chain:
    """An area's pixels through some years."""

    def __init__(
        self,
        model: StandModel,
        years: Sequence[RadarYear],
        surfaces: Integers,
        cohorts: Integers,
        wanted: Mask,
        loss_year: Integers,
        ages: tuple[int, int],
    ) -> None:
        """`ages` are those of the tree cover and of the land cover, in the first year."""
        self.model, self.years, self._loss_year = model, years, loss_year.ravel()
        self.strata: list[Stratum] = []
        s, codes = model.settings, (surfaces * len(Cohort) + cohorts + 1) * wanted
        for code in np.flatnonzero(np.bincount(codes.ravel())[1:]).tolist():
            surface, cohort = Surface(code // len(Cohort)), Cohort(code % len(Cohort))
            pixels = np.flatnonzero(codes == code + 1)
            lost = self._loss_year[pixels]
            others = pixels[lost == 0]
            sample = others[:: 1 + len(others) // (_SAMPLE_OF_OTHERS if code else _SAMPLE)]
            if len(others) < len(pixels):  # so that a chunk holds few years of loss
                pixels = pixels[np.argsort(lost, kind="stable")]
            usual = s.model_dump(include={"clearing", "cutting", "resuming", "spurting"})
            usual["planting"] = s.bright_planting if cohort is Cohort.BRIGHT else s.planting
            is_field = cohort is not Cohort.WOODED and surface in (Surface.CROP, Surface.BARE)
            steps = [Step(model, years[0].year, max(ages[is_field], 1), usual, is_first=True)]
            steps += [Step(model, b.year, b.year - a.year, usual) for a, b in pairwise(years)]
            mismapped = max(s.mismapped, (cohort is Cohort.WOODED) * min(s.outgrown * ages[0], 0.5))
            start = model.start(0 if surface is Surface.BARE else mismapped)
            self.strata.append(Stratum(surface, pixels, sample, start, steps))

    def improve(self) -> None:
        """One iteration of EM: of every stratum's rates, and of the bands' curves.

        A year alone cannot tell bright fields from planted ones, so it fits the natural surface's
        curve only. A series fits every surface's, but is given its scatter.
        """
        alone = len(self.years) == 1
        moments: dict[tuple[int, str, Surface], Floats] = defaultdict(float)  # type: ignore[arg-type]
        for stratum in (one for one in self.strata if len(one.sample)):
            features = [year.features(stratum.sample) for year in self.years]
            gradients: list[Floats] = []
            posteriors = self._posteriors(stratum, stratum.sample, features, gradients)
            for step, gradient in zip(stratum.steps, reversed(gradients), strict=True):
                step.refit(gradient.astype(float))
            if alone and stratum.surface is not Surface.NATURAL:
                continue
            alike = [one for one in self.strata if one.surface is stratum.surface]
            thinning = sum(len(s.sample) for s in alike) / sum(len(s.pixels) for s in alike)
            weight = thinning * len(stratum.pixels) / len(stratum.sample)
            for index, (chances, by_band) in enumerate(zip(posteriors, features, strict=True)):
                for band, rows in by_band.items():
                    moments[index, band, stratum.surface] += weight * (chances @ rows.T)
        for (index, band, surface), total in moments.items():
            curves, image = self.years[index].curves[band], self.years[index].images[band]
            curves[surface] = own = curves[surface].refitted(image, total, with_scatter=alone)
            if surface in (Surface.CROP, Surface.BARE):  # a canopy on it looks as any other
                canopy = curves[Surface.NATURAL].ground + curves[Surface.NATURAL].gain
                curves[surface] = replace(own, gain=max(canopy - own.ground, 1e-3))

    def chunks(self, where: Mask | None = None) -> Iterator[tuple[Stratum, Integers]]:
        for stratum in self.strata:
            pixels = stratum.pixels if where is None else stratum.pixels[where.take(stratum.pixels)]
            for first in range(0, len(pixels), _CHUNK):
                yield stratum, pixels[first : first + _CHUNK]

    def posteriors(self, stratum: Stratum, pixels: Integers) -> list[Floats]:
        """Each year's chances at (node, pixel), given all the years."""
        return self._posteriors(stratum, pixels, [year.features(pixels) for year in self.years])

    def _posteriors(
        self,
        stratum: Stratum,
        pixels: Integers,
        features: Sequence[Mapping[str, Floats]],
        gradients: list[Floats] | None = None,
    ) -> list[Floats]:
        """Forwards and backwards. `gradients` gets each step's, from the last to the first."""
        rows, lost, count = self.model.rows.take(pixels), self._loss_year.take(pixels), len(pixels)
        alone = len(self.years) == 1 and gradients is None  # then growing or not is all one
        states: list[Floats] = []
        evidence, cleared = [], []
        for year, step, its_features in zip(self.years, stratum.steps, features, strict=True):
            cleared.append(lost * (lost <= year.year))
            lost = lost - cleared[-1]
            if states:
                ahead = _carried(step, states[-1], cleared[-1], forwards=True)
            elif cleared[-1].any():
                ahead = _carried(step, stratum.start[rows].T, cleared[-1], forwards=True)
            else:
                ahead = step.aged(stratum.start, alone).take(rows, axis=1)
            likelihood = year.likelihood(stratum.surface, its_features)
            by_regime = ahead.reshape(-1, NODES, count)
            by_regime *= likelihood
            scale = 1 / ahead.sum(axis=0)
            ahead *= scale
            states.append(ahead)
            evidence.append(likelihood if alone else likelihood * scale)

        posteriors: list[Floats] = []
        behind: Floats = np.ones((2 * NODES, 1), np.float32)
        for index in reversed(range(len(states))):
            joint = states[index] * behind if posteriors else states[index]
            posteriors.append(joint if len(joint) == NODES else joint[:NODES] + joint[NODES:])
            if index or gradients is not None:
                message = (behind.reshape(2, NODES, -1) * evidence[index]).reshape(-1, count)
                if gradients is not None:
                    before = states[index - 1] if index else stratum.start[rows].T
                    gradients.append(before @ message.T)
                if index:
                    behind = _carried(stratum.steps[index], message, cleared[index], forwards=False)
        return posteriors[::-1]


def _carried(step: Step, values: Floats, loss_year: Integers, forwards: bool) -> Floats:
    """Values at (state, pixel) through a step, each pixel's by the matrix of its year of loss."""

    def matrix(year: int) -> Floats:
        return step.matrix(year).T if forwards else step.matrix(year)

    carried = matrix(0) @ values
    for year in np.unique(loss_year[loss_year > 0]).tolist():
        carried[:, loss_year == year] = matrix(year) @ values[:, loss_year == year]
    return carried
