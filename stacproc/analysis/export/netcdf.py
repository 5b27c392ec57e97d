"""CF NetCDF-4 with the variables of the Product User Guide (Appendix A)."""

import uuid
from collections.abc import Sequence
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
import pyproj

from stacproc._version import __version__
from stacproc.analysis.export.extract import CHANGE_LAYERS, Extract, OutputBand, nothing_mapped
from stacproc.analysis.export.target import Checksums, Target
from stacproc.analysis.provenance import totals_tag
from stacproc.analysis.zonal.polygons import THREADS
from stacproc.errors import require
from stacproc.grid import PIXELS_PER_DEGREE, Grid, blocks
from stacproc.products import layout
from stacproc.products.layers import LOSS_YEAR, MOST_AGB, Layer
from stacproc.threads import stream

_VARIABLES = {
    "agb": "agb",
    "agb_sd": "agb_se",
    "agb_total": "agb_total",
    "mapped_area": "mapped_area",
    "change": "agb_diff",
    "change_sd": "agb_diff_sd",
    "change_qf": "agb_diff_qf",
    LOSS_YEAR: LOSS_YEAR,
}
_EPOCH = date(1990, 1, 1)
_CHUNK = 375  # a third of a tile


def write_netcdf(extract: Extract, out: str) -> list[str]:
    """Every year along `time`, and with several the change from the first to the last."""
    netcdf = require("netCDF4", "analysis")
    target = Target.at(out, f"{layout.item_id('agb', extract.years)}.nc", (".nc", ".nc4"))
    names = [name for name in _VARIABLES if extract.holds(name)]
    if len(extract.years) > 1:
        names += CHANGE_LAYERS if extract.holds("agb_sd") else ["change"]
    bands, grid = extract.bands(names), extract.grid()
    with target.scratch(extract.product) as path:
        with netcdf.Dataset(path, "w") as file:
            file.setncatts(_global_attributes(extract, grid) | {"id": target.name})
            file.setncatts(totals_tag(extract.entries))
            _add_coordinates(file, grid, extract.years)
            for band in {band.layer.name: band for band in bands}.values():
                _add_variable(file, band, grid)
            if "agb_se" in file.variables:
                file["agb"].ancillary_variables = "agb_se"
            if not (written := _fill(file, extract, bands, grid)):
                raise nothing_mapped()
        with netcdf.Dataset(path) as file:
            file.set_auto_mask(False)
            written.verify(lambda where: file[where[0]][where[1:]])
    return [target.href]


def _fill(file: Any, extract: Extract, bands: Sequence[OutputBand], grid: Grid) -> Checksums:
    parts, written = list(blocks(grid, PIXELS_PER_DEGREE)), Checksums()
    found = stream(lambda part: extract.read(bands, part), parts, THREADS)
    for part, planes in zip(parts, found, strict=True):
        if planes is None:
            continue
        for (layer, years), values in zip(bands, planes, strict=True):
            variable = file[_VARIABLES[layer.name]]
            time = [extract.years.index(years[0])] if len(years) == 1 else []
            stored = np.where(np.isnan(values), variable._FillValue, values)
            if variable.dtype.kind == "i":
                stored = np.minimum(np.rint(stored), np.iinfo(variable.dtype).max)
            variable[*time, *grid.slices(part)] = stored = stored.astype(variable.dtype)
            written.add((variable.name, *time, *grid.slices(part)), stored)
    return written


def _add_coordinates(file: Any, grid: Grid, years: Sequence[int]) -> None:
    days = np.array([[(date(y + k, 1, 1) - _EPOCH).days for k in (0, 1)] for y in years], float)
    axes = {
        "time": (days[:, 0], "time", f"days since {_EPOCH} 00:00:00", "T"),
        "lat": (grid.latitudes, "latitude", "degrees_north", "Y"),
        "lon": (grid.longitudes, "longitude", "degrees_east", "X"),
    }
    for name, (values, standard, units, axis) in axes.items():
        file.createDimension(name, len(values))
        variable = file.createVariable(name, "f8", (name,))
        variable.setncatts(
            {"standard_name": standard, "long_name": standard, "units": units, "axis": axis}
        )
        variable[:] = values
    file["time"].setncatts({"calendar": "standard", "bounds": "time_bnds"})
    file.createDimension("nv", 2)
    file.createVariable("time_bnds", "f8", ("time", "nv"))[:] = days
    file.createVariable("crs", "i4").setncatts(pyproj.CRS(4326).to_cf())


def _add_variable(file: Any, band: OutputBand, grid: Grid) -> None:
    layer, yearly = band.layer, len(band.years) == 1
    # CF 1.7 has no unsigned types, and the guide's fill value of 99999 does not fit its int16.
    dtype = np.dtype("f4" if layer.dtype == "float32" else "i1" if layer.classes else "i2")
    fill = np.nan if dtype.kind == "f" else np.iinfo(dtype).min
    chunks = [min(size, _CHUNK) for size in grid.shape]
    variable = file.createVariable(
        _VARIABLES[layer.name],
        dtype,
        ("time", "lat", "lon") if yearly else ("lat", "lon"),
        fill_value=fill,
        chunksizes=[1, *chunks] if yearly else chunks,
        compression="zlib",
    )
    variable.set_auto_mask(False)
    title = layer.title if yearly else "{}, from {} to {}".format(layer.title, *band.years)
    variable.setncatts({"long_name": title, "grid_mapping": "crs"} | _meaning(layer, dtype))


def _meaning(layer: Layer, dtype: np.dtype[Any]) -> dict[str, Any]:
    if layer.classes:
        return {
            "flag_values": np.array([code.value for code in layer.classes], dtype),
            "flag_meanings": " ".join(code.name for code in layer.classes),
        }
    if layer.name == LOSS_YEAR:
        return {"comment": "A calendar year, or 0 where there was no clearing"}
    meaning: dict[str, Any] = {"units": str(layer.unit).replace("/ha", " ha-1")}
    if layer.name == "agb":
        meaning |= {"valid_min": dtype.type(0), "valid_max": dtype.type(MOST_AGB)}
    return meaning


def _global_attributes(extract: Extract, grid: Grid) -> dict[str, Any]:
    west, south, east, north = grid.bounds
    first, last = extract.years[0], extract.years[-1]
    years, now = ", ".join(map(str, extract.years)), f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
    return extract.maker() | {
        "Conventions": "CF-1.7",
        "title": f"{extract.product.about.title or 'Forest above-ground biomass'}, {years}",
        "summary": f"Above-ground biomass of {years} and its standard error, written by stacproc.",
        "source": "Spaceborne SAR backscatter",
        "history": f"{now} stacproc {__version__} export",
        "keywords": "satellite, observation, forest, biomass",
        "tracking_id": str(uuid.uuid4()),
        "date_created": now,
        "cdm_data_type": "Grid",
        "geospatial_lat_min": south,
        "geospatial_lat_max": north,
        "geospatial_lon_min": west,
        "geospatial_lon_max": east,
        "geospatial_lat_units": "degrees_north",
        "geospatial_lon_units": "degrees_east",
        "geospatial_lat_resolution": 1 / grid.per_degree,
        "geospatial_lon_resolution": 1 / grid.per_degree,
        "time_coverage_start": f"{first}0101T000000Z",
        "time_coverage_end": f"{last}1231T235959Z",
        "time_coverage_duration": f"P{last - first + 1}Y",
        "time_coverage_resolution": "P1Y",
    }
