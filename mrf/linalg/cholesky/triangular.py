"""Solves with the factor and its transpose, in place and in elimination order."""

import numpy as np

from mrf.linalg.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, trsm
from mrf.linalg.cholesky.analysis import Fronts
from mrf.linalg.cholesky.elimination import extent
from mrf.runtime.kernels import kernel, vector_kernel
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats

_BLOCK_COLUMNS = 64  # set by trial


@vector_kernel
def _solve_vector(fronts: Fronts, factor: Floats, x: Floats, transposed: bool) -> None:
    work = np.empty(x.size)
    count = fronts.parent.size
    for step in range(count):
        front = count - 1 - step if transposed else step
        first, width, below = extent(fronts, front)
        height, rows = width + below, fronts.rows[fronts.row_start[front] :]
        for row in range(width):
            work[row] = x[first + row]
        for row in range(below):
            work[width + row] = x[rows[row]]
        for turn in range(width):
            column = width - 1 - turn if transposed else turn
            pivot = fronts.panel_start[front] + column * height + column
            entries, later = factor[pivot + 1 : pivot + height - column], work[column + 1 :]
            value = work[column]
            if transposed:
                for row in range(entries.size):
                    value -= entries[row] * later[row]
            x[first + column] = work[column] = value = value / factor[pivot]
            if not transposed:
                for row in range(entries.size):
                    later[row] -= value * entries[row]
        if not transposed:
            for row in range(below):
                x[rows[row]] = work[width + row]


@kernel
def _solve_block(fronts: Fronts, factor: Floats, x: Floats, sides: int, transposed: bool) -> None:
    """`x` is flat, with the `sides` values of one unknown together."""
    count = fronts.parent.size
    for step in range(count):
        front = count - 1 - step if transposed else step
        first, width, below = extent(fronts, front)
        height, rows = width + below, fronts.rows[fronts.row_start[front] :]
        panel, own = factor[fronts.panel_start[front] :], x[first * sides :]
        work = np.empty(below * sides)
        if not transposed:
            trsm(RIGHT, LOWER, TRANSPOSED, sides, width, panel, height, own, sides)
        if below and not transposed:
            gemm(
                PLAIN, TRANSPOSED, sides, below, width, 1.0,
                own, sides, panel[width:], height, 0.0, work, sides,
            )  # fmt: skip
        for row in range(below):
            shared, local = x[rows[row] * sides :], work[row * sides :]
            for side in range(sides):
                if transposed:
                    local[side] = shared[side]
                else:
                    shared[side] -= local[side]
        if below and transposed:
            gemm(
                PLAIN, PLAIN, sides, width, below, -1.0,
                work, sides, panel[width:], height, 1.0, own, sides,
            )  # fmt: skip
        if transposed:
            trsm(RIGHT, LOWER, PLAIN, sides, width, panel, height, own, sides)


def solve_triangular(fronts: Fronts, factor: Floats, x: Floats, *, transposed: bool) -> None:
    """Replace the contiguous vector or matrix `x` by L^-1 x, or by L'^-1 x."""
    if x.size == x.shape[0]:
        _solve_vector(fronts, factor, x.reshape(-1), transposed)
        return
    with serial_blas():
        for start in range(0, x.shape[1], _BLOCK_COLUMNS):
            block = np.ascontiguousarray(x[:, start : start + _BLOCK_COLUMNS])
            _solve_block(fronts, factor, block.reshape(-1), block.shape[1], transposed)
            if block.size < x.size:
                x[:, start : start + _BLOCK_COLUMNS] = block
