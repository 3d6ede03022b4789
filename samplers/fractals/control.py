"""Make draws pass through control points, by adding the kriged residual of each."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mrf.domain.domain import Domain
from mrf.domain.ordering import fine_to_coarse, later_neighbours
from mrf.errors import InputError, NotPositiveDefiniteError
from mrf.gaussian.covariance_field import NEIGHBOURS
from mrf.gaussian.kriging import Kriging
from mrf.linalg import conjugate_gradients
from mrf.linalg.vecchia import Vecchia
from mrf.typing import Floats, Ints, Sparse
from samplers.fractals.laws import FractalLaw

_MISS = 1e-7  # of the relief: passing through a point, to single precision
_REFINEMENTS = 4  # set by trial
_TOLERANCE, _MOST_STEPS = 1e-8, 1000  # of conjugate gradients, which usually take 10 to 30
_NUGGET = 1e-9  # of the largest variogram, so that the preconditioner keeps some digits


def _crowded() -> InputError:
    return InputError(
        "the grid cannot pass through all the control points: some lie at one place, or crowd "
        "into one cell or within the cut-off; use a larger grid, or give them a noise_std"
    )


class ControlPoints:
    """Data `values = readers @ z + noise` at `positions`, where each block's level is unknown.

    The first datum of a block sets its level, and the others count by their differences from it.
    Up to `most_dense` are kriged by dense algebra. More get the same answer by conjugate gradients
    on the law's own covariance, preconditioned by their Vecchia factor.
    """

    def __init__(
        self, law: FractalLaw, readers: Sparse, positions: Floats,
        values: Floats, noise: Floats, most_dense: int,
    ) -> None:  # fmt: skip
        self.law, self.readers, self.values, self.noise = law, readers, values, noise
        self.blocks, first, self._block = np.unique(
            law.blocks[readers.indices[readers.indptr[:-1]]], return_index=True, return_inverse=True
        )
        self.anchors, self._positions = first[self._block], positions
        self._is_dense = len(values) <= most_dense
        self._krigings: dict[float, Kriging] = {}
        self._roots: dict[float, Sparse] = {}

    @cached_property
    def _covariance(self) -> Floats:
        return self.law.covariance_of(self.readers)

    def _root(self, rows: Ints, noise: Floats) -> Sparse:
        """The Vecchia factor of one block's data, with a column for each of all the data."""
        points = Domain(len(rows), coordinates=self._positions[rows])
        order = fine_to_coarse(points)
        factor, rows = Vecchia(later_neighbours(points, order, NEIGHBOURS)), rows[order]
        readers, (one, other) = self.readers[rows], factor.pairs
        counts, covariance = np.diff(readers.indptr), factor.zeros()
        corners = [
            (readers.indices[places], readers.data[places] * (corner < counts))
            for corner in range(counts.max())
            for places in [readers.indptr[:-1] + np.minimum(corner, counts - 1)]
        ]
        for nodes, weights in corners:
            for others, theirs in corners:
                covariance -= (
                    weights[one] * theirs[other] * self.law.nearly(nodes[one], others[other])
                )
        covariance[factor.diagonal] += noise[rows] ** 2 - _NUGGET * covariance.min()
        root = factor.root(covariance, intrinsic=True)
        if not np.isfinite(root.data).all():
            raise _crowded()
        return sparse.csr_array(
            (root.data, rows[root.indices], root.indptr), (len(rows), len(noise))
        )

    def _iterated(self, misses: Floats, noise: Floats, root: Sparse) -> Floats:
        def product(weights: Floats) -> Floats:
            heights = self.law.covary((weights @ self.readers)[None])[0]
            return np.asarray(self.readers @ heights + noise**2 * weights)

        weights, converged = conjugate_gradients.solve(
            product, lambda left: root.T @ (root @ left), misses, _TOLERANCE, _MOST_STEPS
        )
        if not converged:
            raise _crowded()
        return weights

    def _weights(self, misses: Floats, amplitude: float) -> Floats:
        """Dual weights on the covariances of amplitude 1, for each row of misses."""
        noise, misses = self.noise / amplitude, misses - misses[:, self.anchors]
        key = amplitude if noise.any() else 1.0
        if self._is_dense or len(self.blocks) == len(noise):
            if key not in self._krigings:
                try:
                    self._krigings[key] = Kriging(
                        self._covariance + np.diag(noise**2), self.anchors
                    )
                except NotPositiveDefiniteError:
                    raise _crowded() from None
            return self._krigings[key].weights(misses)[0]
        if key not in self._roots:
            groups = (np.flatnonzero(self._block == block) for block in range(len(self.blocks)))
            roots = [self._root(rows, noise) for rows in groups if len(rows) > 1]
            self._roots[key] = sparse.vstack(roots, "csr")
        return np.array([self._iterated(row, noise, self._roots[key]) for row in misses])

    def likeliest_amplitude(self) -> float:
        """The amplitude that best explains exact data; 0 if they show no relief."""
        relief = self.values - self.values[self.anchors]
        if not relief.any():
            return 0.0
        energy = self._weights(relief[None], 1.0)[0] @ relief
        return float(np.sqrt(energy / (relief.size - self.blocks.size)))

    def impose(self, draws: Floats, amplitude: float, rng: np.random.Generator) -> None:
        """Turn flat prior draws of this amplitude into posterior ones, in place."""
        wanted = self.values + self.noise * rng.standard_normal((len(draws), len(self.values)))
        pivots = np.unique(self.anchors)
        own_blocks = self.law.blocks[self.readers.indices[self.readers.indptr[pivots]]]
        # Rounding in a long solve leaves a small miss, which another round removes.
        for _ in range(_REFINEMENTS):
            weights = self._weights(wanted - draws @ self.readers.T, amplitude)
            if weights.any():
                draws += self.law.covary(weights @ self.readers)
                wanted -= (self.noise / amplitude) ** 2 * weights
            levels = np.zeros((len(draws), self.law.blocks.max() + 1))
            levels[:, own_blocks] = (wanted - draws @ self.readers.T)[:, pivots]
            draws += levels[:, self.law.blocks]
            miss = np.abs(wanted - draws @ self.readers.T).max()
            # Points that contradict each other inflate the likeliest amplitude, and so the draws.
            allowed = _MISS * (np.ptp(wanted) + 1e-4 * np.ptp(draws))
            if miss <= allowed + 8 * np.spacing(np.abs(wanted).max()):
                return
        raise _crowded()
