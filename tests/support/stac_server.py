"""A loopback STAC API that pages as a real provider does, and those providers' ways to log in."""

import base64
import json
import secrets
import time
from datetime import UTC, datetime
from urllib.parse import quote, urlencode

import shapely
from shapely.geometry import shape

from tests.support.file_server import Reply, Server

PROVIDERS = ("planetary-computer", "digital-earth-africa", "earth-search", "cmr")


class StacServer(Server):
    """Searches `items`, at most `page_size` at a time. `edit_page` may spoil a page."""

    def __init__(self, items, provider="planetary-computer", page_size=3, **options):
        super().__init__(**options)
        self.items, self.provider, self.page_size = list(items), provider, page_size
        self.edit_page = lambda page, offset: None
        self._tree = shapely.STRtree([shape(item["geometry"]) for item in self.items])

    @property
    def searches(self):
        return [request for request in self.log if request.path == "/search"]

    def answer(self, request):
        collections = sorted({item["collection"] for item in self.items})
        if request.path == "/":
            return Reply.json(self._landing())
        if request.path == "/collections":
            return Reply.json({"collections": [{"id": name} for name in collections]})
        if (name := request.path.removeprefix("/collections/")) in collections:
            return Reply.json({"type": "Collection", "id": name, "links": []})
        if request.path != "/search":
            return Reply(404)
        search = json.loads(request.body or request.query["search"])
        if self.provider == "cmr" and search.get("limit", 10) > 100:
            return Reply.json({"errors": ["limit must be at most 100"]}, 400)
        west, south, east, north = search["bbox"]
        if not (-180 <= west <= east <= 180 and -90 <= south <= north <= 90):
            return Reply.json({"description": "invalid bbox"}, 400)
        return Reply.json(self._page(search))

    def _landing(self):
        link = {"rel": "search", "href": f"{self.url}/search"}
        return {
            "type": "Catalog",
            "stac_version": "1.0.0",
            "id": self.provider,
            "description": "A loopback API",
            "conformsTo": ["https://api.stacspec.org/v1.0.0/item-search"],
            "links": [{**link, "method": "GET"}, {**link, "method": "POST"}],
        }

    def _page(self, search):
        # As on the real ones, an item that only touches the box or the period is a match.
        near = self._tree.query(shapely.box(*search["bbox"]), predicate="intersects")
        found = [
            item
            for item in (self.items[number] for number in sorted(near, reverse=True))
            if item["collection"] in search["collections"] and _during(item, search.get("datetime"))
        ]
        offset = int(search.get("token", 0))
        end = offset + min(search.get("limit", 10), self.page_size)
        page = {"type": "FeatureCollection", "features": found[offset:end], "links": []}
        if self.provider != "planetary-computer":
            page["numberMatched"] = len(found)
        if end < len(found) or (self.provider == "cmr" and page["features"]):
            page["links"].append(self._next({**search, "token": end}))
        self.edit_page(page, offset)
        return page

    def _next(self, search):
        link = {"rel": "next", "href": f"{self.url}/search"}
        if self.provider == "cmr":  # a GET link, though the search was a POST
            return {**link, "href": f"{link['href']}?{urlencode({'search': json.dumps(search)})}"}
        if self.provider == "digital-earth-africa":  # only the offset, to merge into the search
            return {**link, "method": "POST", "merge": True, "body": {"token": search["token"]}}
        return {**link, "method": "POST", "merge": False, "body": search}


def _during(item, period):
    if period is None:
        return True
    first, last = map(datetime.fromisoformat, period.split("/"))
    times = item["properties"]
    start, end = (times.get(key) or times["datetime"] for key in ("start_datetime", "end_datetime"))
    return datetime.fromisoformat(start) <= last and first <= datetime.fromisoformat(end)


class Signer(Server):
    """Issues tokens as the Planetary Computer does. `guard` makes a file server demand them."""

    def __init__(self, life_s=2700.0, **options):
        super().__init__(**options)
        self.life_s, self.issued = life_s, {}

    def answer(self, request):
        signature, expiry = secrets.token_hex(12), time.time() + self.life_s
        self.issued[signature] = request.path.rpartition("/")[2], expiry
        until = datetime.fromtimestamp(expiry, UTC).isoformat()
        return Reply.json({"msft:expiry": until, "token": f"se={quote(until)}&sig={signature}"})

    def guard(self, request):
        if "sig" not in request.query:
            return Reply(409)
        container, expiry = self.issued.get(request.query["sig"], (None, 0))
        allowed = request.path.startswith(f"/{container}/") and time.time() < expiry
        return None if allowed else Reply(403)


class Login(Server):
    """Earthdata Login: a data server sends the client here, and it comes back with a code.

    It is reached as `localhost`, so that it is another host than the data's 127.0.0.1.
    """

    def __init__(self, user, password, **options):
        super().__init__(**options)
        self.url = self.url.replace("127.0.0.1", "localhost")
        self._basic = "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()
        self.code, self.signature = secrets.token_hex(12), secrets.token_hex(12)

    def answer(self, request):
        if request.headers.get("Authorization") != self._basic:
            return Reply(401)
        return Reply(302, headers={"Location": f"{request.query['back']}?code={self.code}"})

    def guard(self, request):
        if request.query.get("Signature") == self.signature:
            return None
        here = f"http://{request.headers['Host']}{request.path}"
        if self.code in (request.query.get("code", "") + request.headers.get("Cookie", "")):
            signed = f"{here}?Expires={int(time.time()) + 3000}&Signature={self.signature}"
            cookie = f"session={self.code}; Path=/"
            return Reply(303, headers={"Location": signed, "Set-Cookie": cookie})
        return Reply(302, headers={"Location": f"{self.url}/oauth?{urlencode({'back': here})}"})
