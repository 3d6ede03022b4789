"""Rank decisions that do not depend on units.

An entry counts as zero when it is the rounding left over from a cancellation, which is judged
against the terms that were added to make it and never against other entries. So a flat direction
stays flat however the states are scaled, and a tiny but real coefficient stays real.
"""

from dataclasses import dataclass

import numpy as np

from filters.models.matrices import Matrix
from mrf.runtime.kernels import kernel
from mrf.typing import Floats, Ints

_BALANCING_ROUNDS = 24  # set by trial
_WORK_A_CALL = 1e8  # so that Ctrl-C is seen


def rank_tolerance(size: int) -> float:
    """The cancellation beyond which nothing is left but the rounding of `size` terms."""
    return 2e-12 * size


@dataclass(frozen=True)
class Echelon:
    """For a matrix F: basis = F @ spanning, basis[pivots] = I, and F @ null = 0."""

    basis: Floats
    pivots: Ints
    spanning: Floats
    null: Floats


def clean_product(left: Matrix, right: Floats) -> Floats:
    """The product, with exact zeros where its terms cancel."""
    product = np.asarray(left @ right)
    product[np.abs(product) <= rank_tolerance(len(right)) * (abs(left) @ np.abs(right))] = 0
    return product


@kernel
def _eliminate(
    work: Floats, terms: Floats, pivots: Ints, largest: Floats, steps: int, tolerance: float
) -> bool:
    """Gauss-Jordan steps on rows [F' | I]; `terms` holds the size of what made each entry."""
    count, width = work.shape
    for _ in range(steps):
        row = 0
        for other in range(count):
            if largest[other] > largest[row]:
                row = other
        if largest[row] == 0:
            return True
        column = 0
        while abs(work[row, column]) != largest[row]:
            column += 1
        pivots[row], largest[row], pivot = column, 0.0, work[row, column]
        for entry in range(width):
            work[row, entry] /= pivot
            terms[row, entry] /= abs(pivot)
        for other in range(count):
            factor = work[other, column]
            if other == row or factor == 0:
                continue
            for entry in range(width):
                step = factor * work[row, entry]
                terms[other, entry] += abs(step)
                value = work[other, entry] - step
                work[other, entry] = value if abs(value) > tolerance * terms[other, entry] else 0.0
            if pivots[other] < 0:
                best = 0.0
                for entry in range(width - count):
                    best = max(best, abs(work[other, entry]))
                largest[other] = best
    return False


def _balance(matrix: Floats) -> tuple[Floats, Floats]:
    """Scales that even out the rows and columns, so that the largest entry is a good pivot."""
    sizes, rows = np.abs(matrix), np.ones(len(matrix))
    for _ in range(_BALANCING_ROUNDS):
        totals = rows @ sizes
        columns = 1 / np.where(totals > 0, totals, 1)
        totals = sizes @ columns
        rows = 1 / np.where(totals > 0, totals, 1)
        rows /= rows.max(initial=0)
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))


def column_echelon(matrix: Floats) -> Echelon:
    """Split the columns' combinations into those that span the range and those that vanish."""
    height, count = matrix.shape
    if not matrix.any():
        return Echelon(np.zeros((height, 0)), np.zeros(0, int), np.zeros((count, 0)), np.eye(count))
    rows, columns = _balance(matrix)
    work = np.ascontiguousarray(np.hstack([(rows[:, None] * matrix * columns).T, np.eye(count)]))
    terms, pivots = np.abs(work), np.full(count, -1)
    largest = terms[:, :height].max(axis=1)
    steps, tolerance = int(_WORK_A_CALL / work.size) + 1, rank_tolerance(max(height, count))
    while not _eliminate(work, terms, pivots, largest, steps, tolerance):
        pass
    leading = np.argsort(pivots)[np.count_nonzero(pivots < 0) :]
    combinations = work[:, height:].T * columns[:, None]
    scale = rows[pivots[leading]]
    return Echelon(
        basis=work[leading, :height].T / rows[:, None] * scale,
        pivots=pivots[leading],
        spanning=combinations[:, leading] * scale,
        null=combinations[:, pivots < 0] / columns[pivots < 0],
    )
