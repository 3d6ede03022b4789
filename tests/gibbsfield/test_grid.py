import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gibbsfield.grid import Grid, Raster, parse_crs, reproject, unwrap_longitudes
from mrf.errors import InputError, TooLargeError


def test_no_row_or_column_is_lost_to_rounding():
    grid = Grid.from_region((0, 0.3, 0, 0.7), 0.1)
    assert grid.shape == (8, 4)
    assert_allclose(grid.region, (0, 0.3, 0, 0.7), atol=1e-15)
    assert_array_equal(grid.to_sites([0.3, 0, 0.1], [0.7, 0, 0.6]), [(0, 3), (7, 0), (1, 1)])


@given(
    origin=st.integers(-(10**9), 10**9),
    step=st.integers(1, 999),
    decimals=st.integers(0, 9),
    cells=st.integers(0, 300),
)
def test_a_whole_number_of_cells_is_kept_at_any_origin_and_unit(origin, step, decimals, cells):
    low, high, spacing = (float(f"{n}e-{decimals}") for n in (origin, origin + step * cells, step))
    grid = Grid.from_region((low, high, low, high), spacing)
    assert grid.shape == (cells + 1, cells + 1)
    assert_array_equal(grid.to_sites([low, high], [low, high]), [(cells, 0), (0, cells)])


def test_a_region_that_is_no_whole_number_of_cells_is_covered():
    assert Grid.from_region((0, 10.5, 0, 3), (1, 2)).region == (0, 11, 0, 4)


@pytest.mark.parametrize("spacing", [1e-6, 1e-200, 5e-324])
def test_a_huge_grid_is_refused_before_allocating(spacing):
    with pytest.raises(TooLargeError, match="wider spacing"):
        Grid.from_region((0, 1, 0, 1), spacing)


@pytest.mark.parametrize(
    ("region", "spacing"),
    [((1, 0, 0, 1), 1), ((0, 1, 0), 1), ((0, 1, 0, 1), 0), ((0, np.nan, 0, 1), 1)],
)
def test_bad_regions_are_refused(region, spacing):
    with pytest.raises(InputError, match=r"region|spacing"):
        Grid.from_region(region, spacing)


def test_positions_agree_with_rasterio_on_a_rotated_grid():
    from rasterio import Affine, transform

    affine = Affine(3, 1, 500, 0.5, -2, 900)
    grid = Grid((5, 7), affine)
    sites = np.array([(0, 0), (4, 6), (2, 1)])
    assert_allclose(grid.to_map(sites), transform.xy(affine, *sites.T))
    assert_allclose(grid.to_sites(*grid.to_map(sites + 0.3)), sites + 0.3)
    assert grid.contains(np.array([(-0.5, 6.5), (-0.6, 0), (0, 6.6)])).tolist() == [1, 0, 0]


def test_longitude_shrinks_and_wraps():
    grid = Grid.from_region((245, 255, 55, 65), 1, "EPSG:4326")
    assert_allclose(grid.cell_size, (1, 0.5))
    assert_array_equal(grid.to_sites([-110, 250], [60, 60]), [(5, 5), (5, 5)])
    assert Grid.from_region((245, 255, 55, 65), (2, 1), "EPSG:32632").cell_size == (1, 2)
    assert Grid.from_region((170, -170, 0, 1), 1, "EPSG:4326").shape == (2, 21)


@pytest.mark.parametrize(
    ("longitudes", "expected"),
    [
        ([179, -179, 178], [179, 181, 178]),
        ([359, 1, 2], [-1, 1, 2]),
        ([245, 255], [245, 255]),
        ([-170, -90, 0, 90, 170], [-170, -90, 0, 90, 170]),
    ],
)
def test_a_cluster_of_longitudes_is_kept_in_one_piece(longitudes, expected):
    assert_array_equal(unwrap_longitudes(np.array(longitudes, dtype=float)), expected)


def test_reprojection_puts_a_central_meridian_at_its_false_easting():
    moved = reproject(np.array([9.0]), np.array([0.0]), "EPSG:4326", "EPSG:32632")
    assert_allclose(moved, [[500_000], [0]], atol=1e-6)


def test_a_crs_is_never_taken_for_a_path(tmp_path):
    (tmp_path / "crs").write_text(parse_crs("epsg:32632").to_wkt())
    with pytest.raises(InputError, match="not a known CRS"):
        parse_crs(str(tmp_path / "crs"))


def test_windows_and_flips_keep_each_value_in_its_place():
    grid = Grid((4, 6), (-2, 0, 100, 0, 3, 50))
    x, y = np.meshgrid(grid.x, grid.y)
    upright = Raster(x + 1000 * y, grid).north_up()
    assert upright.grid.x[0] < upright.grid.x[1]
    assert upright.grid.y[0] > upright.grid.y[1]
    assert_array_equal(upright.values, upright.grid.x + 1000 * upright.grid.y[:, None])
    assert_array_equal(grid.window(slice(1, 3), slice(1, None, 2)).x, grid.x[1::2])


def test_a_raster_prints_pickles_and_converts():
    pytest.importorskip("xarray")
    grid = Grid.from_region((6, 7, 49, 51), 1, "EPSG:4326")
    raster = pickle.loads(
        pickle.dumps(Raster(np.ma.masked_equal([[1, 2], [3, 4], [5, 0]], 0), grid))
    )
    assert repr(raster) == "Raster(1 to 5, 1 void, on Grid(3 x 2, x 6 to 7, y 49 to 51, EPSG:4326))"
    array = raster.to_xarray("height")
    assert array.sel(x=6, y=49) == 5
    assert "WGS 84" in array.spatial_ref.crs_wkt


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Grid((2, 3, 4)), "rows and columns"),
        (lambda: Grid((2, 3), (1, 2, 0, 2, 4, 0)), "give cells an area"),
        (lambda: Grid((2, 3), (1, 1, 0, 0, -1, 0)).x, "rotated grid has no x and y"),
        (lambda: Grid.from_region((0, 1, 500, 501), 1, "EPSG:4326").cell_size, "off the globe"),
        (lambda: Grid.from_region((0, 1, 0, 1), (1, 1, 1)), "spacing must be one or 2 numbers"),
        (lambda: Raster([1, 2]), "not of shape"),
        (lambda: Raster(np.eye(2), Grid((2, 3))), "do not fit a grid"),
        (lambda: reproject([9.0], [95.0], "EPSG:4326", "EPSG:32632"), "the grid's CRS"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
