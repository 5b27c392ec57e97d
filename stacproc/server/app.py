"""The web application: its routes put together, CORS, and the form of its errors."""

from functools import partial
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from stacproc.errors import InputError, SourceError
from stacproc.products.product import Product
from stacproc.server import files
from stacproc.server.contents import Contents
from stacproc.server.limits import BodyLimit
from stacproc.server.stac import api
from stacproc.server.tiles.routes import tile_routes
from stacproc.server.viewer.routes import viewer_routes

LOST_FILES = "stacproc.lost_files"  # in a request's scope: a list for the errors of such files


def create_app(product: Product) -> FastAPI:
    """The application that serves a product as it was when it was opened."""
    app = api.create(product)
    contents = Contents(product)
    for router in (files.routes(product), tile_routes(contents), viewer_routes(contents)):
        app.include_router(router)
    for kind in (HTTPException, RequestValidationError, ValidationError, *_STATUSES):
        app.add_exception_handler(kind, partial(_explain, product))
    app.add_middleware(BodyLimit)
    app.add_middleware(_HeadAsGet)
    app.add_middleware(
        CORSMiddleware,
        allow_origins=["*"],
        allow_methods=["GET", "HEAD", "POST"],
        allow_headers=["*"],
        expose_headers=["Accept-Ranges", "Content-Length", "Content-Range", "ETag"],
    )
    return app


class _HeadAsGet:
    """Lets every route answer HEAD. The server leaves out the body."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "").removeprefix(scope.get("root_path", ""))
        if scope.get("method") == "HEAD" and not path.startswith("/files/"):  # those read no file
            scope = {**scope, "method": "GET"}
        await self.app(scope, receive, send)


_STATUSES: dict[type[Exception], HTTPStatus] = {
    InputError: HTTPStatus.BAD_REQUEST,
    FileNotFoundError: HTTPStatus.NOT_FOUND,
    SourceError: HTTPStatus.BAD_GATEWAY,
}


def _explain(product: Product, request: Request, error: Exception) -> JSONResponse:
    """Every expected error, in the form that the STAC API specification gives."""
    headers = None
    if isinstance(error, HTTPException):
        status, description, headers = HTTPStatus(error.status_code), error.detail, error.headers
    elif isinstance(error, RequestValidationError | ValidationError):
        status, description = HTTPStatus.BAD_REQUEST, _in_words(error.errors()[0])
    else:
        status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
        lost = "A file of the product is gone. Run `stacproc rebuild` if you removed it."
        description = lost if isinstance(error, FileNotFoundError) else str(error)
        description = description.replace(product.store.url, product.name)
        if not isinstance(error, InputError):
            request.scope.get(LOST_FILES, []).append(error)
    # A description may quote the request, and JSON can hold half characters that UTF-8 cannot.
    description = description.encode(errors="replace").decode()[:1000]
    content = {"code": status.phrase.replace(" ", ""), "description": description}
    return JSONResponse(content, status, headers)


def _in_words(fault: Any) -> str:
    names = [part for part in fault["loc"] if isinstance(part, str)]
    name = next((part for part in names if part not in ("body", "query", "path")), "request")
    return f"Wrong {name}: {fault['msg'].removeprefix('Value error, ').rstrip('. ')}."
