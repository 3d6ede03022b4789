import struct

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from gibbsfield import formats
from gibbsfield.grid import Grid, Raster, parse_crs
from mrf.errors import InputError, InputWarning

GRID = Grid.from_region((600_000, 600_090, 5_100_000, 5_100_040), (30, 20), "EPSG:32632")
VALUES = np.array([[1.5, 2, 3, np.nan], [4, 5.5, 6, 7], [8, 9, 10, 11.5]])
ASCII = (
    "ncols 3\nnrows 2\nxllcorner 10.5\nyllcorner 20\ncellsize 0.5\nNODATA_value -1\n"
    "1.5 2 3\n4 -1 6\n"
)


def geotiff(path, stored, transform=GRID.transform, mask=None, scaling=None, **options):
    shape = {"height": stored.shape[0], "width": stored.shape[1], "count": 1, "dtype": stored.dtype}
    with rasterio.open(
        path, "w", "GTiff", transform=rasterio.Affine(*transform), **shape, **options
    ) as file:
        file.write(stored, 1)
        if mask is not None:
            file.write_mask(mask)
        if scaling:
            file.scales, file.offsets = scaling
    return path


@pytest.mark.parametrize("suffix", [".tif", ".asc", ".nc", ".png", ".csv", ".xyz", ".npy", ".pfm"])
@pytest.mark.filterwarnings("ignore:.*skipped 1 of 12 rows")  # the void, in a table
def test_what_is_written_comes_back(tmp_path, suffix):
    if suffix == ".nc":
        pytest.importorskip("xarray")
    path = tmp_path / f"grid{suffix.upper()}"
    formats.write_raster(path, Raster(VALUES, GRID))
    raster = formats.read_raster(path)
    assert_allclose(raster.values, VALUES, rtol=0, atol=5 / 65534 if suffix == ".png" else 0)
    assert formats.read_grid(path) == raster.grid
    if suffix not in (".npy", ".pfm"):
        assert raster.grid.transform == GRID.transform
    if suffix in (".tif", ".asc", ".nc", ".png"):
        assert parse_crs(raster.grid.crs).to_epsg() == 32632


@pytest.mark.parametrize("suffix", [".tif", ".asc"])
def test_gdal_finds_z_equal_to_y_north_up(tmp_path, suffix):
    south_up = GRID.window(slice(None, None, -1), slice(None))
    heights = np.repeat(south_up.y[:, None], 4, axis=1)
    heights[0, 0] = np.nan
    formats.write_raster(tmp_path / f"a{suffix}", Raster(heights, south_up))
    with rasterio.open(tmp_path / f"a{suffix}") as file:
        stored = file.read(1, masked=True)
        assert file.transform.e < 0
        assert file.crs.to_epsg() == 32632
        assert [file.xy(row, 1) for row in range(3)] == [(600_030, z) for z in stored[:, 1]]
        assert np.argwhere(stored.mask).tolist() == [[2, 0]]


def test_a_south_up_geotiff_keeps_its_map_positions(tmp_path):
    path = geotiff(tmp_path / "a.tif", VALUES[::-1], (30, 0, 599_985, 0, 20, 5_099_990))
    raster = formats.read_raster(path)
    assert_array_equal(raster.values, VALUES)
    assert raster.grid.transform == formats.read_grid(path).transform == GRID.transform


@pytest.mark.parametrize(
    ("dtype", "code", "options"),
    [
        ("float32", np.nan, {}),
        ("float32", -np.inf, {}),
        ("float32", -9999.9, {"nodata": -9999.9}),
        ("float32", np.finfo("f4").min, {"nodata": -3.4e38}),
        ("float64", np.finfo("f8").min, {"nodata": np.finfo("f8").min}),
        ("float64", 0, {"nodata": 0, "compress": "lzw"}),
        ("float32", 0, {"mask": np.isfinite(VALUES)}),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_spelling_of_nodata(tmp_path, dtype, code, options):
    stored = np.where(np.isnan(VALUES), code, VALUES).astype(dtype)
    assert_array_equal(
        formats.read_raster(geotiff(tmp_path / "a.tif", stored, **options)).values, VALUES
    )


@pytest.mark.parametrize("code", [-9999, -32768, -999.9, 1e20, 9.96921e36, -3.4028235e38])
def test_undeclared_codes_are_voids_with_a_warning(tmp_path, code):
    np.save(tmp_path / "a.npy", np.where(np.isnan(VALUES), code, VALUES).astype("f4"))
    with pytest.warns(InputWarning, match="no data in 1 place"):
        assert_array_equal(formats.read_raster(tmp_path / "a.npy").values, VALUES)
    assert_array_equal(formats.read_raster(tmp_path / "a.npy", nodata=code).values, VALUES)
    assert np.isfinite(formats.read_raster(tmp_path / "a.npy", nodata=np.nan).values).all()


@pytest.mark.parametrize(
    "values", [VALUES * 1e25, -VALUES * 1e25, VALUES - 10_000.5, np.eye(3) * 255]
)
def test_real_values_are_not_taken_for_codes(tmp_path, values):
    np.save(tmp_path / "a.npy", values)
    assert_array_equal(formats.read_raster(tmp_path / "a.npy").values, values)


def test_scale_and_offset_apply_after_nodata(tmp_path):
    stored = np.nan_to_num((VALUES - 1) * 2, nan=65535).astype("u2")
    path = geotiff(tmp_path / "a.tif", stored, nodata=65535, scaling=([0.5], [1]))
    assert_array_equal(formats.read_raster(path).values, VALUES)


def test_an_srtm_tile(tmp_path):
    stored = np.full((1201, 1201), 7, dtype=">i2")
    stored[0, 1] = -32768
    stored.tofile(tmp_path / "N46E007.hgt")
    raster = formats.read_raster(tmp_path / "N46E007.hgt")
    assert_allclose(raster.grid.region, (7, 8, 46, 47))
    assert_array_equal(raster.values[0, :3], [7, np.nan, 7])


def test_draws_become_bands_or_numbered_files(tmp_path):
    draws = Raster(np.stack([VALUES, -VALUES]), GRID)
    formats.write_raster(tmp_path / "d.tif", draws)
    formats.write_raster(tmp_path / "d.asc", draws)
    assert_array_equal(formats.read_raster(tmp_path / "d.tif", band=2).values, -VALUES)
    assert_array_equal(formats.read_raster(tmp_path / "d_2.asc").values, -VALUES)
    with pytest.raises(InputError, match="has 2 bands"):
        formats.read_raster(tmp_path / "d.tif")


@pytest.mark.parametrize(
    "content",
    [
        ASCII,
        ASCII.upper().replace(" ", "\t  ").replace("\n", "\r\n"),
        ASCII.replace(".", ",").encode("utf-16"),
        ASCII.replace("xllcorner 10.5", "xllcenter 10.75").replace(
            "yllcorner 20", "yllcenter 20.25"
        ),
        ASCII.replace("2 3\n4 -1", "2\n\n3 4 -1"),
        ASCII.replace("-1", "nan"),
        ASCII.replace("value -1", "value -1.0e+00").replace("cellsize 0.5", "dy .5\ndx .5"),
        "nrows 2\n" + ASCII.replace("nrows 2\n", ""),
        ASCII.replace("1.5 2 3\n4 -1 6", "1.5,2,3\n4,-1,6"),
    ],
)
def test_esri_grids_as_they_are_found(saved, content):
    path = saved(content, "grid.txt")
    assert formats.is_raster(path)
    raster = formats.read_raster(path)
    assert_array_equal(raster.values, [[1.5, 2, 3], [4, np.nan, 6]])
    assert raster.grid.region == (10.75, 11.75, 20.25, 20.75)


def test_an_esri_grid_may_hold_the_usual_code_as_a_value(tmp_path):
    values = [[-9999, np.nan], [-9990, -10_020]]
    formats.write_raster(tmp_path / "a.asc", values)
    assert_array_equal(formats.read_raster(tmp_path / "a.asc").values, values)


def npy_header(shape):
    text = f"{{'descr': '<f8', 'fortran_order': False, 'shape': {shape}}}\n".encode()
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(text)) + text


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.asc", ASCII.replace("nrows 2", "nrows 2000000000"), "header claims"),
        (
            "a.asc",
            ASCII.replace("nrows 2", "nrows 3"),
            "holds 6 values, but its header claims 3 x 3",
        ),
        ("a.asc", ASCII.replace("-1 6", "6"), "line 8: 2 values; ncols is 3"),
        ("a.asc", ASCII.replace("ncols 3\nnrows 2", "ncols 2\nnrows 3"), "swapped"),
        ("a.asc", ASCII.replace("-1 6", "-1 six"), "line 8: 'six' is not a number"),
        ("a.asc", ASCII.replace("cellsize 0.5", "cellsize 0"), "line 5: cellsize must be above"),
        ("a.asc", ASCII.replace("cellsize 0.5\n", ""), "no cellsize"),
        ("a.npy", npy_header((10**6, 10**6)) + bytes(80), "header claims 1000000 x 1000000"),
        ("a.asc", ASCII.replace("ncols 3", "ncols 2.5"), "line 1: ncols must be whole"),
        ("a.asc", "nrows 2\n" + ASCII, "line 3: nrows is given twice"),
        ("a.asc", ASCII.replace("cellsize 0.5", "cellsize 1e-200"), "give cells an area"),
        ("a.csv", "x,y,z\n0,0,1\n1,1,2\n1,1,3", "scattered or repeated"),
        ("a.npy", npy_header((10,)) + bytes(80), r"shape \(10,\)"),
        ("a.npy", "not an array", "cannot be read as a NumPy array"),
        ("a.pfm", b"Pf\n90000 90000\n-1\n" + bytes(24), "header claims"),
        ("a.pfm", b"Pf\n2 2\n-1\n" + bytes(24), "8 bytes more"),
        ("a.tif", '<VRTDataset rasterXSize="1" rasterYSize="1"/>', "cannot be read as GeoTIFF"),
        ("a.csv", "x,y,z\n0,0,1\n1,0.37,2\n2.71,1,3", "scattered"),
    ],
)
def test_refusals_name_the_file_and_the_cause(saved, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        formats.read_raster(saved(content, name))


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(InputError, match="type object"):
        formats.read_raster(tmp_path / "a.npy")


def test_a_geotiff_that_holds_less_than_it_claims(tmp_path, saved):
    whole = geotiff(tmp_path / "whole.tif", np.ones((64, 64))).read_bytes()
    with pytest.raises(InputError, match="cut short"):
        formats.read_raster(saved(whole[:-100], "a.tif"))
    height = struct.pack("<HHIH", 257, 3, 1, 64)
    assert height in whole
    with pytest.raises(InputError, match="header claims"):
        formats.read_raster(
            saved(whole.replace(height, height[:-2] + struct.pack("<H", 640)), "a.tif")
        )


@pytest.mark.parametrize("header", ['"","V1","V2","V3","V4"', ",0,1,2,3"])
def test_a_matrix_saved_by_r_or_pandas(saved, header):
    path = saved(f"{header}\n1,1.5,2,3,\n2,4,5.5,6,7\n3,8,9,10,11.5\n")
    assert formats.is_raster(path)
    assert_array_equal(formats.read_raster(path).values, VALUES)
    assert not formats.is_raster(saved("x,y,z\n1,2,3"))


def read_mesh(path):
    if path.suffix == ".obj":
        rows = [line.split() for line in path.read_text().splitlines()]
        vertices, faces = (np.array([r[1:] for r in rows if r[0] == k], dtype=float) for k in "vf")
        return vertices, faces.astype(int) - 1
    header, body = path.read_bytes().split(b"end_header\n")
    count = int(header.split(b"element vertex ")[1].split()[0])
    faces = np.frombuffer(body, "u1, 3<i4", offset=24 * count)
    assert f"element face {len(faces)}\n".encode() in header
    return np.frombuffer(body, "3<f8", count), faces["f1"]


@pytest.mark.parametrize("suffix", [".ply", ".obj"])
@pytest.mark.parametrize(
    ("grid", "cell", "corner"), [(GRID, 600, (600_000, 5_100_040)), (None, 1, (0, 2))]
)
def test_a_mesh_faces_up_and_covers_the_known_cells(tmp_path, suffix, grid, cell, corner):
    formats.write_raster(tmp_path / f"a{suffix}", Raster(VALUES, grid))
    vertices, faces = read_mesh(tmp_path / f"a{suffix}")
    assert vertices[0].tolist() == [*corner, 1.5]
    a, b, c = vertices[faces.T]
    assert_array_equal(np.cross(b - a, c - a)[:, 2], [cell] * 11)


def test_a_mesh_in_degrees_is_in_metres(tmp_path):
    grid = Grid.from_region((10, 11, 59.5, 60.5), 1, "EPSG:4326")
    formats.write_raster(tmp_path / "a.obj", Raster(np.eye(2), grid))
    assert_allclose(read_mesh(tmp_path / "a.obj")[0].max(axis=0), (55_600, 111_200, 1), rtol=1e-3)


@pytest.mark.parametrize(
    ("stored", "transform", "message"),
    [
        (np.eye(2, dtype="complex64"), GRID.transform, "type complex64, not real numbers"),
        (np.eye(2), (1, 2, 0, 2, 4, 0), "give cells an area"),
    ],
)
def test_a_geotiff_that_is_no_map_of_real_numbers(tmp_path, stored, transform, message):
    with pytest.raises(InputError, match=rf"a\.tif.*{message}"):
        formats.read_raster(geotiff(tmp_path / "a.tif", stored, transform))


def test_an_unreadable_projection_is_ignored_aloud(saved):
    saved("Projection UTM", "a.prj")
    with pytest.warns(InputWarning, match=r"a\.prj: ignored"):
        assert formats.read_raster(saved(ASCII, "a.asc")).grid.crs is None


@pytest.mark.parametrize(
    ("write", "name", "content", "message"),
    [
        (
            formats.write_raster,
            "a.asc",
            Raster(VALUES, Grid((3, 4), (2, 1, 0, 1, -2, 0))),
            "rotated",
        ),
        (formats.write_flo, "a.flo", VALUES, "rows, columns, 2"),
        (formats.write_image, "a.png", np.ones((3, 4, 2)), "a picture is"),
    ],
)
def test_a_writer_refuses_what_its_format_cannot_hold(tmp_path, write, name, content, message):
    with pytest.raises(InputError, match=message):
        write(tmp_path / name, content)
    assert not any(tmp_path.iterdir())
