"""Making, checking and searching a `csr_array` with sorted 32-bit indices."""

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.runtime.kernels import kernel
from mrf.typing import Floats, Ints, MatrixLike, Sparse

_ASYMMETRY = 1e-6  # of the geometric mean of the two diagonal entries; allows float32 rounding


@kernel
def _search(indptr: Ints, indices: Ints, rows: Ints, columns: Ints) -> Ints:
    places = np.empty(rows.size, np.int64)
    for query in range(rows.size):
        low, high = indptr[rows[query]], indptr[rows[query] + 1]
        end = high
        while low < high:
            middle = (low + high) // 2
            if indices[middle] < columns[query]:
                low = middle + 1
            else:
                high = middle
        places[query] = low if low < end and indices[low] == columns[query] else -1
    return places


def find_entries(matrix: Sparse, rows: Ints, columns: Ints) -> Ints:
    """Where each `(row, column)` stands in `matrix.data`, or -1 where it is not stored."""
    flat = (np.ascontiguousarray(index, dtype=np.int32).ravel() for index in (rows, columns))
    return _search(matrix.indptr, matrix.indices, *flat).reshape(np.shape(rows))


def compact(matrix: Sparse) -> Sparse:
    """Give the matrix sorted 32-bit indices in place, so that kernels compile only once."""
    matrix.sum_duplicates()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix


def symmetric(name: str, value: MatrixLike) -> Sparse:
    """An exactly symmetric copy of a matrix that is symmetric but for rounding."""
    matrix = checks.matrix(name, value)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be square and not empty, but has shape {matrix.shape}")
    mirror = matrix.T.tocsr()
    if np.array_equal(matrix.indices, mirror.indices) and np.array_equal(matrix.data, mirror.data):
        return compact(matrix)
    gap = (matrix - mirror).tocoo()
    scale = np.sqrt(np.abs(matrix.diagonal()))
    wrong = np.flatnonzero(np.abs(gap.data) > _ASYMMETRY * scale[gap.row] * scale[gap.col])
    if wrong.size:
        row, column = int(gap.row[wrong[0]]), int(gap.col[wrong[0]])
        raise InputError(
            f"{name} must be symmetric, but entry ({row}, {column}) is {matrix[row, column]:g} "
            f"and entry ({column}, {row}) is {matrix[column, row]:g}"
        )
    return compact((matrix + mirror) / 2)


def as_sparse(matrix: MatrixLike) -> Sparse:
    """Any matrix as a compact `csr_array`, which may share its memory."""
    return compact(sparse.csr_array(matrix))


def diagonal_matrix(values: Floats) -> Sparse:
    positions = np.arange(values.size + 1, dtype=np.int32)
    return sparse.csr_array((values, positions[:-1], positions), (values.size, values.size))


def identity(size: int) -> Sparse:
    return diagonal_matrix(np.ones(size))


def on_last(rows: Sparse, width: int) -> Sparse:
    """The same rows, reading the last entries of a state of this `width`."""
    if width == rows.shape[1]:
        return rows
    parts = rows.data, rows.indices + (width - rows.shape[1]), rows.indptr
    return as_sparse(sparse.csr_array(parts, (rows.shape[0], width)))
