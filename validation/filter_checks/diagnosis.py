"""Name the slip behind a wrong answer, by finding the problem that it is the right answer to."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.cases import final, solved_by, unless_it_breaks_down
from validation.filter_checks.dense_problem import Problem, window
from validation.filter_checks.judge import Answer, Case, allowances, excesses
from validation.filter_checks.nonlinear.problem import TERMS, NonlinearProblem
from validation.filter_checks.nonlinear.slips import scaled_points, slipped_steps
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.reference import Reference, ReferenceMoments, recursion

_MOST_DIAGNOSED = 400  # frames times states, beyond which it is too slow; set by trial


def _shifted(array: Floats, step: int, wrap: bool) -> Floats:
    index = np.arange(len(array)) + step
    return array[index % len(array) if wrap else index.clip(0, len(array) - 1)]


def _mistimings(p: Problem, options: FilterOptions) -> Iterator[tuple[str, dict[str, Floats]]]:
    """Slips of taking part of the model from the wrong frame."""
    move, read = "fh" if options.rules else "AC"

    def shifted(names: str, step: int, wrap: bool) -> dict[str, Floats]:
        arrays = (array for name in names for array in TERMS.get(name, name))
        return {name: _shifted(getattr(p, name), step, wrap) for name in arrays}

    for k in (0, p.frames - 2):
        blind = window(replace(p, y=np.nan * p.y), k, k + 2)
        ahead = solved_by(blind, options, smooth=False).predicted
        early = {"initial_mean": ahead.means[1], "initial_cov": ahead.covariances[1]}
        said = "it predicts before the first update; the initial belief is about frame 0"
        yield said, early
        yield said, early | shifted(move + "Q", 1, False)
    for names in (move, "Q", move + "Q", read, "R", read + "R", "y", f"{move}Q{read}R"):
        listed = " and ".join(names)
        for step, way in ((1, "next"), (-1, "previous")):
            for wrap in (False, True):
                said = f"a step is off by one: it takes {listed} from the {way} step"
                yield said, shifted(names, step, wrap)
        yield f"it uses the first {listed} at every step", shifted(names, -p.frames, False)


def _misreadings(p: Problem, options: FilterOptions) -> Iterator[tuple[str, dict[str, Floats]]]:
    """Slips that amount to solving another problem, each with the arrays that it changes."""
    arrays = p.arrays()
    if not options.rules:
        yield "A is transposed", {"A": p.A.mT}
        if p.states == p.measurements:
            yield "C is transposed", {"C": p.C.mT}
    for name in ("Q", "R", "initial_cov"):
        matrix = arrays[name]
        yield f"it uses only the diagonal of {name}", {name: matrix * np.eye(matrix.shape[-1])}
        yield f"it takes {name} for a standard deviation", {name: matrix @ matrix}
        with suppress(np.linalg.LinAlgError):
            yield f"it takes {name} for a precision", {name: np.linalg.inv(matrix).astype(float)}
            root = np.linalg.cholesky(matrix)
            yield f"the Cholesky factor of {name} is transposed", {name: root.mT @ root}
    if not options.rules:
        yield "Q is added before A is applied", {"Q": p.A @ p.Q @ p.A.mT}
    yield "it ignores initial_cov", {"initial_cov": np.eye(p.states)}
    offsets = ("state_offset", "observation_offset") if options.offsets else ()
    for name in ("Q", "initial_mean", *offsets):
        yield f"it ignores {name}", {name: 0 * arrays[name]}
    for name in offsets:
        yield f"{name} has the wrong sign", {name: -arrays[name]}
    time = np.arange(p.frames)[:, None]
    for t, which in ((0, "first"), (p.frames - 1, "last")):
        yield f"it skips the {which} measurement", {"y": np.where(time == t, np.nan, p.y)}
    if options.missing:
        yield "it reads a missing entry as zero", {"y": np.nan_to_num(p.y)}
    if options.missing is True and p.measurements > 1:
        whole = np.where(np.isnan(p.y).any(axis=1, keepdims=True), np.nan, p.y)
        yield "it drops the whole frame when one entry is missing", {"y": whole}


def _known_slips(
    p: Problem, options: FilterOptions, timing: bool = True
) -> Iterator[tuple[str, Callable[[], Reference] | None]]:
    """Each slip's wording, and what solves the problem with it; None if it changes nothing."""
    if isinstance(p, NonlinearProblem):
        for wording, steps in slipped_steps(p, options.rules[0]):
            yield wording, partial(recursion, steps, options.smoother)
    mistimings: list[tuple[str, dict[str, Floats]]] = []
    if timing and p.frames > 1:
        with unless_it_breaks_down():
            mistimings = list(_mistimings(p, options))
    misreadings = list(_misreadings(p, options))
    for wording, changes in misreadings[:2] + mistimings + misreadings[2:]:
        idle = all(np.array_equal(getattr(p, k), a, equal_nan=True) for k, a in changes.items())
        yield wording, None if idle else partial(solved_by, replace(p, **changes), options)


def _families(
    p: Problem, options: FilterOptions
) -> Iterator[tuple[str, float, Callable[[float], Reference]]]:
    """Slips of unknown size: the wording, a typical size, and the answer for a given size."""

    def family(name: str, change: Floats) -> Callable[[float], Reference]:
        array = getattr(p, name)
        return lambda size: solved_by(replace(p, **{name: array + size * change}), options)

    if isinstance(p, NonlinearProblem) and options.rules[0].points is not None:
        yield (
            "wrong sigma-point weights or spread: the points' covariance is off by {:+.3g} of P",
            1.0,
            lambda size: recursion(scaled_points(p, options.rules[0], size), options.smoother),
        )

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

    def __init__(self, case: Case, answer: Answer, dtype: Any) -> None:
        self.room = _flat(Answer(*allowances(case, dtype, answer)))
        self.used = ~np.isnan(self.room + _flat(case.expected))
        self.case, self.got = case, _flat(case.aligned(answer))
        self.error = self.miss(case.expected)

    def miss(self, candidate: Answer | ReferenceMoments) -> Floats:
        other = self.case.aligned(Answer(candidate.means, candidate.covariances))
        return np.asarray(((self.got - _flat(other)) / self.room)[self.used])

    def matches(self, candidate: Answer | ReferenceMoments) -> bool:
        return bool(abs(self.miss(candidate)).max() <= max(1, 1e-12 * abs(self.error).max()))

    def fit(self, family: Callable[[float], Reference], typical: float) -> float | None:
        """The size of the slip, by the secant method, if any size explains the answer."""
        before, size, missed = 0.0, 1e-3 * typical, self.error
        for _ in range(20):
            candidate = final(family(size))
            if self.matches(candidate):
                return size
            miss = self.miss(candidate)
            slope = (miss - missed) / (size - before)
            before, size, missed = size, size - float(slope @ miss) / float(slope @ slope), miss
            if not abs(size - before) > 1e-11 * abs(size):
                break
        return None


def _slips(case: Case, answer: Answer, options: FilterOptions, dtype: Any) -> Iterator[str]:
    problem, matcher = case.problem, _Matcher(case, answer, dtype)
    solved = solved_by(problem, options, smooth=True)
    for stage in ("predicted", "filtered", "smoothed"):
        other = getattr(solved, stage)
        if matcher.matches(other):
            yield f"it returns the {stage} means and covariances"
        if matcher.matches(replace(case.expected, covariances=other.covariances)):
            yield f"it returns the {stage} covariances"
        if matcher.matches(replace(case.expected, means=other.means)):
            yield f"it returns the {stage} means"
    for wording, solve in _known_slips(problem, options):
        matches = False
        with unless_it_breaks_down():
            matches = solve is not None and matcher.matches(final(solve()))
        if matches:
            yield wording
    for wording, typical, family in _families(problem, options):
        size = None
        with unless_it_breaks_down():
            size = matcher.fit(family, typical) if typical else None
        if size is not None:
            yield wording.format(size)


def _symptoms(case: Case, answer: Answer, dtype: Any) -> Iterator[str]:
    excess, room = excesses(case, answer, dtype), allowances(case, dtype, answer)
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
        if isinstance(case.problem, NonlinearProblem):
            yield "if it takes Jacobians by differences, allow for them with tolerance=1e-5"


def _likelihood_slips(
    case: Case, answer: Answer, options: FilterOptions, dtype: Any
) -> Iterator[str]:
    right, y = case.expected.log_likelihood, case.problem.y
    constant, seen = np.log(2 * np.pi) / 2, np.isfinite(y).sum()
    later = replace(case.problem, y=np.where(np.arange(len(y))[:, None] > 0, np.nan, y))
    candidates = {
        "the log-likelihood has the wrong sign": -right,
        "the log-likelihood lacks the factor 1/2": 2 * right,
        "the log-likelihood lacks the 2 pi term": right + seen * constant,
        "the 2 pi term counts missing entries": right - (y.size - seen) * constant,
        "the 2 pi term counts states": right + (seen - len(y) * case.problem.states) * constant,
        "the first frame's term is left out": right - solved_by(later, options).log_likelihood,
    }
    room = allowances(case, dtype, answer)[2]
    yield from (said for said, x in candidates.items() if abs(answer.log_likelihood - x) <= room)


def diagnose(
    cases: Sequence[tuple[Case, FilterOptions]], answer: Answer, dtype: Any
) -> tuple[list[str], bool]:
    """The known slip that reproduces the wrong answer and True, or else its symptoms and False.

    The cases are those of one problem, under each rule that the filter may be meant to follow.
    """
    case, options = cases[0]
    excess = excesses(case, answer, dtype)
    with np.errstate(all="ignore"):
        if max(excess["mean"].max(), excess["covariance"].max()) <= 1:
            return list(_likelihood_slips(case, answer, options, dtype))[:1], True
        for other, its_options in cases if case.stds.size <= _MOST_DIAGNOSED else ():
            with unless_it_breaks_down():
                if slip := next(_slips(other, answer, its_options, dtype), None):
                    return [slip], True
        return list(_symptoms(case, answer, dtype)), False


def hidden_slips(cases: Sequence[Case], options: FilterOptions, dtype: Any) -> list[str]:
    """The known slips, other than of timing, that would have passed on every one of the cases."""
    hidden: dict[str, bool] = {}
    for case in cases:
        if case.problem.frames == 1 or (case.stds.size > _MOST_DIAGNOSED / 4 and hidden):
            continue
        for wording, solve in _known_slips(case.problem, options, timing=False):
            if hidden.setdefault(wording, True) and solve is not None:
                hidden[wording] = False
                with unless_it_breaks_down():
                    moments = final(solve())
                    excess = excesses(case, Answer(moments.means, moments.covariances), dtype)
                    hidden[wording] = max(excess["mean"].max(), excess["covariance"].max()) <= 1
    return [wording.split(";")[0] for wording, unseen in hidden.items() if unseen]
