"""The hidden Markov model of `joint`: each pixel's AGB through one year or many.

The layers give a stand's state in their own year, the stand model carries it from year to year, and
each year's radar weighs it. The bands' curves and the rates of clearing and planting are fitted to
a sample of the area by expectation-maximisation (EM).
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.layout import Cohort, Layout, Surface
from stacproc.science.biomasar.likelihood import BandCurve, MeanImage
from stacproc.science.biomasar.settings import LikelihoodSettings
from stacproc.science.biomasar.stand import NODES, StandModel, Step

_SAMPLE, _SAMPLE_OF_OTHERS = 4000, 1000  # pixels that EM sees of natural forest, and of the rest
_CHUNK, _LEAST_CHUNK = 8192, 4096  # pixel-years and pixels at a time, to stay in the cache


@dataclass
class RadarYear:
    """A year's mean images and their curves, by band."""

    year: int
    images: Mapping[str, MeanImage]
    curves: dict[str, dict[Surface, BandCurve]]

    def curve(self, band: str, stratum: "Stratum") -> BandCurve:
        curve = self.curves[band][stratum.surface]
        return curve if stratum.cohort.is_forest_land else curve.on_open_land


def likelihood(curves: Sequence[BandCurve], features: Collection[Floats], outlier: float) -> Floats:
    """At (node, pixel), with a peak of 1 in each pixel. Curves and features are by band."""
    terms = [c.coefficients[:, : len(f)] for c, f in zip(curves, features, strict=True)]
    density = np.hstack(terms) @ np.vstack(list(features))
    density -= density.max(axis=0)
    return np.exp(np.maximum(density, -outlier, out=density), out=density)


@dataclass(eq=False)
class Stratum:
    """One cohort of one surface."""

    surface: Surface
    cohort: Cohort
    pixels: Integers  # of the flattened area
    sample: Integers
    start: Floats  # see `StandModel.start`
    steps: list[Step]
    outlier: float  # see `LikelihoodSettings`


class Chain:
    """An area's pixels through some years."""

    def __init__(
        self,
        model: StandModel,
        years: Sequence[RadarYear],
        layout: Layout,
        radar: LikelihoodSettings,
    ) -> None:
        self.settings = radar
        self.model, self.years, self._loss_year = model, years, layout.loss_year.ravel()
        self.strata: list[Stratum] = []
        s, ages = model.settings, layout.ages
        # A short series has no other years to go by, so two years keep their whole say.
        of_fields = min(max(radar.field_outlier, 2 * radar.outlier / len(years)), radar.outlier)
        codes = (layout.surfaces * len(Cohort) + layout.cohorts + 1) * layout.wanted
        for code in np.flatnonzero(np.bincount(codes.ravel())[1:]).tolist():
            surface, cohort = Surface(code // len(Cohort)), Cohort(code % len(Cohort))
            pixels = np.flatnonzero(codes == code + 1)
            lost = self._loss_year[pixels]
            others = pixels[lost == 0]
            sample = others[:: 1 + len(others) // (_SAMPLE_OF_OTHERS if code else _SAMPLE)]
            if len(others) < len(pixels):  # so that a chunk holds few years of loss
                pixels = pixels[np.argsort(lost, kind="stable")]
            is_field = cohort is not Cohort.WOODED and surface in (Surface.CROP, Surface.BARE)
            age, usual = max(ages[is_field], 1), cohort.rates(s)
            # Such land's brightness is fitted to itself, so widespread planting cannot be known.
            is_own = cohort is Cohort.TREELESS and surface is not Surface.NATURAL
            most = s.scattered_planting if is_own else 1
            steps = [Step(model, years[0].year, age, cohort.rates(s, True), most, is_first=True)]
            steps += [Step(model, b.year, b.year - a.year, usual, most) for a, b in pairwise(years)]
            mismapped = max(s.mismapped, (cohort is Cohort.WOODED) * min(s.outgrown * ages[0], 0.5))
            start = model.start(0 if surface is Surface.BARE else mismapped)
            outlier = (
                radar.outlier if cohort.is_forest_land or surface is Surface.NATURAL else of_fields
            )
            self.strata.append(Stratum(surface, cohort, pixels, sample, start, steps, outlier))

    def improve(self) -> None:
        """One iteration of EM: of every stratum's rates, and of the bands' curves.

        A year alone cannot tell bright fields from planted ones, so it fits the natural surface's
        curve only, without its bright part. A series fits all, but is given their scatter.
        It leans on open land, since forest that grows everywhere would pass for a brighter ground.
        """
        alone, is_open = len(self.years) == 1, self.model.nodes < self.model.open_agb
        sums: dict[tuple[int, str, Surface], Floats] = defaultdict(float)  # type: ignore[arg-type]
        for stratum in (one for one in self.strata if len(one.sample)):
            features = self.features(stratum, stratum.sample)
            gradients: list[Floats] = []
            posteriors = self._posteriors(stratum, stratum.sample, features, gradients)
            for step, gradient in zip(stratum.steps, reversed(gradients), strict=True):
                step.refit(gradient.astype(float))
            is_natural = stratum.surface is Surface.NATURAL
            if alone and (not is_natural or stratum.cohort is Cohort.BRIGHT):
                continue
            alike = [one for one in self.strata if one.surface is stratum.surface]
            thinning = sum(len(s.sample) for s in alike) / sum(len(s.pixels) for s in alike)
            weight = thinning * len(stratum.pixels) / len(stratum.sample)
            anchors = is_open * (stratum.cohort is Cohort.TREELESS and not alone)
            for index, (chances, by_band) in enumerate(zip(posteriors, features, strict=True)):
                for band, rows in by_band.items():
                    curve = self.years[index].curve(band, stratum)
                    own = weight * curve.sums(chances @ rows.T)
                    more = (self.settings.open_weight - 1) * anchors * own
                    sums[index, band, stratum.surface] += np.stack([own, more])
        for (index, band, surface), (total, more) in sums.items():
            curves, image = self.years[index].curves[band], self.years[index].images[band]
            curves[surface] = new = curves[surface].refitted(image, total, more, with_scatter=alone)
            if surface not in (Surface.NATURAL, Surface.MANGROVE):  # a canopy looks as any other
                curves[surface] = new.between(new.ground, curves[Surface.NATURAL].canopy)

    def chunks(self, where: Mask | None = None) -> Iterator[tuple[Stratum, Integers]]:
        size = max(_CHUNK // len(self.years), _LEAST_CHUNK)
        for stratum in self.strata:
            pixels = stratum.pixels if where is None else stratum.pixels[where.take(stratum.pixels)]
            for first in range(0, len(pixels), size):
                yield stratum, pixels[first : first + size]

    def posteriors(self, stratum: Stratum, pixels: Integers) -> list[Floats]:
        """Each year's chances at (node, pixel), given all the years."""
        return self._posteriors(stratum, pixels, self.features(stratum, pixels))

    def features(self, stratum: Stratum, pixels: Integers) -> list[dict[str, Floats]]:
        """By year and band: see `MeanImage.features`."""
        return [{b: one.features(pixels) for b, one in y.images.items()} for y in self.years]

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
            curves = [year.curve(band, stratum) for band in its_features]
            radar = likelihood(curves, its_features.values(), stratum.outlier)
            by_regime = ahead.reshape(-1, NODES, count)
            by_regime *= radar
            scale = 1 / ahead.sum(axis=0)
            ahead *= scale
            states.append(ahead)
            evidence.append(radar if alone else np.multiply(radar, scale, out=radar))

        posteriors: list[Floats] = []
        behind: Floats = np.ones((2 * NODES, 0 if alone else count), np.float32)
        for index in reversed(range(len(states))):
            joint = states.pop()
            if posteriors:
                joint *= behind
            posteriors.append(joint if len(joint) == NODES else joint[:NODES] + joint[NODES:])
            if index or gradients is not None:
                by_regime = behind.reshape(2, NODES, count)
                by_regime *= evidence.pop()
                if gradients is not None:
                    before = states[-1] if index else stratum.start[rows].T
                    gradients.append(before @ behind.T)
                if index:
                    behind = _carried(stratum.steps[index], behind, cleared[index], forwards=False)
        return posteriors[::-1]


def _carried(step: Step, values: Floats, loss_year: Integers, forwards: bool) -> Floats:
    """Values at (state, pixel) through a step, each pixel's by the matrix of its year of loss."""

    def matrix(year: int) -> Floats:
        return step.matrix(year).T if forwards else step.matrix(year)

    carried = matrix(0) @ values
    for year in np.unique(loss_year[loss_year > 0]).tolist():
        carried[:, loss_year == year] = matrix(year) @ values[:, loss_year == year]
    return carried
