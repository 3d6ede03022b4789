"""Surfaces with known jumps, and a score for the lines that a method finds in them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mrf import checks
from mrf.typing import Bools, Floats, Ints, Seed

__all__ = ["SCENES", "Scene", "f_measure", "sampled", "scene", "town"]

# The experiments of Marroquin (1984), figures 6 to 10 and 12. The paper gives the heights, the
# slopes and the noise, but not the outlines. Each is (side, samples, deviation of the noise).
_SETTINGS = {
    "square": (30, 200, 0.0),
    "triangle": (30, 200, 0.0),
    "tilted": (30, 200, 0.1),
    "rectangles": (30, 200, 0.0),
    "dense": (30, 810, 0.1),
    "large": (100, 2000, 0.0),
}
SCENES = tuple(_SETTINGS)


@dataclass(frozen=True)
class Scene:
    """A true surface, its samples (NaN between them), and its true lines (down, right)."""

    truth: Floats
    observed: Floats
    lines: tuple[Bools, Bools]


def scene(name: str, rng: Seed = 0) -> Scene:
    """One of `SCENES`, sampled at random pixels.

    Parameters
    ----------
    name : str
    rng : seed or generator

    Returns
    -------
    Scene

    Raises
    ------
    InputError
        If there is no such scene.
    """
    side, count, noise = _SETTINGS[checks.choice("name", name, SCENES)]
    row, column = np.indices((side, side))

    def box(top: int, bottom: int, left: int, right: int) -> Bools:
        return np.asarray((top <= row) & (row <= bottom) & (left <= column) & (column <= right))

    pieces: list[tuple[Bools, Floats | float]] = {  # type: ignore[assignment]
        "square": [(box(8, 21, 8, 21), 2)],
        "triangle": [(box(6, 23, 6, 23) & (column <= row), 2)],
        "tilted": [(box(8, 21, 8, 21), 2 + 0.1 * (column - 14.5))],
        "rectangles": [(box(3, 12, 3, 12), 2), (box(3, 12, 17, 26), 2), (box(17, 26, 6, 23), 3)],
        "dense": [(box(10, 19, 10, 19), 1 + 0.2 * (column - 14.5))],
        "large": [(box(25, 74, 25, 74), 2)],
    }[name]
    truth, labels = np.ones((side, side)), np.zeros((side, side), int)
    for label, (inside, height) in enumerate(pieces, 1):
        truth, labels[inside] = np.where(inside, height, truth), label
    lines = (np.diff(labels, axis=0) != 0, np.diff(labels, axis=1) != 0)
    return Scene(truth, sampled(truth, count, noise, rng), lines)


def town(side: int = 240, rng: Seed = 0) -> tuple[Floats, Floats]:
    """A noisy colour picture of gabled houses on sloping ground, and its true heights.

    It stands in for the aerial scene of Facciolo and Caselles (2009). There is a house for every
    40 x 40 pixels, and each half of a roof has a shade of its own.

    Parameters
    ----------
    side : int
        In pixels.
    rng : seed or generator

    Returns
    -------
    picture : (side, side, 3) array
    heights : (side, side) array
    """
    generator = np.random.default_rng(rng)
    row, column = np.indices((checks.count("side", side, 40),) * 2)
    truth, picture = 0.01 * row + 0.005 * column, np.full((side, side, 3), 0.4)
    for top, left in 40 * np.argwhere(np.ones((side // 40,) * 2)):
        plot = np.s_[top : top + 40, left : left + 40]
        angle, length, width, height = generator.uniform([0, 10, 6, 2], [np.pi, 16, 11, 5])
        down, right = row[plot] - top - 20, column[plot] - left - 20
        along = down * np.sin(angle) + right * np.cos(angle)
        across = down * np.cos(angle) - right * np.sin(angle)
        house = (np.abs(along) < length) & (np.abs(across) < width)
        truth[plot][house] = truth[plot].mean() + height + 0.15 * (width - np.abs(across[house]))
        picture[plot][house] = generator.uniform(0.1, 0.8, 3) + 0.1 * (across[house, None] > 0)
    return (picture + generator.normal(0, 0.01, picture.shape)).clip(0, 1), truth


def sampled(truth: Floats, count: int, noise_std: float = 0, rng: Seed = 0) -> Floats:
    """`count` of the finite cells of `truth`, chosen at random, plus noise; NaN elsewhere.

    Parameters
    ----------
    truth : array
    count : int
    noise_std : float
    rng : seed or generator

    Returns
    -------
    array like `truth`

    Raises
    ------
    InputError
        If the noise is negative.
    """
    generator = np.random.default_rng(rng)
    chosen = generator.choice(np.flatnonzero(np.isfinite(truth)), count, replace=False)
    observed = np.full(truth.shape, np.nan)
    noise = checks.noise("noise_std", noise_std, chosen.size) * generator.standard_normal(count)
    observed.flat[chosen] = truth.flat[chosen] + noise
    return observed


def f_measure(found: tuple[Ints | Bools, ...], true: tuple[Ints | Bools, ...]) -> float:
    """The harmonic mean of precision and recall of two sets of lines, each (down, right).

    An element is matched if the midpoint of one in the other set is within a pixel of its own.

    Parameters
    ----------
    found, true : pairs of bool arrays

    Returns
    -------
    float
        From 0 to 1.
    """
    ours, theirs = (
        np.vstack([np.argwhere(lines[axis]) + 0.5 * np.eye(2)[axis] for axis in (0, 1)])
        for lines in (found, true)
    )
    if not (len(ours) and len(theirs)):
        return float(len(ours) == len(theirs))
    precision = np.mean(KDTree(theirs).query(ours)[0] <= 1)
    recall = np.mean(KDTree(ours).query(theirs)[0] <= 1)
    return float(2 * precision * recall / (precision + recall or 1))
