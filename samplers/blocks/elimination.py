"""Sum or minimise over a block given the other nodes, draw it, and find its marginals.

Tables hold energies, so nothing underflows however cold the field. A bucket's table is never
stored: it is rebuilt from its cliques and messages, a tile at a time, in the fastest cache.
"""

import math
from typing import NamedTuple

import numpy as np

from mrf.runtime.kernels import bare_subkernel, vector_kernel
from mrf.runtime.streams import uniform
from mrf.typing import Floats, Ints
from samplers.blocks.buckets import Block, Needs
from samplers.blocks.exponentials import exp_below_zero, log_above_one
from samplers.blocks.supports import Supports
from samplers.sites.clique_arrays import CliqueArrays

# What a pass does. The last follows SUM, and uses up its messages.
SUM, MINIMISE, MARGINALS = 0, 1, 2
_TILE = 1024  # entries: 8 kB
_ROW = 256  # the most of them for one state of the bucket's node
_U = np.uint64  # an unsigned index is not checked for wrapping, so its loop vectorises


class Workspace(NamedTuple):
    """One thread's scratch arrays. An input is a clique or a message that a bucket adds up."""

    messages: Floats
    beliefs: Floats
    tile: Floats
    own: Floats  # for each state of the bucket's node, from cliques with no node in its scope
    lows: Floats
    totals: Floats
    weights: Floats  # of each input
    bases: Ints  # of each input: its table, its part of the tile, and its belief
    strides: Ints  # of each input: for the bucket's node, and then its scope
    offsets: Ints  # of each input, along a row of the tile
    axes: Ints  # of each node: its column of `strides`, or -1
    picks: Ints  # of each node: which of its possible states it was given

    @classmethod
    def of(cls, needs: Needs, supports: Supports) -> "Workspace":
        """Arrays for any block with at most these needs."""
        _, messages, beliefs, inputs, width = (int(need) + 1 for need in needs)
        most, size = int(supports.counts.max()), supports.counts.size
        reals = messages, beliefs, max(_TILE, most), most, _ROW, _ROW, inputs
        wholes = (inputs, 3), (inputs, width), (inputs, _ROW), size, size
        indices = (np.full(shape, -1, np.int64) for shape in wholes)
        return cls._make([*map(np.empty, reals), *indices])


@bare_subkernel
def _list_inputs(
    layout: CliqueArrays,
    supports: Supports,
    block: Block,
    space: Workspace,
    state: Floats,
    rank: int,
    law: tuple[float, float],
) -> tuple[int, int]:
    """Set `own`, and each input's weight, bases and strides. Counts the cliques, and all inputs."""
    bucket, axes, strides = block.buckets[rank], space.axes, space.strides
    node, width, count = bucket.node, bucket.stop - bucket.first, 0
    axes[node] = 0
    for axis in range(width):
        axes[block.lists[bucket.first + axis]] = axis + 1
    for pick in range(supports.counts[node]):
        space.own[pick] = 0.0
    for entry in range(bucket.stop, bucket.end):
        clique = layout.cliques[block.lists[entry]]
        base, weight, inside = clique.base, law[0] * clique.weight, 0
        for axis in range(width + 1):
            strides[count, axis] = 0
        for place in range(clique.first, clique.stop):
            member = layout.members[place]
            if axes[member.node] < 0:
                base += int(state[member.node]) * member.stride
            else:
                strides[count, axes[member.node]], inside = member.stride, inside + 1
        if inside > 1:
            space.bases[count, 0], space.weights[count], count = base, weight, count + 1
            continue
        for pick in range(supports.counts[node]):
            value = supports.states[supports.starts[node] + pick]
            energy = layout.values[base + value * strides[count, 0]]
            space.own[pick] += law[1] if energy == math.inf else weight * energy
    cliques, child, belief = count, bucket.child, 0
    while child >= 0:
        below, stride = block.buckets[child], 1
        for axis in range(width + 1):
            strides[count, axis] = 0
        for entry in range(below.stop - 1, below.first - 1, -1):
            strides[count, axes[block.lists[entry]]] = stride
            stride *= supports.counts[block.lists[entry]]
        space.bases[count, 0], space.bases[count, 2] = below.place, belief
        child, count, belief = below.sibling, count + 1, belief + below.size
    axes[node] = -1
    for axis in range(width):
        axes[block.lists[bucket.first + axis]] = -1
    return cliques, count


@bare_subkernel
def _lay_row(
    supports: Supports, block: Block, space: Workspace, rank: int, cliques: int, inputs: int
) -> tuple[int, int]:
    """Set the offsets along the scope's last nodes. Gives the others' number and a row's length."""
    bucket, length = block.buckets[rank], 1
    outer, states = bucket.stop - bucket.first, supports.counts[bucket.node]
    for index in range(inputs):
        space.offsets[index, 0] = 0
    while outer:
        node = block.lists[bucket.first + outer - 1]
        count, start = supports.counts[node], supports.starts[node]
        if length * count > _ROW or length * count * states > _TILE:
            break
        for index in range(inputs):
            offsets = space.offsets[index]
            for pick in range(count - 1, -1, -1):
                value = supports.states[start + pick] if index < cliques else pick
                shift, row = value * space.strides[index, outer], _U(pick * length)
                for column in range(length if pick or shift else 0):
                    offsets[row + _U(column)] = offsets[_U(column)] + shift
        outer, length = outer - 1, length * count
    return outer, length


@bare_subkernel
def _fill_tile(
    values: Floats,
    supports: Supports,
    space: Workspace,
    node: int,
    counts: tuple[int, int],
    length: int,
    penalty: float,
) -> None:
    """Add up the inputs, and set `lows` to the least energy in each column."""
    tile, lows = space.tile, space.lows
    for column in range(length):
        lows[column] = math.inf
    for pick in range(supports.counts[node]):
        row, own = _U(pick * length), space.own[pick]
        for column in range(length):
            tile[row + _U(column)] = own
        for index in range(counts[0]):
            value, offsets = supports.states[supports.starts[node] + pick], space.offsets[index]
            base = space.bases[index, 1] + value * space.strides[index, 0]
            weight = space.weights[index]
            for column in range(length):
                energy = values[_U(base + offsets[_U(column)])]
                tile[row + _U(column)] += penalty if energy == math.inf else weight * energy
        for index in range(counts[0], counts[1]):
            offsets = space.offsets[index]
            base = space.bases[index, 1] + pick * space.strides[index, 0]
            for column in range(length):
                tile[row + _U(column)] += space.messages[_U(base + offsets[_U(column)])]
        for column in range(length):
            energy, low = tile[row + _U(column)], lows[_U(column)]
            lows[_U(column)] = energy if energy < low else low


@bare_subkernel
def _exponentiate(space: Workspace, states: int, length: int) -> None:
    """Turn the tile into weights, of which each column's largest is 1, and sum the columns."""
    tile = space.tile
    for pick in range(states):
        for column in range(length):
            tile[_U(pick * length + column)] -= space.lows[_U(column)]
    for entry in range(states * length):
        tile[_U(entry)] = exp_below_zero(-tile[_U(entry)])
    for column in range(length):
        space.totals[column] = 0.0
    for pick in range(states):
        for column in range(length):
            space.totals[_U(column)] += tile[_U(pick * length + column)]


@bare_subkernel
def _hand_down(
    space: Workspace, marginal: Floats, counts: tuple[int, int], length: int, place: int
) -> None:
    """Weigh the tile by its scope's law, and sum it for the node and for each child's scope."""
    tile, totals = space.tile, space.totals
    for column in range(length):
        totals[_U(column)] = space.messages[_U(place + column)] / max(totals[_U(column)], 1.0)
    for pick in range(marginal.size):
        row, total = _U(pick * length), 0.0
        for column in range(length):
            tile[row + _U(column)] *= totals[_U(column)]
            total += tile[row + _U(column)]
        marginal[pick] += total
        for index in range(counts[0], counts[1] if total else 0):
            base = space.bases[index, 1] - space.bases[index, 0] + space.bases[index, 2]
            base, offsets = base + pick * space.strides[index, 0], space.offsets[index]
            for column in range(length):
                space.beliefs[_U(base + offsets[_U(column)])] += tile[row + _U(column)]


@vector_kernel
def pass_messages(
    layout: CliqueArrays,
    supports: Supports,
    block: Block,
    space: Workspace,
    state: Floats,
    law: tuple[float, float],
    task: int,
    sums: Floats,
) -> None:
    """Visit every bucket, under a `law` of a beta and a penalty for each forbidding clique.

    MARGINALS adds each node's law to `sums`, which is laid out as `supports.states`.
    """
    buckets, messages = block.buckets, space.messages
    for step in range(len(buckets)):
        rank = len(buckets) - 1 - step if task == MARGINALS else step
        bucket = buckets[rank]
        counts = _list_inputs(layout, supports, block, space, state, rank, law)
        outer, length = _lay_row(supports, block, space, rank, counts[0], counts[1])
        start, states = supports.starts[bucket.node], supports.counts[bucket.node]
        child, size = bucket.child if task == MARGINALS else -1, 0
        while child >= 0:
            child, size = buckets[child].sibling, size + buckets[child].size
        for entry in range(size):
            space.beliefs[entry] = 0.0
        if task == MARGINALS and bucket.first == bucket.stop:
            messages[bucket.place] = 1.0
        for part in range(bucket.size // length if outer else 1):
            for index in range(counts[1]):
                space.bases[index, 1] = space.bases[index, 0]
            rest, place = part, bucket.place + part * length
            for axis in range(outer, 0, -1):
                node = block.lists[bucket.first + axis - 1]
                rest, pick = divmod(rest, supports.counts[node])
                for index in range(counts[1]):
                    value = supports.states[supports.starts[node] + pick]
                    value = value if index < counts[0] else pick
                    space.bases[index, 1] += value * space.strides[index, axis]
            _fill_tile(layout.values, supports, space, bucket.node, counts, length, law[1])
            if task != MINIMISE:
                _exponentiate(space, states, length)
            if task == MARGINALS:
                _hand_down(space, sums[start : start + states], counts, length, place)
                continue
            for column in range(length if task == SUM else 0):
                space.lows[_U(column)] -= log_above_one(space.totals[_U(column)])
            for column in range(length):
                messages[_U(place + column)] = space.lows[_U(column)]
        child, size = bucket.child if task == MARGINALS else -1, 0
        while child >= 0:
            place = buckets[child].place
            for entry in range(buckets[child].size):
                messages[_U(place + entry)] = space.beliefs[_U(size + entry)]
            child, size = buckets[child].sibling, size + buckets[child].size


@vector_kernel
def draw(
    layout: CliqueArrays,
    supports: Supports,
    block: Block,
    space: Workspace,
    state: Floats,
    law: tuple[float, float],
    task: int,
    key: int,
) -> None:
    """After a pass, set the block's nodes to an exact draw, or to their least energy."""
    own = space.own
    for rank in range(len(block.buckets) - 1, -1, -1):
        bucket = block.buckets[rank]
        node = bucket.node
        start, states = supports.starts[node], supports.counts[node]
        for pick in range(states):
            own[pick] = 0.0
        for entry in range(bucket.stop, bucket.end):
            clique = layout.cliques[block.lists[entry]]
            base, stride = clique.base, 0
            for place in range(clique.first, clique.stop):
                member = layout.members[place]
                if member.node == node:
                    stride = member.stride
                else:
                    base += int(state[member.node]) * member.stride
            for pick in range(states):
                energy = layout.values[base + supports.states[start + pick] * stride]
                own[pick] += law[1] if energy == math.inf else law[0] * clique.weight * energy
        child = bucket.child
        while child >= 0:
            below = block.buckets[child]
            base, stride = below.place, 1
            for entry in range(below.stop - 1, below.first, -1):
                base += space.picks[block.lists[entry]] * stride
                stride *= supports.counts[block.lists[entry]]
            for pick in range(states):
                own[pick] += space.messages[base + pick * stride]
            child = below.sibling
        chosen = 0
        for pick in range(states):
            chosen = pick if own[pick] < own[chosen] else chosen
        if task == SUM:
            low, total = own[chosen], 0.0
            for pick in range(states):
                total = own[pick] = total + exp_below_zero(low - own[pick])
            level, chosen = total * uniform(key, rank), 0
            while chosen < states - 1 and own[chosen] < level:
                chosen += 1
        space.picks[node], state[node] = chosen, supports.states[start + chosen]
