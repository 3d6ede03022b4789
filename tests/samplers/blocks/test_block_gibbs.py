import itertools
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import mrf
import samplers
import validation
from mrf.errors import ConvergenceWarning, InputError
from samplers.blocks.exponentials import exp_below_zero, log_above_one
from tests.samplers.blocks.networks import noisy_or
from tests.samplers.glass import spin_glass
from validation.strategies import discrete_fields

UNLIKE = mrf.Potential([[np.inf, 0], [0, np.inf]], 2)


def assert_exact(field):
    chain, exact = samplers.block_gibbs(field, 4, rng=0), validation.exact(field)
    assert chain.is_exact
    assert chain.log_partition == pytest.approx(exact.log_partition, rel=1e-12, abs=1e-10)
    assert_allclose(np.concatenate(chain.marginals), np.concatenate(exact.marginals), atol=1e-9)
    assert np.isfinite(field.energy(chain.draws)).all()


@settings(max_examples=60)
@given(discrete_fields(max_nodes=8, max_states=4, max_clique=4))
def test_one_block_gives_the_exact_marginals_and_partition_function(field):
    assert_exact(field)


def test_tables_of_many_tiles_and_energies_that_no_weight_could_hold():
    rng = np.random.default_rng(0)
    assert_exact(spin_glass(12))
    assert_exact(spin_glass(5).at_temperature(1e-4))
    assert_exact(mrf.potts(3, 1100, 5.0, rng.normal(size=(3, 1100))))
    bias = np.where(rng.random((30, 5)) < 0.3, np.inf, rng.normal(size=(30, 5)))
    bias[:, 2] = 0
    forbidding = mrf.MarkovField.from_arrays(np.full((5, 6), 5), [mrf.Potential(bias, 1)])
    assert_exact(mrf.potts((5, 6), 5) + forbidding)


def test_the_series_are_as_good_as_libm():
    for x in np.geomspace(1e-9, 699, 200):
        assert exp_below_zero(-x) == pytest.approx(np.exp(-x), rel=2e-13, abs=0)
        assert log_above_one(1 + x) == pytest.approx(np.log(1 + x), rel=1e-13, abs=0)
    assert exp_below_zero(-np.inf) == exp_below_zero(np.nan) == 0


def test_exact_draws_have_the_law_and_are_independent():
    field = noisy_or(6, 3, 0)
    chain = samplers.block_gibbs(field, 2000, rng=0)
    validation.assert_sampler(chain, field=field, false_alarm=1e-5)
    assert np.nanmin(chain.ess) > 6000


def test_small_blocks_cross_deterministic_factors_that_freeze_one_site_moves():
    field = noisy_or(16, 14, 0)
    chain = samplers.block_gibbs(field, 1500, rng=0, table_size=32)
    errors = abs(np.array(chain.marginals) - validation.exact(field).marginals)[:, 0]
    assert not chain.is_exact
    assert np.isnan(chain.log_partition)
    assert 0.3 < errors.mean() / chain.marginal_errors.mean() < 2.5
    assert errors.max() < 0.05


def test_averaged_laws_beat_the_shares_of_the_draws():
    field = mrf.ising((6, 6), 0.15, 0.2)
    chain, exact = samplers.block_gibbs(field, 200, rng=0, table_size=8), validation.exact(field)
    averaged = abs(np.array(chain.marginals)[:, 1] - exact.mean).mean()
    assert averaged < abs(chain.mean.ravel() - exact.mean).mean() / 2


def test_a_seed_gives_one_result_wherever_the_chains_run():
    options = {"rng": 1, "table_size": 8, "thin": 2, "burn_in": 10}
    first = samplers.block_gibbs(mrf.ising((5, 5), 0.2), 9, **options)
    with ThreadPoolExecutor(2) as executor:
        second = samplers.block_gibbs(mrf.ising((5, 5), 0.2), 9, executor=executor, **options)
    assert_array_equal(first.draws, second.draws)
    assert_array_equal(first.marginals, second.marginals)


@pytest.mark.parametrize("start", [None, np.zeros(12)])
def test_blocks_too_small_to_leave_a_mode_warn(start):
    field = mrf.ising(nx.complete_graph(12), 2.0)
    with pytest.warns(ConvergenceWarning, match="unreliable"):
        samplers.block_gibbs(field, 100, rng=0, table_size=4, start=start)


def test_tempering_in_blocks_has_the_exact_law_and_partition_function():
    field = noisy_or(6, 3, 1)
    chain = samplers.tempering(field, 600, burn_in=50, rule="block_gibbs", rng=0)
    validation.assert_sampler(chain, field=field, false_alarm=1e-5)
    error = chain.log_partition - validation.exact(field).log_partition
    assert abs(error) < 5 * chain.log_partition_error < 1


@given(discrete_fields())
def test_the_best_state_of_a_narrow_field_is_that_of_enumeration(field):
    least = field.energy(list(itertools.product(*map(range, field.states)))).min()
    found = samplers.best_state(field)
    assert found.is_exact
    assert found.energy == field.energy(found.state) == pytest.approx(least)


def test_annealing_in_blocks_finds_what_max_product_does():
    field = noisy_or(30, 25, 0)
    found = samplers.anneal(field, np.geomspace(2, 0.05, 100), rule="block_gibbs", rng=0)
    assert found.energy == pytest.approx(samplers.best_state(field).energy)


def test_the_search_of_a_wide_field_finds_a_planted_state():
    rng, graph = np.random.default_rng(0), nx.random_regular_graph(6, 200, seed=0)
    spins, edges = rng.choice([-1, 1], 200), np.array(graph.edges)
    couplings = spins[edges].prod(axis=1) * rng.uniform(0.1, 1, len(edges))
    found = samplers.best_state(mrf.ising(graph, couplings), rng=0)
    assert not found.is_exact
    assert found.energy == pytest.approx(-abs(couplings).sum())
    assert "not proved, after 24 runs" in repr(found)


def test_fields_with_no_allowed_state_and_wrong_input_are_named():
    pair = mrf.MarkovField(nx.path_graph(3), 2, [UNLIKE])
    with pytest.raises(InputError, match="none for node"):
        samplers.block_gibbs(pair.given({0: 0, 2: 1}))
    odd = mrf.MarkovField(nx.cycle_graph(3), 2, [UNLIKE])  # every state has support
    for solve in (samplers.block_gibbs, samplers.best_state):
        with pytest.raises(InputError, match="has no allowed state"):
            solve(odd)
    with pytest.raises(InputError, match="found no allowed state"):
        samplers.block_gibbs(odd, table_size=2)
    with pytest.raises(InputError, match="start is a forbidden"):
        samplers.block_gibbs(pair, start=[0, 0, 0], table_size=2)
    with pytest.raises(InputError, match="all discrete"):
        samplers.block_gibbs(mrf.membrane(3))
