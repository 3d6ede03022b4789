"""Draws of a surface's posterior at its targets."""

import math
from functools import partial
from typing import Any

import numpy as np

from mrf.errors import TooLargeError
from mrf.fitting.surface_posterior import SurfacePosterior
from mrf.gaussian.covariance_field import KrigedField
from mrf.gaussian.field import GaussianField
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.progress import progress
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats
from samplers.gaussian.direct import direct
from samplers.gaussian.multigrid import multigrid
from samplers.gaussian.waves import draw_waves

_TASKS = 4  # fixed, so that the draws do not depend on the number of workers


def field_draws(
    field: GaussianField, count: int, rng: np.random.Generator, executor: Executor | None
) -> Floats:
    """Flat independent draws, by multigrid if the factor does not fit."""
    if not count:
        return np.empty((0, field.size))
    chains = min(count, _TASKS)
    each = math.ceil(count / chains)
    options: dict[str, Any] = {"chains": chains, "rng": rng, "executor": executor}
    try:
        chain = direct(field, each, **options)
    except TooLargeError:
        chain = multigrid(field, each, burn_in=30, thin=10, **options)  # set by trial
    return np.asarray(chain.draws.reshape(-1, field.size)[:count])


def surface_draws(
    posterior: SurfacePosterior, count: int, rng: np.random.Generator, executor: Executor | None
) -> Floats:
    """Draws at the targets, as (count, targets)."""
    field, reader = posterior.residual, posterior.reader
    if isinstance(field, KrigedField) and count:
        # A draw of the prior, less the kriging of its own data, is a draw of the kriging's error.
        (nodes, noise, values), draws = field.data, np.empty((count, reader.shape[0]))
        places = [
            np.c_[field.domain.places(some), field.places[some, -1]]
            for some in (nodes, reader.indices)
        ]
        task, residuals = partial(draw_waves, posterior.model, places), []
        with progress("Drawing", count) as advance:
            priors = run_tasks(task, stream_keys(rng, count), executor)
            for draw, (at_data, at_targets) in zip(draws, priors, strict=True):
                draw[:] = at_targets
                residuals.append(values - at_data - noise * rng.standard_normal(len(noise)))
                advance(1)
        draws += field.krige(reader.indices, False, np.array(residuals))[0]
    else:
        draws = field_draws(field, count, rng, executor) @ reader.T
        if posterior.detail.any():
            draws += np.sqrt(posterior.detail) * rng.standard_normal(draws.shape)
    if posterior.loadings is not None:
        _, mean, root = posterior.coefficients
        draws += (mean + rng.standard_normal((count, len(mean))) @ root.T) @ posterior.loadings.T
    return posterior.everywhere(draws + reader @ posterior.trend)
