"""xarray in and out, data frames, and NetCDF's times and fill values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gibbsfield
from filters.tracking import Part, TrackingModel
from gibbsfield import formats
from gibbsfield.coordinates.mappings import crs_of
from gibbsfield.grid import reproject
from mrf.errors import InputError, InputWarning

xarray, pandas = pytest.importorskip("xarray"), pytest.importorskip("pandas")


def stack(times=(0, 1, 3)):
    values = gibbsfield.fractal(20, rng=0, draws=len(times)).values[:, :16]
    dates = np.datetime64("2020-01-01", "ns") + np.array(times, "m8[D]")
    coordinates = {"time": dates, "lat": 40 + 0.1 * np.arange(16), "lon": 5 - 0.1 * np.arange(20)}
    return xarray.DataArray(values, coordinates, name="t", attrs={"units": "K"})


def test_a_filled_array_comes_back_with_its_labels_in_any_order_of_axes():
    array = stack()[0].copy()
    array[4:7, 3:9] = np.nan
    plain, turned = (gibbsfield.interpolate(a).to_xarray() for a in (array, array.T[::-1]))
    assert (turned["mean"].dims, turned["mean"].units) == (("lon", "lat"), "K")
    xarray.testing.assert_equal(turned["mean"].where(array.notnull()), array.T[::-1].rename("mean"))
    assert abs((plain - turned)["mean"] / plain["std"]).max() < 0.1


def test_points_and_places_may_be_data_frames():
    table = stack()[0].to_dataframe().reset_index().drop(columns="time")
    places = table[7::40].set_index(pandas.Index(list("abcdefgh"), name="site"))
    found = gibbsfield.interpolate(table[::-1], at=places[["lat", "lon"]], noise=0).to_xarray()
    assert_allclose(found["mean"].sel(site=places.index), places["t"], atol=1e-3)


def test_frames_go_by_their_times_and_a_forecast_has_its_date():
    array, model = stack(), TrackingModel(local=Part(1, 0.5, 2, 3.0), noise_std=0.01)
    shuffled = array[[2, 0, 1]].transpose("lon", "time", "lat")
    found = gibbsfield.track(shuffled, model=model, forecast=1).to_xarray()["mean"]
    expected = gibbsfield.track(array.values, times=[0, 1, 3], model=model, forecast=1).mean
    assert (found.dims, str(found.time.values[-1])[:10]) == (shuffled.dims, "2020-01-05")
    assert_allclose(found.transpose(*array.dims), expected, atol=1e-8)


def test_flow_takes_frames_by_their_labels():
    array = stack((0, 1))
    array[1] = array[0].roll(lon=1).values
    found = gibbsfield.flow(array[::-1].transpose("lon", "lat", "time")).to_xarray()
    assert (found.u.median(), found.v.median()) == pytest.approx((1, 0), abs=0.1)
    assert_array_equal(found.lon, array.lon)


@pytest.mark.parametrize("clock", ["own origin", "absolute", "360_day"])
def test_many_files_are_ordered_by_their_dates(tmp_path, clock):
    for day in (1, 2, 10, 11):
        time = {
            "own origin": ([0], {"units": f"hours since 2020-01-{day:02}"}),
            "absolute": ([20200100.0 + day], {"units": "day as %Y%m%d.%f"}),
            "360_day": ([day], {"units": "days since 2020-01-01", "calendar": "360_day"}),
        }[clock]
        array = stack([0]).assign_coords(time=("time", *time))
        array.copy(data=np.full(array.shape, float(day))).to_netcdf(tmp_path / f"t_{day}.nc")
    frames = formats.read_frames(sorted(tmp_path.glob("*.nc")))
    assert_array_equal(frames.values[:, 0, 0], [1, 2, 10, 11])
    assert_allclose(np.diff(frames.times) / np.diff(frames.times)[0], [1, 8, 1])
    formats.write_frames(tmp_path / "out.nc", frames.values, frames)
    again = formats.read_frames(tmp_path / "out.nc")
    assert (again.name, again.attributes["units"]) == ("t", "K")
    assert_array_equal(again.times, frames.times)


def test_a_packed_variable_s_default_fill_value_is_a_void(tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 4)
        file.createDimension("x", 4)
        variable = file.createVariable("t", "i2", ("y", "x"))
        variable.scale_factor = 0.01
        variable[1:] = 3.0
    assert np.isnan(formats.read_raster(tmp_path / "a.nc").values).sum() == 4


def test_a_grid_needs_no_variable(tmp_path):
    stack().coords.to_dataset().to_netcdf(tmp_path / "a.nc")
    assert formats.read_grid(tmp_path / "a.nc").region == pytest.approx((3.1, 5, 40, 41.5))


def test_a_rotated_pole_without_true_coordinates(tmp_path):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    coordinates = {
        "rlat": (
            "rlat",
            np.arange(0.0, 3),
            {"units": "degrees", "standard_name": "grid_latitude"},
        ),
        "rlon": (
            "rlon",
            np.arange(-1.0, 4),
            {"units": "degrees", "standard_name": "grid_longitude"},
        ),
        "pole": ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
    }
    said = {"grid_mapping": "pole"}
    xarray.DataArray(np.ones((3, 5)), coordinates, ("rlat", "rlon"), "t", said).to_netcdf(
        tmp_path / "a.nc"
    )
    grid = formats.read_grid(tmp_path / "a.nc")
    assert_allclose(
        reproject(*grid.to_map([(2, 1)]), grid.crs, "EPSG:4326"), [[10], [50]], atol=1e-6
    )


def test_values_outside_an_array_s_valid_range_are_pointed_out():
    with pytest.warns(InputWarning, match="outside its valid range"):
        gibbsfield.refine(stack()[0].assign_attrs(valid_max=0.0), 2)


@pytest.mark.filterwarnings("ignore:.*taken in reverse")
@pytest.mark.parametrize(
    ("dates", "following"),
    [
        (["2020-01-01", "2020-02-01", "2020-03-01"], ["2020-04-01", "2020-05-01"]),
        (["2019-11-30", "2019-12-31", "2020-01-31"], ["2020-02-29", "2020-03-31"]),
        (["2018-07-01", "2019-07-01"], ["2020-07-01", "2021-07-01"]),
        (["2020-03-15", "2020-04-14", "2020-05-14"], ["2020-06-13", "2020-07-13"]),
        (["2020-01-03", "2020-01-02", "2020-01-01"], ["2020-01-04", "2020-01-05"]),
    ],
)
def test_a_forecast_keeps_to_the_calendar(tmp_path, dates, following):
    stack(range(len(dates))).assign_coords(time=np.array(dates, "M8[ns]")).to_netcdf(
        tmp_path / "a.nc"
    )
    model = TrackingModel(local=Part(1, 0.5, 2, 3.0), noise_std=0.01)
    found = gibbsfield.track(formats.read_frames(tmp_path / "a.nc"), model=model, forecast=2)
    assert [str(date)[:10] for date in found.to_xarray().time.values] == sorted(dates) + following


def test_a_state_is_not_resumed_on_another_calendar(tmp_path):
    model = TrackingModel(local=Part(1, 0.5, 2, 3.0), noise_std=0.01)

    def track(days, calendar):
        time = ("time", days, {"units": "days since 2020-01-01", "calendar": calendar})
        stack(range(2)).assign_coords(time=time).to_netcdf(tmp_path / "a.nc")
        frames = formats.read_frames(tmp_path / "a.nc")
        return gibbsfield.track(frames, model=model, state=tmp_path / "state.npz")

    track([0, 1], "360_day")
    with pytest.raises(InputError, match="another calendar"):
        track([2, 3], "standard")


@pytest.mark.parametrize(
    ("mapping", "origin"),
    [
        ({"grid_mapping_name": "sinusoidal", "longitude_of_central_meridian": 20}, (20, 0)),
        (
            {"grid_mapping_name": "polar_stereographic", "standard_parallel": 71}
            | {"latitude_of_projection_origin": -90, "straight_vertical_longitude_from_pole": 0},
            (0, -90),
        ),
    ],
)
def test_a_projection_s_parameters_as_writers_mix_them_up(mapping, origin):
    crs = crs_of("it", mapping, "m")
    assert_allclose(np.ravel(reproject([0.0], [0.0], crs, "EPSG:4326")), origin, atol=1e-6)
