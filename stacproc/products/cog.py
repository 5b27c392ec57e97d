"""Cloud-optimised GeoTIFFs, and their previews."""

import io
import math
from typing import Any

import numpy as np
import rasterio.shutil
from numpy.typing import NDArray
from PIL import Image
from rasterio.io import MemoryFile

from stacproc.grid import Grid
from stacproc.products.layers import Layer

_BLOCK = 256  # a tile then has overviews down to 140 pixels, which keeps far zooms cheap
_THUMBNAIL_PIXELS = 400


def cog_bytes(array: NDArray[Any], grid: Grid, layer: Layer) -> bytes:
    """A COG of one layer. The same pixels always give the same bytes."""
    if array.shape != grid.shape:
        raise ValueError(f"{layer.name} has the shape {array.shape}, and its grid {grid.shape}")
    # GDAL drafts the overviews in memory, and compressing that too takes a third of its time.
    # Of "nearest" ones it would then pick other pixels.
    drafting = {} if layer.resampling == "nearest" else {"COG_TMP_COMPRESSION": "NONE"}
    with (
        rasterio.Env(**drafting),
        MemoryFile() as target,
        rasterio.open(
            "",
            "w+",
            driver="MEM",
            width=grid.width,
            height=grid.height,
            count=1,
            dtype=layer.dtype,
            nodata=layer.nodata,
            crs="EPSG:4326",
            transform=grid.transform,
        ) as source,
    ):
        source.write(layer.encode(array), 1)
        source.set_band_description(1, layer.title)
        if layer.unit:
            source.set_band_unit(1, layer.unit)
        if layer.classes:
            source.write_colormap(1, layer.colormap())
        rasterio.shutil.copy(source, target.name, driver="COG", **_creation_options(layer))
        return target.read()


def _creation_options(layer: Layer) -> dict[str, Any]:
    return {
        "blocksize": _BLOCK,
        "compress": "DEFLATE",
        "level": 1,  # on speckled maps, neither a higher level nor a predictor saves space
        "overview_resampling": layer.resampling.upper(),
    }


def thumbnail_bytes(values: NDArray[Any], layer: Layer) -> bytes:
    """A small PNG of a layer in its own colours, clear where there is no data."""
    step = math.ceil(max(values.shape) / _THUMBNAIL_PIXELS)
    first_row, first_column = (min(step, size) // 2 for size in values.shape)
    sample = layer.decode(values[first_row::step, first_column::step])
    low, high = layer.display_range
    clear = 255
    index = np.clip(np.rint((sample - low) * (255 / (high - low))), 0, clear - 1)
    image = Image.fromarray(np.nan_to_num(index, nan=clear).astype(np.uint8))
    image.putpalette([channel for colour in layer.colormap().values() for channel in colour[:3]])
    buffer = io.BytesIO()
    image.save(buffer, "PNG", transparency=clear, compress_level=3)
    return buffer.getvalue()
