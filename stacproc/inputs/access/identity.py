"""Telling a file from another release of it that has the same name."""

import hashlib
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from stacproc.errors import SourceError
from stacproc.inputs.access.hrefs import is_remote, split_archive, version_of
from stacproc.inputs.access.settings import Access

# A file is hashed in this many pieces, spread over its length. Up to 64 MB, that is all of it.
_PIECES, _PIECE_BYTES = 1024, 65536


def identity_of(href: str, access: Access) -> str | None:
    """A short hash that stays when a local file is copied or moved. None if it cannot be had."""
    file, member = split_archive(href) or (href, None)
    with suppress(OSError, SourceError):
        if is_remote(file):
            from stacproc.inputs.access import http, signing

            answer = http.probe(signing.sign(file, access), access)
            mark = f"{file.partition('?')[0]} {answer.file_size} {answer.modified}"
        else:
            mark = _content(file, version_of(file))
        return hashlib.sha256(f"{mark} {member}".encode(errors="replace")).hexdigest()[:12]
    return None


@lru_cache(maxsize=10_000)
def _content(file: str, version: object) -> str:
    size, digest = Path(file).stat().st_size, hashlib.sha256()
    with Path(file).open("rb") as stream:
        for start in range(0, size, max(size // _PIECES, _PIECE_BYTES)):
            stream.seek(start)
            digest.update(stream.read(_PIECE_BYTES))
    return f"{size} {digest.hexdigest()}"
