"""Make draws pass through control points, by adding the kriged residual of each."""

from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from mrf.errors import InputError
from mrf.typing import Floats, Ints, Sparse

_MISS = 1e-7  # of the relief: what counts as passing through a point
_REFINEMENTS = 4


class Law(Protocol):
    """A Gaussian law for the differences within each block of a grid."""

    @property
    def blocks(self) -> Ints: ...
    def draws(self, count: int, rng: np.random.Generator) -> Floats: ...
    def covariance_of(self, functionals: Sparse) -> Floats: ...
    def covary(self, loads: Floats) -> Floats: ...


def _crowded() -> InputError:
    return InputError(
        "the grid cannot pass through all the control points: some lie at one place or crowd "
        "into one cell; use a larger grid, or give them a noise_std"
    )


class ControlPoints:
    """Data `values = readers @ z + noise`, where the level of each block is unknown.

    The first datum of a block sets its level, and the others count by their differences from it.
    """

    def __init__(self, law: Law, readers: Sparse, values: Floats, noise: Floats) -> None:
        self.law, self.readers, self.values, self.noise = law, readers, values, noise
        self.blocks, self.anchors, block = np.unique(
            law.blocks[readers.indices[readers.indptr[:-1]]], return_index=True, return_inverse=True
        )
        identity = sparse.eye_array(len(values), format="csr")
        others = np.setdiff1d(np.arange(len(values)), self.anchors)
        self.differences = identity[others] - identity[self.anchors[block[others]]]
        self.covariance = self.differences @ (self.differences @ law.covariance_of(readers)).T

    def _solve(self, amplitude: float, residuals: Floats) -> Floats:
        noise = self.differences @ sparse.diags_array(self.noise**2) @ self.differences.T
        try:
            factor = linalg.cho_factor(amplitude**2 * self.covariance + noise.toarray())
        except linalg.LinAlgError:
            raise _crowded() from None
        return np.asarray(linalg.cho_solve(factor, self.differences @ residuals))

    def likeliest_amplitude(self) -> float:
        """The amplitude that best explains exact data; 0 if they show no relief."""
        rises = self.differences @ self.values
        if not rises.any():
            return 0.0
        return float(np.sqrt(rises @ self._solve(1.0, self.values) / len(rises)))

    def impose(self, draws: Floats, amplitude: float, rng: np.random.Generator) -> None:
        """Turn flat prior draws of this amplitude into posterior ones, in place."""
        wanted = self.values + self.noise * rng.standard_normal((len(draws), len(self.values)))
        # Rounding in a long solve leaves a small miss, which another round removes.
        for _ in range(_REFINEMENTS):
            if len(self.covariance):
                pulls = self.differences.T @ self._solve(
                    amplitude, wanted.T - self.readers @ draws.T
                )
                draws += amplitude**2 * self.law.covary((self.readers.T @ pulls).T)
                wanted -= self.noise**2 * pulls.T
            levels = np.zeros((len(draws), self.law.blocks.max() + 1))
            levels[:, self.blocks] = (wanted - draws @ self.readers.T)[:, self.anchors]
            draws += levels[:, self.law.blocks]
            miss = np.abs(wanted - draws @ self.readers.T).max()
            if miss <= _MISS * np.ptp(draws) + 8 * np.spacing(np.abs(wanted).max()):
                return
        raise _crowded()
