"""What the two papers' filters share: a belief that is a local information matrix and a mean."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Self

import numpy as np

from filters.core.method import Belief, Estimate, Memo
from filters.kl.arrangement import arranged, projection_on, ranks_in
from filters.kl.backward import Filtered, SparseBelief, backward_pass
from filters.kl.beliefs import USUAL_NEIGHBOURS
from filters.kl.covariances import Covariance, require_dense
from filters.kl.process_noise import ProcessNoise
from filters.kl.self_check import Twins, estimated_errors
from filters.models.dynamics import Dynamics, noise_key
from filters.models.states import States
from filters.papers.information_form import noise_precision
from mrf.errors import InputError, UndeterminedError
from mrf.gaussian.terms import Terms
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.incomplete import ROOT_DROP, IncompleteCholesky, SplitPrecision
from mrf.typing import Bools, Floats, Ints, Sparse

EXACT_FACTOR_STATES = 10_000  # set by trial
_CAUTION = 1.6  # without a root of the prediction the check has no fresh draws, and sees this less


def _state_order(states: States, memo: Memo) -> Ints:
    """The places, among states in the field's own order, of those in fine-to-coarse order."""
    return memo.get("order", states, lambda: ranks_in(states, arranged(states)))


def _mismatch(claimed: Floats, true: Floats) -> float:
    """The size of the difference of two sets of columns, as a share of the larger set's."""
    size = max(np.linalg.norm(claimed), np.linalg.norm(true))
    return float(np.linalg.norm(claimed - true) / size) if size else 0.0


class _LinearTimeSolver:
    """The part of `Cholesky` that a belief uses, from an incomplete factor."""

    def __init__(self, matrix: Sparse, states: States, memo: Memo) -> None:
        self.order = order = _state_order(states, memo)
        self.rank = np.argsort(order)
        self.factor = IncompleteCholesky(SplitPrecision.of(matrix[order][:, order]))

    def solve(self, right: Floats) -> Floats:
        solve = self.factor.solve if right.ndim == 1 else self.factor.rows.divide
        return solve(right[self.order])[self.rank]

    def variances(self) -> Floats:
        return self.factor.variances()[self.rank]

    def undetermined(self) -> Bools:
        return np.zeros(self.rank.size, bool)


class InformationBelief(SparseBelief):
    """`centre` is any solution of the normal equations; `mean` hides what they leave free."""

    precision: Sparse
    centre: Floats
    twins: Twins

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

    def filtered(self) -> Filtered:
        order, step = _state_order(self.states, self.memo), self.arrival
        if step is not None:
            motion, noise = (part[order][:, order] for part in (step.A, noise_precision(step)))
            step = Dynamics(motion, precision=noise, offset=step.offset[order])
        spread = Covariance(SplitPrecision.of(self.precision[order][:, order]))
        stds, gaps = np.sqrt(self.variance[order]), _CAUTION * self.twins.gaps[order]
        free = np.isnan(stds) if np.isnan(stds).any() else None
        parts = self.centre[order], stds, gaps, free, None, step, free is not None
        return Filtered(spread, *parts, self.twins.surprise)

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

    def check_prediction(self, before: "InformationBelief", dynamics: Dynamics) -> None:
        """Carry the twins of the self-check over from the belief that this was predicted from."""
        order, motion = _state_order(self.states, self.memo), dynamics.A
        noise = self.memo.get("twins", noise_key(dynamics), lambda: ProcessNoise(dynamics, order))

        def true(forces: Floats) -> Floats:
            return np.asarray(motion @ before.solver.solve(motion.T @ forces) + noise.times(forces))

        moved = before.twins.moved(motion, noise)
        self.twins = moved.projected(true, self.precision.__matmul__)
        error = 2 * _mismatch(self.twins.errors, moved.errors)
        self.diagnostics = {**self.diagnostics, "prediction_error": error}

    def check_update(
        self, before: "InformationBelief", added: Sparse, forces: Floats | float, slope: Floats
    ) -> float:
        """Likewise over an update. Gives the mismatch of this precision with the exact sum.

        `slope` is the added information, less the `added` precision times this belief's mean.
        """
        solve, change = self.solver.solve, self.centre - before.centre
        twins = before.twins.shifted(change).updated(
            before.precision.__matmul__, added, forces, solve
        )
        errors = twins.errors
        exact = np.sum(errors * (before.precision @ errors + added @ errors), axis=0)
        mismatch = _mismatch(np.sum(errors * (self.precision @ errors), axis=0), exact)
        twins = twins.off_by(-solve((slope - before.precision @ change)[:, None])[:, 0])
        self.twins = twins.compared(before.twins, change, self.variance).tamed(self.variance)
        estimates = estimated_errors(_CAUTION * self.twins.gaps, self.variance, self.twins.surprise)
        self.diagnostics = {**self.diagnostics, **estimates}
        return mismatch


def smoothed(records: Sequence[Belief], with_stds: bool = True) -> Iterator[Estimate]:
    """The backward pass of `SparseKL`, through another method's filtered frames."""
    beliefs = [record for record in records if isinstance(record, InformationBelief)]
    states, memo = beliefs[-1].states, beliefs[-1].memo
    if np.isnan(beliefs[-1].variance).any():
        raise UndeterminedError(
            "the data leave the last frame undetermined; use filters.SparseKL()"
        )
    projection = projection_on(arranged(states), USUAL_NEIGHBOURS)
    ranks = np.argsort(_state_order(states, memo))
    return backward_pass(beliefs, projection, ROOT_DROP, with_stds, ranks)
