"""Geometric anisotropy in the plane, as a metric of determinant 1."""

import math

import numpy as np

from mrf import checks
from mrf.typing import Floats


def anisotropy(angle: float, ratio: float) -> Floats:
    """The metric of a surface whose features are `ratio` times longer along one direction.

    Parameters
    ----------
    angle : float
        That direction in degrees, from the column axis towards row 0: anticlockwise from east
        on a map with north up.
    ratio : float

    Returns
    -------
    (2, 2) array of determinant 1, for the priors' `anisotropy`.

    Raises
    ------
    InputError
        Unless `ratio` is positive.
    """
    ratio = checks.positive("ratio", ratio)
    radians = math.radians(float(checks.floats("angle", angle)))
    along = np.round([-math.sin(radians), math.cos(radians)], 15)
    return np.asarray(np.eye(2) / ratio + (ratio - 1 / ratio) * np.outer(along, along))


def angle_and_ratio(cosine: float, sine: float) -> tuple[float, float]:
    """From log(ratio) times the cosine and the sine of twice the angle, in which fits search."""
    return math.degrees(math.atan2(sine, cosine)) / 2 % 180, math.exp(math.hypot(cosine, sine))
