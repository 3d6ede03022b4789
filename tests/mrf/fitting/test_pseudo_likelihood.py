import numpy as np
import pytest
from hypothesis import given
from scipy.special import logsumexp

import mrf
import samplers
from mrf.errors import InputError, UndeterminedWarning
from validation.strategies import discrete_fields


@given(discrete_fields())
def test_it_is_the_sum_of_each_free_nodes_conditional_log_probability(field):
    states, total = samplers.block_gibbs(field, 2, chains=1, rng=0).draws[0], 0.0
    for state in states:
        for node in np.flatnonzero(np.isnan(field.clamped)):
            others = np.tile(state, (field.states[node], 1))
            others[:, node] = range(len(others))
            total -= field.energy(state) + logsumexp(-field.energy(others))
    assert mrf.PseudoLikelihood(field, states).log_evidence() == pytest.approx(total)


def test_the_errors_of_a_pair_are_those_of_its_likelihood_and_not_of_the_curvature():
    # Each pair gives two identical terms, so the curvature alone would claim twice the data.
    seen = [[0, 0]] * 30 + [[0, 1]] * 10
    found = mrf.fit(lambda j: mrf.PseudoLikelihood(mrf.ising(2, j), seen), j=1.0)
    assert found.values["j"] == pytest.approx(np.log(3) / 2, abs=2e-3)
    assert found.errors["j"] == pytest.approx(np.sqrt(1 / 30 + 1 / 10) / 2, rel=0.01)


def test_one_image_with_holes_gives_back_its_parameters():
    image = samplers.gibbs(mrf.ising((96, 96), 0.3, -0.05), 1, chains=1, rng=0).draws[0, 0]
    image = np.ma.masked_where(np.random.default_rng(0).random(image.shape) < 0.05, image)
    found = mrf.fit(lambda j, h: mrf.PseudoLikelihood(mrf.ising((96, 96), j, h), image), j=1, h=0)
    for name, truth in {"j": 0.3, "h": -0.05}.items():
        assert abs(found.values[name] - truth) < 4 * found.errors[name] < 0.1


def test_states_that_always_agree_do_not_settle_a_coupling():
    with pytest.warns(UndeterminedWarning, match="do not settle j"):
        mrf.fit(lambda j: mrf.PseudoLikelihood(mrf.ising(5, j), np.zeros(5)), j=1.0)


def test_wrong_input_is_named():
    field = mrf.ising(3)
    for subject, states, cause in [
        (mrf.membrane(3), [0, 0, 0], "all discrete"),
        (field, [0, -1, 1], "has the states 0 to 1"),
        (field, [0, np.nan, 1], "no free node is observed"),
        (field.given({field.nodes[0]: 1}), [0, 0, 0], "is given as 1"),
    ]:
        with pytest.raises(InputError, match=cause):
            mrf.PseudoLikelihood(subject, states)
