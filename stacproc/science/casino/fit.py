"""The bounded joint fit over calibration and estimation areas (section 2.2.2)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from stacproc.science.arrays import Floats
from stacproc.science.casino.model import Limits, PowerLaw
from stacproc.science.casino.observations import POLARISATIONS, Observations
from stacproc.science.units import from_db, to_db

STATED_SCATTER_DB = 0.8
"""The scatter of an area about the law: the paper's best fits leave about 20 %, at α near 1."""

_STEP = 1e-6  # of the finite differences
_TINY = 1e-4  # dB²: stands in for the variance of a scene that has none


@dataclass(frozen=True)
class Areas:
    """What a fit is made from. Every area must be seen by some stack."""

    calibration: Observations
    agb: Floats  # of the calibration areas, in Mg/ha
    estimation: Observations


class LawPrior(NamedTuple):
    """A mean and an SD for what a few calibration areas leave open (q₁ and q₂ in Eq. 13).

    Areas of like AGB say nothing of α. And from one heading, AGB that varies with incidence angle
    looks just like another n: with two areas Eq. 9 has a valley of equal minima, and the answer
    would be wherever the solver stopped. The defaults for α and n, each averaged over the
    polarisations, describe what the paper found at its sites (section 4.6).
    """

    alpha: tuple[float, float] = (1.0, 0.3)
    n: tuple[float, float] = (2.0, 0.5)
    trend: tuple[float, float] = (0.0, 0.25)  # the correlation of AGB with the angle


NO_PRIOR = LawPrior(*((mean, np.inf) for mean, _ in LawPrior()))
"""Leaves the paper's own cost function."""


def fit_power_law(
    areas: Areas, limits: Limits, prior: LawPrior, start: PowerLaw | None = None
) -> PowerLaw:
    """Minimise Eq. 9 within the limits, then take Snowdon's ratio from the calibration areas.

    Each estimation area's AGB has a closed form, so only the nine parameters are searched, and the
    solver's own bounds stand in for the change of variable in Eq. 12.
    """
    cost = _Cost(areas, limits, prior)
    lower, upper = np.repeat([limits.level, limits.alpha, limits.n], len(POLARISATIONS), axis=0).T
    start = start or _first_guess(areas, limits)
    guess = np.clip(np.concatenate([start.level, start.alpha, start.n]), lower, upper)
    found = least_squares(
        cost.residuals, guess, cost.jacobian, (lower, upper), x_scale=upper - lower, ftol=1e-7
    )
    law = _law(found.x)
    estimates = from_db(np.clip(law.w(areas.calibration), *limits.w))
    return replace(law, ratio=float(areas.agb.sum() / estimates.sum()))


class _Cost:
    """Residuals whose squares sum to Eq. 9, less a constant, plus the prior's three terms."""

    def __init__(self, areas: Areas, limits: Limits, prior: LawPrior) -> None:
        known, unknown = self.known, self.unknown = areas.calibration, areas.estimation
        self.w_known, self.w_limits = to_db(areas.agb), limits.w
        self.known_weight = np.sqrt(known.count / len(known))
        self.unknown_weight = np.sqrt(unknown.count / len(unknown))

        # How stacks differ over one area depends on n alone: cc·(n − sc/cc)² and a constant.
        sc = known.sc.mean(axis=1) + unknown.sc.mean(axis=1)
        cc = known.cc.mean(axis=1) + unknown.cc.mean(axis=1)
        self.n_weight = np.sqrt(cc)
        self.n_measured = np.divide(sc, cc, out=np.zeros_like(sc), where=cc > 0)

        c, s = (np.average(x, axis=0, weights=unknown.count) for x in (unknown.c, unknown.s))
        c_variance, s_variance = max(c.var(), _TINY), max(s.var(), _TINY)
        self.correlate = (c - c.mean()) / np.sqrt(c_variance * s_variance) / len(unknown)

        # Eq. 10 is a mean over areas and a sum over channels, and the prior is scaled to match.
        # Where headings cross, the estimation areas measure n too, and count against its prior.
        channels = known.count.sum(axis=0).mean()
        crossing = unknown.cc.sum() / (unknown.cc.sum() + c_variance * unknown.count.sum())
        areas_used = len(known) + crossing * len(unknown) * np.array([0, 1, 1])
        self.shares = known.count.mean(axis=1) / channels
        self.expected, sd = np.transpose(prior)
        self.prior_weight = np.sqrt(channels / areas_used) * STATED_SCATTER_DB / sd

    def residuals(self, parameters: Floats) -> Floats:
        law = _law(parameters)
        w = np.clip(law.w(self.unknown), *self.w_limits)
        alpha = law.alpha @ self.shares
        found = np.stack([alpha, law.n @ self.shares, alpha * (w @ self.correlate)], axis=-1)
        parts = (
            self.known_weight * law.misfit(self.known, self.w_known),
            self.unknown_weight * law.misfit(self.unknown, w),
            self.n_weight * (law.n - self.n_measured),
            self.prior_weight * (found - self.expected),
        )
        return np.concatenate([part.reshape(*parameters.shape[:-1], -1) for part in parts], axis=-1)

    def jacobian(self, parameters: Floats) -> Floats:
        steps = np.eye(parameters.size + 1, parameters.size) * _STEP
        stepped = self.residuals(parameters + steps)
        return (stepped[:-1] - stepped[-1]).T / _STEP


def _law(parameters: Floats) -> PowerLaw:
    return PowerLaw(*np.split(parameters, 3, axis=-1))


def _first_guess(areas: Areas, limits: Limits) -> PowerLaw:
    """The middle of the intervals of α and n, levelled to pass through the calibration areas."""
    known = areas.calibration
    alpha, n = (np.full(len(POLARISATIONS), np.mean(span)) for span in (limits.alpha, limits.n))
    misfit = PowerLaw(np.zeros_like(alpha), alpha, n).misfit(known, to_db(areas.agb))
    level = -(known.count * misfit).sum(axis=1) / np.maximum(known.count.sum(axis=1), 1)
    return PowerLaw(level, alpha, n)
