"""The slip along a fault that ends within the grid, and the fold along a crease.

No single sparse field has a power-law spectrum between the membrane's and the thin plate's. In
the plane, a positive sum of the spectra 1 / (L (L + t)), where L is the Laplacian's symbol and the
tensions t are spread geometrically, comes close to one. Each term is an ordinary
controlled-continuity field, so it can be cut and folded.

A cut plate is a whole one plus an independent displacement, which dies away from the cut. Only that
displacement is taken from the plates, so their free edges and their errors stay out of the rest.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from mrf.domain.cuts import Lines
from mrf.domain.domain import Domain
from mrf.errors import TooLargeError
from mrf.linalg import Analysis, Cholesky
from mrf.priors.smoothness import controlled_continuity
from mrf.runtime.memory import usable_bytes
from mrf.runtime.progress import progress
from mrf.typing import Floats, Ints, Shape, Sparse
from samplers.fractals.laws import FractalLaw, StationaryLaw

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


def mixture(law: StationaryLaw, hurst: float, levels_off: bool) -> list[Floats]:
    """The weights, by order, of layers whose spectra add up to the law's."""
    from scipy.optimize import nnls

    shape = law.shape
    axis = np.r_[0, np.geomspace(0.5 / max(*shape, 16), 0.5, 24)]
    axes = [axis] * len(shape)
    target = law.spectrum(axes).ravel()[1:]
    symbol = reduce(np.add.outer, [4 * np.sin(np.pi * axis) ** 2] * len(shape)).ravel()[1:]
    radius = np.sqrt(reduce(np.add.outer, [axis**2] * len(shape))).ravel()[1:]
    octave = np.log2(radius / radius.min()).astype(int)
    emphasis = np.bincount(octave)[octave] ** -0.5  # each octave counts once
    # A lattice cannot follow a steep law to the shortest waves, and must not bend the rest to try.
    emphasis /= 1 + (radius / _SHORT_WAVES) ** 4
    emphasis *= target > 0
    target[target == 0] = 1
    candidates = _candidates(shape, min(hurst, 0.99))
    if levels_off:
        candidates += [[t] * order for t in np.geomspace(symbol.min(), 4, 8) for order in (1, 2)]
    polynomials = [np.atleast_1d(np.poly(np.negative(roots))) for roots in candidates]
    shares = np.transpose([emphasis / np.polyval(poly, symbol) / target for poly in polynomials])
    sizes = np.linalg.norm(shares, axis=0) + np.finfo(float).tiny
    amounts = nnls(shares / sizes, emphasis)[0] / sizes
    return [
        poly[::-1] / amount
        for poly, amount in zip(polynomials, amounts, strict=True)
        if amount and len(poly) > 1
    ]


class PlateLaw:
    """`law`, which knows the faults of `whole`, with those of `cut` and the `creases` too."""

    def __init__(
        self,
        law: FractalLaw,
        layers: list[Floats],
        whole: Domain,
        cut: Domain,
        creases: Lines | None,
    ) -> None:
        if max(cut.shape) > _LONGEST_SIDE:
            raise TooLargeError(
                f"a fractal with creases, or faults that end within it, can be {_LONGEST_SIDE} "
                f"nodes long, not {max(cut.shape)}"
            )
        self.law, self.layers, self.whole, self.cut, self.creases = law, layers, whole, cut, creases
        self.blocks = law.blocks
        self._kept: dict[int, tuple[Cholesky, Sparse, Cholesky]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _plates(self) -> Iterator[tuple[Cholesky, Sparse, Cholesky]]:
        """For each layer: the whole plate, the stiffness that cuts remove, and the cut plate."""
        with progress("Cutting layers", len(self.layers)) as advance:
            for index, weights in enumerate(self.layers):
                if (plates := self._kept.get(index)) is None:
                    whole = controlled_continuity(self.whole, weights.tolist()).precision
                    cut = controlled_continuity(
                        self.cut, weights.tolist(), creases=self.creases
                    ).precision
                    # A pin in each block fixes its level, and leaves its differences alone.
                    pinned = np.zeros(len(self.blocks))
                    pinned[np.unique(self.blocks, return_index=True)[1]] = (
                        0 if weights[0] else weights.sum()
                    )
                    pinned[cut.diagonal() == 0] = weights.sum()
                    both = [part + sparse.diags_array(pinned) for part in (whole, cut)]
                    analyses = Analysis(both[0], self.whole), Analysis(both[1], self.cut)
                    first, second = map(Cholesky, both, analyses)
                    plates = first, whole - cut, second
                    if 2 * analyses[0].bytes_needed * (len(self._kept) + 2) < usable_bytes() / 2:
                        self._kept[index] = plates
                yield plates
                advance(1)

    def draw(self, rng: np.random.Generator) -> Floats:
        total = self.law.draw(rng)
        for whole, removed, cut in self._plates():
            total += whole.solve(removed @ cut.correlate(rng.standard_normal(total.size)))
        return total

    def _of_slip(self, loads: Floats) -> Floats:
        total = np.zeros(loads.shape)
        for whole, removed, cut in self._plates():
            total += whole.solve(removed @ cut.solve(removed @ whole.solve(loads.T))).T
        return total

    def covariance_of(self, functionals: Sparse) -> Floats:
        covariance = self.law.covariance_of(functionals)
        batch = max(1, _VALUES_AT_ONCE // functionals.shape[1])
        for start in range(0, len(covariance), batch):
            some = slice(start, start + batch)
            covariance[:, some] += functionals @ self._of_slip(functionals[some].toarray()).T
        return covariance

    def covary(self, loads: Floats) -> Floats:
        return self.law.covary(loads) + self._of_slip(loads)

    def nearly(self, one: Ints, other: Ints) -> Floats:
        return self.law.nearly(one, other)
