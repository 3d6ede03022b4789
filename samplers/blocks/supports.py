"""The states that a discrete field's given values and forbidden states leave to each node."""

import math
from typing import NamedTuple

import numpy as np

from mrf.errors import InputError
from mrf.markov.field import MarkovField
from mrf.runtime.kernels import bare_kernel
from mrf.typing import Bools, Ints
from samplers.sites.clique_arrays import CliqueArrays


class Supports(NamedTuple):
    """Node i may take the `counts[i]` states from `states[starts[i]]` on."""

    starts: Ints
    counts: Ints
    states: Ints

    @classmethod
    def of(cls, counts: Ints, states: Ints) -> "Supports":
        """From the states of all the nodes, one node after another."""
        counts = counts.astype(np.int64)
        return cls(np.cumsum(counts) - counts, counts, states.astype(np.int64))


@bare_kernel
def _propagate(
    layout: CliqueArrays, offsets: Ints, alive: Bools, seen: Bools, stack: Ints, waiting: Bools
) -> int:
    """Strike out states that some clique allows with no others. Gives a node left with none."""
    height = stack.size
    while height:
        height -= 1
        clique, size = layout.cliques[stack[height]], 1
        waiting[stack[height]] = False
        for place in range(clique.first, clique.stop):
            size *= layout.states[layout.members[place].node]
        for entry in range(size):
            allowed = layout.values[clique.base + entry] < math.inf
            for marking in range(2):
                for place in range(clique.first, clique.stop if allowed else 0):
                    member = layout.members[place]
                    at = offsets[member.node] + entry // member.stride % layout.states[member.node]
                    if marking:
                        seen[at] = True
                    allowed &= alive[at]
        for place in range(clique.first, clique.stop):
            node, left, struck = layout.members[place].node, 0, False
            for at in range(offsets[node], offsets[node] + layout.states[node]):
                struck |= alive[at] != seen[at]
                left += seen[at]
                alive[at], seen[at] = seen[at], False
            if not left:
                return int(node)
            for link in range(layout.starts[node], layout.starts[node + 1] if struck else 0):
                other = layout.links[link].clique
                if not waiting[other]:
                    waiting[other], stack[height] = True, other
                    height += 1
    return -1


def possible_states(field: MarkovField, layout: CliqueArrays) -> Supports:
    """Prune to arc consistency (Mackworth, 1977). Some states that are left may yet be impossible.

    Raises `InputError` if a node is left with none.
    """
    offsets = np.cumsum(field.states) - field.states
    owners = np.repeat(np.arange(field.size), field.states)
    states = np.arange(owners.size) - offsets[owners]
    alive = np.isnan(field.clamped[owners]) | (field.clamped[owners] == states)
    if np.isinf(layout.values).any():
        stack, seen = np.arange(len(layout.cliques)), np.zeros_like(alive)
        node = _propagate(layout, offsets, alive, seen, stack, np.ones(stack.size, np.bool_))
        if node >= 0:
            raise InputError(
                "the field has no allowed state: its forbidden states and given values leave "
                f"none for node {field.domain.name(node)!r}"
            )
    return Supports.of(np.bincount(owners[alive], minlength=field.size), states[alive])
