"""`retrieve` on cubes as users hold them."""

import json
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox

import stacproc
from stacproc import InputError
from tests.cubes.forest import FOREST, layer, radar, stands, utm
from tests.retrieval.scene import P1, P2, density

METHODS = ("cci", "joint", "globbiomass")
GRID = utm()
AGB = stands(GRID)


@pytest.fixture(scope="module")
def inputs():
    return {
        "c_band": radar("c", dict.fromkeys(("2020-06-01", "2020-09-01"), AGB), GRID),
        "l_band": radar("l", {"2020-07-01": AGB}, GRID),
        "tree_cover": layer(100 * density(AGB), GRID),
        "forest": FOREST,
    }


@pytest.fixture(scope="module")
def plain(inputs):
    return stacproc.retrieve(**inputs)


@pytest.mark.parametrize(
    "grid",
    [
        utm(pixel=20),
        utm(pixel=1000),
        utm(epsg=3035, corner=(4_300_000, 3_100_000)),
        utm(epsg=3413, corner=(-2_500_000, 1_000_000)),
        GeoBox.from_bbox((179.95, 51.9, 180.07, 52.02), 4326, resolution=0.001),
    ],
    ids=["20 m", "1 km", "LAEA", "polar", "across 180°"],
)
@pytest.mark.parametrize("method", ["cci", "joint"])
def test_the_truth_is_recovered_on_any_grid(grid, method):
    agb = stands(grid, size=12)
    cube, cover = radar("l", {"2020-07-01": agb}, grid, 500), layer(100 * density(agb), grid)
    maps = stacproc.retrieve(l_band=cube, tree_cover=cover, forest=FOREST, method=method)
    assert (maps.agb.dims, maps.agb.odc.geobox.crs) == (("year", "y", "x"), grid.crs)
    assert tuple(maps.agb.odc.geobox.transform) == pytest.approx(tuple(grid.transform))
    allowed = 0.08 if method == "cci" else 0.05  # its check lets it lie 6 % below the posterior
    assert float(maps.agb.mean()) == pytest.approx(agb.mean(), rel=allowed)
    assert np.std(maps.agb.values[0] - agb) < 0.2 * agb.mean()


def as_stackstac(cube):
    """A band dimension, float64, pixels labelled by their corners, and the CRS as `epsg`."""
    array = (
        cube.to_dataarray("band")
        if isinstance(cube, xr.Dataset)
        else cube.expand_dims(band=["data"])
    )
    array = array.drop_vars("spatial_ref").astype(float).transpose(..., "band", "y", "x")
    return array.assign_coords(x=array.x.values - 50, y=array.y.values + 50, epsg=32632)


def with_fill(cube):
    cube = xr.concat(
        [
            cube,
            cube.isel(time=[0]).assign_coords(time=[np.datetime64("2020-12-01", "ns")]) * np.nan,
        ],
        "time",
    )
    return cube.fillna(-32768).map(lambda plane: plane.assign_attrs(nodata=-32768))


def in_slices(cube):
    north, south = cube.where(cube.y > cube.y[70]), cube.where(cube.y < cube.y[50])
    return xr.concat([south.assign_coords(time=cube.time + pd.Timedelta("25s")), north], "time")


@pytest.mark.parametrize(
    "saved",
    [
        as_stackstac,
        with_fill,
        in_slices,
        lambda cube: cube.chunk(time=1, x=50),
        lambda cube: cube.isel(y=slice(None, None, -1), time=[1, 0]).transpose("x", "time", "y"),
        lambda cube: cube.rename(vh="VH").assign(mask=cube.vh > 0),
        lambda cube: cube.vh,
    ],
    ids=["stackstac", "fill", "slices", "lazy", "turned", "capitals", "one band"],
)
def test_a_cube_as_users_hold_it_gives_the_same_map(inputs, plain, saved):
    maps = stacproc.retrieve(**inputs | {"c_band": saved(inputs["c_band"])})
    xr.testing.assert_allclose(maps, plain)


def test_layers_as_users_hold_them_give_the_same_map(inputs):
    height, classes = (AGB / P1) ** (1 / P2), np.where(AGB > 0, 10, 30)
    clean = {"canopy_height": layer(height, GRID, 2020), "land_cover": layer(classes, GRID)}
    years = xr.concat([layer(0 * height, GRID, 2010), layer(height / 0.3048, GRID, 2020)], "time")
    held = {
        "tree_cover": as_stackstac(inputs["tree_cover"]),
        "canopy_height": years.assign_attrs(units="ft"),
        "land_cover": layer(np.where(AGB > 0, 1, 2), GRID).to_dataset(name="label"),
        "legend": "dynamic_world",
    }
    xr.testing.assert_allclose(
        *(stacproc.retrieve(**inputs | one) for one in (clean, held)), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("name", "spoilt", "words"),
    [
        ("c_band", lambda cube: 10 * np.log10(cube), "decibels"),
        ("l_band", lambda cube: (cube * 10**8.3) ** 0.5, "DN"),
        ("c_band", lambda cube: cube.drop_vars("spatial_ref").drop_attrs(), "no CRS"),
        ("c_band", lambda cube: cube.drop_vars("time"), "date of each image"),
        ("c_band", lambda cube: cube.rename(vh="red"), "vv, vh, hh or hv"),
        ("c_band", lambda cube: cube.vh.values, "xarray"),
        ("c_band", lambda cube: cube.assign_coords(x=cube.x / 10, y=cube.y / 10), "pixels of 10 m"),
        ("l_band", lambda cube: cube.assign_coords(x=cube.x + 50), "not on the grid"),
        ("tree_cover", lambda cover: cover[1:], "not on the grid"),
        ("tree_cover", lambda cover: cover.odc.assign_crs(32633), "not on the grid"),
        ("tree_cover", lambda cover: cover / 100, "not in percent"),
        ("tree_cover", lambda cover: cover * np.nan, "no values"),
        ("tree_cover", lambda cover: None, "needed"),
        ("forest", lambda forest: {"q": 7}, "from 0.001 to 1"),
        ("forest", lambda forest: {"max_biomass": 300}, "max_biomass"),
    ],
)
def test_a_wrong_argument_is_named(inputs, name, spoilt, words):
    with pytest.raises(InputError, match=f"`{name}`.*{words}"):
        stacproc.retrieve(**inputs | {name: spoilt(inputs[name])})


def test_a_grid_past_the_limit_is_refused_unread():
    grid = utm(side=5000, pixel=30)
    huge = (
        layer(0, grid).copy(data=da.zeros(grid.shape.yx)).expand_dims(time=pd.to_datetime(["2020"]))
    )
    with pytest.raises(InputError, match="`c_band` has 25,000,000 pixels"):
        stacproc.retrieve(c_band=huge.rename("vh"), tree_cover=huge)


def test_memory_is_flat_in_the_number_of_dates():
    grid = utm(side=300)
    agb = stands(grid)
    image, cover = radar("c", {"2020-01-01": agb}, grid).vh[0], layer(100 * density(agb), grid)
    peaks = []
    for count in (2, 12, 60):  # the first run imports, which is slow to trace
        noise = da.random.default_rng(0).gamma(30, 1 / 30, (count, *grid.shape), chunks=(1, -1, -1))
        dates = pd.date_range("2020-01-01", periods=count, freq="3D")
        cube = (
            image.drop_vars("time") * xr.DataArray(noise, {"time": dates}, ("time", "y", "x"))
        ).rename("vh")
        if peaks:
            tracemalloc.start()
        maps = stacproc.retrieve(c_band=cube, tree_cover=cover, method="joint")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (maps.observations == count).all()
    assert peaks[2] - peaks[1] < 5 * agb.nbytes  # of 48 more images


def test_the_result_is_saved_and_totalled(plain, tmp_path):
    plain.to_netcdf(tmp_path / "maps.nc")
    facts = json.loads(xr.load_dataset(tmp_path / "maps.nc").attrs["stacproc"])
    assert facts["years"]["2020"]["level"]["basis"] == "profile"
    assert plain.attrs["level"].startswith("Set by [forest]")
    (row,) = stacproc.stats(plain, aoi=GRID.extent.buffer(-1).to_crs(4326, 500).geom, year=2020)
    assert row.total_agb_mg == pytest.approx(float(plain.agb.sum()), rel=0.003)


def test_points_and_outlines_of_plots_set_the_level(inputs):
    random, half = np.random.default_rng(0), 0.0005
    rows, columns = 6 * random.integers(20, size=(2, 40)) + 3
    points = [
        GRID[r : r + 1, c : c + 1].extent.to_crs(4326).centroid.geom
        for r, c in zip(rows, columns, strict=True)
    ]
    for size in (0, half):
        shapes = [shapely.buffer(point, size) if size else point for point in points]
        table = pd.DataFrame({"agb": 1.5 * AGB[rows, columns], "wkt": shapely.to_wkt(shapes)})
        maps = stacproc.retrieve(**inputs, method="joint", plots=table)
        assert float(maps.agb.mean()) == pytest.approx(1.5 * AGB.mean(), rel=0.04)
        assert maps.attrs["level"].startswith("Set by your plots")


def spoil(values, how, random):
    """As real layers are: with scattered gaps, a lake, a clipped half, or only one value."""
    values, gap = values.astype(np.float32), np.nan if "gaps" in how else 0
    if "scattered" in how:
        values[random.random(values.shape) < 0.3] = gap
    elif "half" in how:
        values[:, : values.shape[1] // 2] = gap
    elif "all" in how:
        values[:] = gap
    return np.full_like(values, values.max()) if how == "uniform" else values


FLAWS = st.sampled_from(
    [
        "none",
        "uniform",
        *(f"{a} {b}" for a in ("scattered", "half", "all") for b in ("gaps", "zeros")),
    ]
)
OPTIONAL = ("land_cover", "canopy_height", "biomass_prior", "loss_year", "q")


@settings(
    max_examples=100,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    method=st.sampled_from(METHODS),
    harmonize=st.booleans(),
    shape=st.tuples(*[st.sampled_from([2, 3, 9, 40, 41])] * 2),
    pixel=st.sampled_from([20, 100, 1000]),
    bands=st.dictionaries(
        st.sampled_from("cl"),
        st.sampled_from(["none", "scattered gaps", "half zeros", "uniform"]),
        min_size=1,
    ),
    cover=st.sampled_from(
        ["none", "none", "uniform", "scattered gaps", "half gaps", "half zeros", "all zeros"]
    ),
    others=st.dictionaries(st.sampled_from(OPTIONAL), FLAWS),
    seed=st.integers(0, 9),
)
def test_any_mix_of_layers_gives_a_finite_map_where_there_is_radar_or_a_clear_error(
    method, harmonize, shape, pixel, bands, cover, others, seed
):
    grid, random = utm(side=41, pixel=pixel)[: shape[0], : shape[1]], np.random.default_rng(seed)
    agb = stands(grid, size=3, seed=seed)
    true = {
        "land_cover": np.where(
            agb > 0, random.choice([10, 10, 95], shape), random.choice([30, 40, 50, 60, 80], shape)
        ),
        "canopy_height": (agb / P1) ** (1 / P2),
        "biomass_prior": agb,
        "loss_year": random.choice([0, 0, 0, 5, 20, 21], shape),
        "q": np.full(shape, 0.06),
    }
    given = {
        name: layer(spoil(true[name], how, random), grid, 2015) for name, how in others.items()
    }
    given["forest"] = {"q": given.pop("q", None)}
    given["tree_cover"] = layer(spoil(100 * density(agb), cover, random), grid)
    seen = np.zeros((2, *shape), bool)
    for band, how in bands.items():
        cube = radar(band, dict.fromkeys(("2020-07-01", "2021-07-01"), agb), grid, 10).to_dataarray(
            "band"
        )[0]
        given[f"{band}_band"] = cube.copy(data=[spoil(one, how, random) for one in cube.values])
        seen |= given[f"{band}_band"].values > 0
    try:
        maps = stacproc.retrieve(**given, method=method, harmonize=harmonize)
    except InputError as error:
        assert "tree_cover" in str(error)
        return
    used = (maps.observations > 0).values | (maps.retrieval_flags > 0).values
    assert (used <= seen).all() and (len(bands) > 1 or (used == seen).all())
    for name in ("agb", "agb_sd"):
        assert (np.isfinite(maps[name].values) == used).all()
        assert 0 <= maps[name].min() <= maps[name].max() < 3000
