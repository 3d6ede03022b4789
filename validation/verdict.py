"""What the checks of samplers, consistency, Jacobians and logs return."""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from mrf import checks
from mrf.errors import InputError
from validation.table import Table

Row: TypeAlias = dict[str, Any]


def row(test: str, found: str, passed: Any, **figures: float) -> Row:
    """One line of a verdict."""
    return {"test": test, "passed": bool(passed), **figures, "found": found}


def raised(error: BaseException) -> str:
    """What the function under test raised, and at which of its lines."""
    place = traceback.extract_tb(error.__traceback__)[:2][-1]
    return f"it raised {type(error).__name__}: {error} ({place.filename}, line {place.lineno})"


@dataclass(frozen=True, repr=False)
class Verdict:
    """The outcome of a family of tests. It is true if all passed, and prints in full.

    Attributes
    ----------
    passed : bool
    method : str
        How the subject was tested.
    false_alarm : float
        The chance that a right subject fails; zero for a check by algebra.
    tests : Table
        A row for each kind of test, with its worst case and a column `passed`.
    notes : tuple of str
    """

    passed: bool
    method: str
    false_alarm: float
    tests: Table
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        rate = f"; false-alarm rate {self.false_alarm:g}" if self.false_alarm else ""
        head = f"{'PASSED' if self.passed else 'FAILED'}: {self.method}{rate}."
        return "\n".join([head, str(self.tests), *self.notes])


def verdict_of(
    method: str, false_alarm: float, rows: list[Row], notes: Sequence[str] = ()
) -> Verdict:
    """The verdict that passes if every row does."""
    passed = all(test["passed"] for test in rows)
    return Verdict(passed, method, false_alarm, Table.from_rows(rows), tuple(notes))


def probability(name: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if checks.positive(name, value) >= 1:
        raise InputError(f"{name} must be below 1, not {value!r}")
    return float(value)
