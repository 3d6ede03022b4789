"""Fractals, plain and under cuts, against the power law."""

import numpy as np
from hypothesis import strategies as st

import mrf
import samplers
from mrf.typing import Shape
from samplers.fractals.ensemble import Ensemble
from samplers.fractals.specification import Specification
from samplers.fractals.spectral import SpectralLaw
from validation.approximations.entry import Approximation, seeds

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


ENTRIES = (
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
