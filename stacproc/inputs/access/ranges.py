"""A remote file as a seekable Python file, for formats that GDAL cannot place."""

import io
from collections.abc import Iterable
from typing import Any

from stacproc.errors import SourceError
from stacproc.inputs.access import http, signing
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.access.settings import Access
from stacproc.inputs.access.statuses import DeniedError, RefusedError

_PAGE_BYTES = 128 * 1024  # of a read that was not announced: HDF5's metadata comes in small pieces
_GAP_BYTES = 64 * 1024  # ranges that lie closer than this are fetched as one


class RangedFile(io.RawIOBase):
    """Reads by range requests. `prefetch` announces the large reads that will follow."""

    def __init__(self, href: str, access: Access) -> None:
        self._href, self._access, self._position = href, access, 0
        self._url = signing.sign(href, access)
        self._pages: dict[int, bytes] = {}
        self._fetched: dict[int, bytes] = {}  # by offset
        self._size = 0
        self._page(0)

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        """Fetch these (offset, length) in few requests, in place of those announced before."""
        spans: list[list[int]] = []
        for start, length in sorted(ranges):
            if spans and start - spans[-1][1] < _GAP_BYTES:
                spans[-1][1] = start + length
            else:
                spans.append([start, start + length])
        self._fetched = {start: self._fetch(start, stop) for start, stop in spans}

    def readinto(self, buffer: Any) -> int:
        start = self._position
        stop = max(min(start + len(buffer), self._size), start)
        memoryview(buffer)[: stop - start] = self._bytes(start, stop)
        self._position = stop
        return stop - start

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def _bytes(self, start: int, stop: int) -> bytes:
        for offset, held in self._fetched.items():
            if offset <= start and stop <= offset + len(held):
                return held[start - offset : stop - offset]
        if stop - start > 2 * _PAGE_BYTES:
            return self._fetch(start, stop)
        pages = range(start // _PAGE_BYTES, (stop - 1) // _PAGE_BYTES + 1)
        return b"".join(map(self._page, pages))[start % _PAGE_BYTES :][: stop - start]

    def _page(self, number: int) -> bytes:
        if number not in self._pages:
            self._pages[number] = self._fetch(number * _PAGE_BYTES, (number + 1) * _PAGE_BYTES)
        return self._pages[number]

    def _fetch(self, start: int, stop: int) -> bytes:
        headers = {"Range": f"bytes={start}-{stop - 1}"}
        try:
            answer = http.request(self._url, self._access, stop - start, headers=headers)
        except (DeniedError, RefusedError):
            if not self._size:
                raise
            again = signing.sign(self._href, self._access)  # the signature has run out
            answer = http.request(again, self._access, stop - start, headers=headers)
        self._url, self._size = answer.url, answer.file_size or len(answer.body)
        if len(answer.body) != min(stop, self._size) - start:
            raise SourceError(f"Could not read {shown(self._href)}: the answer was cut short.")
        return answer.body
