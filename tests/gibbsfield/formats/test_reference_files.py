import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gibbsfield import formats
from mrf.errors import InputWarning


@pytest.mark.parametrize(
    ("name", "shape", "voids"),
    [
        ("dem/luxembourg_elev.tif", (90, 95), 3942),
        ("dem/vinschgau_elev.tif", (194, 252), 445),
        ("dem/zion_srtm.tif", (457, 465), 0),
        ("dem/meuse_grid.asc", (115, 80), 6097),
        ("points/sic97_dem.asc", (253, 376), 0),
        ("points/volcano.csv", (87, 61), 0),
        ("stereo/ArtL/disp0GT.pfm", (277, 347), 170),
        ("stereo/cones/disp2.png", (375, 450), 0),
    ],
)
def test_rasters(data, name, shape, voids):
    assert formats.is_raster(data / name)
    values = formats.read_raster(data / name).values
    assert (values.shape, np.isnan(values).sum()) == (shape, voids)


def test_tables(data):
    one, other = (formats.read_points(data / "points" / n) for n in ("topo.csv", "Table_5_11.txt"))
    assert_array_equal([one.x, one.y, one.values], [other.x, other.y, other.values])
    assert len(formats.read_points(data / "points/tut_ship.xyz").x) == 82_970
    with pytest.warns(InputWarning, match="skipped 195 of 470 rows"):
        formats.read_points(data / "points/walker_sample.csv", "U")


def test_samples_lie_on_their_cells_of_the_exhaustive_grid(data):
    points = formats.read_points(data / "points/walker_sample.csv", "V")
    raster = formats.read_raster(data / "points/walker_exhaustive_V.asc")
    truth = raster.values[*raster.grid.to_sites(points.x, points.y).astype(int).T]
    assert np.sum(np.abs(truth - points.values) > 40) == 4


def test_lidar(data):
    pytest.importorskip("laspy")
    points = formats.read_points(data / "dem/autzen_trim.laz", classes=[2])
    assert len(points.x) == 26_107
    assert "foot" in points.crs


@pytest.mark.parametrize(
    ("name", "variable", "shape", "outside"),
    [
        ("sst_ndjfm_anom.nc", None, (50, 18, 30), 90),
        ("stageiv_hourly_precip.nc", None, (23, 118, 87), 0),
        ("bcsd_obs_1999.nc", "tas", (12, 33, 81), 593),
    ],
)
def test_frames_keep_their_coordinates(data, tmp_path, name, variable, shape, outside):
    xarray = pytest.importorskip("xarray")
    frames = formats.read_frames(data / "spacetime" / name, variable)
    assert (frames.values.shape, np.isnan(frames.values).all(axis=0).sum()) == (shape, outside)
    formats.write_frames(tmp_path / name, frames.values, like=frames)
    paths = data / "spacetime" / name, tmp_path / name
    xarray.testing.assert_identical(
        *(xarray.load_dataset(p, decode_times=False)[frames.name] for p in paths)
    )


def test_flow(data):
    assert np.isnan(formats.read_flo(data / "flow/RubberWhale/flow10.flo")[..., 0]).sum() == 3622
    assert formats.read_image(data / "flow/Yosemite/yos02.tif").shape == (252, 316)


def files(data, *suffixes):
    return [path for suffix in suffixes for path in sorted(data.rglob(f"*.{suffix}"))]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_every_raster_is_as_gdal_reads_it(data):
    import rasterio

    for path in files(data, "tif", "asc"):
        with rasterio.open(path, DATATYPE="Float64") as file:
            theirs, ours = file.read(1, masked=True).astype(float), formats.read_raster(path, 1)
            assert_allclose(ours.values, theirs.filled(np.nan), 1e-6, err_msg=path.name)
            assert file.transform.is_identity or ours.grid.transform == pytest.approx(
                file.transform[:6]
            )


def test_every_variable_is_as_xarray_reads_it(data):
    xarray = pytest.importorskip("xarray")
    for path in files(data, "nc"):
        for name, theirs in xarray.load_dataset(path, decode_times=False).items():
            if theirs.ndim == 3:
                ours = formats.read_frames(path, name)
                assert_allclose(ours.values, theirs, 1e-6, err_msg=name)
                places = ours.grid.to_map(np.argwhere(np.ones(ours.grid.shape)))
                for found, start in zip(places, ("lon", "lat"), strict=True):
                    axis = next(theirs[key] for key in theirs.coords if key.startswith(start))
                    expected = axis.broadcast_like(theirs[0]).transpose(*theirs.dims[1:])
                    assert_allclose(found, expected.values.ravel(), atol=1e-4, err_msg=name)


@pytest.mark.filterwarnings("ignore::mrf.errors.InputWarning")
def test_every_point_cloud_is_as_laspy_reads_it(data):
    laspy = pytest.importorskip("laspy")
    for path in files(data, "las", "laz"):
        theirs, ours = laspy.read(path), formats.read_points(path, classes=range(256))
        assert_array_equal([ours.x, ours.y, ours.values], theirs.xyz.T)
