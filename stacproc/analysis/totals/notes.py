"""What a reader must know before reporting a row of `stats`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from shapely import Geometry

from stacproc.analysis.provenance import calibration_notes, retrieval
from stacproc.analysis.selection import bias_models, first_property
from stacproc.analysis.totals.change import LevelRelation, MeasuredChange
from stacproc.analysis.zonal.aggregator import Aggregator, Measurement
from stacproc.inputs.plots import Plots
from stacproc.products import origins

UNSEEN = (
    "Slow or widespread change, such as growth or light thinning of most of the forest, cannot be "
    "seen. The interval allows for usual growth, but not for such loss."
)
_FEW_CELLS = 10
_WHOLE = 0.9995  # a share that is shown as 100.0 %


@dataclass(frozen=True)
class Maps:
    """What the maps under a polygon say of themselves."""

    fields: dict[str, Any]
    warnings: tuple[str, ...]
    levels: LevelRelation


class Notes:
    """Words the notes of the rows of `stats`, in one year or two."""

    def __init__(self, aggregator: Aggregator, years: Sequence[int], plots: Plots | None) -> None:
        self._product, self._years = aggregator.product, years
        self._coarse = aggregator.correlation.cell > 1
        self._mask = aggregator.mask.footprint() if aggregator.mask else None
        made = first_property(aggregator.product, "stacproc:aggregation")
        self._made_with_mask = bool(made and made.get("forest_mask"))
        models = [model for year, model in bias_models(aggregator.product).items() if year in years]
        self._ill_corrected = any(m["rmsd_corrected"] >= m["rmsd_uncorrected"] for m in models)
        self._corrected = bool(models)
        self._corrected_apart = any(not set(years) <= set(model["years"]) for model in models)
        self._maps: dict[tuple[str, ...], Maps] = {}
        self.on_plots = calibration_notes(aggregator.product, years[-1], plots) if plots else []

    def maps_under(self, polygon: Geometry) -> Maps:
        bounds = polygon.bounds
        entries = [e for y in self._years for e in self._product.entries(years=y, bounds=bounds)]
        if (key := tuple(entry.id for entry in entries)) not in self._maps:
            by_year = {
                tuple(origins.origins(e for e in entries if e.years[0] == y)) for y in self._years
            }
            levels = LevelRelation.ONE_OFFSET if self._corrected else LevelRelation.ONE_FACTOR
            if self._corrected_apart or len(by_year) > 1:
                levels = LevelRelation.APART
            self._maps[key] = Maps(retrieval(entries), origins.warnings_of(entries), levels)
        return self._maps[key]

    def on_cover(self, polygon: Geometry, found: Measurement, share: float | None) -> Iterator[str]:
        """`share` is the part that is mapped, or None where there is no forest to map."""
        if self._ill_corrected:
            yield "These maps' bias model failed its cross-validation. Use the uncorrected maps."
        mask, year = self._mask, self._years[-1]
        if (
            mask
            and not mask.contains(polygon)
            and (polygon - mask).area > (1 - _WHOLE) * polygon.area
        ):
            yield "Some or all of it lies outside the forest mask, and counts as not forest."
        if share is None:
            yield "The mask has no forest here."
        elif not found.sums[year, year].area:
            yield f"None of it is mapped in {year}."
            west, south, east, north = polygon.bounds
            here, swapped = (west, south, east, north), (south, west, north, east)
            if self._product.entries(bounds=swapped) and not self._product.entries(bounds=here):
                yield "Its longitude and latitude may be swapped: longitude comes first."
        elif self._made_with_mask:
            yield "The product was aggregated with a forest mask, so only forest is counted."
        elif share < _WHOLE:
            yield "It is mapped in part only, and its totals leave out the rest."

    def on_change(
        self, found: Measurement, change: MeasuredChange, estimator: str | None
    ) -> Iterator[str]:
        areas = [sums.area for sums in found.sums.values()]
        if min(areas) < _WHOLE * max(areas):
            yield "The years cover different areas. Change is over the area mapped in both."
        if not change.sums.area:
            return
        yield UNSEEN
        if self._coarse:
            yield (
                "Coarse cells show no gross loss or gain, and the error of their change takes the "
                "years as independent, which overstates it. Use the full-resolution product."
            )
        elif change.is_detailed and change.stable_error is None:
            yield (
                "There is too little stable forest to measure the error of change, so the years "
                "are taken as independent, which overstates it."
            )
        if estimator == "model-assisted":
            yield "The earlier year and the change are the map's own, without the plots."

    def on_errors(self, polygon: Geometry, found: Measurement) -> Iterator[str]:
        if any(math.isnan(sums.variance) for sums in found.sums.values()):
            yield "The standard error is unknown, because an SD file is missing or has gaps here."
        if any(math.isnan(sums.systematic) for sums in found.sums.values()):
            yield (
                "The systematic error is unknown: these maps do not state it, as ESA's never do. "
                "The map's intervals leave it out, and are too narrow for a large area."
            )
        mapped = found.sums[self._years[-1], self._years[-1]].area
        if self._coarse and mapped and polygon.area * self._product.per_degree**2 < _FEW_CELLS:
            yield "It spans few of the product's coarse cells, so its mean and error are rough."
