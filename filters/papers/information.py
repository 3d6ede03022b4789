"""What the two papers' filters share: a belief that is a local information matrix and a mean."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Self

import numpy as np

from filters.core.method import Belief, Estimate, Memo
from filters.kl.backward import SparseBelief, backward_pass, require_dense
from filters.models.dynamics import Dynamics
from filters.models.information_form import noise_precision
from filters.models.states import States
from mrf.domain.ordering import fine_to_coarse
from mrf.errors import ConvergenceWarning, InputError, UndeterminedError
from mrf.gaussian.terms import Terms
from mrf.linalg import conjugate_gradients
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import as_sparse
from mrf.linalg.incomplete import IncompleteCholesky, SplitPrecision
from mrf.linalg.vecchia import Vecchia
from mrf.typing import Bools, Floats, Ints, Sparse

EXACT_FACTOR_STATES = 10_000  # set by trial
_SMOOTHER_NEIGHBOURS = 20  # SparseKL's default
_DOUBTFUL_ERROR = 0.2  # set by trial


def _state_order(states: States) -> Ints:
    """The places, among states in the field's own order, of those in fine-to-coarse order."""
    ordered = states.with_sites(fine_to_coarse(states.domain)).chosen
    assert ordered is not None
    return ordered if states.chosen is None else np.searchsorted(states.chosen, ordered)


class _LinearTimeSolver:
    """The part of `Cholesky` that a belief uses, from an incomplete factor."""

    def __init__(self, matrix: Sparse, states: States, memo: Memo) -> None:
        self.order = order = memo.get("order", states, lambda: _state_order(states))
        self.rank = np.argsort(order)
        self.factor = IncompleteCholesky(
            SplitPrecision.of(matrix[order][:, order]), states.components
        )

    def solve(self, right: Floats) -> Floats:
        return self.factor.solve(right[self.order])[self.rank]

    def variances(self) -> Floats:
        return self.factor.variances()[self.rank]

    def undetermined(self) -> Bools:
        return np.zeros(self.rank.size, bool)


class InformationBelief(SparseBelief):
    """`centre` is any solution of the normal equations; `mean` hides what they leave free."""

    precision: Sparse
    centre: Floats

    def __init__(self, states: States, memo: Memo, arrival: Dynamics | None) -> None:
        self.states, self.memo, self.arrival = states, memo, arrival

    @cached_property
    def solver(self) -> Cholesky | _LinearTimeSolver:
        states = self.states
        if states.size > EXACT_FACTOR_STATES:
            quick = _LinearTimeSolver(self.precision, states, self.memo)
            if quick.factor.is_surely_definite():
                return quick
        if "analysis" in self.memo.latest:
            with suppress(InputError):  # the pattern has grown
                return Cholesky(self.precision, self.memo.latest["analysis"][1], semidefinite=True)
        shape = states.shape if states.chosen is None else None
        factor = Cholesky(self.precision, shape=shape, semidefinite=True)
        self.memo.latest["analysis"] = None, factor.analysis
        return factor

    @property
    def mean(self) -> Floats:
        return np.where(self.solver.undetermined(), np.nan, self.centre)

    @cached_property
    def variance(self) -> Floats:
        return np.where(self.solver.undetermined(), np.nan, self.solver.variances())

    def covariance(self) -> Floats:
        require_dense(self.states.size)
        factor, free = Cholesky(self.precision, semidefinite=True), self.solver.undetermined()
        return np.where(free | free[:, None], np.nan, factor.solve(np.eye(free.size)))

    def terms(self) -> Terms:
        return Terms(self.precision, self.precision @ self.centre)

    def energy(self) -> tuple[SplitPrecision, Floats]:
        return SplitPrecision.of(self.precision), self.precision @ self.centre

    @property
    def likelihood_is_cheap(self) -> bool:
        return False

    def log_likelihood(self) -> float:
        raise InputError(
            "this method gives no likelihood, as its prediction may be no Gaussian; "
            "use filters.SparseKL() or an exact method"
        )

    def record(self) -> Self:
        kept = copy.copy(self)
        vars(kept).pop("solver", None)
        return kept

    def uncertain_direction(self) -> Floats:
        """A random state that leans towards what this belief knows least."""
        scales = np.sqrt(abs(self.precision.diagonal()))
        return self.solver.solve(scales * np.random.default_rng(0).standard_normal(scales.size))

    def prediction_error(self, dynamics: Dynamics, predicted: Sparse, method: object) -> float:
        """How wrong a predicted information matrix is along an uncertain direction.

        The exact energy of v is the least of (v - A x)'U(v - A x) + x'Lx, which takes one solve.
        """
        source, noise, motion = self.uncertain_direction(), noise_precision(dynamics), dynamics.A
        joined = as_sparse(self.precision + motion.T @ noise @ motion)
        diagonal = joined.diagonal()
        jacobi = 1 / np.where(diagonal > 0, diagonal, 1)
        had, v = self.precision @ source, motion @ source
        change = conjugate_gradients.solve(joined.__matmul__, jacobi.__mul__, -had, 1e-4, 500)[0]
        return self.doubted(v @ (predicted @ v), had @ (source + change), had @ source, method)

    def doubted(self, found: float, exact: float, prior: float, method: object) -> float:
        """The gap between two energies, as a share of the `prior` one; a large one is warned of."""
        size = max(abs(exact), abs(found), prior)
        error = float(abs(found - exact) / size) if size else 0.0
        if error > _DOUBTFUL_ERROR and "warned" not in self.memo.latest:
            self.memo.latest["warned"] = None, None
            warnings.warn(
                f"one step of {method} puts the information {error:.0%} off along a smooth "
                "direction, so its means and error bars are doubtful; use filters.SparseKL()",
                ConvergenceWarning,
                stacklevel=2,
            )
        return error


def smoothed(records: Sequence[Belief]) -> Iterator[Estimate]:
    """The backward pass of `SparseKL`, through another method's filtered frames."""
    last = records[-1]
    assert isinstance(last, InformationBelief)
    if np.isnan(last.mean).any():
        raise UndeterminedError(
            "the data leave the last frame undetermined; use filters.SparseKL()"
        )
    states, order = last.states, _state_order(last.states)
    sites = states.sites[order[:: states.components]]
    return backward_pass(records, Vecchia.on(states.domain, sites, _SMOOTHER_NEIGHBOURS), order)
