"""The one loop that runs every method through a model, and what is made of its frames."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from filters.core.defaults import DoubtfulError
from filters.core.method import Belief, Estimate, Method, Series
from filters.core.online import Filter, begin
from filters.core.promise import MEAN_ERROR, STD_ERROR, worst
from filters.exact.exact_methods import ExactMethod
from filters.exact.two_filter import combine_with_future
from filters.kl.beliefs import Determined
from filters.kl.refinement import DRAW_TOLERANCE, Refinement
from filters.kl.sparse_kl import SparseKL, settled
from filters.models.model import Model
from filters.models.states import States
from mrf.errors import InputError
from mrf.linalg.entries import as_sparse
from mrf.runtime.memory import require_memory
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats, Seed, Sparse


@dataclass(frozen=True)
class Request:
    """What is wanted of a run; see `filters.smooth`."""

    smoothing: bool = False
    covariance: bool = False
    combinations: Sparse | None = None
    draws: int | None = None
    rng: Seed = None
    two_filter: bool = False
    tolerance: float | None = None
    std: bool = True


def stepped(model: Model, first: Filter) -> Iterator[Filter]:
    state = first
    del first
    for frame in range(model.frames):
        if frame:
            state = state.predict(model.dynamics[frame - 1])
        state = state.update(model.observations[frame], model.coherence[frame])
        yield state


def filtered(
    model: Model, method: Method, states: States, smoothing: bool = False, limit: float = math.inf
) -> Iterator[Filter]:
    """Each frame's filter, for `states` as the method has arranged them. It warns of nothing."""
    for state in stepped(model, begin(model.initial, method, states, smoothing)):
        if worst(state.diagnostics) > limit:
            raise DoubtfulError
        yield state
        del state  # a large frame must be gone before the next is updated


class _Frames:
    """The arrays of a track, filled a frame at a time."""

    def __init__(self, frames: int, states: States, request: Request) -> None:
        size, rows = states.size, request.combinations
        require_memory(
            16.0 * frames * size * (2 + request.covariance * size),
            f"a track of {frames:,} frames of {size:,} states",
            "take one frame at a time from filters.stream",
        )
        self.mean, self.variance = np.empty((2, frames, size))
        self.covariance = np.empty((frames, size, size)) if request.covariance else None
        self.rows = None if rows is None else as_sparse(rows @ states.embedding.T)
        self.combined = np.empty((2, frames, 0 if rows is None else rows.shape[0]))
        self.diagnostics: dict[str, Floats] = {}

    def note(self, frame: int, found: Mapping[str, float]) -> None:
        for name, value in found.items():
            values = self.diagnostics.setdefault(name, np.full(len(self.mean), np.nan))
            values[frame] = np.fmax(values[frame], value)

    def set(self, frame: int, estimate: Estimate) -> None:
        self.mean[frame], self.variance[frame] = estimate.mean, estimate.variance
        self.note(frame, estimate.diagnostics)
        if self.covariance is not None:
            self.covariance[frame] = estimate.covariance()
        if self.rows is not None:
            combined = estimate.combined(self.rows)
            self.combined[:, frame] = combined.mean, combined.variance
            self.note(frame, combined.diagnostics)

    def refine(self, refinement: Refinement, tolerance: float) -> None:
        mean, error, steps = refinement.means(np.nan_to_num(self.variance), tolerance)
        self.mean = np.where(np.isnan(self.mean), np.nan, mean)
        if self.rows is not None:
            self.combined[0] = np.where(np.isnan(self.combined[0]), np.nan, mean @ self.rows.T)
        self.diagnostics[MEAN_ERROR] = np.full(len(mean), error)
        self.diagnostics["refinement_steps"] = np.full(len(mean), float(steps))

    def simulate(self, refinement: Refinement, request: Request, count: int) -> None:
        rough = np.nan_to_num(self.variance) if request.smoothing else None
        squares, combined = np.zeros(self.variance.shape), np.zeros(self.combined.shape[1:])
        for errors in refinement.errors(count, np.random.default_rng(request.rng), rough):
            squares += np.square(errors).sum(axis=2)
            if self.rows is not None:
                combined += [np.square(self.rows @ frame).sum(axis=1) for frame in errors]
        # Until the data determine a frame, the filter is exact.
        first = 0 if request.smoothing else refinement.parts[0].stop // refinement.size - 1
        self.variance[first:] = np.where(self.variance > 0, squares / count, self.variance)[first:]
        self.combined[1, first:] = (combined / count + 0 * self.combined[0])[first:]
        self.diagnostics.pop(STD_ERROR, None)


@serial_blas()
def series_of(
    model: Model, method: Method, states: States, request: Request, limit: float
) -> Series:
    """Every frame's moments; a `DoubtfulError` if an estimated error passes `limit`."""
    is_exact, smoothing = isinstance(method, ExactMethod), request.smoothing
    draws = None if is_exact else request.draws
    tolerance = None if is_exact else request.tolerance or (DRAW_TOLERANCE if draws else None)
    if (draws or (smoothing and tolerance)) and not isinstance(method, SparseKL):
        raise InputError(f"draws and tolerance need filters.SparseKL(), not {method}")
    is_plain = not request.two_filter and request.combinations is None
    if is_plain and (series := method.shortcut(model, smoothing, request.covariance)):
        return series
    frames, records = _Frames(model.frames, states, request), list[Belief]()
    likelihood: float | None = 0.0
    is_refined = bool(smoothing and (draws or (tolerance and not request.std)))
    linked, early = smoothing and not request.two_filter, math.inf if is_refined else limit
    with progress("filtering", model.frames) as advance:
        for state in filtered(model, method, states, linked, early):
            frame, belief = state.frame, state.belief
            frames.note(frame, state.diagnostics)
            if not smoothing:
                frames.set(frame, belief)
            if likelihood is not None:
                cheap = belief.likelihood_is_cheap
                likelihood = likelihood + belief.log_likelihood() if cheap else None
            if smoothing or draws or frame == model.frames - 1:
                records.append(belief.record())
            del state, belief
            advance(1)
    if smoothing:
        backwards = method.smooth if request.std and not draws else method.smooth_means
        estimates = backwards(records) if linked else combine_with_future(model, records)
        with progress("smoothing", model.frames) as advance:
            for frame in reversed(range(model.frames)):
                frames.set(frame, next(estimates))
                advance(1)
        del estimates
    if not request.std:
        frames.diagnostics.pop(STD_ERROR, None)
    if not is_refined and worst(frames.diagnostics) > limit:
        raise DoubtfulError
    last = records[-1]
    if draws or (smoothing and tolerance):
        refinement = Refinement(settled(records))
        if smoothing and tolerance:
            frames.refine(refinement, tolerance)
            last = last.moved_to(frames.mean[-1]) if isinstance(last, Determined) else last
        if draws:
            frames.simulate(refinement, request, draws)
    series = Series(
        frames.mean, frames.variance, frames.covariance, likelihood, last, frames.diagnostics
    )
    return series if frames.rows is None else replace(series, combinations=tuple(frames.combined))
