"""A Gaussian field under data that are not Gaussian."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning
from mrf.gaussian.field import GaussianField
from mrf.likelihoods import mode
from mrf.likelihoods.data import Data, Surrogate
from mrf.likelihoods.importance import ImportanceCheck, joint_weights
from mrf.likelihoods.likelihood import Likelihood
from mrf.likelihoods.moments import Mismatch, propagated
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats, MatrixLike, Seed, Shape

# Both are about two thirds of what the register allows unwarned.
_WORST_MEAN, _WORST_STD = 0.33, 0.17
_MOST_SHARED_SKEW = 0.7  # under it, 800 of the register's cases had their stds within 12%


class _LaplaceField(GaussianField):
    """The same law with another evidence, which a shift keeps. To later data it is a prior."""

    def __init__(self, field: GaussianField, evidence: Callable[[], float]) -> None:
        vars(self).update(vars(field))
        self._prior, self._data, self._evidence = self._terms, None, evidence

    def log_evidence(self) -> float:
        return self._evidence()

    def _with_origin(self, origin: Floats) -> GaussianField:
        return _LaplaceField(super()._with_origin(origin), self._evidence)


class LatentField:
    """A Gaussian field times the likelihood of its data, as `observe(..., likelihood=)` gives.

    It never changes. Its answers are approximate, each takes a few Cholesky factors, and each
    warns with a `ConvergenceWarning` if importance weights show it to be poor.
    `samplers.hamiltonian` has the exact law.

    Raises
    ------
    UndeterminedError
        From any answer, if the field has no mode.
    ConvergenceError
        If the mode is not found.

    Examples
    --------
    >>> from mrf import likelihoods, membrane
    >>> counts = membrane(4).observe([0, 1, 3], [30, 42, 90], likelihood=likelihoods.Poisson())
    >>> np.exp(counts.laplace().mean()).round()
    array([30., 42., 61., 90.])
    """

    def __init__(self, _prior: GaussianField, _data: Data) -> None:
        self._prior, self._data = _prior, _data

    @property
    def domain(self) -> Domain:
        return self._prior.domain

    @property
    def shape(self) -> Shape:
        return self._prior.shape

    @property
    def size(self) -> int:
        return self._prior.size

    def observe(
        self,
        sites: Any,
        values: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        *,
        likelihood: Likelihood | None = None,
    ) -> "LatentField":
        """The field given further data, of any likelihood; see `GaussianField.observe`."""
        rows = self.domain.interpolator(sites)
        return self.observe_linear(rows, values, noise_std, likelihood=likelihood)

    def observe_linear(
        self,
        matrix: MatrixLike,
        values: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        *,
        likelihood: Likelihood | None = None,
    ) -> "LatentField":
        """Like `observe`, for data that depend on `matrix @ x`."""
        more: Any = self._prior.observe_linear(matrix, values, noise_std, likelihood=likelihood)
        if isinstance(more, GaussianField):
            return LatentField(more, self._data)
        return LatentField(self._prior, self._data + more._data)

    def energy(self, x: ArrayLike) -> float:
        """The Gaussian field's energy at a state, less the data's log density."""
        energy = self._prior.energy(x)
        eta = self._data.rows @ np.nan_to_num(np.ravel(x).astype(np.float64))
        return energy - float(self._data.log_densities(eta).sum())

    @cached_property
    def _laplace(self) -> Surrogate:
        return mode.laplace(self._prior, self._data)

    @cached_property
    def _mismatch(self) -> Mismatch:
        return Mismatch.of(self._laplace)

    @cached_property
    def _propagated(self) -> tuple[Surrogate, Mismatch]:
        return propagated(self._laplace, self._mismatch)

    def _log_evidence(self) -> float:
        return self._laplace.log_mass

    def laplace(self) -> GaussianField:
        """The Gaussian field with this one's mode as its mean, and its curvature there.

        Its `log_evidence()` is this field's. To data that it is given later, it is a prior.
        """
        found = self._laplace
        advice = "use the field's own mean() and std(), or samplers.hamiltonian"
        _warn_if_poor("the Laplace approximation", found, self._mismatch, advice)
        return _LaplaceField(found.field, self._log_evidence)

    def log_evidence(self) -> float:
        """The Laplace approximation to the log density of all the data observed so far.

        Under an improper prior it is restricted, as `GaussianField.log_evidence` is.
        """
        if not mode.is_searching() or "_mismatch" in vars(self):  # then the check is free
            advice = "the evidence and what is fitted by it may be biased; see check()"
            _warn_if_poor("the Laplace approximation", self._laplace, self._mismatch, advice)
        return self._log_evidence()

    @cached_property
    def _shared_skew(self) -> float:
        found, left = self._propagated
        return 0.0 if found is self._laplace else left.shared_skew(found)

    def _matched(self) -> tuple[Surrogate, Mismatch]:
        _warn_if_poor("the approximation", *self._propagated, "use samplers.hamiltonian", 4)
        if self._shared_skew > _MOST_SHARED_SKEW:
            warnings.warn(
                "many data skew the field in the same way, as bounds on close neighbours do, so "
                "its stds may be too small by a tenth or more; use samplers.hamiltonian",
                ConvergenceWarning,
                stacklevel=3,
            )
        return self._propagated

    def mean(self, *, partial: bool = False) -> Floats:
        """The mean, of `shape`: the mode, corrected for skew by expectation propagation.

        `partial` gives NaN at the nodes that no data hold, in place of an error.
        """
        found, left = self._matched()
        shift = found.response(left.forces(found)).reshape(self.shape)
        return found.field.mean("direct", partial=partial) + shift

    def std(self, *, partial: bool = False) -> Floats:
        """The standard deviations, of `shape`, corrected as `mean` is."""
        return self._matched()[0].field.std("direct", partial=partial)

    def check(self, draws: int = 1000, *, rng: Seed = None) -> ImportanceCheck:
        """Measure the Laplace approximation by the importance weights of `draws` of its draws."""
        found, mismatch = self._laplace, self._mismatch
        joint = joint_weights(found, checks.count("draws", draws), stream_keys(rng, 1)[0])
        return ImportanceCheck(mismatch.mean_error(found), mismatch.std_error, *joint)

    def __getstate__(self) -> dict[str, Any]:
        return {"_prior": self._prior, "_data": self._data}

    def __repr__(self) -> str:
        kinds = dict.fromkeys(type(batch.likelihood).__name__ for batch in self._data.batches)
        return f"LatentField({self._prior}, {self._data.count:,} {' and '.join(kinds)} data)"


def _is_good(surrogate: Surrogate, mismatch: Mismatch) -> bool:
    return mismatch.std_error < _WORST_STD and mismatch.mean_error(surrogate) < _WORST_MEAN


def _warn_if_poor(
    what: str, surrogate: Surrogate, mismatch: Mismatch, advice: str, stacklevel: int = 3
) -> None:
    if not _is_good(surrogate, mismatch):
        mean, std = mismatch.mean_error(surrogate), mismatch.std_error
        warnings.warn(
            f"{what} is poor: at the data, its means are off by about {mean:.2g} standard "
            f"deviations, and its standard deviations by {std:.0%}; {advice}",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )


def matched_evidence(field: LatentField) -> float:
    """The log evidence by expectation propagation.

    Laplace's errs a little at each datum, and by more as the prior widens. Over many weak data,
    that moves a variance's estimate by several standard errors while every marginal looks good.
    """
    found, left = field._propagated
    return left.log_evidence(found)


def metric_of(field: LatentField) -> Surrogate:
    """The Laplace approximation or, where it is poor, the one of matched moments."""
    return field._laplace if _is_good(field._laplace, field._mismatch) else field._propagated[0]


def modes_of(field: LatentField) -> list[Floats]:
    """The flat states that a chain must come near; none if the field has just one mode."""
    return [] if field._data.is_log_concave else mode.worthy_modes(field._laplace)
