import numpy as np
import pytest

import samplers
import validation
from tests.validation import kernels


@pytest.mark.parametrize("name", ["gibbs", "metropolis", "direct", "multigrid"])
def test_our_exact_samplers_pass(name):
    validation.assert_sampler(getattr(samplers, name), draws=1500)


def test_the_coarse_to_fine_sampler_fails():
    assert not validation.check_sampler(samplers.coarse_to_fine, draws=1500)


@pytest.mark.parametrize(
    ("sweep", "kind"), [(kernels.gaussian_sweep, "gaussian"), (kernels.discrete_sweep, "discrete")]
)
@pytest.mark.parametrize("fault", [{}, {"at_once": True}, {"heat": 1.01}], ids=str)
def test_algebra_tells_a_right_sweep_from_a_wrong_one(sweep, kind, fault):
    assert validation.check_sampler(sweep(**fault), kind, kernel=True).passed == (not fault)


@pytest.mark.parametrize("adjusted", [True, False])
def test_a_langevin_step_needs_its_metropolis_test(adjusted):
    report = validation.check_sampler(
        kernels.langevin(adjusted), "gaussian", kernel=True, draws=1500
    )
    assert report.passed == adjusted


def test_a_lopsided_proposal_fails():
    assert validation.check_sampler(kernels.discrete_metropolis(), "discrete", kernel=True)
    assert not validation.check_sampler(kernels.discrete_metropolis(True), "discrete", kernel=True)


def test_wrong_correlations_are_seen_behind_right_variances():
    assert validation.check_sampler(kernels.dense_draws(kernels.by_cholesky), "gaussian")
    scaled = kernels.dense_draws(lambda covariance, white: white * np.sqrt(covariance.diagonal()))
    assert not validation.check_sampler(scaled, "gaussian")
