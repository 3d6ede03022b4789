"""Inputs in different coordinates meet at their true places, or are refused with the cause."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform

import gibbsfield
from gibbsfield import Grid, Raster, formats
from mrf.errors import InputError, InputWarning

UTM = Grid.from_region((5e5, 5.09e5, 5.2e6, 5.209e6), 1000, "EPSG:32632")
MODEL = {"amplitude": 1, "range": 1e6, "tension": 0, "order": 2, "noise": 0, "anisotropy": (0, 1)}
EAST, NORTH = UTM.to_map(np.random.default_rng(0).uniform(0, 9, (30, 2)))
LON, LAT = np.array(transform(UTM.crs, "EPSG:4326", EAST, NORTH))
Z = (EAST - 5e5) / 100 + np.sin(NORTH / 2000)


def polygon(path, ring):
    Path(path).write_text(json.dumps({"type": "Polygon", "coordinates": [[*ring, ring[0]]]}))


@pytest.mark.parametrize("places", [{"lon": LON, "lat": LAT}, {"easting": EAST, "northing": NORTH}])
def test_the_pair_of_columns_that_matches_the_places_is_taken(run, places):
    formats.write_table(
        "a.csv", {"easting": EAST, "northing": NORTH, "lon": LON, "lat": LAT, "z": Z}
    )
    formats.write_table("at.csv", places)
    run("interpolate a.csv --at at.csv -o b.csv")
    assert_allclose(formats.read_points("b.csv", "mean").values, Z, atol=0.1)


def test_points_in_degrees_are_moved_onto_a_projected_grid():
    found = gibbsfield.interpolate((LON, LAT, Z), crs="EPSG:4326", grid=UTM, std=False)
    assert_allclose(
        found.mean[3:7, 3:7], 10 * np.arange(3, 7) + np.sin(UTM.y[3:7, None] / 2000), atol=0.2
    )


@pytest.mark.parametrize(
    ("header", "flags", "message"),
    [
        ("x,y", "--like plain.tif", "look like degrees"),
        ("lon,lat", "--crs EPSG:32632", "are degrees, but"),
        ("lon,lat", "--at metres.csv", "degrees against other units"),
    ],
)
def test_what_cannot_be_one_place_is_refused(run, header, flags, message):
    formats.write_table("a.csv", dict(zip(header.split(","), (LON, LAT), strict=True)) | {"z": Z})
    formats.write_table("metres.csv", {"x": EAST, "y": NORTH})
    formats.write_raster("plain.tif", Raster(np.ones(UTM.shape), Grid(UTM.shape, UTM.transform)))
    assert message in run(f"interpolate a.csv {flags} -o b.csv", 1)


def test_a_far_region_is_warned_of():
    with pytest.warns(InputWarning, match="do not overlap"):
        gibbsfield.interpolate((EAST, NORTH, Z), region=(6e5, 6.01e5, 5.2e6, 5.201e6), **MODEL)


@pytest.mark.filterwarnings("ignore:.*were taken to cross")
@pytest.mark.parametrize("first", [-180, 0, 20])
@pytest.mark.parametrize(("west", "east"), [(-10, 30), (340, 380), (170, -150), (170, 210)])
def test_a_polygon_wraps_whole_in_any_convention(tmp_path, first, west, east):
    grid = Grid((18, 36), (10, 0, first, 0, -10, 90), "EPSG:4326")
    polygon(tmp_path / "a.json", [[west, 30], [east, 30], [east, 60], [west, 60]])
    expected = np.outer(abs(grid.y - 45) < 15, (grid.x - west) % 360 < 40)
    assert_array_equal(formats.read_mask(tmp_path / "a.json", grid), expected)


def test_a_mask_in_another_system_and_direction_is_resampled(tmp_path):
    degrees = Grid((200, 200), (0.001, 0, 8.95, 0, 0.001, 46.9), "EPSG:4326")
    formats.write_raster(
        tmp_path / "a.tif", Raster(1.0 * (degrees.x > 9.06) * np.ones((200, 1)), degrees)
    )
    assert_array_equal(
        formats.read_mask(tmp_path / "a.tif", UTM), np.tile(UTM.x > 5.045e5, (10, 1))
    )


def test_a_covariate_in_another_system_is_read_at_the_true_places():
    degrees = Grid.from_region((8.9, 9.2, 46.9, 47.1), 0.002, "EPSG:4326")
    bumps = Raster(np.sin(200 * degrees.x) * np.ones((degrees.shape[0], 1)), degrees)
    data = EAST, NORTH, Z + 7 * np.sin(200 * LON)
    found = gibbsfield.interpolate(data, crs=UTM.crs, grid=UTM, covariates={"bumps": bumps})
    assert found.coefficients["bumps"][0] == pytest.approx(7, rel=0.03)


def test_a_projection_that_a_format_cannot_hold_goes_beside_it(tmp_path):
    formats.write_raster(tmp_path / "a.npy", Raster(np.ones(UTM.shape), UTM))
    assert "UTM zone 32N" in (tmp_path / "a.npy.aux.xml").read_text()


def test_frames_on_another_grid_are_refused(tmp_path):
    for name, grid in (("a.tif", UTM), ("b.tif", UTM.window(slice(None), slice(1, None)))):
        formats.write_raster(tmp_path / name, Raster(np.ones(grid.shape), grid))
    with pytest.raises(InputError, match=r"b\.tif is on"):
        formats.read_frames([tmp_path / "a.tif", tmp_path / "b.tif"])


@pytest.mark.parametrize(
    "header", [("Longitude (\u00b0W)", "Latitude (\u00b0S)"), ("lon_W", "lat_S")]
)
def test_degrees_west_and_south_are_negated(tmp_path, header):
    formats.write_table(tmp_path / "a.csv", {header[1]: LAT, header[0]: LON, "z": Z})
    with pytest.warns(InputWarning, match="negated"):
        found = [read(tmp_path / "a.csv") for read in (formats.read_points, formats.read_places)]
    assert_allclose([(each.x, each.y) for each in found], [(-LON, -LAT)] * 2)


def test_dates_in_the_names_of_files_order_them(tmp_path):
    for day in (5, 1, 2):
        formats.write_raster(tmp_path / f"t_2020010{day}.tif", Raster(np.full(UTM.shape, day), UTM))
    with pytest.warns(InputWarning, match="names hold dates"):
        frames = formats.read_frames([tmp_path / f"t_2020010{day}.tif" for day in (5, 1, 2)])
    assert (frames.values[:, 0, 0].tolist(), np.diff(frames.times).tolist()) == (
        [1, 2, 5],
        [86400, 259200],
    )
