"""An observation less its prediction."""

from functools import cached_property

import numpy as np

from filters.core.extended import point_of
from filters.core.method import Belief
from filters.models.nonlinear import AnyObservation, NonlinearObservation
from filters.models.observation import Observation, sensor_of, variances_of
from filters.models.semidefinite import noise_root
from filters.models.states import States
from filters.models.tangents import Measurement
from mrf.linalg.entries import as_sparse
from mrf.runtime.memory import require_memory
from mrf.typing import Floats


class Innovation:
    """One frame's y - C x, for the predicted x; NaN where y is missing or x is undetermined.

    Attributes
    ----------
    value : (m,) array
    """

    def __init__(self, belief: Belief, observation: AnyObservation | None, states: States) -> None:
        if isinstance(observation, NonlinearObservation):
            observation = Measurement(observation, states).tangent(*point_of(belief))
        seen = observation or Observation(np.zeros((0, states.domain.size)), [], covariance=1)
        self._belief, self._seen = belief, seen
        self._rows = as_sparse(seen.C @ states.embedding.T)
        is_outside = abs(seen.C) @ ~states.domain.inside.ravel() > 0
        self.value: Floats = np.where(is_outside, np.nan, seen.y - self._rows @ belief.mean)

    def _noise(self) -> Floats:
        noise = sensor_of(self._seen).noise
        if noise.is_diagonal or not noise.is_precision:
            return np.diag(variances_of(self._seen)) if noise.is_diagonal else noise.dense()
        root = noise_root(noise, "the observation")
        is_free = root.null.any(axis=1)
        return np.where(np.outer(is_free, is_free), np.inf, root.inverse @ root.inverse.T)

    @cached_property
    def std(self) -> Floats:
        """The standard deviation that the filter expects of each entry."""
        noise, known = sensor_of(self._seen).noise, np.flatnonzero(~np.isnan(self.value))
        is_coupled = noise.is_precision and not noise.is_diagonal
        variance = self._noise().diagonal() if is_coupled else variances_of(self._seen)
        std = np.full(self.value.size, np.nan)
        if known.size:
            std[known] = np.sqrt(
                self._belief.combined(self._rows[known]).variance + variance[known]
            )
        return std

    @cached_property
    def covariance(self) -> Floats:
        """C P C' + R."""
        size, gaps = self.value.size, np.isnan(self.value)
        require_memory(24.0 * size**2, "the innovations' covariance", "read their std")
        spread = self._rows @ (self._rows @ np.nan_to_num(self._belief.covariance())).T
        return np.where(gaps | gaps[:, None], np.nan, (spread + spread.T) / 2 + self._noise())
