"""Sufficient statistics of a set of (row, column, value) points, for fitting planes.

A row of moments holds the total weight, the three means, and the six centred sums of products.
Centred sums pool without the cancellation that raw ones suffer far from the origin.
"""

import numpy as np

from mrf.runtime.kernels import kernel, subkernel
from mrf.typing import Floats, Ints

WEIGHT, ROW, COLUMN, VALUE, ROW_ROW, ROW_COLUMN, COLUMN_COLUMN = range(7)
ROW_VALUE, COLUMN_VALUE, VALUE_VALUE = 7, 8, 9
_PRODUCTS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))

# Across collinear points the slope is undetermined; this share of the spread makes it zero.
_RIDGE = 1e-10  # well above rounding, and too small to show elsewhere


def moments_of(groups: Ints, count: int, points: Floats, weights: Floats | None = None) -> Floats:
    """The moments of each of `count` groups of the (n, 3) points."""
    weights = np.ones(len(points)) if weights is None else weights
    moments = np.empty((count, 10))
    moments[:, WEIGHT] = np.bincount(groups, weights, count)
    divisor = np.where(moments[:, WEIGHT] > 0, moments[:, WEIGHT], 1)
    centred = []
    for axis, coordinate in enumerate(points.T):
        mean = moments[:, ROW + axis] = np.bincount(groups, weights * coordinate, count) / divisor
        centred.append(coordinate - mean[groups])
    for place, (first, second) in enumerate(_PRODUCTS, ROW_ROW):
        moments[:, place] = np.bincount(groups, weights * centred[first] * centred[second], count)
    return moments


@subkernel
def pool(first: Floats, second: Floats, out: Floats) -> None:
    """The moments of the union of two sets. `out` may be either of them."""
    weight = first[WEIGHT] + second[WEIGHT]
    share = second[WEIGHT] / weight if weight > 0 else 0.0
    cross = first[WEIGHT] * share
    gaps = (second[ROW] - first[ROW], second[COLUMN] - first[COLUMN], second[VALUE] - first[VALUE])
    for index in range(6):
        place, (one, other) = ROW_ROW + index, _PRODUCTS[index]
        out[place] = first[place] + second[place] + cross * gaps[one] * gaps[other]
    for axis in range(3):
        out[ROW + axis] = first[ROW + axis] + share * gaps[axis]
    out[WEIGHT] = weight


@subkernel
def slopes(moments: Floats) -> tuple[float, float]:
    """The least-squares plane's slopes down and to the right."""
    ridge = _RIDGE * (moments[ROW_ROW] + moments[COLUMN_COLUMN] + moments[WEIGHT])
    down, right = moments[ROW_ROW] + ridge, moments[COLUMN_COLUMN] + ridge
    mixed = moments[ROW_COLUMN]
    determinant = down * right - mixed * mixed
    if not determinant > 0:
        return 0.0, 0.0
    return (
        (right * moments[ROW_VALUE] - mixed * moments[COLUMN_VALUE]) / determinant,
        (down * moments[COLUMN_VALUE] - mixed * moments[ROW_VALUE]) / determinant,
    )


@subkernel
def misfit(fitted: Floats, judged: Floats) -> float:
    """The sum of squared errors, on the points `judged`, of the plane through `fitted`."""
    down, right = slopes(fitted)
    bias = judged[VALUE] - fitted[VALUE]
    bias -= down * (judged[ROW] - fitted[ROW]) + right * (judged[COLUMN] - fitted[COLUMN])
    scatter = judged[VALUE_VALUE] + 2 * down * right * judged[ROW_COLUMN]
    scatter += down * (down * judged[ROW_ROW] - 2 * judged[ROW_VALUE])
    scatter += right * (right * judged[COLUMN_COLUMN] - 2 * judged[COLUMN_VALUE])
    return float(max(scatter, 0.0) + judged[WEIGHT] * bias * bias)


@kernel
def planes_of(moments: Floats) -> Floats:
    """For each row of moments, (a, b, c) of the plane `a row + b column + c`."""
    planes = np.empty((len(moments), 3))
    for index in range(len(moments)):
        row = moments[index]
        down, right = slopes(row)
        planes[index, 0], planes[index, 1] = down, right
        planes[index, 2] = row[VALUE] - down * row[ROW] - right * row[COLUMN]
    return planes


def heights(planes: Floats, sites: Floats) -> Floats:
    """Each plane's value at the matching site; the arrays broadcast."""
    return planes[..., 0] * sites[..., 0] + planes[..., 1] * sites[..., 1] + planes[..., 2]
