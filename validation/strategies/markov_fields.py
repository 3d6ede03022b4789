"""Hypothesis strategies for graphs and discrete fields."""

import itertools

import networkx as nx
import numpy as np
from hypothesis import strategies as st

import mrf
from mrf.typing import Graph
from validation.strategies.gmrfs import generators


@st.composite
def graphs(draw: st.DrawFn, max_nodes: int = 6) -> Graph:
    """Small graphs with triangles and isolated nodes, whose nodes are not in sorted order.

    Parameters
    ----------
    max_nodes : int

    Returns
    -------
    Hypothesis strategy of `networkx.Graph`
    """
    size = draw(st.integers(1, max_nodes))
    names = draw(st.permutations([f"n{index}" for index in range(size)]))
    graph = nx.empty_graph(names)
    graph.add_edges_from(pair for pair in itertools.combinations(names, 2) if draw(st.booleans()))
    return graph


@st.composite
def discrete_fields(
    draw: st.DrawFn,
    max_nodes: int = 6,
    max_states: int = 3,
    max_clique: int = 3,
    forbidden: bool = True,
) -> mrf.MarkovField:
    """Small discrete fields that have an allowed state.

    They have differing numbers of states, cliques listed in any order and more than once, given
    nodes and a temperature.

    Parameters
    ----------
    max_nodes, max_states, max_clique : int
        The most nodes, states of a node, and nodes of a clique.
    forbidden : bool
        Whether tables may forbid states.

    Returns
    -------
    Hypothesis strategy of `MarkovField`
    """
    graph, rng = draw(graphs(max_nodes)), draw(generators)
    states = {node: draw(st.integers(min(2, max_states), max_states)) for node in graph}
    witness = {node: int(rng.integers(count)) for node, count in states.items()}
    forbidden_share = draw(st.sampled_from([0, 0.15, 0.4])) if forbidden else 0
    potentials = []
    for clique in nx.enumerate_all_cliques(graph):
        if len(clique) > max_clique:
            break
        for _ in range(rng.choice([0, 1, 1, 2])):
            nodes = [clique[place] for place in rng.permutation(len(clique))]
            table = rng.normal(scale=0.7, size=[states[node] for node in nodes])
            forbids = rng.random(table.shape) < forbidden_share
            forbids[tuple(witness[node] for node in nodes)] = False
            potentials.append(mrf.Potential(np.where(forbids, np.inf, table), [nodes]))
    temperature = draw(st.sampled_from([1.0, 0.8, 2.0]))
    given = draw(st.sets(st.sampled_from(list(graph)), max_size=len(graph) // 3))
    field = mrf.MarkovField(graph, states, potentials, temperature=temperature)
    return field.given({node: witness[node] for node in sorted(given)})
