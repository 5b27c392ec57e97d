"""Opening rasters and small files wherever they are, and trying again when the network fails."""

import itertools
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError, RasterioIOError
from rasterio.io import DatasetReader
from rasterio.session import DummySession

from stacproc.errors import InputError
from stacproc.inputs.access import logs
from stacproc.inputs.access.hrefs import is_remote, redact, shown, split_archive
from stacproc.inputs.access.settings import Access
from stacproc.inputs.access.statuses import (
    DENIED,
    MOST_TIMEOUTS,
    PASSING,
    BusyError,
    error_for,
    explain,
    explain_silence,
)
from stacproc.text import printable

T = TypeVar("T")

_READ_ERRORS = (RasterioError, CPLE_BaseError)
_STATUS = re.compile(r"(?:HTTP (?:response|error) code[^:]*: |response_code=)([345]\d\d)")
_TIMEOUT = re.compile("too slow|timed out", re.IGNORECASE)
_UNREACHED = re.compile(f"{_TIMEOUT.pattern}|connect|resolve", re.IGNORECASE)
_TUNABLE = {"CPL_VSIL_CURL_CACHE_SIZE", "GDAL_MAX_RAW_BLOCK_CACHE_SIZE"}
_GDAL_RETRIES = 2  # of one request, at once; a longer outage is for `with_retries` to wait out
_MOST_DENIALS = 3  # a signature may run out during a read: ASF's have lasted as little as 15 s
_PROMPT_DENIAL_S = 1
_REUSE_S = 5
_SLOWEST_BYTES_PER_S = 100

# GDAL remembers a failed open, and half of a dropped block, under the file's URL. After a fault
# the URL gets a new #fragment, which GDAL takes for another file and which is never sent.
_fragments: dict[str, int] = {}
_next_fragment = itertools.count(1)

# For files with no georeference, which callers refuse or place themselves. The filter is set once,
# because catch_warnings is not thread-safe.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module="rasterio")


@contextmanager
def open_raster(href: str, access: Access, **options: Any) -> Iterator[DatasetReader]:
    """Open a path, a URL or `archive/member`, signing now. `options` go to `rasterio.open`.

    Use the dataset inside the block and in this thread, where GDAL's settings for it hold.
    """
    file, member = split_archive(href) or (href, None)
    remote = is_remote(file)
    settings: dict[str, Any] = {"CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}  # not beside users' files
    if remote:
        path, http_settings = _locate(file, access)
        settings |= http_settings
        settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE" if member else "EMPTY_DIR"
        # Formats such as VRT name further files, which could be local ones.
        is_envi = member and not member.lower().endswith((".tif", ".tiff"))
        options = {"driver": "ENVI" if is_envi else "GTiff", **options}
    else:
        path = file
        # Programs for the cloud switch this on, which would hide side-car files such as .aux.xml.
        settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "FALSE"
    if member:
        kind = "zip" if file.partition("?")[0].lower().endswith(".zip") else "tar"
        path = f"/vsi{kind}/{{{path}}}/{member}" if remote else f"/vsi{kind}/{path}/{member}"
    try:
        with (
            rasterio.Env(session=DummySession(), **settings),
            _open_whole(path, remote, options) as dataset,
        ):
            yield dataset
    except _READ_ERRORS:
        if remote:
            _fragments[file] = next(_next_fragment)
        raise


def with_retries(action: Callable[[], T], href: str, access: Access) -> T:
    """Run `action`, which opens and reads `href`, until it succeeds or cannot.

    Raises:
        SourceError: naming the file and the cause, with no token in it.
    """
    denials = timeouts = 0
    for _ in access.tries():
        start = time.monotonic()
        try:
            return action()
        except _READ_ERRORS as error:
            cause = _root_cause(error)
        status = int(match[1]) if (match := _STATUS.search(cause)) else None
        # A denial after some time is a signature that ran out, and not a wrong one.
        denials += status in DENIED and time.monotonic() - start < _PROMPT_DENIAL_S
        timeouts += bool(_TIMEOUT.search(cause))
        if not is_remote(href) or status not in (None, *PASSING, *DENIED):
            break
        if denials == _MOST_DENIALS or timeouts == MOST_TIMEOUTS:
            break
        if status in DENIED:
            from stacproc.inputs.access.signing import forget_token

            forget_token(href, access)
    problem = explain(status, href, access) if status else _explain_gdal(cause, href, access)
    is_unreached = not status and is_remote(href) and _UNREACHED.search(cause)
    raise (BusyError if is_unreached else error_for(status))(
        f"Could not read {shown(href)}: {problem}"
    )


def _locate(href: str, access: Access) -> tuple[str, dict[str, Any]]:
    """GDAL's name for a remote file, and the settings to read it with."""
    fragment = f"#{_fragments[href]}" if href in _fragments else ""
    # A new signature is a new file to GDAL. Keeping one briefly lets a file and its overview,
    # which are opened in turn, share their header. The signer keeps its own tokens.
    moment = time.monotonic() if access.signer else time.monotonic() // _REUSE_S
    url, credentials = _signed(href, access, (fragment, moment))
    settings = {
        # Always set, because the main thread's settings show through in every other thread.
        "GDAL_HTTP_HEADERS": "".join(f"{name}: {value}\r\n" for name, value in credentials.items()),
        "GDAL_HTTP_CONNECTTIMEOUT": max(round(access.timeout), 1),
        "GDAL_HTTP_LOW_SPEED_TIME": max(round(access.timeout), 1),
        "GDAL_HTTP_LOW_SPEED_LIMIT": _SLOWEST_BYTES_PER_S,
        "GDAL_HTTP_MAX_RETRY": min(access.retries, _GDAL_RETRIES),
        "GDAL_HTTP_RETRY_DELAY": str(max(access.backoff / 2, 0.001)),
        "GDAL_HTTP_RETRY_CODES": ",".join(map(str, (0, *PASSING))),  # 0: no answer
        "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
        # At the default 16 MB, a dozen threads push out the headers that they are about to need.
        "CPL_VSIL_CURL_CACHE_SIZE": 64_000_000,
        # Past this many bytes of a window, GDAL fetches the remaining blocks one at a time.
        "GDAL_MAX_RAW_BLOCK_CACHE_SIZE": 40_000_000,
    }
    for name in _TUNABLE & os.environ.keys():  # the user's own setting stands
        del settings[name]
    return f"/vsicurl/{url.replace(' ', '%20')}{fragment}", settings


@lru_cache(maxsize=256)
def _signed(href: str, access: Access, occasion: object) -> tuple[str, dict[str, str]]:
    """The URL to read, and the headers that go with it."""
    # Imported here, so that a run on local files does not pay for `requests`.
    from stacproc.inputs.access import http, signing

    url = signing.sign(href, access)
    if href.lower().startswith("s3://") or not (access.netrc or access.token_env):
        return url, {}
    # Logins redirect between hosts. Followed here, each host gets only its own credential, and
    # GDAL needs no cookie file.
    answer = http.probe(url, access)
    return answer.url, answer.credentials


def _open_whole(path: str, remote: bool, options: dict[str, Any]) -> DatasetReader:
    """Open a file, or fail: GDAL would go on without the tags and overviews that it lost."""
    with logs.read_faults() as faults:
        dataset = rasterio.open(path, **options)
        if remote and "overview_level" not in options:
            # This fetches the overviews' headers. `dataset.overviews` would too, but it holds
            # the GIL while it waits, and so stops every other thread.
            with suppress(RasterioIOError):
                rasterio.open(path, overview_level=0, **options).close()
    if faults:
        dataset.close()
        raise RasterioIOError(faults[0])
    return dataset


def _root_cause(error: BaseException) -> str:
    """GDAL's own words, which rasterio chains beneath "Read failed"; an HTTP status above all."""
    messages = [str(error)]
    while error.__cause__ is not None:
        error = error.__cause__
        messages.append(str(error))
    return next((text for text in messages if _STATUS.search(text)), messages[-1])


def _explain_gdal(cause: str, href: str, access: Access) -> str:
    if is_remote(href) and _TIMEOUT.search(cause):
        return explain_silence(access)
    wanted = (
        "a whole GeoTIFF, on a server that takes range requests" if is_remote(href) else "whole"
    )
    return f"{printable(redact(cause)).rstrip('.')}. Check that the file is there and is {wanted}."


def read_bytes(href: str, access: Access, limit: int) -> bytes:
    """A local or remote file of at most `limit` bytes, signed and retried as rasters are."""
    if is_remote(href):
        from stacproc.inputs.access import http, signing

        return http.request(signing.sign(href, access), access, limit).body
    try:
        if Path(href).stat().st_size > limit:
            raise InputError(f"{shown(href)} is over the limit of {limit / 1e6:g} MB.")
        return Path(href).read_bytes()
    except OSError as error:
        raise InputError(f"Could not read {shown(href)}: {error.strerror}.") from None
