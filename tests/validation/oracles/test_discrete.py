import itertools
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import mrf
import validation
from mrf.errors import (
    InputError,
    TooLargeError,
)
from validation.strategies import discrete_fields


def all_states(field):
    return np.array(list(itertools.product(*map(range, field.states))))


@given(discrete_fields())
def test_enumeration_and_elimination_agree_with_the_energy(field):
    states = all_states(field)
    weights = np.exp(-field.energy(states))
    for method in ("enumeration", "elimination"):
        exact = validation.exact(field, method=method)
        assert exact.log_partition == pytest.approx(math.log(weights.sum()), abs=1e-10)
        for node, marginal in enumerate(exact.marginals):
            counted = np.bincount(states[:, node], weights) / weights.sum()
            np.testing.assert_allclose(marginal, counted, atol=1e-12)


def test_an_ising_ring_has_the_transfer_matrix_s_partition_function():
    ring = validation.exact(mrf.ising(nx.cycle_graph(30), 0.7))
    assert ring.log_partition == pytest.approx(
        math.log((2 * math.cosh(0.7)) ** 30 + (2 * math.sinh(0.7)) ** 30)
    )


@pytest.mark.parametrize("method", ["enumeration", "elimination"])
def test_a_field_with_no_allowed_state_is_refused(method):
    field = mrf.MarkovField(nx.path_graph(2), 2, [mrf.Potential([0, math.inf], 1)]).given({0: 1})
    with pytest.raises(InputError, match="no allowed state"):
        validation.exact(field, method=method)


def test_wrong_input_is_named():
    with pytest.raises(TooLargeError, match=r"2\^25 states"):
        validation.exact(mrf.ising((5, 5)), method="enumeration")
    with pytest.raises(InputError, match="not a list"):
        validation.exact([])
