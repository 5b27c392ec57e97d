"""A product as a lazy xarray cube of years."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import rioxarray  # noqa: F401 (it registers `.rio`)
import stackstac
import xarray as xr
from rasterio.windows import Window

from stacproc.analysis.provenance import totals_tag
from stacproc.analysis.selection import chosen_years, extent, first_property, part_of
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Grid, eastward
from stacproc.products.layers import LAYERS
from stacproc.products.origins import attributes
from stacproc.products.product import Product
from stacproc.science.arrays import Floats


def open(
    product: str | os.PathLike[str],
    *,
    year: int | Sequence[int] | None = None,
    layer: str | Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
) -> xr.Dataset:
    """Open a product as a lazy xarray cube. No pixel is read until it is needed.

    Args:
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        year: One year, or several. By default, all.
        layer: A layer such as "agb", or several. By default, all.
        bbox: West, south, east and north, in degrees. Across 180°, x goes on beyond 180.

    Returns:
        A Dask-backed dataset with the dimensions (year, y, x), in EPSG:4326. Each layer is a
        float32 variable with NaN for no data, and `pixel_area_ha` lies along y.

    Raises:
        InputError: There is no product there, or it lacks the year, the layer or the area.
        SourceError: The product could not be read.

    Examples:
        >>> cube = stacproc.open("stacproc-demo", layer="agb", bbox=(9.2, 49.2, 9.4, 49.4))
        >>> dict(cube.agb.sizes)
        {'year': 2, 'y': 225, 'x': 225}
        >>> total_mg = (cube.agb * cube.pixel_area_ha).sum(("y", "x")).compute()
    """
    source = Product.open(product)
    years = chosen_years(source, year)
    names = _layers(source, years, layer)
    grid = extent(source, years) if bbox is None else _window(source, years, bbox)
    # One item for each year, whose assets are that year's mosaics. With an item for each tile, the
    # stack would have a chunk for every pair of tiles.
    stack = stackstac.stack(
        [_mosaic_item(one, names, grid) for one in years],
        epsg=4326,
        assets=names,
        resolution=1 / grid.per_degree,
        bounds=grid.bounds,
        snap_bounds=False,
        chunksize=PIXELS_PER_DEGREE,
        dtype=np.dtype("float32"),
        fill_value=np.float32("nan"),
        rescale=False,
        xy_coords=False,
        reader=partial(_MosaicReader, source, grid),
    )
    variables = {
        name: (("year", "y", "x"), stack.sel(band=name).data, _attributes(name)) for name in names
    }
    coordinates = {"year": years, "y": grid.latitudes, "x": grid.longitudes}
    cube = xr.Dataset(variables, coordinates | {"pixel_area_ha": ("y", grid.row_areas_ha)})
    maps = [entry for one in years for entry in source.entries(years=one, bounds=grid.bounds)]
    cube.attrs |= attributes(maps) | totals_tag(maps) | source.about.stated()
    if credit := first_property(source, "stacproc:credit"):
        cube.attrs["credit"] = credit
    for name in names:
        cube[name].rio.write_nodata(np.nan, inplace=True)
    return (
        cube.rio.write_crs(4326).rio.write_transform(grid.transform).rio.write_coordinate_system()
    )


class _MosaicReader:
    """A stackstac reader that goes through the product, with its credentials and ESA's quirks."""

    def __init__(self, product: Product, grid: Grid, *, url: str, **_: Any) -> None:
        self._product, self._grid = product, grid
        self._layer, year = url.split("/")
        self._year = int(year)

    def read(self, window: Window) -> Floats:
        return self._product.read(self._layer, self._year, part_of(self._grid, window))


def _mosaic_item(year: int, names: list[str], grid: Grid) -> dict[str, Any]:
    return {
        "id": str(year),
        "properties": {"datetime": f"{year}-01-01", "proj:epsg": 4326, "proj:bbox": grid.bounds},
        "assets": {name: {"href": f"{name}/{year}"} for name in names},
    }


def _layers(product: Product, years: list[int], layer: str | Sequence[str] | None) -> list[str]:
    assets = {name for year in years for e in product.entries(years=year) for name in e.assets}
    held = [name for name in LAYERS if name in assets]
    asked = held if layer is None else [layer] if isinstance(layer, str) else list(layer)
    if not asked or not set(asked) <= set(held):
        raise InputError(f"Choose layers from this product's {', '.join(held)}, not {layer!r}.")
    return list(dict.fromkeys(asked))


def _window(product: Product, years: list[int], bbox: Sequence[float]) -> Grid:
    if len(bbox) != 4 or not (-90 <= bbox[1] < bbox[3] <= 90 and np.abs(bbox[::2]).max() <= 180):
        raise InputError(f"bbox is west, south, east, north in degrees, not {tuple(bbox)}.")
    grid = Grid.covering(eastward(bbox), product.per_degree)
    if not any(product.entries(years=year, bounds=grid.bounds) for year in years):
        raise InputError(f"The product has no map within the bbox {tuple(bbox)}.")
    return grid


def _attributes(name: str) -> dict[str, str]:
    layer = LAYERS[name]
    return {"long_name": layer.title} | ({"units": layer.unit} if layer.unit else {})
