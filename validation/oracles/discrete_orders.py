"""Orders in which to eliminate the nodes of a discrete field, and what they cost.

networkx's treewidth heuristics cannot stop at a limit, ignore the numbers of states, and give a
20 x 20 grid a width near 30 where a sweep gives it 20. So several orders are tried here.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import networkx as nx
import numpy as np

from mrf.typing import Graph

MAX_TABLE_ENTRIES = 2**28  # 2 GB
_TRIAL_NODES = 3000  # set by trial
_SHUFFLED_TRIES = 8  # set by trial
# Looking for a better order pays only while a node costs more entries than this.
_CHEAP_ENTRIES_A_NODE = 20_000  # set by trial

_Adjacency: TypeAlias = dict[int, set[int]]


@dataclass(frozen=True)
class Order:
    """Each node in turn with its neighbours when it goes, and the entries of their tables."""

    separators: dict[int, set[int]]
    entries: int
    largest: int

    @property
    def width(self) -> int:
        """The most neighbours that a node has when it goes."""
        return max(map(len, self.separators.values()), default=0)


def _eliminate(
    graph: Graph, states: Sequence[int], choose: Callable[[_Adjacency], Iterator[int]]
) -> Order | None:
    """Follow the nodes that `choose` yields, unless a table passes the limit."""
    adjacent = {node: set(others) for node, others in graph.adjacency()}
    separators, entries, largest = {}, 0, 0
    for node in choose(adjacent):
        others = separators[node] = adjacent.pop(node)
        size = states[node] * math.prod(states[other] for other in others)
        if size > MAX_TABLE_ENTRIES:
            return None
        entries, largest = entries + size, max(largest, size)
        for other in others:
            adjacent[other] |= others
            adjacent[other] -= {node, other}
    return Order(separators, entries, largest)


def _least_fill(seed: int) -> Callable[[_Adjacency], Iterator[int]]:
    """Always take the node whose neighbours lack the fewest edges; `seed` breaks ties."""

    def choose(adjacent: _Adjacency) -> Iterator[int]:
        ties = dict(zip(adjacent, np.random.default_rng(seed).random(len(adjacent)), strict=True))

        def fill(node: int) -> float:
            others = adjacent[node]
            if 2 ** len(others) > MAX_TABLE_ENTRIES:
                return math.inf
            return sum(len(others - adjacent[other]) - 1 for other in others)

        fills = {node: fill(node) for node in adjacent}
        queue = sorted((value, ties[node], node) for node, value in fills.items())
        while queue:
            value, _, node = heapq.heappop(queue)
            if node not in adjacent or value != fills[node]:
                continue
            others = adjacent[node]
            yield node
            # New edges also change the fill of nodes one step further out.
            for near in others.union(*(adjacent[other] for other in others if value)):
                fills[near] = fill(near)
                heapq.heappush(queue, (fills[near], ties[near], near))

    return choose


def _sweep(graph: Graph) -> list[int]:
    """Breadth first from a far corner of each component, which suits grids."""
    order: list[int] = []
    for part in nx.connected_components(graph):
        *_, far = nx.bfs_layers(graph, min(part))
        order += itertools.chain.from_iterable(map(sorted, nx.bfs_layers(graph, min(far))))
    return order


def best_order(graph: Graph, states: Sequence[int]) -> Order | None:
    """The cheapest order found, or None if each has a table over `MAX_TABLE_ENTRIES`."""
    sweep = _sweep(graph)
    if len(sweep) > 2 * _TRIAL_NODES:
        # A part that is too wide settles the matter, and much sooner than the whole.
        part = graph.subgraph(sweep[:_TRIAL_NODES]).copy()
        if best_order(part, states) is None:
            return None
    shuffles = _SHUFFLED_TRIES if len(sweep) < _TRIAL_NODES else 1
    choices = [lambda _: iter(sweep), lambda _: iter(sorted(graph))]
    best = None
    for choose in [_least_fill(0), *choices, *map(_least_fill, range(1, shuffles))]:
        order = _eliminate(graph, states, choose)
        if order is not None and (best is None or order.entries < best.entries):
            best = order
        if best is not None and best.entries <= _CHEAP_ENTRIES_A_NODE * len(sweep):
            break
    return best
