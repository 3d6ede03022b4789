"""Matrices are kept dense or sparse as they were given, and converted when a method needs it."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.linalg.entries import compact
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, MatrixLike

Matrix: TypeAlias = Any  # a 2-D float64 array or a csr_array


def checked(name: str, value: MatrixLike) -> Matrix:
    """A finite copy of a matrix. A number or a vector stands for a single row."""
    if sparse.issparse(value):
        return compact(checks.matrix(name, value))
    array = np.atleast_2d(checks.floats(name, value))
    if array.ndim != 2:
        raise InputError(
            f"{name} must be a matrix, but has shape {array.shape}; "
            "to vary it by frame, give the model a list with one object a frame"
        )
    return array


def as_dense(matrix: Matrix) -> Floats:
    if not sparse.issparse(matrix):
        return np.asarray(matrix)
    rows, columns = matrix.shape
    require_memory(
        8.0 * rows * columns, f"a dense {rows:,} x {columns:,} matrix", "use a sparser model"
    )
    return np.asarray(matrix.toarray())
