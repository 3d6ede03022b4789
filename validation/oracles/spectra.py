"""The variogram of a power spectrum, by plain sums over its waves."""

import math
from collections.abc import Callable

import numpy as np

from mrf.typing import Floats, Ints, Shape


def periodic_variogram(density: Callable[[Floats], Floats], shape: Shape, lags: Floats) -> Floats:
    """Half the mean squared difference on a torus. `density` takes rows of cycles a cell."""
    waves = np.indices(shape).reshape(len(shape), -1).T[1:] / shape
    waves -= np.rint(waves)
    return np.asarray((1 - np.cos(math.tau * lags @ waves.T)) @ density(waves) / math.prod(shape))


def open_variogram(
    density: Callable[[Floats], Floats], lags: Floats | Ints, nodes: int = 700
) -> Floats:
    """The same on an endless plane with no wave under two cells, by the midpoint rule in rings."""
    turns = (np.arange(nodes // 4) + 0.5) * math.pi / (nodes // 4)
    directions = np.column_stack([np.cos(turns), np.sin(turns)])
    edges = np.r_[np.geomspace(1e-40, 1e-5, nodes)[:-1], np.geomspace(1e-5, 1, 2 * nodes)]
    shares, widths = np.sqrt(edges[1:] * edges[:-1]), np.diff(np.log(edges))
    total = np.zeros(len(lags))
    for direction in directions:
        radii = shares * 0.5 / abs(direction).max()
        waves = radii[:, None] * direction
        total += 2 * np.sin(math.pi * lags @ waves.T) ** 2 @ (density(waves) * radii**2 * widths)
    return total * math.tau / len(turns)
