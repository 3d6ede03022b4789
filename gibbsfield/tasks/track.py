"""Fill the gaps and take out the noise in a stack of frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filters.tracking import Tracked, TrackingModel
from filters.tracking.estimate import collected
from gibbsfield.formats.rasters.frames import Frames
from gibbsfield.formats.source import PathLike
from gibbsfield.formats.staging import staged_outputs
from gibbsfield.formats.track_state import STATE_SUFFIXES
from gibbsfield.grid import Grid
from gibbsfield.tasks.track_job import Job
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats

_BYTES_A_VALUE = 48  # the frames, the two results, and what the observations are made of


@dataclass
class _InMemory:
    values: Floats
    grid: Grid
    times: Floats | None
    clock: tuple[str, str]
    domain: Bools | None

    def __len__(self) -> int:
        return len(self.values)

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[Floats]:
        return iter(self.values[start:stop])


def _series(frames: Any, times: ArrayLike | None) -> _InMemory:
    stack = frames if isinstance(frames, Frames) else None
    values = checks.floats("frames", stack.values if stack else frames, missing=True)
    if values.ndim != 3 or not values.size:
        raise InputError(f"frames must have shape (frames, rows, columns), not {values.shape}")
    stack = stack or Frames(values, Grid((values.shape[1], values.shape[2])))
    clock, given = (stack.clock, stack.times) if times is None else (("", ""), np.asarray(times))
    if given is not None and np.asarray(given).dtype.kind == "M":
        clock, given = (
            ("seconds since 1970-01-01", ""),
            (np.asarray(given, "M8[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s"),
        )
    if given is not None:
        given = checks.floats("times", given)
        if given.shape != values.shape[:1] or (np.diff(given) <= 0).any():
            raise InputError(f"times must be {len(values)} increasing values, one for each frame")
    return _InMemory(values, stack.grid, given, clock, stack.domain)


def track(
    frames: Any,
    *,
    smooth: bool = False,
    mask: ArrayLike | None = None,
    noise_std: float | None = None,
    drift: ArrayLike | None = None,
    model: TrackingModel | None = None,
    times: ArrayLike | None = None,
    periodic: bool | None = None,
    forecast: int = 0,
    state: PathLike | None = None,
) -> Tracked:
    """Estimate every cell of every frame, with an error map and nothing to set.

    A state-space model is fitted by marginal likelihood, and run under `filters.SparseKL`. It has
    a field that fades and diffuses; and a drift, a level, a lasting pattern, its swing and a rate
    of change, each only if it fills made clouds better. Outliers are played down, and error bars
    follow the local roughness.

    Parameters
    ----------
    frames : (frames, rows, columns) array, or formats.Frames
        NaN or masked values are unobserved.
    smooth : bool
        Use later frames too. Otherwise a frame's mean rests on those up to it, and on the model.
    mask : (rows, columns) bool array, optional
        True inside the domain. By default it leaves out the cells that are never observed, unless
        that could be chance.
    noise_std, drift : optional
        Fix the noise, or the motion in (rows, columns) a frame.
    model : TrackingModel, optional
        Use this, from an earlier result perhaps, and fit nothing.
    times : increasing numbers or datetime64 values, optional
        By default those of `Frames`, or else even steps. "A frame" is the lower quartile of the
        waits between them.
    periodic : bool, optional
        Whether the last column adjoins the first. By default, if `Frames` circle the globe.
    forecast : int
        Add so many frames after the last.
    state : path of a .nc or .npz file, optional
        Go on from this file if it exists, with its model and its domain, and store the belief about
        the last frame in it. Frames whose times it has passed are left out.

    Returns
    -------
    Tracked
        With the `mean`, the `std`, the `model`'s parameters, and the `filters.Model` that was run
        as `state_space`.

    Warns
    -----
    ConvergenceWarning
        If the filter's own check fails, even with as many neighbours as are affordable.

    Raises
    ------
    InputError
        If the stack has not three dimensions or no observation inside the mask, or if the state is
        damaged or was made for another grid, mask or model.
    """
    series, forecast = _series(frames, times), checks.count("forecast", forecast, 0)
    needed = _BYTES_A_VALUE * (len(series) + float(forecast)) * series.values[0].size
    require_memory(needed, f"tracking {series.values.shape}", "take fewer frames at a time")
    with staged_outputs() as stage:
        stored = stage(state, STATE_SUFFIXES)
        job = Job(series, mask, noise_std, drift, model, state, periodic)
        job.ahead(forecast)
        values = series.values[job.first :, *job.flips]
        found = collected(job.tracker, values, job.times, smooth, forecast, state is None)
        if stored is not None:
            job.save(stored)
    return replace(found, mean=found.mean[:, *job.flips], std=found.std[:, *job.flips])
