"""Seams, in forest that is the same everywhere, so that any step is the retrieval's own."""

import numpy as np
import pytest

from stacproc.grid import Tile
from stacproc.science.biomasar.seams import step_between
from tests.retrieval.scene import FOREST, TILE, Scene, density, opacity, patches

UNLEVELLED = FOREST + "[retrieval]\nblend_edges = false\n"


def striped(scene):
    """Stands that run from west to east, so that every column has the same truth."""
    agb = np.broadcast_to(patches(scene.grid, size=3)[:, :1], scene.grid.shape)
    scene.cover(100 * density(agb))
    return agb


def steps(agb, column):
    """The step at a column, and the mean step elsewhere, between bands of four columns."""
    means = np.nanmean(agb, axis=0)[column % 4 :]
    between = np.abs(np.diff(means[: len(means) // 4 * 4].reshape(-1, 4).mean(axis=1)))
    edge = column // 4 - 1
    return between[edge], np.delete(between, edge).mean()


def mosaic(scene, method, extra):
    return np.hstack([scene.map(method, extra, t)[1]["agb"] for t in (TILE, Tile(52, 11))])


def test_tiles_meet_where_moisture_varies_across_them(tmp_path):
    scene = Scene(tmp_path, (10.8, 51.3, 11.2, 51.7))
    agb, wetter = striped(scene), np.linspace(-0.6, 0.6, scene.grid.width)
    scene.radar("l", "20200701", opacity(agb, 0.5), (-20 + 2 * wetter, -12 + wetter), looks=60)
    before, _ = steps(mosaic(scene, "cci", UNLEVELLED), 225)
    edge, inside = steps(mosaic(scene, "cci", FOREST), 225)
    assert before > 15
    assert edge <= 2 * inside


def test_the_level_of_joint_meets_where_a_prior_rises_across_the_edge(tmp_path):
    scene = Scene(tmp_path, (10.8, 51.3, 11.2, 51.7))
    agb = striped(scene)
    scene.radar("l", "20200701", opacity(agb, 0.5), looks=60)
    scene.write("prior.tif", agb * np.geomspace(0.5, 2, scene.grid.width))
    scene.sections["biomass_prior"] = 'files = "prior.tif"'
    before, _ = steps(mosaic(scene, "joint", UNLEVELLED.removeprefix(FOREST)), 225)
    edge, inside = steps(mosaic(scene, "joint", ""), 225)
    assert before > 30
    assert edge <= 2 * inside


def test_pixels_piled_at_the_maximum_are_levelled_too():
    truth = np.random.default_rng(0).normal(250, 80, 5000).clip(0)
    own, target = np.minimum(1.3 * truth, 300), np.minimum(truth, 300)
    levelled = own + np.interp(own, *step_between(own, target))
    assert own.mean() - target.mean() > 30
    assert levelled.mean() == pytest.approx(target.mean(), abs=0.5)
