"""What is known of an area without radar. It is arrays on one grid, whatever they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from stacproc.science.arrays import Floats, Integers
from stacproc.science.contradictions import reconcile

Window = tuple[slice, slice]
_USUAL_YEAR = 2020  # for a layer that states none: GEDI and the global height maps show about it


@dataclass(frozen=True)
class LevelLayer:
    """A map of height in metres or of AGB in Mg/ha, NaN in its gaps."""

    name: str
    values: Floats
    cover: Floats  # as it was in the layer's year, so that later felling leaves the level alone
    pixel_m: float  # of its source
    year: int | None = None
    sd: Floats | None = None
    error: float | None = None  # of a region's mean, where the user knows it
    measure: Literal["top", "mean"] | None = None  # of a height


@dataclass(frozen=True)
class Ancillary:
    """The layers that are taken for one year. Float arrays are NaN in their gaps."""

    year: int
    pixel_m: float  # the side of a square of one pixel's area
    cover: Floats  # percent
    land: Integers  # see `Land`
    loss_year: Integers  # of a clearing since the cover's year, or 0
    zone_shares: Floats  # (zone, row, column), on a grid that may be coarser
    cover_year: int | None = None
    land_year: int | None = None
    cover_is_share: bool = False  # made from a class map, so 100 % means "all forest"
    cover_name: str = "`tree_cover`"  # for messages
    height: LevelLayer | None = None
    priors: tuple[LevelLayer, ...] = ()
    forest: Mapping[str, Any] = field(default_factory=dict)  # the given keys of [forest]
    predictors: Mapping[str, Floats] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cover.shape

    def age(self, year: int | None, undated: int) -> int:
        """The years between a layer's and the map's."""
        return undated if year is None else abs(self.year - year)

    def reconciled(self, stated: Sequence[str]) -> Self:
        """Without the values that the other layers rule out. See `reconcile`."""
        lost, height, priors = self.loss_year > 0, self.height, self.priors
        standing = np.where(lost, np.float32(np.nan), self.cover)
        metres = height.values if height else None
        found = reconcile(standing, self.land, metres, [one.values for one in priors], stated)
        return replace(
            self,
            cover=np.where(lost, self.cover, found.cover),
            land=self.land if found.land is None else found.land,
            height=None
            if found.height is None
            else height and replace(height, values=found.height),
            priors=tuple(replace(a, values=b) for a, b in zip(priors, found.priors, strict=True)),
            warnings=(*self.warnings, *found.warnings),
        )

    def cropped(self, window: Window) -> Self:
        """A part of the area. It must be whole cells of `zone_shares`."""
        rows, columns = (
            slice(part.start * cells // size, part.stop * cells // size)
            for part, cells, size in zip(
                window, self.zone_shares.shape[1:], self.shape, strict=True
            )
        )
        return replace(cropped(self, window), zone_shares=self.zone_shares[:, rows, columns])


def cropped(value: Any, window: Window) -> Any:
    """With each image in it cut to a window, also within data classes, mappings and tuples."""
    if isinstance(value, np.ndarray):
        return value[window] if value.ndim == 2 else value
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **cropped(vars(value), window))
    if isinstance(value, Mapping):
        return {name: cropped(one, window) for name, one in value.items()}
    return tuple(cropped(one, window) for one in value) if isinstance(value, tuple) else value


def cover_in(year: int | None, cover: Floats, loss_year: Integers) -> Floats:
    """The cover as a layer of that year saw it, whose means take in the clearings."""
    return cover * ((loss_year == 0) | (loss_year > (year or _USUAL_YEAR)))
