from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mrf
from mrf.errors import UndeterminedError
from samplers.gaussian.direct import direct
from samplers.gaussian.multigrid import multigrid
from tests.mrf.gaussian.dense import faulted_plate, moments, with_data

FALSE_ALARM = 1e-4


@pytest.mark.parametrize("sampler", [direct, multigrid])
@pytest.mark.parametrize(
    "prior",
    [mrf.thin_plate((15, 16)), faulted_plate(13, tension=0.01), mrf.membrane((6, 6, 7))],
    ids=repr,
)
def test_draws_have_the_dense_mean_variances_and_correlations(sampler, prior):
    field = with_data(prior, 12, 0.01)
    mean, covariance = moments(field)
    # After three cycles the slowest correlation is under 0.03, which no test here can see.
    draws = sampler(field, draws=1500, chains=1, burn_in=10, thin=3, rng=0).draws
    deviations = draws.reshape(1500, -1) - mean
    variances, directions = np.linalg.eigh(covariance)
    white = deviations @ directions / np.sqrt(variances)
    scores = np.hstack([white, deviations / np.sqrt(covariance.diagonal())])
    tail = FALSE_ALARM / scores.size * len(scores) / 4
    assert abs(scores.mean(axis=0)).max() * np.sqrt(1500) < stats.norm.isf(tail)
    squares = np.square(scores).sum(axis=0)
    assert stats.chi2.ppf(tail, 1500) < squares.min() < squares.max() < stats.chi2.isf(tail, 1500)
    assert abs(np.square(white).mean() - 1) < stats.norm.isf(tail) * np.sqrt(2 / white.size)


@pytest.mark.parametrize("sampler", [direct, multigrid])
def test_draws_pass_through_exact_data_and_repeat_from_a_seed(sampler):
    sites, values = [(0, 0), (3.3, 7.5), (9, 2.2), (8.5, 8.5)], [1, 2, 3, 4]
    field = mrf.thin_plate((12, 12)).observe(sites, values, 0)
    draws = sampler(field, draws=3, burn_in=2, rng=1).draws
    assert_allclose(draws.reshape(6, -1) @ field.interpolator(sites).T, [values] * 6)
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(sampler(field, draws=3, burn_in=2, rng=1, executor=pool).draws, draws)
    with pytest.raises(UndeterminedError):
        sampler(mrf.thin_plate((12, 12)))
