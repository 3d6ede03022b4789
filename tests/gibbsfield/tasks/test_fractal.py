import numpy as np
import pytest

import gibbsfield
from mrf.errors import InputError, InputWarning

POINTS = [5e5, 5e5 + 800, 5e5 + 400], [4e6, 4e6 + 400, 4e6], [10, 30, -5]


def test_points_on_the_map_set_the_region_and_are_passed_through():
    with pytest.warns(InputWarning, match="they set the region"):
        terrain = gibbsfield.fractal(9, points=POINTS, rng=0)
    assert terrain.grid.region == (5e5, 5e5 + 800, 4e6 - 200, 4e6 + 600)
    np.testing.assert_allclose(terrain.values[[6, 2, 6], [0, 8, 4]], POINTS[2])


def test_cells_in_degrees_are_square_on_the_ground():
    grid = gibbsfield.fractal((5, 9), region=(10, 14, 59, 61), crs="EPSG:4326", rng=0).grid
    np.testing.assert_allclose(grid.cell_size, (0.5, 0.5))
    np.testing.assert_allclose(grid.region, (8, 16, 59, 61))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": (4, 4, 4, 4)}, "size"),
        ({"region": (1, 0, 0, 1)}, "region must be"),
        ({"region": (0, 1, 0, 1), "points": POINTS}, r"point at \(500000, 4e\+06\) lies outside"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        gibbsfield.fractal(**{"size": 8} | options)
