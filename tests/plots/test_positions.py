"""Positions as field crews, forms and databases write them, and GEDI's flags."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer

from stacproc.errors import InputError
from stacproc.inputs.plots import read_plots, summarise


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("positions") / "plots.csv"

    def read(*lines, **options):
        path.write_text("\n".join(lines), encoding="utf-8")
        return read_plots(path, **options)

    return read


def places(plots):
    return pytest.approx(np.column_stack([plots.longitude, plots.latitude]), abs=2e-5)


@pytest.mark.parametrize(
    "lines",
    [
        ("lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec,agb", "-0,30,36,-60,15,0,9"),
        ("LatD,LatM,LatS,LonD,LonM,LonS,agb", "-0,30,36,-60,15,,9"),
        ("LATDEG,LATMIN,LATSEC,LONDEG,LONMIN,LONSEC,agb", "-0,-30,-36,-60,-15,0,9"),
        ("Latitude;lat_min;N/S;Longitude;lon_min;E/W;agb", "0;30,6;S;60;15,000;W;9"),
        ("Lat (°);Lat (');Lat (″);H;Lon (°);Lon (');Lon (″);H;agb", "0°;30';36″;S;60°;15';0″;W;9"),
        ("latd,latm,lats,lond,lonm,lons,agb", "0,30,36 S,60,15,0 W,9"),
        ("lat,min,sec,lon,min,sec,agb", "-0,30,36,-60,15,0,9"),
        ("Latitude,,,Longitude,,,agb", "deg,min,sec,deg,min,sec,t/ha", "-0,30,36,-60,15,0,9"),
        ("lat_grados_S,lat_minutos,lon_grados_W,lon_minutos,agb", "0,30.6,60,15,9"),
        ("lat_deg,lat_min,lon_deg,lon_min,lat,lon,agb", "0,30.6,60,15,-0.51,-60.25,9"),
        ("lat,lat_min,lat_max,lon,lon_min,lon_max,agb", "-0.51,-1,0,-60.25,-61,-60,9"),
        ("location-Latitude,location-Longitude,location-Accuracy,agb", "-0.51,-60.25,4,9"),
        ("GPS,_GPS point_latitude,_GPS point_longitude,agb", "-0.51 -60.25 3 4,-0.51,-60.25,9"),
        ("lat_3_Where,long_3_Where,long_term,agb", "-0.51,-60.25,1,9"),
        ("x,y,lat,lon,epsg,agb", "806000,9943000,-0.51,-60.25,32720,9"),
    ],
)
def test_one_place_in_many_spellings(read, lines):
    assert places(read(*lines)) == np.array([[-60.25, -0.51]])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 179 * 3600), st.integers(1, 89 * 3600), st.sampled_from(["", "-"]))
def test_any_angle_in_three_columns(read, east, north, sign):
    x, y = (f"{sign}{s // 3600},{s // 60 % 60},{s % 60}" for s in (east, north))
    plots = read("lon_d,lon_m,lon_s,lat_d,lat_m,lat_s,agb", f"{x},{y},9")
    assert places(plots) == np.array([[east, north]]) / int(f"{sign}3600")


def test_minutes_that_are_wrong_or_missing_are_said(read):
    header = "lat_deg,lat_min,lon_deg,lon_min,agb"
    with pytest.raises(InputError, match=r"'lat_min' .* goes past 60"):
        read(header, "51,75,10,5,9")
    assert summarise(read(header, "51,5,10,5,9", "51,,10,5,9").left_out) == [
        "1 with no readable position (row 3)"
    ]
    rows = (
        "a,51,5,3,10,55,0,9",
        "b,51,5,,10,55,0,9",
        "c,51,5.5,,10,55,0,9",
        "Total,153,15,3,30,165,0,27",
    )
    assert read("plot,lat,min,sec,lon,min,sec,agb", *rows).names.tolist() == ["a", "c"]
    assert "whole degrees" in read("lat,lon,agb", *(f"51,{k},9" for k in range(5))).notes[0]


def test_a_forms_groups_are_no_part_of_its_names(read):
    plots = read(
        "SubmissionDate,site-plot_id,site-year,gps-Latitude,gps-Longitude,calc-biomass (kg/m2)",
        "2024-01-02,P1,2020,51.1,10.1,9",
    )
    assert (plots.plot[0], plots.year[0], plots.agb[0]) == ("P1", 2020, 90)
    assert np.isnan(read("lat,lon,agb,planting-year", "51.1,10.1,9,1950").year[0])


POINTS = np.array([[10.5, 36.5], [16.5, 36.5], [16.5, -20.0]])


@pytest.mark.parametrize(
    ("column", "cells", "crs"),
    [
        ("location_srs", ["EPSG:32632", "epsg:32633", "EPSG 32733"], None),
        ("srid", ["32632.0", "32633.0", "32733.0"], "EPSG:32632"),
        (
            "Coordinate system",
            ["WGS 84 / UTM zone 32N", "WGS84 UTM 33N", "WGS_1984_UTM_Zone_33S"],
            None,
        ),
        ("remark", ["EPSG:32632", "EPSG:32633", "EPSG:32733"], "EPSG:32632"),
        ("zone", ["EPSG:32632", "EPSG:32633", "UTM 33S"], "EPSG:32632"),
        ("zone", ["32N", "33 N", "33S"], "EPSG:32632"),
        ("utm_zone", ["32S", "33S", "33K"], "EPSG:32632"),  # a GPS's bands of latitude
        ("zone,hemisphere", ["32,N", "33,N", "33,S"], "EPSG:32632"),
    ],
)
def test_each_row_is_placed_in_its_own_crs(read, column, cells, crs):
    rows = [
        "{},{},".format(*Transformer.from_crs(4326, code, always_xy=True).transform(*point)) + cell
        for code, point, cell in zip((32632, 32633, 32733), POINTS, cells, strict=True)
    ]
    plots = read(f"agb,location_x,location_y,{column}", *(f"9,{row}" for row in rows), crs=crs)
    assert places(plots) == POINTS and "CRS that it states" in plots.notes[0]


def test_a_forests_zones_move_nothing(read):
    plots = read("zone,x,y,agb", "3c,500000,0,1", "4d,500000,0,2", crs="EPSG:32632")
    assert places(plots) == np.array([[9, 0], [9, 0]])


def test_rows_in_degrees_in_metres_and_in_an_unknown_crs(read):
    rows = ["9,0,EPSG:4326,1", "500000,0,EPSG:32632,1", "500000,0,local,1", "500000,0,,1"]
    plots = read("x,y,crs,agb", *rows)
    assert places(plots) == np.array([[9, 0], [9, 0]])
    assert summarise(plots.left_out) == ["2 with no CRS that is known (rows 4, 5)"]
    plots = read("wkt,agb", "SRID=32632;POINT (500000 0),1", "SRID=32633;POINT (500000 0),1")
    assert places(plots) == np.array([[9, 0], [15, 0]])


def test_gedis_poor_shots_are_no_plots(read):
    rows = ["1,0,0.97", "0,0,0.97", "1,3,0.97", "1,0,0.91", ",,"]
    rows = [f"51.1,10.{k},{k},{flags}" for k, flags in enumerate(rows)]
    header = "lat,lon,agbd,quality_flag,degrade_flag,sensitivity"
    assert read(header, *rows).agb.tolist() == [0, 4]
    assert read(header.replace("qual", "l4_qual"), *rows).agb.tolist() == [0, 3, 4]
    assert read(header, *rows, column=["degrade=", "sensitivity="]).agb.tolist() == [0, 2, 3, 4]
    field = read("lat,lon,agb,quality_flag,degraded,sensitivity", *rows)
    assert len(field) == 5 and "--column quality=" in field.notes[0]
