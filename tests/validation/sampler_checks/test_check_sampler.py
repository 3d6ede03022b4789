import numpy as np
import pytest

import mrf
import samplers
import validation
from mrf.errors import InputError, TooLargeError
from tests.validation.sampler_checks import kernels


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


PAIR, SPINS = mrf.GaussianField([[2, -1], [-1, 2]], [1, 0]), mrf.ising((2,), 0.4, 0.2)


@pytest.mark.parametrize("pick", ["search", "gumbel"])
@pytest.mark.parametrize("heat", [1, 2])
def test_a_draw_that_algebra_cannot_follow_is_tested_by_statistics(pick, heat):
    sweep = kernels.discrete_sweep(heat=heat, pick=pick)
    verdict = validation.check_sampler(sweep, SPINS, kernel=True, draws=600)
    assert verdict.passed == (heat == 1)
    assert verdict.method == ("invariance by algebra" if pick == "search" else "statistical tests")


def test_draws_that_were_already_made_are_judged():
    draws = kernels.dense_draws(kernels.by_cholesky)(PAIR, 2000, np.random.default_rng(0))
    assert validation.check_sampler(draws, PAIR)
    assert "too few to judge" in str(validation.check_sampler(draws[:20].repeat(100, 0), PAIR))
    with pytest.raises(AssertionError, match="is off by"):
        validation.assert_sampler(draws + 0.2, PAIR)


@pytest.mark.parametrize(
    ("sampler", "kernel", "message"),
    [
        (lambda field, draws, rng: "draws", False, "it returned a str, not numbers"),
        (lambda field, draws, rng: np.ones((draws, 3)), False, "for a field of shape"),
        (lambda field, x, rng: [x, x], True, "a kernel must return one state"),
        (lambda field, x, rng: x * np.nan, True, "NaN or not allowed"),
    ],
)
def test_an_answer_of_the_wrong_kind_fails(sampler, kernel, message):
    verdict = validation.check_sampler(sampler, PAIR, kernel=kernel, draws=400)
    assert not verdict
    assert message in str(verdict)


@pytest.mark.parametrize(
    ("field", "error", "message"),
    [
        (3, InputError, "field must be a field"),
        (PAIR.observe([0, 1], [1, 2], 0), InputError, "nothing to sample"),
        (SPINS.given(dict.fromkeys(SPINS.graph, 0)), InputError, "nothing to sample"),
        (mrf.ising((5, 5)), TooLargeError, r"about 2\^25"),
        (
            mrf.MarkovField(
                SPINS.graph, 2, [mrf.Potential([0, np.inf], 1), mrf.Potential([np.inf, 0], 1)]
            ),
            InputError,
            "forbids every configuration",
        ),
    ],
)
def test_a_field_that_cannot_be_a_target_is_refused(field, error, message):
    with pytest.raises(error, match=message):
        validation.check_sampler(samplers.gibbs, field)


def test_draws_need_their_field():
    with pytest.raises(InputError, match="with the field they are of"):
        validation.check_sampler(np.zeros((500, 2)))
