"""Covariances between points of space-time, from tables, and their derivatives.

*Points* are arrays of four rows: time, row, column, and the swing's factor f. A point at time
`TIMELESS` stands for the lasting parts alone.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from filters.tracking.tracking_model import DRIFTING, STILL, SWINGING, WIDTHS, TrackingModel
from mrf.gaussian.kriging import Kriging
from mrf.runtime.kernels import vector_kernel
from mrf.typing import Floats

TIMELESS = -1e9
_NODES = 4096  # gives the RESOLUTION below
_HALFWAY = 24.0  # a distance d is at node _NODES d / (d + _HALFWAY)

#: The tables' relative error is below this, so no variance is trusted under it.
RESOLUTION = 1e-6


@cache
def _profiles() -> Floats:
    """Each width's correlation at each node."""
    shares = np.minimum(np.arange(_NODES + 1), _NODES - 0.5) / _NODES
    distances = _HALFWAY * shares / (1 - shares)
    profiles: Floats = np.exp(-np.minimum(0.5 * (distances / WIDTHS[:, None]) ** 2, 100))
    return profiles


@vector_kernel
def _locate(point: Floats, others: Floats, start: int, lags: int, out: Floats) -> None:
    """The lag from one placed point to others, and the still and drifting distances as nodes."""
    times, lag = others[0, start:], out[0]
    for at in range(len(times)):
        timeless = min(point[0], times[at]) == TIMELESS
        lag[at] = lags if timeless else min(abs(point[0] - times[at]), lags)
    for pair in range(2):
        rows, columns = others[2 + 2 * pair, start:], others[3 + 2 * pair, start:]
        row, column, node = point[2 + 2 * pair], point[3 + 2 * pair], out[1 + pair]
        for at in range(len(times)):
            distance = np.sqrt((rows[at] - row) ** 2 + (columns[at] - column) ** 2)
            node[at] = _NODES * distance / (distance + _HALFWAY)


@vector_kernel
def _look_up(first: Floats, second: Floats, upper: bool, tables: Floats, out: Floats) -> None:
    found = np.empty((3, second.shape[1]))
    for one in range(len(first)):
        start = one if upper else 0
        _locate(first[one], second, start, tables.shape[1] - 1, found)
        line, swings = out[one, start:], second[1, start:]
        for at in range(len(line)):
            lag, total = np.uint32(found[0, at]), 0.0
            for kind in range(3):
                place = found[2 if kind == DRIFTING else 1, at]
                node = np.uint32(place)
                low, high = tables[kind, lag, node], tables[kind, lag, node + np.uint32(1)]
                load = first[one, 1] * swings[at] if kind == SWINGING else 1.0
                total += load * (low + (place - node) * (high - low))
            line[at] = total


@vector_kernel
def _adjoint(
    first: Floats,
    placed: Floats,
    weights: Floats,
    tables: Floats,
    by_table: Floats,
    by_place: Floats,
) -> None:
    found = np.empty((3, placed.shape[1]))
    for one in range(len(first)):
        _locate(first[one], placed, one, tables.shape[1] - 1, found)
        for at in range(placed.shape[1] - one):
            lag, other = np.uint32(found[0, at]), np.uint32(one + at)
            for kind in range(3):
                pair = 1 if kind == DRIFTING else 0
                place, weight = found[1 + pair, at], weights[one, other] * (2 if at else 1)
                if kind == SWINGING:
                    weight *= first[one, 1] * placed[1, other]
                node = np.uint32(place)
                after = node + np.uint32(1)
                by_table[kind, lag, node] += weight * (after - place)
                by_table[kind, lag, after] += weight * (place - node)
                # The slope in distance, over the distance.
                slope = weight * (tables[kind, lag, after] - tables[kind, lag, node])
                slope *= (_NODES - place) ** 3 / (_NODES * _HALFWAY**2 * max(place, 1e-9))
                for axis in range(2 + 2 * pair, 4 + 2 * pair):
                    force = slope * (first[one, axis] - placed[axis, other])
                    by_place[axis, one] += force
                    by_place[axis, other] -= force


def placement(model: TrackingModel) -> Floats:
    """The matrix from points to (time, f, still place, drifting place), in isotropic planes."""
    matrix = np.zeros((6, 4))
    matrix[0, 0] = matrix[1, 3] = 1
    matrix[2:4, 1:3] = matrix[4:6, 1:3] = model.metric()
    matrix[4:6, 0] = -model.metric() @ model.drift
    return matrix


class Covariance:
    """A model's covariance function, for time lags under `lags`."""

    def __init__(self, model: TrackingModel, lags: int) -> None:
        spectra = model.spectra(lags)
        self.tables: Floats = spectra @ _profiles()
        self.placement = placement(model)
        self.noise = noise_variance(model)
        self.least_noise = noise_variance(replace(model, noise_std=0))
        totals = spectra.sum(axis=2)
        self._steady, self._swinging = totals[STILL] + totals[DRIFTING], totals[SWINGING]

    def variance(self, swing: float, lasting: bool = False) -> float:
        """The prior variance of the field, or of its lasting parts alone."""
        lag = -1 if lasting else 0
        return float(self._steady[lag] + swing**2 * self._swinging[lag])

    def between(self, first: Floats, second: Floats | None = None) -> Floats:
        """The covariance matrix of two sets of points, or the upper triangle of one set's."""
        placed = self.placement @ first
        others = placed if second is None else self.placement @ second
        out = np.zeros((placed.shape[1], others.shape[1]))
        _look_up(placed.T.copy(), others, second is None, self.tables, out)
        return out

    def kriging(self, points: Floats, noises: Floats | float) -> Kriging:
        """The predictor from noisy measurements at `points`."""
        matrix = self.between(points)
        matrix.flat[:: len(matrix) + 1] += noises
        return Kriging(matrix)


class Derivatives:
    """Sums the derivatives of trace(W K) over sets of points, by spectra and by placement."""

    def __init__(self, covariance: Covariance) -> None:
        self._covariance = covariance
        self._by_table = np.zeros_like(covariance.tables)
        self.by_placement = np.zeros_like(covariance.placement)

    def add(self, points: Floats, weights: Floats) -> None:
        """Add one set's term; `weights` is the upper triangle of W."""
        placed = self._covariance.placement @ points
        by_place = np.zeros_like(placed)
        tables = self._covariance.tables
        _adjoint(placed.T.copy(), placed, weights, tables, self._by_table, by_place)
        self.by_placement += by_place @ points.T

    @property
    def by_spectra(self) -> Floats:
        return self._by_table @ _profiles().T


def noise_variance(model: TrackingModel) -> float:
    """The measurement noise, and the least variance that the tables can resolve."""
    varying = sum(part.std**2 for part in model.parts.values() if part.length < np.inf)
    return model.noise_std**2 + RESOLUTION * (varying + RESOLUTION * model.level.std**2)
