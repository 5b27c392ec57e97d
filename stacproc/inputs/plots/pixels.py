"""How a plot meets a map, in calibration and in validation alike.

A point takes its own pixel. A polygon takes the mean of its pixels, each weighted by the area that
it covers, and needs half of its area to have data.
"""

import numpy as np
import shapely
from scipy import sparse

from stacproc.grid import Grid, locate
from stacproc.inputs.plots.plots import Plots
from stacproc.inputs.regions.coverage import areas_ha, covered_pixels
from stacproc.science.arrays import Floats, Integers

LEAST_MAPPED_SHARE = 0.5


def plot_shares(plots: Plots, grid: Grid) -> sparse.csr_array:
    """The share of each plot that lies in each pixel of `grid`, as (plot, raveled pixel)."""
    rows, columns = locate(plots.longitude, plots.latitude, grid.per_degree)
    rows, columns = rows - grid.row, (columns - grid.column) % round(360 * grid.per_degree)
    is_point = shapely.is_missing(plots.geometries)
    points = np.flatnonzero(is_point & (rows >= 0) & (rows < grid.height) & (columns < grid.width))
    owners = [points]
    pixels: list[Integers] = [rows[points] * grid.width + columns[points]]
    shares: list[Floats] = [np.ones(len(points))]

    if len(polygons := np.flatnonzero(~is_point)):
        outlines, pixel_ha = plots.geometries[polygons].tolist(), grid.row_areas_ha
        found = zip(polygons, areas_ha(outlines), covered_pixels(outlines, grid), strict=True)
        for owner, whole_ha, (under, covered) in found:
            owners.append(np.full(len(under), owner))
            pixels.append(under)
            shares.append(covered * pixel_ha[under // grid.width] / whole_ha)
    places = np.concatenate(owners), np.concatenate(pixels)
    return sparse.csr_array(
        (np.concatenate(shares), places), (len(plots), grid.width * grid.height)
    )


def plot_means(
    shares: sparse.csr_array, image: Floats, least: float = LEAST_MAPPED_SHARE
) -> Floats:
    """Each plot's mean of an image on the shares' grid. NaN where under `least` has data."""
    mapped = shares @ np.isfinite(image).ravel()
    total = shares @ np.nan_to_num(image).ravel()
    return total / np.where(mapped >= least, mapped, np.nan)
