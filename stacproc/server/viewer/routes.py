"""The viewer's page, and the routes under /viewer that only that page asks."""

import mimetypes
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Body, HTTPException, Query, Response
from fastapi.responses import FileResponse
from xstatic.pkg import leaflet

from stacproc.analysis.diagnose.figure import plot_calibration
from stacproc.analysis.diagnose.record import Diagnosis, read_calibration
from stacproc.products.store import json_bytes
from stacproc.server.contents import Contents
from stacproc.server.viewer import answers, areas

_PAGE = Path(__file__).parent / "static"
PAGE_FILES = {file.name: file for file in _PAGE.iterdir()} | {
    name: Path(leaflet.BASE_DIR, name) for name in ("leaflet.js", "leaflet.css")
}
# Stated, because Windows' registry often has JavaScript as text/plain, which browsers refuse.
_MEDIA_TYPES = mimetypes.MimeTypes().types_map[True]
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data: tile.openstreetmap.org",
}
_Degrees = Annotated[float, Query(ge=-1e4, le=1e4)]  # a web map goes on past 180°


def viewer_routes(contents: Contents) -> APIRouter:
    """The routes of the viewer."""
    router = APIRouter(include_in_schema=False)
    product = contents.product
    maps = {entry.id: entry for entry in product.entries()}
    description = cache(lambda: answers.description(contents))
    # One at a time bounds their memory, and those that wait hold none of the other routes' threads.
    in_turn = partial(to_thread.run_sync, limiter=CapacityLimiter(1))

    @router.get("/")
    def page() -> Response:
        return static("index.html")

    @router.get("/static/{name}")
    def static(name: str) -> Response:
        if name not in PAGE_FILES:
            raise HTTPException(404, "The viewer has no such file.")
        file = PAGE_FILES[name]
        return FileResponse(file, headers=_HEADERS, media_type=_MEDIA_TYPES.get(file.suffix))

    @router.get("/viewer/product")
    @router.get("/viewer/product.json")
    def about() -> Any:
        return description()

    @router.get("/viewer/pixel")
    def pixel(lon: _Degrees, lat: Annotated[float, Query(ge=-90, le=90)]) -> Any:
        return answers.pixel(product, lon, lat)

    @router.post("/viewer/total/{period}")
    async def total(period: str, geometry: Annotated[dict[str, Any], Body()]) -> Any:
        return await in_turn(areas.total, contents, period, geometry)

    @router.post("/viewer/totals/{period}")
    async def totals(period: str, given: areas.AreaRequest) -> Response:
        answer = await in_turn(lambda: json_bytes(areas.totals(contents, period, given)))
        return Response(answer, media_type="application/json")

    @router.get("/viewer/download/{layer}/{period}")
    async def download(
        layer: str, period: str, west: _Degrees, south: _Degrees, east: _Degrees, north: _Degrees
    ) -> Response:
        archive = await in_turn(areas.download, contents, layer, period, (west, south, east, north))
        return Response(archive, media_type="application/zip")

    @router.get("/viewer/calibration/{item}")
    def calibration(item: str) -> Diagnosis:
        if item not in maps:
            raise HTTPException(404, "There is no such map. Name one like N52E010_2021.")
        return read_calibration(product, maps[item])

    @router.get("/viewer/calibration/{item}/plot.png")
    def plot(item: str, image: str | None = None) -> Response:
        return Response(plot_calibration(calibration(item), "png", image), media_type="image/png")

    return router
