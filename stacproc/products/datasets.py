"""An xarray Dataset of AGB, such as `retrieve` and `open` give, as bands that are read lazily."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from stacproc.errors import InputError
from stacproc.inputs.metadata.units import density_unit
from stacproc.inputs.reading.raster import Lattice
from stacproc.products.layers import LAYERS
from stacproc.products.raster_files import SD_VARIABLES, STOCKS, MapBand, Reading, in_range
from stacproc.science.arrays import Floats

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_AXES = (("y", "x"), ("latitude", "longitude"), ("lat", "lon"))


def dataset_bands(data: "Dataset | DataArray", layer: str, reading: Reading) -> Iterator[MapBand]:
    """A DataArray is taken for `layer`, and a Dataset's variables by their names."""
    name = type(data).__name__
    arrays: dict[Any, Any] = {layer: data}
    if hasattr(data, "data_vars"):
        arrays = {
            key: data[key] for key in data.data_vars if key in LAYERS and layer in ("agb", key)
        }
        if found := [key for key in SD_VARIABLES if key in data]:
            arrays["agb_sd"] = data[found[0]]
        arrays |= {"agb": data[reading.band]} if reading.band in data.data_vars else {}
        if layer not in arrays:
            held = ", ".join(map(str, data.data_vars)) or "none"
            raise InputError(f"The Dataset has no variable {layer}, only {held}. Rename one.")
    for key, array in arrays.items():
        axes = next((pair for pair in _AXES if set(pair) <= set(array.dims)), None)
        if not axes:
            raise InputError(
                f"The {name}'s {key} needs the dimensions y and x, or latitude and longitude."
            )
        lattice, upright = _placed(array, axes, data)
        for years, image in _by_year(upright, axes, name):
            read = partial(_read, image, key, reading, _scale(array, key, reading))
            yield MapBand(key, years, name, lattice, read, data.attrs)


def _placed(array: Any, axes: tuple[str, str], whole: Any) -> tuple[Lattice, Any]:
    """Its lattice, and the array with north up and west on the left."""
    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "spatial_ref"
    holder = array.coords.get(mapping, getattr(whole, "variables", {}).get(mapping))
    stated = {} if holder is None else holder.attrs
    crs = stated.get("crs_wkt") or stated.get("spatial_ref") or whole.attrs.get("crs")
    if not crs and axes == _AXES[0]:
        raise InputError("The map has no CRS. Give it one, as with `.rio.write_crs(…)`.")
    crs = CRS.from_user_input(crs or "EPSG:4326")
    tagged = str(stated.get("GeoTransform", "")).split()
    edges = []
    for axis, sign, place in zip(axes, (-1, 1), (5, 1), strict=True):
        centres = np.asarray(array[axis], float)
        steps = np.diff(centres) if len(centres) > 1 else np.array(tagged[place : place + 1], float)
        if axis not in array.coords or not steps.size or np.ptp(steps) >= 0.05 * abs(steps.mean()):
            raise InputError(f"The map's {axis} needs coordinates that are evenly spaced.")
        if steps.mean() * sign < 0:
            array, centres = array.isel({axis: slice(None, None, -1)}), centres[::-1]
        step = sign * abs(steps.mean())
        edges.append((step, centres[0] - step / 2))
    (height, north), (width, west) = edges
    shape = array.sizes[axes[1]], array.sizes[axes[0]]
    return Lattice(crs.to_wkt(), crs, Affine(width, 0, west, 0, height, north), *shape), array


def _by_year(array: Any, axes: tuple[str, str], name: str) -> Iterator[tuple[tuple[int, ...], Any]]:
    time = next((one for one in ("year", "time") if one in array.coords), None)
    series = array[time].dims if time else ()
    others = [dim for dim in array.dims if dim not in (*axes, *series)]
    if any(array.sizes[dim] > 1 for dim in others):
        raise InputError(f"The {name} has {others[0]} beside its years and its map. Select one.")
    array = array.squeeze(others).transpose(..., *axes)
    for image in array if series else [array]:
        if time is None:
            yield (), image
        else:
            stamp = image[time]
            yield (int(stamp.dt.year if stamp.dtype.kind == "M" else stamp),), image


def _scale(array: Any, layer: str, reading: Reading) -> float:
    if layer not in STOCKS:
        return 1
    unit = density_unit(text := str(array.attrs.get("units", "")))
    if reading.scale or not unit:
        return reading.scale or 1
    if unit.doubt or not unit.factor:
        raise InputError(f"The map is in {text!r}: {unit.doubt}. Convert it, or give `scale`.")
    return unit.factor


def _read(
    image: Any, layer: str, reading: Reading, scale: float, rows: slice, columns: slice
) -> Floats:
    values = np.array(image[rows, columns], np.float32)
    tagged = image.attrs.get("_FillValue", image.attrs.get("nodata"))
    fill = tagged if reading.nodata is None or layer not in STOCKS else reading.nodata
    if fill is not None:
        values[values == np.float32(fill)] = np.nan
    checked = "the map" if layer == "agb" and not reading.scale else None
    return in_range(values * np.float32(scale), checked) if layer in STOCKS else values
