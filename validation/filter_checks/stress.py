"""How many digits a filter loses as problems become ill-conditioned."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrf.typing import Seed
from validation.filter_checks.cases import case_of
from validation.filter_checks.dense_problem import Problem, cast, in_units
from validation.filter_checks.judge import Failure
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.recipes import CONTRACTING, Recipe, build, simulate
from validation.filter_checks.reference import reference
from validation.filter_checks.search import float_type
from validation.filter_checks.subject import AnyFilter, FilterUnderTest
from validation.table import Table

_POWERS = (0, 4, 8, 12, 16)  # up to the digits of a double
_GRADES = ((0.8, "A"), (0.6, "B"), (0.4, "C"), (0.0, "D"))


def _parallel_sensors(plain: Problem, power: int) -> Problem:
    """Two precise measurements of nearly the same thing: the classic of square-root filtering."""
    small = 10.0 ** (-power / 2)
    C = np.concatenate([plain.C[:, :1], plain.C[:, :1] + small * plain.C[:, 1:]], axis=1)
    return replace(plain, C=C, R=plain.R * small**2)


_FAMILIES: dict[str, Callable[[Problem, int], Problem]] = {
    "vague prior": lambda p, power: replace(p, initial_cov=p.initial_cov * 10.0**power),
    "precise sensors": lambda p, power: replace(p, R=p.R / 10.0**power),
    "parallel sensors": _parallel_sensors,
    "quiet dynamics": lambda p, power: replace(p, Q=p.Q / 10.0**power),
    "mixed units": lambda p, power: in_units(p, np.logspace(0, power / 2, p.states), 1),
}


@dataclass(frozen=True, repr=False)
class StressReport:
    """Decimal digits lost, by kind of problem and ratio of variances.

    Attributes
    ----------
    table : Table
        Columns `problem`, `ratio` and `digits_lost`. A filter that raised lost them all.
    digits : float
        How many the float type has.
    grade : str
        "A" if on average it keeps 80% of them at the two highest ratios, "B" for 60%,
        "C" for 40%, and "D" below.
    death : str or None
        For a filter in another process: how that first crashed or hung. The grading stops there.
    """

    table: Table
    digits: float
    grade: str
    death: str | None = None

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the digits lost against the ratio of variances, and return the axes."""
        ax = self.table.plot("ratio", "digits_lost", by="problem", log="x", ax=ax)
        ax.set(xlabel="ratio of variances", ylim=(0, self.digits + 0.5))
        ax.set_title(f"Stress grade {self.grade}")
        return ax

    def __repr__(self) -> str:
        if self.death:
            return f"FAILED under stress: {self.death}."
        rows = []
        for name in _FAMILIES:
            part = self.table.where(problem=name).rows
            lost = {f"{row['ratio']:.0e}": round(row["digits_lost"]) for row in part}
            rows.append({"ratio of variances": name} | lost)
        head = f"Stress grade {self.grade}. Digits lost, out of {self.digits:.0f}:"
        return f"{head}\n{Table.from_rows(rows)}"


def _error(subject: FilterUnderTest, problem: Problem, deaths: list[str]) -> float:
    """The worst error of a covariance or a mean, relative to the exact one."""
    if deaths:
        return 1.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # breaking down is expected here
        answer = subject.answer(problem)
        if isinstance(answer, Failure):
            deaths += [answer.message] * (answer.is_fatal or answer.quantity == "protocol")
            return 1.0
        solved = reference(problem, smooth=subject.options.smoother, extended=True)
        exact = solved.smoothed or solved.filtered
        spread = exact.stds[:, :, None] * exact.stds[:, None]
        errors = [
            (abs(answer.covariances - exact.covariances) / spread).max(),
            (abs(answer.means - exact.means) / (exact.stds + abs(exact.means))).max(),
        ]
    return float(np.nan_to_num(np.max(errors), nan=1.0))


def stress_filter(
    run: AnyFilter,
    *,
    smoother: bool = False,
    constant: bool = False,
    likelihood: bool = False,
    offsets: bool = False,
    diagonal_noise: bool = False,
    states: int | None = None,
    measurements: int | None = None,
    rng: Seed = 0,
) -> StressReport:
    """Grade a right filter by the digits that it loses as conditioning worsens.

    Five kinds of problem (3 states, 2 measurements, 6 frames) have a ratio of variances that
    grows to 1e16, or to 1e8 for a float32 filter. The reference works to 150 digits. A filter
    loses log10(error / eps) digits, where the error is the median over three problems of the
    worst relative error of a mean or covariance. A low grade is no fault: it says when to use a
    square-root form.

    Parameters
    ----------
    run, smoother, constant, likelihood, offsets, diagonal_noise, states, measurements, rng
        As for `check_filter`. The likelihood is not graded.

    Returns
    -------
    StressReport

    Raises
    ------
    InputError
        If an option is out of range.
    """
    options = FilterOptions(
        smoother=smoother,
        constant=constant,
        likelihood=likelihood,
        offsets=offsets,
        diagonal_noise=diagonal_noise,
        states=states,
        measurements=measurements,
    )
    generator = np.random.default_rng(rng)
    seeds: Any = generator.integers(2**62, size=3)
    plain = [build(Recipe(3, 2, 6, CONTRACTING, seed=seed), options) for seed in seeds]
    rows, death = [], None
    with FilterUnderTest(run, options) as subject:
        dtype = float_type(subject, case_of(plain[0], options), subject.answer(plain[0]))
        eps = float(np.finfo(dtype).eps)
        powers = [power // 2 if dtype == "float32" else power for power in _POWERS]
        deaths: list[str] = []
        for (name, harden), power in itertools.product(_FAMILIES.items(), powers):
            hard = [simulate(harden(problem, power), generator)[1] for problem in plain]
            error = np.median([_error(subject, cast(cast(p, dtype), float), deaths) for p in hard])
            lost = float(np.log10(np.clip(error, eps, 1) / eps))
            rows.append({"problem": name, "ratio": 10.0**power, "digits_lost": lost})
            if deaths and not death:
                death = f"with {name} and a ratio of variances of 1e{power}, {deaths[0]}"
    table, digits = Table.from_rows(rows), float(-np.log10(eps))
    kept = max(0, 1 - table["digits_lost"][table["ratio"] >= 10.0 ** powers[-2]].mean() / digits)
    grade = next(grade for share, grade in _GRADES if kept >= share)
    return StressReport(table, digits, grade, death)
