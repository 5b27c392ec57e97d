"""XYZ map tiles and TileJSON under /tiles, for each layer and period."""

import hashlib
import html
import io
import math
import threading
from typing import Annotated, Any

import numpy as np
from cachetools import LRUCache
from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from morecantile import Tile
from PIL import Image

from stacproc.products.layers import LAYERS, Layer
from stacproc.science.arrays import Floats
from stacproc.server.contents import Contents, drawn_as, extent
from stacproc.server.tiles import mosaic

_KEPT_BYTES = 128_000_000
_MERCATOR_NORTH = 85.051129

Top = Annotated[
    float | None,
    Query(alias="max", gt=0.001, lt=1e5, description="The value that gets the last colour."),
]
Wait = Annotated[
    float | None,
    Query(ge=0, le=60, description="After so many seconds, draw the items not yet read in grey."),
]

# A palette PNG is a quarter of the size of an RGBA one, and as much quicker to compress.
_SHADES, _PENDING, _CLEAR = 254, 254, 255
_PENDING_RGBA = (128, 128, 128, 90)


class Tiles:
    """Draws tiles, and keeps those last asked for."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._store = contents.product.store
        self._miniatures = mosaic.Miniatures(self._store)
        self._kept: LRUCache = LRUCache(_KEPT_BYTES, len)
        self._lock = threading.Lock()

    def png(
        self, name: str, period: str, tile: Tile, top: float | None, wait: float | None
    ) -> tuple[bytes, int]:
        """A tile, and how many items it still lacks. Without `wait` it lacks none."""
        key = name, period, tile, top
        with self._lock:
            if kept := self._kept.get(key):
                return kept, 0
        entries = self._contents.entries(name, period, mosaic.bounds_of(tile))
        layer = drawn_as(name, period)
        if tile.z > mosaic.FAR_ZOOM:
            values, missing = mosaic.near(self._store, entries, layer, tile), 0
        else:
            seconds = math.inf if wait is None else wait
            values, missing = self._miniatures.far(entries, layer, tile, seconds)
        content = to_png(values, layer, top)
        if not missing:
            with self._lock:
                self._kept[key] = content
        return content, missing


def tile_routes(contents: Contents) -> APIRouter:
    """The routes of the tiles."""
    router = APIRouter(prefix="/tiles/{layer}/{period}", tags=["Map tiles"])
    tiles = Tiles(contents)

    @router.get("/tilejson.json")
    def tilejson(layer: str, period: str, request: Request, top: Top = None) -> dict[str, Any]:
        """A layer in a year such as 2021, or a change in a period such as 2019-2021."""
        west, south, east, north = extent(contents.entries(layer, period))
        if west > east:  # TileJSON's bounds cannot cross 180°
            west, east = -180, 180
        template = f"{request.base_url}tiles/{layer}/{period}/{{z}}/{{x}}/{{y}}.png"
        return {
            "tilejson": "3.0.0",
            "name": f"{LAYERS[layer].title}, {period}",
            "attribution": contents.credit,
            "description": html.escape(" ".join(contents.warnings(period)), quote=False),
            "scheme": "xyz",
            "tiles": [f"{template}?max={top:g}" if top else template],
            "minzoom": 0,
            "maxzoom": contents.max_zoom,
            "bounds": [west, max(south, -_MERCATOR_NORTH), east, min(north, _MERCATOR_NORTH)],
        }

    @router.get("/{z}/{x}/{y}.png", response_class=Response)
    def tile(
        request: Request,
        layer: str,
        period: str,
        z: Annotated[int, Path(ge=0, le=24)],
        x: int,
        y: int,
        top: Top = None,
        wait: Wait = None,
    ) -> Response:
        """A Web Mercator tile of 256 pixels, clear where there is no data."""
        if not (0 <= x < 2**z and 0 <= y < 2**z):
            raise HTTPException(404, f"At zoom {z}, x and y run from 0 to {2**z - 1}.")
        return _response(request, *tiles.png(layer, period, Tile(x, y, z), top, wait))

    return router


def _response(request: Request, content: bytes, missing: int) -> Response:
    if missing:
        headers = {"Cache-Control": "no-store", "X-Pending-Items": str(missing)}
        return Response(content, headers=headers, media_type="image/png")
    # Checked each time, because tomorrow another product may be served at the same address.
    tag = f'"{hashlib.sha256(content).hexdigest()[:20]}"'
    headers = {"Cache-Control": "no-cache", "ETag": tag}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type="image/png")


def to_png(values: Floats, layer: Layer, top: float | None = None) -> bytes:
    """NaN is clear, and infinity, an item not yet read, grey. `top` stretches the colours."""
    if layer.classes:
        shades, palette = np.full_like(values, np.nan), [(0, 0, 0, 0)] * _SHADES
        for shade, code in enumerate(layer.classes):
            shades[values == code.value], palette[shade] = shade, code.rgba
    else:
        colours = layer.colormap()
        low, high = np.multiply(layer.display_range, top / layer.display_range[1] if top else 1)
        shades = np.rint((values - low) * ((_SHADES - 1) / (high - low)))
        palette = [colours[round(shade * 255 / (_SHADES - 1))] for shade in range(_SHADES)]
    shades = np.where(np.isposinf(values), _PENDING, np.clip(shades, 0, _SHADES - 1))
    image = Image.fromarray(np.nan_to_num(shades, nan=_CLEAR).astype(np.uint8))
    image.putpalette(np.array([*palette, _PENDING_RGBA, (0, 0, 0, 0)], np.uint8).tobytes(), "RGBA")
    content = io.BytesIO()
    image.save(content, "PNG", compress_level=3)
    return content.getvalue()
