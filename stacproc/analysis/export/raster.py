"""Writing a GeoTIFF of any size, a block at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import rasterio
import rasterio.shutil
from odc.geo.geobox import GeoBox
from rasterio.io import DatasetWriter
from rasterio.windows import Window, subdivide

from stacproc._version import __version__
from stacproc.analysis.export.extract import OutputBand
from stacproc.analysis.export.target import Checksums
from stacproc.analysis.zonal.polygons import THREADS
from stacproc.products import layout
from stacproc.products.layers import Layer
from stacproc.science.arrays import Floats
from stacproc.threads import stream

_SIDE = 1024
_CACHE_BYTES = 256 * 2**20
_OPTIONS = {"compress": "deflate", "bigtiff": "if_safer", "num_threads": THREADS}


def write_tiff(
    path: Path,
    geobox: GeoBox,
    bands: Sequence[OutputBand],
    read: Callable[[Window], Floats | None],
    tags: Mapping[str, str],
    as_cog: bool = False,
) -> bool:
    """Write what `read` gives for each window. If it gives nothing, no file is left."""
    coding = _common_coding([band.layer for band in bands])
    windows = subdivide(Window(0, 0, geobox.width, geobox.height), _SIDE, _SIDE)
    profile = {"count": len(bands), "dtype": coding.dtype, "nodata": coding.nodata, "tiled": True}
    profile |= {"crs": str(geobox.crs), "transform": geobox.transform, "zlevel": 1, **_OPTIONS}
    written = Checksums()
    with (
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
        rasterio.open(path, "w", "GTiff", geobox.width, geobox.height, **profile) as raster,
    ):
        _describe(raster, bands, tags)
        for window, values in zip(windows, stream(read, windows, THREADS), strict=True):
            if values is not None:
                raster.write(stored := coding.encode(values), window=window)
                written.add(window, stored)
    if not written:
        path.unlink()
        return False
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        if as_cog:
            plain = path.rename(path.with_suffix(".plain"))
            options = {"level": 1, "overview_resampling": coding.resampling, **_OPTIONS}
            rasterio.shutil.copy(plain, path, driver="COG", **options)
        with rasterio.open(path, num_threads=THREADS) as raster:
            written.verify(lambda window: raster.read(window=window))
    return True


def _common_coding(layers: Sequence[Layer]) -> Layer:
    """A GeoTIFF has one type, nodata value and way to make overviews for all its bands."""
    coding = layers[0]
    if len({(layer.dtype, str(layer.nodata)) for layer in layers}) > 1 or coding.nodata is None:
        coding = coding.as_float()
    if len({layer.resampling for layer in layers}) > 1:
        coding = replace(coding, resampling="nearest")
    return coding


def _describe(raster: DatasetWriter, bands: Sequence[OutputBand], tags: Mapping[str, str]) -> None:
    raster.update_tags(TIFFTAG_SOFTWARE=f"stacproc {__version__}", **tags)
    for index, (layer, years) in enumerate(bands, start=1):
        raster.set_band_description(index, layout.item_id(layer.name, years))
        raster.set_band_unit(index, layer.unit or "")
        raster.update_tags(index, long_name=layer.title)
    if len(bands) == 1 and bands[0].layer.classes:
        raster.write_colormap(1, bands[0].layer.colormap())
