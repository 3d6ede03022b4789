"""Large dense products on our own threads, in blocks that do not depend on their number.

A block's leading zeros are skipped, which halves the work on a root that is triangular.
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.linalg import blas as scipy_blas
from scipy.linalg import lapack

from filters.models.matrices import Matrix
from mrf.linalg import blas
from mrf.runtime.threads import thread_map
from mrf.typing import Floats

_BLOCK = 256  # set by trial


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def product(left: Matrix, right: Floats) -> Floats:
    """left @ right."""
    if sparse.issparse(left) or right.shape[1] <= _BLOCK:
        return np.asarray(left @ right)
    out = np.empty((left.shape[0], right.shape[1]))

    def fill(span: slice) -> None:
        first = right[:, span].any(axis=1).argmax()
        out[:, span] = left[:, first:] @ right[first:, span]

    thread_map(fill, _blocks(out.shape[1])[::-1])
    return out


def gram(rows: Floats) -> Floats:
    """rows @ rows.T."""
    if len(rows) <= _BLOCK:
        return rows @ rows.T
    out = np.empty((len(rows), len(rows)))

    def fill(spans: tuple[slice, ...]) -> None:
        out[spans] = block = rows[spans[0]] @ rows[spans[1]].T
        out[spans[::-1]] = block.T

    thread_map(fill, combinations_with_replacement(_blocks(len(rows)), 2))
    return out


def divided(matrix: Floats, upper: Floats) -> Floats:
    """matrix @ inverse(upper)."""
    if not matrix.size:
        return matrix
    if len(matrix) <= _BLOCK:
        return np.asarray(scipy_blas.dtrsm(1.0, upper, matrix.T, trans_a=1).T)
    out, size, triangle = np.array(matrix, order="C"), len(upper), upper.ravel()

    def solve(span: slice) -> None:
        first, rows = int(out[span].any(axis=0).argmax()), out[span]
        operands = triangle[first * (size + 1) :], size, rows.ravel()[first:], size
        blas.trsm(blas.LEFT, blas.LOWER, blas.PLAIN, size - first, len(rows), *operands)

    thread_map(solve, _blocks(len(out))[::-1])
    return out


def factorise(matrix: Floats) -> bool:
    """Replace a symmetric C-ordered matrix by its upper Cholesky factor; False if not definite."""
    size, whole = len(matrix), matrix.ravel()
    if size <= 2 * _BLOCK:
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        matrix[:] = factor.T
        return not failed

    def reduce(done: int, start: int) -> None:
        """Take the finished rows out of one block of the next rows."""
        width, height = min(_BLOCK, size - start), min(_BLOCK, size - done)
        operands = whole[start:], size, whole[done:], size, 1.0, whole[done * size + start :], size
        blas.gemm(blas.PLAIN, blas.TRANSPOSED, width, height, done, -1.0, *operands)

    def solve(done: int, start: int) -> None:
        operands = whole[done * (size + 1) :], size, whole[done * size + start :], size
        blas.trsm(
            blas.RIGHT, blas.LOWER, blas.TRANSPOSED, min(_BLOCK, size - start), _BLOCK, *operands
        )

    for done in range(0, size, _BLOCK):
        thread_map(partial(reduce, done), range(done, size, _BLOCK))
        if not blas.potrf(blas.LOWER, min(_BLOCK, size - done), whole[done * (size + 1) :], size):
            return False
        thread_map(partial(solve, done), range(done + _BLOCK, size, _BLOCK))
        rows = matrix[done : done + _BLOCK, : done + _BLOCK]
        rows[:] = np.triu(rows, done)
    return True
