"""Turn the first failure of a filter into a small counterexample and a diagnosis."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from validation.filter_checks.cases import fair_case, unless_it_breaks_down
from validation.filter_checks.dense_problem import Problem, in_units, window
from validation.filter_checks.diagnosis import diagnose
from validation.filter_checks.judge import Answer, Case, Failure, first_wrong_number
from validation.filter_checks.nonlinear.curving import expected_data
from validation.filter_checks.nonlinear.jacobians import wrapped
from validation.filter_checks.nonlinear.problem import NonlinearProblem
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.shrinking import shrink, units_of
from validation.filter_checks.subject import FilterUnderTest

_MOST_DEATHS = {"hang": 12, "crash": 40}  # in shrinking, as each costs a wait and a new process
_MOST_RULES_DIAGNOSED = 6  # set by trial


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


def under_each_rule(options: FilterOptions) -> list[FilterOptions]:
    """The options with each of their rules alone."""
    return [replace(options, rules=(rule,)) for rule in options.rules] or [options]


class _Explainer:
    """Looks for smaller problems with one failure; `latest` is that failure on the last found."""

    def __init__(self, subject: FilterUnderTest, failure: Failure, dtype: str) -> None:
        self.subject, self.failure, self.latest, self.dtype = subject, failure, failure, dtype
        self.deaths_left = _MOST_DEATHS.get(failure.quantity, min(_MOST_DEATHS.values()))

    def cases(self, problem: Problem) -> Iterator[tuple[Case | None, FilterOptions]]:
        for options in under_each_rule(self.subject.options):
            yield fair_case(problem, options, self.dtype, self.subject.input_dtype), options

    def failure_on(self, problem: Problem) -> Failure | None:
        """What is wrong on a problem, whichever rule the filter is meant to follow."""
        cases = self.cases(problem)
        case, options = next(cases)
        if case is None:
            return None
        answer = self.subject.answer(case.problem)
        if isinstance(answer, Failure):
            self.deaths_left -= answer.is_fatal
            return answer
        failure = first_wrong_number(case, answer, options, self.dtype)
        for other, options in cases if failure else ():
            if other is None or not first_wrong_number(other, answer, options, self.dtype):
                return None
        return failure

    def fails(self, problem: Problem) -> bool:
        if self.deaths_left <= 0 or (self.failure.quantity == "exception" and problem.frames == 1):
            return False  # any filter may refuse a single frame
        new = self.failure_on(problem)
        if new is None or not _is_same_failure(new, self.failure):
            return False
        self.latest = new
        return True

    def passes(self, problem: Problem) -> bool:
        return next(self.cases(problem))[0] is not None and self.failure_on(problem) is None

    def slips(self, problem: Problem) -> tuple[list[str], bool]:
        """The diagnosis, and whether it names a known slip."""
        found = islice(self.cases(problem), _MOST_RULES_DIAGNOSED * self.failure.is_numerical)
        cases = [(case, options) for case, options in found if case is not None]
        if cases and isinstance(answer := self.subject.answer(problem), Answer):
            return diagnose(cases, answer, self.dtype)
        return [], False

    def needs(self, small: Problem) -> Iterator[str]:
        """What the smallest failure still needs, which points to the cause."""
        state, measurement = units_of(small)
        fixed = self.subject.options.fixed
        plain = in_units(small, 1 / state, 1 / (state if fixed else measurement))
        allowed = fixed is None or fixed.is_kept_by(plain)
        if max(abs(np.log10([state, measurement]))) >= 2 and allowed and self.passes(plain):
            yield (
                f"it passes the same problem in other units (states here are near {state:g}, "
                f"measurements near {measurement:g}): look for jitter or an absolute threshold"
            )
        if small.frames > 4:
            yield f"it takes {small.frames} frames to show"
        if max(small.states, small.measurements) > 3 and fixed is None:
            yield f"it takes n = {small.states} and m = {small.measurements} to show"

    def nonlinear_needs(self, problem: NonlinearProblem) -> Iterator[str]:
        """Where no known slip fits: whether the fault lies with the angles or the curvature."""
        if problem.functions:
            return
        turned, angles = replace(problem), problem.angles
        with unless_it_breaks_down():
            turns = expected_data(problem, self.subject.options.rules[0])[:, angles]
            turned.observation_offset[:, angles] -= turns
            turned.y[:, angles] -= turns
        flat: Any = {
            k: 0 * a for k, a in problem.arrays().items() if k.endswith(("sine", "square"))
        }
        if len(angles) and self.passes(
            replace(turned, y=wrapped(turned.y, angles), angles=angles[:0])
        ):
            yield (
                "it passes where the angles are plain numbers, away from the cut: wrap every "
                "difference of angles, and take their means on the circle"
            )
        elif self.passes(replace(problem, **flat)):
            yield "it passes where f and h are linear, so look at how it treats their curvature"
        elif self.subject.options.rules[0].points is not None:
            yield (
                "it fails where f and h are linear too: see that the weights for the mean sum to "
                "one, and that the weighted sigma points have the covariance P"
            )


def explain(subject: FilterUnderTest, case: Case, failure: Failure, dtype: str) -> Explanation:
    """Diagnose on the full problem, where slips can be told apart, and then shrink it."""
    explainer, problem = _Explainer(subject, failure, dtype), case.problem
    if failure.quantity == "exception" and problem.frames > 2:
        # A wrong covariance makes a later factor fail, and says more than that does.
        for start in (window(problem, 0, frames) for frames in (2, 1)):
            if (earlier := explainer.failure_on(start)) and earlier.is_numerical:
                explainer, problem, failure = _Explainer(subject, earlier, dtype), start, earlier
                break
    if failure.frame is not None and failure.frame + 5 < problem.frames:
        shorter = window(problem, 0, failure.frame + 5)
        problem = shorter if explainer.fails(shorter) else problem
    slips, named = explainer.slips(problem)
    if failure.is_numerical and not named and isinstance(problem, NonlinearProblem):
        slips += explainer.nonlinear_needs(problem)
    with subject.hurried() if failure.quantity == "hang" else nullcontext():
        small = shrink(problem, subject.options, explainer.fails)
        needs = list(explainer.needs(small))
    if failure.is_fatal:
        explainer.deaths_left = 1
        if not explainer.fails(small):  # now with the full time, and in a new process
            if small is not problem and explainer.fails(problem):
                return Explanation(problem, failure, ())
            said = "a new process gets through it, so the cause lies in earlier problems or chance"
            return Explanation(problem, failure, (said,))
    return Explanation(small, explainer.latest, (*slips, *needs))
