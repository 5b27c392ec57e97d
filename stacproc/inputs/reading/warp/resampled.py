"""odc-stac as the loader of rasters that are too far turned or sheared for two passes.

Polar stereographic, sinusoidal and rotated rasters are sampled onto a fine geographic lattice. From
there they take the same path as all others, so units, masks and nodata are handled in one place.
"""

import logging
import math
import threading
from datetime import UTC, datetime
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from stacproc.grid import PIXEL_M, PIXELS_PER_DEGREE
from stacproc.inputs.reading.raster import Lattice, Raster

_GLOBE = (-180.0, -90.0, 180.0, 90.0)
# odc-stac has rasterio warp into an array, which two threads must not do at once: see gdal.py.
_ONE_LOAD = threading.Lock()
_SAMPLES = 2  # across a source pixel, and across a pixel of the map, at least

# odc logs a failure with the signed URL. It raises the same failure, which we report without one.
logging.getLogger("odc.loader._rio").addFilter(lambda record: record.levelno < logging.WARNING)


class Resampled(Raster):
    """A raster's nearest pixels on a geographic lattice that spans the globe."""

    def __init__(self, source: Raster) -> None:
        super().__init__(source.dataset, source.asset, source.label, source.coding)
        per_pixel = PIXEL_M / source.lattice.pixel_m
        n = PIXELS_PER_DEGREE * max(math.ceil(_SAMPLES * per_pixel), _SAMPLES)
        crs = CRS.from_epsg(4326)
        transform = Affine(1 / n, 0, -180, 0, -1 / n, 90)
        self.lattice = Lattice(crs.to_wkt(), crs, transform, 360 * n, 180 * n)
        self.block = (1, 1)

    def _fetch(self, rows: slice, columns: slice) -> NDArray[Any]:
        # Importing these takes over a second, so only a run that needs them pays.
        import odc.stac
        import pystac
        from odc.geo.geobox import GeoBox

        bands = [{"data_type": "float32"}] * self.dataset.count
        asset = pystac.Asset(self.dataset.name, roles=["data"], media_type=pystac.MediaType.GEOTIFF)
        asset.extra_fields["raster:bands"] = bands
        outline = shapely.box(*_GLOBE).__geo_interface__
        item = pystac.Item("scene", outline, list(_GLOBE), datetime.fromtimestamp(0, UTC), {})
        item.add_asset("data", asset)
        globe = GeoBox((self.lattice.height, self.lattice.width), self.lattice.transform, 4326)
        name, *alpha = (f"data.{band}" for band in (self.band, self.coding.alpha) if band)
        with _ONE_LOAD:
            loaded = odc.stac.load(
                [item],
                bands=[name, *alpha],
                geobox=globe[rows, columns],
                resampling="nearest",
                use_overviews=False,
                dtype="float32",
                nodata=np.nan,
            )
        values = np.asarray(loaded[name].values[0])
        return np.where(loaded[alpha[0]].values[0] > 0, values, np.nan) if alpha else values
