"""Searching a STAC API."""

import json
import time
from types import SimpleNamespace

import pytest

from stacproc import InputError, SourceError
from stacproc.inputs.discover import Finder
from tests.support.file_server import CUT, DROP, HANG, Reply
from tests.support.stac_items import find, find_ids, item, radar_profile
from tests.support.stac_server import PROVIDERS, StacServer

ITEMS = [item(f"s{month:02}", f"2020-{month:02}-01T05:30:00Z") for month in range(1, 10)]
ALL = [[one["id"]] for one in ITEMS]


@pytest.mark.parametrize("provider", PROVIDERS)
def test_every_page_is_read_and_nothing_of_another_place_or_year(provider):
    others = [item("edge", box=(11, 51, 12, 52)), item("late", "2021-01-01T00:00:00Z")]
    with StacServer([*ITEMS, *others, item("other", collection="s2")], provider) as api:
        assert find_ids(stac=api.url) == ALL


@pytest.mark.parametrize("faults", [(504, 504), (None, 429, DROP), (None, None, CUT)])
def test_passing_faults_are_outlasted(faults):
    with StacServer(ITEMS) as api:
        api.fail_next(*faults, where="/search")
        assert find_ids(stac=api.url) == ALL
        assert api.faults_made == sum(fault is not None for fault in faults)


def refusing_over(most, reply):
    return lambda asked: reply if asked.body and json.loads(asked.body)["limit"] > most else None


@pytest.mark.parametrize(("status", "most"), [(400, 100), (413, 60), (422, 10), (500, 100)])
def test_an_api_that_fails_on_our_page_size_gets_a_smaller_one_from_then_on(status, most):
    with StacServer(ITEMS, page_size=250) as api:
        api.sabotage = refusing_over(most, Reply(status))
        finder = Finder(radar_profile(stac=api.url))
        assert len(finder.radar("c", (10, 51, 11, 52), 2020)[0]) == 9
        api.reset()
        finder.radar("c", (10, 51, 11, 52), 2021)
        assert (len(api.searches), api.faults_made) == (1, 0)


@pytest.mark.parametrize(
    "reply",
    [
        Reply.json({"code": "BadRequest", "description": "bbox is\x1b too large."}, 400),
        Reply.json({"detail": [{"loc": ["body"], "msg": "bbox is\x1b too large"}]}, 422),
        Reply(400, b"bbox is\x1b too large"),
    ],
)
def test_an_apis_own_reason_is_shown_with_no_advice_on_buckets(reply):
    with StacServer(ITEMS) as api:
        api.sabotage = refusing_over(0, reply)
        with pytest.raises(SourceError, match=r"bbox is\\x1b too large\)\. Check the address\.$"):
            find(stac=api.url)


def test_a_wait_that_a_server_tells_in_words_is_kept(monkeypatch):
    waits = []
    monkeypatch.setattr(
        "stacproc.inputs.access.http.time",
        SimpleNamespace(sleep=waits.append, monotonic=time.monotonic),
    )
    busy = {"statusCode": 429, "message": "Rate limit is exceeded. Try again in 23 seconds."}
    with StacServer(ITEMS) as api:
        api.fail_next(Reply.json(busy, 429), where="/search")
        assert find_ids(stac=api.url) == ALL
    assert waits == [23]


def test_no_answer_at_all_times_out():
    with StacServer(ITEMS) as api:
        api.fail_next(HANG, HANG, where="/search")
        with pytest.raises(SourceError, match=r"in 2 tries: no answer in 0\.5 s"):
            find(stac=api.url, access={"timeout": 0.5})


def link_to_itself(page, offset):
    page["links"][0]["body"]["token"] = 0


def link_to_nowhere(page, offset):
    page["links"][0]["href"] += "/gone"


def link_to_a_local_file(page, offset):
    page["links"][0] = {"rel": "next", "href": "file:///tmp/page.json"}


def no_link(page, offset):
    page["links"] = []


def an_error_in_a_200(page, offset):
    if offset:
        del page["features"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (link_to_itself, "repeats its pages"),
        (link_to_nowhere, "not found"),
        (link_to_a_local_file, "never local files"),
        (no_link, "matched 9 items but gave 3"),
        (an_error_in_a_200, "did not answer with a list"),
    ],
)
def test_a_short_list_is_never_taken_as_complete(spoil, message):
    with StacServer(ITEMS, "earth-search") as api:
        api.edit_page = spoil
        with pytest.raises((SourceError, InputError), match=message):
            find(stac=api.url)


def test_endless_new_links_to_the_same_items_end_in_an_error():
    def spoil(page, offset):
        body = {"collections": ["s1"], "bbox": [10, 51, 11, 52], "token": offset + 1}
        link = {"rel": "next", "href": "search", "method": "POST", "body": body}
        page.update(features=ITEMS[:3], links=[link])

    with StacServer(ITEMS) as api:
        api.edit_page = spoil
        with pytest.raises(SourceError, match="repeats its pages"):
            find(stac=api.url)


def test_an_empty_page_in_the_middle_is_not_the_end():
    with StacServer(ITEMS) as api:
        api.edit_page = lambda page, offset: offset == 3 and page.update(features=[])
        assert find_ids(stac=api.url) == ALL[:3] + ALL[6:]


def test_a_search_that_came_short_once_is_made_again():
    with StacServer(ITEMS, "digital-earth-africa") as api:
        api.edit_page = lambda page, offset: len(api.searches) == 2 and page["features"].pop()
        assert find_ids(stac=api.url) == ALL


def test_a_misspelt_collection_is_not_taken_for_open_sea():
    with StacServer([item("a", collection="sentinel-1-rtc")]) as api:
        assert find_ids((0, 0, 1, 1), stac=api.url, collection="sentinel-1-rtc") == []
        with pytest.raises(InputError, match="Did you mean 'sentinel-1-rtc'"):
            find(stac=api.url, collection="sentinel1-rtc")


def test_an_apis_collection_page_is_not_taken_for_an_empty_catalog():
    with StacServer(ITEMS) as api, pytest.raises(InputError, match="give its root as `stac`"):
        find(stac=f"{api.url}/collections/s1")


def test_a_box_across_180_is_searched_on_both_sides():
    items = [item("west", box=(179, 0, 180, 1)), item("east", box=(-180, 0, -179, 1))]
    with StacServer(items) as api:
        (found,), _ = find((178.8, 0, 180.2, 1), stac=api.url)
    assert {s.id: s.bounds[0] for s in found.scenes} == {"west": 179, "east": 180}


def test_searches_within_a_prefetched_area_need_no_request():
    with StacServer([*ITEMS, item("far", box=(12, 53, 13, 54))], page_size=100) as api:
        finder = Finder(radar_profile(stac=api.url))
        finder.prefetch((9, 50, 14, 55), [2020])
        assert len(finder.radar("c", (10, 51, 11, 52), 2020)[0]) == 9
        assert [found.id for found in finder.radar("c", (12, 53, 13, 54), 2020)[0]] == ["far"]
        assert len(api.searches) == 1


def test_a_catalogs_token_stays_with_its_host(monkeypatch):
    monkeypatch.setenv("TOKEN", "hunter2")
    with StacServer(ITEMS) as api:
        access = radar_profile(stac=api.url, access={"token_env": "TOKEN"}).c_band.access
        assert find_ids(stac=api.url, access={"token_env": "TOKEN"}) == ALL
        assert {request.headers["Authorization"] for request in api.log} == {"Bearer hunter2"}
    assert access.token_for("https://elsewhere.invalid/a.tif") is None
