"""A filter that is stepped by hand, one frame at a time."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from filters.core.belief_field import BeliefField
from filters.core.defaults import method_for
from filters.core.method import Belief, Memo, Method
from filters.models.dynamics import Dynamics
from filters.models.observation import Observation
from filters.models.states import States, states_of
from mrf.errors import GibbsfieldError, InputError
from mrf.gaussian.field import GaussianField
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats


class Filter:
    """The belief about one frame, from which the next is made.

    Use it where a frame's model depends on the last estimate; `run` and `stream` step one through
    a `Model`. A filter never changes, so one prediction can be updated in several ways.

    Parameters
    ----------
    initial : GaussianField
        The belief about frame 0 before its observation.
    method : optional
        As for `run`.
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

    def __init__(
        self, initial: GaussianField, method: Method | None = None, *, vector: bool | None = None
    ) -> None:
        if not isinstance(initial, GaussianField):
            raise InputError(f"initial must be a GaussianField, not {type(initial).__name__}")
        states = states_of([initial], vector)
        self._begin(initial, method_for(method, states), states, smoothing=False)

    def _begin(
        self, initial: GaussianField, method: Method, states: States, smoothing: bool
    ) -> "Filter":
        self.method, self.frame = method, 0
        self.predicted: Filter | None = None
        self._domain = states.domain
        self._states, self._memo = method.arrange(states), Memo()
        self.belief = method.start(self._states, self._states.terms(initial, "initial"), smoothing)
        return self

    def _then(self, frame: int, predicted: "Filter | None", step: Callable[[], Belief]) -> "Filter":
        following = Filter.__new__(Filter)
        following.method, following._states, following._memo = self.method, self._states, self._memo
        following.frame, following.predicted, following._domain = frame, predicted, self._domain
        try:
            # NumPy and SciPy each bring a BLAS, and their threads slow each other many times over.
            with serial_blas():
                following.belief = step()
        except GibbsfieldError as error:
            error.args = (f"frame {frame}: {error}",)
            raise
        return following

    def predict(self, dynamics: Dynamics) -> "Filter":
        """The belief about the next frame, before its observation."""

        def step() -> Belief:
            arranged = self._memo.get("dynamics", dynamics, lambda: self._states.dynamics(dynamics))
            return self.belief.predict(arranged)

        return self._then(self.frame + 1, None, step)

    def update(
        self, observation: Observation | None, coherence: GaussianField | None = None
    ) -> "Filter":
        """The belief with the energies of `coherence` and `observation` added."""

        def step() -> Belief:
            terms = None
            if coherence is not None:
                terms = self._memo.get(
                    "coherence", coherence, lambda: self._states.terms(coherence, "the coherence")
                )
            return self.belief.update(self._states.observation(observation), terms)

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

    @cached_property
    def field(self) -> GaussianField:
        """The belief as a field, whose precision is the predicted or the updated information."""
        return BeliefField(self._domain, self._states, self.belief)

    @property
    def log_likelihood(self) -> float:
        """The last observation's term of `filters.log_likelihood`."""
        return self.belief.log_likelihood()

    @property
    def diagnostics(self) -> Mapping[str, float]:
        """What an approximate method measured about itself at this frame."""
        return dict(self.belief.diagnostics)

    def __repr__(self) -> str:
        stage = "before" if self.predicted is None else "after"
        return f"Filter({self.method}, frame {self.frame} {stage} its update, {self._states.shape})"


def begin(initial: GaussianField, method: Method, states: States, smoothing: bool) -> Filter:
    """A filter of parts that are already checked."""
    return Filter.__new__(Filter)._begin(initial, method, states, smoothing)
