"""Annealing schedules: arrays with one temperature for each sweep."""

import numpy as np

from mrf import checks
from mrf.typing import Floats


def logarithmic_schedule(constant: float, sweeps: int) -> Floats:
    """`T(n) = constant / log(n + 1)` for n = 1 to `sweeps`: eq. 5 of Marroquin (1984).

    It never freezes, so read the result from a vote or from the best state seen.

    Parameters
    ----------
    constant : float
    sweeps : int

    Returns
    -------
    (sweeps,) array

    Raises
    ------
    InputError
        Unless both are positive.
    """
    steps = np.arange(1, checks.count("sweeps", sweeps) + 1)
    return np.asarray(checks.positive("constant", constant) / np.log1p(steps))


def geometric_schedule(first: float, last: float, sweeps: int) -> Floats:
    """Temperatures from `first` to `last`, each the same fraction of the one before.

    Parameters
    ----------
    first, last : float
    sweeps : int

    Returns
    -------
    (sweeps,) array

    Raises
    ------
    InputError
        Unless all three are positive.
    """
    first, last = checks.positive("first", first), checks.positive("last", last)
    return np.geomspace(first, last, checks.count("sweeps", sweeps), dtype=np.float64)
