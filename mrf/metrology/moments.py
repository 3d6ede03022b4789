"""The moments of one profile, surface or volume. NaN is a void throughout."""

import math
from functools import reduce

import numpy as np
from scipy import fft

from mrf.runtime.threads import thread_count
from mrf.typing import Floats

_SEAM = 3.0  # times the usual mean square, across the edges of a periodic grid
_PLACES_FITTED = 200_000


def shape_moments(values: Floats, weights: Floats | None = None) -> tuple[float, float]:
    """The skewness, and the kurtosis, which is 3 for a Gaussian."""
    centred = values - np.average(values, weights=weights)
    centred /= abs(centred).max() or 1
    squares = centred * centred
    second, third, fourth = (
        np.average(power, weights=weights)
        for power in (squares, squares * centred, squares * squares)
    )
    return (float(third / second**1.5), float(fourth / second**2)) if second else (0.0, 3.0)


def real_frequencies(shape: tuple[int, ...]) -> list[Floats]:
    """Those of each axis of a real FFT, in cycles a cell."""
    return [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]


def _mean_square(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.mean(known * known)) if known.size else math.nan


def looks_periodic(heights: Floats) -> bool:
    """Whether the surface runs on across each pair of edges as smoothly as it does elsewhere."""
    for axis in range(heights.ndim):
        z = np.moveaxis(heights, axis, 0)
        z = z.reshape(len(z), -1)[:, :: 1 + z[0].size // 4096]
        # Stretches along the edge show a small jump that single nodes would hide.
        stretches = np.add.reduceat(z, np.unique(np.linspace(0, z.shape[1], 9)[:-1].astype(int)), 1)
        for part, order in ((z, 1), (z, 2), (stretches, 1)):
            seam = np.diff(np.concatenate([part[-order:], part[:order]]), order, axis=0)
            inner = np.diff(part, order, axis=0)
            allowed = _SEAM * (1 + 2 / math.sqrt(part.shape[1]))
            if not _mean_square(seam) <= allowed * _mean_square(
                inner - (order == 1) * _mean(inner)
            ):
                return False
    return True


def _mean(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else 0.0


def plane_of(heights: Floats) -> tuple[Floats, float]:
    """The best plane's rise by the cell, and its variance over that of the next two degrees."""
    known = np.flatnonzero(np.isfinite(heights))
    if known.size > _PLACES_FITTED:
        known = np.random.default_rng(0).choice(known, _PLACES_FITTED)
    places = np.array(np.unravel_index(known, heights.shape)).T / heights.shape - 0.5
    powers = sorted((p for p in np.ndindex(*[4] * heights.ndim) if sum(p) < 4), key=sum)
    by_degree = np.stack([np.ones_like(places), places, places**2, places**2 * places])
    terms = [reduce(np.multiply, by_degree[p, :, range(heights.ndim)]) for p in powers]
    basis, triangle = np.linalg.qr(np.transpose(terms))
    parts, flat = (heights.ravel()[known] - heights.ravel()[known].mean()) @ basis, heights.ndim + 1
    rise = np.linalg.lstsq(triangle[:flat, :flat], parts[:flat])[0][:0:-1] / heights.shape
    return rise, float(np.square(parts[1:flat]).sum() / (np.square(parts[flat:]).sum() or 1e-300))


def periodic_derivatives(heights: Floats, spacing: Floats) -> tuple[float, float]:
    """The rms gradient and mean curvature of the Fourier series through the heights."""
    frequencies = real_frequencies(heights.shape)
    power = abs(fft.rfftn(heights - heights.mean(), norm="forward", workers=thread_count())) ** 2
    power *= np.where(frequencies[-1] % 0.5 == 0, 1, 2)
    squares = reduce(
        np.add.outer, [(math.tau * f / h) ** 2 for f, h in zip(frequencies, spacing, strict=True)]
    )
    return math.sqrt((power * squares).sum()), math.sqrt((power * squares**2).sum()) / heights.ndim


def _restored(differences: Floats, spacing: Floats, axes: list[int], order: int) -> float:
    """The mean square of a derivative, from its differences and what they lose of short waves."""
    if not np.nan_to_num(differences).any():
        return 0.0
    filled = np.where(np.isnan(differences), _mean(differences), differences)
    power = fft.dctn(filled, axes=axes, norm="ortho", workers=thread_count()) ** 2
    power = power.sum(axis=tuple(set(range(power.ndim)) - set(axes)))
    halves = [np.pi * (np.arange(side) + 1e-6) / (2 * side) for side in power.shape]
    true = reduce(
        np.add.outer, [(half / spacing[a]) ** 2 for half, a in zip(halves, axes, strict=True)]
    )
    seen = reduce(
        np.add.outer,
        [(np.sin(half) / spacing[a]) ** 2 for half, a in zip(halves, axes, strict=True)],
    )
    return _mean_square(differences) * float((power * (true / seen) ** order).sum() / power.sum())


def open_slope(steps: list[Floats], spacing: Floats) -> float:
    """The rms gradient, by the spectrum, from the differences along each axis."""
    squares = [
        _restored(step / spacing[axis], spacing, [axis], 1) for axis, step in enumerate(steps)
    ]
    return math.sqrt(sum(squares))


def open_curvature(steps: list[Floats], spacing: Floats) -> float:
    """The rms mean curvature, likewise."""
    axes = list(range(len(steps)))
    laplacian = sum(
        np.diff(step, axis=axis)[*(slice(None) if a == axis else slice(1, -1) for a in axes)]
        / spacing[axis] ** 2
        for axis, step in enumerate(steps)
    )
    if np.isnan(laplacian).all():
        return math.nan
    return math.sqrt(_restored(np.asarray(laplacian), spacing, axes, 2)) / len(steps)


def structure_function(heights: Floats) -> tuple[Floats, Floats]:
    """Lags in cells, and the mean squared difference at each along each axis; NaN past its half."""
    lags = np.unique(np.rint(2 ** np.arange(0, math.log2(max(heights.shape) / 2) + 0.01, 0.5)))
    found = np.full((heights.ndim, len(lags)), np.nan)
    for axis, row in enumerate(found):
        z = np.moveaxis(heights, axis, 0)
        usable = lags[lags <= len(z) / 2].astype(int)
        row[: len(usable)] = [_mean_square(z[lag:] - z[:-lag]) for lag in usable]
    return lags, found
