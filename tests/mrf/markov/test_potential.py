import itertools
import math
import pickle
import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mrf
import validation
from mrf.errors import (
    InputError,
    InputWarning,
    TooLargeError,
)
from validation.strategies import graphs
from validation.strategies.gmrfs import generators

WEIGHTS = np.array([[1, 2, 3], [4, 5, 6]])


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


DIFFER = [[0, 1], [1, 0]]
CHAIN = nx.path_graph("abc")


def shuffled(graph, rng):
    """The same nodes, with the edges added in any order and either way round."""
    edges = [edge[:: rng.choice([1, -1])] for edge in graph.edges]
    other = nx.empty_graph(list(graph))
    other.add_edges_from(edges[place] for place in rng.permutation(len(edges)))
    return other


@given(graphs(), generators, st.sampled_from([2, None]))
def test_values_reach_their_cliques_by_name_and_by_attribute(graph, rng, states):
    graph = shuffled(graph, rng)
    x = dict(zip(graph, rng.integers(2, size=len(graph)).tolist(), strict=True))
    weights = {edge[:: rng.choice([1, -1])]: rng.normal() for edge in graph.edges}
    data = {node: rng.normal() for node in reversed(list(graph))}
    nx.set_edge_attributes(graph, weights, "w")
    nx.set_node_attributes(graph, data, "y")
    expected = sum(w * (x[a] + x[b] + w) for (a, b), w in weights.items())
    expected += sum((x[node] - y) ** 2 for node, y in data.items())
    for w, y, edges in [(weights, data, 2), ("w", "y", 2), (weights, "y", list(graph.edges))]:
        potentials = [
            mrf.Potential(lambda a, b, w: a + b + w, edges, weights=w, parameters=[w]),
            mrf.Potential(lambda a, y: (a - y) ** 2, 1, parameters=[y]),
        ]
        field = mrf.MarkovField(graph, states, pickle.loads(pickle.dumps(potentials)))
        assert field.energy(list(x.values())) == pytest.approx(expected)


def test_a_key_s_order_tells_apart_cliques_that_differ_only_in_it():
    cliques, weights = [("a", "b"), "c", ("b", "a")], {("b", "a"): 10, ("a", "b"): 1, "c": 100}
    potential = mrf.Potential(lambda first, *_: first, cliques, weights=weights)
    assert mrf.MarkovField(CHAIN, 2, [potential]).energy(np.eye(3)).tolist() == [1, 10, 100]


def test_keys_are_nodes_in_a_field_without_a_graph():
    potential = mrf.Potential(
        DIFFER, [[0, 1], [1, 3]], weights={((1, 1), (0, 1)): 5, ((0, 0), (0, 1)): 2}
    )
    assert mrf.MarkovField.from_arrays(np.full((2, 2), 2), [potential]).energy([0, 0, 0, 1]) == 5


@settings(max_examples=80)
@given(graphs(5), generators, st.sampled_from(["weights", "parameters", "tables"]))
def test_an_array_keeps_its_order_and_warns_just_when_that_matters(graph, rng, kind):
    graph, place = shuffled(graph, rng), list(graph).index
    in_order = sorted(graph.edges, key=lambda edge: sorted(map(place, edge)))
    values = rng.integers(3, size=len(in_order))
    switches = {edge: rng.integers(2) for edge in in_order}

    def energies(cliques):
        potential = {
            "weights": mrf.Potential(DIFFER, cliques, weights=values),
            "parameters": mrf.Potential(
                lambda a, b, p: p * a * b, cliques, weights=switches, parameters=[values]
            ),
            "tables": mrf.Potential(values[:, None, None] * DIFFER, cliques),
        }[kind]
        states = list(itertools.product((0, 1), repeat=len(graph)))
        return mrf.MarkovField(graph, 2, [potential]).energy(states).tolist()

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", InputWarning)
        found = energies(2)
    assert found == energies(in_order)
    assert [one.filename for one in said] == [__file__] * (found != energies(list(graph.edges)))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((DIFFER, 2), {"weights": {("a", "b"): 1}}, r"no entry for the clique \('b', 'c'\)"),
        ((DIFFER, 2), {"weights": {("a", "c"): 1}}, "not among the cliques"),
        (([0, 1], 1), {"weights": {("a", "a"): 1}}, "not among the cliques"),
        ((DIFFER, 2), {"weights": {("a", "z"): 1}}, "not made of nodes"),
        ((DIFFER, 2), {"weights": {("a", "b"): 1, ("b", "a"): 2}}, "two different entries"),
        ((DIFFER, 2), {"weights": {("a", "b"): [1, 2]}}, "one number for each clique"),
        ((DIFFER, 2), {"weights": {("a", "b"): math.nan}}, "must be finite"),
        ((DIFFER, 2), {"weights": "w"}, r"edge \('a', 'b'\) has no attribute 'w'"),
        (([0, 1], 1), {"weights": "w"}, "node 'a' has no attribute 'w'"),
        ((DIFFER, 2), {"weights": [1, 2, 3]}, "3 entries for 2 cliques"),
        ((max, 2), {"parameters": "w"}, "must be a list"),
        ((max, 1), {"parameters": {0: 1}}, "must be a list"),
        ((DIFFER, 2), {"parameters": [1]}, "a table takes none"),
        ((DIFFER, 0), {}, "at least 1"),
        (([0, 1j], 1), {}, "real numbers"),
        (([0, -math.inf], 1), {}, "NaN or -inf"),
        (([0, math.inf], 1), {"weights": -1}, "no weight may be < 0"),
        (([0, 1, 2], 1), {}, r"has the states \(2,\)"),
        ((lambda a: a, 2), {}, "cannot be called"),
        ((lambda a: [a, a], 1), {}, "must return one number"),
    ],
)
def test_a_wrong_potential_is_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        mrf.MarkovField(CHAIN, 2, [mrf.Potential(*arguments, **options)])


def test_an_attribute_needs_one_node_or_one_edge():
    graph, by_name = nx.MultiGraph([(0, 1, {"w": 3})]), mrf.Potential(DIFFER, 2, weights="w")
    assert mrf.MarkovField(graph, 2, [by_name]).energy([0, 1]) == 3
    graph.add_edge(0, 1, w=4)
    with pytest.raises(InputError, match="is repeated"):
        mrf.MarkovField(graph, 2, [by_name])
    with pytest.raises(InputError, match="only nodes and edges"):
        mrf.MarkovField(nx.complete_graph(3), 2, [mrf.Potential(max, 3, weights="w")])
    with pytest.raises(InputError, match="built on no graph"):
        mrf.MarkovField.from_arrays([2], [mrf.Potential([0, 1], 1, weights="w")])


def test_a_potential_keeps_read_only_copies():
    cliques, weights, data = [["a", "b"], {"c", "b"}], {("a", "b"): 1, ("b", "c"): 2}, np.ones(2)
    first = mrf.Potential(lambda a, b, y: a * y, cliques, weights=weights, parameters=[data])
    cliques[0].reverse(), cliques[1].clear(), weights.clear(), data.fill(0)
    for potential in (first, pickle.loads(pickle.dumps(first))):
        assert mrf.MarkovField(CHAIN, 2, [potential]).energy(np.eye(3)).tolist() == [1, 2, 0]
        with pytest.raises(ValueError, match="read-only"):
            potential.parameters[0][0] = 0
        with pytest.raises(TypeError, match="assignment"):
            potential.weights["a", "b"] = 0
        with pytest.raises(AttributeError):
            potential.weights = 0
    assert repr(first) == "Potential(function <lambda>, 2 listed cliques)"
    assert repr(mrf.Potential(DIFFER, 2)) == "Potential(table of shape (2, 2), cliques=2)"
