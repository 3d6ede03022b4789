import csv
import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gibbsfield import formats
from mrf.errors import InputError, InputWarning

ROWS = [(1.5, 20, -3.25), (4, 50.5, 1600.5), (7.75, 8, 9)]
BODY = "1.5,20,-3.25\n4,50.5,1600.5\n7.75,8,9\n"
CLEAN = "x,y,z\n" + BODY
SPACED = BODY.replace(",", " ")


def numbers(path, *columns, **options):
    points = formats.read_points(path, *columns, **options)
    return np.column_stack([points.x, points.y, points.values])


def test_a_european_spreadsheet(saved):
    path = saved(b"\xef\xbb\xbfx;y;z\r\n1,5;2,5;3,5\r\n")
    assert_array_equal(numbers(path), [(1.5, 2.5, 3.5)])


VARIATIONS = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "end-of-file mark": CLEAN + "\x1a",
    "no header": BODY,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces around commas": CLEAN.replace(",", " , "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas below the header": "x,y,z\n" + BODY.replace("\n", ",\n"),
    "an empty first column": "," + CLEAN.replace("\n", "\n,"),
    "decimal commas and spaces": SPACED.replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas in quotes": 'x,y,z\n"1,5",20,"-3,25"\n4,"50,5","1600,5"\n"7,75",8,9',
    "thousands commas": CLEAN.replace("1600.5", '"1,600.5"'),
    "thousands points": "x;y;z\n1,5;20;-3,25\n4;50,5;1.600,5\n7,75;8;9",
    "thousands spaces": "x;y;z\n1,5;20;\u22123,25\n4;50,5;1\u00a0600,5\n7,75;8;9",
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "Fortran exponents": CLEAN.replace("1600.5", "1.6005D+03"),
    "numbers kept as text": CLEAN.replace("20", "'20").replace(",8,", ',"=""8""",'),
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "comments": '# a "survey\n# 1,2,3\n' + CLEAN.replace("\n4", "\n# 7,7,7\n4"),
    "commented header": "# y x z\n20 1.5 -3.25\n50.5 4 1600.5\n8 7.75 9",
    "GMT segments": "> track 1 2020\n" + SPACED.replace("\n4", "\n> track 2 2021\n4"),
    "remarks after rows": SPACED.replace("-3.25", "-3.25 # checked 2 times"),
    "tabs that align": "1.5\t\t20\t-3.25\n4\t50.5\t\t\t1600.5\n7.75 8\t9",
    "other names": "Easting (m),NORTHING [m],Depth\n" + BODY,
    "decorated names": "POINT_X,POINT_Y,elev\n" + BODY,
    "names with spaces, aligned": "Easting (m)  Northing (m)  Water level\n" + SPACED,
    "other order": "Z,Y,X\n-3.25,20,1.5\n1600.5,50.5,4\n9,8,7.75",
    "R's row names": '"x" "y" "z"\n"1" 1.5 20 -3.25\n"2" 4 50.5 1600.5\n"3" 7.75 8 9',
    "R's column X": "X,x,y,z\n1,1.5,20,-3.25\n2,4,50.5,1600.5\n3,7.75,8,9",
    "pandas' index": ",x,y,h\n0,1.5,20,-3.25\n1,4,50.5,1600.5\n2,7.75,8,9",
    "names like comments": "well,x,y,z\n#1,1.5,20,-3.25\n#2,4,50.5,1600.5\n#3,7.75,8,9",
    "names and no header": "A 1,1.5,20,-3.25\nB 2,4,50.5,1600.5\nC 3,7.75,8,9",
    "text over two lines": 'x,y,z,note\n1.5,20,-3.25,"a,\nb"\n4,50.5,1600.5,6" pipe\n7.75,8,9',
    "Markdown": "| x | y | z |\n|---|---|---|\n|1.5|20|-3.25|\n|4|50.5|1600.5|\n|7.75|8|9|",
    "aligned, with gaps and spaces": (
        "site        x     y   t        z\n"
        "Bern      1.5    20   3    -3.25\n"
        "St Gall     4  50.5   4   1600.5\n"
        "Chur     7.75     8            9\n"
    ),
    "aligned, with a gap and a space in one row": (
        "site        x     y   t        z\n"
        "Bern      1.5    20   3    -3.25\n"
        "St Gall     4  50.5       1600.5\n"
        "Chur     7.75     8   4        9\n"
    ),
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_ordinary_variations_give_the_clean_result(saved, name):
    assert_array_equal(numbers(saved(VARIATIONS[name])), ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Survey of 2020, sheet 1, 2\n\n" + CLEAN, "skipped 1 line above the header"),
        ("Heights of 3 May 2020\nx y z\n" + SPACED, "skipped 1 line above the header"),
        ("Heights in the north field\n" + SPACED, "skipped 1 of 4 rows"),
        ("x,y,z\nm,m,mm\n" + BODY, r"skipped 1 of 4 rows .*\(line 2\)"),
        (CLEAN + "1,2,\n1,NA,3\n1,2,#N/A\n1,2", r"skipped 4 of 7 rows .*lines 5, 6, 7, 8"),
        (CLEAN + "x,y,z\nSource: the survey", "skipped 2 of 5 rows"),
        ("n,x,y,z\na,1.5,20,-3.25\nb,4,50.5,1600.5\nc,7.75,8,9\nTotal,13,78,1606", "line 5"),
        ("x,y,H\u00f6he\n".encode("cp1252") + BODY.encode(), "Windows-1252"),
        ("a,b,c\n" + BODY, "took 'a', 'b' as x and y"),
    ],
)
def test_what_is_skipped_or_assumed_is_said(saved, content, message):
    with pytest.warns(InputWarning, match=message):
        assert_array_equal(numbers(saved(content)), ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1,2,<0.5", r"line 5: '<0\.5' in z is not a number"),
        (CLEAN + "1,2,1_0", "line 5: '1_0'"),
        (CLEAN + "(1),(2),3", r"line 5: '\(1\)'"),
        (CLEAN + "1,2,3,5", "line 5: 4 cells, where 3"),
        ("x,y,z\n1,5,2,5,3,5\n2,5,1,5,0,5", "line 2: 6 cells, where 3"),
        ("x,y,z\n1,2,3,5\n2,1,0,5", "line 2: 4 cells, where 3"),
        (SPACED + "1 2", "line 4: 2 cells, where 3"),
        ('x,y,z,note\n1,2,3,"open\n4,5,6,b\n7,8,9,c', "line 2: a quotation mark is not closed"),
        ("x;y;z\n1;2;3,5\n4;5;6.5", "line 3: '6.5' and '3,5' on line 2"),
        ('x,y,z\n1,2,"1,234"', "line 2: '1,234' could be 1234 or 1.234"),
        ("x;y;z\n181.072;333.611;7", r"line 2: '181\.072' could be"),
        ("x,y,a,b\n1,2,3,4", "choose the value column .* 'a', 'b'"),
        ("x,y\n1,2", "no column of values"),
        ("x,y,z\n1,2,\n", "no usable rows"),
        ("x,y,z\n", "no rows of data"),
        ("lon,lat,z\n47,8,1\n47,120,1", "line 3: .* off the globe"),
        ("1 5 6 7\n2 6 1 3\n3 2 2 5\n4 9 1 1", "column 1 only counts the rows"),
        ("x y water level here\n" + SPACED, "the header has 5 words, but the rows have 3"),
        pytest.param(CLEAN * 200 + '"' + BODY * 4000, "quotation mark is not closed", id="long"),
        (CLEAN.encode("utf-16")[:-1], "not utf-16 text"),
        ('{"type": "LineString", "coordinates": [[0, 0], [1, 1]]}', "must hold points"),
        ("", "is empty"),
        (b"PK\x03\x04...", "save or unpack it as CSV"),
        (bytes(range(256)), "binary data"),
    ],
)
def test_refusals_name_the_file_and_the_cause(saved, content, message):
    with pytest.raises(InputError, match=rf"points\.csv.*{message}"):
        formats.read_points(saved(content))


def test_columns_are_chosen_by_name_or_number(saved):
    path = saved("u,v,Rain (mm),2020,sd\n1,2,3,4,0.5\n5,6,7,8,0.25")
    for value, expected in [("rain", [3, 7]), (3, [3, 7]), ("3", [3, 7]), ("2020", [4, 8])]:
        points = formats.read_points(path, value, x="V", y=1, error="SD")
        assert_array_equal(
            [points.x, points.values, points.errors], [[2, 6], expected, [0.5, 0.25]]
        )
    with pytest.raises(InputError, match=r"no column 'snow'; it has 'u', 'v'"):
        formats.read_points(path, "snow", x="u", y="v")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,y,h,h\n1,2,3,4", {"value": "h"}, "columns 3 and 4 are all named 'h'"),
        (BODY, {"value": "h"}, "no header, so no column 'h'"),
        (BODY, {"x": 1}, "both x and y"),
        (CLEAN, {"x": "y"}, "x and y are both 'y'"),
        (CLEAN, {"classes": [2]}, "no classes to choose from"),
        ("x,y,z,sd\n1,2,3,1\n4,5,6,-2", {"error": "sd"}, "line 3: the error -2 is below zero"),
    ],
)
def test_columns_that_cannot_be_chosen(saved, content, options, message):
    with pytest.raises(InputError, match=rf"points\.csv.*{message}"):
        formats.read_points(saved(content), **options)


def test_what_is_no_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        formats.read_points(tmp_path)
    np.save(tmp_path / "a.npy", np.eye(20))
    with pytest.raises(InputError, match="not a row of x, y, z"):
        formats.read_points(tmp_path / "a.npy")
    with pytest.raises(InputError, match="must have one length"):
        formats.write_table(tmp_path / "a.csv", {"x": [1], "y": [1, 2]})


def test_a_doubtful_mark_follows_the_rest_of_the_table(saved):
    assert_array_equal(numbers(saved("x;y;z\n1,5;2;1,234")), [(1.5, 2, 1.234)])
    assert_array_equal(numbers(saved('x,y,z\n1.5,2,"1,234"')), [(1.5, 2, 1234)])
    assert_array_equal(numbers(saved("n,x,y,z\na,1,2,1.234")), [(1, 2, 1.234)])


def test_metres_under_the_names_of_degrees_are_planar(saved):
    with pytest.warns(InputWarning, match="are not degrees"):
        assert formats.read_points(saved("lon,lat,z\n500000,4000000,1")).crs is None


def test_years_can_name_columns(saved):
    assert_array_equal(
        numbers(saved("x,y,2019,2020\n1,2,3,4\n5,6,7,8"), "2020"), [(1, 2, 4), (5, 6, 8)]
    )


def test_the_decimal_mark_can_be_given(saved):
    path = saved("x;y;z\n181.072;2;1,234")
    assert_array_equal(numbers(path, decimal=","), [(181072, 2, 1.234)])
    assert_array_equal(numbers(path, decimal="."), [(181.072, 2, 1234)])


@pytest.mark.parametrize(
    "header", ["Lat,Long", "latitude_deg,longitude_deg", "decimalLatitude,decimalLongitude"]
)
def test_degrees_are_known_by_name_and_read_in_any_notation(saved, header):
    points = formats.read_points(
        saved(
            f"{header},z\n10.5,-20.25,1\n10\u00b030'N,20\u00b015\u203200\u2033W,2\n10.5N,20.25 W,3"
        )
    )
    assert points.crs == "EPSG:4326"
    assert_allclose([points.x, points.y], [[-20.25] * 3, [10.5] * 3])


@pytest.mark.filterwarnings("ignore:.*skipped 1 of 4")
def test_a_code_for_no_data_is_dropped_unless_it_is_among_its_like(saved):
    path = saved(CLEAN + "1,2,-9999")
    with pytest.warns(InputWarning, match="took -9999 to mean no data"):
        assert_array_equal(numbers(path), ROWS)
    assert_array_equal(numbers(path, nodata=-9999), ROWS)
    assert len(numbers(path, nodata=np.nan)) == 4
    assert len(numbers(saved("x,y,z\n0,0,-999\n0,1,-950\n1,0,-700"))) == 3


def test_points_come_from_arrays_and_geojson(saved, tmp_path):
    np.save(tmp_path / "a.npy", ROWS)
    assert_array_equal(numbers(tmp_path / "a.npy"), ROWS)
    feature = (
        '{{"geometry": {{"type": "Point", "coordinates": [{}, {}]}}, "properties": {{"h": {}}}}}'
    )
    path = saved("\n".join(feature.format(*row) for row in ROWS), "a.geojson")
    assert_array_equal(numbers(path), ROWS)


def test_copied_text_stays_text(saved, tmp_path):
    labels = ["007", "=1+1", "@SUM(A1)", "-2+3", "+x", "-5", 'Z\u00fcrich, "old"', "1e5"]
    with (tmp_path / "places.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("=name", "x", "y")] + [(label, 1, 2) for label in labels])
    places = formats.read_places(tmp_path / "places.csv")
    assert places.columns == {"=name": labels}
    formats.write_table(tmp_path / "out.csv", {"mean": -places.x, **places.columns})
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        means, texts = zip(*csv.reader(file), strict=True)
    assert set(means) == {"mean", "-1.0"}
    assert texts == ("'=name", "007", "'=1+1", "'@SUM(A1)", "'-2+3", "'+x", *labels[5:])


@given(
    rows=st.lists(st.tuples(*[st.floats(-900, 1e12)] * 3), min_size=1, max_size=6),
    suffix=st.sampled_from(formats.TABLE_SUFFIXES),
)
def test_written_numbers_come_back_exactly(tmp_path_factory, rows, suffix):
    path = tmp_path_factory.getbasetemp() / f"round{suffix}"
    formats.write_table(path, dict(zip("xyz", np.array(rows).T, strict=True)))
    assert_array_equal(numbers(path), rows)
