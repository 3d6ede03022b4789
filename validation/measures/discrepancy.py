"""The formulas behind every error measure, for one pair of Gaussian laws."""

from functools import cached_property

import numpy as np
from scipy import linalg, special

from mrf.typing import Floats
from validation.measures.laws import Law, lower_root

_FIXED = 1e-9  # of the largest std: below it a node is an exact datum; set by trial


def _ratio(error: float, size: float) -> float:
    return float(error / size) if size else float(np.inf if error else 0)


def _root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values.clip(0)))


class Discrepancy:
    """How far `approximate` is from `exact`, on the nodes that `exact` determines."""

    def __init__(self, approximate: Law, exact: Law) -> None:
        self.approximate, self.exact, self.known = approximate, exact, exact.known
        self.shift = (approximate.mean - exact.mean)[self.known]
        self.std, self.exact_std = approximate.std[self.known], exact.std[self.known]
        self.varies = self.exact_std > _FIXED * self.exact_std.max(initial=0)

    def measure(self, name: str) -> float:
        """The method `name`: NaN if nothing is determined, inf if only `exact` has an answer."""
        if not self.varies.any():
            return np.nan
        return float(getattr(self, name)()) if self.approximate.known[self.known].all() else np.inf

    def mean_error(self) -> float:
        return float(np.sqrt(np.mean((self.shift[self.varies] / self.exact_std[self.varies]) ** 2)))

    def std_error(self) -> float:
        return float(abs(self.std[self.varies] / self.exact_std[self.varies] - 1).max())

    def estimate_error(self) -> float:
        return _ratio(*map(np.linalg.norm, (self.shift, self.exact.mean[self.known])))  # type: ignore[arg-type]

    def coverage(self, truth: Floats | None = None, level: float = 0.95) -> float:
        reach = special.ndtri(0.5 + level / 2) * self.std[self.varies]
        if truth is None:
            shift, std = self.shift[self.varies], self.exact_std[self.varies]
            inside = special.ndtr((shift + reach) / std) - special.ndtr((shift - reach) / std)
            return float(inside.mean())
        errors = abs(self.approximate.mean - truth)[self.known][self.varies]
        given = ~np.isnan(truth[self.known][self.varies])
        return float((errors <= reach)[given].mean()) if given.any() else np.nan

    @cached_property
    def _covariances(self) -> tuple[Floats, Floats]:
        part = np.ix_(self.known, self.known)
        return self.approximate.covariance[part], self.exact.covariance[part]

    @cached_property
    def _roots(self) -> tuple[Floats, Floats, Floats] | None:
        """Cholesky factors of both laws, and the shift, where they vary; None if that differs."""
        scale = np.where(self.varies, self.exact_std, self.exact_std.max())
        shift, matrices = (
            self.shift / scale,
            [m / scale / scale[:, None] for m in self._covariances],
        )
        ours, theirs = map(lower_root, matrices)
        if ours is None or theirs is None:
            values, vectors = np.linalg.eigh(matrices[0] + matrices[1])
            spanned = values > 1e-13 * values[-1]
            level = abs(self.exact.mean[self.known] / scale).max()
            if np.linalg.norm(shift @ vectors[:, ~spanned]) > 1e-6 + 1e-12 * level:
                return None
            shift, basis = shift @ vectors[:, spanned], vectors[:, spanned]
            ours, theirs = (lower_root(basis.T @ matrix @ basis) for matrix in matrices)
        return None if ours is None or theirs is None else (ours, theirs, shift)

    @cached_property
    def _modes(self) -> tuple[Floats, Floats] | None:
        """Approximate variances and squared shifts, along axes in which `exact` is white."""
        if self._roots is None:
            return None
        ours, theirs, shift = self._roots
        relative = linalg.solve_triangular(theirs, np.column_stack([ours, shift]), lower=True)
        variances, axes = np.linalg.eigh(relative[:, :-1] @ relative[:, :-1].T)
        return (variances, (relative[:, -1] @ axes) ** 2) if variances[0] > 0 else None

    def kl_divergence(self) -> float:
        if self._modes is None:
            return np.inf
        variances, shifts = self._modes
        excess = 1 / variances - 1
        return float((excess - np.log1p(excess) + shifts / variances).sum() / 2)

    def symmetric_divergence(self) -> float:
        if self._modes is None:
            return np.inf
        variances, shifts = self._modes
        return float((((variances - 1) ** 2 + shifts * (variances + 1)) / variances).sum() / 2)

    def bhattacharyya_distance(self) -> float:
        if self._modes is None:
            return np.inf
        variances, shifts = self._modes
        spread = np.log1p((np.sqrt(variances) - 1) ** 2 / (2 * np.sqrt(variances))) / 2
        return float((shifts / (4 * (1 + variances)) + spread).sum())

    def wasserstein_distance(self) -> float:
        # Turning one root to face the other avoids the cancellation in the trace formula.
        ours, theirs = map(_root, self._covariances)
        left, _, right = np.linalg.svd(ours.T @ theirs)
        return float(
            np.hypot(np.linalg.norm(self.shift), np.linalg.norm(ours @ left @ right - theirs))
        )

    @cached_property
    def _precisions(self) -> list[Floats] | None:
        if self._roots is None or len(self._roots[2]) < len(self.shift):
            return None
        return [np.asarray(np.linalg.inv(matrix)) for matrix in self._covariances]

    def matrix_error(self) -> float:
        if self._precisions is None:
            return np.nan
        ours, theirs = self._precisions
        return _ratio(*(abs(np.linalg.eigvalsh(m)).max() for m in (ours - theirs, theirs)))

    def divergence_bound(self) -> float:
        if self._precisions is None:
            return np.inf
        traces = [np.sqrt(np.linalg.eigvalsh(matrix).clip(0)).sum() for matrix in self._covariances]
        difference = np.linalg.norm(self._precisions[0] - self._precisions[1])
        return float((traces[0] * traces[1] * difference) ** 2 / 2)
