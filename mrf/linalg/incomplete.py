"""An incomplete Cholesky factor that checks itself, for states in fine-to-coarse order.

In that order both the factor and its inverse have a few large entries a row, so dropping the rest
costs little accuracy (Schaefer, Sullivan and Owhadi, 2021).
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from scipy import sparse

from mrf.errors import ConvergenceError
from mrf.linalg import conjugate_gradients
from mrf.linalg.entries import as_sparse, identity
from mrf.linalg.panels import (
    Accumulator,
    Panels,
    add_mixed,
    built_in_steps,
    eight_rows,
    invert_block,
    padded,
    quotient,
    random_signs,
    slot_of,
    weighted,
)
from mrf.runtime.kernels import kernel
from mrf.runtime.lanes import LANES, any_above, load, repeated, store
from mrf.typing import Floats, Ints, Sparse

USUAL_DROP = 1e-6  # of the pivot; `checked` tightens it where that is not enough
_BY_STDS = 10  # this much looser a drop by stds leaves about the same residue on a thin plate
_LOOSEST_DROP = 1e-2  # reached only where the stds that were given are far too large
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
    #: G as panels, shared with the sums that are made from this. It may be cleared to save memory.
    cache: dict[str, Panels] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, matrix: Sparse) -> "SplitPrecision":
        return cls(sparse.csr_array(matrix.shape), as_sparse(matrix))

    @property
    def triangle(self) -> Panels:
        """G."""
        if (panels := self.cache.get("G")) is None:
            panels = self.cache["G"] = Panels.of(self.root, triangular=True)
        return panels

    def predicted(self, x: Floats) -> Floats:
        """G'G x."""
        return self.triangle.times(self.triangle.times(x), transposed=True)

    def __matmul__(self, x: Floats) -> Floats:
        if not self.root.nnz:
            return np.asarray(self.rest @ x)
        forces = self.predicted(x)
        if self.rest.nnz:
            forces += self.rest @ x
        return forces

    def plus(self, added: Sparse) -> "SplitPrecision":
        rest = as_sparse(self.rest + added if self.rest.nnz else added)
        return SplitPrecision(self.root, rest, self.cache)

    def diagonal(self) -> Floats:
        squares = np.bincount(self.root.indices, self.root.data**2, self.root.shape[0])
        return np.asarray(squares + self.rest.diagonal())

    def matrix(self) -> Sparse:
        return as_sparse(self.root.T @ self.root + self.rest)


@kernel
def _eliminate(
    out: Panels,
    start: int,
    stop: int,
    root: Panels,
    rest: tuple[Ints, Ints, Floats],
    units: Floats,
    caps: Floats,
    drop: float,
    panel: Accumulator,
    queues: Ints,
) -> int:
    """Factorise panels, each from the earlier panels of the factor and of the root that reach it.

    `queues[part, 0, p]` heads the list, linked by `queues[part, 1]`, of the panels whose next
    entry, at `queues[part, 2]`, lies in the columns of panel p. Part 0 is the factor, 1 the root.
    """
    weights, inverse, least = np.empty((LANES, LANES)), np.empty((LANES, LANES)), np.empty(LANES)
    bits, words = (
        np.zeros(units.size // 64 + 1, np.int64),
        np.zeros(units.size // 4096 + 1, np.int64),
    )
    base, sums, end = panel.slots.max() + 1, panel.sums, np.int64(out.spans.max())
    for index in range(start, stop):
        own, count = LANES * index, 0
        if end + units.size - own > len(out.values):
            return index
        for lane in range(LANES):
            count = slot_of(panel, base, count, own + lane)[1]
        for lane in range(min(LANES, out.height - own)):
            for entry in range(rest[0][own + lane], rest[0][own + lane + 1]):
                if rest[1][entry] >= own:
                    slot, count = slot_of(panel, base, count, rest[1][entry])
                    sums[slot, lane] += rest[2][entry]
        queues[1, 2, index] = root.spans[index, 0]
        queues[1, 1, index], queues[1, 0, index] = queues[1, 0, index], index
        for part in range(2):
            rows, sign = (root, 1.0) if part else (out, -1.0)
            other = queues[part, 0, index]
            while other >= 0:
                first = entry = queues[part, 2, other]
                last, weights[:] = np.int64(rows.spans[other, 1]), 0.0
                while entry < last and rows.columns[entry] < own + LANES:
                    for lane in range(LANES):
                        weights[lane, rows.columns[entry] % LANES] = sign * rows.values[entry, lane]
                    entry += 1
                count = add_mixed(panel, base, count, weights, rows, first, last)
                following = queues[part, 1, other]
                if entry < last:
                    queues[part, 2, other], to = entry, rows.columns[entry] // LANES
                    queues[part, 1, other], queues[part, 0, to] = queues[part, 0, to], other
                other = following
        for lane in range(LANES):
            for column in range(LANES):
                value = sums[column, lane] if column >= lane else 0.0
                for inner in range(lane if column >= lane else 0):
                    value -= out.values[end + lane, inner] * out.values[end + column, inner]
                if column == lane:  # the true pivot is at least the root's
                    floor = root.values[np.int64(root.spans[index, 0]) + lane, lane]
                    value = max(abs(value), floor**2)
                    pivot = math.sqrt(value)
                    least[lane] = drop * min(value * units[own + lane], caps[own + lane]) / pivot
                out.values[end + column, lane] = value / pivot if column >= lane else 0.0
            out.columns[end + lane] = own + lane
        invert_block(out.values, end, weights)
        for lane in range(LANES):
            for column in range(LANES):
                inverse[lane, column] = weights[column, lane]
        out.spans[index, 0], spread, floors = end, eight_rows(inverse, 0), load(least, 0)
        end += LANES
        for slot in range(LANES, count):
            lanes, column = weighted(spread, sums, slot, repeated(0.0)), panel.used[slot]
            store(sums, slot, lanes)
            kept = np.int64(any_above(abs(lanes) * units[column], floors))
            bits[column >> 6] |= kept << (column & 63)
            words[column >> 12] |= kept << (column >> 6 & 63)
        for group in range(own >> 12, words.size):  # two levels of bits sort the kept columns
            while words[group]:
                word = 64 * group + trailing_zeros(words[group])
                words[group] &= words[group] - 1
                while bits[word]:
                    out.columns[end] = found = 64 * word + trailing_zeros(bits[word])
                    bits[word] &= bits[word] - 1
                    store(out.values, end, load(sums, panel.slots[found] - base))
                    end += 1
        for slot in range(count):
            store(sums, slot, repeated(0.0))
        out.spans[index, 1], base, first = end, base + count, np.int64(out.spans[index, 0]) + LANES
        if first < end:
            queues[0, 2, index], to = first, out.columns[first] // LANES
            queues[0, 1, index], queues[0, 0, to] = queues[0, 0, to], index
    return stop


def inverse_root(factor: Panels, drop: float = ROOT_DROP) -> Panels:
    """H with HH' close to (F'F)^-1."""
    return quotient(factor, Panels.of(identity(factor.height)), drop / factor.diagonal())


class IncompleteCholesky:
    """F with F'F close to a precision, by dropping entries under `drop` times their pivot.

    An entry moves a variance by about its product with the two states' standard deviations. So
    where rough `stds` are known, that product decides, which keeps far less under a large gap.
    `residue` is what three steps of refinement leave of a random error, in the energy norm.
    """

    def __init__(
        self, precision: SplitPrecision, stds: Floats | None = None, drop: float = USUAL_DROP
    ) -> None:
        self.precision, self.stds, self.drop = precision, stds, drop
        diagonal, rest = precision.diagonal(), precision.rest
        self._scales, size = np.sqrt(np.where(diagonal > 0, diagonal, 1)), diagonal.size
        units, caps = np.ones((2, padded(size)))
        units[:size], caps[:size] = (1 / self._scales, np.inf) if stds is None else (stds, 1 / stds)
        arguments = (
            precision.triangle, (rest.indptr, rest.indices, rest.data), units, caps,
            drop * (1 if stds is None else _BY_STDS), Accumulator.of(size),
            np.full((2, 3, padded(size) // LANES), -1),
        )  # fmt: skip
        self.rows = built_in_steps(size, size, lambda out, a, b: _eliminate(out, a, b, *arguments))

    @classmethod
    def checked(
        cls, precision: SplitPrecision, stds: Floats | None = None, drop: float = USUAL_DROP
    ) -> "IncompleteCholesky":
        """The factor, with `drop` tightened until it passes its check."""
        while not (factor := cls(precision, stds, drop)).is_accurate:
            if drop <= _TIGHTEST_DROP:
                raise ConvergenceError(
                    "the information matrix is too ill-conditioned to factorise; add a prior or "
                    "more process noise, or use filters.SquareRoot() on a smaller grid"
                )
            drop = max(drop / (10 if factor.residue < 5 * _WORST_RESIDUE else 100), _TIGHTEST_DROP)
            del factor
        return factor

    def _probes(self) -> Floats:
        return random_signs(np.random.default_rng(0), self._scales.size) / self._scales[:, None]

    @cached_property
    def residue(self) -> float:
        errors, worst = self._probes(), 1.0
        with np.errstate(all="ignore"):
            for step in range(4):
                forces = self.precision @ errors
                energies = np.einsum("ij,ij->j", errors, forces)
                worst = float(abs(energies).max())
                if step == 3 or not 0 < energies.min() <= worst < math.inf:
                    break
                errors -= self.rows.divide(forces)
                errors /= np.sqrt(energies)
        return math.sqrt(worst) if energies.min() > -1e-20 else math.inf

    @property
    def is_accurate(self) -> bool:
        return self.residue <= _WORST_RESIDUE

    @property
    def next_drop(self) -> float:
        """Where the next frame should start."""
        is_good = self.residue < (_GOOD_RESIDUE if self.drop < USUAL_DROP else _GOOD_RESIDUE / 50)
        return min(_LOOSEST_DROP, self.drop * (10 if is_good else 1))

    def is_surely_definite(self) -> bool:
        """Whether a random state comes back from its product, as none does along a null space."""
        probe = np.random.default_rng(0).standard_normal(self._scales.size) / self._scales
        try:
            found = self.solve(self.precision @ probe) if self.is_accurate else np.inf
        except ConvergenceError:
            return False
        return bool(np.max(abs(found - probe) * self._scales) < _PROBE_ERROR)

    def solve(self, right: Floats) -> Floats:
        """The precision's own inverse times a vector, by conjugate gradients."""
        x, converged = conjugate_gradients.solve(
            self.precision.__matmul__, self.rows.divide, right, _SOLVE_TOLERANCE, _SOLVE_STEPS
        )
        if not converged:
            raise ConvergenceError("the solve did not converge; the model is near singular")
        return x

    def refined(self, right: Floats, accuracy: float) -> Floats:
        """The inverse times columns, by a fixed number of steps: one symmetric operator."""
        x, error = self.rows.divide(right), self.residue
        while error > accuracy:
            x, error = x + self.rows.divide(right - self.precision @ x), error * self.residue
        return x

    def variances(self) -> Floats:
        """The diagonal of the inverse, without the entries of its root under `ROOT_DROP`."""
        return inverse_root(self.rows).squared_lengths()
