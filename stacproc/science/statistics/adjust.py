"""Adjusting a map to field plots, within the range of biomass that they sample.

The adjustment is a factor on each pixel, so clearings stay clear. Its logarithm is linear in the
logarithm of the map and, given enough plots, in what went into the map: the cover, the height and
each band. Only plots on open land can add an offset. Both fade out beyond the plots' range.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from stacproc.science.arrays import Floats

FEWEST_PLOTS = 5
FEWEST_TO_WEIGH = 100  # plots, to learn how far to trust each of the map's inputs
MAP = "map"
_OFFSET = 10.0  # Mg/ha: keeps logarithms finite, and the scatter above 0, on open land
_INTERCEPT_SD = 3.0  # so wide that it only keeps the search finite; the level is shrunk after it
_OPEN_LAND, _SHIFT_SD = 20.0, 15.0  # Mg/ha: plots below the first allow an offset of that prior SD
_EXPONENT_SD = 0.2  # the prior SD of the power to which the map is raised
_WEIGHT_SD = 0.25  # the prior SD of the factor's logarithm for one SD of an input
_RANGE_QUANTILES = (0.05, 0.99)  # of the map at the plots. Lower values are mostly its noise.
_TRUSTED_QUANTILES = (0.02, 0.98)  # of each term at the plots: it is held beyond them
_LEAST_FADE = np.log(2)  # the adjustment is gone at half and at twice the range's ends
_PLOT_ALLOMETRY_ERROR = 0.07  # shared by all plots, as their trees are weighed by one equation
_FOLDS = 10
_FADE_MARGIN = 1.25  # over the narrowest fade in which the adjusted map would still rise
_REWEIGHTINGS = 3  # after which the weights have settled
# The limit of a sample is put this many mean spacings below its poorest plot. It is no higher than
# what the map gives at this quantile of the plots, since those cannot have been chosen by stock.
_SPACINGS_BELOW, _UNCHOSEN_QUANTILE = 4, 0.25


@dataclass(frozen=True)
class Term:
    """One input's part in the logarithm of the factor: weight · (value − centre)."""

    weight: float
    centre: float
    low: float
    high: float

    def deviation(self, values: Floats) -> Floats:
        """From the centre, within the range of the plots. 0 where the input is missing."""
        return np.nan_to_num(np.clip(values, self.low, self.high) - self.centre)


@dataclass(frozen=True)
class Adjustment:
    """A fit to plots. It is plain numbers, to travel with each job."""

    intercept: float  # the logarithm of the factor at the usual plot
    shift: float  # Mg/ha, added to the map before the factor
    terms: dict[str, Term]
    low: float  # Mg/ha: the range of the map that the plots sample
    high: float
    fade: float  # the width in logarithm over which the adjustment vanishes beyond it
    dispersion: float  # Mg/ha: the plots' variance about the fit, over the fit + _OFFSET
    error: float  # the relative SD of the adjusted mean

    def reach(self, agb: Floats) -> Floats:
        """From 1 within the plots' range to 0 far outside it."""
        low, high, value = (np.log(each + _OFFSET) for each in (self.low, self.high, agb))
        return np.clip(1 - np.maximum(low - value, value - high) / self.fade, 0, 1)

    def __call__(self, agb: Floats, inputs: Mapping[str, Floats]) -> Floats:
        """The adjusted map."""
        values, reach = _term_values(agb, inputs), self.reach(agb)
        parts = (t.weight * t.deviation(values[n]) for n, t in self.terms.items() if n in values)
        return np.maximum(agb + reach * self.shift, 0) * np.exp(
            reach * (self.intercept + sum(parts))
        )

    def sd(self, adjusted: Floats) -> Floats:
        """The plots' scatter about the adjusted map, their own errors included."""
        return np.sqrt(self.dispersion * (adjusted + _OFFSET))


def relative_input(agb: Floats, other: Floats) -> Floats:
    """Another estimate of AGB as an input: the logarithm of its ratio to the map."""
    return np.log((other + _OFFSET) / (agb + _OFFSET))


def _term_values(agb: Floats, inputs: Mapping[str, Floats]) -> dict[str, Floats]:
    return {MAP: np.log(agb + _OFFSET), **inputs}


def fit_adjustment(
    mapped: Floats,
    reference: Floats,
    level_error: float,
    inputs: Mapping[str, Floats] | None = None,
    spread: Floats | float = 0.0,
) -> Adjustment:
    """Fit a map to plots. Few or noisy ones move it only as far as they outweigh `level_error`.

    `spread` is the SD of the map's pixels within each plot, which widens the range that it samples.

    Plots are often laid out in stocked forest alone. Where the map's noise reads such a plot low,
    a plain regression would conclude that all low pixels hold more. So this is a truncated
    regression (Hausman and Wise): it compares each plot with the mean of those stands of its map
    value that hold at least as much as the poorest plot.
    """
    count = len(mapped)
    inputs = inputs if inputs and count >= FEWEST_TO_WEIGH else {}
    low = max(float(np.quantile(mapped - spread, _RANGE_QUANTILES[0])), 0)
    high = float(np.quantile(mapped + spread, _RANGE_QUANTILES[1]))
    terms, prior_sds = _unfitted_terms(_term_values(mapped, inputs))
    fit = Adjustment(0.0, 0.0, terms, low, high, float(_LEAST_FADE), 1.0, level_error)
    if not (mapped.sum() > 0 and reference.sum() > 0):
        return replace(fit, dispersion=_dispersion(mapped, reference))
    ratio = reference.sum() / mapped.sum()
    spacing = (reference.mean() - reference.min()) / count
    poorest = reference.min() - _SPACINGS_BELOW * spacing
    poorest = max(min(poorest, ratio * np.quantile(mapped, _UNCHOSEN_QUANTILE)), 0)
    prior_sds = np.concatenate([[_INTERCEPT_SD, _SHIFT_SD], prior_sds])

    def with_weights(fit: Adjustment, weights: Floats) -> Adjustment:
        pairs = zip(terms.items(), weights[2:].tolist(), strict=True)
        weighted = {name: replace(term, weight=weight) for (name, term), weight in pairs}
        shift = float(weights[1]) if low < _OPEN_LAND else 0.0
        return replace(fit, intercept=float(weights[0]), shift=shift, terms=weighted)

    def sampled(fit: Adjustment) -> Floats:
        adjusted = fit(mapped, inputs)
        return adjusted + _truncation_gain(adjusted, fit.sd(adjusted), poorest)

    def residuals(weights: Floats, fit: Adjustment, sd: Floats) -> Floats:
        misfit = (sampled(with_weights(fit, weights)) - reference) / sd
        return np.concatenate([misfit, weights / prior_sds])

    weights = np.append(np.log(ratio), np.zeros(1 + len(terms)))
    fitted = mapped * ratio
    for _ in range(_REWEIGHTINGS):  # iteratively reweighted, since the scatter grows with the fit
        fit = replace(fit, dispersion=_dispersion(fitted, reference), fade=_fade(fit, weights[0]))
        weights = scipy.optimize.least_squares(residuals, weights, args=(fit, fit.sd(fitted))).x
        fit = with_weights(fit, weights)
        fitted = sampled(fit)

    # The level: the plots' total, shrunk towards the map's by their sampling error.
    variance = _variance_of_mean(fitted - reference) / reference.mean() ** 2
    trust = level_error**2 / (level_error**2 + variance)
    before = sampled(with_weights(fit, 0 * weights)).sum()
    total = before * (reference.sum() / before) ** trust

    def excess(intercept: float) -> float:
        return float(sampled(replace(fit, intercept=intercept)).sum() - total)

    ends = fit.intercept - _INTERCEPT_SD, fit.intercept + _INTERCEPT_SD
    intercept = (
        scipy.optimize.brentq(excess, *ends)
        if excess(ends[0]) < 0 < excess(ends[1])
        else fit.intercept
    )
    error = float(np.hypot(np.sqrt(variance * trust), _PLOT_ALLOMETRY_ERROR))
    dispersion = _dispersion(fitted, reference) * count / max(count - 2, 1)
    return replace(fit, intercept=intercept, dispersion=dispersion, error=min(error, level_error))


def _unfitted_terms(values: Mapping[str, Floats]) -> tuple[dict[str, Term], Floats]:
    """A term of no weight for each input that varies at most plots, and the weights' prior SDs."""
    terms, prior_sds = {}, []
    for name, column in values.items():
        known = column[np.isfinite(column)]
        if 2 * len(known) < len(column):
            continue
        low, high = np.quantile(known, _TRUSTED_QUANTILES).tolist()
        held = np.clip(known, low, high)
        if held.std() > 1e-3:
            terms[name] = Term(0.0, float(held.mean()), low, high)
            prior_sds.append(_EXPONENT_SD if name == MAP else _WEIGHT_SD / held.std())
    return terms, np.array(prior_sds)


def _fade(fit: Adjustment, intercept: float) -> float:
    """Wide enough that the adjusted map still rises with the map all through the fade."""
    term = fit.terms.get(MAP)
    ends = 0 if term is None else term.weight * term.deviation(np.array([term.low, term.high]))
    return float(max(_LEAST_FADE, _FADE_MARGIN * np.max(np.array([-1, 1]) * (intercept + ends))))


def _dispersion(fitted: Floats, reference: Floats) -> float:
    return max(float(np.sum((reference - fitted) ** 2) / np.sum(fitted + _OFFSET)), 1e-4)


def _truncation_gain(mean: Floats, sd: Floats, least: float) -> Floats:
    """How much the mean of a normal variable rises if it is cut off at `least` instead of at 0."""

    def inverse_mills_ratio(z: Floats) -> Floats:
        return np.exp(-0.5 * z**2 - 0.5 * np.log(2 * np.pi) - scipy.special.log_ndtr(-z))

    return sd * (inverse_mills_ratio((least - mean) / sd) - inverse_mills_ratio(-mean / sd))


def _variance_of_mean(residuals: Floats) -> float:
    """The larger of two estimates: from single plots, and from batches of neighbouring plots."""
    runs = [run.mean() for run in np.array_split(residuals, min(_FOLDS, len(residuals)))]
    return float(max(np.var(each, ddof=1) / len(each) for each in (residuals, runs)))


def cross_validate(
    mapped: Floats, reference: Floats, level_error: float, inputs: Mapping[str, Floats]
) -> Floats:
    """Each plot's adjusted value by block cross-validation. A fold is a run of the arrays."""
    predicted, order = np.empty(len(mapped)), np.arange(len(mapped))
    for fold in np.array_split(order, min(_FOLDS, len(order))):
        rest = np.setdiff1d(order, fold)
        held, kept = ({name: v[part] for name, v in inputs.items()} for part in (fold, rest))
        fit = fit_adjustment(mapped[rest], reference[rest], level_error, kept)
        predicted[fold] = fit(mapped[fold], held)
    return predicted
