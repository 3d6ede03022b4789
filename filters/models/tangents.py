"""Nonlinear steps over a method's own states: their values, and their tangents."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from filters.models.dynamics import Dynamics
from filters.models.matrices import Matrix, checked
from filters.models.nonlinear import Function, NonlinearDynamics, NonlinearObservation, sensor_noise
from filters.models.observation import Observation, Sensor, observation_by
from filters.models.states import States
from mrf.errors import ConvergenceError, InputError, InputWarning
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.typing import Floats

_VALUES_AT_ONCE = 2**21  # 16 MB of states in one call
_MIXED, _ROUNDING = 1e-3, 1e-12  # of the range of a value over the states, and of the largest
_DENSE_STATES = 256  # a larger Jacobian is kept without its zeros


def _evaluated(name: str, function: Function, points: Floats, size: int) -> Floats:
    """The function of each row of `points`."""
    advice = "it is given several states at once, so index them as x[..., 0]"
    try:
        values = np.asarray(function(points.copy()), float)
    except (ValueError, IndexError, TypeError) as error:
        message = f"{name} failed on an array of shape {points.shape} ({error}); {advice}"
        raise InputError(message) from error
    if values.shape != (len(points), size) and (size, values.shape) != (1, (len(points),)):
        raise InputError(
            f"{name} must map (..., {points.shape[1]}) to (..., {size}), but made {values.shape} "
            f"of {points.shape}; {advice}"
        )
    return values.reshape(len(points), size)


def _finite(name: str, values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            f"{name} is not finite near the estimate: the filter has diverged, or left the "
            "function's domain"
        )
    return values


def _slopes(change: Callable[[Floats, Floats], Floats], x: Floats, std: Floats) -> Matrix:
    """Central differences, on steps well within the belief's spread and well above rounding."""
    usual = 2e-5 * np.maximum(abs(x), 1)
    steps = np.maximum(np.where(std > 0, np.minimum(std / 100, usual), usual), 1e-8 * abs(x))
    steps, count, columns = (x + steps) - x, max(1, _VALUES_AT_ONCE // x.size), []
    for start in range(0, x.size, count):
        some = steps[start : start + count, None]
        moves = np.eye(len(some), x.size, start) * some
        block = change(x + moves, x - moves).T / (2 * some.T)
        columns.append(block if x.size <= _DENSE_STATES else sparse.csc_array(block))
    return columns[0] if x.size <= _DENSE_STATES else as_sparse(sparse.hstack(columns))


class _OnStates:
    """A function of the flat field, of whose values some `count`."""

    def __init__(
        self, name: str, function: Function, jacobian: Function | None, counts: Any, states: States
    ) -> None:
        self._name, self._function, self._jacobian = name, function, jacobian
        self._counts, self._states, self._is_tried = counts, states, False

    def _values(self, points: Floats) -> Floats:
        # With as many rows as states, x[0] in place of x[..., 0] would pass unnoticed.
        (count, size), width = points.shape, self._counts.size
        while len(points) in (size, width):
            points = np.vstack([points, points[-1:]])
        values = _evaluated(self._name, self._function, points, width)[:count]
        values = _finite(self._name, np.where(self._counts, values, 0))
        if count > 1 and not self._is_tried:
            self._is_tried = True
            self._try_alone(points[:count], values)
        return values

    def _try_alone(self, points: Floats, values: Floats) -> None:
        """Warn of a function that mixes its rows, as `np.roll(x, 1)` and `x - x.mean()` do."""
        alone = np.vstack([self._values(points[:1]), self._values(points[-1:])])
        allowed = _MIXED * np.ptp(values, axis=0) + _ROUNDING * abs(values).max()
        if (abs(self.difference(alone, values[[0, -1]])) > allowed).any():
            warnings.warn(
                f"{self._name} gives a state another value among others than alone, so the result "
                "is wrong; it is given several states at once, so give axis=-1 to roll, sum and "
                "the like, and leave noise to the covariance",
                InputWarning,
                stacklevel=2,
            )

    def difference(self, first: Floats, second: Floats) -> Floats:
        """Of two arrays of its values; for angles, the short way round."""
        return first - second

    def _tangent(
        self, at: Floats, std: Callable[[], Floats] | None
    ) -> tuple[Floats, Floats, Matrix]:
        """The flat field of the states `at`, and the value and the Jacobian there."""
        x, inside = self._states.spread(at, outside=0), self._states.domain.inside.ravel()
        value = self._values(x[None])[0]

        def change(ahead: Floats, behind: Floats) -> Floats:
            return self.difference(self._values(ahead), self._values(behind))

        if self._jacobian is None:
            slopes = _slopes(change, x, self._states.spread(std() if std else 0 * at, outside=0))
        else:
            slopes = checked(f"the Jacobian of {self._name}", self._jacobian(x.copy()))
        if slopes.shape != (value.size, x.size):
            raise InputError(
                f"the Jacobian of {self._name} must have shape {(value.size, x.size)}, "
                f"not {slopes.shape}"
            )
        # Cells outside the mask are held at zero, so nothing depends on them.
        return x, value, slopes if inside.all() else slopes @ diagonal_matrix(inside.astype(float))


class Transition(_OnStates):
    """A `NonlinearDynamics` of some states."""

    def __init__(self, dynamics: NonlinearDynamics, states: States) -> None:
        super().__init__("f", dynamics.f, dynamics.jacobian, states.domain.inside.ravel(), states)
        self._noise = dynamics.covariance, dynamics.precision

    def __call__(self, rows: Floats) -> Floats:
        """`f` of each row."""
        return self._states.pick(self._values(self._states.spread(rows, outside=0)).T).T

    @cached_property
    def noise(self) -> Dynamics:
        """The linear dynamics x[t] = w, of the states."""
        nothing = sparse.csr_array((self._counts.size,) * 2)
        return self._states.dynamics(Dynamics(nothing, *self._noise))

    def tangent(self, at: Floats, std: Callable[[], Floats] | None = None) -> Dynamics:
        """The linear dynamics of the whole field that touches this one `at` these states."""
        x, value, slopes = self._tangent(at, std)
        return Dynamics(slopes, *self._noise, offset=value - slopes @ x)


class Measurement(_OnStates):
    """A `NonlinearObservation` of some states."""

    def __init__(self, observation: NonlinearObservation, states: States) -> None:
        self.y, self.noise, self._angles = (
            observation.y,
            sensor_noise(observation),
            observation.angles,
        )
        super().__init__("h", observation.h, observation.jacobian, ~np.isnan(self.y), states)

    def difference(self, first: Floats, second: Floats) -> Floats:
        change = first - second
        change[..., self._angles] -= 2 * np.pi * np.rint(change[..., self._angles] / (2 * np.pi))
        return change

    def residuals(self, rows: Floats) -> Floats:
        """y - h of each row; NaN where y is missing. Angles stay on the first row's branch."""
        values = self._values(self._states.spread(rows, outside=0))
        return self.difference(self.y, values[0]) - self.difference(values, values[0])

    def tangent(self, at: Floats, std: Callable[[], Floats] | None = None) -> Observation:
        """The linear observation of the whole field that touches this one `at` these states."""
        x, value, slopes = self._tangent(at, std)
        return observation_by(
            Sensor(slopes, self.noise), self.difference(self.y, value) + slopes @ x
        )


def tangent_of(part: Any, states: States, at: Floats) -> Any:
    """The tangent of nonlinear dynamics or of a nonlinear observation; anything else as it is."""
    if isinstance(part, NonlinearDynamics):
        return Transition(part, states).tangent(at)
    return Measurement(part, states).tangent(at) if isinstance(part, NonlinearObservation) else part
