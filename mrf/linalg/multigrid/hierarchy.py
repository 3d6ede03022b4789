"""The hierarchy, its cycle, and conjugate gradients preconditioned with that cycle."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import ConvergenceError, InputError, NotPositiveDefiniteError
from mrf.linalg.bands import Bands
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.conjugate_gradients import dot, iterates
from mrf.linalg.entries import symmetric
from mrf.linalg.multigrid.irregular import IrregularTransfer
from mrf.linalg.multigrid.regular import RegularTransfer
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.linalg.multigrid.splines import is_coarsened
from mrf.linalg.multigrid.stiff import StiffBlock, find_stiff_block
from mrf.runtime.streams import NO_NOISE, substream
from mrf.typing import Floats, Ints, MatrixLike, Shape

_COARSEST = (400, 2000)  # unknowns: a sixteenth of the finest level's, within these bounds
_STALLED = 0.8  # coarse unknowns over fine
_STALLED_CYCLES = 10  # three times the usual autocorrelation time
_TWO_VISITS = 0.4  # the same; above this a W-cycle would not be linear in cost
_BLOCK_UNKNOWNS, _BLOCK_SHARE = 1000, 0.02  # what a stiff block may have, at little cost
_BLOCK_LINES = 30  # and more for the flanks of faults, in lines across the grid
_DAMPING_SWEEPS = 4  # set by trial
_LEAST_DAMPING = 1e-9  # keeps the prolongation from vanishing
_MOST_ITERATIONS = 500  # ten to thirty are usual
_GRID_REACH = 8  # cells; links that are typically longer do not follow the grid


@dataclass(frozen=True)
class _Level:
    matrix: Bands | SparseLevel
    stiff: StiffBlock | None
    transfer: RegularTransfer | IrregularTransfer


def _reach(matrix: Bands | SparseLevel, grid: Shape) -> float:
    """How many cells a typical row reaches: 1 for a membrane, 2 for a thin plate."""
    sample = np.unique(np.random.default_rng(0).integers(matrix.size, size=256))
    links = matrix.rows(sample).tocoo()
    ends = (np.unravel_index(end, grid) for end in (sample[links.row], links.col))
    apart = np.abs(np.subtract(*ends))[[is_coarsened(side) for side in grid]]
    farthest = np.zeros(sample.size)
    np.maximum.at(farthest, links.row, apart.max(axis=0, initial=0))
    return float(np.median(farthest[farthest > 0])) if farthest.any() else 1.0


def _relaxed_constant(matrix: Bands | SparseLevel, stiff: StiffBlock | None) -> Floats:
    """A constant surface after a little relaxation: it dips where data hold a membrane."""
    surface, zero = np.ones(matrix.size), np.zeros(matrix.size)
    for sweep in range(_DAMPING_SWEEPS):
        matrix.sweep(surface, zero, NO_NOISE, sweep % 2 == 1)
        if stiff:
            stiff.sweep(surface, zero, NO_NOISE, False)
    return np.asarray(np.copysign(np.clip(np.abs(surface), _LEAST_DAMPING, 1.0), surface))


class Multigrid:
    """A hierarchy of Galerkin matrices P'QP for a sparse positive definite Q.

    Without noise its cycle is a solver. With noise every step is a Gibbs update in a subspace,
    so the cycle leaves the Gaussian with precision Q invariant (Goodman and Sokal, 1989).

    Parameters
    ----------
    matrix : array or sparse matrix
    shape : tuple of int, optional
        The grid that the unknowns lie on. Without one, coarse levels follow the matrix's graph.
    """

    def __init__(self, matrix: MatrixLike | Bands, shape: Shape | None = None) -> None:
        level = (
            matrix if isinstance(matrix, Bands) else SparseLevel(symmetric("the matrix", matrix))
        )
        self._matrix, self.size = level, level.size
        grid = level.grid if isinstance(level, Bands) else shape or (self.size,)
        if math.prod(grid) != self.size:
            raise InputError(f"shape {grid} does not fit a matrix of {self.size} rows")
        reach = _reach(level, grid)
        on_grid = isinstance(level, Bands) or reach <= _GRID_REACH
        smooth = on_grid and reach > 1
        # Each way on every level. These give the least work for a solve or an independent draw.
        self._sweeps = 2 if smooth or len(grid) < 3 else 1
        self._noisy_sweeps = self._sweeps + smooth
        # A whole membrane gains nothing from a second visit to the coarser levels.
        self._two_visits = 0.0 if isinstance(level, Bands) and not smooth else _TWO_VISITS
        cells: Ints | None = (
            np.arange(self.size) if on_grid and isinstance(level, SparseLevel) else None
        )
        self._levels: list[_Level] = []
        coarsest = min(self.size // 2, np.clip(self.size // 16, *_COARSEST))
        while level.size > coarsest:
            budget = max(_BLOCK_UNKNOWNS, _BLOCK_SHARE * self.size / 2 ** len(self._levels))
            if cells is not None:
                budget += _BLOCK_LINES * level.size / max(grid)
            stiff = find_stiff_block(level, grid, cells, smooth, budget) if on_grid else None
            damping = _relaxed_constant(level, stiff) if on_grid and not smooth else None
            transfer: RegularTransfer | IrregularTransfer
            if isinstance(level, Bands):
                transfer = RegularTransfer(level, smooth, damping)
                grid = transfer.coarse.grid
            else:
                transfer = IrregularTransfer(level, grid, cells, smooth, damping)
                grid, cells = transfer.grid, transfer.cells
            if not 0 < transfer.coarse.size < _STALLED * level.size:
                break
            self._levels.append(_Level(level, stiff, transfer))
            level = transfer.coarse
        # Splines cut short by a fault or a hole may be linearly dependent, which does no harm.
        self._coarsest = Cholesky(level.rows(), semidefinite=True)
        # A precise sum of many nodes stalls every sweep, and a small field has it in its precision.
        if self.size <= _COARSEST[0] and self.autocorrelation_time() > _STALLED_CYCLES:
            self._levels, self._coarsest = [], Cholesky(self._matrix.rows(), semidefinite=True)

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
        keys = (key if key == NO_NOISE else substream(key, use) for use in range(2**10))
        smoothers = [level.matrix, *filter(None, [level.stiff])] * sweeps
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
        lines = [
            f"  {level.matrix.size:>12,} unknowns"
            + (f", {level.stiff.nodes.size:,} of them in a stiff block" if level.stiff else "")
            for level in self._levels
        ]
        return "\n".join(["Multigrid", *lines, f"  {self._coarsest.size:>12,} unknowns, factored"])
