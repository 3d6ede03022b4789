"""Kriging by dense algebra: the exact solver of a field that is given by its covariances."""

import numpy as np

from mrf.errors import NotPositiveDefiniteError
from mrf.linalg import blas
from mrf.typing import Floats, Ints


class Kriging:
    """The best linear predictor from some data, which overwrites their `covariance`.

    Without `anchors` the mean is known to be 0 (simple kriging), and only the upper triangle is
    read. Otherwise the level of each block of data is unknown (ordinary kriging), and `anchors`
    gives, for each datum, the one of its block from which its difference is taken. Differences
    ignore a constant in the covariance, so minus a variogram will do for one.
    """

    def __init__(self, covariance: Floats, anchors: Ints | None = None) -> None:
        self._anchors, size = anchors, len(covariance)
        if anchors is not None:
            self._pivots, self._block = np.unique(anchors, return_inverse=True)
            self._of_pivots = covariance[self._pivots]
            self._subtract_anchors(covariance)
            self._subtract_anchors(covariance.T)
            covariance[self._pivots, self._pivots] = 1.0  # their differences are all 0
        if not blas.potrf(blas.LOWER, size, covariance.ravel(), size):
            raise NotPositiveDefiniteError(
                "the data are too close together for so smooth a model with so little noise; "
                "allow more noise, or make the model rougher"
            )
        self._root = covariance

    def _subtract_anchors(self, rows: Floats) -> None:
        if self._anchors is not None:
            rows -= rows[:, self._pivots if self._pivots.size == 1 else self._anchors]

    def _divide(self, rows: Floats, operation: np.uint8) -> Floats:
        count, size = rows.shape
        root = self._root.ravel()
        blas.trsm(blas.LEFT, blas.LOWER, operation, size, count, root, size, rows.ravel(), size)
        return rows

    def whitened(self, rows: Floats) -> Floats:
        """For each row of values: the error of each given those before it, over its std."""
        white = np.array(rows, np.float64, order="C")
        self._subtract_anchors(white)
        return self._divide(white, blas.PLAIN)

    @property
    def stds(self) -> Floats:
        """Those of the errors in `whitened`; 1 for an anchor, whose error is 0."""
        return self._root.diagonal()

    def precision(self) -> Floats:
        """The upper triangle of the inverse covariance, in simple kriging."""
        inverse = self._root.copy()
        blas.potri(blas.LOWER, len(inverse), inverse.ravel(), len(inverse))
        return inverse

    def weights(self, values: Floats) -> tuple[Floats, Floats]:
        """For each row of values: the dual weights, on the covariances, and each block's level."""
        weights = self._divide(self.whitened(values), blas.TRANSPOSED)
        if self._anchors is None:
            return weights, np.zeros((len(values), 1))
        for row in weights:
            row[self._pivots] -= np.bincount(self._block, row)
        return weights, values[:, self._pivots] - weights @ self._of_pivots.T

    def variances(self, cross: Floats, own: Floats | float) -> Floats:
        """Those of the errors at targets in the first block.

        `cross` has a row of covariances with the data for each, and `own` are their variances.
        """
        if self._anchors is not None:
            own = own - 2 * cross[:, self._pivots[0]] + self._of_pivots[0, self._pivots[0]]
            cross = cross - self._of_pivots[0]
        white = self.whitened(cross)
        return np.asarray(np.maximum(own - np.einsum("ij,ij->i", white, white), 0))
