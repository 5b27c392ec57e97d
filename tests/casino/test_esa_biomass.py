"""The built-in profile, against a loopback API and products laid out like ESA's."""

import numpy as np
import pytest
import shapely

import stacproc
from stacproc.errors import InputError, SourceError
from stacproc.grid import Grid
from stacproc.inputs.pband import CanopyReader
from stacproc.inputs.profile.builtin import profile_path
from stacproc.products.product import Product
from tests.support.file_server import CUT, DROP, FileServer, Reply
from tests.support.inputs import UNPLACED_FILE
from tests.support.pband import errors, settings_of
from tests.support.stac_server import StacServer

pytestmark = [
    # netCDF4's extension module was built against an older NumPy.
    UNPLACED_FILE,
    pytest.mark.filterwarnings("ignore:numpy.ndarray size changed"),
    # True of the angle's file. stacproc silences it too, but pytest resets the filters.
]

TOKEN = "a-token-for-this-test"
REAL_URL = "https://catalog.maap.eo.esa.int/catalogue/"
SCENE = Grid.covering((10.92, -0.28, 10.92 + 240 / 2250, -0.2))
PRODUCTS = [
    ("FP_GN__L2A", 14, "ascending"),
    ("FP_GN__L2A", 36, "descending"),
    ("FP_FH__L2A", 9, "ascending"),
]


def item(kind, track, direction, url):
    name = f"BIO_{kind}_20260607T223212_20260619T223240_T_G01_M03_C___T{track:03d}_F192_02_DTZJJ3"
    files = {"enclosure_tiff": "i_gn.tiff", "enclosure_nc": "lut.nc"}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": "BiomassLevel2a",
        "bbox": SCENE.bounds,
        "geometry": shapely.geometry.mapping(shapely.box(*SCENE.bounds)),
        "properties": {
            "datetime": None,
            "start_datetime": "2026-06-07T22:32:12Z",
            "end_datetime": "2026-06-19T22:32:40Z",
            "product:type": kind,
            "sat:relative_orbit": track,
            "sat:orbit_state": direction,
        },
        "assets": {key: {"href": f"{url}/t{track}_{end}"} for key, end in files.items()},
        "links": [],
    }


@pytest.fixture
def service(landscape, tmp_path, monkeypatch):
    """The built-in profile with its catalog on loopback, and the server of its files."""
    landscape.save_biomass_product(tmp_path, "t14", 350)
    landscape.save_biomass_product(tmp_path, "t36", 190, radians=False)
    monkeypatch.setenv("ESA_MAAP_TOKEN", TOKEN)

    def guard(request):
        return None if request.headers.get("Authorization") == f"Bearer {TOKEN}" else Reply(401)

    with (
        FileServer(tmp_path, guard) as files,
        StacServer([item(*product, files.url) for product in PRODUCTS], page_size=2) as api,
    ):
        text = profile_path("esa-biomass").read_text(encoding="utf-8").replace(REAL_URL, api.url)
        text = text.replace("https://iam.maap.eo.esa.int", api.url)
        assert "https://" not in text
        profile = tmp_path / "profile.toml"
        profile.write_text(text.replace("token_env", "backoff = 0.01\ntoken_env"), encoding="utf-8")
        yield profile, files


def read(profile):
    reader = CanopyReader(settings_of(profile).profile, SCENE.bounds, 2026)
    return list(reader.read(reader.stacks(SCENE), SCENE))


def test_it_runs_end_to_end_and_publishes_no_token(service, plots, landscape, tmp_path):
    out, options = tmp_path / "out", {"method": "casino", "plots": plots, "workers": 1}
    result = stacproc.run(service[0], tile="N00E010", year=2026, out=out, **options)
    assert result.images_used == 2
    agb = Product.open(out).read("agb", 2026, SCENE)
    bias, rmsd = errors(agb, landscape.truth(SCENE))
    assert abs(bias) < 0.08
    assert rmsd < 0.22
    assert np.isnan(agb[:, :3]).all()  # the swath's fill, its zeros, and two pixels more
    assert np.isfinite(agb[:, 3:90]).all()
    assert not any(TOKEN.encode() in path.read_bytes() for path in out.rglob("*.*"))


def test_each_band_and_the_angle_land_in_place_in_either_unit(service, landscape):
    service[1].fail_next(503, CUT, DROP, where="lut.nc")
    for canopy, heading in zip(read(service[0]), (350, 190), strict=True):
        power, angle = landscape.observe(heading)
        for found, written in [
            (canopy.angle, angle),
            *((canopy.power[p], power[p]) for p in power),
        ]:
            expected = written.reshape(90, 2, 120, 2).mean(axis=(1, 3))
            np.testing.assert_allclose(found[:, 3:], expected[:, 3:], rtol=1e-4)
    assert service[1].faults_made == 3


def test_a_missing_or_stale_token_is_named(service, monkeypatch):
    monkeypatch.setenv("ESA_MAAP_TOKEN", "stale")
    with pytest.raises(SourceError, match="ESA_MAAP_TOKEN"):
        read(service[0])
    monkeypatch.delenv("ESA_MAAP_TOKEN")
    with pytest.raises(InputError, match="ESA_MAAP_TOKEN"):
        read(service[0])


def test_a_wrong_variable_is_refused_with_the_right_one_named(service):
    profile = service[0]
    text = profile.read_text(encoding="utf-8")
    profile.write_text(text.replace('"localIncidenceAngle/', '"'), encoding="utf-8")
    with pytest.raises(InputError, match="localIncidenceAngle/localIncidenceAngle"):
        read(profile)
