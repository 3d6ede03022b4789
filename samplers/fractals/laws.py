"""What every law of a fractal offers, and what follows from a variogram alone."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import fft

from mrf.runtime.threads import thread_count
from mrf.typing import Floats, Ints, Shape, Sparse

_ROWS_AT_ONCE = 1024  # bounds temporary memory


class Roughness(NamedTuple):
    """Root mean squares: of the height about its mean, the gradient, and the mean curvature."""

    height: float
    slope: float
    curvature: float

    def times(self, factor: float) -> "Roughness":
        return Roughness(*(factor * moment for moment in self))


class FractalLaw(Protocol):
    """A Gaussian law for the differences within each block of a grid. Its draws are flat."""

    @property
    def blocks(self) -> Ints: ...
    def draw(self, rng: np.random.Generator) -> Floats: ...
    def covariance_of(self, functionals: Sparse) -> Floats: ...
    def covary(self, loads: Floats) -> Floats: ...
    def nearly(self, one: Ints, other: Ints) -> Floats:
        """A variogram between pairs of flat nodes, near enough to precondition with."""


class StationaryLaw:
    """A law whose differences are alike everywhere."""

    shape: Shape

    def draw(self, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def spectrum(self, frequencies: list[Floats]) -> Floats:
        """The power on the product of one array of frequencies, in cycles a cell, for each axis."""
        raise NotImplementedError

    def roughness(self, spacing: Floats) -> Roughness:
        """The roots of the mean squares that draws have in expectation."""
        raise NotImplementedError

    @cached_property
    def by_lag(self) -> Floats:
        """The variogram on a torus that holds every lag of the grid, negative ones at the end."""
        raise NotImplementedError

    @property
    def blocks(self) -> Ints:
        """The label of each node's block: there is only one."""
        return np.zeros(math.prod(self.shape), dtype=np.int32)

    def nearly(self, one: Ints, other: Ints) -> Floats:
        first, second = (np.unravel_index(nodes.ravel(), self.shape) for nodes in (one, other))
        lags = (
            a.reshape(one.shape) - b.reshape(other.shape)
            for a, b in zip(first, second, strict=True)
        )
        return np.asarray(self.by_lag[tuple(lags)])

    def covariance_of(self, functionals: Sparse) -> Floats:
        """The covariance of `functionals @ z`, right for combinations that ignore the level."""
        nodes = np.unique(functionals.indices)
        weights = functionals[:, nodes].tocsc()
        covariance = np.zeros((weights.shape[0],) * 2)
        for start in range(0, len(nodes), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            covariance -= weights[:, some] @ (weights @ self.nearly(nodes[:, None], nodes[some])).T
        return covariance

    @cached_property
    def _response(self) -> Floats:
        return np.asarray(-fft.rfftn(self.by_lag).real)

    def covary(self, loads: Floats) -> Floats:
        """That covariance between all nodes, times each row of `loads`."""
        torus, inside = self.by_lag.shape, tuple(slice(side) for side in self.shape)
        found, workers = np.empty(loads.shape), thread_count()
        for row, load in zip(found, loads, strict=True):
            waves = self._response * fft.rfftn(load.reshape(self.shape), torus, workers=workers)
            row[:] = fft.irfftn(waves, torus, workers=workers)[inside].ravel()
        return found

    def __getstate__(self) -> dict[str, Any]:
        cached = {
            name for name in vars(self) if isinstance(getattr(type(self), name, 0), cached_property)
        }
        return {name: value for name, value in vars(self).items() if name not in cached}


def signed_lags(side: int) -> Ints:
    """The lag at each place of an axis of `by_lag`. Spare places repeat the longest."""
    period = fft.next_fast_len(2 * side - 1, real=True)
    places = np.arange(period)
    return np.asarray(
        np.where(2 * places <= period, places, places - period).clip(1 - side, side - 1)
    )


def contracted(power: Floats, factors: list[Floats]) -> float:
    """The sum of an array times one vector of factors along each axis."""
    for factor in factors[::-1]:
        power = power @ factor
    return float(power)


def derivative_power(power: Floats, frequencies: list[Floats], order: int) -> float:
    """The mean square of the height, gradient or mean curvature of waves with these variances."""
    total, ndim = 0.0, power.ndim
    for axes in np.ndindex(*[ndim] * order):
        factors = [(math.tau * f) ** (2 * axes.count(axis)) for axis, f in enumerate(frequencies)]
        total += contracted(power, factors)
    return total / ndim**2 if order == 2 else total
