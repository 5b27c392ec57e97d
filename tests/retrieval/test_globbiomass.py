import numpy as np
import pytest

from stacproc.grid import Grid
from stacproc.science.biomasar import volume
from stacproc.science.biomasar.inversion import Estimate
from tests.retrieval.scene import BOX, Scene, patches

BETA = {"c": 0.008, "l": 0.005}
# The allometry makes canopy density equal to C-band's opacity: q / p1 = 0.008 / (0.5 × 1.2).
FOREST = """[forest]
beta_c = 0.008
beta_l = 0.005
max_gsv = 360
wood_density = 0.5
bef = 1.2
q = 0.04
p1 = 3
p2 = 1
"""


@pytest.fixture
def scene(tmp_path):
    return Scene(tmp_path)


@pytest.fixture
def gsv(scene):
    truth = patches(scene.grid, size=5, high=300)
    scene.cover(100 * opacity(truth, "c"))
    return truth


def opacity(gsv, band):
    return 1 - np.exp(-BETA[band] * gsv)


def estimate(stock):
    return Estimate(*[stock.astype(np.float32)] * 6)


@pytest.mark.parametrize("band", ["c", "l"])
def test_each_band_recovers_stem_volume_and_converts_it(scene, gsv, band):
    scene.radar(band, "20200701", opacity(gsv, band), looks=5000)
    layers = scene.map("globbiomass", FOREST)[1]
    error = (layers["gsv"] - gsv)[2::5, 2::5]
    assert abs(error.mean()) < 8
    assert error.std() < 20
    assert layers["agb"] == pytest.approx(layers["gsv"] * 0.5 * 1.2, rel=1e-5)
    assert (layers["agb_sd"] >= layers["gsv_sd"] * 0.6 * 0.999).all()


def test_l_band_follows_moisture_from_block_to_block(tmp_path):
    scene = Scene(tmp_path, (10.0, 51.4, 11.0, 51.6))
    gsv = patches(scene.grid, size=5, high=300)
    scene.cover(100 * opacity(gsv, "c"))
    wetter = np.linspace(-1, 1, scene.grid.width)
    scene.radar("l", "20200701", opacity(gsv, "l"), (-20 + wetter, -12 + wetter), looks=5000)
    error = scene.map("globbiomass", FOREST)[1]["gsv"] - gsv
    assert error[:, 100:300].mean() == pytest.approx(error[:, -300:-100].mean(), abs=8)


def test_coarse_c_band_is_sharpened_by_an_optical_predictor(scene):
    gsv = 0.5 * patches(scene.grid, 45, high=300) + 0.5 * patches(scene.grid, 3, high=300, seed=1)
    scene.cover(100 * opacity(gsv, "c"))
    coarse = opacity(gsv, "c").reshape(25, 9, 25, 9).mean(axis=(1, 3))
    scene.radar("c", "20200701", coarse, looks=5000, grid=Grid.covering(BOX, 125))
    blurred = scene.map("globbiomass", FOREST)[1]["gsv"]
    scene.write("red.tif", 0.3 - 0.04 * np.log(gsv + 20))
    scene.sections["predictors.red"] = 'files = "red.tif"'
    sharp = scene.map("globbiomass", FOREST)[1]["gsv"]
    assert np.corrcoef(blurred.ravel(), gsv.ravel())[0, 1] < 0.8
    assert np.corrcoef(sharp.ravel(), gsv.ravel())[0, 1] > 0.93
    assert sharp.mean() == pytest.approx(blurred.mean(), rel=0.04)


def test_canopy_height_moves_the_weight_to_the_band_that_agrees_with_it(scene, gsv):
    astray = gsv * scene.random.lognormal(0, 0.6, (45, 45)).repeat(5, 0).repeat(5, 1)
    scene.radar("c", "20200701", opacity(astray, "c"), looks=5000)
    scene.radar("l", "20200701", opacity(gsv, "l"), looks=5000)
    before = scene.map("globbiomass", FOREST)[1]["l_weight"]
    scene.write("height.tif", gsv / 10)
    scene.sections["canopy_height"] = 'files = "height.tif"'
    after = scene.map("globbiomass", FOREST)[1]["l_weight"]
    assert np.median(after) > np.median(before) + 5


def test_expansion_factor_falls_to_the_zones_value():
    factors = volume.expansion_factor(np.array([10.0, 100, 300, 900]), np.array(1.36))
    assert factors == pytest.approx([1 + 0.36 * 30**0.2, 1 + 0.36 * 3**0.2, 1.36, 1.36])


def test_conversion_errors_add_in_quadrature():
    agb = volume.to_biomass(estimate(np.array([200.0])), np.array(0.5), np.array(1.2))
    by_volume, by_density, by_factor = 200 * 0.6, 200 * 1.2 * 0.06, 200 * 0.5 * 0.05
    assert agb.sd == pytest.approx(np.linalg.norm([by_volume, by_density, by_factor]))
