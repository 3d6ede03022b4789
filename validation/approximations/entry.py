"""What the register says of one approximation, and how that is tried."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import hypothesis
import numpy as np
from hypothesis import strategies as st

from mrf.errors import ConvergenceError, ConvergenceWarning, NotPositiveDefiniteError
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats

seeds = st.integers(0, 2**31)


def powers_of_ten(low: int, high: int) -> st.SearchStrategy[float]:
    """From 10^low to 10^high."""
    return st.integers(low, high).map(lambda power: 10.0**power)


def lacks_any(found: Floats, right: Floats) -> bool:
    """Whether a number is NaN where the oracle has one. An error that skips NaN would miss it."""
    return bool((np.isnan(np.ravel(found)) & ~np.isnan(np.ravel(right))).any())


@dataclass
class Outcome:
    """The errors of the cases that went unwarned, and the number of the others."""

    errors: list[float] = field(default_factory=list)
    warned: int = 0


@dataclass(frozen=True)
class Approximation:
    """A promise: on every case, `error(**case)` is at most `bound`, or the product says so.

    It says so by a `ConvergenceWarning`, or by an error that names the breakdown.

    Attributes
    ----------
    subjects
        The filter methods and samplers that this entry answers for.
    oracle, measure
        In words: the independent exact answer, and what `error` returns.
    cases
        A Hypothesis strategy for each argument of `error`.
    examples
        How many cases the test suite tries.
    """

    name: str
    oracle: str
    measure: str
    bound: float
    cases: Mapping[str, st.SearchStrategy[Any]]
    error: Callable[..., float]
    subjects: tuple[Any, ...] = ()
    examples: int = 8

    def check(self, seed: int = 0, examples: int | None = None) -> Outcome:
        """Try generated cases. A broken promise is an `AssertionError` that shows its case."""
        outcome, broken = Outcome(), list[str]()

        @hypothesis.seed(seed)
        @hypothesis.settings(
            max_examples=examples or self.examples,
            database=None,
            deadline=None,
            derandomize=False,
            phases=[hypothesis.Phase.generate],  # a case can take seconds, too long to shrink
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(st.fixed_dictionaries(dict(self.cases)))
        def promise(case: dict[str, Any]) -> None:
            try:
                with warnings.catch_warnings(), serial_blas():
                    warnings.simplefilter("ignore")
                    warnings.simplefilter("error", ConvergenceWarning)
                    error = self.error(**case)
            except (ConvergenceWarning, ConvergenceError, NotPositiveDefiniteError):
                outcome.warned += 1
                return
            outcome.errors.append(error)
            if not error <= self.bound:
                broken.append(f"{error:.3g}, over {self.bound:g}, with no warning, for {case}")

        promise()
        if broken:
            raise AssertionError(f"{self.name}: {self.measure} is {' '.join(broken[0].split())}")
        return outcome
