"""From an href to a URL that can be read now."""

import json
import os
import threading
import time
from datetime import datetime
from functools import lru_cache
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from stacproc.errors import InputError, SourceError, require
from stacproc.inputs.access import http, logins, logs
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.access.settings import Access, secret

_RENEW_BEFORE_S = 600  # GDAL keeps one URL for a whole read, so a token must outlast that
_S3_URL_LIFE_S = 3600

_lock = threading.Lock()
_tokens: dict[str, tuple[str, float]] = {}  # by token URL: the token, and when to renew it


def sign(href: str, access: Access) -> str:
    """The HTTP URL of a remote href, with a fresh signature where its source needs one."""
    if href.lower().startswith("s3://"):
        return _s3_url(href, access)
    if access.netrc:
        logins.require_login(access)
    if token_url := _token_url(href, access):
        return f"{unsigned(href, access)}?{_token(token_url, access)}"
    return href


def unsigned(href: str, access: Access) -> str:
    """An href without the token it came with, where `sign` will give it a new one."""
    return href.partition("?")[0] if _token_url(href, access) else href


def forget_token(href: str, access: Access) -> None:
    """Have the next signature use a new token: this one was refused before its time."""
    _tokens.pop(_token_url(href, access) or "", None)


def s3_options(access: Access) -> dict[str, Any]:
    """The same identity as `sign` uses, as options of s3fs."""
    return {
        "anon": access.anonymous,
        "requester_pays": access.requester_pays,
        "key": secret(access.key_env),
        "secret": secret(access.secret_env),
        "token": secret(access.session_token_env),
        "profile": access.aws_profile,
        "endpoint_url": access.endpoint,
        "client_kwargs": {"region_name": access.region},
        "config_kwargs": {
            "connect_timeout": access.timeout,
            "read_timeout": access.timeout,
            "ignore_configured_endpoint_urls": _has_own_identity(access),
        },
    }


def _token_url(href: str, access: Access) -> str | None:
    """Where to get a token for the Azure container that holds `href`.

    The planetary-computer package is not used: it asks with no time-out, and passes an href
    that carries an expired token as it is.
    """
    parts = urlsplit(href)
    host = parts.hostname or ""
    if not access.signer or not (
        host.endswith(".blob.core.windows.net") or host == urlsplit(access.signer).hostname
    ):
        return None
    account, container = host.split(".")[0], parts.path.lstrip("/").split("/")[0]
    return f"{access.signer.rstrip('/')}/{account}/{container}"


def _token(url: str, access: Access) -> str:
    with _lock:  # one request, however many threads wait for it
        token, renew_at = _tokens.get(url, ("", 0.0))
        if time.time() >= renew_at:
            token, renew_at = _tokens[url] = _new_token(url, access)
        return token


def _new_token(url: str, access: Access) -> tuple[str, float]:
    key = os.environ.get("PC_SDK_SUBSCRIPTION_KEY", "").strip()
    headers = {"Ocp-Apim-Subscription-Key": key} if key else {}
    answer = http.request(url, access, 1_000_000, headers=headers)
    try:
        grant = json.loads(answer.body)
        token, expiry = grant["token"], datetime.fromisoformat(grant["msft:expiry"]).timestamp()
    except (ValueError, KeyError, TypeError, RecursionError):
        raise SourceError(f"{shown(url)} did not give a token. Check `access.signer`.") from None
    return token, expiry - min(_RENEW_BEFORE_S, abs(expiry - time.time()) / 2)


def _s3_url(href: str, access: Access) -> str:
    bucket, _, key = href[len("s3://") :].partition("/")
    if not access.anonymous:
        return _presign("get_object", {"Bucket": bucket, "Key": key}, access)
    if access.endpoint:
        return f"{access.endpoint.rstrip('/')}/{quote(bucket)}/{quote(key)}"
    host = f"s3.{access.region}.amazonaws.com" if access.region else "s3.amazonaws.com"
    if "." in bucket:  # the wildcard certificate does not cover such a name
        return f"https://{host}/{quote(bucket)}/{quote(key)}"
    return f"https://{quote(bucket)}.{host}/{quote(key)}"


def listing_url(href: str, access: Access, after: str = "") -> str:
    """The URL of S3's list of the keys that begin as `href` does, and sort after a key."""
    bucket, _, prefix = href[len("s3://") :].partition("/")
    if not access.anonymous:
        wanted = {"Bucket": bucket, "Prefix": prefix, "StartAfter": after}
        return _presign("list_objects_v2", wanted, access)
    query = {"list-type": 2, "prefix": prefix, "start-after": after, "encoding-type": "url"}
    return f"{_s3_url(f's3://{bucket}/', access)}?{urlencode(query)}"


def _presign(operation: str, wanted: dict[str, str], access: Access) -> str:
    errors, bucket = require("botocore.exceptions", "aws"), wanted["Bucket"]
    keys = [secret(name) for name in (access.key_env, access.secret_env, access.session_token_env)]
    ambient = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    try:
        with _lock:  # making a client is not thread-safe
            client = _s3_client(access, tuple(keys), ambient)
        with logs.signing_quietly():
            return client.generate_presigned_url(operation, wanted, ExpiresIn=_S3_URL_LIFE_S)
    except errors.BotoCoreError as error:
        mend = "Set `access.aws_profile` or `access.key_env`"
        if access.aws_profile or access.key_env:
            mend = f"Check `access.{'aws_profile' if access.aws_profile else 'key_env'}`"
        elif not access.requester_pays:
            mend += ", or `access.anonymous = true` if it is public"
        raise InputError(
            f"Could not sign for the bucket {shown(bucket)} ({error}). {mend}."
        ) from None


@lru_cache(maxsize=16)
def _s3_client(access: Access, keys: tuple[str | None, ...], ambient: object) -> Any:
    """A client of its own for each source. `ambient` only renews it when AWS_* variables change."""
    session = require("botocore.session", "aws").Session(profile=access.aws_profile)
    identity = dict(
        zip(("aws_access_key_id", "aws_secret_access_key", "aws_session_token"), keys, strict=True)
    )
    config = require("botocore.config", "aws").Config(
        signature_version="s3v4",
        # Otherwise boto signs for the global host, which does not serve the newer regions.
        s3={"addressing_style": "virtual" if _is_aws(access) else "auto"},
        ignore_configured_endpoint_urls=_has_own_identity(access),
    )
    client = session.create_client(
        "s3", access.region, endpoint_url=access.endpoint, config=config, **identity
    )
    if access.requester_pays:
        client.meta.events.register("before-sign.s3", _accept_charges)
    return client


def _accept_charges(request: Any, **_: Any) -> None:
    """S3 wants this in a signed URL's query. boto's RequestPayer would sign it as a header."""
    request.params = {**request.params, "x-amz-request-payer": "requester"}


def _is_aws(access: Access) -> bool:
    diverted = any(name.startswith("AWS_ENDPOINT_URL") for name in os.environ)
    return (
        bool(access.region) and not access.endpoint and (_has_own_identity(access) or not diverted)
    )


def _has_own_identity(access: Access) -> bool:
    """If so, AWS_ENDPOINT_URL is meant for the output, and must not divert this source."""
    return bool(access.anonymous or access.key_env or access.aws_profile or access.requester_pays)
