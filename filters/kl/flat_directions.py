"""Directions that a step's noise leaves without information, such as a level that may jump.

The projection gives them a variance that is huge but finite. They are followed until data fix
them, so that states are reported as undetermined and the likelihood is that of the contrasts.
"""

import math

import numpy as np

from filters.models.observation import Observation
from mrf.gaussian.terms import Measurements, Terms
from mrf.linalg.cholesky.factor import Cholesky
from mrf.typing import Bools, Floats, Sparse

_VAGUE = 1e7  # times a state's variance: it leaves the projection nine digits
_ROUNDED = 1e-6  # of the largest entry of a direction


def vague_root(flat: Floats, variances: Floats) -> Floats:
    """Columns V, where VV' is the covariance that stands for no information along `flat`."""
    if not flat.size:
        return flat
    stds = np.sqrt(variances)[:, None]
    basis = np.linalg.qr(flat / stds)[0]
    return np.asarray(stds * basis * math.sqrt(_VAGUE) / abs(basis).max(axis=0))


def joined(carried: Floats, added: Floats, variances: Floats) -> Floats:
    """Independent columns for the sum of two such covariances, without what has died away."""
    if not carried.size:
        return added
    stds = np.sqrt(variances)[:, None]
    basis, sizes, _ = np.linalg.svd(np.hstack([carried, added]) / stds, full_matrices=False)
    return np.asarray((stds * basis * sizes)[:, sizes > 1])


def split(vague: Floats, terms: Terms | None) -> tuple[Floats, Floats]:
    """The columns' mixtures that the terms fix, and those that they leave free."""
    if terms is None or not vague.size:
        return vague[:, :0], vague
    information = vague.T @ (terms.precision @ vague)
    for rows, _, *stds in filter(None, (terms.constraints, terms.dense_rows)):
        seen, least = rows @ vague, abs(rows) @ abs(vague).max(axis=1) / math.sqrt(_VAGUE)
        seen /= np.maximum(stds[0] if stds else 0, np.maximum(least, 1e-300))[:, None]
        information += seen.T @ seen
    strengths, mixtures = np.linalg.eigh(information)
    return vague @ mixtures[:, strengths > 1], vague @ mixtures[:, strengths <= 1]


def reached(vague: Floats, rows: Sparse | None = None) -> Bools | None:
    """The states, or their combinations, that vary along the columns."""
    if not vague.size:
        return None
    largest = _ROUNDED * abs(vague).max(axis=0)
    if rows is None:
        return np.asarray((abs(vague) > largest).any(axis=1))
    return np.asarray((abs(rows @ vague) > abs(rows).sum(axis=1)[:, None] * largest).any(axis=1))


def contrast_offset(released: Floats, observation: Observation) -> float:
    """What turns an observation's density into that of its contrasts free of `released`."""
    if not released.size:
        return 0.0
    stretches = np.linalg.svd(
        (observation.C @ released)[~np.isnan(observation.y)], compute_uv=False
    )
    return float(np.log(math.sqrt(math.tau) * stretches).sum())


def ridge_offset(ridge: float, noise: Sparse, coherence: Terms | None, data: Measurements) -> float:
    """The same but for a constant of the rows, where a ridge holds the noise's null space."""
    before = noise if coherence is None else noise + coherence.precision
    seen = data.rows.T @ data.rows
    after = before + seen * ((before.diagonal().max() or 1.0) / seen.diagonal().max())
    first, second = (Cholesky(part, semidefinite=True).nullity for part in (before, after))
    return (first - second) * math.log(math.tau / ridge) / 2
