"""An incomplete Cholesky factor that checks itself, for states in fine-to-coarse order.

In that order both the factor and its inverse have a few large entries a row, so dropping the rest
costs little accuracy (Schaefer, Sullivan and Owhadi, 2021).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mrf.errors import ConvergenceError
from mrf.linalg import conjugate_gradients
from mrf.linalg.entries import as_sparse, identity
from mrf.linalg.rows import Accumulator, Rows, add_scaled, built_in_steps, squared_lengths
from mrf.runtime.kernels import kernel, vector_kernel
from mrf.typing import Floats, Ints, Sparse

LOOSEST_DROP = 1e-6  # of the pivot; `checked` tightens it where that is not enough
ROOT_DROP = 1e-3  # of the diagonal entry, so a dropped entry is a millionth of a variance
_TIGHTEST_DROP = 1e-14  # rounding
_WORST_RESIDUE, _GOOD_RESIDUE = 1e-2, 5e-4  # about the worst relative error of a variance
_SOLVE_TOLERANCE = 1e-10  # multigrid's default
_SOLVE_STEPS = 60  # at the worst residue, five would do
_PROBE_ERROR = 1e-6  # of a unit normal: far above the tolerance, and under any null component


@dataclass(frozen=True)
class SplitPrecision:
    """G'G + rest, where G is upper triangular with sorted rows and may be empty."""

    root: Sparse
    rest: Sparse

    @classmethod
    def of(cls, matrix: Sparse) -> "SplitPrecision":
        return cls(sparse.csr_array(matrix.shape), as_sparse(matrix))

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self.root.T @ (self.root @ x) + self.rest @ x)

    def diagonal(self) -> Floats:
        squares = np.bincount(self.root.indices, self.root.data**2, self.root.shape[0])
        return np.asarray(squares + self.rest.diagonal())

    def matrix(self) -> Sparse:
        return as_sparse(self.root.T @ self.root + self.rest)


@kernel
def _eliminate(
    out: Rows,
    start: int,
    stop: int,
    root: Rows,
    rest: Rows,
    units: Floats,
    drop: float,
    row: Accumulator,
    queues: Ints,
    places: Ints,
) -> int:
    """Factorise rows, each from the earlier rows of the factor and of the root that reach it.

    `queues[part, 0, column]` heads the list, linked by `queues[part, 1]`, of the rows whose next
    entry, at `places[part]`, lies in that column. Part 0 is the factor and part 1 the root.
    """
    for pivot in range(start, stop):
        end = np.int64(out.starts[pivot])
        if end + units.size - pivot > out.values.size:
            return pivot
        first, last = np.int64(rest.starts[pivot]), np.int64(rest.starts[pivot + 1])
        while first < last and rest.columns[first] < pivot:
            first += 1
        count = add_scaled(row, pivot, np.uint64(0), rest, first, last, 1.0)
        floor = 0.0
        if root.starts[pivot + 1] > root.starts[pivot]:
            floor, places[1, pivot] = root.values[root.starts[pivot]] ** 2, root.starts[pivot]
            queues[1, 1, pivot], queues[1, 0, pivot] = queues[1, 0, pivot], pivot
        for part in range(2):
            rows, sign = (root, 1.0) if part else (out, -1.0)
            other = queues[part, 0, pivot]
            while other >= 0:
                first, last = places[part, other], np.int64(rows.starts[other + 1])
                count = add_scaled(row, pivot, count, rows, first, last, sign * rows.values[first])
                following = queues[part, 1, other]
                if first + 1 < last:
                    places[part, other], column = first + 1, rows.columns[first + 1]
                    queues[part, 1, other], queues[part, 0, column] = queues[part, 0, column], other
                other = following
        diagonal = max(abs(row.sums[pivot]), floor)  # the true pivot is at least the root's
        row.sums[pivot], least, kept = 0.0, drop * diagonal * units[pivot], end + 1
        for place in range(count):
            column = row.used[place]
            if abs(row.sums[column]) * units[column] > least:
                slot = kept
                while slot > end + 1 and out.columns[slot - 1] > column:
                    out.columns[slot] = out.columns[slot - 1]
                    slot -= 1
                out.columns[slot] = column
                kept += 1
        out.columns[end], out.values[end] = pivot, math.sqrt(diagonal)
        for entry in range(end + 1, kept):
            out.values[entry] = row.sums[out.columns[entry]] / out.values[end]
        for place in range(count):
            row.sums[row.used[place]] = 0.0
        out.starts[pivot + 1] = kept
        if kept > end + 1:
            places[0, pivot], column = end + 1, out.columns[end + 1]
            queues[0, 1, pivot], queues[0, 0, column] = queues[0, 0, column], pivot
    return stop


@vector_kernel
def _divide(factor: Rows, x: Floats) -> None:
    """Replace x by (F'F)^-1 x."""
    one = np.uint64(1)
    for row in range(x.size):
        x[row] = value = x[row] / factor.values[factor.starts[row]]
        for entry in range(factor.starts[row] + one, factor.starts[row + 1]):
            x[factor.columns[entry]] -= factor.values[entry] * value
    for row in range(x.size - 1, -1, -1):
        value = x[row]
        for entry in range(factor.starts[row] + one, factor.starts[row + 1]):
            value -= factor.values[entry] * x[factor.columns[entry]]
        x[row] = value / factor.values[factor.starts[row]]


@kernel
def _substitute(
    out: Rows,
    start: int,
    stop: int,
    triangle: Rows,
    upper: bool,
    right: Rows,
    least: Floats,
    row: Accumulator,
) -> int:
    """Rows of T^-1 R in the order in which they are found: from the last, if T is upper."""
    size = least.size
    for turn in range(start, stop):
        index, end = size - 1 - turn if upper else turn, np.int64(out.starts[turn])
        if end + row.sums.size > out.values.size:
            return turn
        first, last = right.starts[index], right.starts[index + 1]
        count, diagonal = add_scaled(row, turn, np.uint64(0), right, first, last, 1.0), 0.0
        for entry in range(triangle.starts[index], triangle.starts[index + 1]):
            other = np.int64(triangle.columns[entry])
            if other == index:
                diagonal = triangle.values[entry]
                continue
            found = size - 1 - other if upper else other
            first, last = out.starts[found], out.starts[found + 1]
            count = add_scaled(row, turn, count, out, first, last, -triangle.values[entry])
        for place in range(count):
            column = row.used[place]
            out.columns[end], out.values[end] = column, row.sums[column] / diagonal
            end += abs(out.values[end]) >= least[index]
            row.sums[column] = 0.0
        out.starts[turn + 1] = end
    return stop


def sparse_solve(triangle: Rows, right: Sparse, least: Floats, *, upper: bool = True) -> Sparse:
    """T^-1 R without the entries of row i that are under `least[i]`; rows are left unsorted."""
    size, width = right.shape
    arguments = triangle, upper, Rows.of(right), least, Accumulator.of(width)
    found = built_in_steps(
        size, width, lambda out, a, b: _substitute(out, a, b, *arguments)
    ).matrix(width)
    return found[np.arange(size)[::-1]] if upper else found


def inverse_root(factor: Rows) -> Sparse:
    """H with HH' close to (F'F)^-1."""
    return sparse_solve(factor, identity(factor.size), ROOT_DROP / factor.leading())


class IncompleteCholesky:
    """F with F'F close to a precision, by dropping entries under `drop` times their pivot.

    `residue` is what four steps of refinement leave of a random error, in the energy norm.
    """

    def __init__(
        self, precision: SplitPrecision, components: int, drop: float = LOOSEST_DROP
    ) -> None:
        self.precision, self.drop = precision, drop
        diagonal = precision.diagonal()
        self._scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        # Components may be in different units.
        units = 1 / np.median(self._scales.reshape(-1, components), axis=0)
        size = diagonal.size
        arguments = (
            Rows.of(precision.root), Rows.of(precision.rest), np.tile(units, size // components),
            drop, Accumulator.of(size), np.full((2, 2, size), -1), np.zeros((2, size), np.int64),
        )  # fmt: skip
        self.rows = built_in_steps(size, size, lambda out, a, b: _eliminate(out, a, b, *arguments))

    @classmethod
    def checked(
        cls, precision: SplitPrecision, components: int, drop: float = LOOSEST_DROP
    ) -> "IncompleteCholesky":
        """The factor, with `drop` tightened until it passes its check."""
        while not (factor := cls(precision, components, drop)).is_accurate:
            if drop <= _TIGHTEST_DROP:
                raise ConvergenceError(
                    "the information matrix is too ill-conditioned to factorise; add a prior or "
                    "more process noise, or use filters.SquareRoot() on a smaller grid"
                )
            del factor
            drop = max(drop / 100, _TIGHTEST_DROP)
        return factor

    def _probe(self) -> Floats:
        return np.random.default_rng(0).standard_normal(self._scales.size) / self._scales

    def _preconditioned(self, x: Floats) -> Floats:
        x = x.copy()
        _divide(self.rows, x)
        return x

    @cached_property
    def residue(self) -> float:
        error, energy = self._probe(), 1.0
        for step in range(5):
            force = self.precision @ error
            energy = float(np.sum(error * force))
            if step == 4 or not 0 < energy < math.inf:
                break
            error = (error - self._preconditioned(force)) / math.sqrt(energy)
        return math.sqrt(energy) if energy >= 0 else math.inf

    @property
    def is_accurate(self) -> bool:
        return self.residue <= _WORST_RESIDUE

    @property
    def next_drop(self) -> float:
        """Where the next frame should start."""
        return min(LOOSEST_DROP, self.drop * (10 if self.residue < _GOOD_RESIDUE else 1))

    def is_surely_definite(self) -> bool:
        """Whether a random state comes back from its product, as none does along a null space."""
        probe = self._probe()
        try:
            found = self.solve(self.precision @ probe) if self.is_accurate else np.inf
        except ConvergenceError:
            return False
        return bool(np.max(abs(found - probe) * self._scales) < _PROBE_ERROR)

    def solve(self, right: Floats) -> Floats:
        """The precision's own inverse times a vector, by conjugate gradients."""
        x, converged = conjugate_gradients.solve(
            self.precision.__matmul__, self._preconditioned, right, _SOLVE_TOLERANCE, _SOLVE_STEPS
        )
        if not converged:
            raise ConvergenceError("the solve did not converge; the model is near singular")
        return x

    def variances(self) -> Floats:
        """The diagonal of the inverse, without the entries of its root under `ROOT_DROP`."""
        return squared_lengths(Rows.of(inverse_root(self.rows)))

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.rows.leading()).sum())
