"""The posterior of a surface model in the continuous plane, by dense algebra on the data.

This is what the model's field on a grid tends to as the cells shrink and the border recedes.
For a few thousand data it is also the cheaper of the two.
"""

import numpy as np
from scipy import linalg

from mrf.errors import NotPositiveDefiniteError
from mrf.fitting.model import SurfaceModel
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas, thread_count, thread_map
from mrf.typing import Floats

_PAIRS_AT_ONCE = 500_000
_LEAST_BATCH = 256


class Kriging:
    """Data at `points` (k, 2), in units of length, with an unknown level.

    `values` has a column for each set of data at those points.
    """

    def __init__(self, model: SurfaceModel, points: Floats, values: Floats, noise: Floats) -> None:
        # Differences from one central datum need only the variogram, and ignore the level.
        first = int(np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1)))
        others = np.arange(len(points)) != first
        self.model, self.batch = model, max(_LEAST_BATCH, _PAIRS_AT_ONCE // len(points))
        self.origin, self.value, self.noise = points[first], values[first], noise[first] ** 2
        self.points = points[others] - self.origin
        self.to_first = model.variogram(*self.points.T)
        covariance = np.empty((len(self.points),) * 2)
        for start in range(0, len(covariance), self.batch):
            rows = slice(start, start + self.batch)
            covariance[rows] = self._covariances(self.points[rows])
        covariance[np.diag_indices_from(covariance)] += noise[others] ** 2
        with serial_blas():
            try:
                self.factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True)
            except linalg.LinAlgError:
                raise NotPositiveDefiniteError(
                    "the points are too close together for so smooth a surface with so little "
                    "noise; allow more noise, or lower the order"
                ) from None
            self.weights = linalg.cho_solve((self.factor, True), values[others] - self.value)

    def _covariances(self, places: Floats) -> Floats:
        covariances = self.model.variogram(*(places.T[:, :, None] - self.points.T[:, None, :]))
        np.subtract(self.to_first + self.noise, covariances, out=covariances)
        covariances += self.model.variogram(*places.T)[:, None]
        return covariances

    def predict(self, places: Floats, std: bool) -> tuple[Floats, Floats | None]:
        """The mean at `places` for each set of data, and the standard deviation if asked."""
        mean, variance = np.empty((len(places), len(self.value))), np.zeros(len(places))

        def fill(start: int) -> None:
            rows = slice(start, start + self.batch)
            near = places[rows] - self.origin
            covariances = self._covariances(near)
            mean[rows] = self.value + covariances @ self.weights
            if std:
                white = linalg.solve_triangular(
                    self.factor, covariances.T, lower=True, overwrite_b=True, check_finite=False
                )
                before = 2 * self.model.variogram(*near.T) + self.noise
                variance[rows] = before - np.einsum("ij,ij->j", white, white)

        starts, width = range(0, len(places), self.batch), 2 * thread_count()
        with serial_blas(), progress("Predicting", len(starts)) as advance:
            for first in range(0, len(starts), width):
                advance(len(thread_map(fill, starts[first : first + width])))
        return mean, np.sqrt(variance.clip(min=0)) if std else None
