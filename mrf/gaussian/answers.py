"""What a Gaussian field answers from its solver: means and variances on its domain."""

import warnings
from abc import ABC, abstractmethod
from typing import Literal, overload

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning, InputError, UndeterminedError
from mrf.gaussian import variances
from mrf.gaussian.solver import Solver
from mrf.linalg.entries import compact
from mrf.typing import Bools, Floats, MatrixLike, Seed, Shape, Sparse


class Answers(ABC):
    """The half of `GaussianField` that solves; the other half builds one field from another."""

    _domain: Domain

    @property
    @abstractmethod
    def solver(self) -> Solver: ...

    @property
    def domain(self) -> Domain:
        return self._domain

    @property
    def shape(self) -> Shape:
        return self.domain.shape

    @property
    def size(self) -> int:
        return self.domain.size

    @property
    def mask(self) -> Bools | None:
        return None if self.domain.mask is None else self.domain.inside

    def _functionals(self, matrix: MatrixLike) -> Sparse:
        is_row = isinstance(matrix, np.ndarray) and matrix.ndim == 1
        rows = checks.matrix("matrix", matrix[None] if is_row else matrix)
        rows.eliminate_zeros()
        if rows.shape[1] != self.size:
            raise InputError(f"matrix must have {self.size} columns, but has shape {rows.shape}")
        if self.mask is not None and not self.mask.ravel()[rows.indices].all():
            raise InputError("matrix reads nodes outside the mask")
        return compact(rows)

    @property
    def undetermined(self) -> Bools:
        """The nodes that have no mean, as the prior leaves them free and no data hold them."""
        return self._free_nodes(self.solver.method(None), partial=True).reshape(self.shape)

    def _free_nodes(self, method: str, partial: bool) -> Bools:
        free = self.solver.undetermined(method, self.solver.reduction.basis)
        if free.any() and not partial:
            raise UndeterminedError(_undetermined_message(free, self.domain))
        return free

    def _finish(self, values: Floats, free: Bools) -> Floats:
        values[free if self.mask is None else free | ~self.mask.ravel()] = np.nan
        return values.reshape(self.shape)

    def mean(
        self, method: str | None = None, *, partial: bool = False, tolerance: float = 1e-10
    ) -> Floats:
        """The mean Q^-1 b, of `shape`.

        Parameters
        ----------
        method : "direct" or "multigrid", optional
            Sparse Cholesky, or conjugate gradients with multigrid; by default the quicker one.
        partial : bool
            Give NaN at the `undetermined` nodes, in place of an error.
        tolerance : float
            Multigrid's error, relative to the mean's range.

        Raises
        ------
        UndeterminedError, NotPositiveDefiniteError, ConvergenceError, TooLargeError
        """
        chosen = self.solver.method(method)
        free = self._free_nodes(chosen, partial)
        if free.all():
            return np.full(self.shape, np.nan)
        solution = self.solver.mean(chosen, tolerance, may_switch=method is None)
        return self._finish(self.solver.reduction.expand(solution), free)

    @overload
    def std(
        self, method: str | None = ..., *, partial: bool = ..., cycles: int = ..., rng: Seed = ...,
        return_error: Literal[False] = ...,
    ) -> Floats: ...  # fmt: skip

    @overload
    def std(
        self, method: str | None = ..., *, partial: bool = ..., cycles: int = ..., rng: Seed = ...,
        return_error: Literal[True],
    ) -> tuple[Floats, Floats]: ...  # fmt: skip

    def std(
        self,
        method: str | None = None,
        *,
        partial: bool = False,
        cycles: int = 400,
        rng: Seed = None,
        return_error: bool = False,
    ) -> Floats | tuple[Floats, Floats]:
        """The standard deviations, the root of the diagonal of Q^-1, of `shape`.

        Parameters
        ----------
        method : "direct", "rows" or "monte_carlo", optional
            Selected inversion of the Cholesky factor, which is exact; a solve for each node,
            exact and slow; or Rao-Blackwellised multigrid draws. By default "direct" if it fits
            in memory, and else "monte_carlo" with a warning that states its error.
        partial : bool
            Give NaN at the `undetermined` nodes, in place of an error; not for "monte_carlo".
        cycles, rng
            The length and seed of the Monte Carlo run.
        return_error : bool
            Also return each value's standard error, which is zero for the exact methods.

        Raises
        ------
        UndeterminedError, NotPositiveDefiniteError, TooLargeError
        """
        solver, basis = self.solver, self.solver.reduction.basis
        default = method or ("direct" if solver.factor_fits() else "monte_carlo")
        chosen = checks.choice("method", default, ("direct", "rows", "monte_carlo"))
        solves = "direct" if chosen == "direct" else solver.method(None)
        free = self._free_nodes(solves, partial and chosen != "monte_carlo")
        error = np.zeros(self.size)
        if chosen == "direct":
            variance = variances.by_selected_inversion(solver, basis)
        elif chosen == "rows":
            rows = sparse.eye_array(self.size, format="csr") if basis is None else basis
            variance = variances.by_rows(solver, rows, solver.method(None))
        else:
            variance, error = variances.by_monte_carlo(solver, checks.count("cycles", cycles), rng)
        if (update := solver.update(solves)) is not None:
            variance = update.variances(variance, basis)
        std = np.sqrt(variance)
        np.divide(error, 2 * std, out=error, where=std > 0)
        if chosen == "monte_carlo" and method is None and not return_error:
            warnings.warn(
                "the exact std does not fit in memory or time; this Monte Carlo estimate has a "
                f"typical standard error of {np.median(error[std > 0] / std[std > 0]):.1%}",
                ConvergenceWarning,
                stacklevel=2,
            )
        std = self._finish(std, free)
        return (std, self._finish(error, free)) if return_error else std

    def variance_of(self, matrix: MatrixLike, *, partial: bool = False) -> Floats:
        """The exact variance of each entry of `matrix @ x`, such as `interpolator(sites) @ x`.

        A flat array counts as one row, here and in `observe_linear`.
        """
        rows, basis = self._functionals(matrix), self.solver.reduction.basis
        rows = rows if basis is None else compact(rows @ basis)
        free = self.solver.undetermined("direct", rows)
        if free.any() and not partial:
            raise UndeterminedError(
                f"row {free.argmax()} of the matrix reads what the data leave undetermined; "
                "add data, or pass partial=True to get NaN there"
            )
        found, update = (
            variances.by_selected_inversion(self.solver, rows),
            self.solver.update("direct"),
        )
        return np.where(free, np.nan, found if update is None else update.variances(found, rows))


def _undetermined_message(free: Bools, domain: Domain) -> str:
    return (
        f"{np.count_nonzero(free):,} of {free.size:,} nodes are undetermined, the first at "
        f"{domain.name(free.argmax())!r}. Each part that faults or a mask seal off needs a datum; "
        "a thin plate needs three that are not in line, or the slope across the line is "
        "undetermined. Add data or tension (and give data far stiffer than the prior "
        "noise_std=0), or pass partial=True to get NaN there"
    )
