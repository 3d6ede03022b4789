"""Smoothness in space and in time, as in section 2 of Chin, Karl and Willsky."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from filters.models.dynamics import Dynamics
from filters.models.matrices import checked
from filters.models.operators import difference
from mrf import checks
from mrf.domain.differences import gram
from mrf.domain.domain import Domain, as_grid
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import as_sparse, identity
from mrf.typing import Floats, MatrixLike, Shape, Sparse

Weights: TypeAlias = Mapping[tuple[int, ...], float]


def _stacked(domain: Domain, weights: Weights, components: int) -> tuple[Sparse, Floats]:
    """All the differences as rows of one matrix, and the weight of each row."""
    if not isinstance(weights, Mapping) or not weights:
        raise InputError(
            f"weights must map orders to numbers, like {{(1, 0): 1, (0, 1): 1}}, not {weights!r}"
        )
    blocks = [
        difference(domain, np.atleast_1d(orders).tolist(), components=components)
        for orders in weights
    ]
    values = [checks.positive("each weight", weight, or_zero=True) for weight in weights.values()]
    counts = [block.shape[0] for block in blocks]
    return sparse.vstack(blocks, format="csr"), np.repeat(values, counts)


def spatial_coherence(
    shape: Shape | Domain,
    weights: Weights | None = None,
    *,
    components: int = 1,
    mask: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
) -> GaussianField:
    """The field of energy sum w |S x|^2 / 2 over differences S (eq. 7).

    Parameters
    ----------
    shape : tuple of int, or mrf.Domain
        The grid. With several `components` the field gains a last axis.
    weights : dict from orders to numbers, optional
        By default a membrane, {(1, 0): 1, (0, 1): 1}. The plate of eq. 35 is
        {(2, 0): 1, (0, 2): 1, (1, 1): 4}; the isotropic one has 2 in place of 4.
    mask : bool array of `shape`, optional
    periodic : bool, or one for each axis

    Returns
    -------
    GaussianField

    Raises
    ------
    InputError
        If a weight is negative, or its orders do not suit the shape.
    """
    domain = as_grid(shape, mask=mask, periodic=periodic)
    grid = domain.sides
    if weights is None:
        weights = {tuple(orders): 1.0 for orders in np.eye(len(grid), dtype=int).tolist()}
    rows, values = _stacked(domain, weights, components)
    full = domain if components == 1 else domain.with_components(components)
    return GaussianField(gram(rows, values), shape=full)


def temporal_coherence(
    shape: Shape | Domain,
    weights: Weights | float,
    *,
    A: MatrixLike | None = None,
    order: int = 1,
    components: int = 1,
    mask: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
) -> Dynamics:
    """Dynamics of energy sum w |S (x[t] - A x[t-1])|^2 / 2 over differences S (eq. 10).

    Parameters
    ----------
    shape : tuple of int, or mrf.Domain
        The grid.
    weights : dict from orders to numbers, or a number
        Eq. 34 is {(0, 0): w, (1, 0): w, (0, 1): w}. A number is the weight of order zero. Without
        that order, the field's level is free to jump at every frame.
    A : matrix, optional
        The motion of the field's `components`; none by default.
    order : 1 or 2
        With 2 the weights hold the second difference in time. The state then has a last axis of
        2 * components, the values and then their rates: x' = A (x + v) and v' = A v + noise.
    mask : bool array of `shape`, optional
    periodic : bool, or one for each axis

    Returns
    -------
    Dynamics

    Raises
    ------
    InputError
        If `A` does not suit the grid, or `order` is not 1 or 2.
    """
    domain = as_grid(shape, mask=mask, periodic=periodic)
    grid = domain.sides
    if not isinstance(weights, Mapping):
        weights = {(0,) * len(grid): weights}
    rows, values = _stacked(domain, weights, components)
    size = math.prod(grid) * components
    motion = identity(size) if A is None else as_sparse(checked("A", A))
    if motion.shape != (size, size):
        raise InputError(f"A must have shape {(size, size)} on this grid, not {motion.shape}")
    if checks.count("order", order) == 1:
        return Dynamics(motion, precision=values, B=rows)
    if order != 2:
        raise InputError(f"order must be 1 or 2, not {order}")
    positions = np.arange(2 * size).reshape(-1, 2, components)
    value, rate = (identity(2 * size)[positions[:, part].ravel()] for part in (0, 1))
    transition = value.T @ motion @ (value + rate) + rate.T @ motion @ rate
    weighted = values > 0
    descriptor = sparse.vstack([value, rows[np.flatnonzero(weighted)] @ rate], format="csr")
    return Dynamics(
        transition, np.concatenate([np.zeros(size), 1 / values[weighted]]), B=descriptor
    )
