"""Annual ALOS mosaics like JAXA's: amplitude DN in dated strips, with linci and a mask."""

import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from operator import itemgetter

import numpy as np
from scipy import ndimage

from stacproc.science.arrays import Floats
from stacproc.science.codes import Land
from stacproc.simulate.backscatter import CHANNELS, Departures, Weather, mean_power, speckled
from stacproc.simulate.catalog import CatalogWriter
from stacproc.simulate.landscape import Landscape, Stands
from stacproc.simulate.orbits import Swath

COLLECTION = "alos-palsar-mosaic"
_LAUNCHES = datetime(2006, 1, 24, tzinfo=UTC), datetime(2014, 5, 24, tzinfo=UTC)
_DN_PER_AMPLITUDE = 10 ** (83 / 20)
_FILL = 1
_WATER, _LAYOVER, _SHADOW, _LAND = 50, 100, 150, 255
_WINTER_SHARE = 0.15  # of strips: JAXA fills gaps with winter passes (ATBD 3.2)


class Alos:
    """Images a landscape once a year, each strip on a date of its own."""

    def __init__(
        self, landscape: Landscape, swaths: list[Swath], shift_m: tuple[float, float]
    ) -> None:
        self._landscape, self._shift_m = landscape, shift_m
        self._departures = Departures(landscape, "l")
        grid, terrain = landscape.grid, landscape.terrain
        self._angle = np.zeros(grid.shape, np.float32)
        self._mask = np.where(landscape.land == Land.WATER, _WATER, _LAND).astype(np.uint8)
        self._strips = []
        for swath in swaths:
            range_km = swath.ground_range_km(grid.longitudes, grid.latitudes[:, None])
            strip = swath.covers(range_km)
            incidence = swath.incidence(
                range_km[strip], terrain.rise_east[strip], terrain.rise_north[strip]
            )
            self._angle[strip] = incidence.angle
            spoilt = [incidence.layover, incidence.shadow], [np.uint8(_LAYOVER), np.uint8(_SHADOW)]
            self._mask[strip] = np.select(*spoilt, self._mask[strip])
            self._strips.append(strip)
        self._mask[~np.any(self._strips, axis=0)] = 0

    def write(self, catalog: CatalogWriter, year: int, stands: Stands) -> None:
        """Write a year's mosaic."""
        grid, plane = self._landscape.grid, self._landscape.plane
        imaging = self._landscape.biome.imaging
        scatterers = self._departures.scatterers(stands).map(self._misplace)
        pixels = {name: np.full(grid.shape, _FILL, np.uint16) for name in ("HH", "HV", "date")}
        for number, strip in enumerate(self._strips):
            random = np.random.default_rng([plane.seed, year, number, ord("L")])
            time = _pass_time(year, number, random)
            showers = plane.noise(f"showers {time:%F}", 25)[strip]
            weather = Weather.draw(imaging, time, showers, random)
            seen = scatterers.map(itemgetter(strip))
            seen = replace(seen, ground=seen.ground * self._departures.crops(time, strip.ravel()))
            for name, channel in CHANNELS["l"].items():
                mean = mean_power(channel, seen, self._angle[strip], weather)
                amplitude = np.sqrt(speckled(mean, imaging.l_looks, random))
                pixels[name.upper()][strip] = np.rint(amplitude * _DN_PER_AMPLITUDE).clip(2, 65535)
            pixels["date"][strip] = (time - _LAUNCHES[year > 2014]).days
        pixels["linci"] = np.rint(self._angle).clip(_FILL).astype(np.uint8)
        layers = {name: (layer, _FILL) for name, layer in pixels.items()}
        catalog.add_tiles(COLLECTION, year, grid, layers | {"mask": (self._mask, 0)})

    def _misplace(self, layer: Floats) -> Floats:
        """Move a layer east and north by the mosaic's geolocation error."""
        if not any(self._shift_m):
            return layer
        plane, (east_m, north_m) = self._landscape.plane, self._shift_m
        rows = north_m / 1000 / (plane.north_km[1] - plane.north_km[0])
        columns = east_m / 1000 / (plane.east_km[1] - plane.east_km[0])
        return ndimage.shift(layer, (rows, columns), order=1, mode="nearest")


def _pass_time(year: int, strip: int, random: np.random.Generator) -> datetime:
    """A day between May and October, or now and then in February. Two strips never share one."""
    first, last = (32, 56) if random.random() < _WINTER_SHARE else (125, 295)
    day = 2 * math.floor(random.uniform(first, last) / 2) + strip % 2
    return datetime(year, 1, 1, tzinfo=UTC) + timedelta(days=day)
