"""A surface model's variogram by Bessel functions, and dense kriging with it."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg, special

from mrf.typing import Floats

if TYPE_CHECKING:
    from mrf.fitting import SurfaceModel


def _mixture(model: "SurfaceModel") -> tuple[Floats, Floats]:
    """The decay rates and the variances of Matern fields that add up to the model.

    By Feynman's identity, 1 / (A^q B) is an average of 1 / (u A + (1 - u) B)^(q + 1).
    """
    smoothness, tension = model.order - 1, min(model.tension, 0.999)
    low = 8 * smoothness * (model.scale / model.range) ** 2
    high = low + math.pi**2 * tension / (1 - tension)
    if high == low:
        return np.array([low**0.5]), np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    squares = low * (high / low) ** ((nodes + 1) / 2)
    return squares**0.5, weights * (high / squares - 1) ** (smoothness - 1)


def _unscaled(model: "SurfaceModel", distances: Floats) -> Floats:
    order, total = model.order - 1, np.zeros(distances.shape)
    for rate, variance in zip(*_mixture(model), strict=True):
        x = np.maximum(rate * distances, 1e-30)
        correlation = x**order * special.kv(order, x) / (2 ** (order - 1) * math.gamma(order))
        total += variance * (1 - correlation) * (distances > 0)
    return total


def variogram(model: "SurfaceModel", first: Floats, second: Floats) -> Floats:
    """Half the mean squared difference between two lists of (down, across) points."""
    (down, across), turn = np.moveaxis(first[:, None] - second, 2, 0), math.radians(model.angle)
    along = across * math.cos(turn) - down * math.sin(turn)
    athwart = across * math.sin(turn) + down * math.cos(turn)
    distances = np.sqrt(along**2 / model.ratio + athwart**2 * model.ratio) / model.scale
    unit = model.amplitude**2 / (2 * float(_unscaled(model, np.ones(()))))
    return unit * _unscaled(model, distances)


def contrast_root(model: "SurfaceModel", points: Floats) -> Floats:
    """The Cholesky factor of the covariance of noisy data, less the first of them."""
    covariance = model.noise**2 * np.eye(len(points)) - variogram(model, points, points)
    covariance = covariance[1:] - covariance[0]
    return np.asarray(linalg.cholesky(covariance[:, 1:] - covariance[:, :1], lower=True))


def ordinary_kriging(
    model: "SurfaceModel", points: Floats, values: Floats, places: Floats,
    covariates: Floats | None = None,
) -> tuple[Floats, Floats]:  # fmt: skip
    """The mean and the std at `places`, from the kriging equations with Lagrange multipliers.

    With `covariates`, a row for each point and then each place, it is universal kriging.
    """
    count, drifts = len(points), np.ones((len(points) + len(places), 1))
    drifts = drifts if covariates is None else np.column_stack([drifts, covariates])
    system = variogram(model, points, points) - model.noise**2 * np.eye(count)
    system = np.pad(system, (0, drifts.shape[1]))
    system[:count, count:], system[count:, :count] = drifts[:count], drifts[:count].T
    right = np.vstack([variogram(model, points, places), drifts[count:].T])
    weights = np.linalg.solve(system, right)
    return values @ weights[:count], np.sqrt(np.sum(weights * right, axis=0).clip(min=0))
