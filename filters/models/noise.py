"""Gaussian noise, given by its covariance or by its precision."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from filters.models.matrices import Matrix, as_dense
from mrf import checks
from mrf.errors import InputError, NotPositiveDefiniteError
from mrf.linalg.entries import as_sparse, diagonal_matrix, symmetric
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Ints, MatrixLike, Sparse

_SINGULAR_PIVOT = 1e-13  # of the diagonal entry


@dataclass(frozen=True, eq=False)
class Noise:
    """A symmetric matrix, held as a vector if it is diagonal."""

    values: Matrix
    is_precision: bool

    @property
    def size(self) -> int:
        return int(self.values.shape[0])

    @property
    def is_diagonal(self) -> bool:
        return bool(self.values.ndim == 1)

    @property
    def kind(self) -> str:
        return "precision" if self.is_precision else "covariance"

    @cached_property
    def matrix(self) -> Sparse:
        return diagonal_matrix(self.values) if self.is_diagonal else as_sparse(self.values)

    def dense(self) -> Floats:
        return as_dense(self.matrix if self.is_diagonal else self.values)

    def selected(self, entries: Ints) -> "Noise":
        """These rows and columns: the marginal of a covariance, the conditional of a precision."""
        values = self.values[entries]
        return Noise(values if self.is_diagonal else values[:, entries], self.is_precision)

    def sparse_precision(self) -> Sparse | None:
        """The precision, or None if the covariance is singular."""
        if self.is_precision:
            return self.matrix
        if self.is_diagonal:
            return diagonal_matrix(1 / self.values) if self.values.all() else None
        return _inverse_by_blocks(self.matrix)


def _inverse_by_blocks(matrix: Sparse) -> Sparse | None:
    """Invert each group of coupled entries by itself, so that block-diagonal stays sparse."""
    group = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(group)
    require_memory(
        48.0 * np.square(sizes, dtype=float).sum(),
        f"the inverse of a covariance that couples {sizes.max():,} entries",
        "give the noise by a sparse precision",
    )
    by_group = np.argsort(group, kind="stable")
    pieces = []
    for size in np.unique(sizes):
        members = by_group[sizes[group[by_group]] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = matrix[rows, columns].reshape(-1, size, size)
        try:
            root = np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            return None
        if (np.einsum("kii->ki", root) ** 2 < _SINGULAR_PIVOT * np.einsum("kii->ki", blocks)).any():
            return None
        inverse = np.linalg.inv(root)
        pieces.append(
            sparse.coo_array(((inverse.mT @ inverse).ravel(), (rows, columns)), matrix.shape)
        )
    return as_sparse(sum(pieces[1:], pieces[0]))


def _symmetric_values(name: str, values: Matrix) -> Matrix:
    diagonal = values.diagonal()
    stored = values.count_nonzero() if sparse.issparse(values) else np.count_nonzero(values)
    if stored == np.count_nonzero(diagonal):
        return np.array(diagonal)
    if sparse.issparse(values):
        return symmetric(name, values)
    return values if np.array_equal(values, values.T) else symmetric(name, values).toarray()


def make_noise(
    owner: str, size: int, covariance: MatrixLike | None, precision: MatrixLike | None
) -> Noise:
    """Check the noise of `size` entries. A number or one value an entry means a diagonal."""
    if (covariance is None) == (precision is None):
        raise InputError(f"{owner} needs exactly one of covariance= and precision=")
    given: Any = precision if covariance is None else covariance
    name = f"the {'precision' if covariance is None else 'covariance'} of {owner}"
    values = checks.matrix(name, given) if sparse.issparse(given) else checks.floats(name, given)
    if values.shape == (size, size):
        values = _symmetric_values(name, values)
    elif not sparse.issparse(values) and (values.ndim == 0 or values.size == size):
        values = np.full(size, values.ravel())
    else:
        raise InputError(
            f"{name} must be a number, {size} values or a {size} x {size} matrix, "
            f"but has shape {values.shape}"
        )
    lowest = (values if values.ndim == 1 else values.diagonal()).min(initial=0)
    if lowest < 0:
        raise NotPositiveDefiniteError(f"{name} has {lowest:g} on its diagonal")
    return Noise(values, is_precision=covariance is None)
