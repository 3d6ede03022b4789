"""Greedy elimination orders, which leave out the nodes that would make a table too large."""

import math
from typing import NamedTuple

import numpy as np

from mrf.runtime.kernels import (
    bare_subkernel,
    kernel,
    subkernel,
)
from mrf.typing import Floats, Ints

_TOO_WIDE = 2.0**40  # above every score of a node that fits, with digits to spare
_SIZE_WEIGHT = 0.05  # a table's bits only part orders of about equal fill


class Graph(NamedTuple):
    """Node i has `neighbours[starts[i]:starts[i + 1]]`, and 2 ** `bits[i]` states."""

    starts: Ints
    neighbours: Ints
    bits: Floats


class Preferences(NamedTuple):
    """The next node has the least `delay + factor * fill`, of those whose table is small enough.

    If there is none, that with the largest `eagerness * bits of its table` is left out.
    """

    delays: Floats
    factors: Floats
    eagerness: Floats


@bare_subkernel
def _set_score(scores: Floats, winners: Ints, node: int, score: float) -> None:
    """Keep `winners[1]` at the least score, in a tournament whose leaves are the nodes."""
    scores[node] = score
    place = (node + scores.size) // 2
    while place:
        left, right = winners[2 * place], winners[2 * place + 1]
        winners[place] = left if scores[left] <= scores[right] else right
        place //= 2


@bare_subkernel
def _fill(pool: Ints, spans: Ints, bits: Floats, marks: Ints, node: int, total: float) -> float:
    """The edges missing among a node's neighbours, each weighted by the bits of its ends."""
    first, stop, fill = spans[node, 0], spans[node, 1], 0.0
    for place in range(first, stop):
        marks[pool[place]] = 1
    for place in range(first, stop if stop - first > 1 else first):
        other = pool[place]
        apart = total - bits[other]
        for entry in range(spans[other, 0], spans[other, 1]):
            third = np.uint64(pool[np.uint64(entry)])
            apart -= marks[third] * bits[third]
        fill += bits[other] * apart
    for place in range(first, stop):
        marks[pool[place]] = 0
    return fill / 2


@subkernel
def _with_room(pool: Ints, needed: int) -> Ints:
    if needed <= pool.size:
        return pool
    larger = np.empty(2 * needed, np.int64)
    for place in range(pool.size):
        larger[place] = pool[place]
    return larger


@kernel
def greedy_order(
    graph: Graph, preferences: Preferences, most_bits: float, may_leave: bool
) -> tuple[Ints, Ints, Ints]:
    """Order nodes of several states by least weighted fill, with tables of at most `most_bits`.

    Gives the order, a pool, and each node's span in it: its neighbours when its turn came, of
    which some may have been left out later. Unless it `may_leave` nodes, it stops at the first.
    """
    bits, size, used = graph.bits, graph.bits.size, graph.neighbours.size
    pool = _with_room(graph.neighbours, used + 1)
    spans = np.empty((size, 3), np.int64)  # a list's start, its end, and the end of its room
    scores, winners = np.empty(size), np.zeros(2 * size, np.int64)
    marks, visits = np.zeros(size, np.int64), np.zeros(size, np.int64)
    order, stale = np.empty(size, np.int64), np.empty(size, np.int64)
    count = stales = 0
    for node in range(size):
        spans[node, 0] = graph.starts[node]
        spans[node, 1] = spans[node, 2] = graph.starts[node + 1]
        scores[node], winners[size + node], stale[stales] = math.inf, node, node
        stales += bits[node] > 0
    for place in range(size - 1, 0, -1):
        winners[place] = winners[2 * place]
    while True:
        for index in range(stales):
            node, total = stale[index], 0.0
            visits[node] = 0
            for place in range(spans[node, 0], spans[node, 1]):
                total += bits[pool[place]]
            if total > 0 and total + bits[node] > most_bits:
                score = _TOO_WIDE - preferences.eagerness[node] * total
            else:
                fill = _fill(pool, spans, bits, marks, node, total) + _SIZE_WEIGHT * total
                score = preferences.delays[node] + preferences.factors[node] * fill
            _set_score(scores, winners, node, score)
        node = winners[1]
        fits = scores[node] < _TOO_WIDE / 2
        if scores[node] == math.inf or not (fits or may_leave):
            return order[:count], pool, spans
        _set_score(scores, winners, node, math.inf)
        order[count] = node
        count += fits
        first, stop = spans[node, 0], spans[node, 1]
        stales = stop - first
        for place in range(first, stop):
            stale[place - first], visits[pool[place]] = pool[place], 1
        for place in range(first, stop):
            other = pool[place]
            begin, end = spans[other, 0], spans[other, 1]
            target = begin
            if fits and end + stop - first - 2 > spans[other, 2]:
                target, used = used, used + 2 * (end - begin + stop - first)
                pool, spans[other, 2] = _with_room(pool, used), used
            spans[other, 0] = target
            for entry in range(begin, end):
                if pool[entry] != node:
                    pool[target], marks[pool[entry]] = pool[entry], 1
                    target += 1
            kept = target
            for entry in range(first, stop if fits else first):
                if pool[entry] != other and not marks[pool[entry]]:
                    pool[target] = pool[entry]
                    target += 1
            spans[other, 1] = target
            for entry in range(spans[other, 0], kept):
                third = pool[entry]
                marks[third] = 0
                # A new edge also lowers the fill of the nodes next to both its ends.
                if not may_leave and target > kept and not visits[third]:
                    stale[stales], visits[third] = third, 1
                    stales += 1
