"""Coarsening a grid with faults, creases or holes."""

from functools import reduce

import numpy as np
from scipy import sparse

from mrf.linalg.entries import compact
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.linalg.multigrid.splines import axis_taps
from mrf.runtime.kernels import kernel
from mrf.typing import Bools, Floats, Ints, Shape, Sparse

_WEAK_LINK = 0.02  # of the strongest link at either end


def strong_links(matrix: Sparse, weak: float = _WEAK_LINK) -> Sparse:
    """The sizes of the entries off the diagonal, without the negligible ones."""
    links = abs(matrix - sparse.diags_array(matrix.diagonal())).tocsr()
    strongest = links.max(axis=1).toarray().ravel()
    own = np.repeat(strongest, np.diff(links.indptr))
    links.data[links.data < weak * np.minimum(own, strongest[links.indices])] = 0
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


def split_splines(
    fine: SparseLevel, grid: Shape, cells: Ints, smooth: bool, kept: Bools
) -> tuple[Sparse, Shape, Ints]:
    """Splines cut into their connected parts, so that none reaches across a fault.

    Unknown i lies in cell `cells[i]` of `grid`. The `kept` ones lie in no spline, and are the last
    coarse unknowns. Returns the prolongation, the coarse grid and its unknowns' cells.
    """
    links, taps = strong_links(fine.rows()), [axis_taps(side, smooth) for side in grid]
    splines = sparse.csr_array(reduce(sparse.kron, (axis.matrix() for axis in taps)))[cells]
    linked = sparse.diags_array(((np.diff(links.indptr) > 0) & ~kept) * 1.0)
    columns = sparse.csc_array(linked @ splines)
    columns.eliminate_zeros()
    compact(columns)
    part = _connected_parts(links.indptr, links.indices, columns.indptr, columns.indices)
    coarse_cells = np.empty(part.max(initial=-1) + 1, np.int64)
    coarse_cells[part] = np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr))
    entries = (columns.data, (columns.indices, part))
    up = sparse.csr_array(entries, (cells.size, coarse_cells.size))
    if (own := np.flatnonzero(kept)).size:
        up = sparse.hstack([up, sparse.eye_array(cells.size, format="csc")[:, own]], format="csr")
        coarse_cells = np.append(coarse_cells, splines[own].argmax(axis=1))
    return up, tuple(axis.coarse_side for axis in taps), coarse_cells


class IrregularTransfer:
    """A sparse P and the coarse matrix P'QP."""

    def __init__(self, fine: SparseLevel, up: Sparse) -> None:
        self._up, self._down = up, up.T.tocsr()
        coarse = self._down @ (fine.rows() @ up)
        self.coarse = SparseLevel((coarse + coarse.T) / 2)

    def restrict(self, fine: Floats) -> Floats:
        return np.asarray(self._down @ fine)

    def add_prolonged(self, coarse: Floats, fine: Floats) -> None:
        fine += self._up @ coarse
