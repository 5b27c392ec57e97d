"""Net change, gross loss and gross gain over polygons, with errors from the maps' stable forest."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from shapely import Geometry

from stacproc.analysis.totals.amounts import (
    Amount,
    Reporting,
    gross_factors,
    net_change_fields,
    root,
)
from stacproc.analysis.totals.sheets import LevelRelation, Sheets
from stacproc.analysis.zonal.aggregator import Aggregator, YearLayers, common_area, over_area
from stacproc.analysis.zonal.polygons import (
    PartSums,
    Progress,
    Square,
    Summands,
    square_grid,
    squares_under,
)
from stacproc.grid import Grid
from stacproc.science.arrays import Floats
from stacproc.science.resample import dilated
from stacproc.science.statistics.change import fastest_growth
from stacproc.science.statistics.clearings import cleared_share, gained_share
from stacproc.science.statistics.stable_forest import MARGIN, Difference, StableForest, pooled_error

# The errors of an area: of each pixel that counts in part, in the same direction for all, and of
# the whole, for the clearings that are too small or too faint to be found.
_EDGE_ERROR, _FOUND_ERROR = 0.15, 0.05
# Mg/ha as mapped. Debris hides the felling of stands between these, and open land reads below.
_SMALL_STANDS = 7, 30
_YOUNG_ERROR = 0.25  # of a gain: young stands differ most in the wood under one canopy


class ChangeTotals(NamedTuple):
    """Over the area mapped in both years, in ha and Mg. Each pixel's own are arrays."""

    area: Any
    before: Any
    after: Any
    systematic_before: Any
    systematic_after: Any
    # These are 0 in a coarse product.
    stable_scale: Any  # Σ area · scale, where nothing was detected
    stable_squares: Any  # Σ (area · scale)²
    growth: Any  # that the maps cannot show there, in a year
    loss: Any
    loss_area: Any
    loss_edge_area: Any
    gain: Any
    gain_area: Any
    gain_edge_area: Any
    false_gain: Any  # detected, but at or beside a pixel that gained faster than trees grow
    false_gain_area: Any
    small_area: Any  # of the earlier year's small stands
    large_area: Any
    # Variances
    independent_variance: Any = 0.0  # of the change, if the years' random errors were independent
    loss_variance: Any = 0.0
    gain_variance: Any = 0.0  # of false gains too


_AMOUNTS = ChangeTotals._fields.index("independent_variance")


@dataclass(frozen=True)
class MeasuredChange:
    """One polygon's change."""

    sums: ChangeTotals
    is_detailed: bool  # the pixels were fine enough, and had an SD, to tell loss from gain
    stable_error: float | None  # Mg, or None where there was too little stable forest to measure
    level_shift: float  # Mg: the SD of what the level adds, where it is not one factor
    scaled_share: float  # of the biomass, where it is one factor


class ChangeAggregator:
    """Measures the change between two years of a product."""

    def __init__(self, aggregator: Aggregator, sheets: Sheets, years: tuple[int, int]) -> None:
        self._aggregator, self._sheets, self._years = aggregator, sheets, years
        self._is_fine = not aggregator.product.is_coarse
        self._squares: dict[Square, StableForest] = {}
        self._lock = threading.Lock()

    def sums(self, polygons: Sequence[Geometry], progress: Progress | None) -> PartSums:
        """Each part's row is a `ChangeTotals`."""
        return self._aggregator.sum_over(polygons, self._layers, self._years, progress)

    def measured(self, found: PartSums, part: int, polygon: Geometry) -> MeasuredChange:
        """Each square's maps count by what the part holds of them, so a sliver changes nothing."""
        sums = ChangeTotals(*found.row(part))
        squares = [(square, ChangeTotals(*own)) for square, own in found.by_square(part)]
        is_detailed = bool(self._is_fine and sums.area) and not math.isnan(sums.stable_scale)
        error = self._stable_error(sums, squares) if is_detailed else None
        return MeasuredChange(sums, is_detailed, error, *self._levels(squares, polygon))

    def _stable_error(
        self, sums: ChangeTotals, squares: list[tuple[Square, ChangeTotals]]
    ) -> float | None:
        if not sums.stable_scale:
            return 0.0
        weighted = [
            (self._stable_forest(at), s.stable_scale) for at, s in squares if s.stable_scale
        ]
        relative = pooled_error(weighted, max(sums.stable_scale**2 / sums.stable_squares, 1))
        return None if relative is None else relative * sums.stable_scale

    def _levels(
        self, squares: list[tuple[Square, ChangeTotals]], polygon: Geometry
    ) -> tuple[float, float]:
        before = after = offset = scaled = whole = 0.0
        for square, own in squares:
            relation = self._sheets.relation(square, polygon, self._years)
            whole += own.before + own.after
            if relation is LevelRelation.ONE_FACTOR:
                scaled += own.before + own.after
            elif relation is LevelRelation.ONE_OFFSET:
                offset += own.systematic_after - own.systematic_before
            else:
                before, after = before + own.systematic_before, after + own.systematic_after
        return math.hypot(before, after, offset), scaled / whole if whole else 1.0

    def _layers(self, grid: Grid) -> Summands:
        wide = grid.padded(MARGIN)
        years = [self._aggregator.read(year, wide) for year in self._years]
        inner = wide.slices(grid)
        forest = self._aggregator.forest(grid, *self._years)
        area = common_area(years[0].area, years[1].area)[inner] * forest
        totals = [over_area(year.agb[inner], area) for year in years]
        systematic = [over_area(y.systematic[inner], t) for t, y in zip(totals, years, strict=True)]
        sd = over_area(np.hypot(*(year.random_sd[inner] for year in years)), area)
        if not self._is_fine:
            nothing = [np.zeros_like(area)] * (_AMOUNTS - 5)
            return Summands([area, *totals, *systematic, *nothing], [sd])

        difference = _difference(*years)
        lost, gained, growth = self._detected(difference, wide, grid)
        fastest = fastest_growth(years[0].agb) * (self._years[1] - self._years[0])
        false = gained & dilated(difference.change > fastest)
        cleared = cleared_share(years[0].agb, years[0].random_sd, years[1].agb, lost)[inner]
        grown = gained_share(difference.change, gained & ~false)[inner]
        change, scale = difference.change[inner], difference.scale[inner]
        lost, gained, false = lost[inner], gained[inner], false[inner]
        wooded, large = (years[0].agb[inner] >= least for least in _SMALL_STANDS)
        stable = np.where(lost | gained, np.float32(0), area * scale)
        stable[np.isnan(sd)] = np.nan
        return Summands(
            [
                *(area, *totals, *systematic),
                *(stable, stable * stable, area * growth * (stable > 0)),
                *(-change * area * lost, area * cleared, area * (cleared % 1 > 0)),
                *(change * area * (gained & ~false), area * grown, area * (grown % 1 > 0)),
                *(change * area * false, area * false),
                *(area * (wooded & ~large), area * large),
            ],
            [sd, *(np.where(where, sd, np.float32(0)) for where in (lost, gained))],
        )

    def _detected(self, difference: Difference, wide: Grid, grid: Grid) -> tuple[Any, Any, Floats]:
        """Loss and gain on `wide` and unseen growth on `grid`, each square's by its own forest."""
        lost, gained = np.zeros((2, *wide.shape), bool)
        growth = np.zeros(grid.shape, np.float32)
        beyond = np.ones(wide.shape, bool)
        beyond[wide.slices(grid)] = False
        for square in squares_under(grid):
            part = square_grid(square, grid.per_degree).overlap(grid)
            if part is None or not difference.scale[wide.slices(part)].any():
                continue
            forest, around = self._stable_forest(square), part.padded(MARGIN)
            own = Difference(*(v[wide.slices(around)] for v in vars(difference).values()))
            growth[grid.slices(part)] = forest.unseen_growth(own.stock)[around.slices(part)]
            for whole, values in zip((lost, gained), forest.noise.detect(own), strict=True):
                np.copyto(whole[wide.slices(around)], values, where=beyond[wide.slices(around)])
                whole[wide.slices(part)] = values[around.slices(part)]
        return lost, gained, growth

    def _stable_forest(self, square: Square) -> StableForest:
        """From the whole square, so that no polygon's figures depend on the others asked for."""
        with self._lock:
            if square not in self._squares:
                grid = square_grid(square, self._aggregator.product.per_degree)
                years = (self._aggregator.read(year, grid) for year in self._years)
                self._squares[square] = StableForest.of(
                    _difference(*years), self._years[1] - self._years[0]
                )
            return self._squares[square]


def _difference(before: YearLayers, after: YearLayers) -> Difference:
    """The level's error is the same in both years, so it is no noise that could hide a change."""
    return Difference.between(before.agb, before.random_sd, after.agb, after.random_sd)


def change_fields(found: MeasuredChange, years: int, reporting: Reporting) -> dict[str, Any]:
    """The row's fields of change over a number of `years`."""
    sums = found.sums
    if not sums.area:
        return {"change_area_ha": 0.0}
    net, stocks = sums.after - sums.before, sums.after + sums.before
    log_sd = (sums.systematic_after + sums.systematic_before) / stocks if stocks else 0.0
    se = root(sums.independent_variance)
    if found.stable_error is not None:
        detected = root(sums.loss_variance + sums.gain_variance)
        se = math.hypot(found.stable_error, years * sums.growth, detected, _YOUNG_ERROR * sums.gain)
    # One factor cannot turn a loss into a gain, but two levels that were set apart can.
    amount = Amount.mapped(net, se, se, found.scaled_share * log_sd, -math.inf)
    if found.level_shift > 0:
        shift = found.level_shift
        systematic = math.hypot(amount.systematic, shift)
        amount = amount._replace(sd=math.hypot(se, shift), systematic=systematic)
    fields = net_change_fields(amount, sums.area, years, stocks > 0, reporting, sums.before)
    if found.is_detailed:
        fields |= _gross_fields(sums, years, log_sd, reporting.confidence)
    return fields


def _gross_fields(
    sums: ChangeTotals, years: int, log_sd: float, confidence: float
) -> dict[str, float]:
    """Gross loss and gain. Noise is symmetric, so impossibly fast gains estimate false loss."""
    fields: dict[str, float] = {}
    # Small stands may have been felled at the same rate as the others.
    unseen = sums.small_area * sums.loss_area / max(sums.large_area, sums.loss_area, 1e-9)
    for kind, mass, variance, area, edge in (
        ("loss", sums.loss, sums.loss_variance, sums.loss_area, sums.loss_edge_area),
        ("gain", sums.gain, sums.gain_variance, sums.gain_area, sums.gain_edge_area),
    ):
        other = min(sums.false_gain, mass) if kind == "loss" else _YOUNG_ERROR * mass
        se = math.hypot(root(variance), other)
        amount = Amount.mapped(mass, se, se, log_sd)
        fields |= amount.fields(gross_factors(kind, years), confidence) | {f"{kind}_area_ha": area}
        se = math.hypot(_EDGE_ERROR * edge, _FOUND_ERROR * area, min(sums.false_gain_area, area))
        half = float(ndtri((1 + confidence) / 2)) * se
        fields[f"{kind}_area_se_ha"] = se
        fields[f"{kind}_area_low_ha"] = max(area - half, 0)
        fields[f"{kind}_area_high_ha"] = min(area + half + unseen * (kind == "loss"), sums.area)
    return fields
