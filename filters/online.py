"""A filter that is stepped by hand, one frame at a time."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from filters.defaults import method_for
from filters.known_field import KnownField
from filters.method import Belief, Memo, Method
from filters.models.dynamics import Dynamics
from filters.models.layout import Layout, layout_of
from filters.models.observation import Observation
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
    predicted : Filter or None
        After an update, the filter that was updated.
    """

    def __init__(
        self, initial: GaussianField, method: Method | None = None, *, vector: bool | None = None
    ) -> None:
        if not isinstance(initial, GaussianField):
            raise InputError(f"initial must be a GaussianField, not {type(initial).__name__}")
        layout = layout_of(initial.shape, initial.mask, vector)
        self._begin(initial, method_for(method, layout), layout, smoothing=False)

    def _begin(
        self, initial: GaussianField, method: Method, layout: Layout, smoothing: bool
    ) -> "Filter":
        self.method, self.frame = method, 0
        self.predicted: Filter | None = None
        self._layout, self._memo = method._arrange(layout), Memo()
        self._belief = method._start(
            self._layout, self._layout.terms(initial, "initial"), smoothing
        )
        return self

    def _then(self, frame: int, predicted: "Filter | None", step: Callable[[], Belief]) -> "Filter":
        following = Filter.__new__(Filter)
        following.method, following._layout, following._memo = self.method, self._layout, self._memo
        following.frame, following.predicted = frame, predicted
        try:
            # NumPy and SciPy each bring a BLAS, and their threads slow each other many times over.
            with serial_blas():
                following._belief = step()
        except GibbsfieldError as error:
            error.args = (f"frame {frame}: {error}",)
            raise
        return following

    def predict(self, dynamics: Dynamics) -> "Filter":
        """The belief about the next frame, before its observation."""

        def step() -> Belief:
            arranged = self._memo.get("dynamics", dynamics, lambda: self._layout.dynamics(dynamics))
            return self._belief.predict(arranged)

        return self._then(self.frame + 1, None, step)

    def update(
        self, observation: Observation | None, coherence: GaussianField | None = None
    ) -> "Filter":
        """The belief with the energies of `coherence` and `observation` added."""

        def step() -> Belief:
            terms = None
            if coherence is not None:
                terms = self._memo.get(
                    "coherence", coherence, lambda: self._layout.terms(coherence, "the coherence")
                )
            return self._belief.update(self._layout.observation(observation), terms)

        before = copy.copy(self)
        before.predicted = None
        return self._then(self.frame, before, step)

    @cached_property
    def mean(self) -> Floats:
        """The mean, of the field's shape; NaN where undetermined or outside the mask."""
        return self._layout.as_fields(self._belief.mean)

    @cached_property
    def std(self) -> Floats:
        """The standard deviations, like `mean`."""
        return self._layout.as_fields(np.sqrt(self._belief.variance))

    @property
    def covariance(self) -> Floats:
        """The dense covariance of the flat field."""
        return self._layout.spread_matrix(self._belief.covariance())

    @cached_property
    def field(self) -> GaussianField:
        """The belief as a field, whose precision is the predicted or the updated information."""
        return KnownField(self._layout, self._belief)

    @property
    def log_likelihood(self) -> float:
        """The last observation's term of `filters.log_likelihood`."""
        return self._belief.log_likelihood()

    @property
    def diagnostics(self) -> Mapping[str, float]:
        """What an approximate method measured about itself at this frame."""
        return dict(self._belief.diagnostics)

    def __repr__(self) -> str:
        stage = "before" if self.predicted is None else "after"
        return f"Filter({self.method}, frame {self.frame} {stage} its update, {self._layout.shape})"
