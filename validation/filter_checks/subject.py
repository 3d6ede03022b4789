"""The filter under test: a function that is called here, or one that runs in another process."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeAlias

import numpy as np

from mrf.errors import InputError
from validation.filter_checks.dense_problem import FilterFunction, Problem, cast
from validation.filter_checks.judge import Answer, Case, Failure, first_wrong_number
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.processes.conversation import Conversation
from validation.filter_checks.processes.program import Program
from validation.filter_checks.processes.separate import Separate
from validation.verdict import raised

AnyFilter: TypeAlias = FilterFunction | Program | Separate

_HURRIED = 20  # times the slowest answer so far, after which a smaller problem is taken to hang
_LEAST_WAIT = 0.5  # seconds, for a busy machine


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


def same(one: Answer, other: Answer) -> bool:
    """Whether two answers are equal to the last bit."""
    pairs = ((one.means, other.means), (one.covariances, other.covariances))
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


class FilterUnderTest:
    """The filter under test. It only ever sees copies, and is watched for side effects.

    As a context manager, it leaves no process behind.
    """

    def __init__(
        self, run: AnyFilter, options: FilterOptions, input_dtype: str = "float64"
    ) -> None:
        if isinstance(run, Program):
            run = Conversation(run.command, run.timeout)
        if not callable(run) and not isinstance(run, Separate):
            raise InputError(f"run must be a function of one problem or a Program, not {run!r}")
        self.run, self.options, self.input_dtype = run, options, input_dtype
        self.separate = run if isinstance(run, Separate) else None
        self.timeout = self.separate.timeout if self.separate else np.inf
        self.seconds = self._slowest = 0.0  # of the last answer, and of any
        self._last: tuple[Any, Problem, Answer] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.separate:
            self.separate.close()

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """Wait less for each answer, while a problem that hangs is being shrunk."""
        full = self.timeout
        self.timeout = min(full, max(_LEAST_WAIT, _HURRIED * self._slowest))
        try:
            yield
        finally:
            self.timeout = full

    def finish(self) -> Failure | None:
        """What goes wrong as the filter's process ends, if it has one."""
        return self.separate.finish() if self.separate else None

    def answer(self, problem: Problem) -> Answer | Failure:
        """Run the filter once."""
        if isinstance(self.run, Separate):
            answer, self.seconds = self.run.answer(
                problem, self.options, self.input_dtype, self.timeout
            )
            if isinstance(answer, Answer):
                self._slowest = max(self._slowest, self.seconds)
            return answer
        given, start = cast(problem, self.input_dtype), time.process_time()
        try:
            result = self.run(given)
        except (Exception, SystemExit) as error:
            return Failure("exception", raised(error))
        self.seconds = time.process_time() - start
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
