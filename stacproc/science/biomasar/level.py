"""The level: what a stand of this cover holds here, and how surely.

Self-calibration ties backscatter to tree cover, so radar tells stands apart but cannot say how much
they hold. The retrieval therefore works in the *reference* AGB of one forest with the area's mean
parameters. The level is the factor that turns that into each pixel's own AGB.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar import evidence, scatter
from stacproc.science.biomasar.ancillary import Ancillary, LevelLayer
from stacproc.science.biomasar.cover import FOREST_PERCENT, MAXIMUM_OVER_DENSE, agb_at, agb_under
from stacproc.science.biomasar.evidence import Statement
from stacproc.science.biomasar.model import ForestModel
from stacproc.science.biomasar.parameters import USUAL_HEIGHT_M, Parameters
from stacproc.science.biomasar.settings import LevelSettings
from stacproc.science.codes import NO_BIOMASS, Land, among
from stacproc.science.resample import bilinear, box_mean, cell_sums, divide

_CURVE_PIXEL_M = 100  # the default curve of cover bends, so it holds for pixels of this size
_LEAST_COMPARED_PERCENT = 30  # two forests' curves are compared at this cover or more
_NOMINAL_SDS = {"q_sd": 0.2, "p1_sd": 0.15, "p2_sd": 0.03}


class Basis(StrEnum):
    """What a level can rest on. Items record these values."""

    PLOTS = "plots"
    PROFILE = "profile"
    BIOMASS_PRIOR = "biomass_prior"
    CANOPY_HEIGHT = "canopy_height"
    TREE_COVER = "tree_cover"
    DEFAULT = "default"


@dataclass(frozen=True)
class Said:
    """What one source says of a whole area."""

    source: str
    basis: Basis
    mean_agb: float | None  # None if it has no values here
    error: float
    weight: float


@dataclass(frozen=True)
class Level:
    """What is known of an area's biomass without radar. Amounts are in reference AGB."""

    parameters: Parameters
    forest: ForestModel
    agb_by_cover: Floats  # for each whole percent
    closed_agb: float
    from_cover: Floats
    from_height: Floats | None
    expected: Floats  # from both, before any loss; NaN where neither is known
    unexplained: Floats  # each pixel's variance about it, over that in a class of percent cover
    loss_year: Integers  # of a clearing that `expected` does not know, or 0
    age: int  # of `expected`, in years
    maximum: Floats
    scale: Floats  # from reference AGB to Mg/ha
    error: float  # the SD of the logarithm of the area's total
    sources: tuple[Said, ...]

    @cached_property
    def without_radar(self) -> Floats:
        """The map that the layers give alone, in Mg/ha."""
        return self.expected * self.scale * (self.loss_year == 0)


def find_level(ancillary: Ancillary, s: LevelSettings, of_volume: bool = False) -> Level:
    """Weigh the cover, any height and any priors."""
    parameters, is_share = Parameters(ancillary, of_volume), ancillary.cover_is_share
    names = "q", "p1", "p2", "closed_agb", "typical_agb"
    local = {name: parameters[name] for name in names} | {"measured": parameters.is_given("q")}
    mean: dict[str, Any] = {name: parameters.mean(values) for name, values in local.items()}
    mean["measured"] = mean["measured"] > 0.5
    treeless = _treeless(ancillary)

    def implied(cover: Floats) -> Floats:
        radius = 0 if mean["measured"] else round((_CURVE_PIXEL_M / ancillary.pixel_m - 1) / 2)
        around = box_mean(cover, radius) if radius > 0 else cover
        agb = agb_under(around, local, is_share, s)
        return agb * divide(cover, around, 0) + 0 * cover if radius > 0 else agb

    by_cover = np.where(treeless, np.float32(0), implied(ancillary.cover))
    # A cover that is younger than the map does not know what stood where it shows a later clearing.
    loss_year = ancillary.loss_year
    by_cover[(loss_year > ancillary.year) & (loss_year <= (ancillary.cover_year or 0))] = np.nan
    blend = _Blend(ancillary, by_cover, treeless, local, s)
    mass = cell_sums(
        np.nan_to_num(by_cover) + np.isfinite(by_cover) * np.float32(1e-3), blend.cells
    )
    base, bases = _of_cover(ancillary, parameters, by_cover, local, s, mass)
    layers = [layer for layer in (ancillary.height, *ancillary.priors) if layer is not None]
    statements = [base]
    for layer in layers:
        theirs = blend.by_height if layer is ancillary.height else layer.values
        ours = np.where(treeless, np.float32(0), implied(layer.cover))
        ratio = evidence.compared(theirs, ours, ancillary.pixel_m, layer.pixel_m, s)
        statements.append(Statement(*ratio, _error_of(layer, ancillary, s)))
    log_level, errors, weights = evidence.weighed(statements, s)

    # The blend sets each pixel apart from its neighbours, and keeps the cover's mean.
    scale: Any = np.float32(blend.over_cover)
    if any(map(np.ndim, local.values())):
        cover = np.fmax(ancillary.cover, np.float32(_LEAST_COMPARED_PERCENT))
        scale = scale * agb_under(cover, local, is_share, s) / agb_under(cover, mean, is_share, s)
    expected, from_cover = blend.agb / scale, by_cover / scale
    from_height = None if ancillary.height is None else blend.by_height / scale
    factor = np.exp(log_level - blend.log_ratio).astype(np.float32)
    scale = scale * (factor.flat[0] if np.ptp(factor) == 0 else bilinear(factor, ancillary.shape))
    scale = np.broadcast_to(np.asarray(scale, np.float32), ancillary.shape)

    agb = mass * np.exp(log_level) + 1e-12
    per_pixel = 1 / max(int(np.count_nonzero(np.isfinite(by_cover))), 1)

    def said(name: str, basis: Basis, one: Statement, weight: Floats) -> Said:
        present = float(np.sum(mass * one.presence))
        gain = np.sum(mass * one.presence * np.exp(one.log_ratio)) / max(present, 1e-12)
        total = float(gain * mass.sum() * per_pixel) if present > 1e-3 * mass.sum() else None
        error = np.sum(one.error * agb) / agb.sum()
        return Said(name, basis, total, float(error), float(np.sum(weight * agb) / agb.sum()))

    sources = [said("tree_cover", basis, base, weights[0] * part) for basis, part in bases.items()]
    for layer, statement, weight in zip(layers, statements[1:], weights[1:], strict=True):
        basis = Basis.CANOPY_HEIGHT if layer is ancillary.height else Basis.BIOMASS_PRIOR
        sources.append(said(layer.name, basis, statement, weight))
    variance = np.float32(scatter.CLASS_MAP_VARIANCE if is_share else 1)
    maximum = _maximum(expected, ancillary, float(variance), mean["typical_agb"])
    return Level(
        parameters,
        _forest_model(parameters, mean, parameters.mean(scale), of_volume),
        agb_under(np.arange(101.0), mean, is_share, s),
        mean["closed_agb"],
        from_cover,
        from_height,
        expected,
        variance * blend.unexplained,
        blend.loss_year,
        blend.age,
        np.where(np.isnan(parameters.maximum), maximum, parameters.maximum / scale),
        scale,
        float(np.sum(errors * agb) / agb.sum()),
        tuple(sources),
    )


def _treeless(ancillary: Ancillary) -> Mask:
    """Barren land, and fields that the land cover has seen since the tree cover was made."""
    cover, land = ancillary.cover_year, ancillary.land_year
    newer = cover is not None and land is not None and cover < land <= ancillary.year + 1
    return among(ancillary.land, (*NO_BIOMASS, Land.CROP) if newer else NO_BIOMASS)


class _Blend:
    """Each pixel's AGB from its cover and its height, of which the fresher has more say."""

    def __init__(
        self,
        ancillary: Ancillary,
        by_cover: Floats,
        treeless: Mask,
        forest: Mapping[str, Any],
        s: LevelSettings,
    ) -> None:
        self.cells = evidence.cells_of(ancillary.shape, ancillary.pixel_m, s)
        self.agb = self.by_height = by_cover
        self.loss_year = ancillary.loss_year * (ancillary.loss_year <= ancillary.year)
        self.age = ancillary.age(ancillary.cover_year, s.undated_age)
        self.unexplained: Floats = np.ones((), np.float32)
        self.log_ratio: Floats = np.zeros(self.cells)
        self.over_cover = 1.0
        if (height := ancillary.height) is None:
            return
        agb, saturation = agb_at(height, ancillary, forest, s)
        self.by_height = agb = np.where(treeless, np.float32(0), agb)
        # A height knows the clearings before its year, but not those after the map's.
        seen = (ancillary.loss_year > 0) & (ancillary.loss_year < (height.year or 0))
        agb = np.where(seen & (self.loss_year == 0), np.float32(np.nan), agb)
        seen &= np.isfinite(agb)
        age = ancillary.age(height.year, s.undated_age)
        odds = (
            s.height_weight / (1 - s.height_weight + 1e-9) * np.exp((self.age - age) / s.lifetime)
        )
        weight = float(odds / (1 + odds))
        mixed = by_cover + np.float32(weight) * (agb - by_cover)
        self.agb = np.where(seen, agb, np.where(np.isnan(mixed), np.fmax(by_cover, agb), mixed))
        self.loss_year = self.loss_year * ~seen
        self.age += round(weight * np.isfinite(agb).mean() * (age - self.age))
        self.unexplained = 1 - np.float32(s.height_gain) * np.nan_to_num(1 - saturation + 0 * agb)
        standing = np.where(ancillary.loss_year > 0, np.float32(np.nan), by_cover)
        self.log_ratio = evidence.compared(self.agb, standing, ancillary.pixel_m, 0, s)[0]
        mass = cell_sums(np.nan_to_num(by_cover), self.cells) + 1e-6
        self.over_cover = float(np.average(np.exp(self.log_ratio), weights=mass))


def _of_cover(
    ancillary: Ancillary,
    parameters: Parameters,
    by_cover: Floats,
    forest: Mapping[str, Any],
    s: LevelSettings,
    mass: Floats,
) -> tuple[Statement, dict[Basis, Floats]]:
    """The cover's own statement, and in each cell the shares of the bases that it rests on."""
    closed = ancillary.cover_is_share | (by_cover >= 0.99 * forest["closed_agb"])
    of_maximum, of_q = closed & np.isfinite(parameters.maximum), ~closed & forest["measured"]
    maximum, q, default = (
        divide(cell_sums(np.where(where, np.nan_to_num(by_cover), 0), mass.shape), mass, 0)
        for where in (of_maximum, of_q, closed & ~of_maximum)
    )
    sds, p2 = _NOMINAL_SDS | dict(ancillary.forest), parameters.mean(forest["p2"])
    terms = sds["p1_sd"], p2 * sds["q_sd"], p2 * np.log(USUAL_HEIGHT_M) * sds["p2_sd"]
    error = (
        maximum * s.maximum_error + q * np.linalg.norm(terms) + (1 - maximum - q) * s.cover_error
    )
    shares = maximum + q, default, 1 - maximum - q - default
    bases = dict(zip((Basis.PROFILE, Basis.DEFAULT, Basis.TREE_COVER), shares, strict=True))
    return Statement(np.zeros(mass.shape), np.ones(mass.shape), error), bases


def _error_of(layer: LevelLayer, ancillary: Ancillary, s: LevelSettings) -> float:
    """A prior's own SDs can only widen its error, since such layers leave out regional bias."""
    if layer.error is not None or layer is ancillary.height:
        return s.height_error if layer.error is None else layer.error
    if layer.sd is None or not (known := np.isfinite(layer.values + layer.sd)).any():
        return s.prior_error
    relative = layer.sd[known].sum() / max(layer.values[known].sum(), 1e-6)
    return max(s.prior_error, s.shared_prior_sd * min(float(relative), 2))


def _forest_model(
    parameters: Parameters, mean: Mapping[str, float], scale: float, of_volume: bool
) -> ForestModel:
    beta = None
    if of_volume:  # a β that is given holds for the true volume, and a default for the reference
        volume = parameters.mean(1 / (parameters["wood_density"] * parameters["bef"]))
        c_band, l_band = (
            parameters.mean(parameters[name]) * volume * scale ** parameters.is_given(name).any()
            for name in ("beta_c", "beta_l")
        )
        beta = float(c_band), float(l_band)
    return ForestModel(mean["q"], mean["p1"], mean["p2"], beta)


def _maximum(expected: Floats, ancillary: Ancillary, variance: float, typical: float) -> Floats:
    """1.2 times dense forest's AGB, or times a pixel's own if that is more (after ATBD 3.17)."""
    forest = (ancillary.cover >= FOREST_PERCENT) & (expected > 0)
    dense: Any = np.float32(typical)
    if forest.any():
        dense = scatter.dense_forest(expected, forest, variance, ancillary.pixel_m)
    return np.float32(MAXIMUM_OVER_DENSE) * np.fmax(dense, expected)
