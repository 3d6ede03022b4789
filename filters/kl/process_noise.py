"""The covariance of the process noise, on the pairs of states that the projection reads."""

import numpy as np

from filters.models.dynamics import Dynamics, noise_of
from filters.models.information_form import noise_precision
from mrf.linalg.entries import as_sparse, diagonal_matrix, identity
from mrf.linalg.incomplete import IncompleteCholesky, SplitPrecision, inverse_root
from mrf.linalg.vecchia import Vecchia
from mrf.typing import Bools, Floats, Sparse

# Noise without precision has no covariance. It is given this share of the mean diagonal instead.
_LEAST_PRECISION = 1e-9


def _precision_and_still(dynamics: Dynamics) -> tuple[Sparse, Bools]:
    """U, and the states that rows of B without variance keep free of noise."""
    noise, still = noise_of(dynamics), np.zeros(dynamics.size, bool)
    if dynamics.B is not None and noise.is_diagonal and not noise.is_precision:
        exact = dynamics.B[np.flatnonzero(noise.values == 0)]
        if exact.shape[0] and (np.diff(exact.indptr) == 1).all():
            still[exact.indices] = True
            noisy = np.flatnonzero(noise.values)
            rows = dynamics.B[noisy] @ diagonal_matrix(1.0 - still)
            return rows.T @ diagonal_matrix(1 / noise.values[noisy]) @ rows, still
    return noise_precision(dynamics), still


def noise_covariance(dynamics: Dynamics, projection: Vecchia) -> Floats:
    if dynamics.B is None and (covariance := dynamics.covariance) is not None:
        return projection.entries(covariance)
    precision, still = _precision_and_still(dynamics)
    components, diagonal = projection.components, precision.diagonal()
    typical = np.resize(diagonal.reshape(-1, components).mean(axis=0), diagonal.size)
    typical[typical == 0] = typical.max() or 1.0
    precision = precision + diagonal_matrix(typical * still)
    factor = IncompleteCholesky(SplitPrecision.of(precision), components)
    if not factor.is_surely_definite():
        precision = precision + _LEAST_PRECISION * diagonal_matrix(typical)
        factor = IncompleteCholesky.checked(SplitPrecision.of(precision), components)
    noisy = as_sparse(identity(still.size) * (1.0 - still))
    return projection.products(noisy @ inverse_root(factor.rows))
