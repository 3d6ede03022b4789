"""A filter that is stepped by hand, one frame at a time."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np

from filters.core import extended
from filters.core.belief_field import BeliefField, belief_in
from filters.core.defaults import DoubtfulError, Ladder, checked_method
from filters.core.innovations import Innovation
from filters.core.method import Belief, Memo, Method
from filters.core.promise import SURPRISE, Surprise, warn_if_doubtful, worst
from filters.models.links import linked
from filters.models.nonlinear import (
    AnyDynamics,
    AnyObservation,
    NonlinearDynamics,
    NonlinearObservation,
)
from filters.models.states import States, states_of
from filters.models.tangents import Measurement, Transition
from mrf.errors import GibbsfieldError, InputError
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import as_sparse
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats, MatrixLike

_MOST_REMEMBERED = 2**23  # states times steps: the data of some hundred megabytes


class Filter:
    """The belief about one frame, from which the next is made.

    Use it where a frame's model depends on the last estimate; `run` and `stream` step one through
    a `Model`. A filter never changes, so one prediction can be updated in several ways.

    Parameters
    ----------
    initial : GaussianField
        The belief about frame 0 before its observation.
    method : optional
        As for `run`. Without one, a filter of more than 1,024 states remembers its steps, so as to
        take them again by a better method if its check fails; `method` then changes. It gives that
        up after 2^23 steps over the number of states, and only warns.
    vector : bool, optional
        As for `Model`.

    Attributes
    ----------
    frame : int
    method
    belief : Belief
        The method's own form of it.
    predicted : Filter or None
        After an update, the filter that was updated.
    """

    _notes: Mapping[str, float] = MappingProxyType({})  # of linearising, at this frame
    _surprise: Surprise | None = None  # kept from the first linearised step on
    _seen: tuple[AnyObservation | None, GaussianField | None] = None, None

    def __init__(
        self, initial: GaussianField, method: Method | None = None, *, vector: bool | None = None
    ) -> None:
        if not isinstance(initial, GaussianField):
            raise InputError(f"initial must be a GaussianField, not {type(initial).__name__}")
        states = linked(states_of([initial], vector), [initial])
        ladder = Ladder(states) if method is None else checked_method(method)
        vars(self).update(vars(watchful(initial, ladder, states, _MOST_REMEMBERED // states.size)))

    def _begin(
        self, initial: GaussianField, method: Method, states: States, smoothing: bool
    ) -> "Filter":
        self.method, self.frame = method, 0
        self.predicted: Filter | None = None
        self._domain, self._states, self._memo = states.domain, states, Memo()
        self._past: _Past | None = None
        self._warns = False
        if (held := belief_in(initial, states)) is not None and method.resumes(held):
            self.belief = held
            return self
        terms = states.terms(initial, "initial", method.takes_dense_rows)
        with serial_blas():
            self.belief = method.start(states, terms, smoothing)
        return self

    def _then(
        self, frame: int, predicted: "Filter | None", step: Callable[["Filter"], Belief]
    ) -> "Filter":
        following = Filter.__new__(Filter)
        following.method, following._states, following._memo = self.method, self._states, self._memo
        following.frame, following.predicted, following._domain = frame, predicted, self._domain
        following._past, following._warns, following._surprise = None, False, self._surprise
        try:
            # NumPy and SciPy each bring a BLAS, and their threads slow each other many times over.
            with serial_blas():
                following.belief = step(following)
        except GibbsfieldError as error:
            error.args = (f"frame {frame}: {error}",)
            raise
        return following

    def _watched(self, step: Callable[..., "Filter"], *arguments: Any) -> "Filter":
        """Take a step; where the check fails, take all again by a better method, or warn."""
        if self._past is None:
            following = step(self, *arguments)
        else:
            past = self._past._replace(steps=(*self._past.steps, (step, arguments)))
            try:
                following = step(self, *arguments)
                if worst(following.diagnostics) > past.ladder.limit:
                    raise DoubtfulError
            except (DoubtfulError, GibbsfieldError) as failure:
                past = past._replace(ladder=copy.copy(past.ladder))
                past.ladder.climb(failure)
                following = past.ladder.first_to_pass(past.replayed)
            is_useful = past.ladder.limit < math.inf and len(past.steps) < past.most
            following._past = past if is_useful else None
        following._warns = self._warns and not warn_if_doubtful(
            following.diagnostics, following.method, 3, following.frame
        )
        return following

    def predict(self, dynamics: AnyDynamics) -> "Filter":
        """The belief about the next frame, before its observation."""
        return self._watched(Filter._predicted, dynamics)

    def _predicted(self, dynamics: AnyDynamics) -> "Filter":
        def step(following: Filter) -> Belief:
            if isinstance(dynamics, NonlinearDynamics):
                if self.method.takes_nonlinear:
                    f: Any = self._memo.get(
                        "f", dynamics, lambda: Transition(dynamics, self._states)
                    )
                    return self.belief.predict(f)
                belief, following._notes = extended.predicted(self.belief, dynamics, self._states)
                following._surprise = self._surprise or Surprise()
                return belief
            arranged = self._memo.get("dynamics", dynamics, lambda: self._states.dynamics(dynamics))
            return self.belief.predict(arranged)

        return self._then(self.frame + 1, None, step)

    def update(
        self, observation: AnyObservation | None, coherence: GaussianField | None = None
    ) -> "Filter":
        """The belief with the energies of `coherence` and `observation` added."""
        return self._watched(Filter._updated, observation, coherence)

    def _updated(
        self, observation: AnyObservation | None, coherence: GaussianField | None
    ) -> "Filter":
        def step(following: Filter) -> Belief:
            terms = None
            if coherence is not None:
                parts = coherence, "the coherence", self.method.takes_dense_rows
                terms = self._memo.get("coherence", coherence, lambda: self._states.terms(*parts))
            belief, states, surprise = self.belief, self._states, self._surprise
            notes = dict(self._notes) if self.predicted is None else {}
            if not isinstance(observation, NonlinearObservation):
                seen = states.observation(observation)
                surprise = surprise and extended.surprise_at(surprise, belief, seen)
                belief = belief.update(seen, terms)
            elif self.method.takes_nonlinear:
                belief = belief.update(cast(Any, Measurement(observation, states)), terms)
            else:
                given = observation, terms, states, surprise or Surprise()
                belief, found, surprise = extended.updated(belief, *given)
                notes |= {name: max(size, notes.get(name, 0)) for name, size in found.items()}
            if surprise:
                following._notes, following._surprise = notes | {SURPRISE: surprise.ratio}, surprise
            following._seen = observation, coherence
            return belief

        before = copy.copy(self)
        before.predicted = None
        updated = self._then(self.frame, before, step)
        if coherence is not None and coherence.domain.sides == self._domain.sides:
            own, other = self._domain, coherence.domain
            updated._domain = self._memo.get(
                "domain", other, lambda: own.joined(other.replace(mask=None))
            )
        return updated

    @cached_property
    def mean(self) -> Floats:
        """The mean, of the field's shape; NaN where undetermined or outside the mask."""
        return self._states.as_fields(self.belief.mean)

    @cached_property
    def std(self) -> Floats:
        """The standard deviations, like `mean`."""
        return self._states.as_fields(np.sqrt(self.belief.variance))

    @property
    def covariance(self) -> Floats:
        """The dense covariance of the flat field."""
        return self._states.spread_matrix(self.belief.covariance())

    def variance_of(self, matrix: MatrixLike) -> Floats:
        """The variance of each entry of `matrix @ x`, for the flat field x; NaN if undetermined.

        Warns
        -----
        ConvergenceWarning
            If a sparse filter's check doubts one of them, as it may that of a wide average.
        """
        rows = as_sparse(self._states.combinations(matrix) @ self._states.embedding.T)
        with serial_blas():
            combined = self.belief.combined(rows)
        warn_if_doubtful(combined.diagnostics, self.method, 2, self.frame)
        return combined.variance

    @cached_property
    def field(self) -> GaussianField:
        """The belief as a field, whose precision is the predicted or the updated information."""
        return BeliefField(self._domain, self._states, self.belief)

    @cached_property
    def innovation(self) -> Innovation:
        """The last observation less its prediction: `.value`, `.std` and `.covariance`.

        A nonlinear one is linearised about the predicted mean. It is empty if there was none.
        """
        (observation, coherence), before = self._seen, self.predicted or self
        if observation is not None and coherence is not None:
            before = before._updated(None, coherence)
        return Innovation(before.belief, observation, self._states)

    @property
    def log_likelihood(self) -> float:
        """The last observation's term of `filters.log_likelihood`."""
        return self.belief.log_likelihood()

    @property
    def diagnostics(self) -> Mapping[str, float]:
        """What an approximate method measured about itself at this frame."""
        return {**self.belief.diagnostics, **self._notes}

    def __repr__(self) -> str:
        stage = "before" if self.predicted is None else "after"
        return f"Filter({self.method}, frame {self.frame} {stage} its update, {self._states.shape})"


class _Past(NamedTuple):
    """All that a filter has been through, and the most steps that it is to remember."""

    initial: GaussianField
    states: States
    ladder: Ladder
    most: float
    steps: tuple[tuple[Callable[..., Filter], tuple[Any, ...]], ...] = ()

    def replayed(self, method: Method, limit: float) -> Filter:
        state = begin(self.initial, method, method.arrange(self.states), smoothing=False)
        for step, arguments in self.steps:
            state = step(state, *arguments)
            if worst(state.diagnostics) > limit:
                raise DoubtfulError
        return state


def begin(initial: GaussianField, method: Method, states: States, smoothing: bool) -> Filter:
    """A filter of parts that are already checked and arranged, which warns of nothing."""
    return Filter.__new__(Filter)._begin(initial, method, states, smoothing)


def watchful(
    initial: GaussianField, method: Method | Ladder, states: States, most_steps: float = math.inf
) -> Filter:
    """A filter that warns once if its check fails, unless a ladder has a better method."""
    if isinstance(method, Ladder):
        past = _Past(initial, states, method, most_steps)
        state = method.first_to_pass(past.replayed)
        state._past = past if method.limit < math.inf else None
    else:
        state = begin(initial, method, method.arrange(states), smoothing=False)
    state._warns = True
    return state
