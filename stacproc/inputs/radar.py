"""A profile's radar for one year, read onto a grid with its incidence angles and co-registered."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stacproc.grid import METRES_PER_DEGREE, PIXEL_M, Grid, wrapped
from stacproc.inputs.metadata.names import NISAR, pass_in
from stacproc.inputs.passes import BandImage
from stacproc.inputs.reading import Reader
from stacproc.inputs.scenes import Acquisition, Band, RadarImage
from stacproc.science import incidence
from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar import coregister
from stacproc.science.biomasar.site import COARSE_PIXEL_M
from stacproc.science.usual_backscatter import clearest
from stacproc.threads import started

_MOST_GEOMETRIES = 32  # orbits whose incidence angles are kept
_JAXA_MOSAICS = ((1998, "JERS-1 mosaic"), (2011, "ALOS mosaic"), (9999, "ALOS-2 mosaic"))


def needs_hh(reader: Reader, method: str, year: int, grid: Grid) -> bool:
    """L-band's HH serves only to sharpen a coarse C-band map of stem volume."""
    passes = reader.acquisitions("c", year, grid) if method == "globbiomass" else []
    return bool(passes and reader.pixel_size_m("c", passes[0]) > COARSE_PIXEL_M)


class Radar:
    """One band. At L-band only the clearest polarisation is read, unless `with_hh` adds HH."""

    def __init__(
        self, reader: Reader, band: Band, year: int, grid: Grid, with_hh: bool = False
    ) -> None:
        self.grid, self.acquisitions = grid, reader.acquisitions(band, year, grid)
        self._reader, self._band, self._year, self._with_hh = reader, band, year, with_hh
        self._sources = reader.profile.radar(band)
        # Each orbit's first pass stands for all of them.
        self._geometry = {_viewpoint(one): one for one in reversed(self.acquisitions)}
        self._angles: dict[Hashable, Integers | None] = {}
        self._lock = threading.Lock()

    @property
    def pixel_m(self) -> float:
        """Of the first acquisition's files. L-band's are never coarse, so they are not opened."""
        has_to_look = self.acquisitions and self._band == "c"
        return self._reader.pixel_size_m(self._band, self.acquisitions[0]) if has_to_look else 0

    @property
    def threads(self) -> int:
        return self._reader.threads(self._band)

    @property
    def sensor(self) -> str:
        return " and ".join(sorted({self.sensor_of(one) for one in self.acquisitions}))

    def sensor_of(self, acquisition: Acquisition) -> str:
        """The name of the radar behind an image, as far as it is known."""
        if named := pass_in(acquisition.id):
            return named.sensor
        if any(asset.variable for asset in acquisition.scenes[0].assets.values()):
            return NISAR
        if self._sources[acquisition.source].units == "jaxa_dn":
            return next(name for until, name in _JAXA_MOSAICS if acquisition.time.year <= until)
        place = f" source {acquisition.source + 1}" if self._sources[1:] else ""
        return f"{self._band.upper()}-band{place}"

    def polarisations(self, acquisition: Acquisition) -> Sequence[str] | None:
        if self._band != "l":
            return None
        best = clearest({name for scene in acquisition.scenes for name in scene.assets})
        return sorted({best or "hv", *(["hh"] if self._with_hh else [])})

    def read(self, acquisition: Acquisition, grid: Grid) -> list[BandImage]:
        """Its images on `grid`, which is a part of this band's."""
        images = self._reader.read(self._band, acquisition, grid, self.polarisations(acquisition))
        return [self._prepared(image) for image in images if image.power]

    def start_dem(self) -> None:
        """Begin to read the DEM if angles will be made from it, lest the first images wait."""
        oriented = (one for one in self.acquisitions if one.ascending is not None)
        if any(all("angle" not in scene.assets for scene in one.scenes) for one in oriented):
            started(lambda _: self._slopes, 1)  # an error comes again with the first image

    def forget(self) -> None:
        """Free the angles and slopes. They are made again if they are needed."""
        with self._lock:
            self._angles.clear()
            for name in ("_slopes", "_dem", "_cover_edges"):
                vars(self).pop(name, None)

    def warnings(self) -> list[str]:
        """One for each companion layer that the profile names and no item has."""
        warnings = []
        for place, source in enumerate(self._sources):
            scenes = [s for one in self.acquisitions if one.source == place for s in one.scenes]
            named = (
                dict[str, str](source.static.assets.items() if source.static else ())
                | source.assets
            )
            warnings += [
                f"No item of [{self._band}_band] has the asset {named[name]!r}, so the map was "
                f"made without its {name} layer. Check `assets.{name}`."
                for name in ("angle", "mask", "date")
                if scenes and name in named and not any(name in scene.assets for scene in scenes)
            ]
        return warnings

    def _prepared(self, image: RadarImage) -> BandImage:
        label = {
            "id": image.id,
            "acquisition": image.acquisition.id,
            "date": image.time.date().isoformat(),
            "items": [scene.id for scene in image.acquisition.scenes],
            "shift_m": None,
        }
        prepared = BandImage(label, image.power, image.looks, self._angle(image), image.water)
        if not self._sources[image.acquisition.source].coregister:
            return prepared
        edges = self._cover_edges[self.grid.slices(image.grid)]
        shift = coregister.find_shift(image.power[image.clearest], edges, self._fineness)
        if shift is None:
            return prepared
        moved = {name: coregister.shifted(values, shift) for name, values in image.power.items()}
        metres = METRES_PER_DEGREE / self.grid.per_degree
        east = shift[1] * metres * np.cos(np.radians(self.grid.latitudes.mean()))
        shift_m = [round(east), round(-shift[0] * metres)]
        return replace(prepared, label=label | {"shift_m": shift_m}, power=moved)

    @property
    def _fineness(self) -> int:
        return max(round(PIXEL_M * self.grid.per_degree / METRES_PER_DEGREE), 1)

    @cached_property
    def _cover_edges(self) -> Floats:
        return coregister.edges_of(self._reader.tree_cover(self._year, self.grid), self._fineness)

    @cached_property
    def _dem(self) -> Floats | None:
        return self._reader.dem(self.grid)

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        flat = np.zeros(self.grid.shape, np.float32)
        return (flat, flat) if self._dem is None else incidence.slopes(self._dem, self.grid)

    def _angle(self, image: RadarImage) -> Integers | None:
        if image.angle is not None:
            return incidence.angle_codes(image.angle)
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
        if self._band == "c" and corners is not None:
            level = incidence.swath_incidence(self.grid, corners, direction)
        if self._dem is None and np.isscalar(level):
            return None
        return incidence.angle_codes(incidence.local_incidence(level, direction, self._slopes))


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
    corners[:, 0] = wrapped(corners[:, 0], longitude)
    return corners
