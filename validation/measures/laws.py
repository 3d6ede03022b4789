"""Fields, tracks, chains and exact answers, all read as Gaussian laws."""

from collections.abc import Callable, Mapping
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
from validation.oracles.mixed import ExactMixed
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


def _pair_laws(pair: tuple[Any, ...], size: int | None) -> Law | list[Law]:
    mean = checks.floats("the mean", pair[0], missing=True)
    spread = checks.floats("the std or the covariance", pair[1], missing=True)
    is_std = spread.shape == mean.shape
    if is_std:
        size = size or (mean.size if mean.ndim < 2 else mean[0].size)
    else:
        size = spread.shape[-1] if spread.ndim in (2, 3) else 0
    if (
        not size
        or mean.size % size
        or not (is_std or spread.shape[-2:] == (size, size))
        or spread.size != mean.size * size ** (not is_std)
    ):
        raise InputError(
            "a pair must hold a mean with stds of its shape, or with a covariance (n, n), or one "
            f"of each a frame, not shapes {mean.shape} and {spread.shape}"
        )
    covariance = None if is_std else spread.reshape(-1, size, size)
    sizes = spread if covariance is None else np.diagonal(covariance, axis1=1, axis2=2)
    if (sizes < 0).any():
        what = (
            "the stds have the negative value"
            if is_std
            else "a covariance has the negative variance"
        )
        raise InputError(f"{what} {np.nanmin(sizes):g}")
    std = sizes if is_std else np.sqrt(sizes)
    laws = _frames(mean.reshape(-1, size), std.reshape(-1, size), covariance)
    return laws if len(laws) > 1 or (spread.ndim == 3 and not is_std) else laws[0]


def _ensemble_laws(members: Floats) -> list[Law]:
    """Of (frames, members, n) values."""
    return [
        Law(x.mean(axis=0), x.std(axis=0, ddof=1), partial(lambda x: np.atleast_2d(np.cov(x.T)), x))
        for x in members
    ]


def answer_laws(answer: Any, frames: int, size: int) -> list[Law]:
    """What a user's function made of a model, as a law for each frame."""
    if isinstance(answer, Mapping):
        spreads = {"std", "variance", "covariance"} & set(answer)
        if "mean" not in answer or len(spreads) != 1:
            raise InputError('a dict must hold "mean", and "std", "variance" or "covariance"')
        spread = checks.floats(name := spreads.pop(), answer[name], missing=True)
        is_variance = name == "variance"
        answer = answer["mean"], np.sign(spread) * abs(spread) ** 0.5 if is_variance else spread
    if isinstance(answer, np.ndarray | list):
        members = checks.floats("the ensemble", answer, missing=True)
        if members.ndim > 2 and members.shape[0] != frames:
            members = members.swapaxes(0, 1)
        if (
            members.ndim < 3
            or members.shape[1] < 2
            or members.shape[0] != frames
            or members[0, 0].size != size
        ):
            raise InputError(
                f"an ensemble must have shape ({frames} frames, members, {size} states), not "
                f"{np.shape(answer)}; give moments as a tuple (mean, std or covariance)"
            )
        return _ensemble_laws(members.reshape(frames, -1, size))
    laws = laws_of(answer, size)
    laws = [laws] if isinstance(laws, Law) else laws
    if (len(laws), laws[0].mean.size) != (frames, size):
        raise InputError(
            f"the answer has {len(laws)} frame(s) of {laws[0].mean.size} states, but the model "
            f"has {frames} of {size}"
        )
    return laws


def laws_of(subject: Any, size: int | None = None) -> Law | list[Law]:
    """One law, or one for each frame of a track. `size` tells a pair's frames from its rows."""
    if isinstance(subject, Law):
        return subject
    if isinstance(subject, ExactGaussian):
        return Law(subject.mean, subject.std, subject.covariance.view)
    if isinstance(subject, ExactMixed):
        is_real = [not marginal.size for marginal in subject.marginals]
        return Law(np.where(is_real, subject.mean, np.nan), subject.std)
    if isinstance(subject, mrf.GaussianField | mrf.MarkovField):
        field = as_gaussian(subject, "a Gaussian error measure")
        mean, std = field.mean(partial=True), field.std(partial=True)
        return Law(mean.ravel(), std.ravel(), partial(_field_covariance, field))
    if isinstance(subject, ExactTrack):
        raise InputError("say which answer of the model is meant: its .filtered or its .smoothed")
    if isinstance(subject, tuple) and len(subject) == 2:
        return _pair_laws(subject, size)
    if hasattr(subject, "acceptance"):
        return _chain_law(subject)
    if hasattr(subject, "undetermined") and hasattr(subject, "covariance"):
        return _frames(subject.mean, subject.std, subject.covariance)
    raise InputError(
        "errors are measured between fields, tracks, chains, exact answers and "
        f"(mean, std or covariance) pairs, not a {type(subject).__name__}"
    )


def paired(first: Any, second: Any) -> tuple[list[tuple[Law, Law]], bool]:
    """The laws of two subjects side by side, and whether they are tracks."""
    is_swapped = isinstance(first, tuple) and not isinstance(second, tuple)
    known = laws_of(second if is_swapped else first)
    size = (known if isinstance(known, Law) else known[0]).mean.size
    other = laws_of(first if is_swapped else second, size)
    both = (other, known) if is_swapped else (known, other)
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
