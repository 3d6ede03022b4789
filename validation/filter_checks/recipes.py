"""Build problems from recipes, and list the corners that every check must visit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import FilterOptions, Problem, in_units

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


def simulate(problem: Problem, rng: np.random.Generator) -> tuple[Floats, Problem]:
    """Draw true states from the problem's model, and give it their measurements as `y`."""

    def noise(covariances: Floats) -> Floats:
        # The symmetric root is unique, so the draw does not depend on the LAPACK in use.
        values, vectors = np.linalg.eigh(covariances)
        roots = vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT
        return np.asarray(np.einsum("tij,tj->ti", roots, rng.normal(size=values.shape)))

    truth = [problem.initial_mean + noise(problem.initial_cov[None])[0]]
    for A, push in zip(problem.A, problem.state_offset + noise(problem.Q), strict=True):
        truth.append(A @ truth[-1] + push)
    y = np.einsum("tij,tj->ti", problem.C, truth) + problem.observation_offset + noise(problem.R)
    return np.array(truth), replace(problem, y=np.where(np.isnan(problem.y), np.nan, y))


def build(recipe: Recipe, options: FilterOptions, decades: int = 10) -> Problem:
    """The problem of a recipe, with units within `decades` powers of ten of one."""
    rng = np.random.default_rng(recipe.seed)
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
    offsets = [rng.normal(size=shape) * options.offsets for shape in ((T - 1, n), (T, m))]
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
    # The determinant of an m x m covariance must stay within range, for textbook likelihoods.
    limit = min(decades, decades**2 // max(n, m, 4))
    state, measurement = np.clip([recipe.unit, recipe.measurement_unit], -limit, limit)
    return in_units(
        problem,
        10.0**state * rng.permutation(np.logspace(0, -recipe.state_spread, n)),
        10.0**measurement * rng.permutation(np.logspace(0, -recipe.measurement_spread, m)),
    )
