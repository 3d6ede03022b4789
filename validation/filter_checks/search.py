"""Try a filter on one problem after another, up to the first failure."""

import time
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mrf.runtime.progress import progress
from mrf.typing import Floats
from validation.filter_checks.dense_problem import FilterOptions, Problem, cast, in_units, window
from validation.filter_checks.explanation import Explanation, explain
from validation.filter_checks.judge import (
    Answer,
    Case,
    Failure,
    FilterUnderTest,
    excesses,
    first_wrong_number,
    same,
)
from validation.filter_checks.recipes import Recipe, build, corners
from validation.filter_checks.report import FilterReport, reproduction

DECADES = {"float32": 6, "float64": 10}  # how far units may stray from one
_LONG = 50  # frames; set by trial
_PATIENCE = 3.0  # seconds that one long problem may be expected to take; set by trial


@lru_cache(maxsize=4)
def _recipes(seed: int, examples: int) -> tuple[Recipe, ...]:
    """The corners and Hypothesis's problems, the long ones last."""
    from validation.strategies.dense_problems import draw_recipes

    rng = np.random.default_rng(seed)
    recipes = [*corners(), *(draw_recipes(examples, seed) if examples else [])]
    recipes.sort(key=lambda recipe: max(recipe.frames, _LONG))
    return tuple(replace(r, seed=r.seed + int(rng.integers(2**62))) for r in recipes)


@lru_cache(maxsize=1024)
def _case(recipe: Recipe, options: FilterOptions, decades: int, input_dtype: str) -> Case:
    return Case.of(cast(cast(build(recipe, options, decades), input_dtype), np.float64), options)


def _fits_single(array: Floats) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(array, array.astype(np.float32), equal_nan=True)


def float_type(subject: FilterUnderTest, case: Case, answer: Answer | Failure) -> str:
    """float32 if the answer holds no more digits than that, or depends on no more."""
    if isinstance(answer, Failure) or not first_wrong_number(case, answer, subject.options, float):
        return "float64"
    if first_wrong_number(case, answer, subject.options, np.float32):  # wrong either way
        single = _fits_single(answer.means) and _fits_single(answer.covariances)
    elif not (single := _fits_single(answer.means) or _fits_single(answer.covariances)):
        blurred = subject.answer(cast(case.problem, np.float32))
        single = isinstance(blurred, Answer) and same(answer, blurred)
    return "float32" if single else "float64"


class FailureSearch:
    """One run of `check_filter`. With no `dtype`, the filter's first answer tells it."""

    def __init__(
        self, subject: FilterUnderTest, dtype: str | None, seed: int, examples: int
    ) -> None:
        self._subject, self._seed, self._recipes = subject, seed, _recipes(seed, examples)
        self._stated, self._dtype = dtype, dtype or "float64"
        self._tried: list[Case] = []
        self._notes: dict[str, str] = {}
        self._used = 0.0  # the largest share of an allowance

    def run(self) -> FilterReport:
        with progress("Checking the filter", len(self._recipes)) as advance:
            for recipe in self._recipes:
                if failure := self._attempt(recipe):
                    return self._failed(self._explain(failure))
                advance(1)
        frames, m, n = np.max([case.problem.C.shape for case in self._tried], axis=0)
        covered = (
            f"Up to {n} states, {m} measurements and {frames} frames; "
            f"the largest error was {self._used:.2g} of what rounding explains."
        )
        notes = (covered, *self._notes.values())
        return FilterReport(True, len(self._tried), self._dtype, self._seed, notes)

    def _affordable_frames(self, problem: Problem) -> int:
        """Time ever longer starts of a long problem, as a batch solver's cost grows steeply."""
        seconds = np.inf
        for frames in (problem.frames // part for part in (16, 8, 4, 2)):
            if problem.frames > _LONG and frames >= _LONG // 4:
                before, start = seconds, time.process_time()
                self._subject.answer(window(problem, 0, frames))
                seconds = max(1e-3, time.process_time() - start)
                if seconds * np.clip(seconds / before, 2, 16) > _PATIENCE:
                    return frames
        return problem.frames

    def _attempt(self, recipe: Recipe) -> Failure | None:
        subject = self._subject
        case = _case(recipe, subject.options, DECADES[self._dtype], subject.input_dtype)
        if not case.is_fair(self._dtype):
            return None
        if (frames := self._affordable_frames(case.problem)) < recipe.frames:
            self._notes["slow"] = "Some long problems were cut short, as it is slow on them."
            case = Case.of(window(case.problem, 0, frames), subject.options)
        answer = subject.answer(case.problem)
        if not self._tried and self._stated is None:
            self._dtype = float_type(subject, case, answer)
        if isinstance(answer, Failure) and answer.quantity == "exception" and recipe.frames == 1:
            self._notes["single"] = f"It cannot take a single frame: {answer.message}."
            return None
        self._tried.append(case)
        if isinstance(answer, Failure):
            return answer
        excess = excesses(case, answer, self._dtype)
        self._used = max(self._used, excess["mean"].max(), excess["covariance"].max())
        return first_wrong_number(case, answer, subject.options, self._dtype)

    def _is_wrong_on(self, problem: Problem) -> bool:
        case = Case.of(problem, self._subject.options)
        return self._subject.failure(case, self._dtype) is not None

    def _explain(self, failure: Failure) -> Explanation:
        *passed, case = self._tried
        if not passed:
            return explain(self._subject, case, failure, self._dtype)
        # Shrinking makes sense only if an answer depends on its own problem alone.
        first = passed[0].problem
        stateful = failure.quantity == "earlier result" or self._is_wrong_on(first)
        if len(passed) == 1:  # right on the first problem: is it still, with new numbers?
            nudged = in_units(first, np.linspace(1.1, 1.2, first.states), 0.9)
            stateful = stateful or self._is_wrong_on(nudged)
        if not stateful:
            return explain(self._subject, case, failure, self._dtype)
        diagnosis = ("it keeps state between calls, so run the code in a fresh process",)
        return Explanation(case.problem, failure, diagnosis, passed[-1].problem)

    def _failed(self, found: Explanation) -> FilterReport:
        problem = cast(found.problem, self._subject.input_dtype)
        return FilterReport(
            False,
            len(self._tried),
            self._dtype,
            self._seed,
            counterexample=problem,
            frame=found.failure.frame,
            quantity=found.failure.quantity,
            message=found.failure.message,
            diagnosis=found.diagnosis,
            code=reproduction(problem, found.failure, found.earlier),
        )
