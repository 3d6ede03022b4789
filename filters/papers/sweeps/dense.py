"""Band sweeps on dense blocks: the iterative unitary transformation, as a routine of its own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import ConvergenceError, InputError
from mrf.typing import Floats

MAX_SWEEPS = 500  # set by trial


@dataclass(frozen=True, eq=False)
class Swept:
    """The blocks after the sweeps, and after each sweep what was left of E, relative to both."""

    D: Floats
    E: Floats
    unswept: Floats


def band_sweep(
    D: ArrayLike,
    E: ArrayLike,
    sweeps: int = 3,
    *,
    radius: int | None = None,
    cyclic: bool = False,
    tolerance: float | None = None,
) -> Swept:
    """Rotate the rows of E into those of D, a diagonal band of E at a time.

    The Givens rotation that nulls e[i, j] is defined by d[j, j], so a band's rotations touch
    disjoint rows. Bands go from the centre outwards. Full sweeps keep D'D + E'E, and drive E to
    zero (the paper's Theorem 1). The limit of D itself depends on the order of the bands.

    Parameters
    ----------
    D : (n, n + k) array
    E : (p, n + k) array
        The last k columns are carried along, and not nulled.
    sweeps : int
    radius : int, optional
        A partial sweep: entries of the first n columns beyond this band count as zero throughout.
    cyclic : bool
        Let bands wrap around, as on a periodic domain. E must then have n rows.
    tolerance : float, optional
        Sweep until `unswept` is at most this, in place of a fixed number of times.

    Returns
    -------
    Swept
        With the blocks `D` and `E` after the sweeps, and `unswept`, the share of E left by each.

    Raises
    ------
    ConvergenceError
        If 500 sweeps do not reach the tolerance.
    """
    top, bottom = checks.floats("D", D), checks.floats("E", E)
    if top.ndim != 2 or bottom.shape[1:] != top.shape[1:] or len(top) > top.shape[1]:
        raise InputError(
            f"D and E must be (n, n + k) and (p, n + k), not {top.shape}, {bottom.shape}"
        )
    size = len(top)
    if cyclic and len(bottom) != size:
        raise InputError(f"cyclic bands need {size} rows in E, not {len(bottom)}")
    bands = np.arange(size) - np.arange(max(size, len(bottom)))[:, None]
    if cyclic:
        bands = (bands + (size - 1) // 2) % size - (size - 1) // 2
    reach = np.inf if radius is None else checks.count("radius", radius, 0)
    window = np.pad(abs(bands) <= reach, ((0, 0), (0, top.shape[1] - size)), constant_values=True)
    top, bottom = top * window[:size], bottom * window[: len(bottom)]
    order = sorted(np.unique(bands[abs(bands) <= reach]), key=lambda band: (abs(band), -band))
    places = [np.nonzero(bands[: len(bottom)] == band) for band in order]
    whole = np.hypot(np.linalg.norm(top[:, :size]), np.linalg.norm(bottom[:, :size])) or 1.0
    goal = None if tolerance is None else checks.positive("tolerance", tolerance)
    unswept = []
    for _ in range(checks.count("sweeps", sweeps) if goal is None else MAX_SWEEPS):
        for rows, columns in places:
            d, e = top[columns, columns], bottom[rows, columns]
            length = np.where(d < 0, -1, 1) * np.hypot(d, e)
            cosine = np.divide(d, length, out=np.ones_like(d), where=e != 0)[:, None]
            sine = np.divide(e, length, out=np.zeros_like(d), where=e != 0)[:, None]
            upper, lower = top[columns], bottom[rows]
            top[columns] = (cosine * upper + sine * lower) * window[columns]
            bottom[rows] = (cosine * lower - sine * upper) * window[rows]
            bottom[rows, columns] = 0
        unswept.append(np.linalg.norm(bottom[:, :size]) / whole)
        if goal is not None and unswept[-1] <= goal:
            break
    if goal is not None and unswept[-1] > goal:
        raise ConvergenceError(f"{MAX_SWEEPS} sweeps leave {unswept[-1]:.2g} of E, over {goal:g}")
    return Swept(top, bottom, np.array(unswept))
