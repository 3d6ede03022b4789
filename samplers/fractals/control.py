"""Make draws pass through control points, by adding the kriged residual of each."""

from typing import Protocol

import numpy as np

from mrf.errors import InputError, NotPositiveDefiniteError
from mrf.gaussian.kriging import Kriging
from mrf.typing import Floats, Ints, Sparse

_MISS = 1e-7  # of the relief: passing through a point, to single precision
_REFINEMENTS = 4  # set by trial


class FractalLaw(Protocol):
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

    def __init__(self, law: FractalLaw, readers: Sparse, values: Floats, noise: Floats) -> None:
        self.law, self.readers, self.values, self.noise = law, readers, values, noise
        self.blocks, first, block = np.unique(
            law.blocks[readers.indices[readers.indptr[:-1]]], return_index=True, return_inverse=True
        )
        self.anchors, self.covariance = first[block], law.covariance_of(readers)

    def _kriging(self, amplitude: float) -> Kriging:
        try:
            return Kriging(amplitude**2 * self.covariance + np.diag(self.noise**2), self.anchors)
        except NotPositiveDefiniteError:
            raise _crowded() from None

    def likeliest_amplitude(self) -> float:
        """The amplitude that best explains exact data; 0 if they show no relief."""
        if (self.values == self.values[self.anchors]).all():
            return 0.0
        white = self._kriging(1.0).whitened(self.values[None])
        return float(np.linalg.norm(white) / np.sqrt(white.size - self.blocks.size))

    def impose(self, draws: Floats, amplitude: float, rng: np.random.Generator) -> None:
        """Turn flat prior draws of this amplitude into posterior ones, in place."""
        wanted = self.values + self.noise * rng.standard_normal((len(draws), len(self.values)))
        kriging, pivots = self._kriging(amplitude), np.unique(self.anchors)
        own_blocks = self.law.blocks[self.readers.indices[self.readers.indptr[pivots]]]
        # Rounding in a long solve leaves a small miss, which another round removes.
        for _ in range(_REFINEMENTS):
            weights = kriging.weights(wanted - draws @ self.readers.T)[0]
            if weights.any():
                draws += amplitude**2 * self.law.covary(weights @ self.readers)
                wanted -= self.noise**2 * weights
            levels = np.zeros((len(draws), self.law.blocks.max() + 1))
            levels[:, own_blocks] = (wanted - draws @ self.readers.T)[:, pivots]
            draws += levels[:, self.law.blocks]
            miss = np.abs(wanted - draws @ self.readers.T).max()
            if miss <= _MISS * np.ptp(draws) + 8 * np.spacing(np.abs(wanted).max()):
                return
        raise _crowded()
