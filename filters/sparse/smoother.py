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

from filters.method import Belief, Estimate
from filters.models.dynamics import Dynamics
from filters.models.matrices import as_sparse, diagonal_matrix, identity
from filters.sparse.energies import noise_precision
from filters.sparse.incomplete import ROOT_DROP, Factor, Precision, inverse_root, sparse_solve
from filters.sparse.kl.projection import Projection
from filters.sparse.rows import Rows, squared_lengths
from mrf.linalg.cholesky.factor import Cholesky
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
    def energy(self) -> tuple[Precision, Floats]:
        """The precision and information of this frame, after any earlier ones still held."""


def held(precision: Precision, components: int) -> tuple[Factor, Bools]:
    """A factor, with springs on any null directions, and the states that those leave free."""
    factor = Factor(precision, components)
    if factor.is_surely_definite():
        return factor, np.zeros(factor.rows.size, bool)
    del factor
    exact = Cholesky(precision.root.T @ precision.root + precision.rest, semidefinite=True)
    rest = as_sparse(precision.rest + diagonal_matrix(exact.springs))
    return Factor.checked(Precision(precision.root, rest), components), exact.undetermined()


def _step_back(
    energy: tuple[Precision, Floats], step: Dynamics, later: RootEstimate, projection: Projection
) -> RootEstimate:
    (precision, information), size = energy, later.centre.size
    older = sparse.csr_array((size, information.size - size))
    motion = sparse.hstack([older, step.A], format="csr")
    pull = as_sparse(motion.T @ noise_precision(step))
    joined = Precision(precision.root, as_sparse(precision.rest + pull @ motion))
    factor, free = held(joined, projection.components)
    mean = factor.solve(information + pull @ (later.centre - step.offset))
    compressed = Rows.of(projection.nearest_root(projection.products(later.root)))
    pivots, details = factor.rows.leading(), np.resize(1 / compressed.leading(), mean.size)
    lower = Rows.of(factor.rows.matrix().T.tocsr())
    least = ROOT_DROP / 10 * np.maximum(details * pivots, 1)
    whitened = sparse_solve(lower, pull @ inverse_root(compressed), least, upper=False)
    both = sparse.hstack([identity(mean.size), whitened], format="csr")
    return RootEstimate(mean, sparse_solve(factor.rows, both, 10 * least / pivots), free)


def backward_pass(
    records: Sequence[Belief], projection: Projection, order: Ints | None = None
) -> Iterator[Estimate]:
    """The smoothed frames, last first. `order` takes the records' states to fine-to-coarse."""
    beliefs = [record for record in records if isinstance(record, SparseBelief)]
    size, frame = projection.size, len(beliefs) - 1
    states = np.arange(size) if order is None else np.argsort(order)
    later: RootEstimate | None = None
    while frame >= 0:
        precision, information = beliefs[frame].energy()
        step = beliefs[frame + 1].arrival if later else None
        if order is not None:
            precision, information = (
                Precision.of(precision.rest[order][:, order]),
                information[order],
            )
            if step is not None:
                motion, noise = (part[order][:, order] for part in (step.A, noise_precision(step)))
                step = Dynamics(motion, precision=noise, offset=step.offset[order])
        if later is None or step is None:
            factor, free = held(precision, projection.components)
            later = RootEstimate(factor.solve(information), inverse_root(factor.rows), free)
        else:
            later = _step_back((precision, information), step, later, projection)
        for start in range(information.size - size, -1, -size):
            is_last = frame == len(beliefs) - 1
            yield beliefs[frame] if is_last else later.taken(start + states)
            frame -= 1
