"""What `check_filter` returns."""

import textwrap
from dataclasses import dataclass

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.judge import Failure
from validation.filter_checks.nonlinear.problem import NonlinearProblem

_SHOWN_LINES = 40  # about a screenful
_ALWAYS_SHOWN = ("initial_mean", "initial_cov", "A", "Q", "C", "R", "y")


def _literal(array: Floats) -> str:
    if array.ndim > 1 and len(array) > 3 and (array == array[0]).all():
        return f"[{_literal(array[0])}] * {len(array)}"
    return repr(array.tolist()).replace("nan", "np.nan").replace("inf", "np.inf")


def _construction(variable: str, problem: Problem) -> list[str]:
    lines = [f"{variable} = {type(problem).__name__}("]
    single = ", np.float32" if problem.C.dtype == np.float32 else ""
    for name, array in problem.arrays().items():
        if array.any() or name in _ALWAYS_SHOWN:
            value = f"np.array({_literal(array)}{single})" if single else _literal(array)
            lines += textwrap.wrap(
                f"{name}={value},", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
            )
    if isinstance(problem, NonlinearProblem):
        angles = {"angles": problem.angles, "state_angles": problem.state_angles}
        lines += [f"    {name}={at.tolist()}," for name, at in angles.items() if len(at)]
        if problem.functions:
            lines.append(f"    functions={{k: fixed[k] for k in {''.join(problem.functions)!r}}},")
    return [*lines, ")"]


def reproduction(problem: Problem, failure: Failure, earlier: Problem | None) -> str:
    """Python that fails for as long as the filter `run` fails this way."""
    lines = ["import numpy as np", f"from validation import {type(problem).__name__}", ""]
    lines += _construction("problem", problem)
    if earlier is not None:
        lines += [*_construction("earlier", earlier), "first = run(earlier)"]
    if failure.quantity == "earlier result":
        lines.append("kept = [np.array(part) for part in first]")
    if failure.quantity == "input":
        lines.append("before = type(problem)(**vars(problem))")
    lines.append("result = run(problem)")
    T, n = problem.frames, problem.states
    place = ", ".join(map(str, (failure.frame, *failure.index)))
    close = f"- {failure.expected!r}) <= {failure.allowed:.3g}".replace("- -", "+ ")
    assertions = {
        "mean": f"assert abs(np.asarray(result[0])[{place}] {close}",
        "covariance": f"assert abs(np.asarray(result[1])[{place}] {close}",
        "log-likelihood": f"assert abs(result[2] {close}",
        "output": f"assert (np.shape(result[0]), np.shape(result[1])) == {(T, n), (T, n, n)}",
        "input": "np.testing.assert_equal(problem.arrays(), before.arrays())",
        "earlier result": "np.testing.assert_equal(list(first), kept)",
    }
    return "\n".join([*lines, assertions.get(failure.quantity, "")]).rstrip() + "\n"


@dataclass(frozen=True, repr=False)
class FilterReport:
    """The verdict on a filter. It is true if the filter passed, and prints in full.

    Attributes
    ----------
    passed : bool
    counterexample : Problem or None
        The smallest problem found on which the filter fails.
    frame, quantity, message
        The first thing wrong on that problem.
    diagnosis : tuple of str
        What the bug looks like.
    code : str or None
        Python that reproduces the failure, given the filter as `run`; for a `Program`, a shell
        command that puts the problem to it.
    problems : int
        How many problems were tried.
    dtype : str
        The float type that the tolerances were set for.
    seed : int
        Repeats the check when given as `rng`.
    notes : tuple of str
        What was covered, and what was left out.
    """

    passed: bool
    problems: int
    dtype: str
    seed: int
    notes: tuple[str, ...] = ()
    counterexample: Problem | None = None
    frame: int | None = None
    quantity: str | None = None
    message: str = ""
    diagnosis: tuple[str, ...] = ()
    code: str | None = None

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        setting = f"({self.dtype}, seed {self.seed})"
        if self.passed:
            return "\n".join([f"PASSED {self.problems} problems {setting}.", *self.notes])
        if self.counterexample is None or self.code is None:
            return "\n".join([f"FAILED {setting}: {self.message}.", *self.notes])
        small, code = self.counterexample, self.code.splitlines()
        lines = [
            f"FAILED on problem {self.problems} {setting}, shrunk to "
            f"T = {small.frames}, n = {small.states}, m = {small.measurements}.",
            f"First wrong: {self.message}.",
            *(f"Diagnosis: {line}." for line in self.diagnosis),
            *self.notes,
        ]
        if len(code) > _SHOWN_LINES:
            return "\n".join([*lines, f"report.code has the {len(code)} lines that reproduce it."])
        if not self.code.startswith("import"):  # a here-document, which must not be indented
            return "\n".join([*lines, "", "To reproduce it:", "", *code])
        model = " and its model as `fixed`" * ("fixed[" in self.code)
        lines += ["", f"To reproduce it, with your filter as `run`{model}:", ""]
        return "\n".join([*lines, textwrap.indent("\n".join(code), "    ")])
