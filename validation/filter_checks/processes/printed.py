"""Problems as text, and numbers from text together with the digits that they lack."""

import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.fixed_model import ARRAYS
from validation.filter_checks.nonlinear.problem import NonlinearProblem
from validation.filter_checks.options import FilterOptions

_ALL_DIGITS = 17  # of a double


def given_arrays(problem: Problem, options: FilterOptions) -> dict[str, Any]:
    """What a program is sent after the sizes, in order: the options append what they need."""
    arrays = problem.arrays()
    if isinstance(problem, NonlinearProblem):
        return arrays | {"angles": np.isin(np.arange(problem.measurements), problem.angles) * 1}
    return arrays if options.offsets else {name: arrays[name] for name in ARRAYS[:7]}


def as_text(problem: Problem, options: FilterOptions) -> str:
    """The sizes on one line, and then each array on a line, with every digit."""
    rows = [[problem.frames, problem.states, problem.measurements]]
    rows += [array.ravel().tolist() for array in given_arrays(problem, options).values()]
    return "".join(" ".join(map(repr, row)) + "\n" for row in rows if row)


def number(word: bytes) -> Decimal:
    """A number as C, Fortran or any other language prints it. Raises `ValueError` for others."""
    text = word.decode("ascii", "replace").lower()
    with suppress(ValueError):
        float(text)  # which is stricter than Decimal
        return Decimal(text)
    if "nan" in text[:4] or text == "na":
        return Decimal("nan")
    if text.lstrip("+-").startswith("0x"):
        return Decimal(f"{float.fromhex(text):.{_ALL_DIGITS}e}")
    # Fortran writes 1d-5, and drops the letter of a three-digit exponent.
    text = re.sub(r"(?<=\d)(d|(?=[+-]\d{3}$))", "e", text, count=1)
    float(text)
    return Decimal(text)


class Digits:
    """How finely a program prints one quantity, as learnt from all that it has printed.

    One number cannot tell, since 0.5 may stand for 0.50000.
    """

    def __init__(self) -> None:
        self.significant, self.finest = 1, 0  # `finest` is the place of a last digit
        self.is_floating: bool | None = None  # as %g and %e are, and %f is not

    def blur(self, numbers: list[Decimal]) -> Floats:
        """How far each may lie from the program's own: a last digit, as some truncate."""
        if self.is_floating and self.significant >= _ALL_DIGITS:
            return np.zeros(len(numbers))
        parts = [n.as_tuple() if n.is_finite() else Decimal(0).as_tuple() for n in numbers]
        lengths = np.array([len(part.digits) * any(part.digits) for part in parts])
        places = np.array([part.exponent for part in parts], int)
        self.significant = max(self.significant, int(lengths.max()))
        self.finest = min(self.finest, int(places.min()))
        if self.is_floating is None:  # the first problem has plain units and no round numbers
            self.is_floating = len(set(places[lengths == self.significant])) > 1
        relative = np.where(
            lengths, 10.0 ** (places + lengths - self.significant).clip(-300, 300), 0
        )
        return np.maximum(relative, 0 if self.is_floating else 10.0**self.finest)

    def __str__(self) -> str:
        return f"{self.significant} digits" if self.is_floating else f"{-self.finest} decimals"
