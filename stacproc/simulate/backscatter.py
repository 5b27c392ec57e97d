"""The forward model: what a radar sees of a landscape.

Its core is the water cloud model with gaps (Santoro et al., CCI Biomass ATBD v3, Eq. 4-1). It
shares no code with the retrieval, and adds what that leaves out: forest structure, rough ground,
felling debris, crops that change by date, towns, wind, weather that varies across an image, and
thermal noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from stacproc.science.arrays import Floats
from stacproc.science.codes import Land
from stacproc.simulate.biomes import Imaging
from stacproc.simulate.landscape import Landscape, Stands

_REFERENCE_ANGLE = 38


@dataclass(frozen=True)
class Signature:
    """γ⁰ in dB at 38° in average weather, and how it falls with the local incidence angle."""

    ground_db: float
    canopy_db: float  # of an opaque canopy
    water_db: float
    ground_db_per_degree: float
    noise_floor_db: float  # what thermal noise removal leaves


CHANNELS = {
    "c": {
        "vv": Signature(-10.8, -7.9, -20, -0.13, -30),
        "vh": Signature(-17.6, -13.6, -27, -0.08, -30),
    },
    "l": {
        "hh": Signature(-12.5, -6.8, -21, -0.16, -34),
        "hv": Signature(-20.5, -11.6, -31, -0.08, -34),
    },
}
_CANOPY_DB_PER_DEGREE = -0.025  # a volume's γ⁰ is nearly flat, but terrain flattening is imperfect
_STRUCTURE_SD_DB = {"c": 0.35, "l": 0.45}
_ROUGHNESS_SD_DB = 0.8
_FIELD_SD_DB = 1.2  # between fields, on every date
_CROP_SD_DB = {"c": 1.5, "l": 1.0}  # between dates, as each field is ploughed, sown and harvested
_DEBRIS_DB = 1.5  # in the year after felling; it halves every three years
_SURFACE_DB = {Land.OPEN: -0.5, Land.CROP: -0.5, Land.BUILT: 6, Land.BARE: -2, Land.WETLAND: 1}


@dataclass(frozen=True)
class Scatterers:
    """Each pixel's share of ground, canopy and water, times their own lasting brightness."""

    ground: Floats
    canopy: Floats
    water: Floats

    def map(self, resample: Callable[[Floats], Floats]) -> "Scatterers":
        """The same on another grid. Power is linear in all three, so they may be averaged."""
        return Scatterers(resample(self.ground), resample(self.canopy), resample(self.water))


class Departures:
    """How a landscape departs from the model in one band."""

    def __init__(self, landscape: Landscape, band: str) -> None:
        forest, land = landscape.biome.forest, landscape.land
        attenuation = forest.c_attenuation_db_m if band == "c" else forest.l_attenuation_db_m
        self._extinction_per_m = attenuation * math.log(10) / 10
        self._structure = power(_STRUCTURE_SD_DB[band] * landscape.texture(f"{band} structure"))
        by_class = np.array([_SURFACE_DB.get(code, 0) for code in Land], np.float32)
        ground_db = by_class.take(land) + _ROUGHNESS_SD_DB * landscape.texture(f"{band} roughness")
        ground_db += (land == Land.CROP) * _FIELD_SD_DB * landscape.parcels.normal(f"{band} crop")
        self._parcels, self._band, self._crops = landscape.parcels, band, land == Land.CROP
        self._water = (land == Land.WATER).astype(np.float32)
        self._ground = power(ground_db.astype(np.float32)) * (1 - self._water)

    def crops(self, time: datetime, pixels: Any) -> Floats:
        """A factor on the ground's brightness on one date, at some of the raveled pixels."""
        parcels = replace(self._parcels, index=self._parcels.index.ravel()[pixels])
        decibels = _CROP_SD_DB[self._band] * parcels.normal(f"{self._band} crop {time:%F}")
        return power(decibels * self._crops.ravel()[pixels])

    def scatterers(self, stands: Stands) -> Scatterers:
        """The surface under one year's forest."""
        opacity = stands.density * (1 - np.exp(-self._extinction_per_m * stands.height_m))
        debris = power(_DEBRIS_DB * np.exp2(np.fmin(stands.age, 60) / -3))
        ground = (1 - opacity) * self._ground * debris
        return Scatterers(ground, opacity * self._structure, self._water)


@dataclass(frozen=True)
class Weather:
    """How far one date's levels lie from the average, in dB."""

    ground_db: Floats
    canopy_db: Floats
    water_db: float
    flat: bool = False  # the ground is as bright as the canopy

    @classmethod
    def draw(
        cls, imaging: Imaging, time: datetime, showers: Floats, random: np.random.Generator
    ) -> "Weather":
        """A date's weather. `showers` is a standard normal field that spreads the moisture."""
        moisture, sap, wind = (float(value) for value in random.normal(size=3))
        if time.month in imaging.frozen_months:
            ground, canopy = -3.5 + 0.5 * moisture + 0.3 * showers, -3 + 0.5 * sap + 0.2 * showers
        else:
            rain = 2.0 if random.random() < imaging.wet_share else 0.0
            ground = rain + 0.8 * moisture + (0.4 + 0.15 * rain) * showers
            canopy = 0.3 * ground + 0.2 * sap
        flat = time.month in imaging.flat_months
        return cls(ground + imaging.ground_db, canopy + imaging.canopy_db, 2 * wind, flat)


def mean_power(
    channel: Signature, scatterers: Scatterers, angle: Floats, weather: Weather
) -> Floats:
    """Linear γ⁰ before speckle, at a local incidence angle in degrees."""
    tilt = angle - _REFERENCE_ANGLE
    ground_db = channel.ground_db + channel.ground_db_per_degree * tilt + weather.ground_db
    canopy_db = channel.canopy_db + _CANOPY_DB_PER_DEGREE * tilt + weather.canopy_db
    return (
        scatterers.ground * power(canopy_db if weather.flat else ground_db)
        + scatterers.canopy * power(canopy_db)
        + scatterers.water * 10 ** ((channel.water_db + weather.water_db) / 10)
        + 10 ** (channel.noise_floor_db / 10)
    )


def speckled(mean: Floats, looks: float, random: np.random.Generator) -> Floats:
    """An image of `looks` independent looks."""
    return mean * random.standard_gamma(looks, mean.shape, np.float32) / looks


def power(decibels: Floats) -> Floats:
    """Decibels as a ratio of powers."""
    return np.exp(decibels * (math.log(10) / 10))
