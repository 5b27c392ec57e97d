"""Which pixels of an area `joint` treats alike: by their brightness, and by how they change."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from stacproc.science.arrays import Integers, Mask
from stacproc.science.biomasar.settings import StandSettings
from stacproc.science.biomasar.stand import Rates
from stacproc.science.codes import Land


class Surface(IntEnum):
    """Kinds of land that may differ in brightness under the same AGB."""

    NATURAL = 0
    CROP = 1
    BARE = 2
    MANGROVE = 3
    WETLAND = 4


class Cohort(IntEnum):
    """Pixels of one surface that share their rates."""

    WOODED = 0
    TREELESS = 1
    BRIGHT = 2  # treeless by the layers, but amid open land that is bright at L-band
    YOUNG = 3  # treeless by the tree cover, but forest by the land cover

    @property
    def is_forest_land(self) -> bool:
        return self in (Cohort.WOODED, Cohort.YOUNG)

    def rates(self, s: StandSettings, ageing: bool = False) -> Rates:
        """Those that EM starts from.

        The level already holds what the layers' own stands have grown, so those rest while ageing.
        """
        planting = s.bright_planting if self in (Cohort.BRIGHT, Cohort.YOUNG) else s.planting
        return {
            "clearing": s.clearing,
            "cutting": s.cutting,
            "planting": s.regenerating if self.is_forest_land and not ageing else planting,
            "resuming": 0 if ageing else s.resuming,
            "spurting": s.spurting if self.is_forest_land else s.planted_spurting,
        }


SURFACES = np.full(256, Surface.NATURAL, np.uint8)
SURFACES[[Land.CROP, Land.MANGROVE, Land.WETLAND]] = Surface.CROP, Surface.MANGROVE, Surface.WETLAND
SURFACES[[Land.BARE, Land.BUILT, Land.ICE, Land.WATER]] = Surface.BARE


@dataclass(frozen=True)
class Layout:
    """Arrays of the area's shape."""

    surfaces: Integers
    treeless: Mask  # by the tree cover and any height
    is_forest: Mask  # by the land cover
    bright: Mask
    wanted: Mask
    loss_year: Integers
    ages: tuple[int, int]  # of the tree cover and of the land cover, in years

    @property
    def cohorts(self) -> Integers:
        cohorts = self.treeless * (np.uint8(Cohort.TREELESS) + self.bright)
        return np.where(self.treeless & self.is_forest, np.uint8(Cohort.YOUNG), cohorts)

    def followed_by(self, later: Self, after: int) -> Self:
        """For a series that ended in the year `after`, and gains a later one."""
        loss_year = np.where(later.loss_year > after, later.loss_year, self.loss_year)
        bright, wanted = self.bright | later.bright, self.wanted | later.wanted
        return replace(self, bright=bright, wanted=wanted, loss_year=loss_year)
