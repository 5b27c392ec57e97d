"""The grid of an xarray object, as odc-stac, stackstac and rioxarray each record it."""

from typing import Any, TypeVar

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from odc.geo.xr import ODCExtensionDa

from stacproc.errors import InputError
from stacproc.grid import Bounds, wrapped
from stacproc.science.arrays import Floats

Cube = TypeVar("Cube", xr.DataArray, xr.Dataset)

# Finer pixels repeat each other's speckle, and coarser ones hold whole landscapes.
PIXEL_LIMITS_M = (20, 1000)
MOST_PIXELS = 16_000_000  # which take about 5 GB
_SLACK = 1.15  # so that 0.01° and 1/5000° pass
_DIMENSIONS = (("y", "x"), ("latitude", "longitude"), ("lat", "lon"))
_SAME = 0.01  # of a pixel


def upright(cube: Cube, name: str) -> tuple[Cube, GeoBox]:
    """With the dimensions y and x, running south and east, and its grid. `name` is the argument."""
    names = next((pair for pair in _DIMENSIONS if set(pair) <= set(cube.dims)), None)
    if names is None or not set(names) <= set(cube.coords):
        found = ", ".join(map(str, cube.dims)) or "none"
        raise InputError(f"`{name}` needs the dimensions and coordinates y and x. It has {found}.")
    first = cube if isinstance(cube, xr.DataArray) else next(iter(cube.data_vars.values()))
    crs = _crs(first.assign_attrs({**cube.attrs, **first.attrs}), name)
    cube = cube.rename(dict(zip(names, "yx", strict=True))) if names != ("y", "x") else cube
    axes = []
    for axis, sign in (("x", 1), ("y", -1)):
        steps = np.diff(cube[axis].to_numpy().astype(float))
        if not steps.size or not steps.all() or np.ptp(steps) > 10 * _SAME * abs(steps[0]):
            raise InputError(f"`{name}` must have two or more evenly spaced values of {axis}.")
        cube = cube if steps[0] * sign > 0 else cube.isel({axis: slice(None, None, -1)})
        start, step = float(cube[axis][0]), sign * abs(float(steps.mean()))
        axes.append((step, start if _are_corners(cube, axis, start, step) else start - step / 2))
    (width, west), (height, north) = axes
    shape = cube.sizes["y"], cube.sizes["x"]
    return cube, GeoBox(shape, Affine(width, 0, west, 0, height, north), crs)


def _crs(array: xr.DataArray, name: str) -> Any:
    stated = (array.coords[key] for key in array.coords if "crs_wkt" in array.coords[key].attrs)
    crs = next((one.attrs["crs_wkt"] for one in stated), None) or array.attrs.get("crs")
    if crs is None and "epsg" in array.coords:
        crs = int(array.coords["epsg"])
    if crs is None and "spatial_ref" in array.coords:
        crs = ODCExtensionDa(array).crs
    try:
        return pyproj.CRS.from_user_input(str(crs))
    except pyproj.exceptions.CRSError:
        raise InputError(f"`{name}` has no CRS. Give it one with .rio.write_crs(…).") from None


def _are_corners(cube: Cube, axis: str, start: float, step: float) -> bool:
    """By default stackstac labels a pixel by its top left corner. All others take its centre."""
    if "epsg" not in cube.coords and "spec" not in cube.attrs:
        return False
    transform = cube.attrs.get("transform")
    origin = transform[2 if axis == "x" else 5] if isinstance(transform, Affine) else 0
    return abs(((start - origin) / step + 0.5) % 1 - 0.5) < _SAME


def on_grid(cube: Cube, name: str, grid: GeoBox, lead: str) -> Cube:
    """`upright`, refused unless it lies on the grid of the argument `lead`."""
    cube, own = upright(cube, name)
    corners = [~grid.transform @ (own.transform @ xy) for xy in ((0, 0), own.shape.xy)]
    same_place = np.allclose(corners, [(0, 0), grid.shape.xy], rtol=0, atol=10 * _SAME)
    if own.shape != grid.shape or own.crs != grid.crs or not same_place:
        raise InputError(
            f"`{name}` is not on the grid of `{lead}`: it has {_described(own)}, against "
            f"{_described(grid)}. Load both on one grid, or use .odc.reproject({lead}.odc.geobox)."
        )
    return cube


def _described(grid: GeoBox) -> str:
    corner = f"({grid.transform.c:.10g}, {grid.transform.f:.10g})"
    crs = f"EPSG:{grid.crs.epsg}" if grid.crs and grid.crs.epsg else "another CRS"
    return f"{grid.width} × {grid.height} pixels of {grid.transform.a:g} from {corner} in {crs}"


def degrees(grid: GeoBox, columns: Any, rows: Any) -> tuple[Floats, Floats]:
    """The longitudes and latitudes of positions in pixels, with no jump at 180°."""
    to_degrees = pyproj.Transformer.from_crs(str(grid.crs), 4326, always_xy=True)
    middle, _ = to_degrees.transform(*(grid.transform @ (grid.width / 2, grid.height / 2)))
    longitude, latitude = to_degrees.transform(*(grid.transform @ (columns, rows)))
    return wrapped(longitude, wrapped(middle)), latitude


def bounds_of(grid: GeoBox) -> Bounds:
    """In degrees."""
    x, y = degrees(grid, *np.meshgrid(*(np.linspace(0, size, 21) for size in grid.shape.xy)))
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def pixel_m(grid: GeoBox, name: str) -> float:
    """The side of a square of a pixel's area on the ground. Grids past the limits are refused."""
    x, y = degrees(
        grid, grid.width / 2 + np.array([0, 1, 1, 0]), grid.height / 2 + np.array([0, 0, 1, 1])
    )
    if not np.isfinite(x + y).all() or np.abs(y).max() > 90:
        raise InputError(f"The coordinates of `{name}` are not on the Earth. Check its CRS.")
    side = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(x, y)[0]) ** 0.5
    nominal = side if grid.crs is None or grid.crs.geographic else abs(grid.transform.a)
    finest, coarsest = PIXEL_LIMITS_M
    if max(side, nominal) * _SLACK < finest or min(side, nominal) > coarsest * _SLACK:
        raise InputError(
            f"`{name}` has pixels of {side:,.0f} m, and the retrieval takes {finest} to "
            f"{coarsest:,} m. Average it in linear power to a size within that, or check its CRS."
        )
    if grid.width * grid.height > MOST_PIXELS:
        raise InputError(
            f"`{name}` has {grid.width * grid.height:,} pixels, and the limit is {MOST_PIXELS:,}. "
            "Take coarser pixels or a part of it, or map it in tiles with `run`."
        )
    return side
