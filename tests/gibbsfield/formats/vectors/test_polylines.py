import json

import pytest
from numpy.testing import assert_allclose

from gibbsfield import formats
from mrf.errors import InputError, InputWarning
from tests.gibbsfield.formats.vectors.geojson_texts import collection, geometry

LINES = [[[0.5, 1], [2, 3], [4, 4.5]], [[1, 1], [2, -2.5]]]
TEXT = "0.5 1\n2 3\n4 4.5\n\n1 1\n2 -2.5\n"


VARIATIONS = {
    "blank rows": TEXT,
    "GMT": "# faults\n> first 1 2\n" + TEXT.replace("\n\n", "\n>\n"),
    "NaN rows": TEXT.replace("\n\n", "\nNaN NaN\n"),
    "commas": "x,y\n" + TEXT.replace(" ", ", ").replace("\n\n", "\n,\n"),
    "decimal commas": TEXT.replace(" ", ";").replace(".", ","),
    "decimal commas and spaces": TEXT.replace(".", ","),
    "UTF-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "heights": "x y z\n0.5 1 7\n2 3 7\n4 4.5 8\n\n1 1 9\n2 -2.5 9",
    "latitude first": "lat,lon\n1,0.5\n3,2\n4.5,4\n\n1,1\n-2.5,2",
    "named": "Fault;X;Y\nA;0,5;1\nA;2;3\nA;4;4,5\nB;1;1\nB;2;-2,5",
    "numbered": "x,y,id\n0.5,1,1\n2,3,1\n4,4.5,1\n1,1,2\n2,-2.5,2",
    "numbered, with no header": "0.5,1,1\n2,3,1\n4,4.5,1\n\n1,1,2\n2,-2.5,2",
    "features": collection(*(geometry("LineString", line) for line in LINES)),
    "bare": json.dumps(geometry("MultiLineString", LINES), indent=2).encode("utf-8-sig"),
    "sequence": "\n".join(
        json.dumps(geometry("LineString", [[*p, 9] for p in line])) for line in LINES
    ),
    "nested": collection(
        {"type": "GeometryCollection", "geometries": [geometry("MultiLineString", LINES)]}
    ),
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_ordinary_variations_give_the_same_lines(saved, name):
    lines = formats.read_polylines(saved(VARIATIONS[name], "faults.txt"))
    assert [line.tolist() for line in lines] == LINES


def test_surfers_counts_are_not_vertices(saved):
    path = saved('3,1,"a"\n0.5,1\n2,3\n4,4.5\n2,1\n1,1\n2,-2.5\n', "faults.bln")
    assert [line.tolist() for line in formats.read_polylines(path)] == LINES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 0\n1 1\n2\n3 3", "line 3: '2' is not an x and a y"),
        ("0,0\n1,1\n2.5\n3,3", "line 3"),
        ("0,0\n1,1\n#DIV/0!,2\n3,3", "line 3"),
        ('// mine\n{"coordinates": []}', "text before the GeoJSON"),
        ("0 0\n1 1\n2 abc\n3 3", "line 3"),
        ("0 0\n1 1\nabc 2\n3 3\n4 4", "line 3"),
        ("0 0\n1 1\n\n5 5", "line 4: a line needs two vertices"),
        ("0 0 1 1\n2 2 3 3", "line 1: 4 numbers"),
        ("1 5.5 0\n1 6.5 2\n2 7.5 3\n2 8.5 1", "add a header"),
        ("id,x,y\n1,0,0\n1,2,\n1,3,3", "line 3: a vertex needs both"),
        ('{"type": "LineString",\n"coordinates": [[0, 0], [1, 1],]}', "line 2, column"),
        (collection(geometry("LineString", [[0, 0], [1]])), "feature 1: .* not a position"),
        (collection(geometry("LineString", 5)), "where a list of coordinates is expected"),
        (json.dumps(geometry("LineString", LINES[0], crs="mine")), "its crs is not known"),
        (collection(geometry("Curve", [])), "'Curve' is not a GeoJSON geometry"),
        (collection(geometry("Point", [0, 0])), "holds no lines"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_refusals_name_the_fault_file_and_the_place(saved, content, message):
    with pytest.raises(InputError, match=rf"faults\.txt.*{message}"):
        formats.read_polylines(saved(content, "faults.txt"))


def test_polygons_are_closed_and_other_features_counted(saved):
    path = saved(collection(None, geometry("Point", [0, 0]), geometry("Polygon", LINES[:1])))
    with pytest.warns(InputWarning, match="skipped 2 features"):
        (ring,) = formats.read_polylines(path)
    assert ring.tolist() == LINES[0] + LINES[0][:1]


def test_a_line_off_the_globe_names_its_file(saved):
    path = saved(json.dumps(geometry("LineString", [[9, 0], [9, 95]], crs="CRS84")), "a.json")
    with pytest.raises(InputError, match=r"a\.json: .*the grid's CRS"):
        formats.read_polylines(path, "EPSG:32632")


def test_geojson_is_moved_to_the_maps_crs(saved):
    utm = [[500_000, 0], [500_000, 110_530]]
    degrees = json.dumps(geometry("LineString", [[9, 0], [9, 1]]))
    for text in (degrees, json.dumps(geometry("LineString", utm))):
        assert_allclose(formats.read_polylines(saved(text), "EPSG:32632")[0], utm, atol=1)
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    path = saved(json.dumps(geometry("LineString", utm, crs=crs)))
    assert_allclose(formats.read_polylines(path, "EPSG:4326")[0], [[9, 0], [9, 1]], atol=1e-5)
