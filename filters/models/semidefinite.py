"""Square roots of dense positive semidefinite matrices, whatever the units of their entries."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from filters.models.echelon import column_echelon, rank_tolerance
from filters.models.noise import Noise
from mrf.errors import NotPositiveDefiniteError
from mrf.typing import Bools, Floats

_ROUNDING = 16 * float(np.finfo(np.float64).eps)  # a row, on a unit diagonal
_SINGLE_ROUNDING = 1e-6  # what was semidefinite may have been stored as float32
NOISE_FLOOR = 1e-14  # an entry of a root this far below its column is a rounded zero


@dataclass(frozen=True)
class Root:
    """M = rows' rows, with independent rows; rows @ inverse = I and rows @ null = 0."""

    rows: Floats
    inverse: Floats
    null: Floats


def _pivoted_cholesky(unit: Floats, name: str) -> tuple[Floats, np.ndarray]:
    size = len(unit)
    factor, pivots, rank, _ = lapack.dpstrf(unit, tol=_ROUNDING * size)
    order, upper = pivots - 1, np.triu(factor[:rank])
    left = unit[np.ix_(order[rank:], order[rank:])] - upper[:, rank:].T @ upper[:, rank:]
    if np.abs(left).max(initial=0) <= 64 * _ROUNDING * size:
        return upper, order
    values, vectors = np.linalg.eigh(unit)
    if values[0] < -_SINGLE_ROUNDING * size:
        raise NotPositiveDefiniteError(
            f"{name} is not positive semidefinite: scaled to a unit diagonal, it has the "
            f"eigenvalue {values[0]:.3g}"
        )
    kept = values > max(-4 * values[0], _ROUNDING * size)
    upper, order = linalg.qr((vectors[:, kept] * np.sqrt(values[kept])).T, mode="r", pivoting=True)
    return upper, order


def square_root(matrix: Floats, name: str) -> Root:
    """Factorise by Cholesky with pivoting, on the matrix scaled to a unit diagonal."""
    size, diagonal = len(matrix), matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        raise NotPositiveDefiniteError(
            f"{name} is not positive semidefinite: its diagonal falls to {diagonal.min():g}"
        )
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        positive = diagonal > 0
        return Root(
            np.diag(scale)[positive], np.diag(1 / scale)[:, positive], np.eye(size)[:, ~positive]
        )
    upper, order = _pivoted_cholesky(matrix / scale / scale[:, None], name)
    rank = len(upper)
    upper[np.abs(upper) < NOISE_FLOOR] = 0
    rows, inverse, null = (
        np.zeros((rank, size)),
        np.zeros((size, rank)),
        np.zeros((size, size - rank)),
    )
    rows[:, order] = upper
    inverse[order[:rank]] = lapack.dtrtri(upper[:, :rank])[0]
    null[order] = np.vstack([-inverse[order[:rank]] @ upper[:, rank:], np.eye(size - rank)])
    null[np.abs(null) < rank_tolerance(size) / 64] = 0
    return Root(rows * scale, inverse / scale[:, None], null / scale[:, None])


def noise_root(noise: Noise, owner: str) -> Root:
    return square_root(noise.dense(), f"the {noise.kind} of {owner}")


def blind_to(columns: Floats) -> Floats:
    """Orthonormal rows that span every combination of rows in which `columns` vanish."""
    basis = column_echelon(columns).basis
    blind = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :].T
    return np.where(np.abs(blind) < NOISE_FLOOR, 0, blind)


def whitener(noise: Noise, seen: Bools) -> Floats | None:
    """Rows W with W'W the precision of the seen entries alone; None if some have no variance.

    W has a zero column for each entry that is not seen, which only a precision may have.
    """
    root = noise_root(noise, "the observation")
    if not noise.is_precision:
        return None if root.null.size else root.inverse.T
    if seen.all():
        return root.rows
    rows = blind_to(root.rows[:, ~seen]) @ root.rows
    rounded = np.abs(rows) < NOISE_FLOOR * np.linalg.norm(root.rows, axis=0)
    return np.where(rounded | ~seen, 0, rows)
