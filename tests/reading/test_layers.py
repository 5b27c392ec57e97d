"""Tree cover, loss, land cover and what a reader says that it has read."""

import numpy as np
import pytest

from stacproc.errors import InputError
from stacproc.grid import Grid
from stacproc.inputs.climate import zone_shares
from stacproc.inputs.scenes import LeftOut
from stacproc.science.biomasar.zones import ZONES
from stacproc.science.codes import Land
from tests.support.reading import L_GRID, YEAR, Frame

FINE = Frame.within(L_GRID, 4)


def repeated(*values, dtype="uint8"):
    """Columns of the grid, whose source pixels take the values in turn."""
    return np.resize(np.repeat(values, 4), FINE.shape[1]).astype(dtype) * FINE.full(1, dtype)


def test_zero_cover_and_missing_cover_stay_apart(inputs):
    west = FINE.cut(slice(None), slice(0, 140))
    cover = west.full(0, "uint8")
    cover[:, 102:], cover[:20, :8], cover[20:21, 120:] = 84, 254, 200
    inputs.add("tree_cover", west, {"data": cover})
    expected = np.tile([0.0] * 25 + [42] + [84] * 9 + [np.nan] * 10, (L_GRID.height, 1))
    expected[:5, :2] = np.nan
    np.testing.assert_allclose(inputs.reader(L_GRID).tree_cover(YEAR, L_GRID), expected, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["uint8", "float64"])
def test_cover_from_a_class_map_is_the_share_of_valid_pixels(inputs, dtype):
    classes = FINE.full(30, dtype)
    classes[0::4], classes[1::4, :40], classes[2::4, 80:] = 10, 95, 0
    inputs.add("tree_cover", FINE, {"data": classes}, nodata=0)
    cover = inputs.reader(L_GRID, tree_cover={"tree_classes": [10, 95]}).tree_cover(YEAR, L_GRID)
    np.testing.assert_allclose(cover[3], [50] * 10 + [25] * 10 + [100 / 3] * 25, rtol=1e-5)


@pytest.mark.parametrize(
    "cover",
    [
        repeated(10, 30, 40, 50, 80),
        repeated(0, 10, 30, 40, 80),
        repeated(10, 80),
        repeated(1, 2, 3),
        repeated(0, 1),
        repeated(1, 2, 5, 7, 11),
        repeated(20, 40, 112, 126),
        repeated(11, 50, 130, 210),
        repeated(3, 3, 3, 12, 15, 21, 24, 33, 39),  # MapBiomas
        repeated(11, 21, 22, 41, 41, 42, 43, 52, 71, 81, 82, 90),  # NLCD
        repeated(0, 1, 1, 1, 1, 2, 4, 5, 6),  # Dynamic World
        repeated(3, 15, 33),
        repeated(112, 211, 311, 512, dtype="uint16"),  # CORINE
        repeated(0, 0.35, 0.9, dtype="float32"),
    ],
)
def test_classes_or_fractions_given_as_percent_are_refused(inputs, cover):
    inputs.add("tree_cover", FINE, {"data": cover})
    with pytest.raises(InputError, match=r"not in percent.*`tree_classes`"):
        inputs.reader(L_GRID).tree_cover(YEAR, L_GRID)


@pytest.mark.parametrize(
    "cover",
    [
        repeated(0),
        repeated(100),
        repeated(0, 80),
        repeated(0, 20, 50, 90),
        repeated(*range(0, 101, 10)),
        repeated(*range(12)),
        repeated(0, 5, 18, 38, 63, 88),
        repeated(0, 11, 22, 33, 44),
        repeated(14, 15, 17, 18, 21, 26, 30, 37, 38, 45, 51),  # a few stands of dry forest
        repeated(3, 8, 14, 15, 21, 26),
        repeated(0, 71, 84, 85, 85, 85, 88),
        repeated(*[0] * 40, 1, 1, 1, 2),
    ],
)
def test_plain_landscapes_are_not_taken_for_class_maps(inputs, cover):
    inputs.add("tree_cover", FINE, {"data": cover})
    np.testing.assert_allclose(inputs.reader(L_GRID).tree_cover(YEAR, L_GRID), cover[::4, ::4])


@pytest.mark.parametrize(("dated", "keys"), [(2010, {}), (2023, {"year": 2010})])
def test_hansen_loss_counts_from_the_cover_to_the_map(inputs, dated, keys):
    layers = {
        "data": repeated(77),
        "loss_year": repeated(0, 10, 11, 20, 21),
        "datamask": repeated(*[1] * 43, 2, 0),
    }
    inputs.add("tree_cover", FINE, layers, time=f"{dated}-12-31T00:00:00Z")
    reader = inputs.reader(L_GRID, tree_cover=keys)
    assert reader.loss_years(YEAR, L_GRID)[0, :5].tolist() == [0, 0, 2011, 2020, 0]
    assert reader.land_cover(YEAR, L_GRID)[0, -3:].tolist() == [0, Land.WATER, 0]
    np.testing.assert_allclose(reader.tree_cover(YEAR, L_GRID)[0, -3:], [77, 77, np.nan])


def test_layers_that_the_profile_lacks(inputs):
    inputs.add("tree_cover", FINE, {"data": repeated(77)})
    reader = inputs.reader(L_GRID)
    assert reader.loss_years(YEAR, L_GRID) is None
    assert reader.dem(L_GRID) is None
    assert (reader.land_cover(YEAR, L_GRID) == Land.UNKNOWN).all()
    assert reader.acquisitions("l", YEAR, L_GRID) == []


@pytest.mark.parametrize(
    ("legend", "codes"),
    [
        ("worldcover", (10, 30, 40, 50, 60, 70, 80, 90, 0, 95)),
        ("cci", (62, 130, 11, 190, 201, 220, 210, 180, 255, 170)),
        ("cgls", (124, 20, 40, 50, 60, 70, 200, 90, 0)),
        ("io", (2, 11, 5, 7, 8, 9, 1, 4, 10)),
        ("Dynamic World", (1, 5, 4, 6, 7, 8, 0, 3)),
        ({"Trees": [3, 4], "pasture": 15, "cropland": [39], "built-up": ["24"]}, (4, 15, 39, 24)),
    ],
)
def test_legends(inputs, legend, codes):
    inputs.add("land_cover", FINE, {"data": repeated(*codes)})
    land = inputs.reader(L_GRID, land_cover={"legend": legend}).land_cover(YEAR, L_GRID)
    names = [
        "FOREST",
        "OPEN",
        "CROP",
        "BUILT",
        "BARE",
        "ICE",
        "WATER",
        "WETLAND",
        "UNKNOWN",
        "MANGROVE",
    ]
    assert land.dtype == np.uint8
    assert [Land(code).name for code in land[0, : len(codes)]] == names[: len(codes)]


def test_the_majority_is_taken_after_codes_are_grouped(inputs):
    cell = np.array([20] * 5 + [30] * 5 + [40] * 6, "uint8").reshape(4, 4)
    inputs.add("land_cover", FINE, {"data": np.tile(cell, L_GRID.shape)})
    land = inputs.reader(L_GRID, land_cover={"legend": "worldcover"}).land_cover(YEAR, L_GRID)
    assert (land == Land.OPEN).all()


def test_the_wrong_legend_is_refused_and_the_right_one_named(inputs):
    inputs.add("land_cover", FINE, {"data": repeated(1, 2, 5, 11)})
    with pytest.raises(InputError, match='Set `legend` to "io"'):
        inputs.reader(L_GRID, land_cover={"legend": "worldcover"}).land_cover(YEAR, L_GRID)


def test_codes_that_fit_two_legends_get_both_with_their_forest(inputs):
    inputs.add("land_cover", FINE, {"data": repeated(0, 1, 2, 4)})
    with pytest.raises(InputError, match=r'"dynamic_world".* 1 is forest.*"io".* 2 is forest'):
        inputs.reader(L_GRID, land_cover={"legend": "worldcover"}).land_cover(YEAR, L_GRID)


def test_large_codes_are_refused_by_a_legend_and_read_by_a_table(inputs):
    inputs.add("land_cover", FINE, {"data": repeated(311, 512, 211, dtype="uint16")})
    with pytest.raises(InputError, match=r"lacks: 211, 311, 512\. Give its classes as a table"):
        inputs.reader(L_GRID, land_cover={"legend": "cci"}).land_cover(YEAR, L_GRID)
    reader = inputs.reader(L_GRID, land_cover={"legend": {"forest": [311], "water": [512]}})
    assert reader.land_cover(YEAR, L_GRID)[0, :3].tolist() == [Land.FOREST, Land.WATER, 0]
    assert "lacks, such as 211" in reader.warnings(YEAR)[0]


def test_cover_of_a_few_odd_values_is_read_with_a_warning_that_a_scale_ends(inputs):
    inputs.add("tree_cover", FINE, {"data": repeated(12, 21, 21, 23, 37)})
    for keys, count in (({}, 1), ({"scale": 1}, 0)):
        reader = inputs.reader(L_GRID, tree_cover=keys)
        assert reader.tree_cover(YEAR, L_GRID)[0, 0] == pytest.approx(12)
        assert ["as a class map does" in said for said in reader.warnings(YEAR)] == [True] * count


@pytest.mark.parametrize(("codes", "warned"), [((3, 15), True), ((30, 60), False)])
def test_tree_classes_of_another_legend_are_told_from_a_treeless_tile(inputs, codes, warned):
    inputs.add("tree_cover", FINE, {"data": repeated(*codes)})
    reader = inputs.reader(L_GRID, tree_cover={"tree_classes": [10]})
    assert not reader.tree_cover(YEAR, L_GRID).any() and bool(reader.warnings(YEAR)) == warned


def test_percent_is_not_taken_for_classes(inputs):
    inputs.add(
        "tree_cover", FINE, {"data": np.random.default_rng(0).integers(0, 101, FINE.shape, "u1")}
    )
    with pytest.raises(InputError, match="Remove `tree_classes`"):
        inputs.reader(L_GRID, tree_cover={"tree_classes": [10]}).tree_cover(YEAR, L_GRID)


@pytest.mark.parametrize("zero", [0, 2000])
def test_the_year_of_a_loss_is_that_of_most_of_it_up_to_the_maps(inputs, zero):
    codes = FINE.full(0, "uint16")
    codes[0::4, :8], codes[1::4, :4], codes[2::4, :4], codes[3::4, 4:8] = 12, 18, 18, 3
    layers = {"data": repeated(77), "loss_year": np.where(codes, codes + zero, 0).astype("uint16")}
    inputs.add("tree_cover", FINE, layers, time="2005-01-01T00:00:00Z")
    reader = inputs.reader(L_GRID)
    assert reader.loss_years(2020, L_GRID)[5, :3].tolist() == [2018, 0, 0]  # 3/4, 1/4 and none
    assert reader.loss_years(2015, L_GRID, least=0.2)[5, :3].tolist() == [2012, 2012, 0]


def test_a_dem_keeps_zero_and_depressions_but_not_voids(inputs):
    inputs.add("dem", FINE, {"data": repeated(0, -400, -32768, -9999, 8000, dtype="int16")})
    dem = inputs.reader(L_GRID).dem(L_GRID)
    np.testing.assert_allclose(dem[0, :5], [0, -400, np.nan, np.nan, 8000])


def test_provenance_names_what_was_read_and_what_was_not(inputs):
    inputs.add("c_band", FINE, {"vv": FINE.full(0.1)}, id="good")
    inputs.add("c_band", FINE, {"vv": FINE.full(0.1)}, id="bad", time=f"{YEAR}-09-01T00:00:00Z")
    inputs.add("tree_cover", FINE, {"data": repeated(9)}, id="old", time="2010-01-01T00:00:00Z")
    inputs.add("tree_cover", FINE, {"data": repeated(77)}, id="near", time="2019-01-01T00:00:00Z")
    inputs.add("dem", FINE, {"data": FINE.full(9)}, id="hill", time="2011-01-01T00:00:00Z")
    reader = inputs.reader(L_GRID, c_band={"exclude": ["bad"]})
    (acquisition,) = reader.acquisitions("c", YEAR, L_GRID)
    reader.read("c", acquisition, L_GRID), reader.tree_cover(YEAR, L_GRID), reader.dem(L_GRID)
    assert reader.provenance(YEAR) == {
        "c_band": {"collection": "c_band", "items": ["good"], "year": YEAR},
        "dem": {"collection": "dem", "items": ["hill"], "year": 2011},
        "tree_cover": {"collection": "tree_cover", "items": ["near"], "year": 2019},
    }
    assert reader.left_out(YEAR) == [LeftOut("bad", "excluded by the profile")]
    assert list(reader.provenance(YEAR + 1)) == ["dem"]


@pytest.mark.parametrize("most", [255, 1000, 10_000])
def test_cover_on_a_longer_scale_is_refused(inputs, most):
    cover = np.random.default_rng(0).integers(0, most, FINE.shape).astype("uint16")
    inputs.add("tree_cover", FINE, {"data": cover})
    with pytest.raises(InputError, match=r"not in percent\. Set its `scale`"):
        inputs.reader(L_GRID).tree_cover(YEAR, L_GRID)


def test_cover_that_is_mostly_flags_is_not_taken_for_a_longer_scale(inputs):
    inputs.add("tree_cover", FINE, {"data": repeated(37, 200, 210, 211, 220, 253, 254, 255)})
    cover = inputs.reader(L_GRID).tree_cover(YEAR, L_GRID)
    np.testing.assert_allclose(cover[0, :8], [37] + [np.nan] * 7, rtol=1e-5)


def test_a_missing_parameter_raster_is_wrong_input(inputs, tmp_path):
    inputs.add("tree_cover", FINE, {"data": repeated(37)})
    with pytest.raises(InputError, match=r"There is no file .*q\.tif"):
        inputs.reader(L_GRID).raster(str(tmp_path / "q.tif"), L_GRID)


@pytest.mark.parametrize(
    ("longitude", "latitude", "zone"),
    [
        (179.3, -16.6, "tropical wet"),
        (-172.4, -13.6, "tropical wet"),
        (-25.5, 37.8, "temperate wet"),
    ],
)
def test_an_island_that_the_climate_map_lacks_has_its_latitudes_zone(longitude, latitude, zone):
    """Vanua Levu, Samoa and the Azores."""
    shares = zone_shares(Grid.covering((longitude, latitude, longitude + 0.01, latitude + 0.01)))
    assert shares[ZONES.index(zone)].min() > 0.99
