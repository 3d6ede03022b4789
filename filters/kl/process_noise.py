"""The covariance of the process noise: its entries, its products and its draws."""

from functools import cached_property

import numpy as np

from filters.kl.additions import Colouring, White, colouring, singled_out, stiff_rows
from filters.kl.covariances import Covariance
from filters.models.dynamics import Dynamics, noise_of, precision_of
from filters.models.space_time import equation_terms
from mrf.gaussian.terms import Terms
from mrf.linalg.entries import as_sparse, diagonal_matrix, identity
from mrf.linalg.incomplete import SplitPrecision
from mrf.linalg.vecchia import Vecchia
from mrf.typing import Floats, Ints, Sparse

_MOST_FLAT_WORK = 4e9  # states times the square of the flat directions: a tenth of a second
_LEAST_PRECISION = 1e-9  # of the mean diagonal, for more flat directions than that


def noise_terms(dynamics: Dynamics) -> Terms:
    """The energy of the noise, with constraints where it has no variance."""
    rows = identity(dynamics.size) if dynamics.B is None else dynamics.B
    terms = equation_terms(rows, np.zeros(rows.shape[0]), noise_of(dynamics))
    precision = as_sparse((terms.precision + terms.precision.T) / 2)
    return Terms(precision, terms.information, terms.constraints)


def floored_precision(dynamics: Dynamics, floors: Floats) -> Sparse:
    """U, after the noise of each state has gained the variance in `floors`."""
    noise = noise_of(dynamics)
    floors = floors if dynamics.B is None else dynamics.B.power(2) @ floors
    if not noise.is_precision:
        values = noise.values + (floors if noise.is_diagonal else diagonal_matrix(floors))
        floored = Dynamics(identity(dynamics.size), values, B=dynamics.B)
    else:  # the sum has no sparse precision, but this one is as soft
        shrunk = diagonal_matrix((1 + floors * noise.matrix.diagonal()) ** -0.5)
        values = shrunk @ noise.matrix @ shrunk
        floored = Dynamics(identity(dynamics.size), precision=values, B=dynamics.B)
    precision = precision_of(floored)
    assert precision is not None
    return precision


class ProcessNoise:
    """The noise of a step, but for its `flat` directions, which have no precision.

    `order` puts the states from fine to coarse, if they are not.

    Attributes
    ----------
    still : bool array
        The states that get no noise.
    flat : (n, k) array
    ridge : float
        What was added to the precision, if it has too many flat directions to hold them.
    """

    def __init__(self, dynamics: Dynamics, order: Ints | None = None) -> None:
        size = dynamics.size
        self.flat, self.ridge, self._order = np.zeros((size, 0)), 0.0, order
        self._matrix = dynamics.covariance if dynamics.B is None else None
        if self._matrix is not None:
            self.still = self._matrix.diagonal() == 0
            return
        terms = noise_terms(dynamics)
        self.precision, self.still = terms.precision, np.zeros(size, np.bool_)
        if terms.constraints is not None:
            stiff = stiff_rows(terms.constraints, self.precision.diagonal())
            self.precision = as_sparse(self.precision + stiff.terms().precision)
            self.still = singled_out(stiff)[0]
        diagonal = self.precision.diagonal()
        if diagonal.all() and self.precision.nnz == size:
            self._matrix = diagonal_matrix(1 / diagonal)
            return
        ordered = self.precision if order is None else self.precision[order][:, order]
        self._inverse, exact = Covariance.of_any_rank(SplitPrecision.of(ordered))
        if exact is not None and size * exact.nullity**2 <= _MOST_FLAT_WORK:
            self.flat = self._restored(exact.null_space())
        elif exact is not None:
            self.ridge = _LEAST_PRECISION * (float(diagonal[~self.still].mean()) or 1.0)
            self._inverse = Covariance(SplitPrecision.of(ordered + self.ridge * identity(size)))

    @cached_property
    def _ranks(self) -> Ints:
        return np.argsort(np.asarray(self._order))

    def _restored(self, columns: Floats) -> Floats:
        return columns if self._order is None else columns[self._ranks]

    def on_pairs(self, projection: Vecchia, drop: float) -> Floats:
        if self._matrix is not None:
            return projection.entries(self._matrix)
        covariance = projection.zeros()
        self._inverse.root(drop).add_to(covariance, projection)
        return covariance

    def times(self, x: Floats, accuracy: float = 1.0) -> Floats:
        """The covariance times columns."""
        if self._matrix is not None:
            return np.asarray(self._matrix @ x)
        ordered = x if self._order is None else x[self._order]
        return self._restored(self._inverse.times(ordered, accuracy))

    @cached_property
    def _colouring(self) -> Colouring:
        return colouring(self._matrix, None)

    def draws(self, white: White, rng: np.random.Generator, accurate: bool = False) -> Floats:
        if self._matrix is not None:
            return self._colouring(white)
        return self._restored(self._inverse.draws(white(self.still.size), rng, accurate))
