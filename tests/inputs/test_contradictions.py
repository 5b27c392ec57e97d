"""Layers held against each other, on stands whose cover, height and biomass agree."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

from stacproc import InputError
from stacproc.science.codes import Land
from stacproc.science.contradictions import reconcile

EAST = np.broadcast_to(np.arange(120) >= 70, (120, 120))


def landscape(seed=0, most=300, open_share=0.35):
    random = np.random.default_rng(seed)
    stands = random.uniform(5, most, (12, 12)) * (random.random((12, 12)) > open_share)
    agb = np.kron(stands, np.ones((10, 10))).astype(np.float32)
    cover = 100 * (1 - np.exp(-agb / 70))
    land = np.where(cover > 10, Land.FOREST, Land.CROP).astype(np.uint8)
    return cover, land, (agb / 3.5) ** (1 / 1.2), agb


COVER, LAND, HEIGHT, AGB = landscape()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.floats(20, 420), st.floats(0, 1))
def test_layers_that_agree_are_given_back_as_they_are(seed, most, open_share):
    cover, land, height, agb = landscape(seed, most, open_share)
    found = reconcile(cover, land, height, [agb])
    assert not found.warnings
    assert found.cover is cover and found.land is land
    assert found.height is height and found.priors[0] is agb


def test_zeros_under_forest_become_gaps_and_those_of_open_land_stay():
    found = reconcile(COVER, LAND, HEIGHT * ~EAST, [AGB, AGB * ~EAST])
    for layer, truth in ((found.height, HEIGHT), (found.priors[1], AGB)):
        assert np.isnan(layer[EAST & (COVER > 5)]).all()
        assert np.array_equal(layer[:, :68], truth[:, :68])
    assert [said.split()[0] for said in found.warnings] == ["[canopy_height]", "[biomass_prior.2]"]


def test_a_coarse_layers_ramp_towards_its_zeros_goes_with_them():
    ramp = uniform_filter(np.float32(~EAST), 9).round(4)
    (prior,) = reconcile(np.full(EAST.shape, 90.0), priors=[200 * ramp]).priors
    assert np.nanmin(prior) > 170 and np.isfinite(prior[:, :66]).all()


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ({"height": HEIGHT / 0.3048}, r"\[canopy_height\] is above 60 m.*feet"),
        ({"priors": [10 * AGB]}, r"\[biomass_prior\] is above 1,000 Mg/ha.*0\.1"),
        ({"land": np.where(LAND == Land.FOREST, Land.WATER, LAND)}, "'water' in most.*`legend`"),
        ({"land": np.where(LAND == Land.FOREST, Land.CROP, Land.FOREST)}, "'crop' in most"),
    ],
)
def test_a_layer_that_is_wrong_as_a_whole_is_refused(layers, cause):
    with pytest.raises(InputError, match=cause):
        reconcile(COVER, **layers)


def test_the_tallest_forests_pass_once_their_unit_is_vouched_for():
    tall = 2.3 * HEIGHT
    assert reconcile(COVER, height=tall, stated=["canopy_height"]).height is tall


def test_a_few_impossible_trees_and_an_undeclared_fill_become_gaps():
    spiked = HEIGHT.copy()
    spiked[::30, ::30] = np.linspace(86, 99, 16).reshape(4, 4)
    assert np.array_equal(np.isnan(reconcile(COVER, height=spiked).height), spiked > 85)
    found = reconcile(COVER, None, np.where(EAST, 90, HEIGHT), [np.where(EAST, 255, AGB / 2)])
    assert np.isnan([found.height[EAST], found.priors[0][EAST]]).all()
    assert ["nodata = 90" in found.warnings[0], "nodata = 255" in found.warnings[1]] == [True] * 2


def test_water_under_part_of_the_forest_has_no_class():
    found = reconcile(COVER, np.where(EAST, np.uint8(Land.WATER), LAND))
    assert (found.land[EAST & (COVER > 20)] == Land.UNKNOWN).all()
    assert (found.land[EAST & (COVER == 0)] == Land.WATER).all() and "water" in found.warnings[0]


@pytest.mark.parametrize("witness", [{"land": LAND}, {"height": HEIGHT}])
def test_cover_that_is_blank_under_half_of_a_closed_forest_is_a_gap(witness):
    found = reconcile(COVER * ~EAST, **witness)
    assert np.isnan(found.cover[EAST & (HEIGHT > 10)]).all() and "[tree_cover]" in found.warnings[0]
    assert not reconcile(COVER * ~EAST / 3, **witness).warnings  # as in dry woodland


@pytest.mark.parametrize(
    ("layers", "word"),
    [
        ({"height": HEIGHT / 100}, "under 1.5 m"),
        ({"height": HEIGHT / 2 + 25}, "not elevation"),
        ({"height": HEIGHT, "priors": [AGB / 10]}, "too little biomass"),
    ],
)
def test_other_signs_of_a_wrong_unit_or_file_are_named(layers, word):
    (warning,) = reconcile(COVER, **layers).warnings
    assert word in warning
