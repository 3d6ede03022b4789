"""A frame's observation and dynamics as sparse energies, which cannot hold exact equations."""

import numpy as np
from scipy import sparse

from filters.models.dynamics import Dynamics, precision_of
from filters.models.observation import Observation, sensor_of
from filters.models.space_time import equation_terms
from mrf.errors import InputError
from mrf.gaussian.terms import Terms
from mrf.linalg.entries import as_sparse
from mrf.typing import Sparse

NO_VARIANCE = "has no variance in some direction; give it some, or use filters.Information()"


def inexact(terms: Terms, name: str) -> Terms:
    if terms.constraints is not None:
        raise InputError(f"{name} {NO_VARIANCE}")
    return terms


def added_terms(size: int, observation: Observation | None, coherence: Terms | None) -> Terms:
    """What an update adds to the energy."""
    parts = [] if coherence is None else [inexact(coherence, "the coherence")]
    if observation is not None:
        terms = equation_terms(observation.C, observation.y, sensor_of(observation).noise)
        parts.append(inexact(terms, "the observation's noise"))
    precision = sum((part.precision for part in parts), sparse.csr_array((size, size)))
    return Terms(as_sparse(precision), sum((part.information for part in parts), np.zeros(size)))


def noise_precision(dynamics: Dynamics) -> Sparse:
    """U of Chin, Karl and Willsky."""
    precision = precision_of(dynamics)
    if precision is None:
        raise InputError(f"the noise of the dynamics {NO_VARIANCE}")
    return precision
