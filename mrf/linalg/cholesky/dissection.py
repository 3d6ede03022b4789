"""Nested dissection (George, 1973): number each separator after the two parts that it divides.

Every cut is made along a key. Node i has `key[i]`, and `low[i]` is the least key among itself
and its neighbours; the nodes with `low < t <= key` then separate the keys below t from the rest.
Grids and points take their keys from coordinates, other graphs from breadth-first levels.
"""

import itertools

import numpy as np

from mrf.runtime.kernels import kernel, subkernel
from mrf.typing import Bools, Floats, Ints, Shape, Sparse

_LEAF_NODES = 24  # set by trial
_LEAST_SHARE = 0.2  # of the nodes, on either side of a cut


@kernel
def _lowest_keys(indptr: Ints, indices: Ints, keys: Ints, hub: Bools) -> Ints:
    lows = keys.copy()
    for direction in range(keys.shape[0]):
        key, low = keys[direction], lows[direction]
        for node in range(key.size):
            least = key[node]
            for entry in range(indptr[node], indptr[node + 1]):
                if not hub[indices[entry]]:
                    least = min(least, key[indices[entry]])
            low[node] = least
    return lows


@subkernel
def _best_cut(nodes: Ints, key: Ints, low: Ints) -> tuple[float, int]:
    """The score (less is better) and the threshold of the best cut along one key."""
    least = most = key[nodes[0]]
    for node in nodes:
        least, most = min(least, key[node]), max(most, key[node])
    with_key, with_low = np.zeros(most - least + 1, np.int64), np.zeros(most - least + 1, np.int64)
    for node in nodes:
        with_key[key[node] - least] += 1
        with_low[max(low[node] - least, 0)] += 1
    best, threshold = np.inf, 0
    below = touching = 0
    for step in range(most - least):
        below += with_key[step]
        touching += with_low[step]
        above = nodes.size - touching
        if above > 0:
            score = (touching - below + 0.5) / (float(below) * above)
            if min(touching, nodes.size - below) < _LEAST_SHARE * nodes.size:
                score += 1.0  # a lopsided cut is the last resort
            if score < best:
                best, threshold = score, least + step + 1
    return best, threshold


@subkernel
def _cut(nodes: Ints, key: Ints, low: Ints, threshold: int) -> tuple[int, int]:
    """Sort into one part, the other part and the separator; return where the parts end."""
    unsorted = nodes.copy()
    filled = first_end = second_end = 0
    for wanted in range(3):
        first_end, second_end = second_end, filled
        for node in unsorted:
            side = 0 if key[node] < threshold else 2 if low[node] < threshold else 1
            if side == wanted:
                nodes[filled] = node
                filled += 1
    return first_end, second_end


@kernel
def _dissect_by_keys(order: Ints, keys: Ints, lows: Ints, starts: Bools) -> None:
    pending = [(0, order.size)]
    while pending:
        begin, end = pending.pop()
        starts[begin] = True
        best, direction, threshold = np.inf, 0, 0
        if end - begin > _LEAF_NODES:
            for trial in range(keys.shape[0]):
                score, level = _best_cut(order[begin:end], keys[trial], lows[trial])
                if score < best:
                    best, direction, threshold = score, trial, level
        if best < np.inf:
            first, second = _cut(order[begin:end], keys[direction], lows[direction], threshold)
            starts[begin + second] = True
            pending.append((begin, begin + first))
            pending.append((begin + first, begin + second))


@subkernel
def _level_keys(indptr: Ints, indices: Ints, nodes: Ints, key: Ints, low: Ints) -> None:
    """Key the nodes by minus their breadth-first level, starting from the last one, and leave
    them in the order visited. Keys are at most 0, so that 1 can mark a node not yet reached."""
    seeds = nodes.copy()
    for node in seeds:
        key[node] = 1
    done = queued = level = 0
    for place in range(seeds.size - 1, -1, -1):
        if key[seeds[place]] == 1:
            key[seeds[place]], nodes[queued] = level, seeds[place]
            queued += 1
        while done < queued:
            node = nodes[done]
            done += 1
            low[node], level = key[node], key[node] - 1
            for entry in range(indptr[node], indptr[node + 1]):
                other = indices[entry]
                if key[other] == 1:
                    key[other], nodes[queued] = level, other
                    queued += 1
                if key[other] == level:
                    low[node] = level


@kernel
def _dissect_by_levels(indptr: Ints, indices: Ints, order: Ints, starts: Bools) -> None:
    key, low = np.zeros(indptr.size, np.int32), np.zeros(indptr.size, np.int32)
    pending = [(0, order.size)]
    while pending:
        begin, end = pending.pop()
        starts[begin] = True
        if end - begin <= _LEAF_NODES:
            continue
        nodes = order[begin:end]
        for _ in range(3):  # each search starts where the last ended, at the graph's rim
            _level_keys(indptr, indices, nodes, key, low)
        score, threshold = _best_cut(nodes, key, low)
        if score < np.inf:
            first, second = _cut(nodes, key, low, threshold)
            starts[begin + second] = True
            pending.append((begin, begin + first))
            pending.append((begin + first, begin + second))
        for node in nodes:
            key[node] = 0


@kernel
def _peel_trees(indptr: Ints, indices: Ints) -> Ints:
    """The nodes of dangling trees, leaves first: in that order they cause no fill."""
    degree = np.empty(indptr.size - 1, np.int32)
    peeled = np.empty(degree.size, np.int32)
    done = queued = 0
    for node in range(degree.size):
        degree[node] = indptr[node + 1] - indptr[node] - 1
        if degree[node] <= 1:
            peeled[queued] = node
            queued += 1
    while done < queued:
        for entry in range(indptr[peeled[done]], indptr[peeled[done] + 1]):
            degree[indices[entry]] -= 1
            if degree[indices[entry]] == 1:
                peeled[queued] = indices[entry]
                queued += 1
        done += 1
    return peeled[:queued]


def _hubs(pattern: Sparse) -> Bools:
    """Nodes joined to so many others that they would spoil every cut; they are numbered last."""
    degree = np.diff(pattern.indptr)
    return np.asarray(degree > max(10 * np.sqrt(degree.size), 10 * degree.mean()))


def _coordinate_keys(shape: Shape) -> Ints:
    """Keys along the axes and the diagonals, which cut a diamond-shaped stencil more cheaply."""
    long_axes = [axis for axis, side in enumerate(shape) if side > 3] or [0]
    grid = np.indices(shape, dtype=np.int32, sparse=True)
    keys = [
        np.broadcast_to(sum(s * grid[a] for s, a in zip(signs, long_axes, strict=True)), shape)
        for signs in itertools.product((0, 1, -1), repeat=len(long_axes))
        if signs > (0,) * len(signs) and (len(signs) < 4 or np.count_nonzero(signs) == 1)
    ]
    return np.array(keys, dtype=np.int32).reshape(len(keys), -1)


def _point_keys(places: Floats) -> Ints:
    """Each point's rank along the axes, and in the plane along the diagonals."""
    directions = (
        [[1, 0], [0, 1], [1, 1], [1, -1]] if places.shape[1] == 2 else np.eye(places.shape[1])
    )
    ranks = np.argsort(np.argsort(directions @ places.T, kind="stable"))
    # A cut costs as much as its keys' range, so there are only some for each layer of points.
    return np.asarray(ranks * (4 * len(places) ** -0.5), np.int32)


def dissect(
    pattern: Sparse, shape: Shape | None, places: Floats | None = None
) -> tuple[Ints, Ints]:
    """An elimination order, and the bounds of its groups of nodes that are eliminated together.

    `pattern` is symmetric with a full diagonal; `shape` is its grid's, if it has one, and `places`
    are its points' coordinates. Nodes beyond those are global, and come last.
    """
    size = pattern.shape[0]
    if size <= _LEAF_NODES or pattern.nnz > 0.5 * size**2:
        return np.arange(size, dtype=np.int32), np.array([0, size])
    hub = _hubs(pattern)
    keys = _point_keys(places) if places is not None else _coordinate_keys(shape) if shape else None
    if keys is not None:
        hub[keys.shape[1] :] = True
        keys = np.pad(keys, ((0, 0), (0, size - keys.shape[1])))
    peeled = (
        np.empty(0, np.int32) if keys is not None else _peel_trees(pattern.indptr, pattern.indices)
    )
    inner = ~hub
    inner[peeled] = hub[peeled] = False
    core = np.flatnonzero(inner).astype(np.int32)
    starts = np.zeros(size + 1, np.bool_)
    starts[: peeled.size] = starts[peeled.size + core.size] = starts[size] = True
    if keys is not None:
        _dissect_by_keys(
            core, keys, _lowest_keys(pattern.indptr, pattern.indices, keys, hub), starts
        )
    else:
        _dissect_by_levels(pattern.indptr, pattern.indices, core, starts[peeled.size :])
    order = np.concatenate([peeled, core, np.flatnonzero(hub).astype(np.int32)])
    return order, np.flatnonzero(starts)
