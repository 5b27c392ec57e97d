"""`stats --strata` and `--group-by`."""

import json

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import stacproc
from stacproc.analysis.class_names import class_names
from tests.support.areas import pixel_areas, pixel_box, write_esa, write_raster
from tests.support.double_sum import double_sum

QUARTER_PIXELS = Affine(1 / 4500, 0, 10, 0, -1 / 4500, 52)
RANDOM = np.random.default_rng(0)
AGB, LATER = RANDOM.integers(10, 300, (2, 40, 40))
CLASSES = np.kron(RANDOM.choice([0, 10, 20, 255], (2, 32, 32)), np.ones((5, 5))).astype("uint8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strata")
    write_esa(folder / "maps", 2020, AGB, 30)
    write_esa(folder / "maps", 2022, LATER, 30)
    for name, classes in zip(("a.tif", "b.tif"), CLASSES, strict=True):
        write_raster(folder / name, classes, QUARTER_PIXELS, nodata=255)
    return folder


def hectares(where):
    """In each pixel of the map."""
    return where.reshape(40, 4, 40, 4).mean(axis=(1, 3)) * pixel_areas(range(40))


def test_each_class_has_its_own_area_stock_and_error(folder):
    options = {"aoi": pixel_box(0, 0, 40, 40), "year": 2020, "root_shoot": 0.2}
    rows = stacproc.stats(folder / "maps", strata=folder / "a.tif", **options)
    assert [row.stratum for row in rows] == ["0", "10", "20", "no class"]
    for row, code in zip(rows, (0, 10, 20, 255), strict=True):
        areas = hectares(CLASSES[0] == code)
        expected = areas.sum(), (areas * AGB).sum(), double_sum(areas * 30) ** 0.5
        assert (row.area_ha, row.total_agb_mg, row.total_agb_se_mg) == pytest.approx(expected, 1e-4)
        assert row.co2e_per_ha == pytest.approx(row.mean_agb * 1.2 * 0.47 * 44 / 12)
        assert row.co2e_per_ha_low == pytest.approx(row.co2e_low_mg / row.area_ha, rel=1e-5)
    assert "stratum" in rows[0].record() and "later_stratum" not in rows[0].record()


def test_two_rasters_give_each_transition(folder):
    strata = [folder / "a.tif", folder / "b.tif"]
    rows = stacproc.stats(
        folder / "maps", aoi=pixel_box(0, 0, 40, 40), year=[2020, 2022], strata=strata
    )
    (row,) = (row for row in rows if (row.stratum, row.later_stratum) == ("10", "0"))
    areas = hectares((CLASSES[0] == 10) & (CLASSES[1] == 0))
    assert (len(rows), row.area_ha) == (16, pytest.approx(areas.sum(), 1e-5))
    whole = ((LATER - AGB) * pixel_areas(range(40))).sum()
    assert sum(one.total_change_mg for one in rows) == pytest.approx(whole, rel=1e-4)
    change = np.average(LATER - AGB, weights=areas)
    assert row.co2e_change_per_ha == pytest.approx(change * 0.47 * 44 / 12, rel=1e-4)


def test_a_class_holds_only_the_forest_that_lies_in_it(folder):
    options = {"strata": folder / "a.tif", "forest_mask": folder / "a.tif", "forest_class": 10}
    rows = stacproc.stats(folder / "maps", aoi=pixel_box(0, 0, 40, 40), year=2020, **options)
    assert [row.forest_area_ha / row.area_ha for row in rows] == pytest.approx(
        [0, 1, 0, 0], abs=1e-5
    )


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-10, 50), st.floats(0, 40), st.floats(0.3, 140), st.booleans())
def test_classes_sum_to_their_polygon(folder, column, row, radius, masked):
    """The class map is in UTM, and ends within the product."""
    classes = np.random.default_rng(1).integers(5, size=(60, 50), dtype="uint8")
    strata = write_raster(
        folder / "utm.tif", classes, Affine(40, 0, 568_900, 0, -40, 5_761_400), "EPSG:32632"
    )
    circle = shapely.Point(10 + column / 1125, 52 - row / 1125).buffer(radius / 1125)
    options = {"aoi": circle, "year": 2020}
    options |= {"forest_mask": folder / "b.tif", "forest_class": 20} if masked else {}
    (whole,), parts = (stacproc.stats(folder / "maps", **options, strata=s) for s in (None, strata))
    for name in ("area_ha", "forest_area_ha", "mapped_area_ha", "total_agb_mg"):
        found = sum(getattr(part, name) or 0 for part in parts)
        assert found == pytest.approx(getattr(whole, name) or 0, rel=2e-5, abs=0.01)


def test_groups_are_joined_and_their_overlaps_count_once(folder):
    boxes = [pixel_box(0, 0, 20, 40), pixel_box(30, 0, 40, 40), pixel_box(10, 0, 30, 40)]
    stands = geopandas.GeoDataFrame({"owner": ["State", None, "State"]}, geometry=boxes, crs=4326)
    rows = stacproc.stats(folder / "maps", aoi=stands, year=2020, group_by="owner", total=True)
    totals = AGB * pixel_areas(range(40))
    assert {row.name: row.total_agb_mg for row in rows} == pytest.approx(
        {"State": totals[:, :30].sum(), "no group": totals[:, 30:].sum(), "Total": totals.sum()}
    )


def test_names_that_look_alike_are_one_group(folder):
    owners = ["Forêt nord", "Forêt\xa0nord", "Fore\u0302t  nord\0", "Foret nord"]
    boxes = [pixel_box(10 * k, 0, 10 * k + 10, 40) for k in range(4)]
    stands = geopandas.GeoDataFrame({"owner": owners}, geometry=boxes, crs=4326)
    rows = stacproc.stats(folder / "maps", aoi=stands, year=2020, group_by="owner")
    assert [row.name for row in rows] == ["Forêt nord", "Foret nord"]
    assert rows[0].area_ha == pytest.approx(3 * rows[1].area_ha)


def test_a_mask_with_a_band_for_each_year_gives_each_year_its_own_forest(folder):
    path = write_raster(folder / "series.tif", CLASSES, QUARTER_PIXELS)
    with rasterio.open(path, "r+") as raster:
        raster.descriptions = ["classification_2020", "classification_2022"]
    options = {"product": folder / "maps", "aoi": pixel_box(0, 0, 40, 40), "year": [2020, 2022]}
    (row,) = stacproc.stats(**options, forest_mask=path, forest_class=10)
    assert (row.earlier_mapped_area_ha, row.mapped_area_ha) == pytest.approx(
        [hectares(classes == 10).sum() for classes in CLASSES], 1e-5
    )
    assert len(stacproc.stats(**options, strata=[path, path])) == 16
    with pytest.raises(stacproc.InputError, match="Give it twice"):
        stacproc.stats(**options, strata=path)


def test_a_map_of_values_is_no_strata(folder):
    path = write_raster(folder / "height.tif", AGB / 7, QUARTER_PIXELS)
    with pytest.raises(stacproc.InputError, match="no class map"):
        stacproc.stats(folder / "maps", aoi=pixel_box(0, 0, 5, 5), year=2020, strata=path)


def beside(band):
    return {
        "c.tif.aux.xml": f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    }


FIELDS = "".join(
    f'<FieldDefn index="{k}"><Name>{name}</Name><Type>{kind}</Type><Usage>0</Usage></FieldDefn>'
    for k, (name, kind) in enumerate([("Value", 0), ("Colour", 2), ("ClassName", 2)])
)
NAMES = {2: "Crops, dry", 1: "Wet forest"}
ROWS = "".join(f'<Row index="{2 - k}"><F>{k}</F><F>red</F><F>{NAMES[k]}</F></Row>' for k in NAMES)
STYLE = "".join(f'<paletteEntry value="{code}" label="{name}"/>' for code, name in NAMES.items())
CATEGORIES = "".join(f"<Category>{NAMES.get(code, '')}</Category>" for code in range(3))


@pytest.mark.parametrize(
    ("tags", "files"),
    [
        ({"legend": "1  Wet forest\n2  Crops, dry\n"}, {}),
        ({"flag_values": "1 2", "flag_meanings": "Wet_forest Crops,_dry"}, {}),
        ({"classes": json.dumps({1: "Wet forest", 2: "Crops, dry"})}, {}),
        ({"CLASS_1": "Wet forest", "CLASS_2": "Crops, dry"}, {}),
        (
            {},
            beside(f"<CategoryNames>{CATEGORIES}</CategoryNames>"),
        ),
        ({}, beside(f"<GDALRasterAttributeTable>{FIELDS}{ROWS}</GDALRasterAttributeTable>")),
        ({}, {"c.qml": f"<qgis>{STYLE}</qgis>"}),
        (
            {},
            {
                "c.tif.vat.dbf": {
                    "Value": [1, 2],
                    "Count": [5, 6],
                    "Cover": ["Wet forest", "Crops, dry"],
                }
            },
        ),
    ],
)
def test_names_are_found_where_programs_keep_them(tmp_path, tags, files):
    path = write_raster(tmp_path / "c.tif", CLASSES[0], QUARTER_PIXELS)
    with rasterio.open(path, "r+") as raster:
        raster.update_tags(**tags)
    for name, content in files.items():
        if isinstance(content, str):
            (tmp_path / name).write_text(content)
        else:
            pyogrio.write_dataframe(pd.DataFrame(content), tmp_path / name, driver="ESRI Shapefile")
    with rasterio.open(path) as raster:
        assert class_names(raster, 1) == {1: "Wet forest", 2: "Crops, dry"}
