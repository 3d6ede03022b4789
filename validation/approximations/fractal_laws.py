"""Fractals against their spectra, and the measured exponent against the true one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from hypothesis import strategies as st

import mrf
import samplers
from mrf.metrology import measure
from mrf.typing import Floats, Shape
from samplers.fractals.ensemble import Ensemble
from samplers.fractals.refinement import refinement
from samplers.fractals.specification import Specification
from samplers.fractals.spectral import SpectralLaw
from validation.approximations.entry import Approximation, seeds
from validation.oracles.spectra import open_variogram, periodic_variogram

_HURST = st.integers(1, 19).map(lambda twentieths: twentieths / 20)


def _plain_error(shape: Shape, hurst: float) -> float:
    distances = np.linalg.norm(np.indices(shape), axis=0).ravel()[1:]
    variogram = SpectralLaw(shape, hurst, aliasing=True).variogram.ravel()[1:]
    return float(abs(2 * variogram / distances ** (2 * hurst) - 1).max())


def _cut_error(hurst: float, cut: str, seed: int) -> float:
    rng, shape = np.random.default_rng(seed), (72, 80)
    line = [[(-1, rng.uniform(2, 14)), (rng.uniform(10, 80), rng.uniform(2, 14))]]
    domain = mrf.Domain(shape, faults=line * (cut == "fault"))
    law = Ensemble(
        Specification(shape, hurst).checked(), domain, line * (cut == "crease"), False
    ).law
    middles = rng.integers((30, 38), (42, 50), (12, 2))
    halves = np.rint(rng.uniform(3, 7, 12) * np.exp(2j * np.pi * rng.random(12))).view(np.float64)
    halves = halves.reshape(12, 2)
    steps = domain.interpolator(middles + halves) - domain.interpolator(middles - halves)
    plain = SpectralLaw(shape, hurst).covariance_of(steps).diagonal()
    return float(abs(np.sqrt(law.covariance_of(steps).diagonal() / plain) - 1).max())


def _density(
    hurst: float, rolloff: float | None, cutoff: float | None, grain: tuple[float, float]
) -> Callable[[Floats], Floats]:
    """The manual's spectrum of a surface of amplitude 1, by (down, across) frequencies."""
    level = hurst**2 * math.gamma(hurst) / (2 * math.pi ** (2 * hurst + 1) * math.gamma(1 - hurst))

    def density(waves: Floats) -> Floats:
        turned = (waves[:, 1] - 1j * waves[:, 0]) * np.exp(-1j * math.radians(grain[0]))
        radii = np.hypot(grain[1] * turned.real, turned.imag)
        power = grain[1] * level * radii.clip(1 / rolloff if rolloff else 0) ** (-2 * hurst - 2)
        return np.asarray(power * (radii * (cutoff or 0) <= 1))

    return density


def _series_error(shape: Shape, periodic: bool, seed: int, **law: Any) -> float:
    wanted = Specification(shape, periodic=periodic, **law).checked()
    rng, density = np.random.default_rng(seed), _density(*(law[name] for name in _SHAPING))
    lags = np.vstack([np.eye(2, dtype=int), rng.integers((1 - shape[0], 1), shape, (6, 2))])
    exact = periodic_variogram(density, shape, lags) if periodic else open_variogram(density, lags)
    return float(abs(wanted.stationary(law["hurst"]).by_lag[*lags.T] / exact - 1).max())


def _endless_error(corner: int, seed: int, **law: Any) -> float:
    """Beyond three standard errors of the mean over 8 draws."""
    lags = np.array([(0, 1), (1, 0), (2, 2), (5, -3), (0, 12)])
    exact = open_variogram(_density(*(law[name] for name in _SHAPING)), lags)
    z = samplers.fractals.fractal((192, 192), origin=(corner, -corner), draws=8, rng=seed, **law)
    # Second differences, as long waves would swamp the first ones' mean.
    exact = 8 * exact - 2 * open_variogram(_density(*(law[name] for name in _SHAPING)), 2 * lags)
    bends = [np.roll(z, lag, (1, 2)) - 2 * z + np.roll(z, -lag, (1, 2)) for lag in lags]
    ratios = np.mean(np.square(bends)[..., 12:-12, 12:-12], axis=(2, 3)) / exact[:, None]
    return float((abs(ratios.mean(axis=1) - 1) - 3 * ratios.std(axis=1) / 7**0.5).max().clip(0))


def _refinement_error(hurst: float, factor: int, seed: int) -> float:
    """Against kriging from every coarse cell, in that kriging's standard deviations."""
    rng, side = np.random.default_rng(seed), 12
    places = np.argwhere(np.ones((side * factor,) * 2))
    lags = abs(places[:, None] - places)
    by_lag = open_variogram(_density(hurst, None, None, (0, 1)), places, 120)
    variogram = by_lag[lags @ (side * factor, 1)]
    means = np.kron(*[np.kron(np.eye(side), np.ones(factor) / factor)] * 2)
    truth = samplers.fractals.fractal((side * factor,) * 2, hurst, rng=rng).ravel()
    coarse = np.where(rng.random(side**2) < 0.1, np.nan, means @ truth)
    means = means[known := np.isfinite(coarse)]
    system = np.pad(means @ variogram @ means.T, (0, 1), constant_values=1)
    system[-1, -1], sides = 0, np.vstack([means @ variogram, np.ones(len(places))])
    weights = np.linalg.solve(system, sides)
    law = refinement(coarse.reshape(side, side), factor, hurst, 1.0, None, 1)
    errors = law.interpolated(law.coarse).ravel() - coarse[known] @ weights[:-1]
    return float(np.sqrt(np.nanmean(errors**2 / np.sum(weights * sides, axis=0))))


def _measured_error(hurst: float, shape: Shape, kind: str, seed: int) -> float:
    options: dict[str, Any] = {kind: True} if kind in ("periodic", "aliasing") else {}
    z = samplers.fractals.fractal(shape, hurst, rng=seed, **options)
    if kind == "voids":
        z[np.random.default_rng(seed).random(shape) < 0.1] = np.nan
    elif kind == "tilt and step":
        z += 5 * np.arange(shape[-1]) + 100.0 * (np.arange(shape[-1]) > shape[-1] // 3)
    found = measure(z)
    return abs(found.hurst - hurst) / found.hurst_error


_SHAPING = {
    "hurst": st.integers(2, 18).map(lambda twentieths: twentieths / 20),
    "rolloff": st.sampled_from([None, 12.0, 70.0]),
    "cutoff": st.sampled_from([None, 4.3]),
    "anisotropy": st.sampled_from([(0, 1.3), (30, 2), (100, 4)]),
}

ENTRIES = (
    Approximation(
        "fractals by their spectrum",
        "a plain sum or quadrature over the waves",
        "the worst relative error of the variogram",
        0.02,
        {
            "shape": st.sampled_from([(41, 41), (15, 61)]),
            "periodic": st.booleans(),
            "seed": seeds,
            **_SHAPING,
        },
        _series_error,
    ),
    Approximation(
        "endless fractals",
        "a quadrature of the spectrum",
        "the worst relative error of a mean squared second difference, beyond chance",
        0.05,
        {"corner": st.sampled_from([0, 10**9]), "seed": seeds, **_SHAPING},
        _endless_error,
        examples=2,
    ),
    Approximation(
        "refined terrain",
        "dense kriging from all the coarse cells",
        "the rms error of the mean, in standard deviations",
        0.1,
        {"hurst": _SHAPING["hurst"], "factor": st.sampled_from([2, 3]), "seed": seeds},
        _refinement_error,
        (samplers.fractals.refine,),
        examples=4,
    ),
    Approximation(
        "the measured Hurst exponent",
        "the exponent that was drawn",
        "its error, in standard errors",
        4,
        {
            "hurst": _HURST,
            "shape": st.sampled_from([(128, 128), (70, 200), (4000,)]),
            "kind": st.sampled_from(["plain", "periodic", "aliasing", "voids", "tilt and step"]),
            "seed": seeds,
        },
        _measured_error,
    ),
    Approximation(
        "plain fractals",
        "the power law",
        "the worst relative error of the variogram",
        0.005,
        {"shape": st.sampled_from([(64, 50), (3000,), (5, 300), (12, 9, 14)]), "hurst": _HURST},
        _plain_error,
        (samplers.fractals.fractal,),
    ),
    Approximation(
        "fractals under cuts",
        "the plain fractal, which shares no code with the plates",
        "the worst relative error of an rms difference over 6 to 14 cells, far from cuts and rim",
        0.15,
        {"hurst": _HURST, "cut": st.sampled_from(["fault", "crease"]), "seed": seeds},
        _cut_error,
    ),
)
