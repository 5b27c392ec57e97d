"""What a reader must know before reporting a row of `stats`."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import shapely
from shapely import Geometry

from stacproc.analysis.selection import first_property
from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.change import MeasuredChange
from stacproc.analysis.totals.sheets import Sheets
from stacproc.analysis.zonal.aggregator import Aggregator, Stock
from stacproc.products.product import Product

UNSEEN = Caveat(
    "Slow change in grown forest, such as its growth or light thinning of most of it, cannot be "
    "seen. The interval allows for usual growth, but not for such loss.",
    Gravity.LIMIT,
)
_UNTOLD = Caveat(
    "Change that is spread evenly over the forest, such as growth, cannot be told from an error "
    "in one year's map.",
    Gravity.LIMIT,
)
CONTRADICTED = Caveat(
    "No verdict is given on its change. In much of a map that it rests on, the radar and the tree "
    "cover contradict each other, so what looks like change may be the map's own error.",
    Gravity.GRAVE,
    "Map it again with a tree cover that shows all the forest of these years.",
)
NO_LEVEL = Caveat(
    "The systematic error is unknown: these maps do not state how far they may be off as a whole. "
    "The map's intervals leave it out, and are too narrow for a large area.",
    Gravity.WARNING,
)
_NO_LEVEL_EITHER = Caveat("The systematic error, that of the map as a whole, is unknown too.")
OVERLAP = Caveat("Some polygons overlap, and their shared area counts once.")
_ILL_CORRECTED = Caveat(
    "These maps' bias model failed its cross-validation.",
    Gravity.GRAVE,
    "Use the uncorrected maps.",
)
_OUTSIDE_MASK = Caveat(
    "Some or all of it lies outside the forest mask, and counts as not forest.", Gravity.WARNING
)
_NO_FOREST = Caveat("The mask has no forest here.")
_SWAPPED = Caveat(
    "Its longitude and latitude may be swapped: longitude comes first.", Gravity.GRAVE
)
_AGGREGATED_FOREST = Caveat(
    "The product was aggregated with a forest mask, so only forest is counted.", Gravity.LIMIT
)
_PARTLY = Caveat("It is mapped in part only, and its totals leave out the rest.", Gravity.GRAVE)
_MOSTLY = Caveat("It is mapped in part only, and its totals leave out a little of it.")
_OTHER_AREAS = Caveat(
    "The years cover different areas. Change is over the area mapped in both.", Gravity.WARNING
)
_OTHER_FOREST = Caveat(
    "The years' forest covers different areas. Change is over the land that is mapped in both, "
    "and forest in either.",
    Gravity.LIMIT,
)
_COARSE_CHANGE = Caveat(
    "Coarse cells show no gross loss or gain, and the error of their change takes the years as "
    "independent, which overstates it.",
    advice="Use the full-resolution product.",
)
_NO_STABLE_FOREST = Caveat(
    "There is too little stable forest to measure the error of change, so the years are taken as "
    "independent, which overstates it."
)
_FEW_CELLS = Caveat("It spans few of the product's coarse cells, so its mean and error are rough.")
_MIXED_PIXELS = Caveat(
    "The map's pixels are large. Forest and other classes within one all take its mean, which "
    "evens out their differences.",
    Gravity.LIMIT,
)
_FEWEST_CELLS = 10
_LARGE_PIXEL = 3  # in pixels of 100 m
_WHOLE = 0.9995  # a share that is shown as 100.0 %
_NEARLY_WHOLE = 0.95


class Notes:
    """Words the notes that come from the maps."""

    def __init__(self, aggregator: Aggregator, sheets: Sheets) -> None:
        self._product, self._sheets = aggregator.product, sheets
        self._mask = aggregator.mask.footprint() if aggregator.mask else None
        made = first_property(aggregator.product, "stacproc:aggregation")
        self._made_with_mask = bool(made and made.get("forest_mask"))
        is_split = aggregator.mask or aggregator.strata
        self._is_mixed = is_split and max(aggregator.product.frame.spacing) > _LARGE_PIXEL
        made_here = any("method" in entry.facts for entry in aggregator.product.entries())
        self._is_foreign = aggregator.product.is_raster and not made_here
        shapely.prepare(self._mask)
        self._no_sd = _no_sd(aggregator.product)

    def on_cover(
        self, polygon: Geometry, stock: Stock, share: float | None, years: Sequence[int]
    ) -> Iterator[Caveat]:
        """`share` is the part that is mapped, or None where there is no forest to map."""
        for model in filter(None, map(self._sheets.bias_models.get, years)):
            if model["rmsd_corrected"] >= model["rmsd_uncorrected"]:
                yield _ILL_CORRECTED
        if self._mask and _sticks_out(polygon, self._mask):
            yield _OUTSIDE_MASK
        if share is None:
            yield _NO_FOREST
        elif not stock.area:
            yield _unmapped(years[-1])
            if self._is_swapped(polygon):
                yield _SWAPPED
        elif self._made_with_mask:
            yield _AGGREGATED_FOREST
        elif share < _WHOLE:
            yield _PARTLY if share < _NEARLY_WHOLE else _MOSTLY
        if self._is_mixed:
            yield _MIXED_PIXELS

    def _is_swapped(self, polygon: Geometry) -> bool:
        west, south, east, north = polygon.bounds
        here, swapped = (west, south, east, north), (south, west, north, east)
        return self._product.reaches(swapped) and not self._product.reaches(here)

    def on_change(
        self, stocks: Sequence[Stock], change: MeasuredChange, is_seen: bool
    ) -> Iterator[Caveat]:
        """`is_seen` where remeasured plots give the change."""
        areas = [change.sums.area, *(stock.area for stock in stocks)]
        if min(areas) < _WHOLE * max(areas):
            is_alike = math.isclose(stocks[0].forest_area, stocks[1].forest_area, rel_tol=1e-4)
            yield _OTHER_AREAS if is_alike else _OTHER_FOREST
        if not change.sums.area or is_seen:
            return
        has_error = not math.isnan(change.sums.independent_variance)
        yield UNSEEN if has_error and not self._is_foreign else _UNTOLD
        if self._product.is_coarse and has_error:
            yield _COARSE_CHANGE
        elif change.is_detailed and change.stable_error is None:
            yield _NO_STABLE_FOREST

    def on_errors(
        self, polygon: Geometry, stocks: Sequence[Stock], is_sampled: bool
    ) -> Iterator[Caveat]:
        """`is_sampled` where plots give the stock and its error."""
        if lacks_sd := any(math.isnan(stock.variance) for stock in stocks):
            yield _NO_SD_BUT_PLOTS if is_sampled else self._no_sd
        if not is_sampled and any(math.isnan(stock.systematic) for stock in stocks):
            yield _NO_LEVEL_EITHER if lacks_sd else NO_LEVEL
        cells = polygon.area * self._product.per_degree**2 if self._product.is_coarse else math.inf
        if stocks[-1].area and cells < _FEWEST_CELLS:
            yield _FEW_CELLS


_NO_SD_BUT_PLOTS = Caveat(
    "The map states no error for its pixels, so only what the plots measure has an interval."
)


def _no_sd(product: Product) -> Caveat:
    finding = (
        "The standard error is unknown, because an SD file is missing or has gaps here. Without "
        "it, no interval can be given."
    )
    lacks = product.is_raster and not any("agb_sd" in entry.assets for entry in product.entries())
    return Caveat(finding, Gravity.GRAVE, "If the map has an SD, give it as --sd." * lacks)


@lru_cache(maxsize=100)
def _unmapped(year: int) -> Caveat:
    return Caveat(f"None of it is mapped in {year}.", Gravity.GRAVE)


def _sticks_out(polygon: Geometry, footprint: Geometry) -> bool:
    return (
        not footprint.contains(polygon) and (polygon - footprint).area > (1 - _WHOLE) * polygon.area
    )
