"""The dense problem that a filter under test is given."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

import filters
from filters.models.space_time import observed_terms, prior_of
from mrf.errors import InputError
from mrf.typing import Floats, Ints

# The axes of each array: s for steps, t for frames, x for states and y for measurements. A
# capital X has the inverse unit of the states; i and j index states and measurements, without unit.
AXES = {
    "initial_mean": "x",
    "initial_cov": "xx",
    "A": "sxX",
    "Q": "sxx",
    "C": "tyX",
    "R": "tyy",
    "y": "ty",
    "state_offset": "sx",
    "observation_offset": "ty",
    "f_weights": "siX",
    "f_phase": "si",
    "f_sine": "sx",
    "f_square": "sx",
    "h_weights": "tjX",
    "h_phase": "tj",
    "h_sine": "ty",
    "h_square": "ty",
}
STATE_AXES, MEASUREMENT_AXES = "xXi", "yj"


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
        sizes = {"s": frames - 1, "t": frames}
        sizes |= dict.fromkeys(STATE_AXES, n) | dict.fromkeys(MEASUREMENT_AXES, m)
        dtype = np.float32 if getattr(self.C, "dtype", None) == np.float32 else np.float64
        for name, value in self.arrays().items():
            shape = tuple(sizes[axis] for axis in AXES[name])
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

    def model(self) -> filters.Model:
        """The same problem as a `filters.Model`. It raises an `InputError` for a nonlinear one."""
        if hasattr(self, "angles"):
            raise InputError("only a linear problem has an exact answer, and a model of matrices")
        known = np.isfinite(np.diag(self.initial_cov))
        initial = filters.no_prior(self.states)
        if known.any():
            rows, noise = np.eye(self.states)[known], self.initial_cov[np.ix_(known, known)]
            first = filters.Observation(rows, self.initial_mean[known], (noise + noise.T) / 2)
            initial = prior_of(initial.domain, observed_terms(first, None)[0])
        steps = zip(self.A, self.Q, self.state_offset, strict=True)
        frames = zip(self.C, self.y - self.observation_offset.astype(float), self.R, strict=True)
        dynamics = [filters.Dynamics(A, Q, offset=offset) for A, Q, offset in steps]
        return filters.Model(initial, dynamics, [filters.Observation(*frame) for frame in frames])

    def arrays(self) -> dict[str, Floats]:
        """The arrays by name."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name in AXES}

    def __repr__(self) -> str:
        sizes = f"T = {self.frames}, n = {self.states}, m = {self.measurements}"
        return f"{type(self).__name__}({sizes})"


FilterFunction: TypeAlias = Callable[[Problem], Any]
AnyProblem = TypeVar("AnyProblem", bound=Problem)


def cast(problem: AnyProblem, dtype: Any) -> AnyProblem:
    """A copy with the given float type."""
    return replace(problem, **{name: a.astype(dtype) for name, a in problem.arrays().items()})


def window(problem: AnyProblem, start: int, stop: int) -> AnyProblem:
    """Frames `start` to `stop`, under the same initial belief."""
    arrays, dropped = problem.arrays(), problem.frames - stop
    timed = {name: array for name, array in arrays.items() if AXES[name][0] in "st"}
    return replace(problem, **{name: a[start : len(a) - dropped] for name, a in timed.items()})


def part(problem: AnyProblem, states: Ints, measurements: Ints) -> AnyProblem:
    """The problem of some of the states and measurements."""
    changes: dict[str, Any] = problem.arrays()
    for name, array in changes.items():
        for place, axis in enumerate(AXES[name]):
            if axis not in "st":
                array = array.take(states if axis in STATE_AXES else measurements, place)
        changes[name] = array
    if hasattr(problem, "angles"):
        changes["angles"] = np.flatnonzero(np.isin(measurements, problem.angles))
    return replace(problem, **changes)


def in_units(problem: AnyProblem, state: Any, measurement: Any) -> AnyProblem:
    """The same problem with each state and each measurement multiplied by a factor.

    Angles stay in radians.
    """
    x, y = np.full(problem.states, state, float), np.full(problem.measurements, measurement, float)
    y[getattr(problem, "angles", [])] = 1
    changes: dict[str, Any] = {}
    for name, array in problem.arrays().items():
        factor = np.ones(())
        for axis in AXES[name].lstrip("st"):
            unit = {"x": x, "X": x, "y": y}.get(axis, np.ones(1))
            factor = factor[..., None] / unit if axis == "X" else factor[..., None] * unit
        changes[name] = array * factor
    return replace(problem, **changes)
