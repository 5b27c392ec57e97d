import json
import random
import shutil
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely

from stacproc import InputError
from stacproc.inputs.regions import read_region
from tests.support.inputs import read_features, select_tiles

TRIANGLE = shapely.Polygon([(10.2, 51.2), (11.6, 51.2), (10.2, 52.6)])
TILES = ["N53E010", "N52E010", "N52E011"]  # its box also holds N53E011


def ids(**region):
    return [tile.id for tile in select_tiles(**region)]


def geojson(path, geometry, encoding="utf-8", **more):
    shape = geometry if isinstance(geometry, dict) else geometry.__geo_interface__
    feature = {"type": "Feature", "properties": {"NAME_1": "Thüringen"}, "geometry": shape}
    document = {"type": "FeatureCollection", "features": [feature], **more}
    path.write_bytes(json.dumps(document, ensure_ascii=False).encode(encoding))
    return path


def projected(geometry, crs):
    move = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    return shapely.transform(geometry.segmentize(0.02), move, interleaved=False)


def ogr(path, geometry=TRIANGLE, crs="EPSG:4326", **options):
    wkb, names = np.array([projected(geometry, crs).wkb], object), np.array(["Thüringen"], object)
    pyogrio.raw.write(path, wkb, [names], ["name"], crs=crs, geometry_type="Polygon", **options)
    return path


def zipped_shapefile(folder):
    (folder / "in" / "nested").mkdir(parents=True)
    ogr(folder / "in" / "nested" / "a.shp", crs="EPSG:25832")
    (folder / "in" / "nested" / "._a.shp").write_text("macOS")
    return shutil.make_archive(str(folder / "a"), "zip", folder / "in")


def kml(folder, encoding="UTF-8"):
    points = " ".join(f"{x},{y},0" for x, y in TRIANGLE.exterior.coords)
    text = f"""<?xml version="1.0" encoding="{encoding}"?>
        <kml xmlns="http://www.opengis.net/kml/2.2"><Document>
        <Folder><Placemark><Point><coordinates>0,0</coordinates></Point></Placemark></Folder>
        <Folder><Placemark><name>Thüringen</name><Polygon><outerBoundaryIs><LinearRing>
        <coordinates>{points}</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark>
        </Folder></Document></kml>"""
    (folder / "doc.kml").write_bytes(text.encode(encoding))
    return folder / "doc.kml"


def kml_without_folders(folder):
    path = kml(folder)
    path.write_bytes(path.read_bytes().replace(b"<Folder>", b"").replace(b"</Folder>", b""))
    return path


def kmz(folder):
    with zipfile.ZipFile(folder / "a.kmz", "w") as archive:
        archive.write(kml(folder), "doc.kml")
    return folder / "a.kmz"


def shapefile_without_prj(folder, crs="EPSG:4326"):
    ogr(folder / "a.shp", crs=crs).with_suffix(".prj").unlink()
    return folder / "a.shp"


NAMED_CRS = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3035"}}
WRITERS = {
    "geojson": lambda d: geojson(d / "a.geojson", TRIANGLE),
    "bom": lambda d: geojson(d / "a.json", TRIANGLE, "utf-8-sig"),
    "utf-16": lambda d: geojson(d / "A.GEOJSON", TRIANGLE, "utf-16"),
    "named crs": lambda d: geojson(d / "a.json", projected(TRIANGLE, 3035), crs=NAMED_CRS),
    "geopackage": lambda d: ogr(d / "a.gpkg", crs="EPSG:3857"),
    "shapefile": lambda d: ogr(d / "a.shp", crs="EPSG:32632", encoding="cp1252"),
    "no prj": shapefile_without_prj,
    "zip": zipped_shapefile,
    "kml": kml,
    "latin kml": lambda d: kml(d, "ISO-8859-1"),
    "utf-16 kml": lambda d: kml(d, "UTF-16"),
    "flat kml": kml_without_folders,
    "cp1252": lambda d: geojson(d / "a.json", TRIANGLE, "cp1252"),
    "kmz": kmz,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_area(tmp_path, kind):
    path = WRITERS[kind](tmp_path)
    (feature,) = read_features(path)
    assert (feature.name, ids(aoi=path)) == ("Thüringen", TILES)
    assert (feature.geometry ^ TRIANGLE).area < 1e-4


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


@pytest.mark.parametrize(
    ("geometry", "area", "tiles"),
    [
        (polygon([(0, 0), (2, 1), (2, 0), (0, 1), (0, 0)]), 1, ["N01E000", "N01E001"]),  # a bow tie
        (polygon([(0, 0), (0, 1), (1, 1), (1, 0)]), 1, ["N01E000"]),  # open and clockwise
        (polygon([(179, 0), (-179, 0), (-179, 1), (179, 1)]), 2, ["N01W180", "N01E179"]),
        (shapely.box(179, 0, 181, 1), 2, ["N01W180", "N01E179"]),
        (shapely.box(300, 0, 301, 1), 1, ["N01W060"]),
        (shapely.box(-1e-9, 0, 1 + 1e-9, 1), 1, ["N01E000"]),
        (shapely.box(1, 0.5, 1 + 1e-6, 0.6), 1e-7, ["N01E001"]),
    ],
)
def test_odd_outlines_are_mended(tmp_path, geometry, area, tiles):
    path = geojson(tmp_path / "a.json", geometry)
    outline = read_features(path)[0].geometry
    assert outline.is_valid and outline.area == pytest.approx(area)
    assert ids(aoi=path) == tiles


def test_a_hole_across_180_and_a_band_round_the_earth(tmp_path):
    shell = [(178, 0), (-178, 0), (-178, 3), (178, 3)]
    hole = [(-179, 1), (179, 1), (179, 2), (-179, 2)]
    assert len(ids(aoi=geojson(tmp_path / "a.json", polygon(shell, hole)))) == 12 - 2
    assert len(ids(aoi=geojson(tmp_path / "a.json", shapely.box(-180, 0, 180, 1)))) == 360


def test_a_projected_outline_across_180(tmp_path):
    path = ogr(tmp_path / "fiji.gpkg", shapely.box(179.5, -16.8, 180.5, -16.2), "EPSG:32760")
    assert ids(aoi=path) == ["S16W180", "S16E179"]


def test_tiles_match_a_search_of_every_tile(tmp_path):
    draw = random.Random(0)
    for _ in range(10):
        points = [(draw.uniform(-4, 4), draw.uniform(-4, 4)) for _ in range(4)]
        outline = shapely.MultiPoint(points).convex_hull
        corners = ((x, y) for x in range(-4, 4) for y in range(-3, 5))
        touched = {(y, x) for x, y in corners if (shapely.box(x, y - 1, x + 1, y) & outline).area}
        tiles = select_tiles(aoi=geojson(tmp_path / "a.json", outline))
        assert {(tile.north, tile.west) for tile in tiles} == touched


def text_file(text):
    def write(folder):
        (folder / "a.json").write_text(text)
        return folder / "a.json"

    return write


def lone_shp(folder):
    ogr(folder / "a.shp").with_suffix(".shx").unlink()
    return folder / "a.shp"


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda d: geojson(d / "a.json", shapely.box(4, 100, 5, 101)), "axes seem swapped"),
        (lambda d: shapefile_without_prj(d, "EPSG:32632"), "not degrees"),
        (lambda d: geojson(d / "a.json", shapely.Point(10, 51)), "no polygons"),
        (lambda d: geojson(d / "a.json", polygon([(0, 0), (1, 1)])), "not GeoJSON"),
        (lambda d: geojson(d / "a.json", TRIANGLE, crs={"properties": {"name": "x"}}), "its CRS"),
        (text_file('{"type": "Polygon", '), "not valid JSON"),
        (text_file("[" * 10_000), "nested too deeply"),
        (lone_shp, r"\.shx"),
        (lambda d: d / "absent.gpkg", "No such file"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, write, message):
    with pytest.raises(InputError, match=message):
        select_tiles(aoi=write(tmp_path))


@pytest.mark.parametrize(
    ("bbox", "tiles"),
    [
        ((10, 51, 11, 52), ["N52E010"]),
        ((-0.5, -0.5, 0.5, 0), ["N00W001", "N00E000"]),
        ((179.5, -17, -179.5, -16), ["S16W180", "S16E179"]),
        ((179.5, -17, 180.5, -16), ["S16W180", "S16E179"]),
        ((10.5, 51.5, 10.5, 51.5), ["N52E010"]),
    ],
)
def test_boxes(bbox, tiles):
    assert ids(bbox=bbox) == tiles


def test_tile_names_and_the_whole_earth():
    assert ids(tile=["n52e011 ", "N52E010", "N52E011"]) == ["N52E010", "N52E011"]
    assert len(select_tiles(bbox=(-180, -90, 180, 90))) == 360 * 180


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({}, "in one way"),
        ({"tile": "N52E010", "bbox": (0, 0, 1, 1)}, "in one way"),
        ({"bbox": (4, 100, 5, 101)}, "longitude first"),
        ({"bbox": (0, 0, float("nan"), 1)}, "not on Earth"),
        ({"bbox": (10, 52, 11, 51)}, "exceeds north"),
        ({"bbox": (11, 51, 10, 52)}, "exceeds east"),
        ({"bbox": (1, 2, 3)}, "four numbers"),
    ],
)
def test_a_bad_region_is_refused(region, message):
    with pytest.raises(InputError, match=message):
        select_tiles(**region)


def test_a_real_shapefile(shared):
    assert ids(aoi=shared / "data" / "matang" / "GMW_2007_v2_cropped_extent.shp") == ["N05E100"]


def ring(west, south, east, north):
    points = " ".join(f"{x}, {y}" for x, y in shapely.box(west, south, east, north).exterior.coords)
    return f"<LinearRing><coordinates>{points}</coordinates></LinearRing>"


def test_kml_gives_every_hole_and_no_overlay(tmp_path):
    (tmp_path / "a.kml").write_text(f"""<kml xsi:schemaLocation="undeclared"><Document>
        <GroundOverlay><name>Scan</name><LatLonBox><north>9</north><south>0</south><east>9</east>
        <west>0</west></LatLonBox></GroundOverlay>
        <Placemark><name>Fir & oak</name>
        <MultiGeometry><Point><coordinates>1,1</coordinates></Point>
        <Polygon><outerBoundaryIs>{ring(0, 0, 7, 3)}</outerBoundaryIs>
        <innerBoundaryIs>{ring(1, 1, 2, 2)}{ring(3, 1, 4, 2)}</innerBoundaryIs>
        <innerBoundaryIs>{ring(5, 1, 6, 2)}</innerBoundaryIs></Polygon></MultiGeometry></Placemark>
        <Placemark><name>Gate</name><Point><coordinates>1,1</coordinates></Point></Placemark>
        </Document></kml>""")
    (feature,), notes = read_region(tmp_path / "a.kml")
    assert (feature.name, feature.geometry.area) == ("Fir & oak", 21 - 3)
    assert notes == ("Features that are no polygons were passed over: Gate (a point).",)


def nested_zip(folder):
    with zipfile.ZipFile(folder / "download.zip", "w") as outer:
        outer.write(zipped_shapefile(folder), "../parts/part_0.zip")
        outer.writestr("metadata.json", '{"licence": "open"}')
    return folder / "download.zip"


def geodatabase(folder):
    (folder / "in").mkdir()
    return ogr(folder / "in" / "a.gdb", driver="OpenFileGDB")


def in_odd_folder(folder):
    (folder / "!new").mkdir()
    return ogr(folder / "a.gpkg").rename(folder / "!new" / "a!.gpkg")


def mixed_heights(folder):
    points = [[*point, *[300] * (k % 2)] for k, point in enumerate(TRIANGLE.exterior.coords)]
    return geojson(folder / "a.json", polygon(points))


@pytest.mark.parametrize(
    "write",
    [
        nested_zip,
        geodatabase,
        lambda d: shutil.make_archive(str(d / "a"), "zip", geodatabase(d).parent),
        lambda d: shutil.make_archive(str(d / "a"), "gztar", geodatabase(d).parent),
        lambda d: ogr(d / "a.shp").parent,
        in_odd_folder,
        mixed_heights,
    ],
)
def test_downloads_give_the_same_area(tmp_path, write):
    (feature,) = read_features(write(tmp_path))
    assert feature.name == "Thüringen" and (feature.geometry ^ TRIANGLE).area < 1e-4


@pytest.mark.parametrize(
    ("encoding", "name", "is_guessed"),
    [("utf-8", "Дубрава", False), ("cp1251", "Сосновый бор", True), ("cp1252", "Évora", True)],
)
def test_a_shapefile_that_does_not_name_its_encoding(tmp_path, encoding, name, is_guessed):
    shapes, names = np.array([TRIANGLE.wkb], object), [np.array([name], object)]
    layout = {"crs": "EPSG:4326", "geometry_type": "Polygon", "encoding": encoding}
    pyogrio.raw.write(tmp_path / "a.shp", shapes, names, ["name"], **layout)
    (tmp_path / "a.cpg").unlink()
    (feature,), notes = read_region(tmp_path / "a.shp")
    assert (feature.name, len(notes)) == (name, is_guessed)


@pytest.mark.parametrize(
    "fields",
    [
        lambda n: {"GID_2": f"DEU.{n}", "NAME_1": "Bayern", "NAME_2": n, "VARNAME_2": n * 2},
        lambda n: {"ADM0_NAME": "Germany", "ADM2_NAME": n, "ADM2_CODE": len(n)},
        lambda n: {"ADM1_EN": f"Near {n}", "ADM2_EN": n, "ADM2_PCODE": f"DE{n}"},
        lambda n: {"name": "Layer 1", "district": n},
        lambda n: {"OBJECTID": len(n), "Kabupaten": n, "type": "forest"},
    ],
)
def test_a_district_gets_its_own_name(fields):
    shape = TRIANGLE.__geo_interface__
    features = [{"geometry": shape, "properties": fields(name)} for name in ("Alpha", "Beta")]
    assert [one.name for one in read_features({"features": features})] == ["Alpha", "Beta"]


def test_name_field():
    feature = {"geometry": TRIANGLE.__geo_interface__, "properties": {"name": "A", "Lot": 7.0}}
    assert read_region(feature, "lot").features[0].name == "7"
    with pytest.raises(InputError, match=r"--name-field 'plot'. Its fields are: name, Lot"):
        read_region(feature, "plot")


def test_a_day_that_does_not_exist_harms_no_other_field(tmp_path):
    path, day = tmp_path / "stands.gpkg", np.array(["2020-05-06"] * 2, "datetime64[D]")
    shapes, names = np.array([TRIANGLE.wkb] * 2, object), np.array(["Fir", "Oak"], object)
    options = {"geometry_type": "Polygon", "layer_options": {"SPATIAL_INDEX": "NO"}}
    pyogrio.raw.write(path, shapes, [names, day], ["name", "made on"], crs="EPSG:4326", **options)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("""UPDATE stands SET "made on" = '0000-01-01' WHERE name = 'Fir'""")
    assert [feature.name for feature in read_features(path)] == ["Fir", "Oak"]
    assert read_region(path, "made on").features[1].name in ("2020/05/06", "2020-05-06")


def test_one_stray_byte_garbles_no_other_name(tmp_path):
    path = geojson(tmp_path / "a.geojson", TRIANGLE, title="Forêts mélangées à Thüringen #")
    path.write_bytes(path.read_bytes().replace(b"#", b"\xe9"))
    (feature,), (note,) = read_region(path)
    assert feature.name == "Thüringen" and "not UTF-8" in note


def corners(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north)]


@pytest.mark.parametrize(
    ("points", "width", "note"),
    [
        (corners(-168, -58, 174, 74), 342, "as it is written"),
        (corners(-168, -58, 174, 74)[::-1], 342, "as it is written"),
        (corners(-179, -23, 179, 23)[::-1], 358, "as it is written"),
        (corners(-168, 50, 174, 70), 342, "as it is written"),
        (corners(174, 50, -168, 70), 18, "cross 180°"),
        (corners(177, -19, -179, -16), 4, None),
        (corners(177, -19, -179, -16)[::-1], 4, None),
        (corners(-170, 0, 90, 10), 260, None),
    ],
)
def test_a_long_edge_goes_the_way_that_was_meant(points, width, note):
    (feature,), notes = read_region(polygon(points))
    assert feature.geometry.area == width * np.ptp(np.array(points)[:, 1])
    assert [note in text for text in notes] == [True] * bool(note)


def test_a_shapefiles_rings_run_the_other_way(tmp_path):
    shape = np.array([shapely.box(-168, 50, 174, 70).wkb], object)
    pyogrio.raw.write(tmp_path / "a.shp", shape, [], [], crs="EPSG:4326", geometry_type="Polygon")
    assert read_features(tmp_path / "a.shp")[0].geometry.area == 342 * 20


SQUARE = [*corners(0, 0, 4, 4), (0, 0)]


@pytest.mark.parametrize(
    ("lines", "area"),
    [
        (shapely.LineString(SQUARE), 16),
        (shapely.LineString([*SQUARE[:-1], (0, 0.1)]), 16),
        (shapely.MultiLineString([SQUARE[:3], SQUARE[:1:-1]]), 16),
        ([shapely.LineString(SQUARE[:3]), shapely.LineString(SQUARE[2:])], 16),
        (shapely.MultiLineString([[*corners(1, 1, 2, 2), (1, 1)], SQUARE]), 15),
    ],
)
def test_a_closed_line_is_a_boundary(lines, area):
    (feature,), (note,) = read_region(lines)
    assert feature.geometry.area == area and "closed lines" in note


def test_other_lines_are_no_areas():
    with pytest.raises(InputError, match="do not close"):
        read_region(shapely.LineString(SQUARE[:-1]))
    (feature,), (note,) = read_region([TRIANGLE, shapely.LineString(SQUARE)])
    assert feature.geometry.equals(TRIANGLE) and "2 (a closed line" in note


def strips(path, count, east=12, layer=None, **fields):
    edges = np.linspace(10, east, count + 1)
    shapes = shapely.to_wkb(shapely.box(edges[:-1], 51, edges[1:], 52))
    columns = [np.array(list(values), object) for values in fields.values()]
    options = {"crs": "EPSG:4326", "geometry_type": "Polygon", "layer": layer}
    pyogrio.raw.write(path, shapes, columns, list(fields), **options)
    return path


def names(*arguments, **options):
    return "".join(feature.name for feature in read_region(*arguments, **options).features)


def test_of_several_levels_one_is_read(tmp_path):
    path = strips(tmp_path / "a.gpkg", 1, layer="ADM_0", COUNTRY="C")
    strips(path, 4, layer="ADM_2", NAME_1="WWEE", NAME_2="abcd")
    strips(path, 2, layer="ADM_1", NAME_1="WE")
    assert (names(path), names(path, "name_1"), names(path, "COUNTRY")) == ("abcd", "WE", "C")
    assert "ADM_2, and not ADM_1, ADM_0" in read_region(path).notes[0]
    assert read_region(path, layer="adm_1").notes == () and names(path, layer="adm_1") == "WE"
    assert [one.group for one in read_region(path, group_field="NAME_1").features] == list("WWEE")
    with pytest.raises(InputError, match="Its layers are ADM_0, ADM_2, ADM_1"):
        read_region(path, layer="ADM_3")


def test_copies_are_read_once_and_other_layers_stay(tmp_path):
    for name, east in (("a.shp", 12), ("a.geojson", 12), ("a_simplified.shp", 11.9)):
        strips(tmp_path / name, 2, east, name="WE")
    region = read_region(tmp_path)
    assert [one.geometry.area for one in region.features] == [1, 1] and len(region.notes) == 1
    assert read_region(tmp_path, layer="a.shp").notes == ()
    strips(tmp_path / "park.gpkg", 1, 10.4, name="P")
    assert names(tmp_path) == "WEP" and "overlap" in read_region(tmp_path).notes[1]


def test_a_polygon_that_a_layer_repeats_is_read_once(tmp_path):
    features = [{"geometry": TRIANGLE.__geo_interface__, "properties": {"name": n}} for n in "AAB"]
    path = text_file(json.dumps({"features": features}))(tmp_path)
    assert names(path) == "AB" and "repeat" in read_region(path).notes[0]


def test_a_kmls_folders_are_its_layers(tmp_path):
    def folder(name, *boxes):
        marks = (
            f"<Placemark><name>{name[0]}</name><Polygon><outerBoundaryIs>{ring(*box)}"
            "</outerBoundaryIs></Polygon></Placemark>"
            for box in boxes
        )
        return f"<Folder><name>{name}</name>{''.join(marks)}</Folder>"

    text = folder("Estate", (0, 0, 2, 1)) + folder("Stands", (0, 0, 1, 1), (1, 0, 2, 1))
    path = text_file(f"<kml>{text}</kml>")(tmp_path)
    assert (names(path), names(path, layer="Estate")) == ("SS", "E")
