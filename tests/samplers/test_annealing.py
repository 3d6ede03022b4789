import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import mrf
import samplers
from mrf.errors import (
    ConvergenceWarning,
    InputError,
)
from tests.samplers.glass import spin_glass
from validation.strategies import discrete_fields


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


@pytest.mark.parametrize("rule", ["gibbs", "metropolis"])
@settings(max_examples=12)
@given(field=discrete_fields(max_nodes=5))
def test_annealing_any_field_finds_what_enumeration_does(rule, field):
    least = field.energy(list(itertools.product(*map(range, field.states)))).min()
    found = samplers.anneal(field, rule=rule, rng=0)
    assert found.energy == field.energy(found.best) == pytest.approx(least)
    assert found.energies[-1] == pytest.approx(field.energy(found.last))
    assert f"least energy {found.energy:.6g}" in repr(found)


def test_annealing_and_descent_reach_the_mode_of_a_mixed_field():
    potential = mrf.Potential(lambda s, x: (x - s) ** 2 - 0.3 * s, 2)
    field = mrf.MarkovField(nx.path_graph(2), {0: 2, 1: None}, [potential])
    found = samplers.anneal(field, rng=0)
    assert_allclose(found.best, [1, 1], atol=0.05)
    assert_allclose(samplers.iterated_modes(field, found.best), [1, 1], atol=1e-7)


def test_descent_that_is_cut_short_warns():
    field = mrf.membrane(9).observe([0], [1], 0.1)
    with pytest.warns(ConvergenceWarning, match="still falls"):
        samplers.iterated_modes(field, np.zeros(9), max_sweeps=2)
