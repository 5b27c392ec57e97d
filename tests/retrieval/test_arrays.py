"""The array routines, each against a plain twin or a value worked out by hand."""

import numpy as np
import pytest
from pyproj import Geod
from scipy import ndimage

from stacproc import InputError
from stacproc.grid import Grid, Tile
from stacproc.science import incidence, resample
from stacproc.science.biomasar import coregister, merge
from stacproc.science.biomasar.binning import Binned
from stacproc.science.biomasar.speckle import SpeckleFilter
from stacproc.text import decode


@pytest.mark.parametrize(
    ("name", "bounds"),
    [
        ("N52E010", (10, 51, 11, 52)),
        ("N00E011", (11, -1, 12, 0)),
        ("S03W180", (-180, -4, -179, -3)),
    ],
)
def test_tiles_are_named_by_their_north_west_corner(name, bounds):
    tile = Tile.parse(name)
    assert (tile.id, tile.bounds, tile.grid().shape) == (name, bounds, (1125, 1125))
    assert Tile.at(bounds[0] + 360.5, bounds[1] + 0.5) == tile


@pytest.mark.parametrize("name", ["N91E010", "N52E180", "52N010E", "../N52E010", ""])
def test_a_wrong_tile_is_refused(name):
    with pytest.raises(InputError, match="north-west corner"):
        Tile.parse(name)


def test_pixel_areas_agree_with_the_geodesic_area():
    grid = Grid.covering((10, 60, 10.01, 61), 100)
    square_m, _ = Geod(ellps="WGS84").polygon_area_perimeter(
        [10, 10.01, 10.01, 10], [60, 60, 61, 61]
    )
    assert grid.row_areas_ha.sum() == pytest.approx(square_m / 1e4, rel=1e-7)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_text_reads_alike_in_any_encoding(encoding):
    assert decode("name = 'Lopé'\r\nq = 1\r\n".encode(encoding)) == "name = 'Lopé'\nq = 1\n"


def test_binned_statistics_match_one_class_at_a_time():
    random = np.random.default_rng(0)
    classes, decibels = random.choice([0, 2, 3], 3001), random.normal(-14, 2, 3001)
    bins = Binned(classes, decibels, 5)
    for index in (0, 2, 3):
        own = decibels[classes == index]
        assert bins.quantile(0.5)[index] == pytest.approx(np.median(own), abs=0.002)
    assert np.isnan(bins.quantile(0.5)[[1, 4]]).all()


def test_bilinear_keeps_a_ramp_in_place_and_a_gap_as_it_is():
    ramp = resample.bilinear(np.tile((np.arange(16) + 0.5) / 16, (16, 1)), (25, 25))
    assert ramp[3, 1:-1] == pytest.approx((np.arange(1, 24) + 0.5) / 25, abs=1e-6)
    holed = np.full((16, 16), 7.0)
    holed[:, 8:] = np.nan
    finer = resample.bilinear(holed, (32, 32))
    assert finer[:, :16] == pytest.approx(7)
    assert np.isnan(finer[:, 16:]).all()


def test_box_mean_matches_a_sliding_window():
    values = np.random.default_rng(0).random((12, 15)).astype(np.float32)
    values[4, 5] = np.nan
    twin = ndimage.generic_filter(values, np.nanmean, 5, mode="constant", cval=np.nan)
    assert resample.box_mean(values, 2) == pytest.approx(twin, abs=1e-5)


@pytest.mark.parametrize(("ascending", "expected"), [(True, 28.0), (False, 48.0)])
def test_a_slope_that_faces_the_radar_lowers_the_incidence(ascending, expected):
    # The land rises by 10° to the east, and an ascending pass looks east.
    grid = Grid.covering((0, 0, 0.01, 0.01))
    dem = np.tile(grid.longitudes * 111_195 * np.tan(np.radians(10)), (grid.height, 1))
    look = incidence.look_direction(0, ascending)
    angle = incidence.local_incidence(38.0, look, incidence.slopes(dem, grid))
    assert angle == pytest.approx(expected, abs=0.25)


def test_incidence_runs_across_a_whole_swath_but_not_across_a_clip():
    grid, east = Grid.covering((0, 0, 2.25, 0.25), 40), (1.0, 0.0)
    swath = np.array([(0, 0), (2.25, 0), (2.25, 1.5), (0, 1.5)], float)
    angle = incidence.swath_incidence(grid, swath, east)
    assert angle[0, [0, -1]] == pytest.approx((30, 46), abs=0.1)
    assert incidence.swath_incidence(grid, swath / 3, east) == 38


def test_terrain_weight():
    weights = merge.terrain_weight(np.float32([38, 45, 28, 70, np.nan]))
    assert weights == pytest.approx([1, 1 - 0.12932 / 0.3, 0, 0, 1], abs=1e-4)


def test_speckle_filter_gains_the_looks_it_claims_and_keeps_each_level():
    random, speckle = np.random.default_rng(0), SpeckleFilter((200, 200))
    images = [level * random.gamma(10, 0.1, (200, 200)).astype(np.float32) for level in (1, 2, 4)]
    for image in images:
        speckle.learn(image)
    filtered, gain = speckle.apply(images[1])
    assert filtered.mean() == pytest.approx(2, rel=0.01)
    assert filtered.mean() ** 2 / filtered.var() == pytest.approx(10 * gain, rel=0.1)
    assert gain > 2.5
    noises = [speckle.apply(image)[0].ravel() for image in images[:2]]
    assert speckle.correlation == pytest.approx(np.corrcoef(*noises)[0, 1], abs=0.02)


def test_coregistration_finds_and_undoes_a_shift():
    random = np.random.default_rng(0)
    cover = ndimage.gaussian_filter(random.random((200, 200)), 1.5).astype(np.float32)
    power = ndimage.shift(cover, (1.4, -2.0), mode="nearest") ** 4
    shift = coregister.find_shift(power, coregister.edges_of(cover))
    assert shift == pytest.approx((-1.4, 2.0), abs=0.1)
    back = coregister.shifted(power, shift)
    assert np.corrcoef(back[9:-9, 9:-9].ravel(), cover[9:-9, 9:-9].ravel())[0, 1] > 0.97
    noise = random.random((200, 200)).astype(np.float32)
    assert coregister.find_shift(noise, coregister.edges_of(cover)) is None


def test_clearings_do_not_lower_a_class_of_forest():
    random = np.random.default_rng(0)
    classes, decibels = np.repeat([0, 1, 3], 5000), random.normal(-12, 0.7, 15_000)
    decibels[5000:6500] -= 5  # three tenths of the second class
    assert Binned(classes, decibels, 4).quantile(0.5)[1] < -12.35
    standing = Binned(classes, decibels, 4).without_low_outliers()
    assert standing.quantile(0.5)[[0, 1, 3]] == pytest.approx([-12] * 3, abs=0.06)
    assert standing.counts == pytest.approx([4886, 3420, 0, 4886], rel=0.02)
