"""An endless surface, of which any window can be drawn alone.

The spectrum is split into octaves. Each is white noise on a lattice of its own under a filter of
finite reach, and is interpolated to the next finer lattice. The noise is a function of the seed
and the place. All is computed in fixed tiles, so a value does not depend, even in its last bit,
on the window that asked for it.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
from scipy import fft, special

from mrf.errors import ConvergenceWarning, InputError
from mrf.typing import Floats
from samplers.fractals.laws import Roughness, derivative_power
from samplers.fractals.spectral import SpectralLaw
from samplers.fractals.spectrum import Spectrum

_OCTAVES = 48  # the longest waves have 2e15 cells, and a tilt stands for longer ones
_HANDOVER, _BLEND = 0.09, 0.3  # cycles a node, and its width in log frequency; set by trial
_REACHES = {1: (32, 128, 512, 2048), 2: (32, 64, 128, 256), 3: (24,)}  # nodes
_TILES = {1: (16384, 1024), 2: (256, 64), 3: (96, 16)}  # of the finest lattice, and the least
_NOISE_TILE = {1: 1024, 2: 128, 3: 32}
_LOST, _MOST_LOST = 1e-3, 0.05  # of an octave's variance, beyond its filter's reach
_TILES_KEPT = 96
_TAPS = 6  # on each side: interpolation is within 0.1% up to 0.22 cycles a node
_BETWEEN = [
    math.prod(
        (0.5 - other) / (node - other) for other in range(1 - _TAPS, _TAPS + 1) if other != node
    )
    for node in range(1, _TAPS + 1)
]


def _doubled(values: Floats) -> Floats:
    """On the lattice of half the step, from node `_TAPS - 1` on, by Lagrange's polynomials."""
    for axis in range(values.ndim):
        values = np.moveaxis(values, axis, 0)
        count = len(values) - 2 * _TAPS + 1
        fine = np.empty((2 * count, *values.shape[1:]))
        fine[::2] = values[_TAPS - 1 :][:count]
        fine[1::2] = sum(
            weight * (values[_TAPS - 1 - k :][:count] + values[_TAPS + k :][:count])
            for k, weight in enumerate(_BETWEEN)
        )
        values = np.moveaxis(fine, 0, axis)
    return values


def _assembled(
    tile: Callable[[tuple[int, ...]], Floats],
    side: int,
    corner: Sequence[int],
    shape: Sequence[int],
) -> Floats:
    """A window of a lattice whose tile i starts at node `i * side`."""
    spans = []
    for start, length in zip(corner, shape, strict=True):
        spans.append([
            (i, slice(low - start, high - start), slice(low - i * side, high - i * side))
            for i in range(start // side, (start + length - 1) // side + 1)
            for low, high in [(max(start, i * side), min(start + length, i * side + side))]
        ])  # fmt: skip
    window = np.empty(shape)
    for parts in itertools.product(*spans):
        index, target, source = zip(*parts, strict=True)
        window[target] = tile(index)[source]
    return window


class EndlessLaw:
    """The filters of each octave. With `plain`, the short waves are those of that law."""

    def __init__(self, density: Spectrum, plain: SpectralLaw | None = None) -> None:
        self.density, self.plain, self.ndim = density, plain, len(density.spacing)
        self.filters: list[Floats] = []
        moments, tilts, lost = [], [], []
        for octave in range(_OCTAVES):
            taps, missing = self._filter(octave)
            self.filters.append(taps)
            sides = [2 * len(taps)] * self.ndim
            power = abs(fft.fftn(taps, sides)) ** 2 / math.prod(sides)
            waves = [fft.fftfreq(side) / 2.0**octave for side in sides]
            physical = [f / step for f, step in zip(waves, density.spacing, strict=True)]
            moments.append([derivative_power(power, physical, order) for order in range(3)])
            mesh = [math.tau * f for f in np.ix_(*waves)]
            tilts.append(
                np.array([[(power * one * other).sum() for one in mesh] for other in mesh])
            )
            lost.append(missing)
            if octave > 8 and moments[-1][0] < 1e-6 * sum(moment[0] for moment in moments):
                break
        #: Without a roll-off the heights grow without bound, and are 0 at the origin.
        self.is_pinned = len(self.filters) == _OCTAVES
        decay = np.trace(tilts[-1]) / (np.trace(tilts[-2]) or np.inf) if self.is_pinned else 0.0
        if decay >= 1:
            raise InputError(
                "the spectrum rises so steeply to long waves that the slope is infinite; "
                "give a rolloff"
            )
        self.tilt = tilts[-1] * decay / (1 - decay)
        self._squares = np.sum(moments, axis=0)
        self._squares[1] += self.tilt.diagonal() @ density.spacing**-2.0
        if (share := np.dot(lost, np.array(moments)[:, 1]) / (self._squares[1] or 1)) > _MOST_LOST:
            warnings.warn(
                f"an endless surface blurs so sharp a spectrum: {share:.0%} of its power moves to "
                "neighbouring waves. Without an origin it is kept",
                ConvergenceWarning,
                stacklevel=2,
            )

    def _power(self, octave: int, frequencies: list[Floats]) -> Floats:
        """An octave's share of the spectrum, by the cycle a node of its own lattice."""
        fine = [f / 2.0**octave for f in frequencies]
        if self.plain is not None and octave < 3:
            power = self.plain.spectrum(fine)
        else:
            power = self.density(fine)
            if self.plain is not None and self.plain.aliasing:
                power += self.plain.aliased_power()
        radii = np.sqrt(reduce(np.add.outer, [f**2 for f in frequencies]))
        logs = np.log(np.maximum(radii, 1e-9) / _HANDOVER)
        share = np.sin(np.pi / 2 * special.ndtr(logs / _BLEND)) ** 2
        if octave:
            share -= np.sin(np.pi / 2 * special.ndtr((logs - math.log(2)) / _BLEND)) ** 2
        return np.asarray(power * share.clip(0) / 2.0 ** (octave * self.ndim))

    def _filter(self, octave: int) -> tuple[Floats, float]:
        """The shortest filter that holds nearly all of the octave, and the share that it lacks."""
        for reach in _REACHES[self.ndim]:
            side = 3 * reach + 1 - reach % 2  # odd, so that no wave is its own mirror image
            power = self._power(
                octave, [*[fft.fftfreq(side)] * (self.ndim - 1), fft.rfftfreq(side)]
            )
            whole, lags = (
                fft.irfftn(np.sqrt(power), [side] * self.ndim),
                np.arange(-reach, reach + 1),
            )
            taper = np.cos(np.pi / 2 * (2 * abs(lags) / (reach + 1) - 1).clip(0)) ** 2
            taps = whole[np.ix_(*[lags] * self.ndim)] * reduce(
                np.multiply.outer, [taper] * self.ndim
            )
            if not taps.any():
                return np.zeros((1,) * self.ndim), 0.0
            kept = np.square(taps).sum() / np.square(whole).sum()
            if kept > 1 - _LOST:
                break
        return taps / math.sqrt(kept), float(1 - kept)

    def roughness(self, spacing: Floats) -> Roughness:
        height, slope, curvature = np.sqrt(self._squares).tolist()
        return Roughness(math.inf if self.is_pinned else height, slope, curvature)


class World:
    """One draw of an `EndlessLaw`. It keeps its latest tiles, so neighbouring windows are quick."""

    def __init__(self, law: EndlessLaw, key: int) -> None:
        self.law, self.key = law, key
        # One cache for all would forget a coarse tile before its last use, again at each octave.
        self._tiles = [
            lru_cache((5 if octave else 2) ** law.ndim)(partial(self._new_tile, octave))
            for octave in range(len(law.filters))
        ]
        self._noise = lru_cache(_TILES_KEPT)(self._new_noise)
        self._response = lru_cache(8)(self._new_response)
        self._levels: dict[int, float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return World, (self.law, self.key)

    def _side(self, octave: int) -> int:
        finest, least = _TILES[self.law.ndim]
        return max(finest >> octave // 2, least, len(self.law.filters[octave]) - 1)

    def _stream(self, *place: int) -> np.random.Generator:
        words = repr((self.key, *place)).encode()  # whole numbers of any size and sign
        return np.random.Generator(np.random.SFC64(int.from_bytes(words)))

    def _new_noise(self, octave: int, index: tuple[int, ...]) -> Floats:
        return self._stream(octave, *index).standard_normal([_NOISE_TILE[len(index)]] * len(index))

    def _new_response(self, octave: int, period: int) -> Any:
        return fft.rfftn(self.law.filters[octave], [period] * self.law.ndim)

    def _new_tile(self, octave: int, index: tuple[int, ...]) -> Floats:
        ndim, side, taps = self.law.ndim, self._side(octave), self.law.filters[octave]
        corner = [i * side - side // 2 for i in index]  # The origin is in the middle of a tile.
        if octave + 1 < len(self.law.filters):
            starts = [start // 2 - _TAPS + 1 for start in corner]
            tile = _doubled(self._window(octave + 1, starts, [side // 2 + 2 * _TAPS - 1] * ndim))
        else:
            slopes = self._stream().multivariate_normal(
                np.zeros(ndim), self.law.tilt, method="eigh", check_valid="ignore"
            )
            places = [2.0**octave * (float(start) + np.arange(side)) for start in corner]
            tile = reduce(np.add.outer, map(np.multiply, slopes, places))
        if taps.any():
            wide, block = side + len(taps) - 1, _NOISE_TILE[ndim]
            starts = [start - len(taps) // 2 + block // 2 for start in corner]
            noise = _assembled(partial(self._noise, octave), block, starts, [wide] * ndim)
            period = fft.next_fast_len(wide, real=True)
            waves = fft.rfftn(noise, [period] * ndim) * self._response(octave, period)
            tile += fft.irfftn(waves, [period] * ndim)[(slice(len(taps) - 1, wide),) * ndim]
        if self.law.is_pinned:
            # Octave by octave, so that the long waves' heights do not take the short ones' digits.
            if not any(index):
                self._levels[octave] = float(tile[(side // 2,) * ndim])
            elif octave not in self._levels:
                self._tiles[octave]((0,) * ndim)
            tile -= self._levels[octave]
        return tile

    def _window(self, octave: int, corner: Sequence[int], shape: Sequence[int]) -> Floats:
        side = self._side(octave)
        return _assembled(self._tiles[octave], side, [start + side // 2 for start in corner], shape)

    def window(self, corner: Sequence[int], shape: Sequence[int]) -> Floats:
        """The heights from the node `corner` on."""
        return self._window(0, corner, shape)
