"""Blocks as bucket trees (Dechter, 1999): for each node in turn, what meets when it is summed."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrf.runtime.kernels import kernel
from mrf.typing import Ints
from samplers.sites.clique_arrays import CliqueArrays

BUCKET = np.dtype(
    [
        *[("node", "i4"), ("first", "i4"), ("stop", "i4")],  # `lists[first:stop]` is its scope
        ("end", "i4"),  # and `lists[stop:end]` its cliques
        *[("child", "i4"), ("sibling", "i4")],  # the buckets whose messages it takes; -1 ends them
        *[("place", "i8"), ("size", "i8")],  # of its own message, a table over its scope
    ]
)


class Block(NamedTuple):
    """Buckets in the order of elimination. A scope is in that order too, its last node fastest."""

    buckets: NDArray[Any]
    lists: Ints


class Needs(NamedTuple):
    """What a block costs: additions to table entries, and the sizes of its scratch arrays."""

    work: float
    messages: float
    beliefs: float
    inputs: float
    width: float


@kernel
def _plant(
    layout: CliqueArrays, counts: Ints, order: Ints, pool: Ints, spans: Ints, block: Block
) -> tuple[float, float, float, float, float]:
    buckets, lists = block
    ranks, taken = np.zeros(counts.size, np.int64), np.zeros(len(layout.cliques), np.int64)
    for rank in range(order.size):
        ranks[order[rank]], buckets[rank].child = rank + 1, -1
    work = messages = beliefs = inputs = width = 0.0
    used = 0
    for rank in range(order.size):
        node, bucket, size = order[rank], buckets[rank], 1.0
        bucket.node, bucket.first = node, used
        for entry in range(spans[node, 0], spans[node, 1]):
            other, place = pool[entry], used
            if ranks[other]:
                while place > bucket.first and ranks[lists[place - 1]] > ranks[other]:
                    lists[place] = lists[place - 1]
                    place -= 1
                lists[place], used, size = other, used + 1, size * counts[other]
        bucket.stop, bucket.place, bucket.size, bucket.sibling = used, messages, size, -1
        for link in range(layout.starts[node], layout.starts[node + 1]):
            clique = layout.links[link].clique
            if not taken[clique]:
                lists[used], taken[clique], used = clique, 1, used + 1
        bucket.end = used
        if bucket.stop > bucket.first:
            parent = buckets[ranks[lists[bucket.first]] - 1]
            bucket.sibling, parent.child = parent.child, rank
        child, count, below = bucket.child, used - bucket.stop, 0.0
        while child >= 0:
            child, count, below = buckets[child].sibling, count + 1, below + buckets[child].size
        work += size * counts[node] * (count + 2)  # an exponential costs about two additions
        messages, beliefs, inputs = messages + size, max(beliefs, below), max(inputs, count)
        width = max(width, bucket.stop - bucket.first)
    return work, messages, beliefs, inputs, width


def block_of(
    layout: CliqueArrays, counts: Ints, order: Ints, pool: Ints, spans: Ints
) -> tuple[Block, Needs]:
    """The block of what `greedy_order` gave."""
    room = (spans[order, 1] - spans[order, 0] + np.diff(layout.starts)[order]).sum()
    block = Block(np.zeros(order.size, BUCKET), np.empty(room, np.int32))
    needs = Needs(*_plant(layout, counts, order, pool, spans, block))
    used = block.buckets["end"].max(initial=0)
    return Block(block.buckets, block.lists[:used].copy()), needs
