import numpy as np
import pytest
from scipy import stats

from stacproc.science.biomasar import joint
from stacproc.science.biomasar.calibration.site import Site
from stacproc.science.biomasar.joint import MeanImage, Prior
from stacproc.science.biomasar.level import Cover, StartingPoint, find_level
from stacproc.science.biomasar.model import BiomassModel
from tests.retrieval.scene import MAX_AGB, P1, P2, Q, Scene, density, opacity, patches

SHAPE = (80, 80)
NOWHERE = np.zeros(SHAPE, bool)
DB = np.log(10) / 10


def area(cover):
    """A site and its level, under the forest of `scene`."""
    values = {"q": Q, "p1": P1, "p2": P2, "closed_agb": 250, "typical_agb": 150}
    fields = {name: np.full((1, 1), float(value)) for name, value in values.items()}
    errors = {"q": 0.2, "p1": 0.15, "p2": 0.03}
    start = StartingPoint(fields, np.full((1, 1), MAX_AGB), {"q"}, errors)
    level = find_level(start, Cover(cover, False, NOWHERE))
    forest = BiomassModel(level.values, MAX_AGB)
    land = np.zeros(SHAPE, np.uint8)
    return Site("l", cover, land, level.kinds, forest, level.maximum, level.agb_by_cover), level


def evidence(band, power, ground, attenuation):
    zeros = np.zeros(SHAPE, np.uint16)
    return MeanImage(band, power, np.ones(SHAPE), 0.02, ground, attenuation, zeros, zeros)


def test_the_posterior_matches_one_worked_out_pixel_by_pixel():
    random = np.random.default_rng(0)
    site, level = area(random.uniform(0, 90, SHAPE))
    cases = (("c", 0.5, 2), ("l", 0.2, 0.5))
    bands = [evidence(band, random.uniform(0.6, 1.2, SHAPE), g, a) for band, g, a in cases]
    bands[0].power[0] = np.nan
    prior = Prior(level, NOWHERE)
    likelihoods = [joint.Likelihood(site, band, prior.nodes) for band in bands]
    for likelihood in likelihoods:
        likelihood.use(joint.BandModel(likelihood.band.ground, 0.9, 0.3, 0.1))
    pixels = np.array([3, 81, 3209, 6399])
    found = joint.posterior(prior, likelihoods, site.kinds.ravel(), pixels)

    cleared = np.arange(len(prior.nodes)) == 0
    for pixel, column, mass in zip(pixels, found.T, np.exp(prior.log(pixels)).T, strict=True):
        assert mass.sum() == pytest.approx(1, abs=1e-5)
        for band in (band for band in bands if np.isfinite(band.power.flat[pixel])):
            share = opacity(prior.nodes, band.attenuation)
            ground, canopy = band.ground * (1 - share), (band.ground + 0.9) * share
            variance = (ground * 0.3**2 + canopy * 0.1**2) / (ground + canopy) + cleared * DB**2
            mean = np.log(ground + canopy) + cleared * DB
            mass = mass * stats.norm.pdf(np.log(band.power.flat[pixel]), mean, variance**0.5)
        assert column / column.sum() == pytest.approx(mass / mass.sum(), abs=1e-4)


def test_a_pixel_of_twice_the_noise_has_a_quarter_of_the_log_likelihood():
    site, level = area(np.full(SHAPE, 60.0))
    band = evidence("l", np.full(SHAPE, 0.8), 0.2, 0.5)
    band.noise[0, 1:3] = 2, 4
    likelihood = joint.Likelihood(site, band, Prior(level, NOWHERE).nodes)
    usual, noisy, noisier = likelihood.log(np.arange(3), np.zeros(3, int)).T
    assert noisy - noisier == pytest.approx((usual - noisy) / 4, rel=1e-3, abs=1e-3)


def test_a_perfect_radar_leaves_the_variance_that_backscatter_cannot_see():
    site, level = area(np.random.default_rng(0).uniform(0, 90, SHAPE))
    power = 0.2 + opacity(level.expected, 0.5)
    found = joint.estimate(site, level, {"l": evidence("l", power, 0.2, 0.5)})
    stock, sd = (layer[level.expected > 50] for layer in (found.stock, found.sd))
    unseen = 0.45 * stock**2 / (1 / 0.36 + stock / 24)
    assert 1 < np.median(sd**2 / unseen) < 1.3


def test_em_finds_the_curve_and_the_cleared_share_that_calibration_missed():
    random = np.random.default_rng(0)
    site, level = area(random.uniform(0, 90, SHAPE))
    agb = level.expected * random.gamma(12, 1 / 12, SHAPE)
    cleared = random.random(SHAPE) < 0.25
    power = (0.15 + 1.3 * opacity(agb * ~cleared, 0.5)) * np.exp(DB * cleared)
    power *= random.lognormal(0, 0.15, SHAPE)
    prior, (fitted,), _ = joint._fitted(site, level, {"l": evidence("l", power, 0.2, 0.5)})
    assert prior.cleared_share == pytest.approx(0.25, abs=0.02)
    assert (fitted.curve.ground, fitted.curve.gain) == pytest.approx((0.15, 1.3), rel=0.1)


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
