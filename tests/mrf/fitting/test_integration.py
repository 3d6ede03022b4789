import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

import mrf
from mrf.errors import ConvergenceWarning, InputError

VALUES = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2])


def build(level, std):
    return mrf.GaussianField(np.eye(8) / std**2).shifted(level).observe(range(8), VALUES, 0.7)


@pytest.mark.parametrize("prior", [stats.expon(scale=100), stats.uniform(0, 3)])
def test_two_parameters_integrate_as_on_a_fine_grid(prior):
    found = mrf.integrate(build, level=stats.norm(5, 10), std=prior)
    level, std = np.meshgrid(np.linspace(-5, 7, 200), np.arange(0.01, 9, 0.02))
    level, std = level.reshape(-1, 1), std.reshape(-1, 1)
    logs = stats.norm.logpdf(VALUES, level, np.hypot(std, 0.7)).sum(axis=1)
    logs += (stats.norm.logpdf(level, 5, 10) + prior.logpdf(std)).ravel()
    weights, gain = special.softmax(logs), std**2 / (std**2 + 0.49)
    means = level + gain * (VALUES - level)
    spread = np.sqrt(weights @ (0.49 * gain + (means - weights @ means) ** 2))
    assert_allclose(found.mean, weights @ means, atol=0.05 * spread.min())
    assert_allclose(found.std, spread, rtol=0.03)
    chances = weights @ stats.norm.sf(1, means, np.sqrt(0.49 * gain))
    assert_allclose(found.exceedance(1), chances, atol=0.02)
    assert abs(found.values["std"] - weights @ std) < 0.1 * found.errors["std"]
    evidence = special.logsumexp(logs) + np.log(0.02 * 12 / 199)
    assert found.log_evidence == pytest.approx(evidence, abs=0.05)


def test_fit_and_integrate_find_the_precision_behind_counts():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(3 + np.cumsum(rng.normal(0, 0.1, 300))))

    def walk(step):
        prior = mrf.membrane(300, step**-2)
        return prior.observe(range(300), counts, likelihood=mrf.likelihoods.Poisson())

    best, found = mrf.fit(walk, step=1.0), mrf.integrate(walk, step=stats.expon())
    assert abs(best.values["step"] - 0.1) < 3 * best.errors["step"] < 0.05
    assert abs(found.values["step"] - best.values["step"]) < 0.3 * found.errors["step"]
    assert found.errors["step"] == pytest.approx(best.errors["step"], rel=0.1)


def test_a_law_that_build_cuts_off_warns_and_wrong_input_is_named():
    with pytest.warns(ConvergenceWarning, match="cut off"):
        mrf.integrate(
            lambda std: build(0, std).at_temperature(np.sign(1.3 - std)), std=stats.expon()
        )
    with pytest.raises(InputError, match="prior from scipy"):
        mrf.integrate(build, level=0.0, std=1.0)
    with pytest.raises(InputError, match="must return a field"):
        mrf.integrate(lambda std: std, std=stats.expon())


def test_many_weak_data_do_not_bias_a_variance_unseen():
    rng = np.random.default_rng(0)
    successes = rng.binomial(2, special.expit(rng.normal(size=600)))

    def pairs(std):
        prior = mrf.GaussianField(sparse.eye_array(600) / std**2)
        return prior.observe(range(600), successes, likelihood=mrf.likelihoods.Binomial(2))

    stds, (z, weights) = np.arange(0.01, 3, 0.01), special.roots_hermitenorm(60)
    chances = [stats.binom.pmf(k, 2, special.expit(np.outer(stds, z))) @ weights for k in range(3)]
    law = special.softmax(np.bincount(successes) @ np.log(chances) - stds)
    error = np.sqrt(law @ stds**2 - (law @ stds) ** 2)
    found = mrf.integrate(pairs, std=stats.expon())
    assert_allclose(
        [found.values["std"], found.errors["std"]], [law @ stds, error], atol=error / 10
    )
    with pytest.warns(ConvergenceWarning, match="std too small"):
        assert mrf.fit(pairs, std=1.0).values["std"] < law @ stds - error


def test_stand_ins_that_are_reused_over_the_grid_change_no_answer(monkeypatch):
    counts = np.random.default_rng(0).poisson(30 * np.exp(np.sin(np.arange(150) / 5) / 3))

    def walk(step):
        prior = mrf.membrane(150, step**-2)
        return prior.observe(range(150), counts, likelihood=mrf.likelihoods.Poisson(30))

    loose = mrf.integrate(walk, step=stats.expon())
    monkeypatch.setattr("mrf.likelihoods.mode._SLACK", (0, 0))
    tight = mrf.integrate(walk, step=stats.expon())
    assert 0 < abs((loose.mean - tight.mean) / tight.std).max() < 0.01
    assert_allclose(loose.std, tight.std, rtol=0.01)
    assert loose.log_evidence == pytest.approx(tight.log_evidence, abs=0.005)
