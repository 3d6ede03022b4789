"""The symbolic half of the factor: which rows each front has, and in what order to work."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from mrf.errors import InputError, TooLargeError
from mrf.linalg.cholesky.dissection import dissect
from mrf.runtime.kernels import kernel, subkernel
from mrf.typing import Ints, MatrixLike, Shape, Sparse

if TYPE_CHECKING:
    from mrf.domain.domain import Domain

_TASK_FLOPS = 2e9  # small enough for Ctrl-C to be heard
_FRONT_OVERHEAD_FLOPS = 2e4  # set by trial


class Fronts(NamedTuple):
    """Front f eliminates the columns `columns[f]:columns[f + 1]` of the permuted matrix.

    Below them it has the rows `rows[row_start[f]:row_start[f + 1]]`, which sit at `in_parent`
    in its parent's front. Its part of the factor is one column-major panel of all its rows.
    """

    columns: Ints
    row_start: Ints
    rows: Ints
    in_parent: Ints
    parent: Ints
    panel_start: Ints
    entry_start: Ints  # by column: the entries of the lower triangle that the matrix may have
    entry_place: Ints  # their row within the front


@kernel
def _lower_triangle(
    indptr: Ints, indices: Ints, order: Ints, rank: Ints
) -> tuple[Ints, Ints, Ints]:
    """The permuted lower triangle by columns, and where each entry stands in the pattern."""
    start = np.zeros(order.size + 1, np.int64)
    rows = np.empty((indices.size + order.size) // 2, np.int32)
    source = np.empty(rows.size, np.int32)
    filled = 0
    for column in range(order.size):
        for entry in range(indptr[order[column]], indptr[order[column] + 1]):
            if rank[indices[entry]] >= column:
                rows[filled], source[filled] = rank[indices[entry]], entry
                filled += 1
        start[column + 1] = filled
    return start, rows, source


@subkernel
def _merge(rows: Ints, start: int, stop: int, extra: Ints, least: int, spare: Ints) -> int:
    """Merge the entries of sorted `extra` from `least` up into sorted `rows[start:stop]`."""
    mine, filled = start, 0
    for row in extra:
        if row >= least:
            while mine < stop and rows[mine] < row:
                spare[filled] = rows[mine]
                mine, filled = mine + 1, filled + 1
            if mine == stop or rows[mine] != row:
                spare[filled] = row
                filled += 1
    for kept in range(mine, stop):
        spare[filled] = rows[kept]
        filled += 1
    for place in range(filled):
        rows[start + place] = spare[place]
    return start + filled


@kernel
def _front_rows(
    columns: Ints, front_of: Ints, entry_start: Ints, entry_rows: Ints, rows: Ints
) -> tuple[Ints, Ints]:
    """Fill `rows`, and return `row_start` and `parent`; both are empty if `rows` is too short."""
    count = columns.size - 1
    row_start = np.zeros(count + 1, np.int64)
    parent, child, sibling = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    seen, spare = np.full(front_of.size, -1), np.empty(front_of.size, np.int32)
    for front in range(count):
        start, least = row_start[front], columns[front + 1]
        if start + front_of.size > rows.size:
            return row_start[:0], parent[:0]
        stop = start
        for entry in range(entry_start[columns[front]], entry_start[least]):
            row = entry_rows[entry]
            if row >= least and seen[row] != front:
                seen[row], place = front, stop
                while place > start and rows[place - 1] > row:
                    rows[place] = rows[place - 1]
                    place -= 1
                rows[place] = row
                stop += 1
        below = child[front]
        while below >= 0:
            extra = rows[row_start[below] : row_start[below + 1]]
            stop = _merge(rows, start, stop, extra, least, spare)
            below = sibling[below]
        row_start[front + 1] = stop
        if stop > start:
            parent[front] = front_of[rows[start]]
            sibling[front], child[parent[front]] = child[parent[front]], front
    return row_start, parent


@kernel
def _localise(fronts: Fronts) -> None:
    """Fill `in_parent`, and turn `entry_place` from rows of the matrix to rows of the front."""
    place = np.empty(fronts.entry_start.size, np.int32)
    for front in range(fronts.parent.size):
        first, stop = fronts.columns[front], fronts.columns[front + 1]
        for column in range(first, stop):
            place[column] = column - first
        begin, end = fronts.row_start[front], fronts.row_start[front + 1]
        for slot in range(begin, end):
            place[fronts.rows[slot]] = stop - first + slot - begin
        for entry in range(fronts.entry_start[first], fronts.entry_start[stop]):
            fronts.entry_place[entry] = place[fronts.entry_place[entry]]
        parent = fronts.parent[front]
        first, stop = fronts.columns[parent], fronts.columns[parent + 1]
        cursor = fronts.row_start[parent]
        for slot in range(begin, end):
            if fronts.rows[slot] < stop:
                fronts.in_parent[slot] = fronts.rows[slot] - first
            else:
                while fronts.rows[cursor] < fronts.rows[slot]:
                    cursor += 1
                fronts.in_parent[slot] = stop - first + cursor - fronts.row_start[parent]


@kernel
def _subtree_sums(parent: Ints, amounts: Ints) -> Ints:
    totals = amounts.copy()
    for front in range(parent.size):
        if parent[front] >= 0:
            totals[parent[front]] += totals[front]
    return totals


@kernel
def _postorder_places(parent: Ints, subtree_size: Ints) -> Ints:
    """A numbering in which every subtree is contiguous and ends at its root."""
    place, free = np.empty_like(parent), np.zeros(parent.size + 1, np.int64)
    free[-1] = parent.size
    for front in range(parent.size - 1, -1, -1):
        place[front] = free[front] = free[parent[front]] - 1
        free[parent[front]] -= subtree_size[front]
    return place


def _full_pattern(pattern: MatrixLike) -> Sparse:
    given = sparse.csr_array(pattern)
    if given.shape[0] != given.shape[1] or given.shape[0] == 0:
        raise InputError(f"the matrix must be square and not empty, but has shape {given.shape}")
    marks = sparse.csr_array((np.ones(given.nnz, bool), given.indices, given.indptr), given.shape)
    full = marks + marks.T + sparse.eye_array(given.shape[0], dtype=bool, format="csr")
    if full.nnz >= 2**31:
        raise TooLargeError(f"the matrix has {full.nnz:,} entries, and the limit is 2**31")
    full.sort_indices()
    full.indptr, full.indices = (
        a.astype(np.int32, copy=False) for a in (full.indptr, full.indices)
    )
    return full


class Analysis:
    """The ordering and symbolic factor of a sparsity pattern, to be reused by `Cholesky`.

    Parameters
    ----------
    pattern : sparse matrix
        Its stored entries, zeros included, are those that a matrix may have.
    shape : tuple of int or Domain, optional
        The grid or the points that the unknowns lie on, which gives better cuts sooner.

    Attributes
    ----------
    entries, flops
        The size of the factor, and the work of computing it.
    """

    def __init__(self, pattern: MatrixLike, shape: "Shape | Domain | None" = None) -> None:
        self.pattern = _full_pattern(pattern)
        self.size: int = self.pattern.shape[0]
        places, border = None, 0
        if not (shape is None or isinstance(shape, Sequence)):
            if shape.coordinates is not None:
                places = shape.coordinates.repeat(shape.components, axis=0)
            border, shape = len(shape.global_nodes), shape.sides
        if shape is not None and math.prod(shape) + border != self.size:
            raise InputError(f"shape {shape} does not fit a matrix of {self.size} rows")
        grid = shape if shape is not None and len(shape) > 1 else None
        if grid is None and shape is not None and self._is_narrow_band():
            grid = shape
        self._build(*dissect(self.pattern, grid, places))
        if places is not None or (grid is not None and self.flops > self._plausible_flops(grid)):
            by_grid = vars(self).copy()  # the links may not follow the geometry
            self._build(*dissect(self.pattern, None))
            if by_grid["flops"] < self.flops:
                vars(self).update(by_grid)
        self._schedule()

    def _is_narrow_band(self) -> bool:
        reach = self.pattern.indices[self.pattern.indptr[1:] - 1] - np.arange(self.size)
        return bool(reach.max() <= 4 * self.pattern.nnz / self.size)

    def _plausible_flops(self, grid: Shape) -> float:
        separator = self.size / max(grid) * math.sqrt(self.pattern.nnz / self.size)
        return float(max(1e9, 20 * separator**3 * max(grid) / sorted((1, *grid))[-2]))

    def _build(self, order: Ints, columns: Ints) -> None:
        self.order, self.rank = order, np.empty_like(order)
        self.rank[order] = np.arange(self.size, dtype=np.int32)
        entry_start, entry_rows, self.entry_source = _lower_triangle(
            self.pattern.indptr, self.pattern.indices, order, self.rank
        )
        width = np.diff(columns)
        front_of = np.repeat(np.arange(width.size), width)
        capacity, row_start = 4 * self.size, np.empty(0, np.int64)
        while not row_start.size:
            capacity *= 4
            rows = np.empty(capacity, np.int32)
            row_start, parent = _front_rows(columns, front_of, entry_start, entry_rows, rows)  # type: ignore[assignment]
        rows = rows[: row_start[-1]].copy()
        below = np.diff(row_start)
        panel_start = np.concatenate([[0], np.cumsum(width * (width + below))])
        self.fronts = Fronts(
            columns, row_start, rows, rows.copy(), parent, panel_start, entry_start, entry_rows
        )
        _localise(self.fronts)
        self._front_flops = width * (width**2 / 3 + below * (1.0 * width + below))
        self.flops = float(self._front_flops.sum())
        self.entries = int(panel_start[-1])
        self.largest_front = int((width + below).max())

    @property
    def bytes_needed(self) -> float:
        """The memory that factorising and selected inversion take, roughly."""
        return 8.0 * int(self.entries + 4 * self.largest_front**2 + 2 * self.pattern.nnz)

    def _schedule(self) -> None:
        """Split the tree into small subtrees, and waves of single large fronts above them."""
        parent = self.fronts.parent
        cost = _subtree_sums(parent, (self._front_flops + _FRONT_OVERHEAD_FLOPS).astype(np.int64))
        subtree_size = _subtree_sums(parent, np.ones_like(parent))
        place = _postorder_places(parent, subtree_size)
        postorder = np.argsort(place)
        budget = min(_TASK_FLOPS, max(cost[parent < 0].sum() / 32, 2e7))
        large = (cost > budget) & (subtree_size > 1)
        roots = postorder[(~large & ((parent < 0) | large[parent]))[postorder]]
        # Neighbouring subtrees under one parent share a task, as there may be very many.
        starts = place[roots] + 1 - subtree_size[roots]
        joins = (np.diff(np.cumsum(cost[roots]) // budget) == 0) & (np.diff(parent[roots]) == 0)
        joins &= starts[1:] == place[roots[:-1]] + 1
        begins, ends = starts[np.r_[True, ~joins]], place[roots[np.r_[~joins, True]]] + 1
        self.waves = [[postorder[begin:end] for begin, end in zip(begins, ends, strict=True)]]
        height = np.ones_like(parent)
        for front in np.flatnonzero(large):
            if height[front] == len(self.waves):
                self.waves.append([])
            self.waves[height[front]].append(np.array([front]))
            if parent[front] >= 0:
                height[parent[front]] = max(height[parent[front]], height[front] + 1)

    def __repr__(self) -> str:
        return f"Analysis({self.size:,} unknowns, {self.entries:,} entries, {self.flops:.2g} flops)"
