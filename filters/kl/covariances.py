"""The covariance of a sparse precision with a few dense rows: its products, draws and root."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrf.errors import NotPositiveDefiniteError
from mrf.gaussian.dense_rows import LowRankUpdate
from mrf.gaussian.terms import Measurements
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.linalg.incomplete import USUAL_DROP, IncompleteCholesky, SplitPrecision, inverse_root
from mrf.linalg.panels import Panels, product
from mrf.linalg.vecchia import Vecchia
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats, Sparse

ACCURATE = 1e-10  # of a solve, in the energy norm: that of conjugate gradients elsewhere
_FEW_ROWS = 64  # their solves cost about as much as a sparse root


def require_dense(size: int) -> None:
    require_memory(24.0 * size**2, f"the covariance of {size:,} states", "use the std alone")


@dataclass(frozen=True)
class Root:
    """The covariance that is the sum of SS' over the sparse `parts`, plus XY' + YX'."""

    parts: tuple[Panels, ...]
    left: Floats
    right: Floats

    def mapped(self, matrix: Sparse, least: Floats | None = None) -> "Root":
        """That of `matrix @ x`, without the entries of row i under `least[i]`."""
        parts = tuple(product(matrix, part, least) for part in self.parts)
        return Root(parts, matrix @ self.left, matrix @ self.right)

    def variances(self) -> Floats:
        squares = sum(part.squared_lengths() for part in self.parts)
        return np.asarray(np.maximum(squares + 2 * np.einsum("ij,ij->i", self.left, self.right), 0))

    def times(self, x: Floats) -> Floats:
        total = sum(part.times(part.times(x, transposed=True)) for part in self.parts)
        if self.left.size:
            total += self.left @ (self.right.T @ x) + self.right @ (self.left.T @ x)
        return np.asarray(total)

    def add_to(self, covariance: Floats, projection: Vecchia) -> None:
        """Add it to a covariance on the projection's pairs."""
        for part in self.parts:
            projection.add_products(covariance, part)
        both = self.left, self.right
        projection.add_low_rank(covariance, np.hstack(both), np.hstack(both[::-1]))

    def dense(self) -> Floats:
        require_dense(self.parts[0].width)
        roots, cross = (part.matrix().toarray() for part in self.parts), self.left @ self.right.T
        return np.asarray(sum(root @ root.T for root in roots) + cross + cross.T)


class Covariance:
    """The inverse of `precision` plus the dense rows', which is never formed.

    With S the sparse part's inverse, C the rows and K their gain, it is (I - KC) S (I - KC)' +
    K R K'. In that form it stays a covariance whatever is dropped from the root of S.

    Parameters
    ----------
    stds, drop
        As for `IncompleteCholesky`.
    springs
        Added to the diagonal of a singular sparse part, one for each null direction.
    """

    def __init__(
        self,
        precision: SplitPrecision,
        dense: Measurements | None = None,
        stds: Floats | None = None,
        drop: float = USUAL_DROP,
        springs: Floats | None = None,
    ) -> None:
        self.precision, self.dense, self.stds, self.drop = precision, dense, stds, drop
        self.springs, self.size = springs, int(precision.rest.shape[0])

    @classmethod
    def of_any_rank(
        cls, precision: SplitPrecision, dense: Measurements | None = None
    ) -> tuple["Covariance", Cholesky | None]:
        """With the complete factor, if it took that to find the sparse part's null space."""
        factor = IncompleteCholesky(precision)
        if factor.is_surely_definite():
            found = cls(precision, dense)
            found.factor = factor
            return found, None
        del factor
        exact = Cholesky(precision.matrix(), semidefinite=True)
        return cls(precision, dense, springs=exact.springs if exact.nullity else None), exact

    def light(self) -> "Covariance":
        """The same, without what can be worked out again."""
        drop = self.factor.drop if "factor" in vars(self) else self.drop
        precision = SplitPrecision(self.precision.root, self.precision.rest)
        return Covariance(precision, self.dense, self.stds, drop, self.springs)

    @cached_property
    def factor(self) -> IncompleteCholesky:
        precision = self.precision
        if self.springs is not None:
            precision = precision.plus(diagonal_matrix(self.springs))
        return IncompleteCholesky.checked(precision, self.stds, self.drop)

    @property
    def is_factored(self) -> bool:
        """Whether the sparse part is G'G alone, as it is in a prediction."""
        return not self.precision.rest.nnz and self.springs is None

    @property
    def triangle(self) -> Panels:
        return self.precision.triangle if self.is_factored else self.factor.rows

    def sparse_solve(self, forces: Floats, accuracy: float = 1.0) -> Floats:
        """S times columns; by default by the incomplete factor alone."""
        if self.is_factored:
            return self.triangle.divide(forces)
        return self.factor.refined(forces, accuracy)

    @cached_property
    def _update(self) -> LowRankUpdate:
        assert self.dense is not None
        springs = np.zeros(self.size) if self.springs is None else self.springs
        unseen = self.dense._replace(values=np.zeros(self.dense.stds.size))
        return LowRankUpdate(lambda forces: self.sparse_solve(forces, ACCURATE), springs, unseen)

    @cached_property
    def gain(self) -> Floats:
        return np.zeros((self.size, 0)) if self.dense is None else self._update.gain()

    def absorbed(self, x: Floats, values: Floats | float = 0.0) -> Floats:
        """Solutions of the sparse part, moved by the gain times their misfits to the dense rows."""
        return x if self.dense is None else x + self.gain @ (values - self.dense.rows @ x)

    def log_volume(self, misfits: Floats | None = None) -> float:
        """Half the log determinant of S, plus the log density of misfits to the dense rows."""
        total = -float(np.log(self.triangle.diagonal()).sum())
        if self.dense is not None:
            total += self._update.misfit_density(
                0 * self.dense.stds if misfits is None else misfits
            )
        return total

    def times(self, forces: Floats, accuracy: float = 1.0) -> Floats:
        """The covariance times columns."""
        if self.dense is None:
            return self.sparse_solve(forces, accuracy)
        along = self.gain.T @ forces
        x = self.sparse_solve(forces - self.dense.rows.T @ along, accuracy)
        return self.absorbed(x, self.dense.stds[:, None] ** 2 * along)

    def force(self, x: Floats) -> Floats:
        """The precision times columns, if no dense row is exact."""
        forces = self.precision @ x
        if self.dense is not None:
            rows, _, stds = self.dense
            forces += rows.T @ (rows @ x / stds[:, None] ** 2)
        return forces

    def draws(self, white: Floats, rng: np.random.Generator, accurate: bool = False) -> Floats:
        """Columns with this covariance; if `accurate`, to the square of the factor's residue."""
        x = self.triangle.divide(white, forward=False)
        if accurate and not self.is_factored:
            x += (x - self.triangle.divide(self.factor.precision @ x)) / 2
        if self.dense is None:
            return x
        stds = self.dense.stds[:, None]
        return self.absorbed(x, stds * rng.standard_normal((len(stds), white.shape[1])))

    def with_rows(self, *parts: Panels) -> Root:
        """The root after the dense rows, from that before them."""
        if self.dense is None:
            return Root(parts, self.gain, self.gain)
        rows, none = self.dense.rows, self.gain[:, :0]
        cross = Root(parts, none, none).times(rows.T.toarray())
        middle = rows @ cross + np.diag(self.dense.stds**2)
        return Root(parts, self.gain, self.gain @ middle / 2 - cross)

    def root(self, drop: float) -> Root:
        return self.with_rows(inverse_root(self.triangle, drop))

    def variances_of(self, rows: Sparse, root: Callable[[], Root]) -> Floats:
        if rows.shape[0] > _FEW_ROWS:
            return root().mapped(as_sparse(rows)).variances()
        variances: Floats = (rows @ self.times(rows.T.toarray(), ACCURATE)).diagonal()
        return variances.clip(min=0)

    def matrix(self) -> Floats:
        require_dense(self.size)
        found = self.times(np.eye(self.size), ACCURATE)
        return (found + found.T) / 2


def nearest_root(projection: Vecchia, covariance: Floats) -> Sparse:
    """The KL projection of a covariance on the pairs. If that is singular, it is given a floor."""
    for floor in (0.0, 1e-10, 1e-7, 1e-4):  # the self-check sees what a floor does
        covariance[projection.diagonal] *= 1 + floor
        if np.isfinite((root := projection.root(covariance)).data).all():
            return root
    raise NotPositiveDefiniteError(
        "the predicted covariance is not positive semidefinite; check the noise of the dynamics"
    )


def hidden(values: Floats, free: Bools | None) -> Floats:
    """A vector or a square matrix, with NaN for the states that are `free`."""
    if free is None:
        return values
    return np.where(free if values.ndim == 1 else free | free[:, None], np.nan, values)
