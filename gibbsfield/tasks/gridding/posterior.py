"""The posterior of a model given data about level 0: in the plane, or on a lattice."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gibbsfield.tasks.gridding.lattice import Lattice
from gibbsfield.tasks.gridding.problem import Estimate, Problem, Request
from mrf.errors import InputError, TooLargeError
from mrf.fitting.kriging import Kriging
from mrf.fitting.model import SurfaceModel, longest_range
from mrf.gaussian.field import GaussianField
from mrf.runtime.executors import run_tasks
from mrf.runtime.progress import progress
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats
from samplers.direct import direct
from samplers.multigrid import multigrid
from samplers.waves import draw_waves

_TASKS_OF_DRAWS = 4
_STIFFEST = 1e-3  # the least noise between nodes, over the surface's change across a cell


def in_the_plane(problem: Problem, model: SurfaceModel, request: Request) -> Estimate:
    """By dense algebra. A draw is one of the prior, plus the kriged residual of its own data."""
    points, places = problem.sites * problem.cell, problem.targets * problem.cell
    noise, columns = problem.noise(model.noise), [problem.values]
    draws = np.empty((request.draws, len(places)))
    if request.draws:
        keys = stream_keys(request.rng, request.draws)
        priors = run_tasks(partial(draw_waves, model, [points, places]), keys, request.executor)
        with progress("Drawing", request.draws) as advance:
            for index, (at_points, at_places) in enumerate(priors):
                measured = at_points + noise * request.rng.standard_normal(len(noise))
                columns.append(problem.values - measured)
                draws[index] = at_places
                advance(1)
    kriging = Kriging(model, points, np.transpose(columns), noise)
    means, std = kriging.predict(places, request.std)
    draws += means[:, 1:].T
    return Estimate(means[:, 0].copy(), std, draws)


def field_draws(field: GaussianField, request: Request) -> Floats:
    if not request.draws:
        return np.empty((0, field.size))
    chains = min(request.draws, _TASKS_OF_DRAWS)
    each = math.ceil(request.draws / chains)
    options: dict[str, Any] = {"chains": chains, "rng": request.rng, "executor": request.executor}
    try:
        chain = direct(field, each, **options)
    except TooLargeError:
        chain = multigrid(field, each, burn_in=30, thin=10, **options)
    return np.asarray(chain.draws.reshape(-1, field.size)[: request.draws])


def on_the_lattice(
    problem: Problem, lattice: Lattice, model: SurfaceModel, request: Request
) -> Estimate:
    """As a Gaussian field. What the surface does within a cell counts as noise."""
    if model.range > 2 * longest_range(model.order, lattice.cell.min()):
        raise InputError(
            f"a model of order {model.order} and range {model.range:.4g} is too smooth for cells "
            f"of {lattice.cell.min():.4g}; fit a new one, or lower its order or range"
        )
    prior = replace(model, level=None).prior(
        lattice.shape, spacing=lattice.cell, mask=lattice.mask, **lattice.cuts
    )
    sites, targets = lattice.positions(problem.sites), lattice.positions(problem.targets)
    least = _STIFFEST**2 * model.variogram(*lattice.cell) * (sites % 1).any(axis=1)
    variances = problem.noise(model.noise) ** 2 + np.maximum(
        lattice.subcell_variance(model, sites), least
    )
    field = prior.observe(sites, problem.values, np.sqrt(variances))

    # The factor that the error map or the draws need then solves for the mean too.
    if not (targets % 1).any():
        nodes = np.ravel_multi_index(tuple(targets.astype(int).T), lattice.shape)
        std = field.std(rng=request.rng).ravel()[nodes] if request.std else None
        draws = field_draws(field, request)[:, nodes]
        return Estimate(field.mean().ravel()[nodes], std, draws)
    readers, detail = field.interpolator(targets), lattice.subcell_variance(model, targets)
    std = np.sqrt(field.variance_of(readers) + detail) if request.std else None
    draws = field_draws(field, request) @ readers.T
    draws += np.sqrt(detail) * request.rng.standard_normal(draws.shape)
    return Estimate(readers @ field.mean().ravel(), std, draws)
