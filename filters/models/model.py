"""A state-space model of a field, with Gaussian noise."""

import itertools
from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from filters.models.dynamics import Dynamics
from filters.models.nonlinear import (
    AnyDynamics,
    AnyObservation,
    NonlinearDynamics,
    NonlinearObservation,
)
from filters.models.observation import Observation, sensor_of
from filters.models.space_time import space_time_field
from filters.models.states import states_of
from filters.models.tangents import tangent_of
from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.typing import Bools, Shape

_KINDS: dict[type, Any] = {Dynamics: AnyDynamics, Observation: AnyObservation}


def _listed(name: str, given: Any, kind: type, optional: bool) -> tuple[Any, ...]:
    if not isinstance(given, Iterable):
        raise InputError(f"{name} must be a list of {kind.__name__}, not {type(given).__name__}")
    items = tuple(given)
    for index, item in enumerate(items):
        if not (isinstance(item, _KINDS.get(kind, kind)) or (optional and item is None)):
            raise InputError(f"{name}[{index}] must be {kind.__name__}, not {type(item).__name__}")
    return items


def _repeated(name: str, given: Any, kind: type, length: int, optional: bool) -> tuple[Any, ...]:
    if isinstance(given, _KINDS.get(kind, kind)) or (given is None and (optional or not length)):
        return (given,) * length
    items = _listed(name, given, kind, optional)
    if len(items) != length:
        unit = "frame" if optional else "transition between frames"
        raise InputError(
            f"{name} must be one {kind.__name__}, or one for each {unit}: "
            f"{length}, not {len(items)}"
        )
    return items


class Model:
    """A field that moves by `dynamics` and is seen through `observations`.

    Parameters
    ----------
    initial : GaussianField
        The belief about frame 0 before its observation; its precision may be singular or zero.
        It gives the domain, with the first coherence. See `prior` and `no_prior`.
    dynamics : Dynamics or NonlinearDynamics, or one for each transition
    observations : list of Observation, NonlinearObservation or None
        One for each frame.
    coherence : GaussianField, or one (or None) for each frame, optional
        Its energy is added at every frame, as in eq. 7 of Chin, Karl and Willsky.
    vector : bool, optional
        Whether the last axis holds components, which only the sparse filters need to know. By
        default it does if there are four axes, or if it is the last of several and at most 3 long.

    Attributes
    ----------
    dynamics, observations, coherence : tuple
        One item for each transition or frame.
    domain : mrf.Domain
    states : States
    is_linear : bool

    Raises
    ------
    InputError
        If the sizes or the counts disagree; the message names the frame.
    """

    is_linear = True  # as is every model that 0.1.0 pickled

    def __init__(
        self,
        initial: GaussianField,
        dynamics: AnyDynamics | Iterable[AnyDynamics],
        observations: Iterable[AnyObservation | None],
        coherence: GaussianField | Iterable[GaussianField | None] | None = None,
        *,
        vector: bool | None = None,
    ) -> None:
        if not isinstance(initial, GaussianField):
            raise InputError(
                f"initial must be a GaussianField, not {type(initial).__name__}; "
                "filters.prior(mean, covariance) and filters.no_prior(shape) make one"
            )
        self.initial = initial
        self.observations: tuple[Any, ...] = _listed(
            "observations", observations, Observation, optional=True
        )
        self.frames = len(self.observations)
        if not self.frames:
            raise InputError("observations is empty; give one for each frame, or None for a gap")
        self.dynamics: tuple[Any, ...] = _repeated(
            "dynamics", dynamics, Dynamics, self.frames - 1, optional=False
        )
        self.coherence: tuple[GaussianField | None, ...] = _repeated(
            "coherence", coherence, GaussianField, self.frames, optional=True
        )
        fields = [initial, *itertools.islice(filter(None, self.coherence), 1)]
        self.states = states_of([field for field in fields if field.size == initial.size], vector)
        self.domain: Domain = self.states.domain
        self.shape: Shape = self.domain.shape
        self.size: int = self.domain.size
        self.mask: Bools | None = None if self.domain.mask is None else self.domain.inside
        self.vector = self.domain.vector
        kinds = set(map(type, self.dynamics + self.observations))
        self.is_linear = not any(
            issubclass(kind, NonlinearDynamics | NonlinearObservation) for kind in kinds
        )
        self._check_sizes()

    def _check_sizes(self) -> None:
        sizes: dict[str, list[Any]] = {
            "A of transition": [getattr(step, "size", None) for step in self.dynamics],
            "C of frame": [
                sensor_of(seen).matrix.shape[1] if isinstance(seen, Observation) else None
                for seen in self.observations
            ],
            "the coherence of frame": [field and field.size for field in self.coherence],
        }
        for what, found in sizes.items():
            for size in set(found) - {None, self.size}:
                self.states.require_size(size or 0, f"{what} {found.index(size)}")

    def linearised(self, path: ArrayLike) -> "Model":
        """The linear model that touches this one along `path`, of shape `(frames, *shape)`."""
        points = checks.floats("path", path, missing=True)
        if points.size != self.frames * self.size:
            raise InputError(
                f"path must have shape {(self.frames, *self.shape)}, not {points.shape}"
            )
        points = points.reshape(self.frames, -1)[:, self.domain.inside.ravel()]

        def tangents(parts: Iterable[Any]) -> list[Any]:
            return [
                tangent_of(part, self.states, x)
                for part, x in zip(parts, checks.floats("path", points), strict=False)
            ]

        parts = tangents(self.dynamics), tangents(self.observations), self.coherence
        return Model(self.initial, *parts, vector=self.vector)

    def field(self) -> GaussianField:
        """The posterior of all frames as one field of shape `(frames, *shape)`.

        Its mean and std are the smoother's, and every sampler works on it. Noise without
        variance becomes constraints.
        """
        require_linear(self, "a space-time field")
        return space_time_field(
            self.states, self.initial, self.dynamics, self.observations, self.coherence
        )

    def log_evidence(self) -> float:
        """The log density of all the observations, by the default method; see `log_likelihood`."""
        from filters.core.driver import log_likelihood

        return log_likelihood(self)

    def __repr__(self) -> str:
        seen = sum(observation is not None for observation in self.observations)
        coherent = ", with coherence" if any(self.coherence) else ""
        return f"Model({self.frames:,} frames of shape {self.shape}, {seen:,} observed{coherent})"


def require_linear(model: Model, purpose: str) -> None:
    if not model.is_linear:
        raise InputError(
            f"{purpose} needs a linear model; model.linearised(track.mean) gives its tangent"
        )
