"""Name the slip behind a wrong answer, by finding the problem that it is the right answer to."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import FilterOptions, Problem
from validation.filter_checks.judge import Answer, Case, allowances, excesses
from validation.filter_checks.reference import ReferenceMoments, reference

_MOST_DIAGNOSED = 400  # frames times states, beyond which it is too slow; set by trial


def _shifted(array: Floats, step: int, wrap: bool) -> Floats:
    index = np.arange(len(array)) + step
    return array[index % len(array) if wrap else index.clip(0, len(array) - 1)]


def _misreadings(p: Problem) -> Iterator[tuple[str, dict[str, Floats]]]:
    """Slips that amount to solving another problem, each with the arrays that it changes."""
    arrays = p.arrays()
    yield "A is transposed", {"A": p.A.mT}
    if p.states == p.measurements:
        yield "C is transposed", {"C": p.C.mT}
    if p.frames > 1:
        for k in (0, -1):
            A, mean = p.A[k], p.A[k] @ p.initial_mean + p.state_offset[k]
            early = {"initial_mean": mean, "initial_cov": A @ p.initial_cov @ A.T + p.Q[k]}
            said = "it predicts before the first update; the initial belief is about frame 0"
            yield said, early
            yield said, early | {name: _shifted(arrays[name], 1, False) for name in "AQ"}
        for names in ("A", "Q", "AQ", "C", "R", "CR", "y", "AQCR"):
            listed = " and ".join(names)
            for step, way in ((1, "next"), (-1, "previous")):
                for wrap in (False, True):
                    moved = {name: _shifted(arrays[name], step, wrap) for name in names}
                    yield f"a step is off by one: it takes {listed} from the {way} step", moved
            first = {name: _shifted(arrays[name], -p.frames, False) for name in names}
            yield f"it uses the first {listed} at every step", first
    for name in ("Q", "R", "initial_cov"):
        matrix = arrays[name]
        yield f"it uses only the diagonal of {name}", {name: matrix * np.eye(matrix.shape[-1])}
        yield f"it takes {name} for a standard deviation", {name: matrix @ matrix}
        with suppress(np.linalg.LinAlgError):
            yield f"it takes {name} for a precision", {name: np.linalg.inv(matrix).astype(float)}
            root = np.linalg.cholesky(matrix)
            yield f"the Cholesky factor of {name} is transposed", {name: root.mT @ root}
    yield "Q is added before A is applied", {"Q": p.A @ p.Q @ p.A.mT}
    yield "it ignores initial_cov", {"initial_cov": np.eye(p.states)}
    for name in ("Q", "initial_mean", "state_offset", "observation_offset"):
        yield f"it ignores {name}", {name: 0 * arrays[name]}
    for name in ("state_offset", "observation_offset"):
        yield f"{name} has the wrong sign", {name: -arrays[name]}
    time = np.arange(p.frames)[:, None]
    for t, which in ((0, "first"), (p.frames - 1, "last")):
        yield f"it skips the {which} measurement", {"y": np.where(time == t, np.nan, p.y)}
    yield "it reads a missing entry as zero", {"y": np.nan_to_num(p.y)}
    partly = np.isnan(p.y).any(axis=1, keepdims=True)
    yield "it drops the whole frame when one entry is missing", {"y": np.where(partly, np.nan, p.y)}


def _families(p: Problem) -> Iterator[tuple[str, float, Callable[[float], Problem]]]:
    """Slips of unknown size: the wording, a typical size, and the problem for a given size."""

    def family(name: str, change: Floats) -> Callable[[float], Problem]:
        return lambda size: replace(p, **{name: getattr(p, name) + size * change})

    for name in ("Q", "R", "initial_cov", "A", "C", "y"):
        yield f"{name} is off by {{:+.3g}} of itself", 1.0, family(name, getattr(p, name))
    for name in ("Q", "R", "initial_cov"):
        matrix = getattr(p, name)
        wording = f"hidden jitter: {{:.3g}} is added to the diagonal wherever {name} enters"
        yield wording, abs(matrix).max(initial=0), family(name, np.eye(matrix.shape[-1]))


def _flat(answer: Answer | ReferenceMoments) -> Floats:
    return np.concatenate([answer.means.ravel(), answer.covariances.ravel()])


class _Matcher:
    """Tells whether a candidate explains nearly all of the error in the filter's answer."""

    def __init__(self, case: Case, answer: Answer, options: FilterOptions, dtype: Any) -> None:
        self.room = _flat(Answer(*allowances(case, dtype)))
        self.used = ~np.isnan(self.room)
        self.got, self.smoother = _flat(answer), options.smoother
        self.error = self.miss(case.expected)

    def miss(self, candidate: Answer | ReferenceMoments) -> Floats:
        return np.asarray(((self.got - _flat(candidate)) / self.room)[self.used])

    def solve(self, problem: Problem) -> ReferenceMoments:
        solved = reference(problem, smooth=self.smoother)
        return solved.smoothed or solved.filtered

    def matches(self, candidate: Answer | ReferenceMoments) -> bool:
        return bool(abs(self.miss(candidate)).max() <= max(1, 1e-12 * abs(self.error).max()))

    def fit(self, family: Callable[[float], Problem], typical: float) -> float | None:
        """The size of the slip, by the secant method, if any size explains the answer."""
        before, size, missed = 0.0, 1e-3 * typical, self.error
        for _ in range(20):
            candidate = self.solve(family(size))
            if self.matches(candidate):
                return size
            miss = self.miss(candidate)
            slope = (miss - missed) / (size - before)
            before, size, missed = size, size - float(slope @ miss) / float(slope @ slope), miss
            if not abs(size - before) > 1e-11 * abs(size):
                break
        return None


def _slips(case: Case, answer: Answer, options: FilterOptions, dtype: Any) -> Iterator[str]:
    problem, matcher = case.problem, _Matcher(case, answer, options, dtype)
    solved = reference(problem, smooth=True)
    for stage in ("predicted", "filtered", "smoothed"):
        other = getattr(solved, stage)
        if matcher.matches(other):
            yield f"it returns the {stage} means and covariances"
        if matcher.matches(replace(case.expected, covariances=other.covariances)):
            yield f"it returns the {stage} covariances"
        if matcher.matches(replace(case.expected, means=other.means)):
            yield f"it returns the {stage} means"
    for wording, changes in _misreadings(problem):
        with suppress(np.linalg.LinAlgError, ArithmeticError):
            if matcher.matches(matcher.solve(replace(problem, **changes))):
                yield wording
    for wording, typical, family in _families(problem):
        with suppress(np.linalg.LinAlgError, ArithmeticError):
            if typical and (size := matcher.fit(family, typical)) is not None:
                yield wording.format(size)


def _symptoms(case: Case, answer: Answer, dtype: Any) -> Iterator[str]:
    excess, room = excesses(case, answer, dtype), allowances(case, dtype)
    if not np.isfinite(_flat(answer)[~np.isnan(_flat(case.expected))]).all():
        yield "it returns NaN or inf"
    elif (abs(answer.covariances - answer.covariances.mT) > 2 * room[1]).any():
        yield "the covariances are not symmetric: look for a missing or extra transpose"
    elif excess["covariance"].max() <= 1:
        yield "the covariances are right, so look at the lines that move the mean"
    elif excess["mean"].max() <= 1:
        yield "the means are right, so look at how the covariances are stored or returned"
    single = excesses(case, answer, np.float32)
    worst = max(excess["mean"].max(), excess["covariance"].max())
    if worst < 100 and max(single["mean"].max(), single["covariance"].max()) < 1:
        yield "the error is tiny; if it computes in single precision, pass dtype=numpy.float32"


def _likelihood_slips(case: Case, answer: Answer, dtype: Any) -> Iterator[str]:
    right, y = case.expected.log_likelihood, case.problem.y
    constant, seen = np.log(2 * np.pi) / 2, np.isfinite(y).sum()
    later = replace(case.problem, y=np.where(np.arange(len(y))[:, None] > 0, np.nan, y))
    candidates = {
        "the log-likelihood has the wrong sign": -right,
        "the log-likelihood lacks the factor 1/2": 2 * right,
        "the log-likelihood lacks the 2 pi term": right + seen * constant,
        "the 2 pi term counts missing entries": right - (y.size - seen) * constant,
        "the 2 pi term counts states": right + (seen - len(y) * case.problem.states) * constant,
        "the first frame's term is left out": right - reference(later).log_likelihood,
    }
    room = allowances(case, dtype)[2]
    yield from (said for said, x in candidates.items() if abs(answer.log_likelihood - x) <= room)


def diagnose(case: Case, answer: Answer, options: FilterOptions, dtype: Any) -> list[str]:
    """The known slip that reproduces the wrong answer, or else what is notable about it."""
    excess = excesses(case, answer, dtype)
    with np.errstate(all="ignore"):
        if max(excess["mean"].max(), excess["covariance"].max()) <= 1:
            return list(_likelihood_slips(case, answer, dtype))[:1]
        if case.expected.means.size <= _MOST_DIAGNOSED:
            slip = next(_slips(case, answer, options, dtype), None)
            if slip is not None:
                return [slip]
        return list(_symptoms(case, answer, dtype))
