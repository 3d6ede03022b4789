"""What the checks need of a filter in another process."""

from abc import ABC, abstractmethod

from mrf import checks
from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.judge import Answer, Failure
from validation.filter_checks.options import FilterOptions


class Separate(ABC):
    """A filter in another process, which is started when needed and again after it has died."""

    def __init__(self, timeout: float) -> None:
        self.timeout = checks.positive("timeout", timeout)

    @abstractmethod
    def answer(
        self, problem: Problem, options: FilterOptions, dtype: str, timeout: float
    ) -> tuple[Answer | Failure, float]:
        """What it makes of one problem, and the seconds that it took."""

    def finish(self) -> Failure | None:
        """Let the process end as it would by itself, and say if it did not."""
        return None

    @abstractmethod
    def close(self) -> None:
        """End the process at once."""

    def notes(self) -> list[str]:
        """What a report should say of how its answers were read."""
        return []

    def reproduction(self, problems: list[Problem], options: FilterOptions) -> str | None:
        """Shell commands that put these problems to it, if Python cannot."""
        return None
