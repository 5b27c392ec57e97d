"""Logins whose secrets come from the environment: Earthdata's password, and bearer tokens."""

import base64
import json
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from stacproc.errors import InputError, SourceError
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.access.settings import Access, secret
from stacproc.inputs.access.statuses import DeniedError, RefusedError

_USERNAME, _PASSWORD = "EARTHDATA_USERNAME", "EARTHDATA_PASSWORD"  # as NASA's earthaccess has them
_RENEW_AT = 0.8  # of an access token's life, so that it outlasts the read that it is used for
_SHORTEST_LIFE_S = 300  # assumed where the server states none

PostForm = Callable[[str, dict[str, str | None], Access], bytes]
"""Sends a form to a URL, and gives the answer."""

_lock = threading.Lock()
_granted: dict[tuple[str, str], tuple[str, float]] = {}  # the access token, and when to renew it


def earthdata_login() -> tuple[bytes, bytes] | None:
    """The name and password in the environment, which win over a netrc file."""
    name, password = os.environ.get(_USERNAME, "").strip(), os.environ.get(_PASSWORD, "")
    return (name.encode(), password.rstrip("\r\n").encode()) if name and password else None


def require_login(access: Access) -> None:
    """Refuse to go on with neither those variables nor a netrc file."""
    named = os.environ.get("NETRC")
    paths = [Path(named)] if named else [Path.home() / ".netrc", Path.home() / "_netrc"]
    if not (earthdata_login() or any(path.expanduser().is_file() for path in paths)):
        raise InputError(
            f"This source needs a login, and there is no {paths[0]}. Write one with the line "
            f"`machine {access.login_host} login NAME password WORD`, or set {_USERNAME} and "
            f"{_PASSWORD}."
        )


def bearer_token(url: str, access: Access, post: PostForm) -> str | None:
    """The token for a request. An offline one is exchanged first."""
    token = access.token_for(url)
    if not (token and access.token_url and _is_offline(token, access)):
        return token
    key = access.token_url, token
    with _lock:  # one exchange, however many threads wait for it
        if time.time() >= _granted.get(key, ("", 0.0))[1]:
            _granted[key] = _exchange(*key, access, post)
        return _granted[key][0]


def _is_offline(token: str, access: Access) -> bool:
    """Keycloak's tokens say what they are. Another is exchanged if the client's secret is set."""
    try:
        return json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["typ"] != "Bearer"
    except (ValueError, LookupError, TypeError):
        return not access.client_secret_env or access.client_secret_env in os.environ


def _exchange(url: str, offline_token: str, access: Access, post: PostForm) -> tuple[str, float]:
    """OAuth 2's refresh grant."""
    form = {
        "grant_type": "refresh_token",
        "refresh_token": offline_token,
        "client_id": access.client_id,
        "client_secret": secret(access.client_secret_env),
    }
    plain = Access(timeout=access.timeout, retries=access.retries, backoff=access.backoff)
    try:
        grant = json.loads(post(url, form, plain))
        life = float(grant.get("expires_in", _SHORTEST_LIFE_S))
        return str(grant["access_token"]), time.time() + _RENEW_AT * life
    except (DeniedError, RefusedError):
        also = f", and {access.client_secret_env}" if access.client_secret_env else ""
        raise InputError(
            f"{shown(url)} refused the offline token. Check that the one in {access.token_env} "
            f"has not expired{also}."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise SourceError(f"{shown(url)} did not give a token. Check `access.token_url`.") from None
