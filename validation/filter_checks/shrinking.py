"""Reduce a problem on which a filter fails to the smallest and plainest one that still fails."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mrf.typing import Floats, Ints
from validation.filter_checks.cases import solved_by, unless_it_breaks_down
from validation.filter_checks.dense_problem import AXES, Problem, in_units, part, window
from validation.filter_checks.options import FilterOptions

_BUDGET = 8000  # frames filtered in all, to keep a long failure to seconds; set by trial


def _shorter(problem: Problem, options: FilterOptions) -> Iterator[Problem]:
    T = problem.frames
    for frames in sorted({1, 2, 3, T // 2, 3 * T // 4, 15 * T // 16, T - 1} & set(range(1, T))):
        yield window(problem, 0, frames)
    predicted = None
    with unless_it_breaks_down():
        predicted = solved_by(problem, options, smooth=False).predicted
    if predicted is None:
        return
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


def _narrower(problem: Problem, options: FilterOptions) -> Iterator[Problem]:
    n, m = problem.states, problem.measurements
    if options.states is None and options.measurements is None and n * m > 1:
        yield part(problem, np.arange(1), np.arange(1))
    if options.states is None:
        yield from (part(problem, kept, np.arange(m)) for kept in _subsets(n))
    if options.measurements is None:
        yield from (part(problem, np.arange(n), kept) for kept in _subsets(m))
    if options.states is None and options.measurements is None and min(n, m) > 1:
        yield part(problem, np.arange(n - 1), np.arange(m - 1))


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
    """Whether a right filter could be asked this: the noise is regular and A is invertible.

    What is fixed has only to stay as it is.
    """
    fixed = options.fixed.arrays if options.fixed else {}
    if options.fixed and not options.fixed.is_kept_by(problem):
        return False
    angles = problem.y[:, getattr(problem, "angles", [])]
    if "y" not in fixed and (abs(angles) > np.pi).any():
        return False
    known = np.ix_(*[np.isfinite(np.diag(problem.initial_cov))] * 2)
    noises = {"initial_cov": problem.initial_cov[known][None], "R": problem.R}
    noises |= {} if options.singular_noise else {"Q": problem.Q}
    regular = [stack for name, stack in noises.items() if name not in fixed]
    for stack in regular:
        values = np.linalg.eigvalsh(stack)
        if values.size and not (values[:, 0] > 1e-12 * values[:, -1]).all():
            return False
    values = np.linalg.eigvalsh(problem.Q)
    return bool(
        ("Q" in fixed or (values[:, 0] >= -1e-15 * values[:, -1]).all())
        and ("A" in fixed or (np.linalg.cond(problem.A) < 1e10).all())
        and ("C" in fixed or problem.C.any() or bool(options.rules))
    )


def _turn(name: str) -> tuple[bool, int]:
    """Curved terms are simplified first, as their weights and phases then go for nothing."""
    return not name.endswith(("sine", "square")), list(AXES).index(name)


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
        while take_first(_narrower(problem, options)) or take_first(_shorter(problem, options)):
            pass
        state, measurement = units_of(problem)
        together = [(1 / state, 1 / state)] if options.fixed else []  # which keeps A and C
        for factors in [(1 / state, 1), (1, 1 / measurement), *together]:
            take_first(iter([in_units(problem, *factors)]))
        for name in sorted(problem.arrays(), key=_turn):
            if (array := getattr(problem, name)).size:
                take_first(replace(problem, **{name: value}) for value in _plainer(name, array))
    return problem
