"""Net change, gross loss and gross gain over polygons, with errors from the maps' stable forest."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from shapely import Geometry, box

from stacproc.analysis.totals.rows import Amount, Reporting, root
from stacproc.analysis.zonal.aggregator import Aggregator, YearLayers, common_area
from stacproc.analysis.zonal.polygons import Progress, Summands
from stacproc.grid import PIXELS_PER_DEGREE, Grid, Tile, blocks
from stacproc.science.arrays import Floats
from stacproc.science.codes import Change
from stacproc.science.resample import dilated
from stacproc.science.statistics.change import MAX_GROWTH
from stacproc.science.statistics.stable_forest import MARGIN, Difference, StableForest, pooled_error

_LIKELY, _CLEAR = 1.645, 2.576  # standard errors from 0: the two-sided 90 % and 99 %
_EDGE_SHARE = 0.3  # of the area of pixels that lost or gained under half, taken as its error


class LevelRelation(Enum):
    """How the systematic errors of two years are related."""

    ONE_FACTOR = auto()  # one level scales both maps, and so their change
    ONE_OFFSET = auto()  # one bias model shifts both, which cancels
    APART = auto()  # each year's level was set otherwise, so nothing cancels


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
    # Variances
    loss_variance: Any
    gain_variance: Any  # of false gains too


_ERRORS = 2


@dataclass(frozen=True)
class MeasuredChange:
    """One polygon's change."""

    sums: ChangeTotals
    is_detailed: bool  # the pixels were fine enough, and had an SD, to tell loss from gain
    stable_error: float | None  # Mg, or None where there was too little stable forest to measure


class ChangeAggregator:
    """Measures the change between two years of a product."""

    def __init__(self, aggregator: Aggregator, years: tuple[int, int]) -> None:
        self._aggregator, self._years = aggregator, years
        self._is_fine = aggregator.product.per_degree == PIXELS_PER_DEGREE
        self._tiles: dict[Tile, StableForest] = {}
        self._lock = threading.Lock()

    def measure(
        self, polygons: Sequence[Geometry], progress: Progress | None
    ) -> list[MeasuredChange]:
        rows = self._aggregator.sum_over(polygons, self._layers, progress).tolist()
        return [self._measured(*pair) for pair in zip(polygons, rows, strict=True)]

    def _measured(self, polygon: Geometry, row: list[float]) -> MeasuredChange:
        sums = ChangeTotals(*row)
        if not (self._is_fine and sums.area) or math.isnan(sums.stable_scale):
            return MeasuredChange(sums, False, None)
        if not sums.stable_scale:
            return MeasuredChange(sums, True, 0.0)
        west, south, east, north = polygon.bounds
        corners = product(
            range(math.floor(west), math.ceil(east)), range(math.floor(south), math.ceil(north))
        )
        tiles = [tile for x, y in corners if (tile := Tile.at(x + 0.5, y + 0.5)) in self._tiles]
        if len(tiles) > 1:
            tiles = [tile for tile in tiles if polygon.intersects(box(*tile.bounds))]
        near = [self._tiles[tile] for tile in tiles]
        relative = pooled_error(near, max(sums.stable_scale**2 / sums.stable_squares, 1))
        return MeasuredChange(
            sums, True, None if relative is None else relative * sums.stable_scale
        )

    def _layers(self, grid: Grid) -> Summands:
        wide = grid.padded(MARGIN)
        years = [self._aggregator.read(year, wide) for year in self._years]
        inner = wide.slices(grid)
        area = common_area(years[0].area, years[1].area)[inner] * self._aggregator.forest(grid)

        def over_area(values: Floats) -> Floats:
            return np.where(area > 0, values * area, np.float32(0))

        totals = [over_area(year.agb[inner]) for year in years]
        systematic = [
            np.where(total > 0, total * year.systematic[inner], np.float32(0))
            for total, year in zip(totals, years, strict=True)
        ]
        if not self._is_fine:
            nothing = [np.zeros_like(area)] * (len(ChangeTotals._fields) - 5)
            return Summands([area, *totals, *systematic, *nothing[_ERRORS:]], nothing[:_ERRORS])

        difference = _difference(*years)
        lost, gained, growth = self._detected(difference, wide, grid)
        change, scale, stock = (v[inner] for v in vars(difference).values())
        stable = np.where(lost | gained, np.float32(0), area * scale)
        stable[(area > 0) & np.isnan(years[0].sd + years[1].sd)[inner]] = np.nan
        false = (
            gained
            & dilated(difference.change > MAX_GROWTH * (self._years[1] - self._years[0]))[inner]
        )
        edge = np.abs(change) < stock / 1.5  # under half of the larger year
        sd = over_area(np.hypot(*(year.random_sd[inner] for year in years)))
        return Summands(
            [
                *(area, *totals, *systematic),
                *(stable, stable * stable, area * growth * (stable > 0)),
                *(-change * area * lost, area * lost, area * (lost & edge)),
                *(v * area * (gained & ~false) for v in (change, np.float32(1), edge)),
                *(change * area * false, area * false),
            ],
            [np.where(where, sd, np.float32(0)) for where in (lost, gained)],
        )

    def _detected(self, difference: Difference, wide: Grid, grid: Grid) -> tuple[Any, Any, Floats]:
        """Loss, gain and unseen growth on `grid`, each tile's by its own stable forest."""
        lost, gained = np.zeros((2, *grid.shape), bool)
        growth = np.zeros(grid.shape, np.float32)
        for square in blocks(Grid.covering(grid.bounds, 1), 1):
            part = Grid.covering(square.bounds).overlap(grid)
            if part is None or not difference.scale[wide.slices(part)].any():
                continue
            west, south, _, _ = square.bounds
            tile = self._stable_forest(Tile.at(west + 0.5, south + 0.5))
            around = part.padded(MARGIN)
            own = Difference(*(v[wide.slices(around)] for v in vars(difference).values()))
            found = *tile.noise.detect(own), tile.unseen_growth(own.stock)
            for whole, values in zip((lost, gained, growth), found, strict=True):
                whole[grid.slices(part)] = values[around.slices(part)]
        return lost, gained, growth

    def _stable_forest(self, tile: Tile) -> StableForest:
        """From the whole tile, so that no polygon's figures depend on the others asked for."""
        with self._lock:
            if tile not in self._tiles:
                years = (self._aggregator.read(year, tile.grid()) for year in self._years)
                self._tiles[tile] = StableForest.of(_difference(*years))
            return self._tiles[tile]


def _difference(before: YearLayers, after: YearLayers) -> Difference:
    """The level's error is the same in both years, so it is no noise that could hide a change."""
    return Difference.between(before.agb, before.random_sd, after.agb, after.random_sd)


def change_fields(
    found: MeasuredChange,
    years: int,
    independent_se: float,
    levels: LevelRelation,
    reporting: Reporting,
) -> dict[str, Any]:
    """The row's fields of change over a number of `years`.

    `independent_se` is the error if the years' errors were independent, which serves where none
    could be measured.
    """
    sums, confidence = found.sums, reporting.confidence
    if not sums.area:
        return {"change_area_ha": 0.0}
    net, stocks = sums.after - sums.before, sums.after + sums.before
    relative = (sums.systematic_after + sums.systematic_before) / stocks if stocks else 0.0
    systematic = {
        LevelRelation.ONE_FACTOR: relative * abs(net),
        LevelRelation.ONE_OFFSET: abs(sums.systematic_after - sums.systematic_before),
        LevelRelation.APART: math.hypot(sums.systematic_after, sums.systematic_before),
    }[levels]
    se = independent_se
    if found.stable_error is not None:
        detected = root(sums.loss_variance + sums.gain_variance)
        se = math.hypot(found.stable_error, years * sums.growth, detected)
    error = se if math.isnan(systematic) else math.hypot(se, systematic)
    amount = Amount(net, se, systematic, error, least=-math.inf)
    if levels is LevelRelation.ONE_FACTOR:
        amount = Amount.mapped(net, se, se, relative, -math.inf)
    factors = {
        "mean_change{}": 1 / sums.area,
        "total_change{}_mg": 1,
        "carbon_change{}_mg": reporting.carbon,
        "co2e_change{}_mg": reporting.co2e,
        "bgb_change{}_mg": reporting.root_shoot,
        "mean_change_per_year{}": 1 / sums.area / years,
        "total_change_per_year{}_mg": 1 / years,
        "co2e_change_per_year{}_mg": reporting.co2e / years,
    }
    fields: dict[str, Any] = amount.fields(factors, confidence)
    fields["change_area_ha"] = sums.area
    # An error of the level cannot turn a loss into a gain, unless the years have two levels.
    fields["change_class"] = _class_of(sums, years, error if levels is LevelRelation.APART else se)
    if found.is_detailed:
        fields |= _gross_fields(sums, years, relative, confidence)
    return fields


def _gross_fields(
    sums: ChangeTotals, years: int, relative: float, confidence: float
) -> dict[str, float]:
    """Gross loss and gain. Noise is symmetric, so impossibly fast gains estimate false loss."""
    fields: dict[str, float] = {}
    for kind, mass, variance, area, edge, false_share in (
        ("loss", sums.loss, sums.loss_variance, sums.loss_area, sums.loss_edge_area, 1),
        ("gain", sums.gain, sums.gain_variance, sums.gain_area, sums.gain_edge_area, 0),
    ):
        se = math.hypot(root(variance), false_share * min(sums.false_gain, mass))
        amount = Amount.mapped(mass, se, se, relative)
        factors = {f"gross_{kind}{{}}_mg": 1, f"gross_{kind}_per_year{{}}_mg": 1 / years}
        fields |= amount.fields(factors, confidence) | {f"{kind}_area_ha": area}
        fields[f"{kind}_area_se_ha"] = math.hypot(
            _EDGE_SHARE * edge, min(sums.false_gain_area, area)
        )
    return fields


def _class_of(sums: ChangeTotals, years: int, error: float) -> str | None:
    net = sums.after - sums.before
    if math.isnan(error):
        return None
    if not (sums.before or sums.after):
        code = Change.NO_BIOMASS
    elif abs(net) <= _LIKELY * error or net > MAX_GROWTH * years * sums.area:
        code = Change.IMPROBABLE
    elif abs(net) <= _CLEAR * error:
        code = Change.POTENTIAL_GAIN if net > 0 else Change.POTENTIAL_LOSS
    else:
        code = Change.GAIN if net > 0 else Change.LOSS
    return code.name.lower()
