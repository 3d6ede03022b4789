"""Matern covariances as mixtures of Gaussian ones, with tension, in the plane and on a grid.

The spectrum 1 / ((a + w^2)^q (b + w^2)) is Matern's of smoothness q where b = a. It is a
positive mixture of Gaussians exp(-t w^2), with the weights
t^q exp(-a t) 1F1(1; q + 1; -(b - a) t) / q!. Summing the mixture avoids the cancellation between
Bessel functions when a is near b or near zero, and gives a valid variogram for any quadrature.
"""

import math
from functools import cache
from itertools import pairwise

import numpy as np

from mrf.runtime.kernels import vector_kernel
from mrf.typing import Floats

_LAYER_STEP = 0.5  # in log t: the sum is then exact to 1e-4 at order 6, and better below
TIMES = np.exp(np.arange(-28, 36, _LAYER_STEP))
# The table holds variogram / r^2 against log r^2, to a relative error of about 1e-10.
_FIRST_KNOT, _LAST_KNOT, _KNOTS_A_UNIT = -28, 30, 64
_SMALLEST, _LARGEST = math.exp(_FIRST_KNOT), math.exp(_LAST_KNOT - 1)

GRID_REACH = 40  # cells: the longest lag of `on_grid`


@cache
def _layer_tables() -> Floats:
    """For each layer, the table's values and their slopes from knot to knot."""
    squares = np.exp(np.arange(_FIRST_KNOT, _LAST_KNOT, 1 / _KNOTS_A_UNIT))
    ratios = squares / (4 * TIMES[:, None])
    values = -np.expm1(-ratios) / squares
    slopes = (ratios * np.exp(-np.minimum(ratios, 200)) / squares - values) / _KNOTS_A_UNIT
    return np.stack([values, slopes], axis=-1).reshape(len(TIMES), -1)


def _log_weights(times: Floats, decay: float, smoothness: float) -> Floats:
    """Those of Gaussians exp(-r^2 / 4t) in a Matern, for each unit of log t: a gamma law."""
    return smoothness * np.log(times) - decay * times


def mixture_shares(widths: Floats, length: float, smoothness: float) -> Floats:
    """The share of a Matern's variance in Gaussian correlations of geometrically spaced widths."""
    logarithms = _log_weights(widths**2 / 2, 2 * smoothness / length**2, smoothness)
    shares = np.exp(logarithms - logarithms.max())
    shares[0] /= 1 - (widths[0] / widths[1]) ** (2 * smoothness)  # with all the narrower ones
    return np.asarray(shares / shares.sum())


def layer_variances(a: float, b: float, power: int) -> Floats:
    """That of the Gaussian correlation exp(-r^2 / 4t), for each of the `TIMES`."""
    from scipy.special import hyp1f1

    mixture = np.exp(np.maximum(_log_weights(TIMES, a, power), -300)) * hyp1f1(
        1, power + 1, -(b - a) * TIMES
    )
    return np.asarray(mixture * _LAYER_STEP / (4 * math.pi * math.factorial(power)))


def at_unit_distance(a: float, b: float, power: int) -> float:
    """The variogram at r = 1."""
    return float(layer_variances(a, b, power) @ -np.expm1(-1 / (4 * TIMES)))


def tabulate(variances: Floats) -> Floats:
    """The table that `look_up` reads, for these layers."""
    return np.asarray(np.einsum("j,jk->k", variances, _layer_tables()))


@vector_kernel
def look_up(table: Floats, squares: Floats) -> Floats:
    """The variogram at a flat array of squared distances."""
    variogram = np.empty(squares.size)
    for pair in range(squares.size):
        square = min(squares[pair], _LARGEST)
        place = max(math.log(max(square, _SMALLEST)) - _FIRST_KNOT, 0.0) * _KNOTS_A_UNIT
        knot = int(place)
        part = place - knot
        value, slope, next_slope = table[2 * knot], table[2 * knot + 1], table[2 * knot + 3]
        rise = table[2 * knot + 2] - value
        cubic = slope + next_slope - 2 * rise
        quadratic = rise - slope - cubic
        variogram[pair] = square * (value + part * (slope + part * (quadratic + part * cubic)))
    return variogram


@cache
def _quadrature() -> tuple[Floats, Floats]:
    """Gaussian nodes and weights from -pi to pi, in panels that shrink towards the pole at 0."""
    edges = [0.0, *(0.25 / 3.0 ** np.arange(9, -1, -1)), math.pi]
    panels = []
    for low, high in pairwise(edges):
        nodes, weights = np.polynomial.legendre.leggauss(5 + int(0.4 * GRID_REACH * (high - low)))
        panels.append([low + (high - low) / 2 * (nodes + 1), (high - low) / 2 * weights])
    nodes, weights = np.hstack(panels)
    return np.r_[nodes, -nodes], np.r_[weights, weights] / (2 * math.pi)


def on_grid(weights: Floats, metric: Floats) -> Floats:
    """The variogram of `controlled_continuity` on an endless grid, by [rows down, columns across].

    Negative lags count from the end. Within a few cells it is well above that of the plane.
    """
    waves, widths = _quadrature()
    sines, cosines = 2 * np.sin(waves / 2), np.cos(waves / 2)
    straight = np.add.outer(metric[0, 0] * sines**2, metric[1, 1] * sines**2)
    mixed = 2 * metric[0, 1] * np.outer(sines, sines)
    # Mixed terms of odd order are averaged over placings half a cell apart.
    share = (1 + np.outer(cosines, cosines)) / 2
    stiffness = share * np.polyval(weights[::-1], straight + mixed)
    stiffness += (1 - share) * np.polyval(weights[::-1], straight - mixed)
    power = np.outer(widths, widths) / stiffness
    phases = np.outer(np.r_[0 : GRID_REACH + 1, -GRID_REACH:0], waves)
    fall, sine = 2 * np.sin(phases / 2) ** 2, np.sin(phases)
    down = fall @ power.sum(axis=1)
    return np.asarray(down[:, None] + (1 - fall) @ power @ fall.T + sine @ power @ sine.T)
