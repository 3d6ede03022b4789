import itertools
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import mrf
import samplers
import validation
from gibbsfield import formats
from mrf.errors import ConvergenceWarning, InputError
from validation.measures import marginal_error
from validation.strategies import discrete_fields


def spin_glass(side, strength=3):
    rng = np.random.default_rng(0)
    return mrf.ising(
        (side, side),
        rng.uniform(-strength, strength, 2 * side * (side - 1)),
        rng.uniform(-0.5, 0.5, side**2),
    )


@pytest.mark.parametrize(
    "field",
    [
        mrf.ising(nx.complete_graph(4), [0.5, -0.7, 0.3, 0.9, -0.2, 0.4], [0.3, 0, -0.4, 0.1]),
        mrf.potts((2, 3), 3, 0.9),
        mrf.potts((2, 3), 3, 0.9, [0.2, 0, -0.5]).given({(0, 0): 2}),
        mrf.MarkovField(nx.path_graph(3), 2, [mrf.Potential([[0.1, 1.2], [0.4, -0.9]], 2)]),
    ],
    ids=["frustrated", "Potts", "biased and given", "any table"],
)
def test_cluster_moves_have_the_exact_law(field):
    validation.assert_sampler(samplers.swendsen_wang, field=field, draws=8000, false_alarm=1e-4)


def test_cluster_moves_refuse_other_fields():
    with pytest.raises(InputError, match="tempering"):
        samplers.swendsen_wang(mrf.potts((3, 3), 3, -1))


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


@pytest.mark.parametrize(
    ("field", "method"),
    [
        (mrf.ising((6, 6), 0.1), "gibbs"),
        (mrf.ising((12, 12), 0.8), "swendsen_wang"),
        (spin_glass(6), "tempering"),
    ],
)
def test_the_method_is_chosen_from_the_field(field, method):
    found = samplers.estimate_marginals(field, sweeps=4000, rng=0)
    assert found.method == method
    assert marginal_error(found.marginals, validation.exact(field)) < 3.5 * found.error


@pytest.mark.parametrize("name", ["Grids_11", "Segmentation_11"])
def test_competition_models_are_sampled_to_a_hundredth(data, name):
    path = data / "mrf" / f"{name}.uai"
    found = samplers.estimate_marginals(formats.read_uai(path), sweeps=40_000, rng=0)
    assert marginal_error(found.marginals, formats.read_marginals(f"{path}.MAR")) < 0.01


@pytest.mark.parametrize("rule", ["gibbs", "metropolis"])
def test_annealing_finds_the_ground_state(rule):
    field = spin_glass(4, 1)
    least = field.energy(list(itertools.product((0, 1), repeat=16))).min()
    found = samplers.anneal(field, rule=rule, rng=0)
    assert found.energy == pytest.approx(least)
    assert found.energies.min() == pytest.approx(least)
    assert field.energy(found.last) == pytest.approx(found.energies[-1])


@given(discrete_fields())
def test_iterated_modes_end_where_no_node_can_improve(field):
    state = samplers.iterated_modes(field, rng=0)
    for node, count in enumerate(field.states):
        others = np.tile(state, (count, 1))
        others[:, node] = range(count)
        assert field.energy(others).min() >= field.energy(state) - 1e-12


def test_iterated_modes_of_a_gaussian_field_are_its_mean():
    field = mrf.membrane((4, 4)).observe([(0, 0), (3, 2)], [1, 5], 0.5)
    np.testing.assert_allclose(
        samplers.iterated_modes(field, np.zeros((4, 4))), field.mean(), atol=1e-4
    )


def test_the_logarithmic_schedule_is_equation_5():
    np.testing.assert_allclose(samplers.logarithmic_schedule(2, 3), 2 / np.log([2, 3, 4]))
    with pytest.raises(InputError, match="above zero"):
        samplers.anneal(spin_glass(3), [1, 0])
