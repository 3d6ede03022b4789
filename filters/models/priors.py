"""Beliefs to start a model from."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from filters.models.matrices import identity
from filters.models.noise import make_noise
from filters.models.space_time import equation_terms, field_of
from mrf import checks
from mrf.gaussian.field import GaussianField
from mrf.typing import MatrixLike, Shape


def no_prior(shape: Shape | int, *, mask: ArrayLike | None = None) -> GaussianField:
    """The field with no information at all. `mask` is True inside the domain."""
    sides = tuple(checks.count("each side of shape", side) for side in np.atleast_1d(shape))
    return GaussianField(sparse.csr_array((math.prod(sides),) * 2), shape=sides, mask=mask)


def prior(
    mean: ArrayLike,
    covariance: MatrixLike | None = None,
    precision: MatrixLike | None = None,
    *,
    mask: ArrayLike | None = None,
) -> GaussianField:
    """The field with this mean, and of its shape.

    Parameters
    ----------
    mean : array
        Its values outside the mask are not read.
    covariance, precision : number, array like `mean`, or matrix
        Exactly one; either may be singular.
    mask : bool array, optional
        True inside the domain.
    """
    centre = np.atleast_1d(checks.floats("mean", mean, missing=mask is not None))
    domain = no_prior(centre.shape, mask=mask).mask
    inside = np.arange(centre.size) if domain is None else np.flatnonzero(domain)
    noise = make_noise("the prior", centre.size, covariance, precision).selected(inside)
    values = checks.floats("mean inside the mask", centre.ravel()[inside])
    terms = equation_terms(identity(centre.size)[inside], values, noise)
    return field_of(terms, centre.shape, domain)
