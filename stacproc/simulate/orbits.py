"""Where a right-looking radar's swath falls, and the angles at which it meets the ground."""

import math
from dataclasses import dataclass

import numpy as np

from stacproc.grid import Bounds
from stacproc.science.arrays import Floats, Mask
from stacproc.simulate.noise import KM_PER_DEGREE

_INCLINATION = math.radians(98.1)  # Sentinel-1 and ALOS-2 are both sun-synchronous
_EARTH_TURN = math.radians(3.9)  # by which the turning Earth skews a track at the equator


@dataclass(frozen=True)
class Swath:
    """The ground that a pass images. It is straight in longitude and latitude."""

    orbit: int
    ascending: bool
    longitude: float  # of a point in the swath
    latitude: float
    range_km: float  # of that point, from the near edge
    width_km: float
    angles: tuple[float, float]  # of incidence on level ground, at the near and far edges

    @property
    def look_direction(self) -> tuple[float, float]:
        """The east and north parts of the unit vector along which the radar looks."""
        cosine = math.cos(math.radians(min(abs(self.latitude), 80)))
        skew = math.asin(-math.cos(_INCLINATION) / cosine) + _EARTH_TURN * cosine
        return math.cos(skew) * (1 if self.ascending else -1), math.sin(skew)

    def ground_range_km(self, longitude: Floats, latitude: Floats) -> Floats:
        """How far points lie beyond the near edge."""
        east = (longitude - self.longitude) * math.cos(math.radians(self.latitude))
        along_look = (
            east * self.look_direction[0] + (latitude - self.latitude) * self.look_direction[1]
        )
        return (self.range_km + KM_PER_DEGREE * along_look).astype(np.float32)

    def covers(self, range_km: Floats) -> Mask:
        """Whether ground ranges lie in the swath."""
        return (range_km >= 0) & (range_km < self.width_km)

    def incidence(self, range_km: Floats, rise_east: Floats, rise_north: Floats) -> "Incidence":
        """How the radar meets sloping ground."""
        near, far = self.angles
        incidence = np.radians(near + (far - near) / self.width_km * range_km)
        sine, cosine = np.sin(incidence), np.cos(incidence)
        facing = rise_east * self.look_direction[0] + rise_north * self.look_direction[1]
        local_cosine = (cosine + sine * facing) / np.sqrt(1 + rise_east**2 + rise_north**2)
        angle = np.degrees(np.arccos(np.clip(local_cosine, -1, 1)))
        return Incidence(angle, layover=facing * cosine > sine, shadow=local_cosine <= 0)


@dataclass(frozen=True)
class Incidence:
    """The local incidence angle in degrees, and where slopes spoil the image."""

    angle: Floats
    layover: Mask
    shadow: Mask


def sentinel1_swaths(bounds: Bounds) -> list[Swath]:
    """An ascending swath around the box's centre, and two descending ones that overlap in it."""
    shape = 250, (30.0, 46.0)
    return [
        Swath(117, True, *_across(bounds, 0.5), 135, *shape),
        Swath(66, False, *_across(bounds, 0.8), 0, *shape),
        Swath(168, False, *_across(bounds, 0.65), 250, *shape),
    ]


def alos_swaths(bounds: Bounds) -> list[Swath]:
    """Two strips that meet a third of the way across the box, widened where it needs that."""
    west, south, east, north = bounds
    width_km = max(70, KM_PER_DEGREE * (0.7 * (east - west) + 0.3 * (north - south)))
    shape = width_km, (31.0, 41.0)
    return [
        Swath(1, True, *_across(bounds, 1 / 3), width_km, *shape),
        Swath(2, True, *_across(bounds, 1 / 3), 0, *shape),
    ]


def _across(bounds: Bounds, share: float) -> tuple[float, float]:
    west, south, east, north = bounds
    return west + share * (east - west), (south + north) / 2
