"""Heights that are not Gaussian, with the spectrum kept.

Two steps alternate (Schreiber and Schmitz, 1996): the wanted heights are handed out by rank, and
the waves get their amplitudes back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from mrf.errors import InputError
from mrf.metrology.moments import shape_moments
from mrf.runtime.threads import thread_count
from mrf.typing import Floats, Ints, Shape

_MOST_ROUNDS = 200
_CLOSE = 0.002  # standard deviations, rms, between the two steps
_STALLED = 0.995  # of the last round's distance
_OVERSHOOT = 1.8  # set by trial
_BINS_AN_OCTAVE = 6
_LONGEST = 4  # half waves across the grid
_TAIL = 1000  # quantiles on each side that the fit takes one by one


class Closeness(NamedTuple):
    """A draw's skewness and kurtosis, and how far its histogram and spectrum are from those wanted.

    `histogram` is the rms distance between quantiles, in standard deviations. `spectrum` is the
    largest relative error of the power in an octave, or the loss of mean square curvature.
    """

    skewness: float
    kurtosis: float
    histogram: float
    spectrum: float


def johnson_heights(count: int, skewness: float, kurtosis: float) -> Floats:
    """Sorted heights with these moments, from Johnson's bounded or unbounded family."""
    from scipy.optimize import least_squares

    if not kurtosis > 1 + skewness**2:
        raise InputError(
            f"no heights have skewness {skewness:g} and kurtosis {kurtosis:g}: the kurtosis, "
            f"which is 3 for a Gaussian, must be above 1 + skewness^2 = {1 + skewness**2:g}"
        )
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    ends = np.arange(min(_TAIL, count))
    starts = np.unique(
        np.r_[ends, count - 1 - ends, np.linspace(0, count - 1, 4 * _TAIL).astype(int)]
    )
    sizes = np.diff(starts, append=count)
    few = np.add.reduceat(normal, starts) / sizes

    def misfit(guess: Floats, family: Callable[[Floats], Floats]) -> list[float]:
        found = shape_moments(family(math.exp(guess[0]) * few - guess[1]), sizes)
        return [found[0] - abs(skewness), math.log(found[1] / kurtosis)]

    families = (special.expit, 1.0), (np.sinh, -0.5)
    fits = [
        least_squares(
            misfit, (-0.5, shift), bounds=((-6, -40), (4, 40)), args=(family,), xtol=1e-12
        )
        for family, shift in families
    ]
    fit, (family, _) = min(zip(fits, families, strict=True), key=lambda pair: pair[0].cost)
    if not fit.cost < 1e-5:
        raise InputError(
            f"{count:,} heights cannot have skewness {skewness:g} and kurtosis {kurtosis:g}; "
            "use a larger grid"
        )
    heights: Floats = family(math.exp(fit.x[0]) * normal - fit.x[1])
    return heights if skewness >= 0 else -heights[::-1]


def resampled(heights: Floats, count: int) -> Floats:
    """`count` sorted heights with the histogram of these."""
    known = np.sort(heights[np.isfinite(heights)])
    if not known.size or known[0] == known[-1]:
        raise InputError("a histogram needs two or more different heights")
    return known[((np.arange(count) + 0.5) * known.size / count).astype(np.int64)]


def _bins(frequencies: list[Floats], longest: int = 0) -> Ints:
    """Labels of waves that are alike in length and direction."""
    numbers = [np.rint(abs(f) / (abs(f[1]) if len(f) > 1 else 1)) for f in frequencies]
    steps = [np.ceil(_BINS_AN_OCTAVE * np.log2(1 + number)).astype(int) for number in numbers]
    labels = np.ravel_multi_index(np.ix_(*steps), [step.max() + 1 for step in steps])
    # A cosine has no phase to change, so the few longest must be free to trade power.
    squares = reduce(np.add.outer, [number**2 for number in numbers])
    return np.asarray(np.where(squares < longest**2, squares > 0, labels + 2))


def _bending(surface: Floats) -> float:
    """The mean square of the Laplacian, away from the edges."""
    return float(np.mean(ndimage.laplace(surface)[(slice(1, -1),) * surface.ndim] ** 2))


@dataclass(frozen=True, eq=False)
class Heights:
    """Sorted `values` for the nodes of a grid. Either they are met exactly, or the spectrum is.

    `relief` is an rms height to meet too, by changing most the waves that hold most of it.
    """

    shape: Shape
    values: Floats
    periodic: bool
    are_exact: bool
    relief: float | None = None

    def _waves(self, surface: Floats) -> Any:
        # Cosines suit a surface whose edges do not meet.
        return (fft.rfftn if self.periodic else fft.dctn)(surface, workers=thread_count())

    def _at_relief(self, surface: Floats, bins: Ints) -> Floats:
        """Gaussian waves of power P, given their sum, have about the power P / (1 - c P)."""
        from scipy.optimize import brentq

        waves, wanted = self._waves(surface), float(self.relief or 0)
        power = np.bincount(bins.ravel(), abs(waves.ravel()) ** 2) / np.bincount(bins.ravel()).clip(
            1
        )
        inverse = fft.irfftn if self.periodic else fft.idctn

        def tilted(log_room: float) -> Floats:
            gains = (1 + math.expm1(log_room) * power / power.max()) ** -0.5
            return np.asarray(inverse(waves * gains[bins], s=self.shape, workers=thread_count()))

        def excess(log_room: float) -> float:
            return math.log(tilted(log_room).std() / wanted)

        return tilted(brentq(excess, -30, 60, xtol=1e-9))

    def imposed(self, gaussian: Floats) -> tuple[Floats, Closeness]:
        """A flat draw with its spectrum and variance, mean 0, and the shape of this histogram."""
        surface = (gaussian - gaussian.mean()).reshape(self.shape)
        axes = [np.arange(side) / (2 * side) for side in self.shape]
        if self.periodic:
            axes = [*map(fft.fftfreq, self.shape[:-1]), fft.rfftfreq(self.shape[-1])]
        if self.relief:
            surface = self._at_relief(surface, _bins(axes))
        spread, wanted = surface.std(), abs(self._waves(surface)) ** 2
        values = (self.values - self.values.mean()) * (spread / self.values.std())
        bins = None if self.periodic else _bins(axes, _LONGEST)

        def pooled(power: Floats) -> Any:
            return power if bins is None else np.bincount(bins.ravel(), power.ravel())

        inverse, goal = fft.irfftn if self.periodic else fft.idctn, pooled(wanted)
        first, ranked, last = surface, np.empty(self.shape), math.inf
        for turn in range(_MOST_ROUNDS + 1):
            ranked.ravel()[np.argsort(surface, axis=None)] = values
            distance = float(np.sqrt(np.mean((ranked - surface) ** 2)) / spread)
            stalled = turn > 20 and distance > _STALLED * last
            if distance < _CLOSE or stalled or turn == _MOST_ROUNDS:
                break
            last, waves = distance, self._waves(surface + _OVERSHOOT * (ranked - surface))
            gains = np.sqrt(goal / np.maximum(pooled(abs(waves) ** 2), 1e-60 * goal.max()))
            waves *= gains if bins is None else gains[bins]
            surface = inverse(waves, s=self.shape, workers=thread_count())
        surface = ranked if self.are_exact else surface
        squares = reduce(np.add.outer, [f**2 for f in axes]).ravel()[1:]
        octaves = (np.log2(squares / squares.min()) / 2).astype(int)
        if bins is not None:
            octaves = octaves.clip(octaves[bins.ravel()[1:] == 1].max())
        had, has = (
            np.bincount(octaves, p.ravel()[1:]) for p in (wanted, abs(self._waves(surface)) ** 2)
        )
        held = had > 1e-6 * had.max()
        error = float(abs(has[held] / had[held] - 1).max())
        # Cosines take a steep edge for short waves, which the inside may then lack.
        if not self.periodic and min(self.shape) > 2:
            error = max(error, 1 - _bending(surface) / _bending(first))
        return surface.ravel(), Closeness(
            *shape_moments(surface), 0.0 if self.are_exact else distance, error
        )
