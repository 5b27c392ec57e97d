"""The posterior of `joint`, in one year and through many, against slow twins and known truths."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats

from stacproc.science.biomasar.ancillary import Ancillary
from stacproc.science.biomasar.chain import Chain, RadarYear, likelihood
from stacproc.science.biomasar.joint import Posterior
from stacproc.science.biomasar.layout import Cohort, Surface
from stacproc.science.biomasar.level import find_level
from stacproc.science.biomasar.likelihood import MeanImage, without_offsets
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.science.biomasar.stand import NODES, Step
from tests.retrieval.scene import MAX_AGB, P1, P2, Q, Scene, density, opacity, patches

SHAPE, DB, SETTINGS = (80, 80), np.log(10) / 10, ModelSettings()
RATES = {"clearing": 0.03, "cutting": 0.02, "planting": 0.05, "resuming": 0.1, "spurting": 0.2}


def area(cover, loss_year=0):
    """Layers of 2019 under the forest of `scene`, and their level in 2020."""
    none, zone = np.zeros(SHAPE, np.uint8), np.float32([0, 0, 1, 0, 0]).reshape(5, 1, 1)
    forest, lost = {"q": Q, "p1": P1, "p2": P2, "max_agb": MAX_AGB}, none + np.uint16(loss_year)
    layers = Ancillary(2020, 100, cover.astype(np.float32), none, lost, zone, 2019, forest=forest)
    return layers, find_level(layers, SETTINGS.level)


def image(band, power, ground, attenuation, precision=1):
    zeros, weight = np.zeros(SHAPE, np.uint16), np.float16(np.isfinite(power) * precision)
    logarithm = np.float16(np.nan_to_num(np.log(power)))
    return MeanImage(band, logarithm, weight, 0.02, ground, attenuation, zeros, zeros)


def slow_likelihood(radar, first, stratum, pixel, offsets=(0, 0)):
    """At each node, straight from the Water Cloud Model and the normal density."""
    found, cleared, nodes = np.ones(NODES), np.arange(NODES) == 0, first.model.nodes
    fading = np.exp(-nodes / (0.12 * first.level.closed_agb))
    debris = fading if stratum.cohort is Cohort.WOODED else cleared
    for band, one in radar.images.items():
        if weight := float(one.precision.flat[pixel]):
            curve, share = radar.curves[band][Surface.NATURAL], opacity(nodes, one.attenuation)
            ground, canopy = curve.ground * (1 - share), (curve.ground + curve.gain) * share
            variance = ground * curve.ground_scatter**2 + canopy * curve.canopy_scatter**2
            variance = variance / (ground + canopy) + cleared * curve.debris_scatter**2
            mean = np.log(ground * np.exp(debris * curve.debris) + canopy)
            mean += (offsets[0] * ground + offsets[1] * canopy) / (ground + canopy)
            found *= stats.norm.pdf(
                float(one.log_power.flat[pixel]), mean, (variance / weight) ** 0.5
            )
    return np.maximum(found / found.max(), np.exp(-11))


@pytest.fixture(scope="module")
def fitted():
    """Three years, the last after a gap, of which only the first has been fitted."""
    random = np.random.default_rng(0)
    layers, level = area(random.uniform(0, 90, SHAPE))

    def year():
        noisy = (level.expected * random.gamma(4, 1 / 4, SHAPE)).astype(float)
        c_band, l_band = 0.5 + opacity(noisy, 2), 0.2 + opacity(noisy, 0.5)
        c_band[0] = np.nan
        weights = random.uniform(0.3, 2, SHAPE)
        return {"c": image("c", c_band, 0.5, 2), "l": image("l", l_band, 0.2, 0.5, weights)}

    first = Posterior(layers, level, year(), SETTINGS)
    return first, [first.radar, *(RadarYear(y, year(), first.radar.curves) for y in (2021, 2024))]


def test_a_years_posterior_matches_one_worked_out_pixel_by_pixel(fitted):
    first, _ = fitted
    for stratum in first.chain.strata:
        pixels = stratum.pixels[[0, 70, -1]]
        (found,) = first.chain.posteriors(stratum, pixels)
        for pixel, column in zip(pixels, found.T, strict=True):
            prior = stratum.start[first.model.rows[pixel]] @ stratum.steps[0].matrix()
            mass = prior.reshape(2, -1).sum(0) * slow_likelihood(first.radar, first, stratum, pixel)
            assert prior.sum() == pytest.approx(1, abs=1e-4)
            assert column == pytest.approx(mass / mass.sum(), abs=2e-3)


def test_a_lasting_error_moves_the_curve_by_its_ground_and_canopy_parts(fitted):
    first, offsets = fitted[0], np.float32([[0.2], [-0.05]])
    stratum, radar = first.chain.strata[0], first.radar
    for pixel in stratum.pixels[[0, 70, -1]]:
        rows = [without_offsets(one.features([pixel]), offsets) for one in radar.images.values()]
        found = likelihood([radar.curve(band, stratum) for band in radar.images], rows, 11)
        slow = slow_likelihood(radar, first, stratum, pixel, offsets[:, 0])
        assert found[:, 0] == pytest.approx(slow, abs=2e-3)


@pytest.mark.parametrize("loss_year", [0, 2020, 2023])
def test_a_series_matches_the_sum_over_all_paths(fitted, loss_year):
    first, years = fitted
    lost = np.full(SHAPE, loss_year, np.uint16)
    chain = Chain(first.model, years, replace(first.layout, loss_year=lost), SETTINGS.likelihood)
    stratum = chain.strata[0]
    pixel, steps = stratum.pixels[100], stratum.steps
    a, b, c = (np.tile(slow_likelihood(year, first, stratum, pixel), 2) for year in years)
    start = stratum.start[first.model.rows[pixel]] @ steps[0].matrix(
        loss_year * (loss_year == 2020)
    )
    last = steps[2].matrix(loss_year * (loss_year == 2023))
    paths = np.einsum("i,ij,jk->ijk", start * a, steps[1].matrix() * b, last * c)
    for found, axes in zip(
        chain.posteriors(stratum, np.array([pixel])), ((1, 2), (0, 2), (0, 1)), strict=True
    ):
        marginal = paths.sum(axis=axes).reshape(2, -1).sum(axis=0) / paths.sum()
        assert found[:, 0] == pytest.approx(marginal, abs=2e-3)


def test_a_year_keeps_every_stand_and_moves_it_at_the_given_rates(fitted):
    model = fitted[0].model
    matrix, agb = model.year(RATES), np.tile(model.nodes, 2)
    assert matrix.sum(axis=1) == pytest.approx(1) and matrix.min() >= 0
    steady, bare = 25, 1
    assert matrix[steady, [0, NODES]].sum() == pytest.approx(0.03)
    assert matrix[steady, agb < agb[steady]].sum() == pytest.approx(0.03 + 0.02)
    assert matrix[bare, NODES:].sum() == pytest.approx(0.05 * 0.96)
    young, closed = NODES + 12, fitted[0].level.closed_agb
    usual = 0.035 * closed * (1 - agb[young] / (1.1 * closed))
    quiet = model.year(RATES | {"clearing": 0, "cutting": 0})
    assert quiet[young] @ agb - agb[young] == pytest.approx((0.8 + 0.2 * 3) * usual, rel=0.03)


def test_em_finds_the_rates_of_unseen_years_from_their_two_ends(fitted):
    model = fitted[0].model
    start = np.append(np.full(NODES, 1e7), np.zeros(NODES))
    pairs = start[:, None] * np.linalg.matrix_power(model.year(RATES), 4)
    step = Step(model, 2020, 4, dict.fromkeys(RATES, 0.01))
    for _ in range(300):
        step.refit(pairs / step.matrix())
    for rates, name in product((step.earlier, step.last), ("clearing", "planting")):
        assert rates[name] == pytest.approx(RATES[name], rel=0.15)


def test_em_keeps_planting_below_a_steps_limit(fitted):
    model = fitted[0].model
    pairs = np.append(np.full(NODES, 1e7), np.zeros(NODES))[:, None] * model.year(RATES)
    step = Step(model, 2020, 1, dict.fromkeys(RATES, 0.01), most_planting=0.02)
    for _ in range(20):
        step.refit(pairs / step.matrix())
    assert (step.last["planting"], step.last["clearing"]) == pytest.approx((0.02, 0.03), rel=0.02)


def test_a_perfect_radar_leaves_the_variance_that_backscatter_cannot_see():
    layers, level = area(np.random.default_rng(0).uniform(0, 90, SHAPE))
    images = {"l": image("l", 0.2 + opacity(level.expected, 0.5), 0.2, 0.5)}
    found = Posterior(layers, level, images, SETTINGS).estimate()
    stock, sd = (layer[level.expected > 50] for layer in (found.stock, found.sd))
    unseen = 0.45 * stock**2 / (1 / 0.36 + stock / 24)
    assert 1 < np.median(sd**2 / unseen) < 1.3


def test_em_finds_the_curve_and_the_cleared_share_that_calibration_missed():
    random = np.random.default_rng(0)
    layers, level = area(random.uniform(0, 90, SHAPE))
    agb = level.expected * random.gamma(12, 1 / 12, SHAPE)
    cleared = random.random(SHAPE) < 0.25
    power = (0.15 + 1.3 * opacity(agb * ~cleared, 0.5)) * np.exp(DB * cleared)
    power *= random.lognormal(0, 0.15, SHAPE)
    found = Posterior(layers, level, {"l": image("l", power, 0.2, 0.5)}, SETTINGS)
    curve = found.radar.curves["l"][Surface.NATURAL]
    is_open = (found.estimate().stock < level.expected / 4)[level.expected > 50]
    assert is_open.mean() == pytest.approx(0.25, abs=0.02)
    assert (curve.ground, curve.gain) == pytest.approx((0.15, 1.3), rel=0.1)


def test_a_loss_layer_decides_where_the_radar_cannot():
    means = []
    for loss_year in (0, 2020):
        layers, level = area(np.full(SHAPE, 80.0), loss_year)
        blind = image("c", np.full(SHAPE, 100.0), 99.5, 2, precision=1e-3)
        means.append(
            Posterior(layers, level, {"c": blind}, SETTINGS.but("likelihood", debris_db=0))
            .estimate()
            .stock.mean()
        )
    assert means[1] / means[0] == pytest.approx(0.1 + 0.2 * 0.475, abs=0.03)


def test_a_noisy_band_gets_less_weight(tmp_path):
    scene = Scene(tmp_path)
    agb = patches(scene.grid, size=15)
    scene.cover(100 * density(agb))
    scene.radar("c", "20200701", opacity(agb, 2), looks=100)
    weights = []
    for looks in (8, 400):
        scene.radar("l", "20200701", opacity(agb, 0.5), looks=looks)
        weights.append(np.median(scene.map("joint")[1]["l_weight"]))
    assert weights[0] < 40 and weights[1] > 80


def test_joint_beats_cci_and_sees_a_clearing_that_the_cover_does_not(tmp_path):
    scene = Scene(tmp_path)
    agb = patches(scene.grid, size=15)
    agb[90:120, 90:120] = 220
    scene.cover(np.clip(100 * density(agb) + scene.random.normal(0, 10, agb.shape), 0, 100))
    agb[90:120, 90:120] = 0
    scene.radar("l", "20200701", opacity(agb, 0.5), looks=40)
    scene.radar("c", "20200701", opacity(agb, 2), looks=20)
    cci, both = (scene.map(method)[1]["agb"] for method in ("cci", "joint"))
    assert np.std(both - agb) < 0.9 * np.std(cci - agb)
    assert abs(np.mean(both - agb)) < 0.1 * agb.mean()
    assert both[92:118, 92:118].mean() < 15
