import itertools
import math
import pickle
import statistics

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import mrf
import samplers
import validation
from mrf.errors import (
    ConvergenceWarning,
    InputError,
    NotPositiveDefiniteError,
    SlowPathWarning,
    UndeterminedError,
)
from mrf.runtime.kernels import kernel
from samplers.sites.binary_sweeps import BinaryPlan, draw_binary
from samplers.sites.discrete_updates import sweep_discrete, update_discrete
from samplers.sites.gaussian_sweeps import update_gaussian
from samplers.sites.general_sweeps import GeneralPlan
from samplers.sites.plans import plan_for
from samplers.sites.sweeper import GIBBS, METROPOLIS
from validation.strategies import discrete_fields, gaussian_fields

BOTH = pytest.mark.parametrize("sampler", [samplers.gibbs, samplers.metropolis])


QUANTILES = 3000


@kernel
def transition_counts(layout, state, site, rule):
    """An update is a function of one uniform number, so a fine grid of them gives its law."""
    counts, scratch = np.zeros(layout.states[site]), np.empty(8)
    for step in range(QUANTILES):
        u = (step + 0.5) / QUANTILES
        counts[update_discrete(layout, state, site, rule, 1.0, math.inf, u, scratch)[0]] += 1
    return counts


@pytest.mark.parametrize("rule", [GIBBS, METROPOLIS])
@given(field=discrete_fields(max_nodes=4))
def test_each_discrete_update_leaves_the_law_invariant(rule, field):
    states = np.array(list(itertools.product(*map(range, field.states))), float)
    law = np.exp(-field.energy(states)).reshape(field.states)
    law, layout = law / law.sum(), GeneralPlan(field).layout
    for site in np.flatnonzero(np.isnan(field.clamped)):
        after = np.zeros_like(law)
        for state in states[law.ravel() > 0]:
            index = tuple(state.astype(int))
            line = (*index[:site], slice(None), *index[site + 1 :])
            after[line] += (
                law[index] * transition_counts(layout, state.copy(), site, rule) / QUANTILES
            )
        np.testing.assert_allclose(after, law, atol=4 / QUANTILES)


@pytest.mark.parametrize("slope", [-30, -2, -1e-3, 0, 0.7, 12])
def test_the_single_precision_update_has_the_logistic_law(slope):
    rare = 1 / (1 + math.exp(abs(slope)))
    below, above = (
        draw_binary(np.float32(slope), np.float32(rare * f)) for f in (1 - 1e-5, 1 + 1e-5)
    )
    assert (below, above) == (slope >= 0, slope < 0)


def test_the_gaussian_metropolis_update_has_detailed_balance():
    def chance(value, z):
        accepted = [
            update_gaussian(METROPOLIS, value, 1.0, 2.0, z, u) != value
            for u in (np.arange(2000) + 0.5) / 2000
        ]
        return np.mean(accepted) * math.exp(-(((value - 1) / 2) ** 2) / 2)

    moved = update_gaussian(METROPOLIS, 0.3, 1.0, 2.0, 0.8, 0.0)
    assert chance(0.3, 0.8) == pytest.approx(chance(moved, -0.8), abs=1e-3)


@BOTH
@settings(max_examples=15)
@given(field=discrete_fields(max_nodes=5))
def test_draws_match_enumeration(sampler, field):
    validation.assert_sampler(sampler, field=field, draws=2000, false_alarm=1e-5)


@BOTH
@settings(max_examples=6)
@given(field=gaussian_fields(max_nodes=5, kinds=["sparse", "graph"]))
def test_gaussian_draws_match_the_dense_law(sampler, field):
    validation.assert_sampler(sampler, field=field, draws=1000, false_alarm=1e-5)


@BOTH
def test_the_vectorised_sweep_matches_elimination(sampler):
    rng = np.random.default_rng(0)
    graph = nx.grid_2d_graph(8, 9)
    graph.add_edges_from([((0, 0), (5, 5)), ((1, 7), (7, 2))])
    field = mrf.ising(graph, rng.normal(0, 0.3, len(graph.edges)), rng.normal(0, 0.3, 72)).given(
        {(3, 3): 1}
    )
    assert isinstance(plan_for(field, GIBBS, None), BinaryPlan)
    chain, exact = sampler(field, 8000, rng=0), validation.exact(field)
    assert (
        np.nanmax(abs(chain.mean - exact.mean) * np.sqrt(chain.ess) / np.maximum(exact.std, 1e-9))
        < 4.5
    )


@BOTH
def test_a_given_node_conditions_the_rest(sampler):
    potential = mrf.Potential(-np.log([[1, 2, 3], [4, 5, 6]]), 2)
    field = mrf.MarkovField(nx.path_graph("AB"), {"A": 2, "B": 3}, [potential]).given({"B": 2})
    chain = sampler(field, 10_000, rng=0)
    assert (chain.draws[..., 1] == 2).all()
    assert abs(chain.marginals[0][0] - 1 / 3) < 4.5 * math.sqrt(2 / 9 / chain.ess[0])


@BOTH
def test_a_mixed_field_in_far_units_matches_quadrature(sampler):
    def energy(label, x):
        return abs(x / 1e4 - 2 * label) ** 1.5 + 0.4 * label * (x / 1e4) ** 2

    field = mrf.MarkovField(nx.path_graph(2), {0: 2, 1: None}, [mrf.Potential(energy, 2)])
    x = np.linspace(-1.5e5, 1.5e5, 4001)
    density = np.exp(-np.array([energy(0, x), energy(1, x)]))
    total = integrate.trapezoid(density.sum(axis=0), x)
    expected = (
        np.array(
            [integrate.trapezoid(density[1], x), integrate.trapezoid(x * density.sum(axis=0), x)]
        )
        / total
    )
    chain = sampler(field, 10_000, burn_in=300, rng=0)
    assert (abs(chain.mean - expected) < 4.5 * chain.std / np.sqrt(chain.ess)).all()
    assert sampler is samplers.gibbs or 0.2 < chain.acceptance.mean() < 0.6


def test_a_function_that_numba_cannot_compile_runs_in_python():
    centres = {"only": 3.0}
    field = mrf.MarkovField(
        nx.empty_graph(1), None, [mrf.Potential(lambda x: (x - centres["only"]) ** 2 / 2, 1)]
    )
    with pytest.warns(SlowPathWarning):
        chain = samplers.gibbs(field, 1000, rng=0)
    assert abs(chain.mean[0] - 3) < 4.5 / math.sqrt(chain.ess[0])


def test_a_periodic_field_has_onsager_s_energy():
    from scipy.special import ellipk

    beta = 1 / 3
    modulus = 2 * math.sinh(2 * beta) / math.cosh(2 * beta) ** 2
    expected = -(
        1 + 2 / math.pi * (2 * math.tanh(2 * beta) ** 2 - 1) * ellipk(modulus**2)
    ) / math.tanh(2 * beta)
    field = mrf.ising((32, 32), temperature=3, periodic=True)
    for sampler in (samplers.gibbs, samplers.swendsen_wang):
        energies = field.energy(sampler(field, 1500, rng=0).draws) * 3 / field.size
        assert abs(energies.mean() - expected) < 4.5 * energies.std() / math.sqrt(
            samplers.ess(energies)
        )


def one_real(energy):
    return mrf.MarkovField(nx.empty_graph(1), None, [mrf.Potential(energy, 1)])


def equal_chain(size):
    return mrf.MarkovField(
        nx.path_graph(size), 2, [mrf.Potential([[0, math.inf], [math.inf, 0]], 2)]
    )


@BOTH
def test_an_energy_that_falls_without_end_gives_a_warning(sampler):
    with pytest.warns(ConvergenceWarning, match="fall without end along node 0"):
        sampler(one_real(lambda x: x), 10, rng=0)


def test_an_error_in_a_python_potential_is_the_cause_of_the_refusal():
    field = one_real(lambda x: statistics.NormalDist().inv_cdf(x) ** 2)
    with pytest.warns(SlowPathWarning), pytest.raises(InputError, match="raised an error") as found:
        samplers.metropolis(field, start=[0.5], rng=0)
    assert isinstance(found.value.__cause__, statistics.StatisticsError)


def test_a_default_argument_is_each_potential_s_own():
    potentials = [mrf.Potential(lambda x, y=y: (x - y) ** 2 * 50, [y]) for y in range(40)]
    chain = samplers.gibbs(mrf.MarkovField(nx.empty_graph(40), None, potentials), 200, rng=0)
    assert_allclose(chain.mean, range(40), atol=0.05)


def test_a_pickled_field_gives_the_same_draws_from_the_same_kernel():
    field = mrf.potts((3, 3), 3).given({(0, 0): 1})
    draws, compiled = samplers.gibbs(field, 20, rng=0).draws, len(sweep_discrete.signatures)
    assert_array_equal(samplers.gibbs(pickle.loads(pickle.dumps(field)), 20, rng=0).draws, draws)
    assert len(sweep_discrete.signatures) == compiled


def test_chains_that_forbidden_states_freeze_give_a_warning():
    moves = np.where(np.arange(40)[:, None] // 20 == np.arange(40) // 20, 0, math.inf)
    field = mrf.MarkovField(nx.path_graph(3), 40, [mrf.Potential(moves, 2)])
    with pytest.warns(ConvergenceWarning, match="use samplers.tempering"):
        samplers.gibbs(field, 100, chains=8, rng=0)


@pytest.mark.parametrize(
    ("field", "start", "error", "message"),
    [
        (np.eye(2), None, InputError, "must be a MarkovField"),
        (mrf.ising(3), [0, 1], InputError, "start has shape"),
        (equal_chain(2), [0, 1], InputError, "start is a forbidden state"),
        (equal_chain(3).given({0: 0, 2: 1}), None, InputError, "no allowed state"),
        (equal_chain(2).given({0: 0, 1: 1}), None, InputError, "no allowed state"),
        (mrf.MarkovField(nx.empty_graph(1), None), None, UndeterminedError, "has no potential"),
        (one_real(lambda x: 0 * x), None, UndeterminedError, "runs off to infinity"),
        (one_real(lambda x: x * x + math.sqrt(x)), [1], InputError, "gave NaN"),
        (one_real(lambda x: math.sqrt(x)), [-1], InputError, "raised ValueError"),
        (mrf.GaussianField(np.diag([1, 0])), [0, 0], UndeterminedError, "bear on node"),
        (mrf.GaussianField(np.diag([1, -1])), [0, 0], NotPositiveDefiniteError, "negative"),
    ],
)
def test_a_field_or_a_start_without_a_law_is_refused(field, start, error, message):
    with pytest.raises(error, match=message):
        samplers.gibbs(field, start=start, rng=0)
