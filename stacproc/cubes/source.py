"""Reading a profile onto a projected grid.

The reader averages onto lattices of longitude and latitude. So it reads onto one of half the
pixel size, and each pixel of the grid is the mean of nine points of that.
"""

import math
import threading
from functools import cached_property
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox
from scipy.ndimage import map_coordinates

from stacproc.cubes import grids
from stacproc.grid import METRES_PER_DEGREE, PIXELS_PER_DEGREE, Grid
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.radar import Radar, needs_hh
from stacproc.inputs.reading import Reader, layers
from stacproc.inputs.scenes import Band
from stacproc.science.arrays import Floats, Integers
from stacproc.science.incidence import ANGLE_STEPS_PER_DEGREE
from stacproc.science.resample import divide

_FINER, _POINTS = 2, 3  # the lattice's pixels, and the points, along a pixel's side
_MESH_PIXELS = 16  # points are projected so far apart, and interpolated between


class ProjectSource:
    """Its methods give float32 images on `grid`. It can be sent to another process."""

    def __init__(self, profile: Profile, grid: GeoBox, resolution: float) -> None:
        self.profile, self.grid, self.resolution = profile, grid, resolution
        west, south, east, north = grids.bounds_of(grid)
        # At least as fine as the pixels in both directions, and twice as fine by area.
        across = math.cos(math.radians(min(abs(south), abs(north)))) ** 0.5
        per_degree = math.ceil(METRES_PER_DEGREE / resolution * max(_FINER * across, 1))
        self.lattice = Grid.covering((west, south, east, north), per_degree).padded(1)
        self.reader = Reader(profile, self.lattice.bounds)
        self._radars: dict[tuple[Band, int], Radar] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.profile, self.grid, self.resolution)

    def radar(self, band: Band, year: int) -> Radar:
        with self._lock:
            if (band, year) not in self._radars:
                with_hh = needs_hh(self.reader, "globbiomass", year, self.lattice)
                self._radars[band, year] = Radar(self.reader, band, year, self.lattice, with_hh)
            return self._radars[band, year]

    def acquisition(self, band: Band, year: int, index: int) -> dict[str, Floats]:
        """Its polarisations, `angle` and `water`, and as `date` each pixel's strip's number."""
        radar = self.radar(band, year)
        for other in [one for (_, y), one in list(self._radars.items()) if y != year]:
            other.forget()
        planes = {"nothing": np.full(self.grid.shape, np.nan, np.float32)}
        for strip, image in enumerate(radar.read(radar.acquisitions[index], self.lattice)):
            found = {name: self._mean(power) for name, power in image.power.items()}
            gap = 0 * next(iter(found.values()))
            found["date"] = gap + strip
            if image.angle is not None:
                found["angle"] = gap + self._centre(image.angle) / ANGLE_STEPS_PER_DEGREE
            if image.water is not None:
                found["water"] = gap + self._centre(image.water)
            for name, values in found.items():
                held = planes.get(name, planes["nothing"])
                planes[name] = np.where(np.isnan(held), values, held)
        return planes

    def tree_cover(self, year: int) -> Floats:
        return self._mean(self.reader.tree_cover(year, self.lattice))

    def coarse_cover(self, year: int) -> Floats:
        """On the tiles' lattice, to judge the surroundings by."""
        return self.reader.tree_cover(year, Grid.covering(self.lattice.bounds, PIXELS_PER_DEGREE))

    def loss_year(self, year: int, until: int) -> Floats:
        self.reader.loss_years(year, self.lattice)  # which warns of years that it does not reach
        found = self.reader.loss_years(until, self.lattice)
        return np.zeros(self.grid.shape, np.float32) if found is None else self._centre(found)

    def land_cover(self, year: int) -> Floats:
        return self._centre(self.reader.land_cover(year, self.lattice))

    def quantity(self, year: int, name: str, asset: str) -> Floats:
        kind = layers.HEIGHT if name == "canopy_height" else layers.AGB
        source = self.profile.layers()[name]
        return self._mean(self.reader.quantity(source, year, self.lattice, kind, asset))

    def layer(self, year: int, name: str) -> Floats:
        return self._mean(self.reader.layer(self.profile.layers()[name], year, self.lattice))

    def parameter(self, name: str) -> Floats:
        return self._centre(
            self.reader.raster(getattr(self.profile.forest, name), self.lattice, name)
        )

    @cached_property
    def _points(self) -> Integers:
        """Each point's pixel in the raveled lattice, as (point, row, column)."""
        mesh = [np.arange(0, size + _MESH_PIXELS, _MESH_PIXELS) for size in self.grid.shape.xy]
        columns, rows = ~self.lattice.transform @ grids.degrees(self.grid, *np.meshgrid(*mesh))
        offsets = (np.arange(_POINTS) + 0.5) / _POINTS
        pixels, points = np.indices(self.grid.shape, np.float32), []
        for shift in np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2, 1, 1):
            at = (pixels + shift) / _MESH_PIXELS
            row, column = (
                map_coordinates(v, at, order=1).astype(np.int32) for v in (rows, columns)
            )
            points.append(row * self.lattice.width + column)
        return np.stack(points)

    def _mean(self, values: Floats) -> Floats:
        """NaN where most of a pixel is."""
        total, count = np.zeros((2, *self.grid.shape), np.float32)
        known = np.isfinite(values)
        values = np.where(known, values, np.float32(0))
        for points in self._points:
            total += values.take(points)
            count += known.take(points)
        return divide(total, count * (2 * count > len(self._points)))

    def _centre(self, values: np.ndarray) -> Floats:
        return values.take(self._points[len(self._points) // 2]).astype(np.float32)
