"""Coarsening a graph with no grid, by smoothed aggregation (Vanek, Mandel and Brezina, 1996).

A plate on a mesh also needs slopes and curvatures on each aggregate. Those are learnt from smooth
test vectors (Brezina and others, 2005), so the matrix is all that is needed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrf.linalg.entries import compact
from mrf.linalg.multigrid.irregular import strong_links
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.linalg.multigrid.stiff import StiffBlock, stiff_block
from mrf.runtime.kernels import kernel
from mrf.runtime.streams import NO_NOISE
from mrf.typing import Bools, Floats, Ints, Sparse

_HUB_LINKS = 20  # times the median; a global node would put all others in one aggregate
_WEAK_LINK = 1e-3  # lower than on a grid, or thin triangles would leave aggregates too small
_RELAXATIONS = 4  # of the test vectors on each level; set by trial
_POWER_STEPS = 12  # for the spectral radius, to a few percent
_LARGEST_PATCH = 3000  # unknowns; in a volume, single aggregates are large enough
_OVERLAP, _MOST_COVER = 2, 3.0  # a patch grows by two links, unless nodes then lie in more patches


class Grouping(NamedTuple):
    """The `links` of a level's nodes, and a row for each that has a 1 at its aggregate."""

    links: Sparse
    members: Sparse


def _hubs(matrix: Sparse) -> Bools:
    lengths = np.diff(matrix.indptr)
    return np.asarray(lengths > _HUB_LINKS * np.median(np.append(lengths[lengths > 1], 2)))


@kernel
def _aggregate(indptr: Ints, indices: Ints) -> Ints:
    """Group nodes round centres whose neighbours are all still free; the rest join a neighbour."""
    group = np.full(indptr.size - 1, -1)
    groups = 0
    for node in range(group.size):
        free = indptr[node + 1] > indptr[node] and group[node] < 0
        for entry in range(indptr[node], indptr[node + 1]):
            free = free and group[indices[entry]] < 0
        if free:
            group[node] = groups
            for entry in range(indptr[node], indptr[node + 1]):
                group[indices[entry]] = groups
            groups += 1
    joined = group.copy()
    for node in range(group.size):
        for entry in range(indptr[node], indptr[node + 1]):
            if joined[node] < 0:
                joined[node] = group[indices[entry]]
    return joined


def groupings(matrix: Sparse) -> Iterator[Grouping]:
    """Aggregates of the unknowns, then of those aggregates, and so on without end.

    A node without links is its own aggregate; but an unknown without any needs none.
    """
    others = sparse.diags_array(1.0 - _hubs(matrix))
    links = strong_links(others @ matrix @ others, _WEAK_LINK)
    is_linked = np.diff(matrix.indptr) > 1
    while True:
        group = _aggregate(links.indptr, links.indices)
        alone = np.flatnonzero((group < 0) & is_linked)
        group[alone] = group.max(initial=-1) + 1 + np.arange(alone.size)
        nodes, count = np.flatnonzero(group >= 0), group.max(initial=0) + 1
        entries = np.ones(nodes.size), (nodes, group[nodes])
        members = sparse.csr_array(entries, (group.size, count))
        yield Grouping(links, members)
        links = strong_links(members.T @ links @ members, _WEAK_LINK)
        is_linked = np.ones(count, np.bool_)


def _local_bases(members: Sparse, vectors: Floats, share: float) -> tuple[Sparse, Ints]:
    """Orthonormal columns that best span `vectors` on each aggregate, and each one's aggregate."""
    groups = members.T.tocsr()
    sizes = np.diff(groups.indptr)
    counts = np.minimum(np.rint(sizes * share).clip(1, vectors.shape[1]), sizes)
    owners = np.repeat(np.arange(sizes.size), counts.astype(np.int64))
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        rows = groups.indices[groups.indptr[alike, None] + np.arange(size)]
        bases = np.linalg.svd(vectors[rows], full_matrices=False)[0][..., : int(counts[alike[0]])]
        columns = np.searchsorted(owners, alike)[:, None, None] + np.arange(bases.shape[2])
        values, row, column = np.broadcast_arrays(bases, rows[..., None], columns)
        parts.append((values.ravel(), row.ravel(), column.ravel()))
    values, row, column = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (row, column)), (members.shape[0], owners.size)), owners


def smoothed_aggregates(
    level: SparseLevel, members: Sparse, vectors: Floats, share: float
) -> tuple[Sparse, Ints, Floats]:
    """The prolongation, the aggregate of each coarse unknown, and the rows of `vectors` there.

    An aggregate keeps about `share` of its unknowns, and at most one for each vector.
    """
    matrix, vectors, zero = level.rows(), vectors.copy(), np.zeros(level.size)
    for vector in vectors:
        for sweep in range(_RELAXATIONS):
            level.sweep(vector, zero, NO_NOISE, sweep % 2 == 1)
    roots = np.sqrt(np.where(level.diagonal() > 0, level.diagonal(), 1))
    bases, owners = _local_bases(members, (vectors * roots).T, share)
    # One Jacobi step, by the rows' absolute sums. A hub's row would fill the coarse matrix.
    bound = roots * (abs(matrix) @ (1 / roots))
    steps = np.divide(~_hubs(matrix), bound, out=np.zeros_like(bound), where=bound > 0)
    probe, radius = np.random.default_rng(0).normal(size=level.size), 1.0
    for _ in range(_POWER_STEPS):
        probe = steps * (matrix @ probe) / radius
        radius = float(np.linalg.norm(probe)) or 1.0
    plain = sparse.diags_array(1 / roots) @ bases
    up = plain - sparse.diags_array(steps * 4 / 3 / (1.05 * radius)) @ (matrix @ plain)
    return compact(up.tocsr()), owners, np.ascontiguousarray((vectors * roots) @ bases)


def patches(level: SparseLevel, owners: Ints, own: Grouping, above: Grouping) -> list[StiffBlock]:
    """Joint updates of overlapping aggregates of aggregates; those in one block share no link.

    They take over from sweeps on thin triangles, round stiff data, and in a plate's short waves.
    """
    cover = own.members @ above.members
    if cover[owners].sum(axis=0).max() > _LARGEST_PATCH:
        cover = own.members
    for _ in range(_OVERLAP):
        if (grown := cover + own.links @ cover).nnz <= _MOST_COVER * cover.shape[0]:
            cover = grown
    cover = sparse.csr_array(cover)[owners]
    touching = sparse.csr_array(cover.T @ (abs(level.rows()) @ cover))
    colours = np.full(cover.shape[1], -1)
    for patch, others in enumerate(np.split(touching.indices, touching.indptr[1:-1])):
        colours[patch] = min(set(range(others.size + 1)) - set(colours[others].tolist()))
    unions = (np.flatnonzero(cover @ (colours == colour)) for colour in range(colours.max() + 1))
    return [block for nodes in unions if nodes.size and (block := stiff_block(level, nodes))]
