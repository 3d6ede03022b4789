import pickle

import numpy as np
import pytest

import mrf
import samplers
from mrf.errors import (
    InputError,
)


def test_running_moments_are_those_of_the_draws():
    field = mrf.potts((4, 4), 3, 0.5)
    kept, running = (samplers.gibbs(field, 500, rng=1, keep=keep) for keep in ("draws", "moments"))
    for name in ("mean", "std", "marginals"):
        np.testing.assert_allclose(getattr(running, name), getattr(kept, name), rtol=1e-9)
    np.testing.assert_allclose(running.r_hat, samplers.r_hat(kept.draws, "split"), rtol=1e-9)
    with pytest.raises(InputError, match="only moments"):
        _ = running.draws


def test_diagnostics_know_an_autoregression_and_chains_that_disagree():
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000)))
    assert samplers.autocorrelation_time(draws) == pytest.approx(9, rel=0.15)
    assert samplers.r_hat(draws) < 1.01 < samplers.r_hat(draws + np.arange(4)[:, None])


def test_rank_normalised_diagnostics_are_those_of_arviz():
    from scipy.signal import lfilter

    arviz = pytest.importorskip("arviz")
    slow = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(4, 1000)))
    chains = np.arange(4)[:, None]
    for draws in (slow, np.exp(5 * slow + chains), slow * (1 + chains), np.rint(slow), 1 / slow):
        assert samplers.r_hat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-9)
        assert samplers.ess(draws) == pytest.approx(arviz.ess(draws), rel=0.02)
        assert samplers.ess(draws, "mean") == pytest.approx(
            arviz.ess(draws, method="mean"), rel=0.02
        )
    assert samplers.r_hat(slow * (1 + chains), "split") < 1.01 < samplers.r_hat(slow * (1 + chains))


def test_a_chain_pickles_prints_and_converts_to_arviz():
    chain = pickle.loads(pickle.dumps(samplers.gibbs(mrf.ising((3, 4), 0.2), 50, rng=0)))
    assert "2 x 50 draws" in repr(chain)
    pytest.importorskip("arviz")
    np.testing.assert_array_equal(chain.to_arviz().posterior["x"], chain.draws)


@pytest.mark.parametrize("keep", ["draws", "moments"])
def test_a_short_chain_has_no_diagnostics(keep):
    chain = samplers.metropolis(mrf.GaussianField(np.eye(9)), 3, rng=0, keep=keep)
    assert np.isnan([chain.ess, chain.r_hat]).all()
    assert "acceptance" in repr(chain)
    with pytest.raises(InputError, match="has none"):
        _ = chain.marginals


def test_diagnostics_need_numbers():
    with pytest.raises(InputError, match="array of numbers"):
        samplers.r_hat([])
