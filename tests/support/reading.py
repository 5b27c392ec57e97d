"""Small rasters and the item lists that name them, for tests of reading."""

import json
from dataclasses import dataclass, replace

import numpy as np
import rasterio
import shapely
from affine import Affine
from pyproj import Transformer
from rasterio.enums import Resampling
from rasterio.warp import transform_bounds

from stacproc.grid import Grid
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader

YEAR = 2020
BOX = (10.4, 51.4, 10.45, 51.45)
C_GRID, L_GRID = Grid.covering(BOX, 720), Grid.covering((10.4, 51.4, 10.44, 51.44))


@dataclass(frozen=True)
class Frame:
    """Where a raster lies."""

    crs: str
    transform: Affine
    shape: tuple[int, int]

    @classmethod
    def around(cls, grid, crs="EPSG:32632", pixel=20, margin=8):
        """A projected frame that holds the grid, with `margin` pixels to spare."""
        west, south, east, north = np.divide(transform_bounds(4326, crs, *grid.bounds), pixel)
        left, top = int(west) - margin, int(north) + margin
        shape = top - int(south) + margin, int(east) + margin - left
        return cls(crs, Affine(pixel, 0, left * pixel, 0, -pixel, top * pixel), shape)

    @classmethod
    def within(cls, grid, factor=1):
        """The grid itself, each pixel cut into factor × factor."""
        transform = grid.transform @ Affine.scale(1 / factor)
        return cls("EPSG:4326", transform, (grid.height * factor, grid.width * factor))

    def cut(self, rows, columns):
        shape = np.empty(self.shape, bool)[rows, columns].shape
        moved = self.transform @ Affine.translation(columns.start or 0, rows.start or 0)
        return replace(self, transform=moved, shape=shape)

    def full(self, value, dtype="float32"):
        return np.full(self.shape, value, dtype)

    def speckle(self, mean=0.1, looks=4.4, seed=0):
        noise = np.random.default_rng(seed).gamma(looks, 1 / looks, self.shape)
        return (mean * noise).astype("float32")

    def degrees(self):
        """The longitude and latitude of each pixel's centre."""
        rows, columns = np.indices(self.shape) + 0.5
        x, y = self.transform @ (columns, rows)
        return Transformer.from_crs(self.crs, 4326, always_xy=True).transform(x, y)


class Inputs:
    """A folder of rasters, and a catalog with a collection for each section of a profile."""

    def __init__(self, folder):
        self.folder, self.items, self.assets = folder, [], {}

    def write(self, name, pixels, frame, overviews=None, **options):
        """`overviews` names the resampling, and `options` go to rasterio."""
        bands = pixels.reshape(-1, *frame.shape)
        header = {"crs": frame.crs, "transform": frame.transform, "dtype": pixels.dtype}
        path, (count, height, width) = self.folder / f"{name}.tif", bands.shape
        with rasterio.open(path, "w", "GTiff", width, height, count, **header, **options) as file:
            file.write(bands)
            if overviews:
                file.build_overviews([2, 4, 8, 16], Resampling[overviews])
        return path

    def add(self, section, frame, layers, *, id=None, time=None, properties=None, **options):
        """An item. `layers` maps asset names to pixels, or to files that are already written."""
        id = id or f"{section}-{len(self.items)}"
        paths = {
            name: self.write(f"{id}_{name}", layer, frame, **options)
            if isinstance(layer, np.ndarray)
            else layer
            for name, layer in layers.items()
        }
        height, width = frame.shape
        corners = frame.transform @ tuple(np.array([[0, 0, width, width], [0, height, 0, height]]))
        bbox = transform_bounds(frame.crs, 4326, *np.min(corners, 1), *np.max(corners, 1))
        west, south, east, north = bbox
        outline = shapely.box(west, south, east + 360 * (east < west), north)
        self.assets.setdefault(section, {}).update({name: name for name in layers})
        self.items.append(
            {
                "type": "Feature",
                "stac_version": "1.1.0",
                "id": id,
                "collection": section,
                "bbox": list(outline.bounds),
                "geometry": outline.__geo_interface__,
                "properties": {"datetime": time or f"{YEAR}-07-01T05:30:00Z", **(properties or {})},
                "assets": {name: {"href": path.name} for name, path in paths.items()},
                "links": [],
            }
        )
        return paths

    def reader(self, grid, url=None, threads=None, **changes):
        """A reader of everything added. `changes` are further keys, by section."""
        items = {"type": "FeatureCollection", "features": self.items}
        (self.folder / "items.json").write_text(json.dumps(items))
        table = {"c_band": {"files": {"vv": "unused.tif"}, "units": "power"}}
        for section, assets in self.assets.items():
            stac = f"{url or self.folder}/items.json"
            table[section] = {"stac": stac, "collection": section, "assets": assets}
            table[section] |= {"units": "power"} if section.endswith("band") else {}
            table[section] |= changes.get(section, {})
        return Reader(Profile.model_validate(table), grid.padded(20).bounds, threads)

    def images(self, grid, band="c", url=None, year=YEAR, **keys):
        """Every image of a band. `keys` go into its section."""
        reader = self.reader(grid, url, **{f"{band}_band": keys})
        found = reader.acquisitions(band, year, grid)
        return [image for acquisition in found for image in reader.read(band, acquisition, grid)]

    def power(self, grid, **keys):
        """The only polarisation of the only image."""
        (image,) = self.images(grid, **keys)
        (power,) = image.power.values()
        return power


def counted_mean(pixels, frame, grid, samples=6):
    """The slow, plain mean: cut each source pixel up, and count the cuts into the grid's pixels."""
    shape = frame.shape[0] * samples, frame.shape[1] * samples
    fine = Frame(frame.crs, frame.transform @ Affine.scale(1 / samples), shape)
    longitude, latitude = fine.degrees()
    columns, rows = np.floor(~grid.transform @ (longitude, latitude)).astype(int)
    inside = (rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width)
    cells, size = (rows * grid.width + columns)[inside], grid.width * grid.height
    values = pixels.repeat(samples, 0).repeat(samples, 1)[inside]
    return (np.bincount(cells, values, size) / np.bincount(cells, None, size)).reshape(grid.shape)


def decibels(ratio):
    return 10 * np.log10(ratio)
