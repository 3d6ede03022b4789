"""The nonlinear problem that a filter under test is given."""

import decimal
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats, Ints
from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.nonlinear.jacobians import differences, wrapped

# The arrays that make up each generated function: its matrix, its offset and its curved terms.
TERMS = {
    "f": ("A", "state_offset", "f_weights", "f_phase", "f_sine", "f_square"),
    "h": ("C", "observation_offset", "h_weights", "h_phase", "h_sine", "h_square"),
}
_PI = decimal.Decimal("3.14159265358979323846264338327950288419716939937510")


def _decimal_sine(angle: decimal.Decimal) -> decimal.Decimal:
    term = total = angle = angle.remainder_near(2 * _PI)
    square, before, power = angle * angle, None, 1
    while total != before and total.is_finite():
        term *= -square / ((power + 1) * (power + 2))
        before, total, power = total, total + term, power + 2
    return total


def _sine(z: Any, cosine: bool = False) -> Any:
    if z.dtype != object:
        return np.cos(z) if cosine else np.sin(z)
    return np.array([_decimal_sine(angle + cosine * _PI / 2) for angle in z])


def generated(arrays: Mapping[str, Any], name: str, x: Any, t: int) -> Any:
    """f or h, or with a capital its Jacobian, from arrays of floats or decimals."""
    matrix, offset, weights, phase, sine, square = (arrays[k][t] for k in TERMS[name.lower()])
    z = x @ weights.T + phase
    if name.islower():
        return x @ matrix.T + offset + sine * _sine(z) + square * z * z
    return matrix + (sine * _sine(z, cosine=True) + 2 * square * z)[..., None] * weights


@dataclass(repr=False, eq=False)
class NonlinearProblem(Problem):
    """A `Problem` whose dynamics and observations are smooth functions.

    ::

        x[t + 1] = f(x[t], t) + N(0, Q[t])
        y[t]     = h(x[t], t) + N(0, R[t])

    A filter needs only the methods `f`, `F`, `h` and `H`, and `angles`. The functions are ::

        f(x, t) = A[t] x + state_offset[t] + f_sine[t] * sin(z) + f_square[t] * z**2
        with z  = f_weights[t] x + f_phase[t]

    entry by entry, and likewise h from `C`, `observation_offset` and the arrays ``h_...``.

    Attributes
    ----------
    f_weights : (T - 1, n, n) array
    f_phase, f_sine, f_square : (T - 1, n) arrays
    h_weights : (T, m, n) array
    h_phase, h_sine, h_square : (T, m) arrays
    angles : array of int
        The measurements that are angles. `h` and `y` give them between -pi and pi.
    state_angles : array of int
        The states that are angles, in a model of your own.
    functions : dict
        Those of "f", "F", "h" and "H" that a model of your own puts in place of the above.
    """

    f_weights: Floats = None  # type: ignore[assignment]
    f_phase: Floats = None  # type: ignore[assignment]
    f_sine: Floats = None  # type: ignore[assignment]
    f_square: Floats = None  # type: ignore[assignment]
    h_weights: Floats = None  # type: ignore[assignment]
    h_phase: Floats = None  # type: ignore[assignment]
    h_sine: Floats = None  # type: ignore[assignment]
    h_square: Floats = None  # type: ignore[assignment]
    angles: Ints = ()  # type: ignore[assignment]
    state_angles: Ints = ()  # type: ignore[assignment]
    functions: Mapping[str, Callable[[Floats, int], Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.angles = checks.indices("angles", self.angles, self.measurements)
        self.state_angles = checks.indices("state_angles", self.state_angles, self.states)

    def _evaluate(self, name: str, x: Any, t: int) -> Any:
        x, base = np.asarray(x), name.lower()
        if x.shape[-1:] != (self.states,):
            raise InputError(f"{name} takes states of shape (..., {self.states}), not {x.shape}")
        if base not in self.functions:
            return generated(vars(self), name, x, t)
        if x.ndim > 1:
            return np.array([self._evaluate(name, one, t) for one in x])
        size = self.states if base == "f" else self.measurements
        if name not in self.functions:
            angles = self.state_angles if base == "f" else self.angles
            return differences(lambda near: self._evaluate(base, near, t), x, angles)[0]
        value = np.array(self.functions[name](x.astype(float), t), float)
        shape = (size,) if name == base else (size, self.states)
        if np.squeeze(value).shape != tuple(side for side in shape if side > 1):
            raise InputError(f"the fixed {name} must return shape {shape}, not {value.shape}")
        return value.reshape(shape)

    def f(self, x: Any, t: int) -> Any:
        """Where the states `x`, of shape (..., n), go from frame t to t + 1 without noise."""
        return self._evaluate("f", x, t)

    def F(self, x: Any, t: int) -> Any:
        """The Jacobian of `f`, of shape (..., n, n)."""
        return self._evaluate("F", x, t)

    def h(self, x: Any, t: int) -> Any:
        """What frame t measures of the states `x` without noise, of shape (..., m)."""
        return wrapped(self._evaluate("h", x, t), self.angles)

    def H(self, x: Any, t: int) -> Any:
        """The Jacobian of `h`, of shape (..., m, n)."""
        return self._evaluate("H", x, t)
