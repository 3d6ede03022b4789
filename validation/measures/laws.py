"""Fields, tracks, chains and exact answers, all read as Gaussian laws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

import mrf
from mrf import checks
from mrf.errors import InputError
from mrf.gaussian.field import as_gaussian
from mrf.typing import Bools, Floats
from validation.oracles.gaussian import ExactGaussian, domain, exact_gaussian, require_dense_room
from validation.oracles.least_squares import dense
from validation.oracles.state_space import ExactTrack


@dataclass(frozen=True, eq=False)
class Law:
    """Flat means and standard deviations, NaN where unknown, and the way to the covariance."""

    mean: Floats
    std: Floats
    find_covariance: Callable[[], Floats] | None = None

    @property
    def known(self) -> Bools:
        return np.asarray(np.isfinite(self.mean) & np.isfinite(self.std))

    @cached_property
    def covariance(self) -> Floats:
        if self.find_covariance is None:
            raise InputError(
                "this measure needs covariances; run the filter with covariance=True, "
                'or keep="draws" of the chain'
            )
        require_dense_room(len(self.mean), "use the measures of means and standard deviations")
        return self.find_covariance()


def _field_covariance(field: mrf.GaussianField) -> Floats:
    if field.constraints is not None or field.undetermined.any():
        return exact_gaussian(field, partial=True).covariance
    inside, covariance = np.ix_(*[domain(field)] * 2), np.full((field.size,) * 2, np.nan)
    covariance[inside] = np.linalg.inv(dense(field.precision)[inside])
    return covariance


def _chain_law(chain: Any) -> Law:
    try:
        draws = chain.draws.reshape(-1, chain.mean.size)
    except InputError:  # it kept only moments
        return Law(chain.mean.ravel(), chain.std.ravel())
    return Law(chain.mean.ravel(), chain.std.ravel(), lambda: np.atleast_2d(np.cov(draws.T)))


def _frames(mean: Floats, std: Floats, covariance: Floats | None) -> list[Law]:
    return [
        Law(mean[t].ravel(), std[t].ravel(), None if covariance is None else covariance[t].view)
        for t in range(len(mean))
    ]


def _pair_laws(pair: tuple[Any, ...]) -> Law | list[Law]:
    mean = checks.floats("the mean", pair[0], missing=True)
    covariance = checks.floats("the covariance", pair[1], missing=True)
    if mean.ndim not in (1, 2) or covariance.shape != (*mean.shape, mean.shape[-1]):
        raise InputError(
            "a pair must hold a mean (n,) and a covariance (n, n), or one of each a frame, "
            f"not shapes {mean.shape} and {covariance.shape}"
        )
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    if (variances < 0).any():
        raise InputError(f"a covariance has the negative variance {np.nanmin(variances):g}")
    std = np.sqrt(variances)
    return _frames(mean, std, covariance) if mean.ndim == 2 else Law(mean, std, covariance.view)


def laws_of(subject: Any) -> Law | list[Law]:
    """One law, or one for each frame of a track."""
    if isinstance(subject, Law):
        return subject
    if isinstance(subject, ExactGaussian):
        return Law(subject.mean, subject.std, subject.covariance.view)
    if isinstance(subject, mrf.GaussianField | mrf.MarkovField):
        field = as_gaussian(subject, "a Gaussian error measure")
        mean, std = field.mean(partial=True), field.std(partial=True)
        return Law(mean.ravel(), std.ravel(), partial(_field_covariance, field))
    if isinstance(subject, ExactTrack):
        raise InputError("say which answer of the model is meant: its .filtered or its .smoothed")
    if isinstance(subject, tuple) and len(subject) == 2:
        return _pair_laws(subject)
    if hasattr(subject, "acceptance"):
        return _chain_law(subject)
    if hasattr(subject, "undetermined") and hasattr(subject, "covariance"):
        return _frames(subject.mean, subject.std, subject.covariance)
    raise InputError(
        "errors are measured between fields, tracks, chains, exact answers and "
        f"(mean, covariance) pairs, not a {type(subject).__name__}"
    )


def paired(first: Any, second: Any) -> tuple[list[tuple[Law, Law]], bool]:
    """The laws of two subjects side by side, and whether they are tracks."""
    both = laws_of(first), laws_of(second)
    ones, others = ([laws] if isinstance(laws, Law) else laws for laws in both)
    sizes = [f"{len(laws)} frame(s) of {laws[0].mean.size} nodes" for laws in (ones, others)]
    if sizes[0] != sizes[1]:
        raise InputError(f"{sizes[0]} cannot be held against {sizes[1]}")
    return list(zip(ones, others, strict=True)), any(isinstance(laws, list) for laws in both)


def lower_root(covariance: Floats) -> Floats | None:
    """The Cholesky factor of a matrix of about unit diagonal; None if singular up to rounding."""
    try:
        root = np.asarray(linalg.cholesky(covariance, lower=True))
    except np.linalg.LinAlgError:
        return None
    return root if root.diagonal().min(initial=1) > 1e-7 else None
