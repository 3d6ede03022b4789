"""What `track` settles before it filters: the domain, the times, and a model or a stored state."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from filters.tracking import Part, TrackingModel
from filters.tracking.selection import busiest, fit
from filters.tracking.state_space import StateSpace
from filters.tracking.tracker import Tracker
from gibbsfield.coordinates.clocks import months_on, on_clock, same_calendar
from gibbsfield.coordinates.nodes import Nodes
from gibbsfield.formats.source import PathLike, decoding
from gibbsfield.formats.track_state import read_state, write_state
from gibbsfield.grid import Grid
from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.typing import Bools, Floats, Ints

_CHANCE = 0.01  # the accepted risk of taking any cell of the domain for one outside it
_SCATTERED = 0.15  # the share of never-observed neighbours that no coast reaches; set by trial
_FITTED_VALUES, _FITTED_FRAMES = 2**20, (12, 120)  # the fit reads no more, so its memory is bounded
_EVEN = 1e-3  # of a frame: times this near to a whole number of frames were only rounded


class Series(Protocol):
    """Frames that can be read again and again. `domain` may be known only once all are read."""

    grid: Grid
    times: Floats | None
    clock: tuple[str, str]
    domain: Bools | None

    def __len__(self) -> int: ...

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[Floats]: ...


def _domain(ever: Bools, counts: Ints) -> Bools:
    """Everything but the patches that are never observed, and too large for that to be chance."""
    from scipy import ndimage

    shares = counts / ever.sum()
    for _ in range(20):  # the cells that were missed belong to the count as well
        missed = float(np.prod(1 - shares))
        shares = counts / ever.sum() * (1 - missed)
    # Fixed stations, or one frame, show their gaps only by lying apart.
    pairs = np.append(ever[1:] & ever[:-1], ever[:, 1:] & ever[:, :-1]).sum()
    breaks = np.append(ever[1:] ^ ever[:-1], ever[:, 1:] ^ ever[:, :-1]).sum()
    if breaks > _SCATTERED * (2 * pairs + breaks):
        missed = max(missed, breaks / (2 * pairs + breaks))
    if missed * ever.sum() < _CHANCE:
        return ever
    # At least a quadrant around a cell of the domain lies in the domain too.
    reach = 0
    while ever.sum() * missed ** ((reach + 1) ** 2) > _CHANCE**2 and reach < max(ever.shape):
        reach += 1
    return np.asarray(ndimage.maximum_filter(ever, 2 * reach + 1))


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=5)


class Job:
    """A tracker that is ready for the frames of a series; see `track` for the arguments.

    Attributes
    ----------
    tracker : Tracker
    first : int
        The first frame that it has not yet seen.
    times : array
        Those of the frames from there on, in frames.
    unit : float or None
        The length of a frame, in the series' own times.
    """

    def __init__(
        self,
        series: Series,
        mask: ArrayLike | None,
        noise_std: float | None,
        drift: ArrayLike | None,
        model: TrackingModel | None,
        state: PathLike | None,
        periodic: bool | None = None,
    ) -> None:
        if model is not None and (noise_std is not None or drift is not None):
            raise InputError("give a model or fix some of its parameters, but not both")
        if model is not None and not isinstance(model, TrackingModel):
            raise InputError(
                f"model must be a TrackingModel, not {type(model).__name__}; a filters.Model runs "
                "under filters.run and filters.smooth"
            )
        velocity = None if drift is None else checks.floats("drift", drift)
        if velocity is not None and velocity.shape != (2,):
            raise InputError(f"drift must be (rows, columns) a frame, not {drift!r}")
        if noise_std is not None:
            noise_std = checks.noise("noise_std", noise_std, 1).item()
        self._series, self._grid, self._clock, self.first = series, series.grid, series.clock, 0
        self.flips = slice(None), slice(None)
        self.unit: float | None = None
        self._last: float | None = None
        inside = checks.mask(mask, series.grid.shape)
        inside = np.ones(series.grid.shape, bool) if inside is None and mask is not None else inside
        if state is not None and Path(state).exists():
            self._resume(state)
            self._require_same(state, inside, noise_std, velocity, model, periodic)
            return
        inside, counts = self._surveyed(inside)
        self._set_times(series.times, 0.0)
        periodic = series.grid.circles_the_globe if periodic is None else bool(periodic)
        if model is None:
            span = busiest(counts, int(np.clip(_FITTED_VALUES // inside.size, *_FITTED_FRAMES)))
            stop = min(span.stop, len(series))
            values = np.array(
                [np.where(inside, f, np.nan) for f in series.frames(span.start, stop)]
            )
            model = fit(values, self.times[span], inside, periodic, noise_std, velocity)
            if state is not None and not any(part.std for part in model.parts.values()):
                raise InputError("the frames do not vary, so they give no model to go on with")
        self.tracker = Tracker(StateSpace(model, inside, periodic))

    def _surveyed(self, inside: Bools | None) -> tuple[Bools, Ints]:
        """The domain, and the number of observations in each frame."""
        ever, counts = np.zeros(self._grid.shape, bool), np.zeros(len(self._series), np.int64)
        for number, frame in enumerate(self._series.frames()):
            seen = ~np.isnan(frame) & (True if inside is None else inside)
            ever, counts[number] = ever | seen, seen.sum()
        inside = self._series.domain if inside is None else inside
        if not ever.any():
            raise InputError("no cell of any frame is observed")
        if inside is not None:
            return inside, counts
        if not (inside := _domain(ever, counts)).all():
            _warn(
                f"{np.count_nonzero(~inside):,} cells are never observed, and are taken to lie "
                "outside the domain; give a mask to decide that yourself"
            )
        return inside, counts

    def _set_times(self, times: Floats | None, start: float) -> None:
        """A frame is the lower quartile of the waits, which absent frames do not move."""
        if times is None:
            waits = np.ones(len(self._series))
        else:
            waits = np.diff(times, prepend=times[:1] if self._last is None else self._last)
            if self.unit is None and waits.any():
                self.unit = float(np.quantile(waits[waits > 0], 0.25, method="lower"))
            waits /= self.unit or 1
            whole = np.rint(waits)
            waits = np.where((abs(waits - whole) < _EVEN) & (whole > 0), whole, waits)
            self._last = float(times[-1]) if len(times) else self._last
        self.times: Floats = start + np.cumsum(waits)

    def _resume(self, path: PathLike) -> None:
        header, arrays = read_state(path)
        with decoding(path, "a state of track"):
            named: dict[str, Any] = {
                k: Part(**v) if isinstance(v, dict) else v for k, v in header["model"].items()
            }
            named |= {key: tuple(named[key]) for key in ("drift", "stretch")}
            self._grid, self._clock = Grid(**header["grid"]), tuple(header["clock"])
            if "node_x" in arrays:
                nodes = Nodes(arrays["node_x"], arrays["node_y"], self._grid.geographic)
                self._grid = dataclasses.replace(self._grid, nodes=nodes)
            inside = arrays["inside"].reshape(self._grid.shape) > 0
            self.tracker = Tracker(StateSpace(TrackingModel(**named), inside, header["periodic"]))
            self.tracker.resume(arrays)
            self.unit, self._last = header["unit"], header["last_time"]
        grid, times = self._series.grid, self._series.times
        if grid.on_map and self._grid.on_map:  # one NetCDF file keeps its order of rows
            own, stored = grid.north_up(), self._grid.north_up()
            rows, columns = (
                slice(None, None, None if a == b else -1) for a, b in zip(own, stored, strict=True)
            )
            self.flips, grid = (rows, columns), grid.window(rows, columns)
        if not self._grid.matches(grid):
            raise InputError(
                f"the frames are on {self._series.grid}, but {path} is on {self._grid}"
            )
        if (times is None) != (self._last is None):
            which = (
                "no times, but those before had"
                if times is None
                else "times, but those before had none"
            )
            raise InputError(f"these frames cannot follow {path}: they have {which}")
        if times is not None:
            if not same_calendar(self._series.clock, self._clock):
                raise InputError(f"these frames cannot follow {path}: they have another calendar")
            times = on_clock(times, self._series.clock, self._clock)
            self.first = int(
                np.searchsorted(times, (self._last or 0.0) + _EVEN * (self.unit or 0), "right")
            )
            times = times[self.first :]
        if self.first:
            _warn(f"{path} has already passed {self.first:,} of these frames, which are left out")
        self._set_times(times, self.tracker.time or 0.0)

    def _require_same(
        self,
        path: PathLike,
        inside: Bools | None,
        noise_std: float | None,
        drift: Floats | None,
        model: TrackingModel | None,
        periodic: bool | None,
    ) -> None:
        space, own = self.tracker.space, self.tracker.space.model
        differs = {
            "mask": inside is not None and (inside[self.flips] != space.inside).any(),
            "noise": noise_std is not None and not np.isclose(noise_std, own.noise_std, atol=0),
            "drift": drift is not None and not np.allclose(drift, own.drift),
            "periodicity": periodic is not None and bool(periodic) != space.periodic,
            "model": model is not None and dataclasses.replace(model, markov=own.markov) != own,
        }
        for name in filter(differs.__getitem__, differs):
            raise InputError(
                f"{path} was made with another {name}; leave that out, or start a new state"
            )
        lost = sum(np.count_nonzero(~np.isnan(frame[~space.inside])) for frame in self.frames())
        if lost and inside is None:
            _warn(f"{lost:,} values lie outside the domain of {path}, and are left out")

    def frames(self) -> Iterator[Floats]:
        """Those that are to be tracked, turned as the state is. `flips` turns them back."""
        return (frame[self.flips] for frame in self._series.frames(self.first))

    def ahead(self, forecast: int) -> Floats:
        """The times of the forecasts after the series' last, in its own units."""
        if not len(self.times) + checks.count("forecast", forecast, 0):
            raise InputError("no frame is later than the stored state, so there is nothing to do")
        steps, times = np.arange(1.0, forecast + 1), self._series.times
        if times is None or self._last is None or not forecast:
            return steps
        if self.unit is None:
            raise InputError("a forecast needs two frames, to know how far apart they are")
        ahead = on_clock(self._last + steps * self.unit, self._clock, self._series.clock)
        if len(self.times):
            monthly = months_on(times, self._series.clock, ahead[0] - times[-1], forecast)
            ahead = ahead if monthly is None else monthly
        return np.asarray(ahead - times[-1])

    def save(self, path: Path) -> None:
        """Write the state after the last frame."""
        space = self.tracker.space
        header: dict[str, Any] = {
            "model": dataclasses.asdict(space.model),
            "grid": {key: getattr(self._grid, key) for key in ("shape", "transform", "crs")},
            "periodic": space.periodic,
            "clock": self._clock,
            "unit": self.unit,
            "last_time": self._last,
        }
        arrays = self.tracker.arrays() | {"inside": space.inside.astype(np.int8)}
        if nodes := self._grid.nodes:
            arrays |= {"node_x": nodes.x, "node_y": nodes.y}
        write_state(path, header, arrays)
