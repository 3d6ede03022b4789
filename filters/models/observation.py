"""What is measured at one frame."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from filters.models.matrices import Matrix, checked
from filters.models.noise import Noise, make_noise
from mrf import checks
from mrf.errors import InputError
from mrf.linalg.entries import as_sparse, identity
from mrf.typing import Bools, Floats, MatrixLike, Sparse

_SMALL = 1024  # entries; a larger matrix is known by its hash


@dataclass(frozen=True, eq=False)
class Sensor:
    """An observation without its values."""

    matrix: Matrix
    noise: Noise

    @cached_property
    def rows(self) -> Sparse:
        return as_sparse(self.matrix)


# A series repeats its matrices, and checking and whitening them anew would cost as much as a frame.
_shared: WeakValueDictionary[Hashable, Sensor] = WeakValueDictionary()


def _contents(value: Any) -> Any:
    if value is None or isinstance(value, float | int):
        return value
    if type(value) is np.ndarray and value.dtype.kind == "f":
        data = value.tobytes()
        return value.shape, value.dtype, data if value.size <= _SMALL else sha256(data).digest()
    return NotImplemented


def _sensor(matrix: Any, size: int, covariance: Any, precision: Any) -> Sensor:
    key = (size, _contents(matrix), _contents(covariance), _contents(precision))
    if (known := _shared.get(key)) is not None:
        return known
    matrix = identity(size) if matrix is None else checked("C", matrix)
    if matrix.shape[0] != size:
        raise InputError(f"y has {size} values, but C has shape {matrix.shape}")
    sensor = Sensor(matrix, make_noise("the observation", size, covariance, precision))
    if NotImplemented not in key:
        _shared[key] = sensor
    return sensor


class Observation:
    """The measurement y = C x + v, with Gaussian noise v.

    Parameters
    ----------
    C : (m, n) array or sparse matrix, or None
        None is the identity, so that `y` can be an image with gaps.
    y : array of m values
        NaN, None or a masked entry is missing. Its noise is marginalised out, so the other
        entries keep the covariance that they had.
    covariance, precision : number, vector or matrix
        Exactly one. A number or a vector means a diagonal. An entry with no precision is
        missing. One with no variance is exact, which `MaskedSeries` and `BandSweep` refuse.

    Attributes
    ----------
    C, covariance, precision : csr_array, or None if not given
    y : (m,) array
        All are read-only.

    Raises
    ------
    InputError
        If shapes disagree, a value is infinite or the noise is not symmetric.
    """

    def __init__(
        self,
        C: MatrixLike | None,
        y: Any,
        covariance: MatrixLike | None = None,
        precision: MatrixLike | None = None,
    ) -> None:
        if y is None and C is not None:
            y = np.full(checked("C", C).shape[0], np.nan)
        plain = type(y) is np.ndarray and y.dtype.char == "d" and not np.count_nonzero(np.isinf(y))
        self.y: Floats = y.flatten() if plain else checks.floats("y", y, missing=True).ravel()
        self.y.flags.writeable = False
        self._sensor = _sensor(C, self.y.size, covariance, precision)

    @property
    def C(self) -> Sparse:
        return checks.read_only(self._sensor.rows)

    @property
    def covariance(self) -> Sparse | None:
        return (
            None if self._sensor.noise.is_precision else checks.read_only(self._sensor.noise.matrix)
        )

    @property
    def precision(self) -> Sparse | None:
        return (
            checks.read_only(self._sensor.noise.matrix) if self._sensor.noise.is_precision else None
        )

    def __repr__(self) -> str:
        seen, states = np.count_nonzero(~np.isnan(self.y)), self._sensor.matrix.shape[1]
        return f"Observation({seen:,} of {self.y.size:,} values seen, {states:,} states)"


def sensor_of(observation: Observation) -> Sensor:
    """Its matrix and its noise, which other observations may share."""
    return observation._sensor


def observation_by(sensor: Sensor, y: Floats) -> Observation:
    """An observation of parts that are already checked."""
    observation = Observation.__new__(Observation)
    observation._sensor, observation.y = sensor, checks.read_only(y)
    return observation


def seen_entries(y: Floats, noise: Noise) -> Bools:
    """Those with a value and, if the noise is given so, some precision."""
    seen = ~np.isnan(y)
    if noise.is_precision:
        seen &= (noise.values if noise.is_diagonal else noise.values.diagonal()) > 0
    return seen


def without_gaps(observation: Observation) -> Observation | None:
    """The entries that were seen, or None. Gaps stay where a precision couples them."""
    noise = observation._sensor.noise
    seen = seen_entries(observation.y, noise)
    if not seen.any():
        return None
    if seen.all() or (noise.is_precision and not noise.is_diagonal):
        return observation
    entries = np.flatnonzero(seen)
    sensor = Sensor(observation._sensor.matrix[entries], noise.selected(entries))
    return observation_by(sensor, observation.y[entries])


def variances_of(observation: Observation) -> Floats:
    """Of each entry's noise; under a precision, given the other entries."""
    noise = observation._sensor.noise
    diagonal = noise.values if noise.is_diagonal else noise.values.diagonal()
    with np.errstate(divide="ignore"):
        return np.asarray(1 / diagonal if noise.is_precision else diagonal)
