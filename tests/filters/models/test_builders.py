import numpy as np
import pytest
from scipy import ndimage, stats

import filters
import validation
from mrf.errors import InputError

IMAGE = np.random.default_rng(0).normal(size=(6, 7))


@pytest.mark.parametrize(
    ("edge", "mode"),
    [("replicate", "nearest"), ("zero", "grid-constant"), ("periodic", "grid-wrap")],
)
def test_a_shift_is_linear_interpolation(edge, mode):
    moved = filters.shift(IMAGE.shape, (0.3, -1.6), edge=edge) @ IMAGE.ravel()
    np.testing.assert_allclose(
        moved, ndimage.shift(IMAGE, (0.3, -1.6), order=1, mode=mode).ravel(), atol=1e-12
    )


def test_diffusion_is_a_step_of_the_heat_equation_and_refuses_an_unstable_one():
    expected = IMAGE + 0.2 * ndimage.laplace(IMAGE, mode="nearest")
    np.testing.assert_allclose(
        filters.diffusion(IMAGE.shape, 0.2) @ IMAGE.ravel(), expected.ravel()
    )
    with pytest.raises(InputError, match="unstable"):
        filters.diffusion(IMAGE.shape, 0.3)


def test_coherence_has_the_energy_of_its_differences():
    expected = (
        3 * (np.diff(IMAGE, 2, 0) ** 2).sum() + (np.diff(np.diff(IMAGE), axis=0) ** 2).sum()
    ) / 2
    assert filters.spatial_coherence(IMAGE.shape, {(2, 0): 3, (1, 1): 1}).energy(
        IMAGE
    ) == pytest.approx(expected)


def small_model():
    observations = [filters.Observation([[1, 0.5]], [y], 0.3) for y in (1, np.nan, -1)]
    dynamics = filters.Dynamics([[0.9, 0.4], [0, 0.7]], [[1, 0.3], [0.3, 0.5]], offset=[1, 0])
    return filters.Model(filters.prior([1, 2], [2, 1]), dynamics, observations)


def test_path_draws_have_the_space_time_field_s_law():
    paths = filters.sample_paths(small_model(), 4000, rng=0)
    validation.assert_sampler(paths, field=small_model().field())


def test_simulated_truths_are_as_far_from_the_estimates_as_these_say():
    squares, runs = 0, 200
    for seed in range(runs):
        truth, model = filters.simulate(small_model(), rng=seed)
        track = filters.run(model, covariance=True)
        error = truth[-1] - track.mean[-1]
        squares += error @ np.linalg.solve(track.covariance[-1], error)
    assert 1e-4 < stats.chi2.cdf(squares, 2 * runs) < 1 - 1e-4


def test_large_dense_steps_equal_the_square_root_filter():
    rng, size = np.random.default_rng(0), 600
    dynamics = filters.Dynamics(
        rng.normal(size=(size, size)) / 30, np.cov(rng.normal(size=(size, 2 * size)))
    )
    observations = [
        filters.Observation(rng.normal(size=(40, size)), rng.normal(size=40), 0.5) for _ in range(3)
    ]
    model = filters.Model(filters.prior(np.ones(size), 2.0), dynamics, observations)
    found, expected = (filters.run(model, m) for m in (filters.Information(), filters.SquareRoot()))
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-10)
    np.testing.assert_allclose(found.std, expected.std, rtol=1e-10)


def test_a_cubic_warp_moves_quadratics_exactly_and_keeps_to_the_mask():
    rows, columns = np.indices((9, 10))
    motion = np.random.default_rng(0).uniform(-1, 1, (9, 10, 2))
    moved = filters.warp(motion, cubic=True) @ (rows**2 - rows * columns).ravel()
    rows, columns = rows - motion[..., 0], columns - motion[..., 1]
    np.testing.assert_allclose(
        moved.reshape(9, 10)[2:-2, 2:-2], (rows**2 - rows * columns)[2:-2, 2:-2], atol=1e-12
    )
    mask = np.indices((9, 10)).sum(axis=0) > 4
    matrix = filters.shift((9, 10), (0.4, -1.3), cubic=True, mask=mask, periodic=(False, True))
    np.testing.assert_allclose(matrix @ mask.ravel(), mask.ravel())
    assert matrix.min() < 0 == abs(matrix[:, ~mask.ravel()]).sum()
