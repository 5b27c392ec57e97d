"""Regions: polygons from users' files and objects, and the tiles that they touch."""

from stacproc.inputs.regions.files import AreaLike, Region, read_region
from stacproc.inputs.regions.layers import Feature
from stacproc.inputs.regions.tiles import select_region

__all__ = [
    "AreaLike",
    "Feature",
    "Region",
    "read_region",
    "select_region",
]
