"""Find low-energy lines and depths: mixed annealing, and graduated non-convexity."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.lines.process import LineProcess, LineStates
from mrf.runtime.progress import progress
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats, Seed
from samplers.lines.moves import (
    PaddedGrid,
    padded_grid,
    state_of,
    update_depths,
    update_jointly,
    update_lines,
)
from samplers.schedules import geometric_schedule, logarithmic_schedule

_ITERATIONS = 450  # set by trial
_VOTE_WINDOW = 10  # set by trial


@dataclass(frozen=True, repr=False)
class Reconstruction:
    """Lines, and the best depths for them.

    Attributes
    ----------
    depth : (rows, columns) array
    lines : pair of arrays
        The states of the elements below, and to the right of, the pixels; 0 is off.
    energy : float
        `LineProcess.energy` of the two.
    snapshots : dict
        The lines after each iteration that was asked for, by its number from 1.
    """

    depth: Floats
    lines: LineStates
    energy: float
    snapshots: dict[int, LineStates]

    def __repr__(self) -> str:
        count = sum(np.count_nonzero(part) for part in self.lines)
        return f"Reconstruction({self.depth.shape}, {count:,} lines on, energy {self.energy:.6g})"


def anneal(
    process: LineProcess,
    schedule: ArrayLike | None = None,
    *,
    joint: bool = True,
    vote_window: int | None = None,
    snapshot_every: int | None = None,
    rng: Seed = None,
) -> Reconstruction:
    """Mixed annealing (Marroquin 1984, section 3.2), from the membrane with no lines.

    An iteration is a Metropolis sweep of the lines (eq. 9) and a sweep that sets each depth to
    its best (eq. 10). The depths that are returned are solved exactly for the last lines.

    Parameters
    ----------
    process : LineProcess
    schedule : array, optional
        The temperature of each iteration. With T the process's own, the default is 450 that fall
        geometrically from 1.5 T to 0.2 T, or without `joint` as ``3 T / log(n + 1)`` (eq. 5).
    joint : bool
        Add a sweep in which each pixel draws its four lines at once, with its depth at the best
        for each pattern. An edge can then move sideways. False is the paper's algorithm.
    vote_window : int, optional
        After this many iterations each line takes its commonest state, and a tie is off
        (section 4.2). The default is 10 without `joint`, and else 1, which changes nothing.
    snapshot_every : int, optional
        Keep the lines after every so many iterations (figure 12).
    rng : seed

    Returns
    -------
    Reconstruction

    Raises
    ------
    InputError
        If the schedule is not a list of positive temperatures.
    """
    grid = membrane_start(process)
    temperatures = _temperatures(schedule, process.temperature, joint)
    if vote_window is None:
        vote_window = 1 if joint else _VOTE_WINDOW
    window = checks.count("vote_window", vote_window)
    every = np.inf if snapshot_every is None else checks.count("snapshot_every", snapshot_every)
    votes = np.zeros((len(process.table), *grid.lines.shape), np.int32)
    keys, snapshots = stream_keys(rng, 2 * len(temperatures)), {}
    with progress("Annealing", len(temperatures)) as advance:
        for done, temperature in enumerate(temperatures.tolist(), 1):
            update_lines(grid, temperature, keys.pop())
            update_depths(grid, 0.0, 0)
            if joint:
                update_jointly(grid, temperature, keys.pop(), False)
            if window > 1:
                votes += grid.lines == np.arange(len(votes), dtype=np.uint8)[:, None, None]
                if done % window == 0 or done == len(temperatures):
                    on = 2 * votes[0] < votes.sum(axis=0)
                    _set_lines(grid, on * (1 + votes[1:].argmax(axis=0)))
                    votes[:] = 0
            if done % every == 0:
                snapshots[done] = _lines_of(process, grid)
            advance(1)
    return _finish(process, grid, snapshots)


def graduated(process: LineProcess, *, stages: int = 8, sweeps: int = 20) -> Reconstruction:
    """Graduated non-convexity (Blake and Zisserman 1987): deterministic, and quick.

    Each line costs `process.straight_cost` less its discount, whatever its neighbours do, so a
    pair of pixels has the energy ``min(t ** 2, cost)`` for a difference t. Stage s replaces that
    by a function whose curvature is at least ``-2 ** s / 4``, and takes `sweeps` reweighted sweeps
    of eq. 10.

    Parameters
    ----------
    process : LineProcess
    stages, sweeps : int

    Returns
    -------
    Reconstruction

    Raises
    ------
    InputError
        If a straight line costs nothing.
    """
    grid = membrane_start(process)
    checks.positive("the cost of a straight line", process.straight_cost)
    cost = process.straight_cost - grid.discounts
    for stage in range(checks.count("stages", stages)):
        curvature = 2.0**stage / 4
        flat_beyond = np.sqrt(cost * (2 / curvature + 1))
        for _ in range(checks.count("sweeps", sweeps)):
            with np.errstate(divide="ignore"):
                weights = curvature / 2 * (flat_beyond / _differences(grid) - 1)
            grid.weights[:] = grid.exists * weights.clip(process.leak, 1)
            update_depths(grid, 0.0, 0)
    _set_lines(grid, grid.exists & (_differences(grid) ** 2 > cost))
    return _finish(process, grid, {})


def membrane_start(process: LineProcess) -> PaddedGrid:
    """No lines, and the depths that are best without them (section 3.1)."""
    if not isinstance(process, LineProcess):
        raise InputError(f"process must be an mrf.lines.LineProcess, not {type(process).__name__}")
    depth = process.given_lines().mean(method="direct")
    return padded_grid(process, np.append(depth, np.zeros(len(process.links))))


def _temperatures(schedule: ArrayLike | None, natural: float, joint: bool) -> Floats:
    if schedule is None:
        if joint:
            return geometric_schedule(1.5 * natural, 0.2 * natural, _ITERATIONS)
        return logarithmic_schedule(3 * natural, _ITERATIONS)
    temperatures = checks.floats("schedule", schedule)
    if temperatures.ndim != 1 or not len(temperatures) or temperatures.min() <= 0:
        raise InputError("schedule must be a list of temperatures above zero, one an iteration")
    return temperatures


def _differences(grid: PaddedGrid) -> Floats:
    return np.abs([np.roll(grid.depth, -step) - grid.depth for step in (grid.width, 1)])


def _set_lines(grid: PaddedGrid, lines: ArrayLike) -> None:
    grid.lines[:] = lines
    grid.weights[:] = grid.exists * np.where(grid.lines > 0, grid.leak, 1)


def _lines_of(process: LineProcess, grid: PaddedGrid) -> LineStates:
    down, right = process.split(state_of(grid))[1]
    return down.astype(np.uint8), right.astype(np.uint8)


def _finish(
    process: LineProcess, grid: PaddedGrid, snapshots: dict[int, LineStates]
) -> Reconstruction:
    lines = _lines_of(process, grid)
    depth = process.given_lines(lines).mean(method="direct")
    return Reconstruction(depth, lines, process.energy(depth, lines), snapshots)
