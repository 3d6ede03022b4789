"""Run a filter on one problem, and find the first thing that is wrong with what it returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.typing import Floats
from validation.filter_checks.dense_problem import FilterFunction, FilterOptions, Problem, cast
from validation.filter_checks.reference import ReferenceMoments, conditioning, reference
from validation.verdict import raised

_MARGIN = 3.0  # right filters of every form use under a third of what this allows
_FLOOR = 1e-8  # room for sigma points and iterative solves, which cancel more; set by trial
_LARGEST_TOLERANCE = 0.02  # beyond it a right filter may break down; set by trial


@dataclass(frozen=True)
class Answer:
    """What a filter returned, or should have."""

    means: Floats
    covariances: Floats
    log_likelihood: float = np.nan


@dataclass(frozen=True)
class Case:
    """A problem with its right answer and the magnification of rounding at each frame."""

    problem: Problem
    expected: Answer
    condition: Floats
    reach: Floats  # the size, in standard deviations, of the numbers that make up each mean
    likelihood_size: float

    @classmethod
    def of(cls, problem: Problem, options: FilterOptions) -> "Case":
        solved = reference(problem, smooth=options.smoother)
        moments, condition = solved.smoothed or solved.filtered, conditioning(problem, solved)
        sizes = np.fmax(abs(solved.filtered.means), abs(solved.predicted.means))
        reach = 1 + np.nan_to_num((sizes / solved.filtered.stds).max(axis=1))
        reach = np.maximum.accumulate(reach + np.sqrt(solved.nis))
        if options.smoother:
            gained = np.fmax(solved.filtered.stds / moments.stds, 1).max() ** 2
            condition = np.full_like(condition, condition.max() * gained)
            reach = np.full_like(reach, reach.max())
        size = abs(solved.log_likelihood) + (reach * (1 + np.sqrt(solved.nis))).sum()
        expected = Answer(moments.means, moments.covariances, solved.log_likelihood)
        return cls(problem, expected, condition, reach, float(size))

    def tolerance(self, dtype: Any) -> Floats:
        """The relative error allowed at each frame."""
        return np.maximum(_FLOOR, _MARGIN * float(np.finfo(dtype).eps) * (self.condition + 10))

    def is_fair(self, dtype: Any) -> bool:
        """Whether every right filter can be expected to get through this problem."""
        return bool(self.tolerance(dtype).max() < _LARGEST_TOLERANCE)


@dataclass(frozen=True)
class Failure:
    """The first thing wrong. `quantity` is "mean", "covariance" or "log-likelihood" for a wrong
    number, and otherwise "exception", "output", "input" or "earlier result"."""

    quantity: str
    message: str
    frame: int | None = None
    index: tuple[int, ...] = ()
    expected: float = np.nan
    allowed: float = np.nan
    error: float = np.nan  # relative

    @property
    def is_numerical(self) -> bool:
        return self.quantity in ("mean", "covariance", "log-likelihood")


def allowances(case: Case, dtype: Any) -> tuple[Floats, Floats, float]:
    """The absolute error allowed in each mean, each covariance and the log-likelihood."""
    stds = ReferenceMoments(case.expected.means, case.expected.covariances).stds
    tolerance = case.tolerance(dtype)
    cancelled = np.maximum(1, case.reach / 10)  # sigma points subtract the mean to find spreads
    return (
        (tolerance * case.reach)[:, None] * stds,
        (tolerance * cancelled)[:, None, None] * stds[:, :, None] * stds[:, None, :],
        float(tolerance.max() * case.likelihood_size),
    )


def excesses(case: Case, answer: Answer, dtype: Any) -> dict[str, Floats]:
    """Each entry's error over its allowance: inf for NaN, and zero where nothing is expected."""
    means, covariances, likelihood = allowances(case, dtype)
    triples: dict[str, tuple[Any, Any, Any]] = {
        "covariance": (answer.covariances, case.expected.covariances, covariances),
        "mean": (answer.means, case.expected.means, means),
        "log-likelihood": (answer.log_likelihood, case.expected.log_likelihood, likelihood),
    }
    with np.errstate(over="ignore", invalid="ignore"):
        return {
            name: np.where(np.isnan(right), 0, np.nan_to_num(abs(got - right) / room, nan=np.inf))
            for name, (got, right, room) in triples.items()
        }


def first_wrong_number(
    case: Case, answer: Answer, options: FilterOptions, dtype: Any
) -> Failure | None:
    """The worst entry of the first wrong frame; a smoother's first is the last in time."""
    excess, room = excesses(case, answer, dtype), allowances(case, dtype)
    tolerance = case.tolerance(dtype)
    wrong = np.flatnonzero((excess["mean"] > 1).any(1) | (excess["covariance"] > 1).any((1, 2)))
    if wrong.size:
        t = int(wrong[-1 if options.smoother else 0])
        quantity = "covariance" if (excess["covariance"][t] > 1).any() else "mean"
        worst = excess[quantity][t]
        index = tuple(int(i) for i in np.unravel_index(worst.argmax(), worst.shape))
        got, right, allowed = (
            float(array[t][index])
            for array in (
                (answer.means, case.expected.means, room[0])
                if quantity == "mean"
                else (answer.covariances, case.expected.covariances, room[1])
            )
        )
        where = f"{quantity}{list(index)} of frame {t}"
    elif options.likelihood and excess["log-likelihood"] > 1:
        quantity, where, t, index = "log-likelihood", "log-likelihood", -1, ()
        got, right, allowed = answer.log_likelihood, case.expected.log_likelihood, room[2]
    else:
        return None
    message = (
        f"the {where} is {got:.10g} and should be {right:.10g}: "
        f"off by {abs(got - right):.2g}, where rounding explains at most {allowed:.2g}"
    )
    error = abs(got - right) / allowed * float(tolerance[t])
    return Failure(quantity, message, t if t >= 0 else None, index, right, allowed, error)


def _read(result: Any, problem: Problem, likelihood: bool) -> Answer | Failure:
    wanted = "(means, covariances, log_likelihood)" if likelihood else "(means, covariances)"
    try:
        means, covariances, *rest = result
        arrays = [np.ma.filled(np.ma.asarray(part), np.nan) for part in (means, covariances)]
        if any(array.dtype.kind not in "fiu" for array in arrays):
            raise TypeError
        total = float(np.asarray(rest[0]).item()) if likelihood else np.nan
    except (TypeError, ValueError, IndexError):
        got = type(result).__name__
        if isinstance(result, tuple | list):
            got = f"{got} of {len(result)}: {', '.join(type(x).__name__ for x in result[:3])}"
        return Failure("output", f"it must return {wanted} of real numbers, but returned {got}")
    T, n = problem.frames, problem.states
    if (arrays[0].shape, arrays[1].shape) != ((T, n), (T, n, n)):
        return Failure(
            "output",
            f"it must return shapes {(T, n)} and {(T, n, n)}, "
            f"but returned {arrays[0].shape} and {arrays[1].shape}",
        )
    return Answer(np.array(arrays[0], np.float64), np.array(arrays[1], np.float64), total)


class FilterUnderTest:
    """The filter under test. It only ever sees copies, and is watched for side effects."""

    def __init__(
        self, run: FilterFunction, options: FilterOptions, input_dtype: str = "float64"
    ) -> None:
        if not callable(run):
            raise InputError(f"run must be a function of one problem, not {run!r}")
        self.run, self.options, self.input_dtype = run, options, input_dtype
        self._last: tuple[Any, Problem, Answer] | None = None

    def answer(self, problem: Problem) -> Answer | Failure:
        """Run the filter once."""
        given = cast(problem, self.input_dtype)
        try:
            result = self.run(given)
        except (Exception, SystemExit) as error:
            return Failure("exception", raised(error))
        answer, last, self._last = _read(result, problem, self.options.likelihood), self._last, None
        if isinstance(answer, Failure):
            return answer
        self._last = (result, problem, answer)
        for name, array in cast(problem, self.input_dtype).arrays().items():
            if not np.array_equal(array, getattr(given, name), equal_nan=True):
                return Failure("input", f"it changed the caller's problem.{name}")
        if last is not None and isinstance(last[0], tuple | list):
            again = _read(last[0], last[1], self.options.likelihood)
            if isinstance(again, Failure) or not same(again, last[2]):
                return Failure("earlier result", "it overwrote what the call before had returned")
        return answer

    def failure(self, case: Case, dtype: Any) -> Failure | None:
        """Run the filter once, and judge it."""
        answer = self.answer(case.problem)
        if isinstance(answer, Failure):
            return answer
        return first_wrong_number(case, answer, self.options, dtype)


def same(one: Answer, other: Answer) -> bool:
    """Whether two answers are equal to the last bit."""
    pairs = ((one.means, other.means), (one.covariances, other.covariances))
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
