"""Greedy merging of neighbouring regions that one plane explains (Mumford and Shah)."""

from typing import NamedTuple

import numpy as np

from mrf.geodesic.heap import Heap, empty_heap, pop, put
from mrf.geodesic.plane_sums import WEIGHT, misfit, pool
from mrf.runtime.disjoint_sets import root_of
from mrf.runtime.kernels import kernel, subkernel
from mrf.typing import Floats, Ints

_STEPS_A_CALL = 50_000  # short enough for Ctrl-C

# Pricing all of a large region's borders after every merge would take quadratic time.
_GROWTH_BEFORE_REPRICING = 1.1  # set by trial


class Borders(NamedTuple):
    """Pairs of touching regions, and the length of each border; -inf where it is barred."""

    pairs: Ints
    lengths: Floats


class _Forest(NamedTuple):
    """Regions so far. Border b has the two sides 2b and 2b + 1, each in its region's ring."""

    parent: Ints
    size: Ints
    priced_at: Ints  # the size when all of its borders were last priced
    ring: Ints  # one side of the region's, or -1
    following: Ints  # the next side in the same ring
    ends: Ints  # a region that each side belongs or belonged to
    lengths: Floats  # NaN once a border has gone
    seen: Ints
    fitted: Floats
    judged: Floats
    scratch: Floats


def borders_of(labels: Ints, down: Floats | float = 1.0, right: Floats | float = 1.0) -> Borders:
    """The borders between the labels (-1 is none), summing each step's length; NaN is no step."""
    count = int(labels.max()) + 1
    keys, lengths = [], []
    steps = ((labels[:-1], labels[1:], down), (labels[:, :-1], labels[:, 1:], right))
    for first, second, length in steps:
        apart = (first != second) & (first >= 0) & (second >= 0) & ~np.isnan(length)
        one, other = first[apart].astype(np.int64), second[apart].astype(np.int64)
        keys.append(np.minimum(one, other) * count + np.maximum(one, other))
        lengths.append(np.broadcast_to(length, apart.shape)[apart])
    unique, border = np.unique(np.concatenate(keys), return_inverse=True)
    total = np.bincount(border, np.concatenate(lengths), len(unique)).astype(float)
    return Borders(np.column_stack(np.divmod(unique, max(count, 1))), total)


def merge_greedily(
    borders: Borders,
    fitted: Floats,
    judged: Floats,
    *,
    price: float = np.inf,
    tolerance: float = np.inf,
    summed: bool = False,
) -> tuple[Ints, Floats]:
    """Merge in order of added squared error per unit of border (Facciolo and Caselles, eq. 7).

    A region's plane is fitted to its moments in `fitted`, and its error is measured on those in
    `judged`. Merging stops when that ratio passes `price`, or at the first merge whose error
    passes `tolerance`: its mean, or with `summed` its sum. Returns each initial region's final
    one, counted from 0, and the final regions' fitted moments.
    """
    count, ends = len(fitted), borders.pairs.ravel().astype(np.int64)
    order = np.argsort(ends, kind="stable")
    degree = np.bincount(ends, minlength=count)
    last = (np.cumsum(degree) - 1)[degree > 0]
    following, ring = np.empty_like(ends), np.full(count, -1)
    following[order] = np.roll(order, -1)
    ring[degree > 0] = following[order[last]] = order[last + 1 - degree[degree > 0]]
    forest = _Forest(
        np.arange(count), np.ones(count, np.int64), np.zeros(count, np.int64), ring, following,
        ends, borders.lengths.copy(), np.full(count, -1), fitted.copy(), judged.copy(),
        np.empty((2, 10)),
    )  # fmt: skip
    heap, done = empty_heap(len(borders.lengths)), 0
    while not _advance(forest, heap, done, float(price), float(tolerance), bool(summed)):
        done += _STEPS_A_CALL
    parent = forest.parent
    while (parent[parent] != parent).any():
        parent = parent[parent]
    roots, labels = np.unique(parent, return_inverse=True)
    return labels, forest.fitted[roots]


@subkernel
def _ratio(fitted: Floats, judged: Floats, scratch: Floats, a: int, b: int, length: float) -> float:
    """Eq. 7 for two regions. It leaves their pooled moments in `scratch`."""
    if not length > 0:
        return np.inf
    pool(fitted[a], fitted[b], scratch[0])
    pool(judged[a], judged[b], scratch[1])
    before = misfit(fitted[a], judged[a]) + misfit(fitted[b], judged[b])
    return (misfit(scratch[0], scratch[1]) - before) / length


@subkernel
def _tidy(forest: _Forest, heap: Heap, region: int, reprice: bool) -> None:
    """Leave one border to each neighbour in the region's ring, and price those that changed."""
    parent, _, _, ring, following, ends, lengths, seen, fitted, judged, scratch = forest
    start = previous = ring[region]
    if start < 0:
        return
    while True:
        side = following[previous]
        border, other = side >> 1, root_of(parent, ends[side ^ 1])
        if other == region:
            lengths[border] = np.nan
        if not np.isnan(lengths[border]):
            kept = seen[other]
            twin = kept >= 0 and kept != side and not np.isnan(lengths[kept >> 1])
            if twin and root_of(parent, ends[kept]) == region:
                lengths[kept >> 1] += lengths[border]
                lengths[border] = np.nan
            else:
                kept = seen[other] = side
            if reprice or kept != side:
                ratio = _ratio(fitted, judged, scratch, region, other, lengths[kept >> 1])
                put(heap, kept >> 1, ratio)
        if side == start:
            return
        if np.isnan(lengths[border]):
            following[previous] = following[side]
        else:
            previous = side


@kernel
def _advance(
    forest: _Forest, heap: Heap, done: int, price: float, tolerance: float, summed: bool
) -> bool:
    """Take some steps, and say whether merging is over. The first steps price the borders."""
    parent, size, priced_at, ring, following, ends, lengths, _, fitted, judged, scratch = forest
    for step in range(done, done + _STEPS_A_CALL):
        if step < len(parent):
            _tidy(forest, heap, step, size[step] > 0)
            continue
        if heap.size[0] == 0:
            return True
        border = heap.items[0]
        a, b = root_of(parent, ends[2 * border]), root_of(parent, ends[2 * border + 1])
        if size[a] < size[b]:
            a, b = b, a
        if a != b and not np.isnan(lengths[border]):
            _tidy(forest, heap, b, size[b] < 0)  # a barred part of this border must be seen
        if heap.items[0] != border:
            continue
        if a == b or np.isnan(lengths[border]):
            pop(heap)
            continue
        ratio = _ratio(fitted, judged, scratch, a, b, lengths[border])
        if ratio > heap.keys[0]:
            put(heap, border, ratio)
            continue
        error = misfit(scratch[0], scratch[1]) / (1.0 if summed else scratch[1, WEIGHT])
        if ratio >= price or error > tolerance:
            return True
        pop(heap)
        for place in range(10):
            fitted[a, place], judged[a, place] = scratch[0, place], scratch[1, place]
        parent[b] = a
        size[a] += size[b]
        following[ring[a]], following[ring[b]] = following[ring[b]], following[ring[a]]
        if size[a] >= _GROWTH_BEFORE_REPRICING * priced_at[a]:
            priced_at[a] = size[a]
            _tidy(forest, heap, a, size[a] > 0)
    return False
