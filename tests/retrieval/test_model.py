"""The forest model, its look-up tables and its default parameters."""

import numpy as np
import pytest

from stacproc.grid import Grid, Tile
from stacproc.inputs.climate import zone_shares
from stacproc.science.biomasar import model, zones
from stacproc.science.biomasar.model import MOST_KINDS, BiomassModel, VolumeModel, sort_into_kinds


def forest(most, **values):
    return BiomassModel({name: np.atleast_1d(v).astype(float) for name, v in values.items()}, most)


def test_worked_example():
    height = model.height_from_agb(np.array(100.0), 6.5873, 1.0226)
    density = model.density_from_height(height, 0.064)
    assert (height, density) == pytest.approx((14.295, 0.59944), rel=1e-4)
    assert model.opacity(density, height, 2) == pytest.approx(0.59861, abs=1e-5)
    assert model.opacity(density, height, 0.5) == pytest.approx(0.48383, abs=1e-5)


def test_vegetation_level_undoes_the_ground_that_shows_through():
    dense = 0.01 * 0.2 + 0.06 * 0.8
    assert model.vegetation_level(np.array(0.01), np.array(dense), 0.8) == pytest.approx(0.06)


@pytest.mark.parametrize("attenuation", [0.2, 0.5, 2.0])
def test_tables_invert_the_model_for_every_kind_of_forest(attenuation):
    random = np.random.default_rng(0)
    q, p1, p2 = (random.uniform(*ends, 30) for ends in ((0.03, 0.1), (4, 10), (1.0, 1.2)))
    response = forest(200, q=q, p1=p1, p2=p2).response("l", attenuation)
    kinds, agb = random.integers(30, size=5000), random.uniform(5, 150, 5000)
    height = (agb / p1[kinds]) ** (1 / p2[kinds])
    opacity = (1 - np.exp(-q[kinds] * height)) * (1 - 10 ** (-attenuation * height / 10))
    assert response.invert(opacity.astype(np.float32), kinds) == pytest.approx(agb, abs=1)
    assert response.read(agb, kinds, response.opacity)[0] == pytest.approx(opacity, abs=1e-3)


def test_inversion_stops_at_zero_and_the_maximum_even_where_the_curve_is_flat():
    response = forest(450, q=0.05, p1=22.6443, p2=0.4364).response("c", 2)
    assert response.invert(np.float32([-3, 0, 1, 9]), np.zeros(4, int)).tolist() == [0, 0, 450, 450]


def test_volume_follows_the_exponential():
    values = {"beta_l": 0.004, "wood_density": 0.5, "bef": 1.2}
    model = VolumeModel({name: np.array([value]) for name, value in values.items()}, 228)
    assert model.ceiling == pytest.approx(380)
    volume = model.response("l", 0.5).invert(np.float32([1 - np.exp(-0.8)]), np.zeros(1, int))
    assert volume == pytest.approx(200, abs=0.5)


def test_kinds_keep_distinct_parameters_exactly():
    fields = {"q": np.array([[0.05, 0.05, 0.1]]), "p1": np.array([[2.0, 7.0, 7.0]])}
    kinds, values = sort_into_kinds(fields)
    assert all(values[name][kinds].tolist() == fields[name].tolist() for name in fields)


def test_kinds_stay_few_and_close_where_every_pixel_differs():
    random = np.random.default_rng(0)
    fields = {name: random.uniform(1, 2, (200, 200)) for name in ("q", "p1", "max_agb")}
    kinds, values = sort_into_kinds(fields)
    assert kinds.max() < MOST_KINDS
    assert all(values[name][kinds] == pytest.approx(fields[name], rel=0.06) for name in fields)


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
    assert ((heights > 20) & (heights < 36)).all()
