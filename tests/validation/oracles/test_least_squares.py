import numpy as np
import pytest
from numpy.testing import assert_allclose

import filters
import validation


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_states_that_only_exact_steps_hold_keep_their_digits_in_any_unit(unit):
    seen = [filters.Observation(None, [3 * unit], covariance=unit**2), *[None] * 4]
    step = filters.Dynamics([[0.7]], covariance=0)
    found = validation.exact(filters.Model(filters.prior([unit], unit**2), step, seen)).smoothed
    right = unit * 0.7 ** np.arange(5)
    assert_allclose([found.mean[:, 0], found.std[:, 0]], [2 * right, right / 2**0.5], rtol=1e-10)
