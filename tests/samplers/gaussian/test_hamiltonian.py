from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mrf
import samplers
from mrf.errors import ConvergenceWarning, InputError
from mrf.likelihoods import Custom, Poisson, Student


def test_a_skewed_law_is_drawn_exactly_where_the_laplace_field_is_off():
    # Under a flat prior, the rate behind one count is exponential.
    field = mrf.GaussianField([[0.0]]).observe([0], [1], likelihood=Poisson())
    rates = np.exp(samplers.hamiltonian(field, 700, thin=2, rng=0).draws)
    assert stats.kstest(rates.ravel(), "expon").statistic < 2 / np.sqrt(samplers.ess(rates))


def test_draws_keep_exact_sums_and_repeat_from_a_seed():
    prior = mrf.membrane((17, 17)).observe_linear(np.ones(289), [5], 0).given({(0, 0): 2})
    field = prior.observe([(3, 3.5), (9, 9)], [0, 4], likelihood=Poisson())
    draws = samplers.hamiltonian(field, 5, burn_in=5, rng=0).draws
    assert_allclose(draws.sum(axis=(2, 3)), 5)
    assert_allclose(draws[..., 0, 0], 2)
    with ThreadPoolExecutor(2) as pool:
        again = samplers.hamiltonian(field, 5, burn_in=5, rng=0, executor=pool)
    assert_array_equal(again.draws, draws)
    assert samplers.hamiltonian(prior, 5, burn_in=5, rng=0).acceptance.min() == 1


def test_trajectories_that_run_away_warn():
    well = Custom(lambda eta, _: -(eta**2) / 2 - (eta / 0.7) ** 40)
    field = mrf.GaussianField(np.eye(20)).observe(range(20), np.zeros(20), likelihood=well)
    with pytest.warns(ConvergenceWarning, match="ran away"):
        samplers.hamiltonian(field, 50, burn_in=0, rng=0)
    with pytest.raises(InputError, match="observed with a likelihood"):
        samplers.hamiltonian(mrf.ising(3))


def test_a_mode_that_every_chain_missed_is_reported():
    prior = mrf.GaussianField([[0.1]])
    torn = prior.observe([0, 0], [-3, 3.1], likelihood=Student(0.05, 3))
    with pytest.warns(ConvergenceWarning, match="missed a mode"):
        samplers.hamiltonian(torn, 50, burn_in=30, rng=0)
    outvoted = torn.observe([0], [3.05], likelihood=Student(0.05, 3))
    assert samplers.hamiltonian(outvoted, 50, burn_in=30, rng=0).mean == pytest.approx(
        3.07, abs=0.05
    )
