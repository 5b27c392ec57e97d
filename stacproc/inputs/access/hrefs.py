"""Paths and URLs: which is which, what they are relative to, and what may be shown of them."""

import os
import re
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import url2pathname

from stacproc.errors import InputError
from stacproc.text import printable

_REMOTE = re.compile(r"(https?|s3)://", re.IGNORECASE)
_LOCAL = re.compile(r"[A-Za-z][\w+.-]*:|/vsi|\\")  # a scheme, a drive or a GDAL driver
_ARCHIVE = re.compile(r"(.*?\.(?:tar\.gz|tgz|tar|zip))(?:[/\\](.+))?", re.IGNORECASE)
_GDAL_PREFIX = re.compile(r"^(?:/vsi(?:tar|zip|curl)/)+")
_QUERY = re.compile(r"\?[^\s'\"]*=[^\s'\"]*")
_USER = re.compile(r"(?<=://)[^/\s]*@")


def is_remote(href: str) -> bool:
    """Whether this is an HTTP or S3 URL."""
    return bool(_REMOTE.match(href))


def redact(text: str) -> str:
    """Take the passwords and query strings, where tokens travel, out of every URL in a text."""
    return _USER.sub("", _QUERY.sub("", text))


def shown(href: str) -> str:
    """An href as a message may show it."""
    return printable(redact(href.partition("?")[0] if is_remote(href) else href))


def absolute(href: str, folder: Path) -> str:
    """A user's path or URL, as an absolute path or a URL that stacproc can read."""
    href = re.sub(r"^/vsis3/", "s3://", _GDAL_PREFIX.sub("", href))
    if is_remote(href):
        return href
    if href.lower().startswith("file:"):
        return url2pathname(urlsplit(href).path)
    if "://" in href:
        raise InputError(f"Cannot read {shown(href)}. Give a path, or an http, https or s3 URL.")
    # A profile written on Windows should work on a Linux worker too.
    path = os.path.expanduser(href.replace("\\", "/"))  # noqa: PTH111 (Path raises on ~nobody)
    return os.path.normpath(os.path.join(folder, path))  # noqa: PTH118 (a catalog has many)


def resolve(href: str, document: str, is_asset: bool = False) -> str:
    """An href found in a catalog's document. A remote one may point only to remote files.

    An API's links may start from its server's root. An asset's /path is its publisher's own disk.
    """
    if is_remote(href):
        return href
    if not is_remote(document):
        path = absolute(href, Path(document).parent)
        return unquote(path) if "%" in path and not Path(path).exists() else path
    if _LOCAL.match(href) or (is_asset and href.startswith("/")) or not href.isprintable():
        raise InputError(
            f"The remote catalog {shown(document)} points to {shown(href)}, which is refused: "
            "it may name only http, https and s3 URLs, never local files."
        )
    scheme, _, rest = document.partition("://")  # urljoin does not know s3://
    return scheme + urljoin(f"http://{rest}", href).removeprefix("http")


def split_archive(href: str) -> tuple[str, str | None] | None:
    """Split `a.tar.gz/b.tif` into the archive and its member. None if there is no archive."""
    path, query = href.partition("?")[::2] if is_remote(href) else (href, "")
    match = _ARCHIVE.fullmatch(path)
    if not match or (not is_remote(href) and Path(match[1]).is_dir()):
        return None
    return match[1] + (f"?{query}" if query else ""), match[2]


def version_of(href: str) -> tuple[int, ...] | None:
    """What changes when a local file does. None for a remote or missing one."""
    try:
        status = None if is_remote(href) else Path(href).stat()
    except OSError:
        return None
    return status and (status.st_ino, status.st_size, status.st_mtime_ns)
