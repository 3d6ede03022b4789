"""Roughness that varies from place to place.

Multiplying heights by an amplitude would raise a cliff wherever it changes. So the steps between
neighbours are multiplied instead, and the surface is the membrane that follows them best. It is
stiffest where the ground is smoothest: plains keep their law, and mountains rise from them.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrf.domain.differences import gram, grid_links
from mrf.domain.domain import Domain
from mrf.linalg import Analysis, Cholesky
from mrf.typing import Floats, Ints, Sparse
from samplers.fractals.laws import FractalLaw

_HURST_STEP = 0.1  # an even mix of two such laws is within 4% of the one between, to 64 cells
_TYPICAL_LAG = 16  # cells, at which the roughness of two places is compared
_FLATTEST = 1e-3  # of the roughest place: bounds the contrast of the membrane's weights
_VALUES_AT_ONCE = 2**24


def hurst_shares(hurst: Floats) -> dict[float, Floats]:
    """A few exponents, each with its share of the variance at every node."""
    knots = np.unique(hurst)
    needed = math.ceil(np.ptp(knots) / _HURST_STEP - 1e-9) + 1
    if len(knots) > max(needed, 4):
        knots = np.linspace(knots[0], knots[-1], max(needed, 2))
    shares = {float(knot): np.interp(hurst, knots, knots == knot) for knot in knots}
    return {knot: share for knot, share in shares.items() if share.any()}


class VaryingLaw:
    """Independent `laws`, whose steps count by the root of `shares` times the `amplitude`."""

    def __init__(
        self,
        domain: Domain,
        laws: list[FractalLaw],
        shares: list[Floats],
        amplitude: Floats,
        hurst: Floats,
    ) -> None:
        self.domain, self.laws, self.blocks = domain, laws, laws[0].blocks
        self._links = sparse.csr_array(grid_links(domain).sign())
        ends = self._links.indices.reshape(-1, 2).T
        size = (amplitude * _TYPICAL_LAG**hurst).ravel()
        self._weights = np.maximum(size[ends].mean(axis=0) / size.max(), _FLATTEST) ** -2.0
        gains = [(amplitude * np.sqrt(share)).ravel() for share in shares]
        self._gains = [self._weights * gain[ends].mean(axis=0) for gain in gains]
        self._typical = float(np.mean(amplitude**2))
        self._stiffest = np.lexsort((size, self.blocks))[
            np.r_[0, np.bincount(self.blocks).cumsum()[:-1]]
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_membrane"}

    @cached_property
    def _membrane(self) -> Cholesky:
        pinned = np.zeros(self.blocks.size)
        pinned[self._stiffest] = self._weights.max(initial=1)
        precision = gram(self._links, self._weights) + sparse.diags_array(pinned)
        return Cholesky(precision, Analysis(precision, self.domain))

    def draw(self, rng: np.random.Generator) -> Floats:
        parts = zip(self.laws, self._gains, strict=True)
        steps = sum(gain * (self._links @ law.draw(rng)) for law, gain in parts)
        return self._membrane.solve(self._links.T @ steps)

    def covary(self, loads: Floats) -> Floats:
        steps = self._membrane.solve(loads.T).T @ self._links.T
        total = np.zeros(steps.shape)
        for law, gain in zip(self.laws, self._gains, strict=True):
            total += gain * (law.covary((gain * steps) @ self._links) @ self._links.T)
        return self._membrane.solve((total @ self._links).T).T

    def covariance_of(self, functionals: Sparse) -> Floats:
        count, size = functionals.shape
        batch = max(1, _VALUES_AT_ONCE // (4 * size))
        rows = (functionals[start : start + batch].toarray() for start in range(0, count, batch))
        return np.vstack([self.covary(some) @ functionals.T for some in rows])

    def nearly(self, one: Ints, other: Ints) -> Floats:
        return self._typical * self.laws[len(self.laws) // 2].nearly(one, other)
