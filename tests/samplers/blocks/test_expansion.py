import itertools

import networkx as nx
import numpy as np
import pytest

import mrf
from samplers.blocks.expansion import expanded_state
from samplers.blocks.min_cut import SINK, Network, cut
from samplers.blocks.plan import BlockPlan
from samplers.budget import Budget


@pytest.mark.parametrize("seed", range(20))
def test_the_cut_is_as_small_as_networkx_finds(seed):
    rng, pairs = np.random.default_rng(seed), np.array(nx.gnm_random_graph(60, 150, seed).edges)
    room, supplies = (
        rng.integers(6, size=(2, 150)),
        rng.integers(-9, 10, 60) * (rng.random(60) < 0.5),
    )
    network, arcs = Network.of(pairs, 60)
    network.room[arcs], network.room[network.sisters[arcs]] = room
    network.nodes["supply"] = supplies
    cut(network)
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(np.column_stack([pairs, room[0]]).tolist())
    graph.add_weighted_edges_from(np.column_stack([pairs[:, ::-1], room[1]]).tolist())
    for node, supply in enumerate(supplies):
        graph.add_weighted_edges_from([("s", node, max(supply, 0)), (node, "t", max(-supply, 0))])
    sink = {"t", *np.flatnonzero(network.nodes["tree"] == SINK).tolist()}
    found = sum(w for a, b, w in graph.edges(data="weight") if a not in sink and b in sink)
    assert found == nx.minimum_cut_value(graph, "s", "t", capacity="weight")


@pytest.mark.parametrize("seed", range(6))
def test_no_set_of_nodes_gains_by_taking_one_state(seed):
    rng, steps = np.random.default_rng(seed), abs(np.arange(4) - np.arange(4)[:, None]).clip(max=2)
    data = np.where(rng.random((9, 4)) < [0.3, 0.3, 0, 0.3], np.inf, rng.normal(size=(9, 4)))
    potentials = [mrf.Potential(0.3 * steps, 2), mrf.Potential(data, 1)]
    field = mrf.MarkovField(nx.grid_2d_graph(3, 3), 4, potentials).given({(0, 1): 2})
    state = expanded_state(BlockPlan(field), Budget(None))
    sets = np.array(list(itertools.product((False, True), repeat=9)))
    moves = [field.energy(np.where(sets, label, state)).min() for label in range(4)]
    assert min(moves) == pytest.approx(field.energy(state))


def test_a_table_that_is_no_metric_is_declined():
    assert expanded_state(BlockPlan(mrf.ising((3, 3), -1.0)), Budget(None)) is None
