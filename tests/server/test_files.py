import hashlib
import time

import numpy as np
import pytest
import rasterio
import requests

from tests.server.forked import served
from tests.server.landscape import PATTERN
from tests.support import serving
from tests.support.aws import moto_server
from tests.support.products import make_product


@pytest.fixture(scope="module")
def s3_site(landscape):
    with moto_server() as aws, pytest.MonkeyPatch.context() as environment:
        for name, value in aws.store_environment("server").items():
            environment.setenv(name, value)
        bucket, s3 = aws.new_bucket(), aws.client("s3")
        for file in filter(
            lambda file: file.suffix and "N52E010" in file.name, landscape.rglob("*")
        ):
            s3.put_object(
                Bucket=bucket, Key=str(file.relative_to(landscape)), Body=file.read_bytes()
            )
        with serving.served(f"s3://{bucket}") as url:
            yield url


@pytest.fixture(params=["site", "s3_site"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def asset(either):
    return requests.get(f"{either}stac/collections/agb/items/N52E010_2021").json()["assets"]["agb"]


def test_an_asset_is_whole_and_opens_with_gdal(asset):
    content = requests.get(asset["href"]).content
    assert "1220" + hashlib.sha256(content).hexdigest() == asset["file:checksum"]
    with rasterio.open(asset["href"]) as dataset:
        np.testing.assert_array_equal(dataset.read(1), np.nan_to_num(PATTERN, nan=65535))


@pytest.mark.parametrize(
    ("asked", "part"),
    [
        ("0-0", slice(1)),
        ("100-299", slice(100, 300)),
        ("500-", slice(500, None)),
        ("-64", slice(-64, None)),
        ("10-99999999", slice(10, None)),
    ],
)
def test_a_range_gives_just_those_bytes(asset, asked, part):
    whole = requests.get(asset["href"]).content
    response = requests.get(asset["href"], headers={"Range": f"bytes={asked}"})
    span = range(len(whole))[part]
    assert (response.status_code, response.content) == (206, whole[part])
    assert response.headers["Content-Range"] == f"bytes {span[0]}-{span[-1]}/{len(whole)}"


def test_head_gives_the_size_and_a_range_past_it_is_refused(asset):
    size = asset["file:size"]
    assert requests.head(asset["href"]).headers["Content-Length"] == str(size)
    response = requests.get(asset["href"], headers={"Range": f"bytes={size}-"})
    assert (response.status_code, response.headers["Content-Range"]) == (416, f"bytes */{size}")


def test_a_page_elsewhere_may_read_ranges(asset):
    origin = {"Origin": "http://localhost:1"}
    asks = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "range"}
    preflight = requests.options(asset["href"], headers=origin | asks)
    assert preflight.headers["Access-Control-Allow-Headers"] == "range"
    headers = requests.get(asset["href"], headers=origin | {"Range": "bytes=0-9"}).headers
    assert headers["Access-Control-Allow-Origin"] == "*"
    assert "Content-Range" in headers["Access-Control-Expose-Headers"]


@pytest.mark.parametrize("path", ["tiles/agb/2021/9/270/170.png", "tiles/agb/2019/5/16/10.png"])
def test_tiles_from_s3_equal_those_from_disk(site, s3_site, path):
    assert requests.get(s3_site + path).content == requests.get(site + path).content


def test_a_map_that_is_replaced_is_served_without_a_restart(tmp_path):
    def answers(site):
        pixel = requests.get(f"{site}viewer/pixel?lon=0.5&lat=0.5").json()
        items = requests.get(f"{site}stac/search").json()["features"]
        return pixel["years"][0]["agb"], items[0]["properties"]["stacproc:mean_agb"]

    with served(make_product(tmp_path, {("N01E000", 2020): (10, 1)})) as site:
        assert answers(site) == (10, 10)
        make_product(tmp_path, {("N01E000", 2020): (20, 1)})
        time.sleep(1)  # the longest that it goes without looking
        assert answers(site) == (20, 20)
