"""The local incidence angle from a DEM and the geometry of a side-looking polar orbiter."""

import math

import numpy as np

from stacproc.grid import METRES_PER_DEGREE, Grid
from stacproc.science.arrays import Floats, Integers

MID_SWATH_DEGREES = 38.0
ANGLE_STEPS_PER_DEGREE = 2
ANGLE_CODES = 90 * ANGLE_STEPS_PER_DEGREE + 1
_INCLINATION = math.radians(98.18)
# Sentinel-1's Interferometric Wide swath
_NEAR_DEGREES, _FAR_DEGREES, _SWATH_M = 30.0, 46.0, (220e3, 300e3)


def angle_codes(degrees: Floats) -> Integers:
    """Local incidence angles as indices into tables by angle. An unknown angle takes the mean."""
    known = np.isfinite(degrees)
    if not known.all():
        usual = degrees[known].mean() if known.any() else MID_SWATH_DEGREES
        degrees = np.where(known, degrees, usual)
    return (np.clip(degrees, 0, 90) * ANGLE_STEPS_PER_DEGREE + 0.5).astype(np.uint8)


def look_direction(latitude: float, ascending: bool, left: bool = False) -> tuple[float, float]:
    """The east and north parts of the unit vector from the ground track to the swath."""
    east = max(math.cos(_INCLINATION) / math.cos(math.radians(latitude)), -1)
    north = math.sqrt(1 - east**2) * (1 if ascending else -1)
    return (-north, east) if left else (north, -east)


def swath_incidence(grid: Grid, corners: Floats, direction: tuple[float, float]) -> Floats | float:
    """The incidence on level ground, from a footprint's (longitude, latitude) corners.

    A footprint that is not a whole swath wide has been cropped, and tells nothing.
    """
    longitude, latitude = corners.mean(axis=0)
    east_m = METRES_PER_DEGREE * math.cos(math.radians(latitude)) * direction[0]
    north_m = METRES_PER_DEGREE * direction[1]
    across = (corners - (longitude, latitude)) @ (east_m, north_m)
    near, width = across.min(), np.ptp(across)
    if not _SWATH_M[0] < width < _SWATH_M[1]:
        return MID_SWATH_DEGREES
    distance = (grid.longitudes - longitude) * east_m + (
        grid.latitudes[:, None] - latitude
    ) * north_m
    share = np.clip((distance - near) / width, 0, 1).astype(np.float32)
    return _NEAR_DEGREES + (_FAR_DEGREES - _NEAR_DEGREES) * share


def slopes(dem: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """The rise per metre to the east and to the north; level where the DEM has a gap."""
    step = METRES_PER_DEGREE / grid.per_degree
    southward, eastward = np.gradient(dem)
    east_step = (step * np.cos(np.radians(grid.latitudes)))[:, None].astype(np.float32)
    return np.nan_to_num(eastward / east_step), np.nan_to_num(np.divide(southward, -step))


def local_incidence(
    incidence: Floats | float, direction: tuple[float, float], slope: tuple[Floats, Floats]
) -> Floats:
    """The angle in degrees between the terrain's normal and the line to the satellite."""
    theta = np.radians(incidence, dtype=np.float32)
    rise = slope[0] * np.float32(direction[0]) + slope[1] * np.float32(direction[1])
    cosine = (np.cos(theta) + rise * np.sin(theta)) / np.sqrt(1 + slope[0] ** 2 + slope[1] ** 2)
    return np.degrees(np.arccos(np.clip(cosine, -1, 1)))
