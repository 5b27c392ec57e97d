from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from stacproc.science.casino.fit import NO_PRIOR, Areas, LawPrior, fit_power_law
from stacproc.science.casino.model import Limits, PowerLaw
from stacproc.science.casino.observations import Observations
from stacproc.science.casino.uncertainty import FittedLaw, cross_validate, fit_with_errors, predict

TRUE = PowerLaw(np.array([-33.0, -37, -31]), np.array([0.7, 0.8, 0.6]), np.array([1.4, 0.9, 1.1]))
K = np.array([1, 2, 1])[:, None]


def stacks_of(agb, count, random, noise_db=0.0, gaps=0.0, law=TRUE):
    """Eq. 4 itself, from `count` headings, with a share of each channel missing."""
    stacks = []
    for _ in range(count):
        angle = random.uniform(22, 55, agb.size)
        power = 10 ** (law.level[:, None] / 10) * agb ** law.alpha[:, None] / K
        power *= np.cos(np.radians(angle)) ** law.n[:, None]
        power *= 10 ** (random.normal(0, noise_db, power.shape) / 10)
        if stacks:
            power[random.random(power.shape) < gaps] = np.nan
        stacks.append((dict(zip(("hh", "hv", "vv"), power, strict=True)), angle))
    return stacks


def areas_of(agb, stacks, known):
    seen = Observations.of(stacks)
    return Areas(seen[:known], agb[:known], seen[known:])


def in_db(stacks):
    """s as (stack, polarisation, area), and c to match."""
    s = np.array([10 * np.log10(K * np.array(list(power.values()))) for power, _ in stacks])
    return s, np.array([10 * np.log10(np.cos(np.radians(angle)))[None] for _, angle in stacks])


def test_the_map_is_equations_15_to_18_written_out():
    random = np.random.default_rng(0)
    stacks = stacks_of(random.uniform(50, 400, 20), 2, random, noise_db=1)
    s, c = in_db(stacks)
    each = (s - TRUE.level[:, None] - TRUE.n[:, None] * c) / TRUE.alpha[:, None]
    weights = TRUE.alpha**2 / (2 * (TRUE.alpha**2).sum())
    expected = 1.1 * 10 ** (0.1 * (weights[:, None] * each).sum(axis=(0, 1)))
    assert replace(TRUE, ratio=1.1).agb(Observations.of(stacks), Limits()) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(("headings", "known", "gaps"), [(1, 3, 0), (2, 2, 0), (3, 2, 0.6)])
def test_exact_data_give_back_the_law(headings, known, gaps):
    random = np.random.default_rng(1)
    agb = np.append([150, 420, 260], random.uniform(5, 600, 160))
    areas = areas_of(agb, stacks_of(agb, headings, random, gaps=gaps), known)
    law = fit_power_law(areas, Limits(), NO_PRIOR)
    assert law.alpha == pytest.approx(TRUE.alpha, abs=2e-3)
    assert law.n == pytest.approx(TRUE.n, abs=5e-3)
    assert law.agb(areas.estimation, Limits()) == pytest.approx(agb[known:], rel=5e-3)


def test_nine_parameters_reach_the_minimum_of_the_papers_full_search():
    """The twin searches every area's AGB too, through Eq. 12, on stacks that overlap in part."""
    random = np.random.default_rng(2)
    agb = np.append([150, 420], np.geomspace(20, 1200, 14))
    stacks = stacks_of(agb, 2, random, noise_db=0.5, gaps=0.3)
    s, c = in_db(stacks)
    low, high = np.repeat(
        [(-60, 0), (0.01, 2), (0, 3), (0, 10 * np.log10(700))], [3, 3, 3, 14], 0
    ).T

    def cost(p):
        w = np.append(10 * np.log10(agb[:2]), p[9:])
        squares = np.nansum((p[0:3, None] + p[3:6, None] * w + p[6:9, None] * c - s) ** 2, (0, 1))
        return squares[:2].mean() + squares[2:].mean()

    twin = minimize(lambda x: cost(low + (high - low) * np.sin(x) ** 2), np.full(23, 0.9))
    areas = areas_of(agb, stacks, 2)
    law = fit_power_law(areas, Limits(), NO_PRIOR)
    w = np.clip(law.w(areas.estimation), low[9:], high[9:])
    assert (w == high[9:]).any(), "the bound on AGB should take part"
    assert cost(np.concatenate([law.level, law.alpha, law.n, w])) == pytest.approx(twin.fun, 1e-4)


def test_snowdons_ratio_makes_the_calibration_areas_sum_to_their_reference():
    random = np.random.default_rng(3)
    agb = random.uniform(100, 250, 200)
    areas = areas_of(agb, stacks_of(agb, 1, random, noise_db=1.2), 40)
    law = fit_power_law(areas, Limits(), LawPrior())
    assert law.ratio < 0.99
    assert law.agb(areas.calibration, Limits()).sum() == pytest.approx(agb[:40].sum())


def test_parameters_stay_within_limits_that_exclude_the_truth():
    random = np.random.default_rng(4)
    agb = np.append(random.uniform(130, 290, 5), random.uniform(30, 600, 155))
    limits = Limits(agb=(120, 300), alpha=(0.9, 1.2), n=(1.6, 2))
    areas = areas_of(agb, stacks_of(agb, 2, random), 5)
    law = fit_power_law(areas, limits, LawPrior())
    assert ((law.alpha >= 0.9) & (law.alpha <= 1.2) & (law.n >= 1.6) & (law.n <= 2)).all()
    mapped = law.agb(areas.estimation, limits)
    assert (mapped.min(), mapped.max()) == pytest.approx((120, 300))


def test_two_areas_and_one_heading_give_one_answer_from_any_start():
    random = np.random.default_rng(5)
    agb = np.append([200, 330], random.uniform(150, 350, 160))
    areas = areas_of(agb, stacks_of(agb, 1, random, noise_db=0.3), 2)
    starts = [replace(TRUE, n=TRUE.n + step) for step in (-0.5, 1.2)]

    def gap(prior):
        first, second = (fit_power_law(areas, Limits(), prior, start).n for start in starts)
        return abs(first - second).max()

    assert gap(NO_PRIOR) > 0.1
    assert gap(LawPrior()) < 0.01


@pytest.mark.parametrize("alpha", [0.5, 1.6])
def test_plots_overrule_the_prior(alpha):
    random = np.random.default_rng(6)
    agb = random.uniform(100, 500, 250)
    law = PowerLaw(-10 - np.full(3, 24.0 * alpha), np.full(3, alpha), np.full(3, 0.6))
    areas = areas_of(agb, stacks_of(agb, 1, random, 0.4, law=law), 40)
    found = fit_power_law(areas, Limits(), LawPrior())
    assert found.alpha.mean() == pytest.approx(alpha, abs=0.06)
    assert found.n.mean() == pytest.approx(0.6, abs=0.2)


def test_one_polarisation_at_one_angle_is_enough():
    agb = np.append([120.0, 480.0], np.linspace(20, 600, 150))
    areas = areas_of(agb, [({"hv": 1e-4 * agb}, np.full(agb.size, 30.0))], 2)
    mapped = predict(fit_with_errors(areas, Limits(), LawPrior(), 8), areas.estimation)
    assert mapped.agb == pytest.approx(agb[2:], rel=0.01)
    assert (mapped.sd > 0.1 * mapped.agb).all()


def test_the_sd_grows_with_fewer_plots_and_with_fewer_stacks():
    random = np.random.default_rng(7)
    agb = random.uniform(100, 400, 300)
    stacks = stacks_of(agb, 3, random, noise_db=1)
    few, many = (
        fit_with_errors(areas_of(agb, stacks, n), Limits(), LawPrior(), 16) for n in (2, 60)
    )
    assert many.channel_db == pytest.approx(1, abs=0.05)
    seen = Observations.of(stacks)
    assert predict(few, seen).systematic > 4 * predict(many, seen).systematic
    assert (
        predict(many, Observations.of(stacks[:1])).sd.mean() > 1.3 * predict(many, seen).sd.mean()
    )


def test_cross_validation_does_not_see_the_area_that_it_predicts():
    random = np.random.default_rng(8)
    agb = random.uniform(100, 300, 160)
    areas = areas_of(agb, stacks_of(agb, 2, random), 6)
    wrong = replace(areas, agb=np.append(650, agb[1:6]))
    assert cross_validate(wrong, Limits(), NO_PRIOR)[0] == pytest.approx(agb[0], rel=0.01)


def test_layover_shadow_and_empty_pixels_are_not_observations():
    seen = Observations.empty(6)
    power = np.array([0.1, 0.1, 0.1, 0, np.nan, np.inf])
    covered = seen.add({"hh": power}, np.array([30, -2, 95, 30, 30, 30.0]))
    assert covered.tolist() == seen.seen.tolist() == [True] + [False] * 5


def test_the_sd_holds_the_spread_of_the_refits():
    """With no scatter, and two refits whose ratio is 10 % off either way."""
    seen = Observations.of(stacks_of(np.array([100.0, 300]), 1, np.random.default_rng(0)))
    laws = (np.stack([part] * 2) for part in (TRUE.level, TRUE.alpha, TRUE.n))
    draws = PowerLaw(*laws, np.array([0.9, 1.1]))
    found = predict(FittedLaw(TRUE, draws, 0.01, 0, Limits()), seen)
    assert found.sd == pytest.approx([10, 30], rel=0.01)
    assert found.systematic == pytest.approx(0.1, rel=1e-3)
