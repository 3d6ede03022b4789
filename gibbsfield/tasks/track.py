"""Fill the gaps and take out the noise in a stack of frames."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filters.tracking import Tracked, TrackingModel
from filters.tracking.estimate import collected
from gibbsfield.coordinates import labelled, reconcile
from gibbsfield.coordinates.clocks import NO_CLOCK, UNIX
from gibbsfield.coordinates.labels import Labels, of_std
from gibbsfield.formats.rasters.frames import Frames
from gibbsfield.formats.source import PathLike
from gibbsfield.formats.staging import staged_outputs
from gibbsfield.formats.track_state import STATE_SUFFIXES
from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks.labelled_inputs import as_mask, as_raster
from gibbsfield.tasks.track_job import Job
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats

_BYTES_A_VALUE = 48  # the frames, the two results, and what the observations are made of


@dataclass(frozen=True, repr=False, eq=False)
class TrackedMaps(Tracked):
    """A `Tracked` that knows its place and its times."""

    _frames: Frames = field(kw_only=True)  # without their values
    _span: tuple[int, int, Floats] = field(kw_only=True)  # frames given, those passed, forecasts

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the mean and the std, with the coordinates of the frames."""
        frames, (count, first, ahead) = self._frames, self._span
        labels = Labels.of(frames.grid)
        if frames.grid.labels is None or labels.frames != count or len(labels.axes) < 3:
            labels = replace(labels.with_times(count, frames.times, frames.clock), is_decoded=False)
        said = frames.attributes
        variables = {
            "mean": (self.mean, said, ()),
            "std": (self.std, of_std(frames.name, said), ()),
        }
        return labels.continued(first, ahead).to_xarray(variables)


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


def _labelled_frames(frames: Any, sort: bool) -> Frames:
    """A `DataArray` or a `Raster` of several bands; with `sort`, in the order of its times."""
    raster = as_raster("frames", frames)
    values, grid = raster.values, raster.grid
    times, clock = labelled.times_of(grid.labels) if grid.labels else (None, NO_CLOCK)
    if sort and grid.labels and times is not None and len(times) == len(values):
        order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
        grid = replace(grid, labels=grid.labels.of_frames(order))
    reconcile.warn_if_uneven("frames", grid)
    return Frames(
        values, grid, times, raster.name or "z", clock=clock, attributes=raster.attributes
    )


def _series(frames: Any, times: ArrayLike | None) -> _InMemory:
    stack = frames if isinstance(frames, Frames) else None
    values = checks.floats("frames", stack.values if stack else frames, missing=True)
    if values.ndim != 3 or not values.size:
        raise InputError(f"frames must have shape (frames, rows, columns), not {values.shape}")
    stack = stack or Frames(values, Grid((values.shape[1], values.shape[2])))
    clock, given = (stack.clock, stack.times) if times is None else (NO_CLOCK, np.asarray(times))
    if given is not None and np.asarray(given).dtype.kind == "M":
        clock, given = (
            UNIX,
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
) -> TrackedMaps:
    """Estimate every cell of every frame, with an error map and nothing to set.

    A state-space model is fitted by marginal likelihood, and run under `filters.SparseKL`. It has
    a field that fades and diffuses; and a drift, a level, a lasting pattern, its swing and a rate
    of change, each only if it fills made clouds better. Outliers are played down, and error bars
    follow the local roughness.

    Parameters
    ----------
    frames : (frames, rows, columns) array, formats.Frames or DataArray
        NaN or masked values are unobserved. A `DataArray` goes by its labels, in the order of time.
    smooth : bool
        Use later frames too. Otherwise a frame's mean rests on those up to it, and on the model.
    mask : (rows, columns) bool array, Raster or DataArray, optional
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
        as `state_space`. Its `to_xarray()` has the coordinates of the frames.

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
    if labelled.is_labelled(frames) or isinstance(frames, Raster):
        frames = _labelled_frames(frames, times is None)
    series, forecast = _series(frames, times), checks.count("forecast", forecast, 0)
    needed = _BYTES_A_VALUE * (len(series) + float(forecast)) * series.values[0].size
    require_memory(needed, f"tracking {series.values.shape}", "take fewer frames at a time")
    with staged_outputs() as stage:
        stored = stage(state, STATE_SUFFIXES)
        job = Job(series, as_mask(mask, series.grid), noise_std, drift, model, state, periodic)
        ahead = job.ahead(forecast)
        values = series.values[job.first :, *job.flips]
        found = collected(job.tracker, values, job.times, smooth, forecast, state is None)
        if stored is not None:
            job.save(stored)
    grid, given = series.grid, frames if isinstance(frames, Frames) else Frames(values, series.grid)
    if times is not None and grid.labels and forecast:  # its own times cannot be continued
        grid = replace(grid, labels=grid.labels.of_the_map())
    mean, std = found.mean[:, *job.flips], found.std[:, *job.flips]
    given = replace(given, values=np.empty(0), grid=grid, times=series.times, clock=series.clock)
    span = len(series), job.first, ahead
    return TrackedMaps(
        mean, std, found.model, found.smoothed, found._history, _frames=given, _span=span
    )
