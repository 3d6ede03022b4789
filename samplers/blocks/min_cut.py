"""The least cut of a graph, by the two search trees of Boykov and Kolmogorov (2004)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrf.runtime.kernels import bare_kernel, bare_subkernel
from mrf.typing import Floats, Ints

SOURCE, SINK = 1, -1  # a node's tree; 0 if it has none
_ROOT, _ORPHAN = -1, -2  # in place of the arc to a parent
_FAR = 2**30
_NODE = np.dtype(
    [
        ("supply", "f8"),  # the room left on its link from the source; if below 0, to the sink
        *[("tree", "i4"), ("parent", "i4")],
        *[("stamp", "i4"), ("depth", "i4")],  # when its depth in the tree was last known
        *[("is_active", "i4"), ("queue", "i4")],  # `queue` is a ring of the active nodes
    ]
)


class Network(NamedTuple):
    """Arcs `starts[i]:starts[i + 1]` lead from node i to their `heads`; `sisters` lead back."""

    starts: NDArray[np.uint32]
    heads: NDArray[np.uint32]
    sisters: NDArray[np.uint32]
    room: Floats
    nodes: NDArray[Any]
    orphans: NDArray[np.uint32]

    @classmethod
    def of(cls, pairs: Ints, size: int) -> tuple["Network", NDArray[np.uint32]]:
        """The network of these edges, and each one's arc from its first end."""
        order = np.argsort(pairs.ravel(), kind="stable")
        arcs = np.empty(order.size, np.uint32)
        arcs[order] = np.arange(order.size)
        starts = np.append(0, np.cumsum(np.bincount(pairs.ravel(), minlength=size)))
        lists = starts.astype(np.uint32), pairs.ravel()[order ^ 1].astype(np.uint32)
        spaces = np.zeros(order.size), np.zeros(size, _NODE), np.zeros(size, np.uint32)
        return cls._make([*lists, arcs[order ^ 1], *spaces]), arcs[::2].copy()


@bare_subkernel
def _outwards(network: Network, arc: int, tree: int) -> float:
    """The room for a tree to grow along an arc: flow runs from the source's, and to the sink's."""
    return float(network.room[arc if tree == SOURCE else network.sisters[arc]])


@bare_subkernel
def _augment(network: Network, bridge: int) -> int:
    """Fill the path through an arc from one tree to the other. Counts the orphans that it makes."""
    _, heads, sisters, room, nodes, orphans = network
    flow, count = room[bridge], 0
    for sending in range(2):
        for tree in (SOURCE, SINK):
            node = heads[sisters[bridge]] if tree == SOURCE else heads[bridge]
            while True:
                up = nodes[node].parent
                if up == _ROOT:
                    nodes[node].supply -= sending * tree * flow
                    left = tree * nodes[node].supply
                else:
                    arc = sisters[up] if tree == SOURCE else np.uint32(up)
                    if sending:
                        room[arc] -= flow
                        room[sisters[arc]] += flow
                    left = room[arc]
                if not sending:
                    flow = min(flow, left)
                elif left <= 0:
                    nodes[node].parent, orphans[count], count = _ORPHAN, node, count + 1
                if up == _ROOT:
                    break
                node = heads[up]
    room[bridge] -= flow
    room[sisters[bridge]] += flow
    return count


@bare_subkernel
def _depth(network: Network, start: int, time: int) -> int:
    """How far a node is from its terminal, if it still reaches it; the path remembers."""
    nodes, node, depth = network.nodes, start, 0
    while nodes[node].stamp != time:
        if nodes[node].parent == _ORPHAN:
            return _FAR
        if nodes[node].parent == _ROOT:
            nodes[node].stamp, nodes[node].depth = time, 1
        else:
            node, depth = network.heads[nodes[node].parent], depth + 1
    depth += nodes[node].depth
    node, below = start, depth
    while nodes[node].stamp != time:
        nodes[node].stamp, nodes[node].depth = time, below
        node, below = network.heads[nodes[node].parent], below - 1
    return int(depth)


@bare_subkernel
def _activate(nodes: NDArray[Any], node: int, tail: int) -> int:
    if nodes[node].is_active:
        return tail
    nodes[node].is_active, nodes[tail % len(nodes)].queue = 1, node
    return tail + 1


@bare_kernel
def cut(network: Network) -> None:
    """Send the greatest flow, given `room` and each `supply`. The SINK tree is then a least cut."""
    starts, heads, sisters, _, nodes, orphans = network
    head = tail = time = 0
    for index in range(len(nodes)):
        node = nodes[index]
        node.tree = (node.supply > 0) - (node.supply < 0)
        node.parent, node.stamp, node.depth, node.is_active = _ROOT, 0, 1, 0
        if node.tree:
            tail = _activate(nodes, index, tail)
    while head < tail:
        node, bridge = nodes[nodes[head % len(nodes)].queue], -1
        index = nodes[head % len(nodes)].queue
        for arc in range(starts[index], starts[index + 1] if node.tree else starts[index]):
            other = nodes[heads[arc]]
            if other.tree == node.tree or _outwards(network, arc, node.tree) <= 0:
                continue
            if other.tree:
                bridge = int(np.int64(arc if node.tree == SOURCE else sisters[arc]))
                break
            other.tree, other.parent = node.tree, sisters[arc]
            other.stamp, other.depth = node.stamp, node.depth + 1
            tail = _activate(nodes, heads[arc], tail)
        if bridge < 0:
            node.is_active, head = 0, head + 1
            continue
        time, count = time + 1, _augment(network, bridge)
        while count:
            count -= 1
            index, least = orphans[count], _FAR
            node, parent = nodes[index], _ORPHAN
            for arc in range(starts[index], starts[index + 1]):
                is_kin = nodes[heads[arc]].tree == node.tree
                if is_kin and _outwards(network, sisters[arc], node.tree) > 0:
                    depth = _depth(network, heads[arc], time)
                    if depth < least:
                        least, parent = depth, int(np.int64(arc))
            if least < _FAR:
                node.parent, node.stamp, node.depth = parent, time, least + 1
                continue
            for arc in range(starts[index], starts[index + 1]):
                other = nodes[heads[arc]]
                if other.tree == node.tree and _outwards(network, sisters[arc], node.tree) > 0:
                    tail = _activate(nodes, heads[arc], tail)
                if other.tree == node.tree and other.parent == sisters[arc]:
                    other.parent, orphans[count], count = _ORPHAN, heads[arc], count + 1
            node.tree = 0
