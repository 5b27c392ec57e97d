"""A report's maps: one layer within some polygons, with their outlines and a legend."""

import math
from collections.abc import Sequence

import numpy as np
import shapely
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from stacproc.analysis.export.extract import Extract, OutputBand
from stacproc.analysis.output_folder import png_bytes
from stacproc.grid import Grid, blocks, enclosing
from stacproc.inputs.regions import Feature
from stacproc.inputs.regions.coverage import clipped
from stacproc.products.layers import Layer
from stacproc.science.arrays import Floats

_SIDE = 900  # pixels, at most
_READ_SIDE = 1500
MOST_NUMBERED = 20  # polygons; names would not fit, and the font lacks many scripts
_NO_DATA = "#cfdadf"


def draw_maps(
    extract: Extract, bands: Sequence[OutputBand], features: Sequence[Feature]
) -> list[bytes]:
    """A PNG for each band."""
    grid = enclosing(extract.windows)
    step = math.ceil(max(grid.shape) / _SIDE)
    height, width = (math.ceil(side / step) * step for side in grid.shape)
    grid = Grid(grid.column, grid.row, width, height, grid.per_degree)
    means = _block_means(extract, bands, grid, step)
    pictures = []
    for values, (layer, _) in zip(means, bands, strict=True):
        every_year = means[[band.layer == layer for band in bands]]
        pictures.append(_draw(values, layer, _stretch(every_year, layer), grid, features))
    return pictures


def _stretch(values: Floats, layer: Layer) -> float:
    """The share of the layer's usual range that holds nearly all these values."""
    sizes = np.abs(values[np.isfinite(values)])
    largest = np.percentile(sizes, 99.5) if sizes.size else np.inf
    return min([s for s in (0.5, 0.25, 0.125) if largest <= s * layer.display_range[1]], default=1)


def _block_means(extract: Extract, bands: Sequence[OutputBand], grid: Grid, step: int) -> Floats:
    means = np.full((len(bands), grid.height // step, grid.width // step), np.nan, np.float32)
    for block in blocks(grid, step * math.ceil(_READ_SIDE / step)):
        if (values := extract.read(bands, block)) is not None:
            squares = values.reshape(len(bands), block.height // step, step, -1, step)
            rows, columns = (slice(s.start // step, s.stop // step) for s in grid.slices(block))
            with np.errstate(invalid="ignore"):  # 0 / 0 is no data
                count = np.isfinite(squares).sum(axis=(2, 4))
                means[:, rows, columns] = np.nansum(squares, axis=(2, 4)) / count
    return means


def _draw(
    values: Floats, layer: Layer, share: float, grid: Grid, features: Sequence[Feature]
) -> bytes:
    west, south, east, north = grid.bounds
    aspect = 1 / max(math.cos(math.radians((south + north) / 2)), 0.1)
    height = 1.2 + 4.2 * min(max(aspect * (north - south) / (east - west), 0.3), 1.25)
    figure = Figure(figsize=(5, height), dpi=150, layout="constrained")
    axes = figure.subplots()
    low, high = layer.display_range
    picture = axes.imshow(
        values,
        LinearSegmentedColormap.from_list(layer.name, layer.colours),
        vmin=share * low,
        vmax=share * high,
        extent=(west, east, south, north),
        aspect=aspect,
    )
    for number, feature in enumerate(features, start=1):
        outline = clipped(feature.geometry, grid.padded(2))
        for ring in shapely.get_rings(shapely.get_parts(outline.simplify((east - west) / 2000))):
            axes.plot(*ring.xy, color="#14181f", linewidth=0.6, scalex=False, scaley=False)
        if len(features) <= MOST_NUMBERED and not outline.is_empty:
            point, halo = (
                outline.representative_point(),
                withStroke(linewidth=2, foreground="white"),
            )
            axes.text(point.x, point.y, str(number), ha="center", va="center", path_effects=[halo])
    axes.set_facecolor(_NO_DATA)
    axes.tick_params(labelsize=9)
    axes.locator_params(nbins=4)
    axes.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
    axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS"))
    ends = "both" if low < 0 else "max"
    figure.colorbar(picture, location="bottom", extend=ends, aspect=30, label=layer.unit)
    return png_bytes(figure)


def _degrees(value: float, sides: str) -> str:
    return f"{round(abs(value), 5):g}° {sides[int(value < 0)]}"
