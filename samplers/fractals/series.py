"""A surface of any spectrum, as a Fourier series with random coefficients.

On a periodic grid that is the definition. Otherwise the short waves come from a larger torus, and
the long ones, which it would repeat, from a quadrature of the spectrum that grows finer towards
frequency 0. What is left there is a tilt.
"""

import math
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from mrf.errors import InputError
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import thread_count, thread_map
from mrf.typing import Floats, Ints, Shape
from samplers.fractals.laws import (
    Roughness,
    StationaryLaw,
    contracted,
    derivative_power,
    signed_lags,
)
from samplers.fractals.spectrum import Spectrum

_LEAST_MARGIN = 32  # cells; this and the next two are set by trial
_WAVES_IN_MARGIN = 2.5  # where the torus takes over from the quadrature
_LONGEST = 100  # sides of the grid: a longer wave is a tilt to within 0.1%
_END = 1.35  # of that frequency: the quadrature's share is then 2e-5
_VALUES_AT_ONCE = 2**17  # they stay in the cache


class _LongWaves(NamedTuple):
    frequencies: list[Floats]
    variances: Floats
    tilt: Floats  # the covariance of the gradient, by the cell


def _quadrature(top: float, side: int, lowest: float) -> tuple[Floats, Floats, Ints]:
    """Nodes and weights on (0, top), and for each node the octaves from the innermost panel."""
    panels = max(math.ceil(top * side), 6)
    octaves = max(math.ceil(math.log2(top / panels / lowest)), 3)
    edges = top / panels * np.r_[0, 2.0 ** np.arange(-octaves, 0), 1 : panels + 1]
    parts = []
    for panel, (low, width) in enumerate(zip(edges, np.diff(edges), strict=False)):
        nodes, weights = np.polynomial.legendre.leggauss(3 if panel < octaves else 5)
        parts.append([low + width * (nodes + 1) / 2, width * weights / 2, 0 * nodes + panel])
    nodes, weights, shells = np.hstack(parts)
    return nodes, weights, shells.astype(np.int64)


def _summed(coefficients: Any, frequencies: list[Floats], places: list[Any]) -> Floats:
    """The real part of a sum of waves, on the product of each axis's places."""
    *first, last = np.argsort([len(axis) for axis in places], kind="stable").tolist()
    for axis in first:
        waves = np.exp(1j * math.tau * np.outer(places[axis], frequencies[axis]))
        coefficients = np.moveaxis(np.tensordot(waves, coefficients, (1, axis)), 0, axis)
    parts = np.moveaxis(np.concatenate([coefficients.real, -coefficients.imag], last), last, 0)
    total = np.empty((len(places[last]), *parts.shape[1:]))
    for start in range(0, len(total), 4096):
        phases = math.tau * np.outer(places[last][start : start + 4096], frequencies[last])
        total[start : start + 4096] = np.tensordot(
            np.hstack([np.cos(phases), np.sin(phases)]), parts, 1
        )
    return np.moveaxis(total, 0, last)


class SeriesLaw(StationaryLaw):
    """The law whose spectrum is `density` up to the grid's Nyquist frequencies.

    On a periodic grid, `phases_only` gives each wave its rms amplitude, and `matched` rescales each
    draw to the expected mean square of its height (0) or gradient (1).
    """

    def __init__(
        self, shape: Shape, density: Spectrum, periodic: bool = False,
        phases_only: bool = False, matched: int | None = None,
    ) -> None:  # fmt: skip
        self.shape, self.density, self.periodic = shape, density, periodic
        self.phases_only, self.matched = phases_only, matched
        # A grain lengthens the short waves' reach.
        stretch = min(density.ratio, 6 if len(shape) < 3 else 1.5) ** 0.75
        share = 2 if len(shape) == 1 else 0.5
        margins = np.maximum(share * np.array(shape), _LEAST_MARGIN * stretch**0.5)
        self._handover = _WAVES_IN_MARGIN * stretch / margins
        padded = (fft.next_fast_len(math.ceil(side), real=True) for side in margins + shape)
        self.torus = shape if periodic else tuple(padded)
        require_memory(
            32 * math.prod(self.torus), f"a fractal of shape {shape}", "ask for a smaller one"
        )
        # Only the waves within the cut-off are held, in the order of a real FFT.
        self._waves = [np.rint(side * fft.fftfreq(side)).astype(int) for side in self.torus[:-1]]
        self._waves.append(np.arange(self.torus[-1] // 2 + 1))
        for axis, highest in enumerate(density.highest * self.torus):
            self._waves[axis] = self._waves[axis][abs(self._waves[axis]) <= highest]
        self._frequencies = [k / side for k, side in zip(self._waves, self.torus, strict=True)]
        self._twice = np.where(2 * self._waves[-1] % self.torus[-1] == 0, 1.0, 2.0)

    def spectrum(self, frequencies: list[Floats]) -> Floats:
        return self.density(frequencies)

    def _long_share(self, frequencies: list[Floats]) -> Floats:
        squares = [(f / edge) ** 2 for f, edge in zip(frequencies, self._handover, strict=True)]
        return np.asarray(np.exp(-(np.minimum(reduce(np.add.outer, squares), 3) ** 4)))

    def _mirror(self, planes: Any) -> Any:
        """Those values at minus the frequencies of the leading axes."""
        axes = tuple(range(len(self.shape) - 1))
        return np.roll(np.flip(planes, axes), 1, axes) if axes else planes

    @cached_property
    def _deviations(self) -> Floats:
        """The rms of each coefficient of the torus."""
        frequencies, rows = list(self._frequencies), None
        if self.density.is_mirrored and len(self.shape) > 1:
            frequencies[0], rows = np.unique(abs(frequencies[0]), return_inverse=True)
        power = np.empty([len(axis) for axis in frequencies])

        def fill(some: slice) -> None:
            axes = [frequencies[0][some], *frequencies[1:]]
            part = self.density(axes) / math.prod(self.torus)
            if not self.periodic:
                part *= 1 - self._long_share(axes)
            np.sqrt(part, out=power[some])

        thread_map(fill, _batches(power))
        power = power if rows is None else power[rows]
        own = power[..., self._twice == 1]  # At the Nyquist frequency a wave has two directions.
        power[..., self._twice == 1] = np.sqrt((own**2 + self._mirror(own) ** 2) / 2)
        return power

    @cached_property
    def _long(self) -> _LongWaves:
        spacing, ndim = self.density.spacing, len(self.shape)
        longest = max((spacing * self.shape).max(), self.density.rolloff or 0) * self.density.ratio
        rules = [
            _quadrature(_END * edge, side, step / longest / _LONGEST)
            for edge, side, step in zip(self._handover, self.shape, spacing, strict=True)
        ]
        both = [(np.r_[-f, f], np.r_[w, w], np.r_[k, k]) for f, w, k in rules[:-1]]
        frequencies, weights, octaves = map(list, zip(*both, rules[-1], strict=True))
        variances = 2 * self.density(frequencies) * self._long_share(frequencies)
        variances *= reduce(np.multiply.outer, weights)
        shells = reduce(np.maximum.outer, octaves)
        variances[shells == 0] = 0
        # The shells within the innermost go on as a geometric series.
        moments = []
        for shell in (1, 2):
            inside = np.nonzero(shells == shell)
            waves = math.tau * np.array([frequencies[axis][inside[axis]] for axis in range(ndim)])
            moments.append(waves * variances[inside] @ waves.T)
        decay = np.trace(moments[0]) / (np.trace(moments[1]) or np.inf)
        if decay >= 1:
            raise InputError(
                "the spectrum rises so steeply to long waves that the slope is infinite; "
                "give a rolloff, or make the surface periodic"
            )
        return _LongWaves(frequencies, variances, moments[0] * decay / (1 - decay))

    def _mean_square(self, variances: Floats, spacing: Floats, order: int) -> float:
        physical = [f / step for f, step in zip(self._frequencies, spacing, strict=True)]
        return derivative_power(variances, physical, order)

    @cached_property
    def _variances(self) -> Floats:
        variances = np.square(self._deviations)
        variances *= self._twice
        return variances

    def roughness(self, spacing: Floats) -> Roughness:
        squares = np.array([self._mean_square(self._variances, spacing, k) for k in range(3)])
        if not self.periodic:
            frequencies, variances, tilt = self._long
            physical = [f / step for f, step in zip(frequencies, spacing, strict=True)]
            squares += [derivative_power(variances, physical, order) for order in range(3)]
            for axes, power in ((self._frequencies, self._variances), (frequencies, variances)):
                means = [np.sinc(f * n) / np.sinc(f) for f, n in zip(axes, self.shape, strict=True)]
                squares[0] -= contracted(power, [mean**2 for mean in means])
            squares[0] += tilt.diagonal() @ (np.square(self.shape) - 1) / 12
            squares[1] += tilt.diagonal() @ spacing**-2.0
        return Roughness(*np.sqrt(squares.clip(0)).tolist())

    def _coefficients(self, rng: np.random.Generator) -> Any:
        deviations = self._deviations
        waves, batches = np.empty(deviations.shape, np.complex128), _batches(deviations)

        def fill(task: tuple[slice, int]) -> None:
            stream = np.random.Generator(np.random.SFC64(task[1]))
            stream.standard_normal(out=waves[task[0]].view(np.float64))

        thread_map(fill, zip(batches, rng.integers(2**63, size=len(batches)).tolist(), strict=True))
        own = waves[..., self._twice == 1]
        waves[..., self._twice == 1] = (own + self._mirror(own).conj()) / math.sqrt(2)
        variances = np.empty(deviations.shape if self.matched is not None else 0)

        def scale(some: slice) -> None:
            part = waves[some]
            part *= deviations[some] / (abs(part) if self.phases_only else math.sqrt(2))
            if self.matched is not None:
                twice = self._twice[some] if part.ndim == 1 else self._twice
                variances[some] = (part.real**2 + part.imag**2) * twice

        thread_map(scale, batches)
        if self.matched is not None:
            wanted, found = (
                self._mean_square(power, self.density.spacing, self.matched)
                for power in (self._variances, variances)
            )
            waves *= math.sqrt(wanted / found)
        return waves

    def _transformed(self, waves: Any, sides: Shape) -> Floats:
        """The first `sides` values of the series on the torus."""
        options = {"norm": "forward", "overwrite_x": True, "workers": thread_count()}
        for axis, (period, side) in enumerate(zip(self.torus[:-1], sides, strict=False)):
            before = (slice(None),) * axis
            if waves.shape[axis] < period:
                held, waves = (
                    waves,
                    np.zeros((*sides[:axis], period, *waves.shape[axis + 1 :]), complex),
                )
                waves[*before, self._waves[axis]] = held
            waves = fft.ifft(waves, axis=axis, **options)[*before, :side]
        return np.asarray(fft.irfft(waves, self.torus[-1], **options)[..., : sides[-1]])

    def draw(self, rng: np.random.Generator) -> Floats:
        surface = self._transformed(self._coefficients(rng), self.shape)
        if not self.periodic:
            frequencies, variances, tilt = self._long
            noise = rng.standard_normal((*variances.shape, 2)).view(np.complex128)[..., 0]
            places = [np.arange(side) for side in self.shape]
            surface = surface + _summed(noise * np.sqrt(variances), frequencies, places)
            slopes = rng.multivariate_normal(
                np.zeros(len(tilt)), tilt, method="eigh", check_valid="ignore"
            )
            surface += reduce(np.add.outer, map(np.multiply, slopes, places))
        return surface.ravel()

    @cached_property
    def by_lag(self) -> Floats:
        covariance = self._transformed(self._deviations**2 + 0j, self.torus)
        if not self.periodic:
            frequencies, variances, tilt = self._long
            lags = [signed_lags(side) for side in self.shape]
            covariance = covariance[np.ix_(*lags)] + _summed(variances + 0j, frequencies, lags)
            mesh = np.ix_(*lags)
            for (one, other), share in np.ndenumerate(tilt):
                covariance -= share / 2 * mesh[one] * mesh[other]
        return np.asarray(covariance.flat[0] - covariance)


def _batches(array: Floats) -> list[slice]:
    rows = max(1, _VALUES_AT_ONCE * len(array) // array.size)
    return [slice(start, start + rows) for start in range(0, len(array), rows)]
