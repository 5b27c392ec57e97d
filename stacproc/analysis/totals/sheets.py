"""The published maps that a polygon rests on, and what they say of themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import shapely
from shapely import Geometry

from stacproc.analysis.provenance import retrieval
from stacproc.analysis.selection import bias_models
from stacproc.analysis.totals.caveats import Caveat
from stacproc.analysis.zonal.polygons import Square, square_grid
from stacproc.products import origins
from stacproc.products.entry import Entry
from stacproc.products.product import Product

_BARELY = 0.005  # of the mapped area: squares that together hold less have no say
_MATERIAL = 0.05  # of the mapped area, on maps whose inputs contradict each other


class LevelRelation(Enum):
    """How the systematic errors of two years are related."""

    ONE_FACTOR = auto()  # one level scales both maps, and so their change
    ONE_OFFSET = auto()  # one bias model shifts both, which cancels
    APART = auto()  # each year's level was set otherwise, so nothing cancels


@dataclass(frozen=True)
class MapFacts:
    """What some maps say of themselves."""

    fields: dict[str, Any]
    warnings: tuple[Caveat, ...]


class Sheets:
    """Finds a product's entries by the squares that sums come in."""

    def __init__(self, product: Product) -> None:
        self._product, self.bias_models = product, bias_models(product)
        self._entries: dict[tuple[Square, int], list[Entry]] = {}
        self._facts: dict[tuple[str, ...], MapFacts] = {}
        self._relations: dict[tuple[str, ...], LevelRelation] = {}

    def under(self, square: Square, polygon: Geometry, years: Sequence[int]) -> list[Entry]:
        """A square lies in one entry of each year, unless the pixels are coarse."""
        found: list[Entry] = []
        for year in years:
            if (square, year) not in self._entries:
                bounds = square_grid(square, self._product.per_degree).bounds
                self._entries[square, year] = self._product.entries(years=year, bounds=bounds)
            entries = self._entries[square, year]
            if entries[1:] and self._product.frame.is_global:
                entries = [e for e in entries if polygon.intersects(shapely.box(*e.grid.bounds))]
            found += entries
        return found

    def resting_on(
        self, areas: Sequence[tuple[Square, float]], polygon: Geometry, years: Sequence[int]
    ) -> list[Entry]:
        """The entries under a polygon that has these mapped areas, but for those barely touched."""
        if len(areas) == 1:
            return self.under(areas[0][0], polygon, years)
        slack, found = _BARELY * sum(area for _, area in areas), dict[str, Entry]()
        for square, area in sorted(areas, key=lambda pair: pair[1]):
            if (slack := slack - area) < 0:
                found |= {entry.id: entry for entry in self.under(square, polygon, years)}
        return sorted(found.values(), key=lambda entry: (entry.years, entry.id))

    def facts(self, entries: Sequence[Entry]) -> MapFacts:
        if (key := tuple(entry.id for entry in entries)) not in self._facts:
            self._facts[key] = MapFacts(
                retrieval(entries), tuple(map(Caveat.of, origins.warnings_of(entries)))
            )
        return self._facts[key]

    def is_contradicted(
        self, areas: Sequence[tuple[Square, float]], polygon: Geometry, years: Sequence[int]
    ) -> bool:
        """Whether radar and tree cover contradict each other in the maps of enough of it."""
        doubted = sum(
            area
            for square, area in areas
            if any(map(_is_contradicted, self.under(square, polygon, years)))
        )
        return doubted > _MATERIAL * sum(area for _, area in areas)

    def relation(self, square: Square, polygon: Geometry, years: Sequence[int]) -> LevelRelation:
        entries = self.under(square, polygon, years)
        if (key := tuple(entry.id for entry in entries)) not in self._relations:
            made = {tuple(origins.origins(e for e in entries if e.years[0] == y)) for y in years}
            models = [self.bias_models[year] for year in years if year in self.bias_models]
            relation = LevelRelation.ONE_OFFSET if models else LevelRelation.ONE_FACTOR
            if len(made) > 1 or any(not set(years) <= set(model["years"]) for model in models):
                relation = LevelRelation.APART
            self._relations[key] = relation
        return self._relations[key]


def _is_contradicted(entry: Entry) -> bool:
    return bool(entry.facts.get("level", {}).get("contradicted"))
