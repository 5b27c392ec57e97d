"""Seams, in forest that is the same everywhere, so that any step is the retrieval's own."""

import numpy as np
import pytest

from stacproc.grid import Tile
from stacproc.science.biomasar.seams import feather, level_footprint, step_between
from tests.retrieval.scene import FOREST, MAX_AGB, TILE, Scene, density, opacity, patches

UNLEVELLED = FOREST + "[retrieval]\nblend_edges = false\nlevel_strips = false\n"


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


@pytest.mark.parametrize("method", ["cci", "joint"])
def test_tiles_meet_where_moisture_varies_across_them(tmp_path, method):
    scene = Scene(tmp_path, (10.8, 51.3, 11.2, 51.7))
    agb, wetter = striped(scene), np.linspace(-0.6, 0.6, scene.grid.width)
    scene.radar("l", "20200701", opacity(agb, 0.5), (-20 + 2 * wetter, -12 + wetter), looks=60)

    def mosaic(extra):
        return np.hstack([scene.map(method, extra, t)[1]["agb"] for t in (TILE, Tile(52, 11))])

    before, _ = steps(mosaic(UNLEVELLED), 225)
    edge, inside = steps(mosaic(FOREST), 225)
    assert before > 15
    assert edge <= 2 * inside


def test_abutting_strips_meet(tmp_path):
    scene = Scene(tmp_path, (10.2, 51.2, 10.6, 51.6))
    agb, columns = striped(scene), np.arange(scene.grid.width)
    # Each strip darkens towards its far range, so the seam joins a bright side to a dark one.
    trend = 0.6 - 1.2 * (columns % 225) / 225
    for date, part in (("20200601", columns < 225), ("20200901", columns >= 225)):
        share = np.where(part, opacity(agb, 0.5), np.nan)
        scene.radar("l", date, share, (-20 + trend, -12 + trend), looks=60)
    before, _ = steps(scene.map(extra=UNLEVELLED)[1]["agb"], 225)
    edge, _ = steps(scene.map()[1]["agb"], 225)
    assert before > 30
    assert scene.map()[1]["agb"].max() <= MAX_AGB
    assert edge < before / 10


def test_a_swath_ends_without_a_step(tmp_path):
    scene = Scene(tmp_path, (10.2, 51.2, 10.6, 51.6))
    agb, columns = striped(scene), np.arange(scene.grid.width)
    scene.radar("c", "20200601", opacity(agb, 2), looks=60)
    trend = np.linspace(-0.5, 1.5, scene.grid.width)
    share = np.where(columns < 225, opacity(agb, 2), np.nan)
    scene.radar("c", "20200607", share, (-18 + trend, -13.5 + trend), looks=60)
    before, _ = steps(scene.map(extra=UNLEVELLED)[1]["agb"], 225)
    edge, inside = steps(scene.map()[1]["agb"], 225)
    assert before > 10
    assert edge <= 2 * inside


def test_holes_in_a_footprint_are_no_edge():
    random = np.random.default_rng(0)
    seen = random.random((300, 300)) > 0.05
    stock = np.where(seen, 100, 300).astype(np.float32)
    assert feather(np.where(seen, 1.0, np.nan)) is None
    assert (level_footprint(stock, seen, np.ones_like(seen)) == stock).all()


def test_land_that_differs_by_chance_across_an_edge_is_left_alone():
    random, unchanged = np.random.default_rng(0), 0
    seen = np.broadcast_to(np.arange(200) < 100, (400, 200))
    for _ in range(20):
        stock = np.kron(random.uniform(0, 300, (40, 20)), np.ones((10, 10))).astype(np.float32)
        unchanged += (level_footprint(stock, seen, np.ones_like(seen)) == stock).all()
    assert unchanged >= 17


def test_pixels_piled_at_the_maximum_are_levelled_too():
    truth = np.random.default_rng(0).normal(250, 80, 5000).clip(0)
    own, target = np.minimum(1.3 * truth, 300), np.minimum(truth, 300)
    levelled = own + np.interp(own, *step_between(own, target))
    assert own.mean() - target.mean() > 30
    assert levelled.mean() == pytest.approx(target.mean(), abs=0.5)
