"""Finite differences on a grid with free edges."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.linalg.entries import compact
from mrf.typing import Shape, Sparse


def _binomials(order: int) -> list[float]:
    return [(-1.0) ** (order - step) * math.comb(order, step) for step in range(order + 1)]


def taps(orders: Sequence[int]) -> list[tuple[tuple[int, ...], float]]:
    """The offset and coefficient of each node in a difference of these orders along the axes."""
    return [
        (
            offset,
            math.prod(_binomials(order)[step] for order, step in zip(orders, offset, strict=True)),
        )
        for offset in np.ndindex(*(order + 1 for order in orders))
    ]


def difference(shape: Shape, orders: Sequence[int]) -> Sparse:
    """The difference operator with a row for each place where its stencil fits, in raster order.

    `orders` has one entry for each axis: (1, 0) is the first difference down the rows, and 0
    along a vector field's last axis treats its components alike.
    """
    if len(orders) != len(shape):
        raise InputError(f"orders {tuple(orders)} must have one entry for each axis of {shape}")

    def along(side: int, order: int) -> Sparse:
        if side <= order:
            return sparse.csr_array((0, side))
        return sparse.diags_array(
            _binomials(order), offsets=range(order + 1), shape=(side - order, side)
        )

    factors = [
        along(checks.count("each side", side), checks.count("each order", order, 0))
        for side, order in zip(shape, orders, strict=True)
    ]
    return compact(reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors).tocsr())
