"""Condition a sparse field on a few dense rows, such as sums and rays, by a solve for each.

With G the sparse part's generalised covariance, the rows W x = y + noise leave the covariance
G - UU' + HH'. U is the usual low-rank update. H belongs to the null directions that the rows
determine, as a sum does the level of a membrane: it is the trend's term of universal kriging.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning, InputError
from mrf.gaussian.terms import Measurements, Terms
from mrf.linalg.cholesky.analysis import Analysis
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats, Sparse

_DEPENDENT = 1e-13  # of a row's squared length: some hundreds of roundings
_CONTRADICTION = 1e-7  # of the values: the root of the above, as far as rows can be told apart
_UNSEEN = 1e-7  # likewise, of a row's standard deviation, along a null direction
_LOST = 1e-11  # of a variance: under this, the subtraction leaves fewer than five digits
_DENSE_SHARE = 0.25  # rows a node: beyond it, their solves cost as much as a dense factor
_MANY_ROWS = 256  # their solves cost about as much as four factors in 2-D
_FLOPS_A_PAIR = 6  # of rows, for each node: the products that make the update


def filled_if_cheaper(terms: Terms, before: Terms, domain: Domain) -> Terms | None:
    """The terms with their dense rows in the precision, if a solve for each would cost more.

    So it is with many rows that link only nearby nodes, as those of a blur do. That takes an
    analysis to see, so it is tried only as their number doubles from that in `before`.
    """
    if (dense := terms.dense_rows) is None:
        return None
    count, earlier = len(dense.values), len(before.dense_rows.values) if before.dense_rows else 0
    if count > _DENSE_SHARE * domain.size:
        return terms.filled()
    entries = np.square(np.diff(dense.rows.indptr), dtype=float).sum()
    has_doubled = count >= _MANY_ROWS and count.bit_length() > earlier.bit_length()
    if not has_doubled or entries > count * domain.size or not dense.stds.all():
        return None
    filled = terms.filled()
    flops = Analysis(filled.matrix, domain).flops
    return filled if flops < _FLOPS_A_PAIR * count**2 * domain.size else None


def _pivoted_root(matrix: Floats) -> tuple[Floats, Bools]:
    """R with RR' = matrix and as many columns as it has rank, and a set of independent rows."""
    scale = np.sqrt(matrix.diagonal().clip(min=0))
    unit = np.where(scale > 0, scale, 1)
    factor, pivots, rank, _ = lapack.dpstrf(matrix / unit / unit[:, None], _DEPENDENT, lower=1)
    places = np.argsort(pivots)
    return scale[:, None] * np.tril(factor)[places, :rank], places < rank


def informative(data: Measurements, sizes: Floats) -> Bools:
    """All the rows but the exact ones that others imply. `sizes` are those of the values' terms."""
    kept, exact = data.stds > 0, data.only(data.stds == 0)
    if exact.values.size == 1 and exact.rows.data.any():  # the usual lone sum
        kept[:] = True
    elif exact.values.size:
        root, independent = _pivoted_root((exact.rows @ exact.rows.T).toarray())
        implied = root @ np.linalg.solve(root[independent], exact.values[independent])
        gaps = abs(implied - exact.values)
        if gaps.max() > _CONTRADICTION * sizes[~kept].max():
            raise InputError(
                f"an exact sum over many nodes contradicts the other exact data by {gaps.max():g}; "
                "give the data a noise_std above zero"
            )
        kept[~kept] = independent
    return kept


class LowRankUpdate:
    """The update by `data`, given a `solve` with Q + diag(penalties), which pin Q's null space.

    Attributes
    ----------
    released : (nullity, k) array
        Orthonormal mixtures of the penalties' null vectors: those that the data determine.
    """

    @serial_blas()
    def __init__(self, solve: Callable[[Floats], Floats], penalties: Floats, data: Measurements):
        count, size = data.rows.shape
        require_memory(32.0 * count * size, f"{count:,} dense rows on {size:,} nodes", "use fewer")
        self.data, responses = data, solve(data.rows.T.toarray())
        prior = data.rows @ responses
        factor, independent = _pivoted_root((prior + prior.T) / 2)
        # By QR, as the noise of a repeated sum may be far under the rounding of its variance.
        turn, upper = linalg.qr(np.vstack([factor.T, np.diag(data.stds)]), mode="economic")
        gain = np.zeros((count, count))
        gain[independent] = np.linalg.solve(factor[independent].T, turn[: factor.shape[1]])
        self._root, self._update = upper.T, responses @ gain

        pinned = np.flatnonzero(penalties)
        roots = np.sqrt(penalties[pinned])[:, None]
        seen = responses[pinned] * roots
        spreads = np.sqrt(np.where(prior.diagonal() > 0, prior.diagonal(), 1))
        mixtures, strengths, _ = np.linalg.svd(seen / spreads, full_matrices=False)
        self.released = mixtures[:, strengths > _UNSEEN]
        forces = np.zeros((size, self.released.shape[1]))
        forces[pinned] = roots * self.released
        drift = gain.T @ seen.T @ self.released
        self._trend, self._trend_root = np.linalg.qr(drift)
        self._spread = (solve(forces) if forces.size else forces) - self._update @ drift
        self._spread = self._spread @ np.linalg.inv(self._trend_root)

    def _whiten(self, values: Floats) -> Floats:
        return np.asarray(linalg.solve_triangular(self._root, values, lower=True))

    @serial_blas()
    def corrected(self, state: Floats, values: Floats) -> Floats:
        """A mean or a draw of the sparse part, moved by the gain times its misfit to `values`."""
        white = self._whiten(values - self.data.rows @ state)
        return np.asarray(state + self._update @ white + self._spread @ (white @ self._trend))

    def gain(self) -> Floats:
        """The matrix by which `corrected` multiplies a misfit."""
        white = self._update + self._spread @ self._trend.T
        return np.asarray(linalg.solve_triangular(self._root, white.T, lower=True, trans="T").T)

    def response(self, before: Floats, force: Floats) -> Floats:
        """The covariance times `force`, from that product for the sparse part."""
        less, more = (part @ (force @ part) for part in (self._update, self._spread))
        return np.asarray(before - less + more)

    def variances(self, before: Floats, functionals: Sparse | None) -> Floats:
        """Those of the functionals or the nodes, from theirs under the sparse part."""
        less, more = (
            np.square(part if functionals is None else functionals @ part).sum(axis=1)
            for part in (self._update, self._spread)
        )
        after = before - less + more
        if self.data.stds.all() and (abs(after) < _LOST * before).any():
            warnings.warn(
                "dense rows cut some variances by over eleven powers of ten, which leaves those "
                "few digits; make the prior less vague, or give the rows noise_std=0",
                ConvergenceWarning,
                stacklevel=4,
            )
        return np.asarray(np.maximum(after, 0))

    def log_density(self, mean: Floats) -> float:
        """That of the data about the sparse part's mean, integrated over the released mixtures."""
        return self.misfit_density(self.data.values - self.data.rows @ mean)

    def misfit_density(self, misfits: Floats) -> float:
        """`log_density`, from the data less the rows times that mean."""
        white = self._whiten(misfits)
        white -= self._trend @ (white @ self._trend)
        pivots = np.append(self._root.diagonal(), self._trend_root.diagonal())
        free = len(white) - len(self._trend_root)
        return float(-np.log(abs(pivots)).sum() - (white @ white + free * math.log(math.tau)) / 2)
