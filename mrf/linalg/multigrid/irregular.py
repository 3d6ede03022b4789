"""Coarsening a grid with faults or holes, or a graph with no grid at all."""

from functools import reduce

import numpy as np
from scipy import sparse

from mrf.linalg.entries import compact
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.linalg.multigrid.splines import axis_taps
from mrf.runtime.kernels import kernel
from mrf.typing import Floats, Ints, Shape, Sparse

_WEAK_LINK = 0.02  # of the strongest link at either end


def _strong_links(matrix: Sparse) -> Sparse:
    links = abs(matrix - sparse.diags_array(matrix.diagonal())).tocsr()
    strongest = links.max(axis=1).toarray().ravel()
    own = np.repeat(strongest, np.diff(links.indptr))
    links.data[links.data < _WEAK_LINK * np.minimum(own, strongest[links.indices])] = 0
    links.eliminate_zeros()
    return compact(links)


@kernel
def _connected_parts(indptr: Ints, indices: Ints, starts: Ints, members: Ints) -> Ints:
    """Number the connected parts of each set `members[starts[k]:starts[k + 1]]`, throughout."""
    part = np.empty(members.size, np.int32)
    slot_of, stack = np.full(indptr.size, -1), np.empty(indptr.size, np.int64)
    parts = 0
    for group in range(starts.size - 1):
        for slot in range(starts[group], starts[group + 1]):
            slot_of[members[slot]] = slot
        for slot in range(starts[group], starts[group + 1]):
            if slot_of[members[slot]] < 0:
                continue
            stack[0], height, part[slot], slot_of[members[slot]] = members[slot], 1, parts, -1
            while height:
                height -= 1
                node = stack[height]
                for entry in range(indptr[node], indptr[node + 1]):
                    other = indices[entry]
                    if slot_of[other] >= 0:
                        part[slot_of[other]], slot_of[other], stack[height] = parts, -1, other
                        height += 1
            parts += 1
    return part


def _split_splines(
    links: Sparse, grid: Shape, cells: Ints, smooth: bool
) -> tuple[Sparse, Shape, Ints]:
    """Splines cut into their connected parts, so that none reaches across a fault."""
    taps = [axis_taps(side, smooth) for side in grid]
    splines = sparse.csr_array(reduce(sparse.kron, (axis.matrix() for axis in taps)))[cells]
    linked = sparse.diags_array((np.diff(links.indptr) > 0) * 1.0)
    columns = sparse.csc_array(linked @ splines)
    columns.eliminate_zeros()
    compact(columns)
    part = _connected_parts(links.indptr, links.indices, columns.indptr, columns.indices)
    coarse_cells = np.empty(part.max(initial=-1) + 1, np.int64)
    coarse_cells[part] = np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr))
    entries = (columns.data, (columns.indices, part))
    prolongation = sparse.csr_array(entries, (cells.size, coarse_cells.size))
    return prolongation, tuple(axis.coarse_side for axis in taps), coarse_cells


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


def _smoothed_aggregates(matrix: Sparse, links: Sparse) -> Sparse:
    """Smoothed aggregation (Vanek, Mandel and Brezina, 1996)."""
    group = _aggregate(links.indptr, links.indices)
    nodes = np.flatnonzero(group >= 0)
    entries = (np.ones(nodes.size), (nodes, group[nodes]))
    plain = sparse.csr_array(entries, (group.size, group.max() + 1))
    bound = abs(matrix).sum(axis=1)
    step = sparse.diags_array(np.divide(4 / 3, bound, out=np.zeros_like(bound), where=bound > 0))
    return plain - step @ (matrix @ plain)


class IrregularTransfer:
    """A sparse P and the coarse matrix P'QP. Unknown i lies in cell `cells[i]` of `grid`."""

    def __init__(
        self,
        fine: SparseLevel,
        grid: Shape,
        cells: Ints | None,
        smooth: bool,
        damping: Floats | None,
    ) -> None:
        matrix = fine.rows()
        links = _strong_links(matrix)
        self.grid, self.cells = grid, cells
        if cells is None:
            self._up = _smoothed_aggregates(matrix, links)
        else:
            self._up, self.grid, self.cells = _split_splines(links, grid, cells, smooth)
            if damping is not None:
                self._up = sparse.diags_array(damping) @ self._up
        self._down = self._up.T.tocsr()
        coarse = self._down @ (matrix @ self._up)
        self.coarse = SparseLevel((coarse + coarse.T) / 2)

    def restrict(self, fine: Floats) -> Floats:
        return np.asarray(self._down @ fine)

    def add_prolonged(self, coarse: Floats, fine: Floats) -> None:
        fine += self._up @ coarse
