"""The hierarchy, its cycle, and conjugate gradients preconditioned with that cycle."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import ConvergenceError, InputError, NotPositiveDefiniteError
from mrf.linalg import conjugate_gradients
from mrf.linalg.bands import Bands
from mrf.linalg.cholesky.factor import NULL_ENERGY, Cholesky
from mrf.linalg.conjugate_gradients import dot, iterates
from mrf.linalg.entries import symmetric
from mrf.linalg.multigrid.levels import GraphCoarsening, Level, grid_levels, typical_reach
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.runtime.streams import NO_NOISE, substream
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats, MatrixLike, Shape

_SMALL = 400  # unknowns, whose factor costs no more than a cycle
_STALLED_CYCLES = 10  # three times the usual autocorrelation time
_TWO_VISITS = 0.4  # coarse unknowns over fine; above this a W-cycle would not be linear in cost
_MOST_ITERATIONS = 500  # ten to thirty are usual
_GRID_REACH, _PROFILE_REACH = 8, 3  # cells; links that are typically longer do not follow the grid
_QUICK_CYCLES, _PROBE_CYCLES = 2.5, 12  # a graph's levels are learnt until a probe finds that time
_TEST_VECTORS = 12  # a few more than the ten quadratics of a volume
# Coarse unknowns over fine, in each trial. At a fifth, a plate's aggregate holds six quadratics.
_SHARES = (0.2, 0.2, 0.2, 0.2, 0.3, 0.3)
_INVERSE_STEPS, _INVERSE_TOLERANCE = 3, 1e-2  # of conjugate gradients; set by trial


class Multigrid:
    """A hierarchy of Galerkin matrices P'QP for a sparse positive definite Q.

    Without noise its cycle is a solver. With noise every step is a Gibbs update in a subspace,
    so the cycle leaves the Gaussian with precision Q invariant (Goodman and Sokal, 1989).

    Parameters
    ----------
    matrix : array or sparse matrix
    shape : tuple of int, optional
        The grid that the unknowns lie on. Without one, coarse levels follow the matrix's graph,
        by aggregation; where that mixes slowly, as for a plate, they are learnt from the matrix.
    """

    def __init__(
        self, matrix: MatrixLike | Bands, shape: Shape | None = None, _creased: Bools | None = None
    ) -> None:
        level = (
            matrix if isinstance(matrix, Bands) else SparseLevel(symmetric("the matrix", matrix))
        )
        self._matrix, self.size = level, level.size
        grid = level.grid if isinstance(level, Bands) else shape or (self.size,)
        if math.prod(grid) != self.size:
            raise InputError(f"shape {grid} does not fit a matrix of {self.size} rows")
        reach = typical_reach(level, grid)
        smooth = reach > 1
        # Each way on every level. These give the least work for a solve or an independent draw.
        self._sweeps = 2 if smooth or len(grid) < 3 else 1
        self._noisy_sweeps = self._sweeps + smooth
        # A whole membrane gains nothing from a second visit to the coarser levels.
        self._two_visits = 0.0 if isinstance(level, Bands) and not smooth else _TWO_VISITS
        if isinstance(level, Bands) or reach <= (_GRID_REACH if grid[1:] else _PROFILE_REACH):
            self._use(grid_levels(level, grid, smooth, _creased))
        else:
            self._learn(level)
        # A precise sum of many nodes stalls every sweep, and a small field has it in its precision.
        if self.size <= _SMALL and self.autocorrelation_time() > _STALLED_CYCLES:
            self._use([])

    def _use(self, levels: list[Level]) -> None:
        coarsest = levels[-1].transfer.coarse if levels else self._matrix
        # Splines cut short by a fault or a hole may be linearly dependent, which does no harm.
        self._levels, self._coarsest = levels, Cholesky(coarsest.rows(), semidefinite=True)

    @serial_blas()
    def _learn(self, finest: SparseLevel) -> None:
        """Try plain aggregates, then patches too, and then ever smoother test vectors."""
        graph, constant = GraphCoarsening(finest), np.ones((1, self.size))
        diagonal = np.where(finest.diagonal() > 0, finest.diagonal(), 1)
        vectors = np.random.default_rng(0).normal(size=(_TEST_VECTORS, self.size)) / diagonal**0.5
        best: tuple[float, list[Level], int] | None = None
        for trial, share in enumerate(_SHARES):
            if trial > 1:
                vectors = self._smoother(vectors, diagonal)
            self._sweeps = self._noisy_sweeps = 1 if trial else 2  # patches do the work of many
            self._use(
                graph.levels(vectors if trial > 1 else constant, share, has_patches=trial > 0)
            )
            time = self.autocorrelation_time(_PROBE_CYCLES)
            if best is None or time < best[0]:
                best = time, self._levels, self._sweeps
            if time <= _QUICK_CYCLES:
                return
        assert best is not None
        self._use(best[1])
        self._sweeps = self._noisy_sweeps = best[2]

    def _smoother(self, vectors: Floats, diagonal: Floats) -> Floats:
        """A step of inverse iteration by the present cycle, with results of unit energy."""

        def cycled(force: Floats) -> Floats:
            self.cycle(x := np.zeros(self.size), force)
            return x

        product, effort = self._matrix.__matmul__, (_INVERSE_TOLERANCE, _INVERSE_STEPS)
        found = np.array(
            [conjugate_gradients.solve(product, cycled, diagonal * v, *effort)[0] for v in vectors]
        )
        energies, turn = np.linalg.eigh(found @ (self._matrix @ found.T))
        floor = NULL_ENERGY * abs(energies).max()
        return (turn / np.sqrt(np.maximum(energies, floor))).T @ found if floor else vectors

    def cycle(self, x: Floats, b: Floats, key: int = NO_NOISE) -> None:
        """One cycle on the flat `x` in place: towards Q^-1 b, or with a `key` a Markov step."""
        self._cycle(0, x, b, key, self._sweeps if key == NO_NOISE else self._noisy_sweeps)

    def autocorrelation_time(self, cycles: int = 30) -> float:
        """That of the sampler's slowest linear functional, in cycles: (1 + r) / (1 - r).

        r is the convergence factor of the same cycle without noise, by power iteration.
        """
        x, zero = np.random.default_rng(0).random(self.size), np.zeros(self.size)
        energy = dot(x, self._matrix @ x)
        for _ in range(checks.count("cycles", cycles)):
            if not energy > 0:
                break
            x /= math.sqrt(energy)
            self._cycle(0, x, zero, NO_NOISE, self._noisy_sweeps)
            energy = dot(x, self._matrix @ x)
        factor = math.sqrt(max(energy, 0))
        return (1 + factor) / (1 - factor) if factor < 1 else math.inf

    def _cycle(self, depth: int, x: Floats, b: Floats, key: int, sweeps: int) -> None:
        if depth == len(self._levels):
            x[:] = self._coarsest.draw(b, key)
            return
        level = self._levels[depth]
        keys = (key if key == NO_NOISE else substream(key, use) for use in itertools.count())
        smoothers = [level.matrix, *level.blocks] * sweeps
        for smoother in smoothers:
            smoother.sweep(x, b, next(keys), False)
        residual = b.copy()
        level.matrix.subtract_product(x, residual)
        coarse_b = level.transfer.restrict(residual)
        del residual
        correction = np.zeros(coarse_b.size)
        twice = depth + 1 < len(self._levels) and coarse_b.size < self._two_visits * x.size
        for _ in range(1 + twice):
            self._cycle(depth + 1, correction, coarse_b, next(keys), sweeps)
        level.transfer.add_prolonged(correction, x)
        for smoother in reversed(smoothers):
            smoother.sweep(x, b, next(keys), True)

    def solve(
        self, right_side: ArrayLike, tolerance: float = 1e-10, start: ArrayLike | None = None
    ) -> Floats:
        """Q^-1 b by conjugate gradients, for a nonsingular Q.

        It stops when a cycle would move no entry by more than `tolerance` times the largest
        change so far. Unlike a residual, that does not depend on how stiff the data are.

        Raises
        ------
        ConvergenceError, NotPositiveDefiniteError
        """
        tolerance = checks.positive("tolerance", tolerance)
        residual = self._vector("the right side", right_side)
        origin = None if start is None else self._vector("start", start)
        if origin is not None:
            self._matrix.subtract_product(origin, residual)
        work = np.empty(self.size)

        def product(x: Floats) -> Floats:
            work[:] = 0
            self._matrix.subtract_product(x, work)
            return np.negative(work, out=work)

        def cycled(force: Floats) -> Floats:
            work[:] = 0
            self.cycle(work, force)
            return work

        for self.iterations, (x, change, _) in enumerate(iterates(product, cycled, residual)):
            error, scale = (max(vector.max(), -vector.min()) for vector in (change, x))
            if error <= tolerance * scale:
                return np.asarray(x + change if origin is None else origin + x + change)
            if self.iterations + 1 == _MOST_ITERATIONS:
                raise ConvergenceError(
                    f"multigrid reached a relative error of {error / scale:.1g}, not "
                    f'{tolerance:g}, in {_MOST_ITERATIONS} iterations; use method="direct"'
                )
        raise NotPositiveDefiniteError("the matrix has a direction of no or negative energy")

    def _vector(self, name: str, value: ArrayLike) -> Floats:
        vector = checks.floats(name, value).reshape(-1)
        if vector.size != self.size:
            raise InputError(f"{name} must have {self.size} entries, not {vector.size}")
        return vector

    def __repr__(self) -> str:
        lines = []
        for level in self._levels:
            joint = sum(block.nodes.size for block in level.blocks)
            lines.append(
                f"  {level.matrix.size:>12,} unknowns" + f", {joint:,} in blocks" * (joint > 0)
            )
        return "\n".join(["Multigrid", *lines, f"  {self._coarsest.size:>12,} unknowns, factored"])
