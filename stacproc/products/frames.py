"""Where a map's pixels lie on the Earth: on the global lattice, or on a raster's own grid."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from affine import Affine
from shapely import Geometry
from shapely.affinity import translate

from stacproc.grid import PIXEL_M, PIXELS_PER_DEGREE, Bounds, Grid, shifted, turns_onto, wrapped
from stacproc.inputs.reading.raster import Lattice
from stacproc.science.arrays import Floats

GLOBE = (-180.0, -90.0, 180.0, 90.0)
_STEP_DEGREES = 0.005  # an edge this short is straight in any CRS, to a few centimetres
_NODE_METRES = 10_000  # between points this close, a pixel's area changes linearly
_RIM_POINTS = 200


class Frame:
    """The global lattice of latitude and longitude, on which every `Grid` means what it says."""

    crs: Any = "EPSG:4326"
    is_global = True

    def __init__(self, per_degree: float = PIXELS_PER_DEGREE) -> None:
        self.per_degree = per_degree

    @property
    def spacing(self) -> tuple[float, float]:
        """A pixel's height and width, in the 1/1125° that correlation is counted in."""
        return (PIXELS_PER_DEGREE / self.per_degree,) * 2

    def place(self, polygons: Sequence[Geometry]) -> Sequence[Geometry]:
        """Polygons in EPSG:4326, in the coordinates of this frame's grids."""
        return polygons

    def beyond(self, polygons: Sequence[Geometry]) -> Sequence[Geometry]:
        """The parts of polygons that `place` leaves out."""
        return [shapely.Polygon()] * len(polygons)

    def points(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        """As `place`, for points."""
        return longitude, latitude

    def degrees(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The reverse of `points`."""
        return wrapped(x), y

    def bounds(self, grid: Grid) -> Bounds:
        """A window's box in degrees."""
        return grid.bounds

    def transform(self, grid: Grid) -> Affine:
        """From a window's pixels to `crs`."""
        return grid.transform

    def areas(self, grid: Grid) -> Floats:
        """Each pixel's area on the ellipsoid in ha, as an array that broadcasts to the window."""
        return grid.row_areas_ha.astype(np.float32)[:, None]


class RasterFrame(Frame):
    """The pixels of a raster in any CRS.

    They are numbered as a very fine lattice south-east of 0° N, 0° E, which is as good as a plane.
    So `Grid` and all that works on it serve here too, and only this class knows the real places.
    """

    is_global = False

    def __init__(self, lattice: Lattice) -> None:
        from pyproj import Transformer

        super().__init__(PIXELS_PER_DEGREE * 1000)
        self._lattice, self.crs = lattice, lattice.crs
        column, row = (round(degrees * self.per_degree) for degrees in (180, 90))
        self.grid = Grid(column, row, lattice.width, lattice.height, self.per_degree)
        self._from_degrees = Transformer.from_crs("EPSG:4326", lattice.wkt, always_xy=True)
        self._to_degrees = Transformer.from_crs(lattice.wkt, "EPSG:4326", always_xy=True)
        self._to_space = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)
        self._box = self.bounds(self.grid.padded(2))

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """At the raster's centre. Degrees count alike along both axes, as on the global lattice."""
        if self.crs.is_geographic:
            a, b, _, d, e, _ = self._lattice.transform[:6]
            return math.hypot(b, e) * PIXELS_PER_DEGREE, math.hypot(a, d) * PIXELS_PER_DEGREE
        sides = self._sides(np.array([self.grid.width / 2]), np.array([self.grid.height / 2]))
        height, width = (float(np.linalg.norm(side)) / PIXEL_M for side in sides)
        return height, width

    def place(self, polygons: Sequence[Geometry]) -> Sequence[Geometry]:
        turns = turns_onto(GLOBE, self._box)
        sides = []
        for turn in turns:
            side = _clipped(np.array(polygons, object), shapely.box(*shifted(self._box, -turn)))
            sides.append(
                shapely.transform(
                    shapely.segmentize(side, _STEP_DEGREES),
                    lambda x, y, turn=turn: self._planar(x + turn, y),
                    interleaved=False,
                )
            )
        placed = np.array(sides)
        broken = ~shapely.is_valid(placed)
        placed[broken] = shapely.buffer(placed[broken], 0)
        return (shapely.union_all(placed, axis=0) if turns[1:] else placed[0]).tolist()

    def beyond(self, polygons: Sequence[Geometry]) -> Sequence[Geometry]:
        box = shapely.box(*self._box)
        near = shapely.union_all([translate(box, turn) for turn in turns_onto(self._box, GLOBE)])
        shapely.prepare(near)
        return [shapely.Polygon() if near.contains(one) else one - near for one in polygons]

    def points(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        west, _, east, _ = self._box
        return self._planar(wrapped(longitude, (west + east) / 2), latitude)

    def degrees(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return super().degrees(*self._degrees(x * self.per_degree, -y * self.per_degree))

    def bounds(self, grid: Grid) -> Bounds:
        columns, rows = np.meshgrid(*(np.linspace(0, 1, _RIM_POINTS),) * 2)
        longitude, latitude = self._degrees(
            grid.column - self.grid.column + columns * grid.width,
            grid.row - self.grid.row + rows * grid.height,
        )
        if not np.isfinite([longitude, latitude]).all():
            return GLOBE  # its corners lie off the globe, as in a Mollweide world map
        if not self.crs.is_geographic:
            longitude = wrapped(longitude, longitude[_RIM_POINTS // 2, _RIM_POINTS // 2])
            if np.ptp(longitude) > 350:  # round a pole, or the world
                return GLOBE
        south, north = max(latitude.min(), -90), min(latitude.max(), 90)
        return float(longitude.min()), float(south), float(longitude.max()), float(north)

    def transform(self, grid: Grid) -> Affine:
        corner = Affine.translation(grid.column - self.grid.column, grid.row - self.grid.row)
        return self._lattice.transform @ corner

    def areas(self, grid: Grid) -> Floats:
        step = max(int(_NODE_METRES / PIXEL_M / max(self.spacing)), 1)
        columns = grid.column - self.grid.column + np.arange(grid.width)
        rows = grid.row - self.grid.row + np.arange(grid.height)
        nodes = (np.arange(at[0] // step, at[-1] // step + 2) * step for at in (columns, rows))
        sides = self._sides(*(at + 0.5 for at in np.meshgrid(*nodes)))
        areas = np.nan_to_num(np.linalg.norm(np.cross(*sides), axis=-1) / 1e4).astype(np.float32)
        for at in (columns, rows):
            node, part = at // step - at[0] // step, (at % step / step).astype(np.float32)
            areas = (areas[:, node] * (1 - part) + areas[:, node + 1] * part).T
        return np.ascontiguousarray(areas)

    def _planar(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        """A point that the CRS cannot hold is put far off the raster."""
        east, north = self._from_degrees.transform(longitude.tolist(), latitude.tolist())
        with np.errstate(invalid="ignore"):
            pixels = np.array(self._lattice.pixels(np.array(east), np.array(north)))
        x, y = np.where(np.isfinite(pixels), pixels / self.per_degree, -80).clip(-80, 80)
        return x, -y

    def _degrees(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        a, b, c, d, e, f = self._lattice.transform[:6]
        east, north = (a * columns + b * rows + c).ravel(), (d * columns + e * rows + f).ravel()
        found = self._to_degrees.transform(east.tolist(), north.tolist())
        return np.reshape(found[0], columns.shape), np.reshape(found[1], columns.shape)

    def _sides(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """The vectors down and across the pixels centred here, in metres through the Earth."""
        steps = np.array([[0, 0, -0.5, 0.5], [-0.5, 0.5, 0, 0]])
        longitude, latitude = self._degrees(
            columns[..., None] + steps[0], rows[..., None] + steps[1]
        )
        height = np.zeros_like(latitude)
        ends = np.stack(self._to_space.transform(longitude, latitude.clip(-90, 90), height), -1)
        ends[~np.isfinite(ends)] = np.nan
        return ends[..., 1, :] - ends[..., 0, :], ends[..., 3, :] - ends[..., 2, :]


def _clipped(polygons: np.ndarray, box: Geometry) -> np.ndarray:
    shapely.prepare(box)
    cut = ~shapely.contains(box, polygons)
    polygons[cut] = shapely.buffer(polygons[cut] & box, 0)  # without the lines that only touch
    return polygons
