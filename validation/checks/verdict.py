"""What the statistical checks return."""

from dataclasses import dataclass
from typing import Any

from mrf import checks
from mrf.errors import InputError
from validation.table import Table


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
    """

    passed: bool
    method: str
    false_alarm: float
    tests: Table

    @classmethod
    def of(cls, method: str, false_alarm: float, rows: list[dict[str, Any]]) -> "Verdict":
        return cls(all(row["passed"] for row in rows), method, false_alarm, Table.from_rows(rows))

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        rate = f"; false-alarm rate {self.false_alarm:g}" if self.false_alarm else ""
        return f"{'PASSED' if self.passed else 'FAILED'}: {self.method}{rate}.\n{self.tests}"


def probability(name: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if checks.positive(name, value) >= 1:
        raise InputError(f"{name} must be below 1, not {value!r}")
    return float(value)
