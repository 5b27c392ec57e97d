"""The error of a CASINO map: scatter about the power law, and the error of its fit."""

from dataclasses import dataclass, replace

import numpy as np

from stacproc.science.arrays import Floats, Mask
from stacproc.science.casino.fit import STATED_SCATTER_DB, Areas, LawPrior, fit_power_law
from stacproc.science.casino.model import Limits, PowerLaw
from stacproc.science.casino.observations import Observations
from stacproc.science.units import from_db, to_db

DRAWS = 64

# Scatter that all channels share looks like biomass, so only calibration areas reveal it, and two
# reveal none. Their residuals are pooled with the stated scatter, which counts as a few areas.
_STATED_WEIGHT = 3
_AMBIGUITIES = 2  # the offset and the scale of w (Eq. 13), which take two degrees of freedom
_CHUNK = 16384  # places at a time, so that all draws of them stay small


@dataclass(frozen=True)
class FittedLaw:
    """A fitted law, with all that the SD of its map needs."""

    law: PowerLaw
    draws: PowerLaw  # refits to resampled calibration areas, along the first axis
    shared_db: float  # scatter common to all polarisations and stacks
    channel_db: float  # scatter of each on its own, mostly speckle
    limits: Limits


@dataclass(frozen=True)
class Prediction:
    """Biomass and its SD in Mg/ha, by place."""

    agb: Floats
    sd: Floats
    low: Mask  # held at the lower limit
    high: Mask
    systematic: float  # the relative SD of the total, from the calibration


def fit_with_errors(areas: Areas, limits: Limits, prior: LawPrior, draws: int = DRAWS) -> FittedLaw:
    """Fit the law, then refit it with the calibration areas' residuals resampled.

    Resampling the areas themselves would say nothing where there are only two. Each refit also
    draws its prior anew, so that what the areas leave open shows in the SD. The draws are seeded.
    """
    law = fit_power_law(areas, limits, prior)
    pool, chances = _residual_pool(law, areas)
    random = np.random.default_rng(0)
    picks = random.choice(pool, (draws // 2, len(areas.agb)), p=chances)
    deviates = random.standard_normal((draws // 2, len(prior)))
    deviates /= np.sqrt(np.mean(deviates**2, axis=0))
    refits = [
        fit_power_law(_shifted(areas, law, sign * pick), limits, _moved(prior, sign * deviate), law)
        for pick, deviate in zip(picks, deviates, strict=True)
        for sign in (1, -1)  # both signs, which centres the draws on the fit
    ]
    stacked = (np.array([getattr(refit, name) for refit in refits]) for name in vars(law))
    shared_db = float(np.sqrt(chances @ pool**2))
    channel_db = _channel_scatter(law, areas.estimation)
    return FittedLaw(law, PowerLaw(*stacked), shared_db, channel_db, limits)


def predict(calibration: FittedLaw, seen: Observations) -> Prediction:
    """Map the places, every one of which must be seen."""
    law, limits = calibration.law, calibration.limits
    agb, variance, w = np.empty((3, len(seen)), np.float32)
    totals = np.zeros(len(calibration.draws.level))
    for start in range(0, len(seen), _CHUNK):
        part = slice(start, start + _CHUNK)
        w[part] = law.w(seen[part]) + to_db(law.ratio)
        agb[part] = law.agb(seen[part], limits)
        departures = calibration.draws.agb(seen[part], limits) - agb[part]
        totals += departures.sum(axis=1)
        scatter = _scatter(calibration, seen[part], w[part])
        variance[part] = np.mean(departures**2, axis=0) + scatter**2
    systematic = float(np.sqrt(np.mean(totals**2)) / agb.sum(dtype=float)) if len(seen) else 0.0
    return Prediction(agb, np.sqrt(variance), w < limits.w[0], w > limits.w[1], systematic)


def cross_validate(areas: Areas, limits: Limits, prior: LawPrior, folds: int = 10) -> Floats:
    """Each calibration area's AGB by a fit that left it out. Needs three areas or more."""
    fold = np.arange(len(areas.agb)) % folds
    estimates = np.empty(len(fold))
    for out in (fold == number for number in np.unique(fold)):
        rest = replace(areas, calibration=areas.calibration[~out], agb=areas.agb[~out])
        estimates[out] = fit_power_law(rest, limits, prior).agb(areas.calibration[out], limits)
    return estimates


def _sensitivity(law: PowerLaw, seen: Observations) -> Floats:
    """dB of backscatter for each dB of AGB: the root mean square α at each place."""
    return np.sqrt(law.weight(seen) / seen.count.sum(axis=0))


def _residuals(law: PowerLaw, areas: Areas) -> Floats:
    """How much brighter each calibration area is than its AGB would make it, in dB."""
    known = areas.calibration
    return (law.w(known) - to_db(areas.agb)) * _sensitivity(law, known)


def _residual_pool(law: PowerLaw, areas: Areas) -> tuple[Floats, Floats]:
    """The residuals to draw from, and the chance of each."""
    count = len(areas.agb)
    freedom = count - _AMBIGUITIES
    own = _residuals(law, areas) * np.sqrt(count / max(freedom, 1))
    # The three-point Gauss–Hermite rule stands for a normal distribution of the stated scatter.
    stated = STATED_SCATTER_DB * np.sqrt(3) * np.array([-1, 0, 1])
    weights = np.append(np.full(count, freedom / count), _STATED_WEIGHT * np.array([1, 4, 1]) / 6)
    return np.append(own, stated), weights / weights.sum()


def _shifted(areas: Areas, law: PowerLaw, residuals: Floats) -> Areas:
    """The areas with other residuals in place of their own."""
    known = areas.calibration
    shift = (residuals - _residuals(law, areas)) / _sensitivity(law, known)
    return replace(areas, calibration=replace(known, s=known.s + np.outer(law.alpha, shift)))


def _moved(prior: LawPrior, deviates: Floats) -> LawPrior:
    """The prior with each mean moved by so many of its SDs."""
    steps = zip(prior, deviates, strict=True)
    return LawPrior(*((mean + z * sd if np.isfinite(sd) else mean, sd) for (mean, sd), z in steps))


def _channel_scatter(law: PowerLaw, seen: Observations) -> float:
    """How far polarisations and stacks disagree about the AGB of one place, in dB."""
    n = law.n[:, None]
    between_stacks = seen.ss - 2 * n * seen.sc + n**2 * seen.cc
    squares = (seen.count * law.misfit(seen, law.w(seen)) ** 2 + between_stacks).sum()
    freedom = seen.count.sum() - len(seen)
    return float(np.sqrt(max(squares, 0) / freedom)) if freedom else STATED_SCATTER_DB


def _scatter(calibration: FittedLaw, seen: Observations, w: Floats) -> Floats:
    """The SD in Mg/ha that scatter about the law gives to places whose AGB is `w` dB."""
    law, limits = calibration.law, calibration.limits
    shared = calibration.shared_db / _sensitivity(law, seen)
    sd = np.sqrt(shared**2 + calibration.channel_db**2 / law.weight(seen))
    # A finite step, because the limits bound the error. At a limit only the inward step is left.
    w = np.clip(w, *limits.w)
    up, down = np.minimum(w + sd, limits.w[1]), np.maximum(w - sd, limits.w[0])
    return (from_db(up) - from_db(down)) * np.maximum(np.minimum(sd / (up - down), 1), 0.5)
