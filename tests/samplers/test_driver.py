from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import samplers
from samplers.driver import Walker, run_chains


class Counter(samplers.Walker):
    def __init__(self, key):
        self.count = 0

    def advance(self, steps):
        self.count += steps

    def read(self):
        return np.array([self.count])


@given(st.integers(1, 40), st.integers(0, 9), st.integers(1, 70))
def test_a_walker_is_read_after_the_burn_in_at_every_thinning(draws, burn_in, thin):
    assert Walker is samplers.Walker
    run = partial(
        run_chains, Counter, (1,), "count", draws=draws, chains=2, burn_in=burn_in, thin=thin, rng=0
    )
    expected = burn_in + thin * np.arange(1, draws + 1)
    assert_array_equal(run().draws[..., 0], [expected] * 2)
    assert run(keep="moments").mean == pytest.approx(expected.mean())
