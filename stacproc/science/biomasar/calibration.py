"""Self-calibration: one robust fit of an image's backscatter to tree cover (after ATBD 4.3.2.1).

The data are the medians in classes of cover and incidence angle, each weighted by its pixels. The
unknowns are γ_veg and the contrast γ_veg / γ_ground, each a quadratic in angle, and L-band's α.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.binning import Binned
from stacproc.science.biomasar.model import ATTENUATION_DB_M
from stacproc.science.biomasar.site import BINS, FEWEST_PIXELS, Pixels, Site, spans
from stacproc.science.incidence import ANGLE_CODES, ANGLE_STEPS_PER_DEGREE
from stacproc.science.resample import bilinear, divide, inpaint
from stacproc.science.units import NEPERS_PER_DB, from_db, to_db
from stacproc.science.usual_backscatter import usual_backscatter

# The range of a contrast. Below it an image says nothing of biomass. Above it, the curve has run
# to a ground that is darker than any soil.
_CONTRAST_DB = {"c": (0.3, 10.0), "l": (1.0, 14.0)}
_LEAST_AT_ANY_ANGLE = 1 / 3  # of the image's contrast in dB, since the inversion divides by it
_DARKER_FIELDS, _FIELDS_DB = 0.16, 2.0  # open land is seldom so much brighter than that quantile
_SLIGHT_DB = 0.5  # of contrast: not worth giving up an image's own fit for
_LEAST_TROPICAL = 0.5  # of L-band's usual contrast: only frost weakens it more
_ANGLES = np.arange(ANGLE_CODES) / ANGLE_STEPS_PER_DEGREE
_CLASS_OF_CODE = np.minimum(_ANGLES // 10, 8).astype(np.uint16)  # classes of 10°
_EXTRAPOLATED_DEGREES = 5  # half a class: beyond the outer classes the curves stay level
_L_ATTENUATIONS = np.arange(2, 16) / 10  # dB/m: those that are tried at L-band
_PLAIN_STEPS, _ROBUST_STEPS = 3, 5  # of Gauss–Newton, before and with the down-weighting
_NOISE_PAIRS = 4000  # which give the noise to about 2 %
_MEDIAN_STEP = 0.954  # the median size of the difference of two normal values, in SDs

ContrastSource = Literal["fit", "dates", "stated"]
"""Where a contrast is from: the image's own fit, the other dates, or the band's usual value."""


@dataclass(frozen=True)
class Channel:
    """One polarisation of one image. Its arrays share one shape."""

    polarisation: str
    power: Floats  # linear γ⁰, NaN in gaps
    looks: float  # the equivalent number of looks
    angle: Integers | None = None  # see `incidence.angle_codes`
    water: Mask | None = None


@dataclass(frozen=True)
class Curves:
    """Backscatter by tree cover. Two-dimensional arrays are (angle class, cover bin)."""

    angles: Floats  # each class's mean; NaN if it is empty or angles are unknown
    cover: Floats  # each bin's mean
    counts: Floats  # of the image's pixels
    decibels: Floats


@dataclass(frozen=True)
class Calibration:
    """One channel's parameters. Its levels are linear power: one value, or one by angle code."""

    ground: Floats
    vegetation: Floats
    contrast_db: float  # their ratio, where most pixels are
    attenuation: float  # two-way, in dB/m
    curves: Curves  # what it was fitted to
    noise_db: float = 0
    source: ContrastSource = "fit"
    flat: bool = False  # both open and wooded land were seen, and they look alike
    local: Floats | None = None  # a coarse map of a factor on both levels

    def at(self, channel: Channel) -> list[Floats]:
        """γ_ground and 1 / (γ_veg − γ_ground) at each pixel; scalars if they are uniform."""
        tables = np.array([self.ground, 1 / (self.vegetation - self.ground)], np.float32)
        codes = 0 if channel.angle is None else channel.angle.astype(np.intp)
        ground, gain = (table.take(codes, mode="clip") for table in tables)
        if self.local is None:
            return [ground, gain]
        local = bilinear(self.local, channel.power.shape)
        return [ground * local, gain / local]

    def borrowing(self, site: Site, contrast_db: float) -> "Calibration":
        """With the other dates' contrast. The image keeps its own brightness."""
        fitted = fit(site, self.curves, contrast_db, is_free=False)
        return replace(
            fitted, noise_db=self.noise_db, source="dates", flat=self.flat, local=self.local
        )


def calibrate(site: Site, channel: Channel) -> Calibration | None:
    """Fit a channel. Where that fails, the result has the band's stated contrast.

    None if the channel sees too few pixels of known cover.
    """
    sample, power = site.sample(channel.power, channel.water)
    if len(power) < FEWEST_PIXELS:
        return None
    curves, noise = _binned(site, channel, sample, power), noise_db(channel, sample)
    usual = usual_backscatter(site.band, channel.polarisation).contrast
    counts, flat = np.bincount(sample.percent, sample.stands_for, 101), False
    if spans(counts, site.settings.calibration.least_open_share):
        fitted = fit(site, curves, usual, is_free=True)
        flat = fitted.contrast_db < _CONTRAST_DB[site.band][0]
        if not flat:
            if (least := _least_contrast(site, counts, fitted, usual)) > fitted.contrast_db:
                fitted = fit(site, curves, least, is_free=False)
            fitted = _under_fields(site, channel, fitted, usual)
            return replace(fitted, noise_db=noise, local=_local(site, channel, sample, fitted))
    stated = fit(site, curves, usual, is_free=False)
    local = _local(site, channel, sample, stated)
    return replace(stated, noise_db=noise, source="stated", flat=flat, local=local)


def _least_contrast(
    site: Site, counts: Floats | Integers, fitted: Calibration, usual: float
) -> float:
    """At L-band. The cover's own errors flatten a fit, by their share of the cover's variance."""
    if site.band != "l":
        return 0
    variance = float(np.cov(np.arange(101), aweights=counts, ddof=0))
    share = min(site.settings.calibration.cover_sd**2 / variance, 1)
    lack = share * (usual - fitted.contrast_db)
    least = fitted.contrast_db + lack * (lack > _SLIGHT_DB)
    return float(max(least, _LEAST_TROPICAL * usual * site.wet_tropics))


def _under_fields(site: Site, channel: Channel, fitted: Calibration, usual: float) -> Calibration:
    """At L-band. If a project has planted most open land, the darker fields show the ground."""
    power = channel.power.take(site.fields if site.band == "l" else [])
    if np.count_nonzero(power > 0) < 10 * FEWEST_PIXELS:
        return fitted
    ground = to_db(np.quantile(power[power > 0], [_DARKER_FIELDS]))[0] + _FIELDS_DB
    shown = min(float(np.median(to_db(fitted.vegetation)) - ground), usual)
    lack = max(shown - fitted.contrast_db, 0)
    darker = fitted.ground * 10 ** (-lack / 10)
    return replace(fitted, ground=darker, contrast_db=fitted.contrast_db + lack)


def _local(site: Site, channel: Channel, sample: Pixels, fitted: Calibration) -> Floats | None:
    """Each block's median brightness over the curve's. Those with few pixels lean on the rest."""
    if max(site.blocks) == 1:
        return None
    codes = 0 if channel.angle is None else sample.of(channel.angle)
    ground, vegetation = fitted.ground[codes], fitted.vegetation[codes]
    opacity = site.opacity_by_cover(fitted.attenuation)[sample.percent]
    model = ground + (vegetation - ground) * opacity
    (rows, columns), (height, width) = site.blocks, site.cover.shape
    blocks = sample.rows * rows // height * columns + sample.columns * columns // width
    binned = Binned(blocks, to_db(sample.of(channel.power) / model), rows * columns)
    medians = binned.without_low_outliers().quantile(0.5)
    medians = np.where(binned.counts < FEWEST_PIXELS, np.nan, medians - np.nanmedian(medians))
    return from_db(np.nan_to_num(inpaint(medians.reshape(site.blocks)))).astype(np.float32)


def noise_db(channel: Channel, sample: Pixels) -> float:
    """A channel's noise, from the differences between pixels two apart. At least its speckle.

    Scatter about a class's median would count the differences between stands as noise.
    """
    chosen = np.flatnonzero(sample.most_uniform())
    chosen = chosen[:: 1 + len(chosen) // _NOISE_PAIRS]
    rows, columns = sample.rows[chosen], sample.columns[chosen]
    beside = channel.power[rows, np.abs(columns - 2) % channel.power.shape[1]]
    steps = np.abs(to_db(channel.power[rows, columns][beside > 0] / beside[beside > 0]))
    measured = float(np.median(steps)) / _MEDIAN_STEP if len(steps) else 0
    return max(measured, channel.looks**-0.5 / NEPERS_PER_DB)


def _binned(site: Site, channel: Channel, sample: Pixels, power: Floats) -> Curves:
    classes = np.zeros(len(power), np.uint16)
    angles = np.full(1, np.nan)
    weights = sample.stands_for
    if channel.angle is not None:
        codes = sample.of(channel.angle)
        classes, counts = _CLASS_OF_CODE.take(codes), np.bincount(codes, weights, ANGLE_CODES)
        angles = _means(_CLASS_OF_CODE, _ANGLES, counts, 0)
    bins, shape = sample.bins, (len(angles), BINS)
    cover = np.nan_to_num(_means(bins, sample.percent, weights, BINS))
    index = classes * BINS + bins
    # What clearings are to forest, young trees are to treeless land: outliers on the other side.
    signs = np.where(np.arange(BINS), np.float32(1), np.float32(-1))
    binned = Binned(index, signs.take(bins) * to_db(power), shape[0] * BINS)
    if site.settings.calibration.without_changes:
        binned = binned.without_low_outliers()
    medians = signs * binned.quantile(0.5).reshape(shape)
    medians -= to_db(1 - 1 / (3 * max(channel.looks, 1)))  # speckle's median lies below its mean
    pixels = np.bincount(index, weights, medians.size).astype(float)
    return Curves(angles, cover, pixels.reshape(shape), medians)


def _means(classes: Integers, values: Any, weights: Any, count: int) -> Floats:
    return divide(
        np.bincount(classes, weights * values, count), np.bincount(classes, weights, count)
    )


def fit(site: Site, curves: Curves, contrast_db: float, is_free: bool) -> Calibration:
    """The most probable curve under a Cauchy loss, with a contrast that is free or is held."""
    s, usual = site.settings.calibration, ATTENUATION_DB_M[site.band]
    with_alpha = is_free and s.free_attenuation and site.band == "l"
    with_alpha &= not (site.cover_is_share or site.forest.beta)
    attenuations = _L_ATTENUATIONS if with_alpha else np.array([usual])
    classes, bins = np.nonzero(curves.counts)
    tables = site.opacity_by_cover(attenuations[:, None])
    opacity = np.array([np.interp(curves.cover[bins], np.arange(101), one) for one in tables])
    measured, shares = curves.decibels[classes, bins], curves.counts[classes, bins]
    if not is_free:  # then the curve cannot meet both ends, and the forest's matters
        shares = shares * (opacity[0] ** 2 + 1e-6)
    shares, angles = shares / shares.sum(), np.nan_to_num(curves.angles[classes])
    centre = shares @ angles
    design = np.vander((angles - centre) / 10, 3, increasing=True)

    by_angle = np.maximum([s.slope_sd_db, s.curvature_sd_db], 1e-4)
    held = 1 if is_free else 1e-4
    precision = (
        np.concatenate([[100], by_angle, held * np.append(s.contrast_sd_db, by_angle)]) ** -2
    )
    prior = np.array([shares @ measured, 0, 0, contrast_db, 0, 0])
    terms = np.tile(prior, (len(attenuations), 1))
    for step in range(_PLAIN_STEPS + _ROBUST_STEPS + 1):
        ground = (1 - opacity) * from_db(-np.clip(terms[:, 3:] @ design.T, -20, 20))
        residuals = measured - terms[:, :3] @ design.T - to_db(opacity + ground)
        outlying = 1 + (residuals / s.outlier_db) ** 2
        weights = shares / s.level_sd_db**2 / (outlying if step >= _PLAIN_STEPS else 1)
        of_ground = (ground / (opacity + ground))[..., None]
        slopes = np.concatenate(np.broadcast_arrays(design, -of_ground * design), axis=2)
        weighted = slopes.transpose(0, 2, 1) * weights[..., None, :]
        pull = weighted @ residuals[..., None] - (precision * (terms - prior))[..., None]
        terms = terms + np.linalg.solve(weighted @ slopes + np.diag(precision), pull)[..., 0]
        terms[:, 3] = np.minimum(terms[:, 3], _CONTRAST_DB[site.band][1])
    loss = np.log(outlying) @ shares * (s.outlier_db / s.level_sd_db) ** 2
    loss += (terms - prior) ** 2 @ precision
    loss += (np.log(attenuations / usual) / s.attenuation_sd) ** 2
    best = int(np.argmin(loss))

    ends = angles.min() - _EXTRAPOLATED_DEGREES, angles.max() + _EXTRAPOLATED_DEGREES
    offsets = (np.clip(_ANGLES, *ends) - centre) / 10 if len(curves.angles) > 1 else np.zeros(1)
    vegetation, contrast = terms[best].reshape(2, 3) @ np.vander(offsets, 3, increasing=True).T
    least = max(_CONTRAST_DB[site.band][0], _LEAST_AT_ANY_ANGLE * terms[best, 3])
    levels = from_db(vegetation - np.maximum(contrast, least)), from_db(vegetation)
    return Calibration(*levels, float(terms[best, 3]), float(attenuations[best]), curves)
