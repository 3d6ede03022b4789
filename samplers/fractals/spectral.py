"""Fractional Brownian motion on a plain grid, with no wrap-around and no preferred direction.

A power-law variogram is a sum over scales of Gaussian ones,

    |h|^2H / 2 = 2^H H / Gamma(1 - H) * integral of (1 - exp(-|h|^2 / 2s^2)) s^2H dlog(s),

so the surface is a sum of independent layers, each smooth at its own scale s and separable by
axis. Fine layers have a short reach, and are drawn together by one FFT on a slightly larger
torus. Coarse layers, which a torus would distort, are blurred noise on a few knots. The layers
far finer than a cell add up to white noise, and those far coarser than the grid to a tilt.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import fft

from mrf.metrology.power_law import ALIAS_FREE
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import serial_blas, thread_count
from mrf.typing import Floats, Shape
from samplers.fractals.laws import (
    Roughness,
    StationaryLaw,
    contracted,
    derivative_power,
    signed_lags,
)

_STEP = 0.4  # between layers, in log scale: the spectrum ripples by under 0.1%
_FINEST = 0.15  # cells: the layer's correlation between neighbours is 2e-10, so it is white
_COARSEST = 12  # sides of the grid: the variogram is then within 0.2% of a tilt's
_REACH = 4.5  # scales, beyond which a layer's correlation is below 1e-4
_LEAST_MARGIN = 24  # cells; set by trial
_KNOT_GAP = 0.6  # scales: the variance ripples by 2 exp(-pi^2 / 2 gap^2), or 2e-6
_KNOTS_BEYOND = 5  # on each side of the nodes: the rest hold under 1e-8 of the variance
_ROWS_AT_ONCE = 2048  # bounds temporary memory


def _outer_sum(weights: Floats, factors: Sequence[Floats]) -> Floats:
    """The sum over layers j of `weights[j]` times the outer product of each `factor[j]`."""
    leading = weights[:, None]
    for factor in factors[:-1]:
        leading = (leading[:, :, None] * factor[:, None, :]).reshape(len(weights), -1)
    with serial_blas():
        return (leading.T @ factors[-1]).reshape([factor.shape[1] for factor in factors])


def _gaussian(ratio: Floats) -> Floats:
    """exp(-ratio^2), cut off before it reaches the slow subnormal numbers."""
    return np.exp(-np.minimum(ratio * ratio, 100.0))


def _lattice_spectra(scales: Floats, frequencies: Floats) -> Floats:
    """The spectrum along one axis of each layer's values at the nodes, aliases included."""
    spectra = np.zeros((len(scales), len(frequencies)))
    for spectrum, scale in zip(spectra, scales, strict=True):
        folds = math.ceil(1 / scale)
        aliases = frequencies + np.arange(-folds, folds + 1)[:, None]
        spectrum += _gaussian(math.sqrt(2) * math.pi * scale * aliases).sum(axis=0)
    return math.sqrt(2 * math.pi) * scales[:, None] * spectra


def _blur(start: int, stop: int, scale: float) -> tuple[Floats, slice]:
    """The matrix that takes white noise on some knots to a layer at nodes `start:stop`."""
    nodes = np.arange(start, stop) / (_KNOT_GAP * scale) + _KNOTS_BEYOND
    knots = slice(int(nodes[0]) - _KNOTS_BEYOND, int(nodes[-1]) + _KNOTS_BEYOND + 2)
    bumps = _gaussian(_KNOT_GAP * (nodes[:, None] - np.arange(knots.start, knots.stop)))
    return math.sqrt(_KNOT_GAP * math.sqrt(2 / math.pi)) * bumps, knots


class SpectralLaw(StationaryLaw):
    """The law with E(z(x + h) - z(x))^2 = |h|^2H on a grid.

    Values at nodes alias the power of shorter waves, which flattens a rough surface's spectrum.
    Without `aliasing`, that power is left out of waves longer than about 6 cells.
    """

    def __init__(self, shape: Shape, hurst: float, aliasing: bool = False) -> None:
        self.shape, self.hurst, self.aliasing = shape, hurst, aliasing
        margin = max(_LEAST_MARGIN, math.ceil(math.prod(shape) ** (1 / len(shape)) / 5))
        require_memory(
            32 * math.prod(side + margin for side in shape),
            f"a fractal of shape {shape}",
            "ask for a smaller one",
        )
        self.torus = tuple(fft.next_fast_len(side + margin, real=True) for side in shape)
        layers = math.ceil(math.log(_COARSEST * max(*shape, margin) / _FINEST) / _STEP)
        self.scales = _FINEST * np.exp(_STEP * np.arange(layers))
        self.variances = (
            _STEP * 2**hurst * hurst / math.gamma(1 - hurst) * self.scales ** (2 * hurst)
        )
        self.fine = _REACH * self.scales <= margin
        self.white = self.variances[0] / math.expm1(2 * hurst * _STEP)
        self.tilt = self.variances[-1] / self.scales[-1] ** 2 / math.expm1((2 - 2 * hurst) * _STEP)

    def spectrum(self, frequencies: Sequence[Floats], layers: slice = slice(None)) -> Floats:
        """The power on the product of one array of `frequencies` for each axis."""
        factors = [_lattice_spectra(self.scales[layers], axis) for axis in frequencies]
        power = _outer_sum(self.variances[layers], factors)
        power += self.white
        if not self.aliasing:
            near = [np.flatnonzero(np.abs(axis) < 2 * ALIAS_FREE) for axis in frequencies]
            squares = [axis[index] ** 2 for axis, index in zip(frequencies, near, strict=True)]
            ratio = reduce(np.add.outer, squares) / ALIAS_FREE**2
            power[np.ix_(*near)] -= self.aliased_power() * _gaussian(ratio)
        return power

    def aliased_power(self) -> float:
        """What aliasing adds to the spectrum at frequency zero."""
        ndim, scales = len(self.shape), self.scales[self.fine]
        true = self.variances[self.fine] * (math.sqrt(2 * math.pi) * scales) ** ndim
        seen = self.variances[self.fine] * _lattice_spectra(scales, np.zeros(1))[:, 0] ** ndim
        true_white = true[0] / math.expm1((2 * self.hurst + ndim) * _STEP)
        return float(self.white - true_white + (seen - true).sum())

    @cached_property
    def _torus_deviations(self) -> Floats:
        """The root of the fine layers' spectrum, in the layout of a real FFT."""
        halves = [fft.rfftfreq(side) for side in self.torus]
        deviations = np.sqrt(self.spectrum(halves, slice(int(self.fine.sum()))))
        for axis, side in enumerate(self.torus[:-1]):
            waves = np.arange(side)
            deviations = deviations.take(np.minimum(waves, side - waves), axis)
        return deviations

    def _fine_layers(self, rng: np.random.Generator) -> Floats:
        deviations = self._torus_deviations
        waves = rng.standard_normal((*deviations.shape, 2)).view(np.complex128)[..., 0]
        waves *= deviations
        # These waves are their own mirror images, and lose their imaginary half.
        waves[..., [0, -1] if self.torus[-1] % 2 == 0 else 0] *= math.sqrt(2)
        options = {"norm": "ortho", "overwrite_x": True, "workers": thread_count()}
        for axis, side in enumerate(self.shape[:-1]):
            waves = fft.ifft(waves, axis=axis, **options)[(slice(None),) * axis + (slice(side),)]
        surface: Floats = fft.irfft(waves, self.torus[-1], **options)[..., : self.shape[-1]]
        return math.sqrt(0.5) * surface

    def _add_coarse_layers(self, surface: Floats, rng: np.random.Generator) -> None:
        surface = np.moveaxis(surface, np.argmax(self.shape), 0)
        length, *others = surface.shape
        scales, partly_blurred = self.scales[~self.fine], []
        for scale, variance in zip(scales, self.variances[~self.fine], strict=True):
            knots = [_blur(side - 1, side, scale)[1].stop for side in surface.shape]
            layer = math.sqrt(variance) * rng.standard_normal(knots)
            for side in others:
                layer = np.tensordot(layer, _blur(0, side, scale)[0], (1, 1))
            partly_blurred.append(layer)
        for start in range(0, length, _ROWS_AT_ONCE):
            stop = min(start + _ROWS_AT_ONCE, length)
            blurs, spans = zip(*(_blur(start, stop, scale) for scale in scales), strict=True)
            near = [layer[span] for layer, span in zip(partly_blurred, spans, strict=True)]
            surface[start:stop] += np.tensordot(np.hstack(blurs), np.concatenate(near), 1)

    def draw(self, rng: np.random.Generator) -> Floats:
        """A flat draw, at an arbitrary level."""
        surface = self._fine_layers(rng)
        with serial_blas():
            self._add_coarse_layers(surface, rng)
        for positions in np.indices(self.shape, sparse=True):
            surface += math.sqrt(self.tilt) * rng.standard_normal() * positions
        return surface.ravel()

    @cached_property
    def variogram(self) -> Floats:
        """Half the mean squared difference at every lag: an array of the grid's shape."""
        lags = [np.arange(float(side)) for side in self.shape]
        correlations = [_gaussian(lag / (2**0.5 * self.scales[~self.fine, None])) for lag in lags]
        covariance = _outer_sum(self.variances[~self.fine], correlations)
        covariance += fft.irfftn(self._torus_deviations**2, self.torus)[
            tuple(slice(side) for side in self.shape)
        ]
        squares: Floats = reduce(np.add.outer, [lag**2 for lag in lags])
        return np.asarray(float(covariance.flat[0]) - covariance + self.tilt / 2 * squares)

    @cached_property
    def by_lag(self) -> Floats:
        return np.asarray(self.variogram[np.ix_(*(abs(signed_lags(side)) for side in self.shape))])

    def roughness(self, spacing: Floats) -> Roughness:
        pairs = [np.r_[side, 2 * np.arange(side - 1, 0, -1)] / side**2 for side in self.shape]
        frequencies = [*map(fft.fftfreq, self.torus[:-1]), fft.rfftfreq(self.torus[-1])]
        power = self._torus_deviations**2 / math.prod(self.torus)
        power *= np.where(frequencies[-1] % 0.5 == 0, 1, 2)
        ndim, variances, scales = (
            len(self.shape),
            self.variances[~self.fine],
            self.scales[~self.fine],
        )
        slope = derivative_power(power, frequencies, 1) + ndim * (
            variances @ scales**-2 + self.tilt
        )
        bend = derivative_power(power, frequencies, 2) + (1 + 2 / ndim) * variances @ scales**-4
        height, cell = contracted(self.variogram, pairs), float(spacing[0])
        return Roughness(math.sqrt(height), math.sqrt(slope) / cell, math.sqrt(bend) / cell**2)
