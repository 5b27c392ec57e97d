"""The STAC API under /stac: stac-fastapi's routes, answered from the product."""

import re
from functools import lru_cache
from typing import Any

from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from pydantic_core import from_json, to_json
from stac_fastapi.api.app import StacApi
from stac_fastapi.api.models import ItemCollectionUri, create_get_request_model
from stac_fastapi.extensions import (
    FieldsExtension,
    FilterExtension,
    OffsetPaginationExtension,
    SortExtension,
)
from stac_fastapi.extensions.fields import FieldsConformanceClasses
from stac_fastapi.types.config import ApiSettings
from stac_fastapi.types.core import BaseCoreClient

from stacproc._version import __version__
from stacproc.products import layout, stac
from stacproc.products.catalog import describe_collection
from stacproc.products.product import Product
from stacproc.products.stac import GEOJSON, Json, link
from stacproc.products.store import json_bytes
from stacproc.server.files import file_url
from stacproc.server.stac.filters import Queryables, with_fields
from stacproc.server.stac.parameters import Search
from stacproc.server.stac.search import ItemIndex, Query
from stacproc.text import without_local_paths

_OPENAPI = "application/vnd.oai.openapi+json;version=3.0"
# stac-fastapi names version 1.1 of these, which pystac-client does not yet know.
_SORTING = [
    "https://api.stacspec.org/v1.0.0/item-search#sort",
    "https://api.stacspec.org/v1.0.0/ogcapi-features#sort",
]
_QUERYABLES, _SCHEMA = (
    "http://www.opengis.net/def/rel/ogc/1.0/queryables",
    "application/schema+json",
)
_STATIC_LINKS = ("self", "root", "parent", "collection")


def create(product: Product) -> FastAPI:
    """An application with the STAC API's routes."""
    about = stac.catalog([], product.about)
    settings = ApiSettings(
        stac_fastapi_title=about["title"],
        stac_fastapi_description=about["description"],
        stac_fastapi_landing_id=about["id"],
        stac_fastapi_version=__version__,
        openapi_url="/stac/api",
        docs_url="",  # that page needs scripts from the internet
    )
    extensions: list[Any] = [
        SortExtension(conformance_classes=_SORTING),
        OffsetPaginationExtension(),
        FilterExtension(client=Queryables()),
        FieldsExtension([FieldsConformanceClasses.SEARCH, FieldsConformanceClasses.ITEMS]),
    ]
    client = Client(product, about["id"])
    app = StacApi(
        settings=settings,
        client=client,
        stac_version=stac.STAC_VERSION,
        extensions=extensions,
        router=APIRouter(prefix="/stac"),
        search_get_request_model=create_get_request_model(extensions),
        search_post_request_model=Search,
        items_get_request_model=create_get_request_model(extensions, ItemCollectionUri),
        exceptions={},
        middlewares=[],
    ).app
    # stac-fastapi's own landing page ends in a slash, and not every client follows a redirect.
    app.add_route("/stac", lambda request: _json(client.landing_page(request=request)))
    return app


class Client(BaseCoreClient):
    """The answers. Items are joined as ready-made JSON, which is most of a search's time saved."""

    def __init__(self, product: Product, id: str) -> None:
        super().__init__(landing_page_id=id)
        self._store = product.store
        self._index = ItemIndex(product)
        self._collections = {
            name: describe_collection(entries, product.about)
            for name in layout.COLLECTIONS
            if (entries := product.entries(name))
        }
        self._item_json = lru_cache(maxsize=4096)(self._render_item)

    def landing_page(self, **given: Any) -> Any:
        site = str(given["request"].base_url)
        page = self._landing_page(f"{site}stac", self.conformance_classes(), [])
        page["links"] += [
            link("service-desc", f"{site}stac/api", _OPENAPI),
            link(_QUERYABLES, f"{site}stac/queryables", _SCHEMA),
            link("alternate", site, "text/html"),
            *(link("child", f"{site}stac/collections/{name}") for name in self._collections),
        ]
        return page

    def all_collections(self, **given: Any) -> Any:
        root = f"{given['request'].base_url}stac"
        return {
            "collections": [self.get_collection(name, **given) for name in self._collections],
            "links": [link("self", f"{root}/collections"), link("root", root)],
        }

    def get_collection(self, collection_id: str, **given: Any) -> Any:
        if collection_id not in self._collections:
            names = ", ".join(self._collections) or "none yet"
            raise HTTPException(404, f"There is no such collection. This product has: {names}.")
        root = f"{given['request'].base_url}stac"
        url = f"{root}/collections/{collection_id}"
        links = [link("self", url), link("root", root), link("parent", root)]
        links += [link(_QUERYABLES, f"{url}/queryables", _SCHEMA)]
        return self._collections[collection_id] | {
            "links": [*links, link("items", f"{url}/items", GEOJSON)]
        }

    def get_item(self, item_id: str, collection_id: str, **given: Any) -> Any:
        found = self._index.find(Query(collections=[collection_id], ids=[item_id]))
        if not found.size:
            raise HTTPException(404, "There is no such item in this collection.")
        content = self._item_json(found[0], str(given["request"].base_url))
        return Response(content, media_type=GEOJSON)

    def item_collection(self, collection_id: str, **given: Any) -> Any:  # type: ignore[override]
        url = self.get_collection(collection_id, **given)["links"][0]["href"]
        request = given.pop("request")
        given |= {"collections": [collection_id], "ids": None}
        search = Search.from_get(given, request.query_params)
        return self._page(search, request, link("collection", url))

    def get_search(self, **given: Any) -> Any:  # type: ignore[override]
        request = given.pop("request")
        return self._page(Search.from_get(given, request.query_params), request)

    def post_search(self, search_request: Any, **given: Any) -> Any:
        return self._page(search_request, given["request"])

    def _page(self, search: Search, request: Request, *more_links: Json) -> Response:
        site = str(request.base_url)
        found, page = self._index.find(search.to_query()), search.page()
        items = list(self._store.each(lambda at: self._item_json(at, site), found[page]))
        if fields := search.fields:
            chosen = fields.include or (), fields.exclude or ()
            items = [to_json(with_fields(from_json(item), *chosen)) for item in items]
        links = [link("self", str(request.url), GEOJSON), link("root", f"{site}stac"), *more_links]
        if page.stop < len(found):
            links.append(_page_link("next", page.stop, search, request))
        if page.start > 0:
            links.append(_page_link("prev", max(2 * page.start - page.stop, 0), search, request))
        rest = {"numberMatched": len(found), "numberReturned": len(items), "links": links}
        start = b'{"type":"FeatureCollection","features":[%b],' % b",".join(items)
        return Response(start + json_bytes(rest)[1:], media_type=GEOJSON)

    def _render_item(self, position: int, site: str) -> bytes:
        entry = self._index.entries[position]
        item, collection = entry.item, f"{site}stac/collections/{entry.collection}"
        assets = {
            name: asset | {"href": file_url(site, entry.assets[name])}
            for name, asset in item["assets"].items()
            if name in entry.assets
        }
        links = [
            link("self", f"{collection}/items/{entry.id}", GEOJSON),
            link("root", f"{site}stac"),
            link("parent", collection),
            link("collection", collection),
            *(_moved(each, site) for each in item["links"] if each["rel"] not in _STATIC_LINKS),
        ]
        shown = {"properties": without_local_paths(item["properties"]), "assets": assets}
        return to_json(item | shown | {"links": links}, inf_nan_mode="null")


def _page_link(rel: str, offset: int, search: Search, request: Request) -> Json:
    if request.method == "GET":
        return link(rel, str(request.url.include_query_params(offset=offset)), GEOJSON)
    body = search.model_dump(exclude_none=True, include=set(Search.model_fields))
    return link(rel, str(request.url), GEOJSON) | {
        "method": "POST",
        "body": body | {"offset": offset},
    }


def _moved(original: Json, site: str) -> Json:
    """Point a link between static items, such as a change's to its years, at the API instead."""
    if not (match := re.fullmatch(r"\.\./\.\./([^/]+)/[^/]+/([^/]+)\.json", original["href"])):
        return original
    return original | {"href": f"{site}stac/collections/{match[1]}/items/{match[2]}"}


def _json(content: Json) -> Response:
    return Response(json_bytes(content), media_type="application/json")
