"""Chi-square tests of whether an approximate filter's error bars are honest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from mrf import checks
from mrf.runtime.progress import progress
from mrf.typing import Floats, Seed
from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.judge import Answer, Failure
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.recipes import Recipe, build, simulate
from validation.filter_checks.reference import reference
from validation.filter_checks.subject import AnyFilter, FilterUnderTest
from validation.verdict import Verdict, probability, verdict_of

_TRANSITION = (0.7, 1.0)  # singular values of A: stable, with a long memory; set by trial


def _squared(errors: Floats, covariances: Floats) -> Floats:
    """e' P^-1 e for each frame; inf where P is not positive definite."""
    if not (np.isfinite(errors).all() and np.isfinite(covariances).all()):
        return np.full(len(errors), np.inf)
    values, vectors = np.linalg.eigh((covariances + covariances.mT) / 2)
    along = np.einsum("tij,ti->tj", vectors, errors) ** 2
    return np.asarray(
        np.divide(along, values, out=np.full_like(along, np.inf), where=values > 0).sum(axis=1)
    )


def _statistics(problem: Problem, truth: Floats, answer: Answer) -> Floats:
    """NEES, NIS and the error in exact standard deviations, by frame and degree of freedom."""
    A, C = problem.A, problem.C
    ahead = np.vstack(
        [problem.initial_mean, np.einsum("tij,tj->ti", A, answer.means[:-1]) + problem.state_offset]
    )
    ahead_cov = np.vstack(
        [problem.initial_cov[None], A @ answer.covariances[:-1] @ A.mT + problem.Q]
    )
    innovations = problem.y - problem.observation_offset - np.einsum("tij,tj->ti", C, ahead)
    errors = answer.means - truth
    return np.array(
        [
            _squared(errors, answer.covariances) / problem.states,
            _squared(innovations, C @ ahead_cov @ C.mT + problem.R) / problem.measurements,
            _squared(errors, reference(problem).filtered.covariances) / problem.states,
        ]
    )


def _test(name: str, by_frame: Floats, freedom: int, tail: float, slack: float) -> dict[str, Any]:
    low, high = special.chdtri(freedom, [1 - tail, tail]) / freedom * [1 / (1 + slack), 1 + slack]
    frame = int(np.maximum(by_frame - high, low - by_frame).argmax())
    value = float(by_frame[frame])
    row = {"test": name, "worst frame": frame, "mean": value, "at least": low, "at most": high}
    return row | {"passed": bool(low <= value <= high)}


def check_consistency(
    run: AnyFilter,
    *,
    false_alarm: float = 0.01,
    slack: float = 0.05,
    runs: int = 300,
    states: int = 3,
    measurements: int = 2,
    frames: int = 8,
    constant: bool = False,
    fixed: Mapping[str, Any] | None = None,
    rng: Seed = 0,
) -> Verdict:
    """Test an ensemble, particle or other approximate filter against simulated truths.

    At each frame, three sums over independent runs are chi-square for an exact filter:

    - NEES, e' P^-1 e, with e the filter's error and P its own covariance;
    - NIS, v' S^-1 v, with the innovation v and its covariance S predicted from the filter's
      previous frame;
    - efficiency, e' P^-1 e with the exact filter's P, which a filter that is honest only
      because it ignores the data does not pass.

    Parameters
    ----------
    run : callable or Program
        As for `check_filter`. It may be random.
    false_alarm : float
        The chance, shared out over all tests and frames, that a consistent filter fails.
    slack : float
        A filter whose variances are within this fraction of its true errors' counts as
        consistent. Zero asks for an exact filter.
    runs, states, measurements, frames : int
        The defaults notice variances that are wrong by about a quarter; the margin falls as
        one over the root of `runs`.
    constant : bool
        Keep the matrices of each problem constant.
    fixed : dict, optional
        The arrays of a linear model, as for `check_filter`. The sizes that they have prevail.
    rng : seed

    Returns
    -------
    Verdict
        True if no test rejects the filter. It prints each test.

    Raises
    ------
    InputError
        If an option is out of range.
    """
    false_alarm = probability("false_alarm", false_alarm)
    slack = checks.positive("slack", slack, or_zero=True)
    runs, frames = checks.count("runs", runs), checks.count("frames", frames)
    options = FilterOptions.of(constant=constant, fixed=fixed)
    states, measurements = options.states or states, options.measurements or measurements
    options = replace(options, states=states, measurements=measurements)
    frames = min(frames, (options.fixed and options.fixed.frames) or frames)
    subject, generator = FilterUnderTest(run, options), np.random.default_rng(rng)
    method, total = f"chi-square tests over {runs} runs of {frames} frames", np.zeros((3, frames))
    with subject, progress("Simulating", runs) as advance:
        for _ in range(runs):
            seed = int(generator.integers(2**62))
            recipe = Recipe(states, measurements, frames, _TRANSITION, process=-1, seed=seed)
            truth, problem = simulate(build(recipe, options), generator)
            answer = subject.answer(problem)
            if isinstance(answer, Failure):
                return verdict_of(method, false_alarm, [{"test": answer.message, "passed": False}])
            total += _statistics(problem, truth, answer)
            advance(1)
        if failure := subject.finish():
            return verdict_of(method, false_alarm, [{"test": failure.message, "passed": False}])
    names, sizes = ("NEES", "NIS", "efficiency"), (states, measurements, states)
    tail = false_alarm / (2 * total.size)
    rows = [
        _test(name, by_frame / runs, runs * size, tail, slack)
        for name, by_frame, size in zip(names, total, sizes, strict=True)
    ]
    return verdict_of(method, false_alarm, rows)
