import numpy as np

from filters.flow.resampling import warp


def test_the_cubic_warp_is_exact_for_a_quadratic():
    def quadratic(row, column):
        return (row - 4) ** 2 + row * column - 0.5 * column**2

    row, column = np.indices((12, 15))
    u, v = flow = np.random.default_rng(0).uniform(-2, 2, (2, 12, 15)).astype(np.float32)
    found = warp(quadratic(row, column)[None].astype(np.float32), flow)[0]
    np.testing.assert_allclose(
        found[3:-3, 3:-3], quadratic(row + v, column + u)[3:-3, 3:-3], atol=1e-4
    )
