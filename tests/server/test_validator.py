import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.server.forked import served
from tests.server.landscape import box
from tests.support.products import make_product


@pytest.fixture
def site(tmp_path):
    """One of the validator's checks looks for items at 20° E, 20° N."""
    if not find_spec("stac_api_validator"):
        pytest.skip("needs stac-api-validator")
    maps = dict.fromkeys([("N21E020", 2019), ("N21E020", 2021), ("N52E010", 2021)], (100, 10))
    with served(make_product(tmp_path, maps)) as url:
        yield url


def test_stac_api_validator_finds_no_error(site):
    script, geometry = Path(__file__).with_name("run_validator.py"), box(10.2, 51.2, 11.2, 51.4)
    command = [sys.executable, script, f"{site}stac", json.dumps(geometry)]
    report = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert report["errors"] == []
    # That page would need scripts from the internet.
    assert [words for words in report["warnings"] if "service-doc" not in words] == []
