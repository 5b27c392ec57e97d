"""The forest model, its look-up tables and its default parameters."""

import numpy as np
import pytest
from pydantic import ValidationError

from stacproc.grid import Grid, Tile
from stacproc.inputs.climate import zone_shares
from stacproc.science.biomasar import model, zones
from stacproc.science.biomasar.model import ForestModel
from stacproc.science.biomasar.settings import ModelSettings


def test_worked_example():
    height = model.height_from_agb(np.array(100.0), 6.5873, 1.0226)
    density = model.density_from_height(height, 0.064)
    assert (height, density) == pytest.approx((14.295, 0.59944), rel=1e-4)
    assert model.opacity(density, height, 2) == pytest.approx(0.59861, abs=1e-5)
    assert model.opacity(density, height, 0.5) == pytest.approx(0.48383, abs=1e-5)


@pytest.mark.parametrize("attenuation", [0.2, 0.5, 2.0])
def test_the_table_inverts_the_model_for_any_forest(attenuation):
    random = np.random.default_rng(0)
    for q, p1, p2 in random.uniform((0.03, 4, 1.0), (0.1, 10, 1.2), (30, 3)):
        agb = random.uniform(5, 150, 500)
        height = (agb / p1) ** (1 / p2)
        opacity = (1 - np.exp(-q * height)) * (1 - 10 ** (-attenuation * height / 10))
        found = ForestModel(q, p1, p2).invert(opacity.astype(np.float32), "l", attenuation, 200)
        assert found == pytest.approx(agb, abs=1)


def test_inversion_stops_at_zero_and_the_maximum_even_where_the_curve_is_flat():
    found = ForestModel(0.05, 22.6443, 0.4364).invert(np.float32([-3, 0, 1, 9]), "c", 2, 450)
    assert found.tolist() == [0, 0, 450, 450]


def test_globbiomass_follows_the_exponential():
    forest = ForestModel(0.05, 3, 1, beta=(0.008, 0.004))
    found = forest.invert(np.float32([1 - np.exp(-0.8)]), "l", 0.5, 380)
    assert found == pytest.approx(200, abs=0.5)


def test_every_setting_has_a_reason_and_bounds_that_hold():
    settings = ModelSettings()
    for name, group in settings:
        for key, field in type(group).model_fields.items():
            assert len(field.description) > 5, key
            if field.annotation is not bool:
                with pytest.raises(ValidationError):
                    settings.but(name, **{key: 1e9})
    with pytest.raises(ValidationError, match="frozen"):
        settings.stand.growth = 0.1


@pytest.mark.parametrize(
    ("tile", "zone"),
    [
        ("S04W068", "tropical wet"),
        ("N10E000", "tropical dry"),
        ("N52E010", "temperate wet"),
        ("S25E133", "tropical dry"),  # hot desert
        ("N40W004", "temperate dry"),
        ("N65E027", "boreal"),
        ("N68E179", "boreal"),
        ("S10W120", "tropical wet"),  # open sea
    ],
)
def test_climate_of_known_places(tile, zone):
    shares = zone_shares(Tile.parse(tile).grid(45))
    assert zones.ZONES[shares.mean(axis=(1, 2)).argmax()] == zone
    assert shares.sum(axis=0) == pytest.approx(1, abs=1e-3)


def test_defaults_cross_zone_borders_and_tile_edges_without_a_step():
    # Gabon, where rainforest and savanna climates meet.
    whole = zone_shares(Grid.covering((9, -1, 11, 1), 225))
    assert np.ptp(whole[0]) > 0.9
    maximum = zones.blended("typical_agb", whole)
    assert max(np.abs(np.diff(maximum, axis=axis)).max() for axis in (0, 1)) < 2
    assert zone_shares(Tile(1, 9).grid(225)) == pytest.approx(whole[:, :225, :225], abs=2e-4)


def test_blended_allometry_lies_between_its_zones():
    half = np.array([0.5, 0, 0.5, 0, 0])
    at_25_m = zones.blended("p1", half) * 25 ** zones.blended("p2", half)
    assert at_25_m == pytest.approx(np.sqrt(2.7544 * 25**1.3914 * 3.4957 * 25**1.1963))


def test_every_zones_closed_forest_has_trees_of_a_real_height():
    p1, p2, closed = (np.array(zones.DEFAULTS[name]) for name in ("p1", "p2", "closed_agb"))
    assert (p2 > 1).all()
    heights = model.height_from_agb(closed, p1, p2)
    assert ((heights > 15) & (heights < 40)).all()
