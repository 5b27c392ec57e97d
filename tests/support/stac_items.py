"""Small hand-made rasters, STAC items and profiles, for tests of discovery and access."""

import json

import numpy as np
import rasterio
import shapely
from affine import Affine

from stacproc.inputs.discover import Finder
from stacproc.inputs.profile.sections import Profile

BOX = (10, 51, 11, 52)


def tif(path, bounds=BOX, pixels=None, crs="EPSG:4326", **options):
    """Write a GeoTIFF, by default of 4 × 4 ones, and return its path."""
    pixels = np.ones((4, 4), np.float32) if pixels is None else pixels
    height, width = pixels.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    layout = {"driver": "GTiff", "width": width, "height": height, "count": 1, **options}
    west, south, east, north = bounds
    transform = Affine((east - west) / width, 0, west, 0, (south - north) / height, north)
    with rasterio.open(
        path, "w", crs=crs, transform=transform, dtype=pixels.dtype, **layout
    ) as file:
        file.write(pixels, 1)
    return path


def item(name, time="2020-06-01T05:30:00Z", box=BOX, assets=("vv",), collection="s1", **properties):
    """An item whose assets are not there. In a property's name, __ stands for a colon."""
    return {
        "type": "Feature",
        "id": name,
        "collection": collection,
        "geometry": shapely.geometry.mapping(shapely.box(*box)),
        "bbox": list(box),
        "properties": {"datetime": time} | {k.replace("__", ":"): v for k, v in properties.items()},
        "assets": {key: {"href": f"{name}/{key}.tif"} for key in assets},
        "links": [],
    }


def write_items(path, items):
    """Write an ItemCollection, and return its path as text."""
    path.write_text(json.dumps({"type": "FeatureCollection", "features": list(items)}))
    return str(path)


def radar_profile(**source):
    """A profile of C-band alone, which does not wait between tries."""
    defaults = {"collection": "s1", "assets": {"vv": "vv"}} if "stac" in source else {}
    access = {"backoff": 0, **source.pop("access", {})}
    return Profile(c_band={"units": "power", **defaults, **source, "access": access})


def find(bounds=BOX, year=2020, **source):
    """A radar source's acquisitions, and the items left out."""
    return Finder(radar_profile(**source)).radar("c", bounds, year)


def find_ids(bounds=BOX, year=2020, **source):
    """The ids of each acquisition's scenes."""
    return [[scene.id for scene in found.scenes] for found in find(bounds, year, **source)[0]]


def find_layer(bounds=BOX, year=2020, section="tree_cover", **source):
    """A layer's scenes."""
    profile = Profile(c_band={"files": "unused.tif", "units": "db"}, **{section: source})
    return Finder(profile).layer(getattr(profile, section), bounds, year)
