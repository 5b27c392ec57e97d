"""Polygons on the pixel lattice: their exact area, and how much of each pixel they cover."""

import json
from collections.abc import Sequence
from itertools import compress

import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.feature import JSONFeatureSource
from exactextract.raster import NumPyRasterSource
from numpy.typing import NDArray
from shapely import Geometry, affinity

from stacproc.grid import Grid, area_from_equator_ha, blocks, shifted, turns_onto
from stacproc.science.arrays import Floats, Integers

# Edges are straight in longitude and latitude. In steps this short they also are in equal area.
_STEP_DEGREES = 0.005
_SQUARE = 250  # pixels a side: exactextract, which is slow by the pixel, gets only those on an edge
_GRAZING = 1e-6  # of the largest share of a pixel that a polygon has


def areas_ha(geometries: Sequence[Geometry]) -> list[float]:
    """The areas of polygons in EPSG:4326, on the WGS 84 ellipsoid."""
    return shapely.area(_equal_area(geometries)).tolist()


def clipped(geometry: Geometry, grid: Grid) -> Geometry:
    """The polygons of `geometry`, which is split at 180°, inside a window that may pass 180° E."""
    parts = []
    for turn in turns_onto(grid.bounds, (-180, -90, 180, 90)):
        part = _within(geometry, shapely.box(*shifted(grid.bounds, turn)))
        parts.append(affinity.translate(part, -turn) if turn else part)
    return shapely.MultiPolygon([part for part in shapely.get_parts(parts) if part.area > 0])


def covered_share(geometry: Geometry, grid: Grid) -> Floats:
    """The share of each pixel's area on the ellipsoid that lies inside `geometry`."""
    if geometry.area >= shapely.box(*grid.bounds).area * (1 - 1e-12):
        return np.ones(grid.shape, np.float32)
    shares, squares = np.zeros(grid.shape, np.float32), list(blocks(grid, _SQUARE))
    boxes = shapely.box(*np.transpose([square.bounds for square in squares]))
    shapely.prepare(geometry)
    inside = shapely.contains(geometry, boxes)
    for square in compress(squares, inside):
        shares[grid.slices(square)] = 1
    cut = shapely.intersection(geometry, boxes[~inside & shapely.intersects(geometry, boxes)])
    parts = [part for part in shapely.get_parts(cut) if part.area > 0]
    for pixels, covered in covered_pixels(parts, grid) if parts else ():
        shares.ravel()[pixels] += covered
    shares[shares < _GRAZING * shares.max()] = 0
    return shares


def covered_pixels(geometries: Sequence[Geometry], grid: Grid) -> list[tuple[Integers, Floats]]:
    """For each geometry, the flat indices of the pixels that it reaches, and its share of each."""
    west, south, _, north = grid.bounds
    rows = np.arange(grid.height + 1)
    edges = area_from_equator_ha(np.linspace(south, north, grid.height + 1))
    in_pixels = shapely.transform(
        _equal_area(geometries),
        lambda x, y: ((x - west) * grid.per_degree, np.interp(y, edges, rows)),
        interleaved=False,
    )
    return covered_cells(in_pixels, grid.shape)


def covered_cells(
    in_pixels: NDArray[np.object_], shape: tuple[int, int]
) -> list[tuple[Integers, Floats]]:
    """The same for polygons in pixels, counted east and north from a raster's lower left corner."""
    features = [
        {"type": "Feature", "geometry": json.loads(text), "properties": {}}
        for text in shapely.to_geojson(in_pixels)
    ]
    raster = NumPyRasterSource(np.zeros(shape, np.uint8))
    found = exact_extract(raster, JSONFeatureSource(features), ["cell_id", "coverage"])
    covered = []
    for each in (feature["properties"] for feature in found):
        pixels = np.asarray(each["cell_id"], np.intp)
        shares = np.asarray(each["coverage"], np.float32)
        # An edge that runs along the lattice grazes its neighbours by rounding.
        real = shares > _GRAZING * shares.max(initial=0)
        covered.append((pixels[real], shares[real]))
    return covered


def _within(geometry: Geometry, box: Geometry) -> Geometry:
    """The intersection, which is slow for a long coast and so spared where the answer is plain."""
    if geometry.contains(box):
        return box
    return geometry & box if geometry.intersects(box) else shapely.Polygon()


def _equal_area(geometries: Sequence[Geometry]) -> NDArray[np.object_]:
    return shapely.transform(
        shapely.segmentize(geometries, _STEP_DEGREES),
        lambda x, y: (x, area_from_equator_ha(y)),
        interleaved=False,
    )
