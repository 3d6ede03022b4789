"""Dynamics and observations that are functions of the state."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from filters.models.dynamics import Dynamics
from filters.models.noise import Noise, make_noise
from filters.models.observation import Observation
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats, Ints, MatrixLike

Function = Callable[[Floats], Any]


def _function(name: str, given: Any) -> Function:
    if not callable(given):
        raise InputError(f"{name} must be a function of the state, not {type(given).__name__}")
    return given  # type: ignore[no-any-return]


class NonlinearDynamics:
    """The transition x[t] = f(x[t-1]) + w, with Gaussian noise w.

    `Ensemble` applies `f` to its members. Any other method takes its tangent at the last mean, as
    the extended Kalman filter does.

    Parameters
    ----------
    f : function
        From flat states of shape (..., n) to (..., n). Cells outside a mask are zero.
    covariance, precision : number, vector or matrix
        Exactly one, as for `Dynamics`.
    jacobian : function, optional
        From one state (n,) to the (n, n) derivative, dense or sparse. By default central
        differences, which cost 2 n evaluations a frame.

    Raises
    ------
    InputError
        If `f` is no function. Shapes are checked when a filter first calls it.
    """

    def __init__(
        self,
        f: Function,
        covariance: MatrixLike | None = None,
        precision: MatrixLike | None = None,
        *,
        jacobian: Function | None = None,
    ) -> None:
        self.f = _function("f", f)
        self.jacobian = None if jacobian is None else _function("jacobian", jacobian)
        if (covariance is None) == (precision is None):
            raise InputError("the dynamics needs exactly one of covariance= and precision=")
        self.covariance, self.precision = copy.deepcopy((covariance, precision))

    def __repr__(self) -> str:
        return f"NonlinearDynamics({getattr(self.f, '__name__', 'f')})"


class NonlinearObservation:
    """The measurement y = h(x) + v, with Gaussian noise v.

    `Ensemble` applies `h` to its members. Any other method takes its tangent at the predicted mean.

    Parameters
    ----------
    h : function
        From flat states of shape (..., n) to (..., m). Cells outside a mask are zero.
    y : array of m values
        NaN is missing.
    covariance, precision : number, vector or matrix
        Exactly one, as for `Observation`.
    jacobian : function, optional
        From one state (n,) to the (m, n) derivative. By default central differences.
    angles : indices or a mask, optional
        The entries that are radians, whose differences are taken the short way round.
    iterations : int
        With more than one, the tangent is taken again at the updated mean until that settles, or
        this often: the iterated extended Kalman filter.

    Raises
    ------
    InputError
        If `h` is no function, or the sizes of `y` and the noise disagree.
    """

    def __init__(
        self,
        h: Function,
        y: Any,
        covariance: MatrixLike | None = None,
        precision: MatrixLike | None = None,
        *,
        jacobian: Function | None = None,
        angles: Any = None,
        iterations: int = 1,
    ) -> None:
        self.h = _function("h", h)
        self.jacobian = None if jacobian is None else _function("jacobian", jacobian)
        self.y: Floats = checks.read_only(checks.floats("y", y, missing=True).flatten())
        self._noise = make_noise("the observation", self.y.size, covariance, precision)
        self.angles: Ints = checks.indices("angles", angles, self.y.size)
        self.iterations = checks.count("iterations", iterations)

    def __repr__(self) -> str:
        seen = np.count_nonzero(~np.isnan(self.y))
        return f"NonlinearObservation({seen:,} of {self.y.size:,} values seen)"


AnyDynamics = Dynamics | NonlinearDynamics
AnyObservation = Observation | NonlinearObservation


def sensor_noise(observation: NonlinearObservation) -> Noise:
    return observation._noise
