import numpy as np
from hypothesis import given

import validation
from validation.strategies import filter_problems, gaussian_fields


@given(gaussian_fields())
def test_every_solver_matches_the_dense_oracle(field):
    exact = validation.exact(field)
    scale = np.nanmax(exact.std) + np.nanmax(abs(exact.mean))
    for method in ("direct", "multigrid"):
        np.testing.assert_allclose(
            field.mean(method).ravel(), exact.mean, rtol=0, atol=1e-7 * scale
        )
    np.testing.assert_allclose(
        field.std().ravel() ** 2, exact.std**2, rtol=1e-9, atol=1e-12 * scale**2
    )


@given(filter_problems(states=2, constant=True, diagonal_noise=True))
def test_filter_problems_keep_to_their_options(problem):
    assert problem.states == 2
    assert all((matrices == matrices[0]).all() for matrices in (problem.A, problem.Q, problem.R))
    assert np.count_nonzero(problem.R[0]) == problem.measurements
    product = problem.initial_precision @ problem.initial_cov
    np.testing.assert_allclose(product, np.eye(2), atol=1e-9)
