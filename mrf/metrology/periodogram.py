"""The power of each wave of a surface, and its means over rings.

Unless the surface is periodic, this is the periodogram of its differences: they have little power
in long waves to leak, no tilt, and a step is just a few missing ones. For missing ones, the
autocovariance is divided by that of the gaps (Parzen, 1963).
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft

from mrf.metrology.moments import real_frequencies
from mrf.runtime.threads import thread_count
from mrf.typing import Floats

_RINGS_AN_OCTAVE = 12
_GAP_BLUR = 1 / 24  # of a side: larger gaps shape the window, and smaller ones are divided out
_MOST_GAIN = 30.0  # of a lag at which few pairs are left
_GRAIN_ROUNDS, _WAVES_FOR_GRAIN, _MOST_RATIO = 25, 60_000, 50.0


class Rings(NamedTuple):
    """Mean frequency and power, the number of independent waves, and the power that gaps leak."""

    frequencies: Floats
    power: Floats
    counts: Floats
    leak: Floats


def _evenness(differences: list[Floats], taper: Floats) -> float:
    """The mean squared bend of the whole surface, over that of the middle which the taper sees."""
    whole = middle = 0.0
    for axis, along in enumerate(differences):
        squares = np.diff(along[*map(slice, taper.shape)], axis=axis) ** 2
        if (known := np.isfinite(squares)).any():
            whole += squares[known].mean()
            middle += np.average(
                squares[known], weights=taper[*map(slice, known.shape)][known] ** 2
            )
    return float(whole / middle) if middle else 1.0


@dataclass(frozen=True)
class Periodogram:
    """On the grid of a real FFT. `share` of the waves count as independent."""

    axes: list[Floats]
    power: Floats
    leak: Floats | None
    share: float

    @classmethod
    def of_periodic(cls, heights: Floats, spacing: Floats) -> "Periodogram":
        power = abs(fft.rfftn(heights - heights.mean(), workers=thread_count())) ** 2
        axes = [f / step for f, step in zip(real_frequencies(heights.shape), spacing, strict=True)]
        return cls(axes, power * (spacing.prod() / heights.size), None, 1.0)

    @classmethod
    def of_differences(cls, differences: list[Floats], spacing: Floats) -> "Periodogram":
        shape = tuple(along.shape[axis] for axis, along in enumerate(differences))
        ends = [np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) / n for n in shape]
        taper = reduce(
            np.multiply.outer, [np.sin(math.tau * np.minimum(end, 0.25)) ** 2 for end in ends]
        )
        frequencies, workers = real_frequencies(shape), thread_count()

        def squared(values: Floats) -> Floats:
            return np.asarray(abs(fft.rfftn(values, workers=workers)) ** 2)

        def by_lag(power: Floats) -> Floats:
            return np.asarray(fft.irfftn(power, shape, workers=workers))

        power, leak, share = 0.0 * squared(taper), None, 1.0
        for along in differences:
            along = along[*map(slice, shape)]
            known, window = np.isfinite(along), taper
            along, weights = np.nan_to_num(along), taper * known
            seen = part = squared(weights * (along - np.average(along, weights=weights)))
            if not known.all():
                blur = [
                    np.exp(-2 * (np.pi * _GAP_BLUR * n * f) ** 2)
                    for n, f in zip(shape, frequencies, strict=True)
                ]
                window = by_lag(fft.rfftn(weights) * reduce(np.multiply.outer, blur)).clip(0)
                wanted, pairs = by_lag(squared(window)), by_lag(squared(weights))
                gains = wanted / np.maximum(pairs, wanted / _MOST_GAIN + 1e-9 * wanted.flat[0])
                part = fft.rfftn(by_lag(seen) * gains, workers=workers).real
                leak = (0 if leak is None else leak) + (seen - part) / np.square(window).sum()
            power += part / np.square(window).sum()
            share = min(share, np.mean(window**2) ** 2 / np.mean(np.square(window**2)))
        evenness = _evenness(differences, taper)
        response = (
            reduce(np.add.outer, [4 * np.sin(np.pi * f) ** 2 for f in frequencies]) / spacing.prod()
        )
        response /= evenness
        response.flat[0] = np.inf
        axes = [f / step for f, step in zip(frequencies, spacing, strict=True)]
        return cls(axes, power / response, None if leak is None else leak / response, share)

    def radii(self, metric: Floats | None = None) -> Floats:
        """The root of f' metric f for each wave."""
        mesh, metric = np.ix_(*self.axes), np.eye(len(self.axes)) if metric is None else metric
        squares = np.zeros(self.power.shape)
        for (one, other), weight in np.ndenumerate(metric):
            if weight:
                squares += weight * mesh[one] * mesh[other]
        return np.sqrt(squares)

    def _waves(self) -> Floats:
        """How many independent complex coefficients each stands for."""
        return np.broadcast_to(np.where(self.axes[-1] == 0, 0.5, 1.0), self.power.shape)

    def rings(self, metric: Floats | None = None) -> Rings:
        radii, waves = self.radii(metric).ravel()[1:], self._waves().ravel()[1:]
        logs = np.log2(radii / radii.min())
        ring = (_RINGS_AN_OCTAVE * logs + 1e-6).astype(int)
        counts = np.bincount(ring, waves)

        def mean(values: Floats) -> Floats:
            return np.asarray(np.bincount(ring, values * waves)[counts > 0] / counts[counts > 0])

        power = mean(self.power.ravel()[1:])
        leak = 0 * power if self.leak is None else mean(self.leak.ravel()[1:])
        return Rings(
            radii.min() * 2 ** mean(logs), power, np.asarray(self.share * counts[counts > 0]), leak
        )

    def grain(self, highest: float) -> tuple[Floats, float]:
        """The metric in which the slopes of waves up to `highest` favour no direction.

        Its least eigenvalue is 1. The second result is the standard error of the log of its ratio.
        """
        ndim, radii = len(self.axes), self.radii()
        inside = np.flatnonzero((radii > 0) & (radii < highest))
        if ndim == 1 or inside.size < 8 * ndim:
            return np.eye(ndim), math.inf
        # Long waves are few, and may hold all the power; short ones are thinned.
        thinning = np.ceil(inside.size / _WAVES_FOR_GRAIN * (radii.flat[inside] / highest) ** ndim)
        kept = np.random.default_rng(0).random(inside.size) * thinning < 1
        index = np.unravel_index(inside[kept], radii.shape)
        waves = (
            np.array([axis[places] for axis, places in zip(self.axes, index, strict=True)])
            / highest
        )
        power, stretch = (self.power * self._waves())[index] * thinning[kept], np.eye(ndim)
        for _ in range(_GRAIN_ROUNDS):
            moved = stretch @ waves
            lengths = np.square(moved).sum(axis=0)
            weights = power * (1 - lengths.clip(max=1) ** 2)
            spreads, turns = np.linalg.eigh(moved * weights @ moved.T)
            if not spreads[-1] > 0:
                return np.eye(ndim), math.inf
            stretch = turns * (spreads / spreads[-1]).clip(1e-2) ** -0.5 @ turns.T @ stretch
            _, sizes, turns = np.linalg.svd(stretch)
            stretch = turns.T * (sizes / sizes[-1]).clip(max=_MOST_RATIO) @ turns
        shares = weights * lengths
        return stretch @ stretch, math.sqrt(np.square(shares).sum() / self.share) / abs(
            shares.sum()
        )
