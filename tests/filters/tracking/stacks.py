"""Stacks of frames, none with the tracker's own model, and the spline that it must beat."""

import numpy as np
from scipy import ndimage
from scipy.interpolate import RBFInterpolator


def _wavenumbers(shape):
    return np.meshgrid(*(2 * np.pi * np.fft.fftfreq(side) for side in shape), indexing="ij")


def texture(shape, length, power, rng):
    """A periodic field of unit variance with spectrum (1 + (k length)^2)^-power."""
    amplitude = (1 + (length * np.hypot(*_wavenumbers(shape))) ** 2) ** (-power / 2)
    field = np.fft.ifft2(amplitude * np.fft.fft2(rng.standard_normal(shape))).real
    return (field - field.mean()) / field.std()


def weather(frames, shape, length, power, memory, wind, rng):
    """A field that changes smoothly over `memory` frames, carried by `wind(t)` cells a frame."""
    wide = tuple(3 * side for side in shape)
    margin = int(3 * memory)
    shocks = np.stack([texture(wide, length, power, rng) for _ in range(frames + 2 * margin)])
    fields = ndimage.gaussian_filter1d(shocks, memory / 2, axis=0)[margin : margin + frames]
    paths = np.cumsum([wind(frame) for frame in range(frames)], axis=0)
    moved = [
        np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(field), path)).real[: shape[0], : shape[1]]
        for field, path in zip(fields, paths, strict=True)
    ]
    return np.array(moved) / fields.std()


def _veering(frame):
    return 0.8 * np.sin(frame / 10), 0.6 + 0.6 * np.cos(frame / 14)


def hourly_temperature(rng, frames=72, shape=(32, 48)):
    """Hills, a coast across which the daily cycle jumps, and passing air masses."""
    height = texture(shape, 8, 1.7, rng)
    land = ndimage.gaussian_filter((height > -0.2).astype(float), 0.6)
    hours = np.arange(frames)[:, None, None] + np.linspace(0, 1, shape[1])
    day = np.maximum(np.sin(2 * np.pi * hours / 24), -0.4)
    sun = 1 + 0.3 * weather(frames, shape, 6, 2, 6, _veering, rng)
    air = weather(frames, shape, 10, 2.5, 12, _veering, rng)
    return 280 - 1.5 * np.maximum(height, 0) + (0.3 + 4 * land) * day * sun + 2 * air


def pressure(rng, frames=36, shape=(32, 48)):
    """Very smooth, and carried by a wind that veers."""
    return 101_000 + 900 * weather(frames, shape, 10, 3.5, 12, _veering, rng)


def wind(rng, frames=36, shape=(32, 48)):
    """Gusty, and weaker over land."""
    drag = 1 - 0.4 * (texture(shape, 8, 1.7, rng) > 0)
    gusts = weather(frames, shape, 2, 2, 2, _veering, rng)
    return drag * (5 + 4 * weather(frames, shape, 8, 2.5, 8, _veering, rng) + 0.6 * gusts)


def showers(rng, frames=20, shape=(48, 64)):
    """Mostly dry, with cells of rain that cross the grid quickly."""
    cloud = weather(frames, shape, 3, 2.5, 8, lambda _: (-1.5, 3.2), rng)
    return 4 * np.maximum(cloud - 0.5, 0) ** 1.5


def vortex(rng, frames=20, shape=(64, 64)):
    """A texture that turns about the centre, so that no one drift fits."""
    picture = texture((2 * shape[0], 2 * shape[1]), 3, 2.5, rng)
    turned = [ndimage.rotate(picture, 4 * frame, reshape=False) for frame in range(frames)]
    return np.array(turned)[:, shape[0] // 2 :, shape[1] // 2 :][:, : shape[0], : shape[1]]


def lasting_pattern(rng, frames=60, shape=(32, 32)):
    """A rough pattern under broad anomalies that are new in every frame."""
    anomalies = np.stack([texture((96, 96), 12, 3, rng) for _ in range(frames)])
    return texture(shape, 1, 1.5, rng) + 3 * anomalies[:, : shape[0], : shape[1]]


def unrelated(rng, frames=10, shape=(40, 40)):
    """Thin-plate surfaces with nothing in common: the spline's best case."""
    surfaces = np.stack([texture((128, 128), 40, 2, rng) for _ in range(frames)])
    return surfaces[:, : shape[0], : shape[1]]


STACKS = (hourly_temperature, pressure, wind, showers, vortex, lasting_pattern, unrelated)


def spline_through_each_frame(observed):
    cells = np.indices(observed.shape[1:]).reshape(2, -1).T
    splines = (RBFInterpolator(np.argwhere(~np.isnan(f)), f[~np.isnan(f)]) for f in observed)
    return np.reshape([spline(cells) for spline in splines], observed.shape)
