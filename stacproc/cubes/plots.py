"""How a plot meets a map on any grid, by the rule of `inputs.plots.pixels`."""

import numpy as np
import pyproj
import shapely
from odc.geo.geobox import GeoBox
from scipy import sparse

from stacproc.grid import wrapped
from stacproc.inputs.plots import Plots


def plot_shares(plots: Plots, grid: GeoBox) -> sparse.csr_array:
    """The share of each plot that lies in each pixel, as (plot, raveled pixel)."""
    to_grid = pyproj.Transformer.from_crs(4326, str(grid.crs), always_xy=True)

    def in_pixels(points: np.ndarray) -> np.ndarray:
        x, y = to_grid.transform(*points.T)
        x = wrapped(x, grid.transform.c) if grid.crs and grid.crs.geographic else x
        return np.column_stack(~grid.transform @ (x, y))

    shares = sparse.lil_array((len(plots), grid.width * grid.height))
    places = in_pixels(np.column_stack([plots.longitude, plots.latitude]))
    for index, (place, outline) in enumerate(zip(places, plots.geometries, strict=True)):
        shape = None if outline is None else shapely.transform(outline, in_pixels)
        ends = np.nan_to_num(np.tile(place, 2) if shape is None else shape.bounds, posinf=-1)
        first = np.maximum(np.floor(ends[:2]), 0)
        last = np.minimum(ends[2:] // 1 + 1, grid.shape.xy)
        x, y = (a.ravel().astype(int) for a in np.meshgrid(*map(np.arange, first, last)))
        cells = shapely.box(x, y, x + 1, y + 1)
        parts = (
            1 if shape is None else shapely.area(shapely.intersection(cells, shape)) / shape.area
        )
        if len(x):
            shares[index, y * grid.width + x] = parts
    return sparse.csr_array(shares)
