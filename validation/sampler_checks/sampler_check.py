"""`check_sampler`: do these draws have the field's law?"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import ConvergenceWarning, InputError
from mrf.runtime.progress import progress
from mrf.typing import Floats, Seed
from validation.sampler_checks.invariance import invariance_tests
from validation.sampler_checks.statistics import correlation_time, law_tests
from validation.sampler_checks.targets import Target, target_of
from validation.sampler_checks.trial_fields import discrete_trials, gaussian_trials
from validation.verdict import Row, Verdict, probability, raised, row, verdict_of

_TRIALS: dict[str, Callable[[], dict[str, Any]]] = {
    "gaussian": gaussian_trials,
    "discrete": discrete_trials,
}
_LEAST_ESS = 100  # below it a variance's standard error is over 14%
_LONGEST_RUN = 100  # times `draws`; set by trial
_MOST_VALUES = 2**24  # 128 MB of draws
_KERNEL_STEPS = 4  # for a small bias to add up; set by trial


class _SubjectError(Exception):
    """The sampler raised, or returned something that is not states."""


def _states(result: Any, target: Target) -> Floats:
    """Whatever a sampler returned, as (chain, draw, node)."""
    try:
        array = np.array(getattr(result, "draws", result), dtype=float)
    except (TypeError, ValueError):
        raise _SubjectError(f"it returned a {type(result).__name__}, not numbers") from None
    size = int(np.prod(target.shape))
    for shape in (target.shape, (size,)):
        if array.shape[-len(shape) :] == shape and array.ndim - len(shape) <= 2 and array.size:
            return array.reshape(len(array) if array.ndim - len(shape) == 2 else 1, -1, size)
    raise _SubjectError(f"it returned shape {array.shape} for a field of shape {target.shape}")


def _outside(states: Floats, target: Target) -> list[Row]:
    count = np.count_nonzero(target.impossible(states.reshape(-1, states.shape[-1])))
    return [row("support", f"{count:,} draws are NaN or not allowed", False)] if count else []


@dataclass(frozen=True)
class _Trial:
    """One sampler on one field."""

    sampler: Any
    field: Any
    target: Target
    draws: int
    false_alarm: float
    rng: np.random.Generator

    def _call(self, *arguments: Any, **named: Any) -> Floats:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # a slow run is lengthened
                result = self.sampler(self.field, *arguments, **named)
        except (Exception, SystemExit) as error:
            raise _SubjectError(raised(error)) from None
        return _states(result, self.target)

    def _step(self, state: Any, rng: np.random.Generator) -> Floats:
        after = self._call(np.array(state).reshape(self.target.shape), rng)
        if after.size != np.size(state):
            raise _SubjectError("a kernel must return one state")
        return after.ravel()

    def of_kernel(self) -> list[Row]:
        """Steps from exact draws give exact independent draws, however slowly the kernel mixes."""
        if (rows := invariance_tests(self._step, self.target)) is not None:
            return rows
        start = states = self.target.draw(self.draws, self.rng)
        for _ in range(_KERNEL_STEPS):
            after = np.array([self._step(state, self.rng) for state in states])
            if outside := _outside(after, self.target):
                return outside
            states = np.asarray(after, dtype=start.dtype.name)
        stuck = np.count_nonzero(
            (states == start).all(axis=0) & (start.std(axis=0) > 1e-9 * abs(start).max(axis=0))
        )
        rows = law_tests(after, self.target, self.draws, self.false_alarm)
        return [*rows, row("mixing", f"{stuck} free nodes never moved", not stuck)]

    def _run(self, length: int) -> Floats:
        if not callable(self.sampler):
            return _states(self.sampler, self.target)
        draws = self._call(length, rng=self.rng)
        return draws[:, draws.shape[1] // 10 :]  # a chain may not have forgotten its start

    def of_draws(self) -> list[Row]:
        """Lengthen the run until it is worth about `draws` independent ones, and test that."""
        longest = min(_LONGEST_RUN * self.draws, _MOST_VALUES // int(np.prod(self.target.shape)))
        length = self.draws
        while True:
            draws = self._run(length)
            total = draws.shape[0] * draws.shape[1]
            draws = draws[:, :: max(1, total // (5 * self.draws))] if length > self.draws else draws
            if outside := _outside(draws, self.target):
                return outside
            ess = draws.shape[0] * draws.shape[1] / correlation_time(draws, self.target)
            if ess >= self.draws / 2 or length >= longest or not callable(self.sampler):
                break
            length = min(longest, int(length * self.draws / ess))
        found = f"{total:,} draws are worth {ess:,.0f} independent ones"
        if ess < _LEAST_ESS:
            return [row("mixing", f"{found}, too few to judge; thin the chain", False)]
        rows = law_tests(draws.reshape(-1, draws.shape[-1]), self.target, ess, self.false_alarm)
        return [*rows, row("mixing", found, True)]


def _fields(field: Any) -> dict[str, dict[str, Any]]:
    if field is None:
        return {kind: make() for kind, make in _TRIALS.items()}
    if isinstance(field, str):
        return {field: _TRIALS[checks.choice("field", field, _TRIALS)]()}
    return {"given": {"given": field}}


def check_sampler(
    sampler: Callable[..., Any] | Any,
    field: Any = None,
    *,
    kernel: bool = False,
    draws: int = 4000,
    false_alarm: float = 0.001,
    rng: Seed = 0,
) -> Verdict:
    """Hold a generator of draws, or a Markov kernel, against a field's exact law.

    A kernel is checked by algebra where its use of `rng` can be followed: a Gaussian step
    x' = c + M x + N z must keep the mean and have M S M' + N N' = S, and a discrete one must have
    p P = p. Otherwise, and for draws, the tests are statistical: means, variances, the variances
    of combinations of nodes, energy and shape; or the frequencies of states, pairs and whole
    configurations. Correlated draws count as their number over the longest autocorrelation time.

    Parameters
    ----------
    sampler : callable, Chain or array
        ``sampler(field, draws, rng=rng)`` returns a `Chain`, or an array of shape
        (draw, *shape) or (chain, draw, *shape); every function of `samplers` fits. Draws that
        were already made of `field` will do too.
    field : GaussianField, MarkovField, "gaussian" or "discrete", optional
        Your field, or small built-in ones of one kind. By default both kinds are tried, and one
        that the sampler refuses is left out.
    kernel : bool
        ``sampler(field, x, rng)`` returns the state after one step from `x`.
    draws : int
        The independent draws to aim for; a chain is run up to 100 times as long to get them. The
        default notices a variance that is wrong by about 15%.
    false_alarm : float
        The chance that a right sampler fails, over all tests and fields.
    rng : seed

    Returns
    -------
    Verdict

    Raises
    ------
    TooLargeError
        For a discrete field of over 2^20 configurations, or a Gaussian one too large to invert.
    UndeterminedError
        For an improper field.
    """
    draws = checks.count("draws", draws, 4 * _LEAST_ESS)
    false_alarm = probability("false_alarm", false_alarm)
    if not callable(sampler) and (kernel or field is None or isinstance(field, str)):
        raise InputError("sampler must be a function, or draws given with the field they are of")
    kinds, generator = _fields(field), np.random.default_rng(rng)
    count = sum(map(len, kinds.values()))
    rows: list[Row] = []
    refusals: list[Row] = []
    with progress("Checking the sampler", count) as advance:
        for kind, fields in kinds.items():
            for number, (name, one) in enumerate(fields.items()):
                trial = _Trial(sampler, one, target_of(one), draws, false_alarm / count, generator)
                try:
                    found = trial.of_kernel() if kernel else trial.of_draws()
                except _SubjectError as error:
                    failure = {"field": name if number else kind} | row("call", str(error), False)
                    (rows if number else refusals).append(failure)
                    break
                rows += [{"field": name} | test for test in found]
                advance(1)
    notes = [f"No {one['field']} field was tried, as {one['found']}." for one in refusals if rows]
    if not rows:
        form = "sampler(field, x, rng)" if kernel else "sampler(field, draws, rng=rng)"
        notes = [f"It was called as {form}; kernel={not kernel} picks the other form."]
    statistical = any("p" in test for test in rows)
    method = "statistical tests" if statistical else "invariance by algebra"
    method = method if rows else "it could not be run"
    return verdict_of(method, false_alarm * statistical, rows or refusals, notes)


def assert_sampler(sampler: Callable[..., Any] | Any, field: Any = None, **options: Any) -> None:
    """For pytest: raise `AssertionError` with the report unless `check_sampler` passes.

    Parameters
    ----------
    sampler, field, **options
        Passed on to `check_sampler`.

    Raises
    ------
    AssertionError
        If the sampler fails.
    """
    __tracebackhide__ = True
    verdict = check_sampler(sampler, field, **options)
    if not verdict.passed:
        raise AssertionError(str(verdict))
