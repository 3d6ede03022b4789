import math
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import mrf
from mrf.errors import (
    InputError,
)
from validation.strategies import graphs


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


PAIR = mrf.MarkovField(
    nx.path_graph("ab"), {"a": 2, "b": None}, [mrf.Potential(lambda s, x: (x - s) ** 2, 2)]
)


@given(graphs())
def test_the_graph_is_the_one_given_whatever_the_cliques(graph):
    found = mrf.MarkovField(graph, 2, [mrf.Potential([0, 1], 1)]).at_temperature(2).graph
    assert list(found) == list(graph)
    assert nx.utils.edges_equal(found.edges, graph.edges)


def test_cliques_make_the_graph_of_a_field_of_arrays():
    potential = mrf.Potential(np.zeros((2, 2, 2)), [[3, 0, 1]])
    field = mrf.MarkovField.from_arrays([2] * 4, [potential], names="wxyz")
    assert list(field.graph) == field.nodes == list("wxyz")
    assert nx.utils.edges_equal(field.graph.edges, ["wx", "wz", "xz"])


def test_what_a_field_exposes_is_read_only():
    first = PAIR.given({"a": 1}) + mrf.MarkovField(nx.empty_graph("a"), 2, mrf.Potential([0, 1], 1))
    for field in (first, pickle.loads(pickle.dumps(first))):
        function, table = field.terms
        for array in (
            field.states,
            field.clamped,
            function.cliques,
            function.weights,
            table.tables,
        ):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
        with pytest.raises(AttributeError):
            field.temperature = 2
        with pytest.raises(nx.NetworkXError, match="Frozen"):
            field.graph.remove_node("a")


def test_a_conversion_keeps_the_domain():
    square = [mrf.Potential(lambda x: x * x / 2, 1)]
    domain = mrf.Domain((2, 3), periodic=(False, True), spacing=2, faults=[[(0.5, -1), (0.5, 3)]])
    field = mrf.MarkovField.from_arrays(np.zeros((2, 3), int), square, domain=domain)
    assert field.to_gaussian().domain is domain
    numbered = mrf.MarkovField(nx.path_graph(6), None, square, shape=(2, 3))
    assert numbered.to_gaussian().given({4: 7}).mean()[1, 1] == 7
    profile = mrf.MarkovField(nx.path_graph(2), None, square).to_gaussian()
    assert_allclose(profile.observe([0.5], [3], 0).mean(), [3, 3])


def test_a_field_prints_what_it_holds():
    assert repr(PAIR.given({"a": 0}).at_temperature(2)) == (
        "MarkovField(shape (2,), 1 nodes of 2 states, 1 real nodes, 1 cliques, 1 given, "
        "temperature 2)"
    )


def of_arrays(cliques, **options):
    return mrf.MarkovField.from_arrays([2, 2], [mrf.Potential(np.eye(2), cliques)], **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mrf.MarkovField(nx.path_graph("ab"), {"a": 2}), "no entry for node 'b'"),
        (lambda: mrf.MarkovField(nx.path_graph("a"), {"a": 2, "z": 2}), "no node 'z'"),
        (lambda: mrf.MarkovField(nx.path_graph(1), 2**21), "may have 1,048,576 states"),
        (lambda: mrf.MarkovField(nx.path_graph(1), 2, [np.eye(2)]), "must be an mrf.Potential"),
        (lambda: mrf.MarkovField(nx.path_graph(1), None, mrf.Potential([0], 1)), "be a function"),
        (lambda: mrf.MarkovField(nx.path_graph(2), 5000, mrf.Potential(max, 2)), "tabulating"),
        (lambda: mrf.MarkovField.from_arrays([2.5], []), "whole numbers"),
        (lambda: of_arrays(2), "needs its cliques listed"),
        (lambda: of_arrays([0, 1]), "rows of node positions"),
        (lambda: of_arrays([[0, -1]]), "positions from 0 to 1"),
        (lambda: of_arrays([[0, 1]], domain=mrf.Domain(3)), "but the domain"),
        (lambda: of_arrays([[0, 1]], domain=mrf.Domain(2, mask=[0, 1])), "has no mask"),
        (lambda: PAIR.energy([0, 1, 2]), "x has shape"),
        (lambda: PAIR.energy([0.5, 1]), "states 0 to 1, not 0.5"),
        (lambda: PAIR.given([0]), "takes a mapping"),
        (lambda: PAIR.given({"a": [0, 1]}), "one number"),
        (lambda: PAIR.given({"a": 0}).given({"a": 1}), "already given as 0"),
        (PAIR.to_gaussian, "'a' is discrete and not given"),
    ],
)
def test_wrong_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
