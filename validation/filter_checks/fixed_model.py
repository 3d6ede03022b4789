"""The parts of a problem that a filter has built in, and that every problem must therefore have."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats
from validation.filter_checks.dense_problem import AXES, AnyProblem, Problem, in_units
from validation.filter_checks.nonlinear.problem import TERMS, NonlinearProblem
from validation.filter_checks.reference import reference

ARRAYS = tuple(AXES)[:9]  # those of a linear problem
NAMES = (*ARRAYS, "f", "F", "h", "H", "angles", "state_angles")
_COVARIANCES = ("initial_cov", "Q", "R")
_PLAIN = 100  # the condition number of A; set by trial
_SETTLING = 20  # frames after which a filter's spread is taken as typical; set by trial


def _array(name: str, value: Any) -> Floats:
    """One matrix or vector, or a stack of them. A covariance may stay a single variance."""
    dense = value.toarray() if hasattr(value, "toarray") else value
    array = checks.floats(f"the fixed {name}", dense, missing=name == "y")
    rank = len(AXES[name].lstrip("st"))
    if name in _COVARIANCES and array.ndim < 2:
        array = np.diag(array) if array.ndim else array
    elif name == "y" and array.ndim < 2:
        array = array.reshape(-1, 1)
    elif name == "initial_mean" and array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    elif array.ndim < rank:
        array = array.reshape((1,) * (rank - array.ndim) + array.shape)
    if array.ndim > len(AXES[name]) or not array.size:
        raise InputError(f"the fixed {name} cannot have shape {np.shape(dense)}")
    return array


def _require_covariance(name: str, array: Floats) -> None:
    matrix = np.atleast_2d(array)
    stds = np.sqrt(abs(np.einsum("...ii->...i", matrix)))
    scaled = matrix / np.where(stds, stds, 1)[..., None] / np.where(stds, stds, 1)[..., None, :]
    if abs(scaled - scaled.mT).max() > 1e-6:  # as it may have been typed with six digits
        raise InputError(f"the fixed {name} must be symmetric")
    least = np.linalg.eigvalsh(scaled).min()
    if least < -1e-6 or (name != "Q" and least < 1e-14):
        raise InputError(f"the fixed {name} must be positive {'semi' * (name == 'Q')}definite")


def _filled(scales: Floats) -> Floats:
    """Scales, with the geometric mean of the others wherever one is zero or not finite."""
    known = np.isfinite(scales) & (scales > 0)
    return np.where(known, scales, np.exp(np.log(scales[known]).mean()) if known.any() else 1)


class FixedModel:
    """The `fixed` argument of `check_filter`, checked.

    `states` and `measurements` are the sizes that it implies, and `frames` is how many its stacks
    cover; each is None if it is free.
    """

    def __init__(
        self, given: Any, states: int | None, measurements: int | None, nonlinear: bool
    ) -> None:
        if not isinstance(given, Mapping) or not given:
            raise InputError("fixed must be a dictionary, such as {'A': A, 'C': C}")
        for name in given:
            checks.choice("each name in fixed", name, NAMES)
            if name not in ARRAYS and not nonlinear:
                raise InputError(f"the fixed {name} needs nonlinear='extended' or another kind")
        self.names = [name for name in NAMES if name in given]
        self.arrays = {name: _array(name, given[name]) for name in ARRAYS if name in given}
        self.functions = {name: given[name] for name in "fFhH" if name in given}
        self.states, self.measurements, self.frames = self._sizes(states, measurements)
        for name in set(_COVARIANCES) & set(self.arrays):
            _require_covariance(name, self.arrays[name])
        self._try_functions()
        for name, function in (("angles", "h"), ("state_angles", "f")):
            if name in given and function not in given:
                raise InputError(f"the fixed {name} goes only with a fixed {function}")
        self.angles = checks.indices("angles", given.get("angles"), self.measurements or 0)
        self.state_angles = checks.indices(
            "state_angles", given.get("state_angles"), self.states or 0
        )
        self.has_angles = bool(len(self.angles) or len(self.state_angles))
        # A function replaces all of the generated one, and a matrix its curved terms.
        for name, terms in TERMS.items() if nonlinear else ():
            idle = terms if name in given else terms[2:] if terms[0] in given else ()
            self.arrays |= dict.fromkeys(idle, np.zeros(()))

    def _sizes(self, states: int | None, measurements: int | None) -> tuple[Any, Any, Any]:
        sizes = {"x": (states, "states"), "y": (measurements, "measurements")}
        lengths = []
        for name, array in self.arrays.items():
            for axis, size in zip(AXES[name].lower()[::-1], array.shape[::-1], strict=False):
                if axis in "st":
                    lengths.append(size + (axis == "s"))
                    continue
                known, source = sizes[axis]
                if known not in (None, size):
                    raise InputError(
                        f"the fixed {name} has shape {array.shape}, but {source} gives "
                        f"{'n' if axis == 'x' else 'm'} = {known}"
                    )
                sizes[axis] = size, source if known else name
        return sizes["x"][0], sizes["y"][0], min(lengths, default=None)

    def _try_functions(self) -> None:
        for name, function in self.functions.items():
            if not callable(function):
                hint = {"F": "; a matrix goes in A", "H": "; a matrix goes in C"}.get(name, "")
                raise InputError(f"the fixed {name} must be a function of (x, t){hint}")
            if name.lower() not in self.functions:
                raise InputError(f"the fixed {name} goes only with a fixed {name.lower()}")
            if both := set(TERMS[name.lower()]) & set(self.arrays):
                raise InputError(f"fix either {name.lower()} or {both.pop()}, not both")
            if self.states is None:
                raise InputError(f"give states, or a fixed initial_mean, with a fixed {name}")
            x = self.arrays.get("initial_mean", np.linspace(1.1, 1.9, self.states))
            try:
                size = np.size(function(x.copy(), 0))
            except Exception as error:
                raise InputError(
                    f"the fixed {name}(x, t) raised {type(error).__name__}: {error}, "
                    f"at x = {x.tolist()} and t = 0"
                ) from error
            self.measurements = self.measurements or (size if name == "h" else None)

    def refuse_conflicts(self, angles: bool, diffuse: bool, singular_noise: bool) -> None:
        """Raise if an option would have to change what is fixed."""
        for option, used, names in (
            ("angles", angles and not self.has_angles, ("C", "R", "y", "observation_offset", "h")),
            ("diffuse", diffuse, ("initial_cov",)),
            ("singular_noise", singular_noise, ("Q",)),
        ):
            if used and (clash := [name for name in names if name in self.names]):
                hint = "; name the angles of your own h in fixed" * (option == "angles")
                raise InputError(f"{option} does not go with a fixed {clash[0]}{hint}")

    def varies(self, name: str) -> bool:
        """Whether this array is fixed to a stack, with an entry for each frame."""
        timed = name in self.arrays and AXES[name][0] in "st"
        return timed and self.arrays[name].ndim == len(AXES[name])

    @property
    def has_units(self) -> bool:
        """Whether it pins the size of the numbers, which A and C alone do not."""
        return bool(set(self.names) - {"A", "C"})

    @property
    def is_plain(self) -> bool:
        """Whether it suits every form of the filter, as the generated matrices do."""
        A = self.arrays.get("A", np.eye(1))
        return not self.has_units and bool(np.max(np.linalg.cond(A)) < _PLAIN)

    def limits(self) -> list[str]:
        """The faults that no problem with this model can show, whatever its numbers are."""
        sizes = [
            f"{k} = {size}" for k, size in (("n", self.states), ("m", self.measurements)) if size
        ]
        timed = [name for name in self.names if name in ARRAYS and AXES[name][0] in "st"]
        steady = [
            k for k in timed if not self.varies(k) or not np.ptp(self.arrays[k], axis=0).any()
        ]
        found = [f"it takes {', '.join(steady)} from the wrong step"] if steady else []
        found += [f"it is wrong at other sizes than {' and '.join(sizes)}"] if sizes else []
        if self.has_units:
            found.append("it has jitter or a threshold that matters only in other units")
        return found

    def imposed(self, problem: AnyProblem) -> AnyProblem:
        """The problem with the fixed parts in place of its own."""
        changes: dict[str, Any] = {}
        for name, array in self.arrays.items():
            shape = getattr(problem, name).shape
            if name in _COVARIANCES and not array.ndim:
                array = array * np.eye(shape[-1])
            changes[name] = np.broadcast_to(
                array[: shape[0]] if self.varies(name) else array, shape
            )
        if self.functions:
            changes |= {"functions": self.functions, "state_angles": self.state_angles}
            changes |= {"angles": self.angles} if "h" in self.functions else {}
        return replace(problem, **changes)

    def is_kept_by(self, problem: Problem) -> bool:
        """Whether the problem has the fixed parts, to single precision."""
        wanted = self.imposed(problem)
        pairs = ((getattr(problem, name), getattr(wanted, name)) for name in self.arrays)
        return all(np.allclose(*pair, rtol=2e-7, atol=0, equal_nan=True) for pair in pairs)

    def _linear(self, problem: Problem) -> Problem:
        """The problem with the fixed parts, and their slopes at the initial mean as A and C."""
        p = self.imposed(problem)
        arrays = {name: getattr(p, name) for name in ARRAYS}
        if isinstance(p, NonlinearProblem):
            for function, matrix in (("f", "A"), ("h", "C")):
                if function in self.functions:
                    slope = np.nan_to_num(getattr(p, function.upper())(p.initial_mean, 0))
                    arrays[matrix] = np.broadcast_to(slope, arrays[matrix].shape)
        return Problem(**arrays)

    def units(self, problem: Problem) -> tuple[Floats, Floats]:
        """Factors for the states and measurements that suit a problem of size one to this model."""
        p, names = self._linear(problem), set(self.names)
        C, stds = p.C[0], np.sqrt(p.R[0].diagonal())
        observes, x = bool(names & {"C", "h"}), np.zeros(p.states)
        if "Q" in names and len(p.Q):
            A = p.A[0] if names & {"A", "f"} else np.zeros_like(p.A[0])
            spread = p.Q[0]
            for _ in range(min(p.states, _SETTLING)):
                spread = A @ spread @ A.T + p.Q[0]
            x = np.sqrt(spread.diagonal())
        if observes and "R" in names:
            sharpest = abs(C / stds[:, None]).max(axis=0)
            x = np.maximum(x, np.divide(1, sharpest, out=np.zeros_like(x), where=sharpest > 0))
        x = np.sqrt(p.initial_cov.diagonal()) if "initial_cov" in names else _filled(x)
        y = stds if "R" in names else _filled(np.sqrt(C**2 @ x**2)) if observes else stds**0
        if observes and names >= {"Q", "R"} and names & {"A", "f"} and len(p.Q):
            x = self._settled(in_units(problem, x, y), x)
        return x, y

    def _settled(self, problem: Problem, start: Floats) -> Floats:
        """The spread that the filter itself comes to, within a factor of 1,000 of `start`."""
        p = self._linear(problem)
        held = {
            k: a[[0] * (_SETTLING - (AXES[k][0] == "s"))]
            for k, a in p.arrays().items()
            if AXES[k][0] in "st"
        }
        held |= {"y": np.zeros_like(held["y"]), "initial_cov": np.diag(start**2)}
        with suppress(np.linalg.LinAlgError):
            stds = reference(replace(p, **held)).predicted.stds[-1]
            return np.asarray(np.clip(np.nan_to_num(stds), start / 1e3, start * 1e3))
        return start
