"""HTTP requests with a time-out and bounded retries, whose errors show no secret."""

import json
import os
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import requests

from stacproc._version import __version__
from stacproc.errors import InputError
from stacproc.inputs.access import logins
from stacproc.inputs.access.hrefs import redact, shown
from stacproc.inputs.access.settings import Access
from stacproc.inputs.access.statuses import (
    MOST_TIMEOUTS,
    PASSING,
    BusyError,
    error_for,
    explain,
    explain_silence,
)
from stacproc.text import printable

_LONGEST_RETRY_AFTER_S = 60
_REASON_BYTES, _REASON_LETTERS = 10_000, 200
_TIMEOUTS_PER_ANSWER = 10  # a server that trickles never falls silent, so the whole is bounded too


@dataclass(frozen=True)
class Answer:
    """A successful response, and the request that got it after any redirects."""

    body: bytes
    url: str
    credentials: dict[str, str]  # the Authorization and Cookie headers of that last request
    file_size: int | None = None  # if the body is a range of a file
    modified: str | None = None  # as the server says


def request(url: str, access: Access, limit: int, **options: Any) -> Answer:
    """Send a request, again after each passing fault. `options` are those of `requests`.

    A body of more than `limit` bytes is refused. With a limit of 0 it is not read at all.
    """
    options.setdefault("method", "GET")
    problems = []
    for _ in access.tries():
        try:
            with _send(url, access, options) as response:
                if response.ok:
                    return _answer(response, access, limit)
                reason = _reason(response)
                problem = explain(response.status_code, url, access, reason)
                if response.status_code not in PASSING:
                    kind = error_for(response.status_code)
                    raise kind(f"Could not read {shown(url)}: {problem}")
                _wait_as_told(response, reason)
        except requests.RequestException as error:  # its text holds the URL, token and all
            problem = _explain_failure(error, access)
        problems.append(problem)
        if problems.count(explain_silence(access)) == MOST_TIMEOUTS:
            break
    raise BusyError(f"Could not read {shown(url)} in {len(problems)} tries: {problem}")


def probe(url: str, access: Access) -> Answer:
    """Ask for a file's first byte, following any login's redirects. Signed URLs refuse HEAD."""
    return request(url, access, 0, headers={"Range": "bytes=0-0"})


class _Session(requests.Session):
    """Gives the environment's login to one host, when a redirect leads there."""

    def __init__(self, login_host: str | None) -> None:
        super().__init__()
        self._login_host = login_host

    def rebuild_auth(self, prepared_request: Any, response: Any) -> None:
        super().rebuild_auth(prepared_request, response)
        to = urlsplit(prepared_request.url)
        is_private = to.scheme == "https" or to.hostname in ("localhost", "127.0.0.1")
        if is_private and to.hostname == self._login_host and (login := logins.earthdata_login()):
            prepared_request.prepare_auth(login)


@cache
def _session(process: int, login_host: str | None) -> requests.Session:
    """One pool of connections and login cookies, which a forked process must not share."""
    session = _Session(login_host)
    session.headers["User-Agent"] = f"stacproc/{__version__}"
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=32))
    return session


def _send(url: str, access: Access, options: dict[str, Any]) -> requests.Response:
    token = logins.bearer_token(url, access, _post_form)

    def bearer(prepared: requests.PreparedRequest) -> requests.PreparedRequest:
        prepared.headers["Authorization"] = f"Bearer {token}"
        return prepared

    # As `auth`, the token wins over netrc, and is dropped on a redirect to another host.
    return _session(os.getpid(), access.login_host if access.netrc else None).request(
        url=url, auth=bearer if token else None, timeout=access.timeout, stream=True, **options
    )


def _post_form(url: str, form: dict[str, str | None], access: Access) -> bytes:
    return request(url, access, 10**6, method="POST", data=form, allow_redirects=False).body


def _answer(response: requests.Response, access: Access, limit: int) -> Answer:
    if not limit and _declared_size(response) == 1:
        limit = 1  # a probe's byte: only a drained connection can be used again
    body = bytearray()
    deadline = time.monotonic() + _TIMEOUTS_PER_ANSWER * access.timeout
    for chunk in response.iter_content(1 << 16) if limit else ():
        body += chunk
        if time.monotonic() > deadline:
            raise requests.Timeout
        if max(len(body), _declared_size(response)) > limit:
            raise InputError(
                f"{shown(response.url)} is over the limit of {limit / 1e6:g} MB. Check the address."
            )
    sent = response.request.headers
    credentials = {name: str(sent[name]) for name in ("Authorization", "Cookie") if name in sent}
    size = response.headers.get("Content-Range", "").rpartition("/")[2]
    file_size = int(size) if size.isdecimal() else None
    modified = response.headers.get("Last-Modified")
    return Answer(bytes(body), response.url, credentials, file_size, modified)


def _declared_size(response: requests.Response) -> int:
    size = response.headers.get("Content-Length", "")
    return int(size) if size.isdecimal() else 0


def _reason(response: requests.Response) -> str:
    """What a server says of a failure, in JSON, in S3's XML or in plain text, but not in a page."""
    text = ""
    with suppress(requests.RequestException):
        text = next(response.iter_content(_REASON_BYTES), b"").decode(errors="replace").strip()
    if text.startswith("<"):
        text = found[1] if (found := re.search("<Message>([^<]*)", text)) else ""
    with suppress(ValueError, RecursionError):
        text = _sentence_in(json.loads(text))
    return printable(redact(text))[:_REASON_LETTERS].rstrip(". ")


def _sentence_in(document: Any) -> str:
    if isinstance(document, dict):
        keys = ("description", "message", "msg", "detail", "errors", "error", "title")
        return _sentence_in(next((document[key] for key in keys if document.get(key)), ""))
    return "; ".join(map(_sentence_in, document)) if isinstance(document, list) else str(document)


def _wait_as_told(response: requests.Response, reason: str) -> None:
    """The Planetary Computer's signer tells the wait in its message."""
    told = re.search(r"again in (\d{1,4}) s", reason)
    seconds = response.headers.get("Retry-After", told[1] if told else "")
    if seconds.isdecimal():
        time.sleep(min(int(seconds), _LONGEST_RETRY_AFTER_S))


def _explain_failure(error: requests.RequestException, access: Access) -> str:
    if isinstance(error, requests.Timeout) or "timed out" in str(error):
        return explain_silence(access)
    if isinstance(error, requests.exceptions.SSLError):
        return "its TLS certificate was not accepted. Check the address and CURL_CA_BUNDLE."
    if isinstance(error, requests.TooManyRedirects):
        return "it redirects without end, as a failed login does. Check the credentials."
    return "the connection failed. Check the address and the network."
