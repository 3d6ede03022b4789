"""The Gaussian Markov random field."""

import math
import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.errors import ConvergenceWarning, InputError, UndeterminedError
from mrf.gaussian import variances
from mrf.gaussian.domain import Domain, as_mask
from mrf.gaussian.observations import measurement_terms, undetermined_message
from mrf.gaussian.reduction import Reduction, parametrise, reduce_field
from mrf.gaussian.solver import Solver
from mrf.linalg.bands import Bands
from mrf.linalg.entries import compact, symmetric
from mrf.typing import Bools, Floats, Graph, MatrixLike, Seed, Shape, Sparse

Constraints = tuple[Sparse, Floats]


class GaussianField:
    """A field of energy x'Qx / 2 - b'x, so of mean Q^-1 b and covariance Q^-1.

    A field never changes: observing it, or adding another, gives a new one.

    Parameters
    ----------
    precision : array or sparse matrix
        Q, symmetric and positive semidefinite. If it is singular, the field is a prior that
        needs data before it has a mean.
    information : array, optional
        b, flat or of `shape`; zero by default.
    shape : tuple of int, optional
        The grid, row-major; a vector field adds a last axis. Flat by default.
    mask : bool array of `shape`, optional
        True inside the domain. Results are NaN outside it.

    Attributes
    ----------
    precision : csr_array
    information : flat array
    constraints : None, or (C, d)
        C x = d holds exactly; exact data and `given` put them there.
    """

    def __init__(
        self,
        precision: MatrixLike,
        information: ArrayLike | None = None,
        shape: Shape | int | None = None,
        *,
        mask: ArrayLike | None = None,
    ) -> None:
        matrix = symmetric("precision", precision)
        sides = np.atleast_1d(matrix.shape[0] if shape is None else shape)
        grid = tuple(checks.count("each side of shape", side) for side in sides.tolist())
        if math.prod(grid) != matrix.shape[0]:
            raise InputError(f"shape {grid} does not fit a precision of shape {matrix.shape}")
        vector = None if information is None else checks.floats("information", information)
        if vector is not None and vector.shape not in (grid, matrix.shape[:1]):
            raise InputError(f"information of shape {vector.shape} does not fit shape {grid}")
        self._adopt(matrix, Domain(grid, as_mask(mask, grid)), vector, None)
        self._refuse_links_outside()

    def _adopt(
        self,
        matrix: Bands | Sparse,
        domain: Domain,
        information: Floats | None,
        constraints: Constraints | None,
    ) -> None:
        self._matrix, self._domain, self.constraints = matrix, domain, constraints
        self.information = np.zeros(domain.size) if information is None else information.ravel()

    @classmethod
    def _assemble(
        cls,
        matrix: Bands | Sparse,
        domain: Domain,
        information: Floats | None = None,
        constraints: Constraints | None = None,
    ) -> "GaussianField":
        """A field of parts that are already checked. `Bands` mean a plain prior plus data."""
        field = cls.__new__(cls)
        field._adopt(matrix, domain, information, constraints)
        return field

    def _refuse_links_outside(self) -> None:
        if self.mask is not None:
            inside = self.mask.ravel()
            if self.precision[np.flatnonzero(~inside)][:, np.flatnonzero(inside)].count_nonzero():
                raise InputError("the precision links nodes inside the mask to nodes outside it")

    @property
    def shape(self) -> Shape:
        return self._domain.shape

    @property
    def size(self) -> int:
        return self._domain.size

    @property
    def mask(self) -> Bools | None:
        return self._domain.mask

    @cached_property
    def precision(self) -> Sparse:
        return self._matrix.rows() if isinstance(self._matrix, Bands) else self._matrix

    @cached_property
    def graph(self) -> Graph:
        """The networkx graph with an edge for each link of the precision, nodes in flat order."""
        import networkx

        nodes = self._domain.nodes()
        links = abs(self.precision)
        if self.constraints is not None:
            links = links + abs(self.constraints[0]).T @ abs(self.constraints[0])
        graph = networkx.Graph()
        graph.add_nodes_from(nodes)
        ends = np.transpose(sparse.triu(links, 1).nonzero()).tolist()
        graph.add_edges_from((nodes[one], nodes[other]) for one, other in ends)
        return graph

    def energy(self, x: ArrayLike) -> float:
        """x'Qx / 2 - b'x for a flat or shaped state; infinite if it breaks a constraint."""
        state = checks.floats("x", x, missing=True)
        if state.shape not in (self.shape, (self.size,)):
            raise InputError(f"x of shape {state.shape} does not fit a field of {self.shape}")
        state = state.ravel()
        state = checks.floats(
            "x", state if self.mask is None else np.where(self.mask.flat, state, 0)
        )
        if self.constraints is not None:
            rows, values = self.constraints
            if (abs(rows @ state - values) > 1e-9 * abs(rows).sum(axis=1) * abs(state).max()).any():
                return math.inf
        return float(state @ (self._matrix @ state / 2 - self.information))

    def covers(self, sites: Any) -> Bools:
        """Whether each site is on the grid and has a node on its own side of faults and mask."""
        return np.asarray(
            np.diff(self._domain.interpolator(self._domain.positions(sites)).indptr) > 0
        )

    def interpolator(self, sites: Any) -> Sparse:
        """The matrix that reads the flat field at `sites`, as `observe` does."""
        return self._domain.checked_interpolator(self._domain.positions(sites))

    def observe(self, sites: Any, values: ArrayLike, noise_std: ArrayLike) -> "GaussianField":
        """The field given noisy values: its energy gains sum (x(site) - value)^2 / (2 noise_std^2).

        Parameters
        ----------
        sites : (k, ndim) array
            Grid positions; between nodes the field is multilinear, on the site's own side of
            any fault. For a field on a graph, a list of its nodes.
        values : (k,) array
            NaN or masked entries are skipped.
        noise_std : float or (k,) array
            Zero makes a datum exact.

        Raises
        ------
        InputError
            For a site outside the grid or the mask, or exact data that contradict each other.
        """
        return self.observe_linear(self.interpolator(sites), values, noise_std)

    def observe_linear(
        self, matrix: MatrixLike, values: ArrayLike, noise_std: ArrayLike
    ) -> "GaussianField":
        """Like `observe`, for `values = matrix @ x + noise` with x flat."""
        precision, information, exact = measurement_terms(
            self._functionals(matrix), values, noise_std
        )
        return self + self._assemble(precision, self._domain, information, exact)

    def given(self, values: Mapping[Hashable, float]) -> "GaussianField":
        """The field with nodes of `graph` clamped to values, keeping its shape."""
        nodes = [self._domain.index(node) for node in values]
        rows = sparse.eye_array(self.size, format="csr")[nodes]
        return self.observe_linear(rows, list(values.values()), 0.0)

    def at_temperature(self, temperature: float) -> "GaussianField":
        """The field with its whole energy divided by `temperature` (Szeliski, 1987, eq. 35).

        To scale the prior alone (eq. 12), call this before `observe`.
        """
        factor = 1 / checks.positive("temperature", temperature)
        information = self.information * factor
        return self._assemble(self._matrix * factor, self._domain, information, self.constraints)

    def __add__(self, other: "GaussianField") -> "GaussianField":
        """The field whose energy is the sum of both."""
        if not isinstance(other, GaussianField):
            return NotImplemented
        domain = self._domain.joined(other._domain)
        one, two = self._matrix, other._matrix
        if isinstance(two, Bands):
            one, two = two, one
        matrix = one.plus(two) if isinstance(one, Bands) else compact(one + two)
        exact = self.constraints or other.constraints
        if self.constraints and other.constraints:
            rows, values = zip(self.constraints, other.constraints, strict=True)
            exact = compact(sparse.vstack(rows, format="csr")), np.concatenate(values)
        total = self._assemble(matrix, domain, self.information + other.information, exact)
        if self.mask is not other.mask:
            total._refuse_links_outside()
        if other.constraints:
            total.reduced()  # contradictions are reported where they are made
        return total

    @cached_property
    def solver(self) -> Solver:
        """The factor and the multigrid hierarchy of `reduced()`, kept for as long as the field."""
        if self.constraints is None and self.mask is None:
            return Solver(Reduction(self._matrix, self.information), self.shape)
        basis, offset = parametrise(self.size, self.constraints, self.mask)
        reduction = reduce_field(self.precision, self.information, basis, offset, self.mask)
        return Solver(reduction, self.shape)

    def reduced(self) -> Reduction:
        """The field without constraints or mask, which samplers run on and then `expand`."""
        return self.solver.reduction

    def _functionals(self, matrix: MatrixLike) -> Sparse:
        rows = checks.matrix("matrix", matrix)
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
        free = self.solver.undetermined(method, self.reduced().basis)
        if free.any() and not partial:
            raise UndeterminedError(undetermined_message(free, self._domain))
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
        return self._finish(self.reduced().expand(solution), free)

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
            Give NaN at the `undetermined` nodes, in place of an error.
        cycles, rng
            The length and seed of the Monte Carlo run.
        return_error : bool
            Also return each value's standard error, which is zero for the exact methods.

        Raises
        ------
        UndeterminedError, NotPositiveDefiniteError, TooLargeError
        """
        solver, basis = self.solver, self.reduced().basis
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
        """The exact variance of each entry of `matrix @ x`, such as `interpolator(sites) @ x`."""
        rows, basis = self._functionals(matrix), self.reduced().basis
        rows = rows if basis is None else compact(rows @ basis)
        free = self.solver.undetermined("direct", rows)
        if free.any() and not partial:
            raise UndeterminedError(
                f"row {free.argmax()} of the matrix reads what the data leave undetermined; "
                "add data, or pass partial=True to get NaN there"
            )
        return np.where(free, np.nan, variances.by_selected_inversion(self.solver, rows))

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("solver", "precision", "graph")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __repr__(self) -> str:
        parts = [f"shape={self.shape}"]
        if self.mask is not None:
            parts.append(f"{np.count_nonzero(self.mask):,} nodes inside the mask")
        if self._domain.faults is not None:
            parts.append(f"{sum(map(np.count_nonzero, self._domain.faults.crossed)):,} links cut")
        if self.constraints is not None:
            parts.append(f"{len(self.constraints[1]):,} exact data")
        return f"GaussianField({', '.join(parts)})"


def as_gaussian(field: Any, purpose: str) -> GaussianField:
    """The field itself, or a `MarkovField` with quadratic potentials converted."""
    if isinstance(field, GaussianField):
        return field
    if hasattr(field, "to_gaussian"):
        return as_gaussian(field.to_gaussian(), purpose)
    raise InputError(f"{purpose} needs a GaussianField, not {type(field).__name__}")
