"""`SparseKL`'s prediction: the exact covariance on the pairs, and its KL projection."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg, sparse

from filters.kl import flat_directions
from filters.kl.additions import KNOWN, NO_VARIANCE
from filters.kl.covariances import ACCURATE, Covariance, Root, nearest_root
from filters.models.dynamics import Dynamics
from mrf.gaussian.terms import Measurements
from mrf.linalg.entries import as_sparse, on_last
from mrf.linalg.incomplete import SplitPrecision
from mrf.typing import Floats, Sparse

if TYPE_CHECKING:
    from filters.kl.beliefs import Determined

_WELL_KEPT = 0.98  # of a dense row's variance: what the projection keeps so well is left alone
_LEAST_KEPT = 1e-10  # likewise: an exact row is remembered as this nearly exact
_TINY = 1e-280  # a variance whose inverse still has room to grow


def _moved_root(belief: "Determined", motion: Sparse) -> Root:
    """The peak of a frame's memory, so the belief gives up what it can work out again."""
    root, least = belief.root, None
    belief.variances  # noqa: B018  (they outlive the root)
    vars(belief).pop("root", None)
    if np.diff(motion.indptr).max() > 1:
        # What the root has already lost sets the scale of what its product may lose.
        details = abs(motion) @ (1 / belief.spread.triangle.diagonal())
        if belief.spread.precision.root.nnz:
            details = np.minimum(details, 1 / belief.spread.precision.root.diagonal())
        least = belief.run.root_drop * details
    if not belief.spread.is_factored:
        belief.spread.precision.cache.clear()
    return root.mapped(motion, least)


def _remembering(spread: Covariance, rows: Sparse, true: Floats) -> Covariance:
    """With the dense rows that bring the covariance of `rows @ x` down to the `true` one.

    No site's neighbours know what a sum over the domain has told, so the projection forgets it.
    """
    claimed = rows @ spread.times(rows.T.toarray())
    scales = np.sqrt(claimed.diagonal())
    sizes, axes = linalg.eigh(claimed / scales / scales[:, None])
    white = axes[:, sizes > KNOWN] / np.sqrt(sizes[sizes > KNOWN]) / scales[:, None]
    shares, mixtures = linalg.eigh(white.T @ true @ white)
    if not (lost := shares < _WELL_KEPT).any():
        return spread
    shares = shares[lost].clip(min=_LEAST_KEPT)
    mixed, stds = as_sparse((white @ mixtures[:, lost]).T @ rows), np.sqrt(shares / (1 - shares))
    return Covariance(spread.precision, Measurements(mixed, 0 * stds, stds), spread.stds)


def predicted(belief: "Determined", dynamics: Dynamics) -> "Determined":
    projection, motion = belief.run.projection, on_last(dynamics.A, belief.centre.size)
    noise, covariance = belief.run.noise(dynamics)
    moved = _moved_root(belief, motion)
    covariance, carried = covariance.copy(), motion @ belief.vague
    moved.add_to(covariance, projection)
    del moved
    variances = covariance[projection.diagonal]
    if variances.min() < _TINY:
        typical = np.median(variances[variances >= _TINY]) if variances.max() >= _TINY else 0.0
        variances[variances < _TINY] = max(NO_VARIANCE * typical, _TINY)
        covariance[projection.diagonal] = variances
    proper = np.maximum(variances - np.square(carried).sum(axis=1), KNOWN * variances)
    added = flat_directions.vague_root(noise.flat, proper)
    projection.add_low_rank(covariance, added, added)
    vague = flat_directions.joined(carried, added, proper)
    variances, root = covariance[projection.diagonal], nearest_root(projection, covariance)
    del covariance

    def true(forces: Floats, accuracy: float = 1.0) -> Floats:
        total = motion @ belief.spread.times(motion.T @ forces, accuracy)
        total += noise.times(forces, accuracy)
        return np.asarray(total)

    spread = Covariance(SplitPrecision(root, sparse.csr_array(root.shape)), None, np.sqrt(proper))
    if (rows := belief.watched) is not None and not vague.size:
        spread = _remembering(spread, rows, rows @ true(rows.T.toarray(), ACCURATE))
    result = belief.following(spread, motion @ belief.centre + dynamics.offset)
    result.arrival, result.variances, result.ridge = dynamics, variances, noise.ridge
    result.noise_root, result.remembered = added, spread.dense.stds.size if spread.dense else 0
    result.vague, result.free = vague, flat_directions.reached(vague)
    if noise.still.any():
        loose = np.ones(belief.centre.size) if belief.fixed is None else 1.0 * ~belief.fixed
        result.fixed = noise.still & (abs(motion) @ loose == 0)
    twins = belief.twins.moved(motion, noise)
    white = twins.noise()
    fresh = spread.draws(white(dynamics.size), white.rng)
    return result.checked(twins.then(twins.errors, twins.gaps).projected(true, spread.force, fresh))
