"""Many series under one model, straight from arrays."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filters.core import driver
from filters.exact.exact_methods import SquareRoot
from filters.exact.long_series import backward, compiled_parts, forward
from filters.models.dynamics import Dynamics
from filters.models.model import Model
from filters.models.observation import Observation, observation_by, sensor_of
from mrf import checks
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.runtime.kernels import kernel
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints, MatrixLike

_FRAMES_A_GRAIN = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """The estimates of many series.

    Attributes
    ----------
    mean, std : (series, frames, n) arrays
    log_likelihood : (series,) array
    covariance : (series, frames, n, n) array, or None unless it was asked for
    """

    mean: Floats
    std: Floats
    log_likelihood: Floats
    covariance: Floats | None = None

    def __repr__(self) -> str:
        return "Tracks({:,} series of {:,} frames of {:,} states)".format(*self.mean.shape)


@kernel
def _each_series(
    start: int, stop: int, first: Floats, motions: Floats, motion_of: Ints, sensors: Floats,
    sensor_of: Ints, y: Floats, smooth: bool, mean: Floats, std: Floats, roots: Floats,
    densities: Floats,
) -> None:  # fmt: skip
    (frames, size), zero = mean.shape[1:], start - start  # a literal would be compiled for again
    states, white = np.zeros((frames, size, size + 1)), np.zeros((size, size + 1))
    links = np.zeros((frames if smooth else 1, size, 2 * size + 1))
    starts = np.arange(0, y.shape[1] + 1, y.shape[1] // frames)
    for series in range(start, stop):
        for row in range(size):
            for column in range(size + 1):
                states[0, row, column], white[row, column] = first[row, column], row == column
        densities[series] = forward(
            zero, frames, states, links, motions, motion_of, sensors, sensor_of, y[series],
            starts,
        )  # fmt: skip
        if smooth and frames > 1:
            backward(zero, frames, white, states, links)
        for frame in range(frames):
            for row in range(size):
                variance = 0.0
                for column in range(size):
                    variance += states[frame, row, column] ** 2
                    if roots.size:
                        roots[series, frame, row, column] = states[frame, row, column]
                mean[series, frame, row] = states[frame, row, size]
                std[series, frame, row] = np.sqrt(variance)


def _by_frame(name: str, given: Any, frames: int) -> list[Any]:
    """One matrix, or one for each frame."""
    if given is None or hasattr(given, "tocsr") or (array := checks.floats(name, given)).ndim < 3:
        return [given]
    if len(array) != frames:
        raise InputError(f"{name} must be one matrix, or one for each of the {frames:,} frames")
    return list(array)


def run_many(
    initial: GaussianField,
    dynamics: Dynamics | Iterable[Dynamics],
    C: MatrixLike | None,
    y: ArrayLike,
    covariance: MatrixLike | None = None,
    precision: MatrixLike | None = None,
    *,
    smooth: bool = False,
    keep_covariance: bool = False,
) -> Tracks:
    """Run the exact square-root filter on each of many series that share a model.

    With up to 24 states and 32 values a frame, a proper prior and noisy data, all is done in one
    compiled loop on every core. Any other model is run a series at a time, which is far slower.

    Parameters
    ----------
    initial, dynamics
        As in `Model`.
    C : (m, n) or (frames, m, n) array, or None for the identity
    y : (series, frames, m) array
        NaN is missing. If m is 1, the last axis may be left out.
    covariance, precision : number, vector, matrix or (frames, m, m) array
        Exactly one, for the noise of the observations.
    smooth : bool
        Use later frames too.
    keep_covariance : bool
        Give the states' covariances as well.

    Returns
    -------
    Tracks

    Raises
    ------
    InputError
        If the shapes disagree.

    Examples
    --------
    >>> import filters
    >>> level = filters.prior([0.0], 1.0), filters.Dynamics([[1.0]], covariance=1.0)
    >>> run_many(*level, [[1.0]], [[2.0, np.nan], [4.0, 7.0]], covariance=1.0).mean[..., 0]
    array([[1., 1.],
           [2., 5.]])
    """
    values = checks.floats("y", y, missing=True)
    is_scalar = values.ndim == 2 and (
        initial.size == 1 if C is None else np.shape(C)[-2:-1] == (1,)
    )
    values = values[..., None] if is_scalar else values
    if values.ndim != 3 or not values.size:
        raise InputError(
            f"y must have shape (series, frames, m), not {values.shape}; one series is y[None]"
        )
    count, frames, width = values.shape
    parts = {"C": C, "covariance": covariance, "precision": precision}
    lists = [_by_frame(name, given, frames) for name, given in parts.items()]
    templates = [
        Observation(
            lists[0][t % len(lists[0])], np.zeros(width), *(v[t % len(v)] for v in lists[1:])
        )
        for t in range(max(map(len, lists)))
    ]
    # Two frames stand for all that are alike, as a model of many costs more than their filter.
    is_steady = len(templates) == 1 and isinstance(dynamics, Dynamics)
    model = Model(initial, dynamics, templates * (2 if is_steady else frames // len(templates)))
    size = int(model.domain.inside.size)
    needed = 8.0 * count * frames * size * (2 + 2 * size * keep_covariance)
    require_memory(needed, f"{count:,} series of {frames:,} frames", "take fewer series at a time")
    if model.frames > 1 and (compiled := compiled_parts(model)):
        first, (motions, motion_of), (sensors, sensor_numbers) = compiled
        if is_steady:
            motion_of = sensor_numbers = np.zeros(frames, np.int64)
        mean, std = np.empty((2, count, frames, size))
        roots, densities = np.empty((count * keep_covariance, frames, size, size)), np.empty(count)
        in_ranges(
            _each_series, count, first, motions, motion_of, sensors, sensor_numbers,
            np.ascontiguousarray(values).reshape(count, -1), bool(smooth), mean, std, roots,
            densities, grain=max(_FRAMES_A_GRAIN // frames, 2),
        )  # fmt: skip
        return Tracks(mean, std, densities, roots @ roots.mT if keep_covariance else None)
    steps, tracks = dynamics if is_steady else model.dynamics, []
    for series in values:
        seen = [
            observation_by(sensor_of(templates[t % len(templates)]), row.copy())
            for t, row in enumerate(series)
        ]
        task = driver.smooth if smooth else driver.run
        tracks.append(task(Model(initial, steps, seen), SquareRoot(), covariance=keep_covariance))
    return Tracks(
        np.reshape([track.mean for track in tracks], (count, frames, size)),
        np.reshape([track.std for track in tracks], (count, frames, size)),
        np.array([track.log_likelihood for track in tracks]),
        np.array([track.covariance for track in tracks]) if keep_covariance else None,
    )
