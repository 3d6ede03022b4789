import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import mrf
import samplers
import validation
from mrf.errors import (
    ConvergenceWarning,
    InputError,
)
from tests.samplers.glass import spin_glass
from validation.strategies import discrete_fields


@settings(max_examples=8)
@given(discrete_fields(max_nodes=4))
def test_tempering_has_the_exact_law_and_partition_function(field):
    chain, exact = samplers.tempering(field, 1500, rng=0), validation.exact(field)
    validation.assert_sampler(chain, field=field, false_alarm=1e-5)
    assert abs(chain.log_partition - exact.log_partition) < 5 * chain.log_partition_error + 1e-6


def test_tempering_crosses_a_spin_glass_that_traps_gibbs():
    field = spin_glass(8).given({(2, 2): 1})
    chain, exact = samplers.tempering(field, 2000, thin=10, rng=0), validation.exact(field)
    assert np.nanmax(abs(chain.mean.ravel() - exact.mean) * np.sqrt(chain.ess.ravel())) < 4.5 * 0.5
    assert abs(chain.log_partition - exact.log_partition) < 4.5 * chain.log_partition_error < 0.5
    assert np.ptp(chain.swap_rates) < 0.3
    with pytest.warns(ConvergenceWarning, match="disagree"):
        samplers.estimate_marginals(field, sweeps=2000, method="gibbs", rng=0)


def test_tempering_weighs_the_far_modes_of_a_real_node():
    wells = mrf.Potential(lambda x: min((x - 8) ** 2, (x + 8) ** 2 + math.log(3)), 1)
    chain = samplers.tempering(mrf.MarkovField(nx.empty_graph(1), None, [wells]), 3000, rng=0)
    right = chain.draws[..., 0] > 0
    assert abs(right.mean() - 0.75) < 4.5 * math.sqrt(3 / 16 / samplers.ess(right))


def test_a_ladder_that_stops_short_gives_no_partition_function():
    with pytest.warns(ConvergenceWarning, match="came down the ladder"):
        chain = samplers.tempering(spin_glass(3), 2, hottest=4, rng=0)
    assert chain.temperatures[[0, -1]] == pytest.approx([4, 1])
    assert math.isnan(chain.log_partition)
    assert "log Z" not in repr(chain)


def test_wrong_input_is_named():
    with pytest.raises(InputError, match="one mode"):
        samplers.tempering(mrf.membrane(3))
    with pytest.raises(InputError, match="above 1"):
        samplers.tempering(mrf.ising(3), hottest=1)
