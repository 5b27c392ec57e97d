"""What sets the level of biomass, and what a run says of it."""

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import stacproc
from stacproc.cli import app
from stacproc.grid import Grid
from stacproc.science.biomasar import scatter
from stacproc.science.biomasar.ancillary import Ancillary, LevelLayer
from stacproc.science.biomasar.level import find_level
from stacproc.science.biomasar.settings import LevelSettings
from stacproc.science.codes import Land
from tests.retrieval.scene import BOX, FOREST, Scene, density, opacity, patches

METHODS = ["cci", "joint", "globbiomass"]
COARSE = Grid.covering(BOX, 125)
P1, P2, Q = 3.4957, 1.1963, 0.045  # of the scene's zone


def test_dense_forest_is_the_90th_percentile_of_the_stands():
    expected = np.tile(np.float32([40, 40, 40, 160]), (100, 25))
    variance = expected**2 / (1 / 0.36 + expected / 24)
    stands = stats.gamma.rvs(
        expected**2 / variance, scale=variance / expected, size=(40, 100, 100), random_state=0
    )
    dense = scatter.dense_forest(expected, expected > 0, 1.0, 100)
    assert dense == pytest.approx(np.quantile(stands, 0.9), rel=0.02)


def level_of(percent, height=None, priors=(), shape=(100, 100), land=0, year=2020, **more):
    """In the wet temperate zone, where closed forest holds 275 Mg/ha."""

    def full(values, dtype=np.float32):
        return np.broadcast_to(values, shape).astype(dtype)

    cover, zone = full(percent), np.float32([0, 0, 1, 0, 0]).reshape(5, 1, 1)
    measure = more.pop("measure", "mean")
    if height is not None:
        height = LevelLayer("canopy_height", full(height), cover, 30, year, measure=measure)
    priors = tuple(LevelLayer(f"prior {n}", full(v), cover, 100) for n, v in enumerate(priors))
    given = 2020, 100, cover, full(land, np.uint8), full(0, np.uint16), zone, 2020
    return find_level(Ancillary(*given, height=height, priors=priors, **more), LevelSettings())


def under(percent):
    closure = min(percent / 95, 1)
    return 275 * (0.6 * closure + 0.4 * closure**4)


def mean(level):
    return level.without_radar.mean()


def test_cover_gives_a_share_of_closed_forest_unless_q_is_measured():
    assert [mean(level_of(p)) for p in (0, 30, 95, 100)] == pytest.approx([0, 53.2, 275, 275], 1e-3)
    assert mean(level_of(50, cover_is_share=True)) == pytest.approx(100)
    measured = level_of(60, forest={"q": 0.06})
    assert mean(measured) == pytest.approx(P1 * (-np.log(0.4) / 0.06) ** P2, 1e-4)
    assert measured.error == pytest.approx(
        np.linalg.norm([0.15, P2 * 0.2, P2 * np.log(20) * 0.03]), 1e-3
    )


@pytest.mark.parametrize("priors", [[], [110], [110, 150], [30, 400]])
@pytest.mark.parametrize("height", [None, 15])
def test_the_sources_are_weighed_as_by_generalised_least_squares(height, priors):
    said = [(under(60), 0.68), *[(P1 * 15**P2, 0.45)] * bool(height), *((p, 0.39) for p in priors)]
    logs, errors = np.log([one for one, _ in said]), np.array([one for _, one in said])
    inverse = np.linalg.inv(np.diag(errors**2 - 0.27**2) + 0.27**2)
    weights = inverse.sum(axis=0) / inverse.sum()
    level = level_of(60, height, priors)
    assert mean(level) == pytest.approx(np.exp(weights @ logs), rel=0.01)
    listed = [one for one in level.sources if one.weight > 1e-3]
    assert [one.weight for one in listed] == pytest.approx(weights, abs=0.005)
    assert [one.mean_agb for one in listed] == pytest.approx(np.exp(logs), rel=0.005)
    if priors == [30, 400]:
        assert level.error > 1.3 * inverse.sum() ** -0.5
    else:
        assert level.error == pytest.approx(inverse.sum() ** -0.5, rel=0.01)


def test_a_top_height_counts_less_in_the_open_and_mangroves_hold_more():
    def said(*given, **more):
        return level_of(*given, **more).sources[-1].mean_agb

    assert said(90, 18, measure="top") == pytest.approx(P1 * 15**P2, rel=1e-3)
    assert said(40, 18, measure="top") == pytest.approx(0.65 * P1 * 15**P2, rel=1e-3)
    assert said(90, 18, land=Land.MANGROVE) == pytest.approx(1.8 * P1 * 18**P2, rel=1e-3)


@pytest.mark.parametrize(("in_the_open", "measure"), [(0, "mean"), (4, "top")])
def test_treeless_land_shows_which_height_a_map_has(in_the_open, measure):
    cover = np.where(np.arange(100) < 30, 0, 90)
    height = np.where(cover, 18, in_the_open)
    assert mean(level_of(cover, height, measure=None)) == mean(
        level_of(cover, height, measure=measure)
    )


def test_an_old_or_saturated_height_says_less_of_a_pixel():
    heights = np.tile([14.0, 22.0], (100, 50))
    fresh, old = (level_of(60, heights, year=year) for year in (2020, 1990))
    by_height = P1 * heights[0, :2] ** P2
    for level, weight in ((fresh, 0.8), (old, 4 / np.e / (1 + 4 / np.e))):
        blend = weight * by_height + (1 - weight) * under(60)
        assert level.expected[0, 1] / level.expected[0, 0] == pytest.approx(
            blend[1] / blend[0], 1e-3
        )
    at_ceiling, taller = level_of(90, 30), level_of(90, 45)
    assert at_ceiling.sources[-1].mean_agb == pytest.approx(1.15 * P1 * 30**P2, rel=0.01)
    assert taller.sources[-1].mean_agb == pytest.approx(P1 * 45**P2, rel=0.01)
    assert [one.unexplained.mean() for one in (at_ceiling, taller)] == pytest.approx([1, 0.4])


@pytest.mark.parametrize("fill", [np.nan, 0])
def test_a_wide_gap_in_a_prior_changes_nothing_elsewhere_and_leaves_no_step(fill):
    whole, gapped = (
        level_of(60, None, [np.where(np.arange(1100) < edge, 60, fill)], (110, 1100)).without_radar[
            50
        ]
        for edge in (1100, 330)
    )
    assert (gapped[100], gapped[-1]) == pytest.approx((whole[100], under(60)), rel=0.005)
    assert np.abs(np.diff(gapped)).max() < (under(60) - 60) / 50


@pytest.mark.parametrize("sea", [0.2, 0.7])
def test_a_measured_q_counts_where_it_has_values_however_much_is_sea(sea):
    is_land = np.arange(100) >= 100 * sea
    q = np.broadcast_to(np.where(is_land, 0.03, np.nan), (100, 100))
    level = level_of(np.where(is_land, 60, np.nan), priors=[90], forest={"q": q})
    inland = level_of(60, priors=[90], forest={"q": 0.03})
    assert level.without_radar[:, -1] == pytest.approx(mean(inland), rel=0.005)


def test_the_cover_gives_the_same_mean_in_fine_pixels():
    speckled = np.random.default_rng(0).choice(np.float32([20, 100]), (99, 99))
    hectares = speckled.reshape(33, 3, 33, 3).mean(axis=(1, 3))
    zone, levels = np.float32([0, 0, 1, 0, 0]).reshape(5, 1, 1), []
    for cover, size in ((speckled, 33), (hectares, 100)):
        none = np.zeros(cover.shape, np.uint8)
        levels.append(
            mean(find_level(Ancillary(2020, size, cover, none, none, zone), LevelSettings()))
        )
    assert levels[0] == pytest.approx(levels[1], rel=0.03)


@pytest.fixture
def scene(tmp_path):
    return Scene(tmp_path)


@pytest.fixture
def agb(scene):
    """Forest with 0.55 of the zone's usual stock under its cover, and trees as short as that."""
    truth = patches(scene.grid, size=5, high=130)
    as_in_scene = 6.5873 * (-np.log1p(-(1 - np.exp(-0.075 * height_of(truth)))) / 0.064) ** 1.0226
    scene.cover(100 * density(as_in_scene))
    scene.radar("l", "20200701", opacity(as_in_scene, 0.5), looks=100)
    return truth


def height_of(agb):
    return (agb / P1) ** (1 / P2)


def add_prior(scene, agb, name="prior.tif"):
    means = agb.reshape(25, 9, 25, 9).mean(axis=(1, 3))
    gaps = np.random.default_rng(0).random(means.shape) < 0.4
    scene.write(name, np.where(gaps, -9999, means), grid=COARSE)
    scene.sections["biomass_prior"] = f'files = "{name}"'


@pytest.mark.parametrize("method", METHODS)
def test_a_height_or_a_prior_mends_the_level_that_cover_gives(scene, agb, method):
    def mapped():
        result, layers = scene.map(method, "")
        return result.properties["stacproc:level"]["basis"], layers["agb"].mean() / agb.mean()

    basis, by_cover = mapped()
    assert (basis, by_cover > 1.5) == ("tree_cover", True)
    scene.write("height.tif", height_of(agb))
    scene.sections["canopy_height"] = 'files = "height.tif"'
    assert mapped() == ("canopy_height", pytest.approx(by_cover**0.25, abs=0.12))
    add_prior(scene, 2 * agb)
    scene.sections["biomass_prior"] += "\nerror = 0.05"
    assert mapped() == ("biomass_prior", pytest.approx(2, rel=0.1))


def test_a_priors_sd_can_only_widen_its_error(scene, agb):
    scene.write("mean.tif", 100, grid=COARSE)
    scene.sections["biomass_prior"] = 'files = { data = "mean.tif", sd = "se.tif" }'
    for sd, error in ((5, 0.39), (120, 0.6)):
        scene.write("se.tif", sd, grid=COARSE)
        sources = scene.map("joint", "")[0].properties["stacproc:level"]["sources"]
        assert sources["biomass_prior"]["error"] == error


@pytest.mark.parametrize(("codes", "line"), [((101, 103), ""), ((88, 99), "nodata = [88, 99]")])
def test_codes_in_a_height_map_are_no_heights(scene, agb, codes, line):
    scene.sections["canopy_height"] = f'files = "height.tif"\n{line}'
    maps = []
    for fills in (codes, (np.nan, np.nan)):
        heights = np.rint(height_of(agb))
        heights[:60], heights[:, ::7] = fills
        scene.write("height.tif", heights)
        maps.append(scene.map("joint", "")[1]["agb"])
    np.testing.assert_array_equal(*maps)


@pytest.mark.parametrize(
    ("section", "factor", "words"),
    [("canopy_height", 15, "height in metres"), ("biomass_prior", 1000, "AGB in Mg/ha")],
)
def test_a_layer_in_another_unit_is_refused(scene, agb, section, factor, words):
    scene.write("layer.tif", factor * agb)
    scene.sections[section] = 'files = "layer.tif"'
    with pytest.raises(stacproc.InputError, match=f"layer.* should hold .*{words}"):
        scene.map("cci", "")


def test_a_layer_that_did_not_set_the_level_is_pointed_out(scene, agb):
    add_prior(scene, agb / 10)  # kg/m²
    assert "under a fifth" in " ".join(scene.map("joint", "")[0].warnings)
    add_prior(scene, 0 * agb)
    result = scene.map("joint", "")[0]
    assert "has no values" in " ".join(result.warnings)
    assert result.properties["stacproc:level"]["basis"] == "tree_cover"


def test_felling_after_the_priors_year_is_not_levelled_away(scene, agb):
    add_prior(scene, agb, "prior_20180101.tif")
    before = scene.map("joint", "")[1]["agb"]
    scene.write("loss.tif", np.where(np.arange(225) < 90, 19, 0), "uint8")
    scene.sections["tree_cover"] = 'files = { data = "cover.tif", loss_year = "loss.tif" }'
    after = scene.map("joint", "")[1]["agb"]
    assert after[:, 95:].mean() == pytest.approx(before[:, 95:].mean(), rel=0.02)


@pytest.mark.parametrize("method", ["cci", "globbiomass"])
def test_noise_does_not_inflate_an_inverted_map(scene, method):
    truth = patches(scene.grid, size=3, low=10, high=90)
    scene.cover(100 * density(truth))
    rough = 1.6 * scene.random.normal(size=(75, 75)).repeat(3, 0).repeat(3, 1)
    scene.radar("l", "20200701", opacity(truth, 0.5), (-19 + rough, -13 + rough))
    result, layers = scene.map(method, FOREST)
    assert result.properties["stacproc:level"]["inversion_factor"] < 0.9
    assert layers["agb"].mean() == pytest.approx(truth.mean(), rel=0.1)


def test_the_summary_and_diagnose_say_what_set_the_level_and_warn(scene):
    scene.cover(np.full(scene.grid.shape, 98))
    scene.radar("l", "20200701", 0.9, looks=20)
    out, region = str(scene.folder / "out"), ["--tile", "N52E010", "--year", "2020"]
    ran = CliRunner().invoke(
        app, ["run", "--catalog", str(scene.profile("")), *region, "--out", out]
    )
    level = "Set by the climate zone's default, with a systematic error of 68%."
    assert level in ran.stdout
    said = CliRunner().invoke(app, ["diagnose", out]).stdout
    assert level in said
    assert "tree_cover: 275 Mg/ha, with an error of 68% and 100% of the weight" in said
    assert "The level rests on the climate zone's default" in ran.stderr
    assert "sit at the maximum" in ran.stderr


def test_a_level_from_cover_that_the_radar_can_follow_has_no_warning(scene, agb):
    assert scene.map("joint", "")[0].warnings == []
