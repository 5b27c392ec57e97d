"""What covers the land, and how its forest grows and is felled from year to year."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtri

from stacproc.grid import PIXELS_PER_DEGREE, Grid
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.codes import Land
from stacproc.simulate.biomes import Biome, Disturbance, Planting
from stacproc.simulate.noise import Plane
from stacproc.simulate.terrain import shape_terrain

SUBPIXELS = 2  # to a map pixel's side, so that the map has mixed pixels as a real one does
FINE_PER_DEGREE = SUBPIXELS * PIXELS_PER_DEGREE
_PARCEL_KM = 0.55
_EPOCH = 2020
_SEEDLING_SHARE = 0.005  # of a plantation's final AGB
_PLANTED_SITE_SD = 0.25  # of its logarithm


@dataclass(frozen=True)
class Stands:
    """The forest in one year. All but `age` are 0 where there is none."""

    agb: Floats  # Mg/ha
    height_m: Floats
    density: Floats  # the share of the ground under crowns
    age: Floats  # 0 in the year after felling; NaN on other land, planted or not
    thinned: Floats  # the years since that was last done, or else its age


class Landscape:
    """A window of a biome's endless landscape. Trees are felled only between two years."""

    def __init__(
        self,
        biome: Biome,
        grid: Grid,
        latitude: float,
        seed: int,
        disturbances: Sequence[Disturbance] = (),
        plantings: Sequence[Planting] = (),
    ) -> None:
        self.biome, self.grid, self._disturbances = biome, grid, disturbances
        self.plane = Plane.of(grid, latitude, seed)
        self.terrain = shape_terrain(self.plane, biome.country)
        self.parcels = self.plane.parcels(_PARCEL_KM)
        self.land = self._land_cover()
        self._plantings = {one: self._planted(one) for one in plantings}
        self._old_growth = self._old_growth_agb()
        self._rotation, self._age_at_epoch = self._management()
        # Stands of equal biomass differ in height, and stands of equal height in density.
        self._slenderness = np.exp(0.08 * self.texture("slenderness"))
        self._crowding = np.exp(0.1 * self.texture("crowding"))

    def texture(self, name: str) -> Floats:
        """A normal field of unit variance: part by stand, part by hectare, and part by district."""
        stand, hectare = self.parcels.normal(name), self.plane.noise(name, 0.1)
        return 0.6 * stand + 0.74 * hectare + 0.3 * self.plane.noise(f"{name} district", 4)

    def stands(self, year: int) -> Stands:
        """The forest in `year`, on a Chapman-Richards growth curve."""
        forest = self.biome.forest
        age = np.mod(self._age_at_epoch + (year - _EPOCH), self._rotation)
        left, thinned = np.ones_like(age), np.full_like(age, np.inf)
        for event in (event for event in self._disturbances if event.year <= year):
            since = year - event.year
            hit = (self.parcels.uniform(repr(event)) < event.share) & (age >= since)
            if event.removed == 1:
                age = np.where(hit, np.float32(since), age)
                left = left * ~(hit & event.for_good)
            else:  # it takes stems, and leaves the height
                left, thinned = left * (1 - event.removed * hit), np.where(hit, since, thinned)
        maturity = 1 - np.exp(age * (-3 / forest.rotation_years))
        agb = self._old_growth * maturity**2
        age = np.where(self.land == Land.FOREST, age, np.float32(np.nan))
        for planting, (where, final) in self._plantings.items():
            if (since := year - planting.year) >= 0:
                decay = np.log(np.log(0.5) / np.log(_SEEDLING_SHARE)) * since / planting.half_grown
                agb = np.where(where, final * np.float32(_SEEDLING_SHARE ** np.exp(decay)), agb)
                left = np.where(where, np.float32(1), left)
        height = (agb / forest.p1) ** (1 / forest.p2) * self._slenderness
        density = 1 - np.exp(-forest.q * self._crowding * height * left)
        return Stands(agb * left, height, density, age, np.minimum(thinned, age))

    def _planted(self, planting: Planting) -> tuple[Mask, Floats]:
        """Where it is, and what each pixel of it will hold."""
        where = np.isin(self.land, (Land.CROP, Land.OPEN, Land.BARE))
        where &= self.parcels.uniform(repr(planting)) < planting.share
        if planting.within:
            west, south, east, north = planting.within
            x, y = self.grid.longitudes, self.grid.latitudes[:, None]
            where &= (west < x) & (x < east) & (south < y) & (y < north)
        return where, planting.final_agb * np.exp(_PLANTED_SITE_SD * self.texture("planted site"))

    def _land_cover(self) -> Integers:
        country, terrain, plane = self.biome.country, self.terrain, self.plane
        lowland = (0.46 - terrain.upland) / 0.24  # about standard normal, like the other terms
        parcel = self.parcels.normal("use")
        fertility = 0.72 * lowland + 0.62 * plane.noise("soil", 3, 4, 0.62) + 0.3 * parcel
        farmed = fertility > ndtri(1 - country.farmed)
        wetness = 0.45 * lowland + 0.9 * plane.noise("mires", 0.9, 3, 0.6)
        exposure = terrain.elevation_m * (1 + 0.03 * parcel) / country.tree_line_m

        land = np.full(self.grid.shape, Land.FOREST, np.uint8)
        land[wetness > ndtri(1 - country.mires)] = Land.WETLAND
        land[farmed] = Land.CROP
        land[farmed & (self.parcels.uniform("pasture") < 0.3) | (exposure > 0.8)] = Land.OPEN
        land[farmed & (plane.noise("towns", 1, 3) + 0.3 * lowland > 2.3)] = Land.BUILT
        land[exposure > 0.92] = Land.BARE
        land[terrain.water] = Land.WATER
        return land

    def _old_growth_agb(self) -> Floats:
        """What each pixel would hold if never felled: most in sheltered valleys on good soil."""
        forest = self.biome.forest
        shelter = (0.5 - self.terrain.upland) / 0.24
        site = 0.7 * self.plane.noise("site", 5, 5, 0.8) + 0.5 * shelter
        site += 0.5 * self.texture("site")
        share = expit(float(logit(forest.site_quality)) + forest.site_spread * site)
        return np.where(self.land == Land.FOREST, forest.max_agb * share, 0)

    def _management(self) -> tuple[Floats, Floats]:
        """The years between fellings, and each stand's age in the epoch. Both are whole."""
        forest, parcels = self.biome.forest, self.parcels
        estate = 0.95 * self.plane.noise("estates", 3.5, 3) + 0.3 * parcels.normal("estates")
        managed = estate < ndtri(forest.managed)
        rotation = np.round(forest.rotation_years * (0.8 + 0.4 * parcels.uniform("rotation")))
        phase = parcels.uniform("age")
        age = np.where(managed, phase * rotation, (1.2 + phase) * forest.rotation_years)
        return np.where(managed, rotation, np.float32(1e6)), np.floor(age)


def coarsen(fine: Floats, combine: np.ufunc = np.add) -> Floats:
    """Combine the subpixels of each map pixel: by default, take their mean."""
    parts = [fine[i::SUBPIXELS, j::SUBPIXELS] for i in range(SUBPIXELS) for j in range(SUBPIXELS)]
    combined = combine.reduce(parts)
    return combined / len(parts) if combine is np.add else combined
