"""The web application: its routes and errors, rebuilt whenever its product changes."""

import logging
import threading
import time
from functools import partial
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stacproc.errors import InputError, SourceError, StacprocError
from stacproc.products.catalog import TURN
from stacproc.products.product import Product
from stacproc.products.store import Store
from stacproc.server import files
from stacproc.server.contents import Contents
from stacproc.server.limits import BodyLimit
from stacproc.server.stac import api
from stacproc.server.tiles.routes import tile_routes
from stacproc.server.viewer.routes import viewer_routes

LOST_FILES = "stacproc.lost_files"  # in a request's scope: a list for the errors of such files

_CHECK_SECONDS = 1.0
_log = logging.getLogger(__name__)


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


class Following:
    """The application of a product, made anew whenever the product's catalog has been rebuilt.

    That happens as a run ends, which is also when the files that it replaced are deleted.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._turn = self._current_turn()
        self._app = create_app(Product.open(store))
        self._due = time.monotonic() + _CHECK_SECONDS
        self._checking, self._one_check = False, threading.Lock()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # One request waits for the check. Meanwhile the others are answered as before.
        if not self._checking and time.monotonic() >= self._due:
            self._checking = True
            try:
                await run_in_threadpool(self._check)
            finally:
                self._checking, self._due = False, time.monotonic() + _CHECK_SECONDS
        app, body = self._app, list[Message]()
        held = await _answer_unless_stale(app, scope, receive, send, body)
        if not held:
            return
        # A file has gone. If a run has replaced it meanwhile, the product as it is now can answer.
        await run_in_threadpool(self._check)
        if self._app is app:
            for message in held:
                await send(message)
            return

        async def again() -> Message:
            return body.pop(0) if body else await receive()

        await self._app(dict(scope), again, send)

    def _check(self) -> None:
        with self._one_check:
            self._reopen_if_rebuilt()

    def _reopen_if_rebuilt(self) -> None:
        try:
            if (turn := self._current_turn()) != self._turn:
                self._app, self._turn = create_app(Product.open(self._store)), turn
        except (StacprocError, FileNotFoundError) as error:
            _log.warning("Still serving the product as it was. %s", error)

    def _current_turn(self) -> bytes | None:
        try:
            return self._store.read(TURN)
        except FileNotFoundError:
            return None


async def _answer_unless_stale(
    app: ASGIApp, scope: Scope, receive: Receive, send: Send, body: list[Message]
) -> list[Message]:
    """Send the app's answer, unless it reports a missing file: that one is returned instead.

    The request's messages are added to `body`, so that the request can be tried again.
    """
    held: list[Message] = []
    lost: list[Exception] = []

    async def recorded() -> Message:
        body.append(message := await receive())
        return message

    async def filtered(message: Message) -> None:
        if lost:
            held.append(message)
        else:
            await send(message)

    await app({**scope, LOST_FILES: lost}, recorded, filtered)
    return held
