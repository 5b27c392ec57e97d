"""Running the server."""

import asyncio
import logging
import socket
import warnings
from collections.abc import Callable
from contextlib import suppress
from os import PathLike

from stacproc.errors import InputError, require
from stacproc.products.store import Store
from stacproc.server.background import Background

DEFAULT_PORTS = range(8000, 8020)

_NEEDED = (
    "cql2",
    "stac_fastapi.api.app",
    "stac_fastapi.extensions",
    "rio_tiler",
    "xstatic.pkg.leaflet",
)


def serve(
    product: str | PathLike[str],
    *,
    host: str = "127.0.0.1",
    port: int | None = None,
    ready: Callable[[str], object] | None = None,
    public_url: str | None = None,
    background: bool | None = None,
) -> Background | None:
    """Serve a product's viewer, STAC API, files and map tiles.

    Args:
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        host: The address to listen on. "0.0.0.0" lets other machines in, with no login.
        port: By default the first free one from 8000. With 0, any free one.
        ready: Is called with the viewer's URL once the port is open.
        public_url: Where clients find the server behind a proxy, such as https://host/maps.
        background: Whether to return at once, rather than serve until interrupted. By default it
            does where an event loop is running, as in a notebook.

    Returns:
        In the background, the server, with its `url` and `stop()`. Otherwise None.

    Raises:
        InputError: There is no product there, or the address cannot be used.
        MissingExtraError: The `serve` extra is not installed.

    Examples:
        >>> import requests
        >>> server = stacproc.serve("stacproc-demo", port=0, background=True)
        >>> requests.get(f"{server.url}stac/search").json()["numberMatched"]
        3
        >>> server.stop()
    """
    uvicorn = require("uvicorn", "serve")
    # On import, stac-fastapi warns that its API has no title yet.
    logging.getLogger("stac_fastapi.types.config").setLevel(logging.ERROR)
    for module in _NEEDED:
        require(module, "serve")
    from stacproc.server.app import Following
    from stacproc.server.proxy import Proxied

    if background or _has_event_loop():
        server = Background(Store(product), host, port, public_url)
        if ready:
            ready(server.url)
        if background is False:
            server.wait()
            return None
        return server
    # rio-tiler says so of each tile that it cuts from a map that reaches the poles.
    warnings.filterwarnings("ignore", "Adjusting dataset latitudes")
    app = Proxied(Following(Store(product)), public_url)
    config = uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=2)
    with listen(host, port) as listener, suppress(KeyboardInterrupt):
        if ready:
            ready(url_of(listener))
        uvicorn.Server(config).run([listener])
    return None


def _has_event_loop() -> bool:
    try:
        return bool(asyncio.get_running_loop())
    except RuntimeError:
        return False


def listen(host: str, port: int | None) -> socket.socket:
    """Open the port here rather than in uvicorn, to know its number and to explain a failure."""
    if not host.strip():  # the socket library would take that for every interface
        raise InputError("--host is empty. Leave it out to serve this machine only.")
    if port is not None and port not in range(2**16):
        raise InputError(f"--port must be a number from 0 to 65535, not {port!r}.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for number in DEFAULT_PORTS if port is None else [port]:
        try:
            listener = socket.create_server((host.strip("[]"), number), family=family)
        except (OSError, TypeError) as error:
            cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        else:
            # Connections inherit this. Without it, each small answer waits 40 ms for an ACK.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            return listener
    raise InputError(
        f"Cannot listen on {host}, port {number}: {cause.rstrip('.')}. "
        "Choose another --port or --host."
    )


def url_of(listener: socket.socket) -> str:
    """Where a browser on this machine finds the server."""
    address, port = listener.getsockname()[:2]
    address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
    return f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/"
