"""One known surface, written by GDAL and xarray in many ways, reads back in place."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from rasterio.warp import transform

from gibbsfield import formats
from gibbsfield.tasks.labelled_inputs import as_raster

xarray, pyproj = pytest.importorskip("xarray"), pytest.importorskip("pyproj")

# Each system, with a cell in its own units.
SYSTEMS = {
    "EPSG:4326": 0.01,
    "EPSG:32630": 700,
    "EPSG:3035": 700,
    "EPSG:27700": 700,
    "EPSG:3413": 700,
}
DRIVERS = {
    "GTiff": "tif",
    "ENVI": "img",
    "EHdr": "bil",
    "HFA": "img",
    "GPKG": "gpkg",
    "AAIGrid": "asc",
    "GS7BG": "grd",
    "netCDF": "nc",
    "VRT": "vrt",
}


def surface(crs, x, y):
    lon, lat = np.reshape(transform(crs, "EPSG:4326", np.ravel(x), np.ravel(y)), (2, *np.shape(x)))
    return 100 + 300 * ((lon + 180) % 360 - 180) + 700 * (lat - 51)


def axes(crs):
    """Seven columns and five rows about the Greenwich meridian, ascending."""
    (x,), (y,) = transform("EPSG:4326", crs, [0.003], [51])
    return x + SYSTEMS[crs] * np.arange(-3, 4), y + SYSTEMS[crs] * np.arange(-2, 3)


def assert_in_place(raster, voids):
    assert np.isnan(raster.values).sum() == voids
    known = np.argwhere(np.isfinite(raster.values))
    assert len(known) == 35 - voids
    expected = surface(raster.grid.crs, *raster.grid.to_map(known))
    assert_allclose(raster.values[*known.T], expected, atol=0.7)  # a tenth of a cell


@settings(max_examples=60)
@given(st.sampled_from(list(SYSTEMS)), st.sampled_from(list(DRIVERS)), st.booleans(), st.booleans())
def test_what_gdal_writes(crs, driver, south_up, packed):
    import rasterio.shutil

    (x, y), cell = axes(crs), SYSTEMS[crs]
    is_free = driver in ("GTiff", "VRT")  # the others cannot hold these
    step = cell if south_up and is_free else -cell
    y, packed = y if step > 0 else y[::-1], packed and (is_free or driver == "netCDF")
    values = surface(crs, *np.meshgrid(x, y))
    stored = np.rint((values - 90) / 0.01).astype("i2") if packed else values.astype("f4")
    stored[1, 2] = -32000
    place = rasterio.Affine(cell, 0, x[0] - cell / 2, 0, step, y[0] - step / 2)
    with tempfile.TemporaryDirectory() as folder:
        source, path = Path(folder, "source.tif"), Path(folder, f"a.{DRIVERS[driver]}")
        with rasterio.open(source, "w", "GTiff", 7, 5, 1, crs, place, stored.dtype, -32000) as file:
            file.write(stored, 1)
            if packed:
                file.scales, file.offsets = [0.01], [90]
        rasterio.shutil.copy(source, path, driver=driver)
        assert_in_place(formats.read_raster(path), 1)


@st.composite
def labelled(draw):
    crs = draw(st.sampled_from(list(SYSTEMS)))
    x, y = (axis[:: draw(st.sampled_from([1, -1]))] for axis in axes(crs))
    values, coordinates = surface(crs, *np.meshgrid(x, y)), {}
    values[1, 2] = np.nan
    names = draw(st.sampled_from([("x", "y"), ("first", "second")]))
    style = draw(st.sampled_from(["wkt", "parameters", "curvilinear"]))
    if style == "curvilinear":
        both = transform(crs, "EPSG:4326", *(part.ravel() for part in np.meshgrid(x, y)))
        lon, lat = np.reshape(both, (2, 5, 7))
        coordinates["a"] = (
            names[::-1],
            lon % 360 if draw(st.booleans()) else lon,
            {"units": "degrees_east"},
        )
        coordinates["b"] = names[::-1], lat, {"units": "degrees_north"}
    elif crs == "EPSG:4326":
        spelling = draw(st.sampled_from(["degrees_{}", "degree_{}", "degrees{}", ""]))
        ends = ("east", "north") if "_" in spelling else "EN"
        x = x % 360 if draw(st.booleans()) else x
        for name, axis, end in zip(names, (x, y), ends, strict=True):
            plain = {"units": "degrees", "standard_name": "longitude" if axis is x else "latitude"}
            coordinates[name] = name, axis, {"units": spelling.format(end)} if spelling else plain
    else:
        unit, length = draw(st.sampled_from([("m", 1), ("km", 1000), ("metres", 1)]))
        for name, axis, role in zip(names, (x, y), "xy", strict=True):
            said = {"units": unit, "standard_name": f"projection_{role}_coordinate"}
            coordinates[name] = name, axis / length, said
        mapping = pyproj.CRS(crs).to_cf()
        if style == "parameters":
            del mapping["crs_wkt"]
            for key in mapping.keys() & {"false_easting", "false_northing"}:
                mapping[key] /= length  # CF gives them in the axes' units
        coordinates["crs"] = (), 0, mapping
    said = {"grid_mapping": "crs"} if "crs" in coordinates else {}
    array = xarray.DataArray(values, coordinates, names[::-1], "z", said)
    array = array.expand_dims(time=[0.0]) if draw(st.booleans()) else array
    return array.transpose(*draw(st.permutations(array.dims)))


PACKINGS = [
    {},
    {"dtype": "i2", "scale_factor": 0.01, "add_offset": 90, "_FillValue": -32768},
    {"dtype": "f4", "_FillValue": -9e33},
]


@settings(max_examples=80)
@given(labelled(), st.sampled_from(PACKINGS), st.sampled_from(["classic", "4", "group", "memory"]))
def test_what_xarray_writes(array, packing, kind):
    if kind == "memory":
        raster = as_raster("it", array.squeeze())
        assert_in_place(raster, 1)
        xarray.testing.assert_equal(raster.to_xarray("z"), array.squeeze())
        return
    options = {"classic": {"format": "NETCDF3_CLASSIC"}, "4": {}, "group": {"group": "a/b"}}[kind]
    with tempfile.TemporaryDirectory() as folder:
        array.to_netcdf(Path(folder, "a.nc"), encoding={"z": packing}, **options)
        assert_in_place(raster := formats.read_raster(Path(folder, "a.nc")), 1)
        formats.write_raster(Path(folder, "b.nc"), raster)
        assert_in_place(formats.read_raster(Path(folder, "b.nc")), 1)


@pytest.mark.parametrize("suffix", ["tif", "nc", "asc", "png", "r16"])
@pytest.mark.parametrize("crs", list(SYSTEMS)[:3])
def test_what_we_write(tmp_path, crs, suffix):
    from gibbsfield import Grid, Raster

    (x, y), cell = axes(crs), SYSTEMS[crs]
    grid = Grid((5, 7), (cell, 0, x[0] - cell / 2, 0, cell, y[0] - cell / 2), crs)
    formats.write_raster(tmp_path / f"a.{suffix}", Raster(surface(crs, *np.meshgrid(x, y)), grid))
    assert_in_place(formats.read_raster(tmp_path / f"a.{suffix}"), 0)
