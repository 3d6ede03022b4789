"""Draws of a model's priors and noises."""

from collections.abc import Callable
from functools import partial

import numpy as np

from filters.models.dynamics import Dynamics, noise_of
from filters.models.noise import Noise
from filters.models.semidefinite import noise_root
from filters.models.space_time import equation_terms, prior_of
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import identity
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats


def field_draw(field: GaussianField, generator: np.random.Generator) -> Floats:
    """One draw, with any value along a direction that the field leaves free."""
    solver = field.solver
    draw = solver.factor.correlate(generator.standard_normal(field.size))
    key = stream_keys(generator, 1)[0] if solver.dense_rows else 0
    return solver.reduction.expand(solver.mean("direct")) + solver.deviation("direct", draw, key)


def noise_draws(noise: Noise, owner: str) -> Callable[[np.random.Generator], Floats]:
    if noise.is_diagonal:
        noisy = noise.values > 0
        std = noisy * np.where(noisy, noise.values, 1) ** (-0.5 if noise.is_precision else 0.5)
        return lambda generator: std * generator.standard_normal(noise.size)
    if noise.is_precision:
        factor = Cholesky(noise.values, semidefinite=True)
        return lambda generator: factor.correlate(generator.standard_normal(noise.size))
    rows = noise_root(noise, owner).rows
    return lambda generator: generator.standard_normal(len(rows)) @ rows


def process_draws(
    step: Dynamics, is_proper: bool = False
) -> Callable[[np.random.Generator], Floats]:
    """The way to draw w. If it `is_proper`, a direction without precision is an error."""
    noise = noise_of(step)
    if step.B is None and not (is_proper and noise.is_precision):
        return noise_draws(noise, "the dynamics")
    rows = identity(step.size) if step.B is None else step.B
    law = prior_of(Domain(step.size), equation_terms(rows, np.zeros(noise.size), noise))
    if is_proper and law.undetermined.any():
        raise InputError("Ensemble takes no process noise with a singular precision")
    return partial(field_draw, law)
