"""Dense least squares with exact rows and free directions: what both Gaussian oracles solve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mrf.errors import InputError, NotPositiveDefiniteError
from mrf.typing import Bools, Floats, MatrixLike

EPS = float(np.finfo(np.float64).eps)
_RANK_TOLERANCE = 1e-11  # on balanced rows, whose own errors come from an eigendecomposition
_FREE_TOLERANCE = 1e-7  # set by trial


def dense(matrix: MatrixLike) -> Floats:
    """Any matrix as a float64 array."""
    return np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=np.float64)


@dataclass(frozen=True)
class Spectrum:
    """A semidefinite matrix as S V diag(values) V' S, with `null` completing the basis V.

    The scale S makes the diagonal one first, so the rank does not depend on any node's unit.
    """

    scale: Floats
    values: Floats
    vectors: Floats
    null: Floats

    @classmethod
    def of(cls, matrix: Floats, name: str) -> "Spectrum":
        scale = np.sqrt(np.abs(np.diag(matrix)))
        used = scale > 0
        scale[~used] = 1.0
        values, part = np.linalg.eigh((matrix / scale / scale[:, None])[np.ix_(used, used)])
        largest = values.max(initial=0.0)
        if values.min(initial=0.0) < -1e-9 * largest or matrix[~used].any():
            raise NotPositiveDefiniteError(f"{name} has a negative direction")
        vectors = np.zeros((len(matrix), len(values)))
        vectors[used] = part
        kept = values > 16 * np.sqrt(len(matrix)) * EPS * largest
        null = np.hstack([vectors[:, ~kept], np.eye(len(matrix))[:, ~used]])
        return cls(scale, values[kept], vectors[:, kept], null)

    def root(self) -> Floats:
        """Independent rows W with W'W equal to the matrix."""
        return np.asarray(np.sqrt(self.values)[:, None] * self.vectors.T * self.scale)

    def whitener(self) -> Floats:
        """Rows that make noise of this covariance white."""
        return np.asarray(self.vectors.T / np.sqrt(self.values)[:, None] / self.scale)

    def annihilator(self) -> Floats:
        """Rows that make noise of this covariance zero."""
        return np.asarray(self.null.T / self.scale)


@dataclass(frozen=True)
class Equations:
    """Equations `matrix @ x[start:] = target`, which hold exactly or up to white noise.

    `magnitude` is what each entry would be without cancellation; it tells rounding from signal.
    """

    matrix: Floats
    target: Floats
    magnitude: Floats
    exact: bool = False
    start: int = 0

    @classmethod
    def weighted(
        cls, weight: Floats, matrix: Floats, target: Floats, exact: bool = False, start: int = 0
    ) -> "Equations":
        return cls(weight @ matrix, weight @ target, abs(weight) @ abs(matrix), exact, start)


def field_rows(
    precision: MatrixLike, information: Floats, name: str, start: int = 0
) -> tuple[Equations, Bools]:
    """The rows whose half squared residual is x'Qx / 2 - b'x up to a constant.

    Also says at which nodes b pushes along a direction that Q does not resist.
    """
    spectrum = Spectrum.of(dense(precision), name)
    root = spectrum.root()
    scaled = information / spectrum.scale
    unresisted = abs(spectrum.null @ (spectrum.null.T @ scaled)) > 1e-6 * np.linalg.norm(scaled)
    return Equations(root, spectrum.whitener() @ information, abs(root), start=start), unresisted


@dataclass(frozen=True)
class Solution:
    """x = mean + root @ white + free @ anything."""

    mean: Floats
    root: Floats
    free: Floats
    undetermined: Bools


def _balance(magnitude: Floats, noisy: Bools) -> tuple[Floats, Floats]:
    """Row and column factors that remove the weights of equations and the units of unknowns."""
    squares = magnitude**2

    def reciprocal(sums: Floats) -> Floats:
        return 1 / np.where(sums > 0, sums, 1.0)

    columns = reciprocal(weights := squares[noisy].sum(axis=0))
    if weights.any():  # an unknown that only exact rows hold starts in the others' units
        columns[weights == 0] = np.exp(np.log(columns[weights > 0]).mean())
    for _ in range(30):
        columns = reciprocal(reciprocal(squares @ columns) @ squares)
        columns /= np.exp(np.log(columns).mean())
    # Powers of two scale without rounding.
    rows = reciprocal(squares @ columns)
    return 2 ** np.round(np.log2(rows) / 2), 2 ** np.round(np.log2(columns) / 2)


def _split(matrix: Floats) -> tuple[Floats, Floats]:
    """Orthonormal bases of the row space and the null space of a balanced matrix."""
    size = matrix.shape[1]
    if matrix.size == 0:
        return np.zeros((size, 0)), np.eye(size)
    triangle = np.linalg.qr(matrix, mode="r")
    if len(triangle) == size:
        norm = np.linalg.norm(triangle, 1)
        if linalg.lapack.dtrcon(triangle)[0] * norm > 1e3 * _RANK_TOLERANCE:
            return np.eye(size), np.zeros((size, 0))
    _, values, right = linalg.svd(triangle, lapack_driver="gesvd" if size < 200 else "gesdd")
    rank = int((values > _RANK_TOLERANCE).sum())
    return right[:rank].T, right[rank:].T


def _stack(blocks: Sequence[Equations], size: int) -> tuple[Floats, Floats, Floats, Bools]:
    heights = [len(block.target) for block in blocks]
    matrix, magnitude = np.zeros((2, sum(heights), size))
    for block, end in zip(blocks, np.cumsum(heights), strict=True):
        height, width = block.matrix.shape
        place = np.s_[end - height : end, block.start : block.start + width]
        matrix[place], magnitude[place] = block.matrix, block.magnitude
    target = np.concatenate([block.target for block in blocks])
    return matrix, magnitude, target, np.repeat([block.exact for block in blocks], heights)


def _meet_exactly(matrix: Floats, target: Floats) -> tuple[Floats, Floats]:
    """For balanced exact rows: one solution, and a basis of the ways to another."""
    spanned, others = _split(matrix)
    point = np.zeros(matrix.shape[1])
    if spanned.size:
        left, triangle = np.linalg.qr(matrix @ spanned)
        point = spanned @ linalg.solve_triangular(triangle, left.T @ target)
    if np.linalg.norm(matrix @ point - target) > 1e-7 * np.linalg.norm(target):
        raise InputError("the noise-free data and constraints contradict one another")
    return point, others


def solve(blocks: Sequence[Equations], size: int) -> Solution:
    """The Gaussian that the rows define, by QR and never by the normal equations."""
    matrix, magnitude, target, exact = _stack(blocks, size)
    row_factor, unit = _balance(magnitude, ~exact)
    matrix *= unit
    balanced = matrix * row_factor[:, None]
    point, allowed = _meet_exactly(balanced[exact], (target * row_factor)[exact])
    determined, free = _split(balanced[~exact] @ allowed)
    basis, free = allowed @ determined, allowed @ free
    design = matrix[~exact] @ basis
    root = basis
    if basis.size:
        # Heavy rows first and column pivoting keep QR accurate whatever the weights.
        order = np.argsort(-abs(design).max(axis=1))
        left, triangle, pivots = linalg.qr(design[order], mode="economic", pivoting=True)
        root = linalg.solve_triangular(triangle, basis[:, pivots].T, trans="T").T
        for _ in range(2):
            residual = target[~exact] - matrix[~exact] @ point
            point = point + root @ (left.T @ residual[order])
    return Solution(
        mean=unit * point,
        root=unit[:, None] * root,
        free=unit[:, None] * free,
        undetermined=np.linalg.norm(free, axis=1) > _FREE_TOLERANCE,
    )
