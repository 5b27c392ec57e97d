"""Each built-in profile from end to end, against loopback servers with its provider's quirks."""

import itertools
import logging
import time
from collections import Counter

import numpy as np
import pytest

import stacproc
from tests.support.file_server import CUT, DROP
from tests.support.inputs import small_catalog
from tests.support.providers import HEIGHT, Providers
from tests.support.runs import command, finished

FAULTS = {"fault_rate": 0.1, "faults": (503, 429, DROP, CUT)}


@pytest.fixture
def providers(simulation, tmp_path, monkeypatch):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with Providers(simulation, tmp_path) as providers:
        yield providers


def assert_alike(run, clean):
    agb, expected = run.layer(), clean.layer()
    both = np.isfinite(agb + expected)
    assert both.sum() > 0.99 * np.isfinite(expected).sum()
    assert np.corrcoef(agb[both], expected[both])[0, 1] > 0.9
    assert agb[both].mean() == pytest.approx(expected[both].mean(), rel=0.1)


@pytest.mark.parametrize("name", ["planetary_computer", "digital_earth_africa", "opera"])
def test_a_profile_maps_the_same_with_a_tenth_of_all_requests_failing(
    providers, mapped, clean, name, caplog
):
    caplog.set_level(logging.DEBUG)
    profile = getattr(providers, name)()
    for server in providers.servers:
        vars(server).update(FAULTS)
    troubled = mapped(profile)  # first, so that GDAL has nothing in its cache
    assert sum(server.faults_made for server in providers.servers) >= 5
    for server in providers.servers:
        server.fault_rate = 0
    calm = mapped(profile)

    assert not troubled.result.failed and troubled.equals(calm)
    assert calm.result.images_used == clean.result.images_used
    assert_alike(calm, clean)
    secrets = [*providers.signer.issued, providers.login.code, providers.login.signature, "hunter2"]
    exposed = caplog.text.encode() + troubled.published
    assert not [secret for secret in [*secrets, "sig="] if secret.encode() in exposed]


def test_tokens_of_two_seconds_serve_reads_three_seconds_after_the_search(providers, mapped):
    profile = providers.planetary_computer()
    providers.signer.life_s = 2
    refusals, arrivals = [], itertools.count()  # the first requests may come at the same moment

    def slow_at_first(request):
        if next(arrivals) == 0:
            time.sleep(3)
        refusals.append(providers.signer.guard(request))
        return refusals[-1]

    providers.blobs.guard = slow_at_first
    run = mapped(profile)
    assert any(refusals)
    assert not any(request.query["sig"] == "expired" for request in providers.blobs.log)
    providers.signer.life_s = 3600
    assert run.equals(mapped(profile))


def test_an_alos_1_year_is_mapped_from_l_band_alone_and_says_so(providers, mapped):
    run = mapped(providers.digital_earth_africa(mosaic_year=2008), year=2008)
    assert [(image["band"], image["date"]) for image in run.calibration["images"]] == [
        ("l", "2008-07-01")
    ]
    assert any("C-band" in warning for warning in run.result.warnings)
    assert np.nanmin(run.layer("l_weight")) == 100


def test_plan_counts_passes_and_reads_little(providers):
    plan = stacproc.plan(providers.opera(), tile=["N52E010", "N52E012"], year=2020)
    land, sea = plan.tiles
    assert (land.found["c_band"].items, land.found["c_band"].images) == (15, 5)
    assert (land.found["tree_cover"].year, land.found["land_cover"].year) == (2000, 2021)
    assert (len(land.left_out), land.missing) == (5, ())
    assert [w.split(" could")[0] for w in plan.warnings] == ["The optional [biomass_prior]"]
    assert sea.empty and sea.missing == ("c_band", "l_band", "land_cover", "dem")
    assert sum(server.bytes_sent for server in providers.servers) < 2e6


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    return small_catalog(tmp_path_factory.mktemp("later"), years=(2026,), dates=3)


@pytest.mark.parametrize(
    ("name", "sensor"),
    [
        ("planetary_computer", "ALOS-2 ScanSAR"),
        ("digital_earth_africa", "ALOS-2 ScanSAR"),
        ("opera", "NISAR"),
    ],
)
def test_a_year_after_the_mosaics_has_l_band(later, mapped, tmp_path, monkeypatch, name, sensor):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with Providers(later, tmp_path) as providers:
        options = {"mosaic_year": 2020} if name == "digital_earth_africa" else {}
        run = mapped(getattr(providers, name)(**options), 2026)
    assert run.facts["sensors"] == sorted(["C-band", sensor])
    assert sum(image["band"] == "l" for image in run.calibration["images"]) == 1
    assert_alike(run, mapped(later.profile, 2026))
    past_hansen = any("no loss after 2025" in warning for warning in run.result.warnings)
    assert past_hansen == (name != "digital_earth_africa")


def test_a_job_of_three_years_fetches_each_global_layer_once(tmp_path):
    def fetched(years):
        providers.open.reset()
        arguments = command(profile, tmp_path / years, ["N52E010"], [years], "--workers", "1")
        # GDAL's own cache would hide a second fetch of files as empty as these.
        code, stdout, stderr = finished(arguments, {"CPL_VSIL_CURL_CACHE_SIZE": "32768"})
        assert code == 0 and "[biomass_prior]" in stdout
        assert "optional" not in stderr and "`loss_year`" not in stderr
        return dict(providers.open.bytes_of)

    simulation = small_catalog(tmp_path / "in", years=(2019, 2020, 2021), dates=1)
    with Providers(simulation, tmp_path) as providers:
        profile = providers.planetary_computer()
        providers.global_layers()
        height = f"[canopy_height]\nfiles = '{providers.open.url}/{HEIGHT}'\nmeasure = 'top'"
        profile.write_text(f"{profile.read_text()}\n{height}")
        one, three = fetched("2019"), fetched("2019-2021")
    assert sum(size > 50_000 for size in one.values()) >= 5
    assert sum(three.values()) < 1.4 * sum(one.values())  # which headers stay cached varies


def test_a_static_angle_is_fetched_once_for_all_its_dates(providers, mapped):
    run = mapped(providers.opera())
    opened = Counter(r.path for r in providers.asf.log if r.headers["Range"] == "bytes=0-0")
    angles, bursts = ({n for path, n in opened.items() if w in path} for w in ("STATIC", "0_VH"))
    assert max(angles) <= max(bursts) and not run.result.failed
    assert all(
        one["angle"] == 38 for image in run.calibration["images"][:4] for one in image["classes"]
    )


def test_earthdata_takes_a_login_from_the_environment(providers, mapped, clean, monkeypatch):
    profile = providers.opera()
    (providers.folder / "netrc").unlink()
    monkeypatch.setenv("EARTHDATA_USERNAME", "me")
    monkeypatch.setenv("EARTHDATA_PASSWORD", "hunter2")
    assert "denied" in mapped(profile).result.failed[0].cause  # this is not Earthdata's host
    assert not any("Authorization" in r.headers for s in providers.servers for r in s.log)
    here = "access.netrc = true\naccess.login_host = 'localhost'"
    profile.write_text(profile.read_text().replace("access.netrc = true", here))
    assert_alike(mapped(profile), clean)
    assert not any("Authorization" in request.headers for request in providers.asf.log)
