"""Sentinel-1 scenes like the Planetary Computer's: γ⁰ in UTM, with orbits but no angle layer."""

import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pyproj
import pystac
import shapely
from affine import Affine
from pystac.extensions.sat import OrbitState

from stacproc.grid import Grid
from stacproc.science.arrays import Floats, Mask
from stacproc.simulate.backscatter import CHANNELS, Departures, Weather, mean_power, speckled
from stacproc.simulate.catalog import CatalogWriter, new_item
from stacproc.simulate.landscape import Landscape, Stands
from stacproc.simulate.noise import Plane
from stacproc.simulate.orbits import Swath

COLLECTION = "sentinel-1-rtc"
SCENE_PIXEL_M = 100  # real scenes have 10 m; the looks are those of 100 m
_NODATA = -32768
_KEPT_BITS = np.uint32(0xFFFF8000)  # steps of 0.02 dB or less, which halves the files


class Sentinel1:
    """Images a landscape from several orbits in turn."""

    def __init__(self, landscape: Landscape, swaths: list[Swath], dates: int) -> None:
        self._landscape, self._swaths, self._dates = landscape, swaths, dates
        self._departures = Departures(landscape, "c")
        self._frame = frame = _UtmFrame(landscape.grid)
        terrain = landscape.terrain
        rise = frame.sample(terrain.rise_east), frame.sample(terrain.rise_north)
        self._geometries = {}
        for swath in swaths[:dates]:
            range_km = swath.ground_range_km(frame.longitude, frame.latitude)
            incidence = swath.incidence(range_km, *rise)
            imaged = frame.inside & swath.covers(range_km)
            seen = imaged & ~incidence.layover & ~incidence.shadow
            self._geometries[swath] = incidence.angle, seen, frame.footprint(imaged)

    def write(self, catalog: CatalogWriter, year: int, stands: Stands) -> None:
        """Write a year's passes, spread evenly over its seasons."""
        imaging, seed = self._landscape.biome.imaging, self._landscape.plane.seed
        scatterers = self._departures.scatterers(stands).map(self._frame.sample)
        for number in range(self._dates):
            swath = self._swaths[number % len(self._swaths)]
            time = datetime(year, 1, 1, 17 if swath.ascending else 5, 30, tzinfo=UTC)
            time += timedelta(days=int(365 * (number + 0.5) / self._dates))
            angle, seen, footprint = self._geometries[swath]
            random = np.random.default_rng([seed, year, number])
            showers = self._frame.plane(seed).noise(f"showers {time:%F}", 25)
            weather = Weather.draw(imaging, time, showers, random)
            layers, crops = {}, self._departures.crops(time, self._frame.quarters[0])
            today = replace(scatterers, ground=scatterers.ground * crops)
            for name, channel in CHANNELS["c"].items():
                mean = mean_power(channel, today, angle, weather)
                image = _rounded(speckled(mean, imaging.c_looks, random))
                layers[name] = np.where(seen, image, np.float32(_NODATA)), _NODATA
            item = _item(swath, time, footprint)
            catalog.add(COLLECTION, item, layers, self._frame.transform, self._frame.epsg)


class _UtmFrame:
    """The UTM grid around a geographic window, and the way from the window's pixels to its own."""

    def __init__(self, grid: Grid) -> None:
        west, south, east, north = grid.bounds
        middle = (west + east) / 2
        self.epsg = (32601 if south + north >= 0 else 32701) + int((middle + 180) % 360 // 6)
        utm = pyproj.Proj(f"EPSG:{self.epsg}")
        outline = shapely.box(*grid.bounds).segmentize(0.1)
        x, y = np.divide(utm(*shapely.get_coordinates(outline).T), SCENE_PIXEL_M)
        left, top = math.floor(x.min()), math.ceil(y.max())
        self.transform = Affine(
            SCENE_PIXEL_M, 0, left * SCENE_PIXEL_M, 0, -SCENE_PIXEL_M, top * SCENE_PIXEL_M
        )
        self._east_m = (np.arange(left, math.ceil(x.max())) + 0.5) * SCENE_PIXEL_M
        self._north_m = (np.arange(top, math.floor(y.min()), -1) - 0.5) * SCENE_PIXEL_M
        longitude, self.latitude = utm(*np.meshgrid(self._east_m, self._north_m), inverse=True)
        self.longitude = middle + (longitude - middle + 180) % 360 - 180
        self._locate(grid)

    def _locate(self, grid: Grid) -> None:
        """Find the window's pixel under each quarter of each UTM pixel."""
        west, _, _, north = grid.bounds
        column = (self.longitude - west) * grid.per_degree
        row = (north - self.latitude) * grid.per_degree
        self.inside = (column >= 0) & (column < grid.width) & (row >= 0) & (row < grid.height)
        across, down = (column[0, 1] - column[0, 0]) / 4, (row[1, 0] - row[0, 0]) / 4
        columns = [np.clip(column + d, 0, grid.width - 1).astype(int) for d in (-across, across)]
        rows = [np.clip(row + d, 0, grid.height - 1).astype(int) for d in (-down, down)]
        self.quarters = np.array([r * grid.width + c for r in rows for c in columns])

    def sample(self, fine: Floats) -> Floats:
        return fine.take(self.quarters).mean(axis=0)

    def plane(self, seed: int) -> Plane:
        return Plane(self._east_m / 1000, self._north_m / 1000, seed)

    def footprint(self, imaged: Mask) -> shapely.Geometry:
        """The outline of the imaged pixels, a little widened."""
        rim = imaged & ~(np.roll(imaged, 1, axis=1) & np.roll(imaged, -1, axis=1))
        rim[:, [0, -1]] = imaged[:, [0, -1]]
        hull = shapely.multipoints(np.c_[self.longitude[rim], self.latitude[rim]]).convex_hull
        outline = hull.simplify(0.001).buffer(0.002, join_style="mitre")
        turns = round(outline.centroid.x / 360)
        return shapely.transform(shapely.orient_polygons(outline), lambda xy: xy - (360 * turns, 0))


def _rounded(image: Floats) -> Floats:
    half_step = (~_KEPT_BITS + np.uint32(1)) // 2
    return ((image.astype(np.float32).view(np.uint32) + half_step) & _KEPT_BITS).view(np.float32)


def _item(swath: Swath, time: datetime, footprint: shapely.Geometry) -> pystac.Item:
    item = new_item(f"S1A_IW_{time:%Y%m%dT%H%M%S}_{swath.orbit:03d}_simulated", footprint, time)
    item.common_metadata.platform = "SENTINEL-1A"
    item.ext.add("sat")
    state = OrbitState.ASCENDING if swath.ascending else OrbitState.DESCENDING
    item.ext.sat.apply(orbit_state=state, relative_orbit=swath.orbit)
    return item
