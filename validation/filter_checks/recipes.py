"""Build problems from recipes, and list the corners that every check must visit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import AnyProblem, Problem, in_units
from validation.filter_checks.fixed_model import FixedModel
from validation.filter_checks.nonlinear import curving
from validation.filter_checks.nonlinear.jacobians import wrapped
from validation.filter_checks.nonlinear.problem import TERMS, NonlinearProblem
from validation.filter_checks.options import FilterOptions

# Singular values of A. Long problems must contract, or forms of the filter that never restore
# symmetry drift away by rounding alone; with weak measurements, a slight contraction is enough.
MIXED, CONTRACTING, NEAR_UNIT = (0.6, 1.25), (0.45, 0.7), (0.97, 0.99)
PATTERNS = ("varying", "constant", "switching", "structured")


@dataclass(frozen=True)
class Recipe:
    """The sizes and scales of a problem. Variances and units are given as powers of ten."""

    states: int
    measurements: int
    frames: int
    transition: tuple[float, float] = MIXED
    prior: int = 0
    process: int = 0
    noise: int = 0
    correlation: int = 0  # decades between the eigenvalues of each covariance
    unit: int = 0
    measurement_unit: int = 0
    state_spread: int = 0  # decades between the units of the states
    measurement_spread: int = 0
    level: float = 1.0  # the size of the initial mean
    outlier: float = 0.0  # how far the data stray from what the model expects
    pattern: str = "varying"
    squared: str = ""  # "f" or "h", for sigma points of which nothing is known
    seed: int = 0


def corners() -> Iterator[Recipe]:
    """Where bugs hide. The first two are twins, to show state that is kept between calls."""
    plain = Recipe(3, 2, 5)
    yield from (plain, plain)
    for sizes in ((1, 1, 6), (2, 4, 4), (3, 3, 4), (4, 1, 8), (1, 3, 4), (2, 2, 2), (2, 2, 1)):
        yield Recipe(*sizes)
    for small in (plain, Recipe(1, 1, 4), Recipe(2, 3, 4)):
        for power in (-5, 5, -10, 10):
            yield replace(small, unit=power, measurement_unit=power)
            yield replace(small, unit=power)
            yield replace(small, measurement_unit=power)
        for power in (-2, 2, -5, 5, -8, 8):
            yield replace(small, prior=power)
            yield replace(small, process=power)
            yield replace(small, noise=power)
        for power in (2, 4):
            yield replace(small, correlation=power)
            yield replace(small, state_spread=power)
            yield replace(small, measurement_spread=power)
        yield from (replace(small, outlier=size) for size in (10, 1e4))
        yield from (replace(small, level=size) for size in (0, 1e4))
        yield from (replace(small, pattern="structured", frames=12) for _ in range(3))
    for n in range(5, 13):
        yield from (Recipe(n, 17 - n, 3), Recipe(n, n, 3))
    for n, m in ((20, 7), (7, 24), (36, 36), (70, 40), (40, 70), (130, 3), (3, 130)):
        yield Recipe(n, m, 3)
    for power in (-10, 10):
        yield Recipe(12, 9, 24, CONTRACTING, unit=power, measurement_unit=power)
    yield Recipe(3, 2, 60, CONTRACTING, pattern="constant")
    yield Recipe(2, 2, 60, CONTRACTING, pattern="constant", unit=-10, measurement_unit=-10)
    yield Recipe(10, 12, 70, CONTRACTING)
    yield Recipe(2, 2, 150, CONTRACTING, pattern="switching")
    yield Recipe(6, 8, 270, CONTRACTING)
    yield Recipe(3, 2, 300, NEAR_UNIT, process=-2, noise=1)
    yield Recipe(2, 1, 1100, CONTRACTING)


def nonlinear_corners(options: FilterOptions) -> Iterator[Recipe]:
    """The same for a nonlinear filter, whose reference is slower and more easily upset."""
    plain, rule = Recipe(3, 2, 5, CONTRACTING), options.rules[0]
    yield from (plain, plain)
    sizes = [(1, 1, 6), (2, 4, 4), (3, 3, 4), (4, 1, 8), (1, 3, 4), (2, 2, 2), (2, 2, 1)]
    sizes += [(5, 3, 3), (6, 6, 3), (4, 9, 3), (9, 4, 3), (13, 2, 2)]
    yield from (Recipe(*size) for size in sizes)
    if not rule.stated and not options.constant:
        yield from (Recipe(*size, squared=name) for size in sizes for name in "fh")
    for small in (plain, Recipe(2, 3, 4)):
        for power in (-5, 5):
            yield replace(small, unit=power, measurement_unit=power)
            yield replace(small, unit=power)
            yield replace(small, measurement_unit=power)
        for power in (-3, 1):
            yield replace(small, prior=power)
            yield replace(small, process=power)
            yield replace(small, noise=power)
        yield replace(small, correlation=2)
        yield replace(small, state_spread=2, measurement_spread=2)
        yield from (replace(small, outlier=5), replace(small, level=0), replace(small, level=30))
        yield replace(small, pattern="structured", frames=12)
    yield Recipe(3, 2, 40, CONTRACTING, pattern="constant")
    yield Recipe(2, 2, 60, CONTRACTING, pattern="switching")
    yield Recipe(2, 1, 270, CONTRACTING)


def _rotations(count: int, size: int, rng: np.random.Generator) -> Floats:
    left, triangle = np.linalg.qr(rng.normal(size=(count, size, size)))
    return np.asarray(left * np.sign(np.einsum("tii->ti", triangle))[:, None])


def _matrices(count: int, rows: int, columns: int, span: Any, rng: np.random.Generator) -> Floats:
    """Full unsymmetric matrices whose singular values lie in `span`."""
    rank = min(rows, columns)
    left, right = (_rotations(count, size, rng)[..., :rank] for size in (rows, columns))
    return np.asarray(left * rng.uniform(span[0], span[1], (count, 1, rank)) @ right.mT)


def _covariances(
    count: int, size: int, decades: int, rng: np.random.Generator, singular: bool = False
) -> Floats:
    values = 2 ** rng.uniform(-1, 1, (count, 1, size)) * np.logspace(0, -decades, size)
    if singular:
        values *= np.arange(size) < rng.integers(0, size, (count, 1, 1))
    vectors = _rotations(count, size, rng)
    product = vectors * values @ vectors.mT
    return np.asarray((product + product.mT) / 2)


def _give_structure(matrices: dict[str, Floats], rng: np.random.Generator) -> None:
    """Make some matrices diagonal, identities or blind, as shortcuts for those can be wrong."""
    for name, stack in matrices.items():
        for matrix in stack:
            eye, kind = np.eye(*matrix.shape), rng.integers(5)
            if kind == 0:
                matrix[:] = eye
            elif kind == 1:
                matrix[:] = eye * rng.uniform(0.6, 1.2, matrix.shape)
            elif kind == 2 and name == "A":
                matrix[:] = eye + np.triu(matrix, 1) / 2
            elif kind == 2 and name == "C":
                matrix[rng.integers(len(matrix))] = 0


def _hold(matrices: dict[str, Floats], switching: bool) -> None:
    """Keep each matrix constant; when `switching`, change them in turn once the filter settles."""
    for turn, stack in enumerate(matrices.values(), start=1):
        switch = turn * len(matrices["C"]) // 5 if switching else len(stack)
        stack[:switch] = stack[:1]
        stack[switch:] = stack[-1:]


def simulate(problem: AnyProblem, rng: np.random.Generator) -> tuple[Floats, AnyProblem]:
    """Draw true states from the problem's model, and give it their measurements as `y`."""

    def noise(covariances: Floats) -> Floats:
        # The symmetric root is unique, so the draw does not depend on the LAPACK in use.
        values, vectors = np.linalg.eigh(covariances)
        roots = vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT
        return np.asarray(np.einsum("tij,tj->ti", roots, rng.normal(size=values.shape)))

    known = np.where(np.isinf(problem.initial_cov), 0, problem.initial_cov)
    truth, pushes = [problem.initial_mean + noise(known[None])[0]], noise(problem.Q)
    if isinstance(problem, NonlinearProblem):
        for t, push in enumerate(pushes):
            truth.append(problem.f(truth[-1], t) + push)
        exact = np.array([problem.h(x, t) for t, x in enumerate(truth)])
        y = wrapped(exact + noise(problem.R), problem.angles)
    else:
        for A, push in zip(problem.A, problem.state_offset + pushes, strict=True):
            truth.append(A @ truth[-1] + push)
        exact = np.einsum("tij,tj->ti", problem.C, truth) + problem.observation_offset
        y = exact + noise(problem.R)
    return np.array(truth), replace(problem, y=np.where(np.isnan(problem.y), np.nan, y))


def _linear(recipe: Recipe, options: FilterOptions, rng: np.random.Generator) -> Problem:
    """The linear problem of a recipe, in units of one."""
    n, m, T = (
        options.states or recipe.states,
        options.measurements or recipe.measurements,
        recipe.frames,
    )
    short = T <= 12
    singular = options.singular_noise and short and recipe.seed % 3 > 0
    matrices = {
        "A": _matrices(T - 1, n, n, recipe.transition, rng),
        "Q": 10.0**recipe.process * _covariances(T - 1, n, recipe.correlation, rng, singular),
        "C": _matrices(T, m, n, (0.5, 1.3), rng),
        "R": 10.0**recipe.noise * _covariances(T, m, recipe.correlation, rng),
    }
    if recipe.pattern == "structured":
        _give_structure(matrices, rng)
    if options.constant or recipe.pattern in ("constant", "switching"):
        _hold(matrices, recipe.pattern == "switching" and not options.constant)
    if options.diagonal_noise:
        matrices["R"] *= np.eye(m)
    # A generated function hides an offset from the filter, which a fixed matrix cannot.
    fixed = options.fixed.names if options.fixed else ()
    offsets = [
        rng.normal(size=shape) * (options.offsets or (bool(options.rules) and name not in fixed))
        for name, shape in (("A", (T - 1, n)), ("C", (T, m)))
    ]
    if options.constant:
        offsets = [np.broadcast_to(offset[:1], offset.shape) for offset in offsets]
    problem = Problem(
        initial_mean=recipe.level * rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n),
        initial_cov=10.0**recipe.prior * _covariances(1, n, recipe.correlation, rng)[0],
        y=np.zeros((T, m)),
        state_offset=offsets[0],
        observation_offset=offsets[1],
        **matrices,
    )
    problem = simulate(problem, rng)[1]
    problem.y[:] += recipe.outlier * rng.normal(size=(T, m)) * (rng.random((T, 1)) < 0.7)
    if recipe.pattern == "structured":  # zeros and repeats are data, not gaps
        problem.y[rng.integers(T)] = problem.y[rng.integers(T), 0] = 0
        problem.y[-1] = problem.y[T - 2]
    if options.missing:
        problem.y[rng.random(T) < 0.25] = np.nan
        problem.y[rng.random((T, m)) < (0 if options.missing == "frames" else 0.25)] = np.nan
    if options.diffuse and short and n <= 5 and m <= 6 and recipe.seed % 4 > 0:
        unknown = rng.random(n) < rng.choice([0.5, 1.0])
        problem.initial_cov[unknown] = problem.initial_cov[:, unknown] = 0
        problem.initial_cov[unknown, unknown] = np.inf
    return problem


def _units(
    recipe: Recipe, n: int, m: int, decades: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    # The determinant of an m x m covariance must stay within range, for textbook likelihoods.
    limit = min(decades, decades**2 // max(n, m, 4))
    state, measurement = np.clip([recipe.unit, recipe.measurement_unit], -limit, limit)
    return (
        10.0**state * rng.permutation(np.logspace(0, -recipe.state_spread, n)),
        10.0**measurement * rng.permutation(np.logspace(0, -recipe.measurement_spread, m)),
    )


def _fitted(problem: Any, fixed: FixedModel, unit: float, rng: np.random.Generator) -> Any:
    """A problem of size one, brought to the units of a fixed model and given its parts."""
    unit = 1 if fixed.has_units else unit
    problem = fixed.imposed(in_units(problem, *(unit * size for size in fixed.units(problem))))
    if not fixed.has_angles or "initial_mean" in fixed.names or rng.random() < 0.5:
        return problem
    # Of some initial means like this one, take that which is nearest to an angle of pi.
    means = problem.initial_mean * rng.normal(size=(30, problem.states))
    moved = problem.f(means, 0) if problem.frames > 1 else means
    angles = np.hstack([problem.h(means, 0)[:, problem.angles], moved[:, problem.state_angles]])
    nearness = np.nan_to_num(-np.cos(angles), nan=-1).max(axis=1)
    return replace(problem, initial_mean=means[nearness.argmax()])


def _measured(model: AnyProblem, recipe: Recipe, rng: np.random.Generator) -> AnyProblem:
    """The model with data that are drawn from it."""
    problem = simulate(model, rng)[1]
    stray = rng.normal(size=problem.y.shape) * (rng.random((problem.frames, 1)) < 0.7)
    problem.y[:] += recipe.outlier * stray * np.sqrt(np.einsum("tii->ti", problem.R))
    if isinstance(problem, NonlinearProblem):
        problem.y[:] = wrapped(problem.y, problem.angles)
    else:
        problem.y[model.y == 0] = 0  # zeros are data, not gaps
    return problem


def build(recipe: Recipe, options: FilterOptions, decades: int = 10) -> Problem:
    """The problem of a recipe, with units within `decades` powers of ten of one."""
    rng, fixed = np.random.default_rng(recipe.seed), options.fixed
    problem = _linear(recipe, options, rng)
    x, y = _units(recipe, problem.states, problem.measurements, decades, rng)
    names, held = fixed.names if fixed else [], options.constant or recipe.pattern == "constant"
    turned = options.angles and "h" not in names
    if options.rules:
        problem = curving.curved(problem, turned, held, rng)
    problem = _fitted(problem, fixed, x.max(), rng) if fixed else in_units(problem, x, y)
    if not isinstance(problem, NonlinearProblem):
        return _measured(problem, recipe, rng) if fixed and "y" not in names else problem
    rule, sines = options.rules[0], {"f": problem.f_sine, "h": problem.h_sine}
    if not rule.stated:
        problem = replace(problem, f_sine=0 * problem.f_sine, h_sine=0 * problem.h_sine)
    if "y" in names:
        return problem
    problem = _measured(problem, recipe, rng)
    if (name := recipe.squared) and not {"C", TERMS[name][0]} & set(names):
        problem = curving.squared(problem, name, sines[name], rule, rng)
    return curving.across_the_cut(problem, rule, held, rng) if turned else problem
