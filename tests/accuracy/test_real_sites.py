"""The targets of benchmarks/accuracy.py on real radar data."""

import pytest

from benchmarks.accuracy_checks import targets, world
from benchmarks.accuracy_checks.report import missed
from benchmarks.accuracy_checks.sites import HAINICH, JUUPAJOKI
from benchmarks.accuracy_checks.stands import STANDS
from stacproc.science.biomasar import zones


def test_hainich_agrees_with_gedi(shop, data):
    assert missed(targets.hainich(shop, data)) == []


def test_juupajoki_agrees_with_the_inventory(shop, data):
    assert missed(targets.juupajoki(shop, data)) == []


def test_mondah_has_empty_water_and_plausible_forest(shop, data):
    assert missed(targets.mondah(shop, data)) == []


@pytest.mark.parametrize("stand", STANDS)
def test_the_inventory_plots_lie_within_the_interval(shop, data, stand):
    assert missed(targets.inventory_stand(shop, data, stand)[:-1]) == []


@pytest.mark.parametrize("stand", STANDS)
def test_joint_correlates_with_inventory_plots(shop, data, stand, request):
    if stand == "oak":
        request.applymarker(pytest.mark.xfail(strict=True, reason="See docs/accuracy.md"))
    assert missed(targets.inventory_stand(shop, data, stand)[-1:]) == []


@pytest.mark.parametrize("stand", STANDS)
def test_150_plots_do_as_well_as_a_regression(shop, data, stand):
    assert missed(targets.inventory_plots(shop, data, stand)) == []


def test_the_level_from_cover_holds_on_five_continents(shop, data):
    assert missed(targets.world_level(shop, data, "cover")) == []


def test_the_interval_with_a_prior_holds(shop, data):
    assert missed(targets.world_level(shop, data, "prior")[1:]) == []


@pytest.mark.xfail(strict=True, reason="The priors themselves miss by more: see docs/accuracy.md")
def test_a_prior_brings_the_level_within_a_quarter(shop, data):
    assert missed(targets.world_level(shop, data, "prior")[:1]) == []


def test_the_zones_defaults_are_the_fit_to_all_regions(data):
    assert zones.DEFAULTS["closed_agb"] == pytest.approx(world.fitted_closed_agb(data), abs=1)


def test_managed_mangroves_are_steady_and_a_clearing_has_its_year(shop, data):
    assert missed(targets.real_years(shop, data)) == []


MISSED = pytest.mark.xfail(
    strict=True, reason="Thirty noisy points cannot fix a level: see docs/accuracy.md"
)


@pytest.mark.parametrize(
    "site", [pytest.param(HAINICH, marks=MISSED), JUUPAJOKI], ids=lambda site: site.name
)
def test_thirty_points_remove_the_bias_on_the_other_half(shop, data, site):
    assert missed(targets.reference_points(shop, data, site, "joint")) == []
