"""The precision of the controlled-continuity energy (Szeliski, 1987, eqs. 5, 25 and 26).

Order m contributes w_m sum G[a, b] D_a u D_b u at every node, over the differences D_a of that
order. With the metric M, G sums products of m of its entries; for M = I that leaves the
multinomial coefficients of eq. 5. A difference that would cross a fault or an edge is left out.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrf.domain.cuts import Cuts
from mrf.domain.differences import gram, grid_links, stencil_rows, taps
from mrf.domain.domain import Domain
from mrf.domain.stencils import whole_boxes, window
from mrf.linalg.bands import Bands, Offset
from mrf.linalg.entries import compact
from mrf.typing import Bools, Floats, Sparse

Weight = float | Floats


class _Term(NamedTuple):
    """`factor` w D_a u D_b u, each difference starting `starts` before the weight's node."""

    order: int
    differences: tuple[Offset, Offset]
    starts: tuple[Offset, Offset]
    factor: float


def _couplings(metric: Floats, order: int) -> dict[tuple[Offset, Offset], float]:
    axes = range(len(metric))
    couplings: dict[tuple[Offset, Offset], float] = defaultdict(float)
    for entries in itertools.product(np.argwhere(metric).tolist(), repeat=order):
        first, second = sorted(
            tuple(sum(entry[end] == axis for entry in entries) for axis in axes) for end in (0, 1)
        )
        couplings[first, second] += math.prod(metric[row, column] for row, column in entries)
    return couplings


def _terms(metric: Floats, weights: Sequence[Weight]) -> Iterator[_Term]:
    """An odd difference lies between nodes, so each term is averaged over both its placings."""
    sides = list(itertools.product((0, 1), repeat=len(metric)))
    for order, weight in enumerate(weights):
        for pair, factor in _couplings(metric, order).items() if np.any(weight) else ():
            placings = {
                tuple(
                    tuple((o + s) // 2 for o, s in zip(orders, side, strict=True))
                    for orders in pair
                )
                for side in (sides if np.ndim(weight) or pair[0] != pair[1] else sides[:1])
            }
            for first, second in sorted(placings):
                yield _Term(order, pair, (first, second), factor / len(placings))


def _links(term: _Term) -> Iterator[tuple[Offset, Offset, float]]:
    """For each entry of the term's symmetric matrix: its first node, offset and value."""
    first, second = (
        [(tuple(np.subtract(node, start).tolist()), value) for node, value in taps(orders)]
        for orders, start in zip(term.differences, term.starts, strict=True)
    )
    entries: dict[tuple[Offset, Offset], float] = defaultdict(float)
    for (one, value), (other, other_value) in itertools.product(first, second):
        entries[min(one, other), max(one, other)] += value * other_value / (1 + (one != other))
    for (low, high), value in entries.items():
        if value:
            yield low, tuple(np.subtract(high, low).tolist()), value


def stencil_offsets(metric: Floats, weights: Sequence[Weight]) -> set[Offset]:
    """The offsets that the precision's stencil has."""
    return {offset for term in _terms(metric, weights) for _, offset, _ in _links(term)}


def smooth_part(
    domain: Domain, weights: Sequence[Weight], metric: Floats, creases: Cuts | None
) -> Bands:
    """Every term that lies whole on one side of the faults and, above order 1, the creases."""
    shape = domain.shape
    bands = Bands(shape, stencil_offsets(metric, weights))
    broken = domain.mask is not None or domain.faults is not None or creases is not None
    whole: dict[Offset, Bools] = {}
    for term in _terms(metric, weights):
        before = np.max(term.starts, axis=0)
        extent = shape - before - np.subtract(term.differences, term.starts).max(axis=0)
        if (extent <= 0).any():
            continue
        weight = term.factor * window(weights[term.order], before, extent)
        for orders, start in zip(term.differences, term.starts, strict=True) if broken else ():
            if orders not in whole:
                cuts = [domain.faults, creases if term.order > 1 else None]
                whole[orders] = whole_boxes(shape, orders, domain.mask, cuts)
            weight = weight * window(whole[orders], before - start, extent)
        for node, offset, value in _links(term):
            window(bands.band(offset), before + node, extent)[...] += value * weight
    return bands


def crease_joints(domain: Domain, rigidity: Weight, metric: Floats, creases: Cuts) -> Sparse:
    """Terms that make the straight continuations from both sides meet on the crease.

    A kink a fraction t along a link adds (1 - t, t) to the second differences at its two ends,
    so the joint keeps the combination of those two that is blind to it.
    """
    shape = domain.shape
    total = sparse.csr_array((domain.size, domain.size))
    for axis in range(len(shape)):
        unit = np.eye(len(shape), dtype=np.int64)[axis]
        stride = math.prod(shape[axis + 1 :])
        smooth_links = whole_boxes(shape, unit.tolist(), domain.mask, [domain.faults, creases])
        joined = whole_boxes(shape, unit.tolist(), domain.mask, [domain.faults]) & ~smooth_links
        links = np.argwhere(joined)
        margin = np.pad(smooth_links, [(step, step) for step in unit])
        has_before, has_after = margin[tuple(links.T)], margin[tuple((links + 2 * unit).T)]
        t = creases.on_links(axis)[joined]
        usable = (has_before | (t == 0)) & (has_after | (t == 1))
        t, first = t[usable, None], np.ravel_multi_index(tuple(links[usable].T), shape)
        joint = (t * [1, -2, 1, 0] - (1 - t) * [0, 1, -2, 1]) / np.hypot(t, 1 - t)
        nodes = np.clip(first[:, None] + stride * np.arange(-1, 3), 0, domain.size - 1)
        weight = np.broadcast_to(rigidity, shape).flat[first] * metric[axis, axis] ** 2
        total = total + gram(stencil_rows(nodes, joint, domain.size), weight)
    return compact(total.tocsr())


def orphan_links(domain: Domain, diagonal: Floats, weight: Weight) -> Sparse:
    """Tie each node that faults left in no term to one neighbour on its side, as a membrane would.

    One link passes the neighbour's height on and bends nothing.
    """
    links = grid_links(domain)
    ends = links.indices[np.diff(links.indptr).repeat(np.diff(links.indptr)) == 2].reshape(-1, 2)
    pairs = [ends[diagonal[ends[:, 0]] == 0], ends[diagonal[ends[:, 1]] == 0, ::-1]]
    candidates, tied, chosen = np.concatenate(pairs), diagonal > 0, []
    while (reaching := candidates[~tied[candidates[:, 0]] & tied[candidates[:, 1]]]).size:
        chosen.append(reaching[np.unique(reaching[:, 0], return_index=True)[1]])
        tied[reaching[:, 0]] = True
    # What is left are scraps too small to bend, and each moves as a whole.
    nodes = np.concatenate([*chosen, candidates[~tied[candidates[:, 0]]]])
    weights = np.broadcast_to(weight, domain.shape).flat[nodes[:, 0]]
    return gram(stencil_rows(nodes, [1.0, -1.0], domain.size), weights)
