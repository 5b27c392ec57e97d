"""One GeoTIFF, clipped, in any CRS."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyproj
from odc.geo.geobox import GeoBox
from rasterio.windows import Window

from stacproc.analysis.export.extract import (
    CHANGE_LAYERS,
    Extract,
    OutputBand,
    check_size,
    nothing_mapped,
)
from stacproc.analysis.export.raster import write_tiff
from stacproc.analysis.export.target import Target
from stacproc.analysis.provenance import totals_tag
from stacproc.analysis.selection import part_of
from stacproc.errors import InputError
from stacproc.grid import Grid, wrapped
from stacproc.products import layout
from stacproc.products.layers import LAYERS, LOSS_YEAR
from stacproc.science.arrays import Floats, Mask


def write_geotiff(
    extract: Extract, out: str, crs: str | int | None, layers: Sequence[str]
) -> list[str]:
    """A band for each layer and year. In another CRS, each pixel takes the value at its centre."""
    target = Target.at(out, f"{layout.item_id('agb', extract.years)}.tif", (".tif", ".tiff"))
    names = _layers(extract, layers)
    bands, grid = extract.bands(names), extract.grid()
    wanted = _target_crs(crs, grid)
    native = wanted.equals("EPSG:4326", ignore_axis_order=True)
    geobox = GeoBox(grid.shape, grid.transform, "EPSG:4326") if native else _projected(grid, wanted)
    check_size(geobox.shape.yx)

    def read_native(window: Window) -> Floats | None:
        return extract.read(bands, part_of(grid, window))

    read = read_native if native else partial(_sampled, extract, bands, grid, geobox)
    with target.scratch(extract.product) as path:
        tags = extract.maker() | totals_tag(extract.entries)
        if not write_tiff(path, geobox, bands, read, tags, as_cog=True):
            raise nothing_mapped()
    # A style shows one band: of each layer its latest. QGIS applies the first one by itself.
    latest = {band.layer.name: number for number, band in enumerate(bands, start=1)}
    files = [target.href]
    for name in names:
        layer = LAYERS[name].during(extract.years)
        files += target.write_style(layer, latest[name], f".{name}" * (name != names[0]))
    return files


def _layers(extract: Extract, asked: Sequence[str]) -> list[str]:
    held = [name for name in LAYERS if extract.holds(name)]
    for name in asked:
        if name in CHANGE_LAYERS and len(extract.years) < 2:
            has_more = len(extract.product.years) > 1
            mend = ": give --year twice" if has_more else ", and this product has one"
            raise InputError(f"The layer {name} needs two years{mend}.")
        if name == LOSS_YEAR and name not in held:
            raise _no_loss_year(extract)
        if name not in (*held, *CHANGE_LAYERS):
            choices = ", ".join((*held, *CHANGE_LAYERS))
            raise InputError(f"This product has no layer {name!r}. Choose from {choices}.")
    return list(dict.fromkeys(asked)) or [name for name in ("agb", "agb_sd") if name in held]


def _no_loss_year(extract: Extract) -> InputError:
    changes = extract.product.entries(layout.CHANGE)
    if periods := sorted({entry.years for entry in changes if LOSS_YEAR in entry.assets}):
        first, last = periods[-1]
        return InputError(f"{LOSS_YEAR} is of {first}–{last}: give --year {first} --year {last}.")
    return InputError(f"This product has no {LOSS_YEAR}. `run --method joint --harmonize` maps it.")


def _target_crs(crs: str | int | None, grid: Grid) -> pyproj.CRS:
    if str(crs).lower() == "utm":
        west, south, east, north = grid.bounds
        zone = int(wrapped((west + east) / 2) + 180) // 6 + 1
        crs = (32600 if south + north >= 0 else 32700) + zone
    try:
        return pyproj.CRS.from_user_input(4326 if crs is None else crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs!r} is not a CRS. Give a code such as EPSG:3035, or utm.") from None


def _projected(grid: Grid, crs: pyproj.CRS) -> GeoBox:
    """A box around `grid`, of square pixels that have about the area of the product's."""
    west, south, east, north = grid.bounds
    mesh = np.meshgrid(np.linspace(west, east, 201), np.linspace(south, north, 201))
    unfit = InputError(f"{crs.name} cannot show this area. Give a CRS that is made for it.")
    if not (crs.is_projected or crs.is_geographic):
        raise unfit
    try:
        x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(
            *mesh, errcheck=True
        )
    except pyproj.exceptions.ProjError:
        raise unfit from None
    (x_down, x_across), (y_down, y_across) = np.gradient(x), np.gradient(y)
    mesh_area = np.median(np.abs(x_across * y_down - x_down * y_across))
    size = float(np.sqrt(mesh_area * 200**2 / (grid.width * grid.height)))
    digits = 2 if crs.is_projected else 9
    box = x.min(), y.min(), x.max(), y.max()
    return GeoBox.from_bbox(box, crs, resolution=float(f"{size:.{digits}g}"))


def _centres(geobox: GeoBox, window: Window) -> tuple[Floats, Floats]:
    """Each pixel's longitude and latitude. One that lies off the globe gets a latitude past 90°."""
    columns, rows = np.meshgrid(
        window.col_off + 0.5 + np.arange(window.width),
        window.row_off + 0.5 + np.arange(window.height),
    )
    x, y = np.array(geobox.transform @ (columns, rows))
    projection = pyproj.Transformer.from_crs(4326, geobox.crs, always_xy=True)
    longitude, latitude = projection.transform(x, y, direction="INVERSE")

    def astray(where: Any) -> Mask:
        """Some world maps wrap their empty corners onto the globe. Those do not come back."""
        back_x, back_y = projection.transform(longitude[where], latitude[where])
        return ~(np.hypot(back_x - x[where], back_y - y[where]) < abs(geobox.transform.a))

    off = ~np.isfinite(longitude + latitude)
    if not pyproj.CRS(geobox.crs).is_geographic and astray(np.ix_([0, -1], [0, -1])).any():
        off |= astray(...)
    return np.where(off, 0, longitude), np.where(off, 180, latitude)


def _sampled(
    extract: Extract, bands: Sequence[OutputBand], grid: Grid, geobox: GeoBox, window: Window
) -> Floats | None:
    """Looking up each centre exactly keeps AGB with its own SD, and holds across 180°."""
    longitude, latitude = _centres(geobox, window)
    west, _, _, north = grid.bounds
    columns = np.floor((longitude - west) % 360 * grid.per_degree).astype(int)
    rows = np.floor((north - latitude) * grid.per_degree).astype(int)
    inside = (columns < grid.width) & (rows >= 0) & (rows < grid.height)
    if not inside.any():
        return None
    columns, rows = columns[inside], rows[inside]
    source = Window.from_slices(*((int(v.min()), int(v.max()) + 1) for v in (rows, columns)))
    values = extract.read(bands, part_of(grid, source))
    if values is None:
        return None
    sampled = np.full((len(bands), *inside.shape), np.nan, np.float32)
    sampled[:, inside] = values[:, rows - source.row_off, columns - source.col_off]
    return sampled
