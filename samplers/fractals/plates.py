"""A fractal with faults, creases or holes, as a sum of independent plates under tension.

No single sparse field has a power-law spectrum between the membrane's and the thin plate's. In
the plane, a positive sum of the spectra 1 / (L (L + t)), where L is the Laplacian's symbol and the
tensions t are spread geometrically, comes close to one. Each term is an ordinary
controlled-continuity field, so it can be cut and folded.
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse

from mrf.domain.cuts import Lines
from mrf.domain.differences import blocks
from mrf.domain.domain import Domain
from mrf.errors import TooLargeError
from mrf.linalg import Analysis, Cholesky
from mrf.priors.smoothness import controlled_continuity
from mrf.runtime.memory import usable_bytes
from mrf.runtime.progress import progress
from mrf.typing import Floats, Shape, Sparse
from samplers.fractals.spectral import SpectralLaw

_TENSION_RATIO = 30  # between layers; set by trial
_HIGHEST_TENSION = 0.5  # set by trial
_SHORT_WAVES = 0.15  # cycles a cell; set by trial
_LONGEST_SIDE = 4200  # beyond it, the slackest plate's precision is singular to rounding
_VALUES_AT_ONCE = 2**24  # 128 MB of temporaries


def _candidates(shape: Shape, hurst: float) -> list[list[float]]:
    """The roots of each layer's polynomial in L. The first layer is white noise."""
    # This tension gives the slackest plate the tilt that waves longer than the grid would.
    slackest = 8 * math.pi * (1 - hurst) / max(*shape, 16) ** 2
    steps = math.ceil(math.log(_HIGHEST_TENSION / slackest, _TENSION_RATIO))
    tensions = np.geomspace(slackest, _HIGHEST_TENSION, steps + 1).tolist()
    base = [0.0, slackest][: int(hurst + len(shape) / 2)]
    return [[], *([[0.0]] if len(base) != 1 else []), *([base] if base else [])] + [
        [*base, tension] for tension in tensions
    ]


def mixture(shape: Shape, hurst: float) -> list[Floats]:
    """The weights, by order, of layers whose spectra add up to that of `SpectralLaw`."""
    from scipy.optimize import nnls

    axis = np.r_[0, np.geomspace(0.5 / max(*shape, 16), 0.5, 24)]
    axes = [axis] * len(shape)
    target = SpectralLaw(shape, hurst).spectrum(axes).ravel()[1:]
    symbol = reduce(np.add.outer, [4 * np.sin(np.pi * axis) ** 2] * len(shape)).ravel()[1:]
    radius = np.sqrt(reduce(np.add.outer, [axis**2] * len(shape))).ravel()[1:]
    octave = np.log2(radius / radius.min()).astype(int)
    emphasis = np.bincount(octave)[octave] ** -0.5  # each octave counts once
    # A lattice cannot follow a steep law to the shortest waves, and must not bend the rest to try.
    emphasis /= 1 + (radius / _SHORT_WAVES) ** 4
    polynomials = [
        np.atleast_1d(np.poly(np.negative(roots))) for roots in _candidates(shape, hurst)
    ]
    shares = np.transpose([emphasis / np.polyval(poly, symbol) / target for poly in polynomials])
    sizes = np.linalg.norm(shares, axis=0)
    amounts = nnls(shares / sizes, emphasis)[0] / sizes
    return [
        poly[::-1] / amount for poly, amount in zip(polynomials, amounts, strict=True) if amount
    ]


class PlateLaw:
    """Nearly the law of `SpectralLaw` away from the domain's faults and mask, and the `creases`."""

    def __init__(self, domain: Domain, hurst: float, creases: Lines | None = None) -> None:
        shape = domain.shape
        if max(shape) > _LONGEST_SIDE:
            raise TooLargeError(
                f"a fractal with faults, creases or a mask can be {_LONGEST_SIDE} nodes long, "
                f"not {max(shape)}"
            )
        self.domain, self.creases, self.layers = domain, creases, mixture(shape, hurst)
        self.blocks = blocks(domain)
        self._kept: dict[int, Cholesky] = {}

    def _factor(self, weights: Floats) -> tuple[Cholesky, float]:
        precision = controlled_continuity(
            self.domain, weights.tolist(), creases=self.creases
        ).precision
        # Pinning one node of each block fixes its level, and leaves its differences alone.
        pinned = np.zeros(len(self.blocks))
        pinned[np.unique(self.blocks, return_index=True)[1]] = 0 if weights[0] else weights.sum()
        pinned[precision.diagonal() == 0] = weights.sum()
        precision = precision + sparse.diags_array(pinned)
        analysis = Analysis(precision, self.domain)
        return Cholesky(precision, analysis), analysis.bytes_needed

    def _factors(self, label: str, keep: bool) -> Iterator[Cholesky]:
        with progress(label, len(self.layers)) as advance:
            for index, weights in enumerate(self.layers):
                if index in self._kept:
                    yield self._kept[index]
                else:
                    factor, size = self._factor(weights)
                    if keep and size * (len(self._kept) + 2) < usable_bytes() / 2:
                        self._kept[index] = factor
                    yield factor
                    del factor
                advance(1)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Flat draws, with each block at an arbitrary level."""
        total = np.zeros((count, len(self.blocks)))
        for factor in self._factors("Drawing layers", keep=False):
            total += factor.correlate(rng.standard_normal(total.shape).T).T
        return total

    def covariance_of(self, functionals: Sparse) -> Floats:
        """The covariance of `functionals @ z`, right for combinations that ignore the levels."""
        count, size = functionals.shape
        covariance, batch = np.zeros((count, count)), max(1, _VALUES_AT_ONCE // size)
        for factor in self._factors("Relating control points", keep=True):
            for start in range(0, count, batch):
                some = slice(start, start + batch)
                covariance[:, some] += functionals @ factor.solve(functionals[some].toarray().T)
        return covariance

    def covary(self, loads: Floats) -> Floats:
        """That covariance between all nodes, times each row of `loads`."""
        total = np.zeros(loads.shape)
        for factor in self._factors("Meeting control points", keep=True):
            total += factor.solve(loads.T).T
        return total
