import math
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from stacproc.grid import Grid
from stacproc.simulate.backscatter import (
    Departures,
    Scatterers,
    Signature,
    Weather,
    mean_power,
    speckled,
)
from stacproc.simulate.biomes import BOREAL, RAINFOREST
from stacproc.simulate.landscape import FINE_PER_DEGREE, Landscape, Stands
from stacproc.simulate.orbits import Swath

CALM = Weather(np.zeros(1), np.zeros(1), 0)


@pytest.mark.parametrize(("band", "opacity"), [("c", 0.59861), ("l", 0.48383)])
def test_opacity_is_that_of_the_water_cloud_with_gaps(band, opacity):
    # η (1 − 10^(−α h / 10)) for h = 14.295 m and η = 0.59944, with α of 2 and 0.5 dB/m.
    forest = replace(RAINFOREST.forest, c_attenuation_db_m=2, l_attenuation_db_m=0.5)
    grid = Grid.covering((0, 0, 0.05, 0.05), FINE_PER_DEGREE)
    surface = Departures(Landscape(replace(RAINFOREST, forest=forest), grid, 0, seed=1), band)
    stand, bare = (
        surface.scatterers(
            Stands(*(np.full(grid.shape, value) for value in (100, 14.295, eta, 80, 80)))
        )
        for eta in (0.59944, 0)
    )
    np.testing.assert_allclose(1 - stand.ground / bare.ground, opacity, rtol=1e-4)
    assert np.median(stand.canopy) == pytest.approx(opacity, rel=0.05)


def test_ground_and_canopy_add_in_power():
    channel = Signature(-20, -10, -30, ground_db_per_degree=-0.1, noise_floor_db=-40)
    shares = Scatterers(np.array([0.75, 1, 0]), np.array([0.25, 0, 0]), np.array([0, 0, 1]))
    power = mean_power(channel, shares, np.array([38, 48, 38]), CALM)
    np.testing.assert_allclose(power, np.array([0.0325, 10**-2.1, 0.001]) + 1e-4)


def test_speckle_keeps_the_mean_and_has_its_looks():
    image = speckled(np.full(200_000, 0.1), 18, np.random.default_rng(0))
    assert image.mean() == pytest.approx(0.1, rel=0.003)
    assert image.mean() ** 2 / image.var() == pytest.approx(18, rel=0.02)


def test_frost_darkens_the_forest():
    random, still = np.random.default_rng(0), np.zeros(1)
    winter, summer = (
        np.mean([Weather.draw(BOREAL.imaging, time, still, random).canopy_db for _ in range(200)])
        for time in (datetime(2020, 1, 15), datetime(2020, 7, 15))
    )
    assert winter - summer == pytest.approx(-3.1, abs=0.2)


@pytest.mark.parametrize(("ascending", "heading"), [(True, 348), (False, 192)])
def test_the_radar_looks_to_the_right_of_its_heading(ascending, heading):
    east, north = Swath(1, ascending, 0, 0, 0, 250, (30, 46)).look_direction
    assert math.degrees(math.atan2(east, north)) % 360 == pytest.approx(
        (heading + 90) % 360, abs=0.1
    )


def test_slopes_towards_the_radar_lower_the_angle_until_they_lay_over():
    swath = Swath(1, True, 0, 50, 0, 250, (30, 46))
    rise = np.tan(np.radians([0, 10, -10, 45, -55]))
    view = swath.incidence(
        np.full(5, 125.0), rise * swath.look_direction[0], rise * swath.look_direction[1]
    )
    np.testing.assert_allclose(view.angle, [38, 28, 48, 7, 93], atol=1e-6)
    assert view.layover.tolist() == [False, False, False, True, False]
    assert view.shadow.tolist() == [False, False, False, False, True]
