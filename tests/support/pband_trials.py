"""The CASINO paper's experiment (its section 3.5), repeated on simulated sites."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.random import Generator
from scipy.optimize import lsq_linear

from stacproc.science.arrays import Floats, Integers
from stacproc.science.casino.fit import NO_PRIOR, Areas, LawPrior, fit_power_law
from stacproc.science.casino.model import Limits, PowerLaw
from stacproc.science.casino.observations import Observations
from stacproc.science.casino.uncertainty import DRAWS, fit_with_errors, predict
from stacproc.science.units import from_db, to_db
from tests.support.pband_sites import SITE_PIXEL_M, PaperSite, grow_forest, observe

_AREAS_ACROSS = 15  # the paper has 150 to 300 areas at each site
_AREA_PIXELS = 3  # 150 m, or 2.25 ha
_REFERENCE_ERROR = 0.10  # of the lidar map, or of a field plot (section 5.1)
_LEAST_CALIBRATION_AGB = 100


@dataclass(frozen=True)
class Dataset:
    """One site's sampling areas, as one or two headings see them."""

    seen: Observations
    reference: Floats  # Mg/ha, with error: what is calibrated on and scored against
    truth: Floats

    def draw(self, count: int, random: Generator) -> tuple[Areas, Integers]:
        """Random calibration areas above 100 t/ha, and the indices of all the other areas."""
        eligible = np.flatnonzero(self.reference > _LEAST_CALIBRATION_AGB)
        known = random.choice(eligible, count, replace=False)
        rest = np.setdiff1d(np.arange(len(self.reference)), known)
        return Areas(self.seen[known], self.reference[known], self.seen[rest]), rest


def datasets(site: PaperSite, headings: int, seed: int) -> Iterator[Dataset]:
    """One for each combination of so many of the site's headings. The seed decides the forest."""
    random = np.random.default_rng(seed)
    step = round(site.spacing_m / SITE_PIXEL_M)

    def sample(image: Floats) -> Floats:
        cells = image.reshape(_AREAS_ACROSS, step, _AREAS_ACROSS, step)
        return cells[:, :_AREA_PIXELS, :, :_AREA_PIXELS].mean(axis=(1, 3)).ravel()

    forest = grow_forest(site, (_AREAS_ACROSS * step,) * 2, random)
    truth = sample(forest.agb)
    reference = truth * random.normal(1, _REFERENCE_ERROR, truth.shape)
    stacks = []
    for heading in site.headings:
        power, angle = observe(forest, heading, site.angles, random)
        stacks.append(({name: sample(image) for name, image in power.items()}, sample(angle)))
    for chosen in combinations(stacks, headings):
        yield Dataset(Observations.of(chosen), reference, truth)


def casino(areas: Areas) -> PowerLaw:
    """The joint fit, as `run` makes it."""
    return fit_power_law(areas, Limits(), LawPrior())


def casino_without_prior(areas: Areas) -> PowerLaw:
    """The joint fit of the paper's own cost function."""
    return fit_power_law(areas, Limits(), NO_PRIOR)


def calibration_only(areas: Areas, bounded: bool = True) -> PowerLaw:
    """The paper's simplified cases (Fig. 4): linear regression on the calibration areas alone."""
    known, limits = areas.calibration, Limits()
    bounds = np.transpose([limits.level, limits.alpha, limits.n]) if bounded else (-np.inf, np.inf)
    rows = []
    for count, s, c, sc, cc in zip(known.count, known.s, known.c, known.sc, known.cc, strict=True):
        means = np.sqrt(count)[:, None] * np.column_stack([np.ones_like(c), to_db(areas.agb), c, s])
        stacks = np.array([0, 0, cc.sum(), sc.sum()]) / np.sqrt(cc.sum())
        system = np.vstack([means, stacks])
        rows.append(lsq_linear(system[:, :3], system[:, 3], bounds, method="bvls").x)
    law = PowerLaw(*np.transpose(rows))
    return replace(law, ratio=areas.agb.sum() / from_db(np.clip(law.w(known), *limits.w)).sum())


def score(
    dataset: Dataset, tests: int, fit: Callable[[Areas], PowerLaw] = casino, areas: int = 2
) -> Floats:
    """Each test's bias in t/ha and relative RMSD in percent (Table 3), as (test, 2).

    Every `fit` gets the same calibration areas.
    """
    random = np.random.default_rng(0)
    scores = []
    for _ in range(tests):
        drawn, rest = dataset.draw(areas, random)
        reference = dataset.reference[rest]
        error = fit(drawn).agb(drawn.estimation, Limits()) - reference
        scores.append((error.mean(), 100 * np.sqrt(np.mean(error**2)) / reference.mean()))
    return np.array(scores)


def coverage(
    dataset: Dataset, areas: int, random: Generator, draws: int = DRAWS
) -> tuple[float, bool]:
    """For one random calibration: the share of true values within one SD of the map, and whether
    the true total lies within the systematic error."""
    drawn, rest = dataset.draw(areas, random)
    mapped = predict(fit_with_errors(drawn, Limits(), LawPrior(), draws), drawn.estimation)
    error = mapped.agb - dataset.truth[rest]
    total_holds = abs(error.sum()) <= mapped.systematic * mapped.agb.sum()
    return float(np.mean(np.abs(error) <= mapped.sd)), bool(total_holds)
