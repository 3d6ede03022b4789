"""Hand a problem to the methods that find its edges, in the data or in a guide image."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.tasks.gridding.problem import Estimate, Problem, Request
from mrf.errors import InputError, InputWarning


def follow_edges(
    problem: Problem, guide: ArrayLike | None, request: Request, fixed: dict[str, Any]
) -> tuple[Estimate, Any]:
    """The estimate at the targets, which are nodes, and the whole result with its edges."""
    from gibbsfield.tasks.edges import with_edges, with_guide

    unused = [name for name in fixed if name != "noise"]
    unused += ["creases"] * bool(problem.creases) + ["faults"] * bool(
        problem.faults and guide is None
    )
    if unused:
        method = "finding edges" if guide is None else "a guide"
        raise InputError(f"{unused[0]} cannot be given together with {method}")
    if guide is not None and np.shape(guide)[:2] != problem.shape:
        raise InputError(f"the guide has shape {np.shape(guide)[:2]}, but the grid {problem.shape}")
    last = np.subtract(problem.shape, 1)
    on_grid = ((problem.sites >= -0.5) & (problem.sites <= last + 0.5)).all(axis=1)
    if not on_grid.any():
        raise InputError("no point lies on the grid; give the region that it covers")
    if outside := np.count_nonzero(~on_grid):
        message = f"{outside:,} points lie outside the grid, and are skipped"
        warnings.warn(message, InputWarning, stacklevel=3)
    problem = problem.with_data(on_grid)
    noise = fixed.get("noise") if problem.errors is None else problem.noise(fixed.get("noise", 0))
    data = problem.sites.clip(0, last), problem.values
    options = {"noise_std": noise, "std": request.std, "draws": request.draws, "rng": request.rng}
    if guide is None:
        found = with_edges(problem.shape, *data, spacing=problem.cell, **options)
    else:
        found = with_guide(guide, *data, faults=problem.faults or None, **options)
    rows, columns = problem.targets.astype(int).T
    std = None if found.std is None else found.std[rows, columns]
    draws = np.empty((0, len(rows))) if found.draws is None else found.draws[:, rows, columns]
    return Estimate(found.mean[rows, columns], std, draws), found
