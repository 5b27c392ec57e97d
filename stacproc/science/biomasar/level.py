"""The regional level of biomass, from the best evidence at hand.

Self-calibration ties backscatter to tree cover, so the radar tells stands apart but cannot say how
much a stand of a given cover holds. That is the level. It starts from the cover and the zone's
defaults. A canopy height map, and after it a map of AGB, each rescale it where they have values,
by making the trees taller or shorter under the same cover: `q` changes and the allometry does not.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy.ndimage import correlate

from stacproc.grid import PIXEL_M, PIXELS_PER_DEGREE
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar import scatter
from stacproc.science.biomasar.cover import (
    DENSE_PERCENT,
    FOREST_PERCENT,
    WOODLAND_HEIGHT_M,
    CoverTable,
    cover_table,
    percent_index,
)
from stacproc.science.biomasar.model import sort_into_kinds
from stacproc.science.resample import (
    bilinear,
    box_mean,
    cell_counts,
    cell_means,
    cell_sums,
    nearest,
)


class Basis(StrEnum):
    """What a level can rest on, from the best to the worst. Items record these values."""

    PLOTS = "plots"
    PROFILE = "profile"
    BIOMASS_PRIOR = "biomass_prior"
    CANOPY_HEIGHT = "canopy_height"
    TREE_COVER = "tree_cover"
    DEFAULT = "default"


MAXIMUM_OVER_DENSE = 1.2  # ATBD 3.17.1
FACTOR_LIMITS = (0.1, 5.0)  # a map that differs more from what the cover implies has a wrong unit

# Relative SDs of a region's mean. docs/method.md gives the grounds for each.
_DEFAULT_ERROR = 0.4
_WOODLAND_ERROR = 0.5
_COVER_MAP_ERROR = 0.18  # beside the allometry's
_HEIGHT_MAP_ERROR = 0.15  # of the height, beside the allometry's
_GIVEN_MAXIMUM_ERROR = 0.2
_PRIOR_ERROR, _LEAST_PRIOR_ERROR = 0.2, 0.15  # without and with a layer of SDs
_SHARED_PRIOR_SD = 0.5  # the part of a prior's SDs that does not average out
_USUAL_HEIGHT_M = 20.0  # at which an error of p2 is turned into one of AGB

# Where the profile gives a maximum, closed forest holds the ATBD's share of it if at most a fifth
# of the forest is dense, and 0.6 of it if all is: the mean of many lies below that of the best few.
_DENSE_SHARES, _CLOSED_OF_MAXIMUM = (0.2, 1.0), (1 / MAXIMUM_OVER_DENSE, 0.6)
_TYPICAL_OF_MAXIMUM = 0.5  # forest of all ages, as in a class map

_CELL_PIXELS = PIXELS_PER_DEGREE / 10  # a layer rescales the level in cells of 0.1°
_KERNEL = np.exp(-0.5 * np.add.outer(*[np.arange(-2, 3) ** 2] * 2))  # a Gaussian of one cell
# Radii in the layer's own pixels: of the surroundings whose AGB weights a pixel, and of the blur
# that its pixels and their interpolation give. The first is this many map pixels at least.
_WEIGHT_RADIUS, _BLUR_RADIUS, _LEAST_WEIGHT_RADIUS = 1.5, 0.6, 5
# A ratio is shrunk towards 1 as if by so many of the layer's pixels, each counted as 400 m to 1 km
# wide, since finer pixels share their errors.
_SHRINKAGE_PIXELS, _COUNTED_WIDTHS = 2, (4, 10)
_BLANK = 0.02  # a cell with less than this share of the expected AGB holds an untagged fill

# Height maps made from GEDI and optical images level off near 30 m. One that reaches the upper
# pair of heights evidently does not.
_SATURATING_M, _UNSATURATED_M = (24, 30), (36, 42)
_TOP_QUANTILE = 0.99  # of stand heights: the top of the map
_STAND_PIXELS = 9  # over which heights are averaged for that test, so that noise does not count
_SATURATED_GAIN = 0.15  # what a stand at the map's ceiling holds beyond the allometry's value
_HEIGHT_WEIGHT = 0.8  # of a fresh height against the cover, in a pixel's expected AGB
_HEIGHT_LIFETIME_YEARS = 30.0  # in which growth and felling take that weight down by e
_HEIGHT_GAIN = 0.6  # the share of the variance within a cover class that a height explains


@dataclass(frozen=True)
class StartingPoint:
    """The forest parameters before any evidence. `fields` share a shape that may be coarse."""

    fields: Mapping[str, Floats]
    given_maximum: Floats | None  # Mg/ha on the same shape, NaN where the profile has none
    given: Set[str]  # the fields that are the profile's, and so are never changed
    errors: Mapping[str, float]  # the relative SDs of q, p1 and p2

    @property
    def q_is_measured(self) -> bool:
        return "q" in self.given


@dataclass(frozen=True)
class Cover:
    """Tree cover in percent, NaN where it is unknown or since cleared."""

    percent: Floats
    is_share: bool  # made from a class map, so 100 % means "all forest"
    barren: Mask  # land cover that has no biomass


@dataclass(frozen=True)
class LevelLayer:
    """A map of height in metres or of AGB in Mg/ha, NaN in its gaps."""

    values: Floats
    cover: Floats  # as it was in the layer's year, so that later felling leaves the level alone
    pixel_m: float
    age: float  # years between it and the year that is mapped
    outdated: Mask | None = None  # cleared between those years
    sd: Floats | None = None


@dataclass(frozen=True)
class Level:
    """What is known of an area's biomass without radar. Pixel arrays are in Mg/ha."""

    kinds: Integers
    values: Mapping[str, Floats]  # the forest parameters, by kind
    agb_by_cover: Floats  # (kind, percent)
    from_cover: Floats
    from_height: Floats | None
    expected: Floats  # from both; NaN where neither is known
    unexplained: Floats  # each pixel's variance about it, over that in a class of percent cover
    maximum: Floats
    shares: Mapping[Basis, float]  # of the area's biomass, by what its level rests on
    error: float  # the relative SD of the area's total
    factors: Mapping[Basis, float | None]  # by how much each layer rescaled it; None if it is blank


def find_level(
    start: StartingPoint,
    cover: Cover,
    height: LevelLayer | None = None,
    prior: LevelLayer | None = None,
) -> Level:
    """The level of one area. Where `q` was measured, it holds and the layers do not rescale it."""
    model = _AgbModel(_starting_fields(start, cover), start, cover)
    shares, errors = _from_cover(model, start, cover)
    by_height = None if height is None else model.agb_at(height.values)
    factors: dict[Basis, float | None] = {}
    for basis, layer in ((Basis.CANOPY_HEIGHT, height), (Basis.BIOMASS_PRIOR, prior)):
        if layer is None or start.q_is_measured:
            continue
        is_prior = basis is Basis.BIOMASS_PRIOR
        mapped = layer.values if is_prior or by_height is None else by_height
        factor, share, factors[basis] = _rescaling(mapped, model.agb_under(layer.cover), layer)
        model = model.rescaled(factor)
        if is_prior and by_height is not None:
            by_height = by_height * bilinear(factor, by_height.shape)
        shares = {other: part * (1 - share) for other, part in shares.items()} | {basis: share}
        errors[basis] = _prior_error(layer) if is_prior else _height_error(model, start)

    by_cover = model.agb_under(cover.percent)
    expected = by_cover
    unexplained: Floats = np.array(_class_variance(cover), np.float32)
    if height is not None and by_height is not None:
        if height.outdated is not None:
            by_height = np.where(height.outdated, np.float32(np.nan), by_height)
        expected, left = _with_height(by_cover, by_height, height)
        unexplained = unexplained * left
    return Level(
        model.kinds,
        model.values,
        model.table.agb[:, :101],
        by_cover,
        by_height,
        expected,
        unexplained,
        _maximum(expected, model, start, cover),
        shares,
        sum(share * errors[basis] for basis, share in shares.items()),
        factors,
    )


class _AgbModel:
    """Forest parameters sorted into kinds, and the AGB that they give to a cover or a height."""

    def __init__(self, fields: Mapping[str, Floats], start: StartingPoint, cover: Cover) -> None:
        self._fields, self._start, self._cover = fields, start, cover
        kinds, self.values = sort_into_kinds(fields)
        self.kinds = nearest(kinds, cover.percent.shape)
        self.table: CoverTable = cover_table(self.values, cover.is_share, start.q_is_measured)

    def index(self, percent: Floats) -> Integers:
        """Each pixel's place in the flattened table."""
        return percent_index(percent) + self.kinds * self.table.agb.shape[1]

    def agb_under(self, percent: Floats) -> Floats:
        agb = self.table.agb.astype(np.float32).take(self.index(percent))
        return np.where(self._cover.barren, np.float32(0), agb)

    def agb_at(self, height: Floats) -> Floats:
        p1, p2 = (self.values[name].astype(np.float32).take(self.kinds) for name in ("p1", "p2"))
        # A low mean height is one of scattered trees, as a low cover is.
        agb = p1 * height * np.maximum(height, WOODLAND_HEIGHT_M) ** (p2 - 1)
        agb *= 1 + _SATURATED_GAIN * _saturation(height)
        return np.where(self._cover.barren, np.float32(0), agb)

    def rescaled(self, factor: Floats) -> "_AgbModel":
        """With `factor` times the AGB under any cover. `factor` may be coarse."""
        fields = dict(self._fields)
        factor = bilinear(factor, fields["q"].shape)
        fields["q"] = fields["q"] * factor ** (-1 / fields["p2"])
        for name in ("woodland_agb", "typical_agb", "closed_agb"):
            fields[name] = fields[name] * factor
            if (most := self._start.given_maximum) is not None:
                fields[name] = np.fmin(fields[name], most / MAXIMUM_OVER_DENSE)
        for name in {"beta_c", "beta_l"} & fields.keys() - self._start.given:
            fields[name] = fields[name] / factor  # a canopy of the same cover is as opaque
        return _AgbModel(fields, self._start, self._cover)


def _starting_fields(start: StartingPoint, cover: Cover) -> dict[str, Floats]:
    """The forest parameters. Closed and typical forest follow a maximum that the profile gives."""
    fields = dict(start.fields)
    fields["woodland_agb"] = fields["p1"] * WOODLAND_HEIGHT_M ** fields["p2"]
    if (most := start.given_maximum) is not None:
        dense, forest = (
            int(np.count_nonzero(cover.percent >= least))
            for least in (DENSE_PERCENT + 1, FOREST_PERCENT)
        )
        closed = np.interp(dense / max(forest, 1), _DENSE_SHARES, _CLOSED_OF_MAXIMUM)
        for name, share in (("closed_agb", closed), ("typical_agb", _TYPICAL_OF_MAXIMUM)):
            fields[name] = np.where(np.isnan(most), fields[name], most * share)
    return fields


def _from_cover(
    model: _AgbModel, start: StartingPoint, cover: Cover
) -> tuple[dict[Basis, float], dict[Basis, float]]:
    """The shares and errors of a level that rests on cover alone."""
    table = model.table
    counts = np.bincount(model.index(cover.percent)[~cover.barren], minlength=table.agb.size)
    mass = counts.reshape(table.agb.shape) * np.nan_to_num(table.agb) + 1e-12
    saturated, woodland = (
        float(np.average(p, weights=mass)) for p in (table.saturated, table.woodland)
    )
    most = start.given_maximum
    given = 0.0 if most is None else saturated * float(np.isfinite(most).mean())
    sloping = 1 - saturated

    allometric = _allometric_error(model, start, start.errors["q"])
    shares, errors = {Basis.DEFAULT: saturated - given}, {Basis.DEFAULT: _DEFAULT_ERROR}
    parts = {Basis.PROFILE: [(given, _GIVEN_MAXIMUM_ERROR)], Basis.TREE_COVER: []}
    if start.q_is_measured:
        parts[Basis.PROFILE].append((sloping, allometric))
    else:
        error = float(np.hypot(allometric, _COVER_MAP_ERROR))
        parts[Basis.TREE_COVER] += [(sloping - woodland, error), (woodland, _WOODLAND_ERROR)]
    for basis, pairs in parts.items():
        shares[basis] = sum(share for share, _ in pairs)
        errors[basis] = sum(share * error for share, error in pairs) / max(shares[basis], 1e-12)
    return shares, errors


def _allometric_error(model: _AgbModel, start: StartingPoint, height_error: float) -> float:
    """The relative SD of p1 · height^p2, to first order."""
    p2, errors = float(np.mean(model.values["p2"])), start.errors
    terms = errors["p1"], p2 * height_error, p2 * np.log(_USUAL_HEIGHT_M) * errors["p2"]
    return float(np.linalg.norm(terms))


def _height_error(model: _AgbModel, start: StartingPoint) -> float:
    return _allometric_error(model, start, _HEIGHT_MAP_ERROR)


def _prior_error(prior: LevelLayer) -> float:
    if prior.sd is None or not (known := np.isfinite(prior.values + prior.sd)).any():
        return _PRIOR_ERROR
    relative = prior.sd[known].sum() / max(prior.values[known].sum(), 1e-6)
    return float(np.hypot(_LEAST_PRIOR_ERROR, _SHARED_PRIOR_SD * min(relative, 1)))


def _rescaling(
    mapped: Floats, expected: Floats, layer: LevelLayer
) -> tuple[Floats, float, float | None]:
    """The ratio of a layer's AGB to the expected one, smoothed over about 0.2°.

    Returns it in cells of 0.1°, where it falls back to 1 far inside a gap; the share of the area's
    biomass that it reaches; and the ratio over the whole area.
    """
    source_pixels = layer.pixel_m / PIXEL_M
    known = np.isfinite(mapped + expected)
    mass = cell_sums(np.nan_to_num(expected), cells := cell_counts(expected.shape, _CELL_PIXELS))
    # Wooded surroundings count most, since lidar maps give open land some biomass too.
    weight = box_mean(expected, max(_LEAST_WEIGHT_RADIUS, round(_WEIGHT_RADIUS * source_pixels)))
    if source_pixels > 2:  # compare like with like
        expected = box_mean(expected, round(_BLUR_RADIUS * source_pixels))
    theirs, ours = (cell_sums(np.where(known, weight * v, 0), cells) for v in (mapped, expected))
    filled = theirs > _BLANK * ours
    theirs, ours = theirs * filled, ours * filled
    if not ours.any():
        return np.ones(cells, np.float32), 0.0, None
    overall = float(theirs.sum() / ours.sum())
    pixels = _SHRINKAGE_PIXELS * np.clip(source_pixels, *_COUNTED_WIDTHS) ** 2
    shrinkage = pixels * ours.sum() / np.count_nonzero(known)
    theirs, ours = (correlate(sums, _KERNEL, mode="constant") for sums in (theirs, ours))
    factor = np.clip((theirs + shrinkage) / (ours + shrinkage), *FACTOR_LIMITS).astype(np.float32)
    return factor, float(np.average(ours / (ours + shrinkage), weights=mass + 1e-12)), overall


def _class_variance(cover: Cover) -> float:
    return scatter.CLASS_MAP_VARIANCE if cover.is_share else 1.0


def _saturation(height: Floats) -> Floats:
    """From 0 to 1: how likely each height is to have been capped by the height map's saturation."""
    stands = cell_means(height, cell_counts(height.shape, _STAND_PIXELS))
    known = stands[np.isfinite(stands)]
    saturates = (
        np.interp(np.quantile(known, _TOP_QUANTILE), _UNSATURATED_M, (1, 0)) if known.size else 0
    )
    low, high = _SATURATING_M
    return np.clip((height - low) / np.float32(high - low), 0, 1) * np.float32(saturates)


def _with_height(by_cover: Floats, by_height: Floats, height: LevelLayer) -> tuple[Floats, Floats]:
    """Each pixel's expected AGB and unexplained variance. Old or saturated heights count less."""
    freshness = float(np.exp(-height.age / _HEIGHT_LIFETIME_YEARS))
    mixed = by_cover + _HEIGHT_WEIGHT * freshness * (by_height - by_cover)
    expected = np.where(np.isnan(mixed), np.fmax(by_cover, by_height), mixed)
    explained = _HEIGHT_GAIN * freshness * (1 - _saturation(height.values))
    explained = np.where(np.isnan(by_height), np.float32(0), explained)
    return expected, 1 - explained


def _maximum(expected: Floats, model: _AgbModel, start: StartingPoint, cover: Cover) -> Floats:
    """1.2 times dense forest's AGB, or times a pixel's own if that is more (after ATBD 3.17)."""
    forest = (cover.percent >= FOREST_PERCENT) & (expected > 0)
    if forest.any():
        dense = scatter.dense_forest(expected, forest, _class_variance(cover))
    else:
        dense = model.values["typical_agb"].astype(np.float32).take(model.kinds)
    maximum = np.float32(MAXIMUM_OVER_DENSE) * np.fmax(dense, expected)
    if start.given_maximum is None:
        return maximum
    given = nearest(start.given_maximum, maximum.shape).astype(np.float32)
    return np.where(np.isnan(given), maximum, given)
