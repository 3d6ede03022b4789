"""Draw a surface model at any places in the plane, as a sum of plane waves.

Each draw takes new random frequencies, stratified by their logarithm and weighted by the
spectrum. So draws have exactly the model's covariance, and are Gaussian as far as a sum of two
thousand waves is (Shinozuka's randomisation method).
"""

import math

import numpy as np

from mrf.fitting.surface_model import SurfaceModel
from mrf.priors.anisotropy import anisotropy
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats

_WAVES = 2048  # set by trial
_OCTAVE_SPREAD = 1.5  # the scale of the logistic law of log frequency; set by trial
_GOLDEN_TURN = math.pi * (3 - math.sqrt(5))
_PLACES_AT_ONCE = 512  # 8 MB of phases
_LATTICE_WASTE = 20  # a matrix product over rows and columns is this much quicker for each value


def _random_waves(model: SurfaceModel, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Angular frequencies (2, waves), heights and phases."""
    quantiles = ((np.arange(_WAVES) + rng.random(_WAVES)) / _WAVES).clip(1e-9, 1 - 1e-9)
    radii = (quantiles / (1 - quantiles)) ** _OCTAVE_SPREAD / (2 * math.pi * model.scale)
    areas = 2 * math.pi * radii**2 * _OCTAVE_SPREAD / (quantiles * (1 - quantiles) * _WAVES)
    turns = _GOLDEN_TURN * np.arange(_WAVES) + rng.uniform(0, 2 * math.pi)
    directions = anisotropy(model.angle, model.ratio**-0.5) @ [np.cos(turns), np.sin(turns)]
    heights = np.sqrt(model.spectrum(radii) * areas) * rng.rayleigh(size=_WAVES)
    return 2 * math.pi * radii * directions, heights, rng.uniform(0, 2 * math.pi, _WAVES)


def _sum_at(places: Floats, frequencies: Floats, heights: Floats, phases: Floats) -> Floats:
    (rows, row), (columns, column) = (np.unique(axis, return_inverse=True) for axis in places.T)
    if len(rows) * len(columns) <= _LATTICE_WASTE * len(places):
        down, across = np.outer(rows, frequencies[0]) + phases, np.outer(frequencies[1], columns)
        lattice = heights * np.cos(down) @ np.cos(across) - heights * np.sin(down) @ np.sin(across)
        return np.asarray(lattice[row, column])
    batches = np.array_split(places, 1 + len(places) // _PLACES_AT_ONCE)
    return np.concatenate([np.cos(batch @ frequencies + phases) @ heights for batch in batches])


def draw_waves(model: SurfaceModel, sets: list[Floats], key: int) -> list[Floats]:
    """One draw of the prior, about level 0, at each of several (k, 2) sets of places."""
    waves = _random_waves(model, np.random.default_rng(key))
    with serial_blas():
        return [_sum_at(places, *waves) for places in sets]
