"""Searching a STAC API, with paging that is checked so that a short list never passes as whole."""

import json
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from itertools import islice
from typing import Any
from urllib.parse import quote

from pystac import Link
from pystac_client import ItemSearch
from pystac_client.stac_api_io import StacApiIO

from stacproc.errors import InputError, SourceError
from stacproc.grid import Bounds, split_at_180
from stacproc.inputs.access import Access, http
from stacproc.inputs.access.hrefs import resolve, shown
from stacproc.inputs.access.statuses import BusyError, MissingError, RefusedError
from stacproc.inputs.discover.index import Index, of_year
from stacproc.inputs.discover.items import (
    MAX_DOCUMENT_BYTES,
    Item,
    links,
    parse_document,
    read_document,
    to_scenes,
)
from stacproc.inputs.profile.sources import Source
from stacproc.inputs.scenes import LeftOut, Scene

_PAGE_SIZES = (250, 100, 50, 10)  # APIs' usual limits. The last is the specification's default.
_SEARCH_TRIES = 3

_MAX_IDLE_PAGES = 3  # in a row with no new item: after that the paging goes round in circles


class ApiCatalog:
    """One collection of a STAC API. It keeps two searches of each year, to answer those within."""

    def __init__(self, source: Source, href: str, landing: Mapping[str, Any]) -> None:
        if not source.collection:
            raise InputError(f"{shown(href)} is a STAC API, so its source needs a `collection`.")
        self._source, self._root = source, href.partition("?")[0].rstrip("/")
        offers = {link.get("method", "GET"): link["href"] for link in links(landing, "search")}
        self._method = "GET" if set(offers) == {"GET"} else "POST"
        self._url = resolve(offers.get(self._method, "search"), self._root + "/")
        self._can_query = any("#query" in str(name) for name in landing.get("conformsTo") or ())
        self._latest: dict[int | None, tuple[tuple[Bounds, Index], ...]] = {}
        self._exists, self._page_size = False, _PAGE_SIZES[0]

    def search(self, bounds: Bounds, year: int | None) -> tuple[list[Scene], list[LeftOut]]:
        """The scenes in an area, of one year or of any."""
        return list(self.prefetch(bounds, year).touching(bounds)), []

    def prefetch(self, bounds: Bounds, year: int | None) -> Index:
        """The scenes of an area that holds `bounds`. Searches in others go on meanwhile."""
        latest = self._latest.get(year, ())
        for searched, index in latest:
            if _contains(searched, bounds):
                return index
        known = {scene.id: scene for _, index in latest for scene in index.scenes}
        found = {s.id: s for box in _either_side(bounds) for s in self._fetch(box, year, known)}
        self._exists = self._exists or bool(found) or self._check_collection()
        index = Index(of_year(found.values(), year))
        self._latest[year] = (bounds, index), *latest[:1]
        return index

    def _fetch(self, box: Bounds, year: int | None, known: Mapping[str, Scene]) -> list[Scene]:
        """An API may refuse a large page, or fail on one, so smaller ones are tried too."""
        access = self._source.access
        for size in (size for size in _PAGE_SIZES if size <= self._page_size):
            try:
                scenes = self._scenes(box, year, size, access, known)
            except (RefusedError, BusyError) as error:
                failure = error
                if "HTTP" not in str(error):  # there was no answer
                    break
                access = access.model_copy(update={"retries": min(access.retries, 1)})
            else:
                self._page_size = size
                return scenes
        raise failure

    def _scenes(
        self, box: Bounds, year: int | None, size: int, access: Access, known: Mapping[str, Scene]
    ) -> list[Scene]:
        source = self._source
        query = {key: {"eq": value} for key, value in source.query.items()}
        search = ItemSearch(
            self._url,
            method=self._method,
            stac_io=StrictIO(access),
            collections=source.collection,
            bbox=box,
            datetime=None if year is None else str(year),
            query=query if query and self._can_query else None,
            limit=size,
        )
        for _ in islice(source.access.tries(), _SEARCH_TRIES):
            try:
                return list(to_scenes(map(self._with_base, search.items_as_dicts()), source, known))
            except IncompleteError as error:
                failure = error
        raise failure

    def _with_base(self, item: Item) -> tuple[Item, str]:
        """An item, and the URL that its relative hrefs start from."""
        own = [link["href"] for link in links(item, "self") if link["href"].startswith("http")]
        return item, resolve(own[0], self._url) if own else self._url

    def _check_collection(self) -> bool:
        """APIs answer a misspelt collection with an empty list, which would look like open sea."""
        name, access = str(self._source.collection), self._source.access
        try:
            read_document(f"{self._root}/collections/{quote(name, safe='')}", access)
        except MissingError:
            try:
                listing = read_document(f"{self._root}/collections", access)
                known = [str(collection["id"]) for collection in listing["collections"]]
            except (MissingError, LookupError, TypeError):
                return True  # it does not describe its collections at all
            if name not in known:
                nearest = get_close_matches(name, known, n=1)
                mend = f"Did you mean {nearest[0]!r}?" if nearest else "Check `collection`."
                raise InputError(
                    f"{shown(self._root)} has no collection {name!r}. {mend}"
                ) from None
        return True


def _either_side(bounds: Bounds) -> list[Bounds]:
    """Boxes within ±180°, since not every API takes one whose west exceeds its east."""
    west, south, east, north = bounds
    return split_at_180((west, max(south, -90), east, min(north, 90)))


def _contains(outer: Bounds, inner: Bounds) -> bool:
    return all(outer[side] <= inner[side] and inner[side + 2] <= outer[side + 2] for side in (0, 1))


class IncompleteError(SourceError):
    """The pages do not add up. Items that are ingested meanwhile can cause that."""


class StrictIO(StacApiIO):
    """pystac-client's transport, with our time-outs and retries, and paging that is checked."""

    def __init__(self, access: Access) -> None:
        super().__init__(max_retries=None)
        self._access = access

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        options = {"method": method or "GET", "json" if method == "POST" else "params": parameters}
        answer = http.request(href, self._access, MAX_DOCUMENT_BYTES, headers=headers, **options)
        return answer.body.decode(errors="replace")

    def get_pages(
        self, url: str, method: str | None = None, parameters: dict[str, Any] | None = None
    ) -> Iterator[dict[str, Any]]:
        page = _page(self.request(url, method, parameters=parameters), url)
        tally = _Tally(url, page, (parameters or {}).get("limit", 0))
        while True:
            if new := tally.new_items(page):
                yield {"features": new}
            if (link := tally.next_link(page)) is None:
                break
            target = Link.from_dict({**link, "href": resolve(link["href"], url)})
            page = _page(self.read_text(target, parameters=parameters), url)
        tally.check_complete()


class _Tally:
    """What one search has given so far."""

    def __init__(self, url: str, first_page: dict[str, Any], page_size: int) -> None:
        matched = first_page.get("numberMatched", (first_page.get("context") or {}).get("matched"))
        self._matched = matched if isinstance(matched, int) else None
        self._url, self._page_size = url, page_size
        self._ids: set[str] = set()
        self._links: set[str] = set()
        self._idle_pages = 0

    def new_items(self, page: dict[str, Any]) -> list[dict[str, Any]]:
        by_id = {str(item.get("id")): item for item in page["features"]}
        new = [item for name, item in by_id.items() if name not in self._ids]
        self._ids.update(by_id)
        self._idle_pages = 0 if new else self._idle_pages + 1
        return new

    def next_link(self, page: dict[str, Any]) -> dict[str, Any] | None:
        link = next(iter(links(page, "next")), None)
        if link is None or self._is_last(page):
            return None
        step = json.dumps(link, sort_keys=True)
        if step in self._links or self._idle_pages > _MAX_IDLE_PAGES:
            raise self._failure("repeats its pages, so its list may be short")
        self._links.add(step)
        return link

    def check_complete(self) -> None:
        if len(self._ids) < (self._matched or 0):
            raise self._failure(f"matched {self._matched} items but gave {len(self._ids)}")

    def _is_last(self, page: dict[str, Any]) -> bool:
        """Whether a page is the last despite its `next` link, as in CMR. Counts may be rough."""
        if not page["features"]:
            return (
                self._idle_pages > 1 if self._matched is None else len(self._ids) >= self._matched
            )
        return len(self._ids) == self._matched and len(page["features"]) < self._page_size

    def _failure(self, what: str) -> IncompleteError:
        return IncompleteError(f"The search at {shown(self._url)} {what}. Try again later.")


def _page(text: str, url: str) -> dict[str, Any]:
    page = parse_document(text.encode(), url)
    features = page.get("features") if isinstance(page, dict) else None
    if not isinstance(features, list) or not all(isinstance(item, dict) for item in features):
        raise IncompleteError(f"The search at {shown(url)} did not answer with a list of items.")
    return page
