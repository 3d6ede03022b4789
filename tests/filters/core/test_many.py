import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import filters
from mrf.errors import InputError


@given(
    st.integers(0, 99),
    st.sampled_from([1, 2, 7]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["noisy", "exact", "precision"]),
)
def test_each_series_gets_the_plain_filter_s_answer(seed, frames, smooth, varies, noise):
    rng = np.random.default_rng(seed)
    initial = filters.prior(rng.normal(size=3), np.cov(rng.normal(size=(3, 9))))
    steps = [filters.Dynamics(rng.normal(size=(3, 3)), [1.0, 0.1, 2]) for _ in range(frames)]
    dynamics, C = steps[1:] if varies else steps[0], rng.normal(size=(frames, 2, 3))
    R = [1.0, 0.0] if noise == "exact" else np.cov(rng.normal(size=(2, 5)))
    given = {"precision" if noise == "precision" else "covariance": R}
    y = np.where(rng.random((3, frames, 2)) < 0.3, np.nan, rng.normal(size=(3, frames, 2)))
    found = filters.run_many(
        initial, dynamics, C if varies else C[0], y, smooth=smooth, keep_covariance=True, **given
    )
    for number, series in enumerate(y):
        seen = [filters.Observation(C[t * varies], row, **given) for t, row in enumerate(series)]
        task = filters.smooth if smooth else filters.run
        track = task(filters.Model(initial, dynamics, seen), filters.Information(), covariance=True)
        for name in ("mean", "std", "covariance", "log_likelihood"):
            assert_allclose(getattr(found, name)[number], getattr(track, name), 1e-6, 1e-7)


def test_a_list_of_masked_series_keeps_its_gaps():
    parts = filters.prior([0.0], 1.0), filters.Dynamics([[1.0]], 1.0), [[1.0]]
    found = filters.run_many(*parts, [np.ma.masked_equal([1, -999], -999)], 1.0)
    assert_allclose(found.mean.ravel(), 0.5)


def test_a_series_without_its_axis_is_refused():
    parts = filters.prior(np.zeros(2), 1.0), filters.Dynamics(np.eye(2), 1.0), np.eye(2)
    with pytest.raises(InputError, match=r"y\[None\]"):
        filters.run_many(*parts, np.zeros((9, 2)), 1.0)
