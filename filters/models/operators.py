"""Sparse operators on a grid: differences, shifts, warps and diffusion.

Each takes the grid's `shape` without the axis of components, a `mask` of that shape, and whether
each axis is `periodic`; or an `mrf.Domain` in place of all three, whose faults count too. With
`components`, it acts alike on each entry of a last axis.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.domain import differences
from mrf.domain.domain import Domain, as_grid
from mrf.domain.interpolation import multilinear
from mrf.errors import InputError
from mrf.linalg.entries import as_sparse, diagonal_matrix, identity
from mrf.typing import Bools, Floats, Shape, Sparse

_EDGES = ("replicate", "zero", "periodic")


def for_components(matrix: Sparse, components: int) -> Sparse:
    if checks.count("components", components) > 1:
        matrix = sparse.kron(matrix, identity(components), format="csr")
    return as_sparse(matrix)


def difference(
    shape: Shape | Domain,
    orders: Sequence[int],
    *,
    components: int = 1,
    mask: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
) -> Sparse:
    """The finite difference of the given order along each axis, with free edges.

    Orders (1, 0) and (1, 1) give S10 and S11 of Chin, Karl and Willsky. There is a row for each
    place where the whole stencil lies inside the grid and the mask, and crosses no fault.

    Parameters
    ----------
    shape : tuple of ints, or Domain
    orders : one int for each axis
    components : int
        The number of states at each site.
    mask, periodic
        As in `mrf.controlled_continuity`.

    Returns
    -------
    sparse matrix

    Raises
    ------
    InputError
        If the orders or the mask do not suit the shape.
    """
    domain = as_grid(shape, mask=mask, periodic=periodic)
    return for_components(differences.difference(domain, orders), components)


def cubic_weights(gaps: Floats) -> Floats:
    """Keys's (1981) kernel at distances of up to two cells."""
    return np.where(gaps < 1, (1.5 * gaps - 2.5) * gaps**2 + 1, (1 - gaps) * (2 - gaps) ** 2 / 2)


def _cubic_rows(domain: Domain, source: Floats, inside: Bools) -> tuple[Sparse, Bools]:
    """The rows of the cubic kernel where it reads only cells inside, and where that is."""
    count = len(source)
    nodes, weights = np.zeros((count, 1), np.int64), np.ones((count, 1))
    is_whole = inside.copy()
    for places, side, wraps in zip(source.T, domain.sides, domain.periodic, strict=True):
        taps = np.floor(places)[:, None] + np.arange(-1, 3)
        own = cubic_weights(abs(places[:, None] - taps))
        is_whole &= wraps or ((own == 0) | ((taps >= 0) & (taps < side))).all(axis=1)
        nodes = (side * nodes[..., None] + (taps % side).astype(int)[:, None]).reshape(count, -1)
        weights = (weights[..., None] * own[:, None]).reshape(count, -1)
    is_whole &= (inside[nodes] | (weights == 0)).all(axis=1)
    return differences.stencil_rows(nodes, weights * is_whole[:, None], count), is_whole


def warp(
    displacement: ArrayLike,
    *,
    edge: str = "replicate",
    components: int = 1,
    mask: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
    cubic: bool = False,
) -> Sparse:
    """The matrix that moves a field: new[s] = old[s - displacement[s]], by interpolation.

    Parameters
    ----------
    displacement : (*shape, len(shape)) array
        In cells along each axis, so (down, right) for an image, at the place of arrival. An
        optical flow has the other order, and gives this one as `Flow.displacement`.
    edge : "replicate", "zero" or "periodic"
        What lies beyond the grid, along the axes that are not `periodic`. Cells
        outside the mask count as zero under "zero"; otherwise
        their weight goes to the rest, and a cell that would read only those stays as it is.
    cubic : bool
        Interpolate by Keys's cubic convolution, which blurs far less than the linear one and is
        exact for quadratics. Cells that would read beyond the grid or the mask stay linear.
    components : int
        The number of states at each site.

    Returns
    -------
    sparse matrix

    Raises
    ------
    InputError
        If the displacement has not one entry for each axis.
    """
    motion = checks.floats("displacement", displacement)
    grid, edge = motion.shape[:-1], checks.choice("edge", edge, _EDGES)
    if not grid or motion.shape[-1] != len(grid):
        raise InputError(
            f"displacement must end in an axis with one entry for each of the others, as in "
            f"(rows, columns, 2), but has shape {motion.shape}"
        )
    domain = Domain(grid, periodic=True if edge == "periodic" else periodic)
    inside = Domain(grid, mask=mask).inside.ravel()
    source = np.indices(grid).reshape(len(grid), -1).T - motion.reshape(domain.size, -1)
    within = np.where(domain.periodic, source, np.clip(source, 0, np.subtract(grid, 1)))
    matrix = multilinear(domain, within)
    matrix.data *= inside[matrix.indices]
    if edge == "zero":
        matrix = (
            diagonal_matrix(inside * (1 - abs(source - within)).clip(min=0).prod(axis=1)) @ matrix
        )
    elif not inside.all():
        total = matrix.sum(axis=1)
        scale = diagonal_matrix(inside / np.where(total > 0, total, 1))
        matrix = scale @ matrix + diagonal_matrix(1.0 * (inside & (total == 0)))
    if cubic:
        sharp, is_whole = _cubic_rows(domain, source, inside)
        matrix = sharp + diagonal_matrix(np.where(is_whole, 0.0, 1.0)) @ matrix
    matrix.eliminate_zeros()
    return for_components(matrix, components)


def shift(
    shape: Shape | Domain,
    displacement: ArrayLike,
    *,
    edge: str = "replicate",
    components: int = 1,
    mask: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
    cubic: bool = False,
) -> Sparse:
    """`warp` by one displacement everywhere: a number of cells, whole or not, for each axis.

    A fault does not stop it.

    Parameters
    ----------
    shape : tuple of ints, or Domain
    displacement : one number for each axis
    edge, components, mask, periodic, cubic
        As in `warp`.

    Returns
    -------
    sparse matrix

    Raises
    ------
    InputError
        If the displacement has another length.
    """
    domain, step = (
        as_grid(shape, mask=mask, periodic=periodic),
        checks.floats("displacement", displacement),
    )
    grid = domain.sides
    if step.ndim > 1 or step.size not in (1, len(grid)):
        raise InputError(f"displacement must have one entry for each axis of {grid}, not {step}")
    motion = np.broadcast_to(step, (*grid, len(grid)))
    return warp(
        motion,
        edge=edge,
        components=components,
        mask=domain.mask,
        periodic=domain.periodic,
        cubic=cubic,
    )


def diffusion(
    shape: Shape | Domain,
    rate: ArrayLike,
    *,
    components: int = 1,
    mask: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
) -> Sparse:
    """One explicit step of the heat equation, I + rate * Laplacian, with no flux over the edges.

    `rate` is a number, or one for each axis.

    Parameters
    ----------
    shape : tuple of ints, or Domain
    components : int
        The number of states at each site.
    mask, periodic
        As in `mrf.controlled_continuity`.

    Returns
    -------
    sparse matrix

    Raises
    ------
    InputError
        If the rates add up to more than 1/2, as the step would be unstable.
    """
    domain, given = as_grid(shape, mask=mask, periodic=periodic), checks.floats("rate", rate)
    grid = domain.sides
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
        step = step - differences.gram(differences.difference(domain, orders.tolist()), speed)
    return for_components(step, components)
