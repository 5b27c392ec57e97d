"""One item of a product, in as much detail as finding and reading it takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import shapely
from shapely.geometry import shape

from stacproc.grid import Bounds, Grid


@dataclass(frozen=True)
class Entry:
    """One map of one place: a year's, or the change between two."""

    id: str
    collection: str
    years: tuple[int, ...]
    grid: Grid
    assets: Mapping[str, str]  # by asset name, the path in the store
    load: Callable[[], dict[str, Any]] = field(repr=False, compare=False)  # gives `item`
    facts: Mapping[str, Any] = field(default_factory=dict)  # see `index.FACTS`
    band: int = 1  # of each file: ESA's coarse maps hold a year in each
    geometry: Mapping[str, Any] | None = None  # the item's, where it is less than the grid

    @property
    def outline(self) -> shapely.Geometry:
        """What is mapped lies within it."""
        return shape(self.geometry) if self.geometry else shapely.box(*self.grid.bounds)

    @cached_property
    def bounds(self) -> Bounds:
        """Of the outline."""
        return self.outline.bounds if self.geometry else self.grid.bounds

    @property
    def item(self) -> dict[str, Any]:
        """The STAC item, read now. Its hrefs are relative; `assets` has them resolved."""
        return self.load()
