"""Signs, weights and error terms that a good overall score would not show to be wrong."""

import numpy as np
import pytest

from stacproc.grid import METRES_PER_DEGREE, Grid, Tile
from stacproc.inputs.profile.loading import load_profile
from stacproc.methods.base import Settings
from stacproc.methods.registry import map_tile
from stacproc.science import incidence
from stacproc.science.biomasar import errors, inversion, merge
from stacproc.science.biomasar.calibration import Calibration, Channel, noise_db
from stacproc.science.biomasar.model import ForestModel
from stacproc.science.biomasar.settings import InversionSettings, ModelSettings
from stacproc.science.biomasar.site import Site
from stacproc.science.codes import Land
from tests.retrieval.scene import FOREST, TILE, Scene, density, opacity, patches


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
    return Calibration(np.array([0.01]), np.array([0.04]), 10 * np.log10(4), 0.5, None, noise_db)


def test_an_image_of_twice_the_noise_has_a_quarter_of_the_weight():
    sums = inversion.Sums((1, 1))
    for share, noise in ((0.3, 0.5), (0.8, 1.0)):
        view = Channel("hv", np.float32([[0.01 + 0.03 * share]]), 100)
        sums.add(inversion.observe(None, view, calibration(noise), inverts=False))
    assert sums.mean_opacity().item() == pytest.approx((4 * 0.3 + 0.8) / 5, abs=1e-5)


@pytest.mark.parametrize(("images", "worth"), [(1, 1), (3, 1.5)])
@pytest.mark.parametrize(("share", "ground_db"), [(0.1, 0.3), (0.1, 1), (0.5, 0.3), (0.9, 0.3)])
def test_the_error_of_opacity_is_that_of_moving_each_level_in_turn(share, ground_db, images, worth):
    def inverted(power, ground, canopy):
        return (power - ground) / (canopy - ground)

    levels, sds_db = np.array([0.01 + 0.03 * share, 0.01, 0.04]), np.array([0.2, ground_db, 0.1])
    moved = [inverted(*levels * 10 ** (step / 10)) - share for step in np.diag(1e-4 * sds_db)]
    expected = 1e4 * np.linalg.norm(moved) / worth**0.5

    borrowed = np.array(ground_db == 1)
    found = errors.opacity_sd(np.array(share), 10 * np.log10(4), 0.2, borrowed, InversionSettings())
    found /= errors.independent(np.array(images), 0.5) ** 0.5
    assert found == pytest.approx(expected, rel=1e-3)


def site_of(band, cover, land=Land.FOREST):
    """In a forest whose opacity is 1 − exp(−0.01 V), and the cover's share in each pixel."""
    forest, land = ForestModel(0.06, 3, 1, (0.01, 0.01)), np.full(cover.shape, land, np.uint8)
    by_cover = -100 * np.log1p(-0.98 * np.arange(101) / 100)
    return Site(band, cover, land, forest, np.full(cover.shape, 400.0), by_cover, ModelSettings())


def test_a_small_error_passes_through_the_inversion_by_its_derivative():
    site, sums = site_of("l", np.zeros((1, 1))), inversion.Sums((1, 1))
    sums.add(
        inversion.observe(site, Channel("hv", np.float32([[0.025]]), 100), calibration(0.2), True)
    )
    estimate = inversion.band_estimate(site, sums, 0.5)
    # Half way from ground to canopy, the three terms are 0.025, 0.005 and 0.02 over 0.03.
    opacity_sd = np.log(10) / 10 * np.linalg.norm([0.2 * 2.5, 0.3 * 0.5, 0.1 * 2]) / 3
    assert estimate.stock.item() == pytest.approx(100 * np.log(2), rel=0.01)
    assert estimate.sd.item() == pytest.approx(opacity_sd / (0.01 * 0.5), rel=0.03)


def test_the_merged_sd_is_weighted_as_the_stock_is():
    def band(stock, sd):
        none = np.zeros(1, np.uint16)
        return inversion.Estimate(np.float32([stock]), np.float32([sd]), none, none, none)

    merged = merge.merge({"c": band(100, 60), "l": band(200, 20)}, np.float32([0.25]))
    assert (merged.stock.item(), merged.sd.item()) == (125, 50)


def test_flooded_forest_calibrates_c_band_but_not_l_band():
    land = np.repeat([Land.FOREST, Land.WETLAND, Land.MANGROVE, Land.CROP], 30)[None]
    cover = np.full(land.shape, 70.0)
    assert [site_of(band, cover, land).usable.sum() for band in "cl"] == [90, 30]


def test_noise_is_measured_from_neighbouring_pixels():
    site = site_of("c", np.full((80, 80), 90.0))
    power = 10 ** (np.random.default_rng(0).normal(-12, 0.7, (80, 80)) / 10)
    assert noise_db(Channel("vh", power, 10_000), site.sample(power, None)[0]) == pytest.approx(
        0.7, rel=0.05
    )


def test_an_image_that_cannot_be_fitted_borrows_the_median_contrast(tmp_path):
    scene = Scene(tmp_path)
    agb = patches(scene.grid, size=25)
    agb[:, :100] = 180
    scene.cover(100 * density(agb))
    for month, contrast in ((4, 9), (5, 4), (6, 5)):
        scene.radar("l", f"20200{month}01", opacity(agb, 0.5), (-12 - contrast, -12), 5000)
    scene.radar(
        "l", "20200301", np.where(np.arange(225) < 100, opacity(agb, 0.5), np.nan), (-20, -15), 5000
    )
    first = scene.map("joint")[0].calibration["images"][0]
    assert (first["source"], first["contrast_db"]) == ("dates", pytest.approx(5, abs=0.1))
    assert first["classes"][0]["vegetation_db"] == pytest.approx(-15, abs=0.1)


@pytest.mark.parametrize(("tile", "least"), [("N52E010", 0), ("S04W068", 4)])
def test_a_weak_l_band_contrast_is_raised_for_the_covers_errors_and_in_the_wet_tropics(
    tmp_path, tile, least
):
    tile = Tile.parse(tile)
    scene = Scene(tmp_path, (tile.west + 0.4, tile.north - 0.5, tile.west + 0.5, tile.north - 0.4))
    agb = patches(scene.grid, size=5)
    scene.cover(100 * density(agb))
    scene.radar("l", "20200701", opacity(agb, 0.5), (-14.5, -12), 5000)
    (image,) = scene.map("joint", tile=tile)[0].calibration["images"]
    unflattened = 2.5 + (8 - 2.5) * 9**2 / np.var(100 * density(agb))
    assert image["contrast_db"] == pytest.approx(max(unflattened, least), abs=0.1)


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


def test_the_published_sd_holds_the_level_s_error_in_quadrature(scene):
    (sure, narrow), (unsure, wide) = (scene.map(extra=f"{FOREST}p1_sd = {sd}") for sd in (0, 0.6))
    before, after = (one.properties["stacproc:systematic_error"] for one in (sure, unsure))
    assert after > before + 0.2
    added = (after**2 - before**2) * narrow["agb"] ** 2
    assert wide["agb_sd"] ** 2 - narrow["agb_sd"] ** 2 == pytest.approx(added, rel=0.01, abs=0.1)


def test_cci_takes_l_band_alone_in_the_wet_tropics(tmp_path):
    scene = Scene(tmp_path, (-67.6, -4.6, -67.4, -4.4))
    agb = patches(scene.grid, size=25)
    scene.cover(100 * density(agb))
    scene.radar("c", "20200701", opacity(agb, 2))
    scene.radar("l", "20200701", opacity(agb, 0.5))
    assert scene.map(tile=Tile.parse("S04W068"))[1]["l_weight"] == pytest.approx(100)


def test_a_tile_with_no_plot_is_adjusted_but_keeps_its_own_error(scene):
    own, layers = scene.map()
    terms = {"intercept": 0.4, "shift": 0, "terms": {}, "low": 0, "high": 400, "fade": 1}
    adjustment = terms | {"dispersion": 5, "error": 0.08}
    for tiles, error in (
        ([TILE.id], 0.08),
        (["N52E011"], own.properties["stacproc:systematic_error"]),
    ):
        regional = {"fit": {"adjustment": adjustment, "tiles": tiles, "retrieval_version": 3}}
        settings = Settings(load_profile(scene.profile()), regional=regional)
        mapped = map_tile(settings, TILE, [2020])[2020]
        assert np.nanmean(mapped.layers["agb"]) == pytest.approx(
            np.exp(0.4) * layers["agb"].mean(), 1e-3
        )
        assert mapped.properties["stacproc:systematic_error"] == pytest.approx(error, abs=1e-4)
