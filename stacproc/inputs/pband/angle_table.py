"""The local incidence angle of a BIOMASS L2A product, which is a variable in a NetCDF-4 file."""

from collections.abc import Sequence
from functools import partial

import rasterio
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from stacproc.errors import InputError
from stacproc.grid import Grid
from stacproc.inputs.access import Access, read_bytes
from stacproc.inputs.reading.files import SceneFiles, read_scene
from stacproc.inputs.reading.raster import Raster, zero_outside
from stacproc.inputs.reading.warp.mosaic import TIE, Mosaic, Piece
from stacproc.inputs.scenes import Asset, Scene
from stacproc.science.arrays import Floats
from stacproc.science.casino.observations import in_degrees

MAX_TABLE_BYTES = 100_000_000
MAX_TABLE_PIXELS = 25_000_000


def read_angle_table(scenes: Sequence[Scene], variable: str, access: Access, grid: Grid) -> Floats:
    """The angle in degrees over an acquisition's scenes. `variable` is its path in each file."""
    mosaic = Mosaic(grid)
    for scene in scenes:
        for piece in read_scene(scene, access, grid, partial(_pieces, variable=variable)):
            mosaic.add(piece)
    return in_degrees(mosaic.mean("angle", mosaic.share > TIE))


def _pieces(files: SceneFiles, variable: str) -> list[Piece]:
    table = _georeferenced(files, variable)
    pieces = []
    for slab in files.slabs(table):
        values = table.read(slab.patch)
        valid = table.valid(values, 0, 180)
        totals = {"angle": slab.averager.total(zero_outside(values, valid))}
        pieces.append(slab.piece(slab.averager.share(valid), totals))
    return pieces


def _georeferenced(files: SceneFiles, variable: str) -> Raster:
    """The table has no georeference that GDAL reads, but its pixels are those of the image."""
    image = files.header(next(name for name in files.scene.assets if name != "angle")).dataset
    asset, label = files.scene.assets["angle"], f"The angle file of item {files.scene.id}"
    content = read_bytes(asset.href, files.access, MAX_TABLE_BYTES)
    values = _variable(content, variable.strip("/"), image.shape, label)
    memory = files.enter_context(MemoryFile())
    place = {"crs": image.crs, "transform": image.transform}
    with memory.open("GTiff", image.width, image.height, 1, dtype="float32", **place) as copy:
        copy.write(values, 1)
    return Raster(files.enter_context(memory.open()), Asset(asset.href), label)


def _variable(content: bytes, path: str, shape: tuple[int, int], label: str) -> Floats:
    offered: list[str] = []
    try:
        with MemoryFile(content) as memory:
            # GDAL's HDF5 driver keeps the order of the rows, where its NetCDF driver may turn them.
            with rasterio.open(memory.name, driver="HDF5") as file:
                offered = [name.rpartition("://")[2] for name in file.subdatasets]
            with rasterio.open(f'HDF5:"{memory.name}"://{path}', driver="HDF5Image") as table:
                if table.shape != shape or table.width * table.height > MAX_TABLE_PIXELS:
                    raise InputError(
                        f"{label} has {table.shape} pixels, and must have its image's {shape}, up "
                        f"to {MAX_TABLE_PIXELS:,} in all. Give the angle as a GeoTIFF instead."
                    )
                return table.read(1, out_dtype="float32")
    except RasterioError:
        mend = f"Set it to one of {offered[:8]}" if offered else "Leave that out for a GeoTIFF"
        raise InputError(
            f"{label} is not a whole NetCDF-4 file with the `angle_variable` {path!r}. {mend}."
        ) from None
