"""From a stack with gaps to its mean and error map."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from filters.core.belief_field import BeliefField
from filters.core.promise import MEAN_ERROR, PROMISE, STD_ERROR, worst
from filters.models.model import Model
from filters.models.observation import Observation
from filters.tracking import kriging
from filters.tracking.selection import fit
from filters.tracking.state_space import StateSpace, step_count
from filters.tracking.tracker import Seen, Tracker, Tracking
from filters.tracking.tracking_model import TrackingModel
from mrf import checks
from mrf.errors import ConvergenceWarning, InputError
from mrf.gaussian.field import GaussianField
from mrf.runtime.progress import progress
from mrf.typing import Bools, Floats


@dataclass(frozen=True)
class _History:
    """What a run was made of. A resumed one has a frame before its first: the stored belief's."""

    space: StateSpace
    initial: Callable[[], GaussianField]
    seen: list[Seen]

    def model(self) -> Model:
        steps, observations = [], list[Observation | None]([None])
        for seen in self.seen:
            more = self.space.steps(seen.wait)
            steps += more
            observations += [None] * len(more)
            observations[-1] = self.space.observation(seen.anomalies, seen.excess, seen.swing)
        return Model(self.initial(), steps, observations, vector=self.space.domain.vector)

    def frames(self, states: Floats) -> Floats:
        space, places = self.space, np.cumsum([step_count(seen.wait) for seen in self.seen])
        if states.shape != (wanted := (places[-1] + 1, *space.domain.shape)):
            raise InputError(
                f"the states must have shape {tuple(map(int, wanted))}, not {states.shape}"
            )
        cells = (
            space.reader(seen.swing) @ states[place].ravel()
            for seen, place in zip(self.seen, places, strict=True)
        )
        return np.array([space.frame(values + space.model.mean) for values in cells])


@dataclass(frozen=True, repr=False, eq=False)
class Tracked:
    """The estimate of every frame, followed by any forecasts.

    Attributes
    ----------
    mean, std : (frames, rows, columns) arrays
        NaN outside the domain. `std` is that of the field, without the noise of a measurement.
    model : TrackingModel
        The parameters, which `track` takes back.
    smoothed : bool
    """

    mean: Floats
    std: Floats
    model: TrackingModel
    smoothed: bool
    _history: _History | None = None

    @property
    def _past(self) -> _History:
        if self._history is None:
            raise InputError("only a result of track has a state-space model")
        return self._history

    @cached_property
    def state_space(self) -> Model:
        """The `filters.Model` that was run, with its observations, to read, change or run again.

        Its states are the model's parts less its mean, on a grid with a margin, and it has extra
        frames within long waits. `frames_of` undoes all that.
        """
        return self._past.model()

    def frames_of(self, states: ArrayLike) -> Floats:
        """The (frames, rows, columns) field of `state_space`'s states, such as a mean or a path.

        Raises
        ------
        InputError
            If they have not the shape of a track's mean under that model.
        """
        return self._past.frames(checks.floats("states", states, missing=True))

    def __repr__(self) -> str:
        return summary(self.mean.shape, self.smoothed, float(np.nanmedian(self.std)), self.model)


def summary(shape: tuple[int, ...], smoothed: bool, std: float, model: TrackingModel) -> str:
    """What was done, in a few lines."""
    done, (frames, rows, columns) = "Smoothed" if smoothed else "Filtered", shape
    return f"{done} {frames:,} frames of {rows} x {columns}; median std {std:.3g}\n{model}"


def tracked_frames(
    tracker: Tracker, frames: Iterable[Floats], times: Floats, smooth: bool, forecast: int
) -> Iterator[tuple[int, Tracking]]:
    """Each frame's number and estimate, in any order. The tracker stops at the last given frame."""
    if smooth and len(times):
        yield from zip(reversed(range(len(times))), tracker.smoothed(frames, times), strict=True)
    else:
        with progress("Filtering", len(times)) as advance:
            for number, (frame, time) in enumerate(zip(frames, times, strict=True)):
                yield number, tracker.filtered(frame, time)
                advance(1)
    ahead, empty = copy.copy(tracker), np.full(tracker.space.inside.shape, np.nan)
    for step in range(forecast):
        yield len(times) + step, ahead.filtered(empty, (ahead.time or 0.0) + 1)


def warn_of_errors(tracker: Tracker) -> None:
    """Say so if the filter's own check has failed."""
    if worst(tracker.errors) > PROMISE:
        mean, std = tracker.errors[MEAN_ERROR], tracker.errors[STD_ERROR]
        warnings.warn(
            f"by the filter's own check, its means may be up to {mean:.2g} standard deviations "
            f"(rms) from the model's exact ones, and an error bar may be off by {min(std, 1):.0%}"
            f"{' or more' * (std > 1)}, as happens with very smooth fields and sparse data. In "
            "Python, filters.smooth(tracked.state_space, tolerance=0.02, draws=32) is exact",
            ConvergenceWarning,
            stacklevel=4,
        )


def collected(
    tracker: Tracker,
    values: Floats,
    times: Floats,
    smooth: bool,
    forecast: int,
    to_the_letter: bool,
) -> Tracked:
    """All of `tracked_frames`. A small stack may take its model's covariances `to_the_letter`."""
    space, model = tracker.space, tracker.space.model
    initial: Callable[[], GaussianField] = space.initial
    if tracker.time is not None:
        initial = partial(BeliefField, space.domain, tracker.states, tracker.belief.record())
    mean, std = np.empty((2, len(values) + forecast, *space.inside.shape))
    found: dict[int, Seen] = {}
    for number, tracking in tracked_frames(tracker, values, times, smooth, forecast):
        mean[number], std[number], found[number] = tracking
    seen = [found[number] for number in range(len(mean))]
    is_small = len(mean) <= kriging.MOST_FRAMES and mean.size <= kriging.MOST_CELLS
    if to_the_letter and is_small and not (model.markov or space.periodic):
        data = np.array([space.frame(each.anomalies + model.mean) for each in seen])
        noises = np.array([space.frame(each.excess + space.noise) for each in seen])
        waits, swings = np.array([(each.wait, each.swing) for each in seen]).T
        mean, std = kriging.kriged(model, data, noises, np.cumsum(waits), swings, smooth)
        mean[:, ~space.inside] = std[:, ~space.inside] = np.nan
    else:
        warn_of_errors(tracker)
    return Tracked(mean, std, model, smooth, _History(space, initial, seen))


def estimate(
    values: Floats,
    inside: Bools,
    *,
    smooth: bool,
    model: TrackingModel | None,
    noise_std: float | None,
    drift: Floats | None,
) -> Tracked:
    """The work of `gibbsfield.track` for evenly spaced frames, on checked arguments.

    Parameters
    ----------
    values : (frames, rows, columns) array
    inside : (rows, columns) bool array
    smooth, model, noise_std, drift
        As in `gibbsfield.track`.

    Returns
    -------
    Tracked
    """
    values, times = np.where(inside, values, np.nan), np.arange(float(len(values)))
    model = model or fit(values, times, inside, False, noise_std, drift)
    return collected(Tracker(StateSpace(model, inside, False)), values, times, smooth, 0, True)
