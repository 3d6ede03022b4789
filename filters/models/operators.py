"""Sparse operators on a grid: differences, shifts, warps and diffusion.

Each takes the grid's `shape` without the axis of components, and a `mask` of that shape, which is
True inside the domain. With `components`, it acts alike on each entry of a last axis.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from filters.models.matrices import as_sparse, diagonal_matrix, identity
from mrf import checks
from mrf.errors import InputError
from mrf.gaussian import differences
from mrf.gaussian.domain import as_mask
from mrf.typing import Floats, Shape, Sparse

_EDGES = ("replicate", "zero", "periodic")


def for_components(matrix: Sparse, components: int) -> Sparse:
    if checks.count("components", components) > 1:
        matrix = sparse.kron(matrix, identity(components), format="csr")
    return as_sparse(matrix)


def difference(
    shape: Shape, orders: Sequence[int], *, components: int = 1, mask: ArrayLike | None = None
) -> Sparse:
    """The finite difference of the given order along each axis, with free edges.

    Orders (1, 0) and (1, 1) give S10 and S11 of Chin, Karl and Willsky. There is a row for each
    place where the whole stencil lies inside the grid and the mask.
    """
    grid = checks.grid_shape(shape)
    rows = differences.difference(grid, orders)
    if (inside := as_mask(mask, grid)) is not None:
        rows = rows[np.flatnonzero(abs(rows) @ (~inside.ravel()).astype(float) == 0)]
    return for_components(rows, components)


def warp(
    displacement: ArrayLike,
    *,
    edge: str = "replicate",
    components: int = 1,
    mask: ArrayLike | None = None,
) -> Sparse:
    """The matrix that moves a field: new[s] = old[s - displacement[s]], by linear interpolation.

    Parameters
    ----------
    displacement : (*shape, len(shape)) array
        In cells along each axis, so (down, right) for an image, at the place of arrival.
    edge : "replicate", "zero" or "periodic"
        What lies beyond the grid. Cells outside the mask count as zero under "zero"; otherwise
        their weight goes to the rest, and a cell that would read only those stays as it is.
    """
    motion = checks.floats("displacement", displacement)
    grid, edge = motion.shape[:-1], checks.choice("edge", edge, _EDGES)
    if not grid or motion.shape[-1] != len(grid):
        raise InputError(
            f"displacement must end in an axis with one entry for each of the others, as in "
            f"(rows, columns, 2), but has shape {motion.shape}"
        )
    size, sides = math.prod(grid), np.array(grid)
    source = np.indices(grid).reshape(len(grid), size).T - motion.reshape(size, -1)
    if edge != "periodic":
        source = (
            np.clip(source, 0, sides - 1) if edge == "replicate" else np.clip(source, -1, sides)
        )
    else:
        source %= sides
    corner = np.floor(source).astype(int)
    inside = as_mask(mask, grid)
    inside = np.ones(size, np.bool_) if inside is None else inside.ravel()
    weights, columns = [], []
    for step in product((0, 1), repeat=len(grid)):
        node = corner + step
        column = np.ravel_multi_index(tuple(node.T), grid, mode="wrap")
        present = ((node >= 0) & (node < sides)).all(axis=1) | (edge == "periodic")
        weights.append((1 - np.abs(source - node)).prod(axis=1) * present * inside[column] * inside)
        columns.append(column)
    total = np.sum(weights, axis=0)
    if edge != "zero":
        weights = [weight / np.where(total > 0, total, 1) for weight in weights]
        weights.append(1.0 * (inside & (total == 0)))
        columns.append(np.arange(size))
    parts = np.ravel(weights, "F"), np.ravel(columns, "F"), np.arange(size + 1) * len(weights)
    matrix = as_sparse(sparse.csr_array(parts, (size, size)))
    matrix.eliminate_zeros()
    return for_components(matrix, components)


def shift(
    shape: Shape,
    displacement: ArrayLike,
    *,
    edge: str = "replicate",
    components: int = 1,
    mask: ArrayLike | None = None,
) -> Sparse:
    """`warp` by one displacement everywhere: a number of cells, whole or not, for each axis."""
    grid, step = checks.grid_shape(shape), checks.floats("displacement", displacement)
    if step.ndim > 1 or step.size not in (1, len(grid)):
        raise InputError(f"displacement must have one entry for each axis of {grid}, not {step}")
    motion = np.broadcast_to(step, (*grid, len(grid)))
    return warp(motion, edge=edge, components=components, mask=mask)


def diffusion(
    shape: Shape, rate: ArrayLike, *, components: int = 1, mask: ArrayLike | None = None
) -> Sparse:
    """One explicit step of the heat equation, I + rate * Laplacian, with no flux over the edges.

    `rate` is a number, or one for each axis.

    Raises
    ------
    InputError
        If the rates add up to more than 1/2, as the step would be unstable.
    """
    grid, given = checks.grid_shape(shape), checks.floats("rate", rate)
    if given.ndim > 1 or given.size not in (1, len(grid)):
        raise InputError(f"rate must be a number, or one for each axis of {grid}, not {given}")
    rates: Floats = np.full(len(grid), given)
    if rates.min() < 0 or rates[np.array(grid) > 1].sum() > 0.5:
        raise InputError(
            f"the rates {rates} must be at least 0 and add up to at most 0.5, or the step is "
            "unstable; multiply several smaller steps"
        )
    step = diagonal_matrix(np.ones(math.prod(grid)))
    for orders, speed in zip(np.eye(len(grid), dtype=int), rates, strict=True):
        slope = difference(grid, orders.tolist(), mask=mask)
        step = step - speed * (slope.T @ slope)
    return for_components(step, components)
