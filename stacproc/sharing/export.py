"""`export`: checks what is asked, and hands it to a format's writer."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from stacproc.analysis.export.cci import write_cci_tiles
from stacproc.analysis.export.extract import Extract
from stacproc.analysis.export.geotiff import write_geotiff
from stacproc.analysis.export.items import write_items
from stacproc.analysis.export.netcdf import write_netcdf
from stacproc.analysis.selection import missing_sd
from stacproc.errors import InputError, require
from stacproc.inputs.regions import AreaLike
from stacproc.products.origins import warnings_of
from stacproc.products.product import Product


@dataclass(frozen=True)
class ExportResult:
    """What `export` wrote."""

    files: tuple[str, ...]
    """Paths or URLs."""
    notes: tuple[str, ...]
    styles: tuple[str, ...] = ()
    """For QGIS, beside the GeoTIFFs."""


def export(
    product: str | os.PathLike[str],
    *,
    format: str,
    out: str | os.PathLike[str],
    year: int | Sequence[int] | None = None,
    aoi: AreaLike | None = None,
    crs: str | int | None = None,
    layer: str | Sequence[str] = (),
    aoi_layer: str | None = None,
) -> ExportResult:
    """Write a product, or a part of it, in a format that other programs take.

    Args:
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        format: "geotiff", "cci-geotiff", "netcdf", "items" or "site".
        out: A file or a folder, here or at a URL.
        year: One year, or several. By default, all.
        aoi: Polygons to clip to: a vector file, a shapely geometry, a GeoJSON dict or a
            GeoDataFrame.
        crs: For "geotiff": an EPSG code, WKT or a PROJ string, or "utm".
        layer: For "geotiff": the layers to write. By default, AGB and its SD.
        aoi_layer: The one layer of `aoi` to read.

    Returns:
        The files that were written.

    Raises:
        InputError: An argument is wrong, or `aoi` misses the map.
        SourceError: The product could not be read, or `out` not written.
        MissingExtraError: NetCDF needs the `analysis` extra, and a site needs `serve`.

    Examples:
        >>> import rasterio
        >>> result = stacproc.export("stacproc-demo", format="geotiff", year=2021, out="agb.tif")
        >>> with rasterio.open(result.files[0]) as file:
        ...     file.descriptions
        ('agb_2021', 'agb_sd_2021')
    """
    layers = [layer] if isinstance(layer, str) else list(layer)
    writers: dict[str, Callable[[Extract, str], list[str]]] = {
        "geotiff": partial(write_geotiff, crs=crs, layers=layers),
        "cci-geotiff": write_cci_tiles,
        "netcdf": write_netcdf,
        "items": write_items,
        "site": _write_site,
    }
    if format not in writers:
        raise InputError(f"--format is one of {', '.join(writers)}, not {format!r}.")
    if format != "geotiff" and (layers or str(crs).upper() not in ("NONE", "EPSG:4326", "4326")):
        raise InputError(
            f"The layers and CRS of {format} are fixed. Use --format geotiff to choose."
        )
    extract = Extract.of(Product.open(product), year, aoi, aoi_layer)
    files = writers[format](extract, os.fspath(out))
    notes = extract.notes + missing_sd(extract.entries) + warnings_of(extract.entries)
    styles = tuple(file for file in files if file.endswith(".qml"))
    return ExportResult(tuple(file for file in files if not file.endswith(".qml")), notes, styles)


def _write_site(extract: Extract, out: str) -> list[str]:
    for module in ("fastapi", "rio_tiler", "xstatic.pkg.leaflet"):
        require(module, "serve")
    from stacproc.sharing.site import write_site

    return write_site(extract, out)
