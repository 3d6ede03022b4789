"""The backward pass of the sparse filters.

Given the next frame, a frame has the precision K = L + A'UA and a mean that is linear in that
frame. So its smoothed covariance is K^-1 + M P M' with M = K^-1 A'U: a sum of squares, whose root
is found by sparse substitution, and then compressed by the KL projection.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from filters.core.method import Belief, Estimate
from filters.models.dynamics import Dynamics
from filters.models.information_form import noise_precision
from mrf.errors import NotPositiveDefiniteError
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import as_sparse, diagonal_matrix, identity
from mrf.linalg.incomplete import (
    ROOT_DROP,
    IncompleteCholesky,
    SplitPrecision,
    inverse_root,
    sparse_solve,
)
from mrf.linalg.rows import Rows, squared_lengths
from mrf.linalg.vecchia import Vecchia
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats, Ints, Sparse


def require_dense(size: int) -> None:
    require_memory(24.0 * size**2, f"the covariance of {size:,} states", "use the std alone")


@dataclass(frozen=True)
class RootEstimate(Estimate):
    """A mean, and the covariance `root @ root.T`; states marked `free` are undetermined."""

    centre: Floats
    root: Sparse
    free: Bools

    @property
    def mean(self) -> Floats:
        return np.where(self.free, np.nan, self.centre)

    @property
    def variance(self) -> Floats:
        return np.where(self.free, np.nan, squared_lengths(Rows.of(self.root)))

    def covariance(self) -> Floats:
        require_dense(self.centre.size)
        root = self.root.toarray()
        return np.where(self.free | self.free[:, None], np.nan, root @ root.T)

    def taken(self, states: Ints) -> "RootEstimate":
        return RootEstimate(self.centre[states], self.root[states], self.free[states])


class SparseBelief(Belief):
    """A belief that the backward pass can use. `arrival` is the step that led to its frame."""

    arrival: Dynamics | None = None

    @abstractmethod
    def energy(self) -> tuple[SplitPrecision, Floats]:
        """The precision and information of this frame, after any earlier ones still held."""


def nearest_root(projection: Vecchia, covariance: Floats) -> Sparse:
    """The KL projection of a covariance on the pairs."""
    root = projection.root(covariance)
    if not np.isfinite(root.data).all():
        raise NotPositiveDefiniteError(
            "the predicted covariance is singular, as the dynamics fix some states exactly; "
            "give them process noise, or use filters.Information()"
        )
    return root


def definite_factor(precision: SplitPrecision, components: int) -> tuple[IncompleteCholesky, Bools]:
    """A factor, with penalties on any null directions, and the states that those leave free."""
    factor = IncompleteCholesky(precision, components)
    if factor.is_surely_definite():
        return factor, np.zeros(factor.rows.size, bool)
    del factor
    exact = Cholesky(precision.root.T @ precision.root + precision.rest, semidefinite=True)
    rest = as_sparse(precision.rest + diagonal_matrix(exact.springs))
    return IncompleteCholesky.checked(
        SplitPrecision(precision.root, rest), components
    ), exact.undetermined()


def _step_back(
    energy: tuple[SplitPrecision, Floats], step: Dynamics, later: RootEstimate, projection: Vecchia
) -> RootEstimate:
    (precision, information), size = energy, later.centre.size
    older = sparse.csr_array((size, information.size - size))
    motion = sparse.hstack([older, step.A], format="csr")
    coupling = as_sparse(motion.T @ noise_precision(step))
    joined = SplitPrecision(precision.root, as_sparse(precision.rest + coupling @ motion))
    factor, free = definite_factor(joined, projection.components)
    mean = factor.solve(information + coupling @ (later.centre - step.offset))
    compressed = Rows.of(nearest_root(projection, projection.products(later.root)))
    pivots, details = factor.rows.leading(), np.resize(1 / compressed.leading(), mean.size)
    lower = Rows.of(factor.rows.matrix().T.tocsr())
    least = ROOT_DROP / 10 * np.maximum(details * pivots, 1)
    whitened = sparse_solve(lower, coupling @ inverse_root(compressed), least, upper=False)
    both = sparse.hstack([identity(mean.size), whitened], format="csr")
    return RootEstimate(mean, sparse_solve(factor.rows, both, 10 * least / pivots), free)


def backward_pass(
    records: Sequence[Belief], projection: Vecchia, order: Ints | None = None
) -> Iterator[Estimate]:
    """The smoothed frames, last first. `order` takes the records' states to fine-to-coarse."""
    beliefs = [record for record in records if isinstance(record, SparseBelief)]
    size, frame = projection.size, len(beliefs) - 1
    ranks = np.arange(size) if order is None else np.argsort(order)
    later: RootEstimate | None = None
    while frame >= 0:
        precision, information = beliefs[frame].energy()
        step = beliefs[frame + 1].arrival if later else None
        if order is not None:
            precision, information = (
                SplitPrecision.of(precision.rest[order][:, order]),
                information[order],
            )
            if step is not None:
                motion, noise = (part[order][:, order] for part in (step.A, noise_precision(step)))
                step = Dynamics(motion, precision=noise, offset=step.offset[order])
        if later is None or step is None:
            factor, free = definite_factor(precision, projection.components)
            later = RootEstimate(factor.solve(information), inverse_root(factor.rows), free)
        else:
            later = _step_back((precision, information), step, later, projection)
        for start in range(information.size - size, -1, -size):
            is_last = frame == len(beliefs) - 1
            yield beliefs[frame] if is_last else later.taken(start + ranks)
            frame -= 1
