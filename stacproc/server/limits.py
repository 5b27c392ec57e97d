"""How much one request may ask for."""

from typing import Any

import numpy as np
import shapely
from fastapi import HTTPException
from shapely.errors import ShapelyError
from shapely.geometry import shape
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stacproc.errors import InputError

BODY_BYTES = 4_000_000
UPLOAD_BYTES = 28_000_000  # 20 MB of files, in base64
UNPACKED_BYTES = 100_000_000
FILTER_CHARACTERS, FILTER_DEPTH = 20_000, 16
PAGE_ITEMS = 1000
VERTICES = 50_000
FILE_VERTICES = 1_000_000  # in dropped files: a country's districts in full detail
READ_ITEMS = 2000  # to sort or filter by a property that the index lacks, each has to be read
TOTAL_PIXELS = 50_000_000  # about 40 tiles
TOTAL_POLYGONS = 1000
TANGLED_VERTICES = 500  # mending a ring that crosses itself takes time by the square of this


class BodyLimit:
    """Stops reading a body at the limit, whether or not its length was declared."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size, most = 0, UPLOAD_BYTES if "/viewer/totals/" in scope.get("path", "") else BODY_BYTES

        async def counted() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > most:
                raise too_large(f"The request is over {most / 1e6:g} MB. Simplify its shape.")
            return message

        await self.app(scope, counted, send)


def too_large(description: str) -> HTTPException:
    """The answer to a request past a limit."""
    return HTTPException(413, description)


def read_geometry(geojson: Any) -> shapely.Geometry:
    """A client's GeoJSON geometry. Only its type and coordinates are looked at, never its `crs`."""
    try:
        geometry = shapely.force_2d(shape(geojson))
    except (ShapelyError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        raise InputError("The geometry is not a GeoJSON geometry.") from None
    except RecursionError:
        raise InputError("The geometry is nested too deeply.") from None
    coordinates = shapely.get_coordinates(geometry)
    if len(coordinates) > VERTICES:
        raise too_large(
            f"The geometry has {len(coordinates):,} vertices, and the limit is {VERTICES:,}. "
            "Simplify it."
        )
    if not (np.abs(coordinates) <= (540, 90)).all():  # a web map goes on past 180°
        raise InputError("The geometry's coordinates are not longitude and latitude in degrees.")
    return geometry
