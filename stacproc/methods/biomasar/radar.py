"""One band's images, made ready to calibrate: angles, water, co-registration and speckle filter."""

import threading
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from stacproc.grid import METRES_PER_DEGREE, Bounds, Grid
from stacproc.inputs.scenes import Acquisition, Band, RadarImage, Scene
from stacproc.methods import windows
from stacproc.methods.biomasar.ancillary import Ancillary
from stacproc.science import incidence
from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar import coregister
from stacproc.science.biomasar.calibration.parameters import angle_codes
from stacproc.science.biomasar.speckle import SpeckleFilter
from stacproc.science.units import from_db
from stacproc.science.usual_backscatter import clearest, usual_backscatter
from stacproc.threads import A_CORE, stream

Result = TypeVar("Result")

_MOST_HELD = 6  # mosaics kept in memory between the speckle filter's two passes
_MOST_GEOMETRIES = 32  # orbits whose incidence angles are kept


class Radar:
    """Streams a band's acquisitions through a function, a few at a time."""

    def __init__(
        self, ancillary: Ancillary, band: Band, with_hh: bool = False, despeckle: bool = False
    ) -> None:
        """At L-band only the clearest polarisation is read, unless `with_hh` asks for HH too."""
        self._despeckle = despeckle
        self.band, self.grid = band, ancillary.band_grid(band)
        self.acquisitions = ancillary.reader.acquisitions(band, ancillary.year, self.grid)
        self._ancillary, self._with_hh = ancillary, with_hh
        self._unmapped_open = ancillary.unmapped_open(band)
        self._geometry = {}  # each orbit's first pass stands for all of them
        for acquisition in reversed(self.acquisitions):
            self._geometry[_viewpoint(acquisition)] = acquisition
        self._angles: dict[Hashable, Integers | None] = {}
        self._slopes: tuple[Floats, Floats] | None = None
        self._lock = threading.Lock()
        self._needed: dict[str, tuple[tuple[Scene, ...], bool]] = {}
        self._tile = self.grid

    def spare_margin(self, tile: Bounds, borders: Sequence[Bounds]) -> None:
        """Read the margin only in the images that the tile's borders are mapped from."""
        self._needed = windows.needed_scenes(self.acquisitions, tile, borders)
        self._tile = Grid.covering(tile, self.grid.per_degree)

    def each(
        self, function: Callable[[RadarImage], Result], only: Container[str] | None = None
    ) -> Iterator[list[Result]]:
        """`function` of each acquisition's images, in order. `only` picks acquisitions by id."""
        wanted = [one for one in self.acquisitions if only is None or one.id in only]
        read = self._reader

        def work(acquisition: Acquisition) -> list[Result]:
            images = read(acquisition)
            with A_CORE:
                return [function(one) for one in images]

        return self._stream(work, wanted)

    @cached_property
    def _reader(self) -> Callable[[Acquisition], list[RadarImage]]:
        return self._despeckled() if self._despeckle and len(self.acquisitions) > 1 else self._read

    def _stream(
        self, function: Callable[[Acquisition], Result], acquisitions: Sequence[Acquisition]
    ) -> Iterator[Result]:
        return stream(function, acquisitions, self._ancillary.reader.threads(self.band))

    def _read(self, acquisition: Acquisition) -> list[RadarImage]:
        wanted = None
        if self.band == "l":
            best = clearest({name for scene in acquisition.scenes for name in scene.assets})
            wanted = sorted({best or "hv", *(["hh"] if self._with_hh else [])})
        scenes, with_margin = self._needed.get(acquisition.id, (acquisition.scenes, True))
        grid = self.grid if with_margin else self._tile
        images = self._ancillary.reader.read(
            self.band, replace(acquisition, scenes=scenes), grid, wanted
        )
        images = [
            replace(self._with_water(image), angle_codes=self._angle(image))
            for image in images
            if image.power
        ]
        if self._ancillary.profile.radar(self.band)[acquisition.source].coregister:
            return [self._coregistered(image) for image in images]
        return images

    def _with_water(self, image: RadarImage) -> RadarImage:
        """Where there is no land cover class, take dark and treeless pixels for water."""
        if self._unmapped_open is None:
            return image
        name = image.clearest
        level = float(from_db(usual_backscatter(self.band, name).water))
        dark = self._unmapped_open[self.grid.slices(image.grid)] & (image.power[name] < level)
        return replace(image, water=dark if image.water is None else dark | image.water)

    def _angle(self, image: RadarImage) -> Integers | None:
        if image.angle is not None:
            return angle_codes(image.angle)
        key = _viewpoint(image.acquisition)
        with self._lock:
            if key not in self._angles:
                if len(self._angles) >= _MOST_GEOMETRIES:
                    self._angles.clear()
                self._angles[key] = self._angle_from_geometry(self._geometry[key])
            angles = self._angles[key]
        return None if angles is None else angles[self.grid.slices(image.grid)]

    def _angle_from_geometry(self, acquisition: Acquisition) -> Integers | None:
        if acquisition.ascending is None:
            return None
        direction = incidence.look_direction(
            self.grid.latitudes.mean(), acquisition.ascending, acquisition.looks_left
        )
        level: Floats | float = incidence.MID_SWATH_DEGREES
        corners = _corners(acquisition, self.grid.longitudes.mean())
        if self.band == "c" and corners is not None:
            level = incidence.swath_incidence(self.grid, corners, direction)
        if self._ancillary.dem is None and np.isscalar(level):
            return None
        self._slopes = self._slopes or self._ancillary.slopes(self.band)
        return angle_codes(incidence.local_incidence(level, direction, self._slopes))

    def _coregistered(self, image: RadarImage) -> RadarImage:
        edges = self._ancillary.cover_edges(self.band)[self.grid.slices(image.grid)]
        shift = coregister.find_shift(image.power[image.clearest], edges)
        if shift is None:
            return image
        moved = {name: coregister.shifted(values, shift) for name, values in image.power.items()}
        metres = METRES_PER_DEGREE / self.grid.per_degree
        east = shift[1] * metres * np.cos(np.radians(self.grid.latitudes.mean()))
        return replace(image, power=moved, shift_m=(round(east), round(-shift[0] * metres)))

    def _despeckled(self) -> Callable[[Acquisition], list[RadarImage]]:
        """Learn the filter from all HV images, and return a reader that applies it."""
        speckle = SpeckleFilter(self.grid.shape)
        held: dict[str, list[RadarImage]] = {}
        read = self._stream(self._read, self.acquisitions)
        for acquisition, images in zip(self.acquisitions, read, strict=True):
            for one in images:
                if "hv" in one.power:
                    speckle.learn(one.power["hv"])
            if len(held) < _MOST_HELD:
                held[acquisition.id] = images

        def filtered(one: RadarImage) -> RadarImage:
            if "hv" not in one.power:
                return one
            power, gain = speckle.apply(one.power["hv"])
            return replace(one, power={**one.power, "hv": power}, looks=one.looks * gain)

        return lambda wanted: [filtered(x) for x in held.pop(wanted.id, None) or self._read(wanted)]


def _viewpoint(acquisition: Acquisition) -> Hashable:
    return acquisition.orbit or acquisition.id, acquisition.ascending, acquisition.looks_left


def _corners(acquisition: Acquisition, longitude: float) -> Floats | None:
    """The footprint of the pass's first scene, on the same side of 180° as `longitude`."""
    geometry = acquisition.scenes[0].geometry or {}
    if geometry.get("type") not in ("Polygon", "MultiPolygon"):
        return None
    polygons = geometry["coordinates"]
    polygons = [polygons] if geometry["type"] == "Polygon" else polygons
    corners = np.array([point[:2] for polygon in polygons for point in polygon[0]], float)
    corners[:, 0] = (corners[:, 0] - longitude + 180) % 360 - 180 + longitude
    return corners
