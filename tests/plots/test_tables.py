"""Plot tables as people save them give the same plots as a clean one, or a clear refusal."""

import datetime
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
import shapely
from pyogrio.raw import write
from pyproj import Transformer

from stacproc.errors import InputError
from stacproc.inputs.plots import parsing, read_plots, summarise

PLOTS = [(10.4125, 51.08, 312.5), (-10.5, -51.125, 1204.0)]
CLEAN = "lon,lat,agb\n10.4125,51.08,312.5\n-10.5,-51.125,1204\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *args, name="plots.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_plots(path, *args, **options)

    return read


def assert_plots(plots, expected=PLOTS):
    found = np.column_stack([plots.longitude, plots.latitude, plots.agb])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "AGB of plots, by lon and lat\n\n,,\n" + CLEAN + ",,\n\n",
        "# " + CLEAN,
        CLEAN.replace("-", "−"),
        "Länge;Breite;Biomasse (t/ha)\n10,4125;51,08;312,5\n-10,5;-51,125;1.204\n".encode("cp1252"),
        'lon,lat,agb\n10.4125,51.08,"312.50"\n(10.5),51.125-,"1,204"\n',
        "lon;lat;agb\n10,4125;51,08;312,5\n-10,5;-51,125;1\u202f204,0\n",
        "lon;lat;agb\n10°24'45\"E;51°04'48\"N;312.5\n10°30' W;S 51 7.5;1204\n",
        "lon,lat,agb\n10.4125,51.08,312.5\n349.5,-51.125,1204\n",
        "lon,lat,AGB (kg m⁻²)\n10.4125,51.08,31.25\n-10.5,-51.125,120.4\n",
        "lon,lat,agb\ndeg,deg,kg/m2\n10.4125,51.08,31.25\n-10.5,-51.125,120.4\n",
        "X,lat,lon,agb\n1,51.08,10.4125,312.5\n2,-51.125,-10.5,1204\n",
        "WKT,agb\nPOINT (10.4125 51.08),312.5\nPOINT (-10.5 -51.125),1204\n",
        'lon,lat,agb,note\n10.4125,51.08,312.5,"wet,\nsteep"\n-10.5,-51.125,1204,\n',
    ],
)
def test_text_files(read, content):
    assert_plots(read(content))


@pytest.mark.parametrize(
    "header",
    [
        "POINT_X,POINT_Y,AGB_T_HA",
        "Longitude (°E),Latitude (°N),Above-ground biomass [Mg ha-1]",
        "decimalLongitude,decimalLatitude,agbd",
        "long_dd,lat_dd,AGB_Chave14",
        "Longitud,Latitud,Biomasa aérea (t/ha)",
        "lng_wgs84,lat_wgs84,biomass",
        "x_coord,y_coord,field_agb_mg_per_ha",
    ],
)
def test_usual_names(read, header):
    assert_plots(read(CLEAN.replace("lon,lat,agb", header)))


def test_three_decimal_commas_are_told_by_the_coordinates(read):
    plots = read("lon;lat;agb\n10,412;51,081;1.204\n10,453;51,075;88,125\n")
    assert_plots(plots, [(10.412, 51.081, 1204), (10.453, 51.075, 88.125)])


def test_a_header_may_count_west_and_south(read):
    assert_plots(read("Lon (°W),Lat (°S),agb\n60.5,3.25,200\n"), [(-60.5, -3.25, 200)])
    plots = read("lat,N/S,lon,E/W,agb\n3.25,S,60.5,W,200\n3.25,N,60.5,E,100\n")
    assert_plots(plots, [(-60.5, -3.25, 200), (60.5, 3.25, 100)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        ("lon,lat,agb\n", "no rows"),
        ("lon,lat,agb_2015,agb_2020\n1,2,3,4\n", "'agb_2015' and 'agb_2020' could be the AGB"),
        ("lon,lat,agb_kg\n1,2,3\n", "clearly the AGB, among 'lon', 'lat', 'agb_kg'"),
        ("lon,lat,AGB_Mg\n1,2,3\n", "clearly the AGB"),
        ("lon,lat,AGB (t/acre)\n1,2,3\n", "short tons or metric"),
        ("lon,lat,AGB_MgC_ha,agb_sd\n1,2,3,4\n", "clearly the AGB"),
        ("a,b,agb\n1,2,3\n", "clearly the longitude"),
        ("lon,lat,agb\n1.5,2.5,250000\n", "too high"),
        ("x,y,agb\n600000,5660000,3\n", "--plots-crs"),
        ("lon,lat,agb\n4.5,101.5,3\n", "swapped"),
        ("lon;lat;agb\n1.5;2,5;1,204\n", "row 2: 1,204 in 'agb' may have"),
        ("lon,lat,agb\n10,41,51,08,312,5\n", "more cells than the header"),
        ('lon,lat,agb,site\n1.5,2,3,"Ridge\n1.6,2,3,Dale\n', "row 2: a quote is not closed"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 400, "not a table"),
        ("lon,lat,agb\n1,2,3\nlat,lon,agb\n2,1,3\n", "row 3: the columns change order"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_columns_can_be_named_or_ignored(read):
    content = "a,b,agb,mine,year\n1,2,3,4,2020\n"
    plots = read(content, column=["lon=a", "lat=B", "agb=mine", "year="])
    assert_plots(plots, [(1, 2, 4)])
    assert np.isnan(plots.year).all()
    with pytest.raises(InputError, match="no column 'yours'"):
        read(content, column=["lon=a", "lat=b", "agb=yours"])
    with pytest.raises(InputError, match="not ROLE=NAME"):
        read(content, column="mass=mine")


def test_rows_left_out_are_counted_and_explained(read):
    rows = [
        "1,2,0",
        "1,2,NA",
        "",
        "1,2,",
        "1,2,-9999",
        "1,2,9999",
        "1,2,<5",
        "0,0,3",
        ",2,3",
        "#1,2,3",
    ]
    plots = read("Title\nlon,lat,agb\n" + "\n".join([*rows, "# 1,2,3"]))
    assert_plots(plots, [(1, 2, 0)])
    assert summarise(plots.left_out) == [
        "2 with no AGB (rows 4, 6)",
        "1 with a negative AGB, taken for a fill value (row 7)",
        "1 with AGB above 5000 (row 8)",
        "1 whose AGB is not a number (row 9)",
        "1 at position 0, 0 (row 10)",
        "2 with no readable position (rows 11, 12)",
        "1 commented out (row 13)",
    ]


def test_a_row_of_means_is_no_plot(read):
    plots = read("plot,lon,lat,agb\n#1,1,2,3\nMean:,1,2,3\n")
    assert (plots.names.tolist(), plots.left_out) == (["#1"], ((3, "summing up other rows"),))


def test_optional_columns(read):
    plots = read("Plot ID,lon,lat,agb_kg_m2,agb_se,area (m²),date\nÅ1,1,2,30,2,400,14/06/2019\n")
    assert (plots.names[0], plots.agb_sd[0], plots.area_ha[0], plots.year[0]) == (
        "Å1",
        20,
        0.04,
        2019,
    )


def test_a_doubtful_optional_column_is_unknown_and_noted(read):
    plots = read("lon,lat,agb,size,year\n1,2,3,400,19\n1,2,3,400,19\n")
    assert np.isnan([plots.area_ha, plots.year]).all()
    for note, words in zip(plots.notes, ("m² or ha", "four-digit", "earlier one"), strict=True):
        assert words in note


@pytest.mark.parametrize(
    ("cell", "year"),
    [("2011,5", 2011.5), ("2010-2012", 2011), ("1/2/2019", 2019), ("20190614", 2019), (43630, 2019),
     ("2,019", 2019), ("2019-06-14T20:19:00", 2019), (datetime.datetime(2019, 6, 14), 2019)],
)  # fmt: skip
def test_years(cell, year):
    assert parsing.year(cell) == year


def test_any_number_survives_any_locale():
    rng = np.random.default_rng(1)
    for value in rng.normal(size=300) * 10.0 ** rng.integers(0, 7, 300):
        for decimal, group in [".,", ",.", ", ", ".'", (".", ""), (",", "")]:
            digits = rng.integers(0, 6)
            text = f"{value:,.{digits}f}".translate({ord(","): group, ord("."): decimal})
            assert parsing.number(text, {decimal}) == float(f"{value:.{digits}f}"), text
            assert parsing.decimal_marks([text]) <= {decimal}, text


def test_projected_coordinates(read):
    # 500 km east on the equator is the central meridian of the zone, by definition.
    assert_plots(read("Easting,Northing,agb\n500000,0,3\n", "EPSG:32632"), [(9, 0, 3)])
    assert_plots(read("x,y,zone,agb\n500000,0,4,3\n", "EPSG:32632"), [(9, 0, 3)])
    both = "lon,lat,utm_x,utm_y,agb\n1,2,500000,0,3\n"
    assert_plots(read(both, "EPSG:32632"), [(9, 0, 3)])
    assert_plots(read(both), [(1, 2, 3)])
    for content, crs, message in [
        (CLEAN, "EPSG:32632", "look like degrees"),
        ("x,y,agb\n5660000,600000,3\n", "EPSG:32632", "x is the easting"),
        ("x,y,zone,agb\n500000,0,32,3\n500000,0,3,3\n", "EPSG:32632", "holds 3 to 32"),
        ("x,y,utm_zone,agb\n500000,0,33N,3\n", None, "no datum.*EPSG:32633"),
        ("x,y,utm_zone,agb\n500000,0,33N,3\n", "EPSG:32632", "Give --plots-crs EPSG:32633"),
        ("x,y,agb\n500000,0,3\n", "EPSG:4326", "as WGS 84 is. Give their projected CRS"),
        ("x,y,epsg,agb\n500000,0,32633,3\n", "EPSG:32632", "UTM zone 33N.*Leave out --plots-crs"),
        (CLEAN, "UTM", "not a map's CRS"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content, crs)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "plots.xlsx"
    book.active.append(["About these data"])
    sheet = book.create_sheet("2019")
    for row in (
        ["Plots"],
        [],
        [None, "Lon", "Lat", "AGB"],
        [None, *PLOTS[0]],
        [None, "-10,5", -51.125, "1204"],
    ):
        sheet.append(row)
    book.save(path)
    assert_plots(read_plots(path))
    assert read_plots(path).rows.tolist() == [4, 5]
    book.copy_worksheet(sheet).title = "2021"
    book.save(path)
    with pytest.raises(InputError, match="'2019' and '2021'"):
        read_plots(path)
    assert_plots(read_plots(path, sheet="2021"))


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "zip"])
def test_projected_polygons(tmp_path, suffix):
    x, y = Transformer.from_crs(4326, 32632, always_xy=True).transform(9, 51)
    square = shapely.to_wkb([shapely.box(x - 50, y - 50, x + 50, y + 50)])
    path = tmp_path / f"plots.{'shp' if suffix == 'zip' else suffix}"
    write(path, square, [np.array([312.5])], ["AGB"], geometry_type="Polygon", crs="EPSG:32632")
    if suffix == "zip":
        parts, path = list(tmp_path.iterdir()), tmp_path / "plots.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"survey/{part.name}")
    plots = read_plots(path)
    assert_plots(plots, [(9, 51, 312.5)])
    assert plots.area_ha[0] == pytest.approx(1 / 0.9996**2, rel=1e-5)  # UTM's scale on its meridian
    assert plots.geometries[0].contains(shapely.Point(9, 51))
    with pytest.raises(InputError, match="says that it is in"):
        read_plots(path, "EPSG:32633")


def test_no_geojson_feature_is_lost_silently(read):
    shapes = [{"type": "Point", "coordinates": plot[:2]} for plot in PLOTS]
    shapes += [None, {"type": "Point", "coordinates": ["a", 1]}]
    shapes += [{"type": "LineString", "coordinates": [[1, 1], [2, 2]]}]
    features = [
        {"type": "feature", "geometry": shape, "properties": {"agb": agb}}
        for shape, agb in zip(shapes, (312.5, "1204", 1, 1, 1), strict=True)
    ]
    plots = read(json.dumps({"features": features}).encode("utf-16"), name="plots.geojson")
    assert_plots(plots)
    assert [row for row, _ in plots.left_out] == [3, 4, 5]


def test_a_plain_csv_needs_no_heavy_library(tmp_path):
    (tmp_path / "plots.csv").write_text(CLEAN)
    code = (
        "import sys; from stacproc.inputs.plots import read_plots; read_plots('plots.csv');"
        "print(*{'pandas', 'openpyxl', 'pyogrio', 'scipy'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip()


def test_real_tables(shared):
    colombia = read_plots(shared / "data/plots/AGB_BajoCalima_2017.csv")
    assert (len(colombia), colombia.agb.mean()) == (122, pytest.approx(74.520492))
    world = read_plots(shared / "data/plots/SamplePlots.csv")
    assert (len(world), len(world.left_out), np.isnan(world.year).sum()) == (8320, 1, 2)


def test_biomasse_is_not_also_the_standard_error_of_biomass(read):
    assert np.isnan(read("lon,lat,Biomasse\n10.4,51.1,312\n").agb_sd).all()
    assert read("lon,lat,Biomasse,Biomasse_SE\n10.4,51.1,312,30\n").agb_sd.tolist() == [30]


@pytest.mark.parametrize(
    ("name", "value", "named"),
    [
        ("AGB (Mg/0.1 ha)", 10, False),
        ("AGB_ha", 100, False),
        ("AGB_t_ha_2019", 100, False),
        ("AGB (kg/400 m²)", 4000, True),
        ("biomass_lbs_per_acre", 89218, False),
        ("Biomass (10 kg/ha)", 10_000, False),
        ("Biomass (0.1 t/ha)", 1000, False),
        ("AGB (Mg/ha x 10)", 1000, False),
        ("Biomasse (dt/ha)", 1000, False),
        ("AGB (tons/acre)", 44.609, False),
        ("AGB (short tons/ac)", 44.609, True),
        ("stock_kg_m2_2019", 10, True),
        ("AGB_MgC_ha", 47, True),
        ("Carbon (t/ha)", 47, True),
        ("carbono_arboles_tha", 47, True),
        ("AGB tCO2e/ha", 172.33, True),
    ],
)
def test_a_stated_unit_is_converted_and_said(read, name, value, named):
    plots = read(f"lon;lat;{name}\n10.5;51.5;{value}\n", column=[f"agb={name}"] * named)
    assert plots.agb == pytest.approx([100], rel=1e-4) and name in plots.reading


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("lon,lat,AGB\n,deg,Mg C/ha\n1,2,47\n", (), "'AGB', in 'Mg C/ha', .* is carbon"),
        ("lon,lat,AGB_MgC_ha\n1,2,47\n", (), "is carbon and not dry mass.*--column agb="),
        ("lon,lat,agb,unit\n1,2,47,tC/ha\n", (), "is carbon"),
        ("lon,lat,agb,units\n1,2,4,t/ha\n2,2,4,kg/m2\n", (), "holds 'kg/m2' and 't/ha'"),
        ("lon,lat,AGB_kg\n1,2,47\n", "agb=AGB_kg", "in each plot"),
        ("lon,lat,AGB (Mg/plot)\n1,2,47\n", "agb=AGB (Mg/plot)", "in each plot"),
        ("lon,lat,AGB (t/acre)\n1,2,47\n", "agb=AGB (t/acre)", "short tons or metric"),
        ("lon,lat,w (green tons/acre)\n1,2,47\n", "agb=w (green tons/acre)", "fresh weight"),
        ("lon,lat,AGB (kg/m2)\n1,2,4700\n", (), "Check the unit that 'AGB .kg/m2.' states"),
    ],
)
def test_a_unit_in_doubt_is_named(read, content, column, message):
    with pytest.raises(InputError, match=message):
        read(content, column=column)


def test_of_agb_and_agb_ha_the_second_is_taken(read):
    plots = read("lon,lat,AGB,AGB_ha\n1,2,25,100\n")
    assert (plots.agb.tolist(), plots.reading) == ([100], "Read 'AGB_ha' of plots.csv as Mg/ha.")
    assert "states no unit" in read(CLEAN).reading


@pytest.mark.parametrize(
    "content",
    [
        '"lon" "lat" "agb"\n"1" 10.4125 51.08 312.5\n"2" -10.5 -51.125 1204\n',
        '"lon","lat","agb"\n"a",10.4125,51.08,312.5\n"b",-10.5,-51.125,1204\n',
        "lon\tlat\tagb\n1\t10.4125\t51.08\t312.5\n2\t-10.5\t-51.125\t1204\n",
        "geometry,lon,lat,agb\n<geom>,10.4125,51.08,312.5\n,-10.5,-51.125,1204\n",
        "WKT,lon,lat,agb\nPOINT(6e5 5e6),10.4125,51.08,312.5\nPOINT(7e5 5e6),-10.5,-51.125,1204\n",
        "geom,agb\nSRID=4326;POINT(10.4125 51.08),312.5\n"
        + f"{shapely.Point(-10.5, -51.125).wkb_hex},1204\n",
    ],
)
def test_row_names_and_geometry_columns(read, content):
    assert_plots(read(content))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Сосновый бор", "Дубрава", "Ельник"]),
        ("cp1250", ["Białowieża", "Łąki górne", "Puszcza Świętokrzyska"]),
        ("cp932", ["北海道の森林", "杉の人工林", "ブナ林"]),
        ("cp1252", ["Forêt d'Écouves", "Großer Wald", "São João"]),
    ],
)
def test_names_in_a_legacy_code_page(read, encoding, names):
    rows = "".join(f"{name},10.{k},51,100\n" for k, name in enumerate(names))
    plots = read(f"plot,lon,lat,agb\n{rows}".encode(encoding))
    assert plots.names.tolist() == names and "save it as UTF-8" in plots.notes[0]
