"""Fourier analysis: the spectra of priors and of surfaces (Szeliski 1987, sections IV and V)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

__all__ = ["RadialSpectrum", "frequency_response", "prior_spectrum", "radial_spectrum"]

_RINGS_AN_OCTAVE = 8
_LEAST_SIDE = 16
_STEEPEST = 64.0
_ROUNDING = 1e-13


def prior_spectrum(weights: Sequence[float], frequencies: ArrayLike) -> Floats:
    """The power spectrum of a controlled-continuity prior with constant weights.

    S(f) = 1 / sum over m of w_m |2 pi f|^2m (Szeliski 1987, eqs. 17 and 20). On a grid, this
    holds for waves several cells long.

    Parameters
    ----------
    weights
        (w0, w1, ...) by order of derivative: (0, 1) is a membrane, (0, 0, 1) a thin plate.
    frequencies
        Radial frequencies, in cycles a unit of length.

    Returns
    -------
    The power at each frequency; infinite at zero if w0 is zero.

    Raises
    ------
    InputError
        If a weight is negative, or all are zero.
    """
    with np.errstate(divide="ignore"):
        return 1 / _stiffness(weights, frequencies)


def frequency_response(
    weights: Sequence[float], frequencies: ArrayLike, noise_std: float
) -> Floats:
    """The gain of the posterior mean, seen as a filter of data that cover the grid.

    H(f) = 1 / (1 + noise_std^2 / S(f)) (Szeliski 1987, eq. 21), with one datum to each unit of
    area.

    Parameters
    ----------
    weights, frequencies
        As in `prior_spectrum`.
    noise_std : float

    Returns
    -------
    array
        A gain from 0 to 1 for each frequency.

    Raises
    ------
    InputError
        If a weight or the noise is negative.
    """
    noise_std = checks.positive("noise_std", noise_std, or_zero=True)
    return 1 / (1 + noise_std**2 * _stiffness(weights, frequencies))


def _stiffness(weights: Sequence[float], frequencies: ArrayLike) -> Floats:
    by_order = checks.floats("weights", weights)
    if by_order.ndim != 1 or (by_order < 0).any() or not by_order.any():
        raise InputError(f"weights must be one number an order, none negative, not {weights!r}")
    squares = (2 * math.pi * checks.floats("frequencies", frequencies)) ** 2
    return np.asarray(np.polyval(by_order[::-1], squares), dtype=np.float64)


@dataclass(frozen=True, repr=False)
class RadialSpectrum:
    """A surface's power by frequency, and the power law fitted to it.

    Attributes
    ----------
    frequencies, power
        The mean frequency (cycles a unit of length) and spectral density of each ring of waves.
    band
        The lowest and highest frequency in the fit.
    slope
        Of log power against log frequency: minus beta in Szeliski's eq. 22.
    hurst, dimension
        H = (beta - E) / 2 and D = E + 1 - H, on a grid of E dimensions. An H outside (0, 1) says
        that the surface is no fractional Brownian one within the band.
    """

    frequencies: Floats
    power: Floats
    band: tuple[float, float]
    slope: float
    hurst: float
    dimension: float

    def __repr__(self) -> str:
        return (
            f"RadialSpectrum(slope {self.slope:.2f} over frequencies {self.band[0]:.3g} to "
            f"{self.band[1]:.3g}: Hurst exponent {self.hurst:.2f}, dimension {self.dimension:.2f})"
        )


def _periodogram(surface: Floats) -> Floats:
    """Of the surface less its plane, under a Hann window: the edges would leak power."""
    size = np.abs(surface).max()
    surface = surface - surface.mean()
    for positions in np.indices(surface.shape, sparse=True):
        ramp = positions - positions.mean()
        surface -= ramp * (surface * ramp).mean() / (ramp**2).mean()
    if np.abs(surface).max() <= _ROUNDING * size:
        raise InputError("the surface is a plane, so it has no spectrum")
    window = reduce(np.multiply.outer, [np.hanning(side + 2)[1:-1] for side in surface.shape])
    power: Floats = np.abs(np.fft.rfftn(surface * window)) ** 2 / (window**2).sum()
    return power


def _whittle_slope(log_frequency: Floats, log_power: Floats) -> float:
    """The slope at which power over the power law no longer correlates with frequency."""
    centred = log_frequency - log_frequency.mean()
    low, high = -_STEEPEST, _STEEPEST
    while high - low > 1e-9:
        slope = (low + high) / 2
        log_ratio = log_power - slope * centred
        too_steep = centred @ np.exp(log_ratio - log_ratio.max()) > 0
        low, high = (slope, high) if too_steep else (low, slope)
    return slope


def radial_spectrum(
    surface: ArrayLike, *, spacing: ArrayLike = 1.0, band: tuple[float, float] | None = None
) -> RadialSpectrum:
    """Estimate a surface's radial spectrum, Hurst exponent and fractal dimension.

    A power law is fitted to the plane-detrended, Hann-windowed periodogram, by Whittle's
    likelihood. From one 512 x 512 surface, H has a standard deviation of about 0.03.

    Parameters
    ----------
    surface
        A profile, surface or volume without gaps, at least 16 nodes a side.
    spacing
        The size of a cell: one number, or one for each axis.
    band
        The frequencies to fit. By default, from 8 waves across the shortest side to waves of 8
        cells; the band widens for sides under 256.

    Returns
    -------
    RadialSpectrum
        `gibbsfield.measure` also copes with voids, steps and aliasing, and gives an interval.

    Raises
    ------
    InputError
        If the surface has gaps, is too small or is a plane, or the band holds too few waves.
    """
    surface = checks.floats("surface", surface)
    if min(checks.grid_shape(surface.shape, "the surface's shape")) < _LEAST_SIDE:
        raise InputError(f"a spectrum needs {_LEAST_SIDE} nodes a side, not shape {surface.shape}")
    steps = checks.spacing(spacing, surface.ndim)
    if band is None:
        widening = min(max(256 / min(surface.shape), 1), 8) ** 0.5
        band = 8 / widening / (steps * surface.shape).min(), widening / 8 / steps.max()
    low, high = (checks.positive("each end of band", end) for end in band)

    power = (_periodogram(surface) * steps.prod()).ravel()[1:]
    axes = [np.fft.fftfreq(side, step) for side, step in zip(surface.shape, steps, strict=True)]
    axes[-1] = np.fft.rfftfreq(surface.shape[-1], steps[-1])
    radii = np.sqrt(reduce(np.add.outer, [axis**2 for axis in axes])).ravel()[1:]

    fitted = (radii > low) & (radii < high) & (power > 0)
    if len(np.unique(radii[fitted])) < 3:
        raise InputError(f"fewer than 3 waves have frequencies in the band {low:g} to {high:g}")
    slope = _whittle_slope(np.log(radii[fitted]), np.log(power[fitted]))
    hurst = (-slope - surface.ndim) / 2

    rings = (_RINGS_AN_OCTAVE * np.log2(radii / radii.min())).astype(int)
    counts = np.bincount(rings)
    frequencies, means = (
        np.bincount(rings, values)[counts > 0] / counts[counts > 0] for values in (radii, power)
    )
    return RadialSpectrum(frequencies, means, (low, high), slope, hurst, surface.ndim + 1 - hurst)
