import itertools
import math
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import mrf
import validation
from mrf.errors import InputError, TooLargeError
from validation.strategies import discrete_fields, graphs

WEIGHTS = np.array([[1, 2, 3], [4, 5, 6]])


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


@given(graphs(7))
def test_a_size_means_every_clique_that_networkx_finds(graph):
    x = dict(zip(graph, np.arange(len(graph)) % 3, strict=True))
    potentials = [mrf.Potential(lambda a, b, c: a + 3 * b + 9 * c + 1, 3)]
    triangles = [c for c in nx.enumerate_all_cliques(graph) if len(c) == 3]
    ordered = (sorted(clique, key=list(graph).index) for clique in triangles)
    expected = sum(x[a] + 3 * x[b] + 9 * x[c] + 1 for a, b, c in ordered)
    assert mrf.MarkovField(graph, 3, potentials).energy(list(x.values())) == expected


@pytest.mark.parametrize(("clique", "weights"), [("AB", WEIGHTS), ("BA", WEIGHTS.T)])
def test_a_table_s_axes_follow_its_clique(clique, weights):
    potential = mrf.Potential(-np.log(weights), [tuple(clique)])
    first, second = validation.exact(
        mrf.MarkovField(nx.path_graph("AB"), {"A": 2, "B": 3}, [potential])
    ).marginals
    np.testing.assert_allclose(first, np.array([6, 15]) / 21)
    np.testing.assert_allclose(second, np.array([5, 7, 9]) / 21)


@pytest.mark.parametrize("clique", [("a", "a"), ("a", "c")])
def test_a_false_clique_is_refused_by_name(clique):
    with pytest.raises(InputError, match=f"'a', '{clique[1]}'"):
        mrf.MarkovField(nx.path_graph("abc"), 2, [mrf.Potential(np.eye(2), [clique])])


def test_explosive_cliques_and_wide_eliminations_are_refused():
    with pytest.raises(TooLargeError, match="cliques"):
        mrf.MarkovField(nx.complete_graph(200), 2, [mrf.Potential(np.zeros((2,) * 8), 8)])
    with pytest.raises(TooLargeError, match="sample it"):
        validation.exact(mrf.ising((50, 50)))


@pytest.mark.parametrize(
    ("connectivity", "periodic", "edges"),
    [(4, False, 31), (4, True, 40), (8, False, 55), (8, True, 80)],
)
def test_lattices_have_their_edges(connectivity, periodic, edges):
    assert mrf.lattice((4, 5), connectivity, periodic=periodic).number_of_edges() == edges
    field = mrf.potts((4, 5), 3, connectivity=connectivity, periodic=periodic, temperature=2)
    assert field.energy(np.zeros((4, 5))) == -edges / 2


def test_an_ising_ring_has_the_transfer_matrix_s_partition_function():
    ring = validation.exact(mrf.ising(nx.cycle_graph(30), 0.7))
    assert ring.log_partition == pytest.approx(
        math.log((2 * math.cosh(0.7)) ** 30 + (2 * math.sinh(0.7)) ** 30)
    )


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-6, 0), (1e5, 1e8)])
def test_quadratic_potentials_convert_in_any_units(unit, origin):
    data = origin + unit * np.array([1.0, 4.0])
    potentials = [
        mrf.Potential(lambda a, b: ((a - b) / unit) ** 2 / 2, 2),
        mrf.Potential(lambda a, y: ((a - y) / unit) ** 2, [(0,), (3,)], parameters=[data]),
    ]
    found = mrf.MarkovField(nx.path_graph(4), None, potentials, temperature=2).to_gaussian()
    expected = (
        mrf.membrane(nx.path_graph(4), unit**-2)
        .observe([0, 3], data, unit / 2**0.5)
        .at_temperature(2)
    )
    np.testing.assert_allclose(found.mean(), expected.mean(), rtol=0, atol=1e-9 * unit)
    np.testing.assert_allclose(found.std(), expected.std(), rtol=1e-9)


@pytest.mark.parametrize("energy", [abs, lambda a: a**4, lambda a: min(a * a, 100), math.log])
def test_other_potentials_do_not_convert(energy):
    with pytest.raises(InputError, match="not quadratic"):
        mrf.MarkovField(nx.empty_graph(1), None, [mrf.Potential(energy, 1)]).to_gaussian()


def test_a_field_with_lambdas_pickles_and_prints():
    field = mrf.MarkovField(
        nx.path_graph(2), {0: 2, 1: None}, [mrf.Potential(lambda s, x: (x - s) ** 2, 2)]
    )
    copy = pickle.loads(pickle.dumps(field.given({0: 1})))
    assert copy.energy([1, 3]) == 4
    assert copy.energy([0, 3]) == math.inf
    assert "1 real nodes" in repr(copy)
