import pickle
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gibbsfield import formats
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError, InputWarning

xarray = pytest.importorskip("xarray")

VALUES = np.arange(24.0).reshape(2, 3, 4) / 4 + 270
VALUES[1, 0, 2] = np.nan


def weather():
    coordinates = {
        "time": ("time", [0.0, 6.0], {"units": "hours since 2000-01-01", "bounds": "span"}),
        "lat": ("lat", [50.0, 51.0, 52.0], {"units": "degrees_north"}),
        "lon": ("lon", [358.0, 359.0, 0.0, 1.0], {"units": "degrees_east"}),
    }
    variables = {
        "tas": (("time", "lat", "lon"), VALUES, {"units": "K", "standard_name": "air_temperature"}),
        "span": (("time", "ends"), [[0.0, 6.0], [6.0, 12.0]]),
    }
    return xarray.Dataset(variables, coordinates, {"title": "test"})


@pytest.mark.parametrize("order", list(permutations(["time", "lat", "lon"])))
def test_any_axis_order_is_read_and_written_back(tmp_path, order):
    original = weather().expand_dims(height=[2.0], axis=1).transpose(*order, ...)
    original.to_netcdf(tmp_path / "a.nc")
    frames = pickle.loads(pickle.dumps(formats.read_frames(tmp_path / "a.nc")))
    assert_array_equal(frames.values, VALUES)
    assert frames.times.tolist() == [0, 6]
    assert (frames.grid.region, frames.grid.crs) == ((-2, 1, 50, 52), "EPSG:4326")
    formats.write_frames(tmp_path / "b.nc", frames.values, like=frames)
    xarray.testing.assert_identical(*(xarray.load_dataset(tmp_path / n) for n in ("a.nc", "b.nc")))


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_packed_values_are_unpacked_and_results_are_not_packed(tmp_path, engine):
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 273.0, "_FillValue": -32767}
    dataset = weather()
    dataset.tas.attrs["valid_range"] = np.array([200.0, 300.0])
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"tas": packing})
    frames = formats.read_frames(tmp_path / "a.nc", "TAS")
    assert_array_equal(frames.values, VALUES)
    formats.write_frames(tmp_path / "std.nc", VALUES / 1e4, like=frames, std=True)
    written = xarray.load_dataset(tmp_path / "std.nc").tas
    assert_array_equal(written, VALUES / 1e4)
    assert written.standard_name == "air_temperature standard_error"


def test_unsigned_bytes_and_their_valid_range(tmp_path):
    stored = np.array([[[1, 200], [251, 255]]], dtype="u1").view("i1")
    attributes = {"_Unsigned": "true", "missing_value": np.int8(-1), "valid_max": np.int8(-6)}
    xarray.Dataset({"ice": (("a", "b", "c"), stored, attributes)}).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(InputWarning, match="outside the valid range"):
        assert_array_equal(
            formats.read_frames(tmp_path / "a.nc").values, [[[1, 200], [np.nan] * 2]]
        )


def test_netcdf_refusals(tmp_path, saved):
    path = tmp_path / "a.nc"
    weather().assign(pr=lambda d: d.tas).to_netcdf(path, engine="scipy")
    with pytest.raises(InputError, match=r"several variables.*(tas, pr|pr, tas)"):
        formats.read_frames(path)
    with pytest.raises(InputError, match=r"b\.nc cannot be read as NetCDF"):
        formats.read_frames(saved(path.read_bytes()[:-40], "b.nc"), "tas")
    weather().expand_dims(level=[1, 2]).to_netcdf(path)
    with pytest.raises(InputError, match="select one level"):
        formats.read_frames(path, "tas")
    weather().tas[0, 0].to_netcdf(path)
    with pytest.raises(InputError, match="no variable on a grid"):
        formats.read_frames(path)
    with pytest.raises(InputError, match="at least one file"):
        formats.read_frames([])


@pytest.mark.parametrize(
    ("coordinates", "message", "lost"),
    [
        ({"time": [6.0, 6.0]}, "times repeat", lambda frames: frames.times),
        ({"lat": [50.0, 51, 59]}, "unevenly spaced", lambda frames: frames.grid.transform),
    ],
)
def test_coordinates_that_cannot_be_used_are_dropped_aloud(tmp_path, coordinates, message, lost):
    weather().assign_coords(coordinates).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(InputWarning, match=message):
        frames = formats.read_frames(tmp_path / "a.nc", "tas")
    assert lost(frames) is None
    assert_array_equal(frames.values, VALUES)


def test_a_south_up_stack_is_north_up_as_geotiff_and_unchanged_as_an_array(tmp_path):
    weather().to_netcdf(tmp_path / "a.nc")
    frames = formats.read_frames(tmp_path / "a.nc")
    for name in ("b.tif", "b.npy"):
        formats.write_frames(tmp_path / name, frames.values, like=frames)
    assert_array_equal(np.load(tmp_path / "b.npy"), VALUES)
    again = formats.read_frames(tmp_path / "b.tif")
    assert_array_equal(again.values, VALUES[:, ::-1])
    assert_allclose(again.grid.y, [52, 51, 50])


def test_a_file_for_each_frame(tmp_path):
    grid = Grid.from_region((0, 3, 0, 2), 1, "EPSG:32632")
    paths = [tmp_path / "1.tif", tmp_path / "2.asc"]
    for path, frame in zip(paths, VALUES, strict=True):
        formats.write_raster(path, Raster(frame, grid))
    frames = formats.read_frames(paths)
    formats.write_frames(tmp_path / "all.nc", frames.values, like=frames)
    stack = formats.read_frames(tmp_path / "all.nc")
    assert_array_equal(stack.values, VALUES)
    assert stack.grid.matches(grid)
    formats.write_raster(paths[1], Raster(VALUES[1], Grid.from_region((1, 4, 0, 2), 1)))
    with pytest.raises(InputError, match=r"2\.asc is on .* but .*1\.tif is on"):
        formats.read_frames(paths)
