"""Signs, weights and error terms that a good overall score would not show to be wrong."""

import numpy as np
import pytest

from stacproc.grid import METRES_PER_DEGREE, Grid
from stacproc.science import incidence
from stacproc.science.biomasar import errors, inversion
from stacproc.science.biomasar.calibration.parameters import Calibration, Channel
from tests.retrieval.scene import Scene, density, opacity, patches


@pytest.mark.parametrize(
    ("look", "rises_to", "expected"),
    [((1, 0), "east", 28), ((-1, 0), "east", 48), ((0, 1), "north", 28), ((0, -1), "north", 48)],
)
def test_a_slope_that_faces_the_radar_lowers_the_angle_by_its_own(look, rises_to, expected):
    grid = Grid.covering((10, 59.99, 10.01, 60.01))
    north, east = np.meshgrid(grid.latitudes - 60, (grid.longitudes - 10) / 2, indexing="ij")
    metres = METRES_PER_DEGREE * {"east": east, "north": north}[rises_to]
    slope = incidence.slopes(np.tan(np.radians(10)) * metres, grid)
    assert incidence.local_incidence(38.0, look, slope) == pytest.approx(expected, abs=0.02)


def calibration(noise_db):
    """Ground of 0.01 and canopy of 0.04."""
    return Calibration.stated(10 * np.log10(4), (np.array([0.04]), 1), 0.5, noise_db, None)


def test_an_image_of_twice_the_noise_has_a_quarter_of_the_weight():
    sums = inversion.Sums((1, 1))
    for share, noise_db in ((0.3, 0.5), (0.8, 1.0)):
        view = Channel("hv", np.float32([[0.01 + 0.03 * share]]), 100)
        sums.add(inversion.normalise(None, view, calibration(noise_db)))
    assert sums.mean_opacity().item() == pytest.approx((4 * 0.3 + 0.8) / 5, abs=1e-5)


@pytest.mark.parametrize(("images", "worth"), [(1, 1), (3, 1.5)])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_the_error_of_opacity_is_that_of_moving_each_level_in_turn(share, images, worth):
    def inverted(power, ground, canopy):
        return (power - ground) / (canopy - ground)

    levels, sds_db = np.array([0.01 + 0.03 * share, 0.01, 0.04]), np.array([0.2, 0.3, 0.1])
    moved = [inverted(*levels * 10 ** (step / 10)) - share for step in np.diag(1e-4 * sds_db)]
    expected = 1e4 * np.linalg.norm(moved) / worth**0.5

    found = errors.opacity_sd(np.array(share), 10 * np.log10(4), 0.2, images, np.array(False))
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.fixture
def scene(tmp_path):
    """Both bands over forest of the model, with a stand of 120 Mg/ha in the corner."""
    scene = Scene(tmp_path)
    agb = patches(scene.grid, size=25)
    agb[:25, :25] = 120
    scene.cover(100 * density(agb))
    scene.radar("c", "20200701", opacity(agb, 2))
    scene.radar("l", "20200701", opacity(agb, 0.5))
    return scene


def test_joint_takes_l_band_alone_on_cropland_and_c_band_alone_in_mangroves(scene):
    land = np.full(scene.grid.shape, 10)
    land[5, 5:7] = 40, 95
    scene.land(land)
    crop, mangrove, forest = scene.map("joint")[1]["l_weight"][5, 5:8]
    assert (crop, mangrove) == pytest.approx((100, 0)) and 0 < forest < 100


def test_cci_trusts_l_band_less_as_a_slope_changes_the_scattering_area(scene):
    # The area changes by 0, 15 and 40 %, of which 30 % leaves no weight.
    angle = np.full(scene.grid.shape, 38.0)
    angle[5:10, 10:15], angle[5:10, 15:20] = np.degrees(
        np.arcsin(np.sin(np.radians(38)) / np.array([1.15, 1.4]))
    )
    scene.write("l_20200701_angle.tif", angle)
    both = '"l_*_hv.tif", angle = "l_*_angle.tif"'
    scene.sections["l_band"] = scene.sections["l_band"].replace('"l_*_hv.tif"', both)
    flat, sloping, steep = scene.map()[1]["l_weight"][7, [7, 12, 17]]
    assert flat > 40 and (sloping, steep) == pytest.approx((flat / 2, 0), abs=4)
