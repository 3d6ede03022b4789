"""How the state moves from one frame to the next."""

import hashlib
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from filters.models.matrices import Matrix, checked
from filters.models.noise import Noise, make_noise
from mrf import checks
from mrf.errors import InputError
from mrf.linalg.entries import as_sparse
from mrf.typing import Floats, MatrixLike, Sparse


class Dynamics:
    """The transition x[t] = A x[t-1] + offset + w, with Gaussian noise w.

    With `B` it is the descriptor form B w = q of Chin, Karl and Willsky (eq. 11), the noise that
    is given is that of q, and w has the precision U = B' Q^-1 B. What B does not see is
    forgotten at each step.

    Parameters
    ----------
    A : (n, n) array or sparse matrix
        May be singular.
    covariance, precision : number, vector or matrix
        Exactly one. A number or a vector means a diagonal. Either may be singular: no variance
        means no noise, and no precision means that the last frame says nothing.
    offset : number or array of n values, optional
    B : (k, n) array or sparse matrix, optional
        Of any rank and any number of rows.

    Attributes
    ----------
    A, B, covariance, precision : csr_array, or None if not given
    offset : (n,) array
        All are read-only.

    Raises
    ------
    InputError
        If shapes disagree, a value is not finite or the noise is not symmetric.
    """

    def __init__(
        self,
        A: MatrixLike,
        covariance: MatrixLike | None = None,
        precision: MatrixLike | None = None,
        *,
        offset: ArrayLike | None = None,
        B: MatrixLike | None = None,
    ) -> None:
        self._transition: Matrix = checked("A", A)
        self.size: int = self._transition.shape[1]
        if self._transition.shape[0] != self.size:
            raise InputError(f"A must be square, but has shape {self._transition.shape}")
        self._descriptor: Sparse | None = None if B is None else as_sparse(checked("B", B))
        if self.B is not None and self.B.shape[1] != self.size:
            raise InputError(f"B must have {self.size} columns like A, not shape {self.B.shape}")
        entries = self.size if self.B is None else self.B.shape[0]
        self._noise: Noise = make_noise("the dynamics", entries, covariance, precision)
        shift = checks.floats("offset", 0 if offset is None else offset).ravel()
        if shift.size not in (1, self.size):
            raise InputError(f"offset must hold 1 or {self.size} values, not {shift.size}")
        self.offset: Floats = checks.read_only(np.full(self.size, shift))

    @cached_property
    def _sparse(self) -> Sparse:
        return as_sparse(self._transition)

    @property
    def A(self) -> Sparse:
        return checks.read_only(self._sparse)

    @property
    def B(self) -> Sparse | None:
        return checks.read_only(self._descriptor)

    @property
    def covariance(self) -> Sparse | None:
        return None if self._noise.is_precision else checks.read_only(self._noise.matrix)

    @property
    def precision(self) -> Sparse | None:
        return checks.read_only(self._noise.matrix) if self._noise.is_precision else None

    @cached_property
    def _noise_key(self) -> bytes:
        digest = hashlib.sha256(self._noise.kind.encode())
        for part in (self._noise.values, self.B):
            if part is not None:
                arrays = (part.indptr, part.indices, part.data) if sparse.issparse(part) else [part]
                for array in arrays:
                    digest.update(np.ascontiguousarray(array).data)
        return digest.digest()

    def __repr__(self) -> str:
        form = "" if self.B is None else f", B of {self.B.shape[0]:,} rows"
        return f"Dynamics({self.size:,} states{form}, noise by {self._noise.kind})"


def transition_of(dynamics: Dynamics) -> Matrix:
    """A, dense or sparse as it was given."""
    return dynamics._transition


def noise_of(dynamics: Dynamics) -> Noise:
    """That of w, or with B that of B w."""
    return dynamics._noise


def noise_key(dynamics: Dynamics) -> bytes:
    """Equal for equal noise, which is then factorised once although A varies."""
    return dynamics._noise_key


def precision_of(dynamics: Dynamics) -> Sparse | None:
    """U, or None if part of the noise has no variance."""
    precision = dynamics._noise.sparse_precision()
    if precision is None or dynamics.B is None:
        return precision
    product = dynamics.B.T @ precision @ dynamics.B
    return as_sparse((product + product.T) / 2)
