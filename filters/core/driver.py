"""The one loop that runs every method through a model."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from filters.core.belief_field import BeliefField
from filters.core.defaults import method_for
from filters.core.method import Belief, Estimate, Method, Series
from filters.core.online import Filter, begin
from filters.core.result import Track
from filters.exact.exact_methods import ExactMethod
from filters.exact.two_filter import combine_with_future
from filters.models.model import Model
from filters.models.states import States
from mrf.errors import InputError, UndeterminedWarning
from mrf.gaussian.field import GaussianField
from mrf.runtime.memory import require_memory
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas


def chosen_method(model: Model, method: Method | None) -> Method:
    if not isinstance(model, Model):
        raise InputError(f"model must be a filters.Model, not {type(model).__name__}")
    return method_for(method, model.states, model)


def filtered(model: Model, method: Method, smoothing: bool = False) -> Iterator[Filter]:
    state = begin(model.initial, method, model.states, smoothing)
    for frame in range(model.frames):
        if frame:
            state = state.predict(model.dynamics[frame - 1])
        state = state.update(model.observations[frame], model.coherence[frame])
        yield state


def steps(model: Model, method: Method | None = None) -> Iterator[Filter]:
    """Yield the `Filter` after each frame, with its prediction and its diagnostics."""
    return filtered(model, chosen_method(model, method))


def stream(model: Model, method: Method | None = None) -> Iterator[GaussianField]:
    """Yield the belief about each frame as a field, holding one frame in memory.

    A field's `mean()` and `std()` are the filter's own and cost no further solve.
    """
    return map(lambda state: state.field, steps(model, method))  # noqa: C417  (holds no frame)


def log_likelihood(model: Model, method: Method | None = None) -> float:
    """The sum over frames t of log p(y[t] | earlier y, coherence up to t).

    Where a prior without information leaves that prediction flat along some directions of y[t],
    the term is the density of the orthonormal contrasts of y[t] that are free of them. So it
    does not depend on the units of the state, and a lone value that only fixes a level adds
    nothing. The sparse methods give an approximation.
    """
    method = chosen_method(model, method)
    series = method.shortcut(model, smoothing=False, covariance=False)
    if series is not None and series.log_likelihood is not None:
        return series.log_likelihood
    return sum(map(lambda state: state.log_likelihood, filtered(model, method)))  # noqa: C417


class _TrackArrays:
    """The arrays of a track, filled a frame at a time."""

    def __init__(self, frames: int, size: int, covariance: bool) -> None:
        require_memory(
            16.0 * frames * size * (2 + covariance * size),
            f"a track of {frames:,} frames of {size:,} states",
            "take one frame at a time from filters.stream",
        )
        self.mean, self.variance = np.empty((2, frames, size))
        self.covariance = np.empty((frames, size, size)) if covariance else None

    def set(self, frame: int, estimate: Estimate) -> None:
        self.mean[frame], self.variance[frame] = estimate.mean, estimate.variance
        if self.covariance is not None:
            self.covariance[frame] = estimate.covariance()


@serial_blas()
def _series(model: Model, method: Method, backward: str | None, covariance: bool) -> Series:
    moments = _TrackArrays(model.frames, model.states.size, covariance)
    records: list[Belief] = []
    diagnostics: dict[str, np.ndarray] = {}
    likelihood: float | None = 0.0
    with progress("filtering", model.frames) as advance:
        for state in filtered(model, method, smoothing=backward == "smoother"):
            frame, belief = state.frame, state.belief
            if backward is None:
                moments.set(frame, belief)
            if likelihood is not None:
                cheap = belief.likelihood_is_cheap
                likelihood = likelihood + belief.log_likelihood() if cheap else None
            for name, value in belief.diagnostics.items():
                if name not in diagnostics:
                    diagnostics[name] = np.full(model.frames, np.nan)
                diagnostics[name][frame] = value
            if backward is not None or frame == model.frames - 1:
                records.append(belief.record())
            del state, belief  # a large frame must be gone before the next is updated
            advance(1)
    if backward is not None:
        estimates = (
            method.smooth(records)
            if backward == "smoother"
            else combine_with_future(model, records)
        )
        with progress("smoothing", model.frames) as advance:
            for frame in reversed(range(model.frames)):
                moments.set(frame, next(estimates))
                advance(1)
    return Series(
        moments.mean, moments.variance, moments.covariance, likelihood, records[-1], diagnostics
    )


def _warn_of_undetermined(series: Series) -> None:
    frames = np.flatnonzero(np.isnan(series.mean).any(axis=1))
    if frames.size:
        listed = ", ".join(map(str, frames[:8])) + (", ..." if frames.size > 8 else "")
        warnings.warn(
            f"the prior and the data leave states undetermined in {frames.size} of "
            f"{len(series.mean)} frames ({listed}); they are NaN, and marked in track.undetermined",
            UndeterminedWarning,
            stacklevel=4,
        )


def _track(model: Model, method: Method, backward: str | None, covariance: bool) -> Track:
    series = None
    if backward != "two_filter":
        series = method.shortcut(model, backward is not None, covariance)
    series = series or _series(model, method, backward, covariance)
    states: States = method.arrange(model.states)
    _warn_of_undetermined(series)
    if series.covariance is not None and states.chosen is not None:
        spread = np.array([states.spread_matrix(matrix) for matrix in series.covariance])
        series = replace(series, covariance=spread)
    return Track(
        mean=states.as_fields(series.mean),
        std=states.as_fields(np.sqrt(series.variance)),
        undetermined=states.as_fields(np.isnan(series.mean).astype(float)) > 0,
        final=BeliefField(model.domain, states, series.last),
        covariance=series.covariance,
        diagnostics=series.diagnostics,
        method=method,
        smoothed=backward is not None,
        _likelihood=(
            partial(log_likelihood, model, method)
            if series.log_likelihood is None
            else series.log_likelihood
        ),
    )


def run(model: Model, method: Method | None = None, *, covariance: bool = False) -> Track:
    """Estimate each frame from the observations up to it.

    Parameters
    ----------
    model : Model
    method : Information, SquareRoot, SparseKL, MaskedSeries or BandSweep, optional
        By default `SquareRoot()` up to 256 states, `Information()` up to 1,024 or if a flat
        state is in no spatial order, and otherwise `SparseKL()`.
    covariance : bool
        Also keep each frame's dense covariance.

    Warns
    -----
    UndeterminedWarning
        If some frames have states that nothing fixes. Those are NaN.

    Raises
    ------
    NotPositiveDefiniteError, ConvergenceError, TooLargeError
        With the frame, the cause and what to try.
    """
    return _track(model, chosen_method(model, method), None, covariance)


def smooth(
    model: Model,
    method: Method | None = None,
    *,
    covariance: bool = False,
    two_filter: bool = False,
) -> Track:
    """Estimate each frame from all observations; otherwise like `run`.

    With `two_filter`, an exact method joins each filtered frame to an information filter that
    runs backwards in time, in place of the Rauch-Tung-Striebel pass. Both give the same answer.
    """
    method = chosen_method(model, method)
    if two_filter and not isinstance(method, ExactMethod):
        raise InputError(f"two_filter needs Information() or SquareRoot(), not {method}")
    return _track(model, method, "two_filter" if two_filter else "smoother", covariance)
