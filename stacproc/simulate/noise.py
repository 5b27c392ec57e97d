"""Random patterns that depend only on place and seed, so that any two windows agree."""

import math
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from stacproc.grid import METRES_PER_DEGREE, Grid
from stacproc.science.arrays import Floats, Integers

KM_PER_DEGREE = METRES_PER_DEGREE / 1000
_SPLINE_VARIANCE = 151 / 315  # of unit white noise under a cubic B-spline, along one axis
_PARCEL_TURN = math.radians(27)  # so that no boundary follows a tile edge


@dataclass(frozen=True)
class Parcels:
    """A mosaic of polygons: the stands and fields."""

    seed: int
    rows: Integers
    columns: Integers
    index: Integers  # of each pixel's parcel, in the table of rows by columns

    def uniform(self, name: str) -> Floats:
        """One number between 0 and 1 for each parcel, at each of its pixels."""
        return _uniform(self.seed, name, self.rows, self.columns).take(self.index)

    def normal(self, name: str) -> Floats:
        """One standard normal number for each parcel, at each of its pixels."""
        return ndtri(_uniform(self.seed, name, self.rows, self.columns)).take(self.index)


@dataclass(frozen=True)
class Plane:
    """The pixel centres of a window in kilometres, and the random patterns on them."""

    east_km: NDArray[np.float64]  # of each column
    north_km: NDArray[np.float64]  # of each row
    seed: int

    @classmethod
    def of(cls, grid: Grid, latitude: float, seed: int) -> "Plane":
        """The plane whose scale is true at `latitude`."""
        east_km = grid.longitudes * KM_PER_DEGREE * math.cos(math.radians(latitude))
        return cls(east_km, grid.latitudes * KM_PER_DEGREE, seed)

    def noise(self, name: str, size_km: float, octaves: int = 1, roughness: float = 0.5) -> Floats:
        """A smooth normal field of unit variance.

        Each further octave has half the size, and `roughness` times the amplitude, of the last.
        """
        amplitudes = roughness ** np.arange(octaves)
        amplitudes /= np.linalg.norm(amplitudes) * _SPLINE_VARIANCE
        across, down = [], []
        for octave, amplitude in enumerate(amplitudes):
            spacing = size_km / 2.03**octave  # not quite 2, lest the octaves' knots line up
            columns, along_row = _spline(self.east_km / spacing)
            rows, along_column = _spline(self.north_km / spacing)
            knots = ndtri(_uniform(self.seed, f"{name} {octave}", rows, columns))
            across.append((along_row @ knots.T).T * np.float32(amplitude))
            down.append(along_column)
        return sparse.hstack(down, format="csr") @ np.ascontiguousarray(np.vstack(across))

    def parcels(self, size_km: float) -> Parcels:
        """Parcels about `size_km` wide: each pixel joins the nearest of four scattered sites."""
        u, v = self._parcel_axes(size_km)
        column, row = np.floor(u), np.floor(v)
        columns = np.arange(int(column.min()), int(column.max()) + 2)
        rows = np.arange(int(row.min()), int(row.max()) + 2)
        site_u, site_v = (_uniform(self.seed, axis, rows, columns) - 0.5 for axis in "uv")
        corner = (row - rows[0]).astype(np.int32) * len(columns)
        corner += (column - columns[0]).astype(np.int32)
        u, v = u - column, v - row
        index, nearest = corner.copy(), np.full(u.shape, np.inf, np.float32)
        for down, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
            site = corner + (down * len(columns) + right)
            distance = (site_u.take(site) + right - u) ** 2 + (site_v.take(site) + down - v) ** 2
            np.copyto(index, site, where=distance < nearest)
            np.minimum(nearest, distance, out=nearest)
        return Parcels(self.seed, rows, columns, index)

    def _parcel_axes(self, size_km: float) -> tuple[Floats, Floats]:
        """Turned and bent axes, so that parcels differ in size and shape from place to place."""
        east = (self.east_km / size_km).astype(np.float32)
        north = (self.north_km / size_km).astype(np.float32)[:, None]
        cosine, sine = math.cos(_PARCEL_TURN), math.sin(_PARCEL_TURN)
        u = cosine * east + sine * north + 0.4 * self.noise("bend u", 3.5 * size_km)
        v = cosine * north - sine * east + 0.4 * self.noise("bend v", 3.5 * size_km)
        return u, v


def _spline(positions: NDArray[np.float64]) -> tuple[Integers, sparse.csr_array]:
    """The whole-numbered knots around `positions`, and the cubic B-spline from those to these."""
    whole = np.floor(positions).astype(np.int64)
    t, knots = positions - whole, np.arange(whole.min() - 1, whole.max() + 3)
    weights = [(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 3 * (t + t**2 - t**3) + 1, t**3]
    taps = (whole - whole.min())[:, None] + np.arange(4)
    values = (np.stack(weights, axis=1) / 6).astype(np.float32)
    entries = values.ravel(), taps.ravel(), np.arange(len(t) + 1) * 4
    return knots, sparse.csr_array(entries, shape=(len(t), len(knots)))


def _uniform(seed: int, name: str, rows: Integers, columns: Integers) -> Floats:
    """A table of numbers strictly between 0 and 1, each a SplitMix64 hash of its own position."""
    state = np.uint64(zlib.crc32(f"{seed} {name}".encode())) + (
        rows.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
        + columns.astype(np.uint64) * np.uint64(0xD1B54A32D192ED03)
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return ((state >> np.uint64(41)).astype(np.float32) + 0.5) / 2**23
