"""Beliefs to start a model from."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from filters.models.noise import make_noise
from filters.models.space_time import equation_terms, prior_of
from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import identity
from mrf.typing import MatrixLike, Shape


def no_prior(shape: Shape | int | Domain, *, mask: ArrayLike | None = None) -> GaussianField:
    """The field with no information at all, on a grid or any domain. `mask` is True inside.

    Parameters
    ----------
    shape : tuple of ints, or Domain
    mask : array, optional

    Returns
    -------
    GaussianField

    Raises
    ------
    InputError
        If the mask has another shape.
    """
    domain = shape if isinstance(shape, Domain) else Domain(shape)
    return GaussianField(sparse.csr_array((domain.size,) * 2), shape=domain, mask=mask)


def prior(
    mean: ArrayLike,
    covariance: MatrixLike | None = None,
    precision: MatrixLike | None = None,
    *,
    mask: ArrayLike | None = None,
    domain: Domain | None = None,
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
    domain : mrf.Domain, optional
        For faults, periodicity, names or coordinates. `mean` may then be one number.

    Returns
    -------
    GaussianField

    Raises
    ------
    InputError
        Unless there is exactly one of `covariance` and `precision`, of the size of the mean.
    """
    centre = checks.floats("mean", mean, missing=mask is not None or domain is not None)
    domain = no_prior(np.atleast_1d(centre).shape if domain is None else domain, mask=mask).domain
    if centre.shape not in ((), domain.shape):
        raise InputError(f"mean has shape {centre.shape}, but the domain has {domain.shape}")
    centre, inside = np.broadcast_to(centre, domain.shape), np.flatnonzero(domain.inside)
    noise = make_noise("the prior", centre.size, covariance, precision).selected(inside)
    values = checks.floats("mean inside the mask", centre.ravel()[inside])
    terms = equation_terms(identity(centre.size)[inside], values, noise)
    return prior_of(domain, terms)
