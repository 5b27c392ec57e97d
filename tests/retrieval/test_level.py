"""What sets the level of biomass, and what a run says of it."""

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import stacproc
from stacproc.cli import app
from stacproc.grid import Grid
from stacproc.science.biomasar import scatter, zones
from stacproc.science.biomasar.cover import cover_table
from stacproc.science.biomasar.level import Basis, Cover, LevelLayer, StartingPoint, find_level
from tests.retrieval.scene import BOX, FOREST, Scene, density, opacity, patches

METHODS = ["cci", "joint", "globbiomass"]
COARSE = Grid.covering(BOX, 125)
P1, P2, Q = 3.4957, 1.1963, 0.045  # of the scene's zone


def zone(index):
    values = {name: np.array([float(each[index])]) for name, each in zones.DEFAULTS.items()}
    return values | {"woodland_agb": values["p1"] * 12 ** values["p2"]}


def test_cover_gives_woodland_then_the_allometry_then_closed_forest():
    agb = cover_table(zone(1), is_share=False, q_is_measured=False).agb[0]
    woodland, at_75 = 0.3 * 2.7544 * 12**1.3914, 2.7544 * (np.log(4) / 0.12) ** 1.3914
    assert agb[[0, 30, 75, 95, 100]] == pytest.approx([0, woodland, at_75, 260, 260])
    assert all(
        (np.diff(cover_table(zone(z), False, False).agb[0, :101]) >= 0).all() for z in range(5)
    )
    assert cover_table(zone(1), is_share=True, q_is_measured=False).agb[0, 50] == 60


def test_dense_forest_is_the_90th_percentile_of_the_stands():
    expected = np.tile(np.float32([40, 40, 40, 160]), (100, 25))
    variance = expected**2 / (1 / 0.36 + expected / 24)
    stands = stats.gamma.rvs(
        expected**2 / variance, scale=variance / expected, size=(40, 100, 100), random_state=0
    )
    dense = scatter.dense_forest(expected, expected > 0, 1.0)
    assert dense == pytest.approx(np.quantile(stands, 0.9), rel=0.02)


def level_of(percent, height=None, prior=None, shape=(100, 100)):
    percent = np.broadcast_to(np.float32(percent), shape)
    fields = {name: np.full((20, 225), values) for name, values in zone(2).items()}
    start = StartingPoint(fields, None, set(), {"q": 0.2, "p1": 0.15, "p2": 0.03})

    def layer(values, age=0):
        return LevelLayer(np.broadcast_to(np.float32(values), shape), percent, 30, age)

    layers = height and layer(*height), None if prior is None else layer(prior)
    return find_level(start, Cover(percent, False, np.zeros(shape, bool)), *layers)


def test_each_kind_of_evidence_outranks_the_last_and_has_a_smaller_error():
    levels = [level_of(99), level_of(60), level_of(60, [15]), level_of(60, [15], 200)]
    bases = [Basis.DEFAULT, Basis.TREE_COVER, Basis.CANOPY_HEIGHT, Basis.BIOMASS_PRIOR]
    assert [max(level.shares, key=level.shares.get) for level in levels] == bases
    expected = [250, P1 * (-np.log(0.4) / Q) ** P2, P1 * 15**P2, 200]
    assert [level.expected.mean() for level in levels] == pytest.approx(expected, rel=0.01)
    of_exponent = P2 * np.log(20) * 0.03
    errors = [
        0.4,
        np.linalg.norm([0.15, P2 * 0.2, of_exponent, 0.18]),
        np.linalg.norm([0.15, P2 * 0.15, of_exponent]),
        0.2,
    ]
    assert [level.error for level in levels] == pytest.approx(errors, abs=0.002)


def test_evidence_changes_the_height_under_a_cover_and_not_the_allometry():
    values = level_of(60, [15]).values
    assert np.column_stack([values["p1"] - P1, values["p2"] - P2]) == pytest.approx(0, abs=1e-9)
    assert values["q"] == pytest.approx(-np.log(0.4) / 15, rel=0.01)


def test_an_old_or_saturated_height_says_less_of_a_pixel():
    heights = np.tile([12.0, 20.0], (100, 50))
    fresh, old = (level_of(60, [heights, age]) for age in (0, 30))
    step = P1 * (20**P2 - 12**P2)
    steps = [level.expected[0, 1] - level.expected[0, 0] for level in (fresh, old)]
    assert steps == pytest.approx([0.8 * step, 0.8 / np.e * step], rel=0.01)
    at_ceiling, taller = level_of(90, [30]), level_of(90, [45])
    assert at_ceiling.expected.mean() == pytest.approx(1.15 * P1 * 30**P2, rel=0.01)
    assert taller.expected.mean() == pytest.approx(P1 * 45**P2, rel=0.01)
    left = [level.unexplained.mean() for level in (fresh, old, at_ceiling, taller)]
    assert left == pytest.approx([0.4, 1 - 0.6 / np.e, 1, 0.4], abs=1e-3)


@pytest.mark.parametrize("fill", [np.nan, 0])
def test_a_wide_gap_in_the_prior_falls_to_the_next_evidence_without_a_step(fill):
    prior = np.where(np.arange(1125) < 337, 60, fill)
    level = level_of(60, None, prior, (112, 1125))
    row, by_cover = level.expected[50], P1 * (-np.log(0.4) / Q) ** P2
    assert (row[100], row[-1]) == pytest.approx((60, by_cover), rel=0.02)
    assert np.abs(np.diff(row)).max() < (by_cover - 60) / 20
    assert level.shares[Basis.BIOMASS_PRIOR] == pytest.approx(0.5, abs=0.03)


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

    basis, ratio = mapped()
    assert (basis, ratio > 1.6) == ("tree_cover", True)
    scene.write("height.tif", height_of(agb))
    scene.sections["canopy_height"] = 'files = "height.tif"'
    assert mapped() == ("canopy_height", pytest.approx(1, abs=0.12))
    add_prior(scene, 2 * agb)
    assert mapped() == ("biomass_prior", pytest.approx(2, rel=0.1))


def test_a_priors_sd_enters_the_systematic_error(scene, agb):
    scene.write("mean.tif", 100, grid=COARSE)
    scene.write("se.tif", 60, grid=COARSE)
    scene.sections["biomass_prior"] = 'files = { data = "mean.tif", sd = "se.tif" }'
    error = scene.map("joint", "")[0].properties["stacproc:systematic_error"]
    assert error == pytest.approx(np.hypot(0.15, 0.3), abs=0.002)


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
    add_prior(scene, agb)
    assert "`q` in [forest] outranks it" in scene.map("joint", FOREST)[0].warnings[0]
    add_prior(scene, agb / 10)  # kg/m²
    assert "under a quarter" in scene.map("joint", "")[0].warnings[0]
    add_prior(scene, 0 * agb)
    result = scene.map("joint", "")[0]
    assert "has no values" in result.warnings[0]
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
    level = "Set by the climate zone's default, with a systematic error of 40%."
    assert level in ran.stdout
    assert level in CliRunner().invoke(app, ["diagnose", out]).stdout
    assert "The level rests on the climate zone's default" in ran.stderr
    assert "sit at the maximum" in ran.stderr


def test_a_level_from_cover_that_the_radar_can_follow_has_no_warning(scene, agb):
    assert scene.map("joint", "")[0].warnings == []
