import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrf
from mrf.errors import (
    InputError,
)
from validation.strategies.gmrfs import generators


@pytest.mark.parametrize(
    ("connectivity", "periodic", "edges"),
    [(4, False, 31), (4, True, 40), (8, False, 55), (8, True, 80)],
)
def test_lattices_have_their_edges(connectivity, periodic, edges):
    assert mrf.lattice((4, 5), connectivity, periodic=periodic).number_of_edges() == edges
    field = mrf.potts((4, 5), 3, connectivity=connectivity, periodic=periodic, temperature=2)
    assert field.energy(np.zeros((4, 5))) == -edges / 2


@given(
    st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=1, max_size=3),
    st.booleans(),
    generators,
)
def test_each_axis_wraps_or_not_by_itself(axes, diagonal, rng):
    shape, periodic = zip(*axes, strict=True)
    places, edges = np.array(list(np.ndindex(shape))), []
    for i, j in itertools.combinations(range(len(places)), 2):
        lags = abs(places[i] - places[j])
        lags = np.where(periodic, np.minimum(lags, shape - lags), lags)
        edges += [(i, j)] * int((lags.max() if diagonal else lags.sum()) == 1)
    options = {"connectivity": 3 ** len(shape) - 1 if diagonal else None, "periodic": periodic}
    assert list(nx.convert_node_labels_to_integers(mrf.lattice(shape, **options)).edges) == edges
    x, couplings = rng.integers(2, size=len(places)), rng.normal(size=len(edges))
    equal = np.array([x[i] == x[j] for i, j in edges])
    ising, potts = mrf.ising(shape, couplings, **options), mrf.potts(shape, 3, couplings, **options)
    assert ising.energy(x) == pytest.approx(-couplings @ (2 * equal - 1))
    assert potts.energy(x) == pytest.approx(-couplings @ equal)
    assert ising.domain.periodic == potts.domain.periodic == periodic


def test_couplings_come_from_an_attribute_and_biases_from_a_mapping():
    graph = nx.empty_graph("abc")
    graph.add_weighted_edges_from([("a", "c", 1), ("a", "b", 10), ("b", "b", 1000)])
    assert mrf.ising(graph, "weight", {"c": 100}).energy([0, 0, 1]) == 1 - 10 - 100
    assert mrf.potts(graph, 3, "weight", {"c": [0, 0, 100]}).energy([0, 0, 2]) == -10 - 100


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        ((3, 3), {"connectivity": 6}, "is 4 or 8"),
        ((3, 3), {"periodic": [True]}, "or 2 of those"),
        ((3, 3), {"coupling": [1, 2]}, "for 12 edges"),
        ((3, 3), {"bias": [1, 2]}, "bias has shape"),
        ((3, 3), {"bias": {(0, 0): [1, 2]}}, "the bias of node"),
        (nx.path_graph(2), {"periodic": True}, "describe a lattice"),
        (nx.path_graph(2), {"coupling": "J"}, "no attribute 'J'"),
    ],
)
def test_wrong_input_is_named(graph, options, message):
    with pytest.raises(InputError, match=message):
        mrf.ising(graph, **options)
