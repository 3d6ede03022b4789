"""Show by algebra whether one step of a kernel leaves the exact law as it is."""

import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mrf.typing import Floats, Sparse
from validation.sampler_checks.scripted import Branching, ScriptedNormals
from validation.sampler_checks.targets import DiscreteTarget, GaussianTarget, Target, node_name
from validation.verdict import Row, row

Step: TypeAlias = Callable[[Any, np.random.Generator], Floats]  # from a flat state to the next

_MOST_PATHS = 5000  # calls of the kernel, about as many as the statistical tests make
_CHANCE_TOLERANCE = 1e-6  # relative; probabilities in float32 pass


def _affine_map(step: Step, target: GaussianTarget) -> tuple[Floats, Floats] | None:
    """(c, [M N]) if a step takes the whitened state z to c + M z + N noise."""
    calls, counts = itertools.count(), set()

    def after(inputs: Floats) -> Floats:
        generator = ScriptedNormals(next(calls), inputs[target.modes :])
        state = step(target.coloured(inputs[None, : target.modes])[0], generator)[None]
        counts.add(generator.used)
        return np.where(target.impossible(state), np.nan, target.whitened(state)[0])

    shift = after(np.zeros(target.modes))
    size = target.modes + max(counts)
    if size > _MOST_PATHS:
        return None
    matrix = np.column_stack([after(unit) - shift for unit in np.eye(size)])
    for inputs in (
        np.random.default_rng(0).normal(size=(30, size)) * np.logspace(-1, 1, 30)[:, None]
    ):
        miss = abs(after(inputs) - shift - matrix @ inputs).max()
        if not miss <= target.rounding * (1 + abs(inputs).max()):
            return None
    return (shift, matrix) if len(counts) == 1 else None


def _gaussian_rows(step: Step, target: GaussianTarget) -> list[Row] | None:
    if (found := _affine_map(step, target)) is None:
        return None
    shift, matrix = found
    tolerance, varies = 100 * target.rounding, target.std > 0
    reader, nodes = target.root[varies] / target.std[varies, None], np.flatnonzero(target.inside)
    variances, joint = ((reader @ matrix) ** 2).sum(axis=1), np.linalg.eigvalsh(matrix @ matrix.T)
    worst, extreme = abs(variances - 1).argmax(), joint[abs(joint - 1).argmax()]
    moved, radius = np.linalg.norm(shift), abs(np.linalg.eigvals(matrix[:, : target.modes])).max()
    name = node_name(nodes[varies][worst], target.shape)
    return [
        row("means", f"a step moves the mean by {moved:.2g} std", moved < tolerance),
        row(
            "variances",
            f"a step multiplies the variance of {name} by {variances[worst]:.6g}",
            abs(variances[worst] - 1) < tolerance,
        ),
        row(
            "correlations",
            f"a step multiplies the variance of a combination of nodes by {extreme:.6g}",
            abs(extreme - 1) < tolerance,
        ),
        row("mixing", f"a step keeps {radius:.6g} of the slowest mode", radius < 1 - 1e-9),
    ]


def _transitions(step: Step, target: DiscreteTarget) -> Sparse | None:
    """The transition matrix, with a last column for states that are not allowed."""
    ends: list[Any] = []
    calls, sources, chances = itertools.count(), [], []
    for source, state in enumerate(target.states):
        scripts: list[tuple[int, ...]] = [()]
        while scripts:
            script = scripts.pop()
            first, replay = Branching(next(calls), script), Branching(next(calls), script)
            end, again = (step(state.astype(int), generator) for generator in (first, replay))
            if len(ends) > _MOST_PATHS or first.chance != replay.chance or (end != again).any():
                return None
            scripts += first.others
            sources.append(source)
            ends.append(end)
            chances.append(first.chance)
        if not first.taken:  # its randomness, if any, comes from elsewhere
            return None
    size = len(target.states)
    columns = target.index(np.array(ends)) % (size + 1)
    return sparse.csr_array((chances, (sources, columns)), (size, size + 1))


def _discrete_rows(step: Step, target: DiscreteTarget) -> list[Row] | None:
    if len(target.states) > _MOST_PATHS or (matrix := _transitions(step, target)) is None:
        return None
    *after, lost = target.probabilities @ matrix
    ratios = (np.array(after) + 1e-12) / (target.probabilities + 1e-12)
    worst = abs(ratios - 1).argmax()
    classes = csgraph.connected_components(matrix[:, :-1], connection="strong")[0]
    return [
        row("support", f"a step leaves the allowed states with probability {lost:.2g}", lost == 0),
        row(
            "configurations",
            f"a step multiplies the probability of {target.states[worst].tolist()} "
            f"by {ratios[worst]:.6g}",
            abs(ratios[worst] - 1) < _CHANCE_TOLERANCE,
        ),
        row("mixing", f"the states fall into {classes} communicating class(es)", classes == 1),
    ]


def invariance_tests(step: Step, target: Target) -> list[Row] | None:
    """The tests by algebra, or None if the kernel draws in a way that cannot be followed."""
    try:
        with np.errstate(all="ignore"):
            if isinstance(target, GaussianTarget):
                return _gaussian_rows(step, target)
            return _discrete_rows(step, target)
    except Exception:  # a fault of the kernel's own shows again under a real generator
        return None
