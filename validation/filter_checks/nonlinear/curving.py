"""Give a linear problem curved functions and angles."""

from dataclasses import replace
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import Problem, in_units
from validation.filter_checks.nonlinear.jacobians import wrapped
from validation.filter_checks.nonlinear.problem import NonlinearProblem
from validation.filter_checks.nonlinear.rules import Rule, steps_of
from validation.filter_checks.reference import recursion

# Set by trial, so that every slip shows and an iterated update still converges quickly.
_WAVENUMBER = 0.5  # of each sine, per unit of the state
_SWING = (0.25, 0.5)
_RADIANS = 0.08  # per unit of a measurement that is an angle


def _terms(name: str, shape: tuple[int, ...], held: bool, rng: np.random.Generator) -> Any:
    count = min(shape[0], 1) if held else shape[0]
    weights = rng.normal(size=(count, *shape[1:]))
    terms = {
        "weights": _WAVENUMBER * weights / np.linalg.norm(weights, axis=-1, keepdims=True),
        "phase": rng.uniform(-np.pi, np.pi, (count, shape[1])),
        "sine": rng.uniform(*_SWING, (count, shape[1])),
    }
    return {f"{name}_{k}": np.broadcast_to(a, (shape[0], *a.shape[1:])) for k, a in terms.items()}


def curved(
    problem: Problem, angles: bool, held: bool, rng: np.random.Generator
) -> NonlinearProblem:
    """The problem, whose numbers are near one, with sines added; constant in time if `held`."""
    terms = _terms("f", problem.A.shape, held, rng) | _terms("h", problem.C.shape, held, rng)
    result = NonlinearProblem(**(terms | problem.arrays()))
    if not angles:
        return result
    m = problem.measurements
    chosen = rng.permutation(m)[: rng.integers(1, (m + 1) // 2 + 1)]
    spread = np.sqrt(max(problem.initial_cov.max(), problem.Q.max(initial=0), problem.R.max()))
    factors = np.where(np.isin(np.arange(m), chosen), _RADIANS / spread, 1)
    return replace(in_units(result, 1, factors), angles=chosen)


def squared(
    problem: NonlinearProblem, name: str, sizes: Floats, rule: Rule, rng: np.random.Generator
) -> NonlinearProblem:
    """An affine problem, with squares of the last of `sizes` added to its last f or h.

    Any sigma points give the mean of a square exactly, but not its variance. So the last frame is
    blind after a squared f, and measures just what is expected of a squared h.
    """
    if not len(sizes):
        return problem
    p, solved = replace(problem), recursion(steps_of(rule)(problem, rule), False)
    belief, frame = (solved.filtered, -2) if name == "f" else (solved.predicted, -1)
    weights, phase, square = (getattr(p, f"{name}_{k}")[-1] for k in ("weights", "phase", "square"))
    weights /= 2 * np.sqrt(((weights @ belief.covariances[frame]) * weights).sum(1, keepdims=True))
    phase[:] = rng.normal(size=len(phase)) / 2 - weights @ belief.means[frame]
    square[:] = sizes[-1]
    p.h_square[-1, p.angles] = 0  # there are two right ways to average angles
    if name == "f":
        p.C[-1], p.y[-1] = 0, p.observation_offset[-1] + 0 * p.y[-1]
    else:
        p.y[-1] = expected_data(p, rule)[-1] + 0 * p.y[-1]
    return p


def expected_data(problem: NonlinearProblem, rule: Rule) -> Floats:
    """What the filter expects to measure at each frame."""
    expected: list[Floats] = []

    class Recording(steps_of(rule)):  # type: ignore[misc]
        def residual(self, t: int, value: Any) -> Any:
            expected.extend([value] * (len(expected) == t))
            return super().residual(t, value)

    recursion(Recording(problem, rule), False)
    return np.array(expected)


def across_the_cut(
    problem: NonlinearProblem, rule: Rule, held: bool, rng: np.random.Generator
) -> NonlinearProblem:
    """The problem turned so that the cut at pi lies between the expected angles and the data.

    At half of the frames it passes so near the first that it parts even close sigma points.
    """
    angles, expected = problem.angles, expected_data(problem, rule)
    gaps = np.nan_to_num(wrapped(problem.y - expected, angles))[:, angles]
    turns = np.pi - expected[:, angles] - gaps * rng.choice([0.5, 1e-5], (problem.frames, 1))
    p = replace(problem)
    for array in (p.observation_offset, p.y):
        array[:, angles] += turns[rng.integers(len(turns))] if held else turns
    return replace(p, y=wrapped(p.y, angles))
