"""A short run of benchmarks/casino.py, on the first of its landscapes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from tests.support import pband_trials as trials
from tests.support.pband_sites import SITES, grow_forest

LOPE = SITES[2]
SEEDS = range(100, 104)


def rmsds(sites, headings, tests, fit=trials.casino):
    sets = [d for site in sites for seed in SEEDS for d in trials.datasets(site, headings, seed)]
    return np.vstack([trials.score(each, tests, fit) for each in sets])[:, 1]


def median_rmsd(*arguments):
    return np.median(rmsds(*arguments))


@pytest.mark.parametrize(
    ("site", "mean", "percentiles"),
    [(SITES[0], 360, (168, 381, 465)), (LOPE, 277, (6, 339, 436)), (SITES[4], 208, (31, 181, 434))],
)
def test_simulated_biomass_is_distributed_as_in_the_papers_table_2(site, mean, percentiles):
    agb = grow_forest(site, (300, 300), np.random.default_rng(0)).agb
    assert agb.mean() == pytest.approx(mean, rel=0.05)
    assert np.percentile(agb, [5, 50, 95]) == pytest.approx(percentiles, abs=15)


def test_two_areas_reach_the_papers_27_percent_with_a_terrain_model_good_to_1_m():
    assert median_rmsd([replace(site, terrain_error_m=1) for site in SITES], 1, 6) <= 27


@pytest.mark.xfail(strict=True, reason="Missed, at about 30 %: see Accuracy in docs/casino.md")
def test_two_areas_reach_the_papers_27_percent_with_a_terrain_model_good_to_3_m():
    assert median_rmsd(SITES, 1, 6) <= 27


def test_two_headings_beat_one():
    assert median_rmsd([LOPE], 2, 8) < median_rmsd([LOPE], 1, 8)


def test_estimation_areas_help_as_in_the_papers_figure_4():
    unbounded = partial(trials.calibration_only, bounded=False)
    fits = (trials.casino, trials.casino_without_prior, trials.calibration_only, unbounded)
    # The upper quartile is what the paper's section 4.1 compares. The medians lie close together.
    ours, papers, bounded, free = (np.percentile(rmsds([LOPE], 2, 8, fit), 75) for fit in fits)
    assert max(ours, papers) < bounded < free


@pytest.mark.parametrize("areas", [2, 15])
def test_about_two_thirds_of_true_values_lie_within_one_sd(areas):
    random = np.random.default_rng(0)
    sets = [next(trials.datasets(site, 1, seed)) for site in SITES for seed in SEEDS]
    values, totals = np.mean([trials.coverage(each, areas, random, 12) for each in sets], axis=0)
    assert 0.60 <= values <= 0.85
    assert 0.45 <= totals <= 0.90  # of only 24
