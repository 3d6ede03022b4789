"""Find the first thing that is wrong with a filter's answer to one problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.nonlinear.jacobians import wrapped
from validation.filter_checks.options import FilterOptions

MARGIN = 3.0  # right filters of every form use under a third of what this allows
_LARGEST_TOLERANCE = 0.02  # beyond it a right filter may break down; set by trial


@dataclass(frozen=True)
class Answer:
    """What a filter returned, or should have."""

    means: Floats
    covariances: Floats
    log_likelihood: float = np.nan
    blur: tuple[Any, Any, Any] = (
        0.0,
        0.0,
        0.0,
    )  # how far each of the three may be from what is meant


@dataclass(frozen=True)
class Case:
    """A problem with its right answer and the magnification of rounding at each frame."""

    problem: Problem
    expected: Answer
    stds: Floats
    condition: Floats
    floor: Floats  # the relative error that is allowed at any precision
    reach: Floats  # the size, in standard deviations, of the numbers that make up each mean
    likelihood_size: float

    def tolerance(self, dtype: Any) -> Floats:
        """The relative error allowed at each frame."""
        return np.maximum(self.floor, MARGIN * float(np.finfo(dtype).eps) * (self.condition + 10))

    def fair_frames(self, dtype: Any) -> int:
        """How many frames every right filter can be expected to get through."""
        fair = self.tolerance(dtype) < _LARGEST_TOLERANCE
        return len(fair) if fair.all() else int(fair.argmin())

    def is_fair(self, dtype: Any) -> bool:
        return self.fair_frames(dtype) == self.problem.frames

    def aligned(self, answer: Answer) -> Answer:
        """The answer, with the states that are angles turned to lie nearest the right ones."""
        if not len(angles := getattr(self.problem, "state_angles", ())):
            return answer
        right = self.expected.means
        return replace(answer, means=right + wrapped(answer.means - right, np.asarray(angles)))


@dataclass(frozen=True)
class Failure:
    """The first thing wrong. `quantity` is "mean", "covariance" or "log-likelihood" for a wrong
    number, and otherwise "exception", "crash", "hang", "output", "protocol", "input",
    "earlier result" or "Jacobian"."""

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

    @property
    def is_fatal(self) -> bool:
        """Whether the filter's process did not live through it."""
        return self.quantity in ("crash", "hang")


def allowances(
    case: Case, dtype: Any, answer: Answer | None = None
) -> tuple[Floats, Floats, float]:
    """The absolute error allowed in each mean, each covariance and the log-likelihood."""
    stds, tolerance = case.stds, case.tolerance(dtype)
    cancelled = np.maximum(1, case.reach / 10)  # sigma points subtract the mean to find spreads
    printed = (0, 0, 0) if answer is None else answer.blur
    blur = [one + other for one, other in zip(case.expected.blur, printed, strict=True)]
    return (
        (tolerance * case.reach)[:, None] * stds + blur[0],
        (tolerance * cancelled)[:, None, None] * stds[:, :, None] * stds[:, None, :] + blur[1],
        float(tolerance.max() * case.likelihood_size + blur[2]),
    )


def excesses(case: Case, answer: Answer, dtype: Any) -> dict[str, Floats]:
    """Each entry's error over its allowance: inf for NaN, and zero where nothing is expected."""
    answer = case.aligned(answer)
    means, covariances, likelihood = allowances(case, dtype, answer)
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
    answer = case.aligned(answer)
    excess, room = excesses(case, answer, dtype), allowances(case, dtype, answer)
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
