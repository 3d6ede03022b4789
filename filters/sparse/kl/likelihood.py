"""The density of an observation, from the beliefs before and after it."""

import math

import numpy as np

from filters.models.layout import Terms
from filters.models.observation import Observation
from filters.models.semidefinite import whitener
from mrf.linalg.cholesky.factor import Cholesky
from mrf.typing import Floats


def log_density(observation: Observation, before: Floats, after: Floats, gain: float) -> float:
    """From the two means, and the `gain` in the log determinant of the precision."""
    noise, seen = observation._sensor.noise, ~np.isnan(observation.y)
    residuals = observation.y[:, None] - observation.C @ np.column_stack([before, after])
    if noise.is_diagonal:
        weights = noise.values ** (0.5 if noise.is_precision else -0.5)
        white, volume = weights[:, None] * residuals, 2 * np.log(weights).sum()
    else:
        rows = whitener(noise, seen)
        assert rows is not None  # noise without variance has been refused
        white, volume = rows @ np.nan_to_num(residuals), np.linalg.slogdet(rows @ rows.T)[1]
    misfit = white.prod(axis=1).sum() + len(white) * math.log(2 * math.pi)
    return float(volume - gain - misfit) / 2


def _solved(terms: Terms) -> tuple[Floats, float, Floats]:
    """A mean, the log of the product of the nonzero eigenvalues, and an orthonormal null basis."""
    factor = Cholesky(terms.precision, semidefinite=True)
    null, held = np.linalg.qr(factor.null_space())[0], factor.held
    springs = np.log(factor.springs[held]).sum() + 2 * np.linalg.slogdet(null[held])[1]
    return factor.solve(terms.information), factor.held_log_determinant - float(springs), null


def contrast_density(observation: Observation, before: Terms, after: Terms) -> float:
    """Of the contrasts that no flat direction moves; the observation reads the last states."""
    read = slice(-observation.C.shape[1], None)
    (first, earlier, flat), (second, later, still_flat) = _solved(before), _solved(after)
    released = flat.shape[1] - still_flat.shape[1]
    stretches = np.linalg.svd(observation.C @ flat[read], compute_uv=False)[:released]
    density = log_density(observation, first[read], second[read], later - earlier)
    return density + float(np.log(math.sqrt(2 * math.pi) * stretches).sum())
