"""The density of an observation, from the beliefs before and after it."""

import math

import numpy as np

from filters.models.observation import Observation, sensor_of
from filters.models.semidefinite import whitener
from mrf.domain.domain import Domain
from mrf.gaussian.evidence import Normaliser
from mrf.gaussian.solver import Solver
from mrf.gaussian.terms import Terms
from mrf.typing import Floats


def log_density(observation: Observation, before: Floats, after: Floats, gain: float) -> float:
    """From the two means, and the `gain` in the log determinant of the precision."""
    noise, seen = sensor_of(observation).noise, ~np.isnan(observation.y)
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


def contrast_density(observation: Observation, before: Terms, after: Terms) -> float:
    """Of the contrasts that no flat direction moves; the observation reads the last states."""
    read = slice(-observation.C.shape[1], None)
    first, second = (Normaliser.of(Solver(t, Domain(t.information.size))) for t in (before, after))
    released = first.null.shape[1] - second.null.shape[1]
    stretches = np.linalg.svd(observation.C @ first.null[read], compute_uv=False)[:released]
    gain = 2 * (first.log_volume - second.log_volume)
    density = log_density(observation, first.mean[read], second.mean[read], gain)
    return density + float(np.log(stretches).sum())
