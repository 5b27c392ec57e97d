"""What an HTTP status means for a read, and what the user can do about it."""

from collections.abc import Sequence
from urllib.parse import urlsplit

from stacproc.errors import SourceError
from stacproc.inputs.access.settings import Access

PASSING = (408, 429, 500, 502, 503, 504)
MISSING = (404, 410)
DENIED = (401, 403, 409)  # Azure answers 409 to an unsigned read of a private container
MOST_TIMEOUTS = 2  # each costs far more than other faults do


class LastingError(SourceError):
    """The server has answered, and will answer the same until someone mends the cause."""


class MissingError(LastingError):
    """There is no such file. Over the sea, that is how a tiled layer should answer."""


class DeniedError(LastingError):
    """The request or its credentials were refused."""


class RefusedError(LastingError):
    """The server does not take the request as it was put."""


class BusyError(SourceError):
    """The server is in trouble or silent, whichever file is asked of it."""


def error_for(status: int | None) -> type[SourceError]:
    """The kind of error that a request's last status means."""
    if status is None:
        return SourceError
    if status in PASSING or status >= 500:
        return BusyError
    return MissingError if status in MISSING else DeniedError if status in DENIED else RefusedError


def explain(status: int, href: str, access: Access, reason: str = "") -> str:
    """The end of a sentence that begins "Could not read …:". `reason` is the server's own."""
    said = f"HTTP {status}{f': {reason}' if reason else ''}"
    if status in PASSING or status >= 500:
        return f"the server is in trouble ({said}). Try again later."
    if status in MISSING:
        return f"it was not found (HTTP {status})."
    if status in DENIED:
        return f"access was denied (HTTP {status}). {_credential_hint(href, access)}"
    region = ", and the bucket's `access.region`" if _is_bucket(href) else ""
    return f"the request was refused ({said}). Check the address{region}."


def explain_silence(access: Access) -> str:
    """As `explain`, for a time-out."""
    return f"no answer in {access.timeout:g} s. Try again, or in a profile raise `access.timeout`."


def with_skipping_advice(error: SourceError, item: str, excluded: Sequence[str]) -> SourceError:
    """The error of a radar image, and how to go on without it if the fault is that image's own.

    An outage or a wrong login would lose the other images too.
    """
    if isinstance(error, BusyError | DeniedError | RefusedError):
        return error
    exclude = f"add {item!r} to `exclude`, or set" if excluded else f"set exclude = [{item!r}] or"
    return type(error)(f"{error} To go on without it, {exclude} skip_unreadable = true.")


def _is_bucket(href: str) -> bool:
    return href.lower().startswith("s3://") or ".amazonaws.com/" in href


def _credential_hint(href: str, access: Access) -> str:
    if access.token_env:
        if access.token_hosts and urlsplit(href).hostname not in access.token_hosts:
            return "If this host may see the token, add it to `access.token_hosts`."
        return f"Check that the token in {access.token_env} is fresh."
    if access.netrc:
        return (
            "Check the login in your netrc file, or in EARTHDATA_USERNAME and EARTHDATA_PASSWORD."
        )
    if access.signer:
        return "Check that `access.signer` issues tokens for this file."
    if access.anonymous:
        return "Check its name. If the bucket is not public, give keys in place of `anonymous`."
    if access.key_env or access.aws_profile or _is_bucket(href):
        pays = "" if access.requester_pays else " Some buckets need `access.requester_pays`."
        return f"Check that the AWS credentials may read it.{pays}"
    return "It needs a login, which a profile gives as `access.signer`, `netrc` or `token_env`."
