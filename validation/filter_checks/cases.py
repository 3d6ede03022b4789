"""The right answer to a problem under the options, and what error a right filter may have."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.typing import Floats
from validation.filter_checks.dense_problem import Problem, cast
from validation.filter_checks.judge import MARGIN, Answer, Case
from validation.filter_checks.nonlinear.problem import NonlinearProblem
from validation.filter_checks.nonlinear.rules import Linearised, Rule, steps_of
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.reference import (
    Reference,
    ReferenceMoments,
    conditioning,
    recursion,
    reference,
)

# Relative errors that are always allowed; all set by trial.
_FLOOR = 1e-8  # for sigma points and iterative solves, which cancel more
_FRAGILE_FLOOR = 1e-5  # at most, for a form that does not suit the user's own model
_UNKNOWN_POINTS_FLOOR = 1e-6  # for an alpha down to 1e-4, whose weights are 1e8
_DIFFERENCES_FLOOR = 1e-6  # where the reference has no Jacobian but by differences
_CONVERGENCE_FLOOR = 1e-5  # for an iteration that stops at steps of 1e-6
_FAR_FLOOR = 1e-3  # standard deviations, at most, however far from zero a fixed model's states lie
_SHAKES = 10  # times the effect of one disturbance, for the many roundings of a frame

# Two rules that share nothing with the usual one but the mean and covariance of their points.
_OTHER_POINTS = (
    Rule(points=(0.5, 2, 2), circular=False),
    Rule(points=(1, 1, 3), root="symmetric root"),
)
_DOUBT = 100  # times their disagreement may another rule differ
_MOST_DOUBT = 1e-3  # standard deviations; beyond it a number is not judged


def final(solved: Reference) -> ReferenceMoments:
    """What a filter or smoother returns."""
    return solved.smoothed or solved.filtered


def solved_by(problem: Problem, options: FilterOptions, smooth: bool | None = None) -> Reference:
    """The answer in doubles, under the first of the options' rules."""
    smooth = options.smoother if smooth is None else smooth
    if not isinstance(problem, NonlinearProblem):
        return reference(problem, smooth=smooth)
    return recursion(steps_of(options.rules[0])(problem, options.rules[0]), smooth)


def _gaps(one: Reference, other: Reference) -> tuple[Floats, Floats]:
    """The largest difference at each frame, of the means and of the covariances, in stds."""
    a, b, stds = final(one), final(other), final(one).stds
    return (
        (abs(a.means - b.means) / stds).max(axis=1),
        (abs(a.covariances - b.covariances) / stds[:, None] / stds[..., None]).max(axis=(1, 2)),
    )


def _linear_case(problem: Problem, solved: Reference, options: FilterOptions) -> Case:
    moments, condition = final(solved), conditioning(solved)
    sizes = np.fmax(abs(solved.filtered.means), abs(solved.predicted.means))
    reach = 1 + np.nan_to_num((sizes / solved.filtered.stds).max(axis=1))
    reach = np.maximum.accumulate(reach + np.sqrt(solved.nis))
    floor = np.full(problem.frames, _FLOOR)
    if options.fixed and not options.rules:
        floor = np.fmin(floor, _FAR_FLOOR / reach)
    # Radians, and a real model's units and singular matrices, are what they are.
    if options.angles or (options.fixed and not options.fixed.is_plain):
        fragile = MARGIN * np.finfo(float).eps * condition
        floor = np.fmax(floor, np.fmin(fragile, _FRAGILE_FLOOR / np.maximum(1, reach / 10)))
        condition = conditioning(solved, fragile=False)
    if options.smoother:
        gained = np.fmax(solved.filtered.stds / moments.stds, 1).max() ** 2
        condition = np.full_like(condition, condition.max() * gained)
        reach, floor = np.full_like(reach, reach.max()), np.full_like(floor, floor.max())
    size = abs(solved.log_likelihood) + (reach * (1 + np.sqrt(solved.nis))).sum()
    expected = Answer(moments.means, moments.covariances, solved.log_likelihood)
    floor = np.maximum(floor, options.tolerance)
    return Case(problem, expected, moments.stds, condition, floor, reach, float(size))


def _where_rules_agree(case: Case, solved: Reference, options: FilterOptions) -> Answer:
    """The expected answer, less what depends on the choice of sigma points."""
    others = [solved_by(case.problem, replace(options, rules=(rule,))) for rule in _OTHER_POINTS]
    means, covariances = _DOUBT * np.max([_gaps(solved, other) for other in others], axis=0)
    total = _DOUBT * max(abs(other.log_likelihood - solved.log_likelihood) for other in others)
    means, covariances, right = means[:, None], covariances[:, None, None], case.expected
    return Answer(
        np.where(means < _MOST_DOUBT, right.means, np.nan),
        np.where(covariances < _MOST_DOUBT, right.covariances, np.nan),
        right.log_likelihood if total < _MOST_DOUBT else np.nan,
        (means * case.stds, covariances * case.stds[:, None] * case.stds[..., None], total),
    )


def _nonlinear_case(problem: NonlinearProblem, options: FilterOptions) -> Case:
    rule, smooth, functions = options.rules[0], options.smoother, problem.functions
    steps = steps_of(rule)
    solved = recursion(steps(problem, rule, extended=steps is Linearised), smooth)
    case = _linear_case(problem, solved, options)
    # A mean's rounding moves the Jacobians and the points, so the rest is found by trying.
    shaken = recursion(steps(problem, rule, shaken=np.random.default_rng(0)), smooth)
    moved = np.maximum.accumulate(np.maximum(*_gaps(solved, shaken))) / steps.SHAKE
    differenced = any(name in functions and name.upper() not in functions for name in "fh")
    condition = case.condition + _SHAKES * (moved.max() if smooth else moved)
    floor = _DIFFERENCES_FLOOR if differenced and rule.points is None else 0
    floor = max(floor, _CONVERGENCE_FLOOR * (rule.iterations != 1))
    if not rule.stated:
        case = replace(case, expected=_where_rules_agree(case, solved, options))
        condition, floor = condition + 100 * case.reach, _UNKNOWN_POINTS_FLOOR  # alpha of 0.1
    return replace(case, condition=condition, floor=np.maximum(case.floor, floor))


def case_of(problem: Problem, options: FilterOptions) -> Case:
    """The problem with its answer. Call it `unless_it_breaks_down`."""
    with np.errstate(all="ignore"):
        if isinstance(problem, NonlinearProblem):
            return _nonlinear_case(problem, options)
        return _linear_case(problem, solved_by(problem, options), options)


@contextmanager
def unless_it_breaks_down() -> Iterator[None]:
    """Leave the block if the reference, or a function of the user's, cannot take a problem."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, ArithmeticError):  # a LinAlgError is one of the first
        pass


def fair_case(problem: Problem, options: FilterOptions, dtype: Any, given_as: str) -> Case | None:
    """The case of a problem as a filter is given it, if every right filter can get through it."""
    with unless_it_breaks_down():
        case = case_of(cast(cast(problem, given_as), np.float64), options)
        if case.is_fair(dtype):
            return case
    return None
