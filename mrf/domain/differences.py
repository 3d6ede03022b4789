"""Finite differences on a grid, and the energy of differences along weighted links."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.domain.domain import Domain
from mrf.domain.stencils import unrolled, whole_boxes, window
from mrf.errors import InputError
from mrf.linalg.entries import compact
from mrf.typing import Floats, Ints, Sparse


def taps(orders: Sequence[int]) -> list[tuple[tuple[int, ...], float]]:
    """The offset and coefficient of each node in a difference of these orders along the axes."""
    return [
        (offset, (-1.0) ** (sum(orders) - sum(offset)) * math.prod(map(math.comb, orders, offset)))
        for offset in np.ndindex(*(order + 1 for order in orders))
    ]


def stencil_rows(nodes: Ints, coefficients: Floats | Sequence[float], size: int) -> Sparse:
    """The matrix whose rows have these coefficients at the rows of `nodes`."""
    values = np.full(nodes.shape, coefficients, np.float64).ravel()
    starts = np.arange(len(nodes) + 1) * nodes.shape[1]
    return compact(sparse.csr_array((values, nodes.flatten(), starts), (len(nodes), size)))


def difference(domain: Domain, orders: Sequence[int]) -> Sparse:
    """The difference operator, with a row for each place where its stencil is inside and uncut.

    `orders` has one entry for each of the domain's sides: (1, 0) is the first difference down the
    rows, and 0 along a vector field's last axis treats its components alike. Rows are in raster
    order, and wrap around a periodic axis.
    """
    if len(orders) != len(domain.sides):
        raise InputError(
            f"orders {tuple(orders)} must have one entry for each axis of {domain.sides}"
        )
    orders = [checks.count("each order", order, 0) for order in orders]
    opened = unrolled(domain, max(orders))
    grid = opened.domain
    whole = whole_boxes(grid.sides, orders, grid.mask, [grid.faults])
    whole &= window(opened.core, [0] * whole.ndim, whole.shape)
    offsets, coefficients = zip(*taps(orders), strict=True)
    strides = [math.prod(grid.sides[axis + 1 :]) for axis in range(whole.ndim)]
    nodes = (np.argwhere(whole) @ strides)[:, None] + np.array(offsets) @ strides
    return stencil_rows(opened.fold.indices[nodes], coefficients, domain.size)


def grid_links(domain: Domain) -> Sparse:
    """The first differences along each axis of the sites in turn: the links of a membrane."""
    units = np.eye(len(domain.grid), len(domain.sides), dtype=int).tolist()
    return compact(sparse.vstack([difference(domain, unit) for unit in units], format="csr"))


def gram(rows: Sparse, weights: Floats | float) -> Sparse:
    """The matrix of the energy sum w (rows @ x)^2. Of links, that is the weighted Laplacian."""
    scale = sparse.diags_array(
        np.full(rows.shape[0], weights, np.float64), shape=rows.shape[:1] * 2
    )
    return compact((rows.T @ scale @ rows).tocsr())


def blocks(domain: Domain) -> Ints:
    """For each node of a grid, the label of the part that faults and the mask seal off."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(gram(grid_links(domain), 1.0), directed=False)[1])
