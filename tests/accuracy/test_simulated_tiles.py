"""The targets of benchmarks/accuracy.py that need no real data, on smaller squares."""

from dataclasses import replace

import pytest

from benchmarks.accuracy_checks import series, targets
from benchmarks.accuracy_checks.report import missed
from stacproc.simulate.biomes import BOREAL, HILLS, LADDER, RAINFOREST


def test_cci_recovers_biomass_and_clear_cuts_and_maps_unbroken_forest(shop):
    assert missed(targets.default_method(shop)) == []


def test_joint_has_a_lower_rmsd_than_cci_on_the_ladder(shop):
    assert missed(targets.joint_gain(shop)[:1]) == []


@pytest.mark.xfail(strict=True, reason="Missed: see docs/accuracy.md")
def test_joint_halves_the_bias_of_the_top_quarter(shop):
    assert missed(targets.joint_gain(shop)[1:]) == []


# The SD holds the level's error, which is one draw for a whole tile. A tile whose level happens to
# be right then has too many pixels within it, and one whose level is far off too few.
LEVEL_SHOWS = {("mountain", "cci"), ("mountain", "joint"), ("rainforest", "joint")}
LEVEL_SHOWS |= {("savanna", "cci"), ("savanna", "joint")}


@pytest.mark.parametrize("method", ["cci", "joint"])
@pytest.mark.parametrize("biome", LADDER.values(), ids=LADDER)
def test_error_bars_hold_in_each_tile(shop, biome, method, request):
    if (biome.name, method) in LEVEL_SHOWS:
        request.applymarker(pytest.mark.xfail(strict=True, reason="See docs/accuracy.md"))
    assert missed(targets.error_bars(shop, biome, method)) == []


@pytest.mark.parametrize("method", ["cci", "joint"])
def test_error_bars_hold_over_the_tiles_together(shop, method):
    assert missed(targets.pooled_error_bars(shop, method)) == []


def test_height_and_priors_set_the_level_and_rainforest_is_not_pulled_down(shop):
    assert missed(targets.unlike_forests(replace(shop, size=0.3))) == []


@pytest.mark.parametrize("method", ["cci", "joint"])
def test_plots_in_stocked_forest_do_no_harm(shop, method):
    assert missed(targets.stocked_plots(shop, method)) == []


def test_globbiomass_recovers_boreal_forest(shop):
    assert missed(targets.volume_recovery(shop)) == []


def test_harmonising_calms_stable_forest_and_keeps_clear_cuts(shop):
    assert missed(targets.harmonizing(shop, BOREAL, "cci")) == []


def test_there_are_no_seams(shop):
    # Longer edges, since on short ones a seam hardly stands out of the noise.
    assert missed(targets.no_seams(replace(shop, size=0.6), HILLS, "cci")) == []


def test_plots_remove_the_bias_on_the_other_half(shop):
    assert missed(targets.local_plots(shop, RAINFOREST, "cci")) == []


def test_a_misplaced_mosaic_is_put_back(shop):
    assert missed(targets.coregistration(shop)) == []


@pytest.mark.parametrize("biome", [HILLS, RAINFOREST], ids=lambda biome: biome.name)
def test_felling_that_no_input_shows_is_mapped_whole(shop, biome):
    assert missed(targets.felling(shop, biome)) == []


def test_the_error_of_change_is_near_the_real_one(shop):
    assert missed(targets.change_errors(replace(shop, size=0.6), HILLS)) == []


def test_planting_regrowth_and_felling_are_followed_and_other_land_is_steady(shop):
    assert missed(targets.young_forest(shop, HILLS, own_allometry=True)) == []


def test_a_series_finds_no_change_in_old_growth(shop):
    row = series.old_growth(replace(shop, size=0.15), BOREAL)
    assert row.mean_change_low < 0 < row.mean_change_high
    assert row.loss_area_ha < 0.005 * row.area_ha
