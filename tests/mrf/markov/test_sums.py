import math
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import mrf
import samplers
import validation
from mrf.errors import (
    InputError,
)
from mrf.lines import LineProcess
from validation.strategies import discrete_fields, gaussian_fields
from validation.strategies.gmrfs import generators


def _shrinkage(x):
    return x * x / 2


def reals(graph, **options):
    return mrf.MarkovField(graph, None, [mrf.Potential(_shrinkage, 1)], **options)


def outliers():
    """Each of two real nodes has a datum that a label may discount."""
    potential = mrf.Potential(
        lambda x, bad, y: (x - y) ** 2 / (1 + 8 * bad) + bad,
        [("x", "s"), ("y", "t")],
        parameters=[[0, 3]],
    )
    graph = nx.Graph(["sx", "ty"])
    return mrf.MarkovField(graph, {"s": 2, "x": None, "t": 2, "y": None}, [potential])


@given(gaussian_fields(max_nodes=6, kinds=["sparse", "graph"]), generators)
def test_the_energies_add_in_either_order(gaussian, rng):
    gaussian = mrf.GaussianField(gaussian.precision, gaussian.information, gaussian.shape)
    markov = mrf.MarkovField.from_arrays(
        np.zeros(gaussian.shape, int), [mrf.Potential(abs, 1)], temperature=3
    )
    x = rng.normal(size=gaussian.shape)
    for total in (gaussian + markov, pickle.loads(pickle.dumps(markov + gaussian))):
        assert total.at_temperature(2).energy(x) * 2 == pytest.approx(
            gaussian.energy(x) + abs(x).sum() / 3
        )


@given(discrete_fields(), generators)
def test_two_fields_add_by_name(first, rng):
    nodes = rng.permutation(first.nodes)[: rng.integers(1, first.size + 1)].tolist()
    places = [first.nodes.index(node) for node in nodes]
    states = dict(zip(nodes, first.states[places], strict=True))
    second = mrf.MarkovField(
        nx.path_graph(nodes), states, [mrf.Potential(lambda a, b: a - 2 * a * b, 2)], temperature=2
    )
    x = rng.integers(first.states, size=(20, first.size))
    for total in (first + second, second + first):
        order = [first.nodes.index(node) for node in total.nodes]
        assert_allclose(
            total.energy(x[:, order]), first.energy(x) + second.energy(x[:, places]), atol=1e-12
        )
        assert nx.utils.edges_equal(total.graph.edges, nx.compose(first.graph, second.graph).edges)


@pytest.mark.parametrize(
    "prior",
    [mrf.membrane(2, 1.5), mrf.membrane(nx.path_graph("yx"), 1.5)],
    ids=["by position", "by name"],
)
def test_a_gaussian_field_lies_on_the_real_nodes(prior):
    total = prior.observe([0], [1], 0.5) + outliers()
    first = 1 if prior.domain.names is None else 3
    state = np.array([1, 0.3, 0, -2])
    expected = outliers().energy(state) + 0.75 * 2.3**2 + 2 * (state[first] - 1) ** 2 - 2
    assert total.energy(state) == pytest.approx(expected)
    assert total.nodes == list("sxty")


def test_a_grid_finds_its_pixels_among_a_line_process_s_nodes():
    process, prior = LineProcess(np.eye(2, 3)), mrf.thin_plate((2, 3))
    state = np.append(np.random.default_rng(0).normal(size=6), np.ones(7))
    expected = process.field.energy(state) + prior.energy(state[:6])
    assert (prior + process.field).energy(state) == pytest.approx(expected)


@pytest.mark.parametrize("origin", [0, 1e9])
def test_a_sum_is_sampled_by_compiled_code_at_any_origin(origin):
    prior = mrf.thin_plate(4, 3).observe([0, 1.5, 3], origin + np.array([0, 2, 1]), 0.7)
    total = prior + mrf.MarkovField(nx.path_graph(4), None)
    chain = samplers.gibbs(total, 4000, start=prior.mean(), rng=0)  # a SlowPathWarning would raise
    assert (abs(chain.mean - prior.mean()) < 4.5 * prior.std() / np.sqrt(chain.ess)).all()
    assert_allclose(chain.std, prior.std(), rtol=0.1)


def test_nodes_in_very_different_units_lose_no_digits():
    units = np.array([1e8, 1e-8])
    prior = mrf.GaussianField(
        np.array([[1, 0.5], [0.5, 1]]) / np.outer(units, units), [1, 2] / units
    )
    exact = validation.exact(prior + mrf.MarkovField(nx.path_graph(2), None))
    assert_allclose(exact.mean / units, [0, 2], atol=1e-9)
    assert exact.log_partition == pytest.approx(2 + math.log(2 * math.pi / 0.75**0.5))


def test_the_sum_has_the_domain_and_the_given_values_of_both():
    gaussian = mrf.membrane((2, 3), faults=[[(-1, 1.5), (0.5, 1.5)]]).with_trend(
        {"tilt": np.eye(2, 3)}, 2
    )
    gaussian = gaussian.observe_linear(2 * np.eye(1, 7), [3], 0)
    total = gaussian + reals(mrf.lattice((2, 3)), shape=(2, 3)).given({(1, 1): -1})
    expected = (gaussian + mrf.GaussianField(np.eye(6), shape=(2, 3))).given({(1, 1): -1})
    assert total.nodes[-1] == "tilt"
    assert total.domain.faults is not None
    assert_allclose(total.to_gaussian().mean(), expected.mean())
    assert_allclose(validation.exact(total).std, expected.std(), atol=1e-12)


def test_tempering_counts_the_constant_of_a_gaussian_summand():
    total = outliers() + mrf.membrane(2).observe([0], [3], 1).given({0: 1, 1: 2})
    chain = samplers.tempering(total, 1000, rng=0)
    assert abs(chain.log_partition - validation.exact(total).log_partition) < 0.05


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (reals(nx.path_graph(3)), mrf.membrane(3).observe([0.5], [1], 0), "ties several nodes"),
        (reals(nx.path_graph(3)), mrf.membrane(3, mask=[1, 1, 0]), "has no mask"),
        (reals(nx.path_graph(3)), mrf.membrane(2), r"shapes \(3,\) and \(2,\)"),
        (reals(nx.path_graph(6), shape=(2, 3)), mrf.membrane((3, 2)), "only one of them"),
        (reals(nx.path_graph("ab")), mrf.membrane(nx.path_graph("bc")), "has the node 'c'"),
        (reals(nx.path_graph(2)).given({0: 1}), mrf.membrane(2).given({0: 2}), "already given"),
        (outliers(), mrf.membrane(4), "node 's' different states"),
        (mrf.ising((2, 2)), mrf.potts((2, 2), 3), "different states"),
        (mrf.ising((2, 2)), mrf.ising((2, 3)), "shapes"),
    ],
)
def test_fields_that_do_not_fit_are_refused(first, second, message):
    with pytest.raises(InputError, match=message):
        first + second
    with pytest.raises(InputError, match=message):
        second + first


def test_a_number_is_no_summand():
    with pytest.raises(TypeError, match="unsupported"):
        outliers() + 1
