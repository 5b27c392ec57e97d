"""How a plot meets a map, in calibration and in validation alike.

A point takes its own pixel. A polygon takes the mean of its pixels, each weighted by the area that
it covers, and needs half of its area to have data.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import sparse

from stacproc.grid import Grid, locate, wrapped
from stacproc.inputs.plots.plots import Plots
from stacproc.inputs.regions.coverage import areas_ha, covered_cells, covered_pixels
from stacproc.science.arrays import Floats, Integers

if TYPE_CHECKING:
    from odc.geo.geobox import GeoBox

LEAST_MAPPED_SHARE = 0.5

_Parts = Iterator[tuple[Integers, Floats]]  # for each outline: its pixels, and its share in each


def plot_shares(plots: Plots, grid: "Grid | GeoBox") -> sparse.csr_array:
    """The share of each plot that lies in each pixel of `grid`, as (plot, raveled pixel)."""
    on = _OnLattice(grid) if isinstance(grid, Grid) else _OnAnyGrid(grid)
    rows, columns = on.locate(plots.longitude, plots.latitude)
    is_point = shapely.is_missing(plots.geometries)
    inside = (rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width)
    points = np.flatnonzero(is_point & inside)
    owners = [points]
    pixels: list[Integers] = [rows[points] * grid.width + columns[points]]
    shares: list[Floats] = [np.ones(len(points))]

    if len(polygons := np.flatnonzero(~is_point)):
        found = on.parts(plots.geometries[polygons])
        for owner, (under, parts) in zip(polygons, found, strict=True):
            owners.append(np.full(len(under), owner))
            pixels.append(under)
            shares.append(parts)
    places = np.concatenate(owners), np.concatenate(pixels)
    return sparse.csr_array(
        (np.concatenate(shares), places), (len(plots), grid.width * grid.height)
    )


class _OnLattice:
    """A window of the global lattice. Areas are those on the ellipsoid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def locate(self, longitude: Floats, latitude: Floats) -> tuple[Integers, Integers]:
        grid = self._grid
        rows, columns = locate(longitude, latitude, grid.per_degree)
        return rows - grid.row, (columns - grid.column) % round(360 * grid.per_degree)

    def parts(self, outlines: NDArray[np.object_]) -> _Parts:
        grid, pixel_ha, listed = self._grid, self._grid.row_areas_ha, outlines.tolist()
        found = zip(areas_ha(listed), covered_pixels(listed, grid), strict=True)
        for whole_ha, (under, covered) in found:
            yield under, covered * pixel_ha[under // grid.width] / whole_ha


class _OnAnyGrid:
    """A cube's grid, in any CRS. Its pixels are taken to be of one size under a plot."""

    def __init__(self, grid: "GeoBox") -> None:
        from pyproj import Transformer

        self._grid, self._to_grid = grid, Transformer.from_crs(4326, str(grid.crs), always_xy=True)

    def locate(self, longitude: Floats, latitude: Floats) -> tuple[Integers, Integers]:
        columns, rows = np.floor(np.round(self._pixels(longitude, latitude), 6)).astype(int)
        return rows, columns

    def parts(self, outlines: NDArray[np.object_]) -> _Parts:
        height, width = self._grid.shape.yx
        placed = shapely.transform(outlines, self._pixels, interleaved=False)
        placed = shapely.transform(placed, lambda x, y: (x, height - y), interleaved=False)
        found = zip(shapely.area(placed), covered_cells(placed, (height, width)), strict=True)
        return ((under, covered / whole) for whole, (under, covered) in found)

    def _pixels(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        """Columns and rows. A place that the CRS cannot hold falls just outside the grid."""
        grid, (x, y) = self._grid, self._to_grid.transform(longitude, latitude)
        with np.errstate(invalid="ignore"):
            x = wrapped(x, grid.transform.c) if grid.crs and grid.crs.geographic else x
            columns, rows = ~grid.transform @ (x, y)
        held = np.isfinite(columns) & np.isfinite(rows)
        return np.where(held, columns, -1), np.where(held, rows, -1)


def plot_means(
    shares: sparse.csr_array, image: Floats, least: float = LEAST_MAPPED_SHARE
) -> Floats:
    """Each plot's mean of an image on the shares' grid. NaN where under `least` has data."""
    mapped = shares @ np.isfinite(image).ravel()
    total = shares @ np.nan_to_num(image).ravel()
    return total / np.where(mapped >= least, mapped, np.nan)
