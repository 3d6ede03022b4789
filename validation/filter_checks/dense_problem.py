"""The dense linear Gaussian problem that a filter under test is given, and what it may contain."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats


@dataclass(repr=False, eq=False)
class Problem:
    """A state-space problem of T frames, n states and m measurements, as dense arrays.

    ::

        x[0]     ~ N(initial_mean, initial_cov)            before y[0] is seen
        x[t + 1] = A[t] x[t] + state_offset[t] + N(0, Q[t])
        y[t]     = C[t] x[t] + observation_offset[t] + N(0, R[t])

    Attributes
    ----------
    initial_mean : (n,) array
    initial_cov : (n, n) array
        With ``diffuse=True``, inf on the diagonal marks a state of which nothing is known.
    A, Q : (T - 1, n, n) arrays
    C : (T, m, n) array
    R : (T, m, m) array
    y : (T, m) array
        With ``missing=True``, NaN marks an entry that was not measured.
    state_offset : (T - 1, n) array
    observation_offset : (T, m) array
        Both are zero unless ``offsets=True``.
    """

    initial_mean: Floats
    initial_cov: Floats
    A: Floats
    Q: Floats
    C: Floats
    R: Floats
    y: Floats
    state_offset: Floats = None  # type: ignore[assignment]
    observation_offset: Floats = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if np.ndim(self.C) != 3:
            raise InputError(f"C must have shape (T, m, n), not {np.shape(self.C)}")
        frames, m, n = np.shape(self.C)
        steps = frames - 1
        shapes = [(n,), (n, n), (steps, n, n), (steps, n, n), (frames, m, n), (frames, m, m)]
        shapes += [(frames, m), (steps, n), (frames, m)]
        dtype = np.float32 if getattr(self.C, "dtype", None) == np.float32 else np.float64
        for (name, value), shape in zip(self.arrays().items(), shapes, strict=True):
            absent = value is None or np.size(value) == 0 == np.prod(shape)
            array = np.zeros(shape, dtype) if absent else np.array(value, dtype, order="C")
            if array.shape != shape:
                raise InputError(f"{name} must have shape {shape}, not {array.shape}")
            setattr(self, name, array)

    @property
    def frames(self) -> int:
        """T."""
        return int(self.C.shape[0])

    @property
    def measurements(self) -> int:
        """m."""
        return int(self.C.shape[1])

    @property
    def states(self) -> int:
        """n."""
        return int(self.C.shape[2])

    @property
    def initial_precision(self) -> Floats:
        """The inverse of `initial_cov`, with zero rows and columns at diffuse states."""
        known = np.ix_(*[np.isfinite(np.diag(self.initial_cov))] * 2)
        precision = np.zeros_like(self.initial_cov)
        precision[known] = np.linalg.inv(self.initial_cov[known])
        return precision

    def arrays(self) -> dict[str, Floats]:
        """The arrays by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"Problem(T = {self.frames}, n = {self.states}, m = {self.measurements})"


FilterFunction: TypeAlias = Callable[[Problem], Any]


@dataclass(frozen=True)
class FilterOptions:
    """What the filter under test can take and what it returns; see `check_filter`."""

    smoother: bool = False
    likelihood: bool = False
    missing: bool | Literal["frames"] = False
    offsets: bool = False
    singular_noise: bool = False
    diffuse: bool = False
    constant: bool = False
    diagonal_noise: bool = False
    states: int | None = None
    measurements: int | None = None

    def __post_init__(self) -> None:
        if self.missing not in (True, False, "frames"):
            raise InputError(f"missing must be True, False or 'frames', not {self.missing!r}")
        for name in ("states", "measurements"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))


def cast(problem: Problem, dtype: Any) -> Problem:
    """A copy with the given float type."""
    return Problem(**{name: array.astype(dtype) for name, array in problem.arrays().items()})


def window(problem: Problem, start: int, stop: int) -> Problem:
    """Frames `start` to `stop`, under the same initial belief."""
    arrays, dropped = problem.arrays(), problem.frames - stop
    timed = {name: array for name, array in arrays.items() if not name.startswith("initial")}
    return replace(problem, **{name: a[start : len(a) - dropped] for name, a in timed.items()})


def in_units(problem: Problem, state: float | Floats, measurement: float | Floats) -> Problem:
    """The same problem with each state and each measurement multiplied by a factor."""
    x = np.broadcast_to(state, problem.states)
    y = np.broadcast_to(measurement, problem.measurements)
    return Problem(
        initial_mean=problem.initial_mean * x,
        initial_cov=problem.initial_cov * np.outer(x, x),
        A=problem.A * (x[:, None] / x),
        Q=problem.Q * np.outer(x, x),
        C=problem.C * (y[:, None] / x),
        R=problem.R * np.outer(y, y),
        y=problem.y * y,
        state_offset=problem.state_offset * x,
        observation_offset=problem.observation_offset * y,
    )
