import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.server.landscape import make_landscape
from tests.support.serving import served


@pytest.fixture(scope="session")
def landscape(tmp_path_factory):
    return make_landscape(tmp_path_factory.mktemp("served") / "maps")


@pytest.fixture(scope="session")
def site(landscape):
    with served(landscape) as url:
        yield url


OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    # This replaces Playwright's list. The last line is the address bar's own pages, which take a
    # third of the time of each new window.
    "--disable-features=MediaRouter,OptimizationHints,NetworkTimeServiceQuerying,PreconnectToSearch,"
    "HttpsUpgrades,HttpsFirstBalancedModeAutoEnable,PaintHolding,LensOverlay,AimEnabled,"
    "WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI",
]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs Chromium on PATH")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)
