import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gibbsfield import formats
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError, InputWarning
from tests.gibbsfield.formats.vectors.geojson_texts import collection, geometry


def test_a_mask_from_a_polygon_with_a_hole(saved):
    grid = Grid.from_region((0, 9, 0, 7), 1)
    outer = [[-3.1, 0.5], [8.6, 0.5], [-3.1, 12.2]]
    hole = [[1.5, 1.5], [3.5, 1.5], [3.5, 2.5], [1.5, 2.5]]
    x, y = np.meshgrid(grid.x, grid.y)
    expected = (y > 0.5) & (x + y < 9.1) & ~((y == 2) & (abs(x - 2.5) < 1))
    assert_array_equal(
        formats.read_mask(saved(collection(geometry("Polygon", [outer, hole]))), grid), expected
    )


def test_a_mask_from_a_raster_must_lie_on_the_grid(tmp_path):
    south_up = Grid((2, 2), (1, 0, 0, 0, 1, 0))
    formats.write_raster(tmp_path / "mask.tif", Raster([[1, 0], [np.nan, 0]], south_up))
    assert formats.read_mask(tmp_path / "mask.tif", south_up).tolist() == [[1, 0], [0, 0]]
    with pytest.raises(InputError, match="must be on"):
        formats.read_mask(tmp_path / "mask.tif", Grid((2, 2), (1, 0, 5, 0, 1, 0)))


def test_a_mask_of_several_values_is_all_inside_with_a_warning(tmp_path):
    np.save(tmp_path / "mask.npy", [[255, 0], [np.nan, -7]])
    with pytest.warns(InputWarning, match="several values"):
        assert formats.read_mask(tmp_path / "mask.npy", Grid((2, 2))).tolist() == [[1, 0], [0, 1]]
    np.save(tmp_path / "mask.npy", np.full((2, 2), 255))
    assert formats.read_mask(tmp_path / "mask.npy", Grid((2, 2))).tolist() == [[1, 1], [1, 1]]
    np.save(tmp_path / "mask.npy", [[0, np.nan], [0, 0]])
    with pytest.raises(InputError, match=r"mask\.npy leaves no node"):
        formats.read_mask(tmp_path / "mask.npy", Grid((2, 2)))
