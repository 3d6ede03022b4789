"""Steps in a rough surface: lines of differences far larger than those on either side."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import fft

from mrf.typing import Bools, Floats

_SURE, _LIKELY = 6.0, 3.0  # standard deviations of a difference: to start a line, and to go on
_ABOVE_NEIGHBOURS = 4.0  # times the rms of the differences 2 to 5 cells away; set by trial
_LEAST_LENGTH = 12  # links; shorter ones are pits and peaks, which belong to the roughness
_LEVELLING_STEPS = 60


def find_steps(differences: list[Floats]) -> list[Bools]:
    """Which of the differences along each axis cross a step."""
    from scipy import ndimage

    ndim, sure, likely = len(differences), [], []
    for axis, along in enumerate(differences):
        known = np.isfinite(along)
        sizes = np.where(known, abs(along - np.median(along[known])), 0)
        squares = np.square(sizes[known])
        usual = np.sqrt(squares[squares <= np.quantile(squares, 0.97)].mean() / 0.83)
        starts = goes_on = sizes > (_SURE * usual if usual else np.inf)
        if starts.any():
            beside = [1, 1, 1, 1, 0, 0, 0, 1, 1, 1, 1]
            total, count = (
                ndimage.correlate1d(1.0 * part, beside, axis, mode="constant")
                for part in (sizes**2, known)
            )
            # Rough ground beside a plain is no step; a profile has no line to confirm one.
            around = np.sqrt(total / np.maximum(count, 1)) * (1.5 if ndim == 1 else 1)
            starts = starts & (sizes > _ABOVE_NEIGHBOURS * around)
            goes_on = (sizes > _LIKELY * usual) & (sizes > _ABOVE_NEIGHBOURS / 2 * around)
        pad = [(0, int(a == axis)) for a in range(ndim)]
        sure.append(np.pad(starts, pad))
        likely.append(np.pad(goes_on, pad))
    on_line = np.logical_or.reduce(sure)
    if ndim > 1 and on_line.any():
        lines = ndimage.label(np.logical_or.reduce(likely), np.ones([3] * ndim))[0]
        least = min(_LEAST_LENGTH, min(lines.shape) // 2)
        on_line = (np.bincount(lines[on_line], minlength=lines.max() + 1) >= least)[lines]
    return [np.delete(marks & on_line, -1, axis) for axis, marks in enumerate(likely)]


def staircase(differences: list[Floats], steps: list[Bools], shape: tuple[int, ...]) -> Floats:
    """The surface that jumps as these do at the steps, and is as flat as it can be elsewhere."""
    from scipy.sparse.linalg import LinearOperator, cg

    def divergence(parts: list[Floats]) -> Any:
        return -np.sum(
            [np.diff(part, axis=a, prepend=0, append=0) for a, part in enumerate(parts)], 0
        ).ravel()

    # A void bears no weight, but for a trace that keeps the system regular.
    weights = [np.where(np.isfinite(along), 1, 1e-6) for along in differences]
    symbol = reduce(np.add.outer, [4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape])
    symbol.flat[0] = np.inf
    jumps = [
        np.where(marks, along - np.nanmedian(along), 0)
        for along, marks in zip(differences, steps, strict=True)
    ]
    sizes = (symbol.size,) * 2
    stiffness = LinearOperator(
        sizes,
        lambda z: divergence(
            [w * np.diff(z.reshape(shape), axis=a) for a, w in enumerate(weights)]
        ),
        dtype=float,
    )
    whole = LinearOperator(
        sizes, lambda load: fft.idctn(fft.dctn(load.reshape(shape)) / symbol).ravel(), dtype=float
    )
    found = cg(stiffness, divergence(jumps), rtol=1e-5, maxiter=_LEVELLING_STEPS, M=whole)[0]
    return np.asarray(found.reshape(shape))
