"""The sparse Cholesky factor and what it answers."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from mrf import checks
from mrf.errors import InputError, NotPositiveDefiniteError, UndeterminedError
from mrf.linalg.cholesky.analysis import Analysis
from mrf.linalg.cholesky.elimination import factorise
from mrf.linalg.cholesky.inversion import selected_inverse
from mrf.linalg.cholesky.triangular import solve_triangular
from mrf.linalg.entries import find_entries, symmetric
from mrf.runtime.memory import require_memory
from mrf.runtime.streams import NO_NOISE, fill_normal
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats, Ints, MatrixLike, Shape, Sparse

# A direction v is null if v'Qv is below this share of v'Dv, D being the diagonal of Q: rounding
# Q's entries moves v'Qv by nearly as much.
NULL_ENERGY = 16 * float(np.finfo(np.float64).eps)
_CLEARLY_NEGATIVE = -64 * NULL_ENERGY  # a margin over rounding, set by trial
_CLEARLY_POSITIVE_PIVOT = 1e-2  # of the diagonal; smaller ones are probed
_PROBES = 8  # they give an energy to within a factor of two
_NULL_COMPONENT = 1e-8  # the root of the rounding unit


class Cholesky:
    """The factor P Q P' = L L' of a sparse symmetric positive definite matrix Q.

    Parameters
    ----------
    matrix : array or sparse matrix
    analysis : Analysis, optional
        Made for a pattern that holds the matrix's, to save repeating that work.
    shape : tuple of int, optional
        The grid that the unknowns lie on, for the ordering.
    semidefinite : bool
        Accept a singular matrix. The factor then stands for a generalised inverse, which gives
        the right mean and variance to every quantity that Q determines.
    null : (n, k) array, optional
        Independent directions that Q is known to leave free. They are pinned at unknowns that lie
        far apart, which keeps more digits than pinning them where the elimination ends.

    Raises
    ------
    NotPositiveDefiniteError
        If Q has a negative direction.
    UndeterminedError
        If Q is singular to working precision, whatever the units of its unknowns.
    TooLargeError
        If the factor would not fit in memory.
    """

    def __init__(
        self,
        matrix: MatrixLike,
        analysis: Analysis | None = None,
        *,
        shape: Shape | None = None,
        semidefinite: bool = False,
        null: ArrayLike | None = None,
    ) -> None:
        matrix = symmetric("the matrix", matrix)
        self.analysis = Analysis(matrix, shape) if analysis is None else analysis
        self.size: int = matrix.shape[0]
        require_memory(
            self.analysis.bytes_needed,
            f"the Cholesky factor of {self.size:,} unknowns",
            'use a coarser grid, or method="multigrid" for a mean and "monte_carlo" for a std',
        )
        values = self._lower_values(matrix)
        diagonal = matrix.diagonal()
        unheld = np.repeat(diagonal == 0, np.diff(matrix.indptr))
        if (diagonal < 0).any() or matrix.data[unheld].any():
            raise NotPositiveDefiniteError(
                f"the matrix is not positive semidefinite: its diagonal falls to {diagonal.min():g}"
            )
        if not diagonal.all():  # an unknown without links is pinned in the units of the others
            typical = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
            diagonal = np.where(diagonal > 0, diagonal, typical)
        self._diagonal = diagonal[self.analysis.order]
        # A penalty on one unknown pins a null direction, and moves no determined quantity.
        self._penalties = np.zeros(self.size)
        with serial_blas():
            if null is not None and np.size(null):
                known = self._columns("null", null).reshape(self.size, -1)
                pins = linalg.qr(known.T, mode="r", pivoting=True)[1][: known.shape[1]]
                ranks = self.analysis.rank[pins]
                self._penalties[ranks] = self._diagonal[ranks]
            self._factor = factorise(self.analysis, values, self._diagonal, self._penalties)
            while (lost := self._first_lost_pivots()).any():
                self._penalties[lost] += self._diagonal[lost]
                del self._factor
                self._factor = factorise(self.analysis, values, self._diagonal, self._penalties)
        self.nullity = int(np.count_nonzero(self._penalties))
        if self.nullity:
            self._refuse_indefinite(matrix)
            if not semidefinite:
                raise UndeterminedError(
                    f"the matrix is singular to working precision: {self.nullity} of its "
                    f"{self.size} directions are undetermined"
                )

    def _lower_values(self, matrix: Sparse) -> Floats:
        pattern = self.analysis.pattern
        if matrix.shape != pattern.shape:
            raise InputError(f"the analysis is for shape {pattern.shape}, not {matrix.shape}")
        values = matrix.data
        same_rows = np.array_equal(matrix.indptr, pattern.indptr)
        if not (same_rows and np.array_equal(matrix.indices, pattern.indices)):
            entries = matrix.tocoo()
            places = find_entries(pattern, entries.row, entries.col)
            if entries.data[places < 0].any():
                raise InputError("the matrix has entries outside the pattern that was analysed")
            values = np.zeros(pattern.nnz + 1)
            values[places] = entries.data
        return np.asarray(values[self.analysis.entry_source])

    def _root_pivots(self) -> Floats:
        fronts = self.analysis.fronts
        width = np.diff(fronts.columns)
        step = np.repeat(width + np.diff(fronts.row_start) + 1, width)
        within = np.arange(self.size) - np.repeat(fronts.columns[:-1], width)
        return np.asarray(self._factor[np.repeat(fronts.panel_start[:-1], width) + step * within])

    def _cancellations(self) -> Floats:
        """By what factor each pivot is smaller than the terms that it is the sum of.

        Pivot k is v'Qv for v = L'^-1 e_k L_kk, and random probes z give v'Dv over that as the
        mean square of entry k of L^-1 D^(1/2) z.
        """
        probes = np.random.default_rng(0).uniform(-1, 1, (self.size, _PROBES))
        probes *= np.sqrt(3 * self._diagonal)[:, None]
        solve_triangular(self.analysis.fronts, self._factor, probes, transposed=False)
        return np.asarray(np.einsum("ij,ij->i", probes, probes) / _PROBES)

    def _first_lost_pivots(self) -> Bools:
        """Pivots that are positive by rounding alone; of each front, the first."""
        suspect: Bools = self._root_pivots() ** 2 < _CLEARLY_POSITIVE_PIVOT * self._diagonal
        if not suspect.any():
            return suspect
        suspect &= self._cancellations() * NULL_ENERGY > 1
        candidates = np.flatnonzero(suspect)
        front = np.searchsorted(self.analysis.fronts.columns, candidates, side="right")
        suspect[candidates[1:][np.diff(front) == 0]] = False
        return suspect

    def _null_vectors(self, mixtures: Floats) -> Floats:
        pinned = self.held
        forces = np.zeros((self.size, mixtures.shape[1]))
        forces[pinned] = np.sqrt(self.springs[pinned])[:, None] * mixtures
        return self.solve(forces)

    @property
    def _mixtures(self) -> Floats:
        return np.random.default_rng(0).standard_normal((self.nullity, 2))

    @cached_property
    def _null_probes(self) -> Floats:
        return self._null_vectors(self._mixtures)

    def _refuse_indefinite(self, matrix: Sparse) -> None:
        with np.errstate(all="ignore"):
            vectors = self._null_probes if np.isfinite(self._penalties).all() else np.nan
            if np.isfinite(vectors).all():
                energy = np.sum(vectors * (matrix @ vectors), axis=0)
                scale = self._diagonal[self.analysis.rank] @ np.square(vectors)
                if (energy >= _CLEARLY_NEGATIVE * scale).all():
                    return
        raise NotPositiveDefiniteError(
            "the matrix is not positive semidefinite: it has a direction of negative energy"
        )

    @property
    def held(self) -> Ints:
        """One unknown for each null direction; the matrix without them is positive definite."""
        return np.sort(self.analysis.order[self._penalties > 0])

    def null_space(self) -> Floats:
        """A basis of the null space, as `nullity` columns."""
        require_memory(24.0 * self.size * self.nullity, "the null space", "use `undetermined`")
        return (
            self._null_vectors(np.eye(self.nullity)) if self.nullity else np.zeros((self.size, 0))
        )

    def undetermined(self, functionals: Sparse | None = None, fixed: Floats | None = None) -> Bools:
        """Whether each unknown, or each row of `functionals`, varies along the null space.

        `fixed` has orthonormal mixtures of the columns of `null_space()` that do not count.
        """
        if self.nullity == (0 if fixed is None else fixed.shape[1]):
            return np.zeros(self.size if functionals is None else functionals.shape[0], np.bool_)
        unit = 1 / np.sqrt(self._diagonal[self.analysis.rank])[:, None]
        change = self._null_probes
        if fixed is not None:
            change = self._null_vectors(self._mixtures - fixed @ (fixed.T @ self._mixtures))
        rounding = _NULL_COMPONENT * unit * np.abs(change / unit).max(axis=0)
        if functionals is not None:
            change, rounding = functionals @ change, abs(functionals) @ rounding
        return np.asarray((np.abs(change) > rounding).any(axis=1))

    @property
    def log_determinant(self) -> float:
        """log det Q; minus infinity if Q is singular."""
        return -np.inf if self.nullity else self.held_log_determinant

    @property
    def springs(self) -> Floats:
        """What was added to the diagonal of the `held` unknowns: Q + diag(springs) = L L'."""
        return self._penalties[self.analysis.rank]

    @property
    def held_log_determinant(self) -> float:
        """log det(Q + diag(springs))."""
        return 2 * float(np.log(self._root_pivots()).sum())

    @property
    def determinant_rounding(self) -> float:
        """About how far rounding may have moved `held_log_determinant`."""
        return float(np.finfo(np.float64).eps * self._cancellations().sum())

    def _columns(self, name: str, value: ArrayLike) -> Floats:
        array = checks.floats(name, value)
        if array.ndim not in (1, 2) or array.shape[0] != self.size:
            raise InputError(f"{name} must have {self.size} rows, but has shape {array.shape}")
        return array

    def solve(self, right_side: ArrayLike) -> Floats:
        """Q^-1 b, for a vector or for each column of a matrix."""
        x = self._columns("the right side", right_side).take(self.analysis.order, axis=0)
        solve_triangular(self.analysis.fronts, self._factor, x, transposed=False)
        solve_triangular(self.analysis.fronts, self._factor, x, transposed=True)
        return x.take(self.analysis.rank, axis=0)

    def correlate(self, white: ArrayLike) -> Floats:
        """P' L'^-1 z, which has covariance Q^-1 if z (or each of its columns) is white noise."""
        x = self._columns("the white noise", white)
        solve_triangular(self.analysis.fronts, self._factor, x, transposed=True)
        return x.take(self.analysis.rank, axis=0)

    def draw(self, information: Floats, key: int) -> Floats:
        """A draw of N(Q^-1 b, Q^-1) from the stream `key`, or its mean for `NO_NOISE`."""
        x = information.take(self.analysis.order)
        solve_triangular(self.analysis.fronts, self._factor, x, transposed=False)
        if key != NO_NOISE:
            white = np.empty(self.size)
            fill_normal(key, 0, white)
            x += white
        solve_triangular(self.analysis.fronts, self._factor, x, transposed=True)
        return x.take(self.analysis.rank)

    @cached_property
    def _inverse(self) -> Sparse:
        """The inverse on the analysed pattern, each pair on one side of the diagonal only."""
        pattern = self.analysis.pattern
        values = np.zeros(pattern.nnz)
        with serial_blas():
            values[self.analysis.entry_source] = selected_inverse(self.analysis, self._factor)
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def variances(self) -> Floats:
        """The diagonal of Q^-1, exactly, by selected inversion."""
        return np.asarray(self._inverse.diagonal())

    def covariances(self, rows: ArrayLike, columns: ArrayLike) -> Floats:
        """Entries of Q^-1, which must lie within the analysed pattern."""
        first, second = np.broadcast_arrays(np.asarray(rows), np.asarray(columns))
        swap = self.analysis.rank[first] > self.analysis.rank[second]
        places = find_entries(
            self._inverse, np.where(swap, second, first), np.where(swap, first, second)
        )
        if (places < 0).any():
            raise InputError("a covariance outside the analysed pattern takes a solve")
        return np.asarray(self._inverse.data[places])

    def __repr__(self) -> str:
        return f"Cholesky({self.size:,} unknowns, {self.analysis.entries:,} entries)"
