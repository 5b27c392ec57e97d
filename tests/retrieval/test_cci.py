"""The CCI retrieval on forest that follows its model, where the right answer is the truth."""

import numpy as np
import pytest
import rasterio

from stacproc import InputError
from stacproc.grid import Grid
from stacproc.science.codes import Flag
from tests.retrieval.scene import FOREST, MAX_AGB, Scene, density, opacity, patches

AS_PUBLISHED = FOREST + "[retrieval]\ncheck_inversion = false\n"


@pytest.fixture
def scene(tmp_path):
    return Scene(tmp_path)


@pytest.fixture
def agb(scene):
    truth = patches(scene.grid, size=25)
    scene.cover(100 * density(truth))
    return truth


def inner(values):
    """The middles of the stands, which resampling does not blur."""
    return values[12::25, 12::25]


def has(layers, flag):
    return layers["retrieval_flags"] & flag > 0


@pytest.mark.parametrize(("band", "attenuation"), [("c", 2), ("l", 0.3), ("l", 0.9)])
def test_one_band_recovers_the_truth_and_its_own_parameters(scene, agb, band, attenuation):
    scene.radar(band, "20200701", opacity(agb, attenuation), (-19, -12.5), looks=20_000)
    result, layers = scene.map()
    # The curve starts flat, so a tenth of a dB in the ground's level is several Mg/ha near 0.
    assert inner(layers["agb"]) == pytest.approx(inner(agb), abs=10, rel=0.1)
    assert layers["agb"][agb == 0].mean() < 6
    (image,) = result.calibration["images"]
    (fit,) = image["classes"]
    assert (fit["ground_db"], fit["vegetation_db"]) == pytest.approx((-19, -12.5), abs=0.15)
    assert (image["source"], image["attenuation_db_m"]) == ("fit", attenuation)
    assert has(layers, Flag.C_BAND if band == "c" else Flag.L_BAND).all()
    assert (layers["l_weight"] == (100 if band == "l" else 0)).all()


def test_each_incidence_angle_is_calibrated_apart(scene, agb):
    angle = np.random.default_rng(3).uniform(20, 60, scene.grid.shape)
    scene.radar("l", "20200701", opacity(agb, 0.5), (-16 - 0.1 * angle, -11 - 0.03 * angle), 20_000)
    scene.write("l_20200701_angle.tif", angle)
    both = '"l_*_hv.tif", angle = "l_*_angle.tif"'
    scene.sections["l_band"] = scene.sections["l_band"].replace('"l_*_hv.tif"', both)
    error = scene.map()[1]["agb"] - agb
    assert [error[abs(angle - a) < 4].mean() for a in (25, 40, 55)] == pytest.approx([0] * 3, abs=6)


def test_images_are_weighted_by_their_contrast(scene, agb):
    stand = np.s_[100:125, 100:125]
    for date, contrast_db, there in (("20200601", 9, 60), ("20200901", 3, 120)):
        truth = agb.copy()
        truth[stand] = there
        scene.radar("l", date, opacity(truth, 0.5), (-12 - contrast_db, -12), looks=20_000)
    layers = scene.map()[1]
    assert layers["agb"][112, 112] == pytest.approx((9 * 60 + 3 * 120) / 12, abs=5)
    assert layers["observations"][112, 112] == 2


def test_backscatter_beyond_the_model_is_clipped_or_dropped_but_leaves_no_hole(scene, agb):
    share = opacity(agb, 0.5)
    share[5, 5], share[5, 9] = 8, -0.16
    scene.radar("l", "20200701", share)
    layers = scene.map(extra=AS_PUBLISHED)[1]
    assert (layers["agb"][5, 5], layers["agb"][5, 9]) == (MAX_AGB, 0)
    assert layers["retrieval_flags"][5, 5] == Flag.L_BAND | Flag.CLIPPED_HIGH | Flag.OUT_OF_RANGE
    assert layers["retrieval_flags"][5, 9] == Flag.L_BAND | Flag.CLIPPED_LOW | Flag.OUT_OF_RANGE
    assert np.isfinite(layers["agb"]).all()


def test_land_cover_rules(scene, agb):
    land = np.full(scene.grid.shape, 10)
    land[0, :6] = 50, 60, 70, 80, 40, 95  # built-up, bare, ice, water, cropland, mangrove
    agb[:25, :25] = 120
    scene.land(land)
    scene.radar("c", "20200701", opacity(agb, 2))
    assert scene.map()[1]["agb"][0, :6].astype(bool).tolist() == [False] * 5 + [True]
    scene.radar("l", "20200701", opacity(agb, 0.5))
    layers = scene.map()[1]
    assert (layers["agb"][0, :4] == 0).all()
    assert (layers["retrieval_flags"][0, :4] == Flag.MASKED).all()
    assert layers["l_weight"][0, 4:6].tolist() == [100, 0]


def test_bands_are_merged_by_sensitivity_and_images(scene, agb):
    scene.radar("l", "20200701", opacity(agb, 0.5))
    for day in range(1, 5):
        scene.radar("c", f"2020070{day}", opacity(agb, 2))
    guess = agb.mean()
    slope_c, slope_l = (opacity(guess + 1, a) - opacity(guess, a) for a in (2, 0.5))
    weight = scene.map()[1]["l_weight"]
    worth = 4 / (1 + 3 * 0.5)  # four images whose errors correlate by a half
    expected = 100 * slope_l / (slope_l + slope_c * worth**0.5)
    assert np.median(weight) == pytest.approx(expected, abs=3)
    assert np.median(weight[agb == 0]) == 100


def test_sd_matches_the_scatter_that_speckle_causes(scene, agb):
    scene.radar("l", "20200701", opacity(agb, 0.5), looks=60)
    layers = scene.map(extra=FOREST + "q_sd = 0.001\np1_sd = 0.001\np2_sd = 0.001\n")[1]
    middling = (agb > 60) & (agb < 110)
    scatter = np.std((layers["agb"] - agb)[middling])
    assert scatter < layers["agb_sd"][middling].mean() < 1.6 * scatter


def test_an_error_of_p1_passes_whole_into_the_systematic_error(scene):
    agb = patches(scene.grid, high=110)
    scene.cover(100 * density(agb))
    scene.radar("c", "20200701", opacity(agb, 2), looks=2000)
    result, _ = scene.map(extra=FOREST + "q_sd = 0.001\np1_sd = 0.3\np2_sd = 0.001\n")
    assert result.properties["stacproc:systematic_error"] == pytest.approx(0.3, abs=0.02)


def test_parameters_may_be_rasters_with_gaps(scene, agb):
    p1 = np.full(scene.grid.shape, 6.5873)
    p1[:, 100:200] /= 2
    p1[:, 200:] = np.nan
    scene.write("p1.tif", p1)
    scene.radar("l", "20200701", opacity(agb, 0.5), looks=20_000)
    result, layers = scene.map(extra=FOREST.replace("6.5873", '"p1.tif"'))
    low = (agb > 30) & (agb < 100)
    ratios = [
        np.median((layers["agb"] / np.where(low, agb, 1))[low & part]) for part in (p1 > 6, p1 < 6)
    ]
    assert ratios[1] / ratios[0] == pytest.approx(0.5, abs=0.03)
    in_the_gap = (layers["agb"] / np.where(low, agb, 1))[low & np.isnan(p1)]
    assert np.median(in_the_gap) / ratios[0] == pytest.approx(3.4957 / 6.5873, abs=0.03)
    assert result.calibration["forest"]["p1"]["source"] == "profile"


def test_a_parameter_raster_with_an_untagged_fill_is_refused(scene, agb):
    scene.write("q.tif", np.where(agb > 100, 0.06, 255))
    scene.radar("l", "20200701", opacity(agb, 0.5))
    with pytest.raises(InputError, match=r"\[forest\] q holds 255"):
        scene.map(extra='[forest]\nq = "q.tif"\n')


def test_unmasked_water_is_not_taken_for_ground(scene):
    agb = patches(scene.grid, size=25, low=10)
    agb[:, :100] = 0
    scene.cover(100 * density(agb))
    scene.radar("l", "20200701", opacity(agb, 0.5), (np.where(agb == 0, -29, -20), -12), 2000)
    result, layers = scene.map()
    assert result.calibration["images"][0]["classes"][0]["ground_db"] == pytest.approx(-20, abs=0.3)
    assert (layers["agb"][:, :100] == 0).all()


def test_a_class_map_anchors_forest_at_half_the_maximum(scene):
    agb = np.where(patches(scene.grid) > 80, 200.0, 0)
    scene.cover(agb > 0)
    scene.sections["tree_cover"] += "\ntree_classes = [1]"
    scene.radar("l", "20200701", opacity(agb, 0.5), looks=20_000)
    assert np.median(scene.map()[1]["agb"][agb > 0]) == pytest.approx(MAX_AGB / 2, abs=5)


class TestFallBacks:
    def test_unbroken_forest_takes_the_stated_contrast(self, scene):
        agb = patches(scene.grid, size=25, low=150, high=210)
        scene.cover(100 * density(agb))
        scene.radar("l", "20200701", opacity(agb, 0.5), looks=20_000)
        result, layers = scene.map()
        assert inner(layers["agb"]) == pytest.approx(inner(agb), rel=0.1)
        assert has(layers, Flag.STATED_CONTRAST).all()
        assert "stated contrast" in result.warnings[0]

    def test_an_image_of_closed_forest_borrows_from_another_date(self, scene, agb):
        agb[:, :100] = 180
        scene.cover(100 * density(agb))
        west = np.where(np.arange(scene.grid.width) < 100, opacity(agb, 0.5), np.nan)
        scene.radar("l", "20200301", west, (-19, -13))
        scene.radar("l", "20200901", opacity(agb, 0.5), (-17, -11))
        first, second = scene.map()[0].calibration["images"]
        assert (first["source"], second["source"]) == ("dates", "fit")
        assert first["contrast_db"] == second["contrast_db"] == pytest.approx(6, abs=0.3)

    def test_closed_forest_borrows_from_beyond_the_tile(self, tmp_path):
        scene = Scene(tmp_path, (10.8, 51.4, 11.2, 51.6))
        agb = patches(scene.grid)
        agb[:, : Grid.covering((10.8, 51.4, 11.08, 51.6)).width] = 180
        scene.cover(100 * density(agb))
        scene.radar("l", "20200701", opacity(agb, 0.5), (-17, -12))
        result, layers = scene.map()
        (image,) = result.calibration["images"]
        unflattened = 5 + (8 - 5) * 9**2 / np.var(100 * density(agb))
        assert image["source"] == "window"
        assert image["contrast_db"] == pytest.approx(unflattened, abs=0.3)
        assert has(layers, Flag.BORROWED_CALIBRATION).all()

    def test_savanna_needs_no_dense_forest(self, scene):
        agb = patches(scene.grid, size=25, high=60)
        scene.cover(100 * density(agb))
        scene.radar("c", "20200701", opacity(agb, 2), looks=20_000)
        assert inner(scene.map()[1]["agb"]) == pytest.approx(inner(agb), abs=10)

    def test_an_image_with_no_contrast_is_left_out(self, scene, agb):
        scene.radar("c", "20200301", opacity(agb, 2), (-13, -13.5))
        scene.radar("c", "20200701", opacity(agb, 2))
        result, _ = scene.map()
        assert result.images_used == 1
        assert "look alike" in result.calibration["left_out"][0]["reason"]

    def test_land_with_no_tree_cover_is_refused(self, scene, agb):
        scene.radar("l", "20200701", opacity(agb, 0.5))
        scene.write("cover.tif", 50, "uint8", Grid.covering((20, 40, 20.1, 40.1)))
        with pytest.raises(InputError, match=r"tree_cover"):
            scene.map()


def test_wind_on_an_unmapped_sea_is_no_forest(scene, agb):
    agb[:, :100] = 0
    scene.cover(100 * density(agb))
    sea = np.arange(scene.grid.width) < 100
    scene.radar("c", "20200701", opacity(agb, 2), (np.where(sea, -28, -18), -13.5))
    scene.write("c_20200701_vv.tif", np.where(sea, 0.13, 0.08 + 0.08 * opacity(agb, 2)))
    both = '"c_*_vh.tif", vv = "c_*_vv.tif"'
    scene.sections["c_band"] = scene.sections["c_band"].replace('"c_*_vh.tif"', both)
    assert (scene.map()[1]["agb"][:, :98] == 0).all()


def test_l_band_without_hv_uses_what_it_has(scene, agb):
    scene.radar("l", "20200701", opacity(agb, 0.5), (-12, -7), looks=20_000)
    scene.sections["l_band"] = scene.sections["l_band"].replace("hv =", "hh =")
    result, layers = scene.map()
    assert inner(layers["agb"]) == pytest.approx(inner(agb), abs=10, rel=0.1)
    assert result.warnings == []


def test_amplitude_declared_as_power_is_pointed_out(scene, agb):
    scene.radar("l", "20200701", opacity(agb, 0.5), (-20 / 2, -12 / 2))
    assert "Check `units` in [l_band]" in scene.map()[0].warnings[0]


@pytest.mark.parametrize("method", ["cci", "joint", "globbiomass"])
def test_felling_that_the_cover_does_not_know_reads_near_zero_and_moves_nothing_else(scene, method):
    agb = patches(scene.grid, size=9)
    scene.cover(100 * density(agb))
    felled = (patches(scene.grid, size=9, low=1e-9, high=1, seed=1) < 0.25) & (agb > 0)
    maps = []
    for cut in (False, felled):  # debris is 1.5 dB brighter than bare ground
        scene.radar("l", "20200701", opacity(agb * ~np.bool(cut), 0.5), (-20 + 1.5 * cut, -12), 60)
        maps.append(scene.map(method)[1]["agb"])
    assert maps[1][felled & (agb > 100)].mean() < 6
    assert maps[1][~felled].mean() == pytest.approx(maps[0][~felled].mean(), abs=4)


def test_stray_pixels_of_the_cover_do_not_move_the_calibration(scene):
    agb = patches(scene.grid, size=5, high=50)
    scene.radar("c", "20200701", opacity(agb, 2), (-19, -12))
    contrasts = []
    for share in (0, 0.0005, 0.01):
        scene.cover(np.where(scene.random.random(agb.shape) < share, 90, 100 * density(agb)))
        contrasts.append(scene.map()[0].calibration["images"][0]["contrast_db"])
    assert contrasts == pytest.approx([7] * 3, abs=0.3)


def test_young_trees_on_treeless_land_do_not_brighten_the_ground(scene, agb):
    agb[:, :100] = 0
    scene.cover(100 * density(agb))
    agb[:60, :100] = 60
    scene.radar("l", "20200701", opacity(agb, 0.5), looks=50)
    (fit,) = scene.map()[0].calibration["images"][0]["classes"]
    assert fit["ground_db"] == pytest.approx(-20, abs=0.15)


def test_an_image_counts_once_however_many_polarisations_it_has(scene, agb):
    for date in ("20200601", "20200901"):
        scene.radar("c", date, opacity(agb, 2))
        scene.write(f"c_{date}_vv.tif", 0.08 + 0.08 * opacity(agb, 2))
    both = '"c_*_vh.tif", vv = "c_*_vv.tif"'
    scene.sections["c_band"] = scene.sections["c_band"].replace('"c_*_vh.tif"', both)
    assert [np.median(scene.map(m)[1]["observations"]) for m in ("cci", "joint")] == [2, 2]


@pytest.fixture
def rough(scene):
    """Sparse woodland under one image whose roughness hides it."""
    truth = patches(scene.grid, size=3, low=18, high=30)
    truth[:12] = 250
    scene.cover(100 * density(truth))
    noise = 6 * scene.random.normal(size=(75, 75)).repeat(3, 0).repeat(3, 1)
    scene.radar("l", "20200701", opacity(truth, 0.5), (-17 + noise, -13 + noise))
    return truth


def test_the_papers_map_is_the_plain_inversion(scene, rough):
    result, layers = scene.map(extra=AS_PUBLISHED)
    (image,) = result.calibration["images"]
    ground, canopy = (10 ** (image["classes"][0][f"{n}_db"] / 10) for n in ("ground", "vegetation"))
    with rasterio.open(scene.folder / "l_20200701_hv.tif") as file:
        share = (file.read(1) - ground) / (canopy - ground)
    stocks = np.arange(MAX_AGB + 1.0)
    inverted = np.interp(share, opacity(stocks, image["attenuation_db_m"]), stocks)
    assert layers["agb"] == pytest.approx(inverted, abs=1.5, rel=0.02)
    assert result.properties["stacproc:level"]["inversion_factor"] == 1


def test_a_check_that_moves_the_mean_far_warns_and_the_maximum_is_the_published_one(scene, rough):
    result, layers = scene.map()
    level, forest = result.properties["stacproc:level"], layers["agb"] > 0
    assert level["inversion_factor"] < 0.5
    assert any("factor outside 0.5 to 1.5" in warning for warning in result.warnings)
    most = result.properties["stacproc:forest"]["max_agb"]["max"]
    assert most == pytest.approx(layers["agb"].max(), rel=1e-3)
    assert level["at_maximum"] == pytest.approx(
        np.mean(layers["agb"][forest] > 0.98 * most), abs=0.01
    )


def test_a_method_that_has_no_use_for_predictors_says_so(scene, agb):
    scene.radar("l", "20200701", opacity(agb, 0.5))
    scene.sections["predictors.red"] = 'files = "cover.tif"'
    said = {m: " ".join(scene.map(m)[0].warnings) for m in ("joint", "globbiomass")}
    assert ["does not use [predictors]" in text for text in said.values()] == [True, False]
