"""From `--tile`, `--bbox` or `--aoi` to whole tiles."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import shapely

from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.inputs.regions.files import AreaLike, read_region

# About a metre. An outline drawn along a tile's edge strays this far by rounding or reprojection.
_SLIVER_DEGREES = 1e-5


def select_region(
    tile: str | Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    aoi: AreaLike | None = None,
    layer: str | None = None,
) -> tuple[list[Tile], tuple[str, ...]]:
    """A region's tiles, from north to south and west to east, and notes on how `aoi` was read."""
    notes: tuple[str, ...] = ()
    names = [tile] if isinstance(tile, str) else list(tile or ())
    if sum((bool(names), bbox is not None, aoi is not None)) != 1:
        raise InputError("Give the region in one way: --tile ID, --bbox W S E N or --aoi FILE.")
    if layer is not None and aoi is None:
        raise InputError("--aoi-layer names a layer of --aoi, which is not given.")
    if bbox is not None:
        tiles = _box_tiles(*_checked(bbox))
    elif aoi is not None:
        features, notes = read_region(aoi, layer=layer, keep_repeats=True)
        tiles = {tile for feature in features for tile in _touched(feature.geometry)}
    else:
        tiles = {Tile.parse(str(name)) for name in names}
    return sorted(tiles, key=lambda tile: (-tile.north, tile.west)), notes


def _checked(bbox: Sequence[float]) -> tuple[float, float, float, float]:
    """The box, with east beyond 180° where it crosses that meridian."""
    try:
        west, south, east, north = map(float, () if isinstance(bbox, str) else bbox)
    except (TypeError, ValueError):
        raise InputError("--bbox takes four numbers: west, south, east and north.") from None
    if not (abs(south) <= 90 and abs(north) <= 90 and abs(west) <= 360 and abs(east) <= 360):
        raise InputError(
            f"--bbox {west:g} {south:g} {east:g} {north:g} is not on Earth. "
            "Give degrees, longitude first: west, south, east, north."
        )
    if south > north:
        raise InputError(
            f"In --bbox, south ({south:g}) exceeds north ({north:g}). The order is W S E N."
        )
    if 0 < west - east < 180:
        raise InputError(
            f"In --bbox, west ({west:g}) exceeds east ({east:g}), so it would circle most of the "
            f"Earth. The order is W S E N; if you mean it, give east as {east + 360:g}."
        )
    return west, south, east if east >= west else west + (east - west) % 360, north


def _box_tiles(west: float, south: float, east: float, north: float) -> set[Tile]:
    def degrees(low: float, high: float) -> range:
        first = math.floor(low + _SLIVER_DEGREES)
        return range(first, max(math.ceil(high - _SLIVER_DEGREES), first + 1))

    return {
        Tile.at(x + 0.5, min(y, 89) + 0.5)
        for x in degrees(west, east)
        for y in degrees(south, north)
    }


def _touched(geometry: shapely.Geometry) -> set[Tile]:
    tiles: set[Tile] = set()
    for part in shapely.get_parts(geometry):
        candidates = list(_box_tiles(*part.bounds))
        inner = np.array([tile.bounds for tile in candidates], float)
        inner += np.array([1, 1, -1, -1]) * _SLIVER_DEGREES
        shapely.prepare(part)
        hits = np.flatnonzero(shapely.intersects(part, shapely.box(*inner.T)))
        tiles.update(candidates[index] for index in hits)
    return tiles or {Tile.at(*geometry.representative_point().coords[0])}
