"""A report's maps: one layer within some polygons, with their outlines and a legend."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from shapely import Geometry

from stacproc.analysis.output_folder import png_bytes
from stacproc.grid import Bounds, Grid, blocks, enclosing, locate, split_at_180, wrapped
from stacproc.inputs.regions.coverage import clipped
from stacproc.products.layers import LAYERS
from stacproc.products.product import Product
from stacproc.science.arrays import Floats

MOST_NUMBERED = (
    100  # polygons, the largest first. Names would not fit, and fonts lack many scripts.
)
_SIDE = 800  # pixels, at most
_READ_SIDE = 1500
_FINE = 10**6  # to the degree: a lattice on which any polygon's box is exact enough
_NARROWEST = 0.4  # a map's shorter side over its longer
_TINY = 0.025  # of the map's side: a polygon that its number would hide
_NO_DATA, _INK = "#b9c4cc", "#14181f"


class MapDrawer:
    """Shows all of the polygons, mapped or not, and every pixel that they touch."""

    def __init__(self, product: Product, polygons: Sequence[Geometry]) -> None:
        self._product, self._bounds = product, _view(polygons)
        west, south, east, north = self._bounds
        view = Grid.covering(self._bounds, _FINE)
        tolerance = max(east - west, north - south) / 3000
        self._outlines = [clipped(polygon, view).simplify(tolerance) for polygon in polygons]
        self._aspect = _aspect(south, north)

        placed = np.array(product.frame.place(polygons), object)
        self._placed = shapely.STRtree(placed)
        boxes = shapely.bounds(shapely.get_parts(placed[~shapely.is_empty(placed)])).tolist()
        grid = enclosing([Grid.covering(box, product.per_degree) for box in boxes]).padded(1)
        self._step = step = math.ceil(max(grid.shape) / _SIDE)
        height, width = (math.ceil(side / step) * step for side in grid.shape)
        self._grid = Grid(grid.column, grid.row, width, height, grid.per_degree)

        centres = (np.arange(_SIDE) + 0.5) / _SIDE
        longitude, latitude = np.meshgrid(
            west + centres * (east - west), north - centres * (north - south)
        )
        points = product.frame.points(wrapped(longitude.ravel()), latitude.ravel())
        rows, columns = locate(*points, product.per_degree)
        columns = (columns - grid.column) % round(360 * grid.per_degree)
        rows, columns = (rows - grid.row) // step, columns // step
        inside = (rows >= 0) & (rows < height // step) & (columns < width // step)
        self._shown = np.where(inside, rows * (width // step) + columns, -1).reshape(_SIDE, _SIDE)

    def values(self, layer: str, years: Sequence[int]) -> Floats:
        """A year's layer, or the change in it between two years, as it is to be shown."""
        grid, step = self._grid, self._step
        means = np.full((grid.height // step, grid.width // step), np.nan, np.float32)
        for block in blocks(grid, step * math.ceil(_READ_SIDE / step)):
            if self._is_needed(block):
                first, *last = (self._product.read(layer, year, block) for year in years)
                squares = (last[0] - first if last else first).reshape(
                    -1, step, block.width // step, step
                )
                rows, columns = (slice(s.start // step, s.stop // step) for s in grid.slices(block))
                with np.errstate(invalid="ignore"):  # 0 / 0 is no data
                    count = np.isfinite(squares).sum(axis=(1, 3))
                    means[rows, columns] = np.nansum(squares, axis=(1, 3)) / count
        return np.append(means, np.nan)[self._shown]

    def _is_needed(self, block: Grid) -> bool:
        boxes = [shapely.box(*part) for part in split_at_180(block.bounds)]
        touched = self._placed.query(boxes, "intersects").size
        return bool(touched and self._product.entries(bounds=block.bounds))

    def draw(self, values: Floats, name: str, limit: float, is_wide: bool) -> bytes:
        """A PNG, whose colours end at `limit`. A wide one takes a page's whole width."""
        west, south, east, north = self._bounds
        layer, tall = LAYERS[name], self._aspect * (north - south) / (east - west)
        size = (8, min(0.5 + 6.4 * tall, 4.3)) if is_wide else (4, min(1.1 + 3.3 * tall, 4.0))
        figure = Figure(figsize=size, dpi=170, layout="compressed")
        axes = figure.subplots()
        land = _path(self._outlines)
        axes.add_patch(backing := PathPatch(land, facecolor=_NO_DATA, linewidth=0, zorder=-1))
        picture = axes.imshow(
            values,
            LinearSegmentedColormap.from_list(layer.name, layer.colours),
            vmin=-limit if layer.display_range[0] < 0 else 0,
            vmax=limit,
            extent=(west, east, south, north),
            aspect=self._aspect,
        )
        picture.set_clip_path(backing)
        width = 0.7 if len(self._outlines) <= MOST_NUMBERED else 0.25
        axes.add_patch(PathPatch(land, fill=False, edgecolor=_INK, linewidth=width))
        self._number(axes, is_wide)
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=4 if is_wide else 3)
        axes.xaxis.set_major_formatter(lambda x, _: _degrees(wrapped(x), "EW"))
        axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS"))
        ends = "both" if layer.display_range[0] < 0 else "max"
        side = "right" if is_wide else "bottom"
        legend = figure.colorbar(picture, location=side, extend=ends, aspect=30)
        legend.set_label("Tonnes of biomass per hectare", fontsize=9)
        legend.ax.tick_params(labelsize=8)
        return png_bytes(figure)

    def _number(self, axes: Any, is_wide: bool) -> None:
        west, _, east, _ = self._bounds
        count = len(self._outlines)
        largest = np.argsort(-shapely.area(self._outlines), kind="stable")[:MOST_NUMBERED]
        size = (10 if count <= 20 else 7) if is_wide or count <= 20 else 5
        style = {"fontsize": size, "path_effects": [withStroke(linewidth=2.5, foreground="white")]}
        for index in largest if count > 1 else ():
            if self._outlines[index].is_empty:
                continue
            piece = max(shapely.get_parts(self._outlines[index]), key=lambda one: one.area)
            point = shapely.maximum_inscribed_circle(piece).coords[0]
            offset = (0, 0)
            if math.sqrt(piece.area) < _TINY * (east - west) and count <= MOST_NUMBERED:
                axes.plot(*point, "o", markersize=5, fillstyle="none", color=_INK, mew=0.6)
                offset = (7, 6)
            label = str(index + 1)
            axes.annotate(
                label, point, offset, textcoords="offset points", ha="center", va="center", **style
            )


def colour_limit(name: str, *values: Floats) -> float:
    """A round share of the layer's usual range that holds nearly all these values."""
    sizes = np.abs(np.concatenate([one[np.isfinite(one)] for one in values]))
    usual = LAYERS[name].display_range[1]
    largest = np.percentile(sizes, 99.5) if sizes.size else usual
    return min(
        [s * usual for s in (1, 0.5, 0.25, 0.125) if largest <= s * usual], default=1.5 * usual
    )


def _view(polygons: Sequence[Geometry]) -> Bounds:
    """The narrowest box around the polygons, which may pass 180° E, with a margin."""
    boxes = shapely.bounds(shapely.get_parts(polygons)).tolist()
    west, south, east, north = enclosing([Grid.covering(box, _FINE) for box in boxes]).bounds
    aspect = _aspect(south, north)
    width, height = east - west, (north - south) * aspect
    across, down = (
        (max(one, _NARROWEST * max(width, height)) * 1.08 - one) / 2 for one in (width, height)
    )
    across = min(across, (360 - width) / 2)  # once round at most
    west, east = (start := wrapped(west - across)), start + width + 2 * across
    return west, max(south - down / aspect, -90), east, min(north + down / aspect, 90)


def _aspect(south: float, north: float) -> float:
    return 1 / max(math.cos(math.radians((south + north) / 2)), 0.1)


def _path(polygons: Sequence[Geometry]) -> Path:
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(polygons)))
    return Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings))


def _degrees(value: float, sides: str) -> str:
    side = "" if round(value, 5) % 180 == 0 else f" {sides[int(value < 0)]}"
    return f"{round(abs(value), 5):.8g}°{side}"
