"""Draw a surface model at any places, as a sum of plane waves.

The model is a sum of layers with Gaussian correlations, whose frequencies are normal. Each draw
takes new ones. So draws have exactly the model's covariance, and are Gaussian as far as a sum of
two thousand waves is (Shinozuka's randomisation method).
"""

import math

import numpy as np

from mrf.fitting.surface_model import SurfaceModel, isotropy_of, layers_of
from mrf.priors.matern import TIMES
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats

_WAVES = 2048  # set by trial
_OCTAVE_SPREAD = 3.0  # the scale of the logistic law that shares them out by log t; set by trial
_NOTHING = 1e-20  # of the variance at one gap: a layer with less is left out
_PLACES_AT_ONCE = 512  # 8 MB of phases
_LATTICE_WASTE = 20  # a matrix product over rows and columns is this much quicker for each value


def _random_waves(
    variances: Floats, axes: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Angular frequencies (axes, waves), heights and phases."""
    shares = np.cosh(np.log(TIMES) / (2 * _OCTAVE_SPREAD)) ** -2.0
    counts = np.ceil(_WAVES * shares / shares.sum()).astype(int)
    counts *= variances > _NOTHING * (variances @ np.minimum(1, 1 / TIMES))
    layers = np.arange(TIMES.size).repeat(counts)
    frequencies = rng.standard_normal((axes, layers.size)) / np.sqrt(2 * TIMES[layers])
    heights = np.sqrt(variances[layers] / counts[layers]) * rng.rayleigh(size=layers.size)
    return frequencies, heights, rng.uniform(0, 2 * math.pi, layers.size)


def _sum_at(places: Floats, frequencies: Floats, heights: Floats, phases: Floats) -> Floats:
    """A grid's rows share their first coordinate, and its columns the others."""
    rows, row = np.unique(places[:, 0], return_inverse=True)
    columns, column = np.unique(places[:, 1:], return_inverse=True, axis=0)
    if len(rows) * len(columns) <= _LATTICE_WASTE * len(places):
        down, across = np.outer(rows, frequencies[0]) + phases, (columns @ frequencies[1:]).T
        lattice = heights * np.cos(down) @ np.cos(across) - heights * np.sin(down) @ np.sin(across)
        return np.asarray(lattice[row, column.ravel()])
    batches = np.array_split(places, 1 + len(places) // _PLACES_AT_ONCE)
    return np.concatenate([np.cos(batch @ frequencies + phases) @ heights for batch in batches])


def draw_waves(model: SurfaceModel, sets: list[Floats], key: int) -> list[Floats]:
    """One draw of the prior, about 0, at sets of points. A last column may be the roughness."""
    rng, isotropy = np.random.default_rng(key), isotropy_of(model)
    axes = len(isotropy)
    draws = [np.zeros(len(points)) for points in sets]
    with serial_blas():
        for is_fine, variances in enumerate(layers_of(model)):
            frequencies, heights, phases = _random_waves(variances, axes, rng)
            for draw, points in zip(draws, sets, strict=True) if heights.size else ():
                part = _sum_at(points[:, :axes], isotropy @ frequencies, heights, phases)
                draw += part * (points[:, axes] if is_fine and points.shape[1] > axes else 1)
    return draws
