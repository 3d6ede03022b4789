"""The backward pass of the sparse filters.

Given the next frame, a frame has the precision K = L + A'UA and a mean that is linear in that
frame. So its smoothed covariance is K^-1 + M P M' with M = K^-1 A'U: a sum of squares, whose root
is found by sparse substitution, and then compressed by the KL projection.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from filters.core.method import Belief, Estimate, Marginals, Memo
from filters.core.promise import MEAN_ERROR
from filters.kl.additions import NO_VARIANCE, local_variances
from filters.kl.covariances import Covariance, Root, hidden, nearest_root
from filters.kl.process_noise import floored_precision
from filters.kl.self_check import Signs, Twins, estimated_errors
from filters.models.dynamics import Dynamics, precision_of
from mrf.linalg.entries import as_sparse, identity, on_last
from mrf.linalg.incomplete import USUAL_DROP, IncompleteCholesky, inverse_root
from mrf.linalg.panels import Panels, product, quotient
from mrf.linalg.vecchia import Vecchia
from mrf.runtime.lanes import LANES
from mrf.typing import Bools, Floats, Ints, Sparse

_STILL_VAGUE = 1e-3  # of a variance that stood for none: later data cut it far more, or not at all
_NO_NOISE = 1e-8  # of a variance: the root of the rounding unit
_UNSTABLE = 16.0  # a simulated variance over the filter's: by chance once in 1e20
_WORST_SLIP, _TIGHTEST_DROP = 0.05, 1e-16  # of a simulated error, at any one state
_FEWEST_DIGITS = 1e-6  # a smoothed variance under this share of the predicted one sets no floor
_FIRST_SEED = 2**40  # beyond those of the forward pass


@dataclass(frozen=True)
class Filtered:
    """A filtered frame, after any earlier ones that it covers, with its states from fine to coarse.

    `arrival` is the step that led to it, and `gaps` are those of its `Twins`.
    """

    spread: Covariance
    centre: Floats
    stds: Floats
    gaps: Floats
    free: Bools | None
    fixed: Bools | None
    arrival: Dynamics | None
    is_singular: bool
    surprise: float


class SparseBelief(Belief):
    """A belief that the backward pass can use. `arrival` is the step that led to its frame."""

    arrival: Dynamics | None = None

    @abstractmethod
    def filtered(self) -> Filtered: ...


@dataclass(frozen=True)
class _Smoothed:
    """`root` is None where only the means are wanted."""

    centre: Floats
    root: Root | None
    twins: Twins
    free: Bools | None
    fixed: Bools | None
    ceiling: Floats  # the filter's variances
    surprise: float

    @cached_property
    def simulated(self) -> Floats:
        """The variances, very roughly."""
        return np.asarray(np.square(self.twins.errors[:, 1:]).mean(axis=1))

    @cached_property
    def variances(self) -> Floats:
        found = self.simulated if self.root is None else self.root.variances()
        return np.minimum(found, self.ceiling)


class _Frame(Estimate):
    """Some of the states of a smoothed frame."""

    def __init__(self, whole: _Smoothed, states: Ints) -> None:
        self._whole, self._states = whole, states
        errors = estimated_errors(whole.twins.gaps[states], self.variance, whole.surprise)
        self.diagnostics = {MEAN_ERROR: errors[MEAN_ERROR]} if whole.root is None else errors

    @property
    def mean(self) -> Floats:
        return hidden(self._whole.centre, self._whole.free)[self._states]

    @cached_property
    def variance(self) -> Floats:
        whole = self._whole
        variances = whole.variances if whole.fixed is None else whole.variances * ~whole.fixed
        return hidden(variances, whole.free)[self._states]

    def covariance(self) -> Floats:
        assert self._whole.root is not None
        return hidden(self._whole.root.dense(), self._whole.free)[np.ix_(*[self._states] * 2)]

    def combined(self, rows: Sparse) -> Estimate:
        whole, mean = self._whole, rows @ self.mean
        if whole.root is None:
            return Marginals(mean, np.full(mean.size, np.nan))
        rows = as_sparse(rows @ identity(whole.centre.size)[self._states])
        variance = np.where(np.isnan(mean), np.nan, whole.root.mapped(rows).variances())
        return Marginals(mean, variance, estimated_errors(rows @ whole.twins.gaps, variance))


class _Pass:
    """The steps of one pass, from the last frame on.

    With next to no process noise, a step undoes the dynamics, and so magnifies what a poor
    projection has put where they leave nothing. From there on the pass is `damped` by more noise,
    and its errors count as a whole standard deviation.
    """

    def __init__(self, projection: Vecchia, root_drop: float, with_stds: bool) -> None:
        self.projection, self.root_drop, self.with_stds = projection, root_drop, with_stds
        self.memo, self.drop, self.damped = Memo(), USUAL_DROP, False

    def last(self, frame: Filtered) -> _Smoothed:
        spread = frame.spread
        if frame.is_singular:
            spread = Covariance.of_any_rank(spread.precision, spread.dense)[0]
        twins = replace(Twins.drawn(spread, _FIRST_SEED), gaps=frame.gaps)
        root = spread.root(self.root_drop) if self.with_stds else None
        parts = frame.free, frame.fixed, frame.stds**2, frame.surprise
        return _Smoothed(frame.centre, root, twins, *parts)

    def _coupling(self, after: Filtered, later: _Smoothed, size: int) -> tuple[Sparse, Sparse]:
        """A'U and A'UA."""
        step = after.arrival
        assert step is not None

        def coupled(precision: Sparse | None) -> tuple[Sparse, Sparse] | None:
            if precision is None:
                return None
            motion = on_last(step.A, size)
            coupling = as_sparse(motion.T @ precision)
            return coupling, as_sparse(coupling @ motion)

        found = self.memo.get(f"coupling {size}", step, lambda: coupled(precision_of(step)))
        if found is None or self.damped:
            precision = after.spread.precision
            squares = precision.root.power(2).sum(axis=0)
            local = local_variances(squares if squares.any() else precision.diagonal())
            tiny = _NO_NOISE * np.clip(later.simulated, _FEWEST_DIGITS * local, local)
            found = coupled(floored_precision(step, local if self.damped else tiny))
        assert found is not None
        return found

    def _joined(self, frame: Filtered, added: Sparse) -> tuple[Covariance, Bools | None]:
        """K^-1, and the states that it leaves free."""
        spread = frame.spread
        precision = spread.precision.plus(added)
        if frame.is_singular:
            joined, exact = Covariance.of_any_rank(precision, spread.dense)
            return joined, frame.free if exact is None or spread.dense else exact.undetermined()
        # Where every state is held tightly by the next frame, so are the entries that matter.
        tightening = np.quantile(1 + added.diagonal() / spread.precision.diagonal(), 0.1)
        return Covariance(
            precision, spread.dense, frame.stds / np.sqrt(tightening), self.drop
        ), None

    def _errors(self, joined: Covariance, forces: Floats, white: Signs) -> Floats:
        """Draws given the next frame's. The factor is tightened until it passes those on rightly.

        Its own check is in the norm of K, in which they may be huge.
        """
        noise = white(joined.size)
        while True:
            factor = joined.factor
            carried = factor.rows.divide(forces)
            slips = factor.rows.divide(forces - factor.precision @ carried)
            errors = joined.draws(noise, white.rng) + joined.absorbed(carried)
            squares = np.einsum("ij,ij->i", errors, errors)
            slip = np.sqrt((np.einsum("ij,ij->i", slips, slips) / squares).max())
            if not slip > _WORST_SLIP or factor.drop <= _TIGHTEST_DROP:
                self.drop = factor.next_drop if slip < _WORST_SLIP / 30 else factor.drop
                return errors
            joined.factor = IncompleteCholesky(factor.precision, factor.stds, factor.drop / 100)

    def _compressed(self, later: _Smoothed) -> tuple[Panels, Twins]:
        """The KL projection of the later frame's covariance, and what it does to the twins."""
        assert later.root is not None
        covariance, diagonal = self.projection.zeros(), self.projection.diagonal
        later.root.add_to(covariance, self.projection)
        covariance[diagonal] = np.maximum(covariance[diagonal], NO_VARIANCE * later.ceiling)
        triangle = Panels.of(nearest_root(self.projection, covariance), triangular=True)
        fresh = triangle.divide(later.twins.noise()(triangle.height), forward=False)
        twins = later.twins.then(later.twins.errors, later.twins.gaps)

        def claimed(x: Floats) -> Floats:
            return triangle.times(triangle.times(x), transposed=True)

        return triangle, twins.projected(later.root.times, claimed, fresh)

    def back(self, frame: Filtered, after: Filtered, later: _Smoothed) -> _Smoothed:
        step, size, ceiling = after.arrival, frame.centre.size, frame.stds**2
        assert step is not None
        compressed, twins = self._compressed(later) if self.with_stds else (None, later.twins)
        coupling, added = self._coupling(after, later, size)
        joined, free = self._joined(frame, added)
        white, dense = twins.noise(), joined.dense
        errors = self._errors(joined, coupling @ twins.errors, white)
        squares = np.einsum("ij,ij->i", errors, errors) / (LANES - 1)
        if (
            not self.damped
            and (squares > _UNSTABLE * ceiling)[... if frame.fixed is None else ~frame.fixed].any()
        ):
            self.damped = True
            return self.back(frame, after, later)

        misfit = later.centre - on_last(step.A, size) @ frame.centre - step.offset
        centre = frame.centre + joined.absorbed(joined.factor.solve(coupling @ misfit))
        gaps = joined.sparse_solve(frame.spread.precision @ frame.gaps + coupling @ twins.gaps)
        gaps = joined.absorbed(gaps, dense.rows @ frame.gaps if dense else 0.0)
        root = None
        if compressed is not None:
            soft = added.diagonal() + 1 / ceiling
            own, carried = self._roots(joined.triangle, coupling, compressed, soft)
            root, first, second = joined.with_rows(own, carried), white(size), white(step.size)
            moved = joined.sparse_solve(coupling @ compressed.divide(second, forward=False))
            lost = own.times(first) - joined.triangle.divide(first, forward=False)
            gaps += joined.absorbed(lost + carried.times(second) - moved)
        parts = frame.fixed, ceiling, max(frame.surprise, later.surprise)
        result = _Smoothed(centre, root, twins.then(errors, gaps), free, *parts)
        if frame.free is not None and not frame.is_singular:
            result = replace(result, free=frame.free & (result.variances > _STILL_VAGUE * ceiling))
        return result

    def _roots(
        self, factor: Panels, coupling: Sparse, compressed: Panels, soft: Floats
    ) -> tuple[Panels, Panels]:
        """Those of K^-1 and of M P M', for P the inverse of the `compressed` factor's square.

        `soft` is about the diagonal of K without stiff data, which pass a force on to neighbours.
        """
        pivots = factor.diagonal()
        details = np.resize(1 / compressed.diagonal(), pivots.size)
        least = self.root_drop * np.maximum(details, 1 / pivots)
        weakest = least * np.minimum(pivots**2, soft) / 10
        forces = product(coupling, inverse_root(compressed, self.root_drop), weakest / 3)
        whitened = quotient(factor, forces, weakest / pivots, transposed=True)
        del forces
        own = quotient(factor, Panels.of(identity(pivots.size)), np.minimum(least, 0.5 / pivots))
        return own, quotient(factor, whitened, least)


def backward_pass(
    records: Sequence[SparseBelief],
    projection: Vecchia,
    root_drop: float,
    with_stds: bool = True,
    ranks: Ints | None = None,
) -> Iterator[Estimate]:
    """The smoothed frames, last first. The first record may cover several frames.

    `ranks` are the places from fine to coarse of the states that are wanted.
    """
    steps, size = _Pass(projection, root_drop, with_stds), projection.size
    ranks = np.arange(size) if ranks is None else ranks
    done: tuple[Filtered, _Smoothed] | None = None
    for record in reversed(records):
        frame = record.filtered()
        later = steps.last(frame) if done is None else steps.back(frame, *done)
        for start in range(frame.centre.size - size, -1, -size):
            estimate = _Frame(later, start + ranks)
            if steps.damped:
                estimate.diagnostics = {k: max(v, 1.0) for k, v in estimate.diagnostics.items()}
            yield estimate
        done = frame, later
