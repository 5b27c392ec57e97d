"""CCI Biomass's self-calibration: backscatter against tree cover (ATBD 4.3.2.1 and 4.4.2)."""

from dataclasses import dataclass, replace

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar import model
from stacproc.science.biomasar.calibration.binning import Binned, standing
from stacproc.science.biomasar.calibration.parameters import (
    ANGLE_CODES,
    ANGLE_STEPS_PER_DEGREE,
    FEWEST_IN_BIN,
    LEAST_CONTRAST_DB,
    LEAST_CONTRAST_SHARE,
    MOST_CONTRAST_DB,
    Calibration,
    Channel,
    Curves,
    binned_by_cover,
)
from stacproc.science.biomasar.calibration.site import (
    FEWEST_PIXELS,
    HIGHEST_OPEN_PERCENT,
    LEAST_SPAN_PERCENT,
    Site,
    noise_db,
)
from stacproc.science.biomasar.cover import DENSE_PERCENT, FOREST_PERCENT
from stacproc.science.biomasar.model import ATTENUATION_DB_M
from stacproc.science.resample import divide
from stacproc.science.units import from_db, to_db
from stacproc.science.usual_backscatter import usual_backscatter

_ANGLE_CLASSES = 9  # of 10° each
_ANGLES = np.arange(ANGLE_CODES) / ANGLE_STEPS_PER_DEGREE
_CLASS_OF_CODE = np.minimum(_ANGLES // 10, _ANGLE_CLASSES - 1).astype(np.uint16)
_L_ATTENUATIONS = np.arange(2, 16) / 10  # dB/m: those that are tried at L-band
_LEAST_CORRELATION = 0.3  # of backscatter with the model, for an angle class to count as fitted
_FEWEST_BINS = 3  # of cover, for a line
_WHOLE_SPAN_PERCENT = 80  # a class map gives only 0 and 100 %: two bins so far apart will do
_FEWEST_TREELESS = 10  # pixels, for their median to stand for the ground
_BRIGHTEST_TREELESS_DB = 1.0  # above the line's intercept; any brighter land is not bare
_LEAST_DENSE_SHARE = 0.005  # of the pixels: fewer may be the cover map's errors
_DARKEST_CANOPY = 0.25  # of the ground: an extrapolated γ_veg could otherwise be negative
_FULL_WEIGHT_PIXELS = 100  # in a cover bin: beyond this its error is the model's, not sampling's

# The smoothing of the angle classes. A class's level has a variance of 1 dB² over its pixels,
# plus this much that no number of pixels removes.
_CLASS_SD_DB = 0.05
_SLOPE_SD_DB, _CURVATURE_SD_DB = 1.0, 0.3  # priors, per 10° and per (10°)²
_EXTRAPOLATED_DEGREES = 5  # half a class: beyond the outer classes the curve stays level


@dataclass(frozen=True)
class _Lines:
    """Each angle class's line of backscatter against modelled opacity. Levels are linear power."""

    ground: Floats
    vegetation: Floats
    attenuation: float
    spanned: Mask  # the cover varies enough for a fit
    good: Mask  # and backscatter follows it
    weights: Floats


def spans(cover: Floats, present: Mask) -> Mask:
    """Whether the cover bins present (last axis) reach far enough to extrapolate to the ground."""
    lowest = np.where(present, cover, np.inf).min(axis=-1)
    reach = np.where(present, cover, -np.inf).max(axis=-1) - lowest
    enough = (present.sum(axis=-1) >= _FEWEST_BINS) | (reach >= _WHOLE_SPAN_PERCENT)
    return (lowest <= HIGHEST_OPEN_PERCENT) & (reach >= LEAST_SPAN_PERCENT) & enough


def calibrate(site: Site, channel: Channel) -> Calibration | None:
    """Fit γ_ground and γ_veg to a channel's backscatter, in each class of incidence angle.

    Where the fit fails, the result has the band's stated contrast. None if the channel sees too
    few pixels of known cover.
    """
    sample, power = site.sample(channel)
    if len(power) < FEWEST_PIXELS:
        return None
    decibels = to_db(power)
    if channel.angle is None:
        classes, angles = np.zeros(len(power), np.uint16), np.full(1, np.nan)
    else:
        codes = sample.of(channel.angle)
        classes, angles = _CLASS_OF_CODE.take(codes), _mean_angles(codes)
    curves = binned_by_cover(site.band, classes, sample.percent, decibels, angles)
    lines = _fit_lines(site, curves)

    dense = sample.percent > DENSE_PERCENT
    has_dense = np.count_nonzero(dense) >= max(FEWEST_PIXELS, _LEAST_DENSE_SHARE * len(power))
    typical = standing(decibels, dense) if has_dense else np.ones_like(dense)
    medians = Binned(classes[typical], decibels[typical], len(angles)).without_clearings()
    typical_power = _across_angles(angles, medians.quantile(0.5), medians.counts)
    median_cover = np.searchsorted(np.bincount(sample.percent[typical]).cumsum(), typical.sum() / 2)
    stated = Calibration.stated(
        usual_backscatter(site.band, channel.polarisation).contrast,
        (typical_power, float(site.opacity_by_cover(lines.attenuation)[median_cover])),
        lines.attenuation,
        noise_db(channel, sample),
        curves,
    )

    fitted = _fitted(site, lines, stated, bool(has_dense)) if lines.good.any() else None
    if fitted is None:
        return replace(stated, flat=bool(lines.spanned.any()))
    return fitted if site.is_believable(channel, fitted.contrast_db) else stated


def _mean_angles(codes: Integers) -> Floats:
    counts = np.bincount(codes, minlength=ANGLE_CODES)
    return divide(
        np.bincount(_CLASS_OF_CODE, counts * _ANGLES), np.bincount(_CLASS_OF_CODE, counts)
    )


def _candidate_models(site: Site, cover: Floats) -> tuple[Floats, Floats]:
    """The attenuations to try, and the opacity by cover bin under each."""
    usual = ATTENUATION_DB_M[site.band]
    if site.cover_is_share:
        return np.array([usual]), site.opacity_by_cover(usual)[None, -1] * cover[None] / 100
    if site.band == "c":  # Eq. 4-8
        return np.array([usual]), cover[None] / 100
    q = float(site.mean_over_kinds(site.forest.values["q"]))
    height = model.height_from_density(cover / 100, q)  # Eq. 4-15
    return _L_ATTENUATIONS, model.opacity(cover / 100, height, _L_ATTENUATIONS[:, None])


def _fit_lines(site: Site, curves: Curves) -> _Lines:
    """Least squares in every angle class and for every attenuation; the best attenuation wins."""
    cover, counts, decibels = curves.cover, curves.counts, curves.decibels
    present = counts >= FEWEST_IN_BIN
    if site.band == "l" and not site.cover_is_share:
        present &= cover >= FOREST_PERCENT
    spanned = spans(cover, present)
    attenuations, models = _candidate_models(site, cover)
    weights = np.where(present, np.minimum(counts, _FULL_WEIGHT_PIXELS), 0.0)
    total = weights.sum(axis=1)
    share = weights / np.maximum(total, 1)[:, None]
    power = from_db(np.where(present, decibels, 0))

    mean_x, mean_y = models @ share.T, (share * power).sum(axis=1)
    var_x, var_y = models**2 @ share.T - mean_x**2, (share * power**2).sum(axis=1) - mean_y**2
    covariance = models @ (share * power).T - mean_x * mean_y
    slope = divide(covariance, var_x - 1e-12, 0)
    misfit = divide(var_y - slope * covariance, mean_y**2, 0) @ (total * spanned)
    best = int(np.argmin(misfit))

    vegetation = mean_y + slope[best] * (1 - mean_x[best])
    ground = vegetation - slope[best]
    correlation = divide(covariance[best], np.sqrt(np.maximum(var_x[best] * var_y, 0)), 0)
    good = spanned & (correlation > _LEAST_CORRELATION)
    # Young trees that the cover map has missed brighten the sparse classes, and with them the
    # intercept. Treeless land measures the ground directly, unless it is oddly bright.
    treeless = np.fmin(from_db(decibels[:, 0]), ground * from_db(_BRIGHTEST_TREELESS_DB))
    ground = np.where((counts[:, 0] >= _FEWEST_TREELESS) & (treeless > 0), treeless, ground)
    ground = np.maximum(ground, vegetation / from_db(MOST_CONTRAST_DB[site.band]))
    attenuation = float(attenuations[best]) if good.any() else ATTENUATION_DB_M[site.band]
    return _Lines(ground, vegetation, attenuation, spanned, good, total * good)


def _fitted(site: Site, lines: _Lines, stated: Calibration, has_dense: bool) -> Calibration | None:
    """Smooth the classes' lines across angles, and take γ_veg from dense forest as the ATBD does.

    None if the contrast is too small to use.
    """
    angles = stated.curves.angles
    ground, vegetation = (
        _across_angles(angles, to_db(np.where(lines.good, values, 1)), lines.weights)
        for values in (lines.ground, lines.vegetation)
    )
    if has_dense:
        anchored = model.vegetation_level(ground, stated.typical_power, stated.typical_opacity)
        # Outside the wet tropics L-band keeps its fitted γ_veg, unless dense forest is brighter.
        keeps_fit = site.band == "l" and not (site.wet_tropics or site.cover_is_share)
        vegetation = np.maximum(vegetation, anchored) if keeps_fit else anchored
    least = LEAST_CONTRAST_DB[site.band]
    by_angle = len(ground) > 1
    usual = round(angles[np.argmax(lines.weights)] * ANGLE_STEPS_PER_DEGREE) if by_angle else 0
    if vegetation[usual] < ground[usual] * from_db(least):
        return None
    contrast_db = float(to_db(vegetation[usual] / ground[usual]))
    # Far from the usual angle the two curves may cross. The ground is the less certain one.
    vegetation = np.maximum(vegetation, _DARKEST_CANOPY * ground)
    least = max(least, LEAST_CONTRAST_SHARE * contrast_db)
    ground = np.minimum(ground, vegetation / from_db(least))
    borrowed = ~lines.good[_CLASS_OF_CODE] if by_angle else None
    return replace(stated.with_fit(ground, vegetation, contrast_db), borrowed_angles=borrowed)


def _across_angles(angles: Floats, decibels: Floats, pixels: Floats | Integers) -> Floats:
    """Ridge regression of the classes' dB on a quadratic in angle, as linear power by angle code.

    The penalty pulls the curve towards a straight line, and that towards a constant, where the
    classes are too few or too close to say more.
    """
    if len(angles) == 1:
        return from_db(decibels)
    known = pixels > 0
    angles, decibels = angles[known], decibels[known]
    weights = 1 / (_CLASS_SD_DB**2 + 1.0 / pixels[known])
    centre = np.average(angles, weights=weights)
    design = np.vander((angles - centre) / 10, 3, increasing=True)
    penalty = np.diag([0, _SLOPE_SD_DB**-2, _CURVATURE_SD_DB**-2])
    terms = np.linalg.solve(design.T * weights @ design + penalty, design.T * weights @ decibels)
    ends = angles.min() - _EXTRAPOLATED_DEGREES, angles.max() + _EXTRAPOLATED_DEGREES
    offset = (np.clip(_ANGLES, *ends) - centre) / 10
    return from_db(terms[0] + offset * (terms[1] + offset * terms[2]))
