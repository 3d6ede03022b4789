"""Points and contours as GIS programs and spreadsheets save them."""

import json
import struct
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gibbsfield import formats
from gibbsfield.grid import is_geographic
from mrf.errors import InputError, InputWarning

X, Y, RAIN = np.array([8.1, 8.6, 8.3]), np.array([46.0, 46.2, 46.7]), np.array([5.0, 6.5, 9.125])
DRIVERS = {"shp": "ESRI Shapefile", "gpkg": "GPKG", "fgb": "FlatGeobuf", "geojson": "GeoJSON"}


def write_points(path, **options):
    shapes = np.array(
        [struct.pack("<BI3d", 1, 1001, *xy, 0) for xy in zip(X, Y, strict=True)], object
    )
    pytest.importorskip("pyogrio.raw").write(
        path, shapes, [RAIN], ["rain"], geometry_type="Point Z", crs="EPSG:4326",
        driver=DRIVERS[path.suffix[1:]], **options,
    )  # fmt: skip


def assert_rain(points):
    assert_allclose(
        sorted(zip(points.x, points.y, points.values, strict=True)),
        sorted(zip(X, Y, RAIN, strict=True)),
    )
    assert is_geographic(points.crs)


@pytest.mark.parametrize("suffix", DRIVERS)
def test_an_altitude_of_zero_is_not_the_value(tmp_path, suffix):
    write_points(tmp_path / f"a.{suffix}")
    assert_rain(formats.read_points(tmp_path / f"a.{suffix}"))


def test_a_zipped_shapefile_is_read_and_a_lone_part_is_explained(tmp_path):
    write_points(tmp_path / "a.shp")
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"folder/{part.name}")
    assert_rain(formats.read_points(tmp_path / "b.zip"))
    with pytest.raises(InputError, match=r"give the \.shp"):
        formats.read_points(tmp_path / "a.dbf")


def test_one_of_several_layers_must_be_named(tmp_path):
    for layer in ("june", "july"):
        write_points(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(InputError, match="june, july"):
        formats.read_points(tmp_path / "a.gpkg")
    assert_rain(formats.read_points(tmp_path / "a.gpkg", layer="july"))


def test_kml_has_its_values_as_extended_data(tmp_path):
    pytest.importorskip("pyogrio")
    marks = "".join(
        f'<Placemark><name>s</name><ExtendedData><Data name="rain"><value>{rain}</value></Data>'
        f"</ExtendedData><Point><coordinates>{x},{y},0</coordinates></Point></Placemark>"
        for x, y, rain in zip(X, Y, RAIN, strict=True)
    )
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
    (tmp_path / "a.kml").write_text(text)
    assert_rain(formats.read_points(tmp_path / "a.kml"))


def test_a_workbook_s_sheet_of_points_is_found(tmp_path):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("stations")
    for row in (["Lon", "Lat", "Rain"], *np.c_[X, Y, RAIN].tolist()):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_rain(formats.read_points(tmp_path / "a.xlsx"))


@pytest.mark.parametrize("indent", [None, 2])
def test_contours_are_data_and_empty_features_are_counted(tmp_path, indent):
    lines = [{"type": "LineString", "coordinates": [[8, 45 + k], [9, 45 + k]]} for k in range(3)]
    features = [
        {"properties": {"elev": 10 * k}, "geometry": line, "type": "Feature"}
        for k, line in enumerate([*lines, None])
    ]
    (tmp_path / "a.txt").write_text(
        json.dumps({"features": features, "type": "FeatureCollection"}, indent=indent)
    )
    with pytest.warns(InputWarning, match="1 feature with no geometry"):
        points = formats.read_points(tmp_path / "a.txt")
    assert_allclose(points.values, 10 * (points.y - 45))
    assert np.diff(np.unique(points.x)).max() < 0.05


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"PAR1\x15" + bytes(40), "Parquet.*export"),
        ("a.dxf", b"0\nSECTION\n2\n1 2 3\n", "CAD.*ogr2ogr"),
        ("a.txt", b"<html><body>1,2,3</body></html>", "XML or HTML"),
    ],
)
def test_another_format_is_named_and_never_parsed(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        formats.read_points(tmp_path / name)
