"""The papers' filters hold sparse energies alone, and so no exact equations."""

from filters.models.dynamics import Dynamics, precision_of
from mrf.errors import InputError
from mrf.gaussian.terms import Terms
from mrf.typing import Sparse

NO_VARIANCE = "has no variance in some direction; give it some, or use filters.SparseKL()"


def inexact(terms: Terms, name: str) -> Terms:
    if terms.constraints is not None:
        raise InputError(f"{name} {NO_VARIANCE}")
    return terms


def noise_precision(dynamics: Dynamics) -> Sparse:
    """U of Chin, Karl and Willsky."""
    precision = precision_of(dynamics)
    if precision is None:
        raise InputError(f"the noise of the dynamics {NO_VARIANCE}")
    return precision
