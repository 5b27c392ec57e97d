"""Lidar footprints from GEDI, ICESat-2 and tables, filtered for quality."""

from stacproc.inputs.lidar.files import read_footprints
from stacproc.inputs.lidar.footprints import FileAccount, Filters, Footprints

__all__ = ["FileAccount", "Filters", "Footprints", "read_footprints"]
