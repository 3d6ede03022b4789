"""Reduce a problem on which a filter fails to the smallest and plainest one that still fails."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mrf.typing import Floats, Ints
from validation.filter_checks.dense_problem import FilterOptions, Problem, in_units, window
from validation.filter_checks.reference import reference

_BUDGET = 8000  # frames filtered in all, to keep a long failure to seconds; set by trial


def _shorter(problem: Problem) -> Iterator[Problem]:
    T = problem.frames
    for frames in sorted({1, 2, 3, T // 2, 3 * T // 4, 15 * T // 16, T - 1} & set(range(1, T))):
        yield window(problem, 0, frames)
    predicted = reference(problem).predicted
    for start in sorted({T - 1, T - 2, T // 2, 1} & set(range(1, T)), reverse=True):
        mean, covariance = predicted.means[start], predicted.covariances[start]
        covariance = (covariance + covariance.T) / 2
        yield replace(window(problem, start, T), initial_mean=mean, initial_cov=covariance)


def _subsets(size: int) -> Iterator[Ints]:
    """The first few of the indices, then all but one."""
    everything = np.arange(size)
    for kept in sorted({1, 2, size // 2, 3 * size // 4, size - 1} & set(range(1, size))):
        yield everything[:kept]
    if 1 < size <= 6:
        yield from (np.delete(everything, i) for i in range(size - 1))


def _part(problem: Problem, x: Ints, y: Ints) -> Problem:
    return Problem(
        initial_mean=problem.initial_mean[x],
        initial_cov=problem.initial_cov[x][:, x],
        A=problem.A[:, x][:, :, x],
        Q=problem.Q[:, x][:, :, x],
        C=problem.C[:, y][:, :, x],
        R=problem.R[:, y][:, :, y],
        y=problem.y[:, y],
        state_offset=problem.state_offset[:, x],
        observation_offset=problem.observation_offset[:, y],
    )


def _narrower(problem: Problem, options: FilterOptions) -> Iterator[Problem]:
    n, m = problem.states, problem.measurements
    if options.states is None and options.measurements is None and n * m > 1:
        yield _part(problem, np.arange(1), np.arange(1))
    if options.states is None:
        yield from (_part(problem, kept, np.arange(m)) for kept in _subsets(n))
    if options.measurements is None:
        yield from (_part(problem, np.arange(n), kept) for kept in _subsets(m))
    if options.states is None and options.measurements is None and min(n, m) > 1:
        yield _part(problem, np.arange(n - 1), np.arange(m - 1))


def _decade(values: Floats) -> float:
    """The power of ten nearest to the largest finite magnitude."""
    largest = abs(values[np.isfinite(values)]).max(initial=0)
    return float(10 ** np.round(np.log10(largest))) if largest else 1.0


def units_of(problem: Problem) -> tuple[float, float]:
    """The powers of ten that the states and the measurements are spread over."""
    spread = problem.initial_cov if np.isfinite(problem.initial_cov).all() else problem.Q
    return _decade(np.sqrt(abs(spread))), _decade(np.sqrt(abs(problem.R)))


def _plainer(name: str, array: Floats) -> Iterator[Floats]:
    """Simpler values for one array, the simplest first. Gaps and diffuse states stay."""
    size, special = _decade(array), ~np.isfinite(array)
    finite = np.where(special, 0, array)
    if name in ("initial_cov", "A", "Q", "C", "R"):
        eye = np.broadcast_to(np.eye(*array.shape[-2:]), array.shape)
        simple = [eye, eye * size]
    else:
        simple = [np.zeros(array.shape), np.full(array.shape, size)]
    # Going through text gives the float that prints in the fewest digits.
    tidy = np.vectorize(lambda value: float(f"{value:.6g}") + 0.0)
    if not name.startswith("initial"):
        simple.append(np.broadcast_to(tidy(np.round(finite[0] / size, 1) * size), array.shape))
    for candidate in simple:
        yield np.where(special, array, candidate)
    for digits in range(4):
        yield np.where(special, array, tidy(np.round(finite / size, digits) * size))


def _is_valid(problem: Problem, options: FilterOptions) -> bool:
    """Whether a right filter could be asked this: the noise is regular and A is invertible."""
    known = np.ix_(*[np.isfinite(np.diag(problem.initial_cov))] * 2)
    regular = [problem.initial_cov[known][None], problem.R]
    if not options.singular_noise:
        regular.append(problem.Q)
    for stack in regular:
        values = np.linalg.eigvalsh(stack)
        if values.size and not (values[:, 0] > 1e-12 * values[:, -1]).all():
            return False
    values = np.linalg.eigvalsh(problem.Q)
    return bool(
        (values[:, 0] >= -1e-15 * values[:, -1]).all()
        and (np.linalg.cond(problem.A) < 1e10).all()
        and problem.C.any()
    )


def shrink(problem: Problem, options: FilterOptions, fails: Callable[[Problem], bool]) -> Problem:
    """Cut frames, states and measurements, remove the units, then simplify each array."""
    budget = _BUDGET

    def take_first(candidates: Iterator[Problem]) -> bool:
        nonlocal problem, budget
        for candidate in candidates:
            pairs = zip(candidate.arrays().values(), problem.arrays().values(), strict=True)
            if budget <= 0 or all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
                return False
            finite = np.isfinite(candidate.initial_mean).all()
            if finite and _is_valid(candidate, options):
                budget -= 5 + candidate.frames * (1 + max(candidate.C.shape[1:]) // 8)
                if fails(candidate):
                    problem = candidate
                    return True
        return False

    for _ in range(2):
        while take_first(_narrower(problem, options)) or take_first(_shorter(problem)):
            pass
        state, measurement = units_of(problem)
        for factors in ((1 / state, 1), (1, 1 / measurement)):
            take_first(iter([in_units(problem, *factors)]))
        for name, array in problem.arrays().items():
            if array.size:
                take_first(replace(problem, **{name: value}) for value in _plainer(name, array))
    return problem
