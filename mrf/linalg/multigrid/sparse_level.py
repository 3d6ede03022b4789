"""The operations of `Bands`, for a matrix in compressed rows."""

import numpy as np
from scipy import sparse

from mrf.linalg.entries import compact
from mrf.runtime.kernels import kernel
from mrf.runtime.streams import normal
from mrf.typing import Floats, Ints, Sparse


@kernel
def _sweep(
    matrix: tuple[Ints, Ints, Floats], scale: Floats, x: Floats, b: Floats, key: int, backward: bool
) -> None:
    indptr, indices, data = matrix
    for turn in range(x.size):
        row = x.size - 1 - turn if backward else turn
        residual = b[row]
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            residual -= data[entry] * x[np.uint64(indices[entry])]
        x[row] += scale[row] * residual
        if key >= 0:
            x[row] += np.sqrt(scale[row]) * normal(key, row)


class SparseLevel:
    """A symmetric `csr_array` that can be swept."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = compact(matrix)
        self.size: int = matrix.shape[0]
        diagonal = self.diagonal()
        self._scale = np.divide(1, diagonal, out=np.zeros(self.size), where=diagonal > 0)

    def diagonal(self) -> Floats:
        return np.asarray(self._matrix.diagonal())

    def link_strength(self) -> Floats:
        return np.asarray(abs(self._matrix - sparse.diags_array(self.diagonal())).sum(axis=1))

    def rows(self, sites: Ints | None = None) -> Sparse:
        return self._matrix if sites is None else compact(self._matrix[sites])

    def subtract_product(self, x: Floats, total: Floats) -> None:
        total -= self._matrix @ x

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self._matrix @ x)

    def sweep(self, x: Floats, b: Floats, key: int, backward: bool) -> None:
        matrix = self._matrix
        _sweep((matrix.indptr, matrix.indices, matrix.data), self._scale, x, b, key, backward)
