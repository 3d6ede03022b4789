"""Turn the first failure of a filter into a small counterexample and a diagnosis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from validation.filter_checks.dense_problem import Problem, cast, in_units, window
from validation.filter_checks.diagnosis import diagnose
from validation.filter_checks.judge import Answer, Case, Failure, FilterUnderTest
from validation.filter_checks.shrinking import shrink, units_of


@dataclass(frozen=True)
class Explanation:
    """A failing problem; `earlier` must be filtered first, where the filter keeps state."""

    problem: Problem
    failure: Failure
    diagnosis: tuple[str, ...]
    earlier: Problem | None = None


def _is_same_failure(new: Failure, original: Failure) -> bool:
    """Whether a smaller problem shows the failure that was found, and more than a trace of it."""
    if original.is_numerical:
        return new.is_numerical and new.error >= min(original.error, 1) / 100
    if original.quantity == "exception":
        return new.message.split(":")[0] == original.message.split(":")[0]
    return new.quantity == original.quantity


def _needs(subject: FilterUnderTest, small: Problem, dtype: str) -> Iterator[str]:
    """What the smallest failure still needs, which points to the cause."""
    state, measurement = units_of(small)
    if max(abs(np.log10([state, measurement]))) >= 2:
        plain = Case.of(in_units(small, 1 / state, 1 / measurement), subject.options)
        if subject.failure(plain, dtype) is None:
            yield (
                f"it passes the same problem in other units (states here are near {state:g}, "
                f"measurements near {measurement:g}): look for jitter or an absolute threshold"
            )
    if small.frames > 4:
        yield f"it takes {small.frames} frames to show"
    if max(small.states, small.measurements) > 3:
        yield f"it takes n = {small.states} and m = {small.measurements} to show"


def explain(subject: FilterUnderTest, case: Case, failure: Failure, dtype: str) -> Explanation:
    """Diagnose on the full problem, where slips can be told apart, and then shrink it."""
    options, latest = subject.options, failure

    def fails(problem: Problem) -> bool:
        nonlocal latest
        if failure.quantity == "exception" and problem.frames == 1:
            return False  # any filter may refuse a single frame
        try:
            with np.errstate(all="ignore"):
                trial = Case.of(cast(cast(problem, subject.input_dtype), np.float64), options)
        except (np.linalg.LinAlgError, ArithmeticError):
            return False
        new = subject.failure(trial, dtype) if trial.is_fair(dtype) else None
        if new is None or not _is_same_failure(new, failure):
            return False
        latest = new
        return True

    if failure.frame is not None and failure.frame + 5 < case.problem.frames:
        shorter = window(case.problem, 0, failure.frame + 5)
        case = Case.of(shorter, options) if fails(shorter) else case
    answer, slips = subject.answer(case.problem), []
    if failure.is_numerical and isinstance(answer, Answer):
        slips = diagnose(case, answer, options, dtype)
    small = shrink(case.problem, options, fails)
    return Explanation(small, latest, (*slips, *_needs(subject, small, dtype)))
