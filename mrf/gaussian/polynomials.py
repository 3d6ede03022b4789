"""The polynomials that a smoothness prior leaves free."""

import itertools
import math

import numpy as np
from scipy import linalg

from mrf.domain.domain import Domain
from mrf.linalg.bands import Bands
from mrf.linalg.cholesky.factor import NULL_ENERGY
from mrf.typing import Floats, Sparse

HIGHEST_ORDER = 6  # of a prior
_DEPENDENT = 1e-9  # of a singular value: a mask may leave monomials equal


def free_polynomials(precision: Sparse, domain: Domain) -> Floats:
    """An orthonormal basis of the monomials over the grid that no row of the precision feels."""
    inside, rounding = domain.inside.ravel(), NULL_ENERGY * precision.diagonal()
    if domain.global_nodes or (abs(precision @ inside) > rounding).any():
        return np.zeros((domain.size, 0))
    places = np.indices(domain.shape).reshape(-1, domain.size)
    low, span = places[:, inside].min(axis=1), np.ptp(places[:, inside], axis=1)
    axes = inside * (2 * (places - low[:, None]) / span.clip(min=1)[:, None] - 1)
    free = [inside * 1.0]
    for degree in range(1, HIGHEST_ORDER):
        factors = itertools.combinations_with_replacement(np.flatnonzero(span), degree)
        monomials = (axes[list(chosen)].prod(axis=0) for chosen in factors)
        if not (found := [x for x in monomials if (abs(precision @ x) <= rounding).all()]):
            break
        free += found
    return np.asarray(linalg.orth(np.transpose(free), _DEPENDENT))


def holds_polynomials(bands: Bands) -> bool:
    """Whether every polynomial that a plain prior of this stencil leaves free now costs energy."""
    # A grid narrower than the stencil drops its longest offsets, hence the one to spare there.
    order = max(max(map(abs, offset)) for offset in bands.offsets) + (min(bands.grid) < 4)
    axes = np.meshgrid(
        *(np.linspace(-1, 1, side) for side in bands.grid), indexing="ij", sparse=True
    )
    powers = [
        exponents
        for exponents in itertools.product(*(range(min(order, side)) for side in bands.grid))
        if sum(exponents) < order
    ]

    def monomial(exponents: tuple[int, ...]) -> Floats:
        return np.ravel(math.prod(axis**power for axis, power in zip(axes, exponents, strict=True)))

    energy, scale = np.zeros((2, len(powers), len(powers)))
    for row, exponents in enumerate(powers):
        surface = monomial(exponents)
        force, weighted = bands @ surface, bands.diagonal() * surface
        for column in range(row + 1):
            other = surface if column == row else monomial(powers[column])
            energy[row, column], scale[row, column] = other @ force, other @ weighted
    try:
        return not powers or bool(linalg.eigvalsh(energy, scale)[0] > NULL_ENERGY)
    except linalg.LinAlgError:
        return False
