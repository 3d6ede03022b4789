"""The exact law of a field whose real nodes are Gaussian given its discrete ones."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from mrf import checks
from mrf.errors import (
    ConvergenceWarning,
    InputError,
    NotPositiveDefiniteError,
    TooLargeError,
    UndeterminedError,
)
from mrf.markov.clique_terms import FunctionTerm, TableTerm
from mrf.markov.field import MarkovField
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Ints, Shape
from validation.oracles.least_squares import EPS

MAX_COMPONENTS = 2**20  # 8 MB for each node
_MAX_OPERATIONS = 1e11  # components times real nodes cubed
_ENTRIES_AT_ONCE = 2**21  # 16 MB of precisions
_FAR = 2.0**100  # so far that only the curvature counts, and near enough not to overflow
_CHECKED_DISTANCES = 4.0 ** np.arange(-10, 16)  # in conditional standard deviations, 1e-6 to 1e9
_ADVICE = "sample it instead, or clamp some nodes with given()"


@dataclass(frozen=True, repr=False, eq=False)
class ExactMixed:
    """The exact law of a mixture of Gaussians, one for each state of the discrete nodes.

    Attributes
    ----------
    marginals : list of arrays
        For each node in flat order, the probability of each of its states; empty for a real node.
    mean, std : flat arrays
    log_partition : float
        The natural log of Z: `exp(-energy)`, summed and integrated over the nodes not `given`.
    """

    marginals: list[Floats]
    mean: Floats
    std: Floats
    log_partition: float
    method: str
    shape: Shape

    def __repr__(self) -> str:
        return f"ExactMixed(shape {self.shape}, log Z {self.log_partition:.8g}, {self.method})"


class _Expansion(NamedTuple):
    """A clique's energy to second order in its free `real` nodes, by the states of `discrete`."""

    discrete: Ints
    real: Ints
    levels: Floats
    gradients: Floats
    hessians: Floats


def exact_mixed(field: MarkovField, method: str | None = None) -> ExactMixed:
    """List the states of the discrete nodes, and integrate the real ones in closed form."""
    for node in np.flatnonzero(np.isfinite(field.ranges[:, :2]).any(axis=1)):
        if np.isnan(field.clamped[node]):
            name = field.domain.name(node)
            raise InputError(f"node {name!r} is bounded or an angle, and not Gaussian; {_ADVICE}")
    checks.choice("method", method or "enumeration", ("enumeration",))
    free = np.isnan(field.clamped)
    discrete, real = (np.flatnonzero(free & kind) for kind in (field.states > 0, field.states == 0))
    sides = field.states[discrete].tolist()
    count = math.prod(sides)
    if count > MAX_COMPONENTS or count * real.size**3 > _MAX_OPERATIONS:
        raise TooLargeError(
            f"the field is a mixture of 2^{math.log2(count):.0f} Gaussians of {real.size:,} nodes, "
            f"which is too large for an exact answer; {_ADVICE}"
        )
    require_memory(48.0 * (count * field.size + real.size**2), "the exact mixture", _ADVICE)
    states = np.tile(np.nan_to_num(field.clamped), (count, 1))
    states[:, discrete] = list(itertools.product(*map(range, sides)))
    energies = np.zeros(count)
    for term in field.terms:
        if isinstance(term, TableTerm):
            energies += term.energies(states).sum(axis=1) / field.temperature
    if np.isinf(energies).all():
        raise InputError(
            "the field has no allowed state: its forbidden states and given values exclude them all"
        )
    states, energies = states[np.isfinite(energies)], energies[np.isfinite(energies)]
    batches = min(len(states), 1 + len(states) * real.size**2 // _ENTRIES_AT_ONCE)
    # An expansion about a point far from the mass cancels digits, so it moves to the mean.
    for _ in range(4):
        expansions = list(_expansions(field, states[0]))
        parts = (_integrals(expansions, rows, real) for rows in np.array_split(states, batches))
        logs, means, variances, roundings = map(np.concatenate, zip(*parts, strict=True))
        logs -= energies
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        mean = means[0] + weights @ (means - means[0])
        states[:, real] = mean[real]
        rounding = roundings[logs + roundings > logs.max() + math.log(EPS)].max()
        if rounding < 1e-11:
            break
    if rounding > 1e-6:
        message = f"the energies are so large that log Z may be off by {rounding:.1g} in rounding"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    marginals: list[Any] = [
        np.bincount(column.astype(int), weights, side) if side else np.empty(0)
        for column, side in zip(states.T, field.states.tolist(), strict=True)
    ]
    std = np.sqrt(weights @ (variances + (means - mean) ** 2))
    log_partition = float(logsumexp(logs)) - field.constant / field.temperature
    return ExactMixed(marginals, mean, std, log_partition, "enumeration", field.shape)


def _integrals(
    expansions: list[_Expansion], states: Floats, real: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """For each state: the log integral over `real`, means, variances, and the log's rounding."""
    count, size = len(states), real.size
    level, magnitude = np.zeros((2, count))
    gradient, hessian = np.zeros((count, size)), np.zeros((count, size, size))
    for part in expansions:
        case, nodes = tuple(states[:, part.discrete].astype(int).T), real.searchsorted(part.real)
        level += part.levels[case]
        magnitude += abs(part.levels[case])
        gradient[:, nodes] += part.gradients[case]
        hessian[:, nodes[:, None], nodes] += part.hessians[case]
    scale = np.sqrt(abs(np.einsum("kii->ki", hessian)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(hessian / scale[:, None] / scale[:, :, None])
    if (least := values.min(initial=1.0)) < -1e-9:
        raise NotPositiveDefiniteError("the energy of the real nodes has a negative direction")
    if least < 1e3 * size * EPS:
        raise UndeterminedError(
            "in some state of the discrete nodes no potential holds the real ones, so the law "
            "has no normaliser"
        )
    root = vectors / np.sqrt(values)[:, None] / scale[:, :, None]
    white = np.einsum("ki,kij->kj", gradient, root)
    step = -np.einsum("kij,kj->ki", root, white)
    logs = (white**2 + np.log(2 * math.pi / values / scale**2)).sum(axis=1) / 2 - level
    means, variances = states.copy(), np.zeros(states.shape)
    means[:, real] += step
    variances[:, real] = (root**2).sum(axis=2)
    return logs, means, variances, EPS * (magnitude + ((step * scale) ** 2).sum(axis=1))


def _expansions(field: MarkovField, centre: Floats) -> Iterator[_Expansion]:
    free = np.isnan(field.clamped)
    for term in field.terms:
        if not isinstance(term, FunctionTerm):
            continue
        for row, clique in enumerate(term.cliques):
            counts = field.states[clique]
            listed, real = free[clique] & (counts > 0), free[clique] & (counts == 0)
            sides, parts = counts[listed].tolist(), []
            for case in itertools.product(*map(range, sides)):
                values = centre[clique]
                values[listed] = case
                with np.errstate(all="ignore"):
                    found = _taylor(_along(term, row, values, np.flatnonzero(real)), values[real])
                if found is None:
                    raise InputError(
                        f"the potential {term.label} on {field.domain.describe(clique)} is not "
                        "finite and quadratic in its real nodes, so there is no exact answer"
                    )
                parts.append(found)
            weight = term.weights[row] / field.temperature
            arrays = (weight * np.array(part) for part in zip(*parts, strict=True))
            shaped = (array.reshape((*sides, *array.shape[1:])) for array in arrays)
            yield _Expansion(clique[listed], clique[real], *shaped)


def _along(term: FunctionTerm, row: int, values: Floats, real: Ints) -> Callable[[Floats], float]:
    """A clique's energy as a function of the values at the places `real`."""

    def energy(x: Floats) -> float:
        moved = values.copy()
        moved[real] = x
        try:
            return term.evaluate(moved.tolist(), term.parameters[row].tolist())
        except (ValueError, ZeroDivisionError):
            return math.nan

    return energy


def _taylor(energy: Callable[[Floats], float], x: Floats) -> tuple[float, Floats, Floats] | None:
    """The value, gradient and Hessian at x, or None unless they give the function everywhere.

    Central differences of a quadratic are exact at any step, so each takes the step that rounds
    least.
    """
    level, axes = energy(x), np.eye(x.size)

    def curvature(one: Floats, two: Floats) -> float:
        ends = np.array([energy(x + a * one + b * two) for a in (1, -1) for b in (1, -1)])
        total = float(ends @ [1, -1, -1, 1])
        return 0.0 if abs(total) < 8 * EPS * abs(ends).sum() else total / 4

    diagonal = np.array([curvature(move, move) for move in _FAR * axes]) / _FAR**2
    widths = np.where(diagonal == 0, 1.0, abs(diagonal) ** -0.5)
    hessian, far = np.diag(diagonal), _FAR * widths
    for i, j in itertools.combinations(range(x.size), 2):
        both = curvature(far[i] * axes[i], far[j] * axes[j])
        hessian[i, j] = hessian[j, i] = both / far[i] / far[j]
    steps = np.where(diagonal == 0, _FAR, widths * math.sqrt(1 + abs(level)))
    rises = np.array([energy(x + move) - energy(x - move) for move in steps * axes])
    gradient = rises / ((x + steps) - (x - steps))
    rng = np.random.default_rng(0)
    for distance in _CHECKED_DISTANCES:
        move = (x + distance * widths * rng.normal(size=x.size)) - x
        slopes = abs(gradient) + abs(hessian) @ (abs(move) + widths)
        allowed = 1e-10 * (1 + abs(level) + slopes @ abs(move)) + 16 * EPS * slopes @ abs(x)
        error = energy(x + move) - level - (gradient + hessian @ move / 2) @ move
        if not abs(error) <= allowed < math.inf:
            return None
    return level, gradient, hessian
