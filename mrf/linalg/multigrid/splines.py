"""Interpolation along one axis from a grid of half the resolution."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrf.typing import Floats, Ints, Sparse

_SHORTEST_COARSENED = 4  # a shorter side would not shrink


class Taps(NamedTuple):
    """Fine site i takes `weights[i]` of the coarse sites `sites[i]`, two of them."""

    sites: Ints
    weights: Floats
    coarse_side: int

    def matrix(self) -> Sparse:
        fine = np.repeat(np.arange(len(self.sites)), 2)
        entries = (self.weights.ravel(), (fine, self.sites.ravel()))
        matrix = sparse.csr_array(entries, (len(self.sites), self.coarse_side))
        matrix.eliminate_zeros()
        return matrix


def is_coarsened(side: int) -> bool:
    """Short axes, such as a vector field's last, keep their length."""
    return side >= _SHORTEST_COARSENED


def axis_taps(side: int, smooth: bool) -> Taps:
    """Linear interpolation, or if `smooth` the quadratic B-spline that a thin plate needs.

    The coarse grid overhangs the fine one where it must, so both keep straight lines exactly
    at any length.
    """
    fine = np.arange(side)
    second: Floats
    if not is_coarsened(side):
        left, second, coarse_side = fine, np.zeros(side), side
    elif smooth:
        left, second, coarse_side = fine // 2, 0.25 + 0.5 * (fine % 2), (side + 1) // 2 + 1
    else:
        left, second, coarse_side = fine // 2, fine % 2 / 2, side // 2 + 1
    sites = np.stack([left, np.where(second > 0, left + 1, left)], axis=1)
    return Taps(sites, np.stack([1 - second, second], axis=1), coarse_side)
