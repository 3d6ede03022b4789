"""Try a filter on one problem after another, up to the first failure."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mrf.runtime.progress import progress
from validation.filter_checks.cases import fair_case
from validation.filter_checks.dense_problem import Problem, cast, in_units, window
from validation.filter_checks.diagnosis import hidden_slips
from validation.filter_checks.explanation import Explanation, explain, under_each_rule
from validation.filter_checks.judge import Answer, Case, Failure, excesses, first_wrong_number
from validation.filter_checks.nonlinear.jacobians import jacobian_test
from validation.filter_checks.nonlinear.problem import NonlinearProblem
from validation.filter_checks.recipes import Recipe
from validation.filter_checks.report import FilterReport, reproduction
from validation.filter_checks.subject import FilterUnderTest, same
from validation.filter_checks.trials import LONG, nothing_to_try, recipes_for, trial

_PATIENCE = 3.0  # seconds that one long problem may be expected to take; set by trial
_COARSEST = 0.02  # as much as is ever allowed for rounding
_JACOBIAN_TRIALS = 12  # problems at whose first and last means a fixed Jacobian is checked


def _fits_single(answer: Answer) -> list[bool]:
    """Whether the means, and the covariances, may be float32 numbers."""
    pairs = zip((answer.means, answer.covariances), answer.blur, strict=False)
    with np.errstate(over="ignore", invalid="ignore"):
        return [not (abs(array - array.astype(np.float32)) > blur).any() for array, blur in pairs]


def float_type(subject: FilterUnderTest, case: Case, answer: Answer | Failure) -> str:
    """float32 if the answer holds no more digits than that, or depends on no more."""
    if isinstance(answer, Failure):
        return "float64"
    if not first_wrong_number(case, answer, subject.options, float):
        # Few printed digits, or a loose tolerance, can hide single precision on an easy problem.
        single = all(_fits_single(answer)) and bool(np.any(answer.covariances % 2**-10))
    elif first_wrong_number(case, answer, subject.options, np.float32):  # wrong either way
        single = all(_fits_single(answer))
    elif not (single := any(_fits_single(answer))):
        blurred = subject.answer(cast(case.problem, np.float32))
        single = isinstance(blurred, Answer) and same(answer, blurred)
    return "float32" if single else "float64"


def wrong_jacobian(case: Case) -> Failure | None:
    """A fixed Jacobian must be checked by itself, as the right answer is made with it too."""
    if not isinstance(p := case.problem, NonlinearProblem):
        return None
    for name, angles, last in (("F", p.state_angles, p.frames - 2), ("H", p.angles, p.frames - 1)):
        for t in {0, last} if name in p.functions and last >= 0 else ():
            function, jacobian = (partial(getattr(p, k), t=t) for k in (name.lower(), name))
            found = jacobian_test(function, jacobian, case.expected.means[t], angles)
            if not found["passed"]:
                said = f"the fixed {name} is not the Jacobian of {name.lower()}"
                message = f"{said}: with t = {t}, {found['test']}, {found['found']}"
                return Failure("Jacobian", message, t)
    return None


def _too_coarse(case: Case, answer: Answer) -> Failure | None:
    """Whether a program's digits hide so much, even on a plain problem, that a pass is empty."""
    variances = np.broadcast_to(answer.blur[1], answer.covariances.shape).diagonal(0, 1, 2)
    hidden = np.nan_to_num(np.maximum(answer.blur[0] / case.stds, variances / case.stds**2)).max()
    if hidden <= _COARSEST:
        return None
    said = f"it prints too few digits to be checked: they hide errors of {hidden:.1g} standard"
    return Failure("protocol", f"{said} deviations or variances; print with %.17g")


class FailureSearch:
    """One run of `check_filter`. With no `dtype`, the filter's first answer tells it."""

    def __init__(
        self, subject: FilterUnderTest, dtype: str | None, seed: int, examples: int
    ) -> None:
        self._subject, self._seed = subject, seed
        self._recipes = recipes_for(subject.options, seed, examples)
        self._is_told, self._dtype = dtype is not None, dtype or "float64"
        self._tried: list[Case] = []
        self._answers: list[Answer] = []  # while it is open which rule the filter follows
        self._notes: dict[str, str] = {}
        self._death: Failure | None = None  # while a long problem was being timed
        self._used = 0.0  # the largest share of an allowance

    def run(self) -> FilterReport:
        with progress("Checking the filter", len(self._recipes)) as advance:
            for recipe in self._recipes:
                failure = self._attempt(recipe)
                if failure and failure.quantity in ("Jacobian", "protocol"):
                    return self._unexplained(failure)
                if failure:
                    return self._failed(self._explain(failure))
                advance(1)
        if not any(case.problem.frames > 1 for case in self._tried):
            raise nothing_to_try(self._dtype)
        if failure := self._subject.finish():
            return self._unexplained(failure)
        frames, m, n = np.max([case.problem.C.shape for case in self._tried], axis=0)
        covered = (
            f"Up to {n} states, {m} measurements and {frames} frames; "
            f"the largest error was {self._used:.2g} of what rounding explains."
        )
        notes = (covered, *self._notes.values(), *self._limits())
        return FilterReport(True, len(self._tried), self._dtype, self._seed, notes)

    def _limits(self) -> list[str]:
        """What a pass does not show."""
        options, separate = self._subject.options, self._subject.separate
        notes = separate.notes() if separate else []
        if options.rules and not options.rules[0].stated:
            notes.append(
                "It was held to what all sigma points agree on: linear functions, and the means "
                "of squares. Give sigma_points to check its alpha, beta and kappa too."
            )
        elif self._answers:
            notes.append(f"It agrees with {options.rules[0]}.")
        if options.fixed is not None:
            hidden = [*options.fixed.limits(), *hidden_slips(self._tried, options, self._dtype)]
            unseen = min(np.min(case.tolerance(self._dtype) * case.reach) for case in self._tried)
            if unseen > _COARSEST:
                hidden.append(
                    f"its means are off by up to {unseen:.1g} standard deviations, and its "
                    "covariances by a tenth of that: move the origin of the states near them"
                )
            notes.append("\n  - ".join(["This model cannot reveal these faults:", *hidden]))
        return notes

    def _fair(self, problem: Problem, options: Any = None) -> Case | None:
        subject = self._subject
        return fair_case(problem, options or subject.options, self._dtype, subject.input_dtype)

    def _affordable_frames(self, problem: Problem) -> int:
        """Time ever longer starts of a long problem, as a batch solver's cost grows steeply."""
        subject, seconds = self._subject, np.inf
        for frames in (problem.frames // part for part in (16, 8, 4, 2)):
            if problem.frames > LONG and frames >= LONG // 4:
                answer = subject.answer(window(problem, 0, frames))
                if isinstance(answer, Failure) and answer.is_fatal:
                    self._death = answer
                    return frames
                before, seconds = seconds, max(1e-3, subject.seconds)
                if seconds * np.clip(seconds / before, 2, 16) > min(_PATIENCE, subject.timeout / 4):
                    self._notes["slow"] = (
                        "Some long problems were cut short, as it is slow on them."
                    )
                    return frames
        return problem.frames

    def _attempt(self, recipe: Recipe) -> Failure | None:
        subject, self._death = self._subject, None
        case = trial(recipe, subject.options, self._dtype, subject.input_dtype)
        if (
            case is not None
            and (frames := self._affordable_frames(case.problem)) < case.problem.frames
        ):
            case = self._fair(window(case.problem, 0, frames)) or case
        if case is None:
            return None
        if len(self._tried) < _JACOBIAN_TRIALS and (failure := wrong_jacobian(case)):
            self._tried.append(case)
            return failure
        answer = self._death or subject.answer(case.problem)
        if not self._is_told:
            self._is_told, self._dtype = True, float_type(subject, case, answer)
            if not case.is_fair(self._dtype):
                return None
        if (
            isinstance(answer, Failure)
            and answer.quantity == "exception"
            and case.problem.frames == 1
        ):
            self._notes["single"] = f"It cannot take a single frame: {answer.message}."
            return None
        self._tried.append(case)
        return answer if isinstance(answer, Failure) else self._judge(case, answer)

    def _judge(self, case: Case, answer: Answer) -> Failure | None:
        options = self._subject.options
        failure = first_wrong_number(case, answer, options, self._dtype)
        if len(options.rules) > 1:
            self._answers.append(answer)
            if failure:
                return self._change_rule(failure)
        excess = excesses(case, answer, self._dtype)
        self._used = max(self._used, excess["mean"].max(), excess["covariance"].max())
        if failure is None and len(self._tried) == 1:
            return _too_coarse(case, answer)
        return failure

    def _change_rule(self, failure: Failure) -> Failure | None:
        """Go on under another rule if one explains every answer so far, and else give `failure`."""
        subject = self._subject
        current, *others = under_each_rule(subject.options)
        *earlier, latest = zip(self._tried, self._answers, strict=True)

        def verdict(options: Any, case: Case, answer: Answer) -> bool | None:
            again = self._fair(case.problem, options)
            if again is None:
                return None
            return not first_wrong_number(again, answer, options, self._dtype)

        alive = [o for o in others if all(verdict(o, *pair) is not False for pair in earlier)]
        verdicts = [verdict(options, *latest) for options in alive]
        if earlier and True not in verdicts and None in verdicts:
            verdicts[verdicts.index(None)] = True  # this problem is too hard for that rule
        kept = alive[verdicts.index(True) :] if True in verdicts else [current, *alive]
        subject.options = replace(current, rules=tuple(options.rules[0] for options in kept))
        self._used = 0
        return None if True in verdicts else failure

    def _is_wrong_on(self, problem: Problem) -> bool:
        case = self._fair(problem)
        return case is not None and self._subject.failure(case, self._dtype) is not None

    def _explain(self, failure: Failure) -> Explanation:
        *passed, case = self._tried
        if not passed or failure.is_fatal:
            return explain(self._subject, case, failure, self._dtype)
        # Shrinking makes sense only if an answer depends on its own problem alone.
        first = passed[0].problem
        stateful = failure.quantity == "earlier result" or self._is_wrong_on(first)
        options = self._subject.options
        # Right on the first problem: is it still, with new numbers?
        if len(passed) == 1 and options.fixed is None and not options.rules:
            nudged = in_units(first, np.linspace(1.1, 1.2, first.states), 0.9)
            stateful = stateful or self._is_wrong_on(nudged)
        if not stateful:
            return explain(self._subject, case, failure, self._dtype)
        diagnosis = ("it keeps state between calls, so run the code in a fresh process",)
        return Explanation(case.problem, failure, diagnosis, passed[-1].problem)

    def _unexplained(self, failure: Failure) -> FilterReport:
        """The report of a failure that no particular problem is to blame for."""
        counts = len(self._tried), self._dtype, self._seed
        return FilterReport(False, *counts, quantity=failure.quantity, message=failure.message)

    def _failed(self, found: Explanation) -> FilterReport:
        subject = self._subject
        problem = cast(found.problem, subject.input_dtype)
        shown = [p for p in (found.earlier, problem) if p is not None]
        commands = subject.separate and subject.separate.reproduction(shown, subject.options)
        rules = subject.options.rules
        held = rules and rules[0].points and found.failure.is_numerical
        return FilterReport(
            False,
            len(self._tried),
            self._dtype,
            self._seed,
            notes=(f"It was held to {rules[0]}{', and the other usual forms' * (len(rules) > 1)}.",)
            if held
            else (),
            counterexample=problem,
            frame=found.failure.frame,
            quantity=found.failure.quantity,
            message=found.failure.message,
            diagnosis=found.diagnosis,
            code=commands or reproduction(problem, found.failure, found.earlier),
        )
