import json

import numpy as np
import pytest
import shapely
from affine import Affine
from rio_cogeo import cog_validate

import stacproc
from stacproc.analysis.totals import polygon_stats
from stacproc.grid import Grid
from stacproc.products.product import Product
from tests.support.areas import pixel_areas, write_aoi, write_esa, write_raster
from tests.support.double_sum import double_sum
from tests.support.stac_schemas import schema_errors


def read(out, layer, years):
    product = Product.open(out)
    (entry,) = product.entries("agb" if isinstance(years, int) else "agb-change", years)
    return product.read(layer, years, entry.grid)


@pytest.fixture(scope="module")
def coarse(product, tmp_path_factory):
    out = tmp_path_factory.mktemp("coarse")
    stacproc.aggregate(product, resolution=0.1, out=out)
    return out


@pytest.mark.parametrize("resolution", [0.003, 0.01, 0.07, 0.25, 0.3, 0.5, 1, 5])
def test_totals_agree_at_every_resolution(product, maps, tmp_path, resolution):
    result = stacproc.aggregate(product, resolution=resolution, out=tmp_path / "out", year=2021)

    agb, areas = maps[2021][0], pixel_areas(range(1125))
    total, area = np.nansum(agb * areas), (np.isfinite(agb) * areas).sum()
    mean, mapped, totals = (
        read(tmp_path / "out", n, 2021) for n in ("agb", "mapped_area", "agb_total")
    )
    assert np.nansum(mapped, dtype=float) == pytest.approx(area, rel=1e-6)
    assert np.nansum(mean * mapped, dtype=float) == pytest.approx(total, rel=1e-6)
    assert np.nansum(totals, dtype=float) == pytest.approx(total, rel=1e-6)
    assert result.total_agb_mg == {2021: pytest.approx(total, rel=1e-6)}


def test_a_cell_across_a_tile_edge_matches_the_double_sum(product, maps, tmp_path):
    stacproc.aggregate(product, resolution=0.03, out=tmp_path, year=2019)

    # This cell spans 10.98–11.01° E and 51.96–51.99° N: columns 1102.5–1136.25, rows 11.25–45.
    cell = Grid.covering((10.98, 51.96, 11.01, 51.99), 1 / 0.03)
    weights = pixel_areas(range(11, 45)) * np.array([0.5] + [1] * 33 + [0.25])
    weights[0] *= 0.75
    weights /= weights.sum()
    agb, sd = (layer[11:45, 1102:1137] for layer in maps[2019])
    found = [Product.open(tmp_path).read(name, 2019, cell).item() for name in ("agb", "agb_sd")]
    assert found == pytest.approx([(weights * agb).sum(), double_sum(weights * sd) ** 0.5], 1e-5)


@pytest.mark.parametrize(("pixels", "ratio"), [(10, 0.8937), (100, 0.4101), (250, 0.1998)])
def test_standard_errors_have_the_known_ratio_to_the_pixel_sd(tmp_path, pixels, ratio):
    esa = write_esa(tmp_path / "esa", 2020, np.full((500, 500), 100), 50, corner=(0, 2))
    stacproc.aggregate(esa, resolution=pixels / 1125, out=tmp_path / "out")
    np.testing.assert_allclose(read(tmp_path / "out", "agb_sd", 2020) / 50, ratio, atol=1e-4)


def test_a_large_cell_has_the_error_of_the_same_polygon(product, tmp_path):
    stacproc.aggregate(product, resolution=2, out=tmp_path, year=2019)
    row = polygon_stats(Product.open(product), shapely.box(10, 51, 12, 52), 2019)
    assert read(tmp_path, "agb_sd", 2019).item() == pytest.approx(row.mean_agb_se, rel=1e-4)


def test_a_mean_below_one_is_not_rounded_away(tmp_path):
    sparse = np.zeros((225, 225))
    sparse[::15, ::15] = 45
    stacproc.aggregate(
        write_esa(tmp_path / "esa", 2020, sparse, 1), resolution=0.2, out=tmp_path / "o"
    )
    assert read(tmp_path / "o", "agb", 2020).item() == pytest.approx(0.2, rel=1e-3)


def test_coarse_change_is_flagged_and_a_gap_is_not_a_loss(coarse):
    change, sd, flag = (read(coarse, n, (2019, 2021)) for n in ("change", "change_sd", "change_qf"))
    before, after = (read(coarse, "agb", year) for year in (2019, 2021))
    np.testing.assert_allclose(change[:8], (after - before)[:8], atol=1e-4)
    errors = [read(coarse, "agb_sd", year) for year in (2019, 2021)]
    np.testing.assert_allclose(sd[:8], np.hypot(*errors)[:8], rtol=1e-5)
    assert (flag[2, 9], flag[0, 0]) == (1, 3)
    assert after[8, 0] < before[8, 0] - 10  # a ninth of this cell is missing in 2021
    assert change[8, 0] == pytest.approx(2, abs=1e-3)
    assert np.isnan(change[9, 0])


def test_stats_of_an_aggregate_agree_with_those_of_its_source(product, coarse, tmp_path):
    aoi = write_aoi(tmp_path, shapely.box(10.4, 51.2, 11.6, 51.9), shapely.box(10, 51, 10.2, 51.3))
    (fine, _), (rough, gap) = (
        stacproc.stats(p, aoi=aoi, year=[2019, 2021]) for p in (product, coarse)
    )
    assert rough.total_agb_mg == pytest.approx(fine.total_agb_mg, rel=1e-6)
    assert rough.total_change_mg == pytest.approx(fine.total_change_mg, rel=1e-4)
    assert rough.total_agb_se_mg == pytest.approx(fine.total_agb_se_mg, rel=0.01)
    assert rough.total_agb_systematic_mg == pytest.approx(fine.total_agb_systematic_mg, rel=0.02)
    assert gap.mean_change == pytest.approx(2, abs=1e-3)


def test_an_aggregate_can_be_aggregated(product, coarse, tmp_path):
    for source, name in ((product, "direct"), (coarse, "twice")):
        stacproc.aggregate(source, resolution=0.5, out=tmp_path / name, year=2021)
    for layer, tolerance in (("agb", 1e-5), ("agb_sd", 0.02)):
        direct, twice = (read(tmp_path / name, layer, 2021) for name in ("direct", "twice"))
        np.testing.assert_allclose(twice, direct, rtol=tolerance)


def test_it_is_published_as_cogs_in_a_catalog(coarse):
    item = json.loads((coarse / "agb-change/N52E010/N52E010_2019_2021.json").read_text())
    assert item["bbox"] == [10, 51, 12, 52]
    assert item["properties"]["stacproc:aggregation"]["resolution"] == 0.1
    for name in ("change", "change_sd", "change_qf", "agb", "agb_sd"):
        assert cog_validate(coarse / "agb-change/N52E010" / item["assets"][name]["href"])[0]


def test_its_items_are_valid_stac(coarse):
    product = Product.open(coarse)
    entries = product.entries()[0], product.entries("agb-change")[0]
    assert [schema_errors(entry.item) for entry in entries] == [[], []]


def test_with_a_mask_the_mean_is_per_hectare_of_forest(fiji, tmp_path):
    transform = Affine(0.2, 0, 179.8, 0, -0.4, -16)
    mask = write_raster(tmp_path / "forest.tif", np.ones((1, 3), "uint8"), transform)
    result = stacproc.aggregate(fiji, resolution=0.4, out=tmp_path / "out", forest_mask=mask)

    coarse, across = Product.open(tmp_path / "out"), Grid.covering((179.2, -16.4, 180.8, -16), 2.5)
    np.testing.assert_allclose(coarse.read("agb", 2020, across), [[np.nan, 100, 200, np.nan]], 1e-5)
    shares = coarse.read("mapped_area", 2020, across)[0, 1:3] / across.row_areas_ha
    assert shares == pytest.approx([0.5, 1], rel=1e-5)
    assert "outside the forest mask" in result.notes[0]
    with pytest.raises(stacproc.InputError, match="full-resolution"):
        stacproc.aggregate(tmp_path / "out", resolution=1, out=tmp_path / "o", forest_mask=mask)


def test_it_can_be_repeated_after_the_source_has_grown(tmp_path):
    esa, out = write_esa(tmp_path / "esa", 2020, np.full((225, 225), 100), 9), tmp_path / "out"
    first = stacproc.aggregate(esa, resolution=0.1, out=out)
    write_esa(esa, 2020, np.full((225, 225), 100), 9, tile="N60E000", corner=(9.8, 52))
    second = stacproc.aggregate(esa, resolution=0.1, out=out)
    assert [entry.id for entry in Product.open(out).entries()] == list(second.items)
    assert second.total_agb_mg[2020] == pytest.approx(2 * first.total_agb_mg[2020])


def test_other_maps_are_never_replaced(product, coarse, fiji):
    for out in (product, fiji, coarse):
        with pytest.raises(stacproc.InputError, match="holds other maps"):
            stacproc.aggregate(product, resolution=0.5, out=out)


@pytest.mark.parametrize("resolution", [0, -1, 0.0001, 1000, float("nan"), 0.07])
def test_an_impossible_resolution_is_refused(fiji, tmp_path, resolution):
    with pytest.raises(stacproc.InputError, match="resolution"):
        stacproc.aggregate(fiji, resolution=resolution, out=tmp_path)
    assert not list(tmp_path.iterdir())
